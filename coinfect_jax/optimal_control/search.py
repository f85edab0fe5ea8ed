"""The search for the best plan: L-BFGS-B within the bounds, and an augmented Lagrangian for the limits."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .objective import SLACK, ControlProblem, Penalty, Score

RESIDUAL = 2e-3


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
        excess = 0.0 if self.feasible else float(np.nan_to_num(self.score.excess.max(), nan=np.inf))
        cost = float(self.score.cost)
        return excess, cost - 1e-4 * abs(cost) if self.converged else cost


def residuals(problem: ControlProblem, plan: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Pontryagin's condition: how far a step down dH/du, kept within the bounds, would move each control.

    It is a share of the control's range. The merit is near 1, which makes the step's length.
    """
    span = problem.high - problem.low
    by_share = slopes * span * problem.until / problem.widths
    share = (plan - problem.low) / span
    return np.abs(share - np.clip(share - by_share, 0, 1))


def _descend(
    problem: ControlProblem, plan: np.ndarray, used: Collection[str], penalty: Penalty, limit: int
) -> np.ndarray:
    # In these units the curvature is alike at every knot, however long or far off it is.
    units = np.sqrt(problem.widths * problem.discounts / problem.until) / (
        problem.high - problem.low
    )
    worst = np.inf

    def merit(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        at = problem.evaluate(x.reshape(plan.shape) / units, used, penalty)
        if not at.finite:  # a failed solve turns the line search back
            return (0.0 if np.isinf(worst) else worst + abs(worst) + 1), np.zeros(len(x))
        worst = at.merit if np.isinf(worst) else worst
        return at.merit, (at.by_plan / units).ravel()

    bounds = optimize.Bounds((problem.low * units).ravel(), (problem.high * units).ravel())
    options = {"maxiter": limit, "maxfun": 3 * limit, "ftol": 1e-11, "gtol": 1e-6, "maxcor": 20}
    found = optimize.minimize(
        merit, (plan * units).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.clip(found.x.reshape(plan.shape) / units, problem.low, problem.high)


def improve(problem: ControlProblem, plan: np.ndarray, used: Collection[str]) -> Candidate:
    """From one start. If the limits cannot be met, the plan that comes nearest."""
    left = problem.section.max_iterations
    score = problem.evaluate(plan, used, problem.penalty()).score
    first = abs(float(score.cost)) or 1.0
    for _ in range(3):  # first the limits alone
        if not score.excess.max() > SLACK:
            break
        plan = _descend(
            problem, plan, used, problem.penalty(0.0, float(1 / score.excess.max() ** 2)), 300
        )
        score = problem.evaluate(plan, used, problem.penalty()).score
    if not score.excess.max() <= 100 * SLACK:
        return Candidate(plan, score, problem.penalty(), np.inf)
    penalty, excess = problem.penalty(1 / (abs(float(score.cost)) or 1.0), 10.0), np.inf
    for _ in range(25):
        plan = _descend(problem, plan, used, penalty, min(left, 400))
        _, slopes, _, score = problem.evaluate(plan, used, penalty)
        weight = 1 / max(abs(float(score.cost)), 1e-6 * first)
        rescale = weight / penalty.weight
        residual = np.sqrt(
            np.average(
                residuals(problem, plan, slopes * rescale).max(axis=0) ** 2, weights=problem.widths
            )
        )
        found = Candidate(plan, score, penalty, float(residual))
        prices = np.maximum(penalty.prices + penalty.stiffness * score.excess, 0.0)
        # Not yet optimal while a limit with a price is left slack.
        gap = np.abs(np.maximum(score.excess, -penalty.prices / penalty.stiffness)).max()
        if residual >= RESIDUAL:
            left -= 200
        if (
            (found.converged and gap < 10 * SLACK and 0.5 < rescale < 2)
            or left <= 0
            or not np.isfinite(residual)
        ):
            break
        stiffness = min(penalty.stiffness * (4 if gap > max(0.4 * excess, SLACK) else 1), 1e7)
        penalty, excess = Penalty(np.float64(weight), prices * rescale, np.float64(stiffness)), gap
    return found
