"""Running totals that are corrected, or are updated less often than their rows."""

import bisect
from typing import TYPE_CHECKING

import numpy as np

from ...errors import warn
from .keys import Keys
from .periods import calendar_starts, to_dates

if TYPE_CHECKING:
    from .series import Series

_BRIEF = 3  # rows


def standing_totals(totals: np.ndarray) -> np.ndarray:
    """The positions of the totals that no correction overturns.

    A fall overturns the earlier totals that exceed it. But a brief dip far into the past is itself
    the error; and a fall below the first total, or to under half, starts the count afresh.
    """
    values: list[float] = totals.tolist()
    kept, floor = [0], 0
    for i, total in enumerate(values[1:], 1):
        peak = values[kept[-1]]
        if total < peak:
            standing = bisect.bisect_right(kept, total, lo=floor, key=values.__getitem__)
            overturned = len(kept) - standing
            ahead = enumerate(values[i + 1 : i + 1 + _BRIEF], 1)
            dip = next((rows for rows, later in ahead if later >= peak), None)
            if dip and (standing == floor or overturned > _BRIEF * dip):
                continue
            if standing == floor or (overturned > _BRIEF and 2 * total < values[kept[-_BRIEF - 1]]):
                floor = len(kept)
            else:
                del kept[standing:]
        kept.append(i)
    return np.array(kept)


def _rows_between_updates(rises: np.ndarray) -> int | None:
    """How many rows a total usually stands still for, if that is unlikely to be chance."""
    updates = np.flatnonzero(rises > 0)
    waits = np.diff(updates)
    if len(waits) < 2:
        return None
    sudden = (waits > 2) & (rises[updates[1:]] >= 5 * waits)
    if sudden.sum() >= min(3, len(waits)):
        return int(np.median(waits[sudden]))
    is_regular = len(waits) >= 5 and waits.min() > 1 and not (waits % waits.min()).any()
    return int(waits.min()) if is_regular else None


def warn_of_stale_totals(series: "Series", where: str) -> None:
    if wait := _rows_between_updates(series.values):
        remedy = 'Add them up into longer periods, as with period = "week".'
        if series.unit != "day":
            remedy = 'Set a longer "period", or remove the rows that repeat a total.'
        warn(
            f"{where}: the total seems at times to be updated only every {wait} rows, which a fit "
            f"would take for zeros and spikes. {remedy}"
        )


def warn_of_midweek_updates(series: "Series", keys: Keys) -> None:
    """Weekly updates that are added up into weeks which end on another day seem to come late."""
    updates = series.stop_times[series.values > 0]
    if series.unit != "day" or not _rows_between_updates(series.values):
        return
    lags = (calendar_starts(updates, "week", keys) - updates) % 7
    if lags[0] and (lags == lags[0]).all():
        day = f"{to_dates(updates - 1)[0].item():%A}"
        system = {"Saturday": "mmwr", "Sunday": "iso"}.get(day)
        remedy = f'Set weeks = "{system}".' if system else f"Keep only the rows of {day}s."
        warn(
            f"{series.source}: the total is updated on {day}s, so each week's cases are dated "
            f"{lags[0]:g} days late. {remedy}"
        )


def warn_of_merges(series: "Series", where: str) -> None:
    if series.merged is not None:
        longest = int(np.argmax((series.stop_times - series.start_times) * series.merged))
        warn(
            f"{where}: {series.merged.sum()} falls in the cumulative total are each merged with the "
            "rise that they correct, into one longer period. The longest is from "
            f"{series.start[longest]} to {series.end[longest]}."
        )
