"""SBML's events as a model's, and a model's as SBML's."""

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ...errors import quote
from ...model.diagram import Diagram, Event
from ...model.expression import Expr, constant, name, number, product, total
from ...support.document import Location
from . import arrows
from .mathml import TIME, Reader, call, minus, refusal
from .symbols import flow_name, model_name

if TYPE_CHECKING:
    import libsbml


def _change(key: str, new: Expr) -> Expr:
    terms = list(new.args) if new.op == "+" else [new]
    if name(key) not in terms:
        return minus(new, name(key))
    terms.remove(name(key))
    return total(terms)


def read_events(
    model: "libsbml.Model",
    reader: Reader,
    definitions: Mapping[str, Expr],
    moving: Collection[str],
    file: Location,
) -> Iterator[tuple[Event, list[arrows.Pair]]]:
    """Each with its moves. Whatever an event assigns to is a compartment, a parameter too."""
    for i, element in enumerate(model.getListOfEvents(), 1):
        given = element.getId() or f"event.number{i}"
        place, trigger = file.at(f"event {quote(given)}"), element.getTrigger()
        if element.isSetDelay() and constant(reader.read(element.getDelay().getMath(), place)) != 0:
            raise refusal(place, "a delay")
        if element.isSetPriority():
            raise refusal(place, "a priority")
        changes = {
            (key := model_name(each.getVariable())): _change(
                key, reader.read(each.getMath(), place)
            )
            for each in element.getListOfEventAssignments()
        }
        moves = arrows.of_equations(changes, definitions)
        if not moves or trigger is None or not trigger.isSetMath():
            continue
        when = reader.condition(trigger.getMath(), place)
        at_start = model.getLevel() > 2 and not trigger.getInitialValue()
        event = Event(flow_name(given), when=when, at_start=at_start)
        if when.op in (">", ">=") and when.args[0] == TIME:
            time, value = when.args[1], constant(when.args[1])
            if not set(time.names()) & set(moving) and (value is None or value > 0):
                event = Event(event.name, at=(time,))
        yield event, [(ends, call("instant", share)) for ends, share in moves]


class Written(NamedTuple):
    """An SBML event. A variable whose name starts with `#` is one number for all groups."""

    name: str
    trigger: Expr
    at_start: bool
    assignments: dict[str, Expr]


def _amount(tree: Expr) -> Expr:
    return (
        tree.args[0] if tree.op == "instant" else tree._replace(args=tuple(map(_amount, tree.args)))
    )


def _flag(event: Event) -> Expr:
    return name(f"#{event.name}_holds")


def _start_assignments(diagram: Diagram, event: Event) -> dict[str, Expr]:
    terms: dict[str, list[Expr]] = {}
    for arrow in (arrow for arrow in diagram.arrows if arrow.flow == event.name):
        amount = product(_amount(arrow.rate), *([name(arrow.source)] if arrow.source else []))
        for end, change in ((arrow.source, call("neg", amount)), (arrow.target, amount)):
            if end:
                terms.setdefault(end, [name(end)]).append(change)
    found = {key: total(parts) for key, parts in terms.items()}
    if event.changes:
        found[_flag(event).value] = number(1)
    if event.lasts:
        found[f"#{event.name}_ends"] = total([TIME, event.lasts])
    if event.when and event.changes:  # it does not start while it holds
        is_off = minus(number(0.5), _flag(event))
        found = {key: call("if_positive", is_off, x, name(key)) for key, x in found.items()}
    return found


def written_events(diagram: Diagram) -> tuple[list[Written], dict[str, Expr]]:
    """The SBML events, and the initial value of each variable that they add."""
    written: list[Written] = []
    variables: dict[str, Expr] = {}
    for event in diagram.events:
        starts = _start_assignments(diagram, event)
        variables |= {key: number(0) for key in starts if key.startswith("#")}
        if event.when:
            written.append(Written(f"#{event.name}", event.when, event.at_start, starts))
        for i, time in enumerate(event.at, 1):
            key, again = f"#{event.name}_{i}" if len(event.at) > 1 else f"#{event.name}", {}
            if event.every:
                variables[f"{key}_next"], time = time, name(f"{key}_next")
                again = {time.value: total([time, event.every])}
            written.append(Written(key, call(">=", TIME, time), True, starts | again))
        ends = [call(">=", TIME, name(f"#{event.name}_ends"))] if event.lasts else []
        if ends := ends + list(filter(None, [event.until])):
            trigger = call("and", call(">", _flag(event), number(0.5)), call("or", *ends))
            written.append(
                Written(f"#{event.name}_end", trigger, True, {_flag(event).value: number(0)})
            )
    return written, variables


def changed_parameters(diagram: Diagram) -> dict[str, Expr]:
    """A rule for each parameter that an event changes. Its own value is then `NAME.usual`."""
    usual = {key: name(f"{key}.usual") for event in diagram.lasting for key in event.changes}
    rules = dict(usual)
    for event in diagram.lasting:
        for key, tree in event.changes.items():
            value = tree.substitute(usual)
            during = product(rules[key], value) if key in dict(event.scale) else value
            rules[key] = call("if_positive", minus(_flag(event), number(0.5)), during, rules[key])
    return rules
