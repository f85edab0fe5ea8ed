"""A line list, which has one row for each case, as a table of counts."""

import functools
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import quote, warn
from ..tables.cells import Cell, key, text
from ..tables.grid import Row
from .keys import Keys

if TYPE_CHECKING:
    from .table import DataTable

_STAMP = re.compile(r"([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})[T ][0-9]{1,2}:")
_NOTE = re.compile(r"\S+ \S+ .*|[*†#].*|(source|note)s?:.*", re.IGNORECASE)
_NO_PART = ("", "na", "n/a", "nan", "null", "-", ".", "?", "unknown")
_TOTALS = ("Total", "TOTAL", "total", "Grand Total", "Grand total")


def tally(
    table: "DataTable",
    header_line: int,
    filters: Sequence[tuple[int, Callable[[Cell], bool]]],
    keys: Keys,
) -> "DataTable":
    """One row for each distinct time, with the number of cases in a further column."""
    width, when, column = len(table.header), operator.itemgetter(*table.time), table.time[0]
    counts: dict[object, int] = {}
    firsts: dict[object, Row] = {}
    undated, evidence, missing = 0, table.seen[column], set(map(key, keys.missing))

    @functools.cache
    def is_dated(time: Cell | tuple[Cell, ...]) -> bool:
        words = [key(cell) for cell in (time if isinstance(time, tuple) else [time])]
        return bool(re.search("[0-9]", "".join(words))) and not {*missing, *_NO_PART} & {*words}

    for line, row in table.grid.rows():
        if line <= header_line:
            continue
        if len(row) < width:
            row = [*row, *[""] * (width - len(row))]
        for i, matches in filters:
            if not matches(row[i]):
                evidence.add(row[column])
                break
        else:
            time = when(row)
            if time not in counts and type(time) is str and (stamp := _STAMP.match(time)):
                time = stamp[1]
            if time in counts:
                counts[time] += 1
            elif _is_case(row, table):
                if is_dated(time):
                    counts[time], firsts[time] = 1, (line, row)
                else:
                    undated += 1
    rows: list[Row] = [
        (line, [*row[:width], float(counts[time]), *row[width:]])
        for time, (line, row) in firsts.items()
    ]
    for i in table.time:
        table.seen[i].update(row[i] for _, row in rows)
    header, seen = [*table.header, "count"], table.seen | {width: set()}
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
    return bool(word and (could_be_date or not _NOTE.fullmatch(word)))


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
