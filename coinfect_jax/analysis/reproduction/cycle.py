"""The disease-free cycle of a model whose rates or events repeat.

One period is cut into steps of Radau's implicit method of order 5, with an edge wherever something
switches. All its points are then evaluated as one batch, and each step of a linear system is a matrix.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...core.diagram import Diagram, started_row
from ...core.event_calendar import Timetable
from ...core.expression import Expr
from ...core.forcing import is_seeding, repeats
from ...core.model import Model
from ...core.operators import compared
from ...core.schedule import values_at
from ...core.scope import Scope
from ...core.topology import mask, population_sizes, tallies
from ...errors import NotApplicableError
from ...support.arrays import Array, for_each
from ..system import Fluxes, System, axes
from .disease_free import disease_free, heirs, shared_out
from .scans import in_batches

_ROOT = math.sqrt(6)
_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
_WEIGHTS = (_NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ np.linalg.inv(
    np.vander(_NODES, increasing=True)
)
_SCANNED = 4096


def _turns(model: Model, tree: Expr, period: float) -> list[float]:
    """Where a comparison on time alone changes sign, by bisection."""
    diagram, values = model.diagram, model.resolved_values()

    def is_positive(times: np.ndarray) -> np.ndarray:
        def level(t: Array) -> Array:
            return Scope(diagram, values_at(values, t) | {"t": t}).evaluate(tree)

        return np.asarray(for_each(level, times, by_jax=False)).reshape(len(times), -1) > 0

    times = np.linspace(0, period, _SCANNED + 1)
    signs = is_positive(times)
    rows, groups = np.nonzero(signs[1:] != signs[:-1])
    low, high = times[rows], times[rows + 1]
    for _ in range(40 if len(rows) else 0):
        middle = (low + high) / 2
        is_same = is_positive(middle)[np.arange(len(rows)), groups] == signs[rows, groups]
        low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
    return high.tolist()


def _event_rows(
    diagram: Diagram,
    starts: dict[str, np.ndarray],
    spans: dict[str, float],
    times: np.ndarray,
    period: float,
) -> np.ndarray:
    """The diagram's `event_rows` at each time of the cycle."""
    rows = {key: np.zeros(len(times)) for key in diagram.event_rows}
    for key, span in spans.items():
        since_start = ((times[:, None] - starts[key]) % period).min(axis=1)
        rows[key] = 1.0 * (since_start < span)
        rows[started_row(key)] = times - since_start
    return np.stack([rows[key] for key in diagram.event_rows], axis=1)


def _switches(model: Model, period: float) -> Iterator[float]:
    diagram, values = model.diagram, model.resolved_values()
    for key in model.scheduled:
        own = values[key].period or math.inf
        for cycle in range(max(1, round(period / own))):
            yield from values[key].times % own + cycle * (values[key].period or 0)
    nodes = diagram.expand(arrow.rate for arrow in diagram.arrows)
    for tree in dict.fromkeys(tree for node in nodes for tree in compared(node)):
        reads = diagram.reads([tree])
        if reads & {"t", *model.scheduled} and not reads & set(diagram.compartments):
            yield from _turns(model, tree, period)


def _as_rates(tree: Expr) -> Expr:
    return (
        tree.args[0]
        if tree.op == "instant"
        else tree._replace(args=tuple(map(_as_rates, tree.args)))
    )


