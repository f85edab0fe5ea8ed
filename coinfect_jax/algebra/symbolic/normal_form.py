"""The coefficients a and b of Castillo-Chavez and Song (2004), in SymPy."""

import sympy

from .forms import NormalForm
from .reproduction import Threshold
from .symbols import shortest
from .vector_field import NoClosedFormError, Substitution, solve_in_order


def _transmission(threshold: Threshold) -> tuple[sympy.Symbol, sympy.Expr]:
    """The first parameter that only F has and of which R0 is a power, and its value where R0 is 1."""
    notation, (_, v), root = threshold.notation, threshold.matrices, threshold.only_root
    elsewhere = notation.in_full(sympy.Tuple(*v, *threshold.state.values())).free_symbols
    for parameter in notation.parameters:
        if parameter not in elsewhere and notation.values[parameter] > 0:
            power = threshold.elasticity(parameter) / root.exponent
            if power.is_Integer and power > 0:
                return parameter, shortest(parameter**power / root.formula) ** (1 / power)
    raise NoClosedFormError("R0 is not in proportion to any one rate of transmission")


def normal_form(threshold: Threshold) -> NormalForm:
    field, notation = threshold.field, threshold.notation
    parameter, critical = _transmission(threshold)
    f, v = threshold.matrices
    infected, healthy = field.infected, field.healthy
    w, u = ({x: notation.named(f"#{c}.{notation.key(x)}") for x in field.states} for c in "wv")

    def null_vector(matrix: sympy.Matrix, entries: Substitution, pivot: int) -> Substitution:
        """Where R0 is 1, the pivot's equation follows from the others."""
        unknowns = [entries[x] for x in infected]
        sides = dict(zip(unknowns, matrix * sympy.Matrix(unknowns), strict=True))
        return solve_in_order(sides | {unknowns[pivot]: unknowns[pivot] - 1})

    infectious = next(j for j in range(f.cols) if f[threshold.only_root.rows[0], j] != 0)
    right = null_vector(f - v, w, infectious)
    left = null_vector((f - v).T, u, threshold.only_root.rows[0])
    step = sympy.Dummy()
    free = dict.fromkeys(infected, 0) | {x: x if s != 0 else 0 for x, s in threshold.state.items()}
    line = {x: free[x] + step * w[x] for x in field.states}
    slopes = {x: side.xreplace(line).diff(step) for x, side in field.change.items()}
    sides = {w[x]: slopes[x].subs(step, 0) for x in healthy}
    for members in field.conserved():
        sides[w[members[0]]] = sum(w[x] for x in members)
    right |= solve_in_order(sides)
    zeros = {x: 0 for x, entry in (right | left).items() if entry == 0}
    a = sum(u[x] * shortest(slopes[x].diff(step).subs(step, 0).subs(zeros)) for x in infected)
    b = sum(u[x] * shortest(slopes[x].subs(step, 0).diff(parameter).subs(zeros)) for x in infected)
    right_vector, left_vector = (
        {notation.key(x)[3:]: notation.write(e) for x, e in each.items()} for each in (right, left)
    )
    a_tree, b_tree = (notation.write(sympy.factor_terms(sympy.Add(x).subs(zeros))) for x in (a, b))
    value = notation.write(critical)
    return NormalForm(notation.key(parameter), value, right_vector, left_vector, a_tree, b_tree)
