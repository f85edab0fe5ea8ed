"""Global stability of an endemic equilibrium, by Volterra's function.

With u = x / x*, the function's derivative is a sum of monomials in u that is 0 and level at u = 1.
If no monomial has a positive coefficient, it is concave in log u, and so is nowhere above 0. That is
the inequality of the arithmetic and geometric means. The weights that cancel the positive monomials
are those of Guo, Li and Shuai (2006). They exist by Perron and Frobenius, so the proof needs the form
of the equations, and not the equilibrium's exact value.
"""

from fractions import Fraction

import numpy as np

from ...analysis.equilibria.centre_manifold import critical_vector
from ...analysis.equilibria.equilibrium import Equilibrium
from ...core import intervals
from ...core.expression import Expr, name, number, product, total
from ...support.polynomials import Monomial, multiplied, single, without
from .argument import Claim, Relation, Step, conditions_of, rate_of, rounded
from .elimination import coefficients
from .equations import Equations
from .exact import ONE, ZERO, Exact, smallest
from .linear import blocks, decays, dense
from .region import Region
from .terms import Sum
from .witnesses import MARGIN, Evidence, changes, is_unstable, states_in

# A start with an empty compartment may lie on a face that it never leaves, so papers exclude those.
STATEMENT = "The endemic equilibrium attracts every solution that starts with no compartment empty."
_NAMES = ("L", "U", "Y", "Phi")  # for the function
Shares = dict[int, Fraction]  # of a susceptible class's new infections, by the compartment entered


def _in_the_limit(region: Region, i: int) -> Sum:
    """The equation once each population that tends to one size has it."""
    equations = region.equations
    steady = [t for t in region.totals if t.low.value == t.high.value > 0]

    def constant(k: int) -> Exact | None:
        factor = equations.factors[k]
        terms = factor.args[0] if factor.op == "()" else {}
        members = {equations.lone_compartment(m) for m in terms}
        whole = [t.high for t in steady if t.members <= members]
        is_total = sum(len(t.members) for t in steady if t.members <= members) == len(members) > 0
        is_plain = all(size.value == 1 for size in terms.values())
        return sum(whole, ZERO) if is_total and is_plain else None

    terms: list[tuple[Monomial, Exact]] = []
    for monomial, size in equations.change[i].items():
        for k, power in monomial:
            if power == -1 and (value := constant(k)):
                monomial, size = multiplied(monomial, single(k)), size / value
        terms.append((monomial, size))
    change = equations.collect(terms)
    for home in (t for t in steady if i in t.members and i not in equations.infected):
        # What comes alike from all the others is the population's size less this compartment.
        level = smallest([change.get(single(k), ZERO) for k in home.members - {i}] or [ZERO])
        if level.value > 0:
            alike = {single(k): -level for k in home.members}
            change = equations.add(change, alike, {(): level * home.high})
    return change


def _core(equations: Equations, limit: dict[int, Sum]) -> set[int]:
    """The compartments on which transmission depends."""
    products = [m for terms in limit.values() for m in terms if len(m) > 1]
    found = {k for monomial in products for k, _ in monomial}
    while more := {k for i in found & limit.keys() for m in limit[i] for k, _ in m} - found:
        found |= more
    return found


def _shares(
    equations: Equations, limit: dict[int, Sum], core: set[int]
) -> dict[int, Shares] | None:
    """For each susceptible class, where its infections go. None unless the proof's form holds."""
    infected = core & set(equations.infected)
    healthy = core - infected

    def entry(i: int, *factors: int) -> Fraction:
        return limit[i].get(tuple((k, 1) for k in sorted(factors)), ZERO).value

    for i in core:
        for monomial, size in limit[i].items():
            factors = {k for k, power in monomial if power == 1}
            alike = healthy if i in healthy else infected
            is_contact = len(factors & healthy) == len(factors & infected) == 1
            is_allowed = (
                (not monomial and i in healthy and size.value > 0)
                or (len(monomial) == 1 and factors <= alike and (size.value > 0 or factors == {i}))
                or (
                    is_contact
                    and (i in factors and size.value < 0 if i in healthy else size.value > 0)
                )
            )
            if not is_allowed or len(factors) < len(monomial):
                return None
    shares: dict[int, Shares] = {}
    for k in healthy:
        if j := next(([j] for j in infected if entry(k, k, j)), None):
            shares[k] = {i: entry(i, k, *j) / -entry(k, k, *j) for i in infected}
    for _ in healthy:  # one that is not infected itself takes the shares of a class that it feeds
        shares |= {k: shares[to] for k in healthy - shares.keys() for to in shares if entry(to, k)}
    if shares.keys() != healthy:
        return None
    for k in healthy:
        slopes = [sum(entry(to, k) * shares[to][i] for to in healthy) for i in infected]
        if max(slopes) > 0 or not (min(slopes) < 0 or entry(k)) or not any(shares[k].values()):
            return None
        if any(
            entry(i, k, j) != -entry(k, k, j) * shares[k][i] for i in infected for j in infected
        ):
            return None
    links = {(i, j): Fraction(1) for i in infected for m in limit[i] for j, _ in m}
    return shares if len(blocks(links, sorted(infected))) == 1 else None


