"""The basic reproduction number of a periodic model (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which new infections must be divided for infection to be the same, one period
later, along the disease-free cycle. So we find the root of one period's growth as a function of that
divisor, starting from the R0 of the averaged rates, and refine the grid until the root stays put.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import features
from ...core.diagram import Diagram
from ...core.forcing import forcing
from ...core.model import Model
from ...errors import ComputationError, NotApplicableError
from ...support.arrays import Array
from ..linalg import strong_components
from ..system import System, axes
from .by_disease import alone
from .cycle import Cycle
from .next_generation import Counting, linearise_infection
from .threshold import check_model, checked_threshold

_TOLERANCE = 1e-7  # between two grids. The finer is about 30 times nearer than that
_MOST_STEPS = 20_000
# The first grid has a step for each stay in the briefest infected state, within these limits.
_FEWEST_FIRST_STEPS, _MOST_FIRST_STEPS = 32, 1024
# Steps in log R0 away from the averaged rates' number. They reach a factor of about 1e10.
_BRACKETING_STEPS = 0.02 * 1.6 ** np.arange(14)
_NUDGE = 1e-4  # in a log, for central differences. Their error is about its square
_DECIMALS = 7  # of an elasticity, which is all that this error leaves

_Block = tuple[np.ndarray, ...]  # the index of some infected states' rows and columns


class Periodic(NamedTuple):
    """A disease with no R0 of its own has None, and no elasticities."""

    period: float
    r0: float
    by_disease: dict[str, float | None]
    elasticities: dict[str, float]
    elasticities_by_disease: dict[str, dict[str, float]]


class _Number(NamedTuple):
    r0: float  # NaN if infection would not end without new infections
    block: _Block | None  # the states that decide it. None if no one is ever infected


class _Jump(NamedTuple):
    """F and V of an event that moves people just before a step, as shares and not as rates."""

    step: int
    new: np.ndarray
    transitions: np.ndarray


def _counting(diagram: Diagram, disease: str | None) -> Counting:
    if disease is None:
        return Counting.of(diagram)
    return alone(diagram, disease)


def _log_radius_of_product(maps: np.ndarray) -> float:
    """The log of the spectral radius of all these matrices, applied in turn.

    They are multiplied in pairs. Each product's size is kept apart as its log, or it would overflow.
    """
    log_size = 0.0
    while len(maps) > 1:
        sizes = np.maximum(np.abs(maps).max(axis=(1, 2), keepdims=True), 1e-300)
        log_size += np.log(sizes).sum()
        maps = maps / sizes
        paired = len(maps) // 2 * 2
        earlier, later = maps[:paired:2], maps[1:paired:2]
        maps = np.concatenate([later @ earlier, maps[paired:]])
    radius = np.abs(np.linalg.eigvals(maps[0])).max()
    return log_size + math.log(max(radius, 1e-300))


class _Infection:
    """F and V along a cycle, for all diseases or for one alone."""

    def __init__(self, cycle: Cycle, disease: str | None) -> None:
        def matrices(system: System, y: np.ndarray) -> list[Array]:
            counting = _counting(system.diagram, disease)
            return list(linearise_infection(system, y, counting, axes(counting.infected)))

        self._cycle = cycle
        self._new, self._transitions = cycle.along(matrices, cycle.states)
        self.fastest = float(np.abs(self._transitions.diagonal(0, 1, 2)).max(initial=0))
        infects = np.asarray(self._new.any(axis=0))
        moves = np.asarray(self._transitions.any(axis=0))
        self._jumps = []
        for jump in cycle.jumps:
            new, transitions = np.asarray(matrices(jump.system, jump.state[None]))[:, 0]
            self._jumps.append(_Jump(jump.step, new, transitions))
            infects |= new != 0
            moves |= transitions != 0

        # Each set of states that all lead to one another has a number of its own. R0 is the largest.
        blocks = [np.ix_(part, part) for part in strong_components(infects | moves)]
        self._blocks = [block for block in blocks if infects[block].any()]

    def growth(self, block: _Block, log_divisor: float) -> float:
        """The log of the factor by which infection grows in a period, with new infections divided."""
        share = math.exp(-log_divisor)
        rows, columns = block
        slopes = (share * self._new - self._transitions)[:, rows, columns]
        maps = self._cycle.stage_maps(slopes)[:, -1]  # over each whole step
        for step, new, transitions in reversed(self._jumps):  # so that the earliest acts first
            jump = np.eye(len(maps[step])) + (share * new - transitions)[block]
            maps[step] = maps[step] @ jump
        return _log_radius_of_product(maps)

    def _averaged(self, block: _Block) -> float:
        """Roughly the R0 of the averaged rates. NaN if one is not finite."""
        weights = np.repeat(self._cycle.lengths / 3, 3)
        rows, columns = block
        new = np.tensordot(weights, self._new[:, rows, columns], 1)
        transitions = np.tensordot(weights, self._transitions[:, rows, columns], 1)
        for jump in self._jumps:
            new = new + jump.new[block]
            transitions = transitions + jump.transitions[block]
        if not np.isfinite(new + transitions).all():
            return math.nan
        return np.abs(np.linalg.eigvals(new @ np.linalg.pinv(transitions))).max()

    def _log_root(self, block: _Block) -> float:
        """Growth falls as the divisor rises, so its sign says on which side the root lies."""
        from scipy.optimize import brentq

        averaged = self._averaged(block)
        if math.isnan(averaged):
            return math.nan
        near = math.log(averaged or 1.0)
        sign = np.sign(self.growth(block, near)) or 1.0
        for step in _BRACKETING_STEPS:
            far = near + sign * step
            if np.sign(self.growth(block, far)) != sign:
                return brentq(lambda x: self.growth(block, x), near, far, xtol=1e-11)
            near = far
        if sign > 0:  # infection grows however few are infected anew
            return math.nan
        return -math.inf

    def number(self) -> _Number:
        if not self._blocks:
            return _Number(0.0, None)
        logs = [self._log_root(block) for block in self._blocks]
        return _Number(math.exp(np.max(logs)), self._blocks[int(np.argmax(logs))])


class _Grid(NamedTuple):
    """The length of a step, and the results with it for each disease that was asked for."""

    step: float
    infections: list[_Infection]
    numbers: list[_Number]


def _converged(model: Model, period: float, diseases: list[str | None]) -> _Grid:
    """The first grid on which the last halving of the step changed no number."""
    coarse = Cycle(model, period, period / _FEWEST_FIRST_STEPS)
    stays = period * _Infection(coarse, None).fastest
    count = int(np.clip(stays, _FEWEST_FIRST_STEPS, _MOST_FIRST_STEPS))
    before: list[float] = []
    while count <= _MOST_STEPS:
        cycle = Cycle(model, period, period / count)
        infections = [_Infection(cycle, disease) for disease in diseases]
        numbers = [infection.number() for infection in infections]
        values = [number.r0 for number in numbers]
        if before and np.allclose(values, before, rtol=_TOLERANCE, atol=0, equal_nan=True):
            if math.isnan(values[0]):
                raise model.about.place.error(
                    "the periodic R0 is not defined: infection would not end even with no new "
                    "infections. Give each compartment in [diseases] a way out.",
                    NotApplicableError,
                )
            return _Grid(period / count, infections, numbers)
        count *= 2
        before = values
    raise ComputationError(
        f"The periodic R0 did not settle within {_MOST_STEPS:,} steps a period. Write sharp "
        "switches in time as a schedule with a period."
    )


def _growth_near_root(infection: _Infection, number: _Number, shift: float = 0.0) -> float:
    """With the divisor at the number found, or at a `shift` from it in its log."""
    assert number.block is not None
    return infection.growth(number.block, math.log(number.r0) + shift)


def _elasticities(
    model: Model, period: float, diseases: list[str | None], grid: _Grid
) -> list[dict[str, float]]:
    """For each of `diseases`. One whose number is 0, or is not defined, has none.

    Growth is 0 at the root. So an elasticity is minus the slope of growth in the parameter's log,
    over its slope in the divisor's log, and no new root need be found. The slopes are central
    differences, since a parameter may move the period itself.
    """
    defined = [i for i, number in enumerate(grid.numbers) if number.r0 > 0]

    def growths(infections: list[_Infection], shift: float = 0.0) -> np.ndarray:
        return np.array([_growth_near_root(infections[i], grid.numbers[i], shift) for i in defined])

    def nudged(name: str, log_factor: float) -> np.ndarray:
        changed = model.with_scaled(name, math.exp(log_factor))
        own = forcing(changed).period
        if own is None or abs(own / period - 1) > 0.01:  # it no longer shares the others' period
            return np.full(len(defined), np.nan)
        cycle = Cycle(changed, own, grid.step * own / period)
        return growths([_Infection(cycle, disease) for disease in diseases])

    by_divisor = growths(grid.infections, _NUDGE) - growths(grid.infections, -_NUDGE)
    tables: list[dict[str, float]] = [{} for _ in diseases]
    for name in model.parameters:
        slopes = (nudged(name, -_NUDGE) - nudged(name, _NUDGE)) / by_divisor
        slopes = np.round(slopes, _DECIMALS) + 0.0  # adding 0 turns -0 into 0
        for i, slope in zip(defined, slopes, strict=True):
            tables[i][name] = float(slope)
    return tables


def periodic(model: Model, period: float) -> Periodic:
    """The periodic R0 of the model and of each disease alone, with their elasticities."""
    features.check(model, features.PERIODIC_R0)
    diseases: list[str | None] = [None]  # all together, which is also a lone disease's own
    places = dict.fromkeys(model.diseases, 0)
    if len(model.diseases) > 1:
        diseases += model.diseases
        places = {disease: diseases.index(disease) for disease in model.diseases}
    grid = _converged(model, period, diseases)
    tables = _elasticities(model, period, diseases, grid)

    by_disease: dict[str, float | None] = dict.fromkeys(model.diseases)
    for disease, i in places.items():
        if not math.isnan(grid.numbers[i].r0):
            by_disease[disease] = grid.numbers[i].r0
    tables_by_disease = {disease: tables[i] for disease, i in places.items()}
    return Periodic(period, grid.numbers[0].r0, by_disease, tables[0], tables_by_disease)


def periodic_r0(model: Model) -> float:
    """The basic reproduction number of a model whose rates or events repeat.

    Infection can invade if it is above 1. For a model that does not depend on time, it is `r0`.

    Args:
        model: Its period comes from its schedules, events, and `sin` or `cos` of a multiple of
            `t`, unless it states `period`.

    Raises:
        NotApplicableError: If the model has no common period, no disease-free cycle or no R0, or
            its values are traced.

    Examples:
        >>> seasonal = cj.build(
        ...     compartments={"S": 990, "I": 10},
        ...     diseases={"flu": ["I"]},
        ...     parameters={"beta": {"times": [0, 30], "values": [0.3, 0.1], "period": 120}},
        ...     flows={"infection": "S -> I: beta * I / N", "recovery": "I -> S: 0.2"},
        ... )
        >>> round(cj.periodic_r0(seasonal), 6)
        0.75
    """
    features.check(model, features.PERIODIC_R0)
    check_model(model, 0.0)
    place = model.about.place
    varies, period = forcing(model)
    if not varies:
        return float(checked_threshold(model, 0.0).r0[0])
    if period is None:
        raise place.error(
            "what depends on time has no common period, so there is no periodic R0. Give each "
            "schedule a `period`, or state one at the top of the file.",
            NotApplicableError,
        )
    return _converged(model, period, [None]).numbers[0].r0
