"""Pontryagin's Hamiltonian and its derivatives, in SymPy."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from ...core.diagram import Diagram
from ...core.expression import Expr, name, product, total
from .forms import Formulas
from .symbols import shortest
from .vector_field import NoClosedFormError, Notation, VectorField

COSTATE = "#costate."  # before a compartment's name


class Stationary(NamedTuple):
    """How the Hamiltonian depends on one control.

    Attributes:
        slope: Its derivative by the control.
        curvature: The second derivative.
        root: The control at which the slope is 0, if the Hamiltonian is quadratic in it.
    """

    slope: Expr
    curvature: Expr
    root: Expr | None


class Derivation(NamedTuple):
    """The formulas of Pontryagin's principle.

    Attributes:
        adjoints: Each co-state's rate of change, by compartment.
        final: Each co-state at the last time.
    """

    hamiltonian: Expr
    adjoints: Formulas
    final: Formulas
    controls: dict[str, Stationary]


def derive(diagram: Diagram, cost: Expr, final_cost: Expr, controls: Sequence[str]) -> Derivation:
    """Terms are kept arrow by arrow, each times the difference of its ends' co-states."""
    notation = Notation({}, [])
    rules = [cost, final_cost, *(arrow.rate for arrow in diagram.arrows)]
    for key in sorted(diagram.reads(rules), key=lambda key: (key in diagram.index, key)):
        notation.named(key)  # so that parameters come first in a product
    states = [notation.named(c) for c in diagram.compartments]
    costates = {c: notation.named(COSTATE + c) for c in diagram.compartments}
    whole = [key for key in ("N", *diagram.totals) if key in diagram.defined]
    field = VectorField(diagram, notation, whole)
    totals = {notation.named(key): field.read(diagram.defined[key]) for key in whole}
    fluxes = [field.flux(arrow, field.read(arrow.rate)) for arrow in diagram.arrows]
    flows = {
        notation.named(flow): sum(
            x for a, x in zip(diagram.arrows, fluxes, strict=True) if a.flow == flow
        )
        for flow in diagram.flows
    }
    running, final = (field.read(tree).xreplace(flows) for tree in (cost, final_cost))
    by_ends: dict[sympy.Expr, sympy.Expr] = {sympy.S.One: running}
    for arrow, flux in zip(diagram.arrows, fluxes, strict=True):
        worth = costates.get(arrow.target or "", 0) - costates.get(arrow.source or "", 0)
        by_ends[worth] = by_ends.get(worth, 0) + flux

    def slope(x: sympy.Expr, by: sympy.Symbol) -> sympy.Expr:
        found = x.diff(by) + sum(
            x.diff(key) * slope(size, by) for key, size in totals.items() if x.has(key)
        )
        if found.has(sympy.DiracDelta):
            raise NoClosedFormError("a rate or cost jumps with the state or a control")
        return shortest(found)

    def written(parts: dict[sympy.Expr, sympy.Expr], sign: int = 1) -> Expr:
        terms = []
        for worth, x in parts.items():
            if worth == 1:
                terms += [notation.write(sign * term) for term in x.as_ordered_terms() if term != 0]
            elif x != 0:
                is_turned = (sign * x).could_extract_minus_sign()
                size, ends = (-sign * x, -worth) if is_turned else (sign * x, worth)
                is_loss = not ends.is_Add and ends.could_extract_minus_sign()
                factors = [notation.write(-ends if is_loss else ends)]
                term = product(*([notation.write(size)] if size != 1 else []), *factors)
                terms.append(Expr("neg", (term,)) if is_loss else term)
        return total(terms)

    def slopes(by: sympy.Symbol) -> dict[sympy.Expr, sympy.Expr]:
        return {worth: slope(x, by) for worth, x in by_ends.items()}

    def stationary(key: str) -> Stationary:
        u = notation.named(key)
        first = slopes(u)
        second = {worth: slope(x, u) for worth, x in first.items()}
        is_quadratic = any(x != 0 for x in second.values()) and not any(
            x.has(u) for x in second.values()
        )
        at_zero = written({worth: x.subs(u, 0) for worth, x in first.items()}, -1)
        root = Expr("/", (at_zero, written(second))) if is_quadratic else None
        return Stationary(written(first), written(second), root)

    rates = [product(name(COSTATE + c), Expr("d/dt", (name(c),))) for c in diagram.compartments]
    cost_terms = written({sympy.S.One: running})
    return Derivation(
        total([*(cost_terms.args if cost_terms.op == "+" else [cost_terms]), *rates]),
        {c: written(slopes(x), -1) for c, x in zip(diagram.compartments, states, strict=True)},
        {
            c: notation.write(slope(final, x))
            for c, x in zip(diagram.compartments, states, strict=True)
        },
        {key: stationary(key) for key in controls},
    )
