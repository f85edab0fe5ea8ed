"""The combinations of parameters that the data cannot tell apart, from Fisher's information."""

from typing import TypedDict

import numpy as np

from ..errors import listing
from ..likelihood.noise import normal_form
from ..likelihood.problem import Problem
from .scores import points_of, score_many

_STEP = 1e-3
_WEAK = 0.1  # per unit of the log or logit: a standard error of more than 10 there


class Unidentified(TypedDict):
    parameters: list[str]
    direction: list[float]  # in which their logs can move unseen
    note: str


def _slopes(problem: Problem, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How many standard deviations each row moves along each column of `directions`."""
    vectors = np.vstack([z + _STEP * directions.T, z - _STEP * directions.T])
    prediction, parts = score_many(problem, points_of(problem, vectors))[0], []
    for rows, mean, parameter in zip(problem.rows, *prediction[:2], strict=True):
        usual = mean.mean(axis=0)
        variance = normal_form(rows.noise, usual, parameter)[1]
        parts += [normal_form(rows.noise, mean, parameter)[0] / np.sqrt(variance.mean(axis=0))]
        parts += [np.log(variance) / np.sqrt(2)]
    parts += [unknown.residuals(np.asarray(part)) for unknown, part in problem.parts(vectors)]
    ahead, behind = np.split(np.hstack(parts), 2)
    return np.vstack([(ahead - behind).T / (2 * _STEP), np.zeros((directions.shape[1],) * 2)])


def unidentified(problem: Problem, z: np.ndarray) -> list[Unidentified]:
    inner = np.eye(len(z))[:, np.abs(z) < 25]
    slopes = _slopes(problem, z, inner) if inner.size else np.array(np.nan)
    if not np.isfinite(slopes).all():
        return []
    # Differences along the first pass's own axes are far more exact in the weak directions.
    axes = inner @ np.linalg.svd(slopes, full_matrices=False)[2].T
    _, sizes, turned = np.linalg.svd(
        np.nan_to_num(_slopes(problem, z, axes), nan=1.0), full_matrices=False
    )
    null = turned[sizes < _WEAK] @ axes.T
    if not len(null):
        return []
    from scipy import linalg

    null = np.linalg.solve(null[:, linalg.qr(null, pivoting=True)[2][: len(null)]], null)
    nudged = points_of(problem, np.stack([z - 1e-5, z + 1e-5]))
    low, high = np.hstack([nudged[u.name].reshape(2, -1) for u in problem.unknowns])
    by_log = (high - low) / np.maximum(np.abs(high + low), 1e-300)
    owners = np.array(
        [u.name if u.knots else label for u in problem.unknowns for label in u.labels]
    )
    found: list[Unidentified] = []
    for row in null:
        moves = row * by_log
        names = list(dict.fromkeys(owners[np.abs(row) > 0.03].tolist()))
        direction = np.array([moves[owners == name].mean() for name in names])
        direction = np.round(direction / (direction[0] or 1), 2)
        note = f"The data cannot tell {listing(names)} apart"
        if len(names) == 1:
            note = f"The data say almost nothing about {listing(names)}"
        elif len(names) == 2 and direction[1]:
            is_plain = abs(abs(direction[1]) - 1) <= 0.02
            power = "" if is_plain else f" ** {1 / abs(direction[1]):.2g}"
            note += (
                f": near the estimate only {names[0]} {'*' if direction[1] < 0 else '/'} "
                f"{names[1]}{power} is identifiable"
            )
        advice = "Fix one, or rely on its prior." if len(names) > 1 else "Its prior decides."
        found.append(
            {"parameters": names, "direction": direction.tolist(), "note": f"{note}. {advice}"}
        )
    return found
