"""A steady state of some of a model's states, which is differentiable in the parameters.

`approach` comes near it with no derivatives. `refine` then finds it exactly, and derivatives pass
through those few steps alone.

A conserved total, such as the size of a closed population, makes the Jacobian singular, and the
equilibria a continuum. `chord_at` finds those totals, and `refine` keeps them at their initial values.

Every array has a first axis of the batch, and may be traced. So masks take the place of `if`.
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

# The steps of `approach`, in units of the fastest rate's time.
_FIRST_STEP = 0.01
_SHORT_STEP = 0.1  # short enough to follow the dynamics, so that a change of sign is real
_LAST_STEP = 1e10  # so long that the step is one of Newton's
_LONGER, _SHORTER = 2.0, 0.25  # after a step that is taken, and after one that is not
_MOST_STEPS = 2000  # about 40 doublings would do. A model that cycles never gets there
_LARGEST_MOVE = 0.3  # of a state's size, within which its linearisation is trusted
_SMALL_STATE = 1e-3  # of its population. A smaller one may move as if it had this size

_REFINEMENTS = 4  # one for the equilibrium, and one for each order of derivative up to the third


class Chord(NamedTuple):
    """What Newton's method needs near the equilibrium, with the Jacobian held fixed."""

    near: Vectors
    inverse: Matrices  # of the Jacobian, made regular by adding its null spaces
    projector: Matrices  # onto the directions in which conserved totals move the equilibrium


class Restricted:
    """The system on the states `free`. The others stay as they are in `start`."""

    def __init__(self, system: System, start: States, free: np.ndarray) -> None:
        self.system = system
        self.free = free
        self._place = axes(free)[0]  # a column for each free state, with a 1 at its place
        self.start = start @ self._place
        self._rest = start * ~free[None]

    def state(self, x: Vectors) -> States:
        return self._rest + x @ self._place.T

    def sizes(self, x: Vectors) -> Vectors:
        """Of each state's population."""
        return population_sizes(self.system.diagram, abs(x) @ self._place.T) @ self._place

    def field(self, x: Vectors) -> Vectors:
        return self.system.field(self.state(x))[:, self.free]

    def linearise(self, x: Vectors, along: Vectors | None = None) -> tuple[Vectors, Matrices]:
        """The field, and its Jacobian, or only that times `along`."""
        if along is None:
            directions = self._place[None]
        else:
            directions = (along @ self._place.T)[..., None]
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
        fluxes = system.system.fluxes(system.state(probe))
        gains = fluxes.gains()[:, system.free, 0]
        people = xp.where(sizes > 0, sizes, _size_to_come(system, probe, slope, gains))
        units = people[:, None, :] / people[:, :, None]
        # Births and deaths that cancel still set the scale of rounding errors.
        losses = fluxes.losses()[:, system.free, 0]
        fastest = xp.maximum(abs(slope * units).max(axis=(1, 2)), (losses / people).max(axis=1))
        return Scales(probe, slope, people, units, xp.where(fastest > 0, fastest, 1.0)[:, None])


def _size_to_come(system: Restricted, probe: Vectors, slope: Matrices, gains: Vectors) -> Vectors:
    """A scale for a population that starts empty, such as bacteria in clean water.

    Its unit has nothing to do with the people's. So this is what the others could send into it,
    over the rate at which it is lost. Where that says nothing, it is the whole model's size.
    """
    xp = library(system.system)
    inflow = system.sizes(xp.abs(gains) + times(xp.abs(slope), system.sizes(probe)))
    turnover = system.sizes((slope * linalg.identity_like(slope)).sum(axis=2))
    is_known = (inflow > 0) & (turnover > 0) & xp.isfinite(inflow + turnover)
    whole = xp.abs(probe).sum(axis=1, keepdims=True)
    return xp.where(is_known, inflow / xp.where(is_known, turnover, 1.0), whole)


