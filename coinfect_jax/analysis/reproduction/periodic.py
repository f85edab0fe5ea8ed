"""The basic reproduction number of a periodic model (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which new infections must be divided for infection to be the same, one period
later, along the disease-free cycle.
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
_NUDGE = 1e-4


class Periodic(NamedTuple):
    """A disease with no R0 of its own has None, and no elasticities."""

    period: float
    r0: float
    by_disease: dict[str, float | None]
    elasticities: dict[str, float]
    elasticities_by_disease: dict[str, dict[str, float]]


def _counting(diagram: Diagram, disease: str | None) -> Counting:
    return Counting.of(diagram) if disease is None else alone(diagram, disease)


class _Infection:
    """F and V along a cycle, for all diseases or for one alone."""

    def __init__(self, cycle: Cycle, disease: str | None) -> None:
        def matrices(system: System, y: np.ndarray) -> list[Array]:
            counting = _counting(system.diagram, disease)
            return list(linearise_infection(system, y, counting, axes(counting.infected)))

        self._cycle = cycle
        self._new, self._transitions = cycle.along(matrices, cycle.states)
        self._jumps: list[tuple[int, np.ndarray, np.ndarray]] = []
        for i, system, y in cycle.jumps:
            new, leaving = (np.asarray(x[0]) for x in matrices(system, y[None]))
            self._jumps.append((i, new, leaving))
        infects = self._new.any(axis=0) | np.any([new for _, new, _ in self._jumps], axis=0)
        moves = self._transitions.any(axis=0) | np.any([v for *_, v in self._jumps], axis=0)
        blocks = [np.ix_(part, part) for part in strong_components(infects | moves)]
        self.blocks = [block for block in blocks if infects[block].any()]
        self.fastest = float(np.abs(self._transitions.diagonal(0, 1, 2)).max(initial=0))

    def growth(self, block: tuple[np.ndarray, ...], log_divisor: float) -> float:
        """The log of the factor by which infection grows in a period, with new infections divided."""
        share = math.exp(-log_divisor)
        slopes = (share * self._new - self._transitions)[:, block[0], block[1]]
        maps = self._cycle.stage_maps(slopes)[:, -1]
        for i, new, transitions in reversed(self._jumps):
            maps[i] = maps[i] @ (np.eye(len(maps[i])) + (share * new - transitions)[block])
        total = 0.0
        while len(maps) > 1:  # in pairs, with each product's size kept apart as its log
            sizes = np.maximum(np.abs(maps).max(axis=(1, 2), keepdims=True), 1e-300)
            total, maps, even = total + np.log(sizes).sum(), maps / sizes, len(maps) // 2 * 2
            maps = np.concatenate([maps[1:even:2] @ maps[:even:2], maps[even:]])
        return total + math.log(max(np.abs(np.linalg.eigvals(maps[0])).max(), 1e-300))

    def _log_root(self, block: tuple[np.ndarray, ...]) -> float:
        from scipy.optimize import brentq

        weights = np.repeat(self._cycle.lengths / 3, 3)
        new, transitions = (
            np.tensordot(weights, x[:, block[0], block[1]], 1)
            for x in (self._new, self._transitions)
        )
        for _, more, leaving in self._jumps:
            new, transitions = new + more[block], transitions + leaving[block]
        if not np.isfinite(new + transitions).all():
            return math.nan
        averaged = np.abs(np.linalg.eigvals(new @ np.linalg.pinv(transitions))).max()
        near = math.log(averaged or 1.0)
        sign = np.sign(self.growth(block, near)) or 1.0
        for step in 0.02 * 1.6 ** np.arange(14):
            if np.sign(self.growth(block, far := near + sign * step)) != sign:
                return brentq(lambda x: self.growth(block, x), near, far, xtol=1e-11)
            near = far
        return math.nan if sign > 0 else -math.inf

    def number(self) -> tuple[float, int]:
        """NaN if infection would not end without new infections; and which block decides."""
        logs = [self._log_root(block) for block in self.blocks]
        return (math.exp(np.max(logs)), int(np.argmax(logs))) if logs else (0.0, -1)


def _converged(
    model: Model, period: float, diseases: list[str | None]
) -> tuple[float, list[_Infection], list[tuple[float, int]]]:
    """The step at which halving it changes no number, and the results there."""
    fastest = _Infection(Cycle(model, period, period / 32), None).fastest
    count, before = int(np.clip(period * fastest, 32, 1024)), None
    while count <= _MOST_STEPS:
        cycle = Cycle(model, period, period / count)
        infections = [_Infection(cycle, disease) for disease in diseases]
        found = [infection.number() for infection in infections]
        numbers = [number for number, _ in found]
        if before and np.allclose(numbers, before, rtol=_TOLERANCE, atol=0, equal_nan=True):
            if math.isnan(numbers[0]):
                raise model.about.place.error(
                    "the periodic R0 is not defined: infection would not end even with no new "
                    "infections. Give each compartment in [diseases] a way out.",
                    NotApplicableError,
                )
            return period / count, infections, found
        count, before = 2 * count, numbers
    raise ComputationError(
        f"The periodic R0 did not settle within {_MOST_STEPS:,} steps a period. Write sharp "
        "switches in time as a schedule with a period."
    )


def periodic(model: Model, period: float) -> Periodic:
    """The elasticities are central differences, since a parameter may move the period itself."""
    features.check(model, features.PERIODIC_R0)
    diseases: list[str | None] = [None, *model.diseases] if len(model.diseases) > 1 else [None]
    step, infections, found = _converged(model, period, diseases)
    roots = {i: (math.log(r0), block) for i, (r0, block) in enumerate(found) if r0 > 0}

    def growths(infections: list[_Infection], shift: float = 0.0) -> np.ndarray:
        return np.array(
            [infections[i].growth(blocks[i], log + shift) for i, (log, _) in roots.items()]
        )

    def nudged(name: str, log_factor: float) -> np.ndarray:
        changed = model.with_scaled(name, math.exp(log_factor))
        own = forcing(changed).period
        if own is None or abs(own / period - 1) > 0.01:  # it no longer shares the others' period
            return np.full(len(roots), np.nan)
        cycle = Cycle(changed, own, step * own / period)
        return growths([_Infection(cycle, disease) for disease in diseases])

    blocks = {i: infections[i].blocks[block] for i, (_, block) in roots.items()}
    by_divisor = growths(infections, _NUDGE) - growths(infections, -_NUDGE)
    slopes = {
        name: np.round((nudged(name, -_NUDGE) - nudged(name, _NUDGE)) / by_divisor, 7) + 0.0
        for name in model.parameters
    }
    tables = {i: {name: float(x[k]) for name, x in slopes.items()} for k, i in enumerate(roots)}
    places = {
        disease: diseases.index(disease) if len(diseases) > 1 else 0 for disease in model.diseases
    }
    return Periodic(
        period,
        found[0][0],
        {d: None if math.isnan(found[i][0]) else found[i][0] for d, i in places.items()},
        tables.get(0, {}),
        {disease: tables.get(i, {}) for disease, i in places.items()},
    )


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
    return _converged(model, period, [None])[2][0][0]
