"""Each disease's own numbers: alone, against an endemic rival, and along a run."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..errors import InputError, listing, unknown, warn
from ..model.diagram import Arrow, Diagram
from ..model.expression import number
from ..model.model import Model
from ..model.schedule import as_array
from ..model.scope import is_traced
from ..solve.run import Run
from .dynamics import Dynamics
from .equilibrium import Equilibrium
from .faces import closure, generic_state
from .next_generation import next_generation
from .system import freeze, import_terms, require_diseases
from .topology import head_counts, is_new_infection, membership, positions


def _dropped(diagram: Diagram, disease: str) -> set[str]:
    return {name for name in diagram.compartments if diagram.carried(name) - {disease}}


def _own_arrows(diagram: Diagram, disease: str) -> list[Arrow | None]:
    """What becomes of each arrow in a disease's sub-model. None if it is dropped.

    People who turn to another strain without contact, as by acquired resistance, still leave.
    """
    dropped = _dropped(diagram, disease)

    def own(arrow: Arrow, is_infection: bool) -> Arrow | None:
        if arrow.source in dropped:
            return None
        if arrow.target not in dropped:
            return arrow
        converts = disease in diagram.carried(arrow.source) - diagram.carried(arrow.target)
        return arrow._replace(target=None) if converts and not is_infection else None

    return list(map(own, diagram.arrows, map(bool, import_terms(diagram))))


def submodel(model: Model, disease: str) -> Model:
    """The model without the compartments that carry another disease.

    An arrow that turns this disease into another without contact stays, as an exit. Other arrows
    that touch those compartments go. Their people start among the uninfected instead, so the
    initial values become numbers.
    """
    if disease not in model.diseases:
        raise InputError(unknown("disease", disease, model.diseases))
    diagram, dropped = model.diagram, _dropped(model.diagram, disease)
    kept = tuple(name for name in diagram.compartments if name not in dropped)
    arrows = tuple(filter(None, _own_arrows(diagram, disease)))
    flows = {arrow.flow for arrow in arrows}
    rows = np.asarray(model.start()).reshape(len(diagram.compartments), -1)
    joined = membership(diagram).T @ membership(diagram)
    healthy = rows * np.array([[not diagram.carried(name)] for name in diagram.compartments])
    moved = joined @ (rows * np.array([[name in dropped] for name in diagram.compartments]))
    rows = rows + moved * healthy / np.maximum(joined @ healthy, 1e-300)
    smaller = replace(
        diagram,
        compartments=kept,
        arrows=arrows,
        definitions=tuple((name, number(0)) for name in sorted(dropped)) + diagram.definitions,
        diseases=((disease, tuple(name for name in model.diseases[disease] if name in kept)),),
        new_infections=diagram.new_infections
        and tuple(f for f in diagram.new_infections if f in flows),
    )
    initial = {
        name: as_array(rows[diagram.index[name]].reshape(diagram.row_shape)) for name in kept
    }
    about = replace(
        model.about,
        name=f"{model.name}_{disease}",
        initial=tuple((name, number(0)) for name in kept),
        totals=(),
    )
    return Model(model.values, initial, smaller, about)


def generation_matrices(
    dynamics: Dynamics, y: np.ndarray, rows: np.ndarray, new: Any, kept: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """F and V on `rows`, with the arrows `new` among the arrows `kept`."""
    kept = np.ones(len(new)) if kept is None else np.array(kept, float)
    block = np.ix_(rows, rows)
    gains = dynamics.balance(y, [*(kept * new), 0]).gain_slopes[:, :-1][block]
    return gains, gains - dynamics.balance(y, [*kept, 1]).jacobian[block]


def radius(new: np.ndarray, transitions: np.ndarray) -> float | None:
    """None if infection would never end."""
    if not len(new):
        return 0.0
    if np.linalg.eigvals(transitions).real.min() <= 1e-13 * np.abs(transitions).max():
        return None
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new))).max())


def r0_by_disease(dynamics: Dynamics, free: np.ndarray) -> dict[str, float | None]:
    """The R0 of each sub-model. All share the whole model's disease-free state."""
    diagram, numbers = dynamics.diagram, {}
    new = [is_new_infection(diagram, arrow) for arrow in diagram.arrows]
    for disease, members in dynamics.carriers.items():
        dropped = _dropped(diagram, disease)
        kept = [arrow is not None for arrow in _own_arrows(diagram, disease)]
        rows = members & ~dynamics.mask(dropped)
        numbers[disease] = radius(*generation_matrices(dynamics, free, rows, new, kept))
    return numbers


