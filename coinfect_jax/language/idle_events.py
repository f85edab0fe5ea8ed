"""Warnings of events that can never act, or that will not repeat as their keys suggest."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..core.diagram import Event
from ..core.event_calendar import NEVER, Timetable, end_time
from ..core.expression import Expr
from ..errors import warn
from ..support.document import Location

if TYPE_CHECKING:
    from ..core.model import Model


def warn_of_idle_events(
    model: "Model", events: Iterable[Event], file: Location, end: float = math.inf
) -> None:
    """`end` is where the runs stop, if that is known."""
    for event in events:
        if problem := _problem(model, event, end):
            warn(f"{file.entry('event', 'events', event.name)}: {problem}")


def _problem(model: "Model", event: Event, end: float) -> str | None:
    if event.at:
        return _problem_with_times(model, event, end)
    return _problem_with_condition(model, event)


def _is_constant(model: "Model", tree: Expr) -> bool:
    changing = {"t", *model.compartments, *model.scheduled}
    for event in model.diagram.lasting:
        changing.update(event.changes)
    return not model.diagram.reads([tree]) & changing


def _until(model: "Model", event: Event) -> float:
    """The time at which `until` ends it for good, or infinity if that is not known."""
    time = end_time(event)
    if time is None or not _is_constant(model, time):
        return math.inf
    return float(model.scope_at_start().evaluate(time))


def _problem_with_condition(model: "Model", event: Event) -> str | None:
    if _until(model, event) <= 0:
        return "`until` is not after t = 0, so its `set` or `scale` never acts. Correct it."
    if event.when and not event.at_start and _is_constant(model, event.when):
        return (
            "nothing in `when` changes during a run, so with at_start = false it never acts. "
            "Remove `at_start`, or correct the condition."
        )
    return None


def _problem_with_times(model: "Model", event: Event, end: float) -> str | None:
    timetable = Timetable.of(event, model.scope_at_start())
    first_made = float(timetable.after(timetable.missed()).min())
    is_under_way = bool(event.changes and timetable.is_under_way())
    until = _until(model, event)

    if first_made == NEVER and not is_under_way:
        return "it is over before the run starts at t = 0, so it never acts. Correct its times."
    if first_made > end and not is_under_way:
        return (
            f"it first comes at t = {first_made:g}, after the end at t = {end:g}, so it never "
            "acts within the study. Correct its times."
        )
    first_holds = first_made
    if is_under_way:
        first_holds = 0.0
    if until <= first_holds:
        return (
            f"`until` ends it at t = {until:g}, but it cannot hold before t = {first_holds:g}, so "
            "its `set` or `scale` never acts. `until` is a time; for a span, use `lasts`."
        )
    if event.lasts or until == math.inf:
        return None
    if event.every or (timetable.firsts >= until).any():
        return (
            f"`until` is one time, so its `set` or `scale` never acts again after t = {until:g}. "
            "To end each repeat after a span, use `lasts`."
        )
    return None
