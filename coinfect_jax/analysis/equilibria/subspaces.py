"""The invariant subspaces of the states: those that a run never leaves, and the totals conserved on each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ...core.topology import route_places
from ..dynamics import Dynamics
from ..reproduction.disease_free import heirs, shared_out
from ..system import COMPLEX_STEP
from .closure import conserved_totals, filled_from, generic_state, inflow, rounding_in
from .responses import Response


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


def _moves(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """Whether anyone moves from a row to a column. The last of each is the outside."""
    diagram, outside = dynamics.diagram, dynamics.size
    width = diagram.width
    homes = [diagram.index[arrow.source or arrow.target or ""] for arrow in diagram.arrows]
    fluxes = dynamics.fluxes(generic_state(dynamics, members))
    rounding = rounding_in(dynamics, members).reshape(-1, width)[homes]
    moves = np.zeros((outside + 1,) * 2, bool)
    for (i, group), flux in np.ndenumerate(fluxes):
        if abs(flux) > rounding[i, group]:
            ends = [
                outside if name is None else diagram.index[name] * width + group
                for name in diagram.arrows[i][1:3]
            ]
            source, target = (e if e == outside or dynamics.live[e] else outside for e in ends)
            moves[source, target] = True
            moves[target, source] |= source == outside and flux < 0
    for route in dynamics.model.routes():
        source, target = route_places(diagram, route)
        moves[source, target] |= route.factor != 0 and members[source]
    return moves


def _reach(dynamics: Dynamics, members: np.ndarray) -> np.ndarray:
    """As `_moves`, in any number of steps."""
    return np.isfinite(csgraph.shortest_path(_moves(dynamics, members), unweighted=True))


def _support(
    dynamics: Dynamics, members: np.ndarray, start: np.ndarray, multiplying: np.ndarray
) -> np.ndarray:
    """Leaves out the compartments that drain for good, and those that no one ever reaches.

    The infected and the responses are `multiplying`: they count even if they start empty.
    """
    reached = _reach(dynamics, members)[np.append(start > 0, True)].any(axis=0)[:-1]
    filled = members & reached & (multiplying | (start > 0))
    while (grown := filled | (inflow(dynamics, filled) & members)).sum() > filled.sum():
        filled = grown
    members = filled
    while True:
        reach = _reach(dynamics, members)
        recurrent = ~(reach & ~reach.T).any(axis=1) & ~reach[:, -1]
        kept = members & (reach[-1] | recurrent)[:-1]
        if kept.sum() == members.sum():
            return kept
        members = kept


def subspace_of(
    dynamics: Dynamics, seeds: np.ndarray, responses: Sequence[Response] = ()
) -> Subspace:
    """That of the uninfected and `seeds`, less each of `responses` that has no seed."""
    uninfected = ~dynamics.infected
    multiplying = dynamics.infected.copy()
    for response in responses:
        multiplying |= response.members
        if not (response.members & seeds).any():
            uninfected &= ~(response.members | response.offspring)
    members = filled_from(dynamics, seeds | uninfected)
    homes = heirs(dynamics.diagram, members | ~dynamics.live)
    start = np.asarray(shared_out(dynamics.start[None], homes))[0]
    support = _support(dynamics, members, start, multiplying)
    return Subspace(members, support, *conserved_totals(dynamics, members), homes)