def _has_the_form(
    region: Region, limit: dict[int, Sum], core: set[int]
) -> dict[int, Shares] | None:
    equations, others = region.equations, [i for i in limit if i not in core]
    if not core <= limit.keys() or not core & set(equations.infected):
        return None
    matrix = {}
    for i in others:  # these follow the core, and must settle when it does
        for monomial, size in limit[i].items():
            if (j := equations.lone_compartment(monomial)) is not None:
                matrix[i, j] = size.value
            elif any(k not in core for k, _ in monomial):
                return None
    return _shares(equations, limit, core) if decays(matrix, others) else None


def _weights(
    equations: Equations, state: np.ndarray, shares: dict[int, Shares] | None
) -> np.ndarray:
    """For the infected, the left null vector of their equations at the equilibrium, per head."""
    at, infected = list(map(intervals.point, state)), equations.infected
    parts = coefficients(equations, set(infected))
    new, other, transfers = (
        dense({pair: Fraction(equations.enclose(x, at).low) for pair, x in table.items()}, infected)
        for table in parts[:3]
    )
    weights, entering = np.zeros(equations.size), np.zeros((equations.size, 2))
    weights[infected] = critical_vector((new + other + transfers - np.diag(transfers.sum(0))).T)
    for source, target, amount, _ in equations.fluxes:
        if source is not None and source not in infected and target in infected:
            entering[source] += float(equations.enclose(amount, at).low) * np.array(
                [weights[target], 1]
            )
    weights += entering[:, 0] / np.where(entering[:, 1], entering[:, 1], 1)
    for k, own in (shares or {}).items():
        weights[k] = sum(float(share) * weights[i] for i, share in own.items())
    return np.where((weights > 1e-10 * weights.max()) & (state > 0), weights / weights.max(), 0.0)


def _function(equations: Equations, weights: np.ndarray) -> Expr:
    def term(i: int) -> Expr:
        x, star = equations.tree(i), Expr("star", (equations.tree(i),))
        logarithm = product(star, Expr("log", (Expr("/", (x, star)),)))
        inner = total([x, Expr("neg", (star,)), Expr("neg", (logarithm,))])
        return inner if weights[i] == 1 else product(rounded(weights[i]), inner)

    return total([term(i) for i in np.flatnonzero(weights).tolist()])


def _derivative(
    equations: Equations, limit: dict[int, Sum], weights: np.ndarray, state: np.ndarray
) -> Expr:
    """As a sum of positive multiples of one less a product of ratios to the equilibrium."""
    sizes: dict[Monomial, float] = {}
    for i in np.flatnonzero(weights).tolist():
        for monomial, size in limit[i].items():
            flux = weights[i] * float(size.value) * np.prod([state[k] for k, _ in monomial])
            for own, sign in ((monomial, -1), (without(monomial, i), 1)):
                sizes[own] = sizes.get(own, 0.0) + sign * flux

    def term(monomial: Monomial) -> Expr:
        pairs = [
            (equations.tree(k), Expr("star", (equations.tree(k),)))[::power]
            for k, power in monomial
        ]
        ratio = Expr("/", tuple(product(*side) for side in zip(*pairs, strict=True)))
        return product(rounded(sizes[monomial]), total([number(1), Expr("neg", (ratio,))]))

    scale = max(map(abs, sizes.values()))
    return total([term(m) for m, size in sizes.items() if m and size > 1e-8 * scale])


