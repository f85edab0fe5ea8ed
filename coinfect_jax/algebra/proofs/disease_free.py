"""Global stability of the disease-free equilibrium, as by Castillo-Chavez, Feng and Huang (2002).

The proof has two halves. First `elimination` shows that infection dies out from every state. Then
the uninfected must settle without it. That is shown only if their equations are linear, with
constant coefficients.

Linear equations may settle anywhere on a continuum of equilibria, as S and R do in an epidemic with
no births. Then no one equilibrium attracts the others, and the claim is refuted.
"""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...analysis.dynamics import Dynamics
from ...analysis.equilibria.equilibrium import Equilibrium
from ...analysis.equilibria.global_behaviour import outgrowing_state
from ...core.expression import name, number
from ...support.polynomials import CONSTANT
from .argument import Claim, Relation, Step, conditions_of, rate_of
from .boundedness import recurring_moves
from .elimination import Attempt, describe, eliminate, lyapunov_function, values_of, vanishes
from .equations import Equations
from .exact import ONE, ZERO
from .linear import Matrix, Pair, blocks, decays, dense
from .region import Region
from .terms import Sum
from .witnesses import MARGIN, Evidence, is_unstable, states_in

STATEMENT = "The disease-free equilibrium is globally asymptotically stable."

_ROUNDING = 1e-10  # of a solved state's total. A compartment with less is empty
_SAME_MATRIX = (
    1e-9  # the relative error of a Jacobian at a computed equilibrium, with room to spare
)


class Uninfected(NamedTuple):
    """The equations y' = b + A y of the uninfected, once there is no infection.

    Attributes:
        matrix: A.
        closed: The sets of compartments that keep all who enter them. The rest of A decays.
    """

    equations: dict[int, Sum]
    matrix: Matrix
    closed: list[list[int]]


def _rivals(evidence: Evidence) -> list[Equilibrium]:
    """The equilibria that refute the claim, the stable first.

    One that lacks a response which the disease-free equilibrium has, such as the state with no
    mosquitoes, lies on the edge of the region. It counts only if that response cannot come back.
    """
    if not evidence.equilibria:
        return []
    free, *others = evidence.equilibria
    rivals = []
    for other in others:
        is_on_the_edge = bool(set(other.lacks) - set(free.lacks))
        if not is_on_the_edge or other.spectrum.resists_invasion:
            rivals.append(other)
    return sorted(rivals, key=lambda each: not each.stable)


def refutation(evidence: Evidence) -> Claim | None:
    rivals = _rivals(evidence)
    state = None
    if rivals:
        state = rivals[0].state
    if evidence.imports:
        reason = (
            "Infection is imported at a constant rate, so no state without it is an equilibrium. Set "
            "the imports to 0 for the theorem that papers state."
        )
    elif evidence.r0 > 1 + MARGIN:
        reason = f"`R0` is {evidence.r0:.6g}, which is above 1, so it is not even locally stable."
        if state:
            reason += " The state below is another equilibrium."
    elif state:
        reason = "The state below is another equilibrium, so a solution that starts there stays."
        if evidence.r0 < 1:
            reason += f" That is so although `R0` is only {evidence.r0:.6g}."
    elif evidence.is_smooth and is_unstable(evidence.equilibria[0]):
        growth = evidence.equilibria[0].growth
        reason = f"It is not even locally stable: an eigenvalue has real part {growth:.6g}."
    else:
        return None
    return Claim("refuted", STATEMENT, [reason], state=state)


