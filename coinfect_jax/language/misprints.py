"""Warning of the terms of `[equations]` that look like misprints.

Each function takes a diagram with one arrow for each term, as `arrows_of_equations` gives them. An
arrow with one end is then a term that nothing pairs with.
"""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

from ..core.diagram import Arrow, Diagram
from ..core.expression import Expr, name
from ..core.operators import constant
from ..core.topology import needs_contact, populations
from ..errors import quote, warn
from ..support.document import Location
from .equations import per_person, scaled

_MOST_FACTORS = 64  # definitions that multiply one another can double their number at each level


class _Factors(NamedTuple):
    """A term as a number times factors, each with its power."""

    number: float
    powers: Counter[tuple[Expr, int]]


class _Term(NamedTuple):
    """A term of the equation of `compartment`, without its sign."""

    compartment: str
    size: Expr
    typed: _Factors
    written_out: _Factors  # with definitions that are products replaced by their factors


def _factors(tree: Expr, definitions: dict[str, Expr]) -> _Factors:
    number, powers, pending = 1.0, Counter[tuple[Expr, int]](), [(tree, 1)]
    while pending:
        part, power = pending.pop()
        formula = None
        if part.op == "name":
            formula = definitions.get(part.value)
        if formula and formula.op in ("*", "/") and len(pending) + powers.total() < _MOST_FACTORS:
            pending.append((formula, power))
        elif part.op == "*":
            pending += [(part.args[0], power), (part.args[1], power)]
        elif part.op == "/":
            pending += [(part.args[0], power), (part.args[1], -power)]
        elif value := constant(part):
            if power > 0:
                number *= value
            else:
                number /= value
        else:
            if part.op == "+":  # so that a + b is the same factor as b + a
                part = part._replace(args=tuple(sorted(part.args, key=str)))
            powers[part, power] += 1
    return _Factors(number, powers)


def _term(diagram: Diagram, arrow: Arrow) -> _Term:
    size = arrow.rate
    if is_drain(arrow):
        size = arrow.rate.args[0]
    if arrow.source is not None:
        size = scaled(size, name(arrow.source))
    compartment = arrow.source or arrow.target or ""
    return _Term(compartment, size, _factors(size, {}), _factors(size, diagram.defined))


def _are_equal(first: _Term, second: _Term) -> bool:
    a, b = first.written_out, second.written_out
    return a.powers == b.powers and math.isclose(a.number, b.number)


def _gains(diagram: Diagram) -> list[_Term]:
    return [_term(diagram, a) for a in diagram.arrows if a.source is None and not is_drain(a)]


def _has_people(diagram: Diagram, tree: Expr) -> bool:
    return not diagram.reads([tree]).isdisjoint(diagram.compartments)


def is_drain(arrow: Arrow) -> bool:
    """Whether it is a loss that is not in proportion to its compartment."""
    if arrow.source is not None:
        return False
    if arrow.rate.op == "+":
        return all(term.op == "neg" for term in arrow.rate.args)
    return arrow.rate.op == "neg"


def is_share_of_births(diagram: Diagram, drain: Arrow) -> bool:
    """Whether it only sends some newborns elsewhere, as `- p * mu * I` does after `mu * N`."""
    loss, gains = _term(diagram, drain), _gains(diagram)

    def constants(term: _Term) -> set[Expr]:
        return {tree for tree, _ in term.written_out.powers if not _has_people(diagram, tree)}

    births = [constants(gain) for gain in gains if gain.compartment == loss.compartment]
    return any(rate and rate < constants(loss) for rate in births) and any(
        gain.compartment != loss.compartment and _are_equal(gain, loss) for gain in gains
    )


def _is_one_edit(first: str, second: str) -> bool:
    """With the same first letter, since `b` is no slip for `d`, nor `nu` for `mu`."""
    if first[0].casefold() != second[0].casefold():
        return False
    while first and second and first[0] == second[0]:
        first, second = first[1:], second[1:]
    # What is left begins where they differ.
    is_swapped = first[:2] == second[:2][::-1] and first[2:] == second[2:]
    is_replaced = first[1:] == second[1:]
    is_added_or_dropped = first[1:] == second or first == second[1:]
    return is_swapped or is_replaced or is_added_or_dropped


def _nearly_equal(diagram: Diagram, gain: _Factors, loss: _Factors, *, only_counts: bool) -> bool:
    """`only_counts` says that the gain is a counter's, which may well count a share of a loss."""
    gained = [tree for tree, _ in (gain.powers - loss.powers).elements()]  # in the gain alone
    lost = [tree for tree, _ in (loss.powers - gain.powers).elements()]
    common = (gain.powers & loss.powers).elements()
    people = len([tree for tree, power in common if power > 0 and _has_people(diagram, tree)])
    if not gained and not lost:  # only the number in front may differ
        return people > 0 and not math.isclose(gain.number, loss.number)
    if len(gained) + len(lost) == 1:  # a factor was left out
        return people > 0 and not only_counts
    # Otherwise one factor must stand in the place of another.
    if len(gained) != 1 or len(lost) != 1 or not math.isclose(gain.number, loss.number):
        return False
    if people > 1:  # two terms of contact between the same people
        return True
    if not gained[0].op == lost[0].op == "name":
        return False
    names = gained[0].value, lost[0].value
    return all(key in diagram.index for key in names) or (people > 0 and _is_one_edit(*names))


