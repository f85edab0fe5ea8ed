"""The disease-free equilibrium, which is differentiable in the parameters."""

from typing import NamedTuple

import numpy as np

from ...core.diagram import Diagram
from ...core.topology import evolving, living_together, mask, population_sizes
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
    together = living_together(diagram) > 0
    carries = np.array([mask(diagram, members) for _, members in diagram.diseases]).T
    found = np.diag(kept)
    for i in np.flatnonzero(~kept):
        homes = np.flatnonzero(together[i] & kept)
        theirs = carries[homes]
        diseases_left = carries[i] & theirs.any(axis=0)
        alike = (theirs == diseases_left).all(axis=1)
        if alike.any():
            found[homes, i] = alike
        else:
            found[homes, i] = ~theirs.any(axis=1)  # the uninfected
    return found


def shared_out(y: States, heirs: np.ndarray) -> States:
    """`y`, with each state shared among its heirs by their sizes. If all are empty, the first has it."""
    xp = library(y)
    heirs_size = y @ heirs
    has_heirs = xp.real(heirs_size) > 0  # `y` is complex in a complex-step derivative
    per_heir = xp.where(has_heirs, y / xp.where(has_heirs, heirs_size, 1.0), 0.0)
    unclaimed = xp.where(has_heirs, 0.0, y)
    first_heir = heirs & (heirs.cumsum(axis=0) == 1)
    return y * (per_heir @ heirs.T) + unclaimed @ first_heir.T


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


def _is_linear(still: Restricted, scales: Scales) -> Array:
    """Whether the Jacobian is the same at two states that differ in both size and shape."""
    count = scales.probe.shape[1]
    irregular = 1.5 + np.sin(np.arange(count))  # positive, with no two alike
    uneven = irregular[None] * (scales.probe + scales.people / count)
    _, when_small = still.linearise(1e-3 * scales.probe)
    _, when_large = still.linearise(1e3 * uneven)
    difference = abs((when_small - when_large) * scales.units).max(axis=(1, 2))
    return difference[:, None] <= 1e-14 * scales.fastest  # rounding error


def disease_free(system: System) -> DiseaseFree:
    """The state that the uninfected reach from the start, once the infected are shared among them."""
    xp, infected = library(system), mask(system.diagram, system.diagram.infected)
    still = restricted_to(stop_gradient(system), ~infected)
    x0, scales = xp.asarray(still.start), Scales.of(still)
    is_linear = _is_linear(still, scales)

    # If the field is linear, any point is near enough.
    near, slope = approach(still, xp.where(is_linear, scales.probe, x0), scales, is_linear)
    chord, conserved = chord_at(near, slope, scales)
    state = follow(system, chord)

    x = stop_gradient(state)[:, still.free]
    is_positive = (x >= -1e-9 * xp.maximum(still.sizes(x), 1e-12 * scales.people)).all(axis=1)
    agrees = is_linear[:, 0] | is_near(still, x, chord, scales)
    is_host = (population_sizes(system.diagram, infected.astype(float)) > 0)[None, still.free]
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
