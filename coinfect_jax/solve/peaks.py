"""The highest value of expressions along a solution, between its steps as well as at them.

Within each step an expression is sampled at seven points of the solver's interpolant. From the best
sample, Newton's method climbs the polynomial through all seven. A place within the step runs from -1
at its start to 1 at its end, which keeps that polynomial well conditioned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.scope import add
from ..support.arrays import Array, Numeric, PyTree, jnp
from .timeline import Inputs

SHARES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2  # Chebyshev's points within a step
_PLACES = 2 * SHARES - 1
_SAMPLES_TO_COEFFICIENTS = np.linalg.inv(np.vander(_PLACES))  # highest power first
_NEWTON_STEPS = 3  # each doubles the digits, and the best sample has about one


class Peak(NamedTuple):
    value: Array
    time: Array


class _Summit(NamedTuple):
    """The highest point within one step."""

    value: Array
    place: Array


def _evaluate(coefficients: list[Array], x: Array) -> Array:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def _derivative(coefficients: list[Array]) -> list[Array]:
    degree = len(coefficients) - 1
    return [coefficient * (degree - i) for i, coefficient in enumerate(coefficients[:-1])]


def _higher(first: _Summit, second: _Summit) -> _Summit:
    """The first, if they tie or the second is undefined."""
    is_second = second.value > first.value
    return _Summit(
        jnp.where(is_second, second.value, first.value),
        jnp.where(is_second, second.place, first.place),
    )


def _best_sample(samples: list[Array]) -> _Summit:
    best, place = samples[0], jnp.full_like(samples[0], _PLACES[0])
    for own_place, sample in zip(_PLACES[1:], samples[1:], strict=True):
        place = jnp.where(sample > best, own_place, place)
        best = jnp.maximum(sample, best)  # so that an undefined sample leaves the peak undefined
    return _Summit(best, place)


def _climbed(samples: list[Array], start: Array) -> _Summit:
    # The polynomial is of the rise from the first sample, so that a large level costs no digits.
    rises = [sample - samples[0] for sample in samples]
    curve = []
    for weights in _SAMPLES_TO_COEFFICIENTS:
        curve.append(add([weight * rise for weight, rise in zip(weights, rises, strict=True)]))
    slope = _derivative(curve)
    bend = _derivative(slope)

    place = start
    for _ in range(_NEWTON_STEPS):
        # Where the curve bends upwards Newton's method would seek a trough, so it stays put.
        curvature = _evaluate(bend, place)
        move = _evaluate(slope, place) / jnp.where(curvature < 0, curvature, -jnp.inf)
        place = jnp.clip(place - move, -1.0, 1.0)
    return _Summit(samples[0] + _evaluate(curve, place), place)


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
        by_moment = [self.values(t, curve.evaluate(t), inputs) for t in moments]

        found = []
        for i, (old, is_smooth) in enumerate(zip(peaks, self.smooth, strict=True)):
            samples = [values[i] for values in by_moment]
            summit = _best_sample(samples)
            if is_smooth:
                summit = _higher(summit, _climbed(samples, summit.place))
            time = curve.t0 + (summit.place + 1) / 2 * length
            is_record = summit.value > old.value
            found.append(
                Peak(jnp.maximum(summit.value, old.value), jnp.where(is_record, time, old.time))
            )
        return found
