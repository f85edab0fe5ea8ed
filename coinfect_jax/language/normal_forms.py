"""Deciding by exact algebra whether two formulas are equal."""

import functools
import math
from collections.abc import Collection, Hashable, Mapping
from fractions import Fraction
from typing import NamedTuple

from ..core.expression import Expr
from ..support.polynomials import (
    CONSTANT,
    Monomial,
    Polynomial,
    Ring,
    degree,
    factors_of,
    inverted,
    is_constant,
    multiplied,
    negative,
    single,
)

# A normal form. Its factors are atoms, and no power is negative: a reciprocal is an atom of its own.
Form = Polynomial[Fraction]
FORMS: Ring[Fraction] = Ring()

_ONE: Form = {CONSTANT: Fraction(1)}
_HALF: Form = {CONSTANT: Fraction(1, 2)}
# These two keep a file such as `(a + b + c + d) ** 1000` quick to load. A power or a product that
# passes them stays whole, as one atom.
_HIGHEST_POWER = 16
_MOST_WORK = 20_000
_COMMUTING = ("min", "max", "*")  # the order of their arguments does not matter


def _length(form: Form) -> int:
    """A measure of the work that it makes: its atoms, and the machine words of its coefficients."""
    length = 0
    for monomial, size in form.items():
        words = 1 + (size.numerator * size.denominator).bit_length() // 64
        length += degree(monomial) + words
    return length


def _degree_order(monomial: Monomial) -> tuple[int, list[int]]:
    """By degree, then as in a dictionary. Multiplying two monomials by a third keeps their order."""
    atoms = []
    for atom, power in monomial:
        atoms += [atom] * power
    return len(atoms), atoms


def _divides(divisor: Monomial, monomial: Monomial) -> bool:
    powers = dict(monomial)
    return all(powers.get(atom, 0) >= power for atom, power in divisor)


