"""`[interactions]` and `[infectiousness]`: how one disease changes another."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.diagram import Diagram
from ..core.expression import Expr, name, number, product, total
from ..core.model import Model
from ..core.parsing import parse
from ..errors import listing, quote, unknown
from ..support.document import Location, Table, flatten
from .changes import blend, with_parameters
from .parts import Part

Cell = tuple[str, ...]  # one compartment of each part


def cell_name(cell: Cell) -> str:
    return "_".join(cell)


class Interaction(NamedTuple):
    """One line of `[interactions]` or `[infectiousness]`. It marks each product that it is a factor of."""

    section: str
    subject: str
    compartments: tuple[str, ...]  # each with its description, if it has one

    def __str__(self) -> str:
        text = f"{self.subject} in {', '.join(self.compartments)}"
        if self.section == "infectiousness":
            return f"infectiousness of {text}"
        return text


class Factor(NamedTuple):
    """Multiplies something for the people in one compartment of one part."""

    part: int
    rows: tuple[str, ...]  # the compartment, or its stages
    value: Expr
    line: Interaction


def apply(factors: Sequence[Factor], cell: Cell, tree: Expr) -> Expr:
    for factor in reversed(factors):
        if cell[factor.part] in factor.rows:
            tree = Expr("*", (factor.value, tree), factor.line)
    return tree


def interactions_in(diagram: Diagram) -> list[Interaction]:
    marks = (node.value for node in diagram.expand(arrow.rate for arrow in diagram.arrows))
    return sorted({mark for mark in marks if isinstance(mark, Interaction)}, reverse=True)


def switch_name(position: int) -> str:
    """Of the parameter that is 1 if that one of `interactions_in` acts, and 0 if not."""
    return f"#interaction.{position}"


def with_switches(model: Model, trees: Sequence[Expr]) -> tuple[Model, list[Expr]]:
    """With a parameter for each of `interactions_in`, which at 0 makes its factors 1."""
    diagram = model.diagram
    switches = {line: switch_name(k) for k, line in enumerate(interactions_in(diagram))}

    def switched(tree: Expr) -> Expr:
        args = tuple(map(switched, tree.args))
        if isinstance(tree.value, Interaction):
            return product(blend(switches[tree.value], number(1), args[0]), args[1])
        return tree._replace(args=args)

    diagram = replace(
        diagram,
        arrows=tuple(arrow._replace(rate=switched(arrow.rate)) for arrow in diagram.arrows),
        definitions=tuple((key, switched(tree)) for key, tree in diagram.definitions),
    )
    added = with_parameters(model, dict.fromkeys(switches.values(), np.ones(())))
    return replace(added, diagram=diagram), list(map(switched, trees))


class _Entry(NamedTuple):
    subject: str
    compartment: str
    factor: Expr
    place: Location


def _split_path(
    path: str, subjects: Collection[str], aliases: Mapping[str, str], labels: Collection[str]
) -> tuple[str, str]:
    """The subject and the compartment, as they were typed.

    TOML reads the dot in a qualified name as one more level of tables, so `tb.onset.hiv.A` could
    part at any dot. The longest known subject wins.
    """
    steps = path.split(".")

    def split(length: int) -> tuple[str, str]:
        return ".".join(steps[:length]), ".".join(steps[length:])

    for length in range(len(steps), 0, -1):
        subject, compartment = split(length)
        if aliases.get(subject, subject) in subjects:
            return subject, compartment
    # None is known. The likeliest reading serves for the message.
    if steps[0] in labels and len(steps) > 2:
        return split(2)
    return split(1)


def _described(parts: Sequence[Part]) -> dict[str, str]:
    """Each compartment that has a description, with that in brackets."""
    words = {}
    for part in parts:
        for compartment, text in part.model.about.compartment_descriptions:
            if text and compartment in part.names:
                words[part.names[compartment]] = f"{part.names[compartment]} ({text})"
    return words


def read_factors(
    tables: Table,
    section: str,
    kind: str,
    subjects: Mapping[str, int | None],
    parts: Sequence[Part],
    aliases: Mapping[str, str],
    file: Location,
) -> Iterator[tuple[str, Factor, Location]]:
    """The entries `subject = { compartment = factor }`. `subjects` gives the part that owns each."""
    compartments: dict[str, tuple[int, tuple[str, ...]]] = {}  # each with its part and its rows
    homes: dict[str, str] = {}
    for index, part in enumerate(parts):
        for compartment, rows in part.people.items():
            compartments[part.names[compartment]] = index, rows
        for key in (*part.model.diagram.entry, *part.flows):
            homes[part.names[key]] = part.population_of(key)

    table = file.at(f"[{section}]", section).table(tables.get(section, {}))
    labels = [part.label for part in parts]
    found: list[_Entry] = []
    for path, value in flatten(table).items():
        given, where = _split_path(path, subjects, aliases, labels)
        place = file.at(f"[{section}] {quote(given)}", section, given.split(".")[-1])
        subject, compartment = aliases.get(given, given), aliases.get(where, where)
        for key in (subject, compartment):
            if homes.get(key):
                raise place.error(
                    f"{quote(key)} belongs to {quote(homes[key])}, but only the people have the "
                    "other models' diseases. Name one of the people's."
                )
        if subject not in subjects:
            raise place.error(unknown(kind, given, subjects))
        others = [key for key, (i, _) in compartments.items() if i != subjects[subject]]
        if not where:
            raise place.error(
                f"expected a table of factors by compartment, such as {{ {others[0]} = 2 }}."
            )
        if compartment not in compartments:
            raise place.error(unknown("compartment", where, compartments))
        if compartment not in others:
            raise place.error(
                f"{quote(where)} belongs to the same model as {quote(given)}. Name a compartment "
                f"of another: {listing(others, last='or')}."
            )
        tree = parse(value, place).substitute({alias: name(own) for alias, own in aliases.items()})
        found.append(_Entry(subject, compartment, tree, place))

    words = _described(parts)
    for entry in found:
        on_line = [other.compartment for other in found if other.subject == entry.subject]
        line = Interaction(section, entry.subject, tuple(words.get(c, c) for c in on_line))
        index, rows = compartments[entry.compartment]
        yield entry.subject, Factor(index, rows, entry.factor, line), entry.place


class Weigher:
    """Rewrites one part's rates so that they count some infectious people more or less.

    Denominators and `N` still count heads.
    """

    def __init__(
        self, part: Part, weights: Mapping[str, list[Factor]], index: int, cells: Sequence[Cell]
    ) -> None:
        self._part = part
        self.definitions: dict[str, Expr] = {}
        self._weighted = {}
        for compartment, factors in weights.items():
            key = self._weighted[compartment] = f"{part.label}.infectious.{compartment}"
            members = [cell for cell in cells if cell[index] == compartment]
            self.definitions[key] = total([apply(factors, c, name(cell_name(c))) for c in members])
        diagram = part.model.diagram
        self._affected = {
            k
            for k, tree in part.definitions.items()
            if k != "N" and diagram.reads([tree]) & set(weights)
        }
        self._done: set[str] = set()

    def rate(self, tree: Expr, weigh: bool = True) -> Expr:
        """In the combination's names. The definitions that it uses are rewritten as it goes."""
        part = self._part
        if tree.op == "/":
            return tree._replace(
                args=(self.rate(tree.args[0], weigh), self.rate(tree.args[1], False))
            )
        if tree.op != "name":
            return tree._replace(args=tuple(self.rate(arg, weigh) for arg in tree.args))
        if weigh and tree.value in self._weighted:
            return name(self._weighted[tree.value])
        key = part.names.get(tree.value, tree.value)
        if tree.value in self._affected:
            if not weigh:  # a second copy of the definition, which counts everyone once
                key = f"{part.label}.heads.{tree.value}"
            if key not in self._done:
                self._done.add(key)
                self.definitions[key] = self.rate(part.definitions[tree.value], weigh)
        return name(key)
