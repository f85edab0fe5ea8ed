"""Evaluating expressions at one time and state, and from them the flows and the vector field."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..errors import UnknownNameError, unknown
from .diagram import Arrow, Diagram
from .expression import Expr, constant
from .hidden import Hidden


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is hiding any of these values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def add(terms: Sequence[Any]) -> Any:
    return functools.reduce(operator.add, terms) if len(terms) else 0.0


class Names:
    """What a Python rate is called with. It reads any name's value as `v["I"]` or `v.I`."""

    def __init__(self, values: "Scope | Names", spelt: Mapping[str, str] | None = None) -> None:
        """`spelt` gives the spelling in `values` of each name that has another there."""
        self._values, self._spelt = values, spelt or {}

    def __getitem__(self, name: str) -> Any:
        return self._values[self._spelt.get(name, name)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


class Scope:
    """The value of every name, worked out when first asked for.

    `known` holds `t`, the parameters' values at `t` and the compartments. `formulas` adds to the
    diagram's definitions. With `xp=numpy`, nothing is compiled.
    """

    def __init__(
        self,
        diagram: Diagram,
        known: Mapping[str, Any],
        formulas: Mapping[str, Expr] | None = None,
        *,
        xp: Any = jnp,
    ) -> None:
        self._diagram, self.known, self._xp = diagram, dict(known), xp
        self._formulas = {**diagram.defined, **formulas} if formulas else diagram.defined
        self.evaluated: dict[Expr, Any] = {}

    def __getitem__(self, name: str) -> Any:
        pending = [name]  # a stack, since chains of definitions can outrun Python's recursion
        while pending:
            current = pending[-1]
            if current in self.known:
                pending.pop()
                continue
            if current not in self._formulas:
                names = [n for n in (*self.known, *self._formulas) if not n.startswith("#")]
                raise UnknownNameError(unknown("name", current, names))
            missing = [n for n in self._formulas[current].names() if n not in self.known]
            if missing:
                pending.extend(missing)
            else:
                self.known[current] = self._define(current)
        return self.known[name]

    def knowing(self, more: Mapping[str, Any]) -> "Scope":
        return Scope(self._diagram, {**self.known, **more}, xp=self._xp)

    def _define(self, name: str) -> Any:
        return self.evaluate(self._formulas[name])

    def evaluate(self, tree: Expr) -> Any:
        if tree.op == "name":
            return self[tree.value]
        if tree not in self.evaluated:
            self.evaluated[tree] = self._apply(tree)
        return self.evaluated[tree]

    def per_group(self, value: Any) -> Any:
        """`value` in the shape of a compartment: one entry for each group, if there are any."""
        return self._xp.broadcast_to(self._xp.asarray(value, float), self._diagram.row_shape)

    def _apply(self, tree: Expr) -> Any:
        op, xp, groups = tree.op, self._xp, self._diagram.groups
        if op == "number":
            return np.float64(tree.value)
        if op == "python":
            function = eqx.combine(self[tree.value], dict(self._diagram.functions)[tree.value])
            renamed = {key: self.evaluate(formula) for key, formula in self._diagram.renamed}
            value = xp.asarray(function(Names(self.knowing(renamed) if renamed else self)))
            return value.reshape(()) if value.size == 1 else value
        args = [self.evaluate(arg) for arg in tree.args]
        if op == "+":
            return add(args)
        if op in _PLAIN:
            return _PLAIN[op](*args)
        if op == "/":
            return self._divide(*args)
        if op == "**":
            exponent = constant(tree.args[1])
            if exponent is not None and exponent.is_integer() and abs(exponent) < 64:
                return args[0] ** int(exponent)
            return self._power(*args)
        if op == "sqrt":
            return self._away_from_zero(xp.sqrt, args[0], 0.0)
        if op == "log":
            return self._away_from_zero(xp.log, args[0], np.log(np.finfo(float).tiny))
        if op == "if_positive":
            return xp.where(self.known.get(Hidden.SIDE.of(tree.args[0]), args[0]) > 0, *args[1:])
        if op in ("min", "max"):
            return functools.reduce(xp.minimum if op == "min" else xp.maximum, args)
        if op in ("mix", "sum") and not groups:
            return args[0]
        if op == "mix":
            if Hidden.CONTACTS not in self.known:  # without a matrix, each group keeps to itself
                return args[0]
            # A matrix product inside the solver's loop would stop XLA from fusing that loop.
            return (self[Hidden.CONTACTS] * self.per_group(args[0])[None, :]).sum(axis=1)
        if op == "sum":
            return self.per_group(args[0]).sum()
        if op == "list":
            return xp.stack([self.per_group(arg)[i] for i, arg in enumerate(args)])
        if op == "pick":
            return self.per_group(args[0])[groups.index(tree.value)]
        return getattr(xp, op)(args[0])

    def _divide(self, top: Any, bottom: Any) -> Any:
        """0 / 0 is 0: no one is infectious in a group of no one."""
        if isinstance(bottom, float) and bottom != 0:
            return top / bottom
        return top / self._xp.where((top == 0) & (bottom == 0), 1.0, bottom)

    def _power(self, base: Any, exponent: Any) -> Any:
        xp = self._xp
        at_zero = xp.where(exponent > 0, 0.0, xp.where(exponent == 0, 1.0, xp.inf))
        value = self._away_from_zero(lambda x: xp.power(x, exponent), base, at_zero)
        return xp.where((base == 0) & (exponent == 1), base, value)

    def _away_from_zero(self, function: Callable[[Any], Any], x: Any, at_zero: Any) -> Any:
        """`function(x)`, with slope 0 at x = 0, where an infinite one would spoil every gradient."""
        return self._xp.where(x == 0, at_zero, function(self._xp.where(x == 0, 1.0, x)))


_PLAIN: dict[str, Callable[..., Any]] = {"neg": operator.neg, "*": operator.mul}


def state_scope(
    diagram: Diagram, values: Mapping[str, Any], t: Any, rows: Sequence[Any], *, xp: Any = jnp
) -> Scope:
    """The scope at time `t`, given the parameters' values then and a row for each compartment."""
    if diagram.needs_positive_states:
        rows = [xp.where(row < 0, 0.0, row) for row in rows]
    known = {**values, **dict(zip(diagram.compartments, rows, strict=True)), "t": t}
    return Scope(diagram, known, xp=xp)


def fluxes(diagram: Diagram, rates: Sequence[Any], rows: Sequence[Any]) -> list[Any]:
    """People per unit of time along each arrow."""
    return [
        rate if arrow.source is None else rate * rows[diagram.index[arrow.source]]
        for arrow, rate in zip(diagram.arrows, rates, strict=True)
    ]


def arrow_rates(diagram: Diagram, scope: Scope) -> list[Any]:
    return [scope.evaluate(arrow.rate) for arrow in diagram.arrows]


def flow_sums(arrows: Sequence[Arrow], amounts: Sequence[Any]) -> dict[str, Any]:
    """The arrows' amounts, added up by flow."""
    parts: dict[str, list[Any]] = {}
    for arrow, amount in zip(arrows, amounts, strict=True):
        parts.setdefault(arrow.flow, []).append(amount)
    return {flow: add(terms) for flow, terms in parts.items()}


def net_change(diagram: Diagram, amounts: Sequence[Any]) -> list[Any]:
    """What each compartment gains less what it loses, given an amount for each arrow."""
    gains: dict[str | None, list[Any]] = {}
    losses: dict[str | None, list[Any]] = {}
    for arrow, amount in zip(diagram.arrows, amounts, strict=True):
        gains.setdefault(arrow.target, []).append(amount)
        losses.setdefault(arrow.source, []).append(amount)
    return [
        jnp.broadcast_to(add(gains.get(c, [])) - add(losses.get(c, [])), diagram.row_shape)
        for c in diagram.compartments
    ]


def derivatives(
    diagram: Diagram, values: Mapping[str, Any], amounts: Sequence[Any], rows: Sequence[Any]
) -> list[Any]:
    """The rate of change of each compartment: its arrows' fluxes, and ageing between groups."""
    change = net_change(diagram, amounts)
    if Hidden.AGEING not in values:
        return change
    leaving = [jnp.append(values[Hidden.AGEING], 0.0) * row for row in rows]
    return [net - out + jnp.roll(out, 1) for net, out in zip(change, leaving, strict=True)]


if TYPE_CHECKING:
    pass


def with_library(tree: Any) -> tuple[Any, Any]:
    """NumPy and NumPy arrays where the values are concrete, so that nothing compiles."""
    return (jnp, tree) if is_traced(tree) else (np, jax.tree.map(np.asarray, tree))
