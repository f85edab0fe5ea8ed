"""Global sensitivity: partial rank correlations and Sobol's indices, with 95% intervals.

An input's PRCC is the correlation of its ranks with the outcome's, once the other inputs' linear
effect is taken out of both. That needs only the sums of products of the ranks. So the runs are read
a block at a time, and a sweep of millions never has its whole design in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..study.designs import Design
from .result import SobolIndices

_Z_95 = 1.96  # standard errors to each side, in a 95% interval
_BINS = 10  # of each input's ranks, in which to look for an outcome that turns
# Past this many runs, an input's rank is taken to be its share, which it equals in a Latin hypercube.
_EXACT_RANKS = 2**17
_BLOCK = 2**15  # runs that are then read at a time
_ROUNDING = 1e-13  # numbers within this share of each other differ only by rounding
_NO_VARIANCE = 1e-12  # of ranks that are all tied. Ranks with no ties have 1 / 12


@dataclass(frozen=True)
class RankCorrelations:
    """Of one outcome. Each array has an entry for each input."""

    prcc: np.ndarray
    intervals: np.ndarray
    p_values: np.ndarray
    turning: np.ndarray  # whether the outcome both rises and falls with the input
    explained: float  # the share of the ranks' variance; NaN if the outcome never changes
    runs: int


class RankSums:
    """Sums over the runs that are `used`, from which every outcome's PRCC follows."""

    def __init__(self, design: Design, outcomes: Sequence[np.ndarray], used: np.ndarray) -> None:
        self.runs = int(used.sum())
        self.inputs = len(design.inputs)
        # Of each pair of rows among: a row of ones, the inputs' ranks, and the outcomes' ranks.
        size = 1 + self.inputs + len(outcomes)
        self._products = np.zeros((size, size))
        # For each input's bins: the number of runs, then the sum of each outcome's ranks.
        self._bins = np.zeros((self.inputs, 1 + len(outcomes), _BINS))

        is_exact = len(used) <= _EXACT_RANKS
        precision: type
        if is_exact:
            block, precision = _EXACT_RANKS, np.float64
        else:
            block, precision = _BLOCK, np.float32  # which halves the memory
        outcome_ranks: np.ndarray = np.empty((len(outcomes), self.runs), precision)
        for index, values in enumerate(outcomes):
            outcome_ranks[index] = _ranks(values[used])

        done = 0
        for first in range(0, len(used), block):
            used_here = used[first : first + block]
            input_ranks = design.ranks(first, first + len(used_here))[:, used_here]
            if is_exact:
                input_ranks = np.array([_ranks(values) for values in input_ranks])
            count = input_ranks.shape[1]
            self._add(input_ranks, outcome_ranks[:, done : done + count])
            done += count

    def _add(self, input_ranks: np.ndarray, outcome_ranks: np.ndarray) -> None:
        """Each has a column for each run of a block."""
        ones = np.ones(input_ranks.shape[1])
        table = np.vstack([ones, input_ranks, outcome_ranks])
        self._products += table @ table.T

        summed = np.vstack([ones, outcome_ranks])
        for index, ranks in enumerate(input_ranks):
            bins = np.minimum(ranks * _BINS, _BINS - 1).astype(int)
            self._bins[index] += [np.bincount(bins, values, _BINS) for values in summed]

    def _correlation_matrix(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the inputs and then the outcomes; and which of those vary. The others' entries are NaN."""
        means = self._products[0, 1:] / self.runs
        covariance = self._products[1:, 1:] / self.runs - np.outer(means, means)
        varies = np.diag(covariance) > _NO_VARIANCE
        spread = np.sqrt(np.where(varies, np.diag(covariance), np.nan))
        return covariance / np.outer(spread, spread), varies

    def correlations(self) -> list[RankCorrelations]:
        """One regression of an outcome on all the inputs gives every input's partial correlation."""
        k = self.inputs
        matrix, varies = self._correlation_matrix()
        input_varies = varies[:k]
        inverse = np.linalg.pinv(np.nan_to_num(matrix[:k, :k]), hermitian=True)
        with_inputs = np.where(input_varies[None, :], matrix[k:, :k], 0.0)
        slopes = with_inputs @ inverse  # by outcome and input
        explained = (slopes * with_inputs).sum(axis=1)

        # The floor keeps rounding from counting as correlation where the ranks fit exactly.
        unexplained = np.maximum(1 - explained, _ROUNDING)
        # Each slope's squared standard error, times the degrees of freedom.
        noise = unexplained[:, None] * np.where(input_varies, np.diag(inverse), np.nan)
        prcc = slopes / np.sqrt(slopes**2 + noise)
        freedom = self.runs - k - 1
        p_values = 2 * stats.t.sf(np.abs(slopes) * np.sqrt(freedom / noise), freedom)

        # Fisher's z is close to normal. It is infinite at a correlation of exactly 1.
        fisher_z = np.arctanh(np.clip(prcc, -1 + 1e-16, 1 - 1e-16))
        margin = _Z_95 / np.sqrt(freedom - 1)
        intervals = np.stack([np.tanh(fisher_z - margin), np.tanh(fisher_z + margin)], axis=-1)
        turning = self._turning()
        return [
            RankCorrelations(
                prcc[i], intervals[i], p_values[i], turning[i], float(explained[i]), self.runs
            )
            for i in range(len(prcc))
        ]

    def _turning(self) -> np.ndarray:
        """By outcome and input: whether the mean rank both rises and falls by more than chance."""
        counts = self._bins[:, :1]
        means = self._bins[:, 1:] / np.where(counts > 0, counts, np.nan)
        rise = np.nanmax(means - np.fmin.accumulate(means, axis=2), axis=2)
        fall = np.nanmax(np.fmax.accumulate(means, axis=2) - means, axis=2)
        # Of the difference of two bins' means, since a rank has the variance 1 / 12.
        standard_error = np.sqrt(2 * _BINS / 12 / self.runs)
        # Many pairs of bins are compared, hence four errors. A turn of 1% is too small to matter.
        return (np.minimum(rise, fall) > 0.01 + 4 * standard_error).T


def fewest_runs(design: Design) -> int:
    """That a PRCC and its interval need."""
    return len(design.inputs) + 4


def _too_few_runs(inputs: int, runs: int) -> RankCorrelations:
    return RankCorrelations(
        prcc=np.full(inputs, np.nan),
        intervals=np.full((inputs, 2), np.nan),
        p_values=np.full(inputs, np.nan),
        turning=np.zeros(inputs, bool),
        explained=np.nan,
        runs=runs,
    )


def rank_correlations(design: Design, outcomes: Sequence[np.ndarray]) -> list[RankCorrelations]:
    """Each outcome's PRCC, over the runs in which it is a number. NaN if those are too few."""
    alike: dict[bytes, list[int]] = {}  # outcomes with the same runs share one pass over the design
    for index, values in enumerate(outcomes):
        which_runs = np.packbits(np.isfinite(values)).tobytes()
        alike.setdefault(which_runs, []).append(index)
    found: dict[int, RankCorrelations] = {}
    for members in alike.values():
        used = np.isfinite(outcomes[members[0]])
        runs = int(used.sum())
        if runs < fewest_runs(design):
            results = [_too_few_runs(len(design.inputs), runs)] * len(members)
        else:
            results = RankSums(design, [outcomes[i] for i in members], used).correlations()
        found.update(zip(members, results, strict=True))
    return [found[index] for index in range(len(outcomes))]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Between 0 and 1, with ties shared. Rounding error does not break a tie."""
    order = np.argsort(values)
    ordered = values[order]
    differs_from_last = np.diff(ordered) > _ROUNDING * np.abs(ordered[1:])
    edges = np.flatnonzero(np.r_[True, differs_from_last, True])  # of each stretch of tied values
    middles = (edges[:-1] + edges[1:]) / (2 * len(values))
    ranks = ordered  # its memory is used again, since a sweep may have millions of runs
    ranks[order] = np.repeat(middles, np.diff(edges))
    return ranks


class _Estimate(NamedTuple):
    value: float
    interval: list[float]


def sobol_indices(values: np.ndarray, names: Sequence[str]) -> SobolIndices:
    """Saltelli's (2010) first-order and Jansen's total estimator. `values` has a row for each base point.

    Its columns are the outcome at two independent points A and B, and then, for each parameter, at
    AB: the point A with that parameter taken from B. Each parameter uses the base points at which
    its own three runs are numbers.
    """
    found = SobolIndices(first={}, total={}, first_intervals={}, total_intervals={})
    for i, name in enumerate(names):
        runs = values[:, [0, 1, 2 + i]]
        first, total = _sobol_estimates(runs[np.isfinite(runs).all(axis=1)])
        found["first"][name] = first.value
        found["first_intervals"][name] = first.interval
        found["total"][name] = total.value
        found["total_intervals"][name] = total.interval
    return found


def _sobol_estimates(runs: np.ndarray) -> tuple[_Estimate, _Estimate]:
    """The first-order and the total index, from the columns A, B and AB."""
    if len(runs) < 2:
        return _Estimate(np.nan, [np.nan, np.nan]), _Estimate(np.nan, [np.nan, np.nan])
    at_a, at_b, at_ab = runs.T
    centre = runs[:, :2].mean()  # a large mean would add noise to the first-order index
    squares = ((at_a - centre) ** 2 + (at_b - centre) ** 2) / 2
    variance = squares.mean()
    if variance <= (_ROUNDING * centre) ** 2:  # the outcome is constant
        variance = np.nan

    def share_of_variance(terms: np.ndarray) -> _Estimate:
        index = terms.mean() / variance
        error = (terms - index * squares).std() / variance / np.sqrt(len(runs))  # the delta method
        interval = [float(index - _Z_95 * error), float(index + _Z_95 * error)]
        return _Estimate(float(index), interval)

    change = at_ab - at_a
    return share_of_variance((at_b - centre) * change), share_of_variance(change**2 / 2)
