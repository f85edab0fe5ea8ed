"""A control problem as one compiled function: the cost of a plan, its limits, and their gradient."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from ..core.expression import Expr, name, number, product
from ..core.model import Model
from ..core.schedule import Knots, Schedule
from ..errors import warn
from ..language.changes import blend, rewired, with_parameters
from ..solve.field import INFLOW, along
from ..solve.lanes import solve_every_lane
from ..solve.settings import OK, Settings
from ..study.control_section import ControlSection
from ..support.arrays import Array, as_array
from ..support.limits import UNKNOWNS
from ..support.programs import Program

INTERVALS = 240  # at least, in a plan that is continuous in effect
SLACK = 1e-4  # the search aims this share below each limit, and may pass its aim by as much
_CHECKS = 4  # of the ceilings, in each interval


class Score(NamedTuple):
    """Means over the draws. `levels` are the ceilings' expressions, by ceiling, time and draw."""

    cost: Array
    spending: Array
    effect: Array
    levels: list[Array]
    excess: Array  # over the budget, then over each ceiling, as a share of the limit
    states: Array
    status: Array


class Penalty(NamedTuple):
    """The terms of an augmented Lagrangian: `weight` times the cost, and a price on each excess."""

    weight: float
    prices: Array
    stiffness: float


class Evaluation(NamedTuple):
    """A plan's merit, which is its cost with the penalty, and the merit's gradients."""

    merit: float
    by_plan: np.ndarray
    by_inflow: np.ndarray  # by people added to each compartment, which gives the co-states
    score: Score

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.merit) and np.isfinite(self.by_plan).all())


class _Costs(NamedTuple):
    names: tuple[str, ...]  # of the controls
    trees: tuple[Expr, ...]  # cost, spending, effect, final cost, and each ceiling's expression
    has_budget: bool


class _Setting(NamedTuple):
    model: Model
    block: dict[str, Array]  # the draws, as lanes
    settings: Settings
    grid: np.ndarray
    times: np.ndarray
    limits: np.ndarray


def _plan_name(control: str) -> str:
    """Of the schedule that the control follows."""
    return f"#plan.{control}"


def _is_planned_name(control: str) -> str:
    """Of the parameter that is 1 if the control follows its plan, and 0 if it stays as set."""
    return f"#planned.{control}"


def _merit(
    costs: _Costs, setting: _Setting, plan: Array, inflow: Array, active: Array, penalty: Penalty
) -> tuple[Array, Score]:
    names, trees, has_budget = costs
    model, block, settings, grid, times, limits = setting
    planned = {_plan_name(key): row for key, row in zip(names, plan, strict=True)}
    planned |= {_is_planned_name(key): flag for key, flag in zip(names, active, strict=True)}
    model = model.with_values(planned | {INFLOW: Knots(grid, inflow, "linear")})
    count = model.diagram.height
    saved, codes = solve_every_lane(model, block, times, settings, trees[:3])
    states = jnp.stack(saved[:count], axis=1)

    def lane(point: dict[str, Array], states: Array) -> list[Array]:
        values = model.with_values(point).resolved_values()
        return [along(model.diagram, values, one, times, states) for one in trees[3:]]

    final, *levels = jax.vmap(lane, -1, -1)(block, states)
    cost, spending, effect = (row[-1].mean() for row in saved[count:])
    cost += final[-1].mean()
    over = [
        (x.ravel() - limit) / jnp.where(limit == 0, 1.0, jnp.abs(limit))
        for x, limit in zip([spending, *levels], limits, strict=True)
    ]
    excess = jnp.concatenate([over[0] if has_budget else -jnp.ones(1), *over[1:]])
    excess += 0.999 * SLACK
    per_check = 20 / states[:, 0].size * math.prod(model.diagram.row_shape)
    weights = jnp.full(len(excess), per_check).at[0].set(1.0)  # the budget, then the ceilings
    pressed = jnp.maximum(penalty.prices + penalty.stiffness * excess, 0.0) ** 2 - penalty.prices**2
    value = penalty.weight * cost + weights @ pressed / (2 * penalty.stiffness)
    status = codes.max()
    states = states[:, : len(model.compartments)]
    score = Score(cost, spending, effect, levels, excess, states, status)
    return jnp.where(status == OK, value, jnp.nan), score


_MERIT = Program(jax.value_and_grad(_merit, (2, 3), has_aux=True), 1)


