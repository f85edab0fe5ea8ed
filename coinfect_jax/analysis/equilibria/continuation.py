"""Keller's pseudo-arclength continuation of one branch, and the special points along it.

Stepping in the parameter fails at a fold, where the branch turns back. So each step goes a short way
along the branch's tangent instead. Newton's method then returns to the branch, within the plane at
right angles to that tangent.

A position holds the logs of the compartments, then the parameter, each in a unit of its own. So a
tangent's last entry says how fast the parameter moves, and it changes sign at a fold.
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

# The lengths of steps. Two special points within one step may hide each other, so steps stay short
# while the parameter moves.
_FIRST_STEP = 0.02
_LONGEST_STEP = 0.1
_LONGEST_STEEP_STEP = 0.4
_SHORTEST_STEP = 1e-9
# A step that turns or strays more than this may have jumped to another branch.
_LEAST_COSINE = 0.995  # between two tangents: about 6 degrees
_MOST_STRAYING = 0.2  # of the step's length

# How fast the parameter moves, as a share of the movement along the branch.
_STEEP = 1e-2
_NEARLY_AT_REST = 1e-4
AT_REST = 1e-6
_STEPS_AT_REST = 3  # in a row. The parameter rests for one at a fold too

_LAST_MOVE = 1e-8  # of Newton's method, which leaves about its square
_LARGEST_RESIDUAL = 1e-6  # least squares also comes to rest where there is no root


class Node(NamedTuple):
    """An equilibrium on a branch, at the parameter's `value`."""

    position: np.ndarray
    tangent: np.ndarray
    value: float
    state: np.ndarray
    spectrum: Spectrum


class _Equations(NamedTuple):
    """As Newton's method last saw them. The Jacobian's last row is that of the plane."""

    residuals: np.ndarray
    jacobian: np.ndarray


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
        last: _Equations | None = None

        def correction(x: np.ndarray) -> np.ndarray:
            nonlocal last
            found = log_residuals(self.dynamics, self.subspace, x * self.units)[0]
            if not np.isfinite(found).all():
                return np.full(x.shape, np.nan)
            last = _Equations(found[:, 0], np.vstack([found[:, 1:] * self.units, normal]))
            off_the_plane = normal @ (x[0] - guess)
            return least_squares(last.jacobian, np.append(last.residuals, off_the_plane))[None]

        guesses: np.ndarray = guess[None]
        ends, move = newton(correction, guesses, iterations, longest_step=1.0, tolerance=_LAST_MOVE)
        x = ends[0]
        has_converged = np.abs(move).max() < _LAST_MOVE  # false for NaN
        if last is None or not has_converged or np.abs(last.residuals).max() >= _LARGEST_RESIDUAL:
            return None

        # The tangent changes no residual, and moves 1 along the normal.
        tangent = least_squares(last.jacobian, np.eye(len(last.jacobian))[-1])
        plain = x * self.units
        value = float(plain[-1])
        state = state_of(self.subspace, plain[:-1])
        jacobian = self.dynamics.with_value(value).jacobian(state)
        found = spectrum(self.dynamics, self.subspace, jacobian)
        return Node(x, tangent / np.linalg.norm(tangent), value, state, found)

    def between(self, first: Node, second: Node) -> Callable[[float], Node | None]:
        """The branch at any share of the way from one node to the next."""
        chord = second.position - first.position
        return lambda share: self.correct(
            first.position + share * chord, chord / np.linalg.norm(chord)
        )

    def branch(self, start: Node) -> list[Node]:
        """In both directions from `start`, in order, with every tangent pointing the same way."""
        ahead, is_loop = self._onward(start)
        if is_loop:
            return ahead
        behind, _ = self._onward(_turned(start))
        return [_turned(node) for node in reversed(behind[1:])] + ahead

    def _is_in_range(self, value: float) -> bool:
        return self.low <= value <= self.high

    def _onward(self, start: Node) -> tuple[list[Node], bool]:
        """To the end of the range, to the edge of the subspace, or back to the start.

        Returns the nodes, and whether they came back.
        """
        nodes = [start]
        length = _FIRST_STEP
        steps_at_rest = 0
        while len(nodes) < _MOST_POINTS and length > _SHORTEST_STEP:
            last = nodes[-1]
            guess = last.position + length * last.tangent
            normal = last.tangent
            value = guess[-1] * self.units[-1]
            is_last_step = not self._is_in_range(value)
            if is_last_step:  # so shorten it, and hold the parameter at the end of its range
                edge = np.clip(value, self.low, self.high)
                room = edge - last.value
                if abs(room) < _LAST_MOVE * self.units[-1]:
                    return nodes, False
                guess = last.position + (guess - last.position) * room / (value - last.value)
                normal = np.eye(len(guess))[-1] * np.sign(last.tangent[-1])

            node = self.correct(guess, normal)
            if node is None or _may_have_jumped(last, node, guess, length):
                length /= 2
                continue
            if is_last_step:
                return [*nodes, node], False
            if not self._is_in_range(node.value):
                length /= 2
                continue
            nodes.append(node)

            # Towards the edge of the subspace a log falls for ever, and the parameter comes to rest.
            speed = abs(node.tangent[-1])
            if speed < AT_REST:
                steps_at_rest += 1
            else:
                steps_at_rest = 0
            if steps_at_rest == _STEPS_AT_REST:
                return nodes, False
            has_left_the_start = len(nodes) > 8
            if has_left_the_start and passes_through(nodes[-2:], start.position):
                return [*nodes[:-1], start], True
            if speed > _STEEP:
                length = min(1.5 * length, _LONGEST_STEP)
            else:
                length = min(1.5 * length, _LONGEST_STEEP_STEP)

        # It had to be given up. That loses nothing if it had all but reached the subspace's edge.
        self.complete &= abs(nodes[-1].tangent[-1]) < _NEARLY_AT_REST
        return nodes, False


def _turned(node: Node) -> Node:
    return node._replace(tangent=-node.tangent)


def _may_have_jumped(last: Node, node: Node, guess: np.ndarray, length: float) -> bool:
    turns = node.tangent @ last.tangent < _LEAST_COSINE
    strays = np.linalg.norm(node.position - guess) > _MOST_STRAYING * length
    return bool(turns or strays)


def passes_through(nodes: list[Node], position: np.ndarray) -> bool:
    """Whether it is as near to a chord between two nodes as the branch itself may be."""
    # The last node is repeated, so that a branch of one node has a chord too.
    points = np.array([node.position for node in (*nodes, nodes[-1])])
    chords = np.diff(points, axis=0)
    offsets = position - points[:-1]
    lengths = np.linalg.norm(chords, axis=1)
    # How far along each chord its nearest point lies.
    shares = np.clip((chords * offsets).sum(axis=1) / np.maximum(lengths**2, 1e-300), 0, 1)
    distances = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
    return bool((distances < 0.05 * lengths + 1e-6).any())
