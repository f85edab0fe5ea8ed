"""`stages`: an Erlang wait in a compartment, rewritten as a chain of plain compartments.

`build.py` calls `split_into_stages` and `read_stages` before it reads the flows, so an arrow from the
compartment becomes one from each stage. `through_stages` then redirects those of the exit. The other
flows, such as death, go on leaving every stage at their own rates.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..core.diagram import Arrow, Diagram
from ..core.expression import name, number, product, total
from ..errors import listing, quote
from ..support import limits
from ..support.document import Location, Table
from .ends import read_members
from .write import arrows_by_flow

KEYS = ("value", "description", "stages", "exit")


class Chain(NamedTuple):
    """One compartment's stages, and the flows whose wait they shape, as the file gives them."""

    stages: tuple[str, ...]
    exit: object
    place: Location


def progress_flow(exit_flow: str) -> str:
    """The flow from each stage to the next."""
    return f"{exit_flow}.stage"


def split_into_stages(section: Table, file: Location) -> tuple[Table, dict[str, Chain]]:
    """`[compartments]` with each stage as an entry, and the chain of each one that states `stages`."""
    plain: dict[str, object] = {}
    chains = {}
    for key, entry in section.items():
        place = file.entry("compartment", "compartments", key)
        if not isinstance(entry, Mapping) or not {"stages", "exit"} & set(place.table(entry, KEYS)):
            plain[key] = entry
            continue
        place.table(entry, KEYS, ("value", "stages"))
        count = place.key("stages").count(entry["stages"], 1, limits.COMPARTMENTS)
        stages: tuple[str, ...] = (key,)
        if count > 1:
            stages = tuple(f"{key}.stage{i + 1}" for i in range(count))
        chains[key] = Chain(stages, entry.get("exit"), place)
        for stage in stages:
            if stage != key and stage in section:
                raise place.error(f"its stage {quote(stage)} is a compartment already. Rename one.")
            value = 0
            if stage == stages[0]:  # where everyone starts
                value = entry["value"]
            plain[stage] = {"value": value, "description": entry.get("description", "")}
    return plain, chains


def read_stages(
    given: Table, chains: Mapping[str, Chain], compartments: Sequence[str], file: Location
) -> dict[str, tuple[str, ...]]:
    """The stages of each chain, and of `[stages]`, which names those that are already written out."""
    found = {key: chain.stages for key, chain in chains.items() if len(chain.stages) > 1}
    for key, entry in given.items():
        place = file.entry("compartment", "stages", key)
        stages = read_members(entry, "compartment", compartments, place)
        if taken := [c for others in found.values() for c in others if c in stages]:
            raise place.error(f"{quote(taken[0])} is a stage of two compartments. Remove one.")
        found[key] = stages
    return found


def without_stages(diagram: Diagram, has_default_n: bool) -> Diagram:
    """A diagram that has no arrows yet, as `[equations]` see it: with one row for each compartment."""

    def whole(rows: Sequence[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(diagram.written, rows)))

    sums = dict(diagram.totals)
    if has_default_n:
        sums["N"] = diagram.people
    formulas = diagram.defined | {k: total([*map(name, whole(rows))]) for k, rows in sums.items()}
    return replace(
        diagram,
        compartments=diagram.shown,
        definitions=tuple(pair for pair in formulas.items() if pair[0] not in diagram.shown),
        diseases=tuple((key, whole(rows)) for key, rows in diagram.diseases),
        populations=tuple(
            p._replace(compartments=whole(p.compartments)) for p in diagram.populations
        ),
        stages=(),
    )


def _exits(diagram: Diagram, arrows: Sequence[Arrow], chain: Chain) -> tuple[str, ...]:
    """The flows that `exit` names, or else the only one that leaves, background deaths apart."""
    by_flow = arrows_by_flow(replace(diagram, arrows=tuple(arrows)))
    sources = {flow: {arrow.source for arrow in own} for flow, own in by_flow.items()}
    leaving = [flow for flow in by_flow if sources[flow] >= set(chain.stages)]
    if not leaving:
        raise chain.place.error("no flow leaves it, so there is no wait to divide. Add one.")
    if chain.exit is not None:
        named = read_members(chain.exit, "flow", by_flow, chain.place.key("exit"))
        if wrong := [flow for flow in named if flow not in leaving]:
            raise chain.place.key("exit").error(
                f"{quote(wrong[0])} does not leave this compartment. "
                f"Name {listing(leaving, last='or')}."
            )
        return named
    not_background = [
        flow
        for flow in leaving
        if not set(diagram.people) <= {a.source for a in by_flow[flow] if a.target is None}
    ]
    candidates = not_background or leaving
    if len(candidates) > 1:
        raise chain.place.error(
            f"say which flow's wait has the stages. Add exit = {listing(candidates, last='or')}."
        )
    return tuple(candidates)


def through_stages(
    diagram: Diagram, arrows: Sequence[Arrow], chains: Mapping[str, Chain]
) -> list[Arrow]:
    """An exit, which left each of k stages, now leads on to the next at k times its rate."""
    for chain in chains.values():
        exits, stages = _exits(diagram, arrows, chain), chain.stages
        onward: dict[str | None, str] = dict(itertools.pairwise(stages))
        rewritten = []
        for arrow in arrows:
            if onward and arrow.flow in exits and arrow.source in stages:
                arrow = arrow._replace(rate=product(number(len(stages)), arrow.rate))
                if arrow.source in onward:
                    arrow = arrow._replace(
                        flow=progress_flow(arrow.flow), target=onward[arrow.source]
                    )
            rewritten.append(arrow)
        arrows = rewritten
    return list(arrows)
