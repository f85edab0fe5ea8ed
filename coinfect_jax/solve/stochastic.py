"""The same model in whole people: a chain of binomial steps.

Each step's chances come from the flows at its deterministic midpoint (Gillespie's estimated-midpoint
leap, 2001), so the mean of a large population is right to second order in the step. JAX computes
them for all runs at once, and NumPy draws the counts, since its binomial is far faster on a CPU.
"""

import functools
import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core import features
from ..core.diagram import Diagram, Event
from ..core.event_calendar import PRECISION, Timetable, starts_by_instant
from ..core.model import Model
from ..core.schedule import values_at
from ..core.scope import Values, as_row, fluxes, movement_fluxes, state_scope
from ..core.topology import in_one_population
from ..errors import ComputationError, InputError, NotApplicableError, quote, warn
from ..support import limits, runtime
from ..support.arrays import Array, Numeric, jax, jnp
from ..support.document import Location
from ..support.programs import Program
from .ensemble import Ensemble
from .run import run_model
from .settings import Settings, Solver, check_size, read_settings, read_times

if TYPE_CHECKING:
    from scipy import sparse

_STEP_SHARE = 0.03  # of the time scale of the fastest turnover
_BLOCK = 2048  # runs that share a stream of random numbers, whatever the number of cores


class _Channels:
    """Every way to move: each arrow in each group, then each movement, on the flattened state.

    Index `size` stands for the outside: the source of births and the target of deaths.
    """

    def __init__(self, diagram: Diagram) -> None:
        width = diagram.width
        self.size = len(diagram.compartments) * width

        def place(name: str | None, group: int) -> int:
            return self.size if name is None else diagram.index[name] * width + group

        ends = [
            (place(a.source, g), place(a.target, g)) for a in diagram.arrows for g in range(width)
        ]
        for movement in diagram.movements:
            for group in movement.origins:
                destination = group + movement.shift
                ends.append((place(movement.source, group), place(movement.target, destination)))
        self.sources, self.targets = np.array(ends).T
        self.births = np.flatnonzero(self.sources == self.size)
        exits = [np.flatnonzero(self.sources == i) for i in range(self.size)]
        # Round k holds the k-th exit of every compartment that has one.
        self.rounds = [
            np.array([e[k] for e in exits if len(e) > k]) for k in range(max(map(len, exits)))
        ]

    def effect(self) -> "sparse.csr_array":
        """The sparse matrix from counts by channel to the change in the state."""
        from scipy import sparse

        count = len(self.sources)
        places = (np.r_[self.targets, self.sources], np.tile(np.arange(count), 2))
        return sparse.csr_array((np.repeat([1, -1], count), places), shape=(self.size + 1, count))[
            :-1
        ]

    def overdraws(self, state: np.ndarray, means: np.ndarray) -> bool:
        """Whether any of `means` is negative, or they take more from a compartment than it has."""
        leaving = np.zeros((self.size + 1, state.shape[1]))
        np.add.at(leaving, self.sources, means)
        rounding = 1e-9 * (1 + state)
        return bool(means.min() < -1e-9 or (leaving[:-1] > state + rounding).any())

    def draw(
        self,
        random: np.random.Generator,
        state: np.ndarray,
        means: np.ndarray,
        *,
        arrivals_are_certain: bool = False,
    ) -> np.ndarray:
        """A multinomial split of each compartment among its exits, as a chain of binomials."""
        moved = np.zeros(means.shape, np.int64)
        births = means[self.births]
        if arrivals_are_certain:  # only a fraction of a person is left to chance
            moved[self.births] = np.floor(births + random.random(births.shape))
        else:
            moved[self.births] = random.poisson(births)
        left, room = state.copy(), state.astype(float)
        for channels in self.rounds:
            sources, wanted = self.sources[channels], means[channels]
            chance = wanted / np.maximum(room[sources], np.maximum(wanted, 1e-300))
            moved[channels] = drawn = random.binomial(left[sources], chance)
            left[sources] -= drawn
            room[sources] -= wanted
        return moved


