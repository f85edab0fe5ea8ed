"""The disease-free equilibrium, which is differentiable in the parameters."""

from typing import NamedTuple

import numpy as np

from ...model.diagram import Diagram
from ...model.topology import evolving, mask, membership, population_sizes
from ...support.arrays import Array, is_traced, library, stop_gradient
from .. import linalg
from ..linalg import Matrices, Vectors, times
from ..system import Fluxes, States, System, axes

_RANK_TOLERANCE = 1e-12  # of the fastest rate: anything slower counts as a conserved total


class Chord(NamedTuple):
    """What Newton's method needs near the equilibrium, with the Jacobian held fixed."""

    near: Vectors
    inverse: Matrices  # of the Jacobian, made regular by adding its null spaces
    projector: Matrices  # onto the directions in which conserved totals move the equilibrium


class DiseaseFree(NamedTuple):
    """Each has a first axis of the system's batch."""

    state: States
    settled: Array  # false if the population finds no steady state
    survives: Array  # false if it dies out
    conserved: Array  # how many totals the initial state fixes
    chord: Chord


def heirs(diagram: Diagram, kept: np.ndarray) -> np.ndarray:
    """Where each state's people go (by column) if only the states `kept` may hold any.

    They stay in their population and group, and if they can, keep the diseases that are left.
    """
    together = np.kron(membership(diagram).T @ membership(diagram), np.eye(diagram.width)) > 0
    carries = np.array([mask(diagram, members) for _, members in diagram.diseases]).T
    found = np.diag(kept)
    for i in np.flatnonzero(~kept):
        homes = np.flatnonzero(together[i] & kept)
        theirs = carries[homes]
        alike = (theirs == carries[i] & theirs.any(axis=0)).all(axis=1)
        found[homes, i] = alike if alike.any() else ~theirs.any(axis=1)
    return found


def shared_out(y: States, heirs: np.ndarray) -> States:
    """`y`, with each state shared among its heirs by their sizes. If all are empty, the first has it."""
    xp, among = library(y), y @ heirs
    first, held = heirs & (heirs.cumsum(axis=0) == 1), xp.real(among) > 0
    shares = xp.where(held, y / xp.where(held, among, 1.0), 0.0)
    return y * (shares @ heirs.T) + (y * ~held) @ first.T


class _Uninfected:
    """The system on the uninfected compartments, apart from those that only count."""

    def __init__(self, system: System) -> None:
        diagram = system.diagram
        self.system, self.infected = system, mask(diagram, diagram.infected)
        self.free = ~self.infected & evolving(diagram)
        self._place = axes(self.free)[0]
        start = shared_out(system.start(), heirs(diagram, ~self.infected))
        self.start, self._rest = start @ self._place, start * ~self.free[None]

    def state(self, x: Vectors) -> States:
        return self._rest + x @ self._place.T

    def sizes(self, x: Vectors) -> Vectors:
        return population_sizes(self.system.diagram, abs(x) @ self._place.T) @ self._place

    def linearise(self, x: Vectors, along: Vectors | None = None) -> tuple[Vectors, Matrices]:
        """The field, and its Jacobian, or only that times `along`."""
        directions = self._place[None] if along is None else (along @ self._place.T)[..., None]
        found = self.system.linearise(Fluxes.change, self.state(x), directions)[:, self.free]
        return found[..., 0], found[..., 1:]


def disease_free(system: System) -> DiseaseFree:
    """The state that the uninfected reach from the start, once the infected are shared among them."""
    still, xp = _Uninfected(stop_gradient(system)), library(system)
    x0 = xp.asarray(still.start)
    # An empty start has no scale, and may divide by zero.
    probe = xp.where(x0.sum(axis=1, keepdims=True) > 0, x0, 1.0)
    scale = xp.where(still.sizes(probe) > 0, still.sizes(probe), probe.sum(axis=1, keepdims=True))
    units = scale[:, None, :] / scale[:, :, None]  # make each population's size 1
    uneven = (1.5 + np.sin(np.arange(x0.shape[1])))[None] * (probe + scale / x0.shape[1])
    slope, small, large = (still.linearise(x)[1] for x in (probe, 1e-3 * probe, 1e3 * uneven))
    # Births and deaths that cancel still set the scale of rounding errors.
    losses = still.system.fluxes(still.state(probe)).losses()[:, still.free, 0]
    fastest = xp.maximum(abs(slope * units).max(axis=(1, 2)), (losses / scale).max(axis=1))
    fastest = xp.where(fastest > 0, fastest, 1.0)[:, None]
    is_linear = abs((small - large) * units).max(axis=(1, 2))[:, None] <= 1e-14 * fastest

    near, slope = _approach(still, xp.where(is_linear, probe, x0), slope, is_linear, fastest)
    inverse, projector, conserved = _regularised(slope * units, fastest)
    chord = Chord(near, inverse / units, projector / units)
    state = follow(system, chord)

    x = stop_gradient(state)[:, still.free]
    size = xp.maximum(still.sizes(x), 1e-12 * scale)
    is_steady = abs(still.system.field(still.state(x))[:, still.free]) <= 1e-10 * fastest * size
    agrees = is_linear | (abs(x - near) <= 1e-3 * size + 1e-9 * scale)
    is_host = (population_sizes(system.diagram, 1.0 * still.infected) > 0)[None, still.free]
    survives = ~is_host | (still.sizes(x) >= 1e-9 * still.sizes(x0))
    return DiseaseFree(
        state,
        (is_steady & (x >= -1e-9 * size) & agrees).all(axis=1),
        survives.all(axis=1) & (x.sum(axis=1) != 0),
        conserved,
        chord,
    )


