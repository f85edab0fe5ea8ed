"""Events as the solver meets them.

Whatever starts or ends an event is a level that rises through 0. A step in which one does is taken
again, to end just there, and the next step begins with the jump. So are times, as `t - time`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError, quote
from ..model.diagram import Diagram, Event
from ..model.events import level
from ..model.expression import Expr
from ..model.hidden import Hidden
from ..model.scope import Scope, Values, add, derivatives, flow_sums, fluxes, state_scope
from ..support.arrays import Array, Numeric, PyTree, jax, jnp, stop_gradient
from .field import slopes
from .peaks import SHARES
from .timeline import Inputs, Timeline

PRECISION = 1e-12  # of an event's time, as a share of the run
_NEVER = 1e300
_FINE = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2
_TO_FINE = np.vander(2 * _FINE - 1, len(SHARES)) @ np.linalg.inv(np.vander(2 * SHARES - 1))
_TO_FINE[[0, -1]] = np.eye(len(SHARES))[[0, -1]]


class _Cause(Enum):
    AT = auto()
    WHEN = auto()
    UNTIL = auto()
    LASTS = auto()


class Memory(NamedTuple):
    """What a run remembers of its events. The first three have an entry for each."""

    counts: tuple[Array, ...]  # how often each of its times has come round
    armed: tuple[Array, ...]  # whether `when` has been false since it last held
    ends: tuple[Array, ...]  # where `lasts` runs out
    latest: Array  # which event last started or ended
    time: Array  # when that was
    delay: Array  # 0, with the derivative of that time
    streak: Array  # how many have followed one another at once


# Calls `work(rows, memory, *tables)`, which gives new rows and more, on the solver's own state.
Apply = Callable[..., tuple[PyTree, PyTree]]


def on_rows(work: Callable[..., PyTree], y: Array, memory: PyTree, *tables: Values) -> PyTree:
    """The `Apply` of a single run."""
    rows, more = work(list(y), memory, *tables)
    return jnp.stack(rows), more


@dataclass(frozen=True, eq=False)
class Events:
    """The events of a run to `end`, whose rows are `diagram.height` and then `integrands`."""

    diagram: Diagram
    integrands: tuple[Expr, ...]
    end: Numeric
    apply: Apply = on_rows

    @cached_property
    def _causes(self) -> list[tuple[int, _Cause]]:
        return [
            (i, cause)
            for i, event in enumerate(self.diagram.events)
            for cause in _Cause
            if getattr(event, cause.name.lower())
        ]

    @property
    def tolerance(self) -> Array:
        return PRECISION * stop_gradient(jnp.asarray(self.end))

    @property
    def _lead(self) -> Array:
        """Events come this much early, so that what is saved at their time is after all of them."""
        return (len(self._causes) + 2) * self.tolerance

    @property
    def longest_streak(self) -> int:
        return 20 + 2 * len(self._causes)

    def _row(self, event: Event) -> int:
        return len(self.diagram.compartments) + self.diagram.lasting.index(event)

    def _due(self, scope: Scope, event: Event, counts: Array) -> Array:
        """When each of its times comes next."""
        times = jnp.stack([scope.evaluate(tree) for tree in event.at])
        if event.every:
            return times + counts * scope.evaluate(event.every)
        return jnp.where(counts > 0, _NEVER, times)

    def _levels(self, t: Array, rows: list[Array], values: Values, memory: Memory) -> Array:
        t, found = t + self._lead, []
        scope = state_scope(self.diagram, values, t, rows)
        for i, cause in self._causes:
            event = self.diagram.events[i]
            if cause is _Cause.AT:
                found.append(t - self._due(scope, event, memory.counts[i]).min())
            elif cause is _Cause.LASTS:
                found.append(t - memory.ends[i])
            else:
                found.append(scope.evaluate(level(getattr(event, cause.name.lower()))))
        return jnp.stack(found)

    def _waiting(self, rows: list[Array], memory: Memory) -> Array:
        """Which of the causes could act now."""
        found = []
        for i, cause in self._causes:
            event = self.diagram.events[i]
            holds = rows[self._row(event)].ravel()[0] > 0.5 if event.changes else jnp.array(False)
            starts = {_Cause.AT: jnp.array(True), _Cause.WHEN: memory.armed[i] & ~holds}
            found.append(starts.get(cause, holds))
        return jnp.stack(found)

    def _moved(self, t: Array, rows: list[Array], values: Values, starts: Values) -> list[Array]:
        """After the moves of the events for which `starts` is true."""
        diagram, count = self.diagram, len(self.diagram.compartments)
        if not set(starts) & set(diagram.flows):
            return list(rows)
        values = {key: x for key, x in values.items() if key != Hidden.AGEING}
        scope = state_scope(diagram, values | {Hidden.INSTANT: 1.0}, t, rows)
        amounts = [
            jnp.where(starts[arrow.flow], amount, 0.0) if arrow.flow in starts else jnp.zeros(())
            for arrow, amount in zip(diagram.arrows, fluxes(scope, rows), strict=True)
        ]
        jumps = derivatives(scope, amounts, rows[:count]) + [jnp.zeros(())] * len(diagram.lasting)
        sums = flow_sums(diagram.arrows, amounts)
        during, without = scope.knowing(sums), scope.knowing(dict.fromkeys(sums, 0.0))
        for tree in self.integrands:
            counts_moves = set(tree.names()) & set(starts) & set(sums)
            jump = during.evaluate(tree) - without.evaluate(tree) if counts_moves else jnp.zeros(())
            jumps.append(jnp.where(add(list(starts.values())), jump, 0.0))
        return [row + jump for row, jump in zip(rows, jumps, strict=True)]

    def _jump(
        self, t: Array, rows: list[Array], values: Values, memory: Memory, chosen: Array
    ) -> tuple[list[Array], Memory]:
        """What the one cause that is `chosen`, if any, does."""
        events, acts = self.diagram.events, dict(zip(self._causes, chosen, strict=True))
        starts = {e.name: acts[i, _Cause.AT if e.at else _Cause.WHEN] for i, e in enumerate(events)}
        scope = state_scope(self.diagram, values, t, rows)
        rows = self._moved(t, rows, values, starts)
        counts, armed, ends = map(list, memory[:3])
        for i, event in enumerate(events):
            started = starts[event.name]
            armed[i] &= ~started
            if event.at:
                first = self._due(scope, event, counts[i]).argmin()
                counts[i] += started & (jnp.arange(len(event.at)) == first)
            if event.lasts:
                ends[i] = jnp.where(started, t + scope.evaluate(event.lasts), ends[i])
            if event.changes:
                ended = acts.get((i, _Cause.UNTIL), False) | acts.get((i, _Cause.LASTS), False)
                row = self._row(event)
                rows[row] = jnp.where(started, 1.0, jnp.where(ended, 0.0, rows[row]))
        return rows, memory._replace(counts=tuple(counts), armed=tuple(armed), ends=tuple(ends))

    def begin(self, y: PyTree, timeline: Timeline) -> tuple[PyTree, Memory]:
        """After the events of t = 0."""
        zero, events = jnp.zeros(()), self.diagram.events

        def passed(scope: Scope, event: Event) -> Array:
            times = jnp.array([scope.evaluate(tree) for tree in event.at], float)
            every = scope.evaluate(event.every) if event.every else _NEVER
            return stop_gradient(jnp.where(times < 0, jnp.ceil(-times / every), 0.0))

        def work(rows: list[Array], _: None, values: Values) -> tuple[list[Array], Memory]:
            scope = state_scope(self.diagram, values, zero, rows)
            counts = tuple(passed(scope, event) for event in events)
            armed = tuple(jnp.array(event.at_start) for event in events)
            memory = Memory(counts, armed, (zero,) * len(events), zero, zero - _NEVER, zero, zero)
            for mask in np.eye(len(self._causes), dtype=bool):
                levels = self._levels(zero + 1e-300, rows, values, memory)
                chosen = mask & self._waiting(rows, memory) & (levels > 0)
                rows, memory = self._jump(zero, rows, values, memory, chosen)
            return rows, memory

        return self.apply(work, y, None, timeline.at(zero))

    def _remember(self, t: Array, memory: Memory, chosen: Array, delay: Array) -> Memory:
        events, fired = self.diagram.events, chosen.any()
        latest = (chosen * np.array([i for i, _ in self._causes], float)).sum()
        streak = jnp.where(t - memory.time < 1e5 * self.tolerance, memory.streak + 1, 0.0)
        # Thresholds on one quantity that overlap would start and end the event for ever.
        overlaps = np.array(
            [c is _Cause.UNTIL and self._overlap(events[i]) for i, c in self._causes]
        )
        is_at_once = (t - memory.time < self._lead) & (latest == memory.latest)
        streak += self.longest_streak * 2 * ((chosen & overlaps).any() & is_at_once)
        now = (latest, stop_gradient(t), delay, streak)
        return Memory(
            *memory[:3], *(jnp.where(fired, a, b) for a, b in zip(now, memory[3:], strict=True))
        )

    def _overlap(self, event: Event) -> bool:
        reads = [self.diagram.reads([x]) & set(self.diagram.compartments) for x in event.conditions]
        return len(reads) == 2 and reads[0] == reads[1] != set()

    def _delay(
        self,
        t: Array,
        rows: list[Array],
        values: Values,
        drift: Values,
        memory: Memory,
        chosen: Array,
    ) -> tuple[Array, list[Array]]:
        """0, with the derivative of the time of the chosen cause; and the vector field before it."""

        def own(t: Array, rows: list[Array], values: Values, memory: Memory) -> Array:
            return jnp.where(chosen, self._levels(t, rows, values, memory), 0.0).sum()

        moving = own(t, rows, values, memory)
        t, rows, values, drift, still = stop_gradient((t, rows, values, drift, memory))
        field = slopes(self.diagram, self.integrands, t, rows, values)
        height, speed = jax.jvp(
            lambda t, y, p: own(t, y, p, still), (t, rows, values), (jnp.ones(()), field, drift)
        )
        # A level that a jump has lifted above 0 has the time of that jump.
        is_smooth = (speed > 0) & (height <= 2 * self._lead * speed)
        inherited = jnp.where(chosen.any() & (t - memory.time < self._lead), memory.delay, 0.0)
        return jnp.where(
            is_smooth, (height - moving) / jnp.where(is_smooth, speed, 1.0), inherited
        ), field

    def fire(
        self, t: Array, y: PyTree, memory: Memory, timeline: Timeline, *, with_derivatives: bool
    ) -> tuple[PyTree, Memory, Array]:
        """At the start of a step, the first cause that is due acts. Also gives whether any did."""

        def work(
            rows: list[Array], memory: Memory, values: Values, later: Values, after: Values
        ) -> tuple[list[Array], tuple[Memory, Array]]:
            levels = self._levels(t, rows, values, memory)
            armed = list(map(jnp.asarray, memory.armed))
            for (i, cause), height in zip(self._causes, levels, strict=True):
                if cause is _Cause.WHEN:
                    event = self.diagram.events[i]
                    is_off = rows[self._row(event)].ravel()[0] < 0.5 if event.changes else True
                    armed[i] = (height <= 0) | (armed[i] & is_off)
            memory = memory._replace(armed=tuple(armed))
            is_due = self._waiting(rows, memory) & (levels > 0)
            chosen = is_due & (jnp.arange(len(is_due)) == is_due.argmax())
            delay: Array = jnp.zeros(())
            if with_derivatives:
                drift = jax.tree.map(jnp.subtract, later, values)
                delay, field = self._delay(t, rows, values, drift, memory, chosen)
                rows = [row + delay * slope for row, slope in zip(rows, field, strict=True)]
            rows, memory = self._jump(t + delay + self._lead, rows, after, memory, chosen)
            if with_derivatives:
                field = slopes(self.diagram, self.integrands, *stop_gradient((t, rows, values)))
                rows = [row - delay * slope for row, slope in zip(rows, field, strict=True)]
            return rows, (self._remember(t, memory, chosen, delay), jnp.any(chosen))

        t, inputs = jnp.asarray(t, float), timeline.during_step_from(t)
        tables = inputs.at(t), inputs.at(t + 1), timeline.at(t + 2 * self._lead)
        y, (memory, fired) = self.apply(work, y, memory, *tables)
        return y, memory, fired.any()

    def first_crossing(self, curve: PyTree, memory: Memory, inputs: Inputs) -> Array:
        """The time within a step's interpolant at which a cause is first due, or else infinity."""

        def levels_at(t: Array) -> Array:
            def work(rows: list[Array], memory: Memory, values: Values) -> PyTree:
                levels = self._levels(t, rows, values, memory)
                return rows, jnp.where(self._waiting(rows, memory), levels, -1.0)

            return self.apply(work, curve.evaluate(t), memory, inputs.at(t))[1].ravel()

        length, has_conditions = curve.t1 - curve.t0, any(e.conditions for e in self.diagram.events)
        shares = SHARES if has_conditions else np.array([0.0, 1.0])
        levels = jnp.maximum(jax.vmap(levels_at)(curve.t0 + shares * length), -1e100)
        if has_conditions:  # on the polynomial through the samples
            shares, levels = _FINE, (_TO_FINE[:, :, None] * levels[None]).sum(axis=1)
        below, above = jnp.minimum(levels[:-1], 0.0), levels[1:]
        within = below / jnp.where(above > 0, below - above, 1.0)
        roots = jnp.where(above > 0, shares[:-1, None] + np.diff(shares)[:, None] * within, jnp.inf)
        return curve.t0 + length * jnp.where((levels[0] > 0).any(), 0.0, roots.min())


def endless_error(diagram: Diagram, which: Array, t: Array) -> ComputationError:
    event = diagram.events[int(np.ravel(which)[0])]
    remedy = (
        "Leave a gap between its thresholds, so that `until` does not hold where `when` does, "
        'as in when = "I > 2000" with until = "I < 1500"; or give it `lasts` in place of `until`.'
        if event.until
        else "Make it move further from its threshold, or come less often."
    )
    return ComputationError(
        f"The solve failed at t = {float(t):.6g}: the event {quote(event.name)} fires again and "
        f"again there, without end. {remedy}"
    )
