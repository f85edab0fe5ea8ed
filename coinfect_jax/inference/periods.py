"""Counting a series' own periods, such as weeks or months, back from one of its rows."""

import numpy as np
import pandas as pd

_RECENT = 3  # rows before the one in hand. A series may have been daily once, and weekly since


def _usual_step(places: np.ndarray) -> float | None:
    """None unless each row is a whole number of such steps after the last. Rows may be missing."""
    steps = np.diff(np.unique(places))
    if not len(steps):
        return None
    multiples = steps / steps.min()
    if not np.allclose(multiples, multiples.round()):
        return None
    return float(steps.min())


def _dates_before(dates: pd.DatetimeIndex, last: pd.Timestamp, count: int) -> pd.Timestamp | None:
    is_month_end = dates.is_month_end.all()
    if is_month_end or dates.day.nunique() == 1:
        months = _usual_step(np.asarray(12 * dates.year + dates.month))
        if months is None:
            return None
        earlier = last - pd.DateOffset(months=round(count * months))
        if is_month_end:
            return earlier + pd.offsets.MonthEnd(0)
        return earlier
    days = _usual_step(np.asarray((dates - last).days))
    if days is None:
        return None
    return last - pd.Timedelta(days=count * days)


def periods_before(ends: np.ndarray, row: int, count: int) -> pd.Timestamp | float | None:
    """The end of the period that lies `count` before that of `row`. None if the rows are irregular.

    `ends` has each row's last day, or for numeric times its end.
    """
    recent = ends[max(row - _RECENT, 0) :]
    if ends.dtype.kind == "M":
        return _dates_before(pd.DatetimeIndex(recent), pd.Timestamp(ends[row]), count)
    step = _usual_step(recent)
    if step is None:
        return None
    return float(ends[row] - count * step)
