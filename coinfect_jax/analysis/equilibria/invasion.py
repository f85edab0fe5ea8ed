"""Invasion numbers: each disease's reproduction number where the others are endemic."""

import numpy as np

from ...errors import listing
from ..dynamics import Dynamics
from ..reproduction.next_generation import Counting, next_generation
from .equilibrium import Equilibrium
from .subspaces import closure, generic_state


def _why_no_resident(dynamics: Dynamics, disease: str) -> str:
    diagram, members = dynamics.diagram, dynamics.carriers[disease]
    if len(diagram.diseases) == 1:
        return "the model has no other disease."
    if not (closure(dynamics, ~members) & members).any():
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

    def holds(resident: Equilibrium) -> bool:
        others = dynamics.live & ~members & ~resident.subspace.members
        block = dynamics.jacobian(resident.vector)[np.ix_(others, others)]
        return bool((np.r_[resident.spectrum.within, np.linalg.eigvals(block)].real < 0).all())

    residents = [
        (e, holds(e)) for e in found if e.diseases and not (e.subspace.members & members).any()
    ]
    return max(residents, key=lambda x: (x[1], x[0].vector @ dynamics.infected), default=None)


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
        numbers[disease] = None if np.isnan(number) else float(number)
        notes[disease] = (
            f"Taken at equilibrium {found.index(resident) + 1}, of {listing(resident.diseases)}."
        )
        if numbers[disease] is None:
            notes[disease] = "Not defined: its infection would never end in some compartment."
        elif not holds:
            notes[disease] += (
                " That one is unstable even without the invader, so it may never be seen."
            )
    return numbers, notes
