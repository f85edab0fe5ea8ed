"""Seasons such as `2008-09`, and the calendar year in which each of their weeks falls."""

import datetime as dt
import itertools
import re
from collections.abc import Sequence

from ..tables.cells import Cell, key

_SEASON = re.compile(r"(?:season |fy ?)?((?:18|19|20)[0-9]{2}) ?[-/_] ?([0-9]{2}|[0-9]{4})\*?")
NEEDS_START = "Set season_start to the month in which a season starts, such as 7"


def season_year(cell: Cell) -> int | None:
    """The year in which it starts, if the cell could be a season."""
    match = _SEASON.fullmatch(key(cell))
    if match and int(match[2]) in (int(match[1]) + 1, (int(match[1]) + 1) % 100):
        return int(match[1])
    return None


def _first_week(weeks: list[int]) -> int | None:
    """A season's first week, if its weeks, in the file's order, show where the year turns."""
    for order in (weeks, weeks[::-1]):
        falls = [a - b for a, b in itertools.pairwise(order) if b < a]
        if len(falls) == 1 and falls[0] > 40 and order[-1] < order[0] and len(weeks) > 2:
            return order[0]
    if min(weeks) == 1 and max(weeks) >= 52:
        gap, week = max((b - a, b) for a, b in itertools.pairwise(sorted(weeks)))
        return week if gap > 8 else None
    return None


def calendar_years(
    rows: Sequence[tuple[int, ...]], start_month: int | None
) -> dict[tuple[int, ...], int] | None:
    """The year of each (season, week), or None if that cannot be told without `start_month`."""
    seasons: dict[int, list[int]] = {}
    for season, week in dict.fromkeys(rows):
        seasons.setdefault(season, []).append(week)
    shown = {season: _first_week(weeks) for season, weeks in seasons.items()}
    usual = min(filter(None, shown.values()), default=None)
    if start_month:
        usual = round((dt.date(2001, start_month, 1) - dt.date(2001, 1, 1)).days / 7) + 1
    years: dict[tuple[int, ...], int] = {}
    for season, weeks in seasons.items():
        first = shown[season] or usual
        if first is None:
            return None
        is_unbroken_run = max(weeks) - min(weeks) + 1 == len(weeks) < 52
        if not shown[season] and is_unbroken_run:
            # Such a run lies within one year, so its middle decides for all its weeks.
            middle = (min(weeks) + max(weeks)) / 2
            first = min(weeks) if middle >= first else max(weeks) + 1
        for week in weeks:
            is_after_new_year = week < first
            years[season, week] = season + 1 if is_after_new_year else season
    return years
