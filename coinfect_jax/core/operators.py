"""Operators."""

import math
import operator
from collections.abc import Callable

from .expression import Expr, number

_ON_NUMBERS: dict[str, Callable[..., float]] = {
    "+": lambda *terms: sum(terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
    "abs": abs,
    "min": min,
    "max": max,
    **{f: getattr(math, f) for f in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}


def constant(tree: Expr) -> float | None:
    """The value of arithmetic on numbers alone; None if it needs a name."""
    args = [constant(arg) for arg in tree.args]
    if tree.op == "/" and args[1] == 0:
        raise ZeroDivisionError
    if tree.op != "number" and (tree.op not in _ON_NUMBERS or None in args):
        return None
    value = tree.value if tree.op == "number" else _ON_NUMBERS[tree.op](*args)
    if not math.isfinite(value):
        raise OverflowError
    return value


def canonical(tree: Expr) -> Expr:
    """The same for `mu * N` and `N * mu`, and for `1 / 4` and `0.25`."""
    if (value := constant(tree)) is not None:
        return number(float(f"{value:.13g}"))
    args = [canonical(arg) for arg in tree.args]
    if tree.op in ("+", "*"):
        args = sorted(
            (a for arg in args for a in (arg.args if arg.op == tree.op else [arg])), key=repr
        )
    return tree._replace(args=tuple(args))