def _uninfected(emptied: Region) -> Uninfected | None:
    """None unless the equations are linear, with constant coefficients, and settle."""
    equations = emptied.equations
    healthy = [i for i in equations.live if i not in equations.infected]
    sides: dict[int, Sum] = {}
    matrix: dict[Pair, Fraction] = {}
    for i in healthy:
        sides[i] = equations.without_infection(equations.change[i])
        # A term with an infected factor need not tend to 0 with it: its other factors may blow up.
        fading = {monomial: ONE for monomial in equations.change[i] if monomial not in sides[i]}
        if not vanishes(emptied, fading):
            return None
        for monomial, size in sides[i].items():
            j = equations.lone_compartment(monomial)
            if j is not None:
                matrix[i, j] = size.value
            elif monomial != CONSTANT:
                return None

    closed = [block for block in blocks(matrix, healthy) if not decays(matrix, block)]
    if not all(_keeps_its_total(matrix, block) for block in closed):
        return None
    return Uninfected(sides, matrix, closed)


def _keeps_its_total(matrix: Matrix, block: list[int]) -> bool:
    for j in block:
        net_gain = sum(matrix.get((i, j), 0) for i in block)
        if net_gain != 0:
            return False
    return True


def _another_equilibrium(region: Region, system: Uninfected, free: np.ndarray) -> np.ndarray | None:
    """One with the same conserved totals, if the disease-free equilibria form a continuum.

    There is an equilibrium for every choice of the closed sets' sizes. A size is fixed only if that
    set is the one closed set of a conserved population. If any is not, we change it.
    """
    homes = [region.total_with(block[0]) for block in system.closed]
    loose = []
    for k, home in enumerate(homes):
        is_fixed = home is not None and home.is_conserved and homes.count(home) == 1
        if not is_fixed:
            loose.append(k)
    if not loose:
        return None

    # Move half of the largest to another set of its population, if there is one.
    sizes = np.array([free[block].sum() for block in system.closed])
    giver = max(loose, key=lambda k: sizes[k])
    moved = sizes[giver] / 2
    if moved == 0:
        moved = -1.0  # all are empty, so it gains one person instead
    sizes[giver] -= moved
    takers = [k for k in loose if k != giver and homes[k] == homes[giver]]
    if takers:
        sizes[takers[0]] += moved

    state = np.zeros(len(free))
    state[list(system.equations)] = _equilibrium_with(system, sizes)
    return np.where(state > _ROUNDING * state.sum(), state, 0.0)


def _equilibrium_with(system: Uninfected, sizes: np.ndarray) -> np.ndarray:
    """Solves A y = -b, with these sizes of the closed sets."""
    healthy = list(system.equations)
    inflow = [float(terms.get(CONSTANT, ZERO).value) for terms in system.equations.values()]
    adding_up = np.array([np.isin(healthy, block) for block in system.closed], float)
    left = np.vstack([dense(system.matrix, healthy), adding_up])
    right = np.concatenate([np.negative(inflow), sizes])
    return np.linalg.lstsq(left, right)[0]


def _no_elimination(region: Region, failed: Attempt, evidence: Evidence) -> Claim:
    """What stands in the way of the first half of the proof."""
    equations = region.equations
    steps: list[Step] = []
    if np.isfinite(evidence.r0):
        steps.append(f"`R0` is {evidence.r0:.6g}, and no other equilibrium was found.")
    if failed.matrix:
        steps += describe(equations, failed, is_first=True)
        size = "is not finite"
        if np.isfinite(failed.number):
            size = f"is {failed.number:.6g}"
        steps.append(
            f"The reproduction number of these linear bounds {size}. This proof needs it below 1."
        )
    else:
        steps.append(
            "No linear function of the infected bounds their growth in the region. That is so if "
            "infection is imported, or if a compartment that carries it is missing from [diseases]."
        )
    if not evidence.equilibria:
        return Claim("undecided", STATEMENT, steps)

    dynamics = Dynamics(equations.model, 0.0)
    example = outgrowing_state(dynamics, evidence.equilibria[0].vector, states_in(region))
    if not example:
        return Claim("undecided", STATEMENT, steps)
    steps.append(
        f"At the state below, which is in the region, `{example['compartment']}` grows faster than "
        "its linearisation. So the condition of Castillo-Chavez, Feng and Huang (2002) fails, as "
        "does that of Shuai and van den Driessche (2013). They are only sufficient."
    )
    return Claim("undecided", STATEMENT, steps, state=example["state"])


