"""Runs that start at a stable equilibrium: a study's `settle`, and PEtab's preequilibration."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.diagram import Diagram
from ..core.model import Model
from ..core.topology import carriers, mask, membership
from ..errors import CoinfectError, ComputationError, listing, quote
from ..support.arrays import Array, is_traced, library, on_device, stop_gradient
from ..support.document import Location
from ..support.records import Record, static
from . import linalg, steady
from .linalg import Matrices, Vectors, times
from .reproduction.by_disease import submodel
from .reproduction.disease_free import restricted_to
from .reproduction.scans import in_batches, r0_many
from .steady import TRACE, Restricted, Scales
from .system import States, System

_SEED = 1e-6  # of its population and group: the least in each infected state as the search starts
_LEAST = 1e-12  # and at any later step


class Fault(IntEnum):
    """Why there is no equilibrium to start from. Of several, the first is given."""

    NONE = 0
    PRODUCED = 1
    EXTINCT = 2
    RESTLESS = 3
    ABSENT = 4
    UNSTABLE = 5
    PATH = 6


REASONS = {
    Fault.RESTLESS: "the model comes to no rest. It cycles, or a population grows or shrinks for ever",
    Fault.EXTINCT: "a population dies out. Check that births make up for deaths",
    Fault.UNSTABLE: "the equilibrium is not stable, so a run would cycle round it or leave it",
    Fault.PATH: "there is a whole range of equilibria, and no conserved total picks one",
}


class Settled(NamedTuple):
    """Each has a first axis of the system's batch."""

    state: States  # where there is a fault, a stand-in that can be solved from
    fault: Array
    present: Array  # whether anyone carries each disease
    entered: Array  # whether people enter each state that must stay empty


def _search(still: Restricted, scales: Scales, diseases: np.ndarray) -> tuple[Vectors, Matrices]:
    """A point near the equilibrium, and its Jacobian. `diseases` has each one's mask as a row.

    If a disease dies out, the search starts again with nine in ten people infected, which finds an
    endemic state below R0 = 1 too.
    """
    Carry = tuple[Vectors, Matrices, Array, Array]
    xp, diagram, x0 = library(still.system), still.system.diagram, still.start
    together = np.kron(membership(diagram).T @ membership(diagram), np.eye(diagram.width))
    seeds = together[np.ix_(still.free, still.free)] * diseases.any(axis=0)
    counts = seeds.sum(axis=1, keepdims=True)
    light = xp.where(x0 @ seeds > 0, xp.maximum(x0, _SEED * x0 @ seeds), x0)
    heavy = x0 * np.where(counts.T > 0, 0.1, 1.0) + 0.9 * x0 @ (seeds / np.maximum(counts, 1))

    def attempt(carry: Carry) -> Carry:
        near, _, is_done, count = carry
        first = xp.where(is_done, near, xp.where(count == 0, light, heavy))
        near, slope = steady.approach(still, first, scales, is_done, _LEAST * seeds)
        carried = 1.0 * (near > 100 * _LEAST * still.sizes(near)) @ diseases.T
        return near, slope, (carried > 0).all(axis=1, keepdims=True), count + 1

    def goes_on(carry: Carry) -> Array:
        return ~carry[2].all() & (carry[3] < 2)

    first: Carry = (light, scales.slope, np.zeros((len(x0), 1), bool), np.zeros((), int))
    return linalg.repeat_while(goes_on, attempt, first, is_traced(first))[:2]


def _is_stable(slope: Matrices, among: Array, scales: Scales, conserved: Array) -> Array:
    """Whether all that disturbs the states `among` dies away, apart from changes to conserved totals."""
    inside = among[:, :, None] & among[:, None, :]
    scaled = slope * scales.units / scales.fastest[..., None]
    matrix = library(slope).where(inside, scaled, -linalg.identity_like(slope))
    growth = linalg.eigenvalues(matrix).real
    return (growth.max(axis=1) < 1e-9) & ((growth > -1e-13).sum(axis=1) <= conserved)


