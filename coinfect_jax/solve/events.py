"""Events as the solver meets them.

Whatever starts or ends an event is a level that rises through 0. A step in which one does is taken
again, to end just there, and the next step begins with the jump. So are times, as `t - time`.
`core/event_calendar.py` says when events are due, and `jumps.py` what they do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.diagram import Diagram, Event
from ..core.event_calendar import PRECISION, Cause, Timetable, TurningPoint, turning_points
from ..core.expression import Expr, name
from ..core.scope import Scope, Values, state_scope
from ..errors import ComputationError, quote
from ..support.arrays import Array, Numeric, PyTree, jax, jnp, stop_gradient
from .field import slopes
from .jumps import Jumps, Memory
from .peaks import SHARES
from .timeline import Inputs, Timeline

# Two sides that differ by less than this share are equal: count(100) may move 99.99999999999999.
_EQUAL = 1e-13
_JUST_ABOVE_ZERO = 1e-300
# Events that come nearer than this many tolerances, a ten-millionth of the run, make a streak.
_STREAK_GAP = 1e5
# A condition is sampled at `SHARES` of a step, and the polynomial through those is searched at these.
_FINE = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2
# The matrix from the samples to the polynomial's values there. At the ends it gives the samples exactly.
_TO_FINE = np.vander(2 * _FINE - 1, len(SHARES)) @ np.linalg.inv(np.vander(2 * SHARES - 1))
_TO_FINE[[0, -1]] = np.eye(len(SHARES))[[0, -1]]

# Calls `work(rows, memory, *tables)`, which gives new rows and more, on the solver's own state.
Apply = Callable[..., tuple[PyTree, PyTree]]


def on_rows(work: Callable[..., PyTree], y: Array, memory: PyTree, *tables: Values) -> PyTree:
    """The `Apply` of a single run."""
    rows, more = work(list(y), memory, *tables)
    return jnp.stack(rows), more


def _level(condition: Expr, scope: Scope, lead: Array) -> Array:
    """A number that is above 0 where the condition holds. The scope's clock is `lead` fast."""
    if condition.op in ("and", "or"):
        parts = jnp.stack([_level(part, scope, lead) for part in condition.args])
        if condition.op == "and":
            return parts.min()
        return parts.max()
    larger, smaller = condition.args
    if "<" in condition.op:
        larger, smaller = smaller, larger
    high, low = scope.evaluate(larger), scope.evaluate(smaller)
    rounding = stop_gradient(_EQUAL * jnp.minimum(jnp.abs(high), jnp.abs(low)))
    if "=" not in condition.op:
        return high - low - rounding
    if smaller == name("t"):  # `t <= 5` must outlast all the events of t = 5
        rounding = rounding + 2 * lead
    return high - low + jnp.maximum(rounding, _JUST_ABOVE_ZERO)


