"""The search for a posterior's modes, from several starts on all cores."""

import numpy as np

from ..errors import warn
from ..likelihood.problem import Point, Problem, Target
from ..study.options import FitOptions
from ..study.study import Study
from ..support import runtime
from ..support.programs import Program
from ..support.progress import Progress
from .optimise import TOLERANCE, Minimum, Objective, guarded, minimise
from .scores import impossible_noise, score, why_not
from .windows import through_windows, window_ends

# With many unknowns, starts descend on a rougher and quicker solve, and only the contenders go on.
_FEW_UNKNOWNS, _ROUGH_RTOL, _CONTENDER = 60, 1e-5, 6.0
_SAME_MODE = 0.05
_NEAR_EDGE = 5.0  # on the logit scale
_CANDIDATES = 8  # draws from the prior, of which the best becomes one start


_ENERGY = Program(Problem.energy_and_gradient)


def energy_of(problem: Problem, target: Target = Target.MODE) -> Objective:
    """`Problem.energy` and its gradient."""
    compiled = _ENERGY.bind(problem)
    return guarded(lambda z: compiled(z, float(target)))


def starting_vectors(
    problem: Problem, objective: Objective, start: Point | None, count: int, seed: int
) -> list[np.ndarray]:
    """The model's own values, the priors' medians, then the best of a few draws from the priors."""
    random = np.random.default_rng(seed)

    def draw(spread: float) -> np.ndarray:
        return problem.vector({u.name: u.draw(random, spread) for u in problem.unknowns})

    medians, vectors = draw(0.0), []
    if start is not None:
        own = problem.vector(start)
        vectors = [
            np.where(
                np.isnan(own), medians, np.where(np.isinf(own), np.sign(own) * _NEAR_EDGE, own)
            )
        ]
        if not np.allclose(vectors[0], medians):
            vectors.append(medians)
    vectors = [z for z in vectors if np.isfinite(objective(z)[0])][:count]
    for _ in range(10 * count):
        if len(vectors) == count:
            break
        candidates = [draw(0.9) for _ in range(_CANDIDATES)]
        values = [objective(z)[0] for z in candidates]
        if np.isfinite(min(values)):
            vectors.append(candidates[int(np.argmin(values))])
    return vectors


def find_modes(
    study: Study, options: FitOptions, progress: bool, end: float | None = None
) -> list[Minimum]:
    """Where each start ended, the best first. With `end`, only the rows up to then count."""
    problem = study.problem if end is None else study.problem.up_to(end)
    start = study.starting_values
    starts, seed, max_iterations = options[:3]
    with Progress("Fitting", starts, progress) as bar:
        bar.note("compiling")
        objective = energy_of(problem)
        vectors = starting_vectors(
            problem, objective, None if options.random_starts else start, starts, seed
        )
        if not vectors:
            raise why_not(study, start)
        is_passed_over = not options.random_starts and np.isinf(objective(problem.vector(start))[0])
        if is_passed_over and (fault := impossible_noise(study, score(problem, start)[0])):
            warn(f"{fault} The search starts from other values, drawn from the priors.")
        best = np.inf

        def report(value: float) -> None:
            nonlocal best
            best = min(best, value)
            bar.note(f"best objective {best:.2f}")

        is_large = problem.size > _FEW_UNKNOWNS and study.settings.rtol < _ROUGH_RTOL
        rough = problem.with_rtol(_ROUGH_RTOL) if is_large else problem
        search, has_walk = energy_of(rough), any(u.knots for u in problem.unknowns)

        def descend(i: int) -> Minimum:
            z = vectors[i]
            if has_walk or i % 2:  # otherwise windows only add variety
                z = through_windows(rough, energy_of, z, window_ends(problem, i))
            tolerance = 0.1 if is_large else TOLERANCE
            minimum = minimise(
                search, z, max_iterations=max_iterations, tolerance=tolerance, report=report
            )
            bar.advance()
            return minimum

        def polish(near: Minimum) -> Minimum:
            if near.value > best + _CONTENDER:
                return near._replace(converged=False)
            left = max(max_iterations - near.iterations, 1)
            minimum = minimise(objective, near.z, max_iterations=left, hessian=near.hessian)
            return minimum._replace(iterations=near.iterations + minimum.iterations)

        minima = list(runtime.in_threads(descend, range(len(vectors))))
        minima = list(runtime.in_threads(polish, minima)) if is_large else minima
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
