"""Keller's pseudo-arclength continuation of one branch, and the special points along it.

A position holds the logs of the compartments, then the parameter, each in a unit of its own.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..dynamics import Dynamics
from ..linalg import least_squares, newton
from .roots import log_residuals, state_of
from .stability import Spectrum, spectrum
from .subspaces import Subspace

# What the parameter's whole range counts for, beside a factor of e in the state.
_RANGE_LENGTH = 12.0
_MOST_POINTS = 3000


class Node(NamedTuple):
    position: np.ndarray
    tangent: np.ndarray
    value: float
    state: np.ndarray
    spectrum: Spectrum


def unstable_count(eigenvalues: np.ndarray) -> int:
    return int((eigenvalues.real > 0).sum())


def changes(
    point: Callable[[float], Node | None],
    sign: Callable[[Node], int],
    ends: tuple[Node, Node],
    span: tuple[float, float] = (0.0, 1.0),
) -> Iterator[Node]:
    """By bisection, each point at which `sign` changes between `ends`. `point` takes 0 to 1."""
    if sign(ends[0]) == sign(ends[1]):
        return
    middle = sum(span) / 2
    centre = point(middle)
    if centre is None or span[1] - span[0] < 1e-9:
        yield centre or ends[1]
        return
    yield from changes(point, sign, (ends[0], centre), (span[0], middle))
    yield from changes(point, sign, (centre, ends[1]), (middle, span[1]))


class Tracer:
    """Follows equilibria inside one subspace, for the parameter from `low` to `high`."""

    def __init__(self, dynamics: Dynamics, subspace: Subspace, low: float, high: float) -> None:
        self.dynamics, self.subspace, self.low, self.high = dynamics, subspace, low, high
        count = int(subspace.support.sum())
        self.units = np.append(np.full(count, np.sqrt(count)), (high - low) / _RANGE_LENGTH)
        self.complete = True  # until a branch has to be given up

    def position(self, logs: np.ndarray, value: float) -> np.ndarray:
        return np.append(logs, value) / self.units

    def correct(self, guess: np.ndarray, normal: np.ndarray, iterations: int = 8) -> Node | None:
        """The equilibrium on the plane through `guess`. Its tangent points along `normal`."""
        last: list[np.ndarray] = []  # the equations that were last solved

        def correction(x: np.ndarray) -> np.ndarray:
            found = log_residuals(self.dynamics, self.subspace, x * self.units)[0]
            if not np.isfinite(found).all():
                return np.full(x.shape, np.nan)
            last[:] = np.vstack([found[:, 1:] * self.units, normal]), found[:, 0]
            return least_squares(last[0], np.append(last[1], normal @ (x[0] - guess)))[None]

        ends, move = newton(correction, guess[None], iterations, longest_step=1.0, tolerance=1e-8)
        x = ends[0]
        if not (np.abs(move).max() < 1e-8 and np.abs(last[1]).max() < 1e-6):
            return None
        tangent, plain = least_squares(last[0], np.eye(len(last[0]))[-1]), x * self.units
        value, state = float(plain[-1]), state_of(self.subspace, plain[:-1])
        jacobian = self.dynamics.with_value(value).jacobian(state)
        found = spectrum(self.dynamics, self.subspace, jacobian)
        return Node(x, tangent / np.linalg.norm(tangent), value, state, found)

    def between(self, first: Node, second: Node) -> Callable[[float], Node | None]:
        chord = second.position - first.position
        return lambda share: self.correct(
            first.position + share * chord, chord / np.linalg.norm(chord)
        )

    def branch(self, start: Node) -> list[Node]:
        ahead, closed = self._onward(start)
        if closed:
            return ahead
        behind = self._onward(start._replace(tangent=-start.tangent))[0]
        return [node._replace(tangent=-node.tangent) for node in behind[:0:-1]] + ahead

    def _onward(self, start: Node) -> tuple[list[Node], bool]:
        """To the end of the range, to the edge of the subspace, or back to the start."""
        nodes, length, level = [start], 0.02, 0
        while len(nodes) < _MOST_POINTS and length > 1e-9:
            last = nodes[-1]
            guess, normal = last.position + length * last.tangent, last.tangent
            value = guess[-1] * self.units[-1]
            leaves = not self.low <= value <= self.high
            if leaves:
                edge = np.clip(value, self.low, self.high)
                if abs(edge - last.value) < 1e-8 * self.units[-1]:
                    return nodes, False
                guess = last.position + (guess - last.position) * (edge - last.value) / (
                    value - last.value
                )
                normal = np.eye(len(guess))[-1] * np.sign(last.tangent[-1])
            node = self.correct(guess, normal)
            if (
                node is None
                or node.tangent @ last.tangent < 0.995
                or np.linalg.norm(node.position - guess) > 0.2 * length
                or not (leaves or self.low <= node.value <= self.high)
            ):
                length /= 2
                continue
            nodes.append(node)
            # Towards the edge of the subspace a log falls for ever, and the parameter comes to rest.
            level = level + 1 if abs(node.tangent[-1]) < 1e-6 else 0
            if leaves or level == 3:
                return nodes, False
            if len(nodes) > 8 and passes_through(nodes[-2:], start.position):
                return [*nodes[:-1], start], True
            length = min(1.5 * length, 0.1 if abs(node.tangent[-1]) > 1e-2 else 0.4)
        self.complete &= abs(nodes[-1].tangent[-1]) < 1e-4
        return nodes, False


def passes_through(nodes: list[Node], position: np.ndarray) -> bool:
    points = np.array([node.position for node in (*nodes, nodes[-1])])
    chords, offsets = np.diff(points, axis=0), position - points[:-1]
    lengths = np.linalg.norm(chords, axis=1)
    shares = np.clip((chords * offsets).sum(axis=1) / np.maximum(lengths**2, 1e-300), 0, 1)
    distances = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
    return bool((distances < 0.05 * lengths + 1e-6).any())
