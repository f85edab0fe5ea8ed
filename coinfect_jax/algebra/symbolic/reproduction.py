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
        if self.is_square:
            return Expr("sqrt", (tree,))
        return tree

    @property
    def exponent(self) -> sympy.Rational:
        if self.is_square:
            return sympy.S.Half
        return sympy.S.One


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

    def jacobian(rates: sympy.Matrix) -> sympy.Matrix:
        slopes = rates.jacobian(members).subs(dict.fromkeys(members, 0)).xreplace(state)
        if disease:  # an invasion number holds the residents' state, and is too long to factor
            return slopes.applyfunc(shortest)
        return slopes.applyfunc(sympy.factor)

    f, v = jacobian(gains), jacobian(losses)
    for i in range(len(members)):
        v[i, i] = notation.abbreviated(v[i, i])
    return f, v


def _leading_eigenvalues(f: sympy.Matrix, v: sympy.Matrix) -> list[Root]:
    """One for each irreducible block of F / V. R0 is the largest.

    SymPy's own eigenvalues are far too slow. But a block of rank 1 has one eigenvalue that is not 0,
    its trace, and one of rank 2 has two, which solve a quadratic. Blocks and ranks are read off the
    matrix at random values.
    """
    first = [i for i in range(f.rows) if any(f.row(i))]  # only these rows add eigenvalues
    sample_f, sample_v = at_random(sympy.Tuple(f.as_immutable(), v.as_immutable()))
    sample = (sample_f * sample_v.inv())[first, first]
    blocks = sample.strongly_connected_components()
    ranks = [sample[members, members].rank() for members in blocks]
    if any(rank > 2 for rank in ranks):
        raise NoClosedFormError("it needs more than a square root")

    stays = v.LUsolve(sympy.eye(v.rows)[:, first])
    matrix = (f[first, :] * stays).applyfunc(sympy.factor_terms)
    roots = []
    for members, rank in zip(blocks, ranks, strict=True):
        block = matrix[members, members]
        rows = [first[k] for k in members]
        trace = sympy.factor_terms(block.trace())
        if rank == 2:
            roots.append(_larger_of_two(block, trace, rows))
        elif trace != 0:
            roots.append(Root(shortest(trace), rows))
    return roots


def _larger_of_two(block: sympy.Matrix, trace: sympy.Expr, rows: list[int]) -> Root:
    """The two eigenvalues' sum is the trace, and their product the sum of the 2 by 2 principal minors."""
    minors = sympy.S.Zero
    for i in range(block.rows):
        for j in range(i):
            minors += block[[i, j], [i, j]].det(method="berkowitz")
    product = sympy.factor(minors)
    if trace == 0:
        return Root(-product, rows, is_square=True)
    return Root((trace + sympy.sqrt(trace**2 - 4 * product)) / 2, rows)


class Threshold:
    """Each part is worked out when it is first asked for."""

    def __init__(self, field: VectorField) -> None:
        self.field, self.notation = field, field.notation

    @cached_property
    def state(self) -> Substitution:
        """Where it is not unique, some compartments stand for themselves, or are 0 if they are empty."""
        unknowns, values = self.field.healthy, self.notation.values
        no_infection = dict.fromkeys(self.field.infected, 0)
        sides = []
        for x in unknowns:
            side = self.field.change[x].subs(no_infection)
            if sympy.expand(side) != 0:
                sides.append(sympy.numer(sympy.together(side)))
        solutions: list[Substitution] = [{}]
        if sides:
            # Reversed, so that on a continuum it is the first, such as S, that stand for themselves.
            solutions = sympy.solve(sides, unknowns[::-1], dict=True, simplify=False)

        # There may be several, as with logistic growth. We want the one that the numbers found.
        tolerance = 1e-8 * sum(values[x] for x in unknowns)
        for solution in solutions:
            empty = {x: 0 for x in unknowns if x not in solution and values[x] == 0}
            state = {x: sympy.factor(solution.get(x, x).subs(empty)) for x in unknowns}
            errors = (abs(complex(state[x].subs(values)) - values[x]) for x in unknowns)
            if all(error <= tolerance for error in errors):
                return state
        empty = {x: sympy.S.Zero for x in unknowns if not values[x]}
        return {x: empty.get(x, x) for x in unknowns}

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
        def written(matrix: sympy.Matrix) -> list[list[Expr]]:
            return [list(map(self.notation.write, row)) for row in matrix.tolist()]

        f, v = self.matrices
        return Matrices(written(f), written(v))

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
        elasticity = sympy.S.Zero
        for factor in sympy.Mul.make_args(self.only_root.formula):
            elasticity += shortest(parameter * self.slope(factor, parameter) / factor)
        return self.only_root.exponent * elasticity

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
