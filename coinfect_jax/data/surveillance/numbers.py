"""Reading a whole column of numbers, and refusing one that can be read two ways."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from typing import NamedTuple

from ...errors import InputError, quote, warn
from ..tables.cells import RAISED_DIGITS, Cell, key, power_of_ten, text
from .keys import Keys

Fail = Callable[[Cell | tuple[Cell, ...] | None, str], InputError]  # points at the cell's line
_TwoWays = tuple[float | None, float | None]  # with a decimal point, and with a decimal comma

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nr", "x", "no data"),
    *(".", "..", "...", "-", "--", ":", "*", "?"),
}
_LIMIT = re.compile(r"(<=|<|≤) ?(.*)")
_DASHES = ("-", "--")
_BOUND = r"[<>]? ?-?[0-9][0-9 .,'’]*"
_WITH_BOUNDS = re.compile(  # 5 200 [4 000-6 600], or 52 (95% CI 40 to 66)
    rf"([^\[(]+?) ?[\[(] ?(?:[0-9]+ ?% ?[a-z]+[:,]? ?)?{_BOUND}(?:-|to|;|, ) ?{_BOUND}[\])][*†]*"
)
# Round brackets may hold a share or a scale, as in 9 (12) and 9 (k), so few of them are footnotes.
_FOOTNOTES = re.compile(
    r"""
    (?: \s* (?:
        [*†‡§]
      | [ᵃ-ᶻʰʲʳʷʸˡˢˣⁱⁿ]
      | ⁽ [^⁽⁾]+ ⁾
      | \[ (?:[a-z]{1,2} | (?:note\s?)?[0-9]{1,2}) \]
      | \( [a-jpr] \)
      | [\[(] (?:provisional|preliminary|revised|estimated?) [\])]
    ) )+ \s* $
    """,
    re.VERBOSE | re.IGNORECASE,
)
_RAISED_NUMBERS = re.compile(rf"(?<=[0-9]) ?[{RAISED_DIGITS}]+(?:, ?[{RAISED_DIGITS}]+)*$")
_LONGEST_NUMBER = 100  # characters, with its bounds and footnotes


class Reading(NamedTuple):
    """A number; or NaN if it is missing, or is suppressed and known only to lie in an interval."""

    value: float
    low: float = math.nan
    high: float = math.nan  # the largest count that it could be: 4 for "<5"
    limit: float = math.nan  # the bound on a quantity that is no count: 5 for "<5"


def _pattern(decimal: str) -> re.Pattern[str]:
    point, mark = re.escape(decimal), "[ '’" + ("," if decimal == "." else ".") + "]"
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+|[1-9][0-9]?(?:{mark}[0-9]{{2}})+{mark}[0-9]{{3}}"
    )
    return re.compile(
        rf"([-+]?)(?=[0-9]|{point}[0-9])({grouped}|[0-9]*)(?:{point}([0-9]*))?(e[-+]?[0-9]+)?[*†]*"
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def _number(word: str, decimal: str) -> float | None:
    if len(word) >= _LONGEST_NUMBER:
        return None
    if power := power_of_ten(word):
        return _scaled(*power, decimal)
    match = _PATTERNS[decimal].fullmatch(word)
    if not match:
        return None
    sign, whole, fraction, exponent = match.groups("")
    if exponent and whole and not whole.isdigit():  # 1.200E+03 has no thousands mark
        return None
    value = float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}0{exponent}")
    return value if abs(value) < 1e100 else None


def _scaled(factor: str, exponent: str, decimal: str) -> float | None:
    number = _number(factor, decimal)
    if number is None or abs(int(exponent)) >= 100:
        return None
    value = float(Decimal(repr(number)).scaleb(int(exponent)))  # in floats, 1.1 * 100 is not 110
    return value if abs(value) < 1e100 else None


def to_number(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, float):
        return cell if abs(cell) < 1e100 else None
    return _number(key(cell), decimal)


def _bare(cell: Cell) -> Cell:
    """The cell without footnotes, the bounds after an estimate, or the `<` of a suppressed count.

    Raised digits stay, since they may be a power.
    """
    if not isinstance(cell, str) or len(key(cell)) >= _LONGEST_NUMBER:
        return cell
    # Footnotes are found as typed, since `key` would turn a raised letter into a plain one.
    word = key(_FOOTNOTES.sub("", " ".join(cell.split())))
    if estimate := _WITH_BOUNDS.fullmatch(word):
        word = estimate[1]
    if limit := _LIMIT.fullmatch(word):
        word = limit[2]
    return word


def _digits(cell: Cell) -> Cell:
    """The number alone. Raised digits are a footnote, unless they make a power of ten."""
    if isinstance(cell, str) and cell.isascii() and cell.isdecimal():  # most cells, and quick
        return cell
    word = _bare(cell)
    if not isinstance(word, str) or len(word) >= _LONGEST_NUMBER or power_of_ten(word):
        return word
    return _RAISED_NUMBERS.sub("", word)


def is_number(cell: Cell) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def holds_value(cell: Cell) -> bool:
    return is_number(_digits(cell))


def column_reader(
    cells: Sequence[Cell],
    everywhere: Collection[Cell],
    keys: Keys,
    fail: Fail,
    separator: str | None = None,
) -> Callable[[Cell], Reading]:
    """How to read `cells`, which are in time order. `everywhere` has the column's other cells too."""
    declared = {key(cell) for cell in keys.missing}
    zeros = {key(cell) for cell in keys.zero}
    if declared or zeros:
        cells = [cell for cell in cells if key(cell) not in declared and key(cell) not in zeros]
    _warn_of_dashes(cells, fail)
    _warn_of_raised_digits(cells, fail)
    decimal = keys.decimal or _decimal_mark(cells, everywhere, fail, separator)
    codes = {to_number(cell, decimal) for cell in keys.missing} - {None}

    @functools.cache
    def read(cell: Cell) -> Reading:
        if key(cell) in zeros:
            return Reading(0.0)
        number = to_number(_digits(cell), decimal)
        limit = _LIMIT.fullmatch(key(cell))
        if key(cell) in declared or key(cell) in _MISSING or (number in codes and not limit):
            return Reading(math.nan)
        if number is None and not holds_value(cell) and re.match("[0-9]", key(cell)):
            raise fail(
                cell,
                f"{quote(text(cell))} is not a number. Write the number alone, in plain digits; or "
                f"if it stands for no value, add missing = {quote(text(cell))}.",
            )
        if number is None or (limit and number <= 0):
            raise fail(
                cell,
                f'{quote(text(cell))} is not a number with the decimal mark "{decimal}". Correct it, '
                f'set "decimal", or if it stands for no value, add missing = {quote(text(cell))}.',
            )
        if limit:
            high = math.ceil(number) - 1 if limit[1] == "<" else math.floor(number)
            return Reading(math.nan, 0.0, high, number)
        return Reading(number)

    return read


