"""The models that go into a combination: what they share, and what each name is called in it."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.diagram import Arrow
from ..core.expression import PI, Expr, name
from ..core.model import Model
from ..core.operators import canonical
from ..core.schedule import Schedule
from ..core.scope import Names
from ..errors import listing, quote, warn
from ..support.arrays import Array, Numeric
from ..support.document import Location
from ..support.records import Record, static
from .demography import match_by_rate, shares_by_rate
from .populations import unpooled
from .stages import progress_flow
from .write import arrows_by_flow, is_background_death, own_definitions


@dataclass
class Part:
    model: Model
    label: str
    names: dict[str, str] = field(default_factory=dict)  # from its own to the combination's

    def __post_init__(self) -> None:
        self.model = unpooled(self.model)  # since the combination may replace a definition
        diagram = self.model.diagram
        self.flows = arrows_by_flow(diagram)
        # The people's compartments and stages by name, each with its rows. Only these are crossed.
        self.people = {
            c: diagram.rows(c) for c, row in diagram.entry.items() if not diagram.home(row)
        }
        self.definitions = own_definitions(diagram) | {
            key: diagram.defined[key] for key, _ in diagram.stages if key in self.people
        }
        self.renamed_flows: dict[str, str] = {}

    @property
    def own(self) -> list[str]:
        model = self.model
        totals = [key for key in model.diagram.totals if key not in self.people]
        named = [*self.definitions, *self.flows, *totals, *model.diagram.indicators]
        return [*model.compartments, *model.parameters, *named]

    def rename_flow(self, old: str, new: str) -> None:
        """It keeps its place among the flows."""
        flows = {}
        for flow, arrows in self.flows.items():
            if flow == old:
                flows[new] = arrows
            else:
                flows[flow] = arrows
        self.flows = flows
        self.renamed_flows[old] = new

    def rename(self, tree: Expr) -> Expr:
        return tree.substitute({old: name(new) for old, new in self.names.items() if old != new})

    def population_of(self, key: str) -> str:
        """Of a flow or a compartment. It is empty for the people."""
        diagram = self.model.diagram
        if key in self.flows:
            return diagram.home(self.flows[key][0].source or self.flows[key][0].target)
        return diagram.home(diagram.entry[key])

    def shareable(self, flow: str) -> str | None:
        """`birth` or `death`, if the flow is of a kind that happens once for all the models."""
        arrows = self.flows.get(flow)
        if not arrows or self.population_of(flow):
            return None
        if all(arrow.source is None and not arrow.is_instant for arrow in arrows):
            return "birth"
        if is_background_death(self.model.diagram, arrows):
            return "death"
        return None


class Renamed(Record):
    """A Python rate of one part, which goes on using that part's names."""

    function: Callable[[Names], Array]
    names: tuple[tuple[str, str], ...] = static()

    def __call__(self, scope: Names) -> Array:
        return self.function(Names(scope, dict(self.names)))


def _factor(schedule: Schedule) -> Numeric:
    if schedule.factor is None:
        return 1.0
    return schedule.factor


def _same_value(first: Array | Schedule, second: Array | Schedule) -> bool:
    if isinstance(first, Schedule) and isinstance(second, Schedule):
        return (
            (first.shape, first.links, first.period) == (second.shape, second.links, second.period)
            and _same_value(first.times, second.times)
            and _same_value(first.values, second.values)
            and bool(_factor(first) == _factor(second))
        )
    if isinstance(first, Schedule) or isinstance(second, Schedule):
        return False
    fits = first.shape == second.shape or 0 in (first.ndim, second.ndim)
    return fits and np.allclose(first, second, rtol=1e-12, atol=0)


def _rates(part: Part, flow: str) -> list[Expr]:
    arrows: list[Arrow] = part.flows[flow]
    if arrows[0].source is None:
        return [arrow.rate for arrow in arrows]
    return [arrows[0].rate]  # all the arrows of a background death have one rate


