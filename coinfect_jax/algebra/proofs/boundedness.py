"""An invariant region: bounds on each population's size, and on its uninfected compartments."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...core.expression import Expr, name, total
from ...core.topology import populations
from ...support.polynomials import Monomial, negative, single, without
from ..symbolic.symbols import as_typed
from .argument import Claim, Relation, Sign, Step, conditions_of, rate_of, rounded
from .equations import Equations
from .exact import ONE, ZERO, Exact, largest, smallest, tightest
from .region import Region, Total
from .terms import Sum

STATEMENT = "Every solution is bounded, and there is an invariant region that attracts it."


class Drift(NamedTuple):
    """A size x that changes by at most `inflow` - `rate` x."""

    inflow: Exact
    rate: Exact

    @property
    def limit(self) -> Exact:
        return self.inflow / self.rate

    def written(self, equations: Equations, label: Expr) -> Expr:
        size = single(equations.varying(label, equations.factors[0].range))
        return equations.write(equations.collect([((), self.inflow), (size, -self.rate)]))


def recurring_moves(equations: Equations) -> list[str]:
    """The events that move people, and may do so without end."""
    diagram = equations.diagram
    return [e.name for e in diagram.events if e.name in diagram.flows and (e.every or e.when)]


def _populations(equations: Equations, by_group: bool) -> Iterator[tuple[Expr, frozenset[int]]]:
    diagram = equations.diagram
    people = diagram.reads([name("N")]) & set(diagram.compartments)
    for number, joined in enumerate(populations(diagram), 1):
        members = set(equations.carrying(joined)) & set(equations.live)
        rows = {equations.entries[i][0] for i in members}
        named = {p.name: set(p.compartments) for p in diagram.populations} | {"N": people}
        own = [key for key, compartments in named.items() if compartments == rows]
        spare = f"N_{number}"
        while spare in (*diagram.index, *diagram.defined, *equations.model.parameters):
            spare += "0"
        label = name(next(iter(rows)) if len(rows) == 1 else own[-1] if own else spare)
        if not diagram.groups or rows <= diagram.unsplit:
            yield label, frozenset(members)
        elif not by_group:
            yield Expr("sum", (label,)), frozenset(members)
        else:
            for g, group in enumerate(diagram.groups):
                within = frozenset(i for i in members if equations.entries[i][1] == g)
                yield Expr("pick", (label,), group), within


def _per_head(
    equations: Equations, change: Sum, members: Collection[int], saturating: bool
) -> tuple[Sum, dict[int, dict[Monomial, Exact]]]:
    """What arrives, and each member's rate of growth. `saturating` gains count as arrivals."""
    inflow: dict[Monomial, Exact] = {}
    rates: dict[int, dict[Monomial, Exact]] = {i: {} for i in members}
    for monomial, size in change.items():
        own = [i for i in equations.compartments_in(monomial) if i in members]
        if own and not (saturating and size.value > 0 and len(monomial) > 1):
            rates[own[0]][without(monomial, own[0])] = size
        else:
            inflow[monomial] = size
    return inflow, rates


def _from_above(region: Region, change: Sum, members: Collection[int]) -> Drift | None:
    found = []
    for saturating in (False, True):
        arriving, rates = _per_head(region.equations, change, members, saturating)
        inflow, growth = region.upper(arriving), {i: region.upper(h) for i, h in rates.items()}
        bounded = {i: rate for i, rate in growth.items() if rate}
        if inflow is None or len(bounded) < len(growth):
            continue
        # With crowding, a x - b x^2 is at most (a + rate)^2 / 4b - rate x, for any rate.
        crowding = {i: -rates[i].get(single(i), ZERO) for i, a in bounded.items() if a.value >= 0}
        if any(b.value <= 0 for b in crowding.values()):
            continue
        falling = [-a for i, a in bounded.items() if i not in crowding]
        rate = smallest(falling or bounded.values())
        for i, b in crowding.items():
            inflow += (bounded[i] + rate) * (bounded[i] + rate) / (Exact.of(4) * b.given(b))
        if rate.value > 0 and inflow.value >= 0:
            found.append(Drift(inflow, rate.given(rate)))
    return min(found, key=lambda drift: drift.limit.value, default=None)


