"""`sweep_study`: the values that a study's sweep starts from, and then the sweep."""

import math
from typing import Any

import numpy as np

from ..inference.fit_result import Fit
from ..inference.posterior import Posterior
from ..solve.settings import check_size
from ..study.designs import Design
from ..study.outcomes import default_outcomes
from ..study.study import Study
from ..study.sweep_section import SweepSection
from ..support.files import PathLike
from ..sweeps.cluster import connected
from ..sweeps.job import Job
from ..sweeps.result import Sweep
from ..sweeps.running import run_sweep
from .draws import Knowledge

_MOST_DRAWS = 20_000


_MANY_RUNS = 100_000


def _job(study: Study, knowledge: Knowledge, runs: int | None, seed: int | None) -> tuple[Job, str]:
    """The job, and where its values come from."""
    outcomes = study.outcomes or default_outcomes(study.model, study.place)
    if study.sweep or not (study.scenarios or study.outcomes):
        section = study.sweep_with(runs=runs, seed=seed)
    elif study.unknowns:
        section = study.sweep_with(design="posterior", runs=runs, seed=seed)
    else:
        section = SweepSection("single", 1, {}, 0, {}, study.until)
    times = np.array([study.until])
    if section.keep:
        check_size(study.until / section.every, 64 * len(section.keep))
        times = np.append(
            section.every * np.arange(math.ceil(study.until / section.every - 1e-9)), study.until
        )
    draws: dict[str, np.ndarray] = {}
    if section.design == "posterior":
        draws, source = knowledge.draws(
            min(section.runs, _MOST_DRAWS), section.seed, exact=study.sweep is not None
        )
        model, draws = (
            study.model,
            {k: v for k, v in draws.items() if k not in section.vary},
        )
    else:
        model, source = knowledge.model(), "the fit" if study.can_be_fitted else "the model"
    settings = study.settings if section.total >= _MANY_RUNS else study.settings.for_few_runs()
    return Job(model, Design(section, draws), outcomes, study.scenarios, times, settings), source


def sweep_study(
    study: Study,
    out: PathLike | None = None,
    *,
    runs: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    fit: Fit | None = None,
    posterior: Posterior | None = None,
    restart: bool = False,
    progress: bool = False,
) -> Sweep:
    """Run the study's `[sweep]` and `[scenarios]`, and measure its `[outcomes]`.

    With `out`, results stream to that folder, and a sweep that was stopped resumes from it;
    `restart` discards such a sweep. `scheduler` is a Dask `Client` or its scheduler's address.
    A study with data is first fitted or sampled, unless you pass its `fit` or `posterior`.
    """
    study.need_one_model("Sweeps")
    with connected(scheduler) as client:
        job, source = _job(study, Knowledge(study, fit, posterior, out, progress), runs, seed)
        return run_sweep(job, source, out, client, restart, progress)
