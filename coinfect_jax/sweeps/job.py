"""The work of a sweep, in chunks that any thread or any worker of a cluster can do."""

import contextlib
import functools
import itertools
import pickle
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import runtime
from ..errors import ComputationError, InputError, need_extra, warn
from ..model.expression import Expr
from ..model.model import Model
from ..solve.settings import Settings
from ..study.measuring import measure
from ..study.scenarios import Scenario, Variant
from .designs import Design

Chunk = tuple[
    list[np.ndarray], np.ndarray
]  # each outcome and trajectory, then the status, by scenario and run


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    design: Design
    outcomes: Mapping[str, Expr]
    scenarios: Mapping[str, Scenario]
    times: np.ndarray
    settings: Settings

    @property
    def runs(self) -> int:
        return self.design.section.total

    @property
    def chunk(self) -> int:
        """Runs in each: enough chunks to share out, and none over about 30 MB."""
        numbers = (1 + len(self.design.section.keep) * len(self.times)) * (1 + len(self.scenarios))
        return 2 ** int(
            max(6, min(np.clip(np.log2(self.runs / 32), 10, 15), np.log2(4e6 / numbers)))
        )

    def span(self, index: int) -> tuple[int, int]:
        return index * self.chunk, min((index + 1) * self.chunk, self.runs)

    def _solve(self, variant: Variant, count: int) -> Chunk:
        model, points, formulas = variant
        outcomes, curves = (
            [tree.substitute(formulas) for tree in part.values()]
            for part in (self.outcomes, self.design.section.keep)
        )
        found = measure(model, points, outcomes, curves, self.times, self.settings)
        arrays = [
            np.broadcast_to(a, (*a.shape[:-1], count)).T for a in (*found.outcomes, *found.curves)
        ]
        return arrays, np.broadcast_to(found.status, count)

    def __call__(self, index: int) -> tuple[int, dict[str, np.ndarray], Chunk]:
        first, last = self.span(index)
        points = self.design.points(first, last)
        variants = [
            Variant(self.model, points, {}),
            *(s.apply(self.model, points) for s in self.scenarios.values()),
        ]
        arrays, status = zip(
            *(self._solve(variant, last - first) for variant in variants), strict=True
        )
        return (
            index,
            points,
            ([np.stack(each) for each in zip(*arrays, strict=True)], np.stack(status)),
        )


def _in_window(submit: Any, wait: Any, width: Any, indices: list[int]) -> Iterator[Any]:
    """Results as they come, with few chunks in flight, so that memory stays level."""
    waiting, running = iter(indices), set()  # type: ignore[var-annotated]
    try:
        while running := running | {
            submit(i) for i in itertools.islice(waiting, max(0, width() - len(running)))
        }:
            done, running = wait(running, return_when="FIRST_COMPLETED")
            yield from (future.result() for future in done)
    finally:
        for future in running:
            future.cancel()


def run_here(job: Job, indices: list[int]) -> Iterator[Any]:
    with futures.ThreadPoolExecutor(runtime.cores()) as pool:
        yield from _in_window(
            lambda index: pool.submit(job, index),
            futures.wait,
            lambda: runtime.cores() + 1,
            indices,
        )


_LOADING = threading.Lock()
_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


def _on_worker(packed: bytes, index: int) -> Any:
    """The same job each time, so that the worker compiles once."""
    with _LOADING:
        job = _unpickled(packed)
    return job(index)


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A Dask client, from an address or as given. None stays None."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    distributed = need_extra("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check its address."
        ) from None
    with client:
        yield client


def _first_done(running: set[Any], **_: Any) -> tuple[set[Any], set[Any]]:
    """Dask's own `wait` needs a default client, which the user's need not be."""
    while not (done := {future for future in running if future.done()}):
        time.sleep(0.005)
    return done, running - done


def run_on_cluster(job: Job, indices: list[int], client: Any) -> Iterator[Any]:
    """Only this process writes, so workers need no shared disk. Dask redoes a lost worker's chunks."""
    import cloudpickle
    import distributed

    packed = cloudpickle.dumps(job)
    if not client.nthreads():
        warn("The scheduler has no workers yet. The sweep waits for them.")
    try:
        yield from _in_window(
            functools.partial(client.submit, _on_worker, packed, pure=False),
            _first_done,
            lambda: 2 * sum(client.nthreads().values()) + 1,
            indices,
        )
    except (distributed.KilledWorker, futures.CancelledError, OSError, ImportError) as error:
        raise ComputationError(
            f"The cluster failed ({type(error).__name__}: {error}). Check that each worker has this "
            "version of coinfect-jax, and enough memory. The same command resumes the sweep."
        ) from None
