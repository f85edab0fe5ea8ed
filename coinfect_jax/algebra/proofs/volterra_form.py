"""Whether a model's equations have the form that the proof by Volterra's function needs.

Call the compartments on which transmission depends the core. Once each population has reached its
limiting size, the core must be a mass-action model:

- The susceptible classes have constant inflows, feed one another linearly, and lose people by
  contact with the infected. They gain nothing from the infected.
- Each susceptible class sends its new cases to the infected compartments in fixed shares, whoever
  infected them.
- The infected compartments feed one another linearly, and each leads in the end to every other.

The compartments outside the core must follow linear equations that are stable, so that they settle
when the core does.
"""

from fractions import Fraction
from typing import NamedTuple

from ...support.polynomials import CONSTANT, Monomial, factors_in, factors_of, multiplied, single
from .equations import Equations
from .exact import ZERO, Exact, smallest
from .linear import Pair, blocks, decays
from .region import Region, Total
from .terms import Sum

Limit = dict[int, Sum]  # each equation, once the populations have their limiting sizes
Shares = dict[int, Fraction]  # of a susceptible class's new infections, by the compartment entered


class Form(NamedTuple):
    """Equations that have the form. `shares` has each susceptible class of the `core`."""

    limit: Limit
    core: set[int]
    shares: dict[int, Shares]


def form_of(region: Region) -> Form | None:
    """None unless the equations have it."""
    equations = region.equations
    limit = {i: _in_the_limit(region, i) for i in equations.live}
    core = _core(limit)
    infected = core & set(equations.infected)
    # The first test fails if transmission reads a factor that is no compartment, as a varying N.
    if not core <= limit.keys() or not infected:
        return None
    if not _others_settle(equations, limit, core):
        return None
    transmission = _Transmission(limit, core - infected, infected)
    if not transmission.is_mass_action():
        return None
    shares = transmission.shares()
    if shares is None or not transmission.is_irreducible():
        return None
    return Form(limit, core, shares)


def _limiting_size(equations: Equations, steady: list[Total], k: int) -> Exact | None:
    """Of a factor that is a plain sum of whole `steady` populations."""
    factor = equations.factors[k]
    if factor.op != "()":
        return None
    (terms,) = factor.args
    if any(size.value != 1 for size in terms.values()):
        return None
    members = equations.linear_part(terms).keys()
    within = [total for total in steady if total.members <= members]
    if sum(len(total.members) for total in within) != len(terms):
        return None
    return sum((total.high for total in within), ZERO)


def _in_the_limit(region: Region, i: int) -> Sum:
    """The equation once each population that tends to one size has it."""
    equations = region.equations
    steady = [total for total in region.totals if total.low.value == total.high.value > 0]

    # Dividing by a constant N turns standard incidence into mass action.
    terms: list[tuple[Monomial, Exact]] = []
    for monomial, size in equations.change[i].items():
        divisors = [k for k, power in monomial if power == -1]
        for k in divisors:
            population = _limiting_size(equations, steady, k)
            if population is not None:
                monomial = multiplied(monomial, single(k))
                size = size / population
        terms.append((monomial, size))
    change = equations.collect(terms)

    # Births of mu * N would be a gain from the infected. But what comes alike from all the other
    # members is a multiple of the population's size less this compartment.
    home = region.total_with(i)
    if home is None or home not in steady or i in equations.infected or len(home.members) == 1:
        return change
    level = smallest(change.get(single(k), ZERO) for k in home.members - {i})
    if level.value <= 0:
        return change
    from_each = {single(k): -level for k in home.members}
    return equations.add(change, from_each, {CONSTANT: level * home.high})


def _core(limit: Limit) -> set[int]:
    """The factors of every product, and all that their equations read in turn."""
    core: set[int] = set()
    for terms in limit.values():
        core |= factors_in(monomial for monomial in terms if len(monomial) > 1)
    while True:
        read: set[int] = set()
        for i in core & limit.keys():
            read |= factors_in(limit[i])
        if read <= core:
            return core
        core |= read


