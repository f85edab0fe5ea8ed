"""Switches that come again and again, as in `if_positive(t % 7 - 5, weekend, weekday)`.

How many there are depends on the length of the run, so they cannot be listed beforehand. But from
one jump of `floor` or `%` to the next, such a condition is a straight line in time. So its level and
slope at any moment say exactly when it will next turn, unless something else turns first.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..support import limits
from ..support.arrays import Array, Numeric, jax, jnp, stop_gradient
from .diagram import Diagram
from .expression import Expr
from .schedule import values_at
from .scope import Scope, Values, side_of

_JUST_AFTER = 1e-12  # of the time so far: past any rounding in the time of the last turn


@dataclass(frozen=True)
class Recurring:
    """The methods take the `values` of the parameters in `reads`, with schedules as `Knots`.

    Attributes:
        diagram: Gives the definitions.
        conditions: The expressions whose signs decide the rates.
        lines: Those that turn by passing through zero, factor by factor.
        staircases: The arguments of `floor`, which turn at each whole number.
    """

    diagram: Diagram
    conditions: tuple[Expr, ...]
    lines: tuple[Expr, ...]
    staircases: tuple[Expr, ...]

    @property
    def reads(self) -> set[str]:
        return self.diagram.reads(self.conditions)

    def sides_after(self, values: Values, t: Numeric) -> Values:
        """For `Scope`: the side of each condition just after `t`."""
        levels = self._levels(self.conditions, stop_gradient(values), _just_after(t))
        pairs = zip(self.conditions, levels, strict=True)
        return {side_of(tree): jnp.where(level > 0, 1.0, 0.0) for tree, level in pairs}

    def next_turn(self, values: Values, t: Numeric) -> Array:
        """The first after `t`. It has derivatives by the values."""
        now = _just_after(t)
        trees = (*self.lines, *self.staircases)
        levels, slopes = jax.jvp(lambda t: self._levels(trees, values, t), (now,), (jnp.ones(()),))

        waits = []
        for i, (level, slope) in enumerate(zip(levels, slopes, strict=True)):
            if i < len(self.lines):
                target = jnp.zeros_like(level)
            else:
                target = jnp.floor(level) + jnp.where(slope > 0, 1.0, 0.0)
            wait = (target - level) / jnp.where(slope == 0, 1.0, slope)
            waits.append(jnp.where((slope != 0) & (wait >= 0), wait, jnp.inf).min())
        return now + jnp.stack(waits).min()

    def turns_until(self, values: Values, end: float, others: Array) -> np.ndarray:
        """All from 0 to `end`, given the times of the other switches, at which a line may bend."""
        next_turn = jax.jit(lambda t: self.next_turn(values, t))
        bends = np.append(np.sort(others), np.inf)
        turns, t = [], 0.0
        while t <= end:
            turn, bend = float(next_turn(t)), float(bends[np.searchsorted(bends, t, "right")])
            if turn <= min(bend, end):
                turns.append(turn)
            if len(turns) > limits.SAVED_TIMES:
                raise InputError(
                    f"a rate with % or floor switches over {limits.SAVED_TIMES:,} times. "
                    "Shorten the run."
                )
            t = min(turn, bend)
        return np.array(turns)

    def _levels(self, trees: tuple[Expr, ...], values: Values, t: Array) -> list[Array]:
        scope = Scope(self.diagram, values_at(values, t) | {"t": t})
        return [jnp.asarray(scope.evaluate(tree), float) for tree in trees]


def _just_after(t: Numeric) -> Array:
    return stop_gradient(jnp.asarray(t + _JUST_AFTER * (t + 1), float))
