"""Minimising a smooth function that may fail: optax's L-BFGS, whitened by the curvature.

The loop runs in Python round one compiled gradient. A compiled loop would compile the solver's
adjoint again for the line search, which takes longer than the whole search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, PyTree, jax, untraced
from ..support.programs import Program

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # infinite where it fails

TOLERANCE = 1e-4  # of the fall in the objective that a Newton step promises
_FLATTEST = 1e-4  # curvature; anything less is a direction that the data do not inform
_MEMORY = 30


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


def guarded(value_and_gradient: Callable[[np.ndarray], tuple[Array, Array]]) -> Objective:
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
    """A basis in which the curvature is about 1 in every direction, whatever its sign was."""
    curvatures, directions = np.linalg.eigh(hessian)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), floor))


def curvature(
    objective: Objective, z: np.ndarray, gradient: np.ndarray, steps: np.ndarray, *, central: bool
) -> np.ndarray:
    """The Hessian, from differences of exact gradients along the columns of `steps`."""

    def change(step: np.ndarray) -> np.ndarray:
        ahead, forward = objective(z + step)
        if np.isfinite(ahead) and not central:
            return forward - gradient
        behind, backward = objective(z - step)
        if np.isfinite(ahead) and np.isfinite(behind):
            return (forward - backward) / 2
        if np.isfinite(ahead) or np.isfinite(behind):
            return forward - gradient if np.isfinite(ahead) else gradient - backward
        return np.zeros(len(z))

    in_steps = steps.T @ np.stack([change(step) for step in steps.T], axis=1)
    back = np.linalg.inv(steps)
    return back.T @ ((in_steps + in_steps.T) / 2) @ back


def _line_search(
    objective: Objective, z: np.ndarray, value: float, gradient: np.ndarray, move: np.ndarray
) -> tuple[float, float, np.ndarray] | None:
    """A step that meets Wolfe's conditions, or failing that, the last that went down.

    SciPy's search gives up where the objective is infinite, or rougher than the fall that it seeks.
    """
    slope = gradient @ move
    # The solver's adaptive steps make the objective slightly rough; near a minimum, trust slopes.
    rough = 1e-9 * abs(value) if -slope < 1e-2 else 0.0
    low, high, step, best = 0.0, np.inf, min(1.0, 2 / max(np.abs(move).max(), 1e-300)), None
    for _ in range(20):
        new, new_gradient = objective(z + step * move)
        if new > value + 1e-4 * step * slope + rough:
            high = step
        else:
            low, best = step, (step, new, new_gradient)
            if new_gradient @ move >= 0.9 * slope or np.abs(step * move).max() > 1.9:
                break
        step = 3 * step if np.isinf(high) else low + 0.3 * (high - low)
    return best


def descend(
    objective: Objective,
    z: np.ndarray,
    value: float,
    gradient: np.ndarray,
    basis: np.ndarray,
    limit: int,
    tolerance: float,
) -> tuple[np.ndarray, float, np.ndarray, int]:
    """L-BFGS in the coordinates of `basis`."""
    position = np.zeros(len(z))
    state = _NO_MEMORY(position)
    direction_from = _DIRECTION.bind()
    for iteration in range(limit):
        local = basis.T @ gradient
        if local @ local < 1e-4 * tolerance:
            return z, value, gradient, iteration
        update, state = direction_from(local, position, state)
        direction = -np.asarray(update)
        found = (
            _line_search(objective, z, value, gradient, basis @ direction)
            if direction @ local < 0
            else None
        )
        if found is None:
            return z, value, gradient, iteration
        step, value, gradient = found
        position, z = position + step * direction, z + step * basis @ direction
    return z, value, gradient, limit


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
    value, gradient = objective(z)
    iterations, stalls, converged = 0, 0, False
    if np.isinf(value):
        return Minimum(z, value, np.eye(len(z)), False, 0)
    basis = np.eye(len(z)) if hessian is None else whitening(hessian, 1.0)
    while not converged and stalls < 2 and iterations < max_iterations:
        limit = min(max(30, len(z)), max_iterations - iterations)
        before = value
        z, value, gradient, taken = descend(objective, z, value, gradient, basis, limit, tolerance)
        iterations += max(taken, 1)
        report(value)
        steps = 1e-4 * np.eye(len(z)) if hessian is None else 1e-2 * whitening(hessian, 1.0)
        hessian = curvature(objective, z, gradient, steps, central=False)
        promised = np.sum((whitening(hessian).T @ gradient) ** 2) / 2
        converged = promised < tolerance
        stalls = stalls + 1 if before - value < tolerance / 100 else 0
        basis = whitening(hessian, 1.0 if promised > 1 else 1e-2)
    assert hessian is not None
    return Minimum(z, value, hessian, bool(converged), iterations)
