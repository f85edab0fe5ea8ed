"""`[interactions]` and `[infectiousness]`: how one disease changes another."""

from collections.abc import Iterator, Mapping, Sequence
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


class Interaction(NamedTuple):
    """One line of `[interactions]` or `[infectiousness]`. It marks each product that it is a factor of."""

    section: str
    subject: str
    compartments: tuple[str, ...]  # each with its description, if it has one

    def __str__(self) -> str:
        kind = "infectiousness of " if self.section == "infectiousness" else ""
        return f"{kind}{self.subject} in {', '.join(self.compartments)}"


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
    compartments = {
        p.names[c]: (i, rows) for i, p in enumerate(parts) for c, rows in p.people.items()
    }
    homes = {
        p.names[key]: p.population_of(key)
        for p in parts
        for key in (*p.model.diagram.entry, *p.flows)
    }
    table = file.at(f"[{section}]", section).table(tables.get(section, {}))
    found, words = (
        [],
        {
            p.names[c]: f"{p.names[c]} ({text})"
            for p in parts
            for c, text in p.model.about.compartment_descriptions
            if text and c in p.names
        },
    )
    for path, value in flatten(table).items():
        # TOML reads the dot in a qualified name as one more level of tables.
        steps = path.split(".")
        splits = [(".".join(steps[:i]), ".".join(steps[i:])) for i in range(len(steps), 0, -1)]
        head = 2 if steps[0] in [part.label for part in parts] and len(steps) > 2 else 1
        given, where = next(
            (s for s in splits if aliases.get(s[0], s[0]) in subjects), splits[-head]
        )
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
        found.append((subject, compartment, tree, place))
    for subject, compartment, tree, place in found:
        line = Interaction(
            section, subject, tuple(words.get(c, c) for own, c, *_ in found if own == subject)
        )
        yield subject, Factor(*compartments[compartment], tree, line), place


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
            self.definitions[key] = total([apply(factors, c, name("_".join(c))) for c in members])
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
            key = key if weigh else f"{part.label}.heads.{tree.value}"
            if key not in self._done:
                self._done.add(key)
                self.definitions[key] = self.rate(part.definitions[tree.value], weigh)
        return name(key)
