"""Designs from which any stretch of runs can be made on its own, so that none is held whole."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .sweep_section import SweepSection

_TRUE_SHUFFLE = 1 << 14


def shuffled(rows: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Where a random permutation of `count` things takes `rows`.

    A large one is a keyed bijection on the next power of two, applied again until it falls inside.
    """
    if count <= _TRUE_SHUFFLE:
        return random.permutation(count)[rows]
    bits = (count - 1).bit_length()
    mask, keys = np.uint32((1 << bits) - 1), random.integers(0, 2**32, (4, 2), np.uint32)

    def scramble(x: np.ndarray) -> np.ndarray:
        for factor, offset in keys:
            x = (x * (factor | np.uint32(1)) + offset) & mask
            x ^= x >> np.uint32(bits // 2)
        return x

    places = scramble(rows.astype(np.uint32))
    outside = np.flatnonzero(places >= count)
    while len(outside):
        places[outside] = scramble(places[outside])
        outside = outside[places[outside] >= count]
    return places


@dataclass(frozen=True, eq=False)
class Design:
    """`draws` are rows of values, such as a posterior's, that the runs take in turn."""

    section: SweepSection
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def inputs(self) -> list[str]:
        """The single numbers that differ between runs."""
        drawn = [key for key, values in self.draws.items() if values.ndim == 1]
        return [*self.section.vary, *drawn]

    def shares(self, first: int, last: int) -> np.ndarray:
        """For each varied parameter and run, the share of its distribution that lies below it."""
        section, rows = self.section, np.arange(first, last)
        count = len(section.vary)
        if section.design == "grid":
            steps = np.array(np.unravel_index(rows, (section.runs,) * count))
            bounded = np.array([[p.distribution.is_flat] for p in section.vary.values()])
            return np.where(bounded, steps / (section.runs - 1), (steps + 0.5) / section.runs)
        if section.design == "sobol":
            return self._saltelli(rows)
        shares = np.empty((count, len(rows)))  # a Latin hypercube
        for i in range(count):
            strata = shuffled(rows, section.runs, np.random.default_rng([section.seed, i]))
            jitter = np.random.Generator(np.random.PCG64([section.seed, i, 1]).advance(first))
            shares[i] = strata + jitter.random(len(rows))
        return np.clip(shares / section.runs, 1e-16, 1 - 1e-16)

    def _saltelli(self, rows: np.ndarray) -> np.ndarray:
        """Each base point gives the runs A, B, and A with each parameter in turn taken from B."""
        from scipy.stats import qmc

        count = len(self.section.vary)
        base, turn = np.divmod(rows, count + 2)
        sequence = qmc.Sobol(2 * count, seed=self.section.seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            if base[0]:
                sequence.fast_forward(int(base[0]))
            points = sequence.random(int(base[-1] - base[0]) + 1)
        a, b = np.split(points[base - base[0]].T + 2.0**-31, 2)
        return np.where((turn == 1) | (turn == np.arange(count)[:, None] + 2), b, a)

    def points(self, first: int, last: int) -> dict[str, np.ndarray]:
        pairs = zip(self.section.vary.items(), self.shares(first, last), strict=True)
        rows = np.arange(first, last)
        drawn = {key: values[rows % len(values)] for key, values in self.draws.items()}
        return {name: prior.quantile(shares) for (name, prior), shares in pairs} | drawn

    def ranks(self, first: int, last: int) -> np.ndarray:
        """Of each of `inputs`, from 0 to 1."""
        from scipy.stats import rankdata

        drawn = [
            (rankdata(values) / len(values))[np.arange(first, last) % len(values)]
            for values in self.draws.values()
            if values.ndim == 1
        ]
        return np.vstack([self.shares(first, last), *drawn])
