"""From differential equations to arrows with the same vector field.

Each equation is split into terms. Terms that one compartment loses and others gain become arrows
between them, if algebra shows that they cancel. Any other term is an arrow in or out.
"""

from collections import deque
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

from ..core.diagram import Arrow
from ..core.expression import Expr, name, number, product, total
from ..core.operators import constant
from ..support.polynomials import Monomial
from .normal_forms import FORMS, Algebra, Form

_ONE = number(1)
# Both kinds of work can grow exponentially. Past a limit a term stays whole or unpaired, which changes
# the arrows that are drawn but never the vector field.
_MOST_TERMS = 64  # from multiplying out one product
_MOST_TRIES = 2_000  # in the search for the terms that cancel one loss

Signed = tuple[int, Expr]  # 1 or -1, and what it multiplies


def scaled(factor: Expr, tree: Expr) -> Expr:
    """The product, without a factor of 1."""
    if factor == _ONE:
        return tree
    if tree == _ONE:
        return factor
    return product(factor, tree)


def per_person(tree: Expr, source: str, definitions: Mapping[str, Expr]) -> Expr | None:
    """`tree` with one factor `source` cancelled; None if it has no such factor."""

    def inside(part: Expr) -> Expr | None:
        return per_person(part, source, definitions)

    op, args = tree.op, tree.args
    if op == "name":
        if tree.value == source:
            return _ONE
        if tree.value in definitions:
            return inside(definitions[tree.value])
        return None
    if op == "number" and tree.value == 0:  # which has every factor
        return tree
    if op == "*":
        if first := inside(args[0]):
            return scaled(first, args[1])
        if second := inside(args[1]):
            return scaled(args[0], second)
        return None
    if op == "**" and (constant(args[1]) or 0) >= 1 and (base := inside(args[0])):
        return scaled(base, Expr("**", (args[0], total([args[1], number(-1)]))))

    # Each of these arguments must have the factor: all terms, a numerator, or both sides of a switch.
    needing = {"+": range(len(args)), "neg": [0], "/": [0], "if_positive": [1, 2]}.get(op)
    if needing is None:
        return None
    parts = list(args)
    for i in needing:
        part = inside(args[i])
        if part is None:
            return None
        parts[i] = part
    return Expr(op, tuple(parts))


def _unsigned(tree: Expr) -> Signed:
    """With the minus signs in front of it, or of its factors, taken out."""
    if tree.op == "neg":
        sign, size = _unsigned(tree.args[0])
        return -sign, size
    if tree.op in ("*", "/"):
        (first_sign, first), (second_sign, second) = map(_unsigned, tree.args)
        return first_sign * second_sign, Expr(tree.op, (first, second))
    return 1, tree


class _Splitter:
    """Splits a formula into terms, multiplying out its products and writing out `definitions`."""

    def __init__(self, compartments: Collection[str], definitions: Mapping[str, Expr]) -> None:
        self._compartments, self._definitions = compartments, definitions
        self._written_out: dict[str, list[Signed]] = {}

    def terms(self, tree: Expr) -> list[Signed]:
        op, args = tree.op, tree.args
        if op == "+":
            return [term for arg in args for term in self.terms(arg)]
        if op == "neg":
            return [(-sign, term) for sign, term in self.terms(args[0])]
        if op == "number" and tree.value < 0:
            return [(-1, number(-tree.value))]
        if op == "name" and tree.value in self._definitions:
            if tree.value not in self._written_out:
                terms = self.terms(self._definitions[tree.value])
                is_one_gain = len(terms) == 1 and terms[0][0] > 0
                if is_one_gain or len(terms) > _MOST_TERMS:
                    terms = [(1, tree)]  # it keeps its name
                self._written_out[tree.value] = terms
            return self._written_out[tree.value]
        if op == "/":
            return [(sign, Expr("/", (term, args[1]))) for sign, term in self.terms(args[0])]
        if op == "*":
            left, right = map(self._terms_of_factor, args)
            if len(left) * len(right) <= _MOST_TERMS:
                return [(s * r, scaled(a, b)) for s, a in left for r, b in right]
        return [(1, tree)]

    def _terms_of_factor(self, factor: Expr) -> list[Signed]:
        """A factor such as (1 - u) stays whole, since its parts are no flows."""
        terms = self.terms(factor)
        if len({sign for sign, _ in terms}) == 1 or any(self._has_people(t) for _, t in terms):
            return terms
        return [_unsigned(factor)]

    def _has_people(self, tree: Expr) -> bool:
        pending, seen = set(tree.names()), set()
        while pending:
            seen.add(key := pending.pop())
            if key in self._definitions:
                pending |= set(self._definitions[key].names()) - seen
        return not seen.isdisjoint(self._compartments)


class _Term(NamedTuple):
    """A term of the equation of `compartment`. Terms sort in the order in which they were typed."""

    position: tuple[int, ...]
    compartment: str
    sign: int
    size: Expr


