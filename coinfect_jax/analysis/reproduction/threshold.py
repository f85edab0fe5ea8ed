"""R0 and its elasticities, with the reasons why a model may have none."""

import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csgraph

from ...errors import NotApplicableError, listing, quote, warn
from ...model.diagram import Arrow
from ...model.model import Model
from ...model.schedule import Schedule
from ...model.scope import add, is_traced
from ...model.topology import (
    entries,
    gained,
    is_new_infection,
    needs_contact,
    positions,
    reachable,
    tallies,
)
from ...support.document import Location
from ...support.runtime import quick_jit
from ..system import State, System, freeze, require_diseases
from .disease_free import DiseaseFree, disease_free
from .next_generation import Generation, next_generation


class Threshold(NamedTuple):
    """R0 with all that went into it."""

    r0: Float[Array, ""]  # NaN if it is not defined
    free: DiseaseFree
    generation: Generation
    imported: Float[Array, " arrows"]  # each arrow's rate without contact
    relapses: Any  # the arrows whose rate without contact cannot be import
    unlisted: Any  # the arrows that infect through a compartment that is listed under no disease


def _without_contact(system: System, y: State) -> tuple[Any, Any]:
    """Each arrow's rate without contact, and whether that is relapse and not import.

    It is relapse if it befalls those who have been infected more than those who never were, and by
    more than their greater susceptibility explains.
    """
    diagram = system.diagram
    imported = [jnp.max(jnp.asarray(rate)) for rate in system.rates(y)[1]]
    crowded = system.rates(y + y.mean())
    by_contact = {
        a: jnp.max(jnp.asarray(x - own)) for a, x, own in zip(diagram.arrows, *crowded, strict=True)
    }
    naive = entries(diagram)
    after = reachable([(a.source, a.target) for a in diagram.arrows], diagram.infected)
    recovered = after - naive - set(diagram.infected)

    def is_relapse(arrow: Arrow, rate: Any) -> Any:
        if arrow.source not in recovered:
            return False
        usual = [
            jnp.where((other.flow == arrow.flow) & (theirs > 0), jnp.inf, theirs)
            * jnp.fmax(1.0, by_contact[arrow] / (by_contact[other] + 1e-300))
            for other, theirs in zip(diagram.arrows, imported, strict=True)
            if other.source in naive and gained(diagram, other) & gained(diagram, arrow)
        ]
        return rate > add(usual) * (1 + 1e-9)

    return jnp.stack(imported), jnp.array(list(map(is_relapse, diagram.arrows, imported)))


def threshold(model: Model, at: Any) -> Threshold:
    system = freeze(model, at)
    free = disease_free(system)
    generation = next_generation(system, free.state)
    imported, relapses = _without_contact(system, jax.lax.stop_gradient(free.state))
    y = jax.lax.stop_gradient(free.state)
    empty = (y <= 1e-12 * y.sum()).at[positions(system.diagram, system.diagram.infected)].set(False)
    unlisted = (imported == 0) & (_without_contact(system, y + empty * y.mean())[0] > 0)
    defined = (
        ~unlisted.any()
        & free.settled
        & free.survives
        & generation.smooth
        & generation.ends
        & ~relapses.any()
    )
    number = generation.number * jnp.where(defined, 1.0, jnp.nan)
    return Threshold(number, free, generation, imported, relapses, unlisted)


_threshold = jax.jit(threshold)


def checked_threshold(model: Model, at: Any) -> Threshold:
    """Raises where R0 is not defined, unless a JAX transformation hides the values."""
    check_model(model, at)
    result = _threshold(model, at if is_traced(at) else float(at))
    if not is_traced(result):
        refuse_if_undefined(model, result)
    return result


def check_model(model: Model, at: Any) -> None:
    require_diseases(model)
    if not is_traced(at):
        Location("at").real(at)
    if not any(is_new_infection(model.diagram, arrow) for arrow in model.diagram.arrows):
        raise model.about.place.at("[diseases]", "diseases").error(
            "no arrow leads from an uninfected compartment into an infected one, so there are no "
            'new infections. Check the lists, or name the flows in new_infections = ["..."].',
            NotApplicableError,
        )


def checked_free_state(model: Model, at: float) -> State:
    """The disease-free state. Unlike R0, it exists where infection sustains itself."""
    check_model(model, at)
    result = _threshold(model, float(at))
    if not self_sustaining(model, result):
        refuse_if_undefined(model, result)
    return result.free.state


