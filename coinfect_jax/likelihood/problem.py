"""The statistical problem that inference works on: unknowns, priors and a likelihood."""

import abc
import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.model import Model
from ..model.scope import add
from ..solve.settings import Settings
from ..support.arrays import Array, Numeric, jax, jnp, library
from ..support.records import Record, static, updated
from .noise import NOISES, usable
from .unknowns import Unknown, WalkStep

Point = dict[str, Array]  # by `Unknown.name`
Vector = Float[Array, " unknowns"]


class Target(IntEnum):
    """What `Problem.energy` is minus the log of. It is a number, so that all share compiled code.

    The first two hold each walk's step fixed, since they grow without bound as it shrinks.
    """

    LIKELIHOOD = -1  # with no priors, but for the steps of walks: for profiles
    MODE = 0  # the posterior, on the scales on which `fit` takes its mode
    DENSITY = 1  # the posterior as a density of the unconstrained vector: for sampling


class Rows(Record):
    """One series' data. A suppressed count is an interval, and its slot in `values` is not read."""

    name: str = static()
    noise: str = static()
    values: Float[Array, " rows"]
    suppressed: Array  # the positions of those rows
    counts: Float[Array, "suppressed width"]  # the counts that each could be, padded with NaN
    bounds: Float[Array, "suppressed 2"]
    used: Array  # false for a row beyond a window

    @staticmethod
    def of(name: str, noise: str, readings: np.ndarray) -> "Rows":
        hidden = np.flatnonzero(np.isfinite(readings[:, 1]))
        low, high, limit = readings[hidden, 1:].T
        width = int((high - low).max(initial=0)) + 1 if NOISES[noise].log_cdf is None else 1
        counts = low[:, None] + np.arange(width)
        counts[counts > high[:, None]] = np.nan
        arrays = (np.nan_to_num(readings[:, 0], nan=1.0), hidden, counts, np.stack([low, limit], 1))
        return Rows(name, noise, *arrays, np.ones(len(readings), bool))

    def log_likelihood(self, mean: Array, parameter: Array) -> Float[Array, " rows"]:
        mean, parameter = jnp.where(self.used, mean, 0.5), jnp.where(self.used, parameter, 1.0)
        return jnp.where(self.used, self._log_likelihood(mean, usable(parameter)), 0.0)

    def _log_likelihood(self, mean: Array, parameter: Array) -> Float[Array, " rows"]:
        noise = NOISES[self.noise]
        exact = noise.log_density(self.values, mean, parameter)
        if not len(self.suppressed):
            return exact
        mean, parameter = (jnp.asarray(x)[self.suppressed] for x in (mean, parameter))
        if noise.log_cdf is None:
            each = noise.log_density(jnp.nan_to_num(self.counts), mean[:, None], parameter[:, None])
            within = jax.nn.logsumexp(each, axis=1, where=jnp.isfinite(self.counts))
        else:
            low, limit = self.bounds.T
            within = jnp.asarray(noise.log_cdf(limit, mean, parameter))
            below = noise.log_cdf(jnp.where(low > 0, low, limit / 2), mean, parameter)
            within += jnp.log1p(-jnp.exp(below - within) * (low > 0))
        return jnp.asarray(exact).at[self.suppressed].set(within)


class Prediction(NamedTuple):
    """For each series, at each row. The parameter is the noise's own, or the binomial's trials."""

    means: tuple[Array, ...]
    parameters: tuple[Array, ...]
    status: Array  # of the solve
    has_trough: Array | None = None  # whether the run deserves `look_for_troughs`