class _Pairing:
    """Finds sets of terms that add up to 0: what one compartment loses, and what others gain of it."""

    def __init__(self, equations: Mapping[str, Expr], definitions: Mapping[str, Expr]) -> None:
        self._definitions = definitions
        self.algebra = Algebra(definitions, equations)
        self._read = {
            key for tree in (*equations.values(), *definitions.values()) for key in tree.names()
        }
        self.paired: set[_Term] = set()
        self.gains_by_loss: dict[_Term, list[_Term]] = {}

    def pair(self, terms: list[_Term]) -> None:
        # If two compartments gain the same term, the arrow leads to one that is not just a counter.
        having: dict[Monomial, list[_Term]] = {}
        for term in sorted(terms, key=lambda term: term.compartment not in self._read):
            for monomial in self._value(term):
                having.setdefault(monomial, []).append(term)
        losses = [term for term in terms if term.sign < 0 and self._is_from(term, term.compartment)]
        for most_terms in (2, len(terms)):  # plain pairs first, so that no larger set breaks one up
            for loss in losses:
                if loss not in self.paired and (found := self._cancel(loss, having, most_terms)):
                    self.paired.update(found)
                    gains = [term for term in found if term.compartment != loss.compartment]
                    self.gains_by_loss[loss] = sorted(gains)

    def _value(self, term: _Term) -> Form:
        return FORMS.scale(Fraction(term.sign), self.algebra.normal_form(term.size))

    def _is_from(self, term: _Term, source: str) -> bool:
        """Whether the term can be part of an arrow that leaves `source`."""
        if term.sign < 0 and term.compartment != source:
            return False
        return per_person(term.size, source, self._definitions) is not None

    def _cancel(
        self, loss: _Term, having: Mapping[Monomial, list[_Term]], most_terms: int
    ) -> list[_Term] | None:
        """The smallest set with `loss` that adds up to 0, by a breadth-first search."""
        queue = deque([([loss], self._value(loss))])
        tried: set[frozenset[tuple[int, ...]]] = set()
        while queue:
            chosen, rest = queue.popleft()
            if not rest and any(term.compartment != loss.compartment for term in chosen):
                return chosen
            if not rest or len(chosen) == most_terms:
                continue
            # Every monomial that is left must cancel, so the rarest one gives the fewest choices.
            for term in min((having[monomial] for monomial in rest), key=len):
                if term in self.paired or term in chosen or len(tried) == _MOST_TRIES:
                    continue
                positions = frozenset(each.position for each in (*chosen, term))
                if positions not in tried and self._is_from(term, loss.compartment):
                    tried.add(positions)
                    queue.append(([*chosen, term], FORMS.add(rest, self._value(term))))
        return None


def _populations(
    compartments: Collection[str], definitions: Mapping[str, Expr], algebra: Algebra
) -> dict[str, set[str]]:
    """The definitions that are a sum of compartments, such as N, each with its members."""
    by_monomial = {}
    for compartment in compartments:
        for monomial in algebra.normal_form(name(compartment)):
            by_monomial[monomial] = compartment
    found = {}
    for key in definitions:
        form = algebra.normal_form(name(key))
        if all(monomial in by_monomial and size == 1 for monomial, size in form.items()):
            found[key] = {by_monomial[monomial] for monomial in form}
    return found


def _pair_through_definitions(
    terms: list[_Term],
    pairing: _Pairing,
    compartments: Collection[str],
    definitions: Mapping[str, Expr],
) -> list[_Term]:
    """Pairs the parts of unpaired terms. A term gives way to its parts only if they show more."""
    populations = _populations(compartments, definitions, pairing.algebra)
    parts: dict[_Term, list[_Term]] = {}
    for term in terms:
        if term in pairing.paired:
            continue
        # Births at the rate mu * N stay births. They are not the dead coming back.
        usable = {
            key: tree
            for key, tree in definitions.items()
            if term.compartment not in populations.get(key, ())
        }
        parts[term] = [
            _Term((*term.position, i), term.compartment, term.sign * sign, size)
            for i, (sign, size) in enumerate(_Splitter(compartments, usable).terms(term.size))
        ]
    pairing.pair([part for each in parts.values() for part in each])
    result = []
    for term in terms:
        own = parts.get(term, [])
        show_more = any(part in pairing.paired or part.sign != term.sign for part in own)
        if show_more:
            result += own
        else:
            result.append(term)
    return result


def arrows_of_equations(
    equations: Mapping[str, Expr], definitions: Mapping[str, Expr]
) -> list[Arrow]:
    """Arrows whose vector field is that of the equations.

    Args:
        equations: The derivative of each compartment.
        definitions: The named formulas that the equations may use. They must hold no cycle.

    Returns:
        The arrows, each a flow of its own, named `term1`, `term2` and so on. A loss that is not in
        proportion to its compartment is an arrow with no source and a negative rate.
    """
    as_typed = _Splitter(equations, {})
    terms = []
    for row, (compartment, derivative) in enumerate(equations.items()):
        for i, (sign, size) in enumerate(as_typed.terms(derivative)):
            terms.append(_Term((row, i), compartment, sign, size))
    pairing = _Pairing(equations, definitions)
    pairing.pair(terms)
    if definitions and len(pairing.paired) < len(terms):
        terms = _pair_through_definitions(terms, pairing, equations, definitions)

    arrows: list[Arrow] = []

    def draw(source: str | None, target: str | None, flux: Expr) -> None:
        rate: Expr | None = flux
        if source is not None:
            rate = per_person(flux, source, definitions)
        if rate is None:  # a loss that is not in proportion to its compartment
            source, target, rate = None, source, Expr("neg", (flux,))
        arrows.append(Arrow(f"term{len(arrows) + 1}", source, target, rate))

    for term in terms:
        for gain in pairing.gains_by_loss.get(term, ()):
            draw(term.compartment, gain.compartment, gain.size)
        if term.sign < 0 and term not in pairing.paired:
            draw(term.compartment, None, term.size)
    for term in terms:
        if term.sign > 0 and term not in pairing.paired:
            draw(None, term.compartment, term.size)
    return arrows
