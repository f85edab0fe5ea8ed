"""A column of times of any kind: single dates and periods, ranges, or seasons."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ...errors import InputError, quote, warn
from ..tables.cells import Cell, key, text
from .dates import Labels, read_column
from .keys import Keys
from .numbers import Fail, is_number
from .periods import add_months, calendar_stops
from .ranges import ends, financial_year, months_from
from .seasons import NEEDS_START, season_year
from .spellings import is_year, spelling


def is_label(cell: Cell) -> bool:
    return bool(
        spelling(cell) or is_number(cell) or is_year(cell) or season_year(cell) or ends(cell)
    )


def read_labels(
    cells: Sequence[Cell], everywhere: Collection[Cell], header: str, keys: Keys, fail: Fail
) -> Labels:
    """`cells` in the file's order. `everywhere` has the column's other cells too, as evidence."""
    header += " date" if keys.count else ""  # so that a spreadsheet's day numbers are read
    distinct = list(dict.fromkeys(cells))
    are_months = keys.period == "month" or re.search(r"month|monat|\bm[eê]s\b|mois|bulan", header)
    if keys.season_start and all(season_year(cell) or is_year(cell) for cell in distinct):
        years = {cell: season_year(cell) or int(key(cell)[:4]) for cell in distinct}
        firsts = {c: months_from(y, keys.season_start, 12)[0].toordinal() for c, y in years.items()}
        return Labels("year", [firsts[cell] for cell in cells], are_seasons=True)
    if all(map(season_year, distinct)):
        could_be_months = all(map(spelling, distinct))
        if not could_be_months or not (
            are_months or keys.weeks or any(spelling(c) and not season_year(c) for c in everywhere)
        ):
            other = '; if it is a month, set period = "month"' if could_be_months else ""
            raise fail(
                cells[0], f"{quote(text(cells[0]))} could be a season. {NEEDS_START}{other}."
            )
    pairs: dict[Cell, tuple[Cell, Cell] | None] = {cell: ends(cell) for cell in distinct}
    if not are_months and _are_financial_years(distinct, everywhere):
        pairs = {cell: financial_year(cell) for cell in distinct}
        if len(distinct) == 1:
            problem = 'is read as a financial year. If it is a month, set period = "month".'
            warn(str(fail(cells[0], f"{quote(text(cells[0]))} {problem}")))
    if not any(pairs.values()):
        return read_column(cells, everywhere, header, keys, fail)
    halves = [pairs[cell] or (cell, cell) for cell in cells]

    def fail_at_range(half: object, message: str) -> InputError:
        found = (cell for cell, pair in zip(cells, halves, strict=True) if half in (pair, *pair))
        return fail(next(found, None), message)

    evidence = {half for cell in everywhere for half in ends(cell) or ()}
    return read_ends(halves, evidence, header, keys, fail_at_range)


def _are_financial_years(cells: Sequence[Cell], everywhere: Collection[Cell]) -> bool:
    """Whether labels such as `2023April` all name the same month."""
    if not all(map(financial_year, cells)):
        return False
    words = (key(cell) for cell in everywhere)
    return len({word[4:] for word in words if re.fullmatch("[0-9]{4}[a-z]+", word)}) == 1


def read_ends(
    pairs: Sequence[tuple[Cell, Cell]],
    everywhere: Collection[Cell],
    header: str,
    keys: Keys,
    fail: Fail,
) -> Labels:
    """Periods that run from the start of one label to the end of another."""
    first, last = (
        read_column(cells, everywhere, header, keys, fail) for cells in zip(*pairs, strict=True)
    )
    start, stop = np.array(first.values, float), calendar_stops(np.array(last.values), last.unit)
    wrong = (stop <= start) | ((first.unit == "number") != (last.unit == "number"))
    if wrong.any():
        begin, end = pair = pairs[int(wrong.argmax())]
        raise fail(
            pair, f"no period runs from {quote(text(begin))} to {quote(text(end))}. Correct one."
        )
    unit = "number" if first.unit == "number" else _common_unit(start, stop)
    return Labels(unit, first.values, stop.tolist())


def _common_unit(start: np.ndarray, stop: np.ndarray) -> str:
    on_firsts = (add_months(start, 0) == start).all()
    for unit in ("day", "week", *(("month", "quarter", "year") if on_firsts else ())):
        if (calendar_stops(start, unit) == stop).all():
            return unit
    return "range"
