"""What a study estimates, and the map from an unconstrained vector to those values."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike

from ..model.values import read_range
from ..support import limits
from ..support.arrays import Array, is_traced, jnp, library
from ..support.document import Location
from ..support.records import Record, static, updated
from .priors import Prior, read_prior

KEYS = ("prior", "range", "every", "walk", "by_group")


class Scale(Record):
    """A smooth map from the real line onto an interval. An end that is None is open."""

    low: float | None
    high: float | None
    logarithmic: bool = static(default=False)  # the interval is then that of the log
    width: float = 1.0  # of a unit, if both ends are open

    @staticmethod
    def between(low: float, high: float, *, logarithmic: bool = False) -> "Scale":
        if logarithmic:
            low, high = math.log(low) if low > 0 else -math.inf, math.log(high)
        return Scale(
            None if math.isinf(low) else low, None if math.isinf(high) else high, logarithmic
        )

    def _plain(self, z: Array) -> Array:
        xp = library(self, z)
        if self.low is not None and self.high is not None:
            return self.low + (self.high - self.low) * xp.exp(-xp.logaddexp(0.0, -z))
        if self.low is not None:
            return self.low + xp.exp(z)
        return self.width * z if self.high is None else self.high - xp.exp(-z)

    def value(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return library(self, z).exp(self._plain(z)) if self.logarithmic else self._plain(z)

    def log_slope(self, z: Array) -> Array:
        xp = library(self, z)
        if self.low is not None and self.high is not None:
            slope = xp.log(self.high - self.low) - xp.logaddexp(0.0, z) - xp.logaddexp(0.0, -z)
        elif self.low is not None:
            slope = z
        else:
            slope = xp.log(self.width) + 0 * z if self.high is None else -z
        return slope + self._plain(z) if self.logarithmic else slope

    def inverse(self, x: Array) -> Array:
        """Not finite where `x` is outside the interval."""
        with np.errstate(all="ignore"):
            x = np.log(x) if self.logarithmic else np.asarray(x, float)
            if self.low is None and self.high is None:
                return x / self.width
            above = 0.0 if self.low is None else np.log(x - self.low)
            return np.subtract(above, 0.0 if self.high is None else np.log(self.high - x))


class Unknown(Record):
    """One number, one for each group, or the knots of a random walk.

    Attributes:
        walk: The standard deviation of a step of the walk, on the log scale.
        step: The name of the `WalkStep` that estimates it, if one does.
        log_search: For PEtab: whatever the prior, search on the log scale.
        plain_mode: For PEtab: take the mode of the density on the plain scale.
        in_model: False if only the likelihood reads it, so that runs of the model leave it out.
    """

    name: str = static()
    prior: Prior
    knots: tuple[float, ...] = static(default=())
    walk: float = 0.0
    groups: tuple[str, ...] = static(default=())
    log_search: bool = static(default=False)
    plain_mode: bool = static(default=False)
    in_model: bool = static(default=True)
    step: str | None = static(default=None)
    _scales: tuple[Scale, Scale] = field(
        init=False, repr=False
    )  # of the first entry, and the others

    def __post_init__(self) -> None:
        prior = self.prior
        logarithmic = bool(self.knots) or prior.on_log_scale or self.log_search
        first = Scale.between(*prior.support, logarithmic=logarithmic)
        if first.low is None and first.high is None and not logarithmic:
            first = Scale(None, None, width=float(np.diff(prior.quantile([0.16, 0.84]))[0] / 2))
        # Only `range` bounds a walk's later knots.
        rest = Scale.between(*prior.range, logarithmic=True) if self.knots else first
        vars(self).update(_scales=(first, rest))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.knots or self.groups),) if self.knots or self.groups else ()

    @property
    def labels(self) -> list[str]:
        marks = [f"t={t:g}" for t in self.knots] or self.groups
        return [f"{self.name}[{mark}]" for mark in marks] or [self.name]

    def _each(self, method: str, z: Array) -> Array:
        """Along the last axis."""
        first, rest = (getattr(scale, method) for scale in self._scales)
        if not self.knots:
            return first(z)
        return library(self, z).concatenate([first(z[..., :1]), rest(z[..., 1:])], axis=-1)

    def value(self, z: Array) -> Array:
        return self._each("value", z).reshape((*z.shape[:-1], *self.shape))

    def log_slopes(self, z: Array) -> Array:
        return self._each("log_slope", z)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Of the values, by the unconstrained numbers."""
        return np.diag(np.exp(self.log_slopes(z)))

    def inverse(self, value: ArrayLike) -> np.ndarray:
        return np.asarray(self._each("inverse", np.broadcast_to(value, self.shape).reshape(-1)))

    def log_steps(self, x: Array) -> Array:
        from jax.scipy.stats import norm

        return norm.logpdf(jnp.diff(jnp.log(x)), 0.0, self.walk).sum()

    def log_structure(self, z: Array) -> Array | float:
        """What every target needs beside `log_prior`, since the values do not show it."""
        return 0.0

    def residuals(self, z: np.ndarray) -> np.ndarray:
        """Along the last axis, what the prior ties down as data would, in standard deviations."""
        return np.diff(np.log(self.value(z))) / self.walk if self.knots else z[..., :0]

    def log_prior(self, x: Array, *, for_mode: bool) -> Array:
        """The density of the values; `for_mode` takes it on the scale on which `fit` does."""
        if self.knots:
            logs, steps = jnp.log(x), self.log_steps(x)
            return self.prior.log_density(x[0]) + steps + (logs[0] if for_mode else -logs[1:].sum())
        on_log_scale = for_mode and self.prior.on_log_scale and not self.plain_mode
        return jnp.sum(self.prior.log_density(x) + (jnp.log(x) if on_log_scale else 0.0))

    def with_walk(self, sd: Array | float) -> "Unknown":
        """A float stays one, as when the problem was built, so that nothing compiles again."""
        return updated(self, walk=sd if is_traced(sd) else float(sd))

    def draw(self, random: np.random.Generator, spread: float = 1.0) -> np.ndarray:
        """From the prior; with `spread` below 1, from that central share of it."""
        shares = 0.5 + spread * (random.random(() if self.knots else self.shape) - 0.5)
        value = self.prior.quantile(shares)
        if not self.knots:
            return value
        return self.walk_on([float(value)], random, spread**4)

    def walk_on(
        self, first: Iterable[float], random: np.random.Generator, spread: float = 1.0
    ) -> np.ndarray:
        """A value for every knot, given those of the first."""
        values, (low, high) = list(first), self.prior.range
        for _ in self.knots[len(values) :]:
            onward = values[-1] * np.exp(spread * self.walk * random.standard_normal(100))
            values.append(next(iter(onward[(onward > low) & (onward < high)]), values[-1]))
        return np.array(values)


