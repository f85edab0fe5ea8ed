"""The next-generation matrix of van den Driessche and Watmough (2002), and its spectral radius.

Near a state without infection, the infected follow x' = (F - V) x. F holds the new infections, and V
all other moves. The inverse of V gives the time that a case spends in each state, so F / V counts the
new cases that each case causes. Its spectral radius is the reproduction number.
"""

from typing import NamedTuple

import numpy as np

from ...core.diagram import Diagram
from ...core.topology import arrivals, carriers, is_new_infection, mask
from ...support.arrays import Array, is_traced, library, stop_gradient
from ...support.records import updated
from .. import linalg
from ..linalg import Matrices, Vectors, times
from ..system import Directions, Fluxes, States, System, axes

_ENDLESS = 1e13  # a stay this many times the shortest is the rounding error of a singular V
_TIE = 2e-5  # rounding parts a double eigenvalue by far more than it moves a single one
# Inverse iteration shifts this far past the eigenvalue, and each pass shrinks the error about as much.
_SHIFT = 1e-6
_PASSES = 4


class Counting(NamedTuple):
    """What a reproduction number counts."""

    infected: np.ndarray  # a mask of the states
    new: np.ndarray  # a mask of the arrows that are new infections
    kept: np.ndarray  # a mask of the arrows that are there at all

    @staticmethod
    def of(diagram: Diagram, disease: str | None = None) -> "Counting":
        """For R0, or with `disease`, for that disease's invasion number and Rt."""
        names = diagram.infected
        if disease is not None:
            names = carriers(diagram, [disease])
        new = np.array([is_new_infection(diagram, arrow, disease) for arrow in diagram.arrows])
        return Counting(mask(diagram, names), new, np.ones(len(new), bool))


class Generation(NamedTuple):
    """Each but `first` has a first axis of the batch."""

    number: Array
    new: Matrices  # F
    transitions: Matrices  # V
    stays: Matrices  # the inverse of V
    first: np.ndarray  # the states in which infection starts, which alone add eigenvalues
    smooth: Array  # false if F or V is infinite
    ends: Array  # false if infection lasts for ever
    tied: Array  # true if the largest eigenvalue is double, so that it has no derivative

    @property
    def if_defined(self) -> Array:
        return library(self).where(self.smooth & self.ends, self.number, np.nan)


def linearise_infection(
    system: System, y: States, counting: Counting, directions: Directions
) -> tuple[Matrices, Matrices]:
    """F and V, each times `directions`."""

    def read(fluxes: Fluxes) -> Array:
        if not counting.kept.all():
            fluxes = fluxes.only(counting.kept)
        new = fluxes.arriving(counting.new)
        return library(new).stack([new, new - fluxes.change()])[:, :, counting.infected]

    new, transitions = updated(system, exact=True).linearise(read, y, directions)[..., 1:]
    return new, transitions


def next_generation(system: System, y: States, counting: Counting) -> Generation:
    """Linearised about `y`, in which `counting.infected` are empty."""
    with np.errstate(all="ignore"):
        new, transitions = linearise_infection(system, y, counting, axes(counting.infected))
        xp, diagram = library(new), system.diagram
        entered = np.repeat(arrivals(diagram) @ counting.new > 0, diagram.width)[counting.infected]
        first = np.flatnonzero(entered)
        if not len(first):  # F is 0, and any one state gives the number 0
            first = np.zeros(1, int)
        stays = linalg.inverse(transitions)
        number, tied = _spectral_radius(new[:, first] @ stays[:, :, first])
        smooth = (xp.isfinite(new) & xp.isfinite(transitions)).all(axis=(1, 2))
        longest = xp.abs(stays.diagonal(0, 1, 2)).max(axis=1)
        fastest = xp.abs(transitions.diagonal(0, 1, 2)).max(axis=1)
        ends = (stays.sum(axis=1) > 0).all(axis=1) & (longest * fastest < _ENDLESS)
    return Generation(number, new, transitions, stays, first, smooth, ends, tied)


def perron_vectors(matrices: Matrices, radius: Array) -> tuple[Vectors, Vectors]:
    """The left and right eigenvectors of `radius`, by inverse iteration.

    Derivatives of `eig` would need every eigenvector, and next-generation matrices often lack some.
    """
    xp = library(matrices)
    shift = xp.where(radius > 0, radius * (1 + _SHIFT), 1.0)[:, None, None]
    resolvent = linalg.inverse(linalg.identity_like(matrices) - matrices / shift)
    left = right = xp.ones(matrices.shape[:2])
    for _ in range(_PASSES):
        left, right = times(resolvent.mT, left), times(resolvent, right)
    return left / left.sum(axis=1, keepdims=True), right / right.sum(axis=1, keepdims=True)


def _spectral_radius(matrices: Matrices) -> tuple[Array, Array]:
    """The Perron root of matrices with no negative entry, and whether it is double."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0], np.zeros(len(matrices), bool)
    eigenvalues = linalg.eigenvalues(stop_gradient(matrices))
    radius = library(eigenvalues).abs(eigenvalues).max(axis=1)
    is_level = abs(eigenvalues - radius[:, None]) <= _TIE * radius[:, None]
    tied = (radius > 0) & (is_level.sum(axis=1) > 1)
    if not is_traced(matrices):
        return radius, tied
    # The quotient equals the radius, and has its first derivative. Only that derivative is kept.
    left, right = perron_vectors(matrices, radius)
    quotient = (left * times(matrices, right)).sum(axis=1) / (left * right).sum(axis=1)
    return radius + (quotient - stop_gradient(quotient)), tied
