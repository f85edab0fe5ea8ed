"""What the manual says that a model's results are, by SymPy and SciPy alone, in natural units.

A state has each compartment in the recipe's order, within it each stage, and within that each group.
"""

import copy
import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp
from records import Arithmetic, Arrow, Imported, Mixed, Name, Recipe
from scipy.integrate import solve_ivp
from scipy.linalg import orth

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
NEUTRAL = 1e-7  # an eigenvalue this near to 0 says nothing about stability
PRESENT = 1e-7  # less of a disease than this is none


class Flux(NamedTuple):
    """One arrow in one group. Its ends are places in the state."""

    source: int | None
    target: int | None
    amount: sp.Expr


def with_stages_written_out(recipe: Recipe) -> Recipe:
    """Stage i of E is `E#i`, from 0."""
    chains = {
        name: [f"{name}#{i}" for i in range(count)] for name, (count, _) in recipe.stages.items()
    }
    compartments = {
        stage: replace(c, initial=0.0) if i else c
        for name, c in recipe.compartments.items()
        for i, stage in enumerate(chains.get(name, [name]))
    }

    def arrows(flow, arrow):
        sources, (target, *_) = (chains.get(end, [end]) for end in (arrow.source, arrow.target))
        if arrow.source in chains and recipe.stages[arrow.source][1] == flow:
            links = itertools.pairwise([*sources, target])
            return [Arrow(a, b, arrow.rate * len(sources)) for a, b in links]
        return [Arrow(source, target, arrow.rate) for source in sources]

    flows = {
        flow: [new for arrow in own for new in arrows(flow, arrow)]
        for flow, own in recipe.flows.items()
    }
    totals = {name: functools.reduce(operator.add, map(Name, c)) for name, c in chains.items()}
    definitions = recipe.definitions | totals
    return replace(
        recipe, compartments=compartments, flows=flows, definitions=definitions, stages={}
    )


