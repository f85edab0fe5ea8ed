"""Taylor coefficients of a run, for rates that are smooth.

Most terms of a compartment model are linear, so each further order costs about one evaluation of
the field, and there are no stages to add up. The recurrences are those of Jorba and Zou (2005).
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from ..core.cancellation import without_cancellation
from ..core.diagram import Diagram
from ..core.expression import Expr, name, number, product, total
from ..core.operators import OPERATORS, constant, unfolded
from ..core.scope import CONTACTS, Rows, Scope, Values, add
from ..core.slopes import is_smooth, slope_of
from ..support.arrays import Array, PyTree, jax, jnp

_MOST_ARROWS = 200  # beyond this, compiling every order costs more than most sweeps save
_Terms = dict[tuple[Expr, int], PyTree]  # by expression and order; None if always zero
_ACROSS_GROUPS = ("mix", "sum", "pick", "leaving", "arriving")  # all linear
_TIME = name("t")


class _NotSmooth(Exception):
    pass


def _slope(tree: Expr) -> Expr:
    """Of a function, by its first argument."""
    x = tree.args[0]
    if tree.op == "**":
        return product(tree.args[1], Expr("/", (tree, x)))
    if not is_smooth(tree.op):
        raise _NotSmooth
    return slope_of(tree.op, x)


def _function(op: str, x: Array, *others: Array) -> Array:
    """XLA leaves sin and cos to the C library, one lane at a time, so here they are polynomials."""
    if op == "**":
        return jnp.power(x, *others)
    if op not in ("sin", "cos"):
        value = OPERATORS[op].value
        assert value
        return value(jnp, x)
    angle, is_odd = x - math.tau * jnp.round(x / math.tau), op == "sin"
    terms = [(-1) ** n / math.factorial(2 * n + is_odd) for n in reversed(range(15))]
    even = functools.reduce(
        lambda value, term: value * angle**2 + term, terms[1:], terms[0] + 0 * x
    )
    return angle * even if is_odd else even


def _is_straight(tree: Expr) -> bool:
    """Whether it is a constant times t, plus a constant."""
    moving = [arg for arg in tree.args if arg.op != "fixed"]
    is_scaled = tree.op in ("*", "/") and moving == [tree.args[tree.op == "*"]]
    return tree == _TIME or (
        (tree.op in ("+", "neg") or is_scaled) and all(map(_is_straight, moving))
    )


class _Groups(NamedTuple):
    names: tuple[str, ...]
    values: Values  # with any contacts, and the factors of movements
    shape: tuple[int, ...]  # of a row: groups, then lanes
    always: Array

    def across(self, tree: Expr, x: Array) -> list[Array]:
        """As terms to add up. Sums are written out, since XLA keeps a reduction out of vectors."""
        x = jnp.broadcast_to(x, self.shape)
        if tree.op == "pick":
            return [x[self.names.index(tree.value)]]
        if tree.op in ("leaving", "arriving"):
            movement = tree.value
            leaving = movement.factors_by_group(self.values, len(self.names))[:, None] * x
            if tree.op == "leaving":
                return [leaving]
            return [movement.arriving(leaving)]
        if tree.op == "mix" and CONTACTS not in self.values:
            return [x]

        def work() -> Array:
            weights = (
                [1.0] * len(x)
                if tree.op == "sum"
                else [c[:, None] for c in self.values[CONTACTS].T]
            )
            return add([weight * group for weight, group in zip(weights, x, strict=True)])

        return [_apart(work, self.always)]


class Series:
    """The Taylor coefficients of a run. `sloped` names the parameters that are linear in time.

    Attributes:
        sees_ahead: Whether a series shows all that time will do. It does for sums and products of
            sines, but could miss a pulse such as exp(-(t - 50)**2).
    """

    def __init__(
        self, diagram: Diagram, integrands: tuple[Expr, ...], sloped: Collection[str]
    ) -> None:
        self._diagram, self._sloped = diagram, sloped
        self._moving = {*diagram.compartments, *diagram.flows, *sloped, "t"}
        self._constants: dict[Expr, None] = {}
        self._remembered: dict[Expr, None] = {}  # those whose lower orders are needed again
        self._functions: dict[Expr, Expr] = {}  # each as it was written
        self._plain = functools.cache(self._simplify)
        amounts = [product(a.rate, name(a.source)) if a.source else a.rate for a in diagram.arrows]
        self._flows = {
            flow: total([x for a, x in zip(diagram.arrows, amounts, strict=True) if a.flow == flow])
            for flow in diagram.flows
        }
        self._slopes = [self._plain(tree) for tree in (*self._changes(amounts), *integrands)]
        self.sees_ahead = all(map(self._is_gentle, self._slopes))
        self._chain: dict[Expr, Expr] = {}  # each function's derivative
        while pending := [tree for tree in self._functions if tree not in self._chain]:
            self._chain |= {tree: self._plain(_slope(self._functions[tree])) for tree in pending}
        for tree, slope in self._chain.items():
            self._remembered |= dict.fromkeys((tree.args[0], slope))

    @staticmethod
    def of(
        diagram: Diagram, integrands: tuple[Expr, ...], sloped: Collection[str]
    ) -> "Series | None":
        """None where the method does not apply."""
        is_large = max(len(diagram.arrows), len(diagram.definitions)) > _MOST_ARROWS
        if is_large or diagram.events or diagram.unsplit:
            return None
        try:
            return Series(diagram, integrands, sloped)
        except (_NotSmooth, RecursionError):
            return None

    def _changes(self, amounts: list[Expr]) -> list[Expr]:
        """The exits at constant rates are added up first, so that each order multiplies once."""
        changes, pairs = [], list(zip(self._diagram.arrows, amounts, strict=True))
        for c in self._diagram.compartments:
            steady = [a.rate for a, _ in pairs if a.source == c and not self._moves(a.rate)]
            losses = [x for a, x in pairs if a.source == c and self._moves(a.rate)]
            if steady:
                losses.append(product(total(steady), name(c)))
            gains = [x for a, x in pairs if a.target == c]
            for movement in self._diagram.movements:
                if movement.source == c:
                    losses.append(Expr("leaving", (movement.amount,), movement))
                if movement.target == c:
                    gains.append(Expr("arriving", (movement.amount,), movement))
            changes.append(total(gains + [Expr("neg", (x,)) for x in losses]))
        return changes

    def _moves(self, tree: Expr) -> bool:
        return bool(self._diagram.reads([tree]) & self._moving)

    def _is_gentle(self, tree: Expr) -> bool:
        timed = [arg for arg in tree.args if _TIME in arg.walk()]
        if tree.op in ("sin", "cos") and timed:
            return _is_straight(timed[0])
        is_algebra = tree.op in ("+", "neg", "*", *_ACROSS_GROUPS) or (
            tree.op == "/" and tree.args[1] not in timed
        )
        return tree != _TIME and (not timed or (is_algebra and all(map(self._is_gentle, timed))))

    def _factors(self, tree: Expr) -> list[Expr]:
        return [x for arg in tree.args for x in self._factors(arg)] if tree.op == "*" else [tree]

    def _simplify(self, tree: Expr) -> Expr:
        """With definitions written out, and each part that does not move wrapped as `fixed`."""
        if not self._moves(tree):
            self._constants[fixed := Expr("fixed", (), tree)] = None
            return fixed
        tree = without_cancellation(unfolded(tree), self._diagram.defined.get)
        op, args = tree.op, tree.args
        if op == "name":
            meaning = self._diagram.defined.get(tree.value) or self._flows.get(tree.value)
            return tree if meaning is None else self._plain(meaning)
        if op in ("mix", "sum") and not self._diagram.groups:
            return self._plain(args[0])
        if op == "powm1":
            return self._plain(Expr("expm1", (product(args[1], Expr("log1p", args[:1])),)))
        if op == "sqrt":
            return self._plain(Expr("**", (args[0], number(0.5))))
        if op == "**" and (power := constant(args[1])) in (1, 2, 3, 4):
            return self._plain(product(*[args[0]] * int(power)))
        if op == "**" and self._moves(args[1]):
            return self._plain(Expr("exp", (product(args[1], Expr("log", args[:1])),)))
        if op == "*":
            return self._product(self._factors(tree))
        plain = Expr(op, tuple(map(self._plain, args)), tree.value)
        if op == "/" and plain.args[1].op != "fixed":
            self._remembered |= dict.fromkeys(
                (plain, plain.args[1], Expr("inverse", plain.args[1:]))
            )
        if op not in ("+", "neg", "/", *_ACROSS_GROUPS):
            _slope(tree)  # or it is not smooth
            self._functions[plain] = tree
        return plain

    def _product(self, factors: list[Expr]) -> Expr:
        """Constants go in front, so that arrows at multiples of one rate share its product."""
        found, *others = (self._plain(x) for x in factors if self._moves(x))
        for other in others:
            self._remembered |= dict.fromkeys((found, other))
            found = product(found, other)
        steady = [x for x in factors if not self._moves(x)]
        return product(self._plain(product(*steady)), found) if steady else found

    def _term(self, groups: _Groups, known: _Terms, tree: Expr, k: int) -> PyTree:
        """The coefficient of order k; None if it is zero whatever the values."""
        if (tree, k) in known or tree.op in ("name", "fixed") or (tree.op == "inverse" and k):
            return known.get((tree, k))
        term, (first, *others) = functools.partial(self._term, groups, known), tree.args

        def products(a: Expr, b: Expr, orders: range) -> list[Array]:
            orders = range(1) if a.op == "fixed" else orders
            pairs = [(term(a, i), term(b, k - i)) for i in orders]
            return [x * y for x, y in pairs if x is not None and y is not None]

        parts: list[Array]
        if tree.op == "inverse":
            parts = [1 / jnp.where(term(first, 0) == 0, 1.0, term(first, 0))]
        elif tree.op == "*":
            parts = products(first, others[0], range(k + 1))
        elif tree in self._chain and not k:
            parts = [_function(tree.op, *(term(arg, 0) for arg in tree.args))]
        elif tree in self._chain:  # f' is the slope times x'
            pairs = [(i, term(first, i), term(self._chain[tree], k - i)) for i in range(1, k + 1)]
            parts = [i / k * x * y for i, x, y in pairs if x is not None and y is not None]
        elif tree.op in _ACROSS_GROUPS:
            parts = [] if (x := term(first, k)) is None else groups.across(tree, x)
        elif tree.op != "/":
            found = (term(arg, k) for arg in tree.args)
            parts = [-x if tree.op == "neg" else x for x in found if x is not None]
        else:
            bottom, top = others[0], term(first, k)
            parts = [] if top is None else [top]
            parts += [] if bottom.op == "fixed" else [-x for x in products(tree, bottom, range(k))]
            if parts:
                value = add(parts) * term(Expr("inverse", (bottom,)), 0)
                # 0 / 0 is 0 while both stay 0. Anything else fails, and Tsit5 takes over.
                if k < 2:
                    moves = add([jnp.abs(x) for x in (top, term(bottom, k)) if x is not None]) != 0
                    value = jnp.where((term(bottom, 0) == 0) & moves, jnp.nan, value)
                parts = [value]
        known[tree, k] = add(parts) if parts else None
        return known[tree, k]

    def inputs(self, now: Values, slopes: Values) -> list[Array]:
        """For one run: each constant, then each sloped parameter's value and slope."""
        scope = Scope(self._diagram, now)
        constants = [jnp.asarray(scope.evaluate(tree.value)) for tree in self._constants]
        return constants + [x for key in self._sloped for x in (now[key], slopes[key])]

    def coefficients(
        self, t: Array, rows: Rows, inputs: list[Array], shared: Values, always: Array, order: int
    ) -> list[tuple[Array, ...]]:
        """For each order, a value for each compartment and then each integral. Lanes come last."""
        names = [name(c) for c in self._diagram.compartments]
        keys = [(tree, 0) for tree in self._constants]
        keys += [(name(key), k) for key in self._sloped for k in (0, 1)]
        known = dict(zip(keys, inputs, strict=True)) | {(_TIME, 0): t, (_TIME, 1): 1.0}
        groups = _Groups(self._diagram.groups, shared, rows[0].shape, always)
        orders, kept = [tuple(rows)], [tree for tree in self._remembered if tree.args]
        for k in range(order):
            known |= {(tree, k): row for tree, row in zip(names, orders[-1], strict=False)}

            def work(k: int = k, local: _Terms = dict(known)) -> PyTree:  # noqa: B006
                found = [self._term(groups, local, tree, k) for tree in self._slopes]
                ahead = tuple(jnp.zeros(()) if x is None else x * (1 / (k + 1)) for x in found)
                return ahead, [self._term(groups, local, tree, k) for tree in kept if k + 1 < order]

            ahead, history = _apart(work, always)
            known |= {(tree, k): x for tree, x in zip(kept, history, strict=False)}
            orders.append(ahead)
        return orders


def _apart(work: Callable[[], PyTree], always: Array) -> PyTree:
    """`work()`, behind a branch that is always taken.

    Otherwise XLA computes each coefficient again wherever it is used, at 2.6 times the cost.
    """
    traced = jax.jit(work)
    shapes = jax.eval_shape(traced)
    return jax.lax.cond(
        always, traced, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    )
