"""The coefficients a and b of Castillo-Chavez and Song (2004), at a value where R0 is 1."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...model.model import Model
from ..dynamics import Dynamics
from ..system import freeze
from .roots import least_squares
from .subspaces import Subspace, subspace_of


@functools.partial(jax.jit, static_argnums=1)
def _second_derivative(model: Model, name: str, at: Any, x: Any, first: Any, second: Any) -> Any:
    def field(x: Any) -> Any:
        return freeze(model.with_values({name: x[-1]}), at).field(x[:-1])

    return jax.jvp(lambda x: jax.jvp(field, (x,), (first,))[1], (jnp.asarray(x),), (second,))[1]


def critical_vector(matrix: np.ndarray) -> np.ndarray:
    """The eigenvector of the eigenvalue nearest 0, with a positive sum."""
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.abs(values).argmin()].real
    return vector * np.sign(vector.sum())


def coefficients(dynamics: Dynamics, free: Subspace, y: np.ndarray) -> dict[str, Any]:
    """`value`, `direction`, `a` and `b`. b includes the movement of the disease-free state.

    The last three are None where no endemic equilibrium branches off, as in a closed SIR model.
    """
    balance, infected, healthy = dynamics.balance(y), dynamics.infected, free.members
    jacobian = balance.jacobian
    w, v, shift = np.zeros((3, dynamics.size))
    block = jacobian[np.ix_(infected, infected)]
    w[infected], v[infected] = critical_vector(block), critical_vector(block.T)

    fastest = np.abs(balance.loss_slopes[:, :-1]).max()
    totals = fastest * subspace_of(dynamics, w > 1e-9).totals
    equations = np.vstack([jacobian[healthy], totals, fastest * free.totals * 1e-9])
    w[healthy] = least_squares(equations[:, healthy], -equations @ w)
    drift = np.abs(jacobian[healthy] @ w).max()
    if (
        drift
        > 1e-7 * np.abs(balance.loss_slopes[np.ix_(healthy, infected)]).max() + 1e-12 * fastest
        or abs(v @ w) < 1e-12
    ):
        return {"value": dynamics.value, "direction": None, "a": None, "b": None}
    w /= np.linalg.norm(w)
    v /= v @ w

    pushed = (balance.gain_slopes - balance.loss_slopes)[healthy, -1]
    shift[healthy] = least_squares(
        np.vstack([jacobian[healthy], fastest * free.totals])[:, healthy],
        np.r_[-pushed, fastest * free.totals @ free.start(balance)[1]],
    )
    x, along = np.append(y, dynamics.value), np.append(w, 0.0)
    a, b = (
        float(
            v @ _second_derivative(dynamics.model, dynamics.parameter, dynamics.at, x, along, other)
        )
        for other in (along, np.append(shift, 1.0))
    )
    return {
        "value": dynamics.value,
        "direction": "backward" if a > 0 else "forward",
        "a": a,
        "b": b,
    }
