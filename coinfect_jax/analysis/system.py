"""The model as the threshold analyses see it: schedules held, and imported infection left out."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..errors import NotApplicableError
from ..model.diagram import Arrow, Diagram
from ..model.expression import Expr
from ..model.hidden import Hidden
from ..model.model import Model
from ..model.schedule import values_at
from ..model.scope import Scope, add
from ..model.topology import arrivals, carriers, departures, gained, needs_contact

State = Float[Array, " states"]


class _Exact(Scope):
    """Keeps the infinite slope of `sqrt(I)` at 0, which the solver's scope hides."""

    def _away_from_zero(self, function: Callable[[Any], Any], x: Any, at_zero: Any) -> Any:
        return function(x)


class _WithoutContact(Scope):
    """A scope in which some compartments infect no one, yet count in `N` and in denominators."""

    full: Scope

    def _apply(self, tree: Expr) -> Any:
        if tree.op == "/":
            return self._divide(self.evaluate(tree.args[0]), self.full.evaluate(tree.args[1]))
        return super()._apply(tree)


class System(eqx.Module):
    """An autonomous vector field on the flattened state."""

    diagram: Diagram = eqx.field(static=True)
    values: dict[str, Any]
    t: Any
    start: State
    exact: bool = eqx.field(static=True, default=False)

    def rows(self, y: State) -> list[Any]:
        return list(y.reshape(len(self.diagram.compartments), *self.diagram.row_shape))

    def scope(self, y: State, held: dict[Any, Any] | None = None) -> Scope:
        """`held` gives names, or whole expressions, a fixed value."""
        named = dict(zip(self.diagram.compartments, self.rows(y), strict=True))
        held = held or {}
        named |= {key: value for key, value in held.items() if isinstance(key, str)}
        scope = (_Exact if self.exact else Scope)(
            self.diagram, {**self.values, "t": self.t, **named}
        )
        scope.evaluated |= {key: value for key, value in held.items() if not isinstance(key, str)}
        return scope

    def rates(self, y: State, held: dict[str, Any] | None = None) -> tuple[list[Any], list[Any]]:
        """Each arrow's rate, and the part of it that is imported infection."""
        diagram, full = self.diagram, self.scope(y, held)
        scopes: dict[tuple[str, ...], Scope] = {}

        def without(silent: tuple[str, ...]) -> Scope:
            if silent not in scopes:
                known = {**self.values, "t": self.t, **{c: full[c] for c in diagram.compartments}}
                known |= {"N": full["N"]} | {c: jnp.zeros(diagram.row_shape) for c in silent}
                scope = scopes[silent] = _WithoutContact(diagram, known)
                scope.full = full
            return scopes[silent]

        imported = [
            add([sign * without(silent).evaluate(arrow.rate) for sign, silent in terms])
            for arrow, terms in zip(diagram.arrows, import_terms(diagram), strict=True)
        ]
        return [full.evaluate(arrow.rate) for arrow in diagram.arrows], imported

    def fluxes(self, y: State, held: dict[str, Any] | None = None) -> Float[Array, "arrows groups"]:
        """Without groups, the last axis has length 1."""
        rates, imported = self.rates(y, held)
        shape = (len(self.diagram.groups) or 1,)
        local = [
            jnp.broadcast_to(a if isinstance(b, float) and b == 0 else a - b, shape)
            for a, b in zip(rates, imported, strict=True)
        ]
        # Matrix products compile far faster than a sum for each compartment, above all in derivatives.
        leaves = departures(self.diagram).T
        sources = leaves @ y.reshape(-1, *shape) + (1 - leaves.sum(axis=1, keepdims=True))
        return jnp.stack(local) * sources

    def change(self, y: State, fluxes: Float[Array, "arrows groups"]) -> State:
        change = (arrivals(self.diagram) - departures(self.diagram)) @ fluxes
        if Hidden.AGEING in self.values:
            leaving = jnp.append(self.values[Hidden.AGEING], 0.0)[None, :] * y.reshape(change.shape)
            change = change - leaving + jnp.roll(leaving, 1, axis=1)
        return change.ravel()

    def field(self, y: State) -> State:
        return self.change(y, self.fluxes(y))


def import_terms(diagram: Diagram) -> list[list[tuple[int, tuple[str, ...]]]]:
    """For each arrow, its imported part as a signed sum of its rate with compartments silenced.

    An arrow between infected compartments that never needs contact is progression, not import,
    unless its flow also infects the uninfected.
    """
    infecting = {
        arrow.flow
        for arrow in diagram.arrows
        if arrow.source and not diagram.carried(arrow.source) and gained(diagram, arrow)
    }

    def terms(arrow: Arrow) -> list[tuple[int, tuple[str, ...]]]:
        diseases = sorted(gained(diagram, arrow))
        if arrow.source is None:  # imported if it goes on without any one of its diseases
            sizes = range(1, len(diseases) + 1)
            subsets = [part for n in sizes for part in itertools.combinations(diseases, n)]
            return [((-1) ** (len(part) + 1), carriers(diagram, part)) for part in subsets]
        if not diseases:
            return []
        if not diagram.carried(arrow.source):
            return [(1, diagram.infected)]
        sources = carriers(diagram, diseases)
        is_infection = arrow.flow in infecting or needs_contact(diagram, arrow.rate, sources)
        return [(1, sources)] if is_infection else []

    return [terms(arrow) for arrow in diagram.arrows]


def freeze(model: Model, at: Any) -> System:
    values = model.resolved_values()
    start = jnp.asarray(model.start(values)).ravel()
    return System(model.diagram, values_at(values, at), jnp.asarray(at, float), start)


def require_diseases(model: Model) -> None:
    if not model.diseases:
        raise model.about.place.error(
            "this analysis needs to know which compartments carry a disease. Add them, as in\n"
            '  [diseases]\n  flu = ["E", "I"]',
            NotApplicableError,
        )
    if len(model.diagram.infected) == len(model.compartments):
        raise model.about.place.at("[diseases]", "diseases").error(
            "every compartment carries a disease, so there is no disease-free state. "
            "List only the infected ones.",
            NotApplicableError,
        )


def with_jacobian(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian
