"""The table of functions: all that the package knows about each of them.

The parser, the solver, Taylor's method, the proofs, SymPy, LaTeX and SBML each fold over a tree
with this table. So a new function is one entry in `OPERATORS`. Arithmetic (+ - * / **) and the
functions of groups are the grammar itself, and each fold spells those out.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..support.arrays import Array, Numeric
from . import intervals
from .expression import Expr, number, product, total
from .intervals import Interval

TWO_OR_MORE = -1
_LOG_OF_ZERO = math.log(np.finfo(float).tiny)  # finite, so that 0 * log(0) is 0


@dataclass(frozen=True)
class Jump:
    """How a function jumps, which the solver needs to differentiate by the time of the jump.

    Attributes:
        edge: From the arguments' trees to a continuous expression that changes sign at each jump.
        on_side: `on_side(xp, is_positive, *arguments)` is the value if the edge had that sign.
    """

    edge: Callable[..., Expr]
    on_side: Callable[..., Array]


@dataclass(frozen=True)
class Operator:
    """One function. Each field may be left out, but for one of `value` and `meaning`.

    Attributes:
        name: As users type it.
        value: `value(xp, *arguments)`, where `xp` is NumPy, `jax.numpy` or the like.
        meaning: Or, from the arguments' trees to a tree of other operators with the same value.
        arguments: How many it takes, or `TWO_OR_MORE`.
        slope: The derivative of a smooth function, as an expression of `x`. It gives the rule for
            Taylor's method, NumPy's derivatives and SymPy's.
        range: From intervals that hold the arguments to one that holds the value, for proofs.
        at_zero: The value at 0, of a function that is infinitely steep there and undefined below.
        kinks: From the arguments' trees to those whose change of sign makes a corner.
        jump: If it is not continuous.
        period: From the arguments' trees to its period in the first.
        sympy: SymPy's name for it. With none, SymPy knows it only by its slope.
        sbml: MathML's name for it. With none, SBML refuses it.
        is_public: False for what only the package itself writes.
    """

    name: str
    value: Callable[..., Array] | None = None
    meaning: Callable[..., Expr] | None = None
    arguments: int = 1
    slope: str | None = None
    range: Callable[..., Interval] | None = None
    at_zero: float | None = None
    kinks: Callable[..., list[Expr]] | None = None
    jump: Jump | None = None
    period: Callable[..., Expr] | None = None
    sympy: str | None = None
    sbml: str | None = None
    is_public: bool = True


def _special(xp: ModuleType) -> ModuleType:
    """The special functions that go with a library of arrays."""
    if xp is math:
        return math
    if xp is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def _log1p(xp: ModuleType, x: Array) -> Array:
    if xp is math:
        return xp.log1p(x)
    if xp is np and np.iscomplexobj(x):
        # NumPy's own loses a small real part. The imaginary part is only a complex step.
        return _log1p(np, x.real) + 1j * x.imag / (1 + x.real)
    is_zero = x == -1
    return xp.where(is_zero, _LOG_OF_ZERO, xp.log1p(xp.where(is_zero, 0.0, x)))


def _differences(*trees: Expr) -> list[Expr]:
    return [total([a, Expr("neg", (b,))]) for a, b in itertools.combinations(trees, 2)]


def _zigzag(xp: ModuleType, x: Array) -> Array:
    """The distance to the nearest whole number: positive where floor(x) is even, else negative."""
    whole = xp.floor(x)
    sign = 1 - 2 * (whole - 2 * xp.floor(whole / 2))
    distance = xp.minimum(x - whole, whole + 1 - x)
    # The tiny term gives a whole number the sign of the stretch that it begins.
    return sign * (distance + 1e-300)


def _floor_on_side(xp: ModuleType, is_even: Array, x: Array) -> Array:
    """The even or the odd one of the two values that `floor` has around its nearest jump."""
    even = 2 * xp.floor((x + 0.5) / 2)
    odd = 2 * xp.floor((x - 0.5) / 2) + 1
    return xp.where(is_even, even, odd)


def _remainder(a: Expr, b: Expr) -> Expr:
    """With the sign of `b`, as in Python, R, and MATLAB's `mod`."""
    whole_times = Expr("floor", (Expr("/", (a, b)),))
    return total([a, Expr("neg", (product(b, whole_times),))])


