"""Polynomials in numbered factors, with coefficients of any exact kind.

With S as factor 0, I as 1 and N as 2, the sum `5 - 3 * S * I / N` is

    {(): 5, ((0, 1), (1, 1), (2, -1)): -3}

What a factor stands for is the caller's affair. SymPy's rings would not serve: their factors are
fixed before the first formula is read, and loading a model file would have to import SymPy.
"""

from collections.abc import Iterable, Mapping
from typing import Generic, Protocol, Self, TypeVar


class _Arithmetic(Protocol):
    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __neg__(self) -> Self: ...


Coefficient = TypeVar("Coefficient", bound=_Arithmetic)

# Each factor's number with its power, in the factors' order. A power may be negative, but not 0.
Monomial = tuple[tuple[int, int], ...]
# Each monomial's coefficient, which is not 0. So the polynomial 0 is empty.
Polynomial = Mapping[Monomial, Coefficient]

CONSTANT: Monomial = ()  # the monomial of a constant term


def single(factor: int, power: int = 1) -> Monomial:
    return ((factor, power),)


def multiplied(first: Monomial, second: Monomial) -> Monomial:
    if not first:
        return second
    if not second:
        return first
    powers = dict(first)
    for factor, power in second:
        powers[factor] = powers.get(factor, 0) + power
        if powers[factor] == 0:
            del powers[factor]
    return tuple(sorted(powers.items()))


def inverted(monomial: Monomial) -> Monomial:
    """One over it."""
    return tuple((factor, -power) for factor, power in monomial)


def without(monomial: Monomial, factor: int) -> Monomial:
    """Divided by that factor."""
    return multiplied(monomial, single(factor, -1))


def degree(monomial: Monomial) -> int:
    return sum(power for _, power in monomial)


def factors_of(monomial: Monomial) -> list[int]:
    return [factor for factor, _ in monomial]


def factors_in(monomials: Iterable[Monomial]) -> set[int]:
    """Of any of them, as of a polynomial's terms."""
    factors: set[int] = set()
    for monomial in monomials:
        factors.update(factors_of(monomial))
    return factors


def negative(polynomial: Polynomial[Coefficient]) -> Polynomial[Coefficient]:
    return {monomial: -size for monomial, size in polynomial.items()}


def is_constant(polynomial: Polynomial[Coefficient]) -> bool:
    return all(monomial == CONSTANT for monomial in polynomial)


class Ring(Generic[Coefficient]):
    """The arithmetic of polynomials. Terms keep the order in which they first appear."""

    def cancels(self, size: Coefficient) -> bool:
        """Whether a term with this coefficient is dropped."""
        return not size

    def collect(self, terms: Iterable[tuple[Monomial, Coefficient]]) -> Polynomial[Coefficient]:
        """Adds up like terms."""
        sums: dict[Monomial, Coefficient] = {}
        for monomial, size in terms:
            if monomial in sums:
                sums[monomial] = sums[monomial] + size
            else:
                sums[monomial] = size
        return {monomial: size for monomial, size in sums.items() if not self.cancels(size)}

    def add(self, *polynomials: Polynomial[Coefficient]) -> Polynomial[Coefficient]:
        terms: list[tuple[Monomial, Coefficient]] = []
        for polynomial in polynomials:
            terms.extend(polynomial.items())
        return self.collect(terms)

    def multiply(
        self, first: Polynomial[Coefficient], second: Polynomial[Coefficient]
    ) -> Polynomial[Coefficient]:
        terms = []
        for left, left_size in first.items():
            for right, right_size in second.items():
                terms.append((multiplied(left, right), left_size * right_size))
        return self.collect(terms)

    def scale(
        self, size: Coefficient, polynomial: Polynomial[Coefficient]
    ) -> Polynomial[Coefficient]:
        return self.collect((monomial, size * own) for monomial, own in polynomial.items())
