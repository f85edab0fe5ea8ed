"""The polynomials in which the proofs hold a model's equations.

A coefficient is `Exact`. A factor is a compartment, a sum that stays in its brackets, or a function
that is known only by its range. So `beta * S * I / N` is one term, with the coefficient `beta` and
the factors S, I and (S + I + R), the last to the power -1.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy

from ...core import intervals
from ...core.expression import Expr, number, product, total
from ...core.intervals import Interval
from ...core.operators import range_of
from ...support.polynomials import Monomial, Polynomial, Ring, factors_in, single
from ..symbolic.symbols import Symbols, shortest
from .exact import ONE, Exact

Sum = Polynomial[Exact]

_MOST_TERMS = 100_000  # of one product. Each costs a product in SymPy, so more would seem to hang


class OutOfReachError(Exception):
    """The equations cannot be multiplied out. The message says why."""


class Factor(NamedTuple):
    tree: Expr
    op: str  # "compartment", "()" for a sum, "varying" for a function of time, or a function's name
    args: tuple[Sum, ...]
    range: Interval  # over all times, and all states that are not negative
    reads_state: bool


class Terms(Ring[Exact]):
    """The arithmetic of sums. The first factors are the compartments.

    Attributes:
        vanished: Formulas that are 0 at the model's values, and whose terms were therefore dropped.
        labels: The names of some sums, such as `N`, each under the set of its terms.
    """

    def __init__(self, compartments: Sequence[Expr]) -> None:
        self.symbols = Symbols()
        self.size = len(compartments)
        self.factors = [
            Factor(tree, "compartment", (), intervals.NON_NEGATIVE, True) for tree in compartments
        ]
        self.vanished: dict[sympy.Expr, None] = {}
        self.labels: dict[object, Expr] = {}
        self._numbers: dict[object, int] = {}

    def cancels(self, size: Exact) -> bool:
        """A proof that drops a term holds only while its formula is 0, so the formula is noted."""
        if size.value != 0:
            return False
        self.vanished[size.formula] = None
        return True

    def multiply(self, first: Sum, second: Sum) -> Sum:
        if len(first) * len(second) > _MOST_TERMS:
            raise OutOfReachError(
                f"a rate has over {_MOST_TERMS:,} terms once it is multiplied out"
            )
        return super().multiply(first, second)

    def factor(self, op: str, args: Sequence[Sum]) -> int:
        """The number of a bracket or a function."""
        contents = [frozenset(arg.items()) for arg in args]
        key = (op, *contents)
        if key in self._numbers:
            return self._numbers[key]
        trees = tuple(map(self.write, args))
        ranges = list(map(self.enclose, args))
        if op == "()":
            tree = self.labels.get(contents[0], trees[0])
            span = ranges[0]
        else:
            tree = Expr(op, trees)
            span = range_of(op, ranges)
        reads_state = any(map(self.reads_state, args))
        self._numbers[key] = len(self.factors)
        self.factors.append(Factor(tree, op, tuple(args), span, reads_state))
        return self._numbers[key]

    def varying(self, tree: Expr, span: Interval) -> int:
        """The number of something that changes within a range, in any way."""
        if tree not in self._numbers:
            self._numbers[tree] = len(self.factors)
            self.factors.append(Factor(tree, "varying", (), span, False))
        return self._numbers[tree]

    def reads_state(self, terms: Sum) -> bool:
        return any(self.factors[k].reads_state for k in factors_in(terms))

    def compartments_in(self, monomial: Monomial) -> list[int]:
        """Those that are factors above the line."""
        return [k for k, power in monomial if k < self.size and power > 0]

    def holds_any(self, monomial: Monomial, compartments: Iterable[int]) -> bool:
        """Whether one of these compartments is a factor above the line."""
        return not set(self.compartments_in(monomial)).isdisjoint(compartments)

    def lone_compartment(self, monomial: Monomial) -> int | None:
        """The compartment that it is, if it is nothing more."""
        if len(monomial) != 1:
            return None
        ((k, power),) = monomial
        if k < self.size and power == 1:
            return k
        return None

    def is_non_negative(self, monomial: Monomial) -> bool:
        return all(self.factors[k].range.low >= 0 or power % 2 == 0 for k, power in monomial)

    def has_no_negative_term(self, terms: Sum) -> bool:
        """At any time, and any state that is not negative."""
        is_positive = all(size.value > 0 for size in terms.values())
        return is_positive and all(map(self.is_non_negative, terms))

    def as_sum(self, k: int) -> Sum | None:
        """The terms of a factor that is a bracket or a compartment."""
        factor = self.factors[k]
        if factor.op == "compartment":
            return {single(k): ONE}
        if factor.op == "()":
            return factor.args[0]
        return None

    def linear_part(self, terms: Sum) -> dict[int, Exact]:
        """The coefficient of each compartment that is a term by itself."""
        coefficients = {}
        for monomial, size in terms.items():
            compartment = self.lone_compartment(monomial)
            if compartment is not None:
                coefficients[compartment] = size
        return coefficients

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
            if factor.op == "()":
                return args[0]
            return range_of(factor.op, args)

        found = intervals.point(0)
        for monomial, size in terms.items():
            term = intervals.point(size.value)
            for k, power in monomial:
                term = intervals.times(term, intervals.power(span(k), power))
            found = intervals.plus(found, term)
        return found

    def formula(self, size: Exact) -> Expr:
        return self.symbols.write(shortest(size.formula))

    def write(self, terms: Sum) -> Expr:
        """Gains first, then losses."""
        gains, losses = [], []
        for monomial, size in terms.items():
            if size.value > 0:
                gains.append(self._write_term(monomial, size))
            else:
                losses.append(Expr("neg", (self._write_term(monomial, -size),)))
        return total(gains + losses)

    def _write_term(self, monomial: Monomial, size: Exact) -> Expr:
        above, below = [], []
        for k, power in monomial:
            tree = self.factors[k].tree
            if abs(power) != 1:
                tree = Expr("**", (tree, number(abs(power))))
            if power > 0:
                above.append(tree)
            else:
                below.append(tree)
        if size.formula != 1 or not above:
            above.insert(0, self.formula(size))
        if not below:
            return product(*above)
        return Expr("/", (product(*above), product(*below)))