class _Cancellation(NamedTuple):
    """`a / (a + b)` is `1 - b / (a + b)`. Rewriting it so makes shares of one whole add up to 1."""

    pattern: Monomial
    replacement: Form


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
        self._forms: dict[Expr, Form] = {}
        self._reciprocals: dict[Expr, Form] = {}
        self._atoms: dict[Hashable, int] = {}
        self._reading_compartments: set[int] = set()
        self._cancellations: dict[int, _Cancellation] = {}  # by the reciprocal's atom

    def normal_form(self, tree: Expr) -> Form:
        if tree not in self._forms:
            self._forms[tree] = self._work_out(tree)
        return self._forms[tree]

    def _work_out(self, tree: Expr) -> Form:
        op = tree.op
        if op == "number" and math.isfinite(tree.value):
            as_typed = Fraction(repr(tree.value))  # so that 0.1 + 0.2 is 0.3
            return FORMS.collect([(CONSTANT, as_typed)])
        if op == "name" and tree.value in self._definitions:
            return self.normal_form(self._definitions[tree.value])
        if op == "/":
            return self._product(self.normal_form(tree.args[0]), self._reciprocal(tree.args[1]))
        args = [self.normal_form(arg) for arg in tree.args]
        if op == "+":
            return FORMS.add(*args)
        if op == "neg":
            return negative(args[0])
        if op == "*":
            return self._product(*args)
        if op == "**" and (exponent := self._whole_number(tree.args[1])) is not None:
            return self._power(tree.args[0], exponent)
        if op == "sqrt":
            return self._function("**", [args[0], _HALF])
        if op == "if_positive":
            condition, chosen, otherwise = args
            step = self._function("step", [condition])
            jump = FORMS.add(chosen, negative(otherwise))
            return FORMS.add(otherwise, self._product(step, jump))
        return self._function(op, args, tree.value)

    def _whole_number(self, tree: Expr) -> int | None:
        """Its value, if it is an exponent to multiply out."""
        form = self.normal_form(tree)
        if not is_constant(form):
            return None
        value = form.get(CONSTANT, Fraction(0))
        if value.denominator != 1 or abs(value) > _HIGHEST_POWER:
            return None
        return int(value)

    def _power(self, base: Expr, exponent: int) -> Form:
        if exponent >= 0:
            factor = self.normal_form(base)
        else:
            factor = self._reciprocal(base)
        return functools.reduce(self._product, [factor] * abs(exponent), _ONE)

    def _atom(self, op: str, args: list[Form], label: Hashable = None) -> int:
        """Its serial number, which is the same whenever the arguments have the same normal forms."""
        parts = [frozenset(arg.items()) for arg in args]
        key: Hashable
        if op in _COMMUTING:
            key = (op, label, frozenset(parts))
        else:
            key = (op, label, tuple(parts))
        atom = self._atoms.setdefault(key, len(self._atoms))
        if op == "name" and label in self._compartments:
            self._reading_compartments.add(atom)
        for arg in args:
            if any(map(self._reads_compartment, arg)):
                self._reading_compartments.add(atom)
        return atom

    def _function(self, op: str, args: list[Form], label: Hashable = None) -> Form:
        return {single(self._atom(op, args, label)): Fraction(1)}

    def _reads_compartment(self, monomial: Monomial) -> bool:
        return not self._reading_compartments.isdisjoint(factors_of(monomial))

    def _reciprocal(self, tree: Expr) -> Form:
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

    def _one_over(self, divisor: Form) -> Form:
        """An atom for the reciprocal, with the rule by which it cancels against the divisor."""
        if not divisor:
            return self._function("1/", [divisor])
        leading = max(divisor, key=_degree_order)
        scale = 1 / divisor[leading]
        if leading == CONSTANT:
            return {CONSTANT: scale}
        # With a leading coefficient of 1, multiples of one divisor share an atom.
        divisor = FORMS.scale(scale, divisor)
        atom = self._atom("1/", [divisor])

        # d / d is 1 only if d is not 0, but d / d / d is always 1 / d. So if d is 0 when its
        # compartments are empty, one reciprocal is kept on both sides of the rule.
        kept = CONSTANT
        if all(map(self._reads_compartment, divisor)):
            kept = single(atom)
        over_divisor = multiplied(single(atom), kept)
        others = {monomial: size for monomial, size in divisor.items() if monomial != leading}
        others_share = FORMS.multiply(others, {over_divisor: Fraction(1)})
        self._cancellations[atom] = _Cancellation(
            pattern=multiplied(leading, over_divisor),
            replacement=FORMS.add({kept: Fraction(1)}, negative(others_share)),
        )
        return {single(atom): scale}

    def _product(self, first: Form, second: Form) -> Form:
        """Multiplied out, with every cancellation made. If that is too much work, it stays whole."""
        if _length(first) * _length(second) > _MOST_WORK:
            return self._function("*", [first, second])
        pending = FORMS.multiply(first, second)
        finished = []
        work = 0
        while pending:  # each cancellation leaves lower monomials, so this ends
            rewritten: list[Form] = []
            for monomial, size in pending.items():
                cancelled = self._cancel(monomial)
                if cancelled is None:
                    finished.append((monomial, size))
                    continue
                rewritten.append(FORMS.scale(size, cancelled))
                work += _length(cancelled)
                if work > _MOST_WORK:
                    return self._function("*", [first, second])
            pending = FORMS.add(*rewritten)
        return FORMS.collect(finished)

    def _cancel(self, monomial: Monomial) -> Form | None:
        """The monomial after one cancellation; None if there is none to make."""
        for atom, _ in monomial:
            rule = self._cancellations.get(atom)
            if rule is not None and _divides(rule.pattern, monomial):
                rest = multiplied(monomial, inverted(rule.pattern))
                return FORMS.multiply({rest: Fraction(1)}, rule.replacement)
        return None
