"""Evidence on global behaviour: where many initial states lead, and a search for a counterexample."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from ...core.model import Model
from ...core.topology import mask, membership
from ...errors import quote
from ...solve.integrate import solve
from ...solve.problem import InitialValueProblem, Solution
from ...solve.settings import OK, Method, Settings
from ...solve.timeline import Timeline
from ...support.arrays import Array
from ...support.backends import display
from ...support.document import Location
from ...support.programs import Program
from ..dynamics import Dynamics
from ..reproduction.threshold import held_at
from ..system import System
from .equilibrium import Equilibrium, equilibria
from .labels import without
from .subspaces import subspace_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SAVED = 12  # times in each stage
_TRIED = 2000


class Counterexample(TypedDict):
    compartment: str
    value: float
    state: dict[str, float]


@dataclass(frozen=True, eq=False)
class GlobalBehaviour:
    """Evidence on global stability from a finite search, and no proof.

    Attributes:
        model: What was analysed.
        equilibria: As `equilibria` gives them.
        reached: For each initial state, an index into those; None if it did not settle.
        times: Of the runs.
        states: By time, compartment and run.
        counterexample: A state that breaks the condition of Castillo-Chavez, Feng and Huang, if any.
        findings: In sentences.
    """

    model: Model
    equilibria: list[Equilibrium]
    reached: list[int | None]
    times: np.ndarray
    states: np.ndarray
    counterexample: Counterexample | None
    findings: list[str]

    def to_dict(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in ("reached", "counterexample", "findings")}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run and time."""
        import pandas as pd

        index = pd.MultiIndex.from_product(
            [range(len(self.reached)), self.times], names=["run", "time"]
        )
        rows = np.moveaxis(self.states, 2, 0).reshape(len(index), -1)
        return pd.DataFrame(rows, index, list(self.equilibria[0].state)).reset_index()

    def plot(self) -> "Figure":
        """The number who carry each disease in each run, coloured by where the run ends."""
        return display.plot_global_behaviour(self)

    def __repr__(self) -> str:
        return " ".join(self.findings)


def _random_states(
    dynamics: Dynamics, found: list[Equilibrium], count: int, random: np.random.Generator
) -> np.ndarray:
    """Each population has its disease-free size; one that is then empty, any size up to its largest."""
    joined = np.kron(membership(dynamics.diagram), np.eye(dynamics.diagram.width))
    joined = joined.T @ joined * dynamics.live
    shares = random.gamma(0.7, size=(count, dynamics.size)) + 1e-9
    shares *= np.where(dynamics.infected, 10 ** random.uniform(-5, 0.5, (count, 1)), 1.0)
    free = joined @ found[0].vector
    largest = np.max([joined @ y for y in (dynamics.start, *(e.vector for e in found))], axis=0)
    sizes = np.where(
        free > 0, free, np.where(largest > 0, largest, 1.0) * random.random((count, 1))
    )
    return shares / np.maximum(shares @ joined.T, 1e-300) * sizes * dynamics.live


def _advance(system: System, y: Array, times: Array) -> Solution:
    # Between waves infection can fall to 1e-100 of its peak and come back, so only rtol may act.
    settings = Settings(Method(max_steps=200_000), rtol=1e-6, atol=1e-280)
    problem = InitialValueProblem(
        lambda t, y, _: system.field(y.T).T,
        y,
        Timeline({}, {}, {}, {}),
        uses_time=False,
        lanes=True,
    )
    return solve(problem, times, settings)


_ADVANCE = Program(_advance)


def _verdict(dynamics: Dynamics, found: list[Equilibrium], y: np.ndarray) -> int | None:
    live, infected = dynamics.live, dynamics.infected
    for i, equilibrium in enumerate(found):
        target = equilibrium.vector
        if (
            equilibrium.stable
            and (np.abs(y - target) <= 1e-3 * target + 1e-9 * target.sum())[live].all()
        ):
            return i
    if len(found[0].subspace.totals) and y[infected].sum() < 1e-9 * y.sum():  # one of a continuum
        gains, losses = (side[0, :, 0] for side in dynamics.balance((y * ~infected)[None]))
        rates = np.linalg.eigvals(dynamics.jacobian(y * ~infected)[np.ix_(infected, infected)])
        drift = np.abs(gains - losses) <= 1e-4 * (gains + losses)
        return 0 if rates.real.max() < 0 and drift[live & (y > 1e-9 * y.sum())].all() else None
    return None