def _from_below(region: Region, change: Sum, members: Collection[int]) -> Drift | None:
    """The size changes by at least this."""
    leaving, rates = _per_head(region.equations, negative(change), members, False)
    outflow, losses = region.upper(leaving), [region.upper(h) for h in rates.values()]
    if outflow is None or None in losses:
        return None
    return Drift(-outflow, largest(filter(None, losses)))


def _bound(region: Region, label: Expr, members: frozenset[int]) -> list[Step] | None:
    """Adds the population to the region, and says why."""
    equations = region.equations
    change = equations.net_change(members)
    moves = [a for a in equations.diagram.arrows if a.is_instant]
    moves = [a for a in moves if set(equations.carrying([a.source or a.target or ""])) & members]
    arrivals = {a.flow for a in moves if not a.source}
    exits = {a.flow for a in moves if not set(equations.carrying([a.target or ""])) & members}
    if arrivals & set(recurring_moves(equations)):
        return None
    parts = total([equations.tree(i) for i in sorted(members)])
    steps: list[Step] = [Relation(label, "=", parts)] if len(members) > 1 else []
    steps.append(Relation(rate_of(label), "=", equations.write(change)))
    if above := _from_above(region, change, members):
        below = (
            None
            if exits & set(recurring_moves(equations))
            else _from_below(region, change, members)
        )
        low = below.limit if below and below.inflow.value > 0 < below.rate.value else ZERO
        region.totals.append(Total(label, members, low, above.limit))
        steps.append(Relation(rate_of(label), "<=", above.written(equations, label)))
        if below and low.value:
            steps.append(Relation(rate_of(label), ">=", below.written(equations, label)))
        return steps
    rise = Region(equations).upper(change)  # at any state whatever
    if rise is None or rise.value > 0 or arrivals:
        return None
    start = np.ravel(equations.model.start())[equations.places]
    size = sum((as_typed(start[i]) for i in members), ZERO.value)
    first = Exact(size, equations.symbols.of(Expr("initial", (label,)), positive=size > 0))
    is_conserved = not change and not exits
    region.totals.append(
        Total(label, members, first if is_conserved else ZERO, first.given(-rise), is_conserved)
    )
    course = "keeps its initial value" if is_conserved else "never rises above its initial value"
    return [*steps, f"So this total {course}."]


def _ceiling(region: Region, i: int) -> Drift | None:
    """Gains from the rest of the population are at most some rate times its bound less this one."""
    equations, home = region.equations, region.total_with(i)
    gains, rates = _per_head(equations, equations.change[i], [i], False)
    if home is None or (growth := region.upper(rates[i])) is None:
        return None
    lone = {m: size for m, size in gains.items() if equations.lone_compartment(m) in home.members}
    found = []
    for level in (ZERO, *(size for size in lone.values() if size.value > 0)):
        over = {m: size - level for m, size in lone.items() if size.value > level.value}
        under = [level - size for m, size in lone.items() if m not in over]
        rest = region.upper({m: size for m, size in gains.items() if m not in lone} | over)
        if rest and (rate := level - growth).value > 0:
            found.append(Drift(rest.given(level, *under) + level * home.high, rate.given(rate)))
    best = min(found, key=lambda drift: drift.limit.value, default=None)
    known = tightest([home.high, region.ceilings.get(i)])
    return best if best and known and best.limit.value < known.value else None


def _ceilings(region: Region) -> list[Step]:
    equations, steps = region.equations, list[Step]()
    exposed = {f.source for f in equations.fluxes if f.target in equations.infected}
    healthy = [i for i in equations.live if i in exposed and i not in equations.infected]
    for i in [] if recurring_moves(equations) else healthy:
        if drift := _ceiling(region, i):
            region.ceilings[i] = drift.limit
            tree = equations.tree(i)
            steps.append(Relation(rate_of(tree), "<=", drift.written(equations, tree)))
    return ["Within those bounds, likewise:", *steps] if steps else []


