"""Pontryagin's Hamiltonian and its derivatives, in SymPy.

The Hamiltonian is the running cost plus each compartment's change times its co-state. Papers gather
it arrow by arrow instead: each flux times its worth, which is the co-state of its target less that
of its source. The terms are kept so here, and each derivative is taken flux by flux.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from ...core.diagram import Diagram
from ...core.expression import Expr, name, product, total
from .forms import Formulas
from .symbols import shortest
from .vector_field import NoClosedFormError, Notation, Substitution, VectorField

COSTATE = "#costate."  # before a compartment's name

# A sum of terms: what multiplies each worth. The running cost has the worth 1.
ByWorth = dict[sympy.Expr, sympy.Expr]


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


class _Calculus:
    """Differentiates and writes terms in which `totals`, such as N, stay whole."""

    def __init__(self, notation: Notation, totals: Substitution) -> None:
        self._notation = notation
        self._totals = totals

    def slope(self, x: sympy.Expr, by: sympy.Symbol) -> sympy.Expr:
        found = x.diff(by)
        for symbol, definition in self._totals.items():  # the chain rule
            if x.has(symbol):
                found += x.diff(symbol) * self.slope(definition, by)
        if found.has(sympy.DiracDelta):
            raise NoClosedFormError("a rate or cost jumps with the state or a control")
        return shortest(found)

    def slopes(self, terms: ByWorth, by: sympy.Symbol) -> ByWorth:
        return {worth: self.slope(x, by) for worth, x in terms.items()}

    def written(self, terms: ByWorth, sign: int = 1) -> Expr:
        trees = []
        for worth, x in terms.items():
            if x == 0:
                continue
            if worth == 1:
                trees += [self._notation.write(sign * term) for term in x.as_ordered_terms()]
            else:
                trees.append(self._written_term(sign * x, worth))
        return total(trees)

    def _written_term(self, size: sympy.Expr, worth: sympy.Expr) -> Expr:
        """A minus goes into the difference of co-states, or in front if there is only one."""
        if size.could_extract_minus_sign():
            size, worth = -size, -worth
        if not worth.is_Add and worth.could_extract_minus_sign():
            return Expr("neg", (self._written_product(size, -worth),))
        return self._written_product(size, worth)

    def _written_product(self, size: sympy.Expr, worth: sympy.Expr) -> Expr:
        if size == 1:
            return self._notation.write(worth)
        return product(self._notation.write(size), self._notation.write(worth))

    def stationary(self, hamiltonian: ByWorth, control: sympy.Symbol) -> Stationary:
        first = self.slopes(hamiltonian, control)
        second = self.slopes(first, control)
        is_curved = any(x != 0 for x in second.values())
        is_quadratic = is_curved and not any(x.has(control) for x in second.values())
        root = None
        if is_quadratic:
            at_zero = {worth: x.subs(control, 0) for worth, x in first.items()}
            root = Expr("/", (self.written(at_zero, -1), self.written(second)))
        return Stationary(self.written(first), self.written(second), root)


def _as_defined(running_cost: Expr, compartments: Sequence[str]) -> Expr:
    """The Hamiltonian, with each compartment's change left as a derivative."""
    terms = [running_cost]
    if running_cost.op == "+":
        terms = list(running_cost.args)
    for compartment in compartments:
        change = Expr("d/dt", (name(compartment),))
        terms.append(product(name(COSTATE + compartment), change))
    return total(terms)


def derive(diagram: Diagram, cost: Expr, final_cost: Expr, controls: Sequence[str]) -> Derivation:
    notation = Notation({}, [])
    rules = [cost, final_cost, *(arrow.rate for arrow in diagram.arrows)]
    for key in sorted(diagram.reads(rules), key=lambda key: (key in diagram.index, key)):
        notation.named(key)  # so that parameters come first in a product
    states = {c: notation.named(c) for c in diagram.compartments}
    costates = {c: notation.named(COSTATE + c) for c in diagram.compartments}
    whole = [key for key in ("N", *diagram.totals) if key in diagram.defined]
    field = VectorField(diagram, notation, whole)
    totals = {notation.named(key): field.read(diagram.defined[key]) for key in whole}
    calculus = _Calculus(notation, totals)

    # A cost may name a flow, which stands for the sum of its arrows' fluxes.
    fluxes = [field.flux(arrow, field.read(arrow.rate)) for arrow in diagram.arrows]
    flows = {notation.named(flow): sympy.S.Zero for flow in diagram.flows}
    for arrow, flux in zip(diagram.arrows, fluxes, strict=True):
        flows[notation.named(arrow.flow)] += flux
    running = field.read(cost).xreplace(flows)
    final = field.read(final_cost).xreplace(flows)

    hamiltonian: ByWorth = {sympy.S.One: running}
    for arrow, flux in zip(diagram.arrows, fluxes, strict=True):
        worth = costates.get(arrow.target or "", 0) - costates.get(arrow.source or "", 0)
        hamiltonian[worth] = hamiltonian.get(worth, 0) + flux

    return Derivation(
        _as_defined(calculus.written({sympy.S.One: running}), diagram.compartments),
        {c: calculus.written(calculus.slopes(hamiltonian, x), -1) for c, x in states.items()},
        {c: notation.write(calculus.slope(final, x)) for c, x in states.items()},
        {key: calculus.stationary(hamiltonian, notation.named(key)) for key in controls},
    )
