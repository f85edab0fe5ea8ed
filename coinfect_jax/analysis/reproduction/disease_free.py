"""The disease-free equilibrium, which is differentiable in the parameters."""

from typing import NamedTuple

import numpy as np

from ...core.diagram import Diagram
from ...core.topology import evolving, mask, membership, population_sizes
from ...errors import NotApplicableError
from ...support.arrays import Array, library, stop_gradient
from ..steady import Chord, Restricted, Scales, approach, chord_at, is_at_rest, is_near, refine
from ..system import States, System


class DiseaseFree(NamedTuple):
    """Each has a first axis of the system's batch."""

    state: States
    settled: Array  # false if the population finds no steady state
    survives: Array  # false if it dies out
    conserved: Array  # how many totals the initial state fixes
    chord: Chord


def heirs(diagram: Diagram, kept: np.ndarray) -> np.ndarray:
    """Where each state's people go (by column) if only the states `kept` may hold any.

    They stay in their population and group, and if they can, keep the diseases that are left.
    """
    together = np.kron(membership(diagram).T @ membership(diagram), np.eye(diagram.width)) > 0
    carries = np.array([mask(diagram, members) for _, members in diagram.diseases]).T
    found = np.diag(kept)
    for i in np.flatnonzero(~kept):
        homes = np.flatnonzero(together[i] & kept)
        theirs = carries[homes]
        alike = (theirs == carries[i] & theirs.any(axis=0)).all(axis=1)
        found[homes, i] = alike if alike.any() else ~theirs.any(axis=1)
    return found


def shared_out(y: States, heirs: np.ndarray) -> States:
    """`y`, with each state shared among its heirs by their sizes. If all are empty, the first has it."""
    xp, among = library(y), y @ heirs
    first, held = heirs & (heirs.cumsum(axis=0) == 1), xp.real(among) > 0
    shares = xp.where(held, y / xp.where(held, among, 1.0), 0.0)
    return y * (shares @ heirs.T) + (y * ~held) @ first.T


def restricted_to(system: System, kept: np.ndarray) -> Restricted:
    """The system on the states `kept`, apart from those that only count. They inherit the others' people."""
    diagram = system.diagram
    free = kept & evolving(diagram)
    if not free.any():
        raise system.model.about.place.at("[diseases]", "diseases").error(
            "every compartment that a rate reads carries a disease, so there is no state without "
            "it. Add the uninfected, or list only the infected compartments.",
            NotApplicableError,
        )
    start = shared_out(system.start(), heirs(diagram, kept))
    return Restricted(system, start, free)


def disease_free(system: System) -> DiseaseFree:
    """The state that the uninfected reach from the start, once the infected are shared among them."""
    xp, infected = library(system), mask(system.diagram, system.diagram.infected)
    still = restricted_to(stop_gradient(system), ~infected)
    x0, scales = xp.asarray(still.start), Scales.of(still)
    probe, _, scale, units, fastest = scales
    uneven = (1.5 + np.sin(np.arange(x0.shape[1])))[None] * (probe + scale / x0.shape[1])
    small, large = (still.linearise(x)[1] for x in (1e-3 * probe, 1e3 * uneven))
    is_linear = abs((small - large) * units).max(axis=(1, 2))[:, None] <= 1e-14 * fastest

    # If the field is linear, any point is near enough.
    near, slope = approach(still, xp.where(is_linear, probe, x0), scales, is_linear)
    chord, conserved = chord_at(near, slope, scales)
    state = follow(system, chord)

    x = stop_gradient(state)[:, still.free]
    is_positive = (x >= -1e-9 * xp.maximum(still.sizes(x), 1e-12 * scale)).all(axis=1)
    agrees = is_linear[:, 0] | is_near(still, x, chord, scales)
    is_host = (population_sizes(system.diagram, 1.0 * infected) > 0)[None, still.free]
    survives = ~is_host | (still.sizes(x) >= 1e-9 * still.sizes(x0))
    return DiseaseFree(
        state,
        is_at_rest(still, x, scales) & is_positive & agrees,
        survives.all(axis=1) & (x.sum(axis=1) != 0),
        conserved,
        chord,
    )


def follow(system: System, chord: Chord) -> States:
    """The disease-free equilibrium near `chord`, at the system's own values."""
    return refine(restricted_to(system, ~mask(system.diagram, system.diagram.infected)), chord)


def tidy_free_state(diagram: Diagram, state: Array) -> np.ndarray:
    """Without the rounding errors in its empty compartments."""
    y = np.asarray(state)
    floor = np.maximum(1e-14 * population_sizes(diagram, y), 1e-26 * y.sum(axis=-1, keepdims=True))
    return np.where(y > floor, y, 0.0)
