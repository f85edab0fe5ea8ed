"""Noise models: the chance of an observation given the model's mean, with all constants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jax.scipy.stats import laplace, norm

# A mean of exactly zero would make one reported case infinitely unlikely, and its gradient NaN.
_FLOOR = 1e-12


def _positive(mean: Any, floor: float = _FLOOR) -> Any:
    return jnp.where(mean < floor, floor, mean)


def _poisson(x: Any, mean: Any, _: Any) -> Any:
    mean = _positive(mean)
    return x * jnp.log(mean) - mean - gammaln(x + 1)


def _negative_binomial(x: Any, mean: Any, k: Any) -> Any:
    mean = _positive(mean)
    # log(gamma(x + k) / gamma(k) / k**x). For a huge k that cancels badly, and Stirling's series does not.
    big, small = jnp.maximum(k, 1e5), jnp.minimum(k, 1e5)
    rising = jnp.where(
        k > 1e5,
        (x + big - 0.5) * jnp.log1p(x / big) - x - x / (12 * big * (x + big)),
        gammaln(x + small) - gammaln(small) - x * jnp.log(small),
    )
    return rising - gammaln(x + 1) + x * jnp.log(mean) - (x + k) * jnp.log1p(mean / k)


def _binomial(x: Any, share: Any, trials: Any) -> Any:
    hit, miss = _positive(share), _positive(1 - share)
    rest = jnp.maximum(trials - x, 0)
    ways = gammaln(trials + 1) - gammaln(x + 1) - gammaln(rest + 1)
    chance = jnp.where(x <= trials, ways + x * jnp.log(hit) + rest * jnp.log(miss), -1e300)
    return chance * jnp.where(share <= 1 + 1e-9, 1.0, jnp.nan)


def _log_median(median: Any) -> Any:
    return jnp.log(_positive(median, 1e-100))


class Noise(NamedTuple):
    """Each function takes the mean and the noise's own parameter (for `binomial`, the trials)."""

    argument: str | None  # what the value in brackets is called, if it takes one
    log_density: Callable[[Any, Any, Any], Any]
    log_cdf: Callable[[Any, Any, Any], Any] | None  # None for counts
    draw: Callable[[np.random.Generator, Any, Any], Any]


def usable(parameter: Any) -> Any:
    """NaN unless it is above 0, as every family needs. A normal density would square its sign away."""
    return jnp.where(parameter > 0, parameter, jnp.nan)


NOISES = {
    "poisson": Noise(
        None, _poisson, None, lambda random, m, _: random.poisson(np.clip(m, 0, 1e18))
    ),
    "negative_binomial": Noise(
        "k",
        _negative_binomial,
        None,
        lambda random, m, k: random.poisson(
            np.minimum(random.gamma(k, np.maximum(m, 0) / k), 1e18)
        ),
    ),
    "binomial": Noise(
        None,
        _binomial,
        None,
        lambda random, p, n: random.binomial(np.round(n).astype(int), np.clip(p, 0, 1)),
    ),
    "normal": Noise(
        "sd",
        norm.logpdf,
        lambda x, m, sd: log_ndtr((x - m) / sd),
        lambda random, m, sd: random.normal(m, sd),
    ),
    "laplace": Noise(
        "scale",
        laplace.logpdf,
        lambda x, m, scale: jnp.log(laplace.cdf(x, m, scale)),
        lambda random, m, scale: random.laplace(m, scale),
    ),
    "loglaplace": Noise(
        "scale_of_log",
        lambda x, m, scale: laplace.logpdf(jnp.log(x), _log_median(m), scale) - jnp.log(x),
        lambda x, m, scale: jnp.log(laplace.cdf(jnp.log(x), _log_median(m), scale)),
        lambda random, m, scale: m * np.exp(random.laplace(0, scale)),
    ),
    "lognormal": Noise(
        "sd_of_log",
        lambda x, m, sd: norm.logpdf(jnp.log(x), _log_median(m), sd) - jnp.log(x),
        lambda x, m, sd: log_ndtr((jnp.log(x) - _log_median(m)) / sd),
        lambda random, m, sd: m * np.exp(random.normal(0, sd)),
    ),
}


def impossible_argument(noise: str, value: float) -> str:
    """The words for a value that is not `usable`."""
    argument = NOISES[noise].argument
    return f"in {noise}({argument}), {argument} must be a number above 0, but is {value:g}"


def normal_form(noise: str, mean: Any, parameter: Any) -> tuple[np.ndarray, np.ndarray]:
    """The centre and variance of a row, on a scale on which it is roughly normal."""
    size = np.maximum(mean, 1e-6)
    if noise in ("poisson", "negative_binomial"):
        return mean, size + size**2 / parameter * (noise != "poisson")
    if noise == "binomial":
        return mean, size * np.maximum(1 - mean, 1e-6) / parameter
    return np.log(np.maximum(mean, 1e-100)) if noise.startswith("log") else mean, parameter**2
