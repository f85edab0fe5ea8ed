"""Zeros that a table may have left blank, or left out.

A fit passes over what is missing. If that is every 0, it sees only the periods with cases, and
its rates come out too high.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...errors import warn
from ..tables.cells import key
from .keys import Keys
from .records import Record
from .table import DataTable

if TYPE_CHECKING:
    from .series import Series

# A period or two beside one with ten cases are unlikely to have had none. A long run of zeros is
# likely only where an outbreak has dwindled; beside larger counts it is a break in reporting.
_MOST_BESIDE_SHORT_RUN = 9
_MOST_BESIDE_LONG_RUN = 3
_LONGEST_SHORT_RUN = 5
# Fewer holes than these are ordinary lapses in reporting, and would hardly move an estimate.
_FEWEST_HOLES = 3
_LEAST_SHARE = 0.1


def blanks(table: DataTable, keys: Keys, observations: list[list[Record]]) -> np.ndarray:
    """Whether each observation is an empty cell that could stand for 0."""
    has_parts_of_year = table.time and len(table.value) > 1 and not (keys.sum or keys.replicates)

    def is_blank(record: Record) -> bool:
        if key(record.row[record.column]):
            return False
        if not has_parts_of_year:
            return True
        # The months after a year's last figure have not been reported.
        later_columns = table.value[table.value.index(record.column) :]
        return any(key(record.row[column]) for column in later_columns)

    return np.array([all(map(is_blank, records)) for records in observations])


def warn_of_unwritten_zeros(rows: "Series", blank: np.ndarray, keys: Keys, where: str) -> None:
    """Warn if small counts have many holes among them, and never a 0.

    Args:
        rows: The table's rows, before they are added up into longer periods.
        blank: From `blanks`, for each row.
        keys: The table keys.
        where: The file and column, for messages.
    """
    known = np.flatnonzero(np.isfinite(rows.values))
    counts = rows.values[known]
    are_counts = len(counts) > 0 and (counts == np.round(counts)).all()
    if rows.kind == "cumulative" or not are_counts or (counts == 0).any():
        return

    # For each row, the smaller of the nearest known counts on either side of it.
    following = np.searchsorted(known, np.arange(len(rows)))
    before = counts[np.maximum(following - 1, 0)]
    after = counts[np.minimum(following, len(counts) - 1)]
    beside = np.minimum(before, after)

    # Rows with the same known row after them are one run.
    run_lengths = np.bincount(following, weights=blank)[following]
    likely_zeros = blank & _could_be_zeros(run_lengths, beside)
    blanks_are_settled = "" in keys.missing
    if not blanks_are_settled and _are_many(likely_zeros.sum(), len(rows)):
        warn(
            f"{where}: {blank.sum():,} of {len(rows):,} rows are blank, and no count is 0. Blanks "
            'are read as missing, so a fit leaves them out. If they stand for 0, set zero = ""; '
            'missing = "" ends this warning.'
        )

    if rows.kind != "incidence" or keys.absent_is_zero or keys.absent_is_missing:
        return
    absent = _periods_absent_before(rows)
    periods = len(rows) + absent.sum()
    gaps = absent[(absent > 0) & _could_be_zeros(absent, beside)]
    # One gap, however long, may be a break in reporting or a mistyped date.
    outside_longest_gap = gaps.sum() - gaps.max(initial=0)
    if outside_longest_gap > 1 and _are_many(gaps.sum(), periods):
        warn(
            f"{where}: {absent.sum():,.0f} of {periods:,.0f} periods have no row, and no count is "
            "0. They are read as gaps, so a fit leaves them out. If they had no cases, set "
            'absent = 0; absent = "missing" ends this warning.'
        )


def _could_be_zeros(run_lengths: np.ndarray, beside: np.ndarray) -> np.ndarray:
    is_short = run_lengths <= _LONGEST_SHORT_RUN
    return beside <= np.where(is_short, _MOST_BESIDE_SHORT_RUN, _MOST_BESIDE_LONG_RUN)


def _are_many(holes: float, periods: float) -> bool:
    return holes >= _FEWEST_HOLES and holes >= _LEAST_SHARE * periods


def _periods_absent_before(rows: "Series") -> np.ndarray:
    """How many periods would fit between each row and the one before it."""
    gaps = np.maximum(rows.start_times[1:] - rows.stop_times[:-1], 0)
    lengths = (rows.stop_times - rows.start_times)[:-1]
    absent = np.divide(gaps, lengths, out=np.zeros(len(gaps)), where=lengths > 0)
    return np.append(0, np.round(absent))
