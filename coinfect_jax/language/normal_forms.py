"""Deciding by exact algebra whether two formulas are equal."""

import functools
import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from ..core.expression import Expr

# A product of atoms: their serial numbers in order, each repeated as often as its power.
Monomial = tuple[int, ...]
# A sum of monomials, each with a coefficient that is not 0.
Polynomial = Mapping[Monomial, Fraction]

_ONE: Polynomial = {(): Fraction(1)}
_HIGHEST_POWER = 16
_MOST_WORK = 20_000  # for one product. Past it, the product stays whole


def add(*polynomials: Polynomial) -> Polynomial:
    return _collect(term for polynomial in polynomials for term in polynomial.items())


def times(factor: Fraction | int, polynomial: Polynomial) -> Polynomial:
    return _collect((monomial, factor * size) for monomial, size in polynomial.items())


def _collect(terms: Iterable[tuple[Monomial, Fraction]]) -> dict[Monomial, Fraction]:
    sums: dict[Monomial, Fraction] = {}
    for monomial, coefficient in terms:
        sums[monomial] = sums.get(monomial, 0) + coefficient
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient}


def _multiply_out(first: Polynomial, second: Polynomial) -> dict[Monomial, Fraction]:
    return _collect(
        (tuple(sorted(a + b)), x * y) for a, x in first.items() for b, y in second.items()
    )


def _length(polynomial: Polynomial) -> int:
    """Its atoms and the machine words of its coefficients."""
    return sum(
        1 + len(monomial) + (size.numerator * size.denominator).bit_length() // 64
        for monomial, size in polynomial.items()
    )


def _degree_order(monomial: Monomial) -> tuple[int, Monomial]:
    return len(monomial), monomial


class _Cancellation(NamedTuple):
    """`a / (a + b)` is `1 - b / (a + b)`. Rewriting it so makes shares of one whole add up to 1."""

    pattern: Counter[int]
    replacement: Polynomial


