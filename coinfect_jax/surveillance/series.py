"""`read_series`: one series of observations from a table, as it was published."""

import datetime as dt
import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, quote, warn
from ..support.document import Location, Table
from ..support.files import PathLike
from ..tables.cells import Cell, key, text
from .cumulative import warn_of_merges, warn_of_midweek_updates, warn_of_stale_totals
from .dates import Labels, read_column
from .keys import Keys, read_keys
from .labels import read_labels
from .line_lists import warn_of_odd_dates
from .periods import calendar_stops, spans, to_dates
from .records import read_records
from .regroup import into_periods, with_falls_merged, with_zeros
from .seasons import season_year
from .table import read_table
from .values import read_values, refuse_overlaps, refuse_repeats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_OUTSIDE = 'outside "from" and "to"'


@dataclass(frozen=True, eq=False)
class Series:
    """A surveillance time series, in time order. A cumulative column has already been differenced.

    Attributes:
        source: The file, and the sheet, that it came from.
        kind: `incidence`, `cumulative` or `prevalence`.
        unit: How the rows are labelled: `number`, `day`, `week`, `month`, `quarter` or `year`;
            or `range`, for periods of other or of mixed lengths.
        start_times: Where each period starts: a day's ordinal, unless the unit is `number`.
        stop_times: Where each stops. A day d runs from d to d + 1.
        readings: Four columns: the value; and if it is suppressed (interval-censored), the least
            and the greatest count that it could be, and the limit as it was written.
        trials: Each row's binomial denominator, if a column of them was named.
        left_out: How many rows were left out, by reason.
        simulated: Whether the file marks its rows as simulated.
        merged: Whether each period joins a fall in a cumulative total to the rise that it
            corrects. None if no period does.
    """

    source: str
    kind: str
    unit: str
    start_times: np.ndarray
    stop_times: np.ndarray
    readings: np.ndarray
    trials: np.ndarray | None
    left_out: dict[str, int]
    simulated: bool
    merged: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.start_times)

    @property
    def start(self) -> np.ndarray:
        """Each period's first day, or for numeric times, its start."""
        return self.start_times if self.unit == "number" else to_dates(self.start_times)

    @property
    def end(self) -> np.ndarray:
        """Each period's last day, or for numeric times, its end."""
        if self.unit == "number":
            return self.stop_times
        return to_dates(np.maximum(self.stop_times - 1, self.start_times))

    @property
    def values(self) -> np.ndarray:
        """NaN where the value is missing or suppressed."""
        return self.readings[:, 0]

    @property
    def suppressed(self) -> np.ndarray:
        """Whether each value is known only to lie in an interval, as `<5` is."""
        return np.isfinite(self.readings[:, 1])

    def to_pandas(self) -> "pd.DataFrame":
        """`start`, `end` and `value`. A suppressed count is text, such as `<5`."""
        import pandas as pd

        values = self.values
        if self.suppressed.any():
            values = values.astype(object)
            values[self.suppressed] = [
                _interval(*row[1:]) for row in self.readings[self.suppressed]
            ]
        table = pd.DataFrame({"start": self.start, "end": self.end, "value": values})
        return table if self.trials is None else table.assign(trials=self.trials)

    def plot(self) -> "Figure":
        """The series as it was read, with gaps and merged periods marked."""
        from ..display.series_figure import plot_as_read

        return plot_as_read(self)

    def without(self, rows: np.ndarray, reason: str) -> "Series":
        """A copy with fewer rows.

        Args:
            rows: True for each row to leave out.
            reason: The key under which `left_out` counts them.
        """
        if not rows.any():
            return self
        return replace(
            self,
            start_times=self.start_times[~rows],
            stop_times=self.stop_times[~rows],
            readings=self.readings[~rows],
            trials=None if self.trials is None else self.trials[~rows],
            left_out=self.left_out | {reason: self.left_out.get(reason, 0) + int(rows.sum())},
            merged=self.merged[~rows]
            if self.merged is not None and self.merged[~rows].any()
            else None,
        )

    def __repr__(self) -> str:
        return f"<Series from {self.source}: {len(self)} rows of {self.kind}>"


def _interval(low: float, high: float, limit: float) -> str:
    if low > 0 or limit > high + 1:
        return f"{text(float(low))} to {text(float(high))}"
    return f"{'<=' if high == limit else '<'}{text(float(limit))}"


def read_series(
    source: "PathLike | pd.DataFrame", keys: Table | None = None, /, **named: object
) -> Series:
    """Read one time series from a table, as an agency published it.

    Args:
        source: A CSV, Excel, JSON, Parquet or Stata file, which may be packed, or a DataFrame.
        keys: The table keys of a study's `[observe]`. `time` and `value` name columns, `where`
            picks rows, and `kind` is `incidence`, `cumulative` or `prevalence`. The others are
            `sheet`, `trials`, `sum`, `weeks`, `date_order`, `decimal`, `missing`, `label`, `from`,
            `to`, `encoding`, `zero`, `time_end`, `period`, `absent`, `count` and `season_start`.
        **named: The same keys, as arguments. `from` is reserved in Python, so write `from_`.

    Returns:
        One value for each period, in time order.

    Raises:
        InputError: The file or a column is missing, a period is repeated, or a date or number
            can be read in two ways. The message names the key that settles it.

    Examples:
        >>> from pathlib import Path
        >>> rows = ["month,cases", "2021-01,12", "2021-02,<5", "2021-03,30"]
        >>> _ = Path("cases.csv").write_text("\\n".join(rows))
        >>> series = cj.read_series("cases.csv", time="month", value="cases")
        >>> series.values.tolist(), series.suppressed.tolist()
        ([12.0, nan, 30.0], [False, True, False])
        >>> print(series.end[1])
        2021-02-28
    """
    named = {name.removesuffix("_"): value for name, value in named.items()}
    return series_from(source, read_keys({**(keys or {}), **named}, Location("table keys")))


