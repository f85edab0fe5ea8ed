"""How many starts reach the best mode, on WHO's files and on PEtab problems from random starts.

Usage: modes.py DATA [ROW ...]. DATA holds WHO's two files and the PEtab problems' folders. A row is a
country or a problem. With pyPESTO installed, its default search runs on the same compiled likelihood.
"""

import sys
import time
import tomllib
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import coinfect_jax as cj
from coinfect_jax.inference.modes import energy_of, find_modes
from coinfect_jax.likelihood.problem import Target
from coinfect_jax.support import runtime

STUDY = Path(__file__).parents[1] / "experiments/indonesia/study.toml"
# Each country's people in 2020, rounded, and the columns that hold its TB notifications.
COUNTRIES = {
    "Indonesia": (272e6, "m_*"),
    "India": (1400e6, "m_*"),
    "Nigeria": (210e6, "q_*"),
    "Philippines": (112e6, "m_*"),
    "South Africa": (59e6, "q_*"),
}
BEST_KNOWN = {"Bertozzi": 158.864263, "Rahman": 21.153486, "Giordano": -3488.34}
PETAB_STARTS = 16


def country_study(data: Path, country: str) -> cj.Study:
    tables, (population, columns) = tomllib.loads(STUDY.read_text()), COUNTRIES[country]
    for series in tables["observe"].values():
        series["file"] = next(data.rglob(Path(series["file"]).name))
        series["where"] = dict.fromkeys(series["where"], country)
    tables["observe"]["tb"]["value"] = columns
    return cj.build_study(tables | {"set": {"population": population}})


def by_pypesto(study: cj.Study) -> list[float]:
    import pypesto
    import pypesto.optimize

    problem = study.problem
    energy, logs = energy_of(problem, Target.LIKELIHOOD), [u.log_search for u in problem.unknowns]
    ends = np.array([u.prior.support for u in problem.unknowns]).T
    low, high = np.where(logs, np.log10(np.maximum(ends, 1e-300)), ends)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = np.clip(np.where(logs, 10**x, x), *ends)
        z = np.clip(problem.vector(dict(zip(problem.labels, values, strict=True))), -30, 30)
        value, gradient = energy(z)
        return value, gradient / np.exp(problem.log_slopes(z)) * np.where(
            logs, np.log(10) * values, 1
        )

    np.random.seed(0)
    task = pypesto.Problem(pypesto.Objective(objective, grad=True), low, high)
    return pypesto.optimize.minimize(
        task, n_starts=PETAB_STARTS, progress_bar=False
    ).optimize_result.fval


def row(data: Path, name: str) -> None:
    if name in COUNTRIES:
        study = country_study(data, name)
        options = study.fit_options
    else:
        study = cj.load_study(next(next(data.rglob(f"{name}_*/")).glob("*.yaml")))
        options = study.fit_options._replace(starts=PETAB_STARTS, random_starts=True)
    problem = study.problem
    likelihood = energy_of(problem, Target.MODE if name in COUNTRIES else Target.LIKELIHOOD)
    likelihood(np.zeros(problem.size))  # compiling is not timed
    searches = {"here": lambda: [likelihood(m.z)[0] for m in find_modes(study, options, False)]}
    if name in BEST_KNOWN and find_spec("pypesto"):
        searches["pyPESTO"] = lambda: by_pypesto(study)
    for tool, search in searches.items():
        began, values = time.process_time(), np.sort(search())
        reached = np.sum(values < BEST_KNOWN.get(name, values[0]) + 0.1)
        print(
            f"{name}, {tool}: {reached} of {len(values)} within 0.1 of the best known, "
            f"{time.process_time() - began:.0f} CPU s. Ends: {values[:8].round(2).tolist()}",
            flush=True,
        )


if __name__ == "__main__":
    runtime.configure_command_line(cache=True)
    warnings.simplefilter("ignore")
    for wanted in sys.argv[2:] or [*COUNTRIES, *BEST_KNOWN]:
        row(Path(sys.argv[1]), wanted)
