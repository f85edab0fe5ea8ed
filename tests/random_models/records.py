"""A model as typed records, and the model file that a modeller might write for it.

The records are in natural units: each population is about 1, and an infection lasts about 1. A
`Spelling` holds all that should make no difference: the names, the order and the units.
"""

import json
import math
import random
from dataclasses import dataclass, field
from typing import Literal

Value = float | list[float]  # a list has an entry for each group
Dimension = dict[str, int]  # the power of "time" and of each population's size


class Rate:
    """An expression. Arithmetic on rates and numbers builds a larger one."""

    def __add__(self, other):
        return Arithmetic("+", self, other)

    def __sub__(self, other):
        return Arithmetic("-", self, other)

    def __mul__(self, other):
        return Arithmetic("*", self, other)

    def __truediv__(self, other):
        return Arithmetic("/", self, other)


@dataclass(frozen=True)
class Name(Rate):
    """A compartment, a parameter or a definition."""

    name: str


@dataclass(frozen=True)
class Arithmetic(Rate):
    operator: Literal["+", "-", "*", "/"]
    left: Rate
    right: Rate | int


@dataclass(frozen=True)
class Mixed(Rate):
    """The contact matrix times a rate."""

    rate: Rate


@dataclass(frozen=True)
class Imported(Rate):
    """Infection that needs no contact. The file does not mark it: the package has to find it."""

    rate: Rate


def names_in(rate, definitions):
    if isinstance(rate, Name):
        return {rate.name} | names_in(definitions.get(rate.name), definitions)
    parts = vars(rate).values() if isinstance(rate, Rate) else ()
    return {name for part in parts for name in names_in(part, definitions)}


@dataclass(frozen=True)
class Compartment:
    population: str
    carries: frozenset[str]
    initial: Value


@dataclass(frozen=True)
class Parameter:
    value: Value
    dimension: Dimension


@dataclass(frozen=True)
class Arrow:
    """The rate is per head of the source, or absolute if there is none."""

    source: str | None
    target: str | None
    rate: Rate


@dataclass
class Recipe:
    diseases: list[str] = field(default_factory=list)
    compartments: dict[str, Compartment] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    definitions: dict[str, Rate] = field(default_factory=dict)
    flows: dict[str, list[Arrow]] = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)
    contacts: list[list[float]] = field(default_factory=list)
    ageing: list[float] = field(default_factory=list)
    stages: dict[str, tuple[int, str]] = field(default_factory=dict)  # how many, and the exit
    lists_populations: bool = False
    unsplit: set[str] = field(default_factory=set)  # the populations that groups do not split

    def stage_count(self, compartment: str) -> int:
        return self.stages.get(compartment, (1, ""))[0]

    def groups_of(self, compartment: str) -> range:
        return range(1 if self.compartments[compartment].population in self.unsplit else self.width)

    @property
    def width(self) -> int:
        return len(self.groups) or 1

    @property
    def populations(self) -> list[str]:
        return list(dict.fromkeys(c.population for c in self.compartments.values()))

    @property
    def names(self) -> list[str]:
        """Those that the author may choose. `N` is left to its default where that is right."""
        needs_n = len(self.populations) > 1 and not self.lists_populations
        defined = [name for name in self.definitions if name != "N" or needs_n]
        return [*self.diseases, *self.compartments, *self.parameters, *defined, *self.flows]