class Cycle:
    """One period of a model without infection.

    Attributes:
        lengths: Of the steps.
        flowing: The model at each step's three points.
        states: The disease-free state at each of those.
        jumps: For each move, the step before which it comes, a system whose fluxes are its amounts,
            and the state just before it.
    """

    def __init__(self, model: Model, period: float, step: float) -> None:
        diagram, scope = model.diagram, model.scope_at_start()
        self.model = model
        events = [e for e in diagram.events if e.at and repeats(e) and not is_seeding(model, e)]
        starts = {e.name: Timetable.of(e, scope).starts_in_cycle(period) for e in events}
        spans = {e.name: float(scope.evaluate(e.lasts)) for e in events if e.lasts}
        ends = [t % period for name, span in spans.items() for t in starts[name] + span]
        marks = np.r_[0, period, *starts.values(), ends, list(_switches(model, period))]
        marks = np.unique(np.clip(marks, 0, period))
        marks = marks[np.r_[True, np.diff(marks) > 1e-9 * period]]
        parts = [
            np.linspace(a, b, math.ceil((b - a) / step - 0.01) or 1, endpoint=False)
            for a, b in itertools.pairwise(marks)
        ]
        edges = np.concatenate(parts)
        self.lengths = np.diff(edges, append=period)
        # The last point lies just inside its step, so that it is before any switch there.
        times = (
            edges[:, None] + self.lengths[:, None] * _NODES * (1 - 1e-7 * (_NODES == 1))
        ).ravel()
        event_rows = None
        if diagram.lasting:
            event_rows = _event_rows(diagram, starts, spans, times, period)
        self.flowing = System(model, 0.0, {"t": times}, event_rows=event_rows)
        moves = [
            (int(np.abs(np.append(edges, period) - t).argmin()) % len(edges), self._moving(name, t))
            for name, own in starts.items()
            if name in diagram.flows
            for t in own
        ]
        self.states, self.jumps = self._settle(sorted(moves, key=lambda move: move[0]))

    def _moving(self, event: str, t: float) -> System:
        diagram = self.model.diagram
        arrows = tuple(
            a._replace(rate=_as_rates(a.rate)) for a in diagram.arrows if a.flow == event
        )
        at_instant = replace(diagram, arrows=arrows, movements=())
        return System(replace(self.model, diagram=at_instant), t)

    def along(
        self, work: Callable[[System, np.ndarray], list[Array]], states: np.ndarray
    ) -> list[np.ndarray]:
        """`work(system, states)` at every point."""
        return in_batches(work, self.flowing, states, threads=False)

    def stage_maps(self, slopes: np.ndarray) -> np.ndarray:
        """For y' = slopes y, the matrix from each step's start to each of its points."""
        count, size = len(self.lengths), slopes.shape[-1]
        slopes, maps = slopes.reshape(count, 3, size, size), np.empty((count, 3, size, size))
        right = np.tile(np.eye(size), (3, 1))[None]
        for rows in np.array_split(np.arange(count), 1 + count * size**2 // 500_000):
            blocks = np.einsum("s,ij,sjab->siajb", self.lengths[rows], _WEIGHTS, slopes[rows])
            matrices = np.eye(3 * size) - blocks.reshape(len(rows), 3 * size, 3 * size)
            maps[rows] = np.linalg.solve(matrices, right).reshape(len(rows), 3, size, size)
        return maps

    def _settle(
        self, moves: list[tuple[int, System]]
    ) -> tuple[np.ndarray, list[tuple[int, System, np.ndarray]]]:
        """Newton's method on the whole cycle. Each linear problem is run from the start until it repeats."""
        diagram, count = self.model.diagram, len(self.lengths)
        infected = mask(diagram, diagram.infected)
        free = ~infected & ~mask(diagram, tallies(diagram))
        start = np.asarray(shared_out(System(self.model, 0.0).start(), heirs(diagram, ~infected)))[
            0
        ]

        def affine(system: System, y: np.ndarray) -> list[Array]:
            """The field near `y`, as a matrix on the uninfected and a last entry of 1."""
            found = system.linearise(Fluxes.change, y, axes(free))[:, free]
            constant = found[..., :1] - found[..., 1:] @ y[:, free, None]
            return [np.pad(np.concatenate([found[..., 1:], constant], 2), ((0, 0), (0, 1), (0, 0)))]

        states = np.tile(self._guess(start), (3 * count + len(moves), 1))
        for _ in range(30):
            stages = self.stage_maps(self.along(affine, states[: 3 * count])[0])
            identity = np.eye(stages.shape[-1])
            pairs = zip(moves, states[3 * count :], strict=True)
            jumps = [(i, identity + affine(system, y[None])[0][0]) for (i, system), y in pairs]
            whole = _through(stages, jumps, identity)[1]
            x = _repeated(whole, np.append(start[free], 1.0))
            new = np.tile(start, (len(states), 1))
            new[:, free] = _through(stages, jumps, x)[0][:, :-1]
            sizes = population_sizes(diagram, np.abs(new)).max(axis=0)
            change, states = np.abs(new - states), new
            if not np.isfinite(new).all() or (change <= 1e-9 * sizes).all():
                break
        is_host = population_sizes(diagram, 1.0 * infected) > 0
        survives = sizes >= 1e-9 * population_sizes(diagram, start)
        if not ((change <= 1e-9 * sizes) & (states >= -1e-6 * sizes) & (survives | ~is_host)).all():
            raise self.model.about.place.error(
                "the periodic R0 is not defined: without infection the population grows for ever, "
                "dies out or settles into no cycle. Balance its births and deaths.",
                NotApplicableError,
            )
        before = zip(moves, states[3 * count :], strict=True)
        return states[: 3 * count], [(i, system, y) for (i, system), y in before]

    def _guess(self, start: np.ndarray) -> np.ndarray:
        """The mean of the equilibria with the rates held at a few times, where there are any."""
        some = self.flowing.with_batch(lambda array: array[:: max(1, len(array) // 5)])
        with np.errstate(all="ignore"):
            held = disease_free(some)
        sound = np.asarray(held.settled & held.survives)
        return np.asarray(held.state)[sound].mean(axis=0) if sound.any() else start


def _through(
    stages: np.ndarray, jumps: list[tuple[int, np.ndarray]], x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where `x` is at each point and then before each jump; and where it ends."""
    points, before, waiting = [], [], list(jumps)
    for i, maps in enumerate(stages):
        while waiting and waiting[0][0] == i:
            before.append(x)
            x = waiting.pop(0)[1] @ x
        points += list(maps @ x)
        x = points[-1]
    return np.array(points + before), x


def _repeated(whole: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The limit of `x` under ever more periods, whose number doubles. NaN if it has none."""
    with np.errstate(all="ignore"):
        for doubling in range(34):
            near, whole = whole @ x, whole @ whole
            far, rounding = whole @ x, 1e-13 * 2.0**doubling
            if (np.abs(far - near) <= min(rounding, 1e-6) * (np.abs(whole) @ np.abs(x))).all():
                return far
    return x * np.nan
