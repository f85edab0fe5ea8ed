"""A study's span of time, and the step from dates to the model's time."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.about import DAYS
from ..core.parsing import arithmetic
from ..errors import quote
from ..support.document import Location, Table


@dataclass(frozen=True)
class Calendar:
    start: dt.date | None  # t = 0 is the start of this day
    until: float
    unit: str

    @property
    def day(self) -> float:
        return 1 / DAYS[self.unit]

    def time(self, value: object, place: Location) -> float:
        """A date or a number, as a time of the model."""
        date = as_date(value)
        if date is None:
            return arithmetic(value, place)
        if self.start is None:
            raise place.error(
                f"{date} is a date, so the study needs a calendar. Add start = 2020-01-01."
            )
        return (date - self.start).days / DAYS[self.unit]

    def undated(self, value: object, place: Location) -> object:
        """A date as a time of the model, and anything else as it is."""
        if as_date(value):
            return self.time(value, place)
        return value

    def from_ordinals(self, days: np.ndarray) -> np.ndarray:
        assert self.start is not None
        return (days - self.start.toordinal()) / DAYS[self.unit]

    def axis(self, times: ArrayLike) -> np.ndarray:
        """Times for a figure: dates, if there is a calendar."""
        if self.start is None:
            return np.asarray(times)
        seconds = np.round(np.asarray(times) * DAYS[self.unit] * 86400)
        return np.datetime64(self.start, "s") + seconds.astype("timedelta64[s]")

    def phrase(self, time: float) -> str:
        """For a time that is known only roughly, such as a peak's."""
        if self.start is None:
            to_three_digits = float(f"{time:.3g}")
            return f"at {self.moment(to_three_digits)}"
        last_moment = self.until * (1 - 1e-6)  # `until` itself is midnight of the day after
        return f"around {self.moment(min(time, last_moment))}"

    def moment(self, time: float) -> str:
        if self.start is None:
            return f"{self.unit} {time:g}"
        date = self.axis(time).item()
        return f"{date.day} {date:%B %Y}"


def as_date(value: object) -> dt.date | None:
    if isinstance(value, dt.datetime):
        return value.date()
    if isinstance(value, str) and value.count("-") == 2:
        try:
            return dt.date.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, dt.date):
        return value
    return None


def read_calendar(tables: Table, unit: str, file: Location) -> Calendar:
    dates = {key: as_date(tables[key]) for key in ("start", "end") if key in tables}
    for key, date in dates.items():
        if date is None:
            raise file.key(key).error(
                f"expected a date such as 2020-01-31, got {quote(tables[key])}. "
                "Without a calendar, write until = 364 instead."
            )
    start, end = dates.get("start"), dates.get("end")
    if "until" in tables and end is None:
        place = file.key("until")
        return Calendar(start, place.positive(arithmetic(tables["until"], place)), unit)
    if start is None or end is None or "until" in tables:
        raise file.error(
            "give the span of the run: either start and end, as dates, or until = 364."
        )
    if end < start:
        raise file.key("end").error(f"{end} comes before the start, {start}. Swap or correct them.")
    return Calendar(start, ((end - start).days + 1) / DAYS[unit], unit)
