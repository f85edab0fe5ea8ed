"""From a table's rows to one record for each time and value, leaving out titles and totals."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, quote
from ..tables.cells import Cell, key, text
from ..tables.grid import Row
from .dates import Labels, is_label, read_column, read_columns, whole_number
from .keys import Keys
from .numbers import holds_value
from .periods import add_months
from .spellings import is_year
from .table import DataTable

_TOTAL = re.compile(r"\b((sub|grand )?total\w*|sum|summe|(ins)?gesamt\w*|jumlah|all)\b")


class Record(NamedTuple):
    time: float
    line: int
    row: Sequence[Cell]
    column: int


def _data_rows(table: DataTable) -> tuple[list[Row], int]:
    """The rows that hold data, and how many with a number were left out as totals or notes."""
    label = functools.cache(
        is_label if len(table.time) == 1 else lambda c: whole_number(c) is not None
    )
    has_value = functools.cache(holds_value)

    def timed(row: Sequence[Cell]) -> bool:
        if table.time:
            return all(label(row[i]) for i in table.time)
        names = [cell for i, cell in enumerate(row) if i not in table.seen]
        return any(has_value(row[i]) for i in table.value) and not any(
            _TOTAL.fullmatch(key(name)) and len(table.rows) > 1 for name in names
        )

    rows = [(line, row) for line, row in table.rows if timed(row)]
    kept, left_out = {line for line, _ in rows}, 0
    for line, row in table.rows:
        if line in kept or not any(has_value(row[i]) for i in table.value):
            continue
        left_out += 1
        if any(_TOTAL.search(key(cell)) for cell in row):
            continue
        column = next(i for i in table.time if not label(row[i]))
        is_footer = rows and line > rows[-1][0] and not key(row[column])[:1].isdigit()
        if not is_footer:
            raise table.error(
                line,
                column,
                f"{quote(text(row[column]))} is not a date, week, month, quarter, year or time. "
                'Correct it, or name another column in "time".',
            )
    if not rows:
        raise table.error(
            None, None, 'no row has both a time and a value. Check "time" and "value".'
        )
    for line, row in rows:
        if len(row) > len(table.header) and any(map(key, row[len(table.header) :])):
            raise table.error(
                line,
                None,
                f"the row has {len(row)} cells, but the header {len(table.header)}. Put quotes "
                "round any cell that holds the separator, such as a number with a comma.",
            )
    return rows, left_out


def read_records(table: DataTable, keys: Keys) -> tuple[str, list[Record], int]:
    """The unit of time, the records in time order, and the count of totals and notes left out."""
    rows, left_out = _data_rows(table)

    def fail(cell: object, message: str) -> InputError:
        for line, row in rows if table.time else ():
            times = tuple(row[i] for i in table.time)
            if cell == times or cell in times:
                return table.error(line, table.time[-1], message)
        return table.error(None, None, message)

    headers = [key(table.header[i]) for i in table.time]
    if not table.time:
        dates = [table.header[i] for i in table.value]
        labels = read_column(dates, dates, "", keys, fail)
        times = np.tile(labels.values, (len(rows), 1))
    else:
        if len(table.time) == 1:
            cells = [row[table.time[0]] for _, row in rows]
            labels = read_column(cells, table.seen[table.time[0]], headers[0], keys, fail)
        else:
            labels = read_columns(
                [tuple(row[i] for i in table.time) for _, row in rows], headers, keys, fail
            )
        times = np.array(labels.values)[:, None]
        if len(table.value) > 1:
            if labels.unit != "year":
                years = (row[table.time[0]] for _, row in rows)
                odd = next((cell for cell in years if not is_year(cell)), None)
                raise fail(
                    odd, 'with 12 or 4 columns in "value", "time" must be a column of years.'
                )
            times = add_months(times, np.arange(0, 12, 12 // len(table.value)))
            labels = Labels("month" if len(table.value) == 12 else "quarter", [])
    records = [
        Record(time, line, row, column)
        for (line, row), own in zip(rows, times.tolist(), strict=True)
        for time, column in zip(own, table.value, strict=True)
    ]
    return labels.unit, sorted(records, key=lambda record: record.time), left_out