def self_sustaining(model: Model, result: Threshold) -> str:
    """If all that keeps R0 from being defined is infection that multiplies unaided, an account of it."""
    diagram, free, generation = model.diagram, result.free, result.generation
    is_sound = free.settled and free.survives and generation.smooth
    if generation.ends or not is_sound or np.any(result.relapses) or np.any(result.unlisted):
        return ""
    growth = -np.asarray(generation.transitions)
    count, labels = csgraph.connected_components(growth != 0, connection="strong")
    cycles = [np.flatnonzero(labels == k) for k in range(count)]
    rates = [np.linalg.eigvals(growth[np.ix_(cycle, cycle)]).real.max() for cycle in cycles]
    if max(rates) <= 1e-13 * np.abs(growth).max():
        return ""
    width = len(diagram.groups) or 1
    names = list(dict.fromkeys(diagram.infected[i // width] for i in cycles[np.argmax(rates)]))
    flows = dict.fromkeys(
        arrow.flow
        for arrow in diagram.arrows
        if arrow.target in names
        and not diagram.carried(arrow.source)
        and not is_new_infection(diagram, arrow)
        and needs_contact(diagram, arrow.rate, names)
    )
    usual = dict.fromkeys(
        arrow.flow for arrow in diagram.arrows if is_new_infection(diagram, arrow)
    )
    return (
        f"{listing(names)} {'sustains itself' if len(names) == 1 else 'sustain themselves'} through "
        f"{listing(flows)}, and would grow at the rate {max(rates):.4g} with no new infections. So "
        "the disease-free state is unstable however little is transmitted. For a number that "
        f"counts this growth too, add new_infections = {json.dumps([*usual, *flows], ensure_ascii=False)}."
    )


def refuse_if_undefined(model: Model, result: Threshold) -> None:
    place, diagram = model.about.place, model.diagram
    if np.any(result.relapses):
        arrow = diagram.arrows[int(np.argmax(result.relapses))]
        place = place.entry("flow", "flows", arrow.flow)
        problem = (
            f"people in {quote(arrow.source)} fall ill without contact, so they still carry "
            f"{listing(sorted(gained(diagram, arrow)))}. List {quote(arrow.source)} under that "
            "disease in [diseases]."
        )
    elif np.any(result.unlisted) and result.free.settled:
        arrow = diagram.arrows[int(np.argmax(result.unlisted))]
        place = place.entry("flow", "flows", arrow.flow)
        sources = [
            c
            for c in model.compartments
            if not diagram.carried(c) and needs_contact(diagram, arrow.rate, [c])
        ]
        problem = (
            f"this infection comes from {listing(sources, last='or')}, which is listed under no disease. "
            "List every compartment that transmits, vectors and water too, in [diseases]."
        )
    elif not (result.free.settled and result.free.survives):
        problem = (
            "without infection the population grows for ever, dies out or never settles, so there "
            "is no disease-free state. Balance births and deaths, as in "
            '"-> S: mu * N" with "* ->: mu", or leave both out.'
        )
    elif not result.generation.smooth:
        problem = (
            "a rate has no finite slope at the disease-free state, as with sqrt(I), so the "
            "next-generation matrix does not exist."
        )
    elif account := self_sustaining(model, result):
        problem = account
    elif not result.generation.ends:
        problem = (
            "infection never ends in some compartment, so R0 would be infinite. Give each "
            "compartment in [diseases] a way out."
        )
    else:
        return
    raise place.error(f"R0 is not defined: {problem}", NotApplicableError)


def r0(model: Model, *, at: Any = 0.0) -> Float[Array, ""]:
    """The basic reproduction number, with schedules held at their value at the time `at`.

    Where it is not defined, this raises `NotApplicableError`, or under a JAX transformation
    returns NaN.
    """
    return checked_threshold(model, at).r0


def disease_free_state(model: Model, *, at: float = 0.0) -> dict[str, Array]:
    """The state at which R0 is taken, by compartment."""
    state = checked_threshold(model, at).free.state
    return dict(zip(model.compartments, state.reshape(-1, *model.diagram.row_shape), strict=True))


@quick_jit
def _with_slopes(model: Model, at: Any) -> tuple[dict[str, Any], Threshold]:
    def scaled(factors: dict[str, Any]) -> tuple[Any, Threshold]:
        values = {
            name: value.scaled(factors[name])
            if isinstance(value, Schedule)
            else value * factors[name]
            for name, value in model.parameters.items()
        }
        result = threshold(model.with_values(values), at)
        return result.r0, result

    return jax.grad(scaled, has_aux=True)(dict.fromkeys(model.parameters, 1.0))


def with_elasticities(model: Model, at: float) -> tuple[Threshold, dict[str, float]]:
    """There are none, and R0 is NaN, where infection sustains itself."""
    check_model(model, at)
    slopes, result = jax.tree.map(np.asarray, _with_slopes(model, float(at)))
    if self_sustaining(model, result):
        return result, {}
    refuse_if_undefined(model, result)
    number = float(result.r0)
    if result.generation.tied:
        warn(
            "R0 is the larger of two equal numbers, so it has no derivative here. "
            "The elasticities are a mixture of those on either side."
        )
    if number == 0:
        warn("R0 is 0, so its elasticities are not defined.")
    return result, {k: float(slopes[k]) / (number or np.nan) + 0.0 for k in model.parameters}


def r0_elasticities(model: Model, *, at: float = 0.0) -> dict[str, float]:
    """p/R0 times dR0/dp for each parameter, the movement of the disease-free state included.

    A schedule, or a value by group, is scaled as a whole.
    """
    result, elasticities = with_elasticities(model, at)
    refuse_if_undefined(model, result)
    return elasticities


def assumptions(model: Model, result: Threshold, at: float) -> list[str]:
    """What R0 took for granted in this model, in sentences."""
    notes = []
    if result.free.conserved:
        notes.append(
            "The disease-free state is not unique, as in a closed population. This is the one "
            "reached from the initial state, with the infected shared out among the uninfected."
        )
    return notes + held_and_left_out(model, at, result.imported)


def held_and_left_out(model: Model, at: float, imported: Any) -> list[str]:
    """`imported` is each arrow's rate without contact."""
    diagram, notes = model.diagram, []
    if scheduled := model.scheduled:
        notes.append(f"Schedules are held at their value at t = {at:g}: {listing(scheduled)}.")
    if diagram.uses_time:
        notes.append(f"Rates that use t are held at their value at t = {at:g}.")
    pairs = zip(diagram.arrows, np.asarray(imported), strict=True)
    if flows := dict.fromkeys(arrow.flow for arrow, rate in pairs if rate > 0):
        notes.append(
            f"Imported infection, which needs no contact, is left out of {listing(flows)}."
        )
    if counters := tallies(diagram):
        notes.append(f"Compartments that only count keep their initial value: {listing(counters)}.")
    return notes
