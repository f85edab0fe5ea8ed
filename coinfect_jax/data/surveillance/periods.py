"""From a row's label to the span of time that it covers."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError, quote, warn
from .dates import Labels
from .keys import Keys

_EPOCH = dt.date(1970, 1, 1).toordinal()
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
DAYS_IN = {"day": 1, "week": 7, "month": 30.44, "quarter": 91.31, "year": 365.25}
_SAYS_START = re.compile(
    r"start|begin|commenc|in[ií]cio|d[ée]but|anfang|mulai|week.?of\b|(?<![a-z])(first|from|von|desde)(?![a-z])"
)
_SAYS_END = re.compile(
    r"(?<![a-z])(end|ending|ended|ende|fin|fim|to|until|through|bis|hasta|last|as.?of)(?![a-z])"
    r"|weekend|enddate|report"
)
_ONLY_SAYS_DATE = re.compile(r"date|day|time|when|")
_MONDAY, _SUNDAY = 1, 0  # a day's ordinal, modulo 7


def to_dates(ordinals: np.ndarray) -> np.ndarray:
    return (np.asarray(ordinals, dtype=np.int64) - _EPOCH).astype("datetime64[D]")


def _months(ordinals: np.ndarray) -> np.ndarray:
    return to_dates(ordinals).astype("datetime64[M]").astype(np.int64)


def add_months(ordinals: np.ndarray, months: int | np.ndarray) -> np.ndarray:
    """The first day of the month that lies this many after each date's."""
    firsts = (_months(ordinals) + months).astype("datetime64[M]").astype("datetime64[D]")
    return firsts.astype(np.int64) + float(_EPOCH)


def calendar_starts(days: np.ndarray, unit: str, keys: Keys) -> np.ndarray:
    """The first day of the week, month, quarter, year or season that holds each day."""
    if unit in _MONTHS_IN:
        return add_months(
            days, -((_months(days) + 1 - (keys.season_start or 1)) % _MONTHS_IN[unit])
        )
    first_weekday = _SUNDAY if keys.weeks == "mmwr" else _MONDAY
    return days - (days - first_weekday) % DAYS_IN[unit]


def calendar_stops(starts: np.ndarray, unit: str) -> np.ndarray:
    """Where periods of one unit stop. A numeric time has no length."""
    if unit in _MONTHS_IN:
        return add_months(starts, _MONTHS_IN[unit])
    return starts + float(DAYS_IN.get(unit, 0))


def usual_spacing(values: Sequence[float] | np.ndarray) -> float:
    """The commonest gap; of equally common ones, the shortest."""
    gaps = np.array([float(f"{gap:.9g}") for gap in np.diff(values)])
    sizes, counts = np.unique(gaps, return_counts=True)
    return float(sizes[counts.argmax()]) if len(gaps) else 1.0


