"""R0 at many parameter values: critical values, and grids."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...core import features
from ...core.model import Model
from ...errors import InputError, quote, warn
from ...language.changes import changed, settable
from ...language.values import read_range
from ...support import limits, runtime
from ...support.arrays import Array
from ...support.document import Location
from ..system import Point, System
from .threshold import check_model, checked_threshold, threshold

if TYPE_CHECKING:
    import xarray as xr

_BATCH_NUMBERS = 1_000_000  # of the fluxes' slopes

# A batch costs little more than one point, so a crossing is narrowed 31-fold at a time and not
# halved. Nine rounds reach the precision of a number.
_POINTS_IN_A_ROUND = 32
_ROUNDS = 9
_EXACTLY_ONE = 1e-13  # the rounding error of R0
_JUMP = 1e-6  # if R0 is still this far from 1 after the last round, it jumps over 1


def in_batches(
    work: Callable[..., list[Array]], system: System, *arrays: Array, threads: bool = True
) -> list[np.ndarray]:
    """`work(system, *arrays)`, a part of the batch at a time. That is each array's first axis."""
    diagram = system.diagram
    size = max(1, _BATCH_NUMBERS // (len(diagram.arrows) * diagram.width * diagram.size))

    def part(first: int) -> list[Array]:
        def rows(array: Array) -> Array:
            return array[first : first + size]

        return work(system.with_batch(rows), *map(rows, arrays))

    each: Callable[..., Iterator[list[Array]]] = map
    if threads:
        each = runtime.in_threads
    parts = each(part, range(0, system.count, size))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def r0_many(
    model: Model, points: Mapping[str, ArrayLike], at: float, *, threads: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """R0 and the disease-free state for each row of `points`, which may give their own time `t`.

    R0 is NaN where it is not defined, or where a rate or an initial value is negative.
    """

    def work(system: System) -> list[Array]:
        result = threshold(system)
        is_sound = (system.evaluate(Point.margins) >= 0).reshape(system.count, -1).all(axis=1)
        return [np.where(is_sound, result.r0, np.nan), result.free.state]

    system = System(model, at, {name: np.asarray(x, float) for name, x in points.items()})
    numbers, states = in_batches(work, system, threads=threads)
    return numbers, states


def varied_name(model: Model, given: str, place: Location) -> str:
    """A name that one number can stand for."""
    name = settable(model, given, place)
    if name in model.scheduled:
        warn(f"{quote(name)} is a schedule. Each value tried stands for all of it.")
    elif np.ndim(model.parameters.get(name, 0)) and np.ptp(np.asarray(model.parameters[name])):
        warn(f"{quote(name)} differs by group. Each value tried holds in every group.")
    return name


def span_of(model: Model, name: str, low: float | None, high: float | None) -> tuple[float, float]:
    """The ends that are given, and for the others, those of the model's range."""
    own_low, own_high = model.ranges.get(name, (None, None))
    if low is None:
        low = own_low
    if high is None:
        high = own_high
    ends = [low, high]
    if None in ends:
        raise InputError(f"{quote(name)} has no range in the model. Give both ends (--from, --to).")
    place = Location(f"the range of {quote(name)}")
    return read_range([place.real(end) for end in ends], place)


def spread_over(low: float, high: float, count: int) -> np.ndarray:
    """Evenly spaced values, and as many on a log scale, for what happens near the low end."""
    offsets = np.geomspace(1e-7, 1, count // 2, endpoint=False)
    return np.unique(np.r_[np.linspace(low, high, count // 2), low + (high - low) * offsets])


def crossings(
    model: Model, name: str, values: np.ndarray, numbers: np.ndarray, at: float
) -> list[float]:
    """Where R0 passes 1 between `values`, at which it is `numbers`."""
    if np.isnan(numbers).all():
        middle = {name: float(np.median(values))}
        checked_threshold(changed(model, middle, Location(model.about.place.source)), at)
        raise InputError(
            f"R0 is not defined for any value of {quote(name)} in this range. Change it."
        )
    if np.isnan(numbers).any():
        gaps = values[np.isnan(numbers)]
        warn(
            f"R0 is not defined, or a rate is negative, at some values of {quote(name)} from "
            f"{gaps[0]:g} to {gaps[-1]:g}. They are left out."
        )
    signs = np.sign(np.where(np.abs(numbers - 1) < _EXACTLY_ONE, 0, numbers - 1))
    is_always_one = not np.nansum(np.abs(signs))
    if is_always_one:
        return []
    found = values[signs == 0].tolist()
    for i in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        low, high = values[i], values[i + 1]
        for _ in range(_ROUNDS):
            finer = np.linspace(low, high, _POINTS_IN_A_ROUND)
            excess = r0_many(model, {name: finer}, at)[0] - 1
            first_past = max(int(np.argmax(np.sign(excess) != signs[i])), 1)
            low, high = finer[first_past - 1], finer[first_past]
        if abs(excess[first_past]) < _JUMP:
            found.append(float(low + high) / 2)
    return sorted(found)


def critical_values(
    model: Model,
    parameter: str,
    low: float | None = None,
    high: float | None = None,
    *,
    at: float = 0.0,
) -> list[float]:
    """The values of a parameter at which R0 is 1; empty if there is none in the range.

    Args:
        model: It must list its `diseases`.
        parameter: The one to vary.
        low: By default, the low end of its range in the model.
        high: Likewise.
        at: The time at which schedules and `t` are held.

    Raises:
        InputError: If the parameter is unknown or has no range, or R0 is nowhere defined.
    """
    features.check(model, features.ANALYSIS_OF_R0)
    check_model(model, at)
    name = varied_name(model, parameter, Location("parameter"))
    values = spread_over(*span_of(model, name, low, high), 256)
    return crossings(model, name, values, r0_many(model, {name: values}, at)[0], at)


def r0_grid(model: Model, axes: Mapping[str, ArrayLike], *, at: float = 0.0) -> "xr.DataArray":
    """R0 at every combination of some parameters' values. It is NaN where it is not defined.

    Args:
        model: It must list its `diseases`.
        axes: Each parameter's values, such as `{"beta": [...], "gamma": [...]}`.
        at: The time at which schedules and `t` are held.

    Raises:
        InputError: If a parameter is unknown, or the grid is empty or too large.
    """
    import xarray as xr

    features.check(model, features.ANALYSIS_OF_R0)
    check_model(model, at)
    place, coords = Location("r0_grid"), {}
    for given, values in place.table(axes).items():
        entries = [place.key(given).real(value) for value in np.ravel(values)]
        coords[varied_name(model, given, place)] = np.array(entries)
    shape = [len(values) for values in coords.values()]
    if not shape or not 0 < np.prod(shape, dtype=float) <= limits.GRID_POINTS:
        raise place.error(f"give each axis some values, for at most {limits.GRID_POINTS:,} points.")
    mesh = np.meshgrid(*coords.values(), indexing="ij")
    numbers = r0_many(model, {k: v.ravel() for k, v in zip(coords, mesh, strict=True)}, at)[0]
    if gaps := int(np.isnan(numbers).sum()):
        warn(
            f"R0 is not defined, or a rate is negative, at {gaps:,} points of the grid. They are NaN."
        )
    return xr.DataArray(numbers.reshape(shape), coords, list(coords), name="R0")
