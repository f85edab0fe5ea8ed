"""Remarks on an R0 that is right, but that may not answer the modeller's question."""

import numpy as np

from ...core.diagram import Diagram
from ...core.topology import gained, mask, needs_contact
from ...errors import listing, quote
from ..system import System
from .disease_free import restricted_to
from .next_generation import Counting, next_generation

_FAR = 2.0  # a ratio of reproduction numbers that changes what a run looks like
_NEAR = 1.05  # below this ratio, it is no news that they lie on either side of 1


def far_from_the_start(system: System, r0: float) -> str:
    """If the first cases of a run see another population than R0 does, a remark that says so.

    Births and deaths may take centuries to bring a population to its disease-free state.
    """
    diagram = system.diagram
    uninfected = restricted_to(system, ~mask(diagram, diagram.infected))
    start = uninfected.state(uninfected.start)
    at_start = float(next_generation(system, start, Counting.of(diagram)).if_defined[0])
    if not np.isfinite([r0, at_start]).all() or not start.any():
        return ""
    low, high = sorted([r0, at_start])
    straddles_one = low < 1 < high and high > _NEAR * low
    if not straddles_one and high <= _FAR * low:
        return ""
    return (
        "The run starts far from the disease-free state, at which R0 is taken. Among the "
        f"uninfected as they are at the start, the reproduction number is {at_start:.4g}. That "
        "governs the first outbreak, and R0 the long run. If you did not mean them to differ, "
        "check the births and deaths against the initial values."
    )


def never_spreads(diagram: Diagram, disease: str) -> bool:
    """Whether no one's chance of getting it depends on anyone else, as with diabetes."""
    onsets = [arrow for arrow in diagram.arrows if disease in gained(diagram, arrow)]
    return not any(needs_contact(diagram, arrow.rate, diagram.compartments) for arrow in onsets)


def advice_on_a_condition(disease: str) -> str:
    """For one that `never_spreads`."""
    return (
        f"{quote(disease)} does not spread: people get it without contact, so no state is free of "
        "it. Take it out of [diseases], and keep its compartments. Those who have only "
        f"{quote(disease)} then count among the uninfected, and R0 allows for them."
    )


def conditions_left_out(diagram: Diagram, imported: np.ndarray) -> list[str]:
    """A remark on each condition whose onset R0 takes for imported infection, and so leaves out.

    `imported` is each arrow's rate without contact.
    """
    diseases = [disease for disease, _ in diagram.diseases]
    spreading = [disease for disease in diseases if not never_spreads(diagram, disease)]
    if not spreading:
        return []
    arising: set[str] = set()
    for arrow, rate in zip(diagram.arrows, imported, strict=True):
        if rate > 0:
            arising |= gained(diagram, arrow)
    return [
        f"The thresholds of {listing(spreading)} are for a population in which no one has "
        f"{quote(disease)}. But {advice_on_a_condition(disease)}"
        for disease in diseases
        if disease in arising and disease not in spreading
    ]
