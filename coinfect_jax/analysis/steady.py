"""A steady state of some of a model's states, which is differentiable in the parameters.

`approach` comes near it with no derivatives. `refine` then finds it exactly, and derivatives pass
through those few steps alone.
"""

from typing import NamedTuple

import numpy as np

from ..core.topology import population_sizes
from ..support.arrays import Array, is_traced, library
from . import linalg
from .linalg import Matrices, Vectors, times
from .system import Fluxes, States, System, axes

_RANK_TOLERANCE = 1e-12  # of the fastest rate: anything slower counts as a conserved total
TRACE = 1e-13  # of a population: any less may be rounding error


class Chord(NamedTuple):
    """What Newton's method needs near the equilibrium, with the Jacobian held fixed."""

    near: Vectors
    inverse: Matrices  # of the Jacobian, made regular by adding its null spaces
    projector: Matrices  # onto the directions in which conserved totals move the equilibrium


class Restricted:
    """The system on the states `free`. The others stay as they are in `start`."""

    def __init__(self, system: System, start: States, free: np.ndarray) -> None:
        self.system, self.free, self._place = system, free, axes(free)[0]
        self.start, self._rest = start @ self._place, start * ~free[None]

    def state(self, x: Vectors) -> States:
        return self._rest + x @ self._place.T

    def sizes(self, x: Vectors) -> Vectors:
        return population_sizes(self.system.diagram, abs(x) @ self._place.T) @ self._place

    def field(self, x: Vectors) -> Vectors:
        return self.system.field(self.state(x))[:, self.free]

    def linearise(self, x: Vectors, along: Vectors | None = None) -> tuple[Vectors, Matrices]:
        """The field, and its Jacobian, or only that times `along`."""
        directions = self._place[None] if along is None else (along @ self._place.T)[..., None]
        found = self.system.linearise(Fluxes.change, self.state(x), directions)[:, self.free]
        return found[..., 0], found[..., 1:]


class Scales(NamedTuple):
    """How large the populations are at the start, and how fast they change."""

    probe: Vectors  # the start, unless it is empty
    slope: Matrices  # the Jacobian there
    people: Vectors  # the size of each state's population
    units: Matrices  # times a Jacobian, they make each population's size 1
    fastest: Array

    @staticmethod
    def of(system: Restricted) -> "Scales":
        xp, x0 = library(system.system), system.start
        # An empty start has no scale, and may divide by zero.
        probe = xp.where(abs(x0).sum(axis=1, keepdims=True) > 0, x0, 1.0)
        sizes, slope = system.sizes(probe), system.linearise(probe)[1]
        people = xp.where(sizes > 0, sizes, abs(probe).sum(axis=1, keepdims=True))
        units = people[:, None, :] / people[:, :, None]
        # Births and deaths that cancel still set the scale of rounding errors.
        losses = system.system.fluxes(system.state(probe)).losses()[:, system.free, 0]
        fastest = xp.maximum(abs(slope * units).max(axis=(1, 2)), (losses / people).max(axis=1))
        return Scales(probe, slope, people, units, xp.where(fastest > 0, fastest, 1.0)[:, None])


