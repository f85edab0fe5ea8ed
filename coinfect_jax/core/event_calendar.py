"""When events act. The solver, stochastic runs, the periodic R0 and SBML all ask here.

The rules are these:

- A timed event starts at each time in `at`, and again after each `every`.
- A run begins at t = 0. Starts before that are missed, so their moves are not made. But a `set` or
  `scale` that one of them began holds from t = 0, for what is left of its span.
- What falls on one instant happens in the order of `turning_points`, which is the file's.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, library
from .diagram import Diagram, Event
from .expression import Expr, name
from .scope import Scope

NEVER = 1e300  # finite, since an infinite time would make differences and gradients NaN
PRECISION = 1e-12  # of an event's time, as a share of the run
# A repeat this near to a time, as a share of `every`, is at that time: -0.3 + 3 * 0.1 is 0.
ROUNDING = 1e-9


class Cause(Enum):
    """The key of an event that starts or ends it."""

    AT = auto()
    WHEN = auto()
    UNTIL = auto()
    LASTS = auto()


class TurningPoint(NamedTuple):
    """One way in which one event starts or ends."""

    event: Event
    cause: Cause

    @property
    def is_start(self) -> bool:
        return self.cause in (Cause.AT, Cause.WHEN)


def turning_points(diagram: Diagram) -> list[TurningPoint]:
    """In order of precedence: of those that are due at one instant, the first acts next.

    An event's start comes before its end, so one that starts again as it runs out has no gap.
    """
    points = []
    for event in diagram.events:
        if event.at:
            points.append(TurningPoint(event, Cause.AT))
        if event.when:
            points.append(TurningPoint(event, Cause.WHEN))
        if event.until:
            points.append(TurningPoint(event, Cause.UNTIL))
        if event.lasts:
            points.append(TurningPoint(event, Cause.LASTS))
    return points


def end_time(event: Event) -> Expr | None:
    """The time in `until`, if that is a time and not a condition on the state."""
    until = event.until
    if until and until.op in (">", ">=") and until.args[0] == name("t"):
        return until.args[1]
    return None


class Timetable(NamedTuple):
    """The times of an event that has `at`, as numbers. They may be traced.

    Attributes:
        firsts: The times in `at`. Each begins a series of its own.
        every: The span between the starts of a series, if there is more than one.
        lasts: How long a `set` or `scale` holds after a start, if that is stated.
    """

    firsts: Array
    every: Array | None
    lasts: Array | None

    @classmethod
    def of(cls, event: Event, scope: Scope) -> "Timetable":
        firsts = scope.xp.stack([scope.evaluate(tree) for tree in event.at])
        every = lasts = None
        if event.every:
            every = scope.evaluate(event.every)
        if event.lasts:
            lasts = scope.evaluate(event.lasts)
        return cls(firsts, every, lasts)

    def missed(self) -> Array:
        """For each series, how many of its starts come before t = 0."""
        xp = library(self)
        if self.every is None:
            return xp.where(self.firsts < 0, 1.0, 0.0)
        return xp.maximum(xp.ceil(-self.firsts / self.every - ROUNDING), 0.0)

    def after(self, counts: Array) -> Array:
        """For each series, the start that follows its first `counts` starts, or else `NEVER`."""
        if self.every is None:
            return library(self, counts).where(counts > 0, NEVER, self.firsts)
        return self.firsts + counts * self.every

    def last_missed(self) -> Array:
        """The latest start before t = 0, or else `-NEVER`."""
        missed = self.missed()
        return library(self).where(missed > 0, self.after(missed - 1), -NEVER).max()

    def is_under_way(self) -> Array:
        """Whether a missed start has not run out by t = 0. `until` may still end it there."""
        if self.lasts is None:
            return self.last_missed() > -NEVER
        return self.last_missed() + self.lasts > ROUNDING * self.lasts

    def count_until(self, end: float) -> np.ndarray:
        """For each series, how many of its starts lie from t = 0 to `end`."""
        first_made = np.asarray(self.after(self.missed()))
        if self.every is None:
            return np.where(first_made <= end * (1 + PRECISION), 1.0, 0.0)
        return np.maximum(np.floor((end - first_made) / self.every + ROUNDING) + 1, 0.0)

    def starts_until(self, end: float) -> np.ndarray:
        """Every start from t = 0 to `end`, in order."""
        first_made = np.asarray(self.after(self.missed()))
        series = []
        for first, count in zip(first_made, self.count_until(end), strict=True):
            series.append(first + (self.every or 0.0) * np.arange(count))
        return np.clip(np.sort(np.concatenate(series)), 0.0, end)

    def starts_in_cycle(self, period: float) -> np.ndarray:
        """The starts within one period, once the event has been repeating for a long time."""
        every = float(self.every or period)
        phases = np.asarray(self.firsts) % every
        return (phases[:, None] + every * np.arange(round(period / every))).ravel()


def starts_by_instant(diagram: Diagram, scope: Scope, end: float) -> dict[float, list[Event]]:
    """The timed events that start at each instant from t = 0 to `end`, in the order that they act.

    Times that differ only by rounding are one instant.
    """
    starts: list[tuple[float, Event]] = []
    for event in diagram.events:
        if event.at:
            starts += [(t, event) for t in Timetable.of(event, scope).starts_until(end).tolist()]
    instants: dict[float, list[Event]] = {}
    instant = -NEVER
    for t, event in sorted(starts, key=lambda start: start[0]):
        if t - instant > PRECISION * end:
            instant = t
        instants.setdefault(instant, []).append(event)
    for events in instants.values():
        events.sort(key=diagram.events.index)
    return instants
