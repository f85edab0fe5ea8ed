"""The invariant subspaces of the states: those that a run never leaves, and the totals conserved on each."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from ...model.hidden import Hidden
from ...model.topology import is_new_infection
from ..dynamics import Balance, Dynamics
from ..reproduction.disease_free import heirs, shared_out

_MOST_SEEDS = 5  # beyond this, each is tried alone and all together, but not every subset


class Subspace(NamedTuple):
    members: np.ndarray  # the compartments that need not be empty
    support: np.ndarray  # those of them that an equilibrium inside the subspace can fill
    totals: np.ndarray  # a row for each conserved total, in reduced echelon form
    pivots: np.ndarray  # the compartment that each total determines
    heirs: np.ndarray  # who takes the place of those who start outside the subspace

    def start(self, balance: Balance) -> tuple[np.ndarray, np.ndarray]:
        """The initial state without the absent diseases, and its slope by the parameter.

        It fixes the conserved totals.
        """
        step = 1e-100  # a complex step, which has no rounding error
        start = shared_out(balance.start + step * 1j * balance.start_slopes[:, -1], self.heirs, np)
        return start.real, start.imag / step


def population_size(dynamics: Dynamics) -> float:
    return float(dynamics.balance(np.ones(dynamics.size)).start.sum()) or 1.0


def generic_state(dynamics: Dynamics, members: np.ndarray, seed: int = 0) -> np.ndarray:
    """A state with no special relation between its compartments."""
    shares = np.random.default_rng(seed).uniform(0.2, 1.0, dynamics.size)
    return members * shares * population_size(dynamics) / dynamics.size


def _inflow(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    balance = dynamics.balance(generic_state(dynamics, members), signed=False)
    return balance.gains > 1e-15 * balance.gains.max()


def closure(dynamics: Dynamics, seeds: np.ndarray) -> np.ndarray:
    """The uninfected, `seeds`, and every compartment that they can fill."""
    members = (seeds | ~dynamics.infected) & dynamics.live
    while (grown := members | (_inflow(dynamics, members) & dynamics.live)).sum() > members.sum():
        members = grown
    return members


def conserved_totals(dynamics: Dynamics, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums that never change on this subspace: the left null space of the field at several states."""
    columns, turnover = [], np.zeros(dynamics.size)
    for seed, factor in enumerate((1.0, 0.03, 5.0)):
        y = factor * generic_state(dynamics, members, seed)
        balance = dynamics.balance(y)
        columns.append(np.c_[balance.jacobian * y, balance.gains - balance.losses] / factor)
        turnover += (np.abs(balance.gains) + np.abs(balance.losses)) / factor
    scale = np.where(turnover > 0, turnover, turnover.max() or 1.0)[members, None]
    left, sizes, _ = np.linalg.svd(
        np.nan_to_num(np.hstack(columns)[members]) / scale, full_matrices=False
    )
    null = (left[:, sizes < 1e-12] / scale).T
    totals = np.zeros((len(null), dynamics.size))
    if not len(null):
        return totals, np.zeros(0, int)
    null = linalg.orth(null.T / np.abs(null).max(axis=1), rcond=0).T
    pivots = linalg.qr(null, pivoting=True)[2][: len(null)]
    reduced = np.linalg.solve(null[:, pivots], null)
    whole = np.round(reduced)
    totals[:, members] = np.where(np.abs(reduced - whole) < 1e-7, whole, reduced)
    return totals, np.flatnonzero(members)[pivots]


def _moves(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """Whether anyone moves from a row to a column. The last of each is the outside."""
    diagram, outside = dynamics.diagram, dynamics.size
    width = len(diagram.groups) or 1
    fluxes = dynamics.balance(generic_state(dynamics, members)).fluxes
    moves = np.zeros((outside + 1,) * 2, bool)
    for (i, group), flux in np.ndenumerate(fluxes):
        if abs(flux) > 1e-15 * np.abs(fluxes).max():
            ends = [
                outside if name is None else diagram.index[name] * width + group
                for name in diagram.arrows[i][1:3]
            ]
            source, target = (e if e == outside or dynamics.live[e] else outside for e in ends)
            moves[source, target] = True
            moves[target, source] |= source == outside and flux < 0
    for group in np.flatnonzero(dynamics.model.values.get(Hidden.AGEING, ())):
        ageing = np.arange(group, outside, width)
        moves[ageing, ageing + 1] |= members[ageing]
    return moves


def _reach(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """As `_moves`, in any number of steps."""
    return np.isfinite(csgraph.shortest_path(_moves(dynamics, members), unweighted=True))


def _support(dynamics: Dynamics, members: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Leaves out the compartments that drain for good, and those that no one ever reaches."""
    reached = _reach(dynamics, members)[np.append(start > 0, True)].any(axis=0)[:-1]
    filled = members & reached & (dynamics.infected | (start > 0))
    while (grown := filled | (_inflow(dynamics, filled) & members)).sum() > filled.sum():
        filled = grown
    members = filled
    while True:
        reach = _reach(dynamics, members)
        recurrent = ~(reach & ~reach.T).any(axis=1) & ~reach[:, -1]
        kept = members & (reach[-1] | recurrent)[:-1]
        if kept.sum() == members.sum():
            return kept
        members = kept


def subspace_of(dynamics: Dynamics, seeds: np.ndarray) -> Subspace:
    members = closure(dynamics, seeds)
    homes = heirs(dynamics.diagram, members | ~dynamics.live)
    start = shared_out(dynamics.balance(np.ones(dynamics.size)).start, homes, np)
    support = _support(dynamics, members, start)
    return Subspace(members, support, *conserved_totals(dynamics, members), homes)


def _subsets(parts: list[np.ndarray]) -> list[np.ndarray]:
    sizes = range(1, len(parts) + 1) if len(parts) <= _MOST_SEEDS else (1, len(parts))
    return [np.any(chosen, axis=0) for n in sizes for chosen in itertools.combinations(parts, n)]


def endemic_subspaces(dynamics: Dynamics) -> list[Subspace]:
    """One for each set of diseases, and for each set of strains or patches that sustain themselves."""
    infected = dynamics.infected
    free, new = (
        generic_state(dynamics, ~infected),
        [is_new_infection(dynamics.diagram, a) for a in dynamics.diagram.arrows],
    )
    slopes, infects = (
        dynamics.balance(free, weights).gain_slopes[:, :-1] for weights in (None, [*new, 0])
    )
    feeds = (slopes > 0) & np.outer(infected, infected)
    count, labels = csgraph.connected_components(feeds, connection="strong")
    cycles = [part for k in range(count) if infects[np.ix_(part := labels == k, part)].any()]
    carriers = list(dynamics.carriers.values())
    only = [
        infected & ~np.any([c for c, wanted in zip(carriers, chosen, strict=True) if not wanted], 0)
        for chosen in _subsets(list(np.eye(len(carriers), dtype=bool)))
    ]
    subspaces: dict[bytes, Subspace] = {}
    for seeds in only + _subsets(cycles):
        subspace = subspace_of(dynamics, seeds)
        diseases = dynamics.diseases_in(subspace.support)
        if diseases and diseases == dynamics.diseases_in(subspace.members):
            subspaces.setdefault(subspace.support.tobytes(), subspace)
    return list(subspaces.values())
