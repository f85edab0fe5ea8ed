"""Times that are plain numbers, under a heading which suggests that they mean something else.

Such numbers are always the model's own times. Nothing here changes them.
"""

import itertools
import re
from collections.abc import Sequence

from ...errors import quote, warn
from ..tables.cells import key, text
from .dates import SAYS_WEEK
from .keys import Keys
from .periods import DAYS_IN
from .records import Record
from .table import DataTable


def _any_word(words: str) -> re.Pattern[str]:
    """Unlike a regular expression's own word boundary, this finds `day` in `study_day`."""
    return re.compile(rf"(?<![^\W0-9_])({words})(?![^\W0-9_])")


_SAYS_UNIT = {  # in the languages of the months' names
    "day": _any_word("days?|tage?|jours?|d[ií]as?|hari"),
    "week": SAYS_WEEK,
    "month": _any_word("months?|monate?|mois|m[eê]s|meses|bulan"),
    "quarter": _any_word("quarters?|quartale?|qtr|trimestres?"),
    "year": _any_word("years?|yrs?|jahre?|ann[ée]es?|a[ñn]os?|tahun"),
}
_MOST_IN_YEAR = {"week": 53, "month": 12}
_EXAMPLE = {"week": "2023-W01", "month": "2023-01"}


def warn_of_numeric_times(table: DataTable, records: Sequence[Record], keys: Keys) -> None:
    """Warn if the numbers seem to be places in a calendar, or in another unit than the model's."""
    if len(table.time) != 1:
        return
    column = table.time[0]
    heading = key(table.header[column])
    units = [unit for unit, pattern in _SAYS_UNIT.items() if pattern.search(heading)]
    if not units:
        return

    unit = units[0]  # the shortest, as in "week of year"
    if unit in _MOST_IN_YEAR:
        in_file_order = sorted(records, key=lambda record: record.line)
        if _are_years_with_parts(in_file_order, unit):
            first = in_file_order[0]
            problem = (
                f"{quote(text(first.row[column]))} is read as a plain number, not as a year and "
                f"its {unit}. If it is one, write the labels as {_EXAMPLE[unit]}."
            )
            warn(str(table.error(first.line, column, problem)))
            return
        if turn := _turn_of_year(in_file_order, unit):
            old, new = turn
            problem = (
                f"{unit} {new.time:g} seems to follow {unit} {old.time:g} in a new year, but plain "
                "numbers are put in order, so it is read as coming first. Write the labels as "
                f'{_EXAMPLE[unit]}, or name a column of years too: time = ["year", "{unit}"].'
            )
            warn(str(table.error(new.line, column, problem)))

    if keys.time_unit and keys.time_unit not in units:
        warn(str(table.error(None, column, _other_unit(unit, keys.time_unit))))


def _other_unit(unit: str, time_unit: str) -> str:
    if DAYS_IN[unit] > DAYS_IN[time_unit]:
        convert = f"Multiply them by {DAYS_IN[unit] / DAYS_IN[time_unit]:.5g}"
    else:
        convert = f"Divide them by {DAYS_IN[time_unit] / DAYS_IN[unit]:.5g}"
    message = (
        f"the heading says {unit}s, but plain numbers are read in the model's time_unit, as "
        f'{time_unit}s. {convert} and head the column "{time_unit}", or give dates.'
    )
    if unit != "quarter":  # which no model can have
        message += f' If the model\'s rates are per {unit}, set time_unit = "{unit}" in it.'
    return message


def _are_years_with_parts(records: Sequence[Record], unit: str) -> bool:
    """Whether all are like 2023.01. A spreadsheet turns week 10 into 2023.1, so values are used."""
    for record in records:
        year, part = divmod(round(100 * record.time, 6), 100)
        if not (1800 <= year < 2200 and part.is_integer() and 1 <= part <= _MOST_IN_YEAR[unit]):
            return False
    return True


def _turn_of_year(records: Sequence[Record], unit: str) -> tuple[Record, Record] | None:
    """The rows on each side of New Year, in a file whose numbers run as 51, 52, 1, 2 or back."""
    most = _MOST_IN_YEAR[unit]
    if not all(0 <= record.time <= most for record in records):
        return None
    steps = [later.time - earlier.time for earlier, later in itertools.pairwise(records)]
    if sum(step < 0 for step in steps) > sum(step > 0 for step in steps):
        records = records[::-1]  # the newest row is on top

    falls = [(old, new) for old, new in itertools.pairwise(records) if new.time < old.time]
    if any(old.time - new.time <= most / 2 for old, new in falls):
        return None  # the rows are in no order
    for old, new in falls:
        # Regions that are listed one under another each go back to the first row's number.
        if new.time < records[0].time:
            return old, new
    return None
