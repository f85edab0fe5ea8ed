"""From the names that a file writes to the compartments that they stand for."""

import re
import unicodedata
from collections.abc import Collection

from ..core.diagram import Diagram
from ..errors import quote, unknown
from ..support.document import Location

ARROW = re.compile("->|\u2192|\u2013>")


def read_members(
    value: object, kind: str, known: Collection[str], place: Location
) -> tuple[str, ...]:
    """A list of different names, all among `known`."""
    members = tuple(unicodedata.normalize("NFC", item.strip()) for item in place.strings(value))
    if not members:
        raise place.error(f"the list is empty. Name at least one {kind}.")
    for i, member in enumerate(members):
        if member not in known:
            raise place.error(unknown(kind, member, known))
        if member in members[:i]:
            raise place.error(f"{quote(member)} is listed twice. Remove one.")
    return members


def read_compartments(diagram: Diagram, value: object, place: Location) -> tuple[str, ...]:
    """A list of compartments, with each of its stages in place of one that has them."""
    names = read_members(value, "compartment", diagram.entry, place)
    return tuple(dict.fromkeys(row for name in names for row in diagram.rows(name)))


def read_whole_compartments(diagram: Diagram, value: object, place: Location) -> tuple[str, ...]:
    """As `read_compartments`, where the stages of a compartment must stay together."""
    members = read_compartments(diagram, value, place)
    for name, stages in diagram.stages:
        if 0 < len(set(stages) & set(members)) < len(stages):
            raise place.error(f"only some stages of {quote(name)} are listed. List {quote(name)}.")
    return members


def arrow_ends(
    diagram: Diagram, source: str, target: str, place: Location
) -> tuple[tuple[str | None, ...], str | None]:
    """The sources and the target of an arrow, from the text on its two sides. None is outside.

    An arrow leaves every stage of a compartment, and enters the first. `*` is all the people.
    Only the diagram's compartments, stages and populations are read.
    """
    if "," in target or target == "*":
        raise place.error("an arrow has one target. Write a list of arrows, one for each.")
    entered = read_compartments(diagram, target, place) if target else ()
    if not source:
        return (None,), entered[0]
    if source == "*":
        sources = tuple(c for c in diagram.people if c not in entered)
    else:
        sources = read_compartments(diagram, source.split(","), place)
    if not entered:
        return sources, None
    if entered[0] in sources:
        raise place.error(f"the arrow leads from {quote(target)} to itself. Correct one end.")
    for name in sources:
        check_one_population(diagram, name, entered[0], place)
    return sources, entered[0]


def check_one_population(
    diagram: Diagram, source: str, target: str | None, place: Location
) -> None:
    if target and diagram.home(source) != diagram.home(target):
        homes = [
            quote(diagram.home(c)) if diagram.home(c) else "the people" for c in (source, target)
        ]
        raise place.error(
            f"the arrow leads from {homes[0]} to {homes[1]}, but no one changes population. For shedding, "
            f'leave out the source: "-> {diagram.written(target)}: rate * {diagram.written(source)}".'
        )


def read_diseases(
    diagram: Diagram, table: object, file: Location
) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """`[diseases]`, with every stage of each compartment."""
    return tuple(
        (key, read_whole_compartments(diagram, members, file.entry("disease", "diseases", key)))
        for key, members in file.at("[diseases]", "diseases").table(table).items()
    )