def _warn_of_dashes(cells: Sequence[Cell], fail: Fail) -> None:
    """Some agencies write a dash for no cases, and others for no report."""
    if dashes := [cell for cell in dict.fromkeys(cells) if key(cell) in _DASHES]:
        dash, count = quote(text(dashes[0])), sum(map(cells.count, dashes))
        problem = f"{dash} is read as missing, in {count:,} of {len(cells):,} cells."
        remedy = f"If it stands for 0, set zero = {dash}; missing = {dash} ends this warning."
        warn(str(fail(dashes[0], f"{problem} {remedy}")))


def _warn_of_raised_digits(cells: Sequence[Cell], fail: Fail) -> None:
    """They are seldom a power, but a titre may be written 2⁵, and two thousand 2.10³."""
    typed = [cell for cell in dict.fromkeys(cells) if not str(cell).isascii()]
    marked = [cell for cell in typed if holds_value(cell) and _digits(cell) != _bare(cell)]
    if not marked:
        return
    problem = (
        f"{quote(text(marked[0]))} is read as {text(_digits(marked[0]))} with a footnote. If the "
        "raised digits are a power, write the number out; if not, deleting them ends this warning."
    )
    if powers := [cell for cell in typed if power_of_ten(key(_bare(cell)))]:
        problem += f" But {quote(text(powers[0]))} is read as a power of ten."
    warn(str(fail(marked[0], problem)))


def _decimal_mark(
    cells: Sequence[Cell],
    everywhere: Collection[Cell],
    fail: Fail,
    separator: str | None,
) -> str:
    def readings(cell: Cell) -> _TwoWays:
        return to_number(_digits(cell), "."), to_number(_digits(cell), ",")

    def votes(column: Collection[Cell]) -> tuple[int, int]:
        pairs = [readings(c) for c in column if isinstance(c, str) and ("." in c or "," in c)]
        only_point = sum(a is not None and b is None for a, b in pairs)
        only_comma = sum(a is None and b is not None for a, b in pairs)
        return only_point, only_comma

    own = {cell: readings(cell) for cell in dict.fromkeys(cells)}
    open_cells = [cell for cell, (a, b) in own.items() if None not in (a, b) and a != b]
    point, comma = votes(own)
    if open_cells and not point and not comma:
        point, comma = votes(everywhere)
        point, comma = (0, 0) if point and comma else (point, comma)
    decimal = "." if point >= comma else ","
    if not open_cells:
        return decimal
    cell = open_cells[0]
    remedy = (
        f'Set decimal = "." if it is {own[cell][0]:g}, or decimal = "," if it is {own[cell][1]:g}.'
    )
    if not point and not comma:
        if separator == "," and not any("." in str(_digits(c)) for c in open_cells):
            problem = f"in {quote(text(cell))} the comma is read as a thousands mark."
            warn(str(fail(cell, f"{problem} {remedy}")))
            return "."
        raise fail(cell, f"{quote(text(cell))} can be read in two ways. {remedy}")
    if _jumps_about(cells, own, decimal):
        raise fail(
            cell,
            f"with decimals, {quote(text(cell))} makes the series jump about; as thousands it "
            f"would not. A spreadsheet may have dropped trailing zeros. {remedy}",
        )
    return decimal


def _jumps_about(cells: Sequence[Cell], readings: dict[Cell, _TwoWays], decimal: str) -> bool:
    """Whether the series is far smoother if every number with a fraction is really in thousands."""
    as_read, thousands = [], []
    for cell in cells:
        value = readings[cell][0 if decimal == "." else 1]
        if value and value > 0:
            has_fraction = isinstance(cell, str) and decimal in text(_digits(cell))
            as_read.append(math.log10(value))
            thousands.append(as_read[-1] + 3 if has_fraction else as_read[-1])

    def jumps(logs: list[float]) -> int:
        return sum(abs(b - a) > 2 for a, b in itertools.pairwise(logs))

    return jumps(as_read) > 0 and jumps(thousands) == 0
