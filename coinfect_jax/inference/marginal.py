"""The marginal fit: Laplace's method over all unknowns but the variances, as in TMB.

The variances are the noise's parameters and the walks' steps. At the joint mode a walk bends to
absorb noise at no cost. Integrating it out adds half the log-determinant of its Hessian, which is that
cost. Central differences of the exact gradient give that Hessian; the same gradients, added and not
subtracted, give the third derivatives that make up the log-determinant's own gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import quote
from ..likelihood.problem import Problem, Target
from ..study.study import Study
from ..support import runtime
from ..support.progress import Progress
from .modes import energy_of
from .optimise import Minimum, descend, minimise, restricted, whitening
from .uncertainty import refined_curvature

_STEP = 0.12  # of the differences, in standard errors
_SOUGHT, _ENOUGH = 2e-4, 2e-2  # of the fall that a Newton step promises
_MOST_ITERATIONS = 40
_FLATTEST = 1e-2


class _Laplace(NamedTuple):
    """Minus the log of the marginal density at one value of the variances."""

    z: np.ndarray  # with the others at the mode of their density
    value: float
    gradient: np.ndarray  # by the variances
    hessian: np.ndarray  # of the others
    follows: np.ndarray  # the slopes of their mode, by the variances


class _Marginal:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.density = problem, energy_of(problem, Target.DENSITY)
        self.outer = np.zeros(problem.size, bool)
        for unknown, places in problem.parts(np.arange(problem.size)):
            self.outer[places] = unknown.name in problem.variances
        self.inner_axes, self.outer_axes = (
            np.eye(problem.size)[:, x] for x in (~self.outer, self.outer)
        )

    def _to_mode_scale(self, z: np.ndarray) -> float:
        """What takes the variances' density from the unconstrained scale to that of a fit's mode."""
        total = 0.0
        for unknown, part in self.problem.parts(z):
            if unknown.name in self.problem.variances:
                is_log = unknown.prior.on_log_scale and not unknown.plain_mode
                logs = np.log(unknown.value(part)).sum() if is_log else 0.0
                total += float(unknown.log_slopes(part).sum() - logs)
        return total

    def at(self, z: np.ndarray, hessian: np.ndarray) -> _Laplace | None:
        """The search for the others starts at `z`, with a guess of their `hessian`."""
        held = z * self.outer
        inner, others = restricted(self.density, held, self.inner_axes), z[~self.outer]
        for passes_left in reversed(range(5)):
            value, slopes = inner(others)
            if np.isinf(value):
                return None
            basis = whitening(hessian, _FLATTEST)
            others = descend(inner, others, value, slopes, basis, 200, 1e-3)[0]
            z = held + self.inner_axes @ others
            value, slopes = self.density(z)
            steps = _STEP * (self.inner_axes @ basis).T
            found = list(runtime.in_threads(self.density, np.vstack([z + steps, z - steps])))
            if not np.isfinite([each for each, _ in found]).all():
                hessian = 25 * hessian + np.eye(len(hessian))  # shorter steps
                continue
            ahead, behind = np.split(np.reshape([each for _, each in found], (-1, len(z))), 2)
            columns = ((ahead - behind) / (2 * _STEP)).T @ np.linalg.inv(basis)
            hessian = (columns[~self.outer] + columns[~self.outer].T) / 2
            sharper = whitening(hessian, _FLATTEST)
            promised = np.sum((sharper.T @ slopes[~self.outer]) ** 2) / 2
            # The covariance of the steps' directions is the identity where the guess was right. Only
            # its diagonal can weigh the third derivatives, so the guess must be close.
            spread = np.linalg.solve(basis, sharper)
            weights = np.sum(spread**2, axis=1)
            mismatch = np.abs(np.log(np.linalg.eigvalsh(spread @ spread.T))).max(initial=0)
            if promised < 1e-3 and mismatch < (0.2 if passes_left > 1 else 1.6):
                break
        else:
            return None
        follows = -sharper @ sharper.T @ columns[self.outer].T
        total = slopes + weights @ (ahead + behind - 2 * slopes) / (2 * _STEP**2)
        rescaled = [
            self._to_mode_scale(z + e) - self._to_mode_scale(z - e)
            for e in 1e-5 * self.outer_axes.T
        ]
        return _Laplace(
            z,
            value - promised - np.linalg.slogdet(sharper)[1] + self._to_mode_scale(z),
            total[self.outer] + total[~self.outer] @ follows + np.array(rescaled) / 2e-5,
            hessian,
            follows,
        )

    def moved(self, here: _Laplace, step: np.ndarray) -> _Laplace | None:
        z = here.z + self.outer_axes @ step
        ahead = z + self.inner_axes @ here.follows @ step
        return self.at(min(ahead, z, key=lambda each: self.density(each)[0]), here.hessian)

    def curvature(self, here: _Laplace, guess: np.ndarray) -> np.ndarray:
        """By differences of a third of a standard error, or `guess` if one of them fails."""
        steps = 0.3 * whitening(guess, 1.0)
        found = [there.gradient for step in steps.T if (there := self.moved(here, step))]
        if len(found) < len(steps):
            return guess
        columns = (np.array(found) - here.gradient).T @ np.linalg.inv(steps)
        return (columns + columns.T) / 2

    def joined(self, here: _Laplace, curvature: np.ndarray) -> np.ndarray:
        """The precision of all unknowns, if the variances are normal and the others follow them."""
        apart = self.inner_axes.T - here.follows @ self.outer_axes.T
        return apart.T @ here.hessian @ apart + self.outer_axes @ curvature @ self.outer_axes.T

    def split(self, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The others' Hessian, and a guess of the variances' curvature."""
        inner = precision[np.ix_(~self.outer, ~self.outer)]
        cross = whitening(inner, _FLATTEST).T @ precision[np.ix_(~self.outer, self.outer)]
        outer = whitening(precision[np.ix_(self.outer, self.outer)] - cross.T @ cross, 1.0)
        return inner, np.linalg.inv(outer @ outer.T)