def _converge(
    dynamics: Dynamics, found: list[Equilibrium], starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int | None]]:
    """Runs in stages that double in length, until all have settled or the slowest mode is long gone."""
    rates = np.abs(np.concatenate([e.eigenvalues.real for e in found]))
    fastest = rates.max() or 1.0
    slowest = rates[rates > 1e-7 * fastest].min(initial=fastest)
    system, times, states = System(dynamics.model.bare(), dynamics.at), [0.0], [starts.T]
    reached: list[int | None] = [None] * len(starts)
    while None in reached and times[-1] < 200 / slowest:
        stage = max(times[-1], 1 / fastest) * np.arange(1, _SAVED + 1) / _SAVED
        solution = _ADVANCE(system, states[-1], stage)
        if solution.status != OK:
            break
        times += list(times[-1] + stage)
        states += list(np.maximum(solution.saved, 1e-250 * (starts.T > 0)))
        reached = [_verdict(dynamics, found, y) for y in states[-1].T]
    return np.array(times), np.array(states), reached


def outgrowing_state(
    dynamics: Dynamics, free: np.ndarray, states: np.ndarray
) -> Counterexample | None:
    """The state at which infection most outgrows its linearisation at the disease-free state."""
    infected = dynamics.infected
    linear = dynamics.jacobian(free) * infected
    gains, losses = (side[..., 0] for side in dynamics.balance(states))
    margins = (states @ linear.T - gains + losses) * infected
    excess = np.nan_to_num(
        -margins / np.maximum(states @ np.abs(linear).T + gains + losses, 1e-300)
    )
    if excess.max() <= 1e-8:
        return None
    row, i = np.unravel_index(excess.argmax(), excess.shape)
    diagram = replace(dynamics.diagram, stages=())  # the state is of use only with every stage
    state = diagram.by_column(states[row])
    name = list(state)[int(mask(diagram, diagram.compartments)[:i].sum())]
    return {"compartment": name, "value": float(margins[row, i]), "state": state}


def global_behaviour(
    model: Model, *, starts: int = 64, seed: int = 0, at: float = 0.0
) -> GlobalBehaviour:
    """Where random initial states lead, and a search for a counterexample to the condition of
    Castillo-Chavez, Feng and Huang (2002) for global stability of the disease-free equilibrium.

    Args:
        model: It must list its `diseases`.
        starts: How many initial states.
        seed: Of those.
        at: The time at which schedules and `t` are held.

    Raises:
        NotApplicableError: If the model has no disease-free equilibrium, or is past the limit of size.
    """
    starts = Location("starts").count(starts, 1, 10_000)
    random = np.random.default_rng(Location("seed").count(seed, 0))
    found, dynamics = equilibria(model, at=at), Dynamics(model, at)
    times, states, reached = _converge(
        dynamics, found, _random_states(dynamics, found, starts, random)
    )
    findings = [
        f"{reached.count(i)} of {starts} random initial states reached equilibrium {i + 1} "
        f"({e.kind}{without(e.lacks)})"
        + (", or another of its continuum." if not i and len(e.subspace.totals) else ".")
        for i, e in enumerate(found)
        if i in reached
    ]
    if None in reached:
        findings.append(
            f"{reached.count(None)} of {starts} random initial states had not settled at any of the equilibria by "
            f"t = {times[-1]:.3g}. They may cycle or drift."
        )
    tried = _random_states(dynamics, found, _TRIED if dynamics.size <= 40 else _TRIED // 10, random)
    is_open = not len(subspace_of(dynamics, dynamics.infected).totals)
    if is_open:  # so the population may be smaller
        tried[::2] *= random.random((len(tried[::2]), 1))
    example = outgrowing_state(dynamics, found[0].vector, tried)
    condition = "the condition of Castillo-Chavez, Feng and Huang"
    findings += [
        f"There is a state at which {quote(example['compartment'])} grows faster than its linearisation, so "
        f"{condition} fails. Their theorem cannot show that the disease-free state is globally stable."
        if example
        else f"None of {len(tried):,} random states violates {condition}, that infection never "
        f"outgrows its linearisation.",
        "These runs are evidence from a finite search, and no proof.",
    ]
    states = model.diagram.in_columns(states, axis=1)
    if held := held_at(model, at):
        findings.insert(
            0, f"The model depends on time. All that follows is with its rates held{held}."
        )
    if model.diagram.events:
        findings.append("Events are left out.")
    return GlobalBehaviour(model, found, reached, times, states, example, findings)