class WalkStep(Unknown):
    """The estimated standard deviation of a walk's steps. A mode is taken with it held at `walk`."""

    def log_steps(self, x: Array) -> Array:
        return -(jnp.log(x / self.walk) ** 2) / 2

    def residuals(self, z: np.ndarray) -> np.ndarray:
        return z

    def log_prior(self, x: Array, *, for_mode: bool) -> Array:
        return self.log_steps(x) if for_mode else super().log_prior(x, for_mode=False)


def read_unknowns(
    name: str, entry: object, until: float, groups: tuple[str, ...], place: Location
) -> list[Unknown]:
    """The unknown, followed by its walk's step if that has a prior."""
    table = place.table(entry if isinstance(entry, Mapping) else {"prior": entry}, KEYS, ("prior",))
    low, high = read_range(table.get("range", (-math.inf, math.inf)), place.key("range"))
    by_group = place.key("by_group").flag(table.get("by_group", False))
    if by_group and (not groups or "walk" in table):
        raise place.error("by_group needs a model with [groups], and does not go with a walk.")
    if ("every" in table) != ("walk" in table):
        raise place.error('"every" and "walk" go together. Give both, or neither.')
    prior = read_prior(table["prior"], place, (low, high))
    if "walk" not in table:
        return [Unknown(name, prior, groups=groups if by_group else ())]
    if prior.support[0] < 0:
        prior = read_prior(table["prior"], place, (0.0, high))
    every = place.key("every").positive(table["every"])
    if until / every > limits.UNKNOWNS:
        raise place.error(f'the knots are past the limit of {limits.UNKNOWNS:,}. Raise "every".')
    knots = tuple((every * np.arange(math.ceil(until / every - 1e-9) + 1)).tolist())
    if not isinstance(table["walk"], str):
        return [Unknown(name, prior, knots, place.key("walk").positive(table["walk"]))]
    of_step = read_prior(table["walk"], place.key("walk"))
    if of_step.support[0] < 0:
        of_step = read_prior(table["walk"], place.key("walk"), (0.0, math.inf))
    step = WalkStep(f"{name}.walk", of_step, walk=float(of_step.quantile(0.5)), in_model=False)
    return [Unknown(name, prior, knots, step.walk, step=step.name), step]
