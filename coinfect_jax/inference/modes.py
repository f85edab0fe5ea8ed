"""The search for a posterior's modes, from several starts on all cores."""

import itertools
from collections.abc import Callable

import numpy as np

from ..errors import warn
from ..likelihood.problem import Point, Problem, Target
from ..study.options import FitOptions
from ..study.study import Study
from ..support import runtime
from ..support.programs import Program
from ..support.progress import Progress
from .optimise import (
    TOLERANCE,
    Minimum,
    Objective,
    descend,
    guarded,
    minimise,
    restricted,
    whitening,
)
from .scores import impossible_noise, score, why_not
from .windows import through_windows, window_ends

# With many unknowns, starts descend on a rougher and quicker solve, and only the contenders go on.
_FEW_UNKNOWNS, _ROUGH_RTOL, _CONTENDER = 60, 1e-5, 6.0
_SAME_MODE = 0.05
_TURN_ITERATIONS = 60
_HOPELESS = 100.0  # above the best objective: such a start gets no second try
_NEAR_EDGE = 5.0  # on the logit scale
_CANDIDATES = 8  # draws from the prior, of which the best becomes one start


_ENERGY = Program(Problem.energy_and_gradient)


def energy_of(problem: Problem, target: Target = Target.MODE) -> Objective:
    """`Problem.energy` and its gradient."""
    compiled = _ENERGY.bind(problem)
    return guarded(lambda z: compiled(z, float(target)))


def _draw(problem: Problem, random: np.random.Generator, spread: float) -> np.ndarray:
    return problem.vector({u.name: u.draw(random, spread) for u in problem.unknowns})


def starting_vectors(
    problem: Problem, judge: Objective, start: Point | None, count: int, seed: int
) -> list[np.ndarray]:
    """The model's own values, the priors' medians, then the best of a few draws from the priors."""
    random, objective = np.random.default_rng(seed), energy_of(problem)
    medians, vectors = _draw(problem, random, 0.0), []
    if start is not None:
        own = problem.vector(start)
        inside = np.where(np.isinf(own), np.sign(own) * _NEAR_EDGE, own)
        vectors = [np.where(np.isnan(own), medians, inside)]
        if not np.allclose(vectors[0], medians):
            vectors.append(medians)
    vectors = [z for z in vectors if np.isfinite(objective(z)[0])][:count]
    for _ in range(10 * count):
        if len(vectors) == count:
            break
        candidates = [_draw(problem, random, 0.9) for _ in range(_CANDIDATES)]
        candidates.sort(key=lambda z: judge(z)[0])
        vectors += itertools.islice((z for z in candidates if np.isfinite(objective(z)[0])), 1)
    return vectors


def _for_each_mode(work: Callable[[Minimum], Minimum], minima: list[Minimum]) -> list[Minimum]:
    """Starts that have reached one mode go on from it together."""

    def is_at(one: Minimum, other: Minimum) -> bool:
        apart = one.z - other.z
        return abs(one.value - other.value) < 0.5 and abs(apart @ other.hessian @ apart) < 4

    firsts: list[Minimum] = []
    owners = []
    for minimum in sorted(minima, key=lambda each: each.value):
        owners.append(next((i for i, m in enumerate(firsts) if is_at(minimum, m)), len(firsts)))
        firsts += [minimum] * (owners[-1] == len(firsts))
    onward = list(runtime.in_threads(work, firsts))
    return [onward[i] for i in owners]


