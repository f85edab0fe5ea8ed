"""Noise models: the chance of an observation given the model's mean, with all constants."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, jax, jnp

# A mean of exactly zero would make one reported case infinitely unlikely, and its gradient NaN.
_FLOOR = 1e-12


def _positive(mean: Array, floor: float = _FLOOR) -> Array:
    return jnp.where(mean < floor, floor, mean)


def _poisson(x: Array, mean: Array, _: Array) -> Array:
    mean = _positive(mean)
    return x * jnp.log(mean) - mean - jax.lax.lgamma(x + 1)


def _negative_binomial(x: Array, mean: Array, k: Array) -> Array:
    mean = _positive(mean)
    # log(gamma(x + k) / gamma(k) / k**x). For a huge k that cancels badly, and Stirling's series does not.
    big, small = jnp.maximum(k, 1e5), jnp.minimum(k, 1e5)
    rising = jnp.where(
        k > 1e5,
        (x + big - 0.5) * jnp.log1p(x / big) - x - x / (12 * big * (x + big)),
        jax.lax.lgamma(x + small) - jax.lax.lgamma(small) - x * jnp.log(small),
    )
    return rising - jax.lax.lgamma(x + 1) + x * jnp.log(mean) - (x + k) * jnp.log1p(mean / k)


def _binomial(x: Array, share: Array, trials: Array) -> Array:
    hit, miss = _positive(share), _positive(1 - share)
    rest = jnp.maximum(trials - x, 0)
    ways = jax.lax.lgamma(trials + 1) - jax.lax.lgamma(x + 1) - jax.lax.lgamma(rest + 1)
    chance = jnp.where(x <= trials, ways + x * jnp.log(hit) + rest * jnp.log(miss), -1e300)
    return chance * jnp.where(share <= 1 + 1e-9, 1.0, jnp.nan)


def _log_median(median: Array) -> Array:
    return jnp.log(_positive(median, 1e-100))


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    return -(((x - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(2 * np.pi))


def _normal_log_cdf(z: Array) -> Array:
    from jax.scipy.special import log_ndtr

    return log_ndtr(z)


def _laplace(x: Array, mean: Array, scale: Array) -> Array:
    return -jnp.abs(x - mean) / scale - jnp.log(2 * scale)


def _laplace_cdf(x: Array, mean: Array, scale: Array) -> Array:
    from jax.scipy.stats import laplace

    return laplace.cdf(x, mean, scale)


class Noise(NamedTuple):
    """Each function takes the mean and the noise's own parameter (for `binomial`, the trials)."""

    argument: str | None  # what the value in brackets is called, if it takes one
    log_density: Callable[[Array, Array, Array], Array]
    log_cdf: Callable[[Array, Array, Array], Array] | None  # None for counts
    draw: Callable[[np.random.Generator, Array, Array], Array]


def usable(parameter: Array) -> Array:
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
        _normal,
        lambda x, m, sd: _normal_log_cdf((x - m) / sd),
        lambda random, m, sd: random.normal(m, sd),
    ),
    "laplace": Noise(
        "scale",
        _laplace,
        lambda x, m, scale: jnp.log(_laplace_cdf(x, m, scale)),
        lambda random, m, scale: random.laplace(m, scale),
    ),
    "loglaplace": Noise(
        "scale_of_log",
        lambda x, m, scale: _laplace(jnp.log(x), _log_median(m), scale) - jnp.log(x),
        lambda x, m, scale: jnp.log(_laplace_cdf(jnp.log(x), _log_median(m), scale)),
        lambda random, m, scale: m * np.exp(random.laplace(0, scale)),
    ),
    "lognormal": Noise(
        "sd_of_log",
        lambda x, m, sd: _normal(jnp.log(x), _log_median(m), sd) - jnp.log(x),
        lambda x, m, sd: _normal_log_cdf((jnp.log(x) - _log_median(m)) / sd),
        lambda random, m, sd: m * np.exp(random.normal(0, sd)),
    ),
}


def impossible_argument(noise: str, value: float) -> str:
    """The words for a value that is not `usable`."""
    argument = NOISES[noise].argument
    return f"in {noise}({argument}), {argument} must be a number above 0, but is {value:g}"


def normal_form(noise: str, mean: Array, parameter: Array) -> tuple[Array, Array]:
    """The centre and variance of a row, on a scale on which it is roughly normal."""
    size = np.maximum(mean, 1e-6)
    if noise in ("poisson", "negative_binomial"):
        return mean, size + size**2 / parameter * (noise != "poisson")
    if noise == "binomial":
        return mean, size * np.maximum(1 - mean, 1e-6) / parameter
    return np.log(np.maximum(mean, 1e-100)) if noise.startswith("log") else mean, parameter**2
