"""A line list, which has one row for each case, as a table of counts."""

import functools
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ..errors import quote, warn
from ..tables.cells import Cell, key, text

if TYPE_CHECKING:
    from .table import DataTable

_STAMP = re.compile(r"([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})[T ][0-9]{1,2}:")
_NOTE = re.compile(r"(grand )?total\b.*|\S+ \S+ .*|[*†#].*|(source|note)s?:.*")


def tally(
    table: "DataTable", header_line: int, filters: Sequence[tuple[int, Callable[[Cell], bool]]]
) -> "DataTable":
    """One row for each distinct time, with the number of cases in a further column."""
    width, when = len(table.header), operator.itemgetter(*table.time)
    counts: dict[object, int] = {}
    firsts, undated = [], []
    has_digit = functools.cache(lambda cell: bool(re.search("[0-9]", str(cell))))
    dated_by = table.time[0]
    evidence = table.seen[dated_by]
    for line, row in table.grid.rows():
        if line <= header_line:
            continue
        if len(row) < width:
            row = [*row, *[""] * (width - len(row))]
        for i, matches in filters:
            if not matches(row[i]):
                evidence.add(row[dated_by])
                break
        else:
            time = when(row)
            if time in counts:
                counts[time] += 1
                continue
            if type(time) is str and (stamp := _STAMP.match(time)):
                time = stamp[1]
                if time in counts:
                    counts[time] += 1
                    continue
                row = [*row[:dated_by], time, *row[dated_by + 1 : width]]
            if not any(row[1:]) and (not key(row[0]) or _is_note(row[0], dated_by)):
                continue
            if has_digit(row[dated_by]) and all(key(row[i]) not in _BLANK for i in table.time):
                counts[time] = 1
                firsts.append((line, row[:width], time))
            elif row[dated_by] != table.header[dated_by] and not _is_total(row[0]):
                undated.append(line)
    for i in table.time:
        table.seen[i].update(row[i] for _, row, _ in firsts)
    rows = [(line, [*row, float(counts[time])]) for line, row, time in firsts]
    return replace(
        table,
        header=[*table.header, "count"],
        value=[width],
        rows=list(rows),
        seen=table.seen | {width: set()},
        undated=len(undated),
    )


_BLANK = ("", "na", "n/a", "nan", "null", "-", ".", "?", "unknown")


def _is_total(cell: Cell) -> bool:
    return type(cell) is str and cell.strip().lower() in ("total", "grand total")


def _is_note(cell: Cell, dated_by: int) -> bool:
    """Whether the only cell of a row is a footnote, and neither a case's date nor its id."""
    could_be_date = dated_by == 0 and re.search("[0-9]{2}", text(cell)) and len(text(cell)) < 30
    return bool(_NOTE.fullmatch(key(cell))) and not could_be_date


def warn_of_undated(table: "DataTable", dated: int) -> None:
    if table.undated:
        warn(
            f"{table.grid.source}: {table.undated:,} of {table.undated + dated:,} rows have no date "
            f"in {quote(text(table.header[table.time[0]]))}, so they are not counted."
        )