def _undecided(region: Region, found: Equilibrium) -> Claim:
    equations = region.equations
    steps: list[Step] = [
        "The equations lack the form that the proof by Volterra's function needs: mass action, or "
        "populations of constant size; each susceptible class sending its cases on in fixed shares, "
        "the same for classes that feed one another; and no term in the infected among its gains."
    ]
    try:
        weights = _weights(equations, found.vector[equations.places], None)
    except (OverflowError, ValueError):  # a rate has no value there
        return Claim("undecided", STATEMENT, steps)
    states = states_in(region)
    scaled = np.zeros(equations.diagram.size)
    scaled[equations.places] = weights
    slopes = scaled * (1 - found.vector / np.where(states > 0, states, 1))
    change, sizes = changes(equations.model, states)
    rise = np.nan_to_num((slopes * change).sum(axis=1) / np.abs(slopes * sizes).sum(axis=1))
    function, state = _function(equations, weights), None
    steps += [
        "With the usual weights, the function is:",
        Relation(equations.unused(*_NAMES), "=", function),
    ]
    if rise.max() > 1e-8:
        state = equations.by_name(states[rise.argmax(), equations.places])
        steps.append("It rises at the state below, which is in the region.")
    else:
        steps.append(
            f"It rose at none of {len(states):,} states that were tried, which is no proof."
        )
    return Claim("undecided", STATEMENT, steps, state=state, function=function)


def endemic_refutation(found: Equilibrium, evidence: Evidence) -> Claim | None:
    """An equilibrium that an absent compartment can invade is no rival: positive starts leave it."""
    others = [each for each in evidence.equilibria if each is not found]
    rivals = [each for each in others if each.diseases and each.spectrum.resists_invasion]
    rivals += [each for each in others if each.stable]
    if rivals:
        reason = "The state below is another equilibrium, at which some of those solutions end."
        return Claim("refuted", STATEMENT, [reason], state=rivals[0].state)
    if is_unstable(found):
        reason = (
            f"It is unstable: at the state below, an eigenvalue has real part {found.growth:.6g}."
        )
        return Claim("refuted", STATEMENT, [reason], state=found.state)
    return None


def endemic(region: Region, found: Equilibrium, evidence: Evidence) -> Claim:
    equations, state = region.equations, found.vector[region.equations.places]
    limit = {i: _in_the_limit(region, i) for i in equations.live}
    core = _core(equations, limit)
    shares = _has_the_form(region, limit, core)
    if shares is None or not evidence.r0 > 1 + MARGIN or not state[sorted(core)].all():
        return _undecided(region, found)
    weights = _weights(equations, state, shares)
    function, spreading = _function(equations, weights), sorted(core & set(equations.infected))
    is_limit = any(limit[i] != equations.change[i] for i in limit)
    steps: list[Step] = [
        f"`R0` is {evidence.r0:.6g}, so there is an endemic equilibrium: the state below. "
        + ("Each population tends to one size, and at that size " if is_limit else "Here ")
        + "transmission depends only on:",
        *(
            Relation(rate_of(equations.tree(i)), "=", equations.write(limit[i]))
            for i in sorted(core)
        ),
        "With the susceptible at the equilibrium, the matrix of the infected's equations is "
        "irreducible and singular. By Perron and Frobenius it has a positive left null vector. Give "
        "the infected those weights, and each susceptible class the mean weight of its new cases. "
        "To six digits, with a star for the equilibrium:",
        Relation(equations.unused(*_NAMES), "=", function),
        "In its derivative those weights cancel every term of infection, and every term that is linear "
        "in the infected. The equilibrium's own equations turn what is left into:",
        Relation(
            rate_of(equations.unused(*_NAMES)), "=", _derivative(equations, limit, weights, state)
        ),
        "The product of these ratios, each to the power of its coefficient, is 1. So by the inequality "
        "of the arithmetic and geometric means:",
        Relation(rate_of(equations.unused(*_NAMES)), "<=", number(0)),
        "Equality needs the susceptible at their equilibrium and the infected in its proportions, and "
        "only the equilibrium stays so. By LaSalle's principle it attracts every solution in which "
        f"some of {equations.names(spreading)} is not 0. Any other "
        "compartments follow, since their equations are linear and stable.",
    ]
    if is_limit:
        steps.append(
            "As `R0` is above 1 infection persists, so the model has the same limit as these "
            "equations (Thieme 1992)."
        )
    signs = [size.with_its_sign() for i in core for size in limit[i].values()]
    conditions = [Relation(name("R0"), ">", number(1)), *conditions_of(equations, [ONE, *signs])]
    # The proof gives more than the claim asks: one case is enough.
    starting = "infection"
    if len(spreading) < len(equations.infected):
        starting = f"someone in {equations.names(spreading)}".replace("`", "")
    statement = f"The endemic equilibrium attracts every solution that starts with {starting}."
    return Claim("proved", statement, steps, conditions, found.state, function)
