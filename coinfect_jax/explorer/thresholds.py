"""Reproduction numbers that keep up with a slider.

At rest they are found as `analyse` finds them. While a slider moves, compiled code follows the
equilibria of that search, which is ten times as quick. It is compiled in the background.
"""

import threading
from collections.abc import Callable

import numpy as np

from ..analysis.dynamics import Dynamics
from ..analysis.equilibria.equilibrium import (
    Equilibrium,
    default_starts,
    equilibria_on,
    followed,
)
from ..analysis.equilibria.faces import faces_of
from ..analysis.equilibria.invasion import invasion_numbers, resident_for
from ..analysis.reproduction.by_disease import r0_by_disease
from ..analysis.reproduction.next_generation import Counting, next_generation
from ..analysis.reproduction.periodic import periodic_r0
from ..analysis.reproduction.threshold import Threshold, checked_threshold, held_at, threshold
from ..analysis.system import System
from ..core.forcing import forcing
from ..core.model import Model
from ..support import limits
from ..support.arrays import Array, jax

_MOST_COMPILED = 60  # states
Numbers = dict[str, float]  # by label; NaN if one is not defined, or not known yet
_Quick = Callable[[Model, dict[str, np.ndarray]], tuple[Array, dict[str, Array], dict[str, Array]]]


def _alone(system: System, whole: Threshold) -> dict[str, Array]:
    return r0_by_disease(system, whole.free.state) if len(system.model.diseases) > 1 else {}


def _possible_residents(dynamics: Dynamics) -> list[Equilibrium]:
    """The equilibria with some diseases, but not all. Only those bear on invasion numbers."""
    faces = faces_of(dynamics)
    partial = [
        subspace
        for subspace in faces.subspaces
        if 0 < len(dynamics.diseases_in(subspace.members)) < len(dynamics.carriers)
    ]
    return equilibria_on(dynamics, faces._replace(subspaces=partial), default_starts(dynamics))


class Thresholds:
    def __init__(self, model: Model) -> None:
        self._period, self._diseases = forcing(model).period, list(model.diseases)
        self._held = " at t = 0" if self._period else held_at(model, 0.0)
        self._residents: dict[str, Equilibrium] = {}  # by the invader
        self._compiled: dict[tuple[object, ...], _Quick | None] = {}

    def _labelled(
        self,
        whole: Array,
        alone: dict[str, Array],
        invasion: dict[str, float | None],
        periodic: float = np.nan,
    ) -> Numbers:
        numbers = {}
        if self._period:
            numbers["periodic R0"] = periodic
        numbers[f"R0{self._held}"] = float(whole[0])
        if not alone:  # there is one disease
            return numbers
        for disease in self._diseases:
            numbers[f"R0 of {disease} alone"] = float(alone[disease][0])
        for disease in self._diseases:
            number = invasion.get(disease)
            if number is None:
                number = np.nan
            numbers[f"invasion number of {disease}"] = number
        return numbers

    def at_rest(self, model: Model) -> Numbers:
        periodic = float(periodic_r0(model)) if self._period else np.nan
        whole, dynamics = checked_threshold(model, 0.0), Dynamics(model, 0.0)
        found = []
        if len(self._diseases) > 1 and dynamics.size <= limits.EQUILIBRIUM_STATES:
            found = _possible_residents(dynamics)
        residents = {d: resident_for(dynamics, found, d) for d in self._diseases}
        self._residents = {d: resident[0] for d, resident in residents.items() if resident}
        if self._key not in self._compiled and dynamics.size <= _MOST_COMPILED:
            self._compiled[self._key] = None
            arguments = self._key, model.bare(), self._residents
            threading.Thread(target=self._compile, args=arguments).start()
        invasion = invasion_numbers(dynamics, found)[0] if found else {}
        return self._labelled(whole.r0, _alone(dynamics.system(), whole), invasion, periodic)

    def moving(self, model: Model) -> Numbers:
        if quick := self._compiled.get(self._key):
            starts = {d: resident.vector for d, resident in self._residents.items()}
            whole, alone, invasion = jax.device_get(quick(model.bare(), starts))
            if np.isfinite(whole[0]):
                return self._labelled(whole, alone, {d: float(x[0]) for d, x in invasion.items()})
        checked = checked_threshold(model, 0.0)  # which says why, if there is no R0
        return self._labelled(checked.r0, _alone(System(model, 0.0), checked), {})

    @property
    def _key(self) -> tuple[object, ...]:
        return tuple((d, each.subspace.members.tobytes()) for d, each in self._residents.items())

    def _compile(
        self, key: tuple[object, ...], model: Model, residents: dict[str, Equilibrium]
    ) -> None:
        @jax.jit
        def quick(
            model: Model, starts: dict[str, np.ndarray]
        ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
            system = System(model, 0.0)
            whole, invasion = threshold(system), {}
            for disease, resident in residents.items():
                state = followed(system, resident.subspace, starts[disease])
                counting = Counting.of(model.diagram, disease)
                invasion[disease] = next_generation(system, state[None], counting).if_defined
            return whole.r0, _alone(system, whole), invasion

        quick(model, {disease: resident.vector for disease, resident in residents.items()})
        self._compiled[key] = quick