def _entered(still: Restricted, x: Vectors, scales: Scales) -> Array:
    """Whether people enter each state, at `x`."""
    size = library(still.system).maximum(still.sizes(x), 1e-9 * scales.people).max(axis=1)
    gains = still.system.fluxes(still.state(x)).gains()[..., 0]
    return gains > 1e-16 * scales.fastest * size[:, None]


def _settle(moving: Restricted, kept: np.ndarray, diseases: np.ndarray, seeded: bool) -> Settled:
    """`diseases` has a mask of the free states for each that must be present.

    Unless `seeded`, stability is not asked of states that stay empty for want of a seed.
    """
    system, free, start = moving.system, moving.free, moving.state(moving.start)
    xp, still = library(system), Restricted(stop_gradient(system), stop_gradient(start), free)
    scales, x0, infected = Scales.of(still), still.start, diseases.any(axis=0, keepdims=True)
    near, slope = _search(still, scales, diseases)
    chord, conserved = steady.chord_at(near, slope, scales)
    state = steady.refine(moving, chord)

    x = stop_gradient(state)[:, free]
    sizes = xp.maximum(still.sizes(x), 1e-9 * scales.people)
    is_found = steady.is_at_rest(still, x, scales) & steady.is_near(still, x, chord, scales)
    is_found &= (x >= -1e-9 * sizes).all(axis=1) | system.diagram.signed
    # The totals are read off the Jacobian at the end, so they must have held on the way too.
    drift = times(chord.projector, still.field((x0 + near) / 2))
    is_conserved = (abs(drift) <= 1e-8 * scales.fastest * (sizes + scales.people)).all(axis=1)
    is_stranded = steady.is_at_rest(still, near, scales) & ~is_conserved

    is_held = (abs(x) if system.diagram.signed else x) > TRACE * sizes
    holders = xp.where(is_stranded[:, None], near > 100 * _LEAST * sizes, is_held)
    present = 1.0 * holders @ diseases.T > 0
    is_host = still.sizes(np.asarray(infected, float)) > 0
    is_extinct = (is_host & (still.sizes(near) < 1e-9 * still.sizes(x0))).any(axis=1)
    # A loss to another strain may be why all died out, so then look where some are infected.
    is_lost = is_extinct | ~present.all(axis=1)
    probe = xp.where(is_lost[:, None], x0 + 1e-3 * scales.people * infected, x * is_held)
    entered = _entered(still, probe, scales) & ~kept[None]
    faults = {
        Fault.PRODUCED: entered.any(axis=1),
        Fault.EXTINCT: is_extinct,
        Fault.RESTLESS: ~is_found & ~is_stranded,
        Fault.ABSENT: ~present.all(axis=1),
        Fault.UNSTABLE: ~_is_stable(slope, seeded | (near != 0), scales, conserved),
        Fault.PATH: ~is_conserved,
    }
    fault = xp.select(list(faults.values()), list(map(int, faults)), 0)
    # Rounding errors go, since the solver's tolerance follows the smallest value. Derivatives stay.
    state = moving.state(state[:, free] - x * ~is_held)
    return Settled(xp.where(fault[:, None] == 0, state, start), fault, present, entered)


def initial_values(diagram: Diagram, state: Array) -> dict[str, Array]:
    """Flattened states by compartment, with any leading axes kept."""
    width, shape = diagram.width, (*state.shape[:-1], *diagram.row_shape)
    return {
        name: diagram.without_spares(name, state[..., i * width : (i + 1) * width].reshape(shape))
        for i, name in enumerate(diagram.compartments)
    }


def steady_state(model: Model) -> tuple[Array, Array]:
    """The flattened state at which a run of the model comes to rest, and its `Fault`."""
    system, everything = (
        System(model, 0.0, importing=tuple(model.diseases)),
        np.ones(model.diagram.size, bool),
    )
    with np.errstate(all="ignore"):
        moving = Restricted(system, system.start(), everything)
        found = _settle(moving, everything, np.zeros((0, len(everything)), bool), seeded=False)
    return found.state[0], found.fault[0]


