"""The outcomes of many runs, measured so that one which is undefined costs no other its value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.reproduction.scans import r0_many
from ..analysis.settling import Settling
from ..core.expression import Expr
from ..core.model import Model
from ..solve.batches import Batches
from ..solve.settings import OK, UNSETTLED, Settings
from .outcomes import R0_NAME, reading_of

_ALWAYS_DEFINED = ("+", "neg", "*", "sum", "pick", "number")


def needs_solve(outcome: Expr) -> bool:
    """False for an outcome made only of parameters and `r0()`."""
    reading = reading_of([outcome])
    return bool(reading.integrands or reading.watched or reading.finals)


def _can_stall(model: Model, outcome: Expr) -> bool:
    """Whether it has an integrand that may be undefined where the model is not."""
    reading, known = reading_of([outcome]), {*model.compartments, *model.flows, *model.parameters}
    return not all(
        node.value in known if node.op == "name" else node.op in _ALWAYS_DEFINED
        for tree in reading.integrands
        for node in tree.walk()
    )


@dataclass(frozen=True)
class Measurements:
    """Runs are the last axis of each array."""

    outcomes: list[np.ndarray]  # NaN where undefined, or where they need a solve that failed
    curves: list[np.ndarray]
    status: np.ndarray  # of the solve of the model itself


def measure(
    model: Model,
    points: Mapping[str, np.ndarray],
    outcomes: Sequence[Expr],
    curves: Sequence[Expr],
    times: np.ndarray,
    settings: Settings,
    settling: Settling | None = None,
) -> Measurements:
    """`outcomes`, and `curves` at `times`, for each row of `points`. With no points there is one run."""
    # `Batches` takes a run in which nothing varies off the lanes, and so from the chosen method.
    values = dict(points) or {"#nothing": np.zeros(1)}
    if any(R0_NAME in tree.names() for tree in outcomes):
        values[R0_NAME] = r0_many(model, values, 0.0, threads=False)[0]
    is_settled = np.ones(1, bool)
    if settling and (curves or any(map(needs_solve, outcomes))):
        values, is_settled = settling.starts(model, values)
    trees = [*outcomes, *curves]
    arrays, status = Batches(model, times, settings, reading_of(outcomes, curves)).solve(
        values, threads=False
    )

    def measure_again(runs: np.ndarray, chosen: list[int], kept: Sequence[int] = ()) -> np.ndarray:
        reading = reading_of([trees[i] for i in chosen], [trees[i] for i in kept])
        found, codes = Batches(model, times, settings, reading).solve(
            {key: column[runs] for key, column in values.items()}, threads=False
        )
        # An empty reading returns the compartments, of which only the status is wanted.
        for i, array in zip([*chosen, *kept], found, strict=False):
            arrays[i][..., runs] = array
        return codes

    if len(failed := np.flatnonzero(status != OK)):
        unsolved = [i for i, tree in enumerate(outcomes) if not needs_solve(tree)]
        suspects = [i for i, tree in enumerate(outcomes) if _can_stall(model, tree)]
        if unsolved:
            measure_again(failed, unsolved)
        if suspects:  # Solve without them to learn whether the model failed, then with each alone.
            others = [i for i in range(len(outcomes)) if i not in unsolved + suspects]
            status[failed] = measure_again(failed, others, range(len(outcomes), len(trees)))
            if len(solved := failed[status[failed] == OK]):
                for i in suspects:
                    measure_again(solved, [i])
    if len(unsettled := np.flatnonzero(~is_settled)):
        status[unsettled] = UNSETTLED
        for i, array in enumerate(arrays):
            if i >= len(outcomes) or needs_solve(outcomes[i]):
                array[..., unsettled] = np.nan
    for array in arrays:
        array[np.isinf(array)] = np.nan
    return Measurements(arrays[: len(outcomes)], arrays[len(outcomes) :], status)
