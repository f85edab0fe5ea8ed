"""A first or last period that a line list covers only in part."""

import datetime as dt
from typing import TYPE_CHECKING, NamedTuple

from ...errors import InputError, warn
from ..tables.cells import Cell, key
from .dates import read_column
from .keys import Keys
from .spellings import spelling
from .table import DataTable

if TYPE_CHECKING:
    from .series import Series


class Days(NamedTuple):
    """The ordinals of a first and a last day, both included."""

    first: float
    last: float


def warn_of_partial_periods(
    series: "Series", rows: "Series", table: DataTable, keys: Keys, bounds: Days
) -> None:
    """Days with no row count as 0, though beyond the list's ends nobody may have been counting.

    Args:
        series: In its final periods, cut by `from` and `to`.
        rows: The shorter rows that were added up into it.
        table: Where they came from.
        keys: The table keys.
        bounds: `from` and `to`. One on the period's very edge says that the list covers it.
    """
    whole = Days(series.start_times[0], series.stop_times[-1] - 1)
    listed = Days(rows.start_times[0], rows.stop_times[-1] - 1)
    if listed.first <= whole.first and listed.last >= whole.last:
        return
    if keys.where and rows.unit == "day":
        listed = _with_other_rows(listed, table, keys)

    if listed.first > whole.first and bounds.first != whole.first:
        warn(
            f"{series.source}: the rows start on {_date(listed.first)}, but the first "
            f"{keys.period} is counted as whole, from {_date(whole.first)}. To leave it out, set "
            f"from = {_date(series.stop_times[0])}; from = {_date(whole.first)} ends this warning."
        )
    if listed.last < whole.last and bounds.last != whole.last:
        warn(
            f"{series.source}: the rows stop on {_date(listed.last)}, but the last "
            f"{keys.period} is counted as whole, to {_date(whole.last)}. To leave it out, set "
            f"to = {_date(series.start_times[-1] - 1)}; to = {_date(whole.last)} ends this warning."
        )


def _date(ordinal: float) -> dt.date:
    return dt.date.fromordinal(int(ordinal))


def _is_day(cell: Cell) -> bool:
    found = spelling(cell)
    return found is not None and found.form in ("day", "short_day")


def _with_other_rows(listed: Days, table: DataTable, keys: Keys) -> Days:
    """The rows that `where` passes over also show when the list was being kept."""
    if not keys.count or len(table.time) != 1:
        return listed
    placeholders = {key(cell) for cell in keys.missing}
    column = table.seen[table.time[0]]
    dates = [cell for cell in column if _is_day(cell) and key(cell) not in placeholders]
    if not dates:
        return listed
    try:
        days = read_column(dates, dates, "", keys, lambda _, problem: InputError(problem)).values
    except InputError:  # a mistake in a row that was not asked for
        return listed
    return Days(min(listed.first, *days), max(listed.last, *days))
