"""That infection dies out from every state, by a linear Lyapunov function.

Write the equations of the infected as x' = M x, where M varies with the state. Putting each entry at
its upper bound in the invariant region gives x' <= (F - V) x, with constant matrices. If that linear
system decays, `linear` finds weights w that show it, and w x falls in the model too.

Two refinements let this reach models of two diseases.

- Catching a second disease moves a carrier of the first from one of its compartments to another, at
  a rate that varies. Bounding the gain and the loss apart would create carriers. So such a transfer
  stays whole, and is taken at whichever extreme is worse for w x.
- If all infection together has no such bound, one disease alone may. Its compartments then tend to
  0, which tightens the bounds for the next.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...core.expression import Expr, number, product, total
from ...core.topology import is_new_infection
from ...support.polynomials import CONSTANT, Monomial, negative, single, without
from .argument import Relation, Step, rate_of, rounded
from .equations import Equations
from .exact import ZERO, Exact
from .linear import Pair, Weights, candidate_weights, dense, falls
from .region import Region
from .terms import Sum

_Terms = list[tuple[Monomial, Exact]]  # not yet added up

# Slopes are printed to three digits. They are first made 1% gentler, so that what is printed is true.
_GENTLER = 0.99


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


def _column(
    equations: Equations, monomial: Monomial, members: Collection[int], source: int | None
) -> int | None:
    """The member to which a term is put down: the infectious one in its rate, or else its source."""
    own = [k for k in equations.compartments_in(monomial) if k in members]
    for k in own:
        if k != source:
            return k
    if own:
        return source
    return None


def coefficients(equations: Equations, members: Collection[int]) -> Coefficients:
    infection: dict[Pair, _Terms] = defaultdict(list)
    other: dict[Pair, _Terms] = defaultdict(list)
    transfers: dict[Pair, _Terms] = defaultdict(list)
    rest: _Terms = []
    for flux in equations.fluxes:
        source, target = flux.source, flux.target
        if source not in members and target not in members:
            continue
        is_new = flux.arrow is not None and is_new_infection(equations.diagram, flux.arrow)
        for monomial, size in flux.amount.items():
            column = _column(equations, monomial, members, source)
            if column is None and target in members:
                rest.append((monomial, size))
                continue
            if column is None:
                rest.append((monomial, -size))
                continue

            rate = without(monomial, column)
            if target is not None and target in members:
                if column == source and size.value > 0 and equations.reads_state({rate: size}):
                    transfers[target, column].append((rate, size))
                    continue
                is_by_contact = column != source and rate != CONSTANT
                if is_new or is_by_contact:
                    infection[target, column].append((rate, size))
                else:
                    other[target, column].append((rate, size))
            if source is not None and source in members:
                other[source, column].append((rate, -size))

    def added_up(table: dict[Pair, _Terms]) -> dict[Pair, Sum]:
        return {pair: equations.collect(terms) for pair, terms in table.items()}

    return Coefficients(
        added_up(infection), added_up(other), added_up(transfers), equations.collect(rest)
    )


def values_of(matrix: Mapping[Pair, Exact]) -> dict[Pair, Fraction]:
    return {pair: entry.value for pair, entry in matrix.items()}


@dataclass
class Attempt:
    """The bound x' <= (F - V) x for some compartments, and weights if it decays.

    Attributes:
        number: The spectral radius of F / V. It is infinite if there is no such bound. It is only
            reported: the weights are the proof.
        matrix: F - V, apart from the transfers.
        transfers: The highest rate of each, by target and source.
    """

    members: list[int]
    number: float = np.inf
    matrix: dict[Pair, Exact] = field(default_factory=dict)
    transfers: dict[Pair, Exact] = field(default_factory=dict)
    weights: Weights | None = None

    def worst_case(self, weights: Weights) -> dict[Pair, Fraction]:
        """With each transfer at its fastest if it leads to a greater weight, and else stopped."""
        matrix = values_of(self.matrix)
        for (target, source), rate in self.transfers.items():
            if weights[target] > weights[source]:
                matrix[target, source] = matrix.get((target, source), 0) + rate.value
                matrix[source, source] = matrix.get((source, source), 0) - rate.value
        return matrix


def attempt(region: Region, members: list[int]) -> Attempt:
    parts = coefficients(region.equations, set(members))
    infection = region.upper_of_each(parts.infection)
    other = region.upper_of_each(parts.other)
    transfers = region.upper_of_each(parts.transfers)
    imports = region.upper(parts.rest)
    if infection is None or other is None or transfers is None:
        return Attempt(members)
    if imports is None or imports.value > 0:
        return Attempt(members)

    matrix = dict(other)
    for pair, entry in infection.items():
        matrix[pair] = entry + other.get(pair, ZERO)
    found = Attempt(members, matrix=matrix, transfers=transfers)
    _seek_weights(found, dense(values_of(infection), members))
    return found


def _seek_weights(found: Attempt, new_infections: np.ndarray) -> None:
    """Fills in the attempt's `number`, and its `weights` if there are any.

    The worst case depends on the weights, and they on it. So we start with equal weights, which stop
    every transfer, and each pass takes the worst case for the last one's weights.
    """
    weights = dict.fromkeys(found.members, Fraction(1))
    for _ in range(1 + len(found.transfers)):
        worst = found.worst_case(weights)
        exits = new_infections - dense(worst, found.members)
        if np.linalg.eigvals(exits).real.min() > 0:
            next_generation = new_infections @ np.linalg.inv(exits)
            found.number = float(np.abs(np.linalg.eigvals(next_generation)).max())

        candidates = list(candidate_weights(worst, found.members))
        if not candidates:
            return
        for candidate in candidates:
            if falls(found.worst_case(candidate), candidate):
                found.weights = candidate
                return
        weights = candidates[-1]  # the most precise


def _next_to_empty(region: Region, left: list[int]) -> Attempt:
    """All that are `left`, or else those of one disease. If none works, the failure for all."""
    whole = attempt(region, left)
    if whole.weights:
        return whole
    equations = region.equations
    for _, compartments in equations.diagram.diseases:
        carriers = set(equations.carrying(compartments))
        part = [i for i in left if i in carriers]
        if 0 < len(part) < len(left):
            alone = attempt(region, part)
            if alone.weights:
                return alone
    return whole


def eliminate(region: Region) -> tuple[list[Attempt], Region]:
    """All infection at once, or else one disease after another. The last attempt may have failed.

    The region that comes back holds each compartment that empties at 0.
    """
    attempts = []
    left = list(region.equations.infected)
    while left:
        found = _next_to_empty(region, left)
        attempts.append(found)
        if not found.weights:
            break
        left = [i for i in left if i not in found.members]
        region = replace(region, ceilings=region.ceilings | dict.fromkeys(found.members, ZERO))
    return attempts, region


def vanishes(region: Region, terms: Sum) -> bool:
    """Whether it is 0 throughout the region."""
    above = region.upper(terms)
    below = region.upper(negative(terms))
    if above is None or below is None:
        return False
    return above.value <= 0 and below.value <= 0


def lyapunov_function(equations: Equations, weights: Weights) -> Expr:
    terms = []
    for i, weight in weights.items():
        if weight == 1:
            terms.append(equations.tree(i))
        else:
            terms.append(product(number(float(weight)), equations.tree(i)))
    return total(terms)


def describe(equations: Equations, found: Attempt, is_first: bool) -> list[Step]:
    """The bound, and if it decays, the function that shows it."""
    function = equations.unused("Q", "W", "Z", "Psi")
    steps = _describe_bounds(equations, found, is_first)
    if found.transfers:
        steps.append(
            "The transfers move carriers on at a rate that varies. Each is taken at its highest if "
            f"that raises `{function}` below, and else at 0:"
        )
    for (target, source), highest in found.transfers.items():
        rate = Expr("rate", (equations.tree(source), equations.tree(target)))
        steps.append(Relation(rate, "<=", equations.formula(highest)))
    if not found.weights:
        return steps

    weights = np.array([float(weight) for weight in found.weights.values()])
    slopes = weights @ dense(found.worst_case(found.weights), found.members)
    falling = []
    for j, slope in zip(found.members, slopes, strict=True):
        speed = rounded(-_GENTLER * slope, 3)
        falling.append(Expr("neg", (product(speed, equations.tree(j)),)))
    return [
        *steps,
        f"These bounds are linear. Their reproduction number is {found.number:.6g}, and because it is "
        "below 1 there are weights with which, in exact arithmetic:",
        Relation(function, "=", lyapunov_function(equations, found.weights)),
        Relation(rate_of(function), "<=", total(falling)),
        f"The inequality is strict, so it holds near the region too. Thus `{function}` is a Lyapunov function, "
        f"and every solution has {equations.names(found.members)} tending to 0.",
    ]


def _describe_bounds(equations: Equations, found: Attempt, is_first: bool) -> list[Step]:
    opening = "As those compartments empty, in the limit"
    if is_first:
        opening = "In the region,"
    aside = ""
    if found.transfers:
        aside = ", but for the transfers below"
    steps: list[Step] = [
        f"{opening} each rate is at most its value at the bounds, and a loss may be left out{aside}:"
    ]
    rows: dict[int, dict[Monomial, Exact]] = {i: {} for i in found.members}
    for (i, j), entry in found.matrix.items():
        if entry.value != 0:
            rows[i][single(j)] = entry
    for i, terms in rows.items():
        steps.append(Relation(rate_of(equations.tree(i)), "<=", equations.write(terms)))
    return steps
