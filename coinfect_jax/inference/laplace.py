"""The marginal density of a problem's variances, by Laplace's method, as in TMB (Kristensen et al., 2016).

The variances are the noises' arguments and the walks' steps. All other unknowns are called inner.
At the joint mode a walk bends to absorb noise at no cost. Integrating the inner unknowns out charges
that cost. With E as minus the log posterior, and H as its Hessian in the inner unknowns,

    minus the log marginal density = E + log det H / 2,   both at the inner unknowns' mode.

Central differences of E's exact gradient give H. The same gradients, added and not subtracted, give
the third derivatives that make up the gradient of log det H. So all of it takes two solves for each
inner unknown.
"""

from typing import NamedTuple

import numpy as np

from ..likelihood.problem import Problem, Target
from ..support import runtime
from .modes import energy_of
from .optimise import (
    CAUTIOUS,
    Position,
    descend,
    promised_fall,
    restricted,
    symmetric,
    whitening,
)

FLATTEST = 1e-2  # curvature: a standard error of 10 on the log or logit scale
# Of the differences, in standard errors. Third derivatives divide the solver's error by its square.
_STEP = 0.12
_OUTER_STEP = 0.3  # likewise for the variances, whose gradient is itself made of differences
_EXACT_STEP = 1e-5  # for differences of a formula that needs no solve

_PASSES = 5  # of finding the inner mode and measuring H, each with the last H as its guess
_INNER_ITERATIONS, _INNER_TOLERANCE = 200, 1e-3
# How far the guess of H may be off in any direction, as the log of a ratio. The last two passes
# make do with a factor of 5, since a rough gradient is better than none.
_CLOSE, _TOLERABLE, _LENIENT_PASSES = 0.2, 1.6, 2


class Laplace(NamedTuple):
    """Minus the log of the marginal density at one value of the variances."""

    z: np.ndarray  # with the inner unknowns at their mode
    value: float
    gradient: np.ndarray  # by the variances
    hessian: np.ndarray  # H
    follows: np.ndarray  # the slopes of the inner mode, by the variances


class _Differences(NamedTuple):
    """What the gradients on either side of a point say, along each column of an inner basis."""

    basis: np.ndarray
    columns: np.ndarray  # of E's Hessian: a row for every unknown, a column for each inner one
    bends: np.ndarray  # a row for each step: the gradient's second difference along it


