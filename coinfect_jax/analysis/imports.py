"""Imported infection: the part of an infection's rate that needs no contact."""

import functools
import itertools

from ..core.diagram import Arrow, Diagram
from ..core.expression import Expr
from ..core.scope import Scope, Values, add
from ..core.topology import carriers, gained, needs_contact
from ..support.arrays import Array

Term = tuple[int, tuple[str, ...]]  # 1 or -1, times the rate while these compartments infect no one


class _WithoutContact(Scope):
    """A scope in which some compartments infect no one, yet count in `N` and in denominators."""

    def __init__(self, full: Scope, values: Values, silent: tuple[str, ...]) -> None:
        known = values | {name: full[name] for name in (*full.diagram.compartments, "N", "t")}
        super().__init__(full.diagram, known | {name: 0 * full[name] for name in silent})
        self._full = full

    def _apply(self, tree: Expr) -> Array:
        if tree.op == "/":
            return self._divide(self.evaluate(tree.args[0]), self._full.evaluate(tree.args[1]))
        return super()._apply(tree)


def _without_any_one(diagram: Diagram, diseases: list[str]) -> list[Term]:
    """By inclusion and exclusion: the rate without each disease, less that without each two, and so on."""
    terms: list[Term] = []
    for count in range(1, len(diseases) + 1):
        sign = (-1) ** (count + 1)
        for absent in itertools.combinations(diseases, count):
            terms.append((sign, carriers(diagram, absent)))
    return terms


def import_terms(diagram: Diagram) -> list[list[Term]]:
    """For each arrow, the terms of its imported part.

    An arrow between infected compartments that never needs contact is progression, not import,
    unless its flow also infects the uninfected.
    """
    infecting = {
        arrow.flow
        for arrow in diagram.arrows
        if arrow.source and not diagram.carried(arrow.source) and gained(diagram, arrow)
    }

    def terms(arrow: Arrow) -> list[Term]:
        diseases = sorted(gained(diagram, arrow))
        if arrow.source is None:  # imported if it goes on without any one of its diseases
            return _without_any_one(diagram, diseases)
        if not diseases:
            return []
        if not diagram.carried(arrow.source):
            return [(1, diagram.infected)]
        sources = carriers(diagram, diseases)
        is_infection = arrow.flow in infecting or needs_contact(diagram, arrow.rate, sources)
        if is_infection:
            return [(1, sources)]
        return []

    return [terms(arrow) for arrow in diagram.arrows]


def _vanishes(tree: Expr, zeros: set[str]) -> bool:
    if tree.op == "name":
        return tree.value in zeros
    if tree.op in ("+", "neg", "mix", "sum", "pick"):
        return all(_vanishes(arg, zeros) for arg in tree.args)
    factors = {"*": tree.args, "/": tree.args[:1]}.get(tree.op, ())
    return any(_vanishes(factor, zeros) for factor in factors)


@functools.lru_cache(maxsize=64)
def _possible_terms(diagram: Diagram) -> list[list[Term]]:
    """Without those whose form shows that they are 0."""

    @functools.cache
    def zeros(silent: tuple[str, ...]) -> set[str]:
        found = set(silent)
        for name, tree in diagram.definitions:
            if name != "N" and _vanishes(tree, found):
                found.add(name)
        return found

    possible = []
    for arrow, terms in zip(diagram.arrows, import_terms(diagram), strict=True):
        kept = [
            (sign, silent) for sign, silent in terms if not _vanishes(arrow.rate, zeros(silent))
        ]
        possible.append(kept)
    return possible


def imported_rates(scope: Scope, values: Values) -> dict[int, Array]:
    """By the arrow's position, for those that may have one. `values` are the parameters'."""
    without = functools.cache(functools.partial(_WithoutContact, scope, values))
    rates = {}
    for i, terms in enumerate(_possible_terms(scope.diagram)):
        rate = scope.diagram.arrows[i].rate
        if terms:
            rates[i] = add([sign * without(silent).evaluate(rate) for sign, silent in terms])
    return rates
