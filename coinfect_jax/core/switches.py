"""Where a rate switches: the comparisons in it, and the times at which they turn.

`if_positive`, `abs`, `min` and `max` each compare something with zero. If that is linear in time,
piece by piece, its turns can be worked out before the run, and the solver stops at them.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxtyping import Float

from ..support.arrays import Array, jax, jnp
from .diagram import Diagram
from .expression import Expr
from .operators import compared, constant, edges
from .schedule import Knots, Schedule, values_at
from .scope import Scope, Values

_BEFORE_THE_RUN = -1.0  # where a turn is put that never happens


class Comparisons(NamedTuple):
    """Expressions whose sign decides a rate."""

    timed: tuple[Expr, ...]  # those whose turns are known in advance
    unforeseen: tuple[Expr, ...]  # the edges of other jumps that can come in a run


class _Degrees:
    """Degrees in time between switches: 0, 1, or infinite for anything else, the state included."""

    def __init__(self, diagram: Diagram, values: Values) -> None:
        self._defined = diagram.defined
        self._named: dict[str, float] = {
            name: int(isinstance(value, Knots | Schedule) and value.shape == "linear")
            for name, value in values.items()
        }
        # Nor are the turns of a schedule that repeats known, or of what an event changes.
        unforeseen = [name for name, value in values.items() if getattr(value, "period", None)]
        unforeseen += [name for event in diagram.lasting for name in event.changes]
        self._named |= {"t": 1} | dict.fromkeys([*diagram.compartments, *unforeseen], math.inf)
        for name, tree in diagram.definitions:
            self._named[name] = self.of(tree)

    def of(self, tree: Expr) -> float:
        if tree.op in ("name", "python"):
            return self._named.get(tree.value, math.inf) if tree.op == "name" else math.inf
        degrees = [self.of(arg) for arg in tree.args]
        if not any(degrees):
            return 0
        if tree.op == "if_positive":
            return max(degrees[1:]) if self.turns_are_known(tree.args[0]) else math.inf
        if tree.op == "*" and sum(degrees) == 1:
            return 1
        if tree.op == "/" and not degrees[1]:
            return degrees[0]
        keeps_lines = tree.op in ("+", "neg", "abs", "min", "max", "pick", "sum", "mix", "list")
        return max(degrees) if keeps_lines else math.inf

    def factors(self, tree: Expr) -> list[Expr]:
        """A product changes sign only where one of these does."""
        if self.of(tree) <= 1:
            return [tree]
        if tree.op == "name" and tree.value in self._defined:
            return self.factors(self._defined[tree.value])
        if tree.op in ("*", "/", "neg") or (tree.op == "**" and constant(tree.args[1])):
            return [factor for arg in tree.args for factor in self.factors(arg)]
        return [tree]

    def turns_are_known(self, tree: Expr) -> bool:
        return all(self.of(factor) <= 1 for factor in self.factors(tree))

    def is_timed(self, tree: Expr) -> bool:
        return self.of(tree) > 0 and self.turns_are_known(tree)


def comparisons(diagram: Diagram, values: Values, trees: Iterable[Expr] = ()) -> Comparisons:
    """Those in the model's rates, and in `trees`. Of `values`, only the schedules' shapes count."""
    nodes = diagram.expand([*(arrow.rate for arrow in diagram.arrows), *trees])
    switching = [node for node in dict.fromkeys(nodes) if compared(node)]
    if not switching:
        return Comparisons((), ())
    degrees = _Degrees(diagram, values)
    conditions = [edge for node in switching for edge in edges(node)]
    # A kink needs no stop of its own, unless it may be the edge of a pulse that is written in t.
    kinks = [tree for node in switching for tree in compared(node) if "t" in diagram.reads([tree])]
    return Comparisons(
        tuple(dict.fromkeys(filter(degrees.is_timed, conditions + kinks))),
        tuple(dict.fromkeys(tree for tree in conditions if not degrees.turns_are_known(tree))),
    )


def signs_over_time(
    diagram: Diagram, values: Values, trees: Iterable[Expr] = ()
) -> dict[Expr, Knots]:
    """For each timed comparison, a step schedule that is 1 while it is positive, and else 0."""
    timed = comparisons(diagram, values, trees).timed
    if not timed:
        return {}
    degrees = _Degrees(diagram, values)

    def value_at(tree: Expr, t: Array) -> Array:
        used = {name: values[name] for name in diagram.reads([tree]) & values.keys()}
        return jnp.asarray(Scope(diagram, values_at(used, t) | {"t": t}).evaluate(tree), float)

    def corners(tree: Expr) -> Float[Array, " corners"]:
        """In order, times between which each factor of `tree` is one straight line."""
        schedules = [values.get(name) for name in sorted(diagram.reads([tree]))]
        inner = dict.fromkeys(c for node in diagram.expand([tree]) for c in compared(node))
        times: list[Array] = [
            jnp.asarray(knots.times) for knots in schedules if isinstance(knots, Knots)
        ]
        times += [zeros(comparison) for comparison in inner if degrees.is_timed(comparison)]
        return jnp.sort(jnp.concatenate([jnp.array([_BEFORE_THE_RUN]), *times]))

    @functools.cache
    def zeros(tree: Expr) -> Float[Array, " zeros"]:
        """Where each line of each factor crosses zero, if it does so before its next corner."""

        def zero(factor: Expr, begin: Array, inside: Array, end: Array) -> Array:
            level, slope = jax.jvp(functools.partial(value_at, factor), (inside,), (jnp.ones(()),))
            time = inside - level / jnp.where(slope == 0, 1.0, slope)
            return jnp.where((slope != 0) & (begin < time) & (time < end), time, _BEFORE_THE_RUN)

        begins = corners(tree)
        stretches = begins, _inside(begins), jnp.append(begins[1:], jnp.inf)
        lines = [factor for factor in degrees.factors(tree) if degrees.of(factor)]
        return jnp.concatenate(
            [jax.vmap(functools.partial(zero, line))(*stretches).ravel() for line in lines]
        )

    def signs(tree: Expr) -> Knots:
        times = jnp.sort(jnp.concatenate([corners(tree), zeros(tree)]))
        levels = jax.vmap(functools.partial(value_at, tree))(_inside(times))
        return Knots(times, jnp.where(levels > 0, 1.0, 0.0), "step")

    return {tree: signs(tree) for tree in timed}


def _inside(times: Float[Array, " times"]) -> Float[Array, " times"]:
    """A moment between each time and the next, and one after the last."""
    ends = jnp.append(times[1:], times[-1] + 2 + jnp.abs(times[-1]))
    return jax.lax.stop_gradient((times + ends) / 2)
