"""An invariant region: bounds on each population's size, and on its uninfected compartments.

Adding up a population's equations cancels every flow within it, and leaves births and deaths. These
give N' <= inflow - rate * N, which bounds N: see `drift`. A population with no births is bounded by
its initial size instead. One population's inflow may depend on another, as shedding into water does
on people, so they are bounded in whichever order works.

Within those bounds, each compartment that can be infected gets a ceiling in the same way. Those
ceilings are what lets `elimination` reach R0 itself in a model with vaccination.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ...core.expression import Expr, name, total
from ...core.topology import populations
from ..symbolic.symbols import as_typed
from . import drift
from .argument import Claim, Relation, Sign, Step, conditions_of, rate_of, rounded
from .equations import Equations
from .exact import ZERO, Exact
from .region import Region, Total
from .terms import Sum

STATEMENT = "Every solution is bounded, and there is an invariant region that attracts it."


class _Population(NamedTuple):
    label: Expr
    members: frozenset[int]

    def definition(self, equations: Equations) -> list[Step]:
        """Such as N = S + I + R. A single compartment needs none."""
        if len(self.members) == 1:
            return []
        parts = [equations.tree(i) for i in sorted(self.members)]
        return [Relation(self.label, "=", total(parts))]


class _Moves(NamedTuple):
    """The events that take people into a population, and out of it."""

    arrivals: set[str]
    exits: set[str]


class _Search(NamedTuple):
    region: Region
    steps: list[Step]
    left: list[_Population]  # those for which no bound was found


def recurring_moves(equations: Equations) -> list[str]:
    """The events that move people, and may do so without end."""
    diagram = equations.diagram
    recurring = [event.name for event in diagram.events if event.every or event.when]
    return [event for event in recurring if event in diagram.flows]


def _label(equations: Equations, compartments: set[str], number: int) -> Expr:
    """The model's own name for the total of these compartments, or else a new one."""
    diagram = equations.diagram
    if len(compartments) == 1:
        (only,) = compartments
        return name(only)
    named = {population.name: set(population.compartments) for population in diagram.populations}
    named["N"] = set(diagram.reads([name("N")])) & set(diagram.compartments)
    matching = [key for key, members in named.items() if members == compartments]
    if matching:
        return name(matching[-1])
    spare = f"N_{number}"
    while spare in (*diagram.index, *diagram.defined, *equations.model.parameters):
        spare += "0"
    return name(spare)


def _populations(equations: Equations, by_group: bool) -> Iterator[_Population]:
    """The sets of compartments that arrows join: for each group, or over all groups."""
    diagram = equations.diagram
    for number, joined in enumerate(populations(diagram), 1):
        members = frozenset(set(equations.carrying(joined)) & set(equations.live))
        compartments = {equations.entries[i].compartment for i in members}
        label = _label(equations, compartments, number)
        if not diagram.groups or compartments <= diagram.unsplit:
            yield _Population(label, members)
        elif not by_group:
            yield _Population(Expr("sum", (label,)), members)
        else:
            for g, group in enumerate(diagram.groups):
                within = frozenset(i for i in members if equations.entries[i].group == g)
                yield _Population(Expr("pick", (label,), group), within)


def _moves(equations: Equations, members: frozenset[int]) -> _Moves:
    moves = _Moves(set(), set())
    for arrow in equations.instant_arrows:
        if members.isdisjoint(equations.acted_on(arrow)):
            continue
        if not arrow.source:
            moves.arrivals.add(arrow.flow)
        if not arrow.target or members.isdisjoint(equations.carrying([arrow.target])):
            moves.exits.add(arrow.flow)
    return moves


def _bound(region: Region, population: _Population) -> list[Step] | None:
    """Adds the population to the region, and says why. None if it finds no bound."""
    equations = region.equations
    change = equations.net_change(population.members)
    moves = _moves(equations, population.members)
    if not moves.arrivals.isdisjoint(recurring_moves(equations)):
        return None
    equation = Relation(rate_of(population.label), "=", equations.write(change))
    argument = _bound_by_drift(region, population, change, moves)
    if argument is None:
        argument = _bound_by_start(region, population, change, moves)
    if argument is None:
        return None
    return [*population.definition(equations), equation, *argument]


def _bound_by_drift(
    region: Region, population: _Population, change: Sum, moves: _Moves
) -> list[Step] | None:
    """For a population whose losses outweigh its gains once it is large."""
    equations = region.equations
    label, members = population
    above = drift.from_above(region, change, members)
    if above is None:
        return None
    below = None
    if moves.exits.isdisjoint(recurring_moves(equations)):
        below = drift.from_below(region, change, members)

    steps: list[Step] = [Relation(rate_of(label), "<=", above.written(equations, label))]
    low = ZERO
    if below is not None and below.inflow.value > 0 and below.rate.value > 0:
        low = below.limit
        steps.append(Relation(rate_of(label), ">=", below.written(equations, label)))
    region.totals.append(Total(label, members, low, above.limit))
    return steps


def _bound_by_start(
    region: Region, population: _Population, change: Sum, moves: _Moves
) -> list[Step] | None:
    """For a population that never grows."""
    equations = region.equations
    label, members = population
    rise = Region(equations).upper(change)  # at any state whatever
    if rise is None or rise.value > 0 or moves.arrivals:
        return None
    start = equations.start()
    size = sum((as_typed(start[i]) for i in members), ZERO.value)
    initial = Exact(size, equations.symbols.of(Expr("initial", (label,)), positive=size > 0))
    high = initial.given(-rise)
    if not change and not moves.exits:
        region.totals.append(Total(label, members, initial, high, is_conserved=True))
        return ["So this total keeps its initial value."]
    region.totals.append(Total(label, members, ZERO, high))
    return ["So this total never rises above its initial value."]


