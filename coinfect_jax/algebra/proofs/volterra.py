"""Global stability of an endemic equilibrium, by Volterra's function.

With u = x / x*, the function's derivative is a sum of monomials in u that is 0 and level at u = 1.
If no monomial has a positive coefficient, it is concave in log u, and so is nowhere above 0. That is
the inequality of the arithmetic and geometric means. The weights that cancel the positive monomials
are those of Guo, Li and Shuai (2006). They exist by Perron and Frobenius, so the proof needs the form
of the equations, which `volterra_form` checks exactly, and not the equilibrium's exact value. The
weights are computed here only to be printed.
"""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from ...analysis.equilibria.centre_manifold import critical_vector
from ...analysis.equilibria.equilibrium import Equilibrium
from ...core import intervals
from ...core.expression import Expr, name, number, product, total
from ...support.polynomials import CONSTANT, Monomial, factors_of, without
from .argument import Claim, Relation, Step, conditions_of, rate_of, rounded
from .elimination import coefficients
from .equations import Equations
from .linear import Pair, dense
from .region import Region
from .terms import Sum
from .volterra_form import Form, Limit, Shares, form_of
from .witnesses import MARGIN, Evidence, changes, is_unstable, states_in

# A start with an empty compartment may lie on a face that it never leaves, so papers exclude those.
STATEMENT = "The endemic equilibrium attracts every solution that starts with no compartment empty."
_NAMES = ("L", "U", "Y", "Phi")  # for the function

# Anything smaller, against the largest of its kind, is taken for the rounding error of a 0.
_LEAST_WEIGHT = 1e-10
_LEAST_TERM = 1e-8  # of the function's derivative, which adds up many rounded terms


def _weights(equations: Equations, state: np.ndarray, shares: dict[int, Shares]) -> np.ndarray:
    """Each compartment's weight in the function. The largest is 1.

    The infected take the left null vector of their equations per head, at the equilibrium. A class
    that they come from takes the mean weight of its new cases: by its `shares`, if it has any.
    """
    equilibrium = list(map(intervals.point, state))
    infected = equations.infected

    def value(terms: Sum) -> Fraction:
        return Fraction(equations.enclose(terms, equilibrium).low)

    def matrix(table: dict[Pair, Sum]) -> np.ndarray:
        return dense({pair: value(terms) for pair, terms in table.items()}, infected)

    parts = coefficients(equations, set(infected))
    transfers = matrix(parts.transfers)
    transfers_out = np.diag(transfers.sum(axis=0))
    per_head = matrix(parts.infection) + matrix(parts.other) + transfers - transfers_out
    weights = np.zeros(equations.size)
    weights[infected] = critical_vector(per_head.T)

    cases = np.zeros(equations.size)
    weighted_cases = np.zeros(equations.size)
    for flux in equations.fluxes:
        if flux.source is None or flux.source in infected or flux.target not in infected:
            continue
        incidence = float(equations.enclose(flux.amount, equilibrium).low)
        cases[flux.source] += incidence
        weighted_cases[flux.source] += incidence * weights[flux.target]
    has_cases = cases != 0
    weights[has_cases] = weighted_cases[has_cases] / cases[has_cases]
    for k, own in shares.items():
        weights[k] = sum(float(share) * weights[i] for i, share in own.items())

    counts = (weights > _LEAST_WEIGHT * weights.max()) & (state > 0)
    return np.where(counts, weights / weights.max(), 0.0)


def _at_equilibrium(tree: Expr) -> Expr:
    return Expr("star", (tree,))


def _function(equations: Equations, weights: np.ndarray) -> Expr:
    """The weighted sum of x - x* - x* log(x / x*)."""
    terms = []
    for i in np.flatnonzero(weights).tolist():
        x = equations.tree(i)
        star = _at_equilibrium(x)
        logarithm = product(star, Expr("log", (Expr("/", (x, star)),)))
        term = total([x, Expr("neg", (star,)), Expr("neg", (logarithm,))])
        if weights[i] != 1:
            term = product(rounded(weights[i]), term)
        terms.append(term)
    return total(terms)


def _ratio(equations: Equations, monomial: Monomial) -> Expr:
    """A monomial in u = x / x*, whose powers are 1 or -1."""
    above, below = [], []
    for k, power in monomial:
        x = equations.tree(k)
        if power > 0:
            above.append(x)
            below.append(_at_equilibrium(x))
        else:
            above.append(_at_equilibrium(x))
            below.append(x)
    return Expr("/", (product(*above), product(*below)))


