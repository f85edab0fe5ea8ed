"""Reading a whole column of time labels, and refusing one that can be read two ways."""

import datetime as dt
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

from ..errors import quote, warn
from ..tables.cells import Cell, key, text
from .keys import Keys
from .numbers import Fail, column_reader, is_number
from .seasons import NEEDS_START, calendar_years, season_year
from .spellings import MONTHS, Spelling, full_year, is_year, spelling

_Label = TypeVar("_Label", Cell, tuple[Cell, ...])

_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


class Labels(NamedTuple):
    """For a calendar, `values` are the ordinals of the labels' first days."""

    unit: str  # number, day, week, month, quarter or year; or range, for any other periods
    values: list[float]
    stops: list[float] | None = None  # if the table gives both ends
    are_seasons: bool = False


def _date(year: int, month: int, day: int = 1) -> int | None:
    try:
        return dt.date(year, month, day).toordinal() if 1000 <= year <= 9000 else None
    except (ValueError, OverflowError):
        return None


def _week(year: int, week: int, system: str) -> int | None:
    from epiweeks import Week

    if not 1000 <= year <= 9000:
        return None
    try:
        return Week(year, week, "iso" if system == "iso" else "cdc").startdate().toordinal()
    except ValueError:
        return None


def _day(found: Spelling, order: str) -> int | None:
    if found.form == "day":
        return _date(*found.parts)
    year, month, day = (found.parts[i] for i in _ORDERS[order])
    return _date(full_year(year), month, day)


def _from_number(cell: Cell, header: str, day_zero: dt.date) -> Spelling | None:
    """The calendar label that a plain number may stand for."""
    word = key(cell).removesuffix(".0").rstrip("*")
    if is_year(cell) and not re.fullmatch(r"t|days?|step", header):
        return Spelling("year", (int(word),))
    if re.fullmatch(r"(18|19|20)[0-9]{6}", word):
        return Spelling("day", (int(word[:4]), int(word[4:6]), int(word[6:])))
    if re.fullmatch(r"(19|20)[0-9]{4}", word):
        return Spelling("year_part", (int(word[:4]), int(word[4:])))
    if re.fullmatch(r"[2-6][0-9]{4}", word) and re.search("dat|fecha|tanggal", header):
        return spelling(day_zero + dt.timedelta(int(word)))
    return None


def read_column(
    cells: Sequence[Cell], everywhere: Collection[Cell], header: str, keys: Keys, fail: Fail
) -> Labels:
    """`cells` in the file's order. `everywhere` has the column's other cells too, as evidence."""
    found = {c: spelling(c) or _from_number(c, header, keys.day_zero) for c in dict.fromkeys(cells)}
    if all(map(is_number, found)) and not all(found.values()):
        read = column_reader(cells, everywhere, keys, fail)
        return Labels("number", [read(cell).value for cell in cells])
    forms = {c: s.form.removeprefix("short_") if s else "number" for c, s in found.items()}
    form = max(set(forms.values()), key=list(forms.values()).count)
    if odd := [cell for cell in found if forms[cell] != form]:
        usual = next(cell for cell in found if forms[cell] == form)
        raise fail(
            odd[0],
            f"{quote(text(odd[0]))} is not the same kind of time as {quote(text(usual))}. Correct one.",
        )
    spelt = {cell: s for cell, s in found.items() if s}
    if form == "day":
        return _read_days(cells, spelt, everywhere, keys, fail)
    if form == "year_part":
        form = _kind_of_part(header, [s.parts[1] for s in spelt.values()], keys) or "month"
    elif form == "week" and _are_iso_weeks(spelt, header):
        header += " iso"
    labels = _read_parts(form, {c: s.parts for c, s in spelt.items()}, header, keys, fail)
    if any(s.form == "short_month" for s in spelt.values()) and len(spelt) > 1:
        gaps = [b - a for a, b in itertools.pairwise(sorted(set(labels.values())))]
        if sum(gap > 31 for gap in gaps) > len(gaps) / 2:
            raise fail(
                cells[0], f"{quote(text(cells[0]))} seems to be a day with no year. Add the years."
            )
    return Labels(form, [labels[cell] for cell in cells])


def _are_iso_weeks(cells: Collection[Cell], header: str) -> bool:
    """Whether weeks are written as ISO 8601 or DHIS2 has them, under no heading that denies it."""
    is_dhis2 = re.fullmatch(r"pe|period ?(id|code)?", header)
    pattern = r"\d{4}-?w\d\d" + ("?" if is_dhis2 else "")
    is_epi = re.search(r"(?<![a-z])epi(?!s)", header)
    return not is_epi and all(re.fullmatch(pattern, key(cell)) for cell in cells)


