"""Reading a whole column of time labels, and refusing one that can be read two ways."""

import datetime as dt
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

from ...errors import InputError, quote, warn
from ..tables.cells import Cell, key, text
from .keys import Keys
from .numbers import Fail, column_reader, is_number
from .seasons import NEEDS_START, calendar_years, season_year
from .spellings import MONTHS, Spelling, full_year, is_year, spelling
from .weeks import Week, first_days

_Label = TypeVar("_Label", Cell, tuple[Cell, ...])

_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_DHIS2 = re.compile(r"pe|period ?(id|code)")  # its headings. It writes a W in every week
# "SE" is the semana epidemiológica of Latin America, and "SEM_NOT" that of Brazil's notifications.
SAYS_WEEK = re.compile(
    r"week|woche|seman|semaine|settiman|minggu|\bw[0-9]"
    r"|(?<![a-z])(kw|ew|se|(epi|iso|year|yr)?wk)(?![a-z])|(?<![a-z])sem_(not|pri|epi)|yyyyww"
)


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
        form = _weeks_or_months(spelt, everywhere, header, keys, fail)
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


def _weeks_or_months(
    spelt: dict[Cell, Spelling], everywhere: Collection[Cell], header: str, keys: Keys, fail: Fail
) -> str:
    """What labels such as `202403` or `2024-03` are. Up to 12, the number alone does not say."""
    parts = {found.parts for found in spelt.values()}
    for cell in everywhere:
        found = spelling(cell) or _from_number(cell, header, keys.day_zero)
        if found and found.form == "year_part" and not season_year(cell):
            parts.add(found.parts)
    if form := _kind_of_part(header, [number for _, number in parts], keys):
        return form

    first = next(iter(spelt))
    is_six_digits = spelling(first) is None  # `2024-03` is how ISO 8601 writes a month
    turns_after_12 = any(number == 12 and (year + 1, 1) in parts for year, number in parts)
    could_be_months = all(1 <= found.parts[1] <= 12 for found in spelt.values())
    if is_six_digits and could_be_months and not turns_after_12 and not _DHIS2.fullmatch(header):
        problem = (
            f"{quote(text(first))} is read as a month, but could be a week, since no label goes "
            'past 12. For weeks, set weeks = "iso" or "mmwr". For months, period = "month" or the '
            'heading "month" ends this warning.'
        )
        warn(str(fail(first, problem)))
    return "month"


def _are_iso_weeks(cells: Collection[Cell], header: str) -> bool:
    """Whether weeks are written as ISO 8601 or DHIS2 has them, under no heading that denies it."""
    is_dhis2 = _DHIS2.fullmatch(header) or header == "period"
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
    in_years: dict[tuple[Cell, ...], tuple[int, ...]] = {}
    for row, (year, month, *day) in parts.items():
        if month < first:  # after the New Year that falls within the season
            year += 1
        in_years[row] = (year, month, *day)
    return in_years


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
    if keys.weeks or SAYS_WEEK.search(hints):
        return "week"
    if re.search(r"quart|trimes|qtr|\bq[0-9]?\b", hints):
        return "quarter"
    if re.search(r"mon|m[eê]s\b|mois|bulan|yyyymm", hints):
        return "month"
    if keys.period == "week" or len({part for part in parts if part > 12}) > 1:
        return "week"
    return "month" if keys.period == "month" else None


def _read_parts(
    form: str, parts: dict[_Label, tuple[int, ...]], header: str, keys: Keys, fail: Fail
) -> dict[_Label, int]:
    if form == "week":
        return _read_weeks(parts, header, keys, fail)
    starts = {}
    for cell, (year, *rest) in parts.items():
        if form == "quarter":
            start = _date(year, 3 * rest[0] - 2)
        elif form == "year":
            start = _date(year, 1)
        else:
            start = _date(year, *rest)
        if start is None:
            shown = " ".join(map(text, cell)) if isinstance(cell, tuple) else text(cell)
            remedy = "Correct it."
            if form == "month" and 12 < rest[0] <= 53:
                remedy = 'Correct it, or if these are weeks, set weeks = "iso" or "mmwr".'
            raise fail(cell, f"there is no {form} {quote(shown)}. {remedy}")
        starts[cell] = start
    return starts


def _read_weeks(
    parts: dict[_Label, tuple[int, ...]], header: str, keys: Keys, fail: Fail
) -> dict[_Label, int]:
    weeks = {cell: Week(*numbers) for cell, numbers in parts.items()}

    def fail_at_week(week: Week, message: str) -> InputError:
        return fail(next(cell for cell in weeks if weeks[cell] == week), message)

    starts = first_days(list(dict.fromkeys(weeks.values())), header, keys, fail_at_week)
    return {cell: starts[week] for cell, week in weeks.items()}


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
