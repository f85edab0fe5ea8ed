"""What some filled compartments go on to fill, and the totals that they conserve."""

import numpy as np
from scipy import linalg

from ...core.topology import population_sizes
from ..dynamics import Dynamics

_ROUNDING = 1e-15  # a few times the precision of a number
_CONSERVED = 1e-12  # of its turnover: a total that changes by less is level, but for rounding
_NEARLY_WHOLE = 1e-7  # a weight this near to a whole number is one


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
    """The sums that never change on this subspace, as rows; and for each, a state that only it holds."""
    no_totals = np.zeros((0, dynamics.size)), np.zeros(0, int)
    if not members.any():
        return no_totals
    null = _left_null_space(dynamics, members)
    if not len(null):
        return no_totals

    # Any basis would do, but the reduced echelon form gives plain sums such as S + I + R.
    null = linalg.orth(null.T / np.abs(null).max(axis=1), rcond=0).T
    _, _, best_first = linalg.qr(null, pivoting=True)
    pivots = best_first[: len(null)]
    reduced = np.linalg.solve(null[:, pivots], null)
    whole = np.round(reduced)
    totals = np.zeros((len(null), dynamics.size))
    totals[:, members] = np.where(np.abs(reduced - whole) < _NEARLY_WHOLE, whole, reduced)
    return totals, np.flatnonzero(members)[pivots]


def _left_null_space(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """The weights of the members that cancel the field, and its slopes, at several states."""
    # The states differ in size too, lest a total be level at just one size, as with births of mu * K.
    factors = np.array([[1.0], [0.03], [5.0]])
    states = factors * [generic_state(dynamics, members, seed) for seed in range(len(factors))]
    balance = dynamics.balance(states, moving=members)
    gains, losses = balance.gains[:, members], balance.losses[:, members]
    # The field, and its slope by the log of each compartment. The parameter's slope is left out.
    units = np.c_[np.ones(len(states)), states[:, members], np.zeros(len(states))] / factors
    columns = np.hstack(list(np.nan_to_num(gains - losses) * units[:, None, :]))

    # Each row is measured against its own turnover. An idle compartment has none, and is a total
    # by itself.
    turnover = ((gains + losses)[..., 0] / factors).sum(axis=0)
    is_busy = turnover > 0
    scale = turnover[is_busy, None]
    left, singular, _ = np.linalg.svd(columns[is_busy] / scale, full_matrices=False)
    among_the_busy = (left[:, singular < _CONSERVED] / scale).T
    identity = np.eye(len(is_busy))
    return np.vstack([among_the_busy @ identity[is_busy], identity[~is_busy]])
