"""Each disease's own numbers: alone, against an endemic rival, and along a run."""

import numpy as np

from ...errors import listing
from ...model.topology import is_new_infection
from ..dynamics import Dynamics
from ..reproduction.by_disease import generation_matrices, radius
from .equilibrium import Equilibrium
from .subspaces import closure, generic_state


def _why_no_resident(dynamics: Dynamics, disease: str) -> str:
    diagram, members = dynamics.diagram, dynamics.carriers[disease]
    if len(diagram.diseases) == 1:
        return "the model has no other disease."
    if not (closure(dynamics, ~members) & members).any():
        return "the search found no equilibrium at which only other diseases are endemic."
    fluxes = dynamics.balance(generic_state(dynamics, ~members)).fluxes
    flows = [
        arrow.flow
        for arrow, flux in zip(diagram.arrows, fluxes, strict=True)
        if flux.max() > 0 and disease in diagram.carried(arrow.target)
    ]
    return (
        f"people come to carry it without contact, through {listing(dict.fromkeys(flows))}, so no "
        "other disease can be endemic without it."
    )


def invasion_numbers(
    dynamics: Dynamics, found: list[Equilibrium]
) -> tuple[dict[str, float | None], dict[str, str]]:
    """For each disease, its number where the others are endemic, and a sentence on it."""
    diagram, notes = dynamics.diagram, {}
    numbers: dict[str, float | None] = {}
    for disease, members in dynamics.carriers.items():

        def holds(resident: Equilibrium, members: np.ndarray = members) -> bool:
            others = dynamics.live & ~members & ~resident.subspace.members
            block = dynamics.balance(resident.vector).jacobian[np.ix_(others, others)]
            return bool((np.r_[resident.spectrum.within, np.linalg.eigvals(block)].real < 0).all())

        residents = [e for e in found if e.diseases and not (e.subspace.members & members).any()]
        if not residents:
            numbers[disease], notes[disease] = (
                None,
                f"Not defined: {_why_no_resident(dynamics, disease)}",
            )
            continue
        resident = max(residents, key=lambda e: (holds(e), e.vector @ dynamics.infected))
        new = [is_new_infection(diagram, arrow, disease) for arrow in diagram.arrows]
        numbers[disease] = radius(*generation_matrices(dynamics, resident.vector, members, new))
        notes[disease] = (
            f"Taken at equilibrium {found.index(resident) + 1}, of {listing(resident.diseases)}."
        )
        if numbers[disease] is None:
            notes[disease] = "Not defined: its infection would never end in some compartment."
        elif not holds(resident):
            notes[disease] += (
                " That one is unstable even without the invader, so it may never be seen."
            )
    return numbers, notes