class ControlProblem:
    """A plan has a row for each control and a column for each of `knots`. All draws share it."""

    def __init__(
        self,
        model: Model,
        section: ControlSection,
        draws: Mapping[str, np.ndarray],
        until: float,
        settings: Settings,
    ) -> None:
        self.section, self.names, self.until = section, tuple(section.bounds), until
        self.low, self.high = np.array(list(section.bounds.values())).T[:, :, None]
        self.knots: np.ndarray
        if section.every is None:
            self.shape, self.knots = "linear", np.linspace(0, until, _intervals(model, until) + 1)
            self.grid, self.widths = self.knots, np.convolve(np.diff(self.knots), [0.5, 0.5])
        else:
            self.shape = "step"
            self.knots = section.every * np.arange(math.ceil(until / section.every - 1e-9))
            edges = np.append(self.knots, until)
            self.grid = _split(edges, math.ceil(INTERVALS / len(self.knots)))
            self.widths = np.diff(edges)
        self.times = _split(self.grid, _CHECKS if section.ceilings else 1)
        self.discounts = np.exp(-section.discount * self.knots)

        added: dict[str, Array | Schedule] = {
            _is_planned_name(key): as_array(0.0) for key in self.names
        }
        added |= {
            _plan_name(key): Schedule(self.knots, np.zeros(len(self.knots)), self.shape)
            for key in self.names
        }
        formulas = {
            key: blend(_is_planned_name(key), name(key), name(_plan_name(key)))
            for key in self.names
        }
        self.model = rewired(with_parameters(model, added), formulas)
        self.formulas = dict(self.model.diagram.renamed)
        trees = [section.cost, section.spending, section.effect, section.final_cost]
        if section.discount:
            worth = Expr("exp", (product(number(-section.discount), name("t")),))
            trees = [product(tree, worth) for tree in trees]
        trees += [tree for tree, _ in section.ceilings.values()]
        limits = np.array(
            [section.budget or 0.0, *(limit for _, limit in section.ceilings.values())]
        )
        block: dict[str, Array] = {key: np.moveaxis(values, 0, -1) for key, values in draws.items()}
        inputs = _Setting(
            self.model.bare(), block, settings.in_mode("reverse"), self.grid, self.times, limits
        )
        substituted = tuple(tree.substitute(self.formulas) for tree in trees)
        self._merit = _MERIT.bind(
            _Costs(self.names, substituted, section.budget is not None), inputs
        )
        self._no_inflow = np.zeros(
            (len(self.grid), len(model.compartments), *model.diagram.row_shape)
        )
        draw_count = len(next(iter(draws.values()))) if draws else 1
        self._limits = 1 + len(section.ceilings) * len(self.times) * draw_count

    def penalty(self, weight: float = 1.0, stiffness: float = 1e-300) -> Penalty:
        return Penalty(np.float64(weight), np.zeros(self._limits), np.float64(stiffness))

    def evaluate(self, plan: np.ndarray, used: Collection[str], penalty: Penalty) -> Evaluation:
        """Controls that are not `used` stay as the model sets them."""
        active = np.array([float(key in used) for key in self.names])
        (merit, score), (by_plan, by_inflow) = self._merit(plan, self._no_inflow, active, penalty)
        return Evaluation(float(merit), *jax.tree.map(np.asarray, (by_plan, by_inflow, score)))

    def with_plan(self, plan: np.ndarray, used: Collection[str]) -> Model:
        values = {_plan_name(key): as_array(row) for key, row in zip(self.names, plan, strict=True)}
        return self.model.with_values(
            values | {_is_planned_name(key): as_array(key in used) for key in self.names}
        )

    def costates(self, by_inflow: np.ndarray) -> np.ndarray:
        """The gradient by an inflow is the co-state's integral against a hat function. This undoes that."""
        gaps = np.diff(self.grid) / 6
        bands = np.stack([np.r_[0, gaps], 2 * np.convolve(gaps, [1, 1]), np.r_[gaps, 0]])
        return linalg.solve_banded(
            (1, 1), bands, by_inflow.reshape(len(self.grid), -1), check_finite=False
        )


def _intervals(model: Model, until: float) -> int:
    """Two to the time scale of the fastest rate, within what can be optimised."""
    scope = model.scope_at_start()
    fastest = max(
        (np.max(np.abs(scope.evaluate(a.rate))) for a in model.diagram.arrows if a.source),
        default=0.0,
    )
    if until * fastest > UNKNOWNS:
        warn(
            f"The controls change only every {until / UNKNOWNS:.3g} {model.time_unit}s, which is slower than the "
            "model's fastest rate, so a finer plan may cost less. Shorten the study if you can."
        )
    return int(np.clip(2 * until * fastest, INTERVALS, UNKNOWNS))


def _split(edges: np.ndarray, parts: int) -> np.ndarray:
    return np.append(
        edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts, edges[-1]
    )
