"""Between our expression trees and SymPy's. Users' names never reach SymPy."""

from collections.abc import Callable
from fractions import Fraction

import sympy

from ...core import operators
from ...core.expression import Expr, name, number, product
from ...core.operators import Operator
from ...core.slopes import slope_of


def _known_by_slope(entry: Operator) -> type[sympy.Function]:
    """A function that SymPy leaves whole. With no slope in the table, it is flat between jumps."""

    def fdiff(call: sympy.Function, argindex: int = 1) -> sympy.Expr:
        if entry.slope is None:
            return sympy.Integer(0)
        return _at(slope_of(entry.name, name("x")), call.args[0])

    return type(entry.name, (sympy.Function,), {"fdiff": fdiff, "is_real": True})


def _at(template: Expr, x: sympy.Expr) -> sympy.Expr:
    """An expression of `x` alone."""
    if template.op == "name":
        return x
    if template.op == "number":
        return sympy.Rational(as_typed(template.value))
    return OPERATORS[template.op](*(_at(arg, x) for arg in template.args))


def _in_sympy(entry: Operator) -> Callable[..., sympy.Expr]:
    if entry.sympy:
        return getattr(sympy, entry.sympy)
    return _known_by_slope(entry)


FUNCTIONS = {entry.name: _in_sympy(entry) for entry in operators.OPERATORS.values() if entry.value}
OPERATORS: dict[str, Callable[..., sympy.Expr]] = FUNCTIONS | {
    "+": sympy.Add,
    "*": sympy.Mul,
    "/": lambda top, bottom: top / bottom,
    "**": sympy.Pow,
    "neg": lambda x: -x,
    "instant": lambda x: 0 * x,
    "mix": lambda x: x,
    "sum": lambda x: x,
    "if_positive": lambda test, a, b: b + (a - b) * sympy.Heaviside(test, 0),
}
_LONGEST_FACTORED = 80  # operations


def as_typed(value: float) -> Fraction:
    """The decimal that prints as this number, so that 0.1 + 0.2 is 0.3."""
    return Fraction(repr(float(value)))


def shortest(x: sympy.Expr) -> sympy.Expr:
    """As it is or factored, whichever is shorter."""
    if x.count_ops() > _LONGEST_FACTORED:
        return x
    return min(x, sympy.factor(x), key=sympy.count_ops)


def _is_better_turned(x: sympy.Add, has_minus: bool) -> bool:
    """Whether a bracket reads better with its sign changed, given any minus before it."""
    if constant := x.as_coeff_Add()[0]:
        return bool(constant < 0)
    losses = sum(term.could_extract_minus_sign() for term in x.args)
    return 2 * losses + has_minus > len(x.args)


class Symbols:
    """Gives a symbol to each name, or to any other tree that SymPy is to leave whole."""

    def __init__(self) -> None:
        self._symbols: dict[Expr, sympy.Symbol] = {}
        self.trees: dict[sympy.Symbol, Expr] = {}

    def of(self, tree: Expr, *, positive: bool = False) -> sympy.Symbol:
        """The first call for a tree says whether it is positive, and sets its place in sums."""
        if tree not in self._symbols:
            symbol = sympy.Symbol(f"x{len(self.trees):06}", real=True, positive=positive or None)
            self._symbols[tree], self.trees[symbol] = symbol, tree
        return self._symbols[tree]

    def write(self, x: sympy.Expr) -> Expr:
        if x.is_Number and x < 0:
            return Expr("neg", (self.write(-x),))
        if x.is_Symbol:
            return self.trees[x]
        if x.is_Integer or (x.is_Rational and x.q > 12):
            return number(float(x))
        if x is sympy.E:
            return Expr("exp", (number(1),))
        if x.is_Add:
            terms = sorted(map(self.write, x.as_ordered_terms()), key=lambda t: t.op == "neg")
            return Expr("+", tuple(terms))
        if x.is_Mul:
            return self._write_product(x)
        if x.is_Rational or (x.is_Pow and x.exp.is_negative):
            return Expr("/", tuple(map(self.write, sympy.fraction(x))))
        if x.is_Pow and x.exp == sympy.S.Half:
            return Expr("sqrt", (self.write(x.base),))
        if isinstance(x, sympy.Heaviside | sympy.sign):
            below = number(0) if isinstance(x, sympy.Heaviside) else number(-1)
            return Expr("if_positive", (self.write(x.args[0]), number(1), below))
        op = {sympy.Pow: "**", **{f: key for key, f in FUNCTIONS.items()}}[x.func]
        return Expr(op, tuple(map(self.write, x.args)))

    def _write_product(self, x: sympy.Mul) -> Expr:
        """With (1 - p), and not -(p - 1)."""
        above: list[Expr] = []
        below: list[Expr] = []
        size, rest = x.as_coeff_Mul()
        for factor in rest.as_ordered_factors():
            base, power = factor.as_base_exp()
            if power.is_Integer and base.is_Add and _is_better_turned(base, bool(size < 0)):
                base, size = -base, size * (-1) ** power
            side = below if power.is_negative else above
            side.append(self.write(base ** (-power if power.is_negative else power)))
        top, bottom = (abs(size.p), size.q) if size.q <= 12 else (abs(float(size)), 1)
        above = [number(top), *above] if top != 1 or not above else above
        below = [number(bottom), *below] if bottom != 1 else below
        tree = Expr("/", (product(*above), product(*below))) if below else product(*above)
        return Expr("neg", (tree,)) if size < 0 else tree
