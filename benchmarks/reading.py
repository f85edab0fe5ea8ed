"""Filtering one country from 100 MB in each format: CPU time and peak memory, beside pandas."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import hardware, use_cores

# Each file's days for 250 countries, and how pandas reads it. The .gz holds the CSV file.
FILES = {
    "table.csv": (7_400, "read_csv(path)"),
    "table.csv.gz": (7_400, "read_csv(path)"),
    "table.jsonl": (2_850, "read_json(path, lines=True)"),
    "table.parquet": (28_000, "read_parquet(path)"),
}
PANDAS = "import sys, pandas; path = sys.argv[1]; t = pandas.{}; t[t.Country == 'Country 7'].to_csv(sys.stdout)"
OURS = [
    "-m",
    "coinfect_jax",
    "data",
    "--where",
    "Country=Country 7",
    "--time",
    "Date",
    "--value",
    "Cases",
]


def write(path: Path, days: int) -> None:
    import numpy as np
    import pandas as pd

    country, day = np.divmod(np.arange(250 * days), days)
    dates = (np.datetime64("2000-01-01") + np.arange(days)).astype(str)
    random = np.random.default_rng(0)
    columns = {
        "Date": pd.Index(dates)[day],
        "Code": pd.Index([f"C{k}" for k in range(250)])[country],
        "Country": pd.Index([f"Country {k}" for k in range(250)])[country],
        "Region": "SEARO",
    }
    highest = {"Cases": 10**4, "Total": 10**7, "Deaths": 100, "Total_deaths": 10**5}
    table = pd.DataFrame(
        columns | {k: random.integers(n, size=len(day)) for k, n in highest.items()}
    )
    if path.suffix == ".parquet":
        table.to_parquet(path)
    elif path.suffix == ".jsonl":
        table.to_json(path, orient="records", lines=True)
    else:
        packing = {"method": "gzip", "compresslevel": 1} if path.suffix == ".gz" else None
        table.to_csv(path, index=False, compression=packing)


def measure(*words: str) -> str:
    quiet = subprocess.DEVNULL
    child = subprocess.Popen([sys.executable, *words], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    seconds = usage.ru_utime + usage.ru_stime
    return "FAILED" if status else f"{seconds:.1f} s, {usage.ru_maxrss / 1e6:.2f} GB"


if __name__ == "__main__":
    use_cores(1)
    print(hardware(), "\n\n| File | MB | `coinfect data` | pandas |\n|---|---|---|---|")
    for name, (days, call) in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            # Written by another process, as a child's peak memory starts from its parent's.
            writer = multiprocessing.Process(target=write, args=(path, days))
            writer.start()
            writer.join()
            ours, theirs = measure(*OURS, str(path)), measure("-c", PANDAS.format(call), str(path))
            print(f"| `{name}` | {path.stat().st_size / 1e6:.0f} | {ours} | {theirs} |", flush=True)
