"""Global sensitivity: partial rank correlations and Sobol's indices, with 95% intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..study.designs import Design
from .result import SobolIndices

_BINS = 10
# Past this many runs, an input's rank is taken to be its share, which it equals in a Latin hypercube.
_EXACT_RANKS = 1 << 17


class RankSums:
    """Sums over the runs that are `used`, from which every outcome's PRCC follows."""

    def __init__(self, design: Design, outcomes: Sequence[np.ndarray], used: np.ndarray) -> None:
        self.count, self.width = int(used.sum()), len(design.inputs)
        exact = len(used) <= _EXACT_RANKS
        ranks = np.empty((len(outcomes), self.count), float if exact else np.float32)
        for row, values in zip(ranks, outcomes, strict=True):
            row[:] = _ranks(values[used])
        size = 1 + self.width + len(ranks)
        self._products = np.zeros((size, size))
        self._bins = np.zeros((self.width, 1 + len(ranks), _BINS))
        step = _EXACT_RANKS if exact else 1 << 15
        done = 0
        for first in range(0, len(used), step):
            rows = used[first : first + step]
            x = design.ranks(first, first + len(rows))[:, rows]
            if exact:
                x = np.array([_ranks(values) for values in x])
            y = np.vstack([np.ones(x.shape[1]), ranks[:, done : done + x.shape[1]]])
            table = np.vstack([y[:1], x, y[1:]])
            done += x.shape[1]
            self._products += table @ table.T
            for sums, places in zip(
                self._bins, np.minimum(x * _BINS, _BINS - 1).astype(int), strict=True
            ):
                sums += [np.bincount(places, values, _BINS) for values in y]

    def correlations(self) -> dict[str, np.ndarray]:
        """By outcome and input: `prcc`, `low`, `high`, `p_value`; and the variance `explained`."""
        means = self._products[0, 1:] / self.count
        covariance = self._products[1:, 1:] / self.count - np.outer(means, means)
        spread = np.sqrt(np.where(np.diag(covariance) > 1e-12, np.diag(covariance), np.nan))
        matrix, k = covariance / np.outer(spread, spread), self.width
        moving = np.isfinite(spread[:k])
        inverse = np.linalg.pinv(np.nan_to_num(matrix[:k, :k]), hermitian=True)
        links = np.where(moving[None, :], matrix[k:, :k], 0.0)
        slopes = links @ inverse
        explained = (slopes * links).sum(axis=1)
        # The floor keeps rounding from counting as correlation where the ranks fit exactly.
        left = np.maximum(1 - explained, 1e-13)[:, None] * np.where(
            moving, np.diag(inverse), np.nan
        )
        prcc = slopes / np.sqrt(slopes**2 + left)
        freedom = self.count - k - 1
        centre = np.arctanh(np.clip(prcc, -1 + 1e-16, 1 - 1e-16))  # Fisher's z
        margin = 1.96 / np.sqrt(freedom - 1)
        p_value = 2 * stats.t.sf(np.abs(slopes) * np.sqrt(freedom / left), freedom)
        return {
            "prcc": prcc,
            "low": np.tanh(centre - margin),
            "high": np.tanh(centre + margin),
            "p_value": p_value,
            "explained": explained,
        }

    def turning(self) -> np.ndarray:
        """By outcome and input: whether the mean rank both rises and falls by more than chance."""
        counts = self._bins[:, :1]
        means = self._bins[:, 1:] / np.where(counts > 0, counts, np.nan)
        rise = np.nanmax(means - np.fmin.accumulate(means, axis=2), axis=2)
        fall = np.nanmax(np.fmax.accumulate(means, axis=2) - means, axis=2)
        return (np.minimum(rise, fall) > 0.01 + 4 * np.sqrt(2 * _BINS / 12 / self.count)).T


@dataclass(frozen=True)
class RankCorrelations:
    """Of one outcome. Each array has an entry for each input."""

    prcc: np.ndarray
    intervals: np.ndarray
    p_values: np.ndarray
    turning: np.ndarray  # whether the outcome both rises and falls with the input
    explained: float  # the share of the ranks' variance; NaN if the outcome never changes
    runs: int


def fewest_runs(design: Design) -> int:
    """That a PRCC and its interval need."""
    return len(design.inputs) + 4


def rank_correlations(design: Design, outcomes: Sequence[np.ndarray]) -> list[RankCorrelations]:
    """Each outcome's PRCC, over the runs in which it is a number. NaN if those are too few."""
    alike: dict[bytes, list[int]] = {}  # outcomes with the same runs share one pass over the design
    for i, values in enumerate(outcomes):
        alike.setdefault(np.packbits(np.isfinite(values)).tobytes(), []).append(i)
    found: dict[int, RankCorrelations] = {}
    for members in alike.values():
        used = np.isfinite(outcomes[members[0]])
        runs = int(used.sum())
        if runs < fewest_runs(design):
            blank = np.full(len(design.inputs), np.nan)
            nothing = RankCorrelations(blank, np.c_[blank, blank], blank, blank > 0, np.nan, runs)
            found |= dict.fromkeys(members, nothing)
            continue
        sums = RankSums(design, [outcomes[i] for i in members], used)
        table, turning = sums.correlations(), sums.turning()
        for row, i in enumerate(members):
            found[i] = RankCorrelations(
                table["prcc"][row],
                np.c_[table["low"][row], table["high"][row]],
                table["p_value"][row],
                turning[row],
                float(table["explained"][row]),
                runs,
            )
    return [found[i] for i in range(len(outcomes))]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Between 0 and 1, with ties shared. Rounding error does not break a tie."""
    order = np.argsort(values)
    ordered = values[order]
    starts = np.flatnonzero(np.r_[True, np.diff(ordered) > 1e-13 * np.abs(ordered[1:]), True])
    ranks = ordered
    ranks[order] = np.repeat((starts[:-1] + starts[1:]) / (2 * len(values)), np.diff(starts))
    return ranks


def sobol_indices(values: np.ndarray, names: Sequence[str]) -> SobolIndices:
    """Saltelli's (2010) first-order and Jansen's total estimator. `values` has a row for each base point.

    Each parameter uses the base points at which its own three runs are numbers.
    """
    found = SobolIndices(first={}, total={}, first_intervals={}, total_intervals={})
    for i, name in enumerate(names):
        runs = values[:, [0, 1, 2 + i]]
        first, total = _sobol_estimates(runs[np.isfinite(runs).all(axis=1)])
        found["first"][name], found["first_intervals"][name] = first
        found["total"][name], found["total_intervals"][name] = total
    return found


def _sobol_estimates(runs: np.ndarray) -> list[tuple[float, list[float]]]:
    """The first-order and the total index, each with its interval, from the columns A, B and AB."""
    if len(runs) < 2:
        return [(np.nan, [np.nan, np.nan]) for _ in range(2)]
    centre = runs[:, :2].mean()
    a, b, change = runs[:, 0] - centre, runs[:, 1] - centre, runs[:, 2] - runs[:, 0]
    squares = (a**2 + b**2) / 2
    variance = squares.mean() if squares.mean() > 1e-26 * centre**2 else np.nan
    estimates = []
    for terms in (b * change, change**2 / 2):
        index = terms.mean() / variance
        error = (terms - index * squares).std() / variance / np.sqrt(len(runs))  # the delta method
        estimates.append((float(index), [float(index - 1.96 * error), float(index + 1.96 * error)]))
    return estimates
