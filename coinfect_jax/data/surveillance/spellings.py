"""The ways in which one date, week, month, quarter or year is written."""

import datetime as dt
import re
from typing import NamedTuple

from ..tables.cells import Cell, key

_MONTH_NAMES = (  # English, German, French, Spanish, Portuguese and Indonesian
    "january januar janvier enero janeiro januari jan janv ene jän",
    "february februar février febrero fevereiro februari feb fév févr fev",
    "march märz mars marzo março maret mar mär mrz",
    "april avril abril apr avr abr",
    "may mai mayo maio mei",
    "june juni juin junio junho jun",
    "july juli juillet julio julho jul juil",
    "august août agosto agustus aug ago agu agt",
    "september septembre septiembre setembro sep sept set",
    "october oktober octobre octubre outubro oct okt out",
    "november novembre noviembre novembro nov",
    "december dezember décembre diciembre dezembro desember dec dez déc dic des",
)
MONTHS = {name: i for i, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}

_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_CLOCK = r"(?:t|,? )[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-][0-9:]{2,5})?$"
_FILLERS = {"st", "nd", "rd", "th", "of", "de"}
_WEEK_WORDS = {"w", "wk", "week", "kw", "ew"}


class Spelling(NamedTuple):
    """What a cell says, before the rest of its column settles what it leaves open.

    - `day`: year, month, day.
    - `short_day`: three numbers in an order that is not known.
    - `week`, `month`, `quarter`: the year and its part. `short_month` has a two-digit year.
    - `year_part`: a year and a number that is a month or a week.
    """

    form: str
    parts: tuple[int, ...]


def full_year(year: int) -> int:
    """Two-digit years run from 1950 to 2049."""
    if year >= 100:
        return year
    if year < 50:
        return 2000 + year
    return 1900 + year


def spelling(cell: Cell) -> Spelling | None:
    """None if the cell is not a calendar label. Plain numbers are not read here."""
    if isinstance(cell, dt.date):
        return Spelling("day", (cell.year, cell.month, cell.day))
    word = key(cell)
    if len(word) > 60 or re.fullmatch(r"[-+]?[0-9]*[.,]?[0-9]*", word):
        return None
    word = re.sub(_CLOCK, "", re.sub(_WEEKDAY, "", word)).rstrip("*†")
    if re.search(r"[^\w ./,'-]", word):
        return None
    tokens = [t for t in re.findall(r"[0-9]+|[^\W0-9_]+", word) if t not in _FILLERS]
    digits = [t for t in tokens if t.isascii() and t.isdigit()]
    words = [t for t in tokens if t not in digits]
    if len(words) > 1 or any(len(t) not in (1, 2, 4) for t in digits):
        return None
    years = [int(t) for t in digits if len(t) == 4]
    small = [int(t) for t in digits if len(t) < 4]
    if words and words[0] in MONTHS:
        return _with_month_name(MONTHS[words[0]], years, small)
    if len(years) == len(small) == 1:
        forms = {"": "year_part", "q": "quarter", "m": "month"} | dict.fromkeys(_WEEK_WORDS, "week")
        form = forms.get(words[0] if words else "")
        return Spelling(form, (*years, *small)) if form else None
    if words or len(digits) != 3 or len(years) > 1 or len(digits[1]) == 4:
        return None
    return Spelling("day" if len(digits[0]) == 4 else "short_day", tuple(map(int, digits)))


def _with_month_name(month: int, years: list[int], small: list[int]) -> Spelling | None:
    if len(years) == 1 and len(small) <= 1:
        return Spelling("day" if small else "month", (*years, month, *small))
    if not years and len(small) == 2:  # the column settles whether the year comes first
        return Spelling("day", (full_year(small[1]), month, small[0]))
    if not years and len(small) == 1:
        return Spelling("short_month", (full_year(small[0]), month))
    return None


def is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(r"(18|19|20|21)[0-9]{2}(\.0)?\*?", key(cell)))


def is_calendar(cell: Cell) -> bool:
    """Whether a header is a date, week, month, quarter or year."""
    compact = re.fullmatch(r"(19|20)[0-9]{2}[01][0-9][0-3][0-9]", key(cell))
    return spelling(cell) is not None or is_year(cell) or bool(compact)
