"""A PEtab problem's likelihood: one solve for each condition, from which its rows are read."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...errors import NotApplicableError
from ...likelihood.problem import Point, Prediction, Problem
from ...model.expression import Expr
from ...model.model import Model
from ...model.schedule import values_at
from ...model.scope import state_scope
from ...solve.lanes import solve_alone
from ...study.study import Study


class Observable(eqx.Module):
    """Its rows, in the order of its series. Each override is a position among the problem's numbers."""

    formula: Expr = eqx.field(static=True)
    noise: Expr = eqx.field(static=True)
    lengths: tuple[int, ...] = eqx.field(static=True)  # of its series, one for each condition
    condition: Any
    moment: Any
    overrides: dict[str, Any]


class PetabProblem(Problem):
    """The problem's numbers are the unknowns, then `constants`. `conditions` holds positions among them."""

    constants: Any
    conditions: dict[str, Any]
    times: Any  # by condition; the last of each repeats
    observables: tuple[Observable, ...]

    def numbers(self, point: Point) -> Any:
        return jnp.concatenate(
            [*(jnp.reshape(point[u.name], 1) for u in self.unknowns), self.constants]
        )

    def values_in(self, point: Point, condition: Any) -> Point:
        own = {key: value for key, value in point.items() if key in self.model.parameters}
        return own | {
            key: self.numbers(point)[places[condition]] for key, places in self.conditions.items()
        }

    def predict(self, point: Point, mode: str = "none") -> Prediction:
        def run(condition: Any) -> Any:
            return solve_alone(
                self.model,
                self.values_in(point, condition),
                self.times[condition],
                self.settings.in_mode(mode),
            )

        runs = jax.lax.map(run, jnp.arange(len(self.times)))
        means: list[Any] = []
        spreads: list[Any] = []
        for observable in self.observables:

            def row(
                condition: Any, moment: Any, overrides: Any, observable: Observable = observable
            ) -> Any:
                t, values = (
                    self.times[condition, moment],
                    self.model.with_values(self.values_in(point, condition)).resolved_values(),
                )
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PetabStudy(Study):
    """Its `model`, and a fit's, is that of the first condition."""

    _given: PetabProblem
    _nominal: Point

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        return self._given

    @property
    def starting_values(self) -> Point:
        return self._nominal

    def model_at(self, point: Point) -> Model:
        return self.model.with_values(self._given.values_in(point, 0))

    def need_one_model(self, analysis: str) -> None:
        if self._given.conditions:
            raise NotApplicableError(
                f"{analysis} need one model, but this PEtab problem sets values by condition."
            )
