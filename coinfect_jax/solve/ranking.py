"""Parameters in order of how much a run depends on them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class _Largest(NamedTuple):
    """A parameter's largest sensitivity, and where that is."""

    parameter: str
    value: float
    compartment: str
    time: float


def rank_parameters(
    sensitivity: "xr.DataArray",
    groups: Mapping[str, Sequence[str]] | None = None,
    *,
    at: float | None = None,
) -> "pd.DataFrame":
    """Parameters in order of their largest absolute sensitivity, within each named group.

    Args:
        sensitivity: From `sensitivities`.
        groups: Usually `model.parameter_groups`. Without any, all form the group "all".
        at: A saved time. By default the largest is taken over all times, and all compartments.

    Returns:
        The columns `group`, `rank`, `parameter`, `value`, `compartment` and `time`.

    Raises:
        InputError: If a parameter is unknown, or `at` was not saved.
    """
    import pandas as pd

    if at is not None:
        saved = np.isclose(sensitivity["time"].values, at, rtol=1e-12, atol=0)
        if not saved.any():
            raise InputError(f"at: {at:g} is not among the saved times. Add it to them.")
        sensitivity = sensitivity.isel(time=saved)
    if not groups:
        groups = {"all": list(sensitivity["parameter"].values)}

    rows = []
    for group, members in groups.items():
        found = [_largest(sensitivity.isel(parameter=i)) for i in _places(sensitivity, members)]
        found.sort(key=lambda entry: -np.nan_to_num(abs(entry.value)))
        rows += [(group, rank, *entry) for rank, entry in enumerate(found, 1)]
    return pd.DataFrame(rows, columns=["group", "rank", *_Largest._fields])


def _places(sensitivity: "xr.DataArray", members: Sequence[str]) -> np.ndarray:
    """A member is one number's label, or a parameter with all its numbers."""
    labels, owners = sensitivity["parameter"].values, sensitivity["owner"].values
    for member in members:
        if member not in labels and member not in owners:
            raise InputError(unknown("parameter", member, labels))
    return np.flatnonzero(np.isin(labels, members) | np.isin(owners, members))


def _largest(by_one_parameter: "xr.DataArray") -> _Largest:
    table = by_one_parameter.transpose("time", "compartment")
    sizes = np.nan_to_num(np.abs(table.values))
    row, column = np.unravel_index(sizes.argmax(), table.shape)
    return _Largest(
        parameter=str(table["parameter"].item()),
        value=float(table.values[row, column]),
        compartment=str(table["compartment"].values[column]),
        time=float(table["time"].values[row]),
    )