def is_marginal(study: Study, method: str) -> bool:
    """Whether a fit by this method integrates anything out. Without variances, both methods agree."""
    steps = [unknown.name for unknown in study.unknowns if unknown.step]
    if steps and method == "mode":
        raise study.place.at("[fit]", "fit", "method").error(
            f"the walk of {quote(steps[0])} has a prior on its step, and the joint mode would "
            'always shrink that to 0. Use method = "marginal", or give `walk` a number.'
        )
    return bool(steps or (method == "marginal" and study.problem.variances))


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
    marginal = _Marginal(problem)
    hessian, curvature = marginal.split(start.hessian)
    if (here := marginal.at(start.z, hessian)) is None:
        return start._replace(converged=False)
    longest, iterations = 0.7, 0
    while iterations < _MOST_ITERATIONS and longest > 5e-3:
        step = -np.linalg.solve(curvature, here.gradient)
        if -step @ here.gradient / 2 < tolerance:
            break
        step *= min(1.0, longest / np.abs(step).max())
        there, iterations = marginal.moved(here, step), iterations + 1
        if there and (rise := step @ (change := there.gradient - here.gradient)) > 0:
            bent = curvature @ step
            curvature = (
                curvature + np.outer(change, change) / rise - np.outer(bent, bent) / (step @ bent)
            )
        # Differences make the value rougher than its gradient, so near the top the gradient decides.
        if (
            there
            and there.value < here.value + 0.02
            and step @ (there.gradient + here.gradient) < 0
        ):
            here = there
            report(here.value)
        else:
            longest = np.abs(step).max() / 3
    curvature = marginal.curvature(here, curvature)
    promised = np.sum((whitening(curvature, _FLATTEST).T @ here.gradient) ** 2) / 2
    converged = bool(promised < max(_ENOUGH, 4 * tolerance))
    return Minimum(here.z, here.value, marginal.joined(here, curvature), converged, iterations)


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
    marginal = _Marginal(problem)
    held, others = centre.z * marginal.outer, centre.z[~marginal.outer]
    if not len(others):
        return centre
    energy = energy_of(problem.with_walks(problem.point(centre.z)))
    objective = restricted(energy, held, marginal.inner_axes)
    guess, curvature = marginal.split(centre.hessian)
    mode = minimise(objective, others, max_iterations=3000, hessian=guess)
    if (mode.z - others) @ mode.hessian @ (mode.z - others) > 0.5:  # as at the edge of a prior
        inner = mode.hessian
    else:  # The search's long steps overstate the curvature along a bent ridge.
        density = restricted(marginal.density, held, marginal.inner_axes)
        inner = refined_curvature(density, centre._replace(z=others, hessian=guess))
    follows = -np.linalg.solve(guess, centre.hessian[np.ix_(~marginal.outer, marginal.outer)])
    here = _Laplace(centre.z, centre.value, np.zeros(0), inner, follows)
    hessian = marginal.joined(here, curvature)
    z = held + marginal.inner_axes @ mode.z
    return centre._replace(z=z, hessian=hessian, converged=centre.converged and mode.converged)
