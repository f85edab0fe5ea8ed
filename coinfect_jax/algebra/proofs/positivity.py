"""Positivity: no compartment loses anyone while it is empty."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...core import intervals
from ...core.expression import Expr, number, product, total
from ...support.polynomials import Monomial, negative, single, without
from .argument import Claim, Relation, Step, conditions_of, rate_of, rounded
from .equations import Equations
from .exact import ONE, Exact
from .terms import Sum

STATEMENT = "A solution that starts with no negative compartment never has one."
_TRIED = 60


def _is_bounded(equations: Equations, monomial: Monomial, lasting: set[int]) -> bool:
    """On bounded sets of states and times. `lasting` are denominators that never reach 0."""
    above = [k for k, power in monomial if k < equations.size for _ in range(power)]
    for k, power in monomial:
        factor = equations.factors[k]
        if power > 0:
            span = equations.enclose({single(k): ONE}, [intervals.Interval(0, 1)] * equations.size)
            is_finite = not factor.reads_state or intervals.is_finite(span)
            if not is_finite or not _is_continuous_inside(equations, k):
                return False
        elif not (factor.range.low > 0 or k in lasting):
            members = _head_count(equations, k)
            for _ in range(-power):  # a compartment over a sum that holds it is at most 1
                if (paired := next((i for i in above if i in members), None)) is None:
                    return False
                above.remove(paired)
    return True


def _is_continuous_inside(equations: Equations, k: int) -> bool:
    """Whether a function's arguments have no pole, or its range is finite whatever they are."""
    factor = equations.factors[k]
    return intervals.is_finite(factor.range) or all(
        _is_bounded(equations, monomial, set()) for arg in factor.args for monomial in arg
    )


def _head_count(equations: Equations, k: int) -> set[int]:
    """The compartments of a denominator that is a sum with no negative term."""
    factor = equations.factors[k]
    if k < equations.size:
        return {k}
    terms = factor.args[0] if factor.op == "()" else {}
    if any(size.value < 0 or not equations.is_non_negative(m) for m, size in terms.items()):
        return set()
    return {i for m in terms if (i := equations.lone_compartment(m)) is not None}


def _lasting(equations: Equations) -> set[int]:
    """Denominators that lose people only at a bounded rate per head, and so stay above 0."""
    found = set()
    below = {k for terms in equations.change for m in terms for k, power in m if power < 0}
    for k in below:
        members = _head_count(equations, k)
        losses = [m for m, size in equations.net_change(members).items() if size.value < 0]
        if members and all(
            any(_is_bounded(equations, without(m, i), set()) for i in members if i in dict(m))
            for m in losses
        ):
            found.add(k)
    return found


def _split(equations: Equations, i: int, lasting: set[int]) -> tuple[Sum, Sum]:
    """The change as gains less a bounded rate times the compartment."""
    gains, rate = {}, {}
    for monomial, size in equations.change[i].items():
        per_head = without(monomial, i)
        if i in equations.compartments_in(monomial) and _is_bounded(equations, per_head, lasting):
            rate[per_head] = -size
        else:
            gains[monomial] = size
    return gains, rate


def _states_without(equations: Equations, i: int) -> Iterator[np.ndarray]:
    start = np.abs(np.ravel(equations.model.start()))[equations.places]
    random, scale = np.random.default_rng(0), start.sum() or 1.0
    lone = (scale * row for row in np.eye(equations.size)[:_TRIED])
    sparse = (
        scale * 10 ** random.uniform(-4, 3, len(start)) * (random.random(len(start)) < 0.6)
        for _ in range(_TRIED)
    )
    for state in itertools.chain([start], lone, sparse):
        yield np.array([0.0 if k == i else float(f"{x:.3g}") for k, x in enumerate(state)])


def _failure(equations: Equations, i: int, gains: Sum) -> Claim:
    tree = equations.tree(i)
    for state in _states_without(equations, i):
        change = equations.enclose(equations.change[i], list(map(intervals.point, state)))
        if -math.inf < change.high < 0:
            witness: list[Step] = [
                f"At the state below `{tree}` is 0 and still falls, so it turns negative.",
                Relation(rate_of(tree), "<=", rounded(change.high)),
            ]
            return Claim("refuted", STATEMENT, witness, state=equations.by_name(state))
    reason: list[Step] = [
        f"These terms in the equation of `{tree}` are not plainly free of losses while it is empty, "
        "yet no state was found at which it falls below 0.",
        Relation(equations.unused("G", "J", "Gamma"), "=", equations.write(gains)),
    ]
    return Claim("undecided", STATEMENT, reason)


def _event_doubt(equations: Equations) -> str:
    """An event that might take more than all of a compartment, or add a negative number."""
    taken: dict[tuple[str, int], intervals.Interval] = {}
    for arrow in (arrow for arrow in equations.diagram.arrows if arrow.is_instant):
        (amount,) = (node.args[0] for node in arrow.rate.walk() if node.op == "instant")
        is_count = amount.op == "/" and amount.args[1].op == "max"
        is_count = (
            is_count and amount.args[0] == amount.args[1].args[-1] and arrow.rate.args == (amount,)
        )
        for i in equations.carrying([arrow.source or arrow.target or ""]):
            span = equations.enclose(equations.read(arrow.rate, equations.entries[i][1]))
            span = intervals.Interval(span.low, min(span.high, 1)) if is_count else span
            before = taken.get((arrow.flow, i), intervals.point(0))
            taken[arrow.flow, i] = intervals.plus(before, span) if arrow.source else before
            if span.low < 0 or taken[arrow.flow, i].high > 1:
                return arrow.flow
    return ""


def positivity(equations: Equations) -> Claim:
    if event := _event_doubt(equations):
        reason = (
            f"The event `{event}` might move less than none, or more than all, of a compartment."
        )
        return Claim("undecided", STATEMENT, [reason])
    lasting, lines, failures = _lasting(equations), [], []
    signs: list[Exact] = []
    for i in range(equations.size):
        gains, rate = _split(equations, i, lasting)
        if any(size.value < 0 or not equations.is_non_negative(m) for m, size in gains.items()):
            failures.append(_failure(equations, i, gains))
            if failures[-1].verdict == "refuted":
                return failures[-1]
        signs += [size.with_its_sign() for size in gains.values()]
        is_gain = all(size.value < 0 for size in rate.values())
        loss = product(equations.write(negative(rate) if is_gain else rate), equations.tree(i))
        right = total([loss if is_gain else Expr("neg", (loss,))]) if rate else number(0)
        lines.append(Relation(rate_of(equations.tree(i)), ">=", right))
    if failures:
        return failures[0]
    steps: list[Step] = [
        "While no compartment is negative, nor is any gain. Leaving the gains out gives:",
        *lines,
        "Each right side is the compartment times a rate that is bounded over any finite time. By "
        "Gronwall's inequality, a compartment is at least its initial value times an exponential. "
        "So it stays positive if it starts so, and never falls below 0.",
    ]
    if lasting:
        steps.append(
            "A total that divides a rate is taken to start above 0. It then stays so, by the same "
            "inequality."
        )
    if any(arrow.is_instant for arrow in equations.diagram.arrows):
        steps.append("No event takes more than a compartment holds.")
    return Claim("proved", STATEMENT, steps, conditions_of(equations, signs))
