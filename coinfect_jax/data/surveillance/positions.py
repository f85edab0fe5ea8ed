"""Columns that are named by position, as `#3`, and the header of a table that is read only so."""

import re
from collections.abc import Sequence

from ..tables.cells import Cell, key
from ..tables.grid import Grid, Row
from .dates import whole_number
from .labels import is_label
from .numbers import holds_value


def position(name: str) -> int | None:
    """2 for `#3`."""
    match = re.fullmatch(r"#([1-9][0-9]{0,5})", key(name))
    return int(match[1]) - 1 if match else None


def with_positions(header: Sequence[Cell]) -> list[Cell]:
    """The header with a name such as `#3` for each column that has none."""
    return [cell if key(cell) else f"#{i}" for i, cell in enumerate(header, 1)]


def header_above_data(
    grid: Grid, time: Sequence[int], value: Sequence[int], width: int
) -> Row | None:
    """The row above the first that has a time, or an empty one if the file starts with data.

    Args:
        grid: One way to read the file.
        time: The positions of the columns of times.
        value: Those of the columns of values.
        width: How many cells a row needs.
    """

    def is_timed(row: Sequence[Cell]) -> bool:
        return len(row) >= width and all(
            is_label(row[i]) or (len(time) > 1 and whole_number(row[i]) is not None) for i in time
        )

    def may_be_data(row: Sequence[Cell]) -> bool:
        """A mistyped or missing date must be reported, not taken for a heading."""
        if len(row) < width or not any(holds_value(row[i]) for i in value):
            return False
        return any(re.search("[0-9]", key(row[i])) for i in time)

    if grid.frame is not None:
        return grid.head[0] if len(grid.head[0][1]) >= width else None
    rows = [row for _, row in grid.head]
    if not any(map(is_timed, rows)):
        return None
    first = next(i for i, row in enumerate(rows) if is_timed(row) or may_be_data(row))
    line, header = grid.head[first - 1] if first else (0, [])
    if len(header) < width:  # a title
        header = [""] * len(rows[first])
    return line, header