def _amounts(
    diagram: Diagram, values: Values, t: Numeric, y: Array, *, at_instant: bool = False
) -> Array:
    """People per unit of time along each channel."""
    rows = list(y.reshape(-1, *diagram.row_shape))
    scope = state_scope(diagram, values_at(values, t), t, rows, at_instant=at_instant)
    pairs = zip(diagram.arrows, fluxes(scope, rows), strict=True)
    parts = [as_row(scope, arrow.flow, flux).ravel() for arrow, flux in pairs]
    for movement, leaving in zip(diagram.movements, movement_fluxes(scope, rows), strict=True):
        parts.append(leaving[movement.origins.start : movement.origins.stop])
    return jnp.concatenate(parts)


def _means(diagram: Diagram, values: Values, t: Numeric, step: Array, states: Array) -> Array:
    """The expected count along each channel, for states whose last axis is the runs."""
    channels = _Channels(diagram)

    def by_place(amounts: Array, places: np.ndarray) -> Array:
        return jax.ops.segment_sum(amounts, places, channels.size + 1)[:-1]

    def one(y: Array) -> Array:
        now = _amounts(diagram, values, t, y)
        middle = y + step / 2 * (by_place(now, channels.targets) - by_place(now, channels.sources))
        means = step * _amounts(diagram, values, t + step / 2, jnp.maximum(middle, y / 2))
        # No more can be expected to leave than are there.
        leaving = by_place(means, channels.sources)
        return means * jnp.append(jnp.where(leaving > y, y / leaving, 1.0), 1.0)[channels.sources]

    return jax.vmap(one, -1, -1)(states.astype(float))


def _slopes(diagram: Diagram, values: Values, t: Numeric, y: Array) -> Array:
    return jax.jacfwd(functools.partial(_amounts, diagram, values, t))(y)


def _moves(diagram: Diagram, event: str, values: Values, t: Numeric, states: Array) -> Array:
    """As `_means`, for the instant of one event."""
    amounts = jax.vmap(functools.partial(_amounts, diagram, values, t, at_instant=True), -1, -1)
    moved = amounts(states.astype(float))
    own = np.repeat([arrow.flow == event for arrow in diagram.arrows], diagram.width)
    return moved * np.pad(own, (0, len(moved) - len(own)))[:, None]


_MEANS, _SLOPES, _MOVES = Program(_means, 1), Program(_slopes, 1), Program(_moves, 2)


def _event_times(model: Model, times: np.ndarray) -> dict[float, list[Event]]:
    """The events at each time. One within rounding of a saved time is at that time."""
    scope, end = model.scope_at_start(), float(times[-1])

    def refusal(event: Event, problem: str) -> InputError:
        place = model.about.place.entry("event", "events", event.name)
        return place.error(problem, NotApplicableError)

    for event in model.diagram.events:
        check_size(Timetable.of(event, scope).count_until(end).sum(), 1)

    due: dict[float, list[Event]] = {}
    for t, events in starts_by_instant(model.diagram, scope, end).items():
        for event in events[1:]:
            if event.values_from_trigger:
                raise refusal(
                    event,
                    f"it shares t = {t:g} with another event, but a stochastic run cannot take "
                    "values from the trigger's time. Give them different times.",
                )
        nearest = times[np.abs(times - t).argmin()]
        if abs(nearest - t) <= PRECISION * end:
            t = nearest
        due.setdefault(t, []).extend(events)
    return due


def default_step(model: Model, end: float, channels: _Channels, settings: Settings) -> float:
    """A small share of the time scale of the fastest turnover along the deterministic run."""
    switches = np.asarray(model.switch_times(end))
    times = np.unique(np.r_[np.linspace(0, end, 50), np.clip(switches[:200], 0, end)])
    run = run_model(model, times, settings, tells_of_troughs=False)
    states = np.asarray(run.states).reshape(len(times), -1)
    jacobian = _SLOPES.bind(model.diagram.for_rates, model.resolved_values())
    effect, fastest = abs(channels.effect()), 0.0
    for t, state in zip(times, states, strict=True):
        turnover = effect @ np.abs(np.asarray(jacobian(t, state)))
        fastest = max(fastest, np.abs(np.linalg.eigvals(turnover)).max())
    step = _STEP_SHARE / fastest if fastest else math.inf
    return min(step, end / 200) if end else 1.0


