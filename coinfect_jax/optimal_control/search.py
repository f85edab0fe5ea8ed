"""The search for the best plan: L-BFGS-B within the bounds, and an augmented Lagrangian for the limits.

A budget or a ceiling is no simple bound, so the search minimises a merit in place of the cost. The
merit adds a price for each limit's excess, and a penalty on its square. After each descent, a limit
that is still passed gets a higher price, and one that is slack a lower. The prices settle at the
Lagrange multipliers, so the penalty need not grow without end. This is the method of multipliers
(Nocedal and Wright, Numerical Optimization, chapter 17).
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .objective import SLACK, ControlProblem, Penalty, Score

RESIDUAL = (
    2e-3  # of Pontryagin's condition, below which a plan is optimal: 0.2% of a control's range
)
TIE = 1e-4  # costs within this share of each other are equal, as far as the search can tell

# Meeting the limits, before the cost is looked at.
_LIMIT_ROUNDS = 3  # each scales the excess that is left up to 1 again, so a few go a long way
_LIMIT_ITERATIONS = 300
_NEARLY_FEASIBLE = 100 * SLACK  # an excess of 1%, which the prices can still remove

# Lowering the cost.
_MOST_ROUNDS = 25  # of new prices
_ROUND_ITERATIONS = 400  # a descent need not be finished while its prices are still wrong
_ROUND_CHARGE = 200  # what a round that ends short of `RESIDUAL` takes from `max_iterations`
_FIRST_STIFFNESS = 10.0  # mild, beside a cost that is scaled to 1
_MOST_STIFFNESS = 1e7  # a stiffer merit is too ill-conditioned to descend
_STIFFENING = 4  # the factor, after a round that leaves more than...
_ENOUGH_PROGRESS = 0.4  # ...this share of the gap to the limits
_SMALLEST_SCALE = 1e-6  # of the first cost, so that a cost near 0 is not scaled without bound


class Candidate(NamedTuple):
    plan: np.ndarray
    score: Score
    penalty: Penalty
    residual: float

    @property
    def feasible(self) -> bool:
        return bool(self.score.excess.max() <= SLACK)

    @property
    def converged(self) -> bool:
        return self.feasible and self.residual < RESIDUAL

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better. Of two with nearly the same cost, one that converged goes first."""
        excess = 0.0
        if not self.feasible:
            excess = float(np.nan_to_num(self.score.excess.max(), nan=np.inf))
        cost = float(self.score.cost)
        if self.converged:
            cost -= TIE * abs(cost)
        return excess, cost


