"""Several columns of values: the months or quarters of a year, or parts to add up."""

import re
from collections.abc import Sequence

from ...errors import listing, warn
from ..tables.cells import Cell, key, text
from .keys import Keys
from .numbers import Fail
from .spellings import MONTHS

_ORDINALS = {
    word: i
    for words in ("i ii iii iv v vi vii viii ix x xi xii", "first second third fourth")
    for i, word in enumerate(words.split(), 1)
}
_PART = re.compile(r"q|qtr|quart.*|t|tw|tri.*|m|mo|mon.*|m[eê]s|mois|bulan")


def _month_named(heading: str) -> int | None:
    return next((MONTHS[w] for w in re.findall(r"[^\W0-9_]+", heading) if w in MONTHS), None)


def _position(heading: str) -> int | None:
    numbers = [int(digits) for digits in re.findall("[0-9]{1,9}", heading)]
    numbers += [_ORDINALS[word] for word in re.findall("[a-z]+", heading) if word in _ORDINALS]
    return numbers[-1] if numbers else None


def _says_part(heading: str) -> bool:
    words = [word for word in re.findall(r"[^\W0-9_]+", heading) if word not in _ORDINALS]
    return not words or any(map(_PART.fullmatch, words))


def months_into_year(
    headings: Sequence[Cell], by_year: bool, keys: Keys, fail: Fail
) -> list[int] | None:
    """How many months into its row's year each column starts, or None if they are to be added up.

    Args:
        headings: Of the columns of values.
        by_year: Whether each row is a year or a season.
        keys: The table keys.
        fail: Makes an error.
    """
    names, shown = [key(cell) for cell in headings], listing(map(text, headings), 4)
    if by_year and len(names) in (4, 12):
        unit, step = ("month", 1) if len(names) == 12 else ("quarter", 3)
        in_order, first = list(range(0, 12, step)), keys.season_start or 1
        months = [(month - first) % 12 for month in map(_month_named, names) if month]
        if sorted(months) == in_order:
            return months
        positions = list(map(_position, names))
        numbered = set(positions) == set(range(1, len(names) + 1))
        if numbered and all(map(_says_part, names)):
            shift = first if unit == "month" else 1
            return [((n - shift) * step) % 12 for n in positions if n]
        if keys.period == unit:
            return in_order
        could_be_parts = numbered or (unit == "month" and not any(positions))
        if could_be_parts and not (keys.sum and keys.period == "year"):
            problem = (
                f'the columns {shown} are read as {unit}s; period = "{unit}" ends this warning. '
                'To add them up, set sum = true and period = "year".'
            )
            warn(str(fail(None, problem)))
            return in_order
    if keys.sum:
        return None
    raise fail(
        None,
        f"the columns {shown} do not seem to be the months or quarters of a year. Add them up with "
        'sum = true. If they are, "time" must be a column of years, and period = "month" or '
        '"quarter" says so.',
    )
