"""Choosing step sizes: diffrax's integral controller, adapted to lanes and to moving switches."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ..support.arrays import Array, Numeric, PyTree
from .timeline import Timeline, element


class Crossing(NamedTuple):
    """What a step tells the controller of its events."""

    time: Array  # at which one is first due; infinite if none is
    is_endless: Array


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
    event_tolerance: Array | None  # with events, the solver's error comes with a `Crossing`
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

    def _step_end(self, t: Numeric, size: Numeric, timeline: Timeline) -> Array:
        end = jnp.asarray(t + size)
        stops = [] if self.stops is None else [element(self.stops, jnp.sum(self.stops <= t))]
        if timeline.periods:
            stops.append(timeline.next_turn(t))
        for stop in stops:
            end = jnp.where(end < stop, end, stop)
        return end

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
        return self._step_end(t0, size, args), size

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
        if self.event_tolerance is not None:
            y_error, crossing = y_error
        taken, wanted = stop_gradient(t1 - t0), controller_state
        shortest = self.smallest + 1e-12 * stop_gradient(t0)
        atol = jnp.where(taken < 10 * shortest, self.jump_atol, self.atol)
        error = self._size(y_error, y0, y1_candidate, atol)
        keep = error < 1
        factor = jnp.clip(0.9 * error ** (-1 / error_order), jnp.where(keep, 1.0, 0.2), 10.0)
        size = jnp.where(keep & (taken < 0.1 * wanted), wanted, taken * factor)
        size = stop_gradient(jnp.minimum(size, self.largest))
        # Stopping here also avoids diffrax 0.7.2's endless rejection of a last step (its issue 756).
        stalled, next_size = ~keep & (size < shortest), size
        if self.event_tolerance is not None:
            is_late = (
                keep & (t1 - crossing.time > self.event_tolerance) & (crossing.is_endless == 0)
            )
            to_event = stop_gradient(crossing.time - t0) + self.event_tolerance / 2
            next_size, size = jnp.where(is_late, to_event, size), jnp.where(is_late, wanted, size)
            stalled, keep = stalled | (crossing.is_endless > 0), keep & ~is_late
        start = jnp.where(keep, t1, t0)
        jumped: Array | bool = False
        if self.jumps:
            is_stop = self.stops is not None and jnp.any(self.stops == t1)
            is_turn = bool(args.periods) and args.next_turn(t0) <= t1 * (1 + 1e-13)
            jumped = keep & (is_stop | is_turn)
        result = diffrax.RESULTS.where(
            stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful
        )
        return keep, start, self._step_end(start, next_size, args), jumped, size, result
