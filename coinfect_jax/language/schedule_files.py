"""A schedule that is read from a table, such as rainfall or doses given."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.about import DAYS
from ..errors import InputError, warn
from ..support.document import Location
from .catalogue import relative_path


def from_file(
    value: object, folder: Path, start: dt.date | None, unit: str, place: Location
) -> object:
    """A parameter's table, with `times` and `values` in place of `file` and the table keys.

    Args:
        value: Anything but a table with `file` is returned as it is.
        folder: Where its path starts.
        start: The date of t = 0, if there is a study's calendar.
        unit: The model's unit of time.
        place: Of the parameter.
    """
    if not isinstance(value, Mapping) or "file" not in value:
        return value
    from ..data.surveillance import keys as table_keys
    from ..data.surveillance.reading import series_from

    kept = ["shape", "period", "range", "description", "source"]
    table = place.table(value, ("file", *kept, *table_keys.KEYS))
    if isinstance(table.get("period"), str) and str(table["period"]).strip().isalpha():
        kept.remove("period")  # a word is the length of a row; a number, of the cycle
    given = {key: entry for key, entry in table.items() if key not in ("file", *kept)}
    keys = table_keys.read_keys({"kind": "prevalence"} | given, place)
    keys = replace(keys, time_unit=unit)
    source = table["file"]
    try:
        is_frame = hasattr(source, "itertuples")
        series = series_from(source if is_frame else relative_path(str(source), folder), keys)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if series.has_replicates:
        raise place.error(
            f"{series.source} has replicates, but a schedule needs one value for each time. "
            'Average them, or pick one with "where".'
        )
    begin, end, values = series.start_times, series.stop_times, series.values
    is_instant = keys.kind == "prevalence" and series.unit in ("number", "day")
    if series.unit != "number":
        if start is None:
            raise place.error(
                f"{series.source} has calendar dates, which need a study with `start`. "
                "Run it in one, or give the file a column of times."
            )
        begin, end = ((days - start.toordinal()) / DAYS[unit] for days in (begin, end))
    if keys.kind != "prevalence":  # counts become a rate
        values = values / (end - begin)
    is_linear = str(table.get("shape")).strip().lower() == "linear"
    times = begin
    if is_linear and not is_instant:  # a line passes through each period's value at its middle
        times = (begin + end) / 2
    is_known = np.isfinite(values)
    if not is_known.any():
        raise place.error(f"no row of {series.source} has a value. Check `value`.")
    if not is_known.all():
        warn(
            f"{place}: {(~is_known).sum():,} rows of {series.source} have no value, so the "
            "schedule goes on from the row before."
        )
    own = {key: entry for key, entry in table.items() if key in kept}
    return own | {"times": times[is_known].tolist(), "values": values[is_known].tolist()}
