"""One cell of a table: text as typed, or a number or date that a spreadsheet holds exactly."""

import datetime as dt
import decimal
import math
import numbers
import unicodedata

Cell = str | float | dt.date

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\u00ad"))
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")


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


def text(cell: Cell) -> str:
    """The cell as text, with one kind of space and dash and no padding."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    plain = unicodedata.normalize("NFKC", str(cell)).translate(_INVISIBLE | _DASHES)
    plain = " ".join(plain.split())
    # Spreadsheets and their users protect text as ="007" or '007.
    if plain.startswith('="') and plain.endswith('"'):
        return plain[2:-1]
    return plain[1:].removesuffix("'") if plain.startswith("'") else plain


def key(cell: Cell) -> str:
    """What is compared when a header or a `where` value is matched."""
    return text(cell).casefold()