def _why_no_resident(dynamics: Dynamics, disease: str) -> str:
    diagram, members = dynamics.diagram, dynamics.carriers[disease]
    if len(diagram.diseases) == 1:
        return "the model has no other disease."
    if not (closure(dynamics, ~members) & members).any():
        return "the search found no equilibrium at which only other diseases are endemic."
    fluxes = dynamics.balance(generic_state(dynamics, ~members)).fluxes
    flows = [
        arrow.flow
        for arrow, flux in zip(diagram.arrows, fluxes, strict=True)
        if flux.max() > 0 and disease in diagram.carried(arrow.target)
    ]
    return (
        f"people come to carry it without contact, through {listing(dict.fromkeys(flows))}, so no "
        "other disease can be endemic without it."
    )


def invasion_numbers(
    dynamics: Dynamics, found: list[Equilibrium]
) -> tuple[dict[str, float | None], dict[str, str]]:
    """For each disease, its number where the others are endemic, and a sentence on it."""
    diagram, notes = dynamics.diagram, {}
    numbers: dict[str, float | None] = {}
    for disease, members in dynamics.carriers.items():

        def holds(resident: Equilibrium, members: np.ndarray = members) -> bool:
            others = dynamics.live & ~members & ~resident.face.members
            block = dynamics.balance(resident.vector).jacobian[np.ix_(others, others)]
            return bool((np.r_[resident.spectrum.within, np.linalg.eigvals(block)].real < 0).all())

        residents = [e for e in found if e.diseases and not (e.face.members & members).any()]
        if not residents:
            numbers[disease], notes[disease] = (
                None,
                f"Not defined: {_why_no_resident(dynamics, disease)}",
            )
            continue
        resident = max(residents, key=lambda e: (holds(e), e.vector @ dynamics.infected))
        new = [is_new_infection(diagram, arrow, disease) for arrow in diagram.arrows]
        numbers[disease] = radius(*generation_matrices(dynamics, resident.vector, members, new))
        notes[disease] = (
            f"Taken at equilibrium {found.index(resident) + 1}, of {listing(resident.diseases)}."
        )
        if numbers[disease] is None:
            notes[disease] = "Not defined: its infection would never end in some compartment."
        elif not holds(resident):
            notes[disease] += (
                " That one is unstable even without the invader, so it may never be seen."
            )
    return numbers, notes


@jax.jit
def effective_numbers(model: Model, times: Any, states: Any) -> dict[str, Any]:
    diagram = model.diagram
    totals = [n for n in diagram.defined if n == "N" or n.endswith(".N")]

    def at(moment: tuple[Any, Any]) -> dict[str, Any]:
        system, y = freeze(model, moment[0]), moment[1].ravel()
        scope, numbers = system.scope(y), {}
        held: dict[Any, Any] = {name: scope[name] for name in totals}
        held |= {tree: scope.evaluate(tree) for tree in head_counts(diagram)}
        for disease, members in diagram.diseases:
            without = y.at[positions(diagram, members)].set(0.0)
            found = next_generation(system, without, disease, held)
            numbers[disease] = jnp.where(found.smooth & found.ends, found.number, jnp.nan)
        return numbers

    return jax.lax.map(at, (times, states))


def rt(run: Run) -> dict[str, Array]:
    """Each disease's effective reproduction number at the run's times, schedules included."""
    require_diseases(run.model)
    numbers = effective_numbers(run.model, run.times, run.states)
    if not is_traced(numbers) and (gaps := [d for d, v in numbers.items() if np.isnan(v).any()]):
        warn(
            f"Rt of {listing(gaps)} is NaN at some times: infection never ends in one of its "
            "compartments, or sustains itself there, or a rate has no finite slope where no one "
            "carries it."
        )
    return {disease: numbers[disease] for disease in run.model.diseases}