def _share(flow: str, owners: list[Part], replaced: Collection[str], place: Location) -> set[str]:
    """The names that a shared flow uses, once its owners are known to agree on them."""
    first, used = owners[0], set()
    for other in owners[1:]:
        files = f"{first.label} and {other.label} share the flow {quote(flow)}"
        rates = [_rates(part, flow) for part in (first, other)]
        if list(map(canonical, rates[0])) != list(map(canonical, rates[1])):
            raise place.error(
                f"{files}, but give it different rates: {listing(rates[0])} against "
                f"{listing(rates[1])}. Make them the same, or give the flows different names."
            )
        pending = [key for rate in rates[0] for key in rate.names()]
        seen: set[str] = set()
        while pending:
            key = pending.pop()
            if key in seen or (key not in first.own and key not in other.own):
                continue
            seen.add(key)
            if key in first.definitions and key in other.definitions:
                agree = canonical(first.definitions[key]) == canonical(other.definitions[key])
                pending += first.definitions[key].names()
            elif key in first.model.parameters and key in other.model.parameters:
                value = first.model.parameters[key]
                agree = _same_value(value, other.model.parameters[key])
                pending += [n for link in getattr(value, "links", ()) for n in link.tree.names()]
            else:
                agree = False
            if not agree and key not in replaced:
                raise place.error(
                    f"{files}, but disagree on {quote(key)}, which its rate uses. "
                    "Make it the same in each, or set it in the combined file."
                )
        used |= seen
    return used


def _check_labels_and_units(parts: Sequence[Part], place: Location) -> None:
    for label, count in Counter(part.label for part in parts).items():
        if count > 1:
            raise place.error(
                f"{count} of the models are named {quote(label)}. Give each its own name."
            )
    units = {part.label: part.model.time_unit for part in parts}
    if len(set(units.values())) > 1:
        stated = ", ".join(f"{unit} in {label}" for label, unit in units.items())
        raise place.error(
            f"the models must have the same time_unit, but it is {stated}. Convert one."
        )


def _shared_flows(
    parts: Sequence[Part], replaced: Collection[str], place: Location
) -> dict[str, set[str]]:
    """The births and deaths that several parts have, each with the names that its rate uses."""
    shared = {}
    for flow in dict.fromkeys(flow for part in parts for flow in part.flows):
        owners = [part for part in parts if flow in part.flows]
        kinds = {part.shareable(flow) for part in owners}
        if len(owners) == 1 or kinds == {None}:
            continue
        if len(kinds) > 1:
            raise place.error(
                f"the flow {quote(flow)} is a birth or a background death in one model, and another "
                "kind of arrow in another: a background death leaves every compartment, at one rate. "
                "Make them the same, or give the flows different names."
            )
        shared[flow] = _share(flow, owners, replaced, place)
    return shared


def _names_in_combination(part: Part, users: Counter[str], shared: set[str]) -> dict[str, str]:
    """A name that several parts use gets its part's label in front, unless they share its meaning."""
    private = {key for key in part.own if users[key] > 1 or key == "N"}
    if part.definitions.get("pi") == PI:
        private.add("pi")  # so that a pi of the combined file's does not replace it
    names = {key: key for key in part.own}
    for key in private - shared:
        names[key] = f"{part.label}.{key}"
    for flow in part.flows:  # so that an exit and its progress stay a pair
        if progress_flow(flow) in part.flows:
            names[progress_flow(flow)] = progress_flow(names[flow])
    return names | {old: names[new] for old, new in part.renamed_flows.items()}


def _warn_of_separate_deaths(parts: Sequence[Part], shared: set[str], place: Location) -> None:
    owners = {}  # of each background death
    for part in parts:
        for flow in part.flows:
            if part.shareable(flow) == "death":
                owners[part.names[flow]] = part.label
    if len(set(owners.values())) < 2 or shared & set(owners):
        return
    remedy = "give them one name"
    if any(shares_by_rate(part.model) for part in parts):
        remedy = "give them one rate, with the same names in it"
    warn(
        f"{place}: the background deaths {listing(owners)} have different names, so everyone "
        f"dies at the sum of their rates. To count them once, {remedy}."
    )


def name_parts(
    models: Sequence[Model], replaced: Collection[str], place: Location
) -> tuple[list[Part], set[str]]:
    """The parts, and the flows that they share. `replaced` are the names that the combination sets."""
    # A label starts other names, so it has only letters, digits and _, and no digit first.
    parts = [Part(model, re.sub(r"\W|^(?=\d)|^$", "_", model.name)) for model in models]
    _check_labels_and_units(parts, place)
    if any(map(shares_by_rate, models)):
        match_by_rate(parts, place)
    users = Counter(key for part in parts for key in part.own)
    used_by_flow = _shared_flows(parts, replaced, place)
    flows = set(used_by_flow)
    shared_names = flows.union(*used_by_flow.values())
    for part in parts:
        part.names = _names_in_combination(part, users, shared_names)
    _warn_of_separate_deaths(parts, flows, place)
    return parts, flows
