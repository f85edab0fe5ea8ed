"""From a table's rows to one record for each time and value, leaving out titles and totals."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, quote, warn
from ..tables.cells import Cell, key, text
from ..tables.grid import Row
from .columns import months_into_year
from .dates import Labels, read_columns, whole_number
from .keys import Keys
from .labels import is_label, read_ends, read_labels
from .lost_rows import TOTAL, warn_of_lost_numbers, warn_of_lost_zeros
from .notes import says_part_of_period, without_note
from .numbers import Fail, holds_value
from .periods import add_months
from .table import DataTable


class Record(NamedTuple):
    time: float
    stop: float | None  # if the table gives both ends
    line: int
    row: Sequence[Cell]
    column: int


def _without_notes(table: DataTable) -> DataTable:
    """The table with only the time in each cell of times."""
    if not table.time:
        header = list(table.header)
        for column in table.value:
            _warn_of_part(table, None, header[column])
            header[column] = without_note(header[column])
        return replace(table, header=header)

    columns = [i for i in [*table.time, table.time_end] if i is not None]
    rows = []
    for line, row in table.rows:
        noted = [i for i in columns if without_note(row[i]) != row[i]]
        # With no value beside it, "2020 (provisional)" is a footnote.
        if noted and any(holds_value(row[i]) for i in table.value):
            row = list(row)
            for column in noted:
                _warn_of_part(table, line, row[column])
                row[column] = without_note(row[column])
        rows.append((line, row))
    return replace(table, rows=rows)


def _warn_of_part(table: DataTable, line: int | None, cell: Cell) -> None:
    if says_part_of_period(cell):
        problem = (
            f"{quote(text(cell))} is read as the whole of {quote(text(without_note(cell)))}. If it "
            'covers only a part, leave it out with "from" or "to".'
        )
        warn(str(table.error(line, None, problem)))


def _data_rows(table: DataTable, keys: Keys) -> tuple[list[Row], int]:
    """The rows that hold data, and how many with a number were left out as totals or notes."""
    label = functools.cache(
        is_label if len(table.time) == 1 else lambda c: whole_number(c) is not None
    )
    zeros = set(map(key, keys.zero))
    if len(table.rows) > 1:
        zeros.discard("")  # titles and footnotes have blanks too
    has_value = functools.cache(lambda cell: holds_value(cell) or key(cell) in zeros)

    def timed(row: Sequence[Cell]) -> bool:
        if table.time:
            return all(label(row[i]) for i in table.time)
        names = [cell for i, cell in enumerate(row) if i not in table.seen]
        return any(has_value(row[i]) for i in table.value) and not any(
            TOTAL.fullmatch(key(name)) and len(table.rows) > 1 for name in names
        )

    rows = [(line, row) for line, row in table.rows if timed(row)]
    kept = {line for line, _ in rows}
    left_out, blank = [], []
    for line, row in table.rows:
        if line in kept:
            continue
        if not any(has_value(row[i]) for i in table.value):
            if not all(key(row[i]) for i in table.value):
                blank.append((line, row))
            continue
        left_out.append((line, row))
        if any(TOTAL.search(key(cell)) for cell in row):
            continue
        column = next(i for i in table.time if not label(row[i]))
        is_footer = rows and line > rows[-1][0] and not re.match("[0-9]", key(row[column]))
        if not is_footer:
            raise table.error(
                line,
                column,
                f"{quote(text(row[column]))} is not a date, week, month, quarter, year or time. "
                'Correct it, or name another column in "time".',
            )
    if not rows:
        raise table.error(
            None,
            None,
            f'no row has both a time and a value. {table.samples()} Check "time" and "value".',
        )
    for line, row in rows:
        if len(row) > len(table.header) and any(map(key, row[len(table.header) :])):
            raise table.error(
                line,
                None,
                f"the row has {len(row)} cells, but the header {len(table.header)}. Put quotes "
                "round any cell that holds the separator, such as a number with a comma.",
            )
    if table.time and not keys.count:  # a line list's values are our own counts of its rows
        warn_of_lost_numbers(table, rows, left_out)
        if "" in map(key, keys.zero):
            warn_of_lost_zeros(table, rows, blank)
    return rows, len(left_out)


def read_records(table: DataTable, keys: Keys) -> tuple[str, list[Record], int]:
    """The unit of time, the records in time order, and the count of totals and notes left out."""
    table = _without_notes(table)
    rows, left_out = _data_rows(table, keys)

    def fail(cell: object, message: str) -> InputError:
        for line, row in rows if table.time else ():
            times = tuple(row[i] for i in [*table.time, table.time_end] if i is not None)
            if cell == times or cell in times:
                return table.error(line, table.time[-1], message)
        return table.error(None, None, message)

    labels = _read_labels(table, rows, keys, fail)
    if keys.season_start and not labels.are_seasons and keys.period not in ("quarter", "year"):
        raise fail(
            None,
            '"season_start" is set, but no time is a season such as 2008-09. Leave it out, or '
            'add the rows up into seasons with period = "year".',
        )
    unit, shape = labels.unit, (len(rows), len(table.value))
    times, stops = np.array(labels.values), np.array(labels.stops)
    if table.time:
        times, stops = times[:, None], stops.reshape(-1, 1)
    if table.time and len(table.value) > 1 and not keys.replicates:
        headings = [table.header[i] for i in table.value]
        if months := months_into_year(headings, unit == "year", keys, fail):
            times, stops = add_months(times, np.array(months)), np.array(None)
            unit = "month" if len(months) == 12 else "quarter"
    starts, ends = (np.broadcast_to(edges, shape).tolist() for edges in (times, stops))
    records = [
        Record(time, stop, line, row, column)
        for (line, row), own, own_stops in zip(rows, starts, ends, strict=True)
        for time, stop, column in zip(own, own_stops, table.value, strict=True)
    ]
    return unit, sorted(records, key=lambda record: (record.time, record.stop or 0)), left_out


def _read_labels(table: DataTable, rows: list[Row], keys: Keys, fail: Fail) -> Labels:
    """One label for each row; or if no column holds times, for each column of values."""
    headers = [key(table.header[i]) for i in table.time]
    if not table.time:
        dates = [table.header[i] for i in table.value]
        return read_labels(dates, dates, "", keys, fail)
    if len(table.time) > 1:
        parts = [tuple(row[i] for i in table.time) for _, row in rows]
        return read_columns(parts, headers, keys, fail)
    first, last = table.time[0], table.time_end
    if last is None:
        return read_labels(
            [row[first] for _, row in rows], table.seen[first], headers[0], keys, fail
        )
    has_end = functools.cache(is_label)
    for line, row in rows:
        if not has_end(row[last]):
            raise table.error(line, last, f"{quote(text(row[last]))} is not a date. Correct it.")
    pairs = [(row[first], row[last]) for _, row in rows]
    return read_ends(pairs, table.seen[first] | table.seen[last], headers[0], keys, fail)
