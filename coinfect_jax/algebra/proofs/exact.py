"""Exact numbers that remember their formula in the parameters, and what was assumed of those."""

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
        more = (need for sign in signs for need in (sign.formula, *sign.needs))
        return replace(self, needs=self.needs.union(more))

    def with_its_sign(self) -> "Exact":
        return self.given(self if self.value >= 0 else -self)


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
    """None stands for no bound."""
    found = ZERO
    for bound in bounds:
        if bound is None:
            return None
        found += bound
    return found


def product_of(*bounds: Exact | None) -> Exact | None:
    found = ONE
    for bound in bounds:
        if bound is None:
            return None
        found *= bound
    return found
