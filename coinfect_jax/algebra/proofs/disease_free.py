"""Global stability of the disease-free equilibrium, as by Castillo-Chavez, Feng and Huang (2002)."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...analysis.dynamics import Dynamics
from ...analysis.equilibria.equilibrium import Equilibrium
from ...analysis.equilibria.global_behaviour import outgrowing_state
from ...core.expression import name, number
from .argument import Claim, Relation, Step, conditions_of, rate_of
from .boundedness import recurring_moves
from .elimination import Attempt, describe, eliminate, lyapunov_function, vanishes
from .equations import Equations
from .exact import ONE
from .linear import Matrix, blocks, decays, dense
from .region import Region
from .terms import Sum
from .witnesses import MARGIN, Evidence, is_unstable, states_in

STATEMENT = "The disease-free equilibrium is globally asymptotically stable."


class Uninfected(NamedTuple):
    """The equations y' = b + A y of the uninfected, once there is no infection.

    Attributes:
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
    state = rivals[0].state if rivals else None
    if evidence.imports:
        reason = (
            "Infection is imported at a constant rate, so no state without it is an equilibrium. Set "
            "the imports to 0 for the theorem that papers state."
        )
    elif evidence.r0 > 1 + MARGIN:
        reason = f"`R0` is {evidence.r0:.6g}, which is above 1, so it is not even locally stable."
        reason += " The state below is another equilibrium." if state else ""
    elif state:
        reason = "The state below is another equilibrium, so a solution that starts there stays."
        if evidence.r0 < 1:
            reason += f" That is so although `R0` is only {evidence.r0:.6g}."
    elif evidence.is_smooth and is_unstable(free := evidence.equilibria[0]):
        reason = f"It is not even locally stable: an eigenvalue has real part {free.growth:.6g}."
    else:
        return None
    return Claim("refuted", STATEMENT, [reason], state=state)


def _uninfected(emptied: Region) -> Uninfected | None:
    """None unless the equations are linear, with constant coefficients, and settle."""
    equations, infected = emptied.equations, set(emptied.equations.infected)
    healthy = [i for i in equations.live if i not in infected]
    sides: dict[int, Sum] = {}
    matrix: dict[tuple[int, int], Fraction] = {}
    for i in healthy:
        change = equations.change[i]
        fading = [m for m in change if infected & set(equations.compartments_in(m))]
        if not vanishes(emptied, dict.fromkeys(fading, ONE)):
            return None
        sides[i] = {m: size for m, size in change.items() if m not in fading}
        for monomial, size in sides[i].items():
            if (j := equations.lone_compartment(monomial)) is not None:
                matrix[i, j] = size.value
            elif monomial:
                return None
    closed = [block for block in blocks(matrix, healthy) if not decays(matrix, block)]
    if any(sum(matrix.get((i, j), 0) for i in block) for block in closed for j in block):
        return None
    return Uninfected(sides, matrix, closed)


def _another_equilibrium(region: Region, system: Uninfected, free: np.ndarray) -> np.ndarray | None:
    """One with the same conserved totals, if the disease-free equilibria form a continuum."""
    homes = [region.total_with(block[0]) for block in system.closed]
    loose = [
        k
        for k, home in enumerate(homes)
        if not (home and home.is_conserved) or homes.count(home) > 1
    ]
    if not loose:
        return None
    sizes = np.array([free[block].sum() for block in system.closed])
    first = max(loose, key=lambda k: sizes[k])
    moved = sizes[first] / 2 or -1.0
    sizes[first] -= moved
    sizes[[k for k in loose if k != first and homes[k] == homes[first]][:1]] += moved
    healthy = list(system.equations)
    sums = np.array([np.isin(healthy, block) for block in system.closed], float)
    inflow = [float(terms[()].value) if () in terms else 0.0 for terms in system.equations.values()]
    state = np.zeros(len(free))
    state[healthy] = np.linalg.lstsq(
        np.vstack([dense(system.matrix, healthy), sums]), np.r_[np.negative(inflow), sizes]
    )[0]
    return np.where(state > 1e-10 * state.sum(), state, 0.0)