@dataclass(frozen=True)
class Spelling:
    units: dict[str, float]  # what a natural unit of time, or of each population, is in the file
    time_unit: str = "day"
    names: dict[str, str] = field(default_factory=dict)
    shuffle: int | None = None  # the seed of each table's order
    equations: bool = False  # in place of flows

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def factor(self, dimension: Dimension) -> float:
        return math.prod(self.units[key] ** power for key, power in dimension.items())

    def value(self, value: Value, dimension: Dimension) -> Value:
        factor = self.factor(dimension)
        return [x * factor for x in value] if isinstance(value, list) else value * factor

    def ordered(self, names) -> list[str]:
        names = list(names)
        if self.shuffle is not None:
            random.Random(self.shuffle).shuffle(names)
        return names

    def text(self, rate: Rate | int, within: str = "+") -> str:
        """`within` is the operator that the rate must bind more tightly than."""
        match rate:
            case Name(name):
                return self.name(name)
            case Mixed(inner):
                return f"mix({self.text(inner)})"
            case Imported(inner):
                return self.text(inner, within)
            case Arithmetic(operator, left, right):
                is_sum = operator in "+-"
                first = self.text(left, "+" if is_sum else "*")
                text = f"{first} {operator} {self.text(right, operator)}"
                return f"({text})" if within == "/" or (is_sum and within != "+") else text
            case int():
                return str(rate)
        raise TypeError(rate)

    def arrow(self, arrow: Arrow) -> str:
        source, target = (self.name(end or "") for end in (arrow.source, arrow.target))
        return f"{source} -> {target}".strip() + f": {self.text(arrow.rate)}"

    def equation(self, compartment: str, arrows: list[Arrow]) -> str:
        """As papers print it: each gain, and then the rates of loss in one bracket."""
        terms = [
            self.text(a.rate if a.source is None else a.rate * Name(a.source))
            for a in arrows
            if a.target == compartment
        ]
        text = " + ".join(terms) or "0"
        losses = " + ".join(self.text(a.rate) for a in arrows if a.source == compartment)
        return f"{text} - ({losses}) * {self.name(compartment)}" if losses else text


def tables(recipe: Recipe, spelling: Spelling) -> dict:
    """The tables of the model file."""

    def table(entries):
        return {spelling.name(name): entries[name] for name in spelling.ordered(entries)}

    compartments, parameters = recipe.compartments.items(), recipe.parameters.items()
    carriers = {
        disease: [spelling.name(name) for name, c in compartments if disease in c.carries]
        for disease in recipe.diseases
    }
    defined = {name: rate for name, rate in recipe.definitions.items() if name in recipe.names}
    written = {
        "time_unit": spelling.time_unit,
        "compartments": table(
            {name: spelling.value(c.initial, {c.population: 1}) for name, c in compartments}
        ),
        "diseases": table(carriers),
        "parameters": table({name: spelling.value(p.value, p.dimension) for name, p in parameters}),
        "define": table({name: spelling.text(rate) for name, rate in defined.items()}),
        "flows": table(
            {name: [*map(spelling.arrow, arrows)] for name, arrows in recipe.flows.items()}
        ),
    }
    if spelling.equations:
        arrows = [arrow for flow in recipe.flows.values() for arrow in flow]
        written["equations"] = table({c: spelling.equation(c, arrows) for c in recipe.compartments})
        del written["flows"]
    for name, (count, flow) in recipe.stages.items():
        value = written["compartments"][spelling.name(name)]
        entry = {"value": value, "stages": count, "exit": spelling.name(flow)}
        written["compartments"][spelling.name(name)] = entry
    if recipe.lists_populations:
        written["populations"] = {
            p: {
                "compartments": [spelling.name(n) for n, c in compartments if c.population == p],
                "by_group": p not in recipe.unsplit,
            }
            for p in recipe.populations[1:]
        }
    if recipe.groups:
        written["groups"] = {"names": recipe.groups, "contacts": recipe.contacts}
    if recipe.ageing:
        written["groups"]["ageing"] = spelling.value(recipe.ageing, {"time": -1})
    return written


def toml(recipe: Recipe, spelling: Spelling) -> str:
    """The model file. It is written here so that a model that the package refuses has one too."""

    def line(key, value):
        key = key if key.isascii() else f'"{key}"'
        if isinstance(value, dict):
            return f"{key} = {{ {', '.join(line(*entry) for entry in value.items())} }}"
        return f"{key} = {json.dumps(value, ensure_ascii=False)}"

    lines = []
    for key, value in tables(recipe, spelling).items():
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *(line(*entry) for entry in value.items())]
        else:
            lines.append(line(key, value))
    return "\n".join(lines) + "\n"
