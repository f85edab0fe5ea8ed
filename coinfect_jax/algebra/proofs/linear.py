"""Exact certificates that a linear system x' = M x decays.

Let M have no negative entry off its diagonal, as when compartments only feed one another. Then x
tends to 0 if, and only if, there are positive weights w for which every entry of w M is negative:
the weighted total w x is then a Lyapunov function.

Floating point finds such weights, by solving w M = (-1, ..., -1). They are then checked in exact
arithmetic, so that rounding can lose a proof but never make a false one.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..symbolic.symbols import as_typed

Pair = tuple[int, int]  # a row and a column, each the number of a compartment
Matrix = Mapping[Pair, Fraction]
Weights = dict[int, Fraction]

# Short weights read best in a proof. Near a threshold only longer ones work, and a float has 17 digits.
_DIGITS = (3, 6, 10, 17)


def dense(matrix: Matrix, members: Sequence[int]) -> np.ndarray:
    """The rows and columns of these members."""
    array = np.zeros((len(members), len(members)))
    for row, i in enumerate(members):
        array[row] = [float(matrix.get((i, j), 0)) for j in members]
    return array


def candidate_weights(matrix: Matrix, members: Sequence[int]) -> Iterator[Weights]:
    """Positive w with w M near a multiple of (-1, ..., -1), to ever more digits."""
    try:
        weights = np.linalg.solve(-dense(matrix, members).T, np.ones(len(members)))
    except np.linalg.LinAlgError:
        return
    if not (np.isfinite(weights).all() and (weights > 0).all()):
        return
    weights = weights / weights.max(initial=0)
    for digits in _DIGITS:
        short = [as_typed(float(f"{weight:.{digits}g}")) for weight in weights]
        yield dict(zip(members, short, strict=True))


def falls(matrix: Matrix, weights: Weights) -> bool:
    """Whether every entry of w M is negative, in exact arithmetic."""
    slopes = dict.fromkeys(weights, Fraction(0))
    for (i, j), entry in matrix.items():
        if i in weights and j in weights:
            slopes[j] += weights[i] * entry
    return all(slope < 0 for slope in slopes.values())


def decays(matrix: Matrix, members: Sequence[int]) -> bool:
    """Whether it is shown that these members tend to 0, while the others are held there."""
    inside = set(members)
    for (i, j), entry in matrix.items():
        if i != j and i in inside and j in inside and entry < 0:
            return False
    return any(falls(matrix, weights) for weights in candidate_weights(matrix, members))


def blocks(matrix: Matrix, members: Sequence[int]) -> list[list[int]]:
    """The sets of members that all feed one another."""
    count, labels = connected_components(dense(matrix, members) != 0, connection="strong")
    found: list[list[int]] = [[] for _ in range(count)]
    for member, label in zip(members, labels, strict=True):
        found[label].append(member)
    return found
