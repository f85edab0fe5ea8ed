"""`sweep`: the trajectories of many runs, on all cores."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn
from ..model.changes import settable
from ..model.model import Model
from ..solve.batches import Batches
from ..solve.settings import OK, check_size, failure, read_settings, read_times
from ..support.document import Location

if TYPE_CHECKING:
    import xarray as xr


def read_points(model: Model, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """An array for each varied name, with one entry for each run."""
    points = {}
    for name, entries in Location("sweep").table(values).items():
        place = Location("sweep").key(name)
        try:
            array = np.asarray(entries, dtype=np.float64)
        except (TypeError, ValueError):
            raise place.error("expected an array of numbers, one for each run.") from None
        if not array.ndim or not len(array) or array.shape[1:] not in ((), model.diagram.row_shape):
            raise place.error(f"expected one value for each run, got the shape {array.shape}.")
        points[settable(model, name, place)] = array
    lengths = {name: len(array) for name, array in points.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(
            f"sweep: name at least one parameter, and give all the same number of runs; got {lengths}. "
            "For every combination, flatten the arrays of numpy.meshgrid."
        )
    return points


def sweep(
    model: Model,
    values: Mapping[str, Any],
    *,
    times: Any,
    rtol: float | None = None,
    atol: float | None = None,
    solver: str = "auto",
    max_steps: int | None = None,
    max_step_size: float | None = None,
) -> "xr.Dataset":
    """Each compartment by `run` and `time`. Run i takes entry i of each array in `values`.

    `solver="auto"` is Taylor's method where the rates allow it, and otherwise Tsit5.
    A run that fails is NaN, is marked in the coordinate `failed`, and is counted in a warning.
    """
    import xarray as xr

    settings = read_settings(
        dict(rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, max_step_size=max_step_size)
    )
    points, times = read_points(model, values), read_times(times)
    count = len(next(iter(points.values())))
    model = model.with_values({k: points[k][0] for k in model.scheduled if k in points}, whole=True)
    shape = (len(model.compartments), *model.diagram.row_shape)
    check_size(len(times), count * int(np.prod(shape)))
    saved, status = Batches(model, times, settings).solve(points)
    failed = status != OK
    if failed.any():
        first = int(failed.argmax())
        warn(
            f"{failed.sum():,} of {count:,} runs failed, and are NaN. Run {first} is the first. "
            f"{failure(status[first], None, settings)}"
        )
    taken = {"run", "time", "group", "failed"}
    axes = ("run", "time", "group") if model.groups else ("run", "time")
    coords: dict[str, Any] = {"run": np.arange(count), "time": times}
    if model.groups:
        coords["group"] = list(model.groups)
    if "failed" not in model.compartments:
        coords["failed"] = ("run", failed)
    for name, array in points.items():
        label = f"{name}(0)" if name in model.compartments else name
        coords[f"{label}_" if label in taken else label] = (("run", "group")[: array.ndim], array)
    variables = {
        name: (axes, np.moveaxis(rows, -1, 0))
        for name, rows in zip(model.compartments, saved, strict=True)
    }
    return xr.Dataset(variables, coords, {"model": model.name, "time_unit": model.time_unit})
