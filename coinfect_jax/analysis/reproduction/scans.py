"""R0 at many parameter values: critical values, and grids."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, quote, warn
from ...model.changes import settable
from ...model.model import Model
from ...model.values import read_range
from ...solve.lanes import starts_soundly
from ...solve.timeline import element
from ...support import limits, runtime
from ...support.document import Location
from .threshold import check_model, checked_threshold, threshold

if TYPE_CHECKING:
    import xarray as xr

_BATCH = 256


def r0_at(model: Model, point: dict[str, Any], at: Any) -> tuple[Any, Any]:
    """R0 and the disease-free state. NaN where it is undefined, or a rate is negative.

    A point may give its own time `t` in place of `at`.
    """
    at = point.get("t", at)
    model = model.with_values({name: value for name, value in point.items() if name != "t"})
    result, values = threshold(model, at), model.resolved_values()
    sound = starts_soundly(model, values, jnp.asarray(model.start(values)))
    return jnp.where(sound, result.r0, jnp.nan), result.free.state


@runtime.quick_jit
def _batch(model: Model, points: dict[str, Any], at: Any, count: Any) -> tuple[Any, Any]:
    """Small models go 16 at a time. Large ones would gain nothing, and go alone."""
    width, infected = (
        len(model.diagram.columns(names)) for names in (model.compartments, model.diagram.infected)
    )
    lanes = 16 if max(infected, width - infected) <= 6 else 1

    def add(i: Any, rows: Any) -> Any:
        block = {name: element(v.reshape(-1, lanes, *v.shape[1:]), i) for name, v in points.items()}
        found = jax.vmap(r0_at, (None, 0, None))(model, block, at)
        return tuple(
            jax.lax.dynamic_update_index_in_dim(a, x, i, 0)
            for a, x in zip(rows, found, strict=True)
        )

    empty = jnp.zeros((_BATCH // lanes, lanes)), jnp.zeros((_BATCH // lanes, lanes, width))
    numbers, states = jax.lax.fori_loop(0, -(-count // lanes), add, empty)
    return numbers.ravel(), states.reshape(_BATCH, width)


def r0_many(
    model: Model, points: Mapping[str, Any], at: float, *, threads: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """`r0_at` for each row of `points`, on all cores, in batches of one size."""
    count = len(next(iter(points.values())))

    def work(first: int) -> list[np.ndarray]:
        rows = np.minimum(np.arange(first, first + _BATCH), count - 1)
        batch = {name: np.asarray(values, float)[rows] for name, values in points.items()}
        return [
            np.asarray(part) for part in _batch(model, batch, float(at), min(_BATCH, count - first))
        ]

    each: Any = runtime.in_threads if threads else map
    with runtime.COMPILING:
        head = work(0)
    parts = [head, *each(work, range(_BATCH, count, _BATCH))]
    numbers, states = (np.concatenate(column)[:count] for column in zip(*parts, strict=True))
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
    own = model.ranges.get(name, (None, None))
    ends = [own[0] if low is None else low, own[1] if high is None else high]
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
    """Where R0 passes 1 between `values`, narrowed 31-fold in each of nine rounds."""
    if np.isnan(numbers).all():
        checked_threshold(model.set({name: float(np.median(values))}), at)
        raise InputError(
            f"R0 is not defined for any value of {quote(name)} in this range. Change it."
        )
    if np.isnan(numbers).any():
        gaps = values[np.isnan(numbers)]
        warn(
            f"R0 is not defined, or a rate is negative, at some values of {quote(name)} from "
            f"{gaps[0]:g} to {gaps[-1]:g}. They are left out."
        )
    signs = np.sign(np.where(np.abs(numbers - 1) < 1e-13, 0, numbers - 1))
    found = [] if not np.nansum(np.abs(signs)) else values[signs == 0].tolist()
    for i in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        low, high = values[i], values[i + 1]
        for _ in range(9):
            finer = np.linspace(low, high, 32)
            excess = r0_many(model, {name: finer}, at)[0] - 1
            j = max(int(np.argmax(np.sign(excess) != signs[i])), 1)
            low, high = finer[j - 1], finer[j]
        if abs(excess[j]) < 1e-6:  # and not a jump over 1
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
    """The values of `parameter` at which R0 is 1; empty if there is none from `low` to `high`.

    The ends default to the parameter's range in the model.
    """
    check_model(model, at)
    name = varied_name(model, parameter, Location("parameter"))
    values = spread_over(*span_of(model, name, low, high), 256)
    return crossings(model, name, values, r0_many(model, {name: values}, at)[0], at)


def r0_grid(model: Model, axes: Mapping[str, Any], *, at: float = 0.0) -> "xr.DataArray":
    """R0 at every combination of the values in `axes`, such as `{"beta": [...], "gamma": [...]}`."""
    import xarray as xr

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
