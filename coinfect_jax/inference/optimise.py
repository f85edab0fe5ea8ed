"""Minimising a smooth function that may fail: optax's L-BFGS, whitened by the curvature.

The data tie some combinations of unknowns far more tightly than others, and L-BFGS is slow in such a
narrow valley. So the search goes in rounds. Each takes some steps, measures the Hessian where they
end, and changes to coordinates in which that Hessian is the identity. It has converged when a Newton
step promises almost no further fall. L-BFGS and Wolfe's conditions are in Nocedal and Wright,
Numerical Optimization, chapters 7 and 3.

The loop runs in Python round one compiled gradient. A compiled loop would compile the solver's
adjoint again for the line search, which takes longer than the whole search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, PyTree, jax, untraced
from ..support.programs import Program

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # infinite where it fails

# Of the fall in the objective that a Newton step promises. That step is then 0.014 standard errors.
TOLERANCE = 1e-4
# A round ends early where the squared gradient is this share of the tolerance. It is small because
# the round's coordinates are whitened for where it began, and may hide a flat direction.
_LEVEL_SHARE = 1e-4
_MEMORY = 30  # of L-BFGS, in steps. Three times the usual, since a step costs far less than a solve
_MOST_STALLS = 2  # rounds in a row without a fall. After the first, a new Hessian may still help

# Floors on the curvature. One over the root of a floor is the longest step of a whitened basis.
CAUTIOUS = 1.0  # one unit of the log or logit, for where the Hessian may hold only nearby
_NEAR_MINIMUM = 1e-2  # once a Newton step promises less than 1
_FLATTEST = 1e-4  # anything less is a direction that the data do not inform

# The steps of a Hessian's differences: the first in plain units, and later ones in standard errors.
_BLIND_STEP, _WHITENED_STEP = 1e-4, 1e-2

# Wolfe's conditions, with the usual values for a quasi-Newton method.
_ENOUGH_FALL, _ENOUGH_FLATTENING = 1e-4, 0.9
# On the log or logit scale. A longer move can land on a plateau, such as no epidemic at all.
_LONGEST_MOVE = 2.0
_MOST_TRIALS = 20  # by which a step has shrunk to 1e-10 of the first
_GROWTH, _RETREAT = 3.0, 0.3  # of a step that was too short, and too long
# The solver's adaptive steps make the objective rough, by about this share of its value.
_ROUGHNESS = 1e-9
_SLIGHT_FALL = 1e-2  # a promised fall that the roughness may hide


def _no_memory(position: Array) -> list[Array]:
    with untraced():
        import optax

    return jax.tree.leaves(optax.scale_by_lbfgs(_MEMORY).init(position))


def _direction(gradient: Array, position: Array, memory: list[Array]) -> tuple[Array, list[Array]]:
    """optax's state goes in and out as plain arrays, so that kept code needs no import of optax."""
    with untraced():
        import optax

    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    state: PyTree = jax.tree.unflatten(jax.tree.structure(lbfgs.init(position)), memory)
    update: PyTree
    update, state = lbfgs.update(gradient, state, position)
    return update, jax.tree.leaves(state)


_NO_MEMORY, _DIRECTION = Program(_no_memory), Program(_direction)


class Minimum(NamedTuple):
    z: np.ndarray
    value: float
    hessian: np.ndarray
    converged: bool
    iterations: int


class Position(NamedTuple):
    """A point, with the objective and its gradient there."""

    z: np.ndarray
    value: float
    gradient: np.ndarray

    @staticmethod
    def at(objective: Objective, z: np.ndarray) -> "Position":
        return Position(z, *objective(z))

    @property
    def has_failed(self) -> bool:
        return not np.isfinite(self.value)


class Descent(NamedTuple):
    end: Position
    iterations: int


class _Step(NamedTuple):
    """How far a line search went, and what it found there."""

    length: float
    value: float
    gradient: np.ndarray


def guarded(value_and_gradient: Callable[[np.ndarray], tuple[Array, Array]]) -> Objective:
    """Infinite wherever the value or the gradient is not a number, as after a failed solve."""

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, value_and_gradient(z))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return np.inf, np.zeros(len(z))

    return objective


def restricted(objective: Objective, origin: np.ndarray, axes: np.ndarray) -> Objective:
    """As a function of how far to go from `origin` along each column of `axes`."""

    def along(y: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(origin + axes @ y)
        return value, gradient @ axes

    return along


def whitening(hessian: np.ndarray, floor: float = _FLATTEST) -> np.ndarray:
    """A basis in which the curvature is about 1 in every direction, whatever its sign was.

    At a posterior's mode, each column is one standard error long.
    """
    curvatures, directions = np.linalg.eigh(hessian)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), floor))


