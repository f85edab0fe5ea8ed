"""SBML's events as a model's.

Ours happen one after another, each on what the last has left. SBML's may instead act on what was
so when they were triggered. An event is marked for that only where it could make a difference.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ...core.diagram import Event
from ...core.expression import Expr, name, number, product, total
from ...core.operators import constant
from ...errors import quote
from ...support.document import Location
from . import arrows
from .mathml import TIME, Reader, call, minus, refusal
from .symbols import flow_name, model_name

if TYPE_CHECKING:
    import libsbml

# `time > T` is still false at T, where a result may be saved. So it acts this share of T later,
# which is within the solver's tolerance, and well beyond the precision of an event's time.
_JUST_AFTER = 1e-8
_BEFORE_THE_RUN = number(-1)


class _Given(NamedTuple):
    """An event as the file states it."""

    event: Event
    assignments: dict[str, Expr]
    priority: float | None
    place: Location


def read_events(
    model: "libsbml.Model",
    reader: Reader,
    definitions: Mapping[str, Expr],
    moving: Collection[str],
    file: Location,
) -> list[tuple[Event, list[arrows.Pair]]]:
    """Each with its moves. Whatever an event assigns to is a compartment, a parameter too."""
    stated = []
    for position, element in enumerate(model.getListOfEvents(), 1):
        key = element.getId() or f"event.number{position}"
        if given := _read_event(element, key, reader, moving, file.at(f"event {quote(key)}")):
            stated.append(given)
    stated = _by_priority(stated)

    found = []
    for position, given in enumerate(stated):
        event = _with_needed_marks(given, stated[:position], definitions)
        if event.persistent and any(other.priority is not None for other in stated):
            # It could be triggered several times at one instant, and would have to act as often.
            raise refusal(given.place, "a persistent trigger that events with priorities change")
        changes = {key: _change(key, new) for key, new in given.assignments.items()}
        moves = arrows.of_equations(changes, definitions)
        if event.values_from_trigger:  # `x = x` then undoes what others have done to x
            unchanged = [key for key, new in given.assignments.items() if new == name(key)]
            moves += [(f"-> {key}", number(0)) for key in unchanged]
        if moves:
            found.append((event, [(ends, call("instant", share)) for ends, share in moves]))
    return found


def _read_event(
    element: "libsbml.Event", key: str, reader: Reader, moving: Collection[str], place: Location
) -> _Given | None:
    """None if it has no trigger or no assignments, and so does nothing."""
    if element.isSetDelay() and constant(reader.read(element.getDelay().getMath(), place)) != 0:
        raise refusal(place, "a delay")
    priority = None
    if element.isSetPriority():
        priority = constant(reader.read(element.getPriority().getMath(), place))
        if priority is None:
            raise refusal(place, "a priority that is not a number")
    assignments = {
        model_name(each.getVariable()): reader.read(each.getMath(), place)
        for each in element.getListOfEventAssignments()
    }
    trigger = element.getTrigger()
    if not assignments or trigger is None or not trigger.isSetMath():
        return None

    is_level_2 = element.getLevel() == 2  # whose triggers are persistent, and true before t = 0
    when = _strict_in_time(reader.condition(trigger.getMath(), place))
    at_start = not is_level_2 and not trigger.getInitialValue()
    event = Event(flow_name(key), values_from_trigger=element.getUseValuesFromTriggerTime())
    if when.op == ">=" and when.args[0] == TIME and set(when.args[1].names()).isdisjoint(moving):
        event = event._replace(at=(_first_true(when.args[1], at_start=at_start),))
    else:
        persistent = is_level_2 or trigger.getPersistent()
        event = event._replace(when=when, at_start=at_start, persistent=persistent)
    return _Given(event, assignments, priority, place)


def _strict_in_time(condition: Expr) -> Expr:
    """With each `t > T` as `t >= T + a little`, since a model's own `t > T` has acted by T."""
    if condition.op in ("and", "or"):
        return condition._replace(args=tuple(map(_strict_in_time, condition.args)))
    if condition.op != ">" or condition.args[0] != TIME:
        return condition
    time = condition.args[1]
    later = total([time, product(number(_JUST_AFTER), call("max", call("abs", time), number(1)))])
    if (value := constant(later)) is not None:
        later = number(value)
    return call(">=", TIME, later)


def _first_true(time: Expr, *, at_start: bool) -> Expr:
    """When `t >= time` fires. If that is true from the start, it is at once or else never."""
    if (constant(time) or 0) > 0:
        return time
    if at_start:
        return call("max", time, number(0))
    return call("if_positive", time, time, _BEFORE_THE_RUN)


def _by_priority(stated: list[_Given]) -> list[_Given]:
    """The highest first. SBML leaves the order of those without one to us."""
    ranked: dict[float, _Given] = {}
    for given in stated:
        if given.priority in ranked:
            raise refusal(given.place, "a priority equal to another's, which asks for chance,")
        if given.priority is not None:
            ranked[given.priority] = given
    unranked = [given for given in stated if given.priority is None]
    return [ranked[priority] for priority in sorted(ranked, reverse=True)] + unranked


def _with_needed_marks(
    given: _Given, before: list[_Given], definitions: Mapping[str, Expr]
) -> Event:
    """The event, less the marks that matter only if one `before` it changes what it reads."""
    event = given.event
    changed: set[str] = set()
    for other in before:
        if _may_coincide(event, other.event):
            changed.update(other.assignments)
    in_trigger = _reads(event.conditions, definitions)
    in_values = _reads(list(given.assignments.values()), definitions)
    return event._replace(
        persistent=event.persistent and bool(in_trigger & changed),
        values_from_trigger=event.values_from_trigger and bool(in_values & changed),
    )


def _may_coincide(one: Event, other: Event) -> bool:
    if not (one.at and other.at):
        return True
    first, second = constant(one.at[0]), constant(other.at[0])
    if first is None or second is None:
        return True
    return abs(first - second) < _JUST_AFTER / 2 * max(abs(first), 1)


def _reads(trees: list[Expr], definitions: Mapping[str, Expr]) -> set[str]:
    """The names that these use, directly or not."""
    found: set[str] = set()
    pending = list(trees)
    while pending:
        new = set(pending.pop().names()) - found
        found |= new
        pending += [definitions[key] for key in new if key in definitions]
    return found


def _change(key: str, new: Expr) -> Expr:
    """What must be added to `key` to make it `new`."""
    terms = [new]
    if new.op == "+":
        terms = list(new.args)
    if name(key) not in terms:
        return minus(new, name(key))
    terms.remove(name(key))
    return total(terms)
