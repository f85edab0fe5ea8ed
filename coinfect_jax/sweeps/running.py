"""Running a sweep's job, here or on a cluster, into a store from which it can resume."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import ComputationError, InputError, warn
from ..model.fingerprint import fingerprint
from ..support.checkpoint import claim
from ..support.files import PathLike, to_json, write_text
from ..support.progress import Progress
from .cluster import run_on_cluster
from .job import Job, run_here
from .result import Sweep
from .store import Store, open_store
from .summary import summarise

if TYPE_CHECKING:
    from distributed import Client


CHECKPOINT = "unfinished-sweep"


def run_sweep(
    job: Job,
    source: str,
    out: PathLike | None,
    client: "Client | None",
    restart: bool,
    progress: bool,
) -> Sweep:
    """`source` says in words where the job's values come from."""
    folder = None if out is None else Path(out) / CHECKPOINT
    if folder:
        parts = (
            job.model,
            dict(job.design.draws),
            job.times,
            job.settings,
            job.settling,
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
    try:
        result = summarise(job, store, data, source)
    except ComputationError:
        if folder:
            shutil.rmtree(folder)
        raise
    for note in result.warnings:
        warn(note)
    return _publish(result, folder) if folder else result


def _fill(job: Job, store: Store, client: "Client | None", progress: bool) -> None:
    left = [index for index in range(-(-job.runs // job.chunk)) if index not in store.done]
    with Progress("Resuming" if store.done else "Sweeping", job.runs, progress) as bar:
        bar.advance(sum(last - first for first, last in map(job.span, store.done)))
        for chunk in run_on_cluster(job, left, client) if client else run_here(job, left):
            store.write(chunk)
            bar.advance(chunk.status.shape[1])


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
