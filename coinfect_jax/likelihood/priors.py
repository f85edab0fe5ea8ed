"""Priors: their densities in JAX, their quantiles from SciPy, and truncation."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as density
from jax.scipy.special import xlog1py, xlogy

from ..errors import quote
from ..model.expression import constant, format_number, parse
from ..support.document import Location


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    scipy: Callable[..., Any]  # from `scipy.stats` and the arguments to a frozen distribution
    log_density: Callable[..., Any]


_FAMILIES = {
    "uniform": _Family(
        ("low", "high"),
        lambda s, a, b: s.uniform(a, b - a),
        lambda x, a, b: jnp.zeros_like(x) - math.log(b - a),
    ),
    "loguniform": _Family(
        ("low", "high"),
        lambda s, a, b: s.loguniform(a, b),
        lambda x, a, b: -jnp.log(x) - math.log(math.log(b / a)),
    ),
    "normal": _Family(("mean", "sd"), lambda s, m, sd: s.norm(m, sd), density.norm.logpdf),
    "lognormal": _Family(
        ("median", "sd_of_log"),
        lambda s, m, sd: s.lognorm(sd, scale=m),
        lambda x, m, sd: density.norm.logpdf(jnp.log(x), math.log(m), sd) - jnp.log(x),
    ),
    "beta": _Family(
        ("a", "b"),
        lambda s, a, b: s.beta(
            a, b
        ),  # JAX's own log of the beta function is right to only six digits.
        lambda x, a, b: (
            xlogy(a - 1, x)
            + xlog1py(b - 1, -x)
            + math.lgamma(a + b)
            - math.lgamma(a)
            - math.lgamma(b)
        ),
    ),
    "gamma": _Family(
        ("shape", "rate"),
        lambda s, a, rate: s.gamma(a, scale=1 / rate),
        lambda x, a, rate: density.gamma.logpdf(x, a, scale=1 / rate),
    ),
    "laplace": _Family(
        ("mean", "scale"), lambda s, m, scale: s.laplace(m, scale), density.laplace.logpdf
    ),
    "loglaplace": _Family(
        ("median", "scale_of_log"),
        lambda s, m, scale: s.loglaplace(1 / scale, scale=m),
        lambda x, m, scale: density.laplace.logpdf(jnp.log(x), math.log(m), scale) - jnp.log(x),
    ),
    "half_normal": _Family(
        ("scale",),
        lambda s, scale: s.halfnorm(scale=scale),
        lambda x, scale: density.norm.logpdf(x, 0.0, scale) + math.log(2),
    ),
    "half_cauchy": _Family(
        ("scale",),
        lambda s, scale: s.halfcauchy(scale=scale),
        lambda x, scale: density.cauchy.logpdf(x, 0.0, scale) + math.log(2),
    ),
}


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]
    range: tuple[float, float] = (-math.inf, math.inf)

    @functools.cached_property
    def _whole(self) -> Any:
        from scipy import stats

        return _FAMILIES[self.family].scipy(stats, *self.arguments)

    @functools.cached_property
    def support(self) -> tuple[float, float]:
        low, high = self._whole.support()
        return max(float(low), self.range[0]), min(float(high), self.range[1])

    @functools.cached_property
    def mass(self) -> float:
        """Of the whole distribution, within the range. Taken in the nearer tail, for precision."""
        ends = np.array(self.support)
        return float(max(np.diff(self._whole.cdf(ends))[0], -np.diff(self._whole.sf(ends))[0]))

    @property
    def on_log_scale(self) -> bool:
        return self.family in ("lognormal", "loguniform", "loglaplace")

    def log_density(self, x: Any) -> Any:
        """For `x` within the support."""
        return _FAMILIES[self.family].log_density(x, *self.arguments) - math.log(self.mass)

    def quantile(self, share: Any) -> np.ndarray:
        low, whole = self.support[0], self._whole
        if whole.cdf(low) > 0.5:
            return whole.isf(whole.sf(low) - np.asarray(share) * self.mass)
        return whole.ppf(whole.cdf(low) + np.asarray(share) * self.mass)

    def __str__(self) -> str:
        text = f"{self.family}({', '.join(map(format_number, self.arguments))})"
        low, high = self.range
        return text if self.range == (-math.inf, math.inf) else f"{text} within [{low:g}, {high:g}]"


def read_prior(
    text: Any, place: Location, limits: tuple[float, float] = (-math.inf, math.inf)
) -> Prior:
    counts = {name: len(family.arguments) for name, family in _FAMILIES.items()}
    tree = parse(text, place, {**counts, "log": 1, "exp": 1, "sqrt": 1})
    arguments = [value for arg in tree.args if (value := constant(arg)) is not None]
    if tree.op not in _FAMILIES or len(arguments) != len(tree.args):
        raise place.error(
            f'expected a prior with numbers in it, such as "lognormal(0.2, 0.3)", got {quote(text)}.'
        )
    names = _FAMILIES[tree.op].arguments
    for name, value in zip(names, arguments, strict=True):
        if value <= 0 and name != "mean" and tree.op != "uniform":
            raise place.error(
                f"in {tree.op}({', '.join(names)}), {name} must be above 0, but is {value:g}."
            )
    if names == ("low", "high") and arguments[0] >= arguments[1]:
        raise place.error(f"in {tree.op}(low, high), low must be below high. Swap them.")
    prior = Prior(tree.op, tuple(arguments), limits)
    if prior.support[0] >= prior.support[1] or not prior.mass > 0:
        raise place.error(
            f"{prior} has no weight in that range. Widen the range or move the prior."
        )
    return prior