def residuals(problem: ControlProblem, plan: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Pontryagin's condition: how far a step down dH/du, kept within the bounds, would move each control.

    It is a share of the control's range. The merit is near 1, which makes the step's length.
    """
    span = problem.high - problem.low
    by_share = slopes * span * problem.until / problem.widths
    share = (plan - problem.low) / span
    return np.abs(share - np.clip(share - by_share, 0, 1))


def _overall_residual(problem: ControlProblem, plan: np.ndarray, slopes: np.ndarray) -> float:
    """The root mean square over time of the worst control's residual."""
    worst = residuals(problem, plan, slopes).max(axis=0)
    return float(np.sqrt(np.average(worst**2, weights=problem.widths)))


def _descend(
    problem: ControlProblem, plan: np.ndarray, used: Collection[str], penalty: Penalty, limit: int
) -> np.ndarray:
    """The plan after at most `limit` iterations down the merit, with the penalty held fixed."""
    # In these units the curvature is alike at every knot, however long or far off it is.
    span = problem.high - problem.low
    units = np.sqrt(problem.widths * problem.discounts / problem.until) / span
    first_merit: float | None = None

    def merit(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal first_merit
        at = problem.evaluate(x.reshape(plan.shape) / units, used, penalty)
        if at.finite:
            if first_merit is None:
                first_merit = at.merit
            return at.merit, (at.by_plan / units).ravel()
        # The solve failed, and L-BFGS-B cannot take NaN.
        flat = np.zeros(len(x))
        if first_merit is None:
            return 0.0, flat  # at the very start, where no slope ends the descent
        return first_merit + abs(first_merit) + 1, flat  # worse than the start, so it turns back

    bounds = optimize.Bounds((problem.low * units).ravel(), (problem.high * units).ravel())
    # The tolerances are tight, since Pontryagin's residual and not SciPy judges the plan.
    options = {"maxiter": limit, "maxfun": 3 * limit, "ftol": 1e-11, "gtol": 1e-6, "maxcor": 20}
    found = optimize.minimize(
        merit, (plan * units).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.clip(found.x.reshape(plan.shape) / units, problem.low, problem.high)


def _size_of_cost(score: Score) -> float:
    """What to divide the cost by, to bring it to 1."""
    return abs(float(score.cost)) or 1.0


def _meet_limits(
    problem: ControlProblem, plan: np.ndarray, score: Score, used: Collection[str]
) -> tuple[np.ndarray, Score]:
    """A plan as near to the limits as can be found, whatever it costs."""
    for _ in range(_LIMIT_ROUNDS):
        excess = score.excess.max()
        if np.isnan(excess) or excess <= SLACK:
            break
        limits_alone = problem.penalty(weight=0.0, stiffness=float(1 / excess**2))
        plan = _descend(problem, plan, used, limits_alone, _LIMIT_ITERATIONS)
        score = problem.evaluate(plan, used, problem.penalty()).score
    return plan, score


def _gap_to_limits(score: Score, penalty: Penalty) -> float:
    """It is 0 once no limit is passed, and none that has a price is left slack."""
    return float(np.abs(np.maximum(score.excess, -penalty.prices / penalty.stiffness)).max())


def improve(problem: ControlProblem, plan: np.ndarray, used: Collection[str]) -> Candidate:
    """From one start. If the limits cannot be met, the plan that comes nearest."""
    score = problem.evaluate(plan, used, problem.penalty()).score
    smallest_cost = _SMALLEST_SCALE * _size_of_cost(score)
    plan, score = _meet_limits(problem, plan, score, used)
    excess = score.excess.max()
    if np.isnan(excess) or excess > _NEARLY_FEASIBLE:
        return Candidate(plan, score, problem.penalty(), residual=np.inf)

    penalty = problem.penalty(weight=1 / _size_of_cost(score), stiffness=_FIRST_STIFFNESS)
    iterations_left = problem.section.max_iterations
    previous_gap = np.inf
    for _ in range(_MOST_ROUNDS):
        plan = _descend(problem, plan, used, penalty, min(iterations_left, _ROUND_ITERATIONS))
        at = problem.evaluate(plan, used, penalty)

        # The cost has moved, so bring it back to 1. The tolerances all assume that scale.
        weight = 1 / max(abs(float(at.score.cost)), smallest_cost)
        rescale = weight / penalty.weight
        residual = _overall_residual(problem, plan, at.by_plan * rescale)
        found = Candidate(plan, at.score, penalty, residual)

        gap = _gap_to_limits(at.score, penalty)
        was_well_scaled = 0.5 < rescale < 2
        if found.converged and gap < 10 * SLACK and was_well_scaled:
            break
        if residual >= RESIDUAL:
            iterations_left -= _ROUND_CHARGE
        if iterations_left <= 0 or not np.isfinite(residual):
            break

        prices = np.maximum(penalty.prices + penalty.stiffness * at.score.excess, 0.0)
        stiffness = penalty.stiffness
        if gap > max(_ENOUGH_PROGRESS * previous_gap, SLACK):
            stiffness = min(_STIFFENING * stiffness, _MOST_STIFFNESS)
        penalty = Penalty(np.float64(weight), prices * rescale, np.float64(stiffness))
        previous_gap = gap
    return found
