"""The statistical problem that inference works on: unknowns, priors and a likelihood."""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.model import Model
from ..solve.settings import Settings
from .noise import NOISES, usable
from .unknowns import Unknown

Point = dict[str, Any]  # by `Unknown.name`
Vector = Float[Array, " unknowns"]


class Rows(eqx.Module):
    """One series' data. A suppressed count is an interval, and its slot in `values` is not read."""

    name: str = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    values: Float[Array, " rows"]
    suppressed: Any  # the positions of those rows
    counts: Float[Array, "suppressed width"]  # the counts that each could be, padded with NaN
    bounds: Float[Array, "suppressed 2"]

    @staticmethod
    def of(name: str, noise: str, readings: np.ndarray) -> "Rows":
        hidden = np.flatnonzero(np.isfinite(readings[:, 1]))
        low, high, limit = readings[hidden, 1:].T
        width = int((high - low).max(initial=0)) + 1 if NOISES[noise].log_cdf is None else 1
        counts = low[:, None] + np.arange(width)
        counts[counts > high[:, None]] = np.nan
        arrays = (np.nan_to_num(readings[:, 0], nan=1.0), hidden, counts, np.stack([low, limit], 1))
        return Rows(name, noise, *jax.device_put(arrays))

    def log_likelihood(self, mean: Any, parameter: Any) -> Float[Array, " rows"]:
        noise, parameter = NOISES[self.noise], usable(parameter)
        exact = noise.log_density(self.values, mean, parameter)
        if not len(self.suppressed):
            return exact
        mean, parameter = mean[self.suppressed], parameter[self.suppressed]
        if noise.log_cdf is None:
            each = noise.log_density(jnp.nan_to_num(self.counts), mean[:, None], parameter[:, None])
            within = jax.nn.logsumexp(each, axis=1, where=jnp.isfinite(self.counts))
        else:
            low, limit = self.bounds.T
            within = noise.log_cdf(limit, mean, parameter)
            below = noise.log_cdf(jnp.where(low > 0, low, limit / 2), mean, parameter)
            within += jnp.log1p(-jnp.exp(below - within) * (low > 0))
        return exact.at[self.suppressed].set(within)


class Prediction(NamedTuple):
    """For each series, at each row. The parameter is the noise's own, or the binomial's trials."""

    means: tuple[Array, ...]
    parameters: tuple[Array, ...]
    status: Any  # of the solve


class Problem(eqx.Module):
    """A pytree, so that problems of one layout share compiled code whatever their data."""

    unknowns: tuple[Unknown, ...] = eqx.field(static=True)
    rows: tuple[Rows, ...]
    model: Model
    settings: Settings

    @abc.abstractmethod
    def predict(self, point: Point, mode: str = "none") -> Prediction:
        """`mode` says which derivatives will be taken."""

    @property
    def size(self) -> int:
        return sum(math.prod(unknown.shape) for unknown in self.unknowns)

    @property
    def labels(self) -> list[str]:
        return [label for unknown in self.unknowns for label in unknown.labels]

    @property
    def mode(self) -> str:
        """How `energy` is differentiated. With few unknowns and states, forward mode is the quicker."""
        model = self.model
        return (
            "forward"
            if self.size * len(model.diagram.columns(model.compartments)) <= 64
            else "reverse"
        )

    def energy_and_gradient(self, z: Vector, jacobian: Any) -> tuple[Any, Vector]:
        if self.mode == "reverse":
            return jax.value_and_grad(self.energy)(z, jacobian)
        return jax.jacfwd(lambda z: (self.energy(z, jacobian),) * 2, has_aux=True)(z)[::-1]

    def with_rtol(self, rtol: float) -> "Problem":
        """It shares this problem's compiled code."""
        return eqx.tree_at(lambda problem: problem.settings.rtol, self, jax.device_put(float(rtol)))

    def parts(self, vector: Any) -> Iterator[tuple[Unknown, Any]]:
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
        return jnp.concatenate([unknown.log_slopes(part) for unknown, part in self.parts(z)])

    def log_prior(self, point: Point, *, for_mode: bool) -> Any:
        return sum(u.log_prior(point[u.name], for_mode=for_mode) for u in self.unknowns)

    def log_likelihoods(self, prediction: Prediction) -> list[Array]:
        series = zip(self.rows, prediction.means, prediction.parameters, strict=True)
        return [rows.log_likelihood(mean, parameter) for rows, mean, parameter in series]

    def energy(self, z: Vector, jacobian: Any = 0.0) -> Float[Array, ""]:
        """Minus the log posterior: as `fit` takes it, or with `jacobian=1`, as a density of `z`.

        With `jacobian=-1` the priors are left out, but for the steps of walks. NaN where the solve fails.
        """
        point = self.point(z)
        likelihood = sum(x.sum() for x in self.log_likelihoods(self.predict(point, self.mode)))
        of_z = self.log_prior(point, for_mode=False) + self.log_slopes(z).sum()
        steps = sum(u.log_steps(point[u.name]) for u in self.unknowns if u.knots)
        for_mode = jnp.where(jacobian < 0, steps, self.log_prior(point, for_mode=True))
        return -(likelihood + jnp.where(jacobian > 0, of_z, for_mode))
