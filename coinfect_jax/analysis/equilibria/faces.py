"""The faces on which to seek equilibria: one for each set of compartments that can stay empty.

A face is settled by which infections and which responses are present. Their combinations double
with each, so a large number is thinned out, and runs show which of the rest matter.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .. import steady
from ..dynamics import Dynamics
from ..linalg import strong_components
from ..reproduction.next_generation import Counting
from ..system import Fluxes, axes
from .closure import generic_state, inflow
from .responses import Response, responses_of
from .subspaces import Subspace, subspace_of

_MOST_INFECTIONS = 5  # diseases, strains or patches, whose 31 combinations are all tried
# Faces times states. It allows three viruses with two responses each, which takes some seconds.
_MOST_WORK = 3000
_FEWEST_FACES = 16  # that are allowed, however large the model: two diseases and two responses
_FLOOR = 1e-13  # of a population. A run keeps this much of all that could come back
_PRESENT = 1e-8  # of a population: far above what the floor can feed

CUT_SHORT = (
    "The search was cut short, since too many sets of compartments can stay empty. It tried "
    "the simplest sets, and those at which runs settle. Other equilibria may exist."
)


class Faces(NamedTuple):
    subspaces: list[Subspace]  # without the disease-free one, unless the model has responses
    responses: list[Response]
    is_complete: bool


class _Choices(NamedTuple):
    """Ways to fill some compartments, as masks."""

    seeds: list[np.ndarray]
    is_complete: bool


def faces_of(dynamics: Dynamics) -> Faces:
    """Each face on which an equilibrium could lie, once."""
    responses = responses_of(dynamics)
    infections = _infections(dynamics)
    choices = infections
    if responses:
        choices = _with_responses(dynamics, infections, responses)

    seeds = choices.seeds
    if not choices.is_complete:
        seeds = seeds + _where_runs_settle(dynamics, responses)

    subspaces: dict[bytes, Subspace] = {}
    for chosen in seeds:
        if not responses and not (chosen & dynamics.infected).any():
            continue
        subspace = subspace_of(dynamics, chosen, responses)
        if can_hold_all(dynamics, subspace, responses):
            subspaces.setdefault(subspace.support.tobytes(), subspace)
    return Faces(list(subspaces.values()), responses, choices.is_complete)


def can_hold_all(dynamics: Dynamics, subspace: Subspace, responses: list[Response]) -> bool:
    """False if one of its diseases or responses drains away. Its equilibria are on a smaller face."""
    for members in [*dynamics.carriers.values(), *(each.members for each in responses)]:
        if (members & subspace.members).any() and not (members & subspace.support).any():
            return False
    return True


def _unions(parts: list[np.ndarray], *, every: bool) -> list[np.ndarray]:
    """Of every combination of the masks, or else of each alone and of all together."""
    counts = list(range(1, len(parts) + 1))
    if not every and len(parts) > 2:
        counts = [1, len(parts)]
    found = []
    for count in counts:
        found += [np.any(chosen, axis=0) for chosen in itertools.combinations(parts, count)]
    return found


def _infections(dynamics: Dynamics) -> _Choices:
    """Each set of diseases, and each set of strains or patches that sustain themselves."""
    carriers = np.array(list(dynamics.carriers.values()))
    has_few_diseases = len(carriers) <= _MOST_INFECTIONS
    seeds = []
    for wanted in _unions(list(np.eye(len(carriers), dtype=bool)), every=has_few_diseases):
        seeds.append(dynamics.infected & ~carriers[~wanted].any(axis=0))

    cycles = _transmission_cycles(dynamics)
    has_few_cycles = len(cycles) <= _MOST_INFECTIONS
    seeds += _unions(cycles, every=has_few_cycles)
    distinct = {each.tobytes(): each for each in seeds}
    return _Choices(list(distinct.values()), has_few_diseases and has_few_cycles)


def _transmission_cycles(dynamics: Dynamics) -> list[np.ndarray]:
    """The sets of infected states that infect one another, while infection is rare."""
    infected = dynamics.infected
    new_infections = Counting.of(dynamics.diagram).new

    def read(fluxes: Fluxes) -> np.ndarray:
        return np.stack([fluxes.gains(), fluxes.arriving(new_infections)])

    free = generic_state(dynamics, ~infected)
    everything = axes(np.ones(dynamics.size, bool))
    slopes, infects = dynamics.system().linearise(read, free[None], everything)[:, 0, :, 1:]
    parts = strong_components((slopes > 0) & np.outer(infected, infected))
    return [part for part in parts if infects[np.ix_(part, part)].any()]


def _with_responses(
    dynamics: Dynamics, infections: _Choices, responses: list[Response]
) -> _Choices:
    """Each choice of infections, and no infection, with each set of the responses that it allows."""
    every_response = np.any([each.members for each in responses], axis=0)
    options: list[tuple[np.ndarray, list[np.ndarray]]] = []
    for infected in [np.zeros(dynamics.size, bool), *infections.seeds]:
        # A response to an absent virus cannot multiply, and one that infection primes is no choice.
        growing = inflow(dynamics, subspace_of(dynamics, infected | every_response).members)
        primed = subspace_of(dynamics, infected, responses).members
        optional = [each.members for each in responses if (each.members & growing & ~primed).any()]
        options.append((infected, optional))

    allowed = max(_MOST_WORK // dynamics.size, _FEWEST_FACES)
    has_few = sum(2 ** len(optional) for _, optional in options) <= allowed
    has_room_for_singles = sum(len(optional) + 2 for _, optional in options) <= allowed
    seeds = []
    for infected, optional in options:
        seeds.append(infected)
        if has_few or has_room_for_singles:
            seeds += [infected | chosen for chosen in _unions(optional, every=has_few)]
        elif optional:
            seeds.append(infected | np.any(optional, axis=0))
    was_thinned = len(seeds) < sum(2 ** len(optional) for _, optional in options)
    return _Choices(seeds, infections.is_complete and not was_thinned)


def _where_runs_settle(dynamics: Dynamics, responses: list[Response]) -> list[np.ndarray]:
    """What is left of a start with some of everything, and of one without each disease.

    The first is likely to be the stable equilibrium, and the others those for invasion numbers.
    """
    starts = [dynamics.live]
    if len(dynamics.carriers) > 1:
        starts += [dynamics.live & ~members for members in dynamics.carriers.values()]
    may_vanish = np.any([dynamics.infected, *(each.members for each in responses)], axis=0)
    return [_survivors(dynamics, subspace_of(dynamics, seeds), may_vanish) for seeds in starts]


def _survivors(dynamics: Dynamics, subspace: Subspace, may_vanish: np.ndarray) -> np.ndarray:
    members = subspace.members
    start = subspace.start(dynamics, np.array([dynamics.value]))[0]
    start = np.maximum(start, 1e-3 * generic_state(dynamics, members & may_vanish))
    run = steady.Restricted(dynamics.system(), start, members)
    # `approach` takes the floors as shares of the state's total.
    sizes = dynamics.sizes[members]
    shares = _FLOOR * may_vanish[members] * sizes / start.sum()
    floors = np.tile(shares, (len(sizes), 1))
    with np.errstate(all="ignore"):
        scales = steady.Scales.of(run)
        end = steady.approach(run, run.start, scales, np.zeros((1, 1), bool), floors)[0]
    return np.asarray(run.state(end)[0] > _PRESENT * dynamics.sizes)
