"""Finding the births and background deaths that combined models share under other names."""

from __future__ import annotations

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
    is_sum = rate.op == "+" and all(arg.op != "neg" for arg in rate.args)
    return rate.args if is_sum else (rate,)


def _split_off_death(part: Part) -> None:
    """Makes one background death of the rates at which people leave every compartment."""
    if any(part.shareable(flow) == "death" for flow in part.flows):
        return
    exits: dict[str | None, list[Expr]] = {c: [] for c in part.model.diagram.people}
    for arrow in (a for arrows in part.flows.values() for a in arrows):
        if arrow.target is None and arrow.source in exits:
            exits[arrow.source] += _summands(arrow.rate)
    first, *others = exits.values()
    common = {canonical(rate): rate for rate in first}
    for rates in others:
        common = {key: common[key] for key in map(canonical, rates) if key in common}
    if not common:
        return
    to_remove = {(source, key) for source in exits for key in common}

    def remainder(arrow: Arrow) -> list[Arrow]:
        kept = []
        for rate in _summands(arrow.rate):
            if arrow.target is None and (arrow.source, canonical(rate)) in to_remove:
                to_remove.remove((arrow.source, canonical(rate)))
            else:
                kept.append(rate)
        return [arrow._replace(rate=total(kept))] if kept else []

    left = {flow: [r for a in arrows for r in remainder(a)] for flow, arrows in part.flows.items()}
    death, rate = f"{part.label}.death", total(list(common.values()))
    part.flows = {flow: arrows for flow, arrows in left.items() if arrows}
    part.flows[death] = [Arrow(death, source, None, rate) for source in exits]


def _is_birth(part: Part, flow: str) -> bool:
    """Imported cases, shedding and counters have no source either, but are each model's own."""
    diagram = part.model.diagram
    healthy = set(part.model.diagram.people) - {*diagram.infected, *tallies(diagram)}
    return part.shareable(flow) == "birth" and any(a.target in healthy for a in part.flows[flow])


def _common_name(holders: list[tuple[Part, str]], parts: Sequence[Part], kind: str) -> str:
    """One that a modeller chose if possible, and that stands for nothing else in any part."""
    chosen = [flow for part, flow in holders if not part.model.about.from_equations]
    same = [holders[0][1]] if len({flow for _, flow in holders}) == 1 else []
    held = {(part.label, flow) for part, flow in holders}
    taken = {key for part in parts for key in part.own if (part.label, key) not in held}
    names = [*chosen, *same, kind, *(f"{kind}_{i}" for i in range(len(taken) + 1))]
    return next(key for key in names if key not in taken and "." not in key)


def match_by_rate(parts: Sequence[Part], place: Location) -> None:
    """Gives one name to births, and to background deaths, that have the same rate."""
    alike: dict[tuple[str, tuple[Expr, ...]], list[tuple[Part, str]]] = {}
    for part in parts:
        _refuse_drains(part, place)
        _split_off_death(part)
        for flow, arrows in part.flows.items():
            kind = part.shareable(flow)
            if kind == "death" or (kind and _is_birth(part, flow)):
                rates = [canonical(a.rate) for a in (arrows[:1] if kind == "death" else arrows)]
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
    _warn_of_doubles(parts, place)


def _refuse_drains(part: Part, place: Location) -> None:
    for arrow in part.model.diagram.arrows if part.model.about.from_equations else ():
        if is_drain(arrow):
            raise place.error(
                f"the equation {quote(arrow.target)} of {quote(part.label)} has a loss that is not "
                f"in proportion to {arrow.target}, so it cannot be shared among those with the "
                f"other diseases. Give it the factor {arrow.target}, or use [flows] and count(...)."
            )


def _warn_of_doubles(parts: Sequence[Part], place: Location) -> None:
    births = [frozenset(f for f in part.flows if _is_birth(part, f)) for part in parts]
    if len(set(filter(None, births))) > 1 and not frozenset.intersection(*filter(None, births)):
        warn(
            f"{place}: the births {listing(sorted(frozenset.union(*births)))} have different rates, "
            "so they are added up. To count them once, write them alike in each file."
        )
    mortal = [
        part
        for part in parts
        if any(
            a.target is None
            and a.source in part.model.diagram.people
            and a.source not in diagram.infected
            for diagram in [part.model.diagram]
            for a in diagram.arrows
        )
    ]
    partly = [p.label for p in mortal if all(p.shareable(flow) != "death" for flow in p.flows)]
    if partly and len(mortal) > 1:
        warn(
            f"{place}: no one rate of death leaves every compartment of {listing(partly)}, so its "
            "deaths are added to the other models'. To count them once, give every compartment "
            "the same background death, and take out any that only counts."
        )
