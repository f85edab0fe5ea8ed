"""A square table of numbers, with or without labels, titles and footnotes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError, quote
from .cells import RAISED_DIGITS, Cell, key, name_key, power_of_ten, text
from .grid import Grid, open_grids


def _number(cell: Cell) -> float | None:
    """Contacts never run to thousands, so a comma is a decimal mark."""
    word = key(cell).replace(",", ".")
    if power := power_of_ten(word):
        factor, exponent = power
        word = f"{factor}e{exponent}"
    is_number = re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,2})?", word)
    return float(word) if is_number else None


def _count(row: Sequence[Cell]) -> int:
    """Numbers with a raised mark count too, so that their row is refused and not passed over."""
    unmarked = [key(cell).rstrip(RAISED_DIGITS) for cell in row]
    return sum(
        _number(cell) is not None or _number(plain) is not None
        for cell, plain in zip(row, unmarked, strict=True)
    )


def _is_numbering(cells: Sequence[Cell]) -> bool:
    """0, 1, 2 or 0, 5, 10, as programs write in place of labels."""
    numbers = np.array([_number(cell) for cell in cells], float)
    steps = np.diff(numbers)
    return len(cells) > 1 and numbers[0] in (0, 1) and steps[0] in (1, 5, 10) and not np.ptp(steps)


def _order(labels: Sequence[Cell], names: Sequence[str]) -> list[int] | None:
    """Where each name lies among the labels, if they are the groups' names."""
    found = [name_key(label) for label in labels]
    wanted = [name_key(name) for name in names]
    return [found.index(name) for name in wanted] if sorted(found) == sorted(wanted) else None


def _best_grid(path: Path, size: int) -> Grid:
    """The separator or sheet that gives most rows of `size` numbers."""
    grids = open_grids(path)

    def fits(grid: Grid) -> tuple[int, ...]:
        counts = [_count(row) for _, row in grid.head]
        spoilt = sum(
            bool(re.search(r"\d[;\t|]\s*\d", text(cell))) for _, row in grid.head for cell in row
        )
        return sum(n in (size, size + 1) for n in counts), -spoilt, sum(counts)

    grid = max(grids, key=fits)
    if len({other.sheet for other in grids if fits(other)[0] >= size}) > 1:
        raise InputError(
            f"{path}: several sheets hold a matrix. Save the right one as a file of its own."
        )
    return grid


def _filled_columns(rows: Sequence[Sequence[Cell]]) -> list[int]:
    """The positions of the columns that hold anything, since a sheet may have empty margins."""
    filled: set[int] = set()
    for row in rows:
        filled.update(i for i, cell in enumerate(row) if key(cell))
    return sorted(filled)


def _cells_at(row: Sequence[Cell], columns: Sequence[int]) -> list[Cell]:
    """A row that stops short is empty from there on."""
    return [row[i] if i < len(row) else "" for i in columns]


def read_matrix(path: Path, names: Sequence[str]) -> list[list[float]]:
    """The rows. Labels that are the groups' names, in any order, put them in the order of `names`."""
    size = len(names)
    grid = _best_grid(path, size)
    table = [(line, list(row)) for line, row in grid.rows() if any(map(key, row))]
    enough = min(size, 2)  # numbers in a row that is no title or footnote
    used = _filled_columns([row for _, row in table if _count(row) >= enough])
    table = [(line, _cells_at(row, used)) for line, row in table]
    numeric = [
        i
        for i, (_, row) in enumerate(table)
        if _count(row) >= enough and not _order(row[-size:], names)
    ]
    if not numeric:
        raise InputError(f"{grid.source}: there are no rows of numbers. Save the matrix as CSV.")
    body = table[numeric[0] : numeric[-1] + 1]
    header = table[numeric[0] - 1][1] if numeric[0] else []
    firsts = [row[0] for _, row in body]
    if len(body) == size + 1 and _is_numbering(body[0][1][-size:]):
        header, body, firsts = body[0][1], body[1:], firsts[1:]
    labelled = len(used) > size and (
        not _count(firsts) or _is_numbering(firsts) or bool(_order(firsts, names))
    )
    rows = []
    for line, row in body:
        cells = row[1:] if labelled else row
        numbers = [_number(cell) for cell in cells]
        if None in numbers:
            cell = cells[numbers.index(None)]
            raise InputError(
                f"{grid.source}, line {line}: {quote(text(cell))} is not a number. Correct it."
            )
        rows.append([number or 0.0 for number in numbers])
    if np.shape(rows) != (size, size):
        return rows
    down = _order(firsts, names) if labelled else None
    across = _order(list(filter(key, header))[-size:], names)
    order = np.ix_(down or across or range(size), across or down or range(size))
    return np.array(rows)[order].tolist()
