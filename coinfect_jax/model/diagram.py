"""The transmission diagram: all of a model that compiled code depends on, and none of its values."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

from ..support.arrays import PyTree
from .expression import Expr, constant


class Arrow(NamedTuple):
    """One arrow of a flow. Its rate is per person in the source, or absolute if it has none."""

    flow: str
    source: str | None
    target: str | None
    rate: Expr


@dataclass(frozen=True, eq=False)
class Diagram:
    """The structure of a model, which every other part reads. Equal diagrams share compiled code.

    Attributes:
        compartments: Their names, in the order of the state's rows.
        arrows: Every arrow of every flow.
        definitions: Named formulas, `N` among them, each after those that it uses.
        diseases: Each with the compartments that carry it.
        new_infections: The flows that count as such for R0, if the file names them.
        groups: The names of a row's entries. Without any, a row is one number.
        signed: Whether rates and compartments may be negative.
        populations: The compartments of each, where the arrows alone do not show them.
        functions: Python rates, less their arrays.
        renamed: What those read in place of some parameters.
    """

    compartments: tuple[str, ...]
    arrows: tuple[Arrow, ...]
    definitions: tuple[tuple[str, Expr], ...]
    diseases: tuple[tuple[str, tuple[str, ...]], ...] = ()
    new_infections: tuple[str, ...] | None = None
    groups: tuple[str, ...] = ()
    signed: bool = False
    populations: tuple[tuple[str, ...], ...] = ()
    functions: tuple[tuple[str, PyTree], ...] = ()
    renamed: tuple[tuple[str, Expr], ...] = ()

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _hash(self) -> int:
        return hash(self._key[:-2])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Diagram) and self._key == other._key)

    def __getstate__(self) -> dict[str, object]:
        # Hashes of text differ between processes, so the cached one must not travel.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def defined(self) -> dict[str, Expr]:
        return dict(self.definitions)

    @cached_property
    def flows(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(arrow.flow for arrow in self.arrows))

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.compartments)}

    @cached_property
    def infected(self) -> tuple[str, ...]:
        return tuple(name for name in self.compartments if self.carried(name))

    def carried(self, compartment: str | None) -> frozenset[str]:
        """The diseases that people in a compartment carry."""
        return frozenset(name for name, members in self.diseases if compartment in members)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one compartment's value."""
        return (len(self.groups),) if self.groups else ()

    @property
    def width(self) -> int:
        """How many numbers each compartment has."""
        return len(self.groups) or 1

    @property
    def size(self) -> int:
        """How many numbers a state has."""
        return len(self.compartments) * self.width

    def columns(self, names: Iterable[str]) -> list[str]:
        """`I`, or with groups `I[young]`, `I[old]`, for each name."""
        if not self.groups:
            return list(names)
        return [f"{name}[{group}]" for name in names for group in self.groups]

    def expand(self, trees: Iterable[Expr]) -> list[Expr]:
        """Every node of these trees and of the definitions that they use."""
        nodes, seen, stack = [], set(), list(trees)
        while stack:
            for node in stack.pop().walk():
                nodes.append(node)
                if node.op == "name" and node.value in self.defined and node.value not in seen:
                    seen.add(node.value)
                    stack.append(self.defined[node.value])
        return nodes

    def reads(self, trees: Iterable[Expr]) -> set[str]:
        """The names that these trees use, directly or not. A Python rate may use any state."""
        nodes = self.expand(trees)
        names = {node.value for node in nodes if node.op == "name"}
        if any(node.op == "python" for node in nodes):
            names.update(self.compartments)
        return names

    @cached_property
    def for_rates(self) -> "Diagram":
        """Without the definitions that no rate uses, so that changing one compiles nothing."""
        used = self.reads(arrow.rate for arrow in self.arrows)
        kept = tuple(pair for pair in self.definitions if pair[0] in used)
        return self if self.functions else replace(self, definitions=kept)

    @cached_property
    def uses_time(self) -> bool:
        return "t" in self.reads(arrow.rate for arrow in self.arrows)

    @cached_property
    def needs_positive_states(self) -> bool:
        """Whether a rate would be NaN if a state dipped below zero by a solver's error."""
        return not self.signed and any(
            map(_needs_positive, self.expand(arrow.rate for arrow in self.arrows))
        )


def _needs_positive(node: Expr) -> bool:
    if node.op == "**":
        exponent = constant(node.args[1])
        return exponent is None or not exponent.is_integer()
    return node.op in ("sqrt", "log", "python")