def _bound_all(equations: Equations, by_group: bool) -> _Search:
    """Each new bound may help with the others, so the search then starts again from the first."""
    region = Region(equations)
    steps: list[Step] = []
    left = [each for each in _populations(equations, by_group) if each.members]
    position = 0
    while position < len(left):
        argument = _bound(region, left[position])
        if argument is None:
            position += 1
        else:
            steps += argument
            del left[position]
            position = 0
    return _Search(region, steps, left)


def _add_ceilings(region: Region) -> list[Step]:
    """For the uninfected compartments that infection draws on, where that beats the total's bound."""
    equations = region.equations
    if recurring_moves(equations):  # each move might lift a compartment over its ceiling
        return []
    exposed = {flux.source for flux in equations.fluxes if flux.target in equations.infected}
    steps: list[Step] = []
    for i in equations.live:
        if i not in exposed or i in equations.infected:
            continue
        home = region.total_with(i)
        found = drift.of_compartment(region, i)
        if home is None or found is None or found.limit.value >= home.high.value:
            continue
        region.ceilings[i] = found.limit
        tree = equations.tree(i)
        steps.append(Relation(rate_of(tree), "<=", found.written(equations, tree)))
    if not steps:
        return []
    return ["Within those bounds, likewise:", *steps]


def _endless_growth(
    equations: Equations, change: Sum, members: frozenset[int]
) -> drift.Drift | None:
    """A bound from below that makes the total grow without end."""
    if not members:
        return None
    below = drift.from_below(Region(equations), change, members)
    if below is None or below.inflow.value < 0 or below.rate.value > 0:
        return None
    if below.inflow.value == 0 and below.rate.value == 0:
        return None
    return below


def _can_stay_uninfected(equations: Equations) -> bool:
    """Whether every term in the equations of the infected is 0 when they are."""
    for i in equations.infected:
        for monomial in equations.change[i]:
            if not equations.holds_any(monomial, equations.infected):
                return False
    return True


def _refutation(equations: Equations, population: _Population) -> Claim | None:
    """Growth without end: from every state, or else from those with no infection."""
    label, members = population
    change = equations.net_change(members)
    if equations.diagram.events:
        return None
    where = "every state with someone in it"
    growth = _endless_growth(equations, change, members)
    if growth is None and _can_stay_uninfected(equations):
        where = "any state with someone in it and no infection"
        healthy = members - set(equations.infected)
        growth = _endless_growth(equations, equations.without_infection(change), healthy)
    if growth is None:
        return None
    steps: list[Step] = [
        *population.definition(equations),
        Relation(rate_of(label), ">=", growth.written(equations, label)),
        f"That holds from {where}, so this total grows without end.",
    ]
    return Claim("refuted", STATEMENT, steps)


def _failure(equations: Equations, left: list[_Population]) -> Claim:
    """The verdict when these populations have no bound."""
    for population in left:
        if refuted := _refutation(equations, population):
            return refuted
    label, members = left[0]
    reason: list[Step] = [
        f"No bound was found for the total of {equations.names(sorted(members))}: its losses do "
        "not plainly outweigh its gains once it is large.",
        Relation(rate_of(label), "=", equations.write(equations.net_change(members))),
    ]
    return Claim("undecided", STATEMENT, reason)


def _with_the_people(region: Region) -> list[Total]:
    """The totals, and `N` if it is the sum of several, as when no arrow reaches the vaccinated."""
    equations = region.equations
    people = frozenset(equations.carrying(equations.diagram.reads([name("N")])))
    parts = [each for each in region.totals if each.members <= people]
    if len(parts) < 2 or sum(len(each.members) for each in parts) < len(people):
        return region.totals
    low = sum((each.low for each in parts), ZERO)
    high = sum((each.high for each in parts), ZERO)
    label = name("N")
    if equations.diagram.groups:
        label = Expr("sum", (label,))
    return [*region.totals, Total(label, people, low, high)]


def _describe(region: Region) -> list[Step]:
    """The region's inequalities. A bound that is a formula has its value beside it."""
    equations = region.equations

    def line(tree: Expr, sign: Sign, bound: Exact) -> Relation:
        right = equations.formula(bound)
        if bound.formula.free_symbols:
            right = Expr("about", (right, rounded(bound.value)))
        return Relation(tree, sign, right)

    lines: list[Step] = []
    for each in _with_the_people(region):
        if each.low.value == each.high.value:
            lines.append(line(each.label, "=", each.high))
            continue
        lines.append(line(each.label, "<=", each.high))
        if each.low.value != 0:
            lines.append(line(each.label, ">=", each.low))
    for i, ceiling in region.ceilings.items():
        lines.append(line(equations.tree(i), "<=", ceiling))
    return lines


def boundedness(equations: Equations) -> tuple[Claim, Region | None]:
    """It takes positivity as proved."""
    # A bound for each group is sharper. But if people move between groups, only their sum may have one.
    search = _bound_all(equations, by_group=True)
    if search.left and equations.diagram.groups:
        search = _bound_all(equations, by_group=False)
    if search.left:
        return _failure(equations, search.left), None

    region = search.region
    ceilings = _add_ceilings(region)
    when = ""
    if equations.instant_arrows and not recurring_moves(equations):
        when = " after the last event"
    steps = [
        "Adding up each population's equations gives:",
        *search.steps,
        *ceilings,
        f"By the comparison theorem, this region is positively invariant{when}, and every solution "
        "comes as near to it as one likes:",
        *_describe(region),
    ]
    conditions = conditions_of(equations, [*region.ends_of_totals(), *region.ceilings.values()])
    sizes = {str(each.label): float(each.high.value) for each in _with_the_people(region)}
    return Claim("proved", STATEMENT, steps, conditions, bounds=sizes), region
