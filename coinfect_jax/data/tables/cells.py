"""One cell of a table: text as typed, or a number or date that a spreadsheet holds exactly."""

import datetime as dt
import decimal
import itertools
import math
import numbers
import re
import unicodedata

Cell = str | float | dt.date

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\u00ad"))
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")

RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_RAISED_SIGNS = "\u207a\u207b"
_TIMES = "[x*\u00d7\u00b7\u22c5\u2219]"
_POWER_OF_TEN = re.compile(
    rf"(?:(?P<factor>[^a-z]+?) ?{_TIMES} ?|(?P<sign>[-+]?))10"
    rf"(?P<exponent>[{_RAISED_SIGNS}]?[{RAISED_DIGITS}]+|\^[-+]?[0-9]+)"
)


def as_cell(value: object) -> Cell:
    """A value from a workbook, a DataFrame or a study file."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if value is None or str(value) in ("NaT", "<NA>"):
        return ""
    if isinstance(value, dt.datetime):
        return value.date()
    if isinstance(value, dt.date):
        return value
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if hasattr(value, "end_time") and hasattr(value, "start_time"):  # a pandas period
        first, last = value.start_time.date(), value.end_time.date()
        if first < last and getattr(value, "freqstr", "") not in ("M", "Q-DEC", "Y-DEC", "A-DEC"):
            return f"{first}/{last}"
    return str(value)


def _is_special_numeral(character: str) -> bool:
    """Raised, lowered and circled digits, and fractions."""
    return unicodedata.category(character) == "No" or character in _RAISED_SIGNS


def _in_plain_letters(typed: str) -> str:
    """Unicode's compatibility form, except where that would turn 12¹ into 121."""
    if typed.isascii():
        return typed
    parts = []
    for is_numeral, characters in itertools.groupby(typed, _is_special_numeral):
        part = "".join(characters)
        if not is_numeral:
            part = unicodedata.normalize("NFKC", part)
        parts.append(part)
    return "".join(parts)


def text(cell: Cell) -> str:
    """The cell as text, with one kind of space and dash and no padding."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    plain = _in_plain_letters(str(cell)).translate(_INVISIBLE | _DASHES)
    plain = " ".join(plain.split())
    # Spreadsheets and their users protect text as ="007" or '007.
    if plain.startswith('="') and plain.endswith('"'):
        return plain[2:-1]
    return plain[1:].removesuffix("'") if plain.startswith("'") else plain


def key(cell: Cell) -> str:
    """The text in lower case, from which numbers and times are read."""
    return text(cell).casefold()


def name_key(cell: Cell) -> str:
    """What is compared when a heading or a label is matched, so that `m2` finds `m²`."""
    return unicodedata.normalize("NFKC", key(cell)).translate(_DASHES)


def power_of_ten(word: str) -> tuple[str, str] | None:
    """The factor and the exponent of `10³`, `10^3` or `2.5 x 10⁴`, in plain characters."""
    match = _POWER_OF_TEN.fullmatch(word)
    if not match:
        return None
    factor = match["factor"] or f"{match['sign']}1"
    return factor, name_key(match["exponent"]).removeprefix("^")