_TABLE = [
    Operator(
        "exp",
        lambda xp, x: xp.exp(x),
        slope="exp(x)",
        range=intervals.exponential,
        sympy="exp",
        sbml="exp",
    ),
    Operator(
        "log",
        lambda xp, x: xp.log(x),
        slope="1 / x",
        range=intervals.logarithm,
        at_zero=_LOG_OF_ZERO,
        sympy="log",
        sbml="ln",
    ),
    Operator(
        "sqrt",
        lambda xp, x: xp.sqrt(x),
        slope="0.5 / sqrt(x)",
        range=lambda x: intervals.real_power(x, intervals.point(0.5)),
        at_zero=0.0,
        sympy="sqrt",
        sbml="root",
    ),
    Operator(
        "sin",
        lambda xp, x: xp.sin(x),
        slope="cos(x)",
        range=lambda _: intervals.PLUS_OR_MINUS_ONE,
        period=lambda _: number(math.tau),
        sympy="sin",
        sbml="sin",
    ),
    Operator(
        "cos",
        lambda xp, x: xp.cos(x),
        slope="-sin(x)",
        range=lambda _: intervals.PLUS_OR_MINUS_ONE,
        period=lambda _: number(math.tau),
        sympy="cos",
        sbml="cos",
    ),
    Operator(
        "tanh",
        lambda xp, x: xp.tanh(x),
        slope="1 - tanh(x) * tanh(x)",
        range=lambda x: intervals.rising(math.tanh, x, exact_at=0),
        sympy="tanh",
        sbml="tanh",
    ),
    Operator(
        "erf",
        lambda xp, x: _special(xp).erf(x),
        slope=f"{2 / math.sqrt(math.pi)} * exp(-x**2)",
        range=lambda x: intervals.rising(math.erf, x, exact_at=0),
    ),
    Operator(
        "abs",
        lambda xp, x: xp.abs(x),
        range=intervals.magnitude,
        kinks=lambda x: [x],
        sympy="Abs",
        sbml="abs",
    ),
    Operator(
        "min",
        lambda xp, *terms: functools.reduce(xp.minimum, terms),
        arguments=TWO_OR_MORE,
        range=intervals.smallest,
        kinks=_differences,
        sympy="Min",
        sbml="min",
    ),
    Operator(
        "max",
        lambda xp, *terms: functools.reduce(xp.maximum, terms),
        arguments=TWO_OR_MORE,
        range=intervals.largest,
        kinks=_differences,
        sympy="Max",
        sbml="max",
    ),
    Operator(
        "if_positive",
        lambda xp, test, then, otherwise: xp.where(test > 0, then, otherwise),
        arguments=3,
        range=intervals.either,
        jump=Jump(
            edge=lambda test, *_: test,
            on_side=lambda xp, holds, _, then, otherwise: xp.where(holds, then, otherwise),
        ),
    ),
    Operator(
        "floor",
        lambda xp, x: xp.floor(x),
        range=intervals.floor,
        jump=Jump(edge=lambda x: Expr("zigzag", (x,)), on_side=_floor_on_side),
        sbml="floor",
    ),
    Operator(
        "%",
        meaning=_remainder,
        arguments=2,
        range=lambda _, divisor: intervals.between_zero_and(divisor),
        period=lambda _, divisor: divisor,
    ),
    Operator("zigzag", _zigzag, is_public=False),
    # `cancellation.py` writes these two.
    Operator("expm1", lambda xp, x: xp.expm1(x), slope="exp(x)", is_public=False),
    Operator("log1p", _log1p, slope="1 / (1 + x)", is_public=False),
]
OPERATORS = {entry.name: entry for entry in _TABLE}


def unfolded(node: Expr) -> Expr:
    """The node's `meaning` in other operators, if it has one; or else itself."""
    entry = OPERATORS.get(node.op)
    if entry and entry.meaning:
        return entry.meaning(*node.args)
    return node


def _behaviour(node: Expr) -> list[tuple[Operator, Expr]]:
    """The entries that decide where this node, apart from its arguments, has a corner or a jump."""
    meaning = unfolded(node)
    if meaning is node:
        parts = [node]
    else:
        inside = {part for arg in node.args for part in arg.walk()}
        parts = [part for part in meaning.walk() if part not in inside]
    return [(OPERATORS[part.op], part) for part in parts if part.op in OPERATORS]


def edges(node: Expr) -> list[Expr]:
    """The expressions at whose change of sign this node jumps."""
    return [entry.jump.edge(*part.args) for entry, part in _behaviour(node) if entry.jump]


def compared(node: Expr) -> list[Expr]:
    """The expressions at whose change of sign this node jumps or has a corner."""
    found = edges(node)
    for entry, part in _behaviour(node):
        if entry.kinks:
            found += entry.kinks(*part.args)
    return found


def range_of(op: str, args: Sequence[Interval]) -> Interval:
    """An interval that is sure to hold a function's or a power's value."""
    if op == "**":
        return intervals.real_power(*args)
    entry = OPERATORS.get(op)
    if entry and entry.range:
        return entry.range(*args)
    return intervals.EVERYTHING


def _sum(*terms: Numeric) -> Numeric:
    return functools.reduce(operator.add, terms, 0.0)


def _negative(x: Numeric) -> Numeric:
    return -x


ARITHMETIC: dict[str, Callable[..., Numeric]] = {
    "+": _sum,
    "neg": _negative,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


def constant(tree: Expr) -> float | None:
    """The value of arithmetic on numbers alone; None if it needs a name.

    Raises:
        ArithmeticError, ValueError: If it overflows, divides by zero or has no real value.
    """
    args = [constant(arg) for arg in tree.args]
    if tree.op in ("/", "%") and args[1] == 0:
        raise ZeroDivisionError
    numbers = [arg for arg in args if arg is not None]
    if len(numbers) < len(args):
        return None

    value = _on_numbers(tree, numbers)
    if value is not None and not math.isfinite(value):
        raise OverflowError
    return value


def _on_numbers(tree: Expr, args: list[float]) -> float | None:
    if tree.op == "number":
        return tree.value
    if tree.op == "**":
        return math.pow(*args)  # which raises where Python's own would turn complex
    if tree.op in ARITHMETIC:
        return float(ARITHMETIC[tree.op](*args))

    entry = OPERATORS.get(tree.op)
    # A choice is left for the run, since the branch that it does not take may be undefined.
    if entry is None or entry.name == "if_positive":
        return None
    if entry.value is None:
        return constant(unfolded(Expr(tree.op, tuple(map(number, args)))))
    # Outside a smooth function's domain `math` raises, where NumPy would only warn.
    return float(entry.value(math if entry.slope else np, *args))


def canonical(tree: Expr) -> Expr:
    """The same for `mu * N` and `N * mu`, and for `1 / 4` and `0.25`."""
    if (value := constant(tree)) is not None:
        return number(float(f"{value:.13g}"))
    args = [canonical(arg) for arg in tree.args]
    if tree.op not in ("+", "*"):
        return tree._replace(args=tuple(args))

    flattened: list[Expr] = []
    for arg in args:
        flattened += arg.args if arg.op == tree.op else [arg]
    return tree._replace(args=tuple(sorted(flattened, key=repr)))
