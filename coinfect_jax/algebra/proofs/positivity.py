"""Positivity: no compartment loses anyone while it is empty.

Write each equation as x' = gains - rate * x. Suppose that no gain is negative while no compartment
is, and that the rate is bounded over any finite time. Then x' >= -rate * x, so by Gronwall's
inequality x is at least its initial value times an exponential.

A term with no factor x, or one whose rate per head may be unbounded, counts among the gains. If it
may be negative the proof fails, and we look for a state at which x is 0 and still falls.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...core import intervals
from ...core.diagram import Arrow
from ...core.expression import Expr, number, product
from ...core.intervals import Interval
from ...support.polynomials import Monomial, negative, single, without
from .argument import Claim, Relation, Step, conditions_of, rate_of, rounded
from .equations import Equations
from .exact import ONE, Exact
from .terms import Sum

STATEMENT = "A solution that starts with no negative compartment never has one."

# The search for a witness. It can only turn "undecided" into "refuted", so it is kept short.
_STATES_TRIED = 60  # of each kind
_DECADES = (-4, 3)  # of a random compartment's size, against the whole initial population
_SHARE_OCCUPIED = 0.6  # a loss shows most readily where the compartments that offset it are empty


class _Balance(NamedTuple):
    """A compartment x changes by `gains` - `rate` x, and `rate` is bounded."""

    gains: Sum
    rate: Sum


def _is_bounded(equations: Equations, monomial: Monomial, lasting: Collection[int] = ()) -> bool:
    """On bounded sets of states and times. `lasting` are denominators that never reach 0."""
    unpaired = []  # the compartments above the line, each as often as its power
    for k, power in monomial:
        if k < equations.size and power > 0:
            unpaired += [k] * power

    for k, power in monomial:
        if power > 0:
            if not _is_bounded_factor(equations, k):
                return False
            continue
        if equations.factors[k].range.low > 0 or k in lasting:
            continue
        # This denominator may reach 0. But a compartment over a sum that holds it is bounded.
        members = _head_count(equations, k)
        for _ in range(-power):
            partners = [i for i in unpaired if i in members]
            if not partners:
                return False
            unpaired.remove(partners[0])
    return True


def _is_bounded_factor(equations: Equations, k: int) -> bool:
    """Whether its range is finite whatever its arguments are, or neither it nor they have a pole."""
    factor = equations.factors[k]
    if factor.reads_state:
        near_empty = [Interval(0, 1)] * equations.size  # where log(I) and the like have poles
        if not intervals.is_finite(equations.enclose({single(k): ONE}, near_empty)):
            return False
    if intervals.is_finite(factor.range):
        return True
    inner_terms = itertools.chain(*factor.args)
    return all(_is_bounded(equations, monomial) for monomial in inner_terms)


def _head_count(equations: Equations, k: int) -> set[int]:
    """The compartments of a denominator that is a sum with no negative term."""
    terms = equations.as_sum(k)
    if terms is None or not equations.has_no_negative_term(terms):
        return set()
    return set(equations.linear_part(terms))


def _is_bounded_per_head(equations: Equations, loss: Monomial, members: set[int]) -> bool:
    """Whether it is one of these compartments times a bounded rate."""
    own = members.intersection(dict(loss))
    return any(_is_bounded(equations, without(loss, i)) for i in own)


def _lasting(equations: Equations) -> set[int]:
    """Denominators that lose people only at a bounded rate per head, and so stay above 0."""
    denominators: set[int] = set()
    for change in equations.change:
        for monomial in change:
            denominators.update(k for k, power in monomial if power < 0)

    lasting = set()
    for k in denominators:
        members = _head_count(equations, k)
        if not members:
            continue
        change = equations.net_change(members)
        losses = [monomial for monomial, size in change.items() if size.value < 0]
        if all(_is_bounded_per_head(equations, loss, members) for loss in losses):
            lasting.add(k)
    return lasting


def _balance(equations: Equations, i: int, lasting: set[int]) -> _Balance:
    gains, rate = {}, {}
    for monomial, size in equations.change[i].items():
        per_head = without(monomial, i)
        if i in equations.compartments_in(monomial) and _is_bounded(equations, per_head, lasting):
            rate[per_head] = -size
        else:
            gains[monomial] = size
    return _Balance(gains, rate)


def _without_gains(equations: Equations, i: int, rate: Sum) -> Relation:
    """The inequality x' >= -rate x, written with no double minus."""
    tree = equations.tree(i)
    if not rate:
        right = number(0)
    elif all(size.value < 0 for size in rate.values()):
        right = product(equations.write(negative(rate)), tree)
    else:
        right = Expr("neg", (product(equations.write(rate), tree),))
    return Relation(rate_of(tree), ">=", right)