def whole_people(model: Model) -> np.ndarray:
    """The initial state rounded so that each population's total, and that of the rarest disease, is kept."""
    diagram, start = model.diagram, np.maximum(model.start(), 0.0)
    rows = start.reshape(len(start), -1)
    sizes = {
        d: rows[[diagram.index[c] for c in in_one_population(diagram, members)]].sum()
        for d, members in diagram.diseases
    }
    rarest = sorted(sizes, key=lambda disease: sizes[disease])
    order = sorted(
        range(len(rows)),
        key=lambda i: [d not in diagram.carried(diagram.compartments[i]) for d in rarest],
    )
    rounded = np.empty(rows.shape, np.int64)
    for home in dict.fromkeys(map(diagram.home, diagram.compartments)):
        own = [i for i in order if diagram.home(diagram.compartments[i]) == home]
        counts, kind = rows[own], home or "people"
        is_whole = np.allclose(counts, np.round(counts), rtol=0, atol=1e-6)
        if (counts.sum() < 2 and not is_whole) or counts.sum() > 2**53:
            raise InputError(
                f"A stochastic run counts whole {kind}, but the initial values add up to "
                f"{counts.sum():g}. Give them as numbers of {kind}."
            )
        rounded[own] = np.diff(np.round(np.cumsum(counts)), prepend=0).reshape(counts.shape)
    for disease, size in sizes.items():
        if 0 < size <= 0.5:
            warn(f"{size:g} people carry {quote(disease)} at the start, which rounds to none.")
    return rounded.ravel()


