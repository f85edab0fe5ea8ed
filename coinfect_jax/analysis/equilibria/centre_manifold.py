"""The coefficients a and b of Castillo-Chavez and Song (2004), at a value where R0 is 1.

There the Jacobian has an eigenvalue 0, with a right eigenvector w and a left one v. A state that is
a distance c along w then follows c' = (a / 2) c^2 + b p c, where p is the change in the parameter.
So with a > 0 the endemic branch leaves towards R0 < 1: the bifurcation is backward.
"""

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
    # On the last axis: the value, the slope in each state, and that in the parameter.
    gains, losses = dynamics.balance(y[None], moving=np.ones(dynamics.size, bool))
    change = (gains - losses)[0]
    jacobian = change[:, 1:-1]
    by_parameter = change[healthy, -1]
    loss_slopes = np.abs(losses[0, :, 1:-1])
    fastest = loss_slopes.max()  # it puts the rows of conserved totals on the Jacobian's scale

    # The infected have a block of their own, which gives v, and their part of w.
    w, v = np.zeros((2, dynamics.size))
    block = jacobian[np.ix_(infected, infected)]
    w[infected] = critical_vector(block)
    v[infected] = critical_vector(block.T)

    # The uninfected's part keeps their equations at 0, and the totals that infection conserves.
    # Totals that are conserved only without it weigh next to nothing, and just break a tie.
    totals = fastest * subspace_of(dynamics, w > 1e-9).totals
    equations = np.vstack([jacobian[healthy], totals, fastest * free.totals * 1e-9])
    w[healthy] = least_squares(equations[:, healthy], -equations @ w)
    drift = np.abs(jacobian[healthy] @ w).max()
    rounding = 1e-7 * loss_slopes[np.ix_(healthy, infected)].max() + 1e-12 * fastest
    if drift > rounding or abs(v @ w) < 1e-12:  # nothing replaces those whom infection takes
        return {"value": dynamics.value, "direction": None, "a": None, "b": None}
    w /= np.linalg.norm(w)
    v /= v @ w

    # How the disease-free state moves with the parameter, which may move its conserved totals too.
    start_slope = free.start(dynamics, np.array([dynamics.value]))[1][0]
    shift = np.zeros(dynamics.size)
    shift[healthy] = least_squares(
        np.vstack([jacobian[healthy], fastest * free.totals])[:, healthy],
        np.concatenate([-by_parameter, fastest * free.totals @ start_slope]),
    )

    # The slope along w, with a complex step along w for a, and along the parameter for b.
    step = 1j * COMPLEX_STEP
    system = dynamics.system(dynamics.value + step * np.array([0, 1]))
    slopes = system.fluxes(y + step * np.array([w, shift]), w[None, :, None]).change()[..., 1]
    a, b = (slopes.imag @ v / COMPLEX_STEP).tolist()
    direction = "forward"
    if a > 0:
        direction = "backward"
    return {"value": dynamics.value, "direction": direction, "a": a, "b": b}