def promised_fall(basis: np.ndarray, gradient: np.ndarray) -> float:
    """How far a Newton step would lower a quadratic, whose Hessian `basis` whitens."""
    return float(np.sum((basis.T @ gradient) ** 2) / 2)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def curvature(
    objective: Objective, z: np.ndarray, gradient: np.ndarray, steps: np.ndarray, *, central: bool
) -> np.ndarray:
    """The Hessian, from differences of exact gradients along the columns of `steps`."""

    def change_of_gradient(step: np.ndarray) -> np.ndarray:
        """Where the objective fails on one side, the other side serves alone."""
        ahead = Position.at(objective, z + step)
        if not central and not ahead.has_failed:
            return ahead.gradient - gradient
        behind = Position.at(objective, z - step)
        if ahead.has_failed and behind.has_failed:
            return np.zeros(len(z))
        if ahead.has_failed:
            return gradient - behind.gradient
        if behind.has_failed:
            return ahead.gradient - gradient
        return (ahead.gradient - behind.gradient) / 2

    changes = np.stack([change_of_gradient(step) for step in steps.T], axis=1)
    to_steps = np.linalg.inv(steps)
    return to_steps.T @ symmetric(steps.T @ changes) @ to_steps


def _line_search(objective: Objective, start: Position, move: np.ndarray) -> _Step | None:
    """A step along `move` that meets Wolfe's conditions, or failing that, the last that went down.

    SciPy's search gives up where the objective is infinite, or rougher than the fall that it seeks.
    """
    slope = start.gradient @ move
    allowance = 0.0
    if -slope < _SLIGHT_FALL:  # so near a minimum, trust slopes above values
        allowance = _ROUGHNESS * abs(start.value)
    reach = max(np.abs(move).max(), 1e-300)

    length = min(1.0, _LONGEST_MOVE / reach)
    too_short, too_long = 0.0, np.inf
    best = None
    for _ in range(_MOST_TRIALS):
        value, gradient = objective(start.z + length * move)
        if value > start.value + _ENOUGH_FALL * length * slope + allowance:
            too_long = length
        else:
            best = _Step(length, value, gradient)
            has_flattened = gradient @ move >= _ENOUGH_FLATTENING * slope
            if has_flattened or length * reach > 0.95 * _LONGEST_MOVE:
                break
            too_short = length
        if np.isinf(too_long):
            length *= _GROWTH
        else:
            length = too_short + _RETREAT * (too_long - too_short)
    return best


def descend(
    objective: Objective, here: Position, basis: np.ndarray, limit: int, tolerance: float
) -> Descent:
    """Up to `limit` steps of L-BFGS, in the coordinates of `basis`."""
    travelled = np.zeros(len(here.z))
    memory = _NO_MEMORY(travelled)
    direction_from = _DIRECTION.bind()
    for iteration in range(limit):
        gradient = basis.T @ here.gradient
        if gradient @ gradient < _LEVEL_SHARE * tolerance:
            return Descent(here, iteration)

        update, memory = direction_from(gradient, travelled, memory)
        direction = -np.asarray(update)
        goes_down = direction @ gradient < 0
        if not goes_down:  # the memory is stale, and the next round starts without it
            return Descent(here, iteration)

        step = _line_search(objective, here, basis @ direction)
        if step is None:
            return Descent(here, iteration)
        travelled = travelled + step.length * direction
        here = Position(here.z + step.length * basis @ direction, step.value, step.gradient)
    return Descent(here, limit)


def _hessian_at(objective: Objective, here: Position, guess: np.ndarray | None) -> np.ndarray:
    if guess is None:
        steps = _BLIND_STEP * np.eye(len(here.z))
    else:
        steps = _WHITENED_STEP * whitening(guess, CAUTIOUS)
    return curvature(objective, here.z, here.gradient, steps, central=False)


def minimise(
    objective: Objective,
    z: np.ndarray,
    *,
    max_iterations: int,
    hessian: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    report: Callable[[float], None] = lambda value: None,
) -> Minimum:
    """Rounds of L-BFGS, each whitened by the curvature where it starts (at first, by `hessian`)."""
    here, basis = Position.at(objective, z), np.eye(len(z))
    if here.has_failed:
        return Minimum(z, here.value, basis, converged=False, iterations=0)
    if hessian is not None:
        basis = whitening(hessian, CAUTIOUS)
    # A Hessian costs a gradient for each unknown, so a round takes at least as many steps.
    round_length = max(_MEMORY, len(z))

    iterations, stalls, converged = 0, 0, False
    while not converged and stalls < _MOST_STALLS and iterations < max_iterations:
        limit = min(round_length, max_iterations - iterations)
        descent = descend(objective, here, basis, limit, tolerance)
        if here.value - descent.end.value < tolerance / 100:
            stalls += 1
        else:
            stalls = 0
        here = descent.end
        iterations += max(descent.iterations, 1)
        report(here.value)

        hessian = _hessian_at(objective, here, hessian)
        promised = promised_fall(whitening(hessian), here.gradient)
        converged = promised < tolerance
        if promised > 1:
            basis = whitening(hessian, CAUTIOUS)
        else:
            basis = whitening(hessian, _NEAR_MINIMUM)
    assert hessian is not None
    return Minimum(here.z, here.value, hessian, converged, iterations)