def _trial_states(equations: Equations) -> Iterator[np.ndarray]:
    """The start, then everyone in one compartment, then random states."""
    start = np.abs(equations.start())
    scale = start.sum() or 1.0
    yield start
    yield from scale * np.eye(equations.size)[:_STATES_TRIED]
    random = np.random.default_rng(0)
    for _ in range(_STATES_TRIED):
        sizes = scale * 10 ** random.uniform(*_DECADES, equations.size)
        is_occupied = random.random(equations.size) < _SHARE_OCCUPIED
        yield np.where(is_occupied, sizes, 0.0)


def _failure(equations: Equations, i: int, gains: Sum) -> Claim:
    """The verdict when some of a compartment's `gains` may be negative."""
    tree = equations.tree(i)
    for trial in _trial_states(equations):
        state = [float(f"{size:.3g}") for size in trial]  # short enough to check by hand
        state[i] = 0.0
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


def _moves_a_count(arrow: Arrow) -> bool:
    """Whether its share is `count / max(size, count)`. Intervals cannot see that this is at most 1."""
    (share,) = (node.args[0] for node in arrow.rate.walk() if node.op == "instant")
    if arrow.rate.args != (share,) or share.op != "/":
        return False
    count, divisor = share.args
    return divisor.op == "max" and divisor.args[-1] == count


def _doubtful_event(equations: Equations) -> str | None:
    """An event that might take more than all of a compartment, or add a negative number."""
    taken: dict[tuple[str, int], intervals.End] = {}  # the largest share, by event and source
    for arrow in equations.instant_arrows:
        for i in equations.acted_on(arrow):
            _, group = equations.entries[i]
            least, most = equations.enclose(equations.read(arrow.rate, group))
            if least < 0:
                return arrow.flow
            if not arrow.source:
                continue
            if _moves_a_count(arrow):
                most = min(most, 1)
            taken[arrow.flow, i] = taken.get((arrow.flow, i), 0) + most
            if taken[arrow.flow, i] > 1:
                return arrow.flow
    return None


def positivity(equations: Equations) -> Claim:
    if event := _doubtful_event(equations):
        reason = (
            f"The event `{event}` might move less than none, or more than all, of a compartment."
        )
        return Claim("undecided", STATEMENT, [reason])

    lasting = _lasting(equations)
    inequalities, doubts = [], []
    signs: list[Exact] = []
    for i in range(equations.size):
        gains, rate = _balance(equations, i, lasting)
        if not equations.has_no_negative_term(gains):
            failure = _failure(equations, i, gains)
            if failure.verdict == "refuted":
                return failure
            doubts.append(failure)  # a later compartment may still refute the claim
        signs += [size.with_its_sign() for size in gains.values()]
        inequalities.append(_without_gains(equations, i, rate))
    if doubts:
        return doubts[0]

    steps: list[Step] = [
        "While no compartment is negative, nor is any gain. Leaving the gains out gives:",
        *inequalities,
        "Each right side is the compartment times a rate that is bounded over any finite time. By "
        "Gronwall's inequality, a compartment is at least its initial value times an exponential. "
        "So it stays positive if it starts so, and never falls below 0.",
    ]
    if lasting:
        steps.append(
            "A total that divides a rate is taken to start above 0. It then stays so, by the same "
            "inequality."
        )
    if equations.instant_arrows:
        steps.append("No event takes more than a compartment holds.")
    return Claim("proved", STATEMENT, steps, conditions_of(equations, signs))
