"""The marginal fit: the variances that maximise the density in `laplace.py`, and the rest given those.

There are few variances and each value of that density is dear. So the search is plain BFGS (Nocedal
and Wright, Numerical Optimization, chapter 6), with a limit on the step in place of a line search.
"""

from collections.abc import Callable

import numpy as np

from ..errors import quote
from ..likelihood.problem import Problem
from ..study.study import Study
from ..support.progress import Progress
from .laplace import FLATTEST, Laplace, Marginal
from .modes import energy_of
from .optimise import Minimum, minimise, promised_fall, restricted, whitening
from .uncertainty import refined_curvature

# Of the fall that a Newton step promises. Differences may keep the search from what it seeks, so it
# counts as converged within a fifth of a standard error.
_SOUGHT, _ENOUGH = 2e-4, 2e-2
_MOST_ITERATIONS = 40
# The limit on a step of the variances' logs. At first each may double. A failed step cuts the limit
# to a third of its length, and the search ends once they could change by only half a percent.
_FIRST_LIMIT, _LAST_LIMIT = 0.7, 5e-3
_ROUGHNESS = 0.02  # of the marginal's value
_INNER_ITERATIONS = 3000  # far more than a search from so near should take


def is_marginal(study: Study, method: str) -> bool:
    """Whether a fit by this method integrates anything out. Without variances, both methods agree."""
    steps = [unknown.name for unknown in study.unknowns if unknown.step]
    if steps and method == "mode":
        raise study.place.at("[fit]", "fit", "method").error(
            f"the walk of {quote(steps[0])} has a prior on its step, and the joint mode would "
            'always shrink that to 0. Use method = "marginal", or give `walk` a number.'
        )
    return bool(steps or (method == "marginal" and study.problem.variances))


def _bfgs_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """After a `step` that made this `change` in the gradient."""
    rise = step @ change
    if not rise > 0:  # the update would not be positive definite
        return curvature
    expected = curvature @ step
    learnt = np.outer(change, change) / rise
    forgotten = np.outer(expected, expected) / (step @ expected)
    return curvature + learnt - forgotten


def _is_better(there: Laplace, here: Laplace, step: np.ndarray) -> bool:
    """Differences make the value rougher than its gradient, so near the top the gradient decides."""
    rise_by_gradients = step @ (there.gradient + here.gradient) / 2
    return bool(there.value < here.value + _ROUGHNESS and rise_by_gradients < 0)


def marginal_mode(
    problem: Problem,
    start: Minimum,
    *,
    tolerance: float = _SOUGHT,
    report: Callable[[float], None] = lambda value: None,
) -> Minimum:
    """The centre and precision of the posterior's normal approximation, by BFGS on the variances.

    Args:
        problem: With at least one of `variances`.
        start: A joint mode, or an earlier result of this function.
        tolerance: Of the fall that a further step promises.
        report: Is given the objective after each step.
    """
    marginal = Marginal(problem)
    hessian, curvature = marginal.split(start.hessian)
    here = marginal.at(start.z, hessian)
    if here is None:
        return start._replace(converged=False)

    limit, iterations = _FIRST_LIMIT, 0
    while iterations < _MOST_ITERATIONS and limit > _LAST_LIMIT:
        step = -np.linalg.solve(curvature, here.gradient)
        promised = -step @ here.gradient / 2
        if promised < tolerance:
            break
        step *= min(1.0, limit / np.abs(step).max())
        there = marginal.moved(here, step)
        iterations += 1
        if there is not None:
            curvature = _bfgs_update(curvature, step, there.gradient - here.gradient)
        if there is not None and _is_better(there, here, step):
            here = there
            report(here.value)
        else:
            limit = np.abs(step).max() / 3

    # BFGS's curvature is good enough to steer by, but not for standard errors.
    curvature = marginal.curvature(here, curvature)
    promised = promised_fall(whitening(curvature, FLATTEST), here.gradient)
    converged = promised < max(_ENOUGH, 4 * tolerance)
    precision = marginal.joined(here.hessian, here.follows, curvature)
    return Minimum(here.z, here.value, precision, converged, iterations)


def marginal_fit(problem: Problem, mode: Minimum, progress: bool) -> Minimum:
    """`marginal_mode` from a joint mode, with its progress shown."""
    with Progress("Integrating out", 1, progress) as bar:
        found = marginal_mode(
            problem, mode, report=lambda value: bar.note(f"objective {value:.2f}")
        )
        bar.advance()
    return found


def mode_given_variances(problem: Problem, centre: Minimum) -> Minimum:
    """`centre`, with the other unknowns moved to their mode on the scales on which `fit` takes it."""
    marginal = Marginal(problem)
    held, inner = marginal.only_variances(centre.z), centre.z[marginal.is_inner]
    if not len(inner):
        return centre
    energy = energy_of(problem.with_walks(problem.point(centre.z)))
    objective = restricted(energy, held, marginal.inner_axes)
    guess, curvature = marginal.split(centre.hessian)
    mode = minimise(objective, inner, max_iterations=_INNER_ITERATIONS, hessian=guess)

    moved = mode.z - inner
    has_moved_far = moved @ mode.hessian @ moved > 0.5  # 0.7 standard errors, as at a prior's edge
    if has_moved_far:
        hessian = mode.hessian
    else:
        # Measure it again, since the search's long steps overstate the curvature of a bent ridge.
        density = restricted(marginal.density, held, marginal.inner_axes)
        hessian = refined_curvature(density, centre._replace(z=inner, hessian=guess))

    across = centre.hessian[np.ix_(marginal.is_inner, marginal.is_variance)]
    follows = -np.linalg.solve(guess, across)
    return centre._replace(
        z=held + marginal.inner_axes @ mode.z,
        hessian=marginal.joined(hessian, follows, curvature),
        converged=centre.converged and mode.converged,
    )