class _Search:
    """The stages that each start goes through."""

    def __init__(self, problem: Problem, max_iterations: int, bar: Progress) -> None:
        self.problem, self.max_iterations, self.bar = problem, max_iterations, bar
        self.is_rough = problem.size > _FEW_UNKNOWNS and problem.settings.rtol < _ROUGH_RTOL
        self.quick = problem.with_rtol(_ROUGH_RTOL) if self.is_rough else problem
        self.in_walk = np.array([bool(u.knots) for u in problem.unknowns for _ in u.labels])
        noise = problem.variances - {u.step for u in problem.unknowns}
        self.in_noise = np.array([u.name in noise for u in problem.unknowns for _ in u.labels])
        self.best = np.inf

    def _report(self, value: float) -> None:
        self.best = min(self.best, value)
        self.bar.note(f"best objective {self.best:.2f}")

    def _descend(self, z: np.ndarray) -> Minimum:
        return minimise(
            energy_of(self.quick),
            z,
            max_iterations=self.max_iterations,
            tolerance=0.1 if self.is_rough else TOLERANCE,
            report=self._report,
        )

    def from_start(self, number: int, z: np.ndarray) -> Minimum:
        if self.in_walk.any() or number % 2:  # without a walk, windows add variety
            z = through_windows(self.quick, energy_of, z, window_ends(self.problem, number))
        minimum = self._descend(z)
        self.bar.advance()
        return minimum

    def with_noise_reversed(self, mode: Minimum) -> Minimum:
        """Where series disagree, the walks follow the one with least noise. So the others get a turn."""
        if mode.value > self.best + _HOPELESS or mode.iterations >= self.max_iterations:
            return mode
        medians = _draw(self.problem, np.random.default_rng(0), 0.0)
        held = self.in_noise * (2 * medians - mode.z)
        axes = np.eye(len(held))[:, ~self.in_noise]
        objective = restricted(energy_of(self.quick), held, axes)
        start = np.where(self.in_walk, mode.z, medians) @ axes
        value, gradient = objective(start)
        if np.isinf(value):
            return mode
        basis = whitening(axes.T @ mode.hessian @ axes, 1.0)
        turned = descend(objective, start, value, gradient, basis, _TURN_ITERATIONS, 1.0)[0]
        other = self._descend(held + axes @ turned)
        is_better = other.value < mode.value - 0.5
        return other._replace(iterations=mode.iterations + other.iterations) if is_better else mode

    def polished(self, near: Minimum) -> Minimum:
        if near.value > self.best + _CONTENDER:
            return near._replace(converged=False)
        left = max(self.max_iterations - near.iterations, 1)
        found = minimise(energy_of(self.problem), near.z, max_iterations=left, hessian=near.hessian)
        return found._replace(iterations=near.iterations + found.iterations)


def find_modes(
    study: Study, options: FitOptions, progress: bool, end: float | None = None
) -> list[Minimum]:
    """Where each start ended, the best first. With `end`, only the rows up to then count."""
    problem = study.problem if end is None else study.problem.up_to(end)
    start = None if options.random_starts else study.starting_values
    with Progress("Fitting", options.starts, progress) as bar:
        bar.note("compiling")
        search, early = _Search(problem, options.max_iterations, bar), window_ends(problem, 0)[:1]
        judge = energy_of(problem.up_to(early[0]) if early and search.in_walk.any() else problem)
        vectors = starting_vectors(problem, judge, start, options.starts, options.seed)
        if not vectors:
            raise why_not(study, study.starting_values)
        is_passed_over = start and np.isinf(energy_of(problem)(problem.vector(start))[0])
        if (
            start
            and is_passed_over
            and (fault := impossible_noise(study, score(problem, start)[0]))
        ):
            warn(f"{fault} The search starts from other values, drawn from the priors.")
        minima = list(runtime.in_threads(lambda pair: search.from_start(*pair), enumerate(vectors)))
        if search.in_walk.any() and search.in_noise.any() and len(problem.rows) > 1:
            minima = _for_each_mode(search.with_noise_reversed, minima)
        if search.is_rough:
            minima = _for_each_mode(search.polished, minima)
    lowest = min(minimum.value for minimum in minima)
    # Of those that reached the best mode, one that converged goes first.
    return sorted(minima, key=lambda m: (not (m.converged and m.value < lowest + 1e-2), m.value))


def mode_notes(minima: list[Minimum]) -> list[str]:
    gaps = [minimum.value - minima[0].value for minimum in minima[1:]]
    notes = []
    if gaps and min(gaps) > _SAME_MODE:
        notes.append(
            f"Only one of {len(minima)} starts reached the best mode, so a better one may exist. "
            "Try more starts."
        )
    rivals = [m for m in minima[1:] if m.converged and _is_rival(m, minima[0])]
    if rivals:
        notes.append(
            f"The starts found another mode of comparable height (its log posterior is lower by "
            f"{max(rivals[0].value - minima[0].value, 0):.2f}). The data fit more than one "
            "explanation, and the uncertainty shown covers the best alone."
        )
    return notes


def _is_rival(other: Minimum, best: Minimum) -> bool:
    """Nearly as high, yet further away than the best mode's own curvature allows."""
    apart, gap = other.z - best.z, other.value - best.value
    return bool(gap < 5 and apart @ best.hessian @ apart / 2 > 2 * gap + 2)