class _Progress(NamedTuple):
    """Of `approach`."""

    x: Vectors
    slope: Matrices
    step: Array  # the length of the next
    tries: Array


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
    xp = library(x0, scales.slope)
    fastest = scales.fastest
    # So that a population that starts empty, or dies out, still has a scale.
    sizes = system.sizes(x0)
    largest = xp.maximum(sizes.max(axis=1, keepdims=True), 1.0)
    floor = 1e-9 * xp.where(sizes > 0, sizes, largest)

    def is_unfinished(step: Array) -> Array:
        return ~is_done & (step * fastest < _LAST_STEP) & (step > 0)

    def advance(progress: _Progress) -> _Progress:
        x, step = progress.x, progress.step
        change, slope = system.linearise(x)
        implicit = linalg.identity_like(slope) / step[..., None] - slope
        move = times(linalg.inverse(implicit), change)
        onward = x + move
        scale = xp.abs(x) + _SMALL_STATE * system.sizes(x) + floor
        fits = xp.abs(move) <= _LARGEST_MOVE * scale

        if seeds is not None:
            crosses_zero = onward * x < -1e-6 * x * x  # by more than the rounding of the move
            is_real = xp.abs(x) > TRACE * system.sizes(x)
            fits &= ~(crosses_zero & is_real) | (step * fastest < _SHORT_STEP)
            stays_empty = (x == 0) & (change == 0)
            onward = xp.where(stays_empty, 0.0, onward)
            least = x @ seeds
            onward = xp.where(least > 0, xp.maximum(onward, least), onward)

        is_small = fits.all(axis=1, keepdims=True)
        is_moving = is_unfinished(step)
        stretch = xp.where(is_moving, xp.where(is_small, _LONGER, _SHORTER), 1.0)
        x = xp.where(is_small & is_moving, onward, x)
        return _Progress(x, slope, step * stretch, progress.tries + 1)

    def goes_on(progress: _Progress) -> Array:
        return is_unfinished(progress.step).any() & (progress.tries < _MOST_STEPS)

    first = _Progress(x0, scales.slope, _FIRST_STEP / fastest, np.zeros((), int))
    last = linalg.repeat_while(goes_on, advance, first, is_traced(first))
    return last.x, last.slope


def chord_at(near: Vectors, slope: Matrices, scales: Scales) -> tuple[Chord, Array]:
    """The chord where the Jacobian is `slope`, and how many totals are conserved."""
    units = scales.units
    slope = slope * units
    rate = scales.fastest[..., None]

    # The null spaces, with the other singular vectors zeroed so that every shape stays fixed.
    u, singular, vt = linalg.svd(slope)
    is_null = singular <= _RANK_TOLERANCE * scales.fastest
    left = u * is_null[:, None, :]
    right = vt * is_null[:, :, None]
    inverse = linalg.inverse(slope + rate * left @ right)

    # A row for each total that the field conserves, and a column for each way along the continuum.
    # They are taken through `inverse`, which makes them null vectors to its own precision.
    totals = rate * right @ inverse
    directions = rate * inverse @ left
    unused = linalg.identity_like(slope) * ~is_null[:, None, :]
    overlap = totals @ directions + unused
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
        change, pushed = restricted.linearise(x, push)
        move = times(chord.inverse, change)  # onto the continuum of equilibria
        gap = x - move - x0 - pushed[..., 0]
        shift = times(chord.projector, gap)  # along it, to restore the totals
        push_move = -times(chord.inverse, gap - shift)
        return xp.concatenate([move + shift, push_move], axis=1)

    # The parameters may be complex, for a complex-step derivative, and the state must then be too.
    zeros = xp.zeros(x0.shape, xp.result_type(x0, *system.members.arrays()))
    guess = xp.concatenate([chord.near + zeros, zeros], axis=1)
    both, _ = linalg.newton(correction, guess, _REFINEMENTS, traced=is_traced(system))
    return restricted.state(both[:, :size])


def is_at_rest(system: Restricted, x: Vectors, scales: Scales) -> Array:
    """Whether each change is far below what the fastest rate would make of its population."""
    size = library(x).maximum(system.sizes(x), 1e-12 * scales.people)
    return (abs(system.field(x)) <= 1e-10 * scales.fastest * size).all(axis=1)


def is_near(system: Restricted, x: Vectors, chord: Chord, scales: Scales) -> Array:
    """Whether `refine` ended where `approach` did."""
    gap = library(x).abs(x - chord.near)
    return (gap <= 1e-3 * system.sizes(x) + 1e-9 * scales.people).all(axis=1)
