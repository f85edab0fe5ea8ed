"""One small compiled kernel for a model's gains, losses and slopes. Searches loop round it in NumPy."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.hidden import Hidden
from ..model.model import Model
from ..model.topology import arrivals, departures, positions, tallies
from .system import freeze, with_jacobian


class Balance(NamedTuple):
    """At one state. Slopes have a column for each compartment, then one for the parameter."""

    gains: np.ndarray
    losses: np.ndarray
    start: np.ndarray  # the initial state
    gain_slopes: np.ndarray
    loss_slopes: np.ndarray
    start_slopes: np.ndarray
    fluxes: np.ndarray

    @property
    def jacobian(self) -> np.ndarray:
        return (self.gain_slopes - self.loss_slopes)[:, :-1]


@functools.lru_cache(maxsize=32)
def _kernel(tree: Any, parameter: str | None) -> Any:
    def kernel(leaves: list[Any], x: Any, weights: Any, floor: Any) -> Any:
        model, at = tree.unflatten(leaves)
        into, out_of = arrivals(model.diagram), departures(model.diagram)

        def parts(x: Any) -> Any:
            system = freeze(model.with_values({parameter: x[-1]}) if parameter else model, at)
            fluxes = system.fluxes(x[:-1]) * weights[:-1, None]
            back = jnp.where(fluxes < floor, -fluxes, 0.0)
            ahead = jnp.where(fluxes < floor, 0.0, fluxes)
            gains, losses = into @ ahead + out_of @ back, out_of @ ahead + into @ back
            if Hidden.AGEING in system.values:
                rates = weights[-1] * jnp.append(system.values[Hidden.AGEING], 0.0)
                ageing = rates[None, :] * x[:-1].reshape(gains.shape)
                gains, losses = gains + jnp.roll(ageing, 1, axis=1), losses + ageing
            return jnp.stack([gains.ravel(), losses.ravel(), system.start])

        system = freeze(model.with_values({parameter: x[-1]}) if parameter else model, at)
        return *with_jacobian(parts, x), system.fluxes(x[:-1])

    return jax.jit(kernel)


@jax.jit
def _imported(model: Model, at: Any, y: Any) -> Any:
    return jnp.stack([jnp.max(jnp.asarray(rate)) for rate in freeze(model, at).rates(y)[1]])


class Dynamics:
    """The model with schedules held at the time `at`, and `parameter`, if any, at `value`."""

    def __init__(self, model: Model, at: float, parameter: str | None = None) -> None:
        self.model, self.at, self.parameter, self.value = model, at, parameter, 0.0
        self.diagram = diagram = model.diagram
        self._leaves, tree = jax.tree.flatten(jax.device_put((model, np.float64(at))))
        self._compiled = _kernel(tree, parameter)
        self._all = np.ones(len(diagram.arrows) + 1)
        self.columns = diagram.columns(diagram.compartments)
        self.size = len(self.columns)
        self.infected = self.mask(diagram.infected)
        self.live = ~self.mask(tallies(diagram))
        self.carriers = {disease: self.mask(members) for disease, members in diagram.diseases}

    def mask(self, compartments: Any) -> np.ndarray:
        return np.isin(np.arange(self.size), positions(self.diagram, compartments))

    def with_value(self, value: float) -> "Dynamics":
        other = copy.copy(self)
        other.value = value
        return other

    def balance(self, y: np.ndarray, weights: Any = None, *, signed: bool = True) -> Balance:
        """`weights` multiply each arrow, then ageing. Unless `signed`, a negative flux turns round."""
        weights = self._all if weights is None else np.asarray(weights, float)
        x, floor = np.append(y, self.value), np.float64(-np.inf if signed else 0.0)
        values, slopes, fluxes = map(np.asarray, self._compiled(self._leaves, x, weights, floor))
        return Balance(*values, *slopes, fluxes)  # type: ignore[call-arg]

    def imported(self, y: np.ndarray) -> list[float]:
        """Each arrow's rate without contact."""
        model = (
            self.model.with_values({self.parameter: self.value}) if self.parameter else self.model
        )
        return np.asarray(_imported(model, self.at, y)).tolist()

    def diseases_in(self, present: np.ndarray) -> tuple[str, ...]:
        return tuple(d for d, members in self.carriers.items() if (members & present).any())
