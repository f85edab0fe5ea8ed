"""The work of a sweep, in chunks that any thread or any worker of a cluster can do."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..analysis.settling import Settling
from ..core.expression import Expr
from ..core.model import Model
from ..solve.settings import UNSETTLED, Settings, failure
from ..study.designs import Design
from ..study.measuring import measure
from ..study.scenarios import Scenario, Variant
from ..support import runtime


class Chunk(NamedTuple):
    """Some consecutive runs. `results` and `status` are by scenario, then run."""

    number: int
    points: dict[str, np.ndarray]
    results: list[np.ndarray]  # each outcome, then each kept trajectory
    status: np.ndarray


class Pending(Protocol):
    """What a thread's future and Dask's have in common."""

    def result(self) -> Chunk: ...
    def cancel(self) -> object: ...


_P = TypeVar("_P", bound=Pending)


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    design: Design
    outcomes: Mapping[str, Expr]
    scenarios: Mapping[str, Scenario]
    times: np.ndarray
    settings: Settings
    settling: Settling | None = None

    @property
    def runs(self) -> int:
        return self.design.section.total

    @property
    def chunk(self) -> int:
        """Runs in each: enough chunks to share out, and none over about 30 MB."""
        numbers = (1 + len(self.design.section.keep) * len(self.times)) * (1 + len(self.scenarios))
        for_sharing = np.clip(np.log2(self.runs / 32), 10, 15)
        for_memory = np.log2(4e6 / numbers)
        return 2 ** int(max(6, min(for_sharing, for_memory)))

    def span(self, index: int) -> tuple[int, int]:
        return index * self.chunk, min((index + 1) * self.chunk, self.runs)

    def _solve(self, variant: Variant, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        model, points, formulas = variant
        outcomes, curves = (
            [tree.substitute(formulas) for tree in part.values()]
            for part in (self.outcomes, self.design.section.keep)
        )
        found = measure(model, points, outcomes, curves, self.times, self.settings, self.settling)
        arrays = [
            np.broadcast_to(a, (*a.shape[:-1], count)).T for a in (*found.outcomes, *found.curves)
        ]
        return arrays, np.broadcast_to(found.status, count)

    def why_failed(self, scenario: str, run: int, status: int) -> str:
        if status != UNSETTLED or self.settling is None:
            return str(failure(status, None, self.settings))
        model, points = self.model, self.design.points(run, run + 1)
        if scenario in self.scenarios:
            model, points, _ = self.scenarios[scenario].apply(model, points)
        model = model.with_values({key: values[0] for key, values in points.items()})
        return f"There, {self.settling.why_not(model)}"

    def __call__(self, index: int) -> Chunk:
        first, last = self.span(index)
        points = self.design.points(first, last)
        variants = [
            Variant(self.model, points, {}),
            *(s.apply(self.model, points) for s in self.scenarios.values()),
        ]
        arrays, status = zip(
            *(self._solve(variant, last - first) for variant in variants), strict=True
        )
        results = [np.stack(each) for each in zip(*arrays, strict=True)]
        return Chunk(index, points, results, np.stack(status))


def in_window(
    submit: Callable[[int], _P],
    first_done: Callable[[set[_P]], set[_P]],
    width: Callable[[], int],
    indices: list[int],
) -> Iterator[Chunk]:
    """Results as they come, with at most `width()` chunks in flight, so that memory stays level."""
    waiting = iter(indices)
    running: set[_P] = set()
    try:
        while True:
            running.update(map(submit, itertools.islice(waiting, max(0, width() - len(running)))))
            if not running:
                return
            done = first_done(running)
            running -= done
            yield from (future.result() for future in done)
    finally:
        for future in running:
            future.cancel()


def run_here(job: Job, indices: list[int]) -> Iterator[Chunk]:
    def first_done(running: set[futures.Future[Chunk]]) -> set[futures.Future[Chunk]]:
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done

    cores = runtime.cores()
    with futures.ThreadPoolExecutor(cores) as pool:
        yield from in_window(lambda i: pool.submit(job, i), first_done, lambda: cores + 1, indices)
