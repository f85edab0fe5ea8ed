"""The work of a sweep, in chunks that any thread or any worker of a cluster can do."""

import itertools
from collections.abc import Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.expression import Expr
from ..model.model import Model
from ..solve.settings import Settings
from ..study.designs import Design
from ..study.measuring import measure
from ..study.scenarios import Scenario, Variant
from ..support import runtime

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


def in_window(submit: Any, wait: Any, width: Any, indices: list[int]) -> Iterator[Any]:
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
        yield from in_window(
            lambda index: pool.submit(job, index),
            futures.wait,
            lambda: runtime.cores() + 1,
            indices,
        )