def _is_the_linearisation(
    equations: Equations, attempts: list[Attempt], evidence: Evidence
) -> bool:
    """Whether the bounds are F - V itself, so that their reproduction number is R0 at any values."""
    if len(attempts) != 1 or not evidence.equilibria or not evidence.is_smooth:
        return False
    (found,) = attempts
    if found.transfers:
        return False
    places = equations.places[found.members]
    jacobian = Dynamics(equations.model, 0.0).jacobian(evidence.equilibria[0].vector)
    bounds = dense(values_of(found.matrix), found.members)
    return np.allclose(bounds, jacobian[np.ix_(places, places)], rtol=_SAME_MATRIX, atol=0)


def disease_free(equations: Equations, region: Region, evidence: Evidence) -> Claim:
    if events := recurring_moves(equations):
        reason = f"The event `{events[0]}` moves people again and again, and the proof does not cover that."
        return Claim("undecided", STATEMENT, [reason])
    attempts, emptied = eliminate(region)
    if attempts and not attempts[-1].weights:
        return _no_elimination(region, attempts[-1], evidence)
    first_half = _dying_out(region, attempts, evidence)
    return _once_infection_has_gone(first_half, emptied, evidence)


def _dying_out(region: Region, attempts: list[Attempt], evidence: Evidence) -> Claim:
    """The first half of the proof, as a claim that is still undecided."""
    equations = region.equations
    steps: list[Step] = []
    bounds = region.ends_of_totals()
    for found in attempts:
        steps += describe(equations, found, is_first=not steps)
        bounds += [*found.matrix.values(), *found.transfers.values()]

    if _is_the_linearisation(equations, attempts, evidence):
        threshold = name("R0")
        steps.append("The bounds' reproduction number is `R0` itself.")
    else:
        threshold = name("R_bound")
        highest = max((found.number for found in attempts), default=0.0)
        sentence = f"Call the bounds' reproduction number `R_bound`. It is {highest:.6g}"
        if np.isfinite(evidence.r0):
            sentence += f", where `R0` is {evidence.r0:.6g}"
        steps.append(f"{sentence}.")

    conditions = [Relation(threshold, "<", number(1)), *conditions_of(equations, bounds)]
    function = None
    if attempts and attempts[0].weights:
        function = lyapunov_function(equations, attempts[0].weights)
    return Claim("undecided", STATEMENT, steps, conditions, function=function)


def _once_infection_has_gone(claim: Claim, emptied: Region, evidence: Evidence) -> Claim:
    """Adds the second half of the proof to the first, and gives the verdict."""
    equations = emptied.equations
    system = _uninfected(emptied)
    if system is None:
        reason = (
            "So infection dies out from every state. But the equations of the uninfected are not "
            "linear with constant rates, and it is not shown that they settle."
        )
        return replace(claim, argument=[*claim.argument, reason])
    steps: list[Step] = [
        *claim.argument,
        "The uninfected then follow linear equations, but for terms that tend to 0:",
    ]
    for i, terms in system.equations.items():
        steps.append(Relation(rate_of(equations.tree(i)), "=", equations.write(terms)))

    if evidence.equilibria:
        free = evidence.equilibria[0].vector[equations.places]
    else:
        free = equations.start()
    other = _another_equilibrium(emptied, system, free)
    if other is not None:
        steps.append(
            "So infection dies out from every state. But these equations have a continuum of "
            "equilibria, such as the state below, and no one of them attracts the others."
        )
        return replace(claim, verdict="refuted", argument=steps, state=equations.by_name(other))
    among = ""
    if system.closed:
        among = " among the states with the same conserved totals"
    steps.append(
        f"Their matrix has no negative entry off its diagonal, and is stable{among}. So they tend to "
        "their one equilibrium. These are the two conditions of Castillo-Chavez, Feng and Huang "
        "(2002), and the claim follows."
    )
    return replace(claim, verdict="proved", argument=steps)