class Algebra:
    """Gives formulas a normal form: a sum of products of atoms, with exact rational coefficients.

    An atom is a name, the reciprocal of a sum or of a name, or a function of normal forms. Formulas
    with the same normal form are equal wherever both are defined. The converse does not hold:
    `exp(a) * exp(b)` and `exp(a + b)` differ. Only forms from one `Algebra` can be compared.

    Args:
        definitions: Names to write out. They must hold no cycle.
        compartments: Names that are often 0. As 0 / 0 is 0, `I / I` is then not taken for 1.
    """

    def __init__(self, definitions: Mapping[str, Expr], compartments: Collection[str] = ()) -> None:
        self._definitions, self._compartments = definitions, compartments
        self._forms: dict[Expr, Polynomial] = {}
        self._reciprocals: dict[Expr, Polynomial] = {}
        self._atoms: dict[Hashable, int] = {}
        self._reading_compartments: set[int] = set()
        self._cancellations: dict[int, _Cancellation] = {}  # by the reciprocal's atom

    def normal_form(self, tree: Expr) -> Polynomial:
        if tree not in self._forms:
            self._forms[tree] = self._work_out(tree)
        return self._forms[tree]

    def _work_out(self, tree: Expr) -> Polynomial:
        op = tree.op
        if op == "number" and math.isfinite(tree.value):
            return times(Fraction(repr(tree.value)), _ONE)  # as typed, so 0.1 + 0.2 is 0.3
        if op == "name" and tree.value in self._definitions:
            return self.normal_form(self._definitions[tree.value])
        if op == "/":
            return self._product(self.normal_form(tree.args[0]), self._reciprocal(tree.args[1]))
        args = [self.normal_form(arg) for arg in tree.args]
        if op == "+":
            return add(*args)
        if op == "neg":
            return times(-1, args[0])
        if op == "*":
            return self._product(*args)
        if op == "**" and (exponent := self._whole_number(tree.args[1])) is not None:
            return self._power(tree.args[0], exponent)
        if op == "sqrt":
            return self._function("**", [args[0], times(Fraction(1, 2), _ONE)])
        if op == "if_positive":
            condition, chosen, otherwise = args
            step = self._function("step", [condition])
            return add(otherwise, self._product(step, add(chosen, times(-1, otherwise))))
        return self._function(op, args, tree.value)

    def _whole_number(self, tree: Expr) -> int | None:
        form = self.normal_form(tree)
        value = form.get((), Fraction(0))
        is_small = value.denominator == 1 and abs(value) <= _HIGHEST_POWER
        return int(value) if is_small and not any(form) else None

    def _power(self, base: Expr, exponent: int) -> Polynomial:
        factor = self.normal_form(base) if exponent >= 0 else self._reciprocal(base)
        return functools.reduce(self._product, [factor] * abs(exponent), _ONE)

    def _atom(self, op: str, args: list[Polynomial], label: Hashable = None) -> int:
        parts = [frozenset(arg.items()) for arg in args]
        key = (op, label, frozenset(parts) if op in ("min", "max", "*") else tuple(parts))
        atom = self._atoms.setdefault(key, len(self._atoms))
        is_compartment = op == "name" and label in self._compartments
        if is_compartment or any(self._reads_compartment(m) for arg in args for m in arg):
            self._reading_compartments.add(atom)
        return atom

    def _function(self, op: str, args: list[Polynomial], label: Hashable = None) -> Polynomial:
        return {(self._atom(op, args, label),): Fraction(1)}

    def _reads_compartment(self, monomial: Monomial) -> bool:
        return not self._reading_compartments.isdisjoint(monomial)

    def _reciprocal(self, tree: Expr) -> Polynomial:
        """Factor by factor, so that `a / (b * c)` is `a / b / c`."""
        if tree in self._reciprocals:
            return self._reciprocals[tree]
        if tree.op == "name" and tree.value in self._definitions:
            form = self._reciprocal(self._definitions[tree.value])
        elif tree.op == "*":
            form = self._product(*map(self._reciprocal, tree.args))
        elif tree.op == "/":
            form = self._product(self._reciprocal(tree.args[0]), self.normal_form(tree.args[1]))
        elif tree.op == "**" and (exponent := self._whole_number(tree.args[1])) is not None:
            form = self._power(tree.args[0], -exponent)
        else:
            form = self._one_over(self.normal_form(tree))
        self._reciprocals[tree] = form
        return form

    def _one_over(self, divisor: Polynomial) -> Polynomial:
        if not divisor:
            return self._function("1/", [divisor])
        leading = max(divisor, key=_degree_order)
        scale = 1 / divisor[leading]
        if not leading:
            return {(): scale}
        divisor = times(scale, divisor)
        atom = self._atom("1/", [divisor])
        # d / d is 1 only if d is not 0, but d / d / d is always 1 / d.
        kept = (atom,) if all(map(self._reads_compartment, divisor)) else ()
        others = {monomial: -size for monomial, size in divisor.items() if monomial != leading}
        self._cancellations[atom] = _Cancellation(
            Counter((*leading, atom, *kept)),
            add({kept: Fraction(1)}, _multiply_out(others, {(atom, *kept): Fraction(1)})),
        )
        return {(atom,): scale}

    def _product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        if _length(first) * _length(second) > _MOST_WORK:
            return self._function("*", [first, second])
        pending, finished, work = _multiply_out(first, second), [], 0
        while pending:  # each cancellation leaves lower monomials, so this ends
            rewritten: list[Polynomial] = []
            for monomial, coefficient in pending.items():
                cancelled = self._cancel(monomial)
                if cancelled is None:
                    finished.append((monomial, coefficient))
                    continue
                rewritten.append(times(coefficient, cancelled))
                work += _length(cancelled)
                if work > _MOST_WORK:
                    return self._function("*", [first, second])
            pending = dict(add(*rewritten))
        return _collect(finished)

    def _cancel(self, monomial: Monomial) -> Polynomial | None:
        """The monomial after one cancellation; None if there is none to make."""
        for atom in monomial:
            rule = self._cancellations.get(atom)
            if rule is not None and rule.pattern <= Counter(monomial):
                rest = tuple((Counter(monomial) - rule.pattern).elements())
                return _multiply_out({rest: Fraction(1)}, rule.replacement)
        return None
