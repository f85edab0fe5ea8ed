"""Finding the equilibria inside one subspace.

The unknowns are the logs of the compartments, and each equation is log(gains / losses) = 0. That
has no units, treats 1 case and 10**9 people alike, and has no root on the edge of the subspace.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..dynamics import Dynamics
from .subspaces import Subspace, population_size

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


def state_of(subspace: Subspace, logs: np.ndarray) -> np.ndarray:
    y = np.zeros(len(subspace.support))
    y[subspace.support] = np.exp(logs)
    return y


def log_residuals(
    dynamics: Dynamics, subspace: Subspace, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The equations, and their slopes by the logs and the parameter. None where one is undefined."""
    if np.abs(logs).max() > 300:
        return None
    y, support = state_of(subspace, logs), subspace.support
    balance = dynamics.balance(y, signed=False)
    sides = [(balance.gains, balance.gain_slopes), (balance.losses, balance.loss_slopes)]
    sides = [(values[support], slopes[support]) for values, slopes in sides]
    if len(subspace.totals):
        start, start_slopes = subspace.start(balance)
        for i, sign in enumerate((1, -1)):
            ours, theirs = (
                np.maximum(sign * subspace.totals, 0),
                np.maximum(-sign * subspace.totals, 0),
            )
            values = ours @ y + theirs @ start
            slopes = np.c_[ours, theirs @ start_slopes]
            sides[i] = (np.r_[sides[i][0], values], np.r_[sides[i][1], slopes])
    used = (sides[0][0] != 0) | (sides[1][0] != 0)
    (gains, up), (losses, down) = ((values[used], slopes[used]) for values, slopes in sides)
    with np.errstate(all="ignore"):
        residual = np.log(gains / losses)
        slopes = (up / gains[:, None] - down / losses[:, None])[:, np.append(support, True)]
        slopes = slopes * np.append(y[support], 1.0)
    sound = used.any() and np.isfinite(residual).all() and np.isfinite(slopes).all()
    return (residual, slopes) if sound else None


def least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Conserved totals make some equations redundant, so there may be more than unknowns."""
    return linalg.lstsq(matrix, right, 1e-14, check_finite=False, lapack_driver="gelsy")[0]


def _newton(
    dynamics: Dynamics, subspace: Subspace, logs: np.ndarray
) -> tuple[np.ndarray, bool] | None:
    """A root, and whether it stands alone."""
    floor = np.log(1e-40 * population_size(dynamics))
    for _ in range(60):
        if (found := log_residuals(dynamics, subspace, logs)) is None or logs.min() < floor:
            return None
        residual, slopes = found[0], found[1][:, :-1]
        step = -least_squares(slopes, residual)
        size = np.abs(step).max()
        logs = logs + step * (_LONGEST_STEP / size if size > _LONGEST_STEP else 1.0)
        if size < 1e-8:
            if np.abs(residual).max() > 1e-7:
                return None
            return logs, np.linalg.matrix_rank(slopes, 1e-11) == len(logs)
    return None


def _relaxed(dynamics: Dynamics, subspace: Subspace, logs: np.ndarray) -> np.ndarray:
    """With each compartment moved towards its own balance, so that small ones get their proper size."""
    for _ in range(_RELAXATIONS):
        balance = dynamics.balance(state_of(subspace, logs), signed=False)
        with np.errstate(all="ignore"):
            ratios = np.log(balance.gains / balance.losses)[subspace.support]
        logs = logs + 0.7 * np.clip(np.nan_to_num(ratios), -3, 3)
    return logs


def _reached(dynamics: Dynamics, subspace: Subspace) -> np.ndarray | None:
    """The logs of the root at which a run on this subspace settles, if it does.

    A disease of the subspace that no one has at the start gets one in a million of each population.
    """
    from scipy.integrate import LSODA

    y = subspace.start(dynamics.balance(np.ones(dynamics.size)))[0]
    for members in dynamics.carriers.values():
        if not y[members].any():
            y = y + 1e-6 * y.sum() / dynamics.size * (members & subspace.support)

    def field(_: float, y: np.ndarray) -> np.ndarray:
        balance = dynamics.balance(y)
        return (balance.gains - balance.losses) * subspace.members

    def jacobian(_: float, y: np.ndarray) -> np.ndarray:
        return dynamics.balance(y).jacobian * np.outer(subspace.members, subspace.members)

    look = 1 / np.abs(jacobian(0, y)).max()
    run = LSODA(field, 0, y, 1e12 * look, rtol=1e-10, atol=1e-16 * y.sum(), jac=jacobian)
    for _ in range(_MOST_STEPS):
        run.step()
        if run.t > look or run.status != "running":
            if np.abs(run.y - y).max() < 1e-9 * y.sum() and run.y[subspace.support].min() > 0:
                logs = np.log(run.y[subspace.support])
                if (root := _newton(dynamics, subspace, logs)) and np.abs(
                    root[0] - logs
                ).max() < 1e-5:
                    return root[0]
            y, look = run.y.copy(), 2 * run.t
        if run.status != "running":
            break
    return None


def roots_in(dynamics: Dynamics, subspace: Subspace, starts: int) -> list[Root]:
    """The distinct roots reached from `starts` states, with prevalence from 1e-7 to 1."""
    random, count = np.random.default_rng(0), int(subspace.support.sum())
    typical = np.log(population_size(dynamics) / count)
    found: list[np.ndarray] = []
    for i in range(starts):
        logs = typical + random.normal(0, 1 + i % 3, count)
        for members in dynamics.carriers.values():
            logs -= members[subspace.support] * 16 * random.random() ** 2 * (i > 0)
        logs = _relaxed(dynamics, subspace, logs) if i < 4 else logs
        if (root := _newton(dynamics, subspace, logs)) is None:
            continue
        if not root[1]:
            # Exactly at a threshold, roots run into the edge. Otherwise they form a continuum.
            if root[0].min() > typical - 20 and not found:
                if (reached := _reached(dynamics, subspace)) is None:
                    return [Root(root[0], Company.EXAMPLE)]
                return [Root(reached, Company.REACHED)]
        elif all(np.abs(root[0] - other).max() > 1e-5 for other in found):
            found.append(root[0])
    return [Root(logs, Company.ISOLATED) for logs in found]