def series_from(source: "PathLike | pd.DataFrame", keys: Keys) -> Series:
    table = read_table(source, keys)
    keys = replace(keys, day_zero=table.grid.day_zero)
    unit, records, notes = read_records(table, keys)
    periods = [list(group) for _, group in itertools.groupby(records, lambda record: record[:2])]
    low, high = _bound(keys.first, "from", unit, keys), _bound(keys.last, "to", unit, keys)
    if not keys.sum and not keys.count:
        refuse_repeats(table, periods)
    readings = read_values(table, keys, periods, lambda record: record.column)
    trials = None
    if (column := table.trials) is not None:
        trials = read_values(table, keys, periods, lambda _: column)[:, 0]
    times = [period[0].time for period in periods]
    stops = [period[0].stop for period in periods if period[0].stop is not None] or None
    labels = np.array(times)
    if stops and table.time_end is None and keys.label != "start":
        labels = np.array(stops) - 1  # a range is labelled by its last day, as other rows are
    used = (labels >= low) & (labels <= high)
    source, heading = table.grid.source, " ".join(key(table.header[i]) for i in table.time)
    start, stop = spans(Labels(unit, times, stops), keys, source, heading, used)
    left_out = {"totals or notes": notes, "rows with no date": table.undated}
    left_out = {reason: count for reason, count in left_out.items() if count}
    if keys.count:
        warn_of_odd_dates(table, start[used], readings[:, 0])
    simulated = any(key(cell) == "simulated" for cell in records[0].row)
    series = Series(source, keys.kind, unit, start, stop, readings, trials, left_out, simulated)
    if stops and keys.kind == "incidence":
        refuse_overlaps(table, list(itertools.compress(periods, used)))
        series, labels = series.without(~used, _OUTSIDE), labels[used]
    elif stops and keys.kind == "cumulative":
        refuse_overlaps(table, periods, from_one_start=True)
    if len(series):
        series, labels = _regrouped(series, labels, keys)
    series = series.without((labels < low) | (labels > high), _OUTSIDE)
    if not len(series):
        raise table.error(None, None, 'no rows are left. Check "from", "to" and "kind".')
    _warn_of_odd_values(series, text(table.header[table.value[0]]), keys)
    return series


def _differenced(series: Series) -> Series:
    known = np.flatnonzero(np.isfinite(series.values))
    unused = {"cumulative totals that give no difference": len(series) - len(known[1:])}
    return replace(
        series,
        start_times=series.stop_times[known[:-1]],
        stop_times=series.stop_times[known[1:]],
        readings=np.diff(series.readings[known], axis=0),
        trials=None if series.trials is None else np.diff(series.trials[known]),
        left_out=series.left_out | unused,
    )


def _regrouped(rows: Series, labels: np.ndarray, keys: Keys) -> tuple[Series, np.ndarray]:
    """The series in its final periods, and the labels by which `from` and `to` cut them."""
    series = _differenced(rows) if keys.kind == "cumulative" else rows
    if not len(series):
        return series, labels[:0]
    before = len(series)
    if keys.period and (keys.period, keys.kind, rows.unit) != ("day", "prevalence", "day"):
        if keys.kind == "cumulative" and keys.period == "week":
            warn_of_midweek_updates(series, keys)
        series = into_periods(series, keys, keys.period)
    added_up = len(series) < before or keys.count
    if keys.absent_is_zero:
        series = with_zeros(series)
    if keys.kind == "cumulative":
        series = with_falls_merged(series)
    if series is rows:
        return rows, labels
    if added_up:
        return series, series.start_times
    # A period that stops where a row does keeps that row's label.
    row = np.minimum(np.searchsorted(rows.stop_times, series.stop_times), len(rows) - 1)
    return series, labels[row] - (rows.stop_times[row] - series.stop_times)


def _bound(cell: Cell | None, name: str, unit: str, keys: Keys) -> float:
    """`from` or `to` as a label. A year or month in `to` includes the whole of it."""
    if cell is None:
        return -np.inf if name == "from" else np.inf
    header = "t" if unit == "number" else ""

    def fail(_: object = None, problem: str = "") -> InputError:
        example = "a number" if unit == "number" else f"a date such as {dt.date(2020, 3, 15)}"
        return InputError(f'"{name}" is {quote(text(cell))}, but this table needs {example}.')

    own = replace(keys, decimal=".", period=None if keys.season_start else "month")
    read = read_labels if season_year(cell) and keys.season_start else read_column
    label = read([cell], [cell], header, own, fail)
    if (label.unit == "number") != (unit == "number"):
        raise fail()
    start = np.array(label.values, float)
    stop = calendar_stops(start, label.unit)
    return float(start[0] if name == "from" else max(start[0], stop[0] - 1))


def _warn_of_odd_values(series: Series, column: str, keys: Keys) -> None:
    where, values = f"{series.source}, column {quote(column)}", series.values
    negative = np.flatnonzero(values < 0)
    if len(negative):
        what = "falls in the cumulative total" if series.kind == "cumulative" else "negative values"
        warn(
            f"{where}: {len(negative)} {what}, the first at {series.end[negative[0]]}. "
            "A fit of counts treats them as missing."
        )
    if series.kind == "cumulative":
        warn_of_merges(series, where)
        warn_of_stale_totals(series, where)
    steps = np.diff(values[np.isfinite(values)])
    if (
        series.kind == "incidence"
        and not keys.count
        and len(steps) >= 4
        and steps.min() >= 0
        and steps.max() > 0
    ):
        warn(
            f'{where}: the values never fall. If they are running totals, set kind = "cumulative".'
        )