def read_columns(
    rows: Sequence[tuple[Cell, ...]], headers: Sequence[str], keys: Keys, fail: Fail
) -> Labels:
    """A year with a week, month or quarter; or a year, a month and a day."""
    if len(headers) == 2 and season_year(rows[0][1]):
        turned = {row: row[::-1] for row in rows}
        return read_columns([turned[row] for row in rows], headers[::-1], keys, fail)
    parts = {row: tuple(_whole(cell, fail) for cell in row) for row in dict.fromkeys(rows)}
    if len(headers) == 2 and all(first < 100 <= second for first, second in parts.values()):
        parts, headers = {row: numbers[::-1] for row, numbers in parts.items()}, headers[::-1]
    parts = {row: (full_year(year), *rest) for row, (year, *rest) in parts.items()}
    words = ["month" if key(cell).rstrip(".") in MONTHS else key(cell) for cell in rows[0]]
    hints = " ".join([headers[1], *words])
    seconds = [numbers[1] for numbers in parts.values()]
    form = "day" if len(headers) == 3 else _kind_of_part(hints, seconds, keys)
    if form is None:
        raise fail(
            None,
            f'{quote(headers[1])} could hold months or weeks. For weeks, set weeks = "iso" or '
            '"mmwr"; for months, head the column "month".',
        )
    are_seasons = any(season_year(row[0]) for row in parts)
    if are_seasons or (keys.season_start and re.search("season|saison|temporada", headers[0])):
        are_seasons, parts = True, _in_calendar_years(form, parts, keys, fail)
    named = "month" if are_seasons and form == "quarter" else form
    labels = _read_parts(named, parts, " ".join(headers), keys, fail)
    return Labels(form, [labels[row] for row in rows], are_seasons=are_seasons)


def _in_calendar_years(
    form: str, parts: dict[tuple[Cell, ...], tuple[int, ...]], keys: Keys, fail: Fail
) -> dict[tuple[Cell, ...], tuple[int, ...]]:
    """Parts of seasons as parts of years. A season's quarter is given as its first month."""
    first = keys.season_start
    if form == "week" and (years := calendar_years(list(parts.values()), first)):
        return {row: (years[numbers], numbers[1]) for row, numbers in parts.items()}
    if not first:
        raise fail(None, f"the rows do not show where a season's year turns. {NEEDS_START}.")
    if form == "quarter":
        parts = {
            row: (year, (first + 3 * part - 4) % 12 + 1 if 1 <= part <= 4 else 0)
            for row, (year, part) in parts.items()
        }
    return {row: (year + (rest[0] < first), *rest) for row, (year, *rest) in parts.items()}


def whole_number(cell: Cell) -> int | None:
    """A year or a part of one: 2020, 7, "W07", "Q3" or "July". A season gives its first year."""
    match = re.fullmatch(r"(?:w|wk|week|kw|q|m)? ?([0-9]{1,4})(?:\.0)?\*?", key(cell))
    return int(match[1]) if match else MONTHS.get(key(cell).rstrip(".")) or season_year(cell)


def _whole(cell: Cell, fail: Fail) -> int:
    number = whole_number(cell)
    if number is None:
        raise fail(cell, f"{quote(text(cell))} is not a year, week or month. Correct it.")
    return number


def _kind_of_part(hints: str, parts: list[int], keys: Keys) -> str | None:
    if keys.weeks or re.search(r"week|woche|seman|semaine|minggu|\b(kw|wk|w[0-9])", hints):
        return "week"
    if re.search(r"quart|trimes|qtr|\bq[0-9]?\b", hints):
        return "quarter"
    if re.search(r"mon|m[eê]s\b|mois|bulan", hints):
        return "month"
    if keys.period == "week" or len({part for part in parts if part > 12}) > 1:
        return "week"
    return "month" if keys.period == "month" else None


def _read_parts(
    form: str, parts: dict[_Label, tuple[int, ...]], header: str, keys: Keys, fail: Fail
) -> dict[_Label, int]:
    if form == "week":
        system = keys.weeks or _week_system(parts.values(), header)
        starts = {cell: _week(year, week, system) for cell, (year, week) in parts.items()}
        form = f"{system.upper()} week"
    elif form == "quarter":
        starts = {cell: _date(year, 3 * part - 2) for cell, (year, part) in parts.items()}
    else:
        starts = {cell: _date(year, *rest or [1]) for cell, (year, *rest) in parts.items()}
    for cell, start in starts.items():
        if start is None:
            shown = " ".join(map(text, cell)) if isinstance(cell, tuple) else text(cell)
            remedy = (
                'Correct it, or set "weeks" (iso or mmwr).' if "week" in form else "Correct it."
            )
            raise fail(cell, f"there is no {form} {quote(shown)}. {remedy}")
    return {cell: start for cell, start in starts.items() if start is not None}


def _week_system(weeks: Collection[tuple[int, ...]], header: str) -> str:
    if re.search(r"mmwr|(?<![a-z])cdc", header):
        return "mmwr"
    if re.search(r"(?<![a-z])iso(?![a-z])|iso(week|year|wk|woche)|(week|year)iso", header):
        return "iso"
    possible = [s for s in ("iso", "mmwr") if all(_week(year, week, s) for year, week in weeks)]
    if len(possible) == 2:
        warn(
            "The weeks are read as ISO weeks, Monday to Sunday. If they are the CDC's, Sunday to "
            'Saturday, set weeks = "mmwr"; weeks = "iso" ends this warning.'
        )
    return possible[0] if possible else "iso"