def _no_elimination(region: Region, failed: Attempt, evidence: Evidence) -> Claim:
    equations, steps = region.equations, list[Step]()
    if np.isfinite(evidence.r0):
        steps.append(f"`R0` is {evidence.r0:.6g}, and no other equilibrium was found.")
    if failed.matrix:
        steps += describe(equations, failed, is_first=True)
        size = f"is {failed.number:.6g}" if np.isfinite(failed.number) else "is not finite"
        steps.append(
            f"The reproduction number of these linear bounds {size}. This proof needs it below 1."
        )
    else:
        steps.append(
            "No linear function of the infected bounds their growth in the region. That is so if "
            "infection is imported, or if a compartment that carries it is missing from [diseases]."
        )
    example = None
    if evidence.equilibria:
        dynamics = Dynamics(equations.model, 0.0)
        example = outgrowing_state(dynamics, evidence.equilibria[0].vector, states_in(region))
    if example:
        steps.append(
            f"At the state below, which is in the region, `{example['compartment']}` grows faster than "
            "its linearisation. So the condition of Castillo-Chavez, Feng and Huang (2002) fails, as "
            "does that of Shuai and van den Driessche (2013). They are only sufficient."
        )
    return Claim("undecided", STATEMENT, steps, state=example["state"] if example else None)


def _is_the_linearisation(
    equations: Equations, attempts: list[Attempt], evidence: Evidence
) -> bool:
    """Whether the bounds are F - V itself, so that their reproduction number is R0 at any values."""
    if (
        len(attempts) != 1
        or attempts[0].transfers
        or not (evidence.equilibria and evidence.is_smooth)
    ):
        return False
    (found,), places = attempts, equations.places[attempts[0].members]
    jacobian = Dynamics(equations.model, 0.0).jacobian(evidence.equilibria[0].vector)
    bounds = dense({pair: entry.value for pair, entry in found.matrix.items()}, found.members)
    return np.allclose(bounds, jacobian[np.ix_(places, places)], rtol=1e-9, atol=0)


def disease_free(equations: Equations, region: Region, evidence: Evidence) -> Claim:
    if events := recurring_moves(equations):
        reason = f"The event `{events[0]}` moves people again and again, and the proof does not cover that."
        return Claim("undecided", STATEMENT, [reason])
    attempts, emptied = eliminate(region)
    if attempts and not attempts[-1].weights:
        return _no_elimination(region, attempts[-1], evidence)
    steps = [s for k, each in enumerate(attempts) for s in describe(equations, each, not k)]
    bounds = [x for each in attempts for x in (*each.matrix.values(), *each.transfers.values())]
    bounds += [x for total in region.totals for x in (total.low, total.high)]
    highest = max((each.number for each in attempts), default=0.0)
    is_sharp = _is_the_linearisation(equations, attempts, evidence)
    conditions = [Relation(name("R0" if is_sharp else "R_bound"), "<", number(1))]
    steps.append(
        "The bounds' reproduction number is `R0` itself."
        if is_sharp
        else f"Call the bounds' reproduction number `R_bound`. It is {highest:.6g}"
        + (f", where `R0` is {evidence.r0:.6g}." if np.isfinite(evidence.r0) else ".")
    )
    dying_out = Claim(
        "undecided",
        STATEMENT,
        steps,
        conditions + conditions_of(equations, bounds),
        function=lyapunov_function(equations, attempts[0].weights or {}) if attempts else None,
    )
    return _once_infection_has_gone(dying_out, emptied, evidence)


def _once_infection_has_gone(claim: Claim, emptied: Region, evidence: Evidence) -> Claim:
    equations = emptied.equations
    if (system := _uninfected(emptied)) is None:
        reason = (
            "So infection dies out from every state. But the equations of the uninfected are not "
            "linear with constant rates, and it is not shown that they settle."
        )
        return replace(claim, argument=[*claim.argument, reason])
    steps: list[Step] = [
        *claim.argument,
        "The uninfected then follow linear equations, but for terms that tend to 0:",
        *(
            Relation(rate_of(equations.tree(i)), "=", equations.write(terms))
            for i, terms in system.equations.items()
        ),
    ]
    start = evidence.equilibria[0].vector if evidence.equilibria else equations.model.start()
    other = _another_equilibrium(emptied, system, np.ravel(start)[equations.places])
    if other is not None:
        steps.append(
            "So infection dies out from every state. But these equations have a continuum of "
            "equilibria, such as the state below, and no one of them attracts the others."
        )
        return replace(claim, verdict="refuted", argument=steps, state=equations.by_name(other))
    among = " among the states with the same conserved totals" if system.closed else ""
    steps.append(
        f"Their matrix has no negative entry off its diagonal, and is stable{among}. So they tend to "
        "their one equilibrium. These are the two conditions of Castillo-Chavez, Feng and Huang "
        "(2002), and the claim follows."
    )
    return replace(claim, verdict="proved", argument=steps)
