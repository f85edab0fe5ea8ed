"""Taylor's coefficients of a tree, one order at a time, by the recurrences of Jorba and Zou (2005).

Write x[k] for the coefficient of order k. Each operator gives its own from its arguments':

    (x + y)[k] = x[k] + y[k]
    (x * y)[k] = the sum over i of x[i] * y[k - i]
    (x / y)[k] = (x[k] - the sum over i < k of (x / y)[i] * y[k - i]) / y[0]
    f(x)[k]    = the sum over i > 0 of i / k * x[i] * f'(x)[k - i]

A coefficient that is zero whatever the values is None, so that no code is compiled for it.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ..core.expression import Expr
from ..core.operators import OPERATORS
from ..core.scope import CONTACTS, Values, add
from ..support.arrays import Array, PyTree, jax, jnp

Known = dict[tuple[Expr, int], PyTree]  # coefficients, by tree and order
ACROSS_GROUPS = ("mix", "sum", "pick", "leaving", "arriving")  # all linear
_WAVE_TERMS = 15  # of the series of sin and cos, which are then exact to rounding up to pi


def apart(work: Callable[[], PyTree], always: Array) -> PyTree:
    """`work()`, behind a branch that is always taken.

    Otherwise XLA computes each coefficient again wherever it is used, at 2.6 times the cost.
    """
    traced = jax.jit(work)
    shapes = jax.eval_shape(traced)

    def never() -> PyTree:
        return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)

    return jax.lax.cond(always, traced, never)


def _wave(x: Array, first_power: int) -> Array:
    """cos, whose series starts at the power 0, or sin, whose series starts at 1.

    XLA leaves these to the C library, one lane at a time. A polynomial stays in vectors.
    """
    angle = x - math.tau * jnp.round(x / math.tau)
    weights = [(-1) ** n / math.factorial(2 * n + first_power) for n in range(_WAVE_TERMS)]
    value = weights[-1] + 0 * x
    for weight in reversed(weights[:-1]):
        value = value * angle**2 + weight
    return angle * value if first_power else value


def _function(op: str, x: Array, *others: Array) -> Array:
    if op == "**":
        return jnp.power(x, *others)
    if op == "cos":
        return _wave(x, first_power=0)
    if op == "sin":
        return _wave(x, first_power=1)
    value = OPERATORS[op].value
    assert value
    return value(jnp, x)


class Groups(NamedTuple):
    """What the operators across groups need."""

    names: tuple[str, ...]
    values: Values  # with any contacts, and the factors of movements
    shape: tuple[int, ...]  # of a row: groups, then lanes
    always: Array

    def across(self, tree: Expr, x: Array) -> Array:
        x = jnp.broadcast_to(x, self.shape)
        if tree.op == "pick":
            return x[self.names.index(tree.value)]
        if tree.op in ("leaving", "arriving"):
            movement = tree.value
            leaving = movement.factors_by_group(self.values, len(self.names))[:, None] * x
            if tree.op == "leaving":
                return leaving
            return movement.arriving(leaving)
        if tree.op == "mix" and CONTACTS not in self.values:
            return x
        return apart(lambda: self._weighted_sum(tree.op, x), self.always)

    def _weighted_sum(self, op: str, x: Array) -> Array:
        """Written out term by term, since XLA keeps a reduction out of vectors."""
        if op == "sum":
            return add(list(x))
        columns = self.values[CONTACTS].T
        return add([column[:, None] * group for column, group in zip(columns, x, strict=True)])


class Recurrences:
    """Works out coefficients from those in `known`, and adds them to it.

    Beside the usual operators, a tree may hold `fixed`, a constant that `known` has, and `inverse`,
    one over its argument's value. `slopes` has the tree of each function's derivative.
    """

    def __init__(self, known: Known, slopes: Mapping[Expr, Expr], groups: Groups) -> None:
        self._known, self._slopes, self._groups = known, slopes, groups

    def term(self, tree: Expr, k: int) -> PyTree:
        """The coefficient of order k."""
        is_given = tree.op in ("name", "fixed")
        if (tree, k) not in self._known and not is_given:
            parts = self._parts(tree, k)
            self._known[tree, k] = add(parts) if parts else None
        return self._known.get((tree, k))

    def _parts(self, tree: Expr, k: int) -> list[Array]:
        """Terms that add up to the coefficient."""
        if tree in self._slopes:
            return self._of_function(tree, k)
        match tree.op:
            case "+":
                return self._terms(tree.args, k)
            case "neg":
                return [-x for x in self._terms(tree.args, k)]
            case "*":
                return self._products(tree.args[0], tree.args[1], k, range(k + 1))
            case "/":
                return self._of_quotient(tree, k)
            case "inverse" if k == 0:
                value = self.term(tree.args[0], 0)
                return [1 / jnp.where(value == 0, 1.0, value)]
            case "inverse":
                return []
        return [self._groups.across(tree, x) for x in self._terms(tree.args, k)]

    def _terms(self, trees: Iterable[Expr], k: int) -> list[Array]:
        """Those that are not always zero."""
        found = [self.term(tree, k) for tree in trees]
        return [x for x in found if x is not None]

    def _products(self, left: Expr, right: Expr, k: int, orders: range) -> list[Array]:
        """left[i] * right[k - i], for each i in `orders`."""
        if left.op == "fixed":
            orders = range(1)  # so that the lower orders of `right` need not be kept
        products = []
        for i in orders:
            x, y = self.term(left, i), self.term(right, k - i)
            if x is not None and y is not None:
                products.append(x * y)
        return products

    def _of_function(self, tree: Expr, k: int) -> list[Array]:
        if k == 0:
            return [_function(tree.op, *(self.term(arg, 0) for arg in tree.args))]
        parts = []
        for i in range(1, k + 1):
            change, slope = self.term(tree.args[0], i), self.term(self._slopes[tree], k - i)
            if change is not None and slope is not None:
                parts.append(i / k * change * slope)
        return parts

    def _of_quotient(self, tree: Expr, k: int) -> list[Array]:
        top, bottom = tree.args
        parts = self._terms([top], k)
        if bottom.op != "fixed":
            parts += [-x for x in self._products(tree, bottom, k, range(k))]
        if not parts:
            return []

        value = add(parts) * self.term(Expr("inverse", (bottom,)), 0)
        if k < 2:
            # 0 / 0 is 0 while both stay 0. Anything else fails, and Tsit5 takes over.
            either_moves = add([jnp.abs(x) for x in self._terms(tree.args, k)]) != 0
            value = jnp.where((self.term(bottom, 0) == 0) & either_moves, jnp.nan, value)
        return [value]
