"""Rows that are left out for want of a time, though they may hold data."""

import math
import re
from collections.abc import Sequence

from ...errors import quote, warn
from ..tables.cells import Cell, key, text
from ..tables.grid import Row
from .numbers import holds_value, to_number
from .table import DataTable

TOTAL = re.compile(r"\b((sub|grand )?total\w*|sum|summe|(ins)?gesamt\w*|jumlah|all)\b")
_AVERAGE = re.compile(r"\b(mean|average|median)\b")
# A slip of the hand adds a character or two to a time. Footnotes are longer.
_MOST_EXTRA_CHARACTERS = 2


def warn_of_lost_numbers(table: DataTable, kept: Sequence[Row], dropped: Sequence[Row]) -> None:
    """`dropped` have a value and no time. Those that are plainly totals are no loss."""
    lost = []
    labels = _labels(kept) if dropped else set()
    for line, row in dropped:
        if not _says_total(row, labels) and not _adds_up(table, kept, row):
            lost.append((line, row))
    if not lost:
        return
    line, row = lost[0]
    value = next((row[i] for i in table.value if holds_value(row[i])), row[table.value[0]])
    problem = f"the value {quote(text(value))} is left out, since {_why(table, row)}."
    remedy = 'Give it a time; or if it is no observation, delete it or write "Total" for its time.'
    warn(str(table.error(line, None, f"{problem}{_others(lost)} {remedy}")))


def warn_of_lost_zeros(table: DataTable, kept: Sequence[Row], blank: Sequence[Row]) -> None:
    """For `zero = ""`. `blank` have neither a value nor a time, as titles and footnotes do too."""
    longest = max(len(_time_of(table, row)) for _, row in kept)
    first_line, last_line = kept[0][0], kept[-1][0]
    lost = []
    for line, row in blank:
        time = _time_of(table, row)
        if not re.search("[0-9]", time) or TOTAL.search(key(time)):
            continue
        if first_line < line < last_line or len(time) <= longest + _MOST_EXTRA_CHARACTERS:
            lost.append((line, row))
    if lost:
        line, row = lost[0]
        problem = f"a blank that may stand for 0 is left out, since {_why(table, row)}."
        remedy = "Correct the time; or if the row is a note, delete it."
        warn(str(table.error(line, None, f"{problem}{_others(lost)} {remedy}")))


def _labels(rows: Sequence[Row]) -> set[tuple[int, Cell]]:
    """Each cell, with the position of its column."""
    labels: set[tuple[int, Cell]] = set()
    for _, row in rows:
        labels.update(enumerate(row))
    return labels


def _says_total(row: Sequence[Cell], labels: set[tuple[int, Cell]]) -> bool:
    """A word that the rows of data have too, such as "All" for their ages, does not count."""
    own_words = [key(cell) for column, cell in enumerate(row) if (column, cell) not in labels]
    return any(TOTAL.search(word) or _AVERAGE.search(word) for word in own_words)


def _adds_up(table: DataTable, kept: Sequence[Row], row: Sequence[Cell]) -> bool:
    """Whether each number in the row is the sum of its column, with either decimal mark."""
    columns = [i for i in table.value if holds_value(row[i])]

    def is_sum(column: int, decimal: str) -> bool:
        total = to_number(row[column], decimal)
        parts = [to_number(cells[column], decimal) or 0.0 for _, cells in kept]
        return total is not None and math.isclose(total, sum(parts))

    return len(kept) > 1 and all(is_sum(i, ".") or is_sum(i, ",") for i in columns)


def _time_of(table: DataTable, row: Sequence[Cell]) -> str:
    return " ".join(text(row[i]) for i in table.time).strip()


def _why(table: DataTable, row: Sequence[Cell]) -> str:
    if time := _time_of(table, row):
        return f"{quote(time)} is not a time"
    return "its time is blank"


def _others(lost: Sequence[Row]) -> str:
    if len(lost) == 1:
        return ""
    return f" In all, {len(lost):,} such rows are."
