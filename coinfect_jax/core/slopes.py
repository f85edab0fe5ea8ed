"""The derivatives in the table of operators, as trees and as numbers."""

import functools

import numpy as np

from ..support.document import Location
from .expression import Expr
from .operators import ARITHMETIC, OPERATORS
from .parsing import parse


@functools.cache
def _template(op: str) -> Expr:
    return parse(OPERATORS[op].slope, Location(f"the slope of {op}"))


def is_smooth(op: str) -> bool:
    """Whether it is a function whose derivative the table has."""
    return op in OPERATORS and OPERATORS[op].slope is not None


def slope_of(op: str, x: Expr) -> Expr:
    """The derivative of a smooth function, at `x`."""
    return _template(op).substitute({"x": x})


def slope_at(op: str, x: np.ndarray) -> np.ndarray:
    """The same, in numbers."""

    def evaluate(tree: Expr) -> np.ndarray:
        if tree.op == "name":
            return x
        if tree.op == "number":
            return tree.value
        args = [evaluate(arg) for arg in tree.args]
        if tree.op in ARITHMETIC:
            return np.asarray(ARITHMETIC[tree.op](*args))
        value = OPERATORS[tree.op].value
        assert value, "a slope is written with functions that have a value of their own"
        return np.asarray(value(np, *args))

    return evaluate(_template(op))