def _unbounded(equations: Equations, label: Expr, members: frozenset[int]) -> Claim | None:
    """Growth without end: from every state, or else from those with no infection."""
    change, infected = equations.net_change(members), set(equations.infected)
    if equations.diagram.events:
        return None
    cases = [("every state with someone in it", change, members)]
    if all(
        infected & set(equations.compartments_in(m)) for i in infected for m in equations.change[i]
    ):
        free = {m: x for m, x in change.items() if not infected & set(equations.compartments_in(m))}
        cases.append(("any state with someone in it and no infection", free, members - infected))
    for where, terms, present in cases:
        below = _from_below(Region(equations), terms, present) if present else None
        if below and below.inflow.value >= 0 >= below.rate.value and any(x.value for x in below):
            steps: list[Step] = [
                Relation(label, "=", total([equations.tree(i) for i in sorted(members)])),
                Relation(rate_of(label), ">=", below.written(equations, label)),
                f"That holds from {where}, so this total grows without end.",
            ]
            return Claim("refuted", STATEMENT, steps[len(members) == 1 :])
    return None


def _with_the_people(region: Region) -> list[Total]:
    """The totals, and `N` if it is the sum of several, as when no arrow reaches the vaccinated."""
    equations = region.equations
    people = frozenset(equations.carrying(equations.diagram.reads([name("N")])))
    parts = [each for each in region.totals if each.members <= people]
    if len(parts) < 2 or sum(len(each.members) for each in parts) < len(people):
        return region.totals
    low, high = sum((each.low for each in parts), ZERO), sum((each.high for each in parts), ZERO)
    label = Expr("sum", (name("N"),)) if equations.diagram.groups else name("N")
    return [*region.totals, Total(label, people, low, high)]


def _describe(region: Region) -> list[Step]:
    equations, lines = region.equations, list[Step]()

    def line(tree: Expr, bound: Exact, sign: Sign) -> None:
        formula = equations.formula(bound)
        right = (
            Expr("about", (formula, rounded(bound.value)))
            if bound.formula.free_symbols
            else formula
        )
        lines.append(Relation(tree, sign, right))

    for each in _with_the_people(region):
        is_fixed = each.low.value == each.high.value
        line(each.label, each.high, "=" if is_fixed else "<=")
        if each.low.value and not is_fixed:
            line(each.label, each.low, ">=")
    for i, ceiling in region.ceilings.items():
        line(equations.tree(i), ceiling, "<=")
    return lines


def boundedness(equations: Equations) -> tuple[Claim, Region | None]:
    """It takes positivity as proved. A population may rest on the bounds of another."""
    for by_group in (True, False) if equations.diagram.groups else (False,):
        region, steps = Region(equations), list[Step]()
        pending = [each for each in _populations(equations, by_group) if each[1]]
        while pending:
            tried = ((each, _bound(region, *each)) for each in pending)
            if not (done := next(((each, why) for each, why in tried if why), None)):
                break
            pending.remove(done[0])
            steps += done[1]
        if not pending:
            break
    else:
        label, members = pending[0]
        reason: list[Step] = [
            f"No bound was found for the total of {equations.names(sorted(members))}: its losses do "
            "not plainly outweigh its gains once it is large.",
            Relation(rate_of(label), "=", equations.write(equations.net_change(members))),
        ]
        witnesses = filter(None, (_unbounded(equations, *each) for each in pending))
        return next(witnesses, Claim("undecided", STATEMENT, reason)), None
    steps = ["Adding up each population's equations gives:", *steps, *_ceilings(region)]
    after = " after the last event" if any(a.is_instant for a in equations.diagram.arrows) else ""
    after = "" if recurring_moves(equations) else after
    steps += [
        f"By the comparison theorem, this region is positively invariant{after}, and every solution "
        "comes as near to it as one likes:",
        *_describe(region),
    ]
    bounds = [*(x for t in region.totals for x in (t.low, t.high)), *region.ceilings.values(), ONE]
    sizes = {str(each.label): float(each.high.value) for each in _with_the_people(region)}
    return Claim("proved", STATEMENT, steps, conditions_of(equations, bounds), bounds=sizes), region
