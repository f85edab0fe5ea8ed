"""What a study estimates, and the map from an unconstrained vector to those values."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from ..model.values import read_range
from ..support import limits
from ..support.document import Location
from .priors import Prior, read_prior

KEYS = ("prior", "range", "every", "walk", "by_group")


class Scale(NamedTuple):
    """A smooth map from the real line onto an interval."""

    low: float
    high: float
    logarithmic: bool = False  # the interval is then that of the log
    width: float = 1.0

    def value(self, z: Any) -> Any:
        if math.isfinite(self.low) and math.isfinite(self.high):
            x = self.low + (self.high - self.low) * jax.nn.sigmoid(z)
        elif math.isfinite(self.low):
            x = self.low + jnp.exp(z)
        else:
            x = self.high - jnp.exp(-z) if math.isfinite(self.high) else self.width * z
        return jnp.exp(x) if self.logarithmic else x

    def log_slope(self, z: Any) -> Any:
        if math.isfinite(self.low) and math.isfinite(self.high):
            slope = math.log(self.high - self.low) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        elif math.isfinite(self.low):
            slope = z
        else:
            slope = -z if math.isfinite(self.high) else jnp.full_like(z, math.log(self.width))
        return slope + jnp.log(self.value(z)) if self.logarithmic else slope

    def inverse(self, x: Any) -> np.ndarray:
        """Not finite where `x` is outside the interval."""
        with np.errstate(all="ignore"):
            x = np.log(x) if self.logarithmic else np.asarray(x, float)
            if not (math.isfinite(self.low) or math.isfinite(self.high)):
                return x / self.width
            above = np.log(x - self.low) if math.isfinite(self.low) else 0.0
            return np.subtract(above, np.log(self.high - x) if math.isfinite(self.high) else 0.0)


def _log_scale(low: float, high: float) -> Scale:
    return Scale(math.log(low) if low > 0 else -math.inf, math.log(high), logarithmic=True)


@dataclass(frozen=True)
class Unknown:
    """One number, one for each group, or the knots of a random walk."""

    name: str
    prior: Prior
    knots: tuple[float, ...] = ()
    walk: float = 0.0
    groups: tuple[str, ...] = ()
    log_search: bool = False  # PEtab: whatever the prior, search on the log scale,
    plain_mode: bool = False  # and take the mode of the density on the plain scale

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.knots or self.groups),) if self.knots or self.groups else ()

    @property
    def labels(self) -> list[str]:
        marks = [f"t={t:g}" for t in self.knots] or self.groups
        return [f"{self.name}[{mark}]" for mark in marks] or [self.name]

    @functools.cached_property
    def _scales(self) -> tuple[Scale, Scale]:
        """For the first entry, and for the others. Only `range` bounds a walk's later knots."""
        if self.knots:
            return _log_scale(*self.prior.support), _log_scale(*self.prior.range)
        if self.prior.on_log_scale or self.log_search:
            return (_log_scale(*self.prior.support),) * 2
        spread = float(np.diff(self.prior.quantile([0.16, 0.84]))[0] / 2)
        return (Scale(*self.prior.support, width=spread),) * 2

    def _each(self, method: str, z: Any, xp: Any = jnp) -> Any:
        first, rest = (getattr(scale, method) for scale in self._scales)
        return xp.concatenate([first(z[:1]), rest(z[1:])]) if self.knots else first(z)

    def value(self, z: Any) -> Any:
        return self._each("value", z).reshape(self.shape)

    def log_slopes(self, z: Any) -> Any:
        return self._each("log_slope", z)

    def inverse(self, value: Any) -> np.ndarray:
        return self._each("inverse", np.broadcast_to(value, self.shape).reshape(-1), np)

    def log_steps(self, x: Any) -> Any:
        return norm.logpdf(jnp.diff(jnp.log(x)), 0.0, self.walk).sum()

    def log_prior(self, x: Any, *, for_mode: bool) -> Any:
        """The density of the values; `for_mode` takes it on the scale on which `fit` does."""
        if self.knots:
            logs, steps = jnp.log(x), self.log_steps(x)
            return self.prior.log_density(x[0]) + steps + (logs[0] if for_mode else -logs[1:].sum())
        on_log_scale = for_mode and self.prior.on_log_scale and not self.plain_mode
        return jnp.sum(self.prior.log_density(x) + (jnp.log(x) if on_log_scale else 0.0))

    def draw(self, random: np.random.Generator, spread: float = 1.0) -> np.ndarray:
        """From the prior; with `spread` below 1, from that central share of it."""
        shares = 0.5 + spread * (random.random(() if self.knots else self.shape) - 0.5)
        value = self.prior.quantile(shares)
        if not self.knots:
            return value
        return self.walk_on([float(value)], random, spread**4)

    def walk_on(self, first: Any, random: np.random.Generator, spread: float = 1.0) -> np.ndarray:
        """A value for every knot, given those of the first."""
        values, (low, high) = list(first), self.prior.range
        for _ in self.knots[len(values) :]:
            onward = values[-1] * np.exp(spread * self.walk * random.standard_normal(100))
            values.append(next(iter(onward[(onward > low) & (onward < high)]), values[-1]))
        return np.array(values)


def read_unknown(
    name: str, entry: Any, until: float, groups: tuple[str, ...], place: Location
) -> Unknown:
    table = place.table(entry if isinstance(entry, Mapping) else {"prior": entry}, KEYS, ("prior",))
    low, high = read_range(table.get("range", (-math.inf, math.inf)), place.key("range"))
    by_group = place.key("by_group").flag(table.get("by_group", False))
    if by_group and (not groups or "walk" in table):
        raise place.error("by_group needs a model with [groups], and does not go with a walk.")
    if ("every" in table) != ("walk" in table):
        raise place.error('"every" and "walk" go together. Give both, or neither.')
    prior = read_prior(table["prior"], place, (low, high))
    if "walk" not in table:
        return Unknown(name, prior, groups=groups if by_group else ())
    if prior.support[0] < 0:
        prior = read_prior(table["prior"], place, (0.0, high))
    every = place.key("every").positive(table["every"])
    if until / every > limits.UNKNOWNS:
        raise place.error(f'the knots are past the limit of {limits.UNKNOWNS:,}. Raise "every".')
    knots = every * np.arange(math.ceil(until / every - 1e-9) + 1)
    return Unknown(name, prior, tuple(knots.tolist()), place.key("walk").positive(table["walk"]))
