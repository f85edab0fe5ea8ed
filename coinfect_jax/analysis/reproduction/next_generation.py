"""The next-generation matrix of van den Driessche and Watmough (2002), and its spectral radius."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ...model.topology import arrivals, carriers, is_new_infection, positions
from .. import lapack
from ..system import State, System


class Generation(NamedTuple):
    number: Float[Array, ""]
    new: Float[Array, "infected infected"]  # F
    transitions: Float[Array, "infected infected"]  # V
    smooth: Any  # false if F or V is infinite
    ends: Any  # false if infection lasts for ever
    tied: Any  # true if the largest eigenvalue is double, so that it has no derivative


def next_generation(
    system: System, y: State, disease: str | None = None, held: dict[str, Any] | None = None
) -> Generation:
    """Linearised about `y`, in which no one may carry `disease` (by default, any disease)."""
    diagram, system = system.diagram, dataclasses.replace(system, exact=True)
    names = diagram.infected if disease is None else carriers(diagram, [disease])
    infected = positions(diagram, names)
    chosen = np.array([is_new_infection(diagram, arrow, disease) for arrow in diagram.arrows])

    def parts(x: Any) -> tuple[Any, Any]:
        state = y + x @ np.eye(len(y))[infected]
        fluxes = system.fluxes(state, held)
        new = ((arrivals(diagram) * chosen) @ fluxes).ravel()[infected]
        return new, new - system.change(state, fluxes)[infected]

    new, transitions = jax.jacfwd(parts)(jnp.zeros(len(infected)))
    # Only the states in which infection starts add eigenvalues that are not zero.
    targets = {arrow.target for arrow, is_new in zip(diagram.arrows, chosen, strict=True) if is_new}
    width = len(infected) // len(names)
    first = [i for i in range(len(infected)) if names[i // width] in targets] or [0]
    stays = lapack.inverse(transitions)
    number, tied = spectral_radius(new[first, :] @ stays[:, first])
    smooth = jnp.isfinite(new).all() & jnp.isfinite(transitions).all()
    lifetimes = stop_gradient(stays).sum(axis=0)
    ends = jnp.all((lifetimes > 0) & (lifetimes * jnp.abs(jnp.diag(transitions)).max() < 1e14))
    return Generation(number, new, transitions, smooth, ends, tied)


def spectral_radius(matrix: Float[Array, "n n"]) -> tuple[Float[Array, ""], Any]:
    """The Perron root of a matrix with no negative entry, and whether it is double.

    Its derivatives come from inverse iteration. Those of `eigvals` need every eigenvector, and
    next-generation matrices often lack some.
    """
    if len(matrix) == 1:
        return matrix[0, 0], jnp.array(False)
    fixed = stop_gradient(matrix)
    eigenvalues = lapack.eigenvalues(jnp.where(jnp.isfinite(fixed), fixed, 0.0))
    radius = jnp.abs(eigenvalues).max()
    shift = jnp.where(radius > 0, radius * (1 + 1e-6), 1.0)
    resolvent = lapack.inverse(jnp.eye(len(matrix)) - matrix / shift)
    for _ in range(2):
        resolvent = resolvent @ resolvent
    left, right = resolvent.sum(axis=0), resolvent.sum(axis=1)
    left, right = left / left.sum(), right / right.sum()
    quotient = (left @ matrix @ right) / (left @ right)
    tied = (radius > 0) & (jnp.sum(jnp.abs(eigenvalues - radius) <= 2e-5 * radius) > 1)
    return radius + (quotient - stop_gradient(quotient)), tied
