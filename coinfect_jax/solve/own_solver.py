"""A diffrax solver that the user passes as `solver=`."""

import functools
from collections.abc import Hashable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from ..support.arrays import Numeric, PyTree, is_traced
from ..support.document import Location

_EXAMPLES = "such as diffrax.Dopri8() or, for a stiff model, diffrax.Kvaerno4()"
# diffrax's mark for a tolerance that a root finder is to take from the step size controller.
_FROM_CONTROLLER = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol


def innermost(solver: PyTree) -> PyTree:
    """The solver that takes the steps, inside any wrappers such as `diffrax.HalfSolver`."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def _tolerance(key: str, solver: PyTree) -> PyTree:
    return getattr(innermost(solver).root_finder, key)


def with_tolerances(solver: PyTree, **tolerances: PyTree) -> PyTree:
    """An implicit solver, with the `rtol`, `atol` and `norm` that its root finder lacks.

    diffrax would fill them in from the controller, but it looks inside only one wrapper.
    """
    for key, value in tolerances.items():
        if _tolerance(key, solver) is _FROM_CONTROLLER:
            solver = eqx.tree_at(functools.partial(_tolerance, key), solver, value)
    return solver


def _comparable(leaf: object) -> Hashable:
    if isinstance(leaf, np.ndarray | jax.Array):
        array = np.asarray(leaf)
        return array.dtype.str, array.shape, array.tobytes()
    if isinstance(leaf, type(_FROM_CONTROLLER)):
        return "from the controller"
    return type(leaf), leaf


class OwnSolver:
    """The solver as a part of a program's structure. Two are equal if class and options are.

    So a second `Dopri5()` compiles nothing, and no other solver gets its code. That code is never
    kept on disk, where we could not tell whether a user's class had since been edited.
    """

    def __init__(self, solver: PyTree) -> None:
        self._solver = solver

    @property
    def _identity(self) -> tuple[PyTree, tuple[Hashable, ...]]:
        leaves, structure = jax.tree.flatten(self._solver)
        return structure, tuple(_comparable(leaf) for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnSolver) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(type(self._solver))

    def __repr__(self) -> str:
        """In full, since a stopped job is recognised by it."""
        return f"OwnSolver{self._identity}"

    def __str__(self) -> str:
        return type(self._solver).__name__

    @property
    def is_implicit(self) -> bool:
        return isinstance(innermost(self._solver), diffrax.AbstractImplicitSolver)

    def for_one_term(self) -> PyTree:
        """The solver, in a form that takes the whole vector field as one term."""

        def restored(leaf: object) -> object:
            # diffrax knows its mark by identity, which the trip to a cluster's worker loses.
            if isinstance(leaf, type(_FROM_CONTROLLER)):
                return _FROM_CONTROLLER
            return leaf

        solver = jax.tree.map(restored, self._solver)
        tableau = getattr(innermost(solver), "tableau", None)
        if isinstance(tableau, diffrax.MultiButcherTableau):
            return _AllImplicit(solver)
        return solver


class _AllImplicit(diffrax.AbstractWrappedSolver):
    """For KenCarp and Sil3, which want an explicit term and an implicit one. The first is 0."""

    solver: PyTree  # type: ignore[misc]
    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> PyTree:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: PyTree) -> PyTree:
        return self.solver.order(_after_zero(terms))

    def error_order(self, terms: PyTree) -> PyTree:
        return self.solver.error_order(_after_zero(terms))

    def func(self, terms: PyTree, t0: Numeric, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: PyTree, t0: Numeric, t1: Numeric, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.init(_after_zero(terms), t0, t1, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> PyTree:
        return self.solver.step(_after_zero(terms), t0, t1, y0, args, solver_state, made_jump)


def _after_zero(term: PyTree) -> PyTree:
    zero = diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(zero, term)


def read_own_solver(solver: PyTree, place: Location) -> OwnSolver:
    """Raises `InputError` unless it is an adaptive solver of ordinary differential equations."""
    if isinstance(solver, type):
        raise place.error(f"this is a class. Call it: {solver.__name__}().")
    name = type(solver).__name__
    if not isinstance(solver, diffrax.AbstractSolver):
        raise place.error(f"{name} is no diffrax solver. Use one {_EXAMPLES}.")
    if is_traced(solver):
        raise place.error(f"the options of {name} are traced by JAX. Give it plain numbers.")
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise place.error(
            f"{name} does not estimate its error, so its steps cannot be chosen. "
            f"Use an adaptive solver, {_EXAMPLES}."
        )
    own = OwnSolver(solver)
    if problem := _problem_with(own):
        raise place.error(
            f"{name} cannot take adaptive steps of an ordinary differential equation ({problem}). "
            f"Use one that can, {_EXAMPLES}."
        )
    return own


@functools.lru_cache(maxsize=16)
def _problem_with(own: OwnSolver) -> str | None:
    """What goes wrong in one step of y' = -y, which is traced and not run."""
    solver, term = own.for_one_term(), diffrax.ODETerm(lambda t, y, args: -y)
    if own.is_implicit:
        solver = with_tolerances(solver, rtol=1e-6, atol=1e-6, norm=optimistix.max_norm)

    def error_of_a_step(t0: Numeric, t1: Numeric, y0: PyTree) -> PyTree:
        state = solver.init(term, t0, t1, y0, None)
        _, error, *_ = solver.step(term, t0, t1, y0, None, state, False)
        return error

    wanted = solver.term_structure
    if not (isinstance(wanted, type) and isinstance(term, wanted)):
        return "it is made for other terms, such as noise"
    try:
        if solver.error_order(term) is None:
            return "it states no order"
        if jax.eval_shape(error_of_a_step, 0.0, 1.0, np.ones(2)) is None:
            return "its steps have no error estimate"
    except Exception as error:  # a user's class may fail in any way
        first_line = str(error).partition("\n")[0]
        return f"{type(error).__name__}: {first_line}"
    return None
