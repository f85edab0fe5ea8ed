"""Exact numbers that remember their formula in the parameters, and what was assumed of those.

A proof is made at the model's values, but should say what it needs of them. To take the larger of
`beta` and `leak * beta`, it compares their values. The result has the formula `beta`, and needs
`beta - leak * beta` not to be negative. Arithmetic passes such needs on, and the claim prints them.

Where a number is an upper bound, None means that there is none.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

import sympy


@dataclass(frozen=True, slots=True)
class Exact:
    """Every decision is taken on `value`, and leaves in `needs` what it asks of other values.

    Attributes:
        value: At the model's parameters.
        formula: In the parameters.
        needs: Formulas that must not be negative, for the bound that this is to hold.
    """

    value: Fraction
    formula: sympy.Expr
    needs: frozenset[sympy.Expr] = frozenset()

    @classmethod
    def of(cls, value: Fraction | int) -> "Exact":
        return cls(Fraction(value), sympy.Rational(value))

    def __add__(self, other: "Exact") -> "Exact":
        return Exact(
            self.value + other.value, self.formula + other.formula, self.needs | other.needs
        )

    def __neg__(self) -> "Exact":
        return Exact(-self.value, -self.formula, self.needs)

    def __sub__(self, other: "Exact") -> "Exact":
        return self + -other

    def __mul__(self, other: "Exact") -> "Exact":
        return Exact(
            self.value * other.value, self.formula * other.formula, self.needs | other.needs
        )

    def __truediv__(self, other: "Exact") -> "Exact":
        return Exact(
            self.value / other.value, self.formula / other.formula, self.needs | other.needs
        )

    def given(self, *signs: "Exact") -> "Exact":
        """The same, provided that none of `signs` is negative."""
        assert all(sign.value >= 0 for sign in signs)
        needs = set(self.needs)
        for sign in signs:
            needs.add(sign.formula)
            needs.update(sign.needs)
        return replace(self, needs=frozenset(needs))

    def with_its_sign(self) -> "Exact":
        """The same, provided that its sign stays as it is."""
        if self.value >= 0:
            return self.given(self)
        return self.given(-self)


ZERO, ONE = Exact.of(0), Exact.of(1)


def largest(numbers: Iterable[Exact]) -> Exact:
    """Provided that it stays so."""
    distinct = list(dict.fromkeys(numbers))
    top = max(distinct, key=lambda number: number.value)
    return top.given(*(top - other for other in distinct))


def smallest(numbers: Iterable[Exact]) -> Exact:
    return -largest(-number for number in numbers)


def tightest(bounds: Iterable[Exact | None]) -> Exact | None:
    """The lowest of several upper bounds, each of which holds by itself."""
    return min(filter(None, bounds), key=lambda bound: bound.value, default=None)


def total_of(bounds: Iterable[Exact | None]) -> Exact | None:
    found = ZERO
    for bound in bounds:
        if bound is None:
            return None
        found += bound
    return found


def one_over(bound: Exact | None) -> Exact | None:
    if bound is None or bound.value == 0:
        return None
    return ONE / bound


def product_of(*bounds: Exact | None) -> Exact | None:
    found = ONE
    for bound in bounds:
        if bound is None:
            return None
        found *= bound
    return found