def simulate_stochastic(
    model: Model,
    times: ArrayLike,
    *,
    runs: int = 100,
    seed: int = 0,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Solver = "tsit5",
    max_steps: int | None = None,
    max_step_size: float | None = None,
) -> Ensemble:
    """Stochastic simulation in whole people, by binomial leaps.

    The solver's options are for the deterministic run along which the default step is found.

    Args:
        model: Its initial values are numbers of people.
        times: In rising order, and none before 0. Steps end there, and where rates switch in time.
        runs: How many runs.
        seed: The same seed gives the same runs.
        step: By default 3% of the time scale of the model's fastest turnover.
        rtol: The relative tolerance; by default 1e-6.
        atol: The absolute tolerance. Without one, a disease is followed however small it gets.
        solver: `"tsit5"`, for stiff models the implicit `"kvaerno5"`, or an adaptive diffrax solver.
        max_steps: How many steps may be tried; by default 65,536.
        max_step_size: The longest step, of either kind.

    Raises:
        InputError: If the initial values are shares, or the steps are too many.
        ComputationError: If a rate is negative or undefined in a state that a run reaches.
    """
    features.check(model, features.STOCHASTIC_RUNS)
    diagram, values = model.diagram, model.resolved_values()
    times, runs = np.asarray(read_times(times)), Location("runs").count(runs)
    seed = Location("seed").count(seed, 0, 2**53)
    due = _event_times(model, times)
    channels, start = _Channels(diagram), whole_people(model)
    width = diagram.width
    check_size(len(times), runs * (channels.size + len(diagram.flows) * width))
    options = dict(atol=atol, solver=solver, max_steps=max_steps, max_step_size=max_step_size)
    settings = read_settings(options | {"rtol": 1e-6 if rtol is None else rtol})
    if step is None:
        step = default_step(model, times[-1], channels, settings)
    elif rtol or atol or max_steps or solver != "tsit5":
        warn(
            "With a step of your own no deterministic run is solved, so the solver's options do nothing."
        )
    step = min(Location("step").positive(step), float(settings.max_step_size) or math.inf)
    if times[-1] / step > limits.STOCHASTIC_STEPS:
        raise InputError(
            f"Steps of {step:g} are past the limit of {limits.STOCHASTIC_STEPS:,} steps. "
            "Shorten the run, or choose a longer step."
        )
    stops = np.unique(
        np.r_[0.0, times, np.clip(model.switch_times(times[-1]), 0, times[-1]), list(due)]
    )
    effect = channels.effect()
    in_flow = np.array(
        [[a.flow == flow for a in diagram.arrows] for flow in diagram.flows], np.int64
    )
    states = np.empty((runs, len(times), channels.size), np.int64)
    counts = np.zeros((runs, len(times), len(diagram.flows), width), np.int64)
    by_arrow = np.zeros((runs, len(diagram.arrows)), np.int64)

    def block(first: int) -> None:
        mine = slice(first, first + _BLOCK)
        random = np.random.default_rng([seed, first])
        state = np.repeat(start[:, None], len(states[mine]), axis=1)
        expected = _MEANS.bind(diagram.for_rates, values)
        moved = np.zeros((len(channels.sources), state.shape[1]), np.int64)
        for begin, end in itertools.pairwise([0.0, *stops]):
            count = max(int(end > 0), math.ceil((end - begin) / step - 1e-9))
            for t in np.linspace(begin, end, count, endpoint=False):
                means = np.asarray(expected(t, (end - begin) / count, state))
                if not (means.min() >= -1e-9 and means.max() < 1e15):
                    raise ComputationError(
                        f"The stochastic run failed at t = {t:g}: a rate is negative, undefined or "
                        "huge in a state that a run reached. Check the rates where a compartment is empty."
                    )
                drawn = channels.draw(random, state, np.maximum(means, 0))
                state += effect @ drawn
                moved += drawn
            for event in due.get(end, ()):
                means = np.asarray(_MOVES(diagram.for_rates, event.name, values, end, state))
                if not diagram.signed and channels.overdraws(state, means):
                    raise ComputationError(
                        f"The stochastic run failed at t = {end:g}: the event {quote(event.name)} "
                        "moves a share above 1 or below 0. Check what the share uses then."
                    )
                drawn = channels.draw(
                    random, state, np.maximum(means, 0), arrivals_are_certain=True
                )
                state += effect @ drawn
                moved += drawn
            rows = np.flatnonzero(times == end)
            if len(rows):
                arrows = moved[: len(diagram.arrows) * width].reshape(
                    len(diagram.arrows), width, -1
                )
                states[mine, rows[0] : rows[-1] + 1] = state.T[:, None]
                counts[mine, rows[0]] = np.einsum("fa,agr->rfg", in_flow, arrows)
                by_arrow[mine] += arrows.sum(axis=1).T
                moved[:] = 0

    list(runtime.in_threads(block, range(0, runs, _BLOCK)))
    shaped = states.reshape(runs, len(times), -1, *diagram.row_shape)
    flows = {
        f: np.asarray(
            diagram.without_spares(f, counts[:, :, i].reshape(runs, len(times), *diagram.row_shape))
        )
        for i, f in enumerate(diagram.flows)
    }
    return Ensemble(
        model, times, shaped, flows, *_extinction(diagram, shaped, by_arrow), seed, step
    )


def _extinction(
    diagram: Diagram, states: np.ndarray, by_arrow: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    ever, early = {}, {}
    people = states[0, 0, [diagram.index[name] for name in diagram.people]].sum()
    for disease, members in diagram.diseases:
        last = states[:, -1, [diagram.index[name] for name in members]]
        gone = ~last.reshape(len(states), -1).any(axis=1)
        infecting = [
            a.source in diagram.people and a.source not in members and a.target in members
            for a in diagram.arrows
        ]
        minor = by_arrow[:, infecting].sum(axis=1) < math.sqrt(people)
        ever[disease], early[disease] = float(gone.mean()), float((gone & minor).mean())
    return ever, early