class Problem(Record, abc.ABC):
    """A pytree, so that problems of one layout share compiled code whatever their data."""

    unknowns: tuple[Unknown, ...]
    rows: tuple[Rows, ...]
    model: Model
    settings: Settings

    @abc.abstractmethod
    def predict(self, point: Point, mode: str = "none") -> Prediction:
        """`mode` says which derivatives will be taken."""

    @abc.abstractmethod
    def _ends(self) -> list[np.ndarray]:
        """For each series, the time at which each row ends."""

    @abc.abstractmethod
    def _solved_to(self, end: float) -> "Problem":
        """With its runs cut short after `end`."""

    @abc.abstractmethod
    def _noise_names(self) -> set[str]:
        """The names that the noise reads, and nothing else does."""

    def row_times(self) -> list[np.ndarray]:
        """For each series, the times at which the rows in use end."""
        return [t[rows.used] for t, rows in zip(self._ends(), self.rows, strict=True)]

    def up_to(self, end: float) -> "Problem":
        """Without the rows that end later. It shares this problem's compiled code."""
        series = zip(self.rows, self._ends(), strict=True)
        rows = tuple(updated(r, used=r.used & (t <= end * (1 + 1e-9))) for r, t in series)
        return updated(self._solved_to(end), rows=rows)

    @property
    def variances(self) -> set[str]:
        """The unknowns that a marginal fit maximises over: the noise's own, and the walks' steps."""
        noise = self._noise_names()
        own = {u.name for u in self.unknowns if u.name in noise and not u.knots}
        return own | {u.step for u in self.unknowns if u.step}

    def with_walks(self, point: Point) -> "Problem":
        """With each estimated step held at its value in `point`, for all targets but the density."""
        steps = {u.step for u in self.unknowns}
        unknowns = (
            u.with_walk(point[u.step or u.name]) if u.step or u.name in steps else u
            for u in self.unknowns
        )
        return updated(self, unknowns=tuple(unknowns))

    @property
    def size(self) -> int:
        return sum(math.prod(unknown.shape) for unknown in self.unknowns)

    @property
    def labels(self) -> list[str]:
        return [label for unknown in self.unknowns for label in unknown.labels]

    @property
    def mode(self) -> str:
        """How `energy` is differentiated. With few unknowns and states, forward mode is the quicker."""
        return "forward" if self.size * self.model.diagram.size <= 64 else "reverse"

    def energy_and_gradient(self, z: Vector, target: Numeric) -> tuple[Array, Vector]:
        if self.mode == "reverse":
            return jax.value_and_grad(self.energy)(z, target)
        return jax.jacfwd(lambda z: (self.energy(z, target),) * 2, has_aux=True)(z)[::-1]

    def with_rtol(self, rtol: float) -> "Problem":
        """It shares this problem's compiled code."""
        return updated(self, settings=self.settings._replace(rtol=rtol))

    def parts(self, vector: Array) -> Iterator[tuple[Unknown, Array]]:
        """Each unknown, with its share of the last axis of `vector`."""
        first = 0
        for unknown in self.unknowns:
            last = first + math.prod(unknown.shape)
            yield unknown, vector[..., first:last]
            first = last

    def point(self, z: Vector) -> Point:
        return {unknown.name: unknown.value(part) for unknown, part in self.parts(z)}

    def vector(self, point: Point) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(u.inverse(point[u.name]) for u in self.unknowns)])

    def log_slopes(self, z: Vector) -> Vector:
        """log |d value / dz| for each entry."""
        return library(self, z).concatenate(
            [unknown.log_slopes(part) for unknown, part in self.parts(z)]
        )

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Of all values, by the unconstrained vector."""
        found = np.zeros((len(z), len(z)))
        for unknown, places in self.parts(np.arange(len(z))):
            found[np.ix_(places, places)] = unknown.jacobian(z[places])
        return found

    def log_prior(self, point: Point, *, for_mode: bool) -> Array:
        unknowns = self.unknowns if for_mode else self.with_walks(point).unknowns
        return add([u.log_prior(point[u.name], for_mode=for_mode) for u in unknowns])

    def log_likelihoods(self, prediction: Prediction) -> list[Array]:
        series = zip(self.rows, prediction.means, prediction.parameters, strict=True)
        return [rows.log_likelihood(mean, parameter) for rows, mean, parameter in series]

    def energy(self, z: Vector, target: Numeric = Target.MODE) -> Float[Array, ""]:
        """Minus the log of a `Target`. NaN where the solve fails."""
        point = self.point(z)
        likelihood = sum(x.sum() for x in self.log_likelihoods(self.predict(point, self.mode)))
        of_z = self.log_prior(point, for_mode=False) + self.log_slopes(z).sum()
        steps = sum(
            u.log_steps(point[u.name]) for u in self.unknowns if u.knots or isinstance(u, WalkStep)
        )
        for_mode = jnp.where(
            target == Target.LIKELIHOOD, steps, self.log_prior(point, for_mode=True)
        )
        likelihood += sum(unknown.log_structure(part) for unknown, part in self.parts(z))
        return -(likelihood + jnp.where(target == Target.DENSITY, of_z, for_mode))
