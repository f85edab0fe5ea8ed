"""Taylor coefficients of a run, for rates that are built from + - * / and small whole powers.

Most terms of a compartment model are linear, so each further order costs about one evaluation of
the field, and there are no stages to add up. The recurrences are those of Jorba and Zou (2005).
"""

import functools
from collections.abc import Callable, Collection

from ..model.diagram import Diagram
from ..model.expression import Expr, constant, name, product, total
from ..model.scope import Rows, Scope, Values, add
from ..support.arrays import Array, PyTree, jax, jnp

ORDER = 8
_MOST_ARROWS = 50  # beyond this, compiling every order costs more than most sweeps save
_Terms = dict[tuple[Expr, int], PyTree]  # by expression and order; None if always zero


class _NotRational(Exception):
    pass


class Series:
    """The Taylor coefficients of a run. `sloped` names the parameters that are linear in time."""

    def __init__(
        self, diagram: Diagram, integrands: tuple[Expr, ...], sloped: Collection[str]
    ) -> None:
        self._diagram, self._sloped = diagram, sloped
        self._moving = {*diagram.compartments, *diagram.flows, *sloped}
        self._constants: dict[Expr, None] = {}
        self._remembered: dict[Expr, None] = {}  # those whose lower orders are needed again
        self._plain = functools.cache(self._simplify)
        amounts = [product(a.rate, name(a.source)) if a.source else a.rate for a in diagram.arrows]
        self._flows = {
            flow: total([x for a, x in zip(diagram.arrows, amounts, strict=True) if a.flow == flow])
            for flow in diagram.flows
        }
        self._slopes = [self._plain(tree) for tree in (*self._changes(amounts), *integrands)]

    @staticmethod
    def of(
        diagram: Diagram, integrands: tuple[Expr, ...], sloped: Collection[str]
    ) -> "Series | None":
        """None where the method does not apply. A series cannot see a pulse in t that lies ahead."""
        trees = [*(arrow.rate for arrow in diagram.arrows), *integrands]
        is_large = (
            diagram.groups or max(len(diagram.arrows), len(diagram.definitions)) > _MOST_ARROWS
        )
        if is_large or "t" in diagram.reads(trees):
            return None
        try:
            return Series(diagram, integrands, sloped)
        except (_NotRational, RecursionError):
            return None

    def _changes(self, amounts: list[Expr]) -> list[Expr]:
        """The exits at constant rates are added up first, so that each order multiplies once."""
        changes, pairs = [], list(zip(self._diagram.arrows, amounts, strict=True))
        for c in self._diagram.compartments:
            steady = [a.rate for a, _ in pairs if a.source == c and not self._moves(a.rate)]
            losses = [x for a, x in pairs if a.source == c and self._moves(a.rate)]
            if steady:
                losses.append(product(total(steady), name(c)))
            changes.append(
                total([x for a, x in pairs if a.target == c] + [Expr("neg", (x,)) for x in losses])
            )
        return changes

    def _moves(self, tree: Expr) -> bool:
        return bool(self._diagram.reads([tree]) & self._moving)

    def _simplify(self, tree: Expr) -> Expr:
        """With definitions written out, and each part that does not move wrapped as `fixed`."""
        if not self._moves(tree):
            self._constants[fixed := Expr("fixed", (), tree)] = None
            return fixed
        if tree.op == "name":
            meaning = self._diagram.defined.get(tree.value) or self._flows.get(tree.value)
            return tree if meaning is None else self._plain(meaning)
        if tree.op in ("mix", "sum"):
            return self._plain(tree.args[0])
        if tree.op == "**" and (power := constant(tree.args[1])) in (1, 2, 3, 4):
            return self._plain(product(*[tree.args[0]] * int(power)))
        if tree.op not in ("+", "neg", "*", "/"):
            raise _NotRational
        plain = Expr(tree.op, tuple(map(self._plain, tree.args)))
        if tree.op == "*" and all(arg.op != "fixed" for arg in plain.args):
            self._remembered |= dict.fromkeys(plain.args)
        if tree.op == "/" and plain.args[1].op != "fixed":
            self._remembered |= dict.fromkeys(
                (plain, plain.args[1], Expr("inverse", plain.args[1:]))
            )
        return plain

    def _term(self, known: _Terms, tree: Expr, k: int) -> PyTree:
        """The coefficient of order k; None if it is zero whatever the values."""
        if (tree, k) in known or tree.op in ("name", "fixed") or (tree.op == "inverse" and k):
            return known.get((tree, k))
        term, (first, *others) = functools.partial(self._term, known), tree.args

        def products(a: Expr, b: Expr, orders: range) -> list[Array]:
            orders = range(1) if a.op == "fixed" else range(k, k + 1) if b.op == "fixed" else orders
            pairs = [(term(a, i), term(b, k - i)) for i in orders]
            return [x * y for x, y in pairs if x is not None and y is not None]

        parts: list[Array]
        if tree.op == "inverse":
            parts = [1 / jnp.where(term(first, 0) == 0, 1.0, term(first, 0))]
        elif tree.op == "*":
            parts = products(first, others[0], range(k + 1))
        elif tree.op != "/":
            parts = [
                -x if tree.op == "neg" else x
                for arg in tree.args
                if (x := term(arg, k)) is not None
            ]
        else:
            bottom, top = others[0], term(first, k)
            parts = [] if top is None else [top]
            parts += [] if bottom.op == "fixed" else [-x for x in products(tree, bottom, range(k))]
            if parts:
                value = add(parts) * term(Expr("inverse", (bottom,)), 0)
                # 0 / 0 is 0 while both stay 0. Anything else fails, and Tsit5 takes over.
                if k < 2:
                    leaves_zero = (
                        add([jnp.abs(x) for x in (top, term(bottom, k)) if x is not None]) != 0
                    )
                    value = jnp.where((term(bottom, 0) == 0) & leaves_zero, jnp.nan, value)
                parts = [value]
        known[tree, k] = add(parts) if parts else None
        return known[tree, k]

    def coefficients(
        self, rows: Rows, now: Values, slopes: Values, always: Array
    ) -> list[tuple[Array, ...]]:
        """For each order, a value for each compartment and then each integral."""
        scope, names = Scope(self._diagram, now), [name(c) for c in self._diagram.compartments]
        known = {(tree, 0): scope.evaluate(tree.value) for tree in self._constants}
        known |= {
            (name(key), k): x for key in self._sloped for k, x in enumerate((now[key], slopes[key]))
        }
        orders = [tuple(rows)]
        for k in range(ORDER):
            known |= {(tree, k): row for tree, row in zip(names, orders[-1], strict=False)}
            kept = [tree for tree in self._remembered if tree.op != "name"]

            def work(k: int = k, kept: list[Expr] = kept, local: _Terms = dict(known)) -> PyTree:  # noqa: B006
                found = [self._term(local, tree, k) for tree in self._slopes]
                ahead = tuple(jnp.zeros(()) if x is None else x * (1 / (k + 1)) for x in found)
                return ahead, [self._term(local, tree, k) for tree in kept]

            ahead, history = _apart(work, always)
            known |= {(tree, k): x for tree, x in zip(kept, history, strict=True)}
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
