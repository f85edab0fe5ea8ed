"""A model's gains and losses at given states, with the masks that the searches for equilibria share."""

import copy
import functools
from typing import NamedTuple

import numpy as np

from ..core.model import Model
from ..core.topology import evolving, mask, population_sizes
from ..support.records import updated
from .system import Fluxes, Point, System, axes


class Balance(NamedTuple):
    """By state of a batch and compartment. The last axis has the value, then the slopes."""

    gains: np.ndarray
    losses: np.ndarray


def _balance(fluxes: Fluxes) -> np.ndarray:
    """An arrow whose flux is negative counts as one the other way."""
    is_backward = fluxes.arrows[..., :1] < 0
    if not is_backward.any():
        return np.stack([fluxes.gains(), fluxes.losses()])
    ahead = fluxes._replace(arrows=np.where(is_backward, 0.0, fluxes.arrows))
    back = Fluxes(fluxes.diagram, np.where(is_backward, -fluxes.arrows, 0.0), None)
    return np.stack([ahead.gains() + back.losses(), ahead.losses() + back.gains()])


class Dynamics:
    """The model with schedules held at the time `at`, and `parameter`, if any, at `value`.

    Attributes:
        infected: A mask of the entries that carry a disease.
        carriers: A mask for each disease.
        live: A mask of all but the compartments that only count, and the spare entries.
    """

    def __init__(self, model: Model, at: float, parameter: str | None = None) -> None:
        self.model, self.at, self.parameter, self.value = model, at, parameter, 0.0
        self.diagram = diagram = model.diagram
        self._system = System(model, at)
        self.size = diagram.size
        self.infected = mask(diagram, diagram.infected)
        self.live = evolving(diagram)
        self.carriers = {disease: mask(diagram, members) for disease, members in diagram.diseases}
        trees = [tree for _, tree in model.about.initial]
        trees += [link.tree for name in model.scheduled for link in model.values[name].links]
        self._moves_start = parameter in {*diagram.reads(trees), *diagram.entry}

    def with_value(self, value: float) -> "Dynamics":
        other = copy.copy(self)
        other.value = value
        if self._moves_start:
            for name in ("start", "sizes"):
                vars(other).pop(name, None)
        return other

    def system(self, values: np.ndarray | None = None) -> System:
        """`values` are the parameter's for a batch, in place of `value`."""
        if self.parameter is None:
            return self._system
        values = np.array([self.value]) if values is None else values
        return updated(self._system, points={self.parameter: values})

    @functools.cached_property
    def start(self) -> np.ndarray:
        return np.asarray(self.system().start()[0])

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """For each entry, a scale: its population's size at the start, or else the smallest other's.

        Virions or bacteria may start at a trace, and reach 1e20 times that. So a population in which
        everything carries a disease has at least the size that shedding would keep it at.
        """
        sizes = np.asarray(population_sizes(self.diagram, np.abs(self.start)))
        sizes = np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))
        is_reservoir = population_sizes(self.diagram, 1.0 * (self.live & ~self.infected)) == 0
        if not is_reservoir.any():
            return sizes
        gains, losses = self.balance((self.live * sizes / self.size)[None])
        shed = population_sizes(self.diagram, gains[0, :, 0])
        cleared = population_sizes(self.diagram, losses[0, :, 0])
        builds_up = is_reservoir & (shed > cleared) & (cleared > 0)
        return sizes * np.divide(shed, cleared, out=np.ones(self.size), where=builds_up)

    def starts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The initial state at each value of the parameter, and its slope by that."""
        if not self._moves_start:
            return np.tile(self.start, (len(values), 1)), np.zeros((len(values), self.size))
        found = np.asarray(self.system(values).evaluate(Point.start, by=self.parameter))
        return found[..., 0], found[..., 1]

    def balance(
        self, y: np.ndarray, values: np.ndarray | None = None, moving: np.ndarray | None = None
    ) -> Balance:
        """At a batch of states. With the mask `moving`, also slopes by those, then by the parameter."""
        system = self.system(values)
        if moving is None:
            return Balance(*_balance(system.fluxes(y)))
        found = np.asarray(system.linearise(_balance, y, axes(moving), self.parameter))
        if self.parameter is None:
            found = np.concatenate([found, np.zeros((*found.shape[:-1], 1))], axis=-1)
        return Balance(*found)

    def fluxes(self, y: np.ndarray) -> np.ndarray:
        """At one state, by arrow and group."""
        return np.asarray(self.system().fluxes(y[None]).arrows[0, ..., 0])

    def jacobians(self, y: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        everything = axes(np.ones(self.size, bool))
        return np.asarray(self.system(values).linearise(Fluxes.change, y, everything)[..., 1:])

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        return self.jacobians(y[None])[0]

    def diseases_in(self, present: np.ndarray) -> tuple[str, ...]:
        return tuple(d for d, members in self.carriers.items() if (members & present).any())