def _read_days(
    cells: Sequence[Cell],
    spelt: dict[Cell, Spelling],
    everywhere: Collection[Cell],
    keys: Keys,
    fail: Fail,
) -> Labels:
    order = keys.date_order or _date_order(spelt, everywhere, fail)
    spelt = spelt | _years_first(spelt, keys, fail)
    days = {}
    for cell, found in spelt.items():
        day = _day(found, order)
        if day is None:
            how = f" in the order {order}" if found.form == "short_day" else ""
            raise fail(
                cell, f'{quote(text(cell))} is not a date{how}. Correct it, or check "date_order".'
            )
        days[cell] = day
    stray = None if keys.count else _first_swapped(list(days.values()))
    if stray is not None:
        cell = list(days)[stray]
        problem = (
            f"{quote(text(cell))} puts the dates out of order, but they are in order if some have "
            "day and month swapped, as happens when a spreadsheet opens a foreign file."
        )
        if not keys.date_order:
            raise fail(
                cell, f'{problem} Download it afresh; if the dates are right, set "date_order".'
            )
        warn(str(fail(cell, problem)))
    return Labels("day", [days[cell] for cell in cells])


def _years_first(spelt: dict[Cell, Spelling], keys: Keys, fail: Fail) -> dict[Cell, Spelling]:
    """Dates such as `21-Jan-04` with the year first, if `date_order` says that it is."""
    usual = {
        c: s.parts for c, s in spelt.items() if re.fullmatch(r"\d\d\W?[^\W\d]+\W*\d\d", key(c))
    }
    turned = {c: (full_year(day), month, year % 100) for c, (year, month, day) in usual.items()}
    if keys.date_order == "ymd":
        return {cell: Spelling("day", parts) for cell, parts in turned.items()}
    as_read, other = ([_date(*parts) or 0 for parts in way.values()] for way in (usual, turned))
    if not keys.date_order and len(other) > 1 and all(other):
        on_edges = all(day == 1 or day >= 28 for *_, day in usual.values())
        if max(other) - min(other) < max(as_read) - min(as_read) and not on_edges:
            cell = next(iter(usual))
            problem = 'may start with its day or its year. Set date_order = "dmy" or "ymd".'
            raise fail(cell, f"{quote(text(cell))} {problem}")
    return {}


def _date_order(spelt: dict[Cell, Spelling], everywhere: Collection[Cell], fail: Fail) -> str:
    short = {cell: s for cell, s in spelt.items() if s.form == "short_day"}
    if not short:
        return "dmy"
    column = [s for s in map(spelling, everywhere) if s and s.form == "short_day"]
    readings = {order: [_day(s, order) for s in column] for order in _ORDERS}
    valid = {order: sum(map(bool, days)) for order, days in readings.items()}
    dated = {order: list(filter(None, days)) or [0] for order, days in readings.items()}
    spans = {order: max(days) - min(days) for order, days in dated.items()}
    best = [order for order in _ORDERS if valid[order] == max(valid.values())]
    # Most dd/mm/yy dates are also valid as yy/mm/dd, but then lie scattered over decades.
    if len(best) > 1 and "ymd" in best and spans["ymd"] >= min(spans[o] for o in best[:-1]):
        best.remove("ymd")
    for cell, found in short.items():
        days = {order: day for order in best if (day := _day(found, order))}
        if len(set(days.values())) > 1:
            choices = " or ".join(
                f'"{o}" for {dt.date.fromordinal(d):%d %B %Y}' for o, d in days.items()
            )
            raise fail(
                cell,
                f"{quote(text(cell))} can be read in more than one way. Set date_order = {choices}.",
            )
    return best[0]


def _first_swapped(days: list[int]) -> int | None:
    """If swapping day and month in some dates puts jumbled ones in a closer order, the first such."""
    if len(days) < 5 or days in (sorted(days), sorted(days, reverse=True)):
        return None
    dates = map(dt.date.fromordinal, days)
    options = [{d.toordinal(), _date(d.year, d.day, d.month) or d.toordinal()} for d in dates]
    for sign in (1, -1):
        # For each reading of the latest date, the ordered path to it that spans least.
        paths = {day: (day, None if day == days[0] else 0) for day in options[0]}
        for i, choices in enumerate(options[1:], 1):
            following = {}
            for day in choices:
                before = [path for last, path in paths.items() if sign * (day - last) > 0]
                if before:
                    first, stray = max(before, key=lambda path: sign * path[0])
                    following[day] = (first, i if stray is None and day != days[i] else stray)
            paths = following
        for last, (first, stray) in paths.items():
            if abs(last - first) <= max(days) - min(days):
                return stray
    return None
