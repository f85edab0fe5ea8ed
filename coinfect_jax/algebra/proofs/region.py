"""A region of states, and exact upper bounds of sums of terms within it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from ...core.expression import Expr
from ...support.polynomials import Monomial, multiplied, single, without
from .equations import Equations
from .exact import ONE, ZERO, Exact, largest, product_of, smallest, tightest, total_of
from .terms import Sum

Linear = Mapping[int, Exact]  # positive coefficients, by compartment


class Total(NamedTuple):
    """A population, and the range of its size."""

    label: Expr
    members: frozenset[int]
    low: Exact
    high: Exact
    is_conserved: bool = False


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
        return next((total for total in self.totals if compartment in total.members), None)

    def upper(self, terms: Sum) -> Exact | None:
        """A number that the sum does not exceed in the region. None if there is none to be had."""
        equations, parts = self.equations, [terms.get((), ZERO)]
        gains: dict[Monomial, dict[int, Exact]] = {}
        losses: dict[int, Exact] = {}
        for monomial, size in terms.items():
            if not monomial:
                continue
            if not equations.is_non_negative(monomial):
                return None
            size = size.with_its_sign()
            compartments = equations.compartments_in(monomial)
            if size.value < 0 and equations.lone_compartment(monomial) is not None:
                losses[compartments[0]] = -size
            elif size.value < 0:
                parts.append(size * self._least(monomial))
            elif compartments:
                i = max(compartments, key=lambda i: self._is_divided(i, monomial))
                gains.setdefault(without(monomial, i), {})[i] = size
            elif (most := self._most(monomial)) is None:
                return None
            else:
                parts.append(size * most)
        bounds = [tightest(self._products(linear, rest)) for rest, linear in gains.items()]
        return total_of([*parts, -self._lower_linear(losses), *bounds])

    def _denominator(self, k: int) -> tuple[Exact, Linear] | None:
        """The constant and the linear part of a sum, if it has no negative term."""
        equations, factor = self.equations, self.equations.factors[k]
        if factor.op not in ("()", "compartment"):
            return None
        terms = factor.args[0] if factor.args else {single(k): ONE}
        if any(size.value < 0 or not equations.is_non_negative(m) for m, size in terms.items()):
            return None
        constant = terms.get((), ZERO).given(*terms.values())
        lone = {equations.lone_compartment(m): size for m, size in terms.items()}
        return constant, {i: size for i, size in lone.items() if i is not None}

    def _is_divided(self, i: int, monomial: Monomial) -> bool:
        below = (self._denominator(k) for k, power in monomial if power < 0)
        return any(i in linear for _, linear in filter(None, below))

    def _products(self, linear: Linear, rest: Monomial) -> Iterator[Exact | None]:
        """Upper bounds of a linear form times a monomial: apart, and as a share of each denominator."""
        yield product_of(self._upper_linear(linear), self.upper({rest: ONE}))
        for k, power in rest:
            if power > 0 or not (parts := self._denominator(k)) or linear.keys() - parts[1].keys():
                continue
            constant, weights = parts
            others = self.upper({multiplied(rest, single(k)): ONE})
            share = largest(size / weights[i] for i, size in linear.items()).given(constant)
            yield product_of(share, others)
            # As x / (1 + a x) rises with x, it is at most its value at x's own bound.
            floor = constant + self._lower_linear({i: weights[i] for i in weights.keys() - linear})
            if floor.value and (most := self._upper_linear({i: weights[i] for i in linear})):
                yield product_of(share * most / (floor + most), others)

    def _upper_linear(self, linear: Linear) -> Exact | None:
        homes: dict[Total | None, dict[int, Exact]] = {}
        for i, size in linear.items():
            homes.setdefault(self.total_with(i), {})[i] = size

        def bound(total: Total | None, own: Linear, level: Exact) -> Exact | None:
            """`level` times the population, and what is over that times each one's ceiling."""
            over = {i: size - level for i, size in own.items() if size.value > level.value}
            under = [level - size for i, size in own.items() if i not in over]
            base = ZERO if level is ZERO else product_of(level, total and total.high)
            rest = (product_of(size.given(size), self.ceilings.get(i)) for i, size in over.items())
            return total_of([base, ZERO.given(*under), *rest])

        return total_of(
            tightest(bound(total, own, level) for level in (*dict.fromkeys(own.values()), ZERO))
            for total, own in homes.items()
        )

    def _lower_linear(self, linear: Linear) -> Exact:
        whole = [total for total in self.totals if total.members <= linear.keys()]
        parts = (smallest(linear[i] for i in total.members) * total.low for total in whole)
        return sum(parts, ZERO.given(*linear.values()))

    def _end(self, k: int, side: str) -> Exact | None:
        """The `inf` or `sup` of a factor's range."""
        factor = self.equations.factors[k]
        end = factor.range.low if side == "inf" else factor.range.high
        if end in (0, 1):
            return Exact.of(Fraction(end))
        symbol = self.equations.symbols.of(Expr(side, (factor.tree,)), positive=end > 0)
        return Exact(Fraction(end), symbol) if 0 < end < math.inf else None

    def _most(self, monomial: Monomial) -> Exact | None:
        """Of one with no compartment above the line."""
        bounds: list[Exact | None] = []
        for k, power in monomial:
            if self.equations.factors[k].range.low < 0:
                return None
            if power > 0:
                bounds += [self._end(k, "sup")] * power
                continue
            parts = self._denominator(k) if self.equations.factors[k].reads_state else None
            least = parts[0] + self._lower_linear(parts[1]) if parts else self._end(k, "inf")
            bounds += [ONE / least if least and least.value else None] * -power
        return product_of(*bounds)

    def _least(self, monomial: Monomial) -> Exact:
        ends: list[Exact | None] = []
        for k, power in monomial:
            end = self._end(k, "inf" if power > 0 else "sup")
            ends += [end if power > 0 else ONE / end if end and end.value else None] * abs(power)
        return product_of(*ends) or ZERO
