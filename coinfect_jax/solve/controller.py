"""Choosing step sizes: diffrax's integral controller, adapted to lanes and to moving switches."""

import functools
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ..support.arrays import Array, Numeric, PyTree
from .timeline import element


def _rms(scaled: PyTree) -> Array:
    return jnp.sqrt(_mean_square(scaled))


def _mean_square(scaled: PyTree) -> Array:
    leaves = jax.tree.leaves(scaled)
    return jnp.asarray(sum(jnp.sum(x**2) for x in leaves)) / sum(x.size for x in leaves)


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Ends a step exactly at each of `stops`, and gives up when steps shrink to nothing.

    It differs from `diffrax.ClipStepSizeController(PIDController(...))` in four ways. Step sizes
    carry no gradient, so a short step before a switch cannot magnify the gradient by that switch.
    The size from before a short step is resumed after it. With `lanes`, the last axis holds
    independent runs, and the worst of them decides. And a step that is almost too short for the
    clock is held to `jump_atol`, since a flow that jumps on into an empty compartment has an error
    in proportion to what it has moved, however short the step.
    """

    rtol: Numeric
    atol: Numeric
    jump_atol: Numeric
    largest: Numeric
    smallest: Numeric
    stops: Array | None
    jumps: bool
    lanes: bool
    norm: Callable[[PyTree], Array] = eqx.field(
        static=True, default=_rms, kw_only=True
    )  # implicit solvers ask for it

    def wrap(self, direction: object) -> "Controller":
        return self

    def _size(self, change: PyTree, y0: PyTree, y1: PyTree, atol: Numeric) -> Array:
        def scaled(change: PyTree, y0: PyTree, y1: PyTree) -> Array:
            floor = jnp.broadcast_to(atol, change.shape)
            return change / (floor + self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1)))

        errors = jax.tree.map(scaled, *stop_gradient((change, y0, y1)))
        square = jax.vmap(_mean_square, in_axes=-1)(errors) if self.lanes else _mean_square(errors)
        square = jnp.where(jnp.isnan(square), jnp.inf, square)
        if square.size % 8 == 0:  # in vectors first, since XLA takes a maximum one number at a time
            square = functools.reduce(jnp.maximum, list(square.reshape(-1, 8)))
        return jnp.sqrt(jnp.max(square))

    def _step_end(self, t: Numeric, size: Numeric) -> Array:
        if self.stops is None:
            return jnp.asarray(t + size)
        stop = element(self.stops, jnp.sum(self.stops <= t))
        return jnp.where(t + size < stop, t + size, stop)

    def init(
        self,
        terms: object,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        dt0: PyTree,
        args: PyTree,
        func: object,
        error_order: object,
    ) -> tuple[Array, Array]:
        size = jnp.minimum(dt0, self.largest)
        return self._step_end(t0, size), size

    def adapt_step_size(
        self,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Numeric,
        controller_state: Array,
    ) -> tuple[PyTree, ...]:
        taken, wanted = stop_gradient(t1 - t0), controller_state
        shortest = self.smallest + 1e-12 * stop_gradient(t0)
        atol = jnp.where(taken < 10 * shortest, self.jump_atol, self.atol)
        error = self._size(y_error, y0, y1_candidate, atol)
        keep = error < 1
        factor = jnp.clip(0.9 * error ** (-1 / error_order), jnp.where(keep, 1.0, 0.2), 10.0)
        size = jnp.where(keep & (taken < 0.1 * wanted), wanted, taken * factor)
        size = stop_gradient(jnp.minimum(size, self.largest))
        start = jnp.where(keep, t1, t0)
        jumped = keep & jnp.any(self.stops == t1) if self.jumps else False
        # Stopping here also avoids diffrax 0.7.2's endless rejection of a last step (its issue 756).
        stalled = ~keep & (size < shortest)
        result = diffrax.RESULTS.where(
            stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return keep, start, self._step_end(start, size), jumped, size, result
