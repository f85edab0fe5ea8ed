"""Each noise's distribution function and quantiles in NumPy, for checking a fit.

They are built on `scipy.special`, since `scipy.stats` takes longer to import than a small fit to run.
"""

import numpy as np
from scipy import special

from .noise import NOISES

_LEAST_MEAN, _LEAST_MEDIAN = 1e-12, 1e-100  # as in the likelihood
_LARGEST_K = 1e12  # beyond which a negative binomial is a Poisson
Tails = tuple[np.ndarray, np.ndarray]


def is_count(noise: str) -> bool:
    """Whether the noise gives whole numbers."""
    return NOISES[noise].log_cdf is None


def tails(noise: str, x: np.ndarray, mean: np.ndarray, parameter: np.ndarray) -> Tails:
    """The chances of at most `x`, and of more. Each stays accurate where the other rounds to 1."""
    if is_count(noise):
        below, above = _count_tails(noise, np.maximum(x, 0), mean, parameter)
        return np.where(x < 0, 0.0, below), np.where(x < 0, 1.0, above)
    if noise.startswith("log"):
        with np.errstate(divide="ignore"):
            x, mean = np.log(np.maximum(x, 0)), np.log(np.maximum(mean, _LEAST_MEDIAN))
    z = (x - mean) / parameter
    far = special.ndtr(-np.abs(z)) if noise.endswith("normal") else np.exp(-np.abs(z)) / 2
    return np.where(z < 0, far, 1 - far), np.where(z < 0, 1 - far, far)


def _count_tails(noise: str, x: np.ndarray, mean: np.ndarray, parameter: np.ndarray) -> Tails:
    mean = np.maximum(mean, _LEAST_MEAN)
    if noise == "poisson":
        return special.gammaincc(x + 1, mean), special.gammainc(x + 1, mean)
    if noise == "binomial":
        size, share = np.maximum(parameter - x, 0), np.minimum(mean, 1 - _LEAST_MEAN)
    else:
        size = np.minimum(parameter, _LARGEST_K)
        share = mean / (mean + size)
    below, above = special.betainc(size, x + 1, 1 - share), special.betainc(x + 1, size, share)
    return np.where(size > 0, below, 1.0), np.where(size > 0, above, 0.0)


def quantile(noise: str, share: float, mean: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    """The least value with at least this share of the distribution at or below it."""
    if is_count(noise):
        return _count_quantile(noise, share, mean, parameter)
    laplace = np.log(2 * share) if share < 0.5 else -np.log(2 - 2 * share)
    shift = parameter * (special.ndtri(share) if noise.endswith("normal") else laplace)
    with np.errstate(over="ignore"):
        return mean * np.exp(shift) if noise.startswith("log") else mean + shift


def _count_quantile(
    noise: str, share: float, mean: np.ndarray, parameter: np.ndarray
) -> np.ndarray:
    """By bisection, from Markov's bound."""
    high = np.ceil(parameter if noise == "binomial" else np.maximum(mean, 0) / (1 - share))
    low = np.full(high.shape, -1.0)
    for _ in range(int(np.log2(high.max(initial=0) + 1)) + 1):
        middle = np.ceil((low + high) / 2)
        is_enough = tails(noise, middle, mean, parameter)[0] >= share
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high
