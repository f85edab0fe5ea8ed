"""Any of NumPyro's distributions of one continuous number, as a prior.

Its density is its own `log_prob`. Starts, sweeps and `range` also need quantiles, which most of them
lack. So the density is integrated once, on a fine grid, and the quantiles are read from that table.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import distributions as numpyros

from ..core.expression_text import format_number
from ..support.arrays import Array, is_traced, need_float64
from ..support.document import Location
from ..support.records import static
from . import prior_families as ours
from .distribution import Distribution, Interval
from .scale import Scale

# These are the same prior as the text of that name, so they give the same results.
_EQUIVALENTS: dict[type, Callable[[Any], Distribution]] = {
    numpyros.Uniform: lambda d: ours.Uniform(float(d.low), float(d.high)),
    numpyros.LogUniform: lambda d: ours.LogUniform(float(d.low), float(d.high)),
    numpyros.Normal: lambda d: ours.Normal(float(d.loc), float(d.scale)),
    numpyros.LogNormal: lambda d: ours.LogNormal(math.exp(d.loc), float(d.scale)),
    numpyros.Beta: lambda d: ours.Beta(float(d.concentration1), float(d.concentration0)),
    numpyros.Gamma: lambda d: ours.Gamma(float(d.concentration), float(d.rate)),
    numpyros.Laplace: lambda d: ours.Laplace(float(d.loc), float(d.scale)),
    numpyros.HalfNormal: lambda d: ours.HalfNormal(float(d.scale)),
    numpyros.HalfCauchy: lambda d: ours.HalfCauchy(float(d.scale)),
}

_DRAWS = 256  # they only place the grid, so a few will do
# In half-widths of the draws' middle half: 0.0005 apart at the centre, and out to a Cauchy's 1e-9.
_GRID = np.sinh(np.linspace(-20, 20, 80_001))
_LOST_WEIGHT = 1e-3  # at most. A smooth density loses 1e-7, and one with a jump about 1e-4
_TELLING_SHARES = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
_LEAST_WEIGHT = 1e-300  # so that a tail has a log


def _in_words(part: object) -> str:
    """A distribution, as in `Weibull(concentration=2, scale=0.3)`, or one of its parameters."""
    if not isinstance(part, numpyros.Distribution):
        return ", ".join(format_number(float(value)) for value in np.ravel(np.asarray(part)))
    terms = []
    only_wraps = set(part.arg_constraints) <= {"low", "high"}  # as a truncation or a transform does
    if only_wraps and hasattr(part, "base_dist"):
        terms.append(_in_words(part.base_dist))
    for name in sorted(part.arg_constraints):
        if getattr(part, name, None) is not None:
            terms.append(f"{name}={_in_words(getattr(part, name))}")
    return f"{type(part).__name__}({', '.join(terms)})"


class _Table:
    """A distribution's two tails, at points `z` of the scale that maps the line onto its support."""

    def __init__(self, source: numpyros.Distribution) -> None:
        self.source, self.words = source, _in_words(source)
        low = float(getattr(source.support, "lower_bound", -math.inf))
        high = float(getattr(source.support, "upper_bound", math.inf))
        self.support, self.scale = (low, high), Scale.between(low, high)

        draws = self.scale.inverse(np.asarray(source.sample(jax.random.key(0), (_DRAWS,))))
        first, median, third = np.quantile(draws, [0.25, 0.5, 0.75])
        z = median + (third - first) / 2 * _GRID
        x = self.scale.value(z)
        is_inside = (x > low) & (x < high)  # the far points round to the ends
        self.z, x = z[is_inside], x[is_inside]

        log_heights = np.asarray(jax.jit(source.log_prob)(x)) + self.scale.log_slope(self.z)
        heights = np.nan_to_num(np.exp(log_heights), posinf=0.0)
        trapezoids = np.diff(self.z) * (heights[:-1] + heights[1:]) / 2
        self.total = float(trapezoids.sum())
        below = np.r_[0.0, trapezoids.cumsum()] / self.total
        above = np.r_[trapezoids[::-1].cumsum()[::-1], 0.0] / self.total
        # A tail's log is nearly straight between two points, however far out they are.
        self.log_below, self.log_above = _log(below), _log(above)

    def __repr__(self) -> str:
        """A stopped job is resumed only if this is the same, so it changes with the density."""
        digest = hashlib.sha256(self.z.tobytes() + self.log_below.tobytes()).hexdigest()
        return f"{self.words} {digest}"