def _derivative(equations: Equations, limit: Limit, weights: np.ndarray, state: np.ndarray) -> Expr:
    """As a sum of positive multiples of 1 - m, where each m is a monomial in u = x / x*.

    A term in the equation of x is its flux at the equilibrium times some m. The function's slope in
    x is w (1 - 1 / u), so that term adds w * flux * (m - m / u).
    """
    multiples: dict[Monomial, float] = defaultdict(float)
    for i in np.flatnonzero(weights).tolist():
        for monomial, size in limit[i].items():
            flux = weights[i] * float(size.value) * np.prod(state[factors_of(monomial)])
            multiples[monomial] -= flux
            multiples[without(monomial, i)] += flux

    largest = max(map(abs, multiples.values()))
    terms = []
    for monomial, multiple in multiples.items():
        if monomial != CONSTANT and multiple > _LEAST_TERM * largest:
            gap = total([number(1), Expr("neg", (_ratio(equations, monomial),))])
            terms.append(product(rounded(multiple), gap))
    return total(terms)


def _rise(
    equations: Equations, found: Equilibrium, weights: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The function's derivative at each flattened state, against the size of its terms."""
    flat_weights = np.zeros(equations.diagram.size)
    flat_weights[equations.places] = weights
    slopes = flat_weights * (1 - found.vector / np.where(states > 0, states, 1))
    change, sizes = changes(equations.model, states)
    derivative = (slopes * change).sum(axis=1)
    scale = np.abs(slopes * sizes).sum(axis=1)
    return np.nan_to_num(derivative / scale)


def _undecided(region: Region, found: Equilibrium) -> Claim:
    """The function that a paper would try, and any state at which it rises."""
    equations = region.equations
    steps: list[Step] = [
        "The equations lack the form that the proof by Volterra's function needs: mass action, or "
        "populations of constant size; each susceptible class sending its cases on in fixed shares, "
        "the same for classes that feed one another; and no term in the infected among its gains."
    ]
    try:
        weights = _weights(equations, found.vector[equations.places], shares={})
    except (OverflowError, ValueError):  # a rate has no value there
        return Claim("undecided", STATEMENT, steps)
    function = _function(equations, weights)
    steps += [
        "With the usual weights, the function is:",
        Relation(equations.unused(*_NAMES), "=", function),
    ]

    states = states_in(region)
    rise = _rise(equations, found, weights, states)
    state = None
    if rise.max() > _LEAST_TERM:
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
    form = form_of(region)
    can_invade = evidence.r0 > 1 + MARGIN  # false if R0 is not defined
    if form is None or not can_invade:
        return _undecided(region, found)
    state = found.vector[region.equations.places]
    if not state[sorted(form.core)].all():  # the function takes the logarithm of each
        return _undecided(region, found)
    return _proof(region.equations, form, found, evidence.r0)


def _proof(equations: Equations, form: Form, found: Equilibrium, r0: float) -> Claim:
    limit, core, shares = form
    state = found.vector[equations.places]
    weights = _weights(equations, state, shares)
    function = _function(equations, weights)
    label = equations.unused(*_NAMES)
    spreading = sorted(core & set(equations.infected))

    is_limit = any(limit[i] != equations.change[i] for i in limit)
    opening = "Here"
    if is_limit:
        opening = "Each population tends to one size, and at that size"
    steps: list[Step] = [
        f"`R0` is {r0:.6g}, so there is an endemic equilibrium: the state below. "
        f"{opening} transmission depends only on:"
    ]
    for i in sorted(core):
        steps.append(Relation(rate_of(equations.tree(i)), "=", equations.write(limit[i])))
    steps += [
        "With the susceptible at the equilibrium, the matrix of the infected's equations is "
        "irreducible and singular. By Perron and Frobenius it has a positive left null vector. Give "
        "the infected those weights, and each susceptible class the mean weight of its new cases. "
        "To six digits, with a star for the equilibrium:",
        Relation(label, "=", function),
        "In its derivative those weights cancel every term of infection, and every term that is linear "
        "in the infected. The equilibrium's own equations turn what is left into:",
        Relation(rate_of(label), "=", _derivative(equations, limit, weights, state)),
        "The product of these ratios, each to the power of its coefficient, is 1. So by the inequality "
        "of the arithmetic and geometric means:",
        Relation(rate_of(label), "<=", number(0)),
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

    signs = []
    for i in core:
        signs += [size.with_its_sign() for size in limit[i].values()]
    conditions = [Relation(name("R0"), ">", number(1)), *conditions_of(equations, signs)]

    # The proof gives more than the claim asks: one case is enough.
    starting = "infection"
    if len(spreading) < len(equations.infected):
        starting = f"someone in {equations.names(spreading)}".replace("`", "")
    statement = f"The endemic equilibrium attracts every solution that starts with {starting}."
    return Claim("proved", statement, steps, conditions, found.state, function)