def _is_shedding(diagram: Diagram, gain: _Term) -> bool:
    """Whether it feeds a reservoir: compartments that no one enters, and that act on the others."""
    members = next(each for each in populations(diagram) if gain.compartment in each)
    others = [a.rate for a in diagram.arrows if (a.source or a.target) not in members]
    return (
        len(set(map(diagram.carried, members))) == 1
        and not needs_contact(diagram, gain.size, members)
        and any(needs_contact(diagram, rate, members) for rate in others)
    )


def _is_proliferation(diagram: Diagram, gain: _Term, gains: list[_Term]) -> bool:
    """Whether it is the breeding of immune cells or predators, which meet the infected and multiply.

    They are a population of their own with no disease. What they gain need not match what they kill.
    """

    def breeds(term: _Term) -> bool:
        return per_person(term.size, term.compartment, diagram.defined) is not None

    members = next(each for each in populations(diagram) if gain.compartment in each)
    if not breeds(gain) or any(map(diagram.carried, members)):
        return False
    own = [term for term in gains if term.compartment in members and breeds(term)]
    return any(needs_contact(diagram, term.size, diagram.infected) for term in own)


def _is_background(diagram: Diagram, loss: Arrow) -> bool:
    """Whether several compartments lose people at its rate, the uninfected among them."""
    alike = {a.source for a in diagram.arrows if a.target is None and a.rate == loss.rate}
    is_infection = needs_contact(diagram, loss.rate, diagram.infected)
    return len(alike) > 1 and not all(map(diagram.carried, alike)) and not is_infection


def _near_misses(diagram: Diagram, gains: list[_Term]) -> Iterable[tuple[_Term, _Term]]:
    arrows = diagram.arrows
    losses = [
        _term(diagram, a)
        for a in arrows
        if (is_drain(a) and not is_share_of_births(diagram, a))
        or (a.target is None and not _is_background(diagram, a))
    ]
    accounted = [_term(diagram, a) for a in arrows if (a.source and a.target) or is_drain(a)]
    active = diagram.reads(a.rate for a in arrows) | {a.source for a in arrows}
    for gain in gains:
        if any(_are_equal(gain, term) for term in accounted) or _is_shedding(diagram, gain):
            continue
        if _is_proliferation(diagram, gain, gains):
            continue
        only_counts = gain.compartment not in active
        for loss in losses:
            forms = (gain.typed, loss.typed), (gain.written_out, loss.written_out)
            if loss.compartment != gain.compartment and any(
                _nearly_equal(diagram, *pair, only_counts=only_counts) for pair in forms
            ):
                yield gain, loss
                break


def _sign_slips(diagram: Diagram, gains: list[_Term]) -> Iterable[tuple[_Term, _Term]]:
    """A term that two equations gain, with first the one whose compartment it would leave."""
    for pair in combinations(gains, 2):
        if pair[0].compartment == pair[1].compartment or not _are_equal(*pair):
            continue
        is_half = pair[0].typed.number == 0.5  # of the births, for each sex
        for slip, other in (pair, pair[::-1]):
            if not is_half and per_person(slip.size, slip.compartment, diagram.defined):
                yield slip, other
                break


def check_terms(diagram: Diagram, file: Location) -> None:
    """Warns of drains, of gains that nearly match a loss, and of a term that is gained twice."""

    def place(term: _Term) -> Location:
        return file.entry("equation", "equations", term.compartment)

    for arrow in diagram.arrows:
        if is_drain(arrow) and not diagram.signed and not is_share_of_births(diagram, arrow):
            loss = _term(diagram, arrow)
            warn(
                f"{place(loss)}: the loss {quote(loss.size)} is not in proportion to "
                f"{loss.compartment}, so it could drain it below zero. Look for a misprint. For a "
                "fixed number of people use count(...) in [flows]; to keep it, set signed = true."
            )
    gains = _gains(diagram)
    for gain, loss in _near_misses(diagram, gains):
        warn(
            f"{place(gain)}: it gains {quote(gain.size)}, and the equation "
            f"{quote(loss.compartment)} loses {quote(loss.size)}. They nearly match, but do not "
            "balance, so people appear or vanish. If one is a misprint, correct it."
        )
    for slip, other in _sign_slips(diagram, gains):
        warn(
            f"{place(slip)}: it gains {quote(slip.size)}, and so does the equation "
            f"{quote(other.compartment)}, but none loses it. If people move from "
            f"{slip.compartment} to {other.compartment}, correct the sign here."
        )
