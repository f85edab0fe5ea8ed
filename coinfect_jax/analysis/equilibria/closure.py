"""What some filled compartments go on to fill, and the totals that they conserve."""

import numpy as np
from scipy import linalg

from ...core.topology import population_sizes
from ..dynamics import Dynamics

_ROUNDING = 1e-15  # a few times the precision of a number


def generic_state(dynamics: Dynamics, members: np.ndarray, seed: int = 0) -> np.ndarray:
    """A state with no special relation between its compartments."""
    shares = np.random.default_rng(seed).uniform(0.2, 1.0, dynamics.size)
    return members * shares * dynamics.sizes / dynamics.size


def _gains(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    gains = dynamics.balance(generic_state(dynamics, members)[None]).gains
    return np.nan_to_num(gains[0, :, 0])


def rounding_in(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """For each state, the flux that may be mere rounding, as in the share `1 - p - q`.

    Each population has its own, since cells and virions are counted in unrelated units.
    """
    return _ROUNDING * np.asarray(population_sizes(dynamics.diagram, _gains(dynamics, members)))


def inflow(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """A mask of the states that gain while just `members` are filled."""
    gains = _gains(dynamics, members)
    return gains > _ROUNDING * population_sizes(dynamics.diagram, gains)


def filled_from(dynamics: Dynamics, seeds: np.ndarray) -> np.ndarray:
    """`seeds`, and every state that they can fill. All the others stay empty."""
    members = seeds & dynamics.live
    while True:
        grown = members | (inflow(dynamics, members) & dynamics.live)
        if grown.sum() == members.sum():
            return members
        members = grown


def conserved_totals(dynamics: Dynamics, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums that never change on this subspace: the left null space of the field at several states."""
    if not members.any():
        return np.zeros((0, dynamics.size)), np.zeros(0, int)
    factors = np.array([[1.0], [0.03], [5.0]])
    states = factors * [generic_state(dynamics, members, seed) for seed in range(len(factors))]
    gains, losses = (x[:, members] for x in dynamics.balance(states, moving=members))
    # The field, and its slope by the log of each compartment.
    units = np.c_[np.ones(len(states)), states[:, members], np.zeros(len(states))] / factors
    columns = np.hstack(list(np.nan_to_num(gains - losses) * units[:, None, :]))
    turnover = ((gains + losses)[..., 0] / factors).sum(axis=0)
    # An idle compartment is a total of its own. It has no scale, so it stays out of the decomposition.
    busy = turnover > 0
    scale, each = turnover[busy, None], np.eye(len(busy))
    left, sizes, _ = np.linalg.svd(columns[busy] / scale, full_matrices=False)
    null = np.vstack([(left[:, sizes < 1e-12] / scale).T @ each[busy], each[~busy]])
    totals = np.zeros((len(null), dynamics.size))
    if not len(null):
        return totals, np.zeros(0, int)
    null = linalg.orth(null.T / np.abs(null).max(axis=1), rcond=0).T
    pivots = linalg.qr(null, pivoting=True)[2][: len(null)]
    reduced = np.linalg.solve(null[:, pivots], null)
    whole = np.round(reduced)
    totals[:, members] = np.where(np.abs(reduced - whole) < 1e-7, whole, reduced)
    return totals, np.flatnonzero(members)[pivots]
