"""The elasticities of a reproduction number: its relative change for one in each parameter."""

import numpy as np

from ...support.records import updated
from ..linalg import times
from ..system import COMPLEX_STEP, System, axes
from .disease_free import DiseaseFree, follow
from .next_generation import Counting, Generation, linearise_infection, perron_vectors


def elasticities(
    system: System, free: DiseaseFree, counting: Counting, generation: Generation
) -> dict[str, float]:
    """For a batch of one, with the movement of the disease-free equilibrium.

    With F w = R V w and v F = R v V, the derivative of R is that of v F w / v V w for fixed v and w.
    That needs no matrix, and is taken by a complex step in each parameter.
    """
    names = list(system.model.parameters)
    if not names:
        return {}
    steps = 1 + 1j * COMPLEX_STEP * np.eye(len(names))
    moved = updated(system, factors=dict(zip(names, steps, strict=True)))
    new, stays, first = generation.new, generation.stays, generation.first
    with np.errstate(all="ignore"):
        left, right = perron_vectors(new[:, first] @ stays[:, :, first], generation.number)
        v, w = left @ new[0, first] @ stays[0], times(stays[:, :, first], right)
        direction = axes(counting.infected) @ w[..., None]
        gains, losses = linearise_infection(moved, follow(moved, free.chord), counting, direction)
        numbers = (v @ gains / (v @ losses))[:, 0, 0]
        relative = numbers.imag / COMPLEX_STEP / numbers.real + 0.0  # no negative zeros
    return dict(zip(names, relative.tolist(), strict=True))
