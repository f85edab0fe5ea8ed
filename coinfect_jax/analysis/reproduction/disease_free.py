"""The disease-free state, found under `jit` and `vmap` and differentiable in the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ...model.diagram import Diagram
from ...model.topology import membership, positions, tallies
from .. import lapack
from ..system import State, System, with_jacobian

Field = Callable[[Any], Any]

_RANK_TOLERANCE = 1e-12  # of the fastest rate: anything slower counts as a conserved total


class DiseaseFree(NamedTuple):
    state: State
    settled: Any  # false if the population finds no steady state
    survives: Any  # false if it dies out
    conserved: Any  # how many totals the initial state fixes


def heirs(diagram: Diagram, kept: np.ndarray) -> np.ndarray:
    """Where each state's people go (by column) if only the states `kept` may hold any.

    They stay in their population and group, and if they can, keep the diseases that are left.
    """
    width = len(diagram.groups) or 1
    together = np.kron(membership(diagram).T @ membership(diagram), np.eye(width)) > 0
    carries = np.array(
        [[c in members for _, members in diagram.diseases] for c in diagram.compartments]
    )
    carries = np.repeat(carries, width, axis=0)
    found = np.diag(kept)
    for i in np.flatnonzero(~kept):
        homes = together[i] & kept
        left = carries[i] & carries[homes].any(axis=0)
        alike = homes & (carries == left).all(axis=1)
        found[:, i] = alike if alike.any() else homes & ~carries.any(axis=1)
    return found


def shared_out(y: Any, heirs: np.ndarray, xp: Any = jnp) -> Any:
    """`y`, with each state shared among its heirs by their sizes. If all are empty, the first has it."""
    first, among = heirs & (heirs.cumsum(axis=0) == 1), y @ heirs
    held = xp.real(among) > 0
    return y * (heirs @ xp.where(held, y / xp.where(held, among, 1.0), 0.0)) + first @ (y * ~held)


def disease_free(system: System) -> DiseaseFree:
    diagram = system.diagram
    infected = positions(diagram, diagram.infected)
    healthy = ~np.isin(np.arange(len(system.start)), infected)
    start = shared_out(system.start, heirs(diagram, healthy))
    fixed = {*diagram.infected, *tallies(diagram)}
    free = positions(diagram, [name for name in diagram.compartments if name not in fixed])
    members = np.repeat(membership(diagram), len(diagram.groups) or 1, axis=1)
    together = (members.T @ members)[np.ix_(free, free)]

    place = np.eye(len(start))[free]
    base = start * (1 - place.sum(axis=0))

    def field_of(system: System, base: State) -> Field:
        return jax.jit(lambda x: place @ system.field(base + x @ place))

    still, x0 = stop_gradient((system, place @ start))
    field = field_of(still, stop_gradient(base))
    # An empty start has no scale, and may divide by zero.
    probe = jnp.where(x0.sum() > 0, x0, 1.0)
    uneven = (1.5 + np.sin(np.arange(len(x0)))) * (probe + probe.mean())
    slopes = jax.vmap(jax.jacfwd(field))(jnp.stack([probe, 1e-3 * probe, 1e3 * uneven]))
    # Births and deaths that cancel still set the scale of rounding errors.
    turnover = still.fluxes(stop_gradient(base) + probe @ place).max() / probe.sum()
    fastest = jnp.maximum(jnp.abs(slopes[0]).max(), turnover)
    fastest = jnp.where(fastest > 0, fastest, 1.0)
    linear = jnp.abs(slopes[1] - slopes[2]).max() <= 1e-14 * fastest
    near, slope = _approach(
        field, jnp.where(linear, probe, x0), slopes[0], linear, together, fastest
    )
    x, conserved = _limit(field_of(system, base), place @ start, near, slope, fastest)

    state = base + x @ place
    x = stop_gradient(x)
    size = jnp.maximum(together @ jnp.abs(x), 1e-12 * jnp.abs(x).sum())
    steady = jnp.abs(field(x)) <= 1e-10 * fastest * size
    agrees = linear | jnp.all(jnp.abs(x - near) <= 1e-3 * size + 1e-9 * x0.sum())
    hosts = members[members[:, infected].any(axis=1)][:, free]
    survives = jnp.all(hosts @ jnp.abs(x) >= 1e-9 * (hosts @ x0)) & (x.sum() != 0)
    settled = jnp.all(steady & (x >= -1e-9 * size)) & agrees
    return DiseaseFree(state, settled, survives, conserved)


def _approach(
    field: Field, x0: Any, slope: Any, linear: Any, together: Any, fastest: Any
) -> tuple[Any, Any]:
    """A point near where the field takes `x0`, and the Jacobian there. If linear, any point does.

    Pseudo-transient continuation: linearly implicit Euler steps that double while the state moves
    little. Unlike Newton's method, it follows the dynamics away from an unstable state.
    """
    floor = 1e-9 * jnp.where(x0.sum() > 0, x0.sum(), 1.0)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, step, count = carry
        value, slope = with_jacobian(field, x)
        move = lapack.solve(jnp.eye(len(x)) / step - slope, value)
        small = jnp.all(jnp.abs(move) <= 0.3 * (jnp.abs(x) + 1e-3 * together @ jnp.abs(x) + floor))
        return jnp.where(small, x + move, x), slope, step * jnp.where(small, 2.0, 0.25), count + 1

    def unfinished(carry: tuple[Any, ...]) -> Any:
        return ~linear & (carry[2] * fastest < 1e10) & (carry[3] < 2000)

    near, slope, *_ = jax.lax.while_loop(unfinished, advance, (x0, slope, 0.01 / fastest, 0))
    return near, slope


def _limit(field: Field, x0: Any, near: Any, slope: Any, fastest: Any) -> tuple[Any, Any]:
    """The root near `near` that keeps the conserved totals of `x0`.

    Adding the null spaces to the Jacobian makes it regular. The true null spaces then follow from
    linear solves, so their movement with the parameters is differentiated too. Two Newton steps
    from a root give exact first and second derivatives.
    """
    u, singular, vt = lapack.svd(slope)
    null = singular <= _RANK_TOLERANCE * fastest
    left, right = u * null[None, :], vt * null[:, None]

    def newton(x: Any, _: None) -> tuple[Any, None]:
        value, slope = with_jacobian(field, x)
        inverse = lapack.inverse(slope + fastest * left @ right)
        totals, directions = fastest * right @ inverse, fastest * inverse @ left
        x = x - inverse @ value
        overlap = totals @ directions + jnp.diag(~null)
        return x + directions @ (lapack.inverse(overlap) @ (totals @ (x0 - x))), None

    return jax.lax.scan(newton, near, length=3)[0], null.sum()


def tidy_free_state(state: Any) -> np.ndarray:
    """Without the rounding errors in its empty compartments."""
    y = np.asarray(state)
    return np.where(y > 1e-14 * y.sum(), y, 0.0)
