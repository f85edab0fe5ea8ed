"""Finding the equilibria inside one subspace.

The unknowns are the logs of the compartments, and each equation is log(gains / losses) = 0. That
has no units, treats 1 case and 10**9 people alike, and has no root on the edge of the subspace.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..dynamics import Dynamics
from ..linalg import least_squares, newton
from .subspaces import Subspace

_LONGEST_STEP = 2.5
_RELAXATIONS = 25
_MOST_STEPS = 20_000


class Company(Enum):
    """Whether a root has other roots for neighbours, with the same conserved totals."""

    ISOLATED = auto()
    REACHED = auto()  # it has, and this is where the initial state leads
    EXAMPLE = auto()  # it has, and the initial state leads to none of them


class Root(NamedTuple):
    logs: np.ndarray
    company: Company


class _Found(NamedTuple):
    logs: np.ndarray
    value: float  # of the parameter
    is_isolated: bool


def state_of(subspace: Subspace, logs: np.ndarray) -> np.ndarray:
    y = np.zeros((*logs.shape[:-1], len(subspace.support)))
    y[..., subspace.support] = np.exp(logs)
    return y


def log_residuals(dynamics: Dynamics, subspace: Subspace, x: np.ndarray) -> np.ndarray:
    """For each row of `x`, the logs and then the parameter: each equation, and its slopes by those.

    A row's are not finite where an equation is undefined.
    """
    support, values = subspace.support, x[:, -1]
    y = state_of(subspace, np.clip(x[:, :-1], -300, 300))
    sides = [side[:, support] for side in dynamics.balance(y, values, moving=support)]
    if len(subspace.totals):
        start, slopes = subspace.start(dynamics, values)
        for i, sign in enumerate((1, -1)):
            ours, theirs = (np.maximum(s * subspace.totals, 0) for s in (sign, -sign))
            rows = np.empty((len(x), len(ours), x.shape[1] + 1))
            rows[..., 0], rows[..., -1] = y @ ours.T + start @ theirs.T, slopes @ theirs.T
            rows[..., 1:-1] = ours[:, support]
            sides[i] = np.concatenate([sides[i], rows], axis=1)
    gains, losses = sides
    with np.errstate(all="ignore"):
        found = gains / gains[..., :1] - losses / losses[..., :1]
        found[..., 0] = np.log(gains[..., 0] / losses[..., 0])
        found[..., 1:-1] *= y[:, None, support]
    is_idle = (gains[..., 0] == 0) & (losses[..., 0] == 0)
    found[is_idle] = 0
    found[is_idle.all(axis=1) | (np.abs(x[:, :-1]).max(axis=1) > 300)] = np.nan
    return found


def _roots_from(dynamics: Dynamics, subspace: Subspace, guesses: np.ndarray) -> list[_Found]:
    """Those that Newton's method reaches, in order. Each guess keeps its value of the parameter."""
    floor = np.log(1e-40 * dynamics.sizes[subspace.support])

    def correction(x: np.ndarray) -> np.ndarray:
        found, moves = log_residuals(dynamics, subspace, x), np.full(x.shape, np.nan)
        is_sound = np.isfinite(found).all(axis=(1, 2)) & (x[:, :-1] > floor).all(axis=1)
        for i in np.flatnonzero(is_sound):
            moves[i, :-1], moves[i, -1] = least_squares(found[i, :, 1:-1], found[i, :, 0]), 0.0
        return moves

    ends, moves = newton(correction, guesses, 60, longest_step=_LONGEST_STEP, tolerance=1e-8)
    ends = ends[np.abs(moves).max(axis=1) < 1e-8]
    if not len(ends):
        return []
    return [
        _Found(x[:-1], x[-1], np.linalg.matrix_rank(found[:, 1:-1], 1e-11) == len(x) - 1)
        for x, found in zip(ends, log_residuals(dynamics, subspace, ends), strict=True)
        if np.abs(found[:, 0]).max() <= 1e-7
    ]