def _others_settle(equations: Equations, limit: Limit, core: set[int]) -> bool:
    """Whether the compartments outside the core settle when it does."""
    others = [i for i in limit if i not in core]
    matrix: dict[Pair, Fraction] = {}
    for i in others:
        for monomial, size in limit[i].items():
            j = equations.lone_compartment(monomial)
            if j is not None:
                matrix[i, j] = size.value
            elif not core.issuperset(factors_of(monomial)):
                return False
    return decays(matrix, others)


class _Transmission(NamedTuple):
    """The equations of the core."""

    limit: Limit
    susceptible: set[int]
    infected: set[int]

    def coefficient(self, equation: int, *factors: int) -> Fraction:
        """Of the product of these compartments. With none, it is the constant inflow."""
        monomial = tuple((k, 1) for k in sorted(factors))
        return self.limit[equation].get(monomial, ZERO).value

    def is_mass_action(self) -> bool:
        for i in self.susceptible | self.infected:
            for monomial, size in self.limit[i].items():
                if not self._is_allowed(i, monomial, is_gain=size.value > 0):
                    return False
        return True

    def _is_allowed(self, i: int, monomial: Monomial, is_gain: bool) -> bool:
        """As a term in the equation of compartment i."""
        if any(power != 1 for _, power in monomial):
            return False
        factors = set(factors_of(monomial))
        is_susceptible = i in self.susceptible
        if not factors:  # births
            return is_susceptible and is_gain
        if factors == {i}:  # its own exits
            return True
        if len(factors) == 1:  # a move from another compartment of the same kind
            return is_gain and is_susceptible == (factors <= self.susceptible)
        is_contact = len(factors & self.susceptible) == len(factors & self.infected) == 1
        if is_susceptible:
            return is_contact and i in factors and not is_gain
        return is_contact and is_gain

    def shares(self) -> dict[int, Shares] | None:
        """For each susceptible class, where its infections go. None unless they suit the proof."""
        shares: dict[int, Shares] = {}
        for k in self.susceptible:
            infectious = [j for j in self.infected if self.coefficient(k, k, j) != 0]
            if infectious:
                shares[k] = self._shares_of_contacts(k, infectious[0])

        # A class that is not infected itself takes the shares of one that it feeds. Each pass
        # reaches one step further back along a chain of such classes.
        for _ in self.susceptible:
            known = dict(shares)
            for k in self.susceptible - known.keys():
                fed = [target for target in known if self.coefficient(target, k) != 0]
                if fed:
                    shares[k] = known[fed[-1]]
        if shares.keys() != self.susceptible:
            return None

        for k in self.susceptible:
            if not self._has_fixed_shares(k, shares[k]) or not self._loses_weight(k, shares):
                return None
        return shares

    def _shares_of_contacts(self, k: int, infectious: int) -> Shares:
        lost = -self.coefficient(k, k, infectious)
        return {i: self.coefficient(i, k, infectious) / lost for i in self.infected}

    def _has_fixed_shares(self, k: int, shares: Shares) -> bool:
        """Whether the cases from class k go the same ways, whoever infected them."""
        for infectious in self.infected:
            lost = -self.coefficient(k, k, infectious)
            for i in self.infected:
                if self.coefficient(i, k, infectious) != lost * shares[i]:
                    return False
        return any(shares.values())

    def _loses_weight(self, k: int, shares: dict[int, Shares]) -> bool:
        """Whether the linear flows out of class k never raise the weighted total of the susceptible.

        A class weighs what its new cases do. So this must hold for each infected compartment's part
        of the weights, whose values are not known exactly.
        """
        slopes = []
        for i in self.infected:
            parts = [self.coefficient(target, k) * shares[target][i] for target in self.susceptible]
            slopes.append(sum(parts))
        if max(slopes) > 0:
            return False
        # LaSalle's principle needs a term that pins this class to its equilibrium.
        has_inflow = self.coefficient(k) != 0
        return has_inflow or min(slopes) < 0

    def is_irreducible(self) -> bool:
        """Whether each infected compartment leads in the end to every other."""
        links: dict[Pair, Fraction] = {}
        for i in self.infected:
            for j in factors_in(self.limit[i]):
                links[i, j] = Fraction(1)
        return len(blocks(links, sorted(self.infected))) == 1
