"""Sums of terms, each an exact coefficient times powers of factors.

A factor is a compartment, a sum that stays in its brackets, or a function that is known only by its range.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy

from ...core import intervals
from ...core.expression import Expr, number, product, total
from ...core.intervals import Interval
from ..symbolic.symbols import Symbols, shortest
from .exact import Exact

Monomial = tuple[tuple[int, int], ...]  # each factor's number with its power, in order
Sum = Mapping[Monomial, Exact]  # no coefficient is 0

_MOST_TERMS = 100_000


class OutOfReachError(Exception):
    """The equations cannot be multiplied out. The message says why."""


class Factor(NamedTuple):
    tree: Expr
    op: str  # "compartment", "()" for a sum, "varying" for a function of time, or a function's name
    args: tuple[Sum, ...]
    range: Interval  # over all times, and all states that are not negative
    reads_state: bool


def single(factor: int, power: int = 1) -> Monomial:
    return ((factor, power),)


def multiplied(first: Monomial, second: Monomial) -> Monomial:
    powers = dict(first)
    for factor, power in second:
        powers[factor] = powers.get(factor, 0) + power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def without(monomial: Monomial, factor: int) -> Monomial:
    """Divided by that factor."""
    return multiplied(monomial, single(factor, -1))


def negative(terms: Sum) -> Sum:
    return {monomial: -size for monomial, size in terms.items()}


class Terms:
    """The arithmetic of sums. The first factors are the compartments.

    Attributes:
        vanished: Formulas that are 0 at the model's values, and whose terms were therefore dropped.
        labels: The names of some sums, such as `N`, each under the set of its terms.
    """

    def __init__(self, compartments: Sequence[Expr]) -> None:
        self.symbols, self.size = Symbols(), len(compartments)
        self.factors = [
            Factor(tree, "compartment", (), intervals.NON_NEGATIVE, True) for tree in compartments
        ]
        self.vanished: dict[sympy.Expr, None] = {}
        self.labels: dict[object, Expr] = {}
        self._numbers: dict[object, int] = {}

    def collect(self, terms: Iterable[tuple[Monomial, Exact]]) -> Sum:
        sums: dict[Monomial, Exact] = {}
        for monomial, size in terms:
            sums[monomial] = sums[monomial] + size if monomial in sums else size
        self.vanished |= {size.formula: None for size in sums.values() if not size.value}
        return {monomial: size for monomial, size in sums.items() if size.value}

    def add(self, *sums: Sum) -> Sum:
        return self.collect(term for terms in sums for term in terms.items())

    def multiply(self, first: Sum, second: Sum) -> Sum:
        if len(first) * len(second) > _MOST_TERMS:
            raise OutOfReachError(
                f"a rate has over {_MOST_TERMS:,} terms once it is multiplied out"
            )
        return self.collect(
            (multiplied(a, b), x * y) for a, x in first.items() for b, y in second.items()
        )

    def factor(self, op: str, args: Sequence[Sum]) -> int:
        """The number of a bracket or a function."""
        key = (op, *(frozenset(arg.items()) for arg in args))
        if key not in self._numbers:
            trees, ranges = tuple(map(self.write, args)), list(map(self.enclose, args))
            tree = self.labels.get(key[1], trees[0]) if op == "()" else Expr(op, trees)
            span = ranges[0] if op == "()" else intervals.of_function(op, ranges)
            self._numbers[key] = len(self.factors)
            self.factors.append(
                Factor(tree, op, tuple(args), span, any(map(self.reads_state, args)))
            )
        return self._numbers[key]

    def varying(self, tree: Expr, span: Interval) -> int:
        """The number of something that changes within a range, in any way."""
        if tree not in self._numbers:
            self._numbers[tree] = len(self.factors)
            self.factors.append(Factor(tree, "varying", (), span, False))
        return self._numbers[tree]

    def reads_state(self, terms: Sum) -> bool:
        return any(self.factors[k].reads_state for monomial in terms for k, _ in monomial)

    def compartments_in(self, monomial: Monomial) -> list[int]:
        """Those that are factors above the line."""
        return [k for k, power in monomial if k < self.size and power > 0]

    def lone_compartment(self, monomial: Monomial) -> int | None:
        """The compartment that it is, if it is nothing more."""
        is_lone = len(monomial) == 1 and monomial[0][0] < self.size and monomial[0][1] == 1
        return monomial[0][0] if is_lone else None

    def is_non_negative(self, monomial: Monomial) -> bool:
        return all(self.factors[k].range.low >= 0 or power % 2 == 0 for k, power in monomial)

    def enclose(self, terms: Sum, state: Sequence[Interval] | None = None) -> Interval:
        """Its range over all times, and over `state` or else all states."""

        @functools.cache
        def span(k: int) -> Interval:
            factor = self.factors[k]
            if state is None or not factor.reads_state:
                return factor.range
            if k < self.size:
                return state[k]
            args = [self.enclose(arg, state) for arg in factor.args]
            return args[0] if factor.op == "()" else intervals.of_function(factor.op, args)

        found = intervals.point(0)
        for monomial, size in terms.items():
            powers = (intervals.power(span(k), power) for k, power in monomial)
            term = functools.reduce(intervals.times, powers, intervals.point(size.value))
            found = intervals.plus(found, term)
        return found

    def formula(self, size: Exact) -> Expr:
        return self.symbols.write(shortest(size.formula))

    def write(self, terms: Sum) -> Expr:
        """Gains first, then losses."""
        written = []
        for monomial, size in sorted(terms.items(), key=lambda term: term[1].value < 0):
            sides: tuple[list[Expr], list[Expr]] = [], []
            for k, power in monomial:
                tree = self.factors[k].tree
                sides[power < 0].append(
                    tree if abs(power) == 1 else Expr("**", (tree, number(abs(power))))
                )
            above, below = sides
            magnitude = size if size.value > 0 else -size
            if magnitude.formula != 1 or not above:
                above.insert(0, self.formula(magnitude))
            tree = Expr("/", (product(*above), product(*below))) if below else product(*above)
            written.append(tree if size.value > 0 else Expr("neg", (tree,)))
        return total(written)
