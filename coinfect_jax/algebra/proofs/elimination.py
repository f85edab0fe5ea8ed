"""That infection dies out from every state, by a linear Lyapunov function."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...core.expression import Expr, number, product, total
from ...core.topology import is_new_infection
from ...support.polynomials import Monomial, negative, single, without
from .argument import Relation, Step, rate_of, rounded
from .equations import Equations
from .exact import ZERO, Exact
from .linear import Weights, candidate_weights, dense, falls
from .region import Region
from .terms import Sum

Pair = tuple[int, int]


class Coefficients(NamedTuple):
    """The equations of some infected compartments x, as x' = M x + the rest, where M may vary.

    Attributes:
        infection: The entries of M from new infections, by row and column.
        other: Its other entries.
        transfers: Apart from those, rates that move people within x and vary, by target and source.
        rest: What arrives whatever x is.
    """

    infection: dict[Pair, Sum]
    other: dict[Pair, Sum]
    transfers: dict[Pair, Sum]
    rest: Sum


def coefficients(equations: Equations, members: Collection[int]) -> Coefficients:
    """A term is put down to the infectious compartment in its rate, or else to its source."""
    tables: list[dict[Pair, list[tuple[Monomial, Exact]]]] = [{}, {}, {}]
    infection, other, transfers = tables
    rest = []
    for source, target, amount, arrow in equations.fluxes:
        is_new = arrow is not None and is_new_infection(equations.diagram, arrow)
        for monomial, size in amount.items() if source in members or target in members else ():
            own = [k for k in equations.compartments_in(monomial) if k in members]
            if not own:
                rest.append((monomial, size if target in members else -size))
                continue
            j = max(own, key=lambda k: k != source)
            rate = without(monomial, j)
            is_inside = source in members and target in members
            if is_inside and j == source and size.value > 0 and equations.reads_state({rate: size}):
                transfers.setdefault((target or 0, j), []).append((rate, size))
                continue
            if target is not None and target in members:
                table = infection if is_new or (rate and j != source) else other
                table.setdefault((target, j), []).append((rate, size))
            if source is not None and source in members:
                other.setdefault((source, j), []).append((rate, -size))
    infection_sums, other_sums, transfer_sums = (
        {pair: equations.collect(terms) for pair, terms in table.items()} for table in tables
    )
    return Coefficients(infection_sums, other_sums, transfer_sums, equations.collect(rest))


@dataclass
class Attempt:
    """The bound x' <= (F - V) x for some compartments, and weights if it decays.

    Attributes:
        number: The spectral radius of F / V. It is infinite if there is no such bound.
    """

    members: list[int]
    number: float = np.inf
    matrix: dict[Pair, Exact] = field(default_factory=dict)
    transfers: dict[Pair, Exact] = field(default_factory=dict)
    weights: Weights | None = None

    def worst_case(self, weights: Weights) -> dict[Pair, Fraction]:
        """With each transfer at its fastest if it leads to a greater weight, and else stopped."""
        matrix = {pair: entry.value for pair, entry in self.matrix.items()}
        for (target, source), rate in self.transfers.items():
            if weights[target] > weights[source]:
                matrix[target, source] = matrix.get((target, source), 0) + rate.value
                matrix[source, source] = matrix.get((source, source), 0) - rate.value
        return matrix


def _bounded(region: Region, table: dict[Pair, Sum]) -> dict[Pair, Exact] | None:
    bounds = {pair: bound for pair, terms in table.items() if (bound := region.upper(terms))}
    return bounds if len(bounds) == len(table) else None


def attempt(region: Region, members: list[int]) -> Attempt:
    parts = coefficients(region.equations, set(members))
    infection, other, transfers = (_bounded(region, table) for table in parts[:3])
    rest = region.upper(parts.rest)
    if infection is None or other is None or transfers is None or rest is None or rest.value > 0:
        return Attempt(members)
    matrix = other | {pair: entry + other.get(pair, ZERO) for pair, entry in infection.items()}
    found = Attempt(members, np.inf, matrix, transfers)
    weights = dict.fromkeys(members, Fraction(1))
    for _ in range(1 + len(transfers)):  # each pass takes the worst case for the last one's weights
        worst = found.worst_case(weights)
        new = dense({pair: entry.value for pair, entry in infection.items()}, members)
        exits = new - dense(worst, members)
        if np.linalg.eigvals(exits).real.min() > 0:
            found.number = float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(exits))).max())
        candidates = list(candidate_weights(worst, members))
        found.weights = next((w for w in candidates if falls(found.worst_case(w), w)), None)
        if found.weights or not candidates:
            break
        weights = candidates[-1]
    return found


def eliminate(region: Region) -> tuple[list[Attempt], Region]:
    """All infection at once, or else one disease after another. The last attempt may have failed.

    The region that comes back holds each compartment that empties at 0.
    """
    equations, done = region.equations, list[Attempt]()
    left = list(equations.infected)
    while left:
        by_disease = (set(equations.carrying(c)) for _, c in equations.diagram.diseases)
        parts = [[i for i in left if i in carriers] for carriers in by_disease]
        whole = attempt(region, left)
        others = (attempt(region, part) for part in parts if 0 < len(part) < len(left))
        done.append(whole if whole.weights else next((a for a in others if a.weights), whole))
        if not done[-1].weights:
            break
        left = [i for i in left if i not in done[-1].members]
        region = replace(region, ceilings=region.ceilings | dict.fromkeys(done[-1].members, ZERO))
    return done, region


def vanishes(region: Region, terms: Sum) -> bool:
    bounds = region.upper(terms), region.upper(negative(terms))
    return all(bound and bound.value <= 0 for bound in bounds)


def lyapunov_function(equations: Equations, weights: Weights) -> Expr:
    return total(
        [
            equations.tree(i) if w == 1 else product(number(float(w)), equations.tree(i))
            for i, w in weights.items()
        ]
    )


def describe(equations: Equations, found: Attempt, is_first: bool) -> list[Step]:
    """The bound, and if it decays, the function that shows it."""
    rows: dict[int, list[tuple[Monomial, Exact]]] = {i: [] for i in found.members}
    for (i, j), entry in found.matrix.items():
        rows[i] += [(single(j), entry)] if entry.value else []
    function = equations.unused("Q", "W", "Z", "Psi")
    where = "In the region," if is_first else "As those compartments empty, in the limit"
    aside = ", but for the transfers below" if found.transfers else ""
    steps: list[Step] = [
        f"{where} each rate is at most its value at the bounds, and a loss may be left out{aside}:",
        *(
            Relation(rate_of(equations.tree(i)), "<=", equations.write(dict(terms)))
            for i, terms in rows.items()
        ),
    ]
    if found.transfers:
        steps.append(
            "The transfers move carriers on at a rate that varies. Each is taken at its highest if "
            f"that raises `{function}` below, and else at 0:"
        )
        steps += [
            Relation(
                Expr("rate", (equations.tree(s), equations.tree(t))), "<=", equations.formula(r)
            )
            for (t, s), r in found.transfers.items()
        ]
    if not found.weights:
        return steps
    slopes = np.array([*map(float, found.weights.values())]) @ dense(
        found.worst_case(found.weights), found.members
    )
    falling = [
        Expr("neg", (product(rounded(-0.99 * slope, 3), equations.tree(j)),))
        for j, slope in zip(found.members, slopes, strict=True)
    ]
    return [
        *steps,
        f"These bounds are linear. Their reproduction number is {found.number:.6g}, and because it is "
        "below 1 there are weights with which, in exact arithmetic:",
        Relation(function, "=", lyapunov_function(equations, found.weights)),
        Relation(rate_of(function), "<=", total(falling)),
        f"The inequality is strict, so it holds near the region too. Thus `{function}` is a Lyapunov function, "
        f"and every solution has {equations.names(found.members)} tending to 0.",
    ]
