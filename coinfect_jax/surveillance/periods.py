"""From a row's label to the span of time that it covers."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from ..errors import warn
from .dates import Labels

_EPOCH = dt.date(1970, 1, 1).toordinal()
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


def to_dates(ordinals: np.ndarray) -> np.ndarray:
    return (np.asarray(ordinals, dtype=np.int64) - _EPOCH).astype("datetime64[D]")


def _months(ordinals: np.ndarray) -> np.ndarray:
    return to_dates(ordinals).astype("datetime64[M]").astype(np.int64)


def add_months(ordinals: np.ndarray, months: int | np.ndarray) -> np.ndarray:
    """The first day of the month that lies this many after each date's."""
    firsts = (_months(ordinals) + months).astype("datetime64[M]").astype("datetime64[D]")
    return firsts.astype(np.int64) + float(_EPOCH)


def usual_spacing(values: Sequence[float] | np.ndarray) -> float:
    """The commonest gap; of equally common ones, the shortest."""
    gaps = np.array([float(f"{gap:.9g}") for gap in np.diff(values)])
    sizes, counts = np.unique(gaps, return_counts=True)
    return float(sizes[counts.argmax()]) if len(gaps) else 1.0


def _whole_months(days: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The periods of dates that all fall on the first, or all on the last, day of a month."""
    months = int(usual_spacing(_months(days)))
    months = months if months in (3, 12) else 1
    if len(days) > 1 and (add_months(days, 0) == days).all():
        return days, add_months(days, months)
    if len(days) > 1 and (add_months(days, 1) == days + 1).all():
        return add_months(days, 1 - months), days + 1
    return None


def spans(labels: Labels, kind: str, label: str, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's period starts and stops. Labels are distinct and in order.

    A day d runs from d to d + 1. A row of prevalence at a date or time starts and stops at once.
    """
    values = np.array(labels.values, float)
    if labels.unit == "week":
        return values, values + 7
    if labels.unit in _MONTHS_IN:
        return values, add_months(values, _MONTHS_IN[labels.unit])
    if kind == "prevalence":
        return values, values
    may_be_months = labels.unit == "day" and (kind == "incidence" or label == "start")
    if may_be_months and (whole := _whole_months(values)) is not None:
        return whole
    spacing = usual_spacing(values)
    if label == "start":
        start, stop = values, np.minimum(values + spacing, np.append(values[1:], np.inf))
    else:
        stop = values + 1 if labels.unit == "day" else values
        start = np.maximum(stop - spacing, np.append(-np.inf, stop[:-1]))
    short = stop - start < spacing * 0.99
    if kind == "incidence" and short.any():
        warn(
            f"{source}: {short.sum()} rows lie closer to a neighbour than the usual spacing of "
            f"{spacing:g}, so their periods are cut short. Check them with `coinfect data`."
        )
    return start, stop
