"""What the numerical analyses add: equilibria that refute a claim, and states that defeat a proof."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...analysis.dynamics import Dynamics
from ...analysis.equilibria.equilibrium import Equilibrium, equilibria
from ...analysis.reproduction.periodic import periodic_r0
from ...analysis.reproduction.threshold import threshold_or_growth
from ...core.forcing import forcing
from ...core.model import Model
from ...core.schedule import values_at
from ...core.scope import derivatives, fluxes, state_scope
from ...core.topology import conditions
from ...errors import CoinfectError
from ...support.records import updated
from .region import Region

MARGIN = 1e-6  # by which a computed R0 must pass 1, far beyond its rounding
_TRIED = 2000


class Evidence(NamedTuple):
    """Only what is true of the model as it stands: nothing from rates that were held.

    Attributes:
        r0: The periodic one, if the model has a period. NaN if there is none.
        equilibria: The disease-free one first. There are none if rates change, or with imports.
        imports: Whether infection arrives from outside at a constant rate.
        is_smooth: Whether no rate jumps at the disease-free state, so that its eigenvalues count.
    """

    r0: float
    equilibria: list[Equilibrium]
    imports: bool = False
    is_smooth: bool = False

    @classmethod
    def of(cls, model: Model) -> "Evidence":
        diagram = model.diagram
        time = forcing(updated(model, about=replace(model.about, period=None)))  # as the rates are
        if any(event.when for event in diagram.events) or (time.varies and not time.period):
            return cls(np.nan, [])
        try:
            found = threshold_or_growth(model, 0.0)
            rows = list(np.reshape(found.free.state[0], (-1, *diagram.row_shape)))
            scope = state_scope(diagram, values_at(model.resolved_values(), 0.0), 0.0, rows)
            switches = [x for x in conditions(diagram) if diagram.reads([x]) & set(diagram.index)]
            is_smooth = all(np.all(scope.evaluate(tree) != 0) for tree in switches)
            if time.varies:
                return cls(float(periodic_r0(model)) if is_smooth else np.nan, [])
            r0 = float(found.r0[0]) if is_smooth else np.nan
            if np.any(found.imported[0]):
                change = derivatives(scope, fluxes(scope, rows), rows)
                imports = any(np.any(change[diagram.index[c]] > 0) for c in diagram.infected)
                return cls(r0 if imports else np.nan, [], imports)
            is_seeded = any(event.every for event in diagram.events)
            return cls(r0, []) if is_seeded else cls(r0, equilibria(model), False, is_smooth)
        except CoinfectError:
            return cls(np.nan, [])


def is_unstable(found: Equilibrium) -> bool:
    """Beyond any doubt from rounding."""
    return found.growth > MARGIN * np.abs(found.eigenvalues).max(initial=0) + 1e-12


def states_in(region: Region) -> np.ndarray:
    """Flattened states of the region, many of them near its faces."""
    equations, random = region.equations, np.random.default_rng(0)
    count = _TRIED if equations.size <= 40 else _TRIED // 10
    states = np.zeros((count, equations.size))
    shares = random.gamma(0.4, size=states.shape) + 1e-9
    shares[:, equations.infected] *= 10 ** random.uniform(-4, 0.5, (count, 1))
    for total in region.totals:
        members, low, high = sorted(total.members), float(total.low.value), float(total.high.value)
        size = low + (high - low) * random.beta(0.5, 0.5, count)
        own = shares[:, members] * (size / shares[:, members].sum(axis=1))[:, None]
        caps = [
            float(region.ceilings[i].value) if i in region.ceilings else np.inf for i in members
        ]
        kept, spare = np.minimum(own, caps), np.isinf(caps) * shares[:, members]
        excess = size - kept.sum(axis=1)  # goes to those with no ceiling
        states[:, members] = (
            kept + spare * (excess / np.maximum(spare.sum(axis=1), 1e-300))[:, None]
        )
    flat = np.zeros((count, equations.diagram.size))
    flat[:, equations.places] = states
    return flat


def changes(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each flattened state, the vector field, and the sum of its terms' sizes."""
    gains, losses = (side[..., 0] for side in Dynamics(model, 0.0).balance(states))
    return gains - losses, gains + losses