def _log(weight: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(weight, _LEAST_WEIGHT))


class Tabulated(Distribution):
    """The table is structure, so code that is compiled for it serves no other, and is not stored."""

    table: _Table = static()

    name = "numpyro"

    @classmethod
    def argument_names(cls) -> list[str]:
        return []

    @property
    def identity(self) -> tuple[str, tuple[float, ...]]:
        """The words miss what a user's own class computes, so some quantiles go with them.

        They are rounded, so that another machine finds the same.
        """
        quantiles = self.with_below(_TELLING_SHARES)
        last_digit = 10.0 ** (math.floor(math.log10(quantiles[4] - quantiles[2])) - 3)
        rounded = np.round(quantiles / last_digit).astype(int)
        return self.table.words, (last_digit, *rounded.tolist())

    @property
    def support(self) -> Interval:
        return self.table.support

    def log_kernel(self, x: Array) -> Array:
        density = self.table.source.log_prob(x)
        if is_traced(x):
            return jax.numpy.asarray(density)
        return np.asarray(density)

    def log_constant(self) -> float:
        return 0.0

    def _tail(self, x: np.ndarray, logs: np.ndarray) -> np.ndarray:
        weight = np.exp(np.interp(self.table.scale.inverse(x), self.table.z, logs))
        return np.where(weight > 2 * _LEAST_WEIGHT, weight, 0.0)

    def below(self, x: np.ndarray) -> np.ndarray:
        return self._tail(x, self.table.log_below)

    def above(self, x: np.ndarray) -> np.ndarray:
        return self._tail(x, self.table.log_above)

    def with_below(self, weight: np.ndarray) -> np.ndarray:
        z = np.interp(_log(weight), self.table.log_below, self.table.z)
        return np.asarray(self.table.scale.value(z))

    def with_above(self, weight: np.ndarray) -> np.ndarray:
        z = np.interp(-_log(weight), -self.table.log_above, self.table.z)
        return np.asarray(self.table.scale.value(z))

    def __str__(self) -> str:
        """With its central range, since the words leave out transforms and a mixture's parts."""
        low, high = self.with_below(np.array([0.05, 0.95]))
        return f"{self.table.words}, 90% from {low:.3g} to {high:.3g}"


def _check_kind(source: numpyros.Distribution, place: Location) -> None:
    kind = type(source).__name__
    if source.shape():
        raise place.error(
            f"a prior is of one number, but this {kind} has the shape {source.shape()}. "
            "Give it single numbers. For one value in each group, add by_group = true."
        )
    if source.is_discrete:
        raise place.error(f"a prior must be continuous, but {kind} is discrete. Choose another.")
    if is_traced(source):
        raise place.error(
            f"this {kind} has traced parameters. Build the study outside JAX's transformations."
        )


def from_numpyro(source: Any, place: Location) -> Distribution:
    need_float64()
    _check_kind(source, place)
    if type(source) in _EQUIVALENTS:
        return _EQUIVALENTS[type(source)](source)
    kind = type(source).__name__
    try:
        with np.errstate(all="ignore"):
            table = _Table(source)
    except NotImplementedError:
        raise place.error(
            f"a prior needs both `sample` and `log_prob`, and this {kind} lacks one. "
            'For a flat prior, give its ends, as in "uniform(0, 10)".'
        ) from None
    if not abs(table.total - 1) < _LOST_WEIGHT:
        raise place.error(
            f"the density of {table.words} adds up to {table.total:.4g}, and not to 1. Check its "
            "parameters and its support, or choose a prior with less weight at its very ends."
        )
    return Tabulated(table)
