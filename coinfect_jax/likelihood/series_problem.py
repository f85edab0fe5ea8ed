"""A study's `Problem`: one solve, from which every series' means are read."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..analysis.settling import Settling
from ..model.expression import Expr, constant, name
from ..model.hidden import Hidden
from ..model.model import Model
from ..model.schedule import values_at
from ..model.scope import Scope, Values, state_scope
from ..solve.lanes import solve_alone, unless_unsettled
from ..solve.settings import Settings
from ..solve.trough_warnings import came_back, is_lost
from ..support.arrays import Array, jax
from ..support.records import Record, static, updated
from .delay import Delay, Lookup, grid_for, reported
from .observation import Observation
from .problem import Point, Prediction, Problem, Rows
from .unknowns import Unknown
from .weekdays import weekday_shares


class Delayed(Record):
    """A series' reporting delay, with the grid on which it is applied."""

    delay: Delay = static()
    edges: Array  # among the saved times
    cell: float
    first: Lookup
    last: Lookup

    def totals(self, scope: Scope, running: Array) -> Array:
        """What is reported within each row, from the running totals at the saved times."""
        mean, sd = (scope.evaluate(tree) / self.cell for tree in self.delay)
        reports = reported(running[self.edges], mean, sd, may_vary=constant(self.delay.sd) != 0)
        return self.last(reports) - self.first(reports)


class Reader(Record):
    """How one series is read off a run: where its rows lie among the saved times."""

    mean: Expr = static()
    noise_parameter: Expr = static()
    first: Array
    last: Array
    middle: Array | None  # None if no compartment is needed there
    times: Float[Array, " rows"]
    ends: Float[Array, " rows"]
    trials: Array | None
    delayed: "Delayed | None"
    weekday: str | None = static()  # the name of the factors
    weekday_shares: Float[Array, "rows 7"] | None


class StudyProblem(Problem):
    times: Float[Array, " times"]
    readers: tuple[Reader, ...]
    integrands: tuple[Expr, ...] = static()
    settling: Settling | None = None

    def predict(self, point: Point, mode: str = "none") -> Prediction:
        settings = self.settings.in_mode(mode)
        factors = {u.name: point[u.name] for u in self.unknowns if not u.in_model}
        point = {name: value for name, value in point.items() if name not in factors}
        if self.settling is None:
            solution = solve_alone(self.model, point, self.times, settings, self.integrands)
        else:
            start, is_settled = self.settling.start(self.model.with_values(point))
            solution = solve_alone(self.model, point | start, self.times, settings, self.integrands)
            solution = unless_unsettled(solution, is_settled)
        values = self.model.with_values(point).resolved_values()
        pairs = [self._read(reader, values, solution.saved, factors) for reader in self.readers]
        means, parameters = zip(*pairs, strict=True)
        has_trough = None
        if solution.depths:
            has_trough = came_back(solution.depths) | is_lost(solution.depths, settings)
        return Prediction(means, parameters, solution.status, has_trough)

    def _ends(self) -> list[np.ndarray]:
        return [np.asarray(reader.ends) for reader in self.readers]

    def _solved_to(self, end: float) -> Problem:
        # A delay reads the cells just beyond a row.
        spare = max((4 * r.delayed.cell for r in self.readers if r.delayed), default=0.0)
        return updated(self, times=np.minimum(self.times, end + spare))

    def _noise_names(self) -> set[str]:
        model, diagram = self.model, self.model.diagram
        others = [*diagram.rules, *self.integrands, *(tree for _, tree in model.about.initial)]
        others += [link.tree for key in model.scheduled for link in model.values[key].links]
        for reader in self.readers:
            others += [reader.mean, *(reader.delayed.delay if reader.delayed else ())]
        noise = diagram.reads(reader.noise_parameter for reader in self.readers)
        return noise - diagram.reads(others) - set(diagram.entry)

    def _read(
        self, reader: Reader, values: Values, saved: Array, factors: Point
    ) -> tuple[Array, Array]:
        diagram = self.model.diagram
        count = diagram.height

        def row(t: Array, state: Array, totals: Array) -> tuple[Array, Array]:
            scope = state_scope(diagram, values_at(values, t), t, list(state))
            scope = scope.knowing({Hidden.INTEGRAL.of(i): total for i, total in enumerate(totals)})
            return scope.evaluate(reader.mean), scope.evaluate(reader.noise_parameter)

        states = saved[reader.last if reader.middle is None else reader.middle, :count]
        if reader.delayed is None:
            totals = saved[reader.last, count:] - saved[reader.first, count:]
        else:
            constants = Scope(diagram, values_at(values, 0.0))
            totals = reader.delayed.totals(constants, saved[:, count:])
        mean, parameter = jax.vmap(row)(reader.times, states, totals)
        if reader.weekday and reader.weekday_shares is not None:
            mean = mean * (reader.weekday_shares @ factors[reader.weekday])
        return mean, parameter if reader.trials is None else reader.trials


