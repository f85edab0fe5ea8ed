"""Functions that the noises need, and that JAX or SciPy lacks in an accurate and quick form."""

import numpy as np

from ..support.arrays import Array, Numeric, jax, jnp, special
from .noise import Tails

# Above this, two log-gammas cancel to worse than 1e-10, and Stirling's series is far better than that.
_STIRLING_FROM = 1e5


def log_rising(x: Numeric, k: Array) -> Array:
    """log(gamma(x + k) / gamma(k) / k**x) in JAX. It goes to 0 as k grows, however large k is."""
    # Each formula gets a k at which it is sound, since a NaN in either would reach the gradient.
    big, small = jnp.maximum(k, _STIRLING_FROM), jnp.minimum(k, _STIRLING_FROM)
    by_series = (x + big - 0.5) * jnp.log1p(x / big) - x - x / (12 * big * (x + big))
    directly = jax.lax.lgamma(x + small) - jax.lax.lgamma(small) - x * jnp.log(small)
    return jnp.where(k > _STIRLING_FROM, by_series, directly)


def student_log_density(z: Array, df: Array) -> Array:
    """Of the standard t distribution, in JAX."""
    log_constant = log_rising(0.5, df / 2) - np.log(2 * np.pi) / 2
    return log_constant - (df + 1) / 2 * jnp.log1p(z**2 / df)


# The double exponential rule for an integral from 0 to infinity (Takahasi and Mori, 1974). Its
# nodes run from 1e-19 to 1e50, which covers the slow tail of a t with a fifth of a degree of freedom.
_SPACING = 1 / 16
_EVEN_NODES = np.arange(-4, 5, _SPACING)
_NODES = np.exp(np.pi / 2 * np.sinh(_EVEN_NODES))
_LOG_WEIGHTS = np.log(_SPACING * np.pi / 2 * np.cosh(_EVEN_NODES) * _NODES)


def student_log_cdf(z: Array, df: Array) -> Array:
    """Of the standard t distribution, in JAX, by integrating the density over the nearer tail.

    The usual formula needs the incomplete beta function, which JAX cannot differentiate by `df`.
    """

    def of_one(z: Array, df: Array) -> Array:
        distance = jnp.where(z < 0, -z, z)  # `abs` would have no slope at 0
        decay_length = (df + distance**2) / ((df + 1) * distance + df)
        log_heights = student_log_density(distance + decay_length * _NODES, df)
        log_tail = jax.nn.logsumexp(log_heights + _LOG_WEIGHTS) + jnp.log(decay_length)
        return jnp.where(z < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))

    return jnp.vectorize(of_one)(z, df)


# For the trapezoid rule, in standard deviations of a beta variable's logit. That density is smooth
# and falls at least exponentially, so these give about eight digits.
_DEVIATES = np.linspace(-24, 24, 121)


def _chance_of_less(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """That one beta variable is less than another. Each has its two shapes along the first axis.

    It is one's distribution function, averaged over the other. That other must be the narrower of
    the two, or else the integrand would have a step between two nodes.
    """
    first_is_narrower = special.polygamma(1, first).sum(0) < special.polygamma(1, second).sum(0)
    # A < B is the same as 1 - B < 1 - A, and 1 - A has A's shapes in reverse.
    wide = np.where(first_is_narrower, second[::-1], first)[..., None]
    a, b = np.where(first_is_narrower, first[::-1], second)[..., None]

    sd = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
    logits = np.log(a / b) + sd * _DEVIATES
    log_heights = a * special.log_expit(logits) + b * special.log_expit(-logits)
    weights = special.softmax(log_heights, axis=-1)
    return (weights * special.betainc(*wide, special.expit(logits))).sum(axis=-1)


def beta_binomial_tails(x: Array, trials: Array, a: Array, b: Array) -> Tails:
    """For `x` of at least 0. Adding up the chances would take as many terms as there are trials.

    Give each trial a uniform number, and call it positive if that is under the share. At most x are
    positive just if the share is less than the (x + 1)th smallest, which is a beta variable too.
    """
    x, trials, a, b = np.broadcast_arrays(x, trials, a, b)
    is_certain = x >= trials
    share = np.stack([a, b])
    threshold = np.stack([x + 1, np.where(is_certain, 1.0, trials - x)])

    # The smaller tail is integrated, and the larger is what remains.
    mean_logits = [special.digamma(one) - special.digamma(two) for one, two in (share, threshold)]
    is_low = mean_logits[1] < mean_logits[0]
    far = _chance_of_less(np.where(is_low, share, threshold), np.where(is_low, threshold, share))
    at_most, above = np.where(is_low, far, 1 - far), np.where(is_low, 1 - far, far)
    return Tails(np.where(is_certain, 1.0, at_most), np.where(is_certain, 0.0, above))
