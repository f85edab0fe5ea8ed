"""A line list, which has one row for each case, as a table of counts."""

import functools
import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...errors import quote, warn
from ..tables.cells import Cell, key, text
from ..tables.frames import cell_rows, distinct_cells
from ..tables.grid import Row
from .keys import Keys

if TYPE_CHECKING:
    import pandas as pd

    from .table import DataTable

_STAMP = re.compile(r"([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})[T ][0-9]{1,2}:")
_NOTE = re.compile(r"\S+ \S+ .*|[*†#].*|(source|note)s?:.*", re.IGNORECASE)
_NO_PART = ("", "na", "n/a", "nan", "null", "-", ".", "?", "unknown")
_TOTALS = ("Total", "TOTAL", "total", "Grand Total", "Grand total")


def _without_clock(cell: Cell) -> Cell:
    return stamp[1] if type(cell) is str and (stamp := _STAMP.match(cell)) else cell


def without_clocks(column: "pd.Series") -> "pd.Categorical":
    import pandas as pd

    codes, cells = distinct_cells(column)
    merged, days = pd.factorize(np.array(list(map(_without_clock, cells)), object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(days, dtype=object))


@functools.lru_cache(maxsize=100_000)
def _is_dated(time: Cell | tuple[Cell, ...], missing: tuple[Cell, ...]) -> bool:
    words = {key(cell) for cell in (time if isinstance(time, tuple) else [time])}
    return bool(re.search("[0-9]", "".join(words))) and not words & {*map(key, missing), *_NO_PART}


def representatives(times: "pd.DataFrame", keys: Keys) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows that need reading whole, and how many rows each stands for.

    They are the first row of each time, and all undated rows, which may not be cases.
    """
    groups = times.iloc[:, 0].cat.codes.to_numpy()
    if times.shape[1] > 1:
        groups = times.groupby(list(times.columns), observed=True).ngroup().to_numpy()
    sizes = np.bincount(groups)
    firsts = np.zeros(len(sizes), int)
    firsts[groups[::-1]] = np.arange(len(groups))[::-1]
    dated = np.array(
        [_is_dated(time, keys.missing) for time in cell_rows(times.iloc[firsts])], bool
    )
    weights = (~dated[groups]).astype(int)
    dated &= sizes > 0
    weights[firsts[dated]] = sizes[dated]
    return np.flatnonzero(weights), weights[weights > 0]


def tally(table: "DataTable", cases: Iterable[tuple[Row, int]], keys: Keys) -> "DataTable":
    """One row for each distinct time, with the number of cases in a further column.

    Args:
        table: With no rows yet.
        cases: Rows, each with the number of rows that it stands for.
        keys: The table keys.
    """
    width, when = len(table.header), operator.itemgetter(*table.time)
    counts: dict[object, int] = {}
    firsts: dict[object, Row] = {}
    undated = 0
    for (line, row), weight in cases:
        if len(row) < width:
            row = [*row, *[""] * (width - len(row))]
        time = _without_clock(when(row))
        if time in counts:
            counts[time] += weight
        elif weight > 1 or _is_case(row, table):
            if _is_dated(time, keys.missing):
                counts[time], firsts[time] = weight, (line, row)
            else:
                undated += 1
    rows: list[Row] = [
        (line, [*row[:width], float(counts[time]), *row[width:]])
        for time, (line, row) in firsts.items()
    ]
    header, seen = [*table.header, "count"], table.seen | {width: set[Cell]()}
    return replace(table, header=header, value=[width], rows=rows, seen=seen, undated=undated)


def _is_case(row: Sequence[Cell], table: "DataTable") -> bool:
    """Whether a row is neither empty nor a total, a repeated header or a footnote."""
    first, column = row[0], table.time[0]
    if first in _TOTALS or row[column] == table.header[column]:
        return False
    if any(row[1:]):
        return True
    word = text(first)
    could_be_date = column == 0 and len(word) < 30 and re.search("[0-9]{2}", word)
    return bool(re.search(r"\w", word) and (could_be_date or not _NOTE.fullmatch(word)))


def warn_of_odd_dates(table: "DataTable", days: np.ndarray, counts: np.ndarray) -> None:
    """Say how many cases have no date, and whether a few lie years from the rest."""
    where = f"{table.grid.source}, column {quote(text(table.header[table.time[0]]))}"
    if table.undated:
        warn(
            f"{where}: {table.undated:,} of {table.undated + counts.sum():,.0f} rows have no date, "
            "so they are not counted."
        )
    gaps = np.diff(days)
    if len(gaps) > 2 and gaps.max() > max(300, np.ptp(days) / 2, 10 * np.median(gaps)):
        warn(
            f"{where}: for {gaps.max():,.0f} days there is no case, and each counts as 0. If a date "
            'is mistyped, correct it, or set "from" and "to".'
        )