def approach(
    system: Restricted, x0: Vectors, scales: Scales, is_done: Array, seeds: np.ndarray | None = None
) -> tuple[Vectors, Matrices]:
    """A point near where the field takes `x0`, and the Jacobian there. Rows that are done stay.

    Pseudo-transient continuation: linearly implicit Euler steps that double while the state moves
    little. Unlike Newton's method, it follows the dynamics away from an unstable state.

    With `seeds`, it also follows states that are tiny, such as a disease between two epidemics.
    A long step would take one that grows across zero, and on to the unstable state without it, so
    only short steps may change a sign. No state falls below its entry of `x @ seeds`, if that is
    positive, and an empty state that nothing enters stays empty.
    """
    Carry = tuple[Vectors, Matrices, Array, Array]
    xp, sizes, fastest = library(x0, scales.slope), system.sizes(x0), scales.fastest
    floor = 1e-9 * xp.where(sizes > 0, sizes, xp.maximum(sizes.max(axis=1, keepdims=True), 1.0))

    def is_unfinished(step: Array) -> Array:
        return ~is_done & (step * fastest < 1e10) & (step > 0)

    def advance(carry: Carry) -> Carry:
        x, _, step, count = carry
        value, slope = system.linearise(x)
        move = times(linalg.inverse(linalg.identity_like(slope) / step[..., None] - slope), value)
        fits, onward = xp.abs(move) <= 0.3 * (xp.abs(x) + 1e-3 * system.sizes(x) + floor), x + move
        if seeds is not None:
            flips = (onward * x < -1e-6 * x * x) & (xp.abs(x) > TRACE * system.sizes(x))
            fits &= ~flips | (step * fastest < 0.1)
            onward, least = xp.where((x == 0) & (value == 0), 0.0, onward), x @ seeds
            onward = xp.where(least > 0, xp.maximum(onward, least), onward)
        is_small = fits.all(axis=1, keepdims=True)
        growth = xp.where(is_unfinished(step), xp.where(is_small, 2.0, 0.25), 1.0)
        return xp.where(is_small & is_unfinished(step), onward, x), slope, step * growth, count + 1

    def goes_on(carry: Carry) -> Array:
        return is_unfinished(carry[2]).any() & (carry[3] < 2000)

    first: Carry = (x0, scales.slope, 0.01 / fastest, np.zeros((), int))
    return linalg.repeat_while(goes_on, advance, first, is_traced(first))[:2]


def chord_at(near: Vectors, slope: Matrices, scales: Scales) -> tuple[Chord, Array]:
    """The chord where the Jacobian is `slope`, and how many totals are conserved."""
    slope, units = slope * scales.units, scales.units
    u, singular, vt = linalg.svd(slope)
    is_null, rate = singular <= _RANK_TOLERANCE * scales.fastest, scales.fastest[..., None]
    left, right = u * is_null[:, None, :], vt * is_null[:, :, None]
    inverse = linalg.inverse(slope + rate * left @ right)
    totals, directions = rate * right @ inverse, rate * inverse @ left
    overlap = totals @ directions + linalg.identity_like(slope) * ~is_null[:, None, :]
    projector = directions @ linalg.inverse(overlap) @ totals
    return Chord(near, inverse / units, projector / units), is_null.sum(axis=1)


def refine(restricted: Restricted, chord: Chord) -> States:
    """The equilibrium near `chord` that keeps the conserved totals of the start.

    It keeps them if its distance from the start is the Jacobian times some `push`, which is found
    with it. The first step finds both, and each further step makes one more derivative exact.
    """
    system, xp = restricted.system, library(restricted.system)
    x0, size = restricted.start, chord.near.shape[1]

    def correction(both: Vectors) -> Vectors:
        x, push = both[:, :size], both[:, size:]
        value, pull = restricted.linearise(x, push)
        move = times(chord.inverse, value)
        gap = x - move - x0 - pull[..., 0]
        shift = times(chord.projector, gap)
        return xp.concatenate([move + shift, -times(chord.inverse, gap - shift)], axis=1)

    zeros = xp.zeros(x0.shape, xp.result_type(x0, *system.members.arrays()))
    guess = xp.concatenate([chord.near + zeros, zeros], axis=1)
    both = linalg.newton(correction, guess, 4, traced=is_traced(system))[0]
    return restricted.state(both[:, :size])


def is_at_rest(system: Restricted, x: Vectors, scales: Scales) -> Array:
    size = library(x).maximum(system.sizes(x), 1e-12 * scales.people)
    return (abs(system.field(x)) <= 1e-10 * scales.fastest * size).all(axis=1)


def is_near(system: Restricted, x: Vectors, chord: Chord, scales: Scales) -> Array:
    """Whether `refine` ended where `approach` did."""
    gap = library(x).abs(x - chord.near)
    return (gap <= 1e-3 * system.sizes(x) + 1e-9 * scales.people).all(axis=1)
