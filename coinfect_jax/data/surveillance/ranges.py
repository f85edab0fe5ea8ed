"""Labels that name both ends of a period: ranges of dates, and DHIS2's longer periods."""

import datetime as dt
import re

from ..tables.cells import Cell, key
from .spellings import MONTHS, is_year, spelling

_BETWEEN = re.compile(r" (?:to|bis|au?|al|hasta|s/d) | ?(?:--?|/|_|\.\.|~) ?")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_FINANCIAL_YEAR = re.compile(r"([12][0-9]{3})(april|july|sep|oct|nov)")


def months_from(year: int, month: int, months: int) -> tuple[dt.date, dt.date]:
    """The first and last day of so many months. `month` may run past 12."""
    first, after = (dt.date(year + m // 12, m % 12 + 1, 1) for m in (month - 1, month - 1 + months))
    return first, after - dt.timedelta(1)


def _dhis2(word: str) -> tuple[dt.date, dt.date] | None:
    """`2023SunW5`, `2023BiW3`, `202302B`, `2023S1`, `2023AprilS1` or `2023NovQ1`."""
    if not re.match("[12][0-9]{3}", word):
        return None
    year, rest = int(word[:4]), word[4:]
    if match := re.fullmatch(rf"(bi|{'|'.join(_WEEKDAYS)})w([1-9][0-9]?|0[1-9])", rest):
        days, weekday = (14, 0) if match[1] == "bi" else (7, _WEEKDAYS.index(match[1]))
        fourth = dt.date(year, 1, 4)  # always in week 1
        first = fourth + dt.timedelta(days * (int(match[2]) - 1) - (fourth.weekday() - weekday) % 7)
        if (first + dt.timedelta(3)).year == year:
            return first, first + dt.timedelta(days - 1)
    if match := re.fullmatch(r"0([1-6])b", rest):
        return months_from(year, 2 * int(match[1]) - 1, 2)
    if match := re.fullmatch(r"(april|nov|)[- ]?([sh][12]|(?<=nov)q[1-4])", rest):
        first_month, part = match[1], match[2]
        months = 3 if part.startswith("q") else 6
        month = MONTHS.get(first_month, 1) + months * (int(part[1]) - 1)
        return months_from(_starting_year(year, first_month), month, months)
    return None


def _starting_year(named_year: int, first_month: str) -> int:
    """DHIS2 names a year from November for the year in which it ends."""
    if first_month == "nov":
        return named_year - 1
    return named_year


def financial_year(cell: Cell) -> tuple[dt.date, dt.date] | None:
    """The first and last day of DHIS2's `2023April`."""
    match = _FINANCIAL_YEAR.fullmatch(key(cell))
    if not match:
        return None
    named_year, first_month = int(match[1]), match[2]
    return months_from(_starting_year(named_year, first_month), MONTHS[first_month], 12)


def ends(cell: Cell) -> tuple[Cell, Cell] | None:
    """The labels of a range's first and last part, or None if the cell is no range."""
    word = key(cell)
    if len(word) > 80 or word.replace(".", "", 1).isdigit() or spelling(cell):
        return None
    if found := _dhis2(word):
        return found
    word = re.sub(r"^(?:week |w)[0-9]{1,2}:? (?=[0-9]{4}-)", "", word)
    for between in _BETWEEN.finditer(word):
        left, right = word[: between.start()], word[between.end() :]
        if is_year(left) and is_year(right):
            return left, right
        first, last = spelling(left), spelling(right)
        if last and last.form == "month" and (month := MONTHS.get(left.rstrip("."))):
            year, last_month = last.parts
            if month > last_month:  # "November - February 2023" starts in 2022
                year -= 1
            return f"{year}m{month}", right
        if first and last and first.form == last.form:
            return left, right
    return None
