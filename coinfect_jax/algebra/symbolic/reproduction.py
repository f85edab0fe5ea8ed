"""The disease-free equilibrium, the next-generation matrix and reproduction numbers, in SymPy."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import sympy

from ...core.expression import Expr, number
from ...core.topology import carriers, is_new_infection
from .forms import Elasticities, FreeState, Invasion, Matrices, Roots
from .symbols import shortest
from .vector_field import NoClosedFormError, Substitution, VectorField, at_random


class Root(NamedTuple):
    """The leading eigenvalue of one irreducible block of F / V."""

    formula: sympy.Expr
    rows: list[int]  # of F, in which its infections start
    is_square: bool = False  # whether the eigenvalue is the formula's square root, as with vectors

    def write(self, field: VectorField) -> Expr:
        tree = field.notation.write(self.formula)
        return Expr("sqrt", (tree,)) if self.is_square else tree

    @property
    def exponent(self) -> sympy.Rational:
        return sympy.S.Half if self.is_square else sympy.S.One


def _linearised(
    field: VectorField, members: Sequence[sympy.Symbol], state: Substitution, disease: str | None
) -> tuple[sympy.Matrix, sympy.Matrix]:
    """F and V at `state`, in which the members are empty. V's diagonal is abbreviated."""
    diagram, notation = field.diagram, field.notation
    new = dict.fromkeys(members, sympy.Integer(0))
    for arrow, rate in zip(diagram.arrows, field.rates, strict=True):
        if arrow.target and is_new_infection(diagram, arrow, disease):
            new[notation.named(arrow.target)] += field.flux(arrow, rate)
    gains = sympy.Matrix(list(new.values()))
    losses = gains - sympy.Matrix([field.change[x] for x in members])
    tidy = shortest if disease else sympy.factor
    f, v = (
        m.jacobian(members).subs(dict.fromkeys(members, 0)).xreplace(state).applyfunc(tidy)
        for m in (gains, losses)
    )
    for i in range(len(members)):
        v[i, i] = notation.abbreviated(v[i, i])
    return f, v


def _leading_eigenvalues(f: sympy.Matrix, v: sympy.Matrix) -> list[Root]:
    first = [i for i in range(f.rows) if any(f.row(i))]
    sample, sample_v = at_random(sympy.Tuple(f.as_immutable(), v.as_immutable()))
    sample = (sample * sample_v.inv())[first, first]
    ranks = [(rows, sample[rows, rows].rank()) for rows in sample.strongly_connected_components()]
    if any(rank > 2 for _, rank in ranks):
        raise NoClosedFormError("it needs more than a square root")
    stays = v.LUsolve(sympy.eye(v.rows)[:, first])
    matrix, roots = (f[first, :] * stays).applyfunc(sympy.factor_terms), []
    for members, rank in ranks:
        block, rows = matrix[members, members], [first[k] for k in members]
        trace = sympy.factor_terms(block.trace())
        if rank == 2:
            pairs = [[i, j] for i in range(block.rows) for j in range(i)]
            minors = sympy.factor(sum(block[pair, pair].det(method="berkowitz") for pair in pairs))
            roots.append(
                Root(-minors, rows, is_square=True)
                if trace == 0
                else Root((trace + sympy.sqrt(trace**2 - 4 * minors)) / 2, rows)
            )
        elif trace != 0:
            roots.append(Root(shortest(trace), rows))
    return roots


class Threshold:
    """Each part is worked out when it is first asked for."""

    def __init__(self, field: VectorField) -> None:
        self.field, self.notation = field, field.notation

    @cached_property
    def state(self) -> Substitution:
        """Where it is not unique, some compartments stand for themselves, or are 0 if they are empty."""
        unknowns, values = self.field.healthy, self.notation.values
        sides = [self.field.change[x].subs(dict.fromkeys(self.field.infected, 0)) for x in unknowns]
        sides = [sympy.numer(sympy.together(e)) for e in sides if sympy.expand(e) != 0]
        size = sum(values[x] for x in unknowns)
        for found in (
            sympy.solve(sides, unknowns[::-1], dict=True, simplify=False) if sides else [{}]
        ):
            empty = {x: 0 for x in unknowns if x not in found and values[x] == 0}
            state = {x: sympy.factor(found.get(x, x).subs(empty)) for x in unknowns}
            if all(
                abs(complex(state[x].subs(values)) - values[x]) <= 1e-8 * size for x in unknowns
            ):
                return state
        return {x: x if values[x] else sympy.Integer(0) for x in unknowns}

    @cached_property
    def matrices(self) -> tuple[sympy.Matrix, sympy.Matrix]:
        return _linearised(self.field, self.field.infected, self.state, None)

    @cached_property
    def roots(self) -> list[Root]:
        return _leading_eigenvalues(*self.matrices)

    @property
    def only_root(self) -> Root:
        if len(self.roots) != 1:
            raise NoClosedFormError("R0 is not one formula")
        return self.roots[0]

    def free_state(self) -> FreeState:
        notation = self.notation
        return FreeState({notation.key(x): notation.write(v) for x, v in self.state.items()})

    def next_generation(self) -> Matrices:
        write = self.notation.write
        return Matrices(*([list(map(write, row)) for row in m.tolist()] for m in self.matrices))

    def r0(self) -> Roots:
        diagram = self.field.diagram

        def diseases(root: Root) -> tuple[str, ...]:
            starts = {diagram.infected[i] for i in root.rows}
            return tuple(d for d, members in diagram.diseases if starts & set(members))

        formulas = [root.write(self.field) for root in self.roots] or [number(0)]
        return Roots(formulas, list(map(diseases, self.roots)) or [()])

    def slope(self, x: sympy.Expr, parameter: sympy.Symbol) -> sympy.Expr:
        """Through the abbreviations too."""
        through = (
            x.diff(k) * formula.diff(parameter) for formula, k in self.notation.short.items()
        )
        return x.diff(parameter) + sum(through)

    def elasticity(self, parameter: sympy.Symbol) -> sympy.Expr:
        """Factor by factor, which gives the short sums that papers print."""
        powers = (x.as_base_exp() for x in sympy.Mul.make_args(self.only_root.formula))
        terms = (
            shortest(parameter * self.slope(base**power, parameter) / base**power)
            for base, power in powers
        )
        return self.only_root.exponent * sum(terms)

    def elasticities(self) -> Elasticities:
        notation, formulas = self.notation, {}
        for parameter in notation.parameters:
            if (x := self.elasticity(parameter)) != 0:
                formulas[notation.key(parameter)] = notation.write(x)
        return Elasticities(formulas)


def invasion(field: VectorField, disease: str) -> Invasion:
    members = [field.notation.named(c) for c in carriers(field.diagram, [disease])]
    if any(field.change[x].subs(dict.fromkeys(members, 0)) != 0 for x in members):
        raise NoClosedFormError("people come to carry it without contact, so it is not defined")
    roots = _leading_eigenvalues(*_linearised(field, members, {}, disease))
    return Invasion([root.write(field) for root in roots] or [number(0)])
