"""`sweep_study`: a study's design and scenarios, here or on a cluster."""

import math
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ComputationError, InputError, warn
from ..inference.checkpoint import claim, fingerprint
from ..inference.draws import Knowledge
from ..inference.fit_result import Fit
from ..inference.posterior import Posterior
from ..solve.settings import check_size
from ..study.outcomes import default_outcomes
from ..study.study import Study
from ..study.sweep_section import SweepSection
from ..support.files import PathLike, to_json, write_text
from ..support.progress import Progress
from .cluster import connected, run_on_cluster
from .designs import Design
from .job import Job, run_here
from .result import Sweep
from .store import Store, open_store
from .summary import summarise

CHECKPOINT = "unfinished-sweep"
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
    folder = None if out is None else Path(out) / CHECKPOINT
    with connected(scheduler) as client:
        job, source = _job(study, Knowledge(study, fit, posterior, out, progress), runs, seed)
        if folder:
            parts = (
                job.model,
                dict(job.design.draws),
                job.times,
                job.settings,
                [vars(s) for s in job.scenarios.values()],
            )
            claim(
                folder,
                fingerprint(*parts, repr((job.design.section, job.outcomes, list(job.scenarios)))),
                restart,
            )
        try:
            store = Store(job, folder)
            _fill(job, store, client, progress)
            data = store.finish()
        except OSError as error:
            raise InputError(
                f"{out}: cannot write results here ({error}). Make room; the same command resumes."
            ) from None
    section = job.design.section
    try:
        summary = summarise(job, store, data)
    except ComputationError:
        if folder:
            shutil.rmtree(folder)
        raise
    varied = {key: store.inputs[key] for key in job.design.inputs}
    result = Sweep(section.design, source, section.seed, varied, **summary, data=data)
    for note in result.warnings:
        warn(note)
    return _publish(result, folder) if folder else result


def _fill(job: Job, store: Store, client: Any, progress: bool) -> None:
    left = [index for index in range(-(-job.runs // job.chunk)) if index not in store.done]
    with Progress("Resuming" if store.done else "Sweeping", job.runs, progress) as bar:
        bar.advance(sum(last - first for first, last in map(job.span, store.done)))
        for index, points, chunk in (
            run_on_cluster(job, left, client) if client else run_here(job, left)
        ):
            store.write(index, points, chunk)
            bar.advance(chunk[1].shape[1])


def _publish(result: Sweep, folder: Path) -> Sweep:
    """Only now is an earlier result replaced."""
    target = folder.parent / "sweep.zarr"
    write_text(folder / "sweep.json", to_json(result.to_dict()))
    (folder / "done").unlink()
    if target.exists():
        target.rename(folder / "earlier")
    (folder / "sweep.zarr").rename(target)
    (folder / "sweep.json").replace(folder.parent / "sweep.json")
    shutil.rmtree(folder)
    return replace(result, data=open_store(target))
