"""Refusing a bad model before anything compiles."""

from __future__ import annotations

import graphlib
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..errors import UnknownNameError, listing, quote, unknown, warn
from ..support.document import Location
from .expression import FUNCTIONS, Expr, Functions, name, parse
from .schedule import Schedule, values_at
from .scope import Scope, arrow_rates, state_scope, with_library

if TYPE_CHECKING:
    from .model import Model


def in_order(formulas: Mapping[str, Expr], places: Mapping[str, Location]) -> list[str]:
    """The names of `formulas`, each after those that it uses."""
    graph = {key: [n for n in tree.names() if n in formulas] for key, tree in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        place = next(places[key] for key in cycle if key in places)
        raise place.error(
            f"a cycle: {' needs '.join(map(quote, cycle[:10]))}. Write one of them without the others."
        ) from None


def use_own_names(model: Model, tree: Expr) -> Expr:
    return tree.substitute({alias: name(own) for alias, own in model.about.aliases})


def known_names(model: Model) -> list[str]:
    return [*model.compartments, *model.parameters, *model.diagram.defined, "t"]


def check_expression(model: Model, tree: Expr, known: Collection[str], place: Location) -> None:
    for node in tree.walk():
        if node.op == "name" and node.value not in known:
            if node.value in model.flows:
                raise place.error(
                    f"{quote(node.value)} is a flow, which cannot be used here. "
                    "Name its rate in [define] and use that."
                )
            if node.value == "pi":
                raise place.error(
                    'unknown name "pi". Add pi = 3.141592653589793 to [parameters].',
                    UnknownNameError,
                )
            raise place.error(unknown("name", node.value, known), UnknownNameError)
        if node.op == "pick" and node.value not in model.groups:
            raise place.error(unknown("group", node.value, model.groups))


def check_names(model: Model) -> None:
    """Every name is known, and is of a kind that may be used where it stands."""
    diagram, file = model.diagram, model.about.place
    known = dict.fromkeys(known_names(model))
    for key, tree in diagram.definitions:
        check_expression(model, tree, known, file.entry("definition", "define", key))
    for arrow in diagram.arrows:
        check_expression(model, arrow.rate, known, file.entry("flow", "flows", arrow.flow))
    places = {c: file.entry("compartment", "compartments", c) for c in model.compartments}
    for key, tree in model.about.initial:
        check_expression(model, tree, known, places[key])
    in_order(diagram.defined | dict(model.about.initial), places)
    varying = {*model.compartments, *model.scheduled, "t"}
    for key, value in model.parameters.items():
        place = file.entry("parameter", "parameters", key)
        for link in value.links if isinstance(value, Schedule) else ():
            check_expression(model, link.tree, known, place)
            if wrong := sorted(diagram.reads([link.tree]) & varying):
                raise place.error(
                    f"a schedule's entries must be constant, but {quote(link.tree)} "
                    f"uses {listing(wrong)}, which can change with time."
                )


def check_values(model: Model, changed: Iterable[str] = ()) -> None:
    """Schedules run forwards, and no initial value or rate is negative or undefined."""
    diagram, file = model.diagram, model.about.place
    after = f" after setting {listing(changed)}" if changed else ""
    _check_link_shapes(model)
    _, values = with_library(model.resolved_values())
    times = {0.0}
    for key in model.scheduled:
        knots, place = values[key], file.entry("parameter", "parameters", key)
        if not (np.isfinite(knots.times).all() and np.isfinite(knots.values).all()):
            raise place.error(f"an entry of its schedule is not a finite number{after}.")
        if not knots.in_order():
            raise place.error(
                f"its times must increase, but are {quote(knots.times.tolist())}{after}."
            )
        by_knot = knots.values.reshape(len(knots.times), -1)
        times.update(knots.times[np.r_[by_knot.argmin(0), by_knot.argmax(0)]].tolist())
    state = model.start(values)
    for key, row in zip(model.compartments, state, strict=True):
        # Rounding may leave "total - a - b" just below zero.
        if not (
            np.isfinite(row).all() and (diagram.signed or row.min() >= -1e-14 * np.abs(state).max())
        ):
            raise file.entry("compartment", "compartments", key).error(
                f"its initial value is {row.min():g}{after}. It must be a number that is not negative."
            )
    # A few people everywhere reveal a negative rate that an empty compartment would hide.
    mixed = 0.999 * state + 0.001 * state.mean(axis=0, keepdims=True)
    for t in sorted(times):
        for rows in (state, mixed):
            _check_rates(model, values_at(values, t, np), t, rows, after)


def check_totals(model: Model, *, strict: bool = True) -> None:
    """Combined models start with the same population."""
    if not model.about.totals:
        return
    scope = model.scope_at_start()
    totals = {key.split(".")[0]: scope.per_group(scope[key]) for key in model.about.totals}
    first, *others = totals.values()
    if all(np.allclose(first, other, rtol=1e-9, atol=0) for other in others):
        return
    sizes = ", ".join(f"{np.sum(total):,.10g} in {key}" for key, total in totals.items())
    problem = (
        f"the combined models' initial values must add up to the same total, but give {sizes}."
    )
    if strict:
        raise model.about.place.key("combine").error(f"{problem} Correct one.")
    warn(f"{model.about.place}: {problem} The others are scaled to the first.")


def _check_link_shapes(model: Model) -> None:
    scope = Scope(model.diagram, with_library(model.values)[1], xp=np)
    for key in model.scheduled:
        for link in model.values[key].links:
            with np.errstate(all="ignore"):
                by_group = np.ndim(scope.evaluate(link.tree)) > 0
            if by_group and (link.field == "times" or len(link.position) > 1):
                raise model.about.place.entry("parameter", "parameters", key).error(
                    f"{quote(link.tree)} differs between groups, but must be one number here."
                )


def _check_rates(model: Model, values: dict, t: float, rows: np.ndarray, after: str) -> None:
    diagram, file = model.diagram, model.about.place
    try:
        with np.errstate(all="ignore"):
            rates = arrow_rates(
                diagram, state_scope(diagram, values, np.float64(t), list(rows), xp=np)
            )
    except UnknownNameError as error:
        raise file.at("a Python rate").error(str(error)) from None
    for arrow, rate in zip(diagram.arrows, rates, strict=True):
        place, rate = file.entry("flow", "flows", arrow.flow), np.asarray(rate)
        if rate.shape not in ((), diagram.row_shape):
            raise place.error(f"its rate has the shape {rate.shape}, but must be one number.")
        if not np.isfinite(rate).all():
            raise place.error(
                f"its rate, {quote(arrow.rate)}, is not a finite number at t = {t:g}{after}. "
                "Look for a division by zero, or the log or root of a negative number."
            )
        if rate.min() < -1e-15 and not diagram.signed:
            raise place.error(
                f"its rate, {quote(arrow.rate)}, is negative at t = {t:g}{after}. Correct the "
                "values that it uses; for a flow the other way, turn the arrow round."
            )


def read_expression(
    model: Model, text: object, place: Location, functions: Functions = FUNCTIONS
) -> Expr:
    """An expression about a model, which may name its flows as well."""
    tree = use_own_names(model, parse(text, place, functions))
    check_expression(model, tree, dict.fromkeys([*known_names(model), *model.flows]), place)
    return tree