def with_totals(tree: Expr, flows: Sequence[str], integrands: list[Expr]) -> Expr:
    """`tree`, with each flow or integral replaced by the hidden name of its entry in `integrands`."""
    if tree.op == "integral" or (tree.op == "name" and tree.value in flows):
        integrand = tree.args[0] if tree.args else tree
        if integrand not in integrands:
            integrands.append(integrand)
        return name(Hidden.INTEGRAL.of(integrands.index(integrand)))
    return tree._replace(args=tuple(with_totals(arg, flows, integrands) for arg in tree.args))


def _delayed(o: Observation, times: np.ndarray) -> Delayed | None:
    if o.delay is None:
        return None
    grid = grid_for(o.start, o.stop, o.day)
    first, last = Lookup.of(grid, o.start), Lookup.of(grid, o.stop)
    return Delayed(o.delay, np.searchsorted(times, grid), float(grid[1]), first, last)


def _weekdays(o: Observation) -> tuple[str | None, np.ndarray | None]:
    if o.weekday is None:
        return None, None
    start, stop = ((t - o.weekday.monday) / o.day for t in (o.start, o.stop))
    return o.weekday.unknown, weekday_shares(start, stop)


def study_problem(
    model: Model,
    unknowns: Sequence[Unknown],
    observations: Sequence[Observation],
    settings: Settings,
    settling: Settling | None = None,
) -> StudyProblem:
    integrands: list[Expr] = []
    formulas = [
        [with_totals(tree, model.flows, integrands) for tree in (o.mean, o.noise_parameter)]
        for o in observations
    ]
    moving = {
        *model.compartments,
        *(x for e in model.diagram.lasting for x in (e.name, *e.changes)),
    }
    middles = [(o.start + o.stop) / 2 for o in observations]
    needs_state = [bool(model.diagram.reads(trees) & moving) for trees in formulas]
    wanted = [t for o in observations for t in (o.start, o.stop)]
    wanted += [grid_for(o.start, o.stop, o.day) for o in observations if o.delay]
    times = np.unique(
        np.concatenate(wanted + [t for t, need in zip(middles, needs_state, strict=True) if need])
    )
    readers = tuple(
        Reader(
            mean,
            parameter,
            np.searchsorted(times, o.start),
            np.searchsorted(times, o.stop),
            np.searchsorted(times, middle) if need else None,
            middle,
            o.stop,
            o.series.trials,
            _delayed(o, times),
            *_weekdays(o),
        )
        for o, (mean, parameter), middle, need in zip(
            observations, formulas, middles, needs_state, strict=True
        )
    )
    rows = tuple(Rows.of(o.name, o.noise, o.series.readings) for o in observations)
    return StudyProblem(
        tuple(unknowns), rows, model.bare(), settings, times, readers, tuple(integrands), settling
    )
