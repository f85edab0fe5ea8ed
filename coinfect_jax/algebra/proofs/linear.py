"""Exact certificates that a linear system decays."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..symbolic.symbols import as_typed

Matrix = Mapping[tuple[int, int], Fraction]  # by row and column, each the number of a compartment
Weights = dict[int, Fraction]


def dense(matrix: Matrix, members: Sequence[int]) -> np.ndarray:
    return np.array([[float(matrix.get((i, j), 0)) for j in members] for i in members]).reshape(
        len(members), len(members)
    )


def candidate_weights(matrix: Matrix, members: Sequence[int]) -> Iterator[Weights]:
    """Positive w with w M near a multiple of (-1, ..., -1), to ever more digits."""
    try:
        weights = np.linalg.solve(-dense(matrix, members).T, np.ones(len(members)))
    except np.linalg.LinAlgError:
        return
    for digits in (3, 6, 10, 17) if np.isfinite(weights).all() and (weights > 0).all() else ():
        short = (float(f"{w:.{digits}g}") for w in weights / weights.max(initial=0))
        yield dict(zip(members, map(as_typed, short), strict=True))


def falls(matrix: Matrix, weights: Weights) -> bool:
    """Whether every entry of w M is negative, in exact arithmetic."""
    slopes = dict.fromkeys(weights, Fraction(0))
    for (i, j), entry in matrix.items():
        if i in weights and j in weights:
            slopes[j] += weights[i] * entry
    return all(slope < 0 for slope in slopes.values())


def decays(matrix: Matrix, members: Sequence[int]) -> bool:
    """Whether x' = M x tends to 0, shown for an M with no negative entry off its diagonal."""
    inside = set(members)
    is_cooperative = all(x >= 0 for (i, j), x in matrix.items() if i != j and {i, j} <= inside)
    return is_cooperative and any(falls(matrix, w) for w in candidate_weights(matrix, members))


def blocks(matrix: Matrix, members: Sequence[int]) -> list[list[int]]:
    """The sets of members that all feed one another."""
    count, labels = connected_components(dense(matrix, members) != 0, connection="strong")
    return [[i for i, own in zip(members, labels, strict=True) if own == k] for k in range(count)]
