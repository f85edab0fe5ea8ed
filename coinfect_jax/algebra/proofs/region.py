"""A region of states, and exact upper bounds of sums of terms within it.

The proofs replace each rate that varies by a constant that it never exceeds. Bounding each factor
by itself would lose too much: S and V may each be as large as N, but not both at once. So terms that
differ only in one compartment are bounded together, as a linear form times what they share:

    beta * S / N + leak * beta * V / N  =  (beta * S + leak * beta * V) * (1 / N)

Several bounds of such a product are tried, and the tightest is kept. Here the form is at most
max(beta, leak * beta) times N, which cancels the denominator.

Throughout, None means that no bound was found. A step that relies on a sign records it with `given`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, NamedTuple, TypeVar

from ...core.expression import Expr
from ...support.polynomials import CONSTANT, Monomial, multiplied, single, without
from .equations import Equations
from .exact import ONE, ZERO, Exact, largest, one_over, product_of, smallest, tightest, total_of
from .terms import Sum

Linear = Mapping[int, Exact]  # a linear form: positive coefficients, by compartment
Key = TypeVar("Key")


class Total(NamedTuple):
    """A population, and the range of its size."""

    label: Expr
    members: frozenset[int]
    low: Exact
    high: Exact
    is_conserved: bool = False


class _Denominator(NamedTuple):
    """One that is at least `constant` plus the linear form `weights`."""

    constant: Exact
    weights: Linear


@dataclass
class Region:
    """The states that are not negative, and keep within these bounds.

    Attributes:
        totals: Of populations that share no compartment.
        ceilings: Of single compartments.
    """

    equations: Equations
    totals: list[Total] = field(default_factory=list)
    ceilings: dict[int, Exact] = field(default_factory=dict)

    def total_with(self, compartment: int) -> Total | None:
        for total in self.totals:
            if compartment in total.members:
                return total
        return None

    def ends_of_totals(self) -> list[Exact]:
        ends = []
        for total in self.totals:
            ends += [total.low, total.high]
        return ends

    def upper_of_each(self, sums: Mapping[Key, Sum]) -> dict[Key, Exact] | None:
        """None unless every one has a bound."""
        bounds = {}
        for key, terms in sums.items():
            bound = self.upper(terms)
            if bound is not None:
                bounds[key] = bound
        if len(bounds) < len(sums):
            return None
        return bounds

    def upper(self, terms: Sum) -> Exact | None:
        """A number that the sum does not exceed in the region."""
        equations = self.equations
        bounds: list[Exact | None] = [terms.get(CONSTANT, ZERO)]
        linear_losses: dict[int, Exact] = {}
        gains: dict[Monomial, dict[int, Exact]] = {}  # a linear form for each shared part
        for monomial, size in terms.items():
            if monomial == CONSTANT:
                continue
            if not equations.is_non_negative(monomial):
                return None
            size = size.with_its_sign()
            lone = equations.lone_compartment(monomial)
            if size.value < 0 and lone is not None:
                linear_losses[lone] = -size
            elif size.value < 0:
                bounds.append(size * self._least(monomial))
            elif equations.compartments_in(monomial):
                i = self._compartment_to_take_out(monomial)
                gains.setdefault(without(monomial, i), {})[i] = size
            else:
                most = self._most(monomial)
                if most is None:
                    return None
                bounds.append(size * most)

        bounds.append(-self._lower_linear(linear_losses))
        for shared, linear in gains.items():
            bounds.append(tightest(self._product_bounds(linear, shared)))
        return total_of(bounds)

    def _denominator(self, k: int) -> _Denominator | None:
        """None unless the factor is a compartment, or a sum with no negative term."""
        terms = self.equations.as_sum(k)
        if terms is None or not self.equations.has_no_negative_term(terms):
            return None
        constant = terms.get(CONSTANT, ZERO).given(*terms.values())
        return _Denominator(constant, self.equations.linear_part(terms))

    def _denominators(self, monomial: Monomial) -> dict[int, _Denominator]:
        """By factor."""
        found = {}
        for k, power in monomial:
            if power < 0 and (denominator := self._denominator(k)) is not None:
                found[k] = denominator
        return found

    def _compartment_to_take_out(self, monomial: Monomial) -> int:
        """Best is one that a denominator holds too, since S / N is bounded where 1 / N is not."""
        compartments = self.equations.compartments_in(monomial)
        denominators = self._denominators(monomial).values()
        for i in compartments:
            if any(i in denominator.weights for denominator in denominators):
                return i
        return compartments[0]

    def _product_bounds(self, linear: Linear, shared: Monomial) -> Iterator[Exact | None]:
        """Upper bounds of a linear form times a monomial. Each holds by itself."""
        yield product_of(self._upper_linear(linear), self.upper({shared: ONE}))

        for k, (constant, weights) in self._denominators(shared).items():
            if not linear.keys() <= weights.keys():
                continue
            # The form is at most `share` times this denominator.
            other_factors = self.upper({multiplied(shared, single(k)): ONE})
            share = largest(size / weights[i] for i, size in linear.items()).given(constant)
            yield product_of(share, other_factors)

            # Say that the form's compartments add x to the denominator, and the rest adds at least
            # `floor`. As x / (floor + x) rises with x, it is at most its value at x's own bound.
            outside = {i: weights[i] for i in weights.keys() - linear}
            floor = constant + self._lower_linear(outside)
            if floor.value == 0:
                continue
            most = self._upper_linear({i: weights[i] for i in linear})
            if most is not None:
                yield product_of(share * most / (floor + most), other_factors)

    def _upper_linear(self, linear: Linear) -> Exact | None:
        """The sum of a bound for each population's part of the form."""
        by_population: dict[Total | None, dict[int, Exact]] = {}
        for i, size in linear.items():
            by_population.setdefault(self.total_with(i), {})[i] = size

        bounds = []
        for population, part in by_population.items():
            # The bound is piecewise linear in the level, so it is lowest at one of these corners.
            levels = [*dict.fromkeys(part.values()), ZERO]
            bounds.append(tightest(self._at_level(population, part, level) for level in levels))
        return total_of(bounds)

    def _at_level(self, population: Total | None, linear: Linear, level: Exact) -> Exact | None:
        """`level` times the population's size, and any excess over it times that member's ceiling.

        So 3 S + V is at most 1 * N + 2 * (the ceiling of S).
        """
        if level is ZERO:
            base = ZERO
        elif population is None:
            return None
        else:
            base = level * population.high

        shortfalls, excesses = [], []
        for i, size in linear.items():
            if size.value > level.value:
                excess = size - level
                excesses.append(product_of(excess.given(excess), self.ceilings.get(i)))
            else:
                shortfalls.append(level - size)
        return total_of([base.given(*shortfalls), *excesses])

    def _lower_linear(self, linear: Linear) -> Exact:
        """Any one compartment may be empty, so only whole populations count."""
        bound = ZERO.given(*linear.values())
        for total in self.totals:
            if total.members <= linear.keys():
                bound += smallest(linear[i] for i in total.members) * total.low
        return bound

    def _end(self, k: int, side: Literal["inf", "sup"]) -> Exact | None:
        """An end of a factor's range. None if it is negative or infinite."""
        factor = self.equations.factors[k]
        if side == "inf":
            end = factor.range.low
        else:
            end = factor.range.high
        if end in (0, 1):  # these read better as numbers than as "inf" or "sup" of a formula
            return Exact.of(Fraction(end))
        symbol = self.equations.symbols.of(Expr(side, (factor.tree,)), positive=end > 0)
        if not 0 < end < math.inf:
            return None
        return Exact(Fraction(end), symbol)

    def _floor(self, k: int) -> Exact | None:
        """A lower bound of a factor below the line."""
        if self.equations.factors[k].reads_state:
            denominator = self._denominator(k)
            if denominator is not None:
                return denominator.constant + self._lower_linear(denominator.weights)
        return self._end(k, "inf")

    def _most(self, monomial: Monomial) -> Exact | None:
        """An upper bound of one with no compartment above the line."""
        bounds: list[Exact | None] = []
        for k, power in monomial:
            if self.equations.factors[k].range.low < 0:
                return None
            if power > 0:
                bound = self._end(k, "sup")
            else:
                bound = one_over(self._floor(k))
            bounds += [bound] * abs(power)
        return product_of(*bounds)

    def _least(self, monomial: Monomial) -> Exact:
        """A lower bound of one that is not negative, so that 0 will always do."""
        bounds: list[Exact | None] = []
        for k, power in monomial:
            if power > 0:
                bound = self._end(k, "inf")
            else:
                bound = one_over(self._end(k, "sup"))
            bounds += [bound] * abs(power)
        return product_of(*bounds) or ZERO
