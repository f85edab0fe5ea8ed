"""Making a series' periods longer, and filling those that have no row."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, warn
from ...support import limits
from .cumulative import standing_totals
from .keys import Keys
from .periods import DAYS_IN, add_months, calendar_starts, calendar_stops

if TYPE_CHECKING:
    from .series import Series


def add_readings(readings: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The sums of runs of readings. One missing part makes a sum missing; intervals add up."""
    totals = np.add.reduceat(np.where(np.isnan(readings), readings[:, :1], readings), firsts)
    totals[np.isfinite(totals[:, 0]), 1:] = np.nan
    return totals


def _joined(series: "Series", firsts: np.ndarray) -> "Series":
    """One row for each run of rows."""
    return replace(
        series,
        start_times=series.start_times[firsts],
        stop_times=np.maximum.reduceat(series.stop_times, firsts),
        readings=add_readings(series.readings, firsts),
        trials=None if series.trials is None else np.add.reduceat(series.trials, firsts),
    )


def into_periods(series: "Series", keys: Keys, period: str) -> "Series":
    """Shorter rows added up. A row counts towards the period that holds its middle."""
    start, stop = series.start_times, series.stop_times
    lengths = stop - start
    longer = lengths > 1.3 * DAYS_IN[period]
    if longer.all():
        raise InputError(
            f"{series.source}: the rows are longer than a {period}, and cannot be split. "
            'Correct "period", or leave it out.'
        )
    if longer.any() and series.kind != "cumulative":
        warn(f"{series.source}: {longer.sum()} rows are longer than a {period}, and stay so.")
    whole = lengths > 0.87 * DAYS_IN[period]
    if whole.all():
        return replace(series, unit="range" if longer.any() else period)
    if series.kind == "prevalence":
        raise InputError(
            f"{series.source}: the rows are shorter than a {period}, but prevalence cannot be "
            'added up. Leave out "period", or if they count events, set kind = "incidence".'
        )
    if series.has_replicates:
        raise InputError(
            f'{series.source}: replicates cannot be added up into {period}s. Leave out "period", '
            'or pick one replicate with "where".'
        )
    opens = calendar_starts(np.floor((start + stop) / 2), period, keys)
    firsts = np.flatnonzero(np.append(True, (np.diff(opens) != 0) | whole[1:] | whole[:-1]))
    lasts = np.append(firsts[1:], len(series)) - 1
    opens, closes = opens[firsts], calendar_stops(opens[firsts], period)
    follows = np.append(False, start[1:] == stop[:-1])
    # Is there room, before or after, for another such row with its middle in the period?
    late = ~follows[firsts] & (start[firsts] - lengths[firsts] / 2 >= opens)
    early = ~np.append(follows[1:], False)[lasts] & (stop[lasts] + lengths[lasts] / 2 < closes)
    late, early = late & ~whole[firsts], early & ~whole[firsts]
    joined = _joined(series, firsts)
    holed = np.add.reduceat(lengths, firsts) < joined.stop_times - joined.start_times
    if not keys.absent_is_zero:
        joined.readings[late | early | holed] = np.nan
    start, stop = np.where(late, opens, start[firsts]), np.where(early, closes, stop[lasts])
    uneven = ((start != opens) | (stop != closes)) & ~whole[firsts]
    if uneven.any():
        warn(
            f"{series.source}: some rows lie across two {period}s. Each is added to the one that "
            f"holds its middle, so {uneven.sum()} periods start or end where their rows do."
        )
    unit = "range" if uneven.any() or longer.any() else period
    return replace(joined, unit=unit, start_times=start, stop_times=stop)


def with_zeros(series: "Series") -> "Series":
    """Each gap filled with periods of no cases, as long as the row before it."""
    start, stop = series.start_times, series.stop_times
    lengths = stop - start
    gaps = start[1:] - stop[:-1]
    # Where months give way to weeks, a few days may be in neither. No row is absent there.
    seam = (series.unit != "number") & (gaps < np.minimum(lengths[1:], lengths[:-1]).clip(max=7))
    before = np.flatnonzero((gaps > 1e-6 * lengths[:-1]) & ~seam)
    counts = np.maximum(np.round((start[before + 1] - stop[before]) / lengths[before]), 1)
    if counts.sum() > limits.SAVED_TIMES:
        raise InputError(
            f"{series.source}: from {series.start[0]} to {series.end[-1]}, the periods with no row "
            f"are past the limit of {limits.SAVED_TIMES:,}. Check the first and last time."
        )
    counts = counts.astype(int)
    row = np.repeat(before, counts)
    step = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    opens = stop[row] + step * lengths[row]
    if series.unit != "number":
        in_months = (add_months(start, 0) == start) & (add_months(stop, 0) == stop)
        months = np.round(lengths[row] / DAYS_IN["month"]).astype(int)
        opens = np.where(in_months[row], add_months(stop[row], step * months), opens)
    closes = np.where(np.diff(row, append=-1) == 0, np.roll(opens, -1), start[row + 1])
    return replace(
        series,
        start_times=np.insert(start, row + 1, opens),
        stop_times=np.insert(stop, row + 1, closes),
        readings=np.insert(series.readings, row + 1, [0, np.nan, np.nan, np.nan], axis=0),
        trials=None if series.trials is None else np.insert(series.trials, row + 1, 0),
    )


def with_falls_merged(series: "Series") -> "Series":
    """Each fall in a cumulative total joined to the rise that it corrects."""
    if not (series.values < 0).any():
        return series
    firsts = standing_totals(np.append(0, np.nancumsum(series.values)))[:-1]
    merged = np.diff(firsts, append=len(series)) > 1
    return replace(_joined(series, firsts), merged=merged) if merged.any() else series