class Marginal:
    """Evaluates the marginal density and its derivatives. `marginal.py` searches it.

    `z` is always the whole unconstrained vector, and `inner_axes` and `variance_axes` place a part
    in it. A basis is `whitening` of a guess of H, so each of its columns is a standard error long.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.density = problem, energy_of(problem, Target.DENSITY)
        self.is_variance = problem.entries_of(problem.variances)
        self.is_inner = ~self.is_variance
        self.inner_axes = np.eye(problem.size)[:, self.is_inner]
        self.variance_axes = np.eye(problem.size)[:, self.is_variance]

    def only_variances(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.is_variance, z, 0.0)

    def _to_mode_scale(self, z: np.ndarray) -> float:
        """What takes the variances' density from the unconstrained scale to that of a fit's mode."""
        total, variances = 0.0, self.problem.variances
        for unknown, part in self.problem.parts(z):
            if unknown.name not in variances:
                continue
            change = unknown.log_slopes(part).sum()
            if unknown.has_mode_on_log_scale:
                change -= np.log(unknown.value(part)).sum()
            total += float(change)
        return total

    def _to_mode_scale_gradient(self, z: np.ndarray) -> np.ndarray:
        steps = _EXACT_STEP * self.variance_axes.T
        rises = [self._to_mode_scale(z + step) - self._to_mode_scale(z - step) for step in steps]
        return np.array(rises) / (2 * _EXACT_STEP)

    def _inner_mode(self, z: np.ndarray, basis: np.ndarray) -> Position | None:
        """From `z`, with its variances held. None if it cannot be solved."""
        held = self.only_variances(z)
        objective = restricted(self.density, held, self.inner_axes)
        start = Position.at(objective, z[self.is_inner])
        if start.has_failed:
            return None
        end = descend(objective, start, basis, _INNER_ITERATIONS, _INNER_TOLERANCE).end
        return Position.at(self.density, held + self.inner_axes @ end.z)

    def _differences(self, mode: Position, basis: np.ndarray) -> _Differences | None:
        """None if any step cannot be solved."""
        steps = _STEP * (self.inner_axes @ basis).T
        probes = np.vstack([mode.z + steps, mode.z - steps])
        found = list(runtime.in_threads(lambda z: Position.at(self.density, z), probes))
        if any(probe.has_failed for probe in found):
            return None
        ahead, behind = np.split(np.reshape([probe.gradient for probe in found], probes.shape), 2)
        columns = ((ahead - behind) / (2 * _STEP)).T @ np.linalg.inv(basis)
        return _Differences(basis, columns, bends=ahead + behind - 2 * mode.gradient)

    def _laplace(self, mode: Position, found: _Differences, allowed: float) -> Laplace | None:
        """None if `mode` is not yet the mode, or the guess of H was off by more than `allowed`."""
        hessian = symmetric(found.columns[self.is_inner])
        whitened = whitening(hessian, FLATTEST)  # times its transpose, the inverse of H
        promised = promised_fall(whitened, mode.gradient[self.is_inner])

        # In the steps' coordinates, the inverse of H is the identity if the guess was right. The
        # third derivatives are known only along the steps, so what lies off its diagonal is lost.
        in_steps = np.linalg.solve(found.basis, whitened)
        mismatch = np.abs(np.log(np.linalg.eigvalsh(in_steps @ in_steps.T))).max(initial=0)
        if not (promised < _INNER_TOLERANCE and mismatch < allowed):
            return None

        half_log_det = -np.linalg.slogdet(whitened)[1]
        # The search stops just short of the mode, and `promised` is the fall that remains.
        value = mode.value - promised + half_log_det + self._to_mode_scale(mode.z)

        # The gradient of log det H is the trace of H's inverse times H's own gradient.
        diagonal_of_inverse = np.sum(in_steps**2, axis=1)
        partial = mode.gradient + diagonal_of_inverse @ found.bends / (2 * _STEP**2)
        # The inner mode moves with the variances, by the implicit function theorem.
        follows = -whitened @ whitened.T @ found.columns[self.is_variance].T
        gradient = partial[self.is_variance] + partial[self.is_inner] @ follows
        gradient += self._to_mode_scale_gradient(mode.z)
        return Laplace(mode.z, value, gradient, hessian, follows)

    def at(self, z: np.ndarray, guess: np.ndarray) -> Laplace | None:
        """At the variances in `z`. The inner search starts there too, with a `guess` of H."""
        for number in range(_PASSES):
            basis = whitening(guess, FLATTEST)
            mode = self._inner_mode(z, basis)
            if mode is None:
                return None
            z = mode.z

            found = self._differences(mode, basis)
            if found is None:
                guess = 25 * guess + np.eye(len(guess))  # steps of at most a fifth the length
                continue

            allowed = _CLOSE
            if number >= _PASSES - _LENIENT_PASSES:
                allowed = _TOLERABLE
            if laplace := self._laplace(mode, found, allowed):
                return laplace
            guess = symmetric(found.columns[self.is_inner])
        return None

    def moved(self, here: Laplace, step: np.ndarray) -> Laplace | None:
        """After a `step` of the variances. The inner unknowns start by following it, if that helps."""
        staying = here.z + self.variance_axes @ step
        following = staying + self.inner_axes @ here.follows @ step
        start = min(following, staying, key=lambda z: self.density(z)[0])
        return self.at(start, here.hessian)

    def curvature(self, here: Laplace, guess: np.ndarray) -> np.ndarray:
        """Of the marginal in the variances, by differences. It is `guess` if one of them fails."""
        steps = _OUTER_STEP * whitening(guess, CAUTIOUS)
        changes = []
        for step in steps.T:
            there = self.moved(here, step)
            if there is None:
                return guess
            changes.append(there.gradient - here.gradient)
        return symmetric(np.array(changes).T @ np.linalg.inv(steps))

    def joined(self, hessian: np.ndarray, follows: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The precision of all unknowns, if the variances are normal and the inner ones follow them."""
        from_inner_mode = self.inner_axes.T - follows @ self.variance_axes.T
        of_variances = self.variance_axes @ curvature @ self.variance_axes.T
        return from_inner_mode.T @ hessian @ from_inner_mode + of_variances

    def split(self, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `joined`: H, and a guess of the variances' curvature."""
        hessian = precision[np.ix_(self.is_inner, self.is_inner)]
        across = precision[np.ix_(self.is_inner, self.is_variance)]
        across = whitening(hessian, FLATTEST).T @ across
        schur_complement = precision[np.ix_(self.is_variance, self.is_variance)] - across.T @ across
        whitened = whitening(schur_complement, CAUTIOUS)  # which makes it positive definite
        return hessian, np.linalg.inv(whitened @ whitened.T)