class Settling(Record):
    """The rule that runs start at the stable equilibrium with just `diseases`, as rates are at t = 0."""

    diseases: tuple[str, ...] = static()

    def _find(self, system: System) -> Settled:
        diagram = system.diagram
        others = [name for name, _ in diagram.diseases if name not in self.diseases]
        kept = ~mask(diagram, carriers(diagram, others))
        own = [mask(diagram, carriers(diagram, [name])) & kept for name in self.diseases]
        with np.errstate(all="ignore"):
            masks = np.array(own, bool).reshape(len(own), diagram.size)
            moving = restricted_to(system, kept)
            return _settle(moving, kept, masks[:, moving.free], seeded=True)

    def _system(self, model: Model, points: Mapping[str, Array]) -> System:
        return System(model, 0.0, dict(points), importing=self.diseases)

    def start(self, model: Model) -> tuple[dict[str, Array], Array]:
        """The initial values of a model whose values may be traced, and whether they are settled."""
        found = self._find(self._system(model, {}))
        return initial_values(model.diagram, found.state[0]), found.fault[0] == Fault.NONE.value

    def __call__(self, model: Model) -> Model:
        """For derivatives, where the equilibrium is known to exist."""
        return model.with_values(self.start(model)[0])

    def starts(
        self, model: Model, points: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """`points` with each run's initial values added, and whether each run is settled."""
        states, faults = in_batches(
            lambda s: list(self._find(s)[:2]), self._system(model, points), threads=False
        )
        values = initial_values(model.diagram, states)
        return {**points, **{k: np.asarray(v) for k, v in values.items()}}, faults == Fault.NONE

    def settled(self, model: Model, place: Location) -> Model:
        """The model, starting from its equilibrium. Raises `ComputationError` if it has none."""
        values, is_settled = self.start(model)
        if not is_traced(is_settled) and not is_settled:
            raise ComputationError(f"{place}: {self.why_not(model)}")
        return on_device(model.with_values(values))

    def why_not(self, model: Model) -> str:
        """In words, why the model has no such equilibrium."""
        diagram, found = model.diagram, self._find(self._system(model, {}))
        fault = Fault(int(found.fault[0]))
        if fault == Fault.PRODUCED:
            entered = np.repeat(diagram.compartments, diagram.width)[found.entered[0]]
            others = sorted(diagram.carried(str(entered[0])) - set(self.diseases))
            reason = (
                f"{listing(others)} arises without contact, as people enter {quote(entered[0])}. "
                "Add it to settle, or make that rate 0 at t = 0"
            )
        elif fault == Fault.ABSENT:
            absent = self.diseases[int(found.present[0].argmin())]
            reason = _why_absent(model, absent, len(self.diseases) > 1)
        else:
            reason = REASONS.get(fault, "the search for one is at the edge of failing")
        wanted = f"just {listing(self.diseases)}" if self.diseases else "no disease"
        return f"settle finds no stable equilibrium with {wanted}, since {reason}."


def _why_absent(model: Model, disease: str, has_rivals: bool) -> str:
    try:
        r0 = float(r0_many(submodel(model, disease), {"t": np.zeros(1)}, 0.0)[0][0])
    except CoinfectError:
        r0 = np.nan
    if r0 <= 1:
        return (
            f"{quote(disease)} dies out: its R0 is {r0:.3g}. "
            "Raise its transmission, or leave it out of settle"
        )
    cause = "the other diseases keep it out" if has_rivals else "it runs out of people to infect"
    known = f", although its R0 alone is {r0:.3g}: {cause}" if r0 > 1 else ""
    return f"{quote(disease)} dies out{known}. Change the model, or leave it out of settle"
