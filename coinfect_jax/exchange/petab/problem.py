"""A PEtab problem's likelihood: one solve for each condition, from which its rows are read."""

from dataclasses import dataclass

from ...errors import NotApplicableError
from ...likelihood.problem import Point, Prediction, Problem
from ...model.expression import Expr
from ...model.model import Model
from ...model.schedule import values_at
from ...model.scope import state_scope
from ...solve.integrate import Solution
from ...solve.lanes import solve_alone
from ...study.study import Study
from ...support.arrays import Array, is_traced, jax, jnp, library, on_device, on_host
from ...support.programs import Program
from ...support.records import Record, static


class Observable(Record):
    """Its rows, in the order of its series. Each override is a position among the problem's numbers."""

    formula: Expr = static()
    noise: Expr = static()
    lengths: tuple[int, ...] = static()  # of its series, one for each condition
    condition: Array
    moment: Array
    overrides: dict[str, Array]


class PetabProblem(Problem):
    """The problem's numbers are the unknowns, then `constants`. `conditions` holds positions among them."""

    constants: Array
    conditions: dict[str, Array]
    times: Array  # by condition; the last of each repeats
    observables: tuple[Observable, ...]

    def numbers(self, point: Point) -> Array:
        xp, values = library(self, point), on_host(point)
        return xp.concatenate(
            [*(xp.reshape(values[u.name], 1) for u in self.unknowns), self.constants]
        )

    def values_in(self, point: Point, condition: Array | int) -> Point:
        own = {key: value for key, value in point.items() if key in self.model.parameters}
        return own | {
            key: self.numbers(point)[places[condition]] for key, places in self.conditions.items()
        }

    def predict(self, point: Point, mode: str = "none") -> Prediction:
        if not is_traced(self):  # its arrays are about to be indexed by traced numbers
            return _PREDICT(mode, self, point)

        def run(condition: Array) -> Solution:
            return solve_alone(
                self.model,
                self.values_in(point, condition),
                self.times[condition],
                self.settings.in_mode(mode),
            )

        runs = jax.lax.map(run, jnp.arange(len(self.times)))
        means: list[Array] = []
        spreads: list[Array] = []
        for observable in self.observables:

            def row(
                condition: Array,
                moment: Array,
                overrides: Point,
                observable: Observable = observable,
            ) -> tuple[Array, Array]:
                t = self.times[condition, moment]
                values = self.model.with_values(self.values_in(point, condition)).resolved_values()
                known = values_at(values, t) | {
                    key: self.numbers(point)[place] for key, place in overrides.items()
                }
                scope = state_scope(
                    self.model.diagram, known, t, list(runs.saved[condition, moment])
                )
                return scope.evaluate(observable.formula), scope.evaluate(observable.noise)

            pair = jax.vmap(row)(observable.condition, observable.moment, observable.overrides)
            cuts = [sum(observable.lengths[:i]) for i in range(1, len(observable.lengths))]
            for collected, values in zip((means, spreads), pair, strict=True):
                collected += jnp.split(values, cuts)
        return Prediction(tuple(means), tuple(spreads), runs.status.max())


def _predict(mode: str, problem: PetabProblem, point: Point) -> Prediction:
    return problem.predict(point, mode)


_PREDICT = Program(_predict, 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PetabStudy(Study):
    """Its `model`, and a fit's, is that of the first condition."""

    _given: PetabProblem
    _nominal: Point

    @property
    def problem(self) -> Problem:
        return self._given

    @property
    def starting_values(self) -> Point:
        return self._nominal

    def model_at(self, point: Point) -> Model:
        return on_device(self.model.with_values(self._given.values_in(point, 0)))

    def need_one_model(self, analysis: str) -> None:
        if self._given.conditions:
            raise NotApplicableError(
                f"{analysis} need one model, but this PEtab problem sets values by condition."
            )
