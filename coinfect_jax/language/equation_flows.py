"""The `[equations]` table, as the `[flows]` that a modeller would have typed for it."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from ..core.diagram import Arrow, Diagram
from ..core.expression import Expr, name, total
from ..core.parsing import parse
from ..core.topology import is_new_infection, needs_contact, populations
from ..errors import UnknownNameError, listing, quote, unknown
from ..support import limits
from ..support.document import Location, Table
from .equations import arrows_of_equations, per_person
from .misprints import is_drain, is_share_of_births

Flows = dict[str, list[tuple[str, Expr]]]  # each with its arrows: their ends, and their rates


def read_terms(table: Table, bare: Diagram, known: Collection[str], file: Location) -> Diagram:
    """`bare` with an arrow for each term of the equations, which may use the `known` names."""
    _check_one_each(table, bare.index, file)
    equations = {}
    for key in bare.compartments:
        place = file.entry("equation", "equations", key)
        equations[key] = parse(table[key], place)
        for node in equations[key].walk():
            if node.op == "name" and node.value not in known:
                raise place.error(unknown("name", node.value, known), UnknownNameError)
            if node.op == "pick" and node.value not in bare.groups:
                raise place.error(unknown("group", node.value, bare.groups))
    return replace(bare, arrows=tuple(_paired_terms(equations, bare.defined, file)))


def _check_one_each(
    equations: Mapping[str, object], compartments: Mapping[str, object], file: Location
) -> None:
    for key in equations:
        if key not in compartments:
            raise file.entry("equation", "equations", key).error(
                f"{unknown('compartment', key, compartments)} An equation has the name of its "
                "compartment, which needs an initial value in [compartments]."
            )
    if missing := [key for key in compartments if key not in equations]:
        raise file.at("[equations]", "equations").error(
            f"there is no equation for {listing(missing)}. Give each compartment one; "
            f"for one that never changes, write {missing[0]} = 0."
        )


def _paired_terms(
    equations: Mapping[str, Expr], definitions: Mapping[str, Expr], file: Location
) -> list[Arrow]:
    """An arrow for each term, or for each loss and the gain that it pairs with."""
    everyone = definitions.get("N")

    def with_n(tree: Expr) -> Expr:
        """So that mu * (S + I + R) is births, and not the dead coming back."""
        if everyone and tree.op == everyone.op == "+" and _same_terms(tree, everyone):
            return name("N")
        return tree._replace(args=tuple(map(with_n, tree.args)))

    place = file.at("[equations]", "equations")
    try:
        terms = arrows_of_equations({k: with_n(tree) for k, tree in equations.items()}, definitions)
    except RecursionError:
        raise place.error("the definitions are nested too deeply to pair. Use [flows].") from None
    if len(terms) > limits.ARROWS:
        raise place.error(f"the model is past the limit of {limits.ARROWS:,} arrows.")
    return [term for term in terms if term.rate != total([])]


def _same_terms(first: Expr, second: Expr) -> bool:
    return sorted(map(str, first.args)) == sorted(map(str, second.args))


def named_flows(terms: Diagram, file: Location) -> tuple[Flows, bool]:
    """The terms added up by their ends, and whether any could drain a compartment below zero."""
    drains = [a for a in terms.arrows if is_drain(a) and not is_share_of_births(terms, a)]
    fed = {a.target for a in terms.arrows if a.source is None and not is_drain(a)}
    by_flow: dict[str, list[Arrow]] = {}
    for arrow in terms.arrows:
        source, target = arrow.source or "", arrow.target or ""
        if source and target:
            flow = f"{source}_to_{target}"
        elif source:
            flow = f"out_of_{source}"
        elif arrow in drains and target in fed:
            # A drain is no part of the births or the infections that also arrive there.
            flow = f"drain_of_{target}"
        else:
            flow = f"into_{target}"
        alike = by_flow.setdefault(flow, [])
        alike.append(arrow)
        if (arrow.source, arrow.target) != (alike[0].source, alike[0].target):
            raise file.entry("equation", "equations", source or target).error(
                f"two arrows would both be named {quote(flow)}. Rename a compartment."
            )
    return {flow: _added_up(terms, alike) for flow, alike in by_flow.items()}, bool(drains)


def _added_up(terms: Diagram, alike: list[Arrow]) -> list[tuple[str, Expr]]:
    """Moves by contact keep an arrow of their own: thresholds tell superinfection from conversion."""
    source, target = alike[0].source, alike[0].target
    rates = sorted((arrow.rate for arrow in alike), key=lambda rate: rate.op == "neg")
    apart = [r for r in rates if source and target and needs_contact(terms, r, terms.compartments)]
    rest = [rate for rate in rates if rate not in apart]
    ends = f"{source or ''} -> {target or ''}"
    return [(ends, total(parts)) for parts in (rest, apart) if parts]


def with_unpaired_infections(diagram: Diagram) -> Diagram:
    """They count as new infections, and put their targets in the population of those they infect."""
    diagram = with_sourceless_infections(diagram)
    links = []  # arrows from those whom each one infects, as if the terms had paired
    for arrow in diagram.arrows:
        if arrow.source is not None or arrow.flow not in (diagram.new_infections or ()):
            continue
        for row in diagram.compartments:
            can_be_infected = not diagram.carried(row) and diagram.home(row) == diagram.home(
                arrow.target
            )
            if can_be_infected and per_person(arrow.rate, diagram.written(row), diagram.defined):
                links.append(arrow._replace(source=row))
    joined = populations(replace(diagram, arrows=(*diagram.arrows, *links)))
    if joined == populations(diagram):
        return diagram
    return replace(diagram, joined=tuple(joined))


def with_sourceless_infections(diagram: Diagram) -> Diagram:
    """An arrow with no source also infects, if its rate needs both the infected and the uninfected."""
    healthy = [c for c in diagram.compartments if not diagram.carried(c)]
    hidden = [
        arrow.flow
        for arrow in diagram.arrows
        if arrow.source is None
        and diagram.carried(arrow.target)
        and not is_drain(arrow)
        and all(needs_contact(diagram, arrow.rate, side) for side in (healthy, diagram.infected))
    ]
    if not hidden or diagram.new_infections:
        return diagram
    plain = [arrow.flow for arrow in diagram.arrows if is_new_infection(diagram, arrow)]
    return replace(diagram, new_infections=tuple(dict.fromkeys((*plain, *hidden))))