class Reference:
    def __init__(self, recipe: Recipe):
        self.recipe = recipe = with_stages_written_out(recipe)
        self.states = [(name, g) for name in recipe.compartments for g in recipe.groups_of(name)]
        compartments = [recipe.compartments[name] for name, _ in self.states]
        self.carries = [c.carries for c in compartments]
        self.populations = [c.population for c in compartments]
        self.start = np.concatenate(
            [
                np.broadcast_to(c.initial, len(recipe.groups_of(name)))
                for name, c in recipe.compartments.items()
            ]
        )
        # A parameter that is one number for all the groups has the group None.
        values = {
            (name, group): x
            for name, p in recipe.parameters.items()
            for group, x in (enumerate(p.value) if isinstance(p.value, list) else [(None, p.value)])
        }
        self.parameters, self.values = list(values), np.array(list(values.values()))
        self.y = sp.symbols(f"y:{len(self.states)}")
        self.p = sp.symbols(f"p:{len(self.parameters)}")
        self.symbols = dict(zip(self.states + self.parameters, self.y + self.p, strict=True))

        whole = self._change(self._fluxes(imports=True))
        self.field = self._function(whole)
        self._slopes = self._function(whole.jacobian(self.y + self.p))
        self.local_fluxes = self._fluxes(imports=False)  # as the threshold analyses have them
        local = self._change(self.local_fluxes)
        self.local_field = self._function(local)
        self.jacobian = self._function(local.jacobian(self.y))
        amounts = sp.Matrix([flux.amount for flux in self.local_fluxes])
        self._flux_slopes = self._function(amounts.jacobian(self.y))

    # The equations

    def _expression(self, rate, group: int | None, imports: bool) -> sp.Expr:
        """With no group, as a population that is not split sees it."""

        def of(part, group=group):
            return self._expression(part, group, imports)

        match rate:
            case Name(name) if name in self.recipe.definitions:
                return of(self.recipe.definitions[name])
            case Name(name) if name in self.recipe.compartments:
                groups = self.recipe.groups_of(name)
                chosen = groups if group is None or len(groups) == 1 else [group]
                return sum(self.symbols[name, g] for g in chosen)
            case Name(name):
                return self.symbols[name, group if (name, group) in self.symbols else None]
            case Arithmetic(sign, left, right):
                return OPERATORS[sign](of(left), of(right))
            case Mixed(inner):
                return sum(c * of(inner, j) for j, c in enumerate(self.recipe.contacts[group]))
            case Imported(inner):
                return of(inner) if imports else sp.Integer(0)
            case int():
                return sp.Integer(rate)
        raise TypeError(rate)

    def _fluxes(self, imports: bool) -> list[Flux]:
        place, fluxes = {state: i for i, state in enumerate(self.states)}, []
        for arrow in itertools.chain(*self.recipe.flows.values()):
            groups = self.recipe.groups_of(arrow.source or arrow.target)
            for group in groups:
                source, target = place.get((arrow.source, group)), place.get((arrow.target, group))
                heads = 1 if source is None else self.y[source]
                rate = self._expression(arrow.rate, group if len(groups) > 1 else None, imports)
                fluxes.append(Flux(source, target, rate * heads))
        for name, c in self.recipe.compartments.items():
            for group, rate in enumerate(self.recipe.ageing if c.population == "people" else []):
                source = place[name, group]
                fluxes.append(Flux(source, place[name, group + 1], rate * self.y[source]))
        return fluxes

    def _change(self, fluxes: list[Flux]) -> sp.Matrix:
        return sp.Matrix(
            [
                sum(f.amount * ((f.target == i) - (f.source == i)) for f in fluxes)
                for i in range(len(self.y))
            ]
        )

    def _function(self, matrix: sp.Matrix) -> Callable[..., np.ndarray]:
        entries = list(matrix) if matrix.cols == 1 else matrix.tolist()
        function = sp.lambdify([self.y, self.p], entries, "math", cse=False, docstring_limit=0)
        return lambda y, values=self.values: np.array(function(y.tolist(), values.tolist()), float)

    # Runs

    def run(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states, and their derivatives by each initial value and then each parameter."""
        n = len(self.states)

        def change(_, z):
            y, derivatives = z[:n], z[n:].reshape(n, -1)
            slopes = self._slopes(y)
            growth = slopes[:, :n] @ derivatives
            growth[:, n:] += slopes[:, n:]
            return np.r_[self.field(y), growth.ravel()]

        start = np.r_[self.start, np.eye(n, n + len(self.p)).ravel()]
        solution = solve_ivp(change, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-16)
        assert solution.success, solution.message
        return solution.y.T[:, :n], solution.y.T[:, n:].reshape(len(times), n, -1)

    def carriers(self, diseases) -> np.ndarray:
        return np.array([bool(carried & set(diseases)) for carried in self.carries])

    def present(self, y: np.ndarray) -> set[str]:
        return {d for d in self.recipe.diseases if y[self.carriers([d])].max() > PRESENT}

    def with_imports(self) -> "Reference":
        """One whose long runs and eigenvalues count the imports."""
        other = copy.copy(self)
        other.local_field = self.field
        other.jacobian = lambda y, values=self.values: self._slopes(y, values)[:, : len(y)]
        return other

    def start_without(self, diseases) -> np.ndarray:
        """Their carriers are shared among those of the same population and group who are like them
        in the other diseases; or if there are none, among the uninfected."""
        homes = [(p, group) for p, (_, group) in zip(self.populations, self.states, strict=True)]
        gone = self.carriers(diseases)
        y = self.start * ~gone
        for i in np.flatnonzero(gone):
            together = np.array([home == homes[i] for home in homes]) & ~gone
            for wanted in self.carries[i] - set(diseases), set():
                if (heirs := together & [carried == wanted for carried in self.carries]).any():
                    sizes = self.start * heirs if self.start[heirs].any() else heirs * 1.0
                    y = y + self.start[i] * sizes / sizes.sum()
                    break
        return y

    def settle(self, y: np.ndarray, values: np.ndarray | None = None) -> np.ndarray | None:
        """Where a long run with no imports comes to rest, or None if it does not."""
        values = self.values if values is None else values
        reached = y > 0  # the others are held at 0, lest rounding errors bring a disease back
        for _ in y:
            reached = reached | (self.local_field(reached * 1.0, values) > 0)
        block = np.ix_(reached, reached)

        def state(x):
            full = np.zeros(len(reached))
            full[reached] = np.maximum(x, 0)
            return full

        for span in 250 * 2 ** np.arange(8):
            solution = solve_ivp(
                lambda _, x: self.local_field(state(x), values)[reached],
                (0, span),
                y[reached],
                "LSODA",
                jac=lambda _, x: self.jacobian(state(x), values)[block],
                rtol=1e-10,
                atol=1e-14,
            )
            assert solution.success, solution.message
            before, y = y, state(solution.y[:, -1])
            if np.abs(y - before).max() < 1e-9:
                return y
        return None

    # Thresholds

    def disease_free(self, values: np.ndarray | None = None) -> np.ndarray:
        return self.settle(self.start_without(self.recipe.diseases), values)

    def linearised(self, y, rows, is_new, values=None) -> tuple[np.ndarray, np.ndarray]:
        """F and V of the next-generation method, on `rows`."""
        values = self.values if values is None else values
        new = np.zeros((len(y), len(y)))
        for flux, slopes in zip(self.local_fluxes, self._flux_slopes(y, values), strict=True):
            if None not in (flux.source, flux.target) and is_new(
                self.carries[flux.source], self.carries[flux.target]
            ):
                new[flux.target] += slopes
        block = np.ix_(rows, rows)
        return new[block], (new - self.jacobian(y, values))[block]

    def _radius(self, y, rows, is_new, values=None) -> float | None:
        """Of the next-generation matrix on `rows`. None if infection lasts with no new cases."""
        f, v = self.linearised(y, rows, is_new, values)
        if np.linalg.eigvals(v).real.min() <= 0:
            return None
        return float(np.abs(np.linalg.eigvals(f @ np.linalg.inv(v))).max())

    def r0(self, values: np.ndarray | None = None) -> float | None:
        rows = self.carriers(self.recipe.diseases)
        return self._radius(self.disease_free(values), rows, lambda a, b: b and not a, values)

    def r0_elasticity(self, parameter: str, step: float = 1e-4) -> float:
        """With the parameter changed in every group at once."""
        chosen = np.array([name == parameter for name, _ in self.parameters])
        up, down = (self.r0(self.values * np.exp(h * chosen)) for h in (step, -step))
        return np.log(up / down) / (2 * step)

    def own_r0(self, disease: str) -> float | None:
        """An arrow that leaves for another strain is still an exit."""
        rows = np.array([carried == {disease} for carried in self.carries])
        return self._radius(self.disease_free(), rows, lambda a, b: b and not a)

    def invasion_number(self, disease: str, resident: np.ndarray) -> float | None:
        return self._radius(resident, self.carriers([disease]), lambda a, b: disease in b - a)

    def eigenvalues(self, y: np.ndarray, without=()) -> np.ndarray:
        """Less the zeros of conserved totals, and with the diseases `without` kept out."""
        kept = ~self.carriers(without)
        samples = np.random.default_rng(0).uniform(0.1, 1, (4 * len(y), len(y))) * kept
        moves = orth(np.array([self.local_field(x) * kept for x in samples]).T, rcond=1e-10)
        return np.linalg.eigvals(moves.T @ self.jacobian(y) @ moves)

    def growth(self, y: np.ndarray, without=()) -> float:
        return float(self.eigenvalues(y, without).real.max())

    def is_degenerate(self, y: np.ndarray) -> bool:
        """Whether an equilibrium lies in a continuum, or at a threshold."""
        return bool(np.abs(self.eigenvalues(y).real).min() < NEUTRAL)

    def imbalance(self, y: np.ndarray) -> float:
        """The largest change in a compartment, as a share of all that enters and leaves it."""
        turnover = np.abs(self.jacobian(y)) @ y
        return float((np.abs(self.local_field(y)) / (turnover + 1e-9)).max())

    def reached_equilibria(self) -> list[np.ndarray]:
        """Those with disease that the initial state leads to, with each set of diseases removed.

        In a continuum, only the one reached without its absent diseases has to be listed.
        """
        diseases, found = self.recipe.diseases, []
        for count in range(len(diseases)):
            for removed in itertools.combinations(diseases, count):
                y = self.settle(self.start_without(removed))
                if y is not None and self.present(y):
                    absent = set(diseases) - self.present(y)
                    if absent == set(removed) or not self.is_degenerate(y):
                        found.append(y)
        return found
