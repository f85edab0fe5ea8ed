"""Each disease's own reproduction number: alone, and along a run."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import InputError, listing, unknown, warn
from ...model.diagram import Arrow, Diagram
from ...model.expression import number
from ...model.model import Model
from ...model.schedule import as_array
from ...model.scope import is_traced
from ...model.topology import head_counts, is_new_infection, membership, positions
from ...solve.run import Run
from ..dynamics import Dynamics
from ..system import freeze, import_terms, require_diseases
from .next_generation import next_generation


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
