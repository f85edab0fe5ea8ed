"""The highest value of expressions along a solution, between its steps as well as at them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.scope import add
from ..support.arrays import Array, Numeric, PyTree, jnp
from .timeline import Inputs

SHARES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2  # Chebyshev's points within a step
_TO_POWERS = np.linalg.inv(np.vander(2 * SHARES - 1))


class Peak(NamedTuple):
    value: Array
    time: Array


def _polynomial(terms: list[Array], x: Array, derivative: int = 0) -> Array:
    for _ in range(derivative):
        terms = [term * (len(terms) - 1 - i) for i, term in enumerate(terms[:-1])]
    return functools.reduce(lambda value, term: value * x + term, terms)


def _highest(samples: list[Array], smooth: bool) -> tuple[Array, Array]:
    """Within one step, by Newton's method on the polynomial through the samples. The place is -1 to 1."""
    best, place = samples[0], jnp.full_like(samples[0], -1.0)
    for share, sample in zip(SHARES[1:], samples[1:], strict=True):
        place, best = jnp.where(sample > best, 2 * share - 1, place), jnp.maximum(sample, best)
    if not smooth:
        return best, place
    rises = [sample - samples[0] for sample in samples]
    terms = [add([w * rise for w, rise in zip(row, rises, strict=True)]) for row in _TO_POWERS]
    x = place
    for _ in range(3):
        bend = _polynomial(terms, x, 2)
        x = jnp.clip(x - _polynomial(terms, x, 1) / jnp.where(bend < 0, bend, -jnp.inf), -1.0, 1.0)
    value = samples[0] + _polynomial(terms, x)
    return jnp.where(value > best, value, best), jnp.where(value > best, x, place)


@dataclass(frozen=True)
class PeakTracker:
    """`values(t, y, inputs)` gives each expression. One with a kink is only sampled, not refined."""

    values: Callable[..., list[Array]]
    smooth: tuple[bool, ...]

    def begin(self, t: Numeric, y: Array, inputs: Inputs) -> list[Peak]:
        return [Peak(value, jnp.zeros_like(value)) for value in self.values(t, y, inputs)]

    def after(self, peaks: list[Peak], curve: PyTree, inputs: Inputs) -> list[Peak]:
        """`curve` is one step's interpolant."""
        length = curve.t1 - curve.t0
        moments = [curve.t0 + share * length for share in SHARES]
        samples = zip(*(self.values(t, curve.evaluate(t), inputs) for t in moments), strict=True)
        found = []
        for old, own, smooth in zip(peaks, samples, self.smooth, strict=True):
            value, place = _highest(list(own), smooth)
            time = jnp.where(value > old.value, curve.t0 + (place + 1) / 2 * length, old.time)
            found.append(Peak(jnp.maximum(value, old.value), time))
        return found