def _relaxed(dynamics: Dynamics, subspace: Subspace, x: np.ndarray) -> np.ndarray:
    """With each compartment moved towards its own balance, so that small ones get their proper size."""
    logs, values = x[:, :-1], x[:, -1]
    for _ in range(_RELAXATIONS):
        gains, losses = dynamics.balance(state_of(subspace, logs), values)
        with np.errstate(all="ignore"):
            ratios = np.log(gains / losses)[:, subspace.support, 0]
        logs = logs + 0.7 * np.clip(np.nan_to_num(ratios), -3, 3)
    return np.c_[logs, values]


def _reached(dynamics: Dynamics, subspace: Subspace) -> np.ndarray | None:
    """The logs of the root at which a run on this subspace settles, if it does.

    A disease of the subspace that no one has at the start gets one in a million of each population.
    """
    from scipy.integrate import LSODA

    y, sizes = subspace.start(dynamics, np.array([dynamics.value]))[0][0], dynamics.sizes
    for members in dynamics.carriers.values():
        if not y[members].any():
            y = y + 1e-6 * sizes / dynamics.size * (members & subspace.support)

    def field(_: float, y: np.ndarray) -> np.ndarray:
        return np.asarray(dynamics.system().field(y[None])[0] * subspace.members)

    def jacobian(_: float, y: np.ndarray) -> np.ndarray:
        return dynamics.jacobian(y) * np.outer(subspace.members, subspace.members)

    look = 1 / np.abs(jacobian(0, y) * sizes / sizes[:, None]).max()
    run = LSODA(field, 0, y, 1e12 * look, rtol=1e-10, atol=1e-16 * sizes, jac=jacobian)
    for _ in range(_MOST_STEPS):
        run.step()
        if run.t > look or run.status != "running":
            if (np.abs(run.y - y) < 1e-9 * sizes).all() and run.y[subspace.support].min() > 0:
                logs = np.log(run.y[subspace.support])
                for root in _roots_from(dynamics, subspace, np.append(logs, dynamics.value)[None]):
                    if np.abs(root.logs - logs).max() < 1e-5:
                        return root.logs
            y, look = run.y.copy(), 2 * run.t
        if run.status != "running":
            break
    return None


def _typical_logs(dynamics: Dynamics, subspace: Subspace) -> np.ndarray:
    return np.log(dynamics.sizes[subspace.support] / subspace.support.sum())


def _guesses(dynamics: Dynamics, subspace: Subspace, starts: int) -> np.ndarray:
    """With prevalence from 1e-7 to 1."""
    random, typical, rows = np.random.default_rng(0), _typical_logs(dynamics, subspace), []
    for i in range(starts):
        logs = typical + random.normal(0, 1 + i % 3, len(typical))
        for members in dynamics.carriers.values():
            rarity = 16 * random.random() ** 2
            logs -= members[subspace.support] * (rarity if i else 0.0)
        rows.append(np.append(logs, dynamics.value))
    return np.array(rows)


def _distinct(dynamics: Dynamics, subspace: Subspace, roots: list[_Found]) -> list[Root]:
    found: list[np.ndarray] = []
    for logs, _, is_isolated in roots:
        if is_isolated:
            if all(np.abs(logs - other).max() > 1e-5 for other in found):
                found.append(logs)
        # Exactly at a threshold, roots run into the edge. Otherwise they form a continuum.
        elif (logs > _typical_logs(dynamics, subspace) - 20).all() and not found:
            reached = _reached(dynamics, subspace)
            return [
                Root(logs, Company.EXAMPLE) if reached is None else Root(reached, Company.REACHED)
            ]
    return [Root(logs, Company.ISOLATED) for logs in found]


def roots_in(
    dynamics: Dynamics, subspace: Subspace, starts: int, values: Sequence[float]
) -> list[list[Root]]:
    """At each value of the parameter, the distinct roots that are reached from `starts` states."""
    if not subspace.support.any():  # every population has died out
        return [[Root(np.zeros(0), Company.ISOLATED)] for _ in values]
    guesses = np.vstack([_guesses(dynamics.with_value(v), subspace, starts) for v in values])
    first = np.arange(len(guesses)) % starts < 4
    guesses[first] = _relaxed(dynamics, subspace, guesses[first])
    roots = _roots_from(dynamics, subspace, guesses)
    return [
        _distinct(dynamics.with_value(v), subspace, [root for root in roots if root.value == v])
        for v in values
    ]
