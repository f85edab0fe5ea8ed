"""Invasion numbers: each disease's reproduction number where the others are endemic."""

import numpy as np

from ...errors import listing
from ..dynamics import Dynamics
from ..reproduction.next_generation import Counting, next_generation
from .closure import filled_from, generic_state
from .equilibrium import Equilibrium
from .labels import without


def _why_no_resident(dynamics: Dynamics, disease: str) -> str:
    diagram, members = dynamics.diagram, dynamics.carriers[disease]
    if len(diagram.diseases) == 1:
        return "the model has no other disease."
    if not (filled_from(dynamics, ~members) & members).any():
        return "the search found no equilibrium at which only other diseases are endemic."
    fluxes = dynamics.fluxes(generic_state(dynamics, ~members))
    flows = [
        arrow.flow
        for arrow, flux in zip(diagram.arrows, fluxes, strict=True)
        if flux.max() > 0 and disease in diagram.carried(arrow.target)
    ]
    return (
        f"people come to carry it without contact, through {listing(dict.fromkeys(flows))}, so no "
        "other disease can be endemic without it."
    )


def resident_for(
    dynamics: Dynamics, found: list[Equilibrium], invader: str
) -> tuple[Equilibrium, bool] | None:
    """The equilibrium without the invader at which to count, and whether it is stable without it."""
    members = dynamics.carriers[invader]

    def keeps_others_out(resident: Equilibrium) -> bool:
        """Whether every other absent disease, and every absent response, dies out again."""
        others = dynamics.live & ~members & ~resident.subspace.members
        block = dynamics.jacobian(resident.vector)[np.ix_(others, others)]
        return bool((np.linalg.eigvals(block).real < 0).all())

    def holds(resident: Equilibrium) -> bool:
        return keeps_others_out(resident) and bool((resident.spectrum.within.real < 0).all())

    def preference(resident: Equilibrium) -> tuple[bool, bool, float]:
        # If none is stable, runs cycle round one that nothing else can enter.
        return holds(resident), keeps_others_out(resident), resident.vector @ dynamics.infected

    residents = [e for e in found if e.diseases and not (e.subspace.members & members).any()]
    if not residents:
        return None
    chosen = max(residents, key=preference)
    return chosen, holds(chosen)


def invasion_numbers(
    dynamics: Dynamics, found: list[Equilibrium]
) -> tuple[dict[str, float | None], dict[str, str]]:
    """For each disease, its number where the others are endemic, and a sentence on it."""
    diagram, notes = dynamics.diagram, {}
    numbers: dict[str, float | None] = {}
    for disease in dynamics.carriers:
        if not (chosen := resident_for(dynamics, found, disease)):
            numbers[disease] = None
            notes[disease] = f"Not defined: {_why_no_resident(dynamics, disease)}"
            continue
        resident, holds = chosen
        counting = Counting.of(diagram, disease)
        number = next_generation(dynamics.system(), resident.vector[None], counting).if_defined[0]
        if np.isnan(number):
            numbers[disease] = None
            notes[disease] = "Not defined: its infection would never end in some compartment."
            continue
        numbers[disease] = float(number)
        notes[disease] = (
            f"Taken at equilibrium {found.index(resident) + 1}, of {listing(resident.diseases)}"
            f"{without(resident.lacks)}."
        )
        if not holds:
            notes[disease] += (
                " That one is unstable even without the invader, so it may never be seen."
            )
    return numbers, notes
