"""The invariant subspaces of the states: those that a run never leaves, and the totals conserved on each."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from ...model.hidden import Hidden
from ..dynamics import Dynamics
from ..linalg import strong_components
from ..reproduction.disease_free import heirs, shared_out
from ..reproduction.next_generation import Counting
from ..system import COMPLEX_STEP, Fluxes, axes

_MOST_SEEDS = 5  # beyond this, each is tried alone and all together, but not every subset


class Subspace(NamedTuple):
    members: np.ndarray  # the compartments that need not be empty
    support: np.ndarray  # those of them that an equilibrium inside the subspace can fill
    totals: np.ndarray  # a row for each conserved total, in reduced echelon form
    pivots: np.ndarray  # the compartment that each total determines
    heirs: np.ndarray  # who takes the place of those who start outside the subspace

    def start(self, dynamics: Dynamics, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Dynamics.starts`, without the absent diseases. It fixes the conserved totals."""
        start, slopes = dynamics.starts(values)
        moved = np.asarray(shared_out(start + COMPLEX_STEP * 1j * slopes, self.heirs))
        return moved.real, moved.imag / COMPLEX_STEP


def generic_state(dynamics: Dynamics, members: np.ndarray, seed: int = 0) -> np.ndarray:
    """A state with no special relation between its compartments."""
    shares = np.random.default_rng(seed).uniform(0.2, 1.0, dynamics.size)
    return members * shares * dynamics.sizes / dynamics.size


def _inflow(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    gains = dynamics.balance(generic_state(dynamics, members)[None]).gains[0, :, 0] / dynamics.sizes
    return gains > 1e-15 * gains.max()


def closure(dynamics: Dynamics, seeds: np.ndarray) -> np.ndarray:
    """The uninfected, `seeds`, and every compartment that they can fill."""
    members = (seeds | ~dynamics.infected) & dynamics.live
    while (grown := members | (_inflow(dynamics, members) & dynamics.live)).sum() > members.sum():
        members = grown
    return members


def conserved_totals(dynamics: Dynamics, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums that never change on this subspace: the left null space of the field at several states."""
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


def _moves(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """Whether anyone moves from a row to a column. The last of each is the outside."""
    diagram, outside = dynamics.diagram, dynamics.size
    width = diagram.width
    homes = [diagram.index[arrow.source or arrow.target or ""] for arrow in diagram.arrows]
    fluxes = dynamics.fluxes(generic_state(dynamics, members))
    fluxes = fluxes / dynamics.sizes.reshape(-1, width)[homes]
    rounding = 1e-15 * np.abs(fluxes).max()
    moves = np.zeros((outside + 1,) * 2, bool)
    for (i, group), flux in np.ndenumerate(fluxes):
        if abs(flux) > rounding:
            ends = [
                outside if name is None else diagram.index[name] * width + group
                for name in diagram.arrows[i][1:3]
            ]
            source, target = (e if e == outside or dynamics.live[e] else outside for e in ends)
            moves[source, target] = True
            moves[target, source] |= source == outside and flux < 0
    for group in np.flatnonzero(dynamics.model.values.get(Hidden.AGEING, ())):
        ageing = np.array([diagram.index[name] * width + group for name in diagram.people])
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
    start = np.asarray(shared_out(dynamics.start[None], homes))[0]
    support = _support(dynamics, members, start)
    return Subspace(members, support, *conserved_totals(dynamics, members), homes)


def _subsets(parts: list[np.ndarray]) -> list[np.ndarray]:
    sizes = range(1, len(parts) + 1) if len(parts) <= _MOST_SEEDS else (1, len(parts))
    return [np.any(chosen, axis=0) for n in sizes for chosen in itertools.combinations(parts, n)]


def endemic_subspaces(dynamics: Dynamics) -> list[Subspace]:
    """One for each set of diseases, and for each set of strains or patches that sustain themselves."""
    infected, new = dynamics.infected, Counting.of(dynamics.diagram).new

    def read(fluxes: Fluxes) -> np.ndarray:
        return np.stack([fluxes.gains(), fluxes.arriving(new)])

    free, everything = generic_state(dynamics, ~infected), axes(np.ones(dynamics.size, bool))
    slopes, infects = dynamics.system().linearise(read, free[None], everything)[:, 0, :, 1:]
    parts = strong_components((slopes > 0) & np.outer(infected, infected))
    cycles = [part for part in parts if infects[np.ix_(part, part)].any()]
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