def _approach(
    system: _Uninfected, x0: Vectors, slope: Matrices, is_linear: Array, fastest: Array
) -> tuple[Vectors, Matrices]:
    """A point near where the field takes `x0`, and the Jacobian there. If linear, any point does.

    Pseudo-transient continuation: linearly implicit Euler steps that double while the state moves
    little. Unlike Newton's method, it follows the dynamics away from an unstable state.
    """
    Carry = tuple[Vectors, Matrices, Array, Array]
    xp, sizes = library(x0, slope), system.sizes(x0)
    floor = 1e-9 * xp.where(sizes > 0, sizes, xp.maximum(sizes.max(axis=1, keepdims=True), 1.0))

    def is_unfinished(step: Array) -> Array:
        return ~is_linear & (step * fastest < 1e10) & (step > 0)

    def advance(carry: Carry) -> Carry:
        x, _, step, count = carry
        value, slope = system.linearise(x)
        move = times(linalg.inverse(linalg.identity_like(slope) / step[..., None] - slope), value)
        allowed = 0.3 * (xp.abs(x) + 1e-3 * system.sizes(x) + floor)
        is_small = (abs(move) <= allowed).all(axis=1, keepdims=True)
        growth = xp.where(is_unfinished(step), xp.where(is_small, 2.0, 0.25), 1.0)
        return (
            xp.where(is_small & is_unfinished(step), x + move, x),
            slope,
            step * growth,
            count + 1,
        )

    def goes_on(carry: Carry) -> Array:
        return is_unfinished(carry[2]).any() & (carry[3] < 2000)

    first: Carry = (x0, slope, 0.01 / fastest, np.zeros((), int))
    return linalg.repeat_while(goes_on, advance, first, is_traced(first))[:2]


def _regularised(slope: Matrices, fastest: Array) -> tuple[Matrices, Matrices, Array]:
    """The two matrices of a `Chord`, and how many totals are conserved."""
    u, singular, vt = linalg.svd(slope)
    is_null = singular <= _RANK_TOLERANCE * fastest
    left, right, rate = u * is_null[:, None, :], vt * is_null[:, :, None], fastest[..., None]
    inverse = linalg.inverse(slope + rate * left @ right)
    totals, directions = rate * right @ inverse, rate * inverse @ left
    overlap = totals @ directions + linalg.identity_like(slope) * ~is_null[:, None, :]
    return inverse, directions @ linalg.inverse(overlap) @ totals, is_null.sum(axis=1)


def follow(system: System, chord: Chord) -> States:
    """The equilibrium near `chord` that keeps the conserved totals of the system's start.

    It keeps them if its distance from the start is the Jacobian times some `push`, which is found
    with it. The first step finds both, and each further step makes one more derivative exact.
    """
    uninfected, xp = _Uninfected(system), library(system)
    x0, size = uninfected.start, chord.near.shape[1]

    def correction(both: Vectors) -> Vectors:
        x, push = both[:, :size], both[:, size:]
        value, pull = uninfected.linearise(x, push)
        move = times(chord.inverse, value)
        gap = x - move - x0 - pull[..., 0]
        shift = times(chord.projector, gap)
        return xp.concatenate([move + shift, -times(chord.inverse, gap - shift)], axis=1)

    zeros = xp.zeros(x0.shape, xp.result_type(x0, *system.points.values()))
    guess = xp.concatenate([chord.near + zeros, zeros], axis=1)
    both = linalg.newton(correction, guess, 4, traced=is_traced(system))[0]
    return uninfected.state(both[:, :size])


def tidy_free_state(diagram: Diagram, state: Array) -> np.ndarray:
    """Without the rounding errors in its empty compartments."""
    y = np.asarray(state)
    floor = np.maximum(1e-14 * population_sizes(diagram, y), 1e-26 * y.sum(axis=-1, keepdims=True))
    return np.where(y > floor, y, 0.0)
