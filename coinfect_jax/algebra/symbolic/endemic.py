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
        size, shape = sympy.factor_terms(rate).as_independent(*states, as_Add=False)
        return size, shape

    defined = {
        split(field.read(tree))[1]: key
        for key, tree in diagram.definitions
        if key in diagram.reads(arrow.rate for arrow in diagram.arrows)
    }
    forces: Substitution = {}
    multiples: dict[sympy.Expr, sympy.Expr] = {}  # each shape, in terms of its force
    rates = [rate.xreplace(held) for rate in field.rates]
    for k, arrow in sorted(
        enumerate(diagram.arrows), key=lambda pair: not gained(diagram, pair[1])
    ):
        is_linear = all(not rates[k].diff(x).free_symbols & states for x in states)
        if not rates[k].free_symbols & states or (is_linear and not arrow.source):
            continue
        size, shape = split(rates[k])
        if shape not in multiples:
            key = defined.get(shape, f"#force{len(forces) + 1}")
            force = notation.named(key)
            forces[force] = field.read(diagram.defined[key]) if shape in defined else rates[k]
            multiples[shape] = force / split(forces[force])[0]
        rates[k] = size * multiples[shape]
    return rates, forces


def _equations(field: VectorField, rates: list[sympy.Expr], forces: Substitution) -> Substitution:
    """With each total rate of leaving abbreviated, and a total in place of one equation if it is conserved."""
    notation, equations = field.notation, {}
    for x, side in field.change_at(rates).items():
        fixed, varying = sympy.expand(-side.diff(x)).as_independent(*forces, as_Add=True)
        equations[x] = side.subs(x, 0) - (notation.abbreviated(fixed) + varying) * x
    for members in field.conserved():
        totals = [key for key in ("N", *field.diagram.totals) if key in field.diagram.defined]
        size = [k for k in totals if field.read(field.diagram.defined[k]) == sum(members)]
        if not size:
            raise NoClosedFormError("a closed population's size has no name")
        equations[members[0]] = notation.named(size[0]) - sum(members)
    return equations


def _condition(notation: Notation, balance: sympy.Expr, force: sympy.Symbol) -> sympy.Expr:
    """The numerator. It is written out if abbreviations hide a factor that cancels."""
    top, bottom = sympy.fraction(sympy.cancel(sympy.together(balance)))
    in_full = notation.in_full(sympy.Tuple(top, bottom))
    if not sympy.gcd(*at_random(in_full, but=force)).has(force):
        return top
    return sympy.numer(sympy.cancel(in_full[0] / in_full[1]))


def endemic(field: VectorField) -> Endemic:
    notation = field.notation
    # Arrows that the model switches off would raise the degree, to no purpose.
    zeros = [p for p in notation.parameters if notation.values[p] == 0]
    held = {p: sympy.S.Zero for p in zeros if any(x != 0 == x.subs(p, 0) for x in field.rates)}
    rates, forces = _with_forces(field, held)
    if not forces:
        raise NoClosedFormError("no rate depends on the infected")
    ordered = solve_in_order(_equations(field, rates, forces))
    state = written_out(ordered)
    pending = {force: sympy.factor(x.xreplace(state)) for force, x in forces.items()}
    first, others = next(iter(forces)), {}
    for force in list(forces)[1:]:
        if pending[force].has(force):
            raise NoClosedFormError(
                "a second rate depends on the state, and not through the force of infection alone"
            )
        others[force] = pending.pop(force)
        pending = {key: x.xreplace({force: others[force]}) for key, x in pending.items()}
    top = _condition(notation, pending[first] / first - 1, first)
    if not top.is_polynomial(first):
        raise NoClosedFormError("its condition is no polynomial")
    coefficients = sympy.Poly(top, first).all_coeffs()
    if len(coefficients) < 2:
        raise NoClosedFormError("there is none")
    common = sympy.gcd_list(coefficients)
    coefficients = [sympy.factor(c / common) for c in coefficients]
    if notation.in_full(coefficients[0]).subs(notation.values).is_negative:
        coefficients = [-c for c in coefficients]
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
