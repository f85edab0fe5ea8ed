"""Each closed form against the numerical analyses, at several sets of parameter values."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...analysis.dynamics import Dynamics
from ...analysis.equilibria.centre_manifold import coefficients
from ...analysis.equilibria.subspaces import subspace_of
from ...analysis.reproduction.formula_check import TOLERANCE, at_points, free_scopes, random_values
from ...analysis.reproduction.next_generation import Counting, next_generation
from ...analysis.reproduction.threshold import elasticities_at, threshold_or_growth
from ...core.expression import Expr, number
from ...core.model import Model
from ...core.scope import Scope, Values
from ...errors import CoinfectError
from .forms import (
    Elasticities,
    Endemic,
    Form,
    Formulas,
    FreeState,
    Invasion,
    Matrices,
    NormalForm,
    Roots,
)

_DRAWS = 8
_SLOW_DRAWS = 3  # for the checks that take one set at a time
Pair = tuple[ArrayLike, ArrayLike]  # from the formula, and from the numbers


class Checker:
    """At the model's own values, and at random ones where R0 is defined."""

    def __init__(self, model: Model, at: float) -> None:
        self.model, self.at, self.diagram = model, at, model.diagram
        points = random_values(model, _DRAWS, 0)
        results = free_scopes(model, points, at)
        self.points = [p for p, free in zip(points, results, strict=True) if np.isfinite(free.r0)]
        self.free = [free for free in results if np.isfinite(free.r0)]
        self.abbreviations: Formulas = {}

    def _scope(self, k: int, changed: Values | None = None, more: Formulas | None = None) -> Scope:
        """At the disease-free equilibrium of one set of values, but for `changed` and `more`."""
        given = (*self.model.values, *self.diagram.compartments, "t")
        known = {key: self.free[k].scope[key] for key in given if key not in (more or {})}
        return Scope(self.diagram, known | (changed or {}), self.abbreviations | (more or {}))

    def values(self, trees: Sequence[Expr]) -> np.ndarray:
        """By set of values and formula."""
        scopes = map(self._scope, range(len(self.free)))
        return np.array([[scope.evaluate(tree) for tree in trees] for scope in scopes])

    def agrees(self, form: Form, disease: str = "") -> bool:
        try:
            with np.errstate(all="ignore"):
                pairs = list(self._pairs(form, disease))
        except (CoinfectError, np.linalg.LinAlgError):
            return False
        if not all(np.isfinite(theirs).all() for _, theirs in pairs):
            return False  # an undefined number, such as an elasticity of R0 = 0, confirms nothing
        return bool(pairs) and all(
            np.allclose(ours, theirs, rtol=TOLERANCE, atol=1e-11 * np.abs(theirs).max(initial=0))
            for ours, theirs in pairs
        )

    def _pairs(self, form: Form, disease: str) -> Iterator[Pair]:
        system, states = at_points(self.model, self.points, self.free, self.at)
        few = range(min(_SLOW_DRAWS, len(self.free)))
        match form:
            case FreeState(state):
                numbers = [[free.scope[key] for key in state] for free in self.free]
                yield from zip(self.values(list(state.values())), numbers, strict=True)
            case Matrices(f, v):
                found = next_generation(system, states, Counting.of(self.diagram))
                both = np.stack([found.new, found.transitions], axis=1).reshape(len(states), -1)
                entries = list(itertools.chain(*f, *v))
                yield from zip(self.values(entries), both, strict=True)
            case Roots(formulas, _):
                yield self.values(formulas).max(axis=1), [free.r0 for free in self.free]
            case Invasion(formulas):
                yield self._invasion(formulas, disease)
            case Elasticities(by_parameter):
                yield from (self._elasticities(k, by_parameter) for k in few)
            case Endemic():
                for k in few:
                    yield from self._endemic(k, form)
            case NormalForm():
                for k in few:
                    yield from self._normal_form(k, form)

    def _invasion(self, formulas: list[Expr], disease: str) -> Pair:
        """At random states without the disease, of which its residents' equilibrium is one."""
        system, free = at_points(self.model, self.points, self.free, self.at)
        counting = Counting.of(self.diagram, disease)
        shares = np.random.default_rng(0).uniform(0.01, 0.2, free.shape) * ~counting.infected
        states = shares * free.sum(axis=1, keepdims=True)
        ours = []
        for k, state in enumerate(states):
            scope = self._scope(k, dict(zip(self.diagram.compartments, state, strict=True)))
            ours.append(max(float(scope.evaluate(tree)) for tree in formulas))
        return ours, next_generation(system, states, counting).number

    def _elasticities(self, k: int, formulas: Formulas) -> Pair:
        model, scope = self.model.with_values(self.points[k]), self._scope(k)
        numbers = elasticities_at(model, self.at, threshold_or_growth(model, self.at))
        ours = [float(scope.evaluate(formulas.get(key, number(0)))) for key in numbers]
        return np.add(ours, 100), np.add(list(numbers.values()), 100)  # so that 0 has a tolerance

    def _endemic(self, k: int, form: Endemic) -> Iterator[Pair]:
        """Every root gives a state at which gains equal losses, whether or not it is positive."""
        off = dict.fromkeys(form.switched_off, np.zeros(()))
        free, force = self._scope(k, off), next(iter(form.forces))
        sizes = {
            key: free[key] for key in ("N", *self.diagram.totals) if key in self.diagram.defined
        }
        system = Dynamics(self.model.with_values(self.points[k] | off), self.at).system()
        roots = np.roots([free.evaluate(tree) for tree in form.polynomial])
        if not len(roots):
            return
        largest = max(roots, key=lambda root: root.real)
        scope = self._scope(k, off | sizes | {force: largest}, form.state)
        state = np.array([[scope[key] for key in self.diagram.compartments]])
        fluxes = system.fluxes(state)
        rows = [self.diagram.index[key] for key in form.state if key in self.diagram.index]
        gains, losses = fluxes.gains()[0, rows, 0], fluxes.losses()[0, rows, 0]
        # Where R0 is tiny the compartments nearly cancel in N, which costs some digits. So the gap
        # counts for a hundredth of itself.
        yield losses + (gains - losses) / 100, losses

    def _normal_form(self, k: int, form: NormalForm) -> Iterator[Pair]:
        """With w of unit length and v w = 1, as `bifurcation` has them."""
        value = self._scope(k).evaluate(form.critical)
        vectors = {f"#w.{c}": x for c, x in form.right.items()}
        vectors |= {f"#v.{c}": x for c, x in form.left.items()}
        scope = self._scope(k, {form.parameter: value}, vectors)
        length = np.linalg.norm([scope[f"#w.{c}"] for c in form.right])
        inner = sum(scope[f"#w.{c}"] * scope[f"#v.{c}"] for c in form.left)
        model = self.model.with_values(self.points[k] | {form.parameter: value})
        try:
            dynamics = Dynamics(model, self.at, form.parameter).with_value(float(value))
        except CoinfectError:  # the critical value is one that the model cannot take
            return
        free = subspace_of(dynamics, np.zeros(dynamics.size, bool))
        found = coefficients(dynamics, free, self.free[k].state)
        yield scope.evaluate(form.a) / inner / length, found["a"] or np.nan
        yield scope.evaluate(form.b) / inner, found["b"] or np.nan
