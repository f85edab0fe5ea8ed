"""The coefficients a and b of Castillo-Chavez and Song (2004), in SymPy.

`analysis/equilibria/centre_manifold.py` says what they mean. Here w and v are the right and left null
vectors of the Jacobian where R0 is 1. Along the line x = (the disease-free state) + s w, a is v times
the field's second derivative in s, and b is v times its derivative in s and in the parameter.
"""

import sympy

from ...core.expression import Expr
from .forms import NormalForm
from .reproduction import Threshold
from .symbols import shortest
from .vector_field import NoClosedFormError, Substitution, solve_in_order


def _transmission(threshold: Threshold) -> tuple[sympy.Symbol, sympy.Expr]:
    """The first parameter that only F has and of which R0 is a power, and its value where R0 is 1."""
    notation = threshold.notation
    _, transitions = threshold.matrices
    root = threshold.only_root
    elsewhere = notation.in_full(sympy.Tuple(*transitions, *threshold.state.values())).free_symbols
    for parameter in notation.parameters:
        if parameter not in elsewhere and notation.values[parameter] > 0:
            power = threshold.elasticity(parameter) / root.exponent
            if power.is_Integer and power > 0:
                return parameter, shortest(parameter**power / root.formula) ** (1 / power)
    raise NoClosedFormError("R0 is not in proportion to any one rate of transmission")


def _null_vector(matrix: sympy.Matrix, entries: list[sympy.Symbol], pivot: int) -> Substitution:
    """With the pivot's entry at 1. Where R0 is 1, the pivot's equation follows from the others."""
    sides = dict(zip(entries, matrix * sympy.Matrix(entries), strict=True))
    sides[entries[pivot]] = entries[pivot] - 1
    return solve_in_order(sides)


def _slopes_along(threshold: Threshold, w: Substitution, distance: sympy.Symbol) -> Substitution:
    """Each equation's derivative by the `distance` along w from the disease-free state."""
    field = threshold.field
    line = {}
    for x in field.states:
        line[x] = distance * w[x]
        if x in field.healthy and threshold.state[x] != 0:
            line[x] += x  # which stands for its own disease-free value
    return {x: side.xreplace(line).diff(distance) for x, side in field.change.items()}


def normal_form(threshold: Threshold) -> NormalForm:
    field, notation = threshold.field, threshold.notation
    parameter, critical = _transmission(threshold)
    new, transitions = threshold.matrices
    w = {x: notation.named(f"#w.{notation.key(x)}") for x in field.states}
    v = {x: notation.named(f"#v.{notation.key(x)}") for x in field.states}

    # The infected have a block of their own. v is 1 where infection starts, and w where it spreads.
    block = new - transitions
    entered = threshold.only_root.rows[0]
    infectious = next(j for j in range(new.cols) if new[entered, j] != 0)
    right = _null_vector(block, [w[x] for x in field.infected], infectious)
    left = _null_vector(block.T, [v[x] for x in field.infected], entered)

    # The rest of w keeps the uninfected at rest. A conserved total replaces one of their equations.
    distance = sympy.Dummy()
    slopes = _slopes_along(threshold, w, distance)
    sides = {w[x]: slopes[x].subs(distance, 0) for x in field.healthy}
    for members in field.conserved():
        sides[w[members[0]]] = sum(w[x] for x in members)
    right |= solve_in_order(sides)

    zeros = {x: 0 for x, entry in (right | left).items() if entry == 0}
    a = b = sympy.S.Zero
    for x in field.infected:
        a += v[x] * shortest(slopes[x].diff(distance).subs(distance, 0).subs(zeros))
        b += v[x] * shortest(slopes[x].subs(distance, 0).diff(parameter).subs(zeros))

    def by_compartment(vector: Substitution, prefix: str) -> dict[str, Expr]:
        return {notation.key(x).removeprefix(prefix): notation.write(e) for x, e in vector.items()}

    return NormalForm(
        notation.key(parameter),
        notation.write(critical),
        by_compartment(right, "#w."),
        by_compartment(left, "#v."),
        notation.write(sympy.factor_terms(a.subs(zeros))),
        notation.write(sympy.factor_terms(b.subs(zeros))),
    )