@dataclass(frozen=True, eq=False)
class Events:
    """The events of a run to `end`, whose rows are `diagram.height` and then `integrands`.

    Arrays called `levels`, `due` or `chosen` have an entry for each turning point.
    """

    diagram: Diagram
    integrands: tuple[Expr, ...]
    end: Numeric
    apply: Apply = on_rows

    @cached_property
    def _points(self) -> list[TurningPoint]:
        return turning_points(self.diagram)

    @cached_property
    def _jumps(self) -> Jumps:
        return Jumps(self.diagram, self.integrands)

    @property
    def tolerance(self) -> Array:
        return PRECISION * stop_gradient(jnp.asarray(self.end))

    @property
    def _lead(self) -> Array:
        """Events come this much early, so that what is saved at their time is after all of them."""
        return (len(self._points) + 2) * self.tolerance

    @property
    def longest_streak(self) -> int:
        """More events in a row than any cascade needs. A longer streak will never end."""
        return 20 + 2 * len(self._points)

    def _levels(self, t: Array, rows: list[Array], values: Values, memory: Memory) -> Array:
        clock = t + self._lead
        scope = state_scope(self.diagram, values, clock, rows)
        levels = []
        for event, cause in self._points:
            if cause is Cause.AT:
                next_start = Timetable.of(event, scope).after(memory.counts[event.name]).min()
                # A run that ends at t = 0 has no lead, and its events of t = 0 are still due.
                level = clock - next_start + jnp.where(clock == next_start, _JUST_ABOVE_ZERO, 0.0)
            elif cause is Cause.LASTS:
                level = clock - memory.ends[event.name]
            elif cause is Cause.UNTIL:
                assert event.until
                level = _level(event.until, scope, self._lead)
            else:
                assert event.when
                level = _level(event.when, scope, self._lead)
                if event.persistent:
                    level = jnp.where(memory.queued[event.name] & (level <= 0), 1.0, level)
            levels.append(level)
        return jnp.stack(levels)

    def _waiting(self, rows: list[Array], memory: Memory) -> Array:
        """Which of the turning points would act if their levels were above 0."""
        waiting: list[Array] = []
        for event, cause in self._points:
            holds = self._jumps.holds(event, rows)
            if cause is Cause.AT:
                waiting.append(jnp.array(True))
            elif cause is Cause.WHEN:
                waiting.append(memory.armed[event.name] & ~holds)
            else:
                waiting.append(holds)
        return jnp.stack(waiting)

    def _find_due(
        self, t: Array, rows: list[Array], values: Values, memory: Memory
    ) -> tuple[Array, Memory]:
        """Which are due now. A `when` is armed by being false, and disarmed while its event holds."""
        levels = self._levels(t, rows, values, memory)
        armed = dict(memory.armed)
        for (event, cause), level in zip(self._points, levels, strict=True):
            if cause is Cause.WHEN:
                stays_armed = armed[event.name] & ~self._jumps.holds(event, rows)
                armed[event.name] = (level <= 0) | stays_armed
        memory = memory._replace(armed=armed)
        return self._waiting(rows, memory) & (levels > 0), memory

    def begin(self, y: PyTree, timeline: Timeline) -> tuple[PyTree, Memory]:
        """After the events of t = 0."""
        zero = jnp.zeros(())

        def work(rows: list[Array], _: None, values: Values) -> tuple[list[Array], Memory]:
            def next_event(carried: tuple[list[Array], Memory], _: None) -> PyTree:
                rows, memory = carried
                due, memory = self._find_due(zero, rows, values, memory)
                return self._jumps.act(zero, rows, values, memory, due), None

            start = self._jumps.at_start(rows, values)
            return jax.lax.scan(next_event, start, length=len(self._points))[0]

        return self.apply(work, y, None, timeline.at(zero))

    def _instant(self, t: Array, memory: Memory) -> Array:
        """The time that an event which acts now is told. Those of one instant are told the same.

        It is never later than the true time, or a chain of events that each time the next would
        drift past the saved times.
        """
        follows_at_once = t - memory.time < self._lead
        instant = jnp.where(follows_at_once, memory.instant, t + self._lead - self.tolerance)
        return stop_gradient(jnp.where(t < self._lead, 0.0, instant))

    def _remember(self, t: Array, memory: Memory, chosen: Array, delay: Array) -> Memory:
        """With the chosen turning point, if any, as the latest."""
        owners = [self.diagram.events.index(point.event) for point in self._points]
        latest = (chosen * np.array(owners, float)).sum()
        streak = jnp.where(t - memory.time < _STREAK_GAP * self.tolerance, memory.streak + 1, 0.0)

        # Thresholds on one quantity that overlap would start and end the event for ever.
        may_overlap = np.array(
            [cause is Cause.UNTIL and self._has_one_quantity(e) for e, cause in self._points]
        )
        ends_at_once = (t - memory.time < self._lead) & (latest == memory.latest)
        is_endless = (chosen & may_overlap).any() & ends_at_once
        streak = jnp.where(is_endless, 2.0 * self.longest_streak, streak)

        fired = chosen.any()
        return memory._replace(
            latest=jnp.where(fired, latest, memory.latest),
            time=jnp.where(fired, stop_gradient(t), memory.time),
            instant=jnp.where(fired, self._instant(t, memory), memory.instant),
            delay=jnp.where(fired, delay, memory.delay),
            streak=jnp.where(fired, streak, memory.streak),
        )

    def _has_one_quantity(self, event: Event) -> bool:
        """Whether `when` and `until` read the same compartments."""
        if not (event.when and event.until):
            return False
        compartments = set(self.diagram.compartments)
        starts_on = self.diagram.reads([event.when]) & compartments
        ends_on = self.diagram.reads([event.until]) & compartments
        return bool(starts_on) and starts_on == ends_on

    def _delay(
        self,
        t: Array,
        rows: list[Array],
        values: Values,
        drift: Values,
        memory: Memory,
        chosen: Array,
    ) -> tuple[Array, list[Array]]:
        """0, with the derivative of the chosen turning point's time; and the vector field before it.

        A level that is raised by some amount crosses 0 sooner, by that amount over its speed.
        """

        def own(t: Array, rows: list[Array], values: Values, memory: Memory) -> Array:
            return jnp.where(chosen, self._levels(t, rows, values, memory), 0.0).sum()

        level = own(t, rows, values, memory)  # with the user's derivatives
        t, rows, values, drift, fixed_memory = stop_gradient((t, rows, values, drift, memory))
        field = slopes(self.diagram, self.integrands, t, rows, values)
        # The same level without them, and its speed as time, the state and the schedules move on.
        height, speed = jax.jvp(
            lambda t, rows, values: own(t, rows, values, fixed_memory),
            (t, rows, values),
            (jnp.ones(()), field, drift),
        )
        # A level that a jump has lifted above 0 has the time of that jump.
        is_smooth = (speed > 0) & (height <= 2 * self._lead * speed)
        own_delay = (height - level) / jnp.where(is_smooth, speed, 1.0)
        inherited = jnp.where(chosen.any() & (t - memory.time < self._lead), memory.delay, 0.0)
        return jnp.where(is_smooth, own_delay, inherited), field

    def fire(
        self, t: Array, y: PyTree, memory: Memory, timeline: Timeline, *, with_derivatives: bool
    ) -> tuple[PyTree, Memory, Array]:
        """At the start of a step, the first turning point that is due acts. Also gives whether any did."""

        def work(
            rows: list[Array], memory: Memory, values: Values, later: Values, after: Values
        ) -> tuple[list[Array], tuple[Memory, Array]]:
            due, memory = self._find_due(t, rows, values, memory)
            chosen = self._jumps.first_of(due)
            delay: Array = jnp.zeros(())
            if with_derivatives:  # follow the old field to the moved time, and the new one back
                drift = jax.tree.map(jnp.subtract, later, values)
                delay, field = self._delay(t, rows, values, drift, memory, chosen)
                rows = [row + delay * slope for row, slope in zip(rows, field, strict=True)]
            instant = self._instant(t, memory) + delay
            rows, memory = self._jumps.act(instant, rows, after, memory, due)
            if with_derivatives:
                field = slopes(self.diagram, self.integrands, *stop_gradient((t, rows, values)))
                rows = [row - delay * slope for row, slope in zip(rows, field, strict=True)]
            if memory.armed:  # a `when` that the jump made false may be true again within this step
                _, memory = self._find_due(t, rows, values, memory)
            return rows, (self._remember(t, memory, chosen, delay), jnp.any(chosen))

        t = jnp.asarray(t, float)
        inputs = timeline.during_step_from(t)
        after_any_switch = timeline.at(t + 2 * self._lead)
        # Within a step each schedule is straight, so its change over one unit of time is its slope.
        now, later = inputs.at(t), inputs.at(t + 1)
        y, (memory, fired) = self.apply(work, y, memory, now, later, after_any_switch)
        return y, memory, fired.any()

    def first_crossing(self, curve: PyTree, memory: Memory, inputs: Inputs) -> Array:
        """The time within a step's interpolant at which an event is first due, or else infinity."""

        def levels_at(t: Array) -> Array:
            def work(rows: list[Array], memory: Memory, values: Values) -> PyTree:
                levels = self._levels(t, rows, values, memory)
                return rows, jnp.where(self._waiting(rows, memory), levels, -1.0)

            return self.apply(work, curve.evaluate(t), memory, inputs.at(t))[1].ravel()

        def sample(shares: np.ndarray) -> Array:
            levels = jax.vmap(levels_at)(curve.t0 + shares * length)
            return jnp.maximum(levels, -1e100)  # so that sums with a time of NEVER stay finite

        length = curve.t1 - curve.t0
        if any(event.conditions for event in self.diagram.events):
            shares = _FINE
            levels = (_TO_FINE[:, :, None] * sample(SHARES)[None]).sum(axis=1)
        else:  # times alone are straight lines
            shares = np.array([0.0, 1.0])
            levels = sample(shares)
        return curve.t0 + length * _first_rise(shares, levels)


def _first_rise(shares: np.ndarray, levels: Array) -> Array:
    """The share of a step at which any level is first above 0, or else infinity.

    `levels` has a row for each of `shares`, and is taken to be straight between them.
    """
    before, after = jnp.minimum(levels[:-1], 0.0), levels[1:]
    ends_above = after > 0
    share_of_gap = before / jnp.where(ends_above, before - after, 1.0)
    crossings = shares[:-1, None] + np.diff(shares)[:, None] * share_of_gap
    earliest = jnp.where(ends_above, crossings, jnp.inf).min()
    is_due_already = (levels[0] > 0).any()
    return jnp.where(is_due_already, 0.0, earliest)


def endless_error(diagram: Diagram, which: Array, t: Array) -> ComputationError:
    event = diagram.events[int(np.ravel(which)[0])]
    remedy = "Make it move further from its threshold, or come less often."
    if event.until:
        remedy = (
            "Leave a gap between its thresholds, so that `until` does not hold where `when` does, "
            'as in when = "I > 2000" with until = "I < 1500"; or give it `lasts` in place of `until`.'
        )
    return ComputationError(
        f"The solve failed at t = {float(t):.6g}: the event {quote(event.name)} fires again and "
        f"again there, without end. {remedy}"
    )
