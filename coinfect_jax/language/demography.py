"""Finding the births and background deaths that combined models share under other names.

`parts.py` shares the flows that have the same name in several models. But equations do not name
their flows. So `match_by_rate` runs first, and gives one name to those with the same rate. Rates are
compared as written, in `canonical` form, and never by their parameters' values.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..core.diagram import Arrow
from ..core.expression import Expr, total
from ..core.model import Model
from ..core.operators import canonical
from ..core.topology import tallies
from ..errors import listing, quote, warn
from ..support.document import Location
from .misprints import is_drain

if TYPE_CHECKING:
    from .parts import Part


def shares_by_rate(model: Model) -> bool:
    """Whether a combination with this model matches births and deaths by rate, as well as by name."""
    return model.about.from_equations or bool(model.diagram.populations or model.diagram.stages)


def _summands(rate: Expr) -> tuple[Expr, ...]:
    """A difference stays whole, since its parts are no rates."""
    if rate.op == "+" and all(arg.op != "neg" for arg in rate.args):
        return rate.args
    return (rate,)


def _is_steady_exit(arrow: Arrow) -> bool:
    """An event that removes people, such as a cull, is no death rate."""
    return arrow.target is None and not arrow.is_instant


def _common_exits(part: Part) -> dict[Expr, Expr]:
    """The rates at which people leave the model from every compartment, by their canonical forms."""
    exits: dict[str | None, list[Expr]] = {c: [] for c in part.model.diagram.people}
    for arrows in part.flows.values():
        for arrow in arrows:
            if _is_steady_exit(arrow) and arrow.source in exits:
                exits[arrow.source] += _summands(arrow.rate)
    first, *others = exits.values()
    common = {canonical(rate): rate for rate in first}
    for rates in others:
        common = {key: common[key] for key in map(canonical, rates) if key in common}
    return common


def _split_off_death(part: Part) -> None:
    """Makes one background death of the rates at which people leave every compartment.

    So `(mu + alpha) * I` becomes the background death at `mu`, and a flow of its own at `alpha`.
    """
    if any(part.shareable(flow) == "death" for flow in part.flows):
        return
    common, people = _common_exits(part), part.model.diagram.people
    if not common:
        return
    # Each is taken once from each compartment, even if it is there twice.
    to_remove: set[tuple[str | None, Expr]] = set(itertools.product(people, common))
    flows: dict[str, list[Arrow]] = {}
    for flow, arrows in part.flows.items():
        for arrow in arrows:
            kept = []
            for rate in _summands(arrow.rate):
                if _is_steady_exit(arrow) and (arrow.source, canonical(rate)) in to_remove:
                    to_remove.remove((arrow.source, canonical(rate)))
                else:
                    kept.append(rate)
            if kept:
                flows.setdefault(flow, []).append(arrow._replace(rate=total(kept)))
    death, rate = f"{part.label}.death", total(list(common.values()))
    flows[death] = [Arrow(death, source, None, rate) for source in people]
    part.flows = flows


def _is_birth(part: Part, flow: str) -> bool:
    """Imported cases, shedding and counters have no source either, but are each model's own."""
    diagram = part.model.diagram
    healthy = set(part.model.diagram.people) - {*diagram.infected, *tallies(diagram)}
    return part.shareable(flow) == "birth" and any(a.target in healthy for a in part.flows[flow])


def _common_name(holders: list[tuple[Part, str]], parts: Sequence[Part], kind: str) -> str:
    """One that a modeller chose if possible, and that stands for nothing else in any part."""
    held = {(part.label, flow) for part, flow in holders}
    taken = set()
    for part in parts:
        taken |= {key for key in part.own if (part.label, key) not in held}

    names = [flow for part, flow in holders if not part.model.about.from_equations]
    in_use = {flow for _, flow in holders}
    if len(in_use) == 1:
        names += in_use
    names.append(kind)
    names += [f"{kind}_{i}" for i in range(len(taken) + 1)]  # one of these must be free
    return next(key for key in names if key not in taken and "." not in key)


def match_by_rate(parts: Sequence[Part], place: Location) -> None:
    """Gives one name to births, and to background deaths, that have the same rate. Changes `parts`."""
    # For each kind of flow and its rates, the first such flow of each part.
    alike: dict[tuple[str, tuple[Expr, ...]], list[tuple[Part, str]]] = {}
    for part in parts:
        _refuse_drains(part, place)
        _split_off_death(part)
        for flow, arrows in part.flows.items():
            kind = part.shareable(flow)
            if kind == "death":  # all its arrows have one rate
                rates = [canonical(arrows[0].rate)]
            elif kind and _is_birth(part, flow):
                rates = [canonical(arrow.rate) for arrow in arrows]
            else:
                continue
            holders = alike.setdefault((kind, tuple(rates)), [])
            if all(holder is not part for holder, _ in holders):
                holders.append((part, flow))
    shared = set()
    for (kind, _), holders in alike.items():
        if len(holders) > 1:
            shared.add(common := _common_name(holders, parts, kind))
            for part, flow in holders:
                part.rename_flow(flow, common)
    # Two sets of equations may each have an into_I, which does not make it one flow.
    users = Counter(flow for part in parts for flow in part.flows)
    for part in (part for part in parts if part.model.about.from_equations):
        for flow in list(part.flows):
            if flow.startswith("into_") and users[flow] > 1 and flow not in shared:
                part.rename_flow(flow, f"{part.label}.{flow}")
    _warn_of_double_births(parts, place)
    _warn_of_double_deaths(parts, place)


def _refuse_drains(part: Part, place: Location) -> None:
    """A drain is a loss that is not in proportion to its compartment, such as `- c` in dS/dt."""
    if not part.model.about.from_equations:
        return
    for arrow in part.model.diagram.arrows:
        if is_drain(arrow):
            raise place.error(
                f"the equation {quote(arrow.target)} of {quote(part.label)} has a loss that is not "
                f"in proportion to {arrow.target}, so it cannot be shared among those with the "
                f"other diseases. Give it the factor {arrow.target}, or use [flows] and count(...)."
            )


def _warn_of_double_births(parts: Sequence[Part], place: Location) -> None:
    births = []  # of each part that has any
    for part in parts:
        if own := {flow for flow in part.flows if _is_birth(part, flow)}:
            births.append(own)
    if len(births) > 1 and not set.intersection(*births):
        warn(
            f"{place}: the births {listing(sorted(set.union(*births)))} have different rates, "
            "so they are added up. To count them once, write them alike in each file."
        )


def _uninfected_people_die(part: Part) -> bool:
    diagram = part.model.diagram
    healthy = set(diagram.people) - set(diagram.infected)
    return any(_is_steady_exit(arrow) and arrow.source in healthy for arrow in diagram.arrows)


def _warn_of_double_deaths(parts: Sequence[Part], place: Location) -> None:
    mortal = [part for part in parts if _uninfected_people_die(part)]
    partly = []  # those with no background death
    for part in mortal:
        if all(part.shareable(flow) != "death" for flow in part.flows):
            partly.append(part.label)
    if partly and len(mortal) > 1:
        warn(
            f"{place}: no one rate of death leaves every compartment of {listing(partly)}, so its "
            "deaths are added to the other models'. To count them once, give every compartment "
            "the same background death, and take out any that only counts."
        )
