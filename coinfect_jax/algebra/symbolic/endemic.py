"""An endemic equilibrium in SymPy, by way of its force of infection.

With each force held, the equations are linear. Their solution, put into the force's own definition,
leaves one polynomial.
"""

import sympy

from ...core.topology import gained
from .forms import Endemic
from .vector_field import (
    NoClosedFormError,
    Notation,
    Substitution,
    VectorField,
    at_random,
    solve_in_order,
    written_out,
)


def _with_forces(field: VectorField, held: Substitution) -> tuple[list[sympy.Expr], Substitution]:
    """The rates, with a symbol for each that reads the state. Multiples of one rate share theirs."""
    diagram, notation = field.diagram, field.notation
    states = set(field.states)

    def split(rate: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """As a size that does not read the state, times a shape that does."""
        size, shape = sympy.factor_terms(rate).as_independent(*states, as_Add=False)
        return size, shape

    # A force keeps the name that the model gives it, if it has one.
    in_use = diagram.reads(arrow.rate for arrow in diagram.arrows)
    name_of_shape = {}
    for key, tree in diagram.definitions:
        if key in in_use:
            _, shape = split(field.read(tree))
            name_of_shape[shape] = key

    forces: Substitution = {}
    multiples: dict[sympy.Expr, sympy.Expr] = {}  # each shape, in terms of its force
    rates = [rate.xreplace(held) for rate in field.rates]
    # So that the first force is one of infection.
    infections_first = sorted(
        range(len(rates)), key=lambda k: not gained(diagram, diagram.arrows[k])
    )
    for k in infections_first:
        rate = rates[k]
        if not rate.free_symbols & states:
            continue
        is_linear = all(not rate.diff(x).free_symbols & states for x in states)
        if is_linear and not diagram.arrows[k].source:  # as births of mu * N are
            continue
        size, shape = split(rate)
        if shape not in multiples:
            if shape in name_of_shape:
                force = notation.named(name_of_shape[shape])
                forces[force] = field.read(diagram.defined[name_of_shape[shape]])
            else:
                force = notation.named(f"#force{len(forces) + 1}")
                forces[force] = rate
            own_size, _ = split(forces[force])
            multiples[shape] = force / own_size
        rates[k] = size * multiples[shape]
    return rates, forces


def _equations(field: VectorField, rates: list[sympy.Expr], forces: Substitution) -> Substitution:
    """With each total rate of leaving abbreviated, and a total in place of one equation if it is conserved."""
    notation, diagram = field.notation, field.diagram
    equations = {}
    for x, side in field.change_at(rates).items():
        leaving = sympy.expand(-side.diff(x))
        fixed, by_force = leaving.as_independent(*forces, as_Add=True)
        equations[x] = side.subs(x, 0) - (notation.abbreviated(fixed) + by_force) * x
    totals = [key for key in ("N", *diagram.totals) if key in diagram.defined]
    for members in field.conserved():
        names = [key for key in totals if field.read(diagram.defined[key]) == sum(members)]
        if not names:
            raise NoClosedFormError("a closed population's size has no name")
        equations[members[0]] = notation.named(names[0]) - sum(members)
    return equations


def _condition(notation: Notation, balance: sympy.Expr, force: sympy.Symbol) -> sympy.Expr:
    """The numerator. It is written out if abbreviations hide a factor that cancels."""
    top, bottom = sympy.fraction(sympy.cancel(sympy.together(balance)))
    in_full = notation.in_full(sympy.Tuple(top, bottom))
    if not sympy.gcd(*at_random(in_full, but=force)).has(force):
        return top
    return sympy.numer(sympy.cancel(in_full[0] / in_full[1]))


def _switched_off(field: VectorField) -> Substitution:
    """The parameters that are 0 and so switch an arrow off. They would raise the degree, to no purpose."""
    held: Substitution = {}
    for parameter in field.notation.parameters:
        if field.notation.values[parameter] != 0:
            continue
        if any(rate != 0 and rate.subs(parameter, 0) == 0 for rate in field.rates):
            held[parameter] = sympy.S.Zero
    return held


def _in_the_first_force(
    forces: Substitution, state: Substitution
) -> tuple[sympy.Expr, Substitution]:
    """The first force's definition at `state`, with the others put in; and the formulas of those."""
    pending = {force: sympy.factor(x.xreplace(state)) for force, x in forces.items()}
    first, *later = forces
    others = {}
    for force in later:
        formula = pending.pop(force)
        if formula.has(force):
            raise NoClosedFormError(
                "a second rate depends on the state, and not through the force of infection alone"
            )
        others[force] = formula
        pending = {key: x.xreplace({force: formula}) for key, x in pending.items()}
    return pending[first], others


def _coefficients(
    notation: Notation, condition: sympy.Expr, force: sympy.Symbol
) -> list[sympy.Expr]:
    """Highest power first, with no common factor, and the first positive at the model's values."""
    if not condition.is_polynomial(force):
        raise NoClosedFormError("its condition is no polynomial")
    coefficients = sympy.Poly(condition, force).all_coeffs()
    if len(coefficients) < 2:
        raise NoClosedFormError("there is none")
    common = sympy.gcd_list(coefficients)
    coefficients = [sympy.factor(c / common) for c in coefficients]
    if notation.in_full(coefficients[0]).subs(notation.values).is_negative:
        return [-c for c in coefficients]
    return coefficients


def endemic(field: VectorField) -> Endemic:
    notation = field.notation
    held = _switched_off(field)
    rates, forces = _with_forces(field, held)
    if not forces:
        raise NoClosedFormError("no rate depends on the infected")
    ordered = solve_in_order(_equations(field, rates, forces))
    state = written_out(ordered)

    # The force must equal its own definition. Dividing by it removes the disease-free root.
    first = next(iter(forces))
    definition, others = _in_the_first_force(forces, state)
    condition = _condition(notation, definition / first - 1, first)
    coefficients = _coefficients(notation, condition, first)
    if all(at_random(notation.in_full(state[x])) == 0 for x in field.infected):
        raise NoClosedFormError("there is none")
    formulas = dict(reversed(others.items())) | ordered
    return Endemic(
        {notation.key(force): notation.write(x) for force, x in forces.items()},
        {notation.key(x): notation.write(formula) for x, formula in formulas.items()},
        [notation.write(_collected(c)) for c in coefficients],
        list(map(notation.key, held)),
    )


def _collected(x: sympy.Expr) -> sympy.Expr:
    """With common factors taken out of each long sum, one after another."""
    if x.is_Mul or x.is_Pow:
        return x.func(*map(_collected, x.args))
    if not x.is_Add or len(x.args) < 3:
        return x
    symbols = sorted(x.free_symbols, key=str)
    commonest = max(symbols, key=lambda s: sum(term.has(s) for term in x.args))
    rest, shared = x.as_independent(commonest, as_Add=True)
    if not shared.is_Add or rest == 0:
        return x
    return _collected(sympy.factor(shared)) + _collected(sympy.factor(rest))