def _whole_months(days: np.ndarray, months: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The periods of dates that all fall on the first, or all on the last, day of a month."""
    if (add_months(days, 0) == days).all():
        return days, np.minimum(add_months(days, months), np.append(days[1:], np.inf))
    if (add_months(days, 1) == days + 1).all():
        return np.maximum(add_months(days, 1 - months), np.append(0, days[:-1] + 1)), days + 1
    return None


def _spaced(
    values: np.ndarray, spacing: float, unit: str, keys: Keys
) -> tuple[np.ndarray, np.ndarray]:
    if keys.label == "start":
        return values, np.minimum(values + spacing, np.append(values[1:], np.inf))
    stop = values + 1 if unit == "day" else values
    return np.maximum(stop - spacing, np.append(-np.inf, stop[:-1])), stop


def _stated_spans(days: np.ndarray, keys: Keys) -> tuple[np.ndarray, np.ndarray] | None:
    """The periods of dates, if `count` or `period` settles them."""
    if keys.count or (keys.period == "day" and keys.kind != "prevalence"):
        return days, days + 1
    if keys.period in (None, "day") or (keys.kind == "cumulative" and keys.label != "start"):
        return None  # a running total is as of its date
    gaps, length = np.diff(days), DAYS_IN[keys.period]
    if keys.absent_is_zero and keys.period == "week" and (gaps % 7).any():
        return days, days + 1
    if len(gaps) and (gaps.min() if keys.period in _MONTHS_IN else np.median(gaps)) < 0.87 * length:
        are_days = keys.absent_is_zero and (gaps % 7).any() and not _whole_months(days, 1)
        return (days, days + 1) if are_days or gaps.min() == 1 == usual_spacing(days) else None
    if keys.period == "week":
        return _spaced(days, 7, "day", keys)
    start = calendar_starts(days, keys.period, keys)
    if (np.diff(start) == 0).any():
        return None
    return _whole_months(days, _MONTHS_IN[keys.period]) or (
        start,
        calendar_stops(start, keys.period),
    )


def spans(
    labels: Labels, keys: Keys, source: str = "", heading: str = "", used: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's period starts and stops, with a warning wherever that is a guess.

    A day d runs from d to d + 1. A row of prevalence at a date or time starts and stops at once.

    Args:
        labels: Distinct, and in order.
        keys: The table keys.
        source: The file, for messages.
        heading: Of the column of times, in lower case.
        used: The rows to warn about, if not all.
    """
    values, unit = np.array(labels.values, float), labels.unit
    if unit == "number" and (keys.period or keys.count):
        raise InputError(
            f'{source}: "{"count" if keys.count else "period"}" needs dates, but the times are '
            "plain numbers. Name a column of dates."
        )
    if labels.stops is not None:
        return values, np.array(labels.stops)
    if unit not in ("day", "number"):
        return values, calendar_stops(values, unit)
    whole, used = None, np.ones(len(values), bool) if used is None else used
    stated = _stated_spans(values, keys) if unit == "day" else None
    if not stated and keys.kind == "prevalence":
        return values, values
    if not stated and unit == "day" and (keys.kind == "incidence" or keys.label == "start"):
        months = int(usual_spacing(_months(values)))
        months = months if months in (3, 12) else 1
        whole = _whole_months(values, months) if len(values) > 1 else None
    if whole and keys.kind == "incidence" and _months_change(values[used], months):
        usual = {1: "1 month", 3: "3 months", 12: "12 months"}[months]
        warn(
            f"{source}: the spacing of the dates is not always {usual}, so a row's period is a "
            f"guess. {_REMEDY}"
        )
    spacing = usual_spacing(values)
    start, stop = stated or whole or _spaced(values, spacing, unit, keys)
    if not stated and not whole and keys.kind == "incidence":
        _warn_of_spacing(values[used], (stop - start)[used], spacing, unit, keys, source)
    ends_on_date = unit == "day" and (stop == values + 1).all() and (start < values).any()
    if ends_on_date and not keys.label:
        _warn_of_first_days(values, keys, source, heading)
    return start, stop


def _warn_of_first_days(days: np.ndarray, keys: Keys, source: str, heading: str) -> None:
    """Dates are read as their periods' last days. Warn if they may well be the first.

    Headings come in every language, so the weekday is the main evidence. Weeks start on a Monday
    (ISO) or a Sunday (the CDC), and end on a Sunday or a Saturday.
    """
    weekdays = set((days % 7).tolist())
    may_be_first = keys.kind == "incidence" and not _SAYS_END.search(heading)
    sunday_is_last = keys.weeks == "iso" or (not keys.weeks and _ONLY_SAYS_DATE.fullmatch(heading))

    if _SAYS_START.search(heading):
        evidence = ""
    elif may_be_first and weekdays == {_MONDAY}:
        evidence = ", but all are Mondays, on which weeks usually start"
    elif may_be_first and weekdays == {_SUNDAY} and not sunday_is_last:
        evidence = ", but all are Sundays, on which epidemiological weeks start"
    else:
        return
    warn(
        f"{source}: each date in {quote(heading)} is read as its period's last day{evidence}. If "
        'it is the first, set label = "start"; label = "end" ends this warning.'
    )


_REMEDY = 'Name a column of last days in "time_end", or give the length of a row in "period".'


def _months_change(days: np.ndarray, usual: int) -> bool:
    """Whether some rows seem to be of another length, and not just to have gaps between them."""
    gaps = np.diff(_months(days))
    odd = gaps != usual
    repeated = odd[1:] & (gaps[1:] == gaps[:-1])
    is_year = (gaps == 12) & (_months(days + 1)[:-1] % 12 == 0)
    return bool(
        (gaps % usual).any() or repeated.any() or (odd & is_year).any() or odd.sum() > len(gaps) / 2
    )


def _warn_of_spacing(
    values: np.ndarray, lengths: np.ndarray, spacing: float, unit: str, keys: Keys, source: str
) -> None:
    gaps, short = np.diff(values), lengths < spacing * 0.99
    wide = gaps > spacing * 1.01
    changes = (wide[2:] & wide[1:-1] & wide[:-2]).any()
    as_days = (
        'If each row is one day, set period = "day", and absent = 0 if the others had no cases.'
    )
    others = 'Otherwise name a column of last days in "time_end", or set "period".'
    remedy = f"{as_days} {others}" if unit == "day" else 'Name a column of ends in "time_end".'
    if short.any():
        warn(
            f"{source}: {short.sum()} rows lie closer to a neighbour than the usual spacing of "
            f"{spacing:g}, so their periods are cut short. {remedy}"
        )
        return
    if unit == "day":
        changes |= (wide[1:] & (gaps[1:] == gaps[:-1]) & (gaps[1:] >= 7)).any()
        changes |= wide.any() and ((spacing % 7 > 0 and spacing > 1) or (gaps % spacing).any())
        changes |= spacing == 1 and wide.sum() > max(1, 0.1 * len(gaps))
    if changes and not (keys.absent_is_zero and (spacing == 1 or not (gaps % spacing).any())):
        warn(
            f"{source}: the spacing of the rows changes, from {gaps.min():g} to {gaps.max():g}. Each "
            f"is read as a period of length {spacing:g}, with gaps between them. {remedy}"
        )
