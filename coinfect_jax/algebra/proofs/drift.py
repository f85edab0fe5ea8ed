"""Linear bounds on how fast a total changes.

If x' <= inflow - rate * x and the rate is positive, then by the comparison theorem x comes as near
as one likes to being at most inflow / rate, and once there it stays. The same holds from below.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from ...core import intervals
from ...core.expression import Expr
from ...support.polynomials import CONSTANT, Monomial, negative, single, without
from .equations import Equations
from .exact import ZERO, Exact, largest, smallest
from .region import Region
from .terms import Sum


class Drift(NamedTuple):
    """The bound `inflow` - `rate` x on the change of a size x."""

    inflow: Exact
    rate: Exact

    @property
    def limit(self) -> Exact:
        return self.inflow / self.rate

    def written(self, equations: Equations, label: Expr) -> Expr:
        size = single(equations.varying(label, intervals.NON_NEGATIVE))
        return equations.write(equations.collect([(CONSTANT, self.inflow), (size, -self.rate)]))


class _PerHead(NamedTuple):
    """A change, as `arrivals` plus each member times its own rate of `growth`."""

    arrivals: Sum
    growth: dict[int, dict[Monomial, Exact]]


def _per_head(
    equations: Equations, change: Sum, members: Collection[int], *, saturating: bool = False
) -> _PerHead:
    """With `saturating`, a gain that is not linear counts among the arrivals.

    That suits births such as b N / (1 + a N), whose total is bounded though they may outweigh deaths
    while N is small.
    """
    arrivals: dict[Monomial, Exact] = {}
    growth: dict[int, dict[Monomial, Exact]] = {i: {} for i in members}
    for monomial, size in change.items():
        own = [i for i in equations.compartments_in(monomial) if i in members]
        may_saturate = size.value > 0 and len(monomial) > 1
        if not own or (saturating and may_saturate):
            arrivals[monomial] = size
        else:
            growth[own[0]][without(monomial, own[0])] = size
    return _PerHead(arrivals, growth)


def _lowest(drifts: Iterable[Drift | None]) -> Drift | None:
    found = [drift for drift in drifts if drift is not None]
    return min(found, key=lambda drift: drift.limit.value, default=None)


def from_above(region: Region, change: Sum, members: Collection[int]) -> Drift | None:
    """The members' total changes by at most this, whose rate is positive."""
    plain = _per_head(region.equations, change, members)
    saturating = _per_head(region.equations, change, members, saturating=True)
    return _lowest([_from_above(region, plain), _from_above(region, saturating)])


def _from_above(region: Region, change: _PerHead) -> Drift | None:
    inflow = region.upper(change.arrivals)
    fastest = region.upper_of_each(change.growth)
    if inflow is None or fastest is None:
        return None

    # Each member must either decline, or be held back by crowding, as in logistic growth.
    declines = []
    crowding = {}
    for i, growth in fastest.items():
        if growth.value < 0:
            declines.append(-growth)
            continue
        crowding[i] = -change.growth[i].get(single(i), ZERO)
        if crowding[i].value <= 0:
            return None

    # With crowding, a x - b x^2 is at most (a + rate)^2 / 4b - rate x, for any rate. If no member
    # declines we take rate = a, which gives the carrying capacity a / b as the limit.
    if declines:
        rate = smallest(declines)
    else:
        rate = smallest(fastest.values())
    for i, b in crowding.items():
        a = fastest[i]
        inflow += (a + rate) * (a + rate) / (Exact.of(4) * b.given(b))
    if rate.value <= 0 or inflow.value < 0:
        return None
    return Drift(inflow, rate.given(rate))


def from_below(region: Region, change: Sum, members: Collection[int]) -> Drift | None:
    """The members' total changes by at least this, whose parts may have any sign."""
    fall = _per_head(region.equations, negative(change), members)
    outflow = region.upper(fall.arrivals)
    losses = region.upper_of_each(fall.growth)
    if outflow is None or losses is None:
        return None
    return Drift(-outflow, largest(losses.values()))


def of_compartment(region: Region, i: int) -> Drift | None:
    """A bound from above for one member of a bounded population.

    The others together are at most the population's bound less this one. So waning immunity, say,
    brings S at most `level` * (bound - S), which adds to both the inflow and the rate.
    """
    equations = region.equations
    home = region.total_with(i)
    if home is None:
        return None
    change = _per_head(equations, equations.change[i], [i])
    growth = region.upper(change.growth[i])
    if growth is None:
        return None

    from_members, from_elsewhere = {}, {}
    for monomial, size in change.arrivals.items():
        if equations.lone_compartment(monomial) in home.members:
            from_members[monomial] = size
        else:
            from_elsewhere[monomial] = size

    drifts = []
    levels = [ZERO, *(size for size in from_members.values() if size.value > 0)]
    for level in levels:
        remaining = dict(from_elsewhere)  # the gains that the level does not cover
        shortfalls = []
        for monomial, size in from_members.items():
            if size.value > level.value:
                remaining[monomial] = size - level
            else:
                shortfalls.append(level - size)
        most_remaining = region.upper(remaining)
        rate = level - growth
        if most_remaining is not None and rate.value > 0:
            inflow = most_remaining.given(level, *shortfalls) + level * home.high
            drifts.append(Drift(inflow, rate.given(rate)))
    return _lowest(drifts)
