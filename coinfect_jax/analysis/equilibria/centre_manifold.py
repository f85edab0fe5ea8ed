"""The coefficients a and b of Castillo-Chavez and Song (2004), at a value where R0 is 1."""

from typing import TypedDict

import numpy as np

from ..dynamics import Dynamics
from ..linalg import least_squares
from ..system import COMPLEX_STEP
from .subspaces import Subspace, subspace_of


class Coefficients(TypedDict):
    """The last three are None where no endemic equilibrium branches off, as in a closed SIR model."""

    value: float
    direction: str | None
    a: float | None
    b: float | None


def critical_vector(matrix: np.ndarray) -> np.ndarray:
    """The eigenvector of the eigenvalue nearest 0, with a positive sum."""
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.abs(values).argmin()].real
    return vector * np.sign(vector.sum())


def coefficients(dynamics: Dynamics, free: Subspace, y: np.ndarray) -> Coefficients:
    """b includes the movement of the disease-free state."""
    infected, healthy = dynamics.infected, free.members
    gains, losses = dynamics.balance(y[None], moving=np.ones(dynamics.size, bool))
    jacobian, pushed = (gains - losses)[0, :, 1:-1], (gains - losses)[0, healthy, -1]
    loss_slopes = np.abs(losses[0, :, 1:-1])
    w, v, shift = np.zeros((3, dynamics.size))
    block = jacobian[np.ix_(infected, infected)]
    w[infected], v[infected] = critical_vector(block), critical_vector(block.T)

    fastest = loss_slopes.max()
    totals = fastest * subspace_of(dynamics, w > 1e-9).totals
    equations = np.vstack([jacobian[healthy], totals, fastest * free.totals * 1e-9])
    w[healthy] = least_squares(equations[:, healthy], -equations @ w)
    drift = np.abs(jacobian[healthy] @ w).max()
    if (
        drift > 1e-7 * loss_slopes[np.ix_(healthy, infected)].max() + 1e-12 * fastest
        or abs(v @ w) < 1e-12
    ):
        return {"value": dynamics.value, "direction": None, "a": None, "b": None}
    w /= np.linalg.norm(w)
    v /= v @ w

    moved = free.start(dynamics, np.array([dynamics.value]))[1][0]
    shift[healthy] = least_squares(
        np.vstack([jacobian[healthy], fastest * free.totals])[:, healthy],
        np.r_[-pushed, fastest * free.totals @ moved],
    )
    # The slope along w, with a complex step along w for a, and along the parameter for b.
    step = 1j * COMPLEX_STEP
    system = dynamics.system(dynamics.value + step * np.array([0, 1]))
    slopes = system.fluxes(y + step * np.array([w, shift]), w[None, :, None]).change()[..., 1]
    a, b = (slopes.imag @ v / COMPLEX_STEP).tolist()
    return {
        "value": dynamics.value,
        "direction": "backward" if a > 0 else "forward",
        "a": a,
        "b": b,
    }
