"""Backtest study.toml on five countries of WHO's weekly file, and print the scores."""

import argparse
import time
import tomllib
from pathlib import Path

import pandas as pd

import coinfect_jax as cj

HERE = Path(__file__).parent
# Assumptions: about those of 2020.
POPULATIONS = {
    "India": 1400e6,
    "Indonesia": 272e6,
    "Nigeria": 208e6,
    "Philippines": 112e6,
    "South Africa": 59e6,
}
# The prior of the reported share assumes that this share had been infected by the first origin.
INFECTED, FIRST_ORIGIN = 0.25, "2021-04-25"


def reported_share(country: str, file: Path) -> float:
    rows = pd.read_csv(file)
    rows = rows[(rows["Country"] == country) & (rows["Date_reported"] <= FIRST_ORIGIN)]
    return float(f"{rows['New_cases'].sum() / (INFECTED * POPULATIONS[country]):.2g}")


def study_of(country: str, data: Path) -> cj.Study:
    tables = tomllib.loads((HERE / "study.toml").read_text(encoding="utf-8"))
    file = data / "who_covid_weekly.csv"
    tables["estimate"]["reported"] = f"lognormal({reported_share(country, file)}, 0.7)"
    cases = tables["observe"]["cases"]
    cases |= {"file": str(file), "where": {"Country": country}}
    tables |= {
        "model": cj.load(HERE / tables["model"]),
        "set": {"population": POPULATIONS[country]},
    }
    return cj.build_study(**tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("countries", nargs="*", default=list(POPULATIONS))
    parser.add_argument("--data", type=Path, default=HERE / "downloads")
    parser.add_argument("--out", type=Path, default=Path("results/backtest"))
    arguments = parser.parse_args()
    table = []
    for country in arguments.countries:
        began = time.process_time()
        study = study_of(country, arguments.data.resolve())
        result = cj.backtest(study, out=arguments.out / country, progress=True)
        result.plot().savefig(arguments.out / country / "backtest.png")
        scores = result.to_pandas().assign(series=country)
        table.append(scores.assign(cpu_seconds=round(time.process_time() - began)))
    print(pd.concat(table).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
