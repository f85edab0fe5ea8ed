"""Schedules as the solver sees them: smooth pieces, and the times at which a step must end."""

import functools
from typing import NamedTuple

from jaxtyping import Float

from ..core.diagram import Diagram
from ..core.expression import Expr
from ..core.schedule import Knots
from ..core.scope import Values, side_of
from ..core.switches import signs_over_time
from ..support.arrays import Array, Numeric, jax, jnp, stop_gradient


class Piece(NamedTuple):
    """A schedule between two of its times. With a leading axis, all its pieces."""

    value: Array
    slope: Array | None = None  # None for a step schedule
    anchor: Array | None = None

    def at(self, t: Numeric) -> Array:
        if self.slope is None or self.anchor is None:
            return self.value
        return self.value + self.slope * (t - self.anchor)


class Inputs(NamedTuple):
    """What the vector field needs during one step."""

    constants: Values
    pieces: dict[str, Piece]

    def at(self, t: Numeric) -> Values:
        return self.constants | {name: piece.at(t) for name, piece in self.pieces.items()}


class Timeline(NamedTuple):
    constants: Values
    switches: dict[str, Float[Array, " switches"]]
    pieces: dict[str, Piece]  # one more than the switches; or for a cycle, one fewer
    periods: dict[str, float]  # of those that repeat, whose switches span one cycle

    def _in_cycle(self, name: str, t: Numeric) -> tuple[Array, Array]:
        """The piece that is in force just after `t`, and how much later its cycle is than the first."""
        times, period = self.switches[name], self.periods[name]
        moment = stop_gradient(t + 1e-14 * (t + period))  # past any rounding in a stop's time
        shift = period * jnp.floor((moment - stop_gradient(times[0])) / period)
        return jnp.sum(times[1:-1] + shift <= moment), shift

    def next_turn(self, t: Numeric) -> Array:
        """The first switch after `t` of a schedule that repeats."""
        places = {name: self._in_cycle(name, t) for name in self.periods}
        turns = [element(self.switches[name], i + 1) + shift for name, (i, shift) in places.items()]
        return functools.reduce(jnp.minimum, turns)

    def during_step_from(self, t: Numeric) -> Inputs:
        """The pieces in force just after `t`.

        A step keeps them to its very end, so it never sees the far side of a switch, and its
        result is smooth in the time of that switch.
        """

        def current(name: str) -> Piece:
            repeats = name in self.periods
            i, shift = (
                self._in_cycle(name, t) if repeats else (jnp.sum(self.switches[name] <= t), 0)
            )
            piece = jax.tree.map(lambda all_pieces: element(all_pieces, i), self.pieces[name])
            return (
                piece._replace(anchor=piece.anchor + shift)
                if repeats and piece.slope is not None
                else piece
            )

        return Inputs(self.constants, {name: current(name) for name in self.pieces})

    def at(self, t: Numeric) -> Values:
        return self.during_step_from(t).at(t)

    def stops(self) -> Float[Array, " stops"] | None:
        """Every switch that does not repeat, in order, then infinity."""
        once = [times for name, times in self.switches.items() if name not in self.periods]
        return jnp.sort(jnp.concatenate([*once, jnp.array([jnp.inf])])) if once else None

    def jumps(self) -> bool:
        return any(piece.slope is None for piece in self.pieces.values())


def element(array: Array, i: Array) -> Array:
    """`array[i]`, whose gradient needs no scatter. One would stop XLA from fusing the loop."""
    return jax.lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def timeline(
    diagram: Diagram, values: Values, end: Numeric, integrands: tuple[Expr, ...] = ()
) -> Timeline:
    """The model's schedules, and one for each comparison in its rates that is linear in time."""
    signs = signs_over_time(diagram, values, integrands)
    values = values | {side_of(tree): knots for tree, knots in signs.items()}
    constants = {name: v for name, v in values.items() if not isinstance(v, Knots)}
    switches: dict[str, Array] = {}
    pieces, periods, count = {}, {}, 0
    for name in sorted(values.keys() - constants.keys()):
        times, levels = jnp.asarray(values[name].times), jnp.asarray(values[name].values)
        if period := values[name].period:
            cycle = values[name].one_cycle()
            switches[name], periods[name] = jnp.asarray(cycle.times), period
            gaps = jnp.diff(cycle.times).reshape(-1, *[1] * (levels.ndim - 1))
            rises = jnp.diff(cycle.values, axis=0) / jnp.where(gaps > 1e-12 * period, gaps, jnp.inf)
            pieces[name] = Piece(levels) if cycle.shape == "step" else Piece(levels, rises, times)
        elif values[name].shape == "step":
            # Switches that coincide are set a rounding error apart. Each then ends a step of its
            # own, and so has its own gradient.
            order = count + jnp.arange(1, len(times))
            switches[name] = times[1:] + order * 1e-15 * stop_gradient(end)
            pieces[name] = Piece(levels)
            count += len(order)
        else:
            gaps = jnp.diff(times).reshape(-1, *[1] * (levels.ndim - 1))
            flat = jnp.zeros_like(levels[:1])
            switches[name] = times
            pieces[name] = Piece(
                jnp.concatenate([levels[:1], levels]),
                jnp.concatenate([flat, jnp.diff(levels, axis=0) / gaps, flat]),
                jnp.concatenate([times[:1], times]),
            )
    return Timeline(constants, switches, pieces, periods)


def in_order(values: Values) -> Array:
    checks = [v.in_order() for v in values.values() if isinstance(v, Knots)]
    return jnp.all(jnp.array(checks, dtype=bool))
