"""Numbered weeks: which calendar they follow, and what goes wrong with them at New Year."""

import datetime as dt
import itertools
import re
import statistics
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from ...errors import InputError, warn
from .keys import Keys

# A gap of a month does not come from a report or two that is missing.
_FAR_APART_DAYS = 28


class Week(NamedTuple):
    year: int
    number: int

    def __str__(self) -> str:
        return f"week {self.number} of {self.year}"


FailAtWeek = Callable[[Week, str], InputError]  # points at the week's line


def first_day(week: Week, system: str) -> int | None:
    """The ordinal of a week's first day, or None if that calendar has no such week."""
    import epiweeks

    if not 1000 <= week.year <= 9000:
        return None
    library_name = {"iso": "iso", "mmwr": "cdc"}[system]
    try:
        return epiweeks.Week(week.year, week.number, library_name).startdate().toordinal()
    except ValueError:
        return None


def first_days(
    weeks: Sequence[Week], heading: str, keys: Keys, fail: FailAtWeek
) -> dict[Week, int]:
    """The ordinal of each week's first day. `weeks` are distinct, and in the file's order."""
    stated = keys.weeks or _system_in_heading(heading)
    system = stated or _likely_system(weeks)
    starts = {week: start for week in weeks if (start := first_day(week, system))}
    impossible = [week for week in weeks if week not in starts]

    if not impossible:
        _warn_of_wrong_years(starts, system, keys, fail)
        return starts
    if not stated and all(_is_own_week_53(week, weeks) for week in impossible):
        return _in_a_row(weeks, impossible[0], fail)

    week = impossible[0]
    remedy = 'Correct it, or set "weeks" (iso or mmwr).'
    if week.number == 53 and first_day(Week(week.year - 1, 53), system):
        remedy += f" If it holds the first days of January, its year is {week.year - 1}."
    if keys.weeks and _is_own_week_53(week, weeks):
        remedy += ' If the agency numbers its own weeks, leave "weeks" out.'
    raise fail(week, f'there is no {system.upper()} week "{week.year} {week.number}". {remedy}')


def _system_in_heading(heading: str) -> str | None:
    if re.search(r"mmwr|(?<![a-z])cdc", heading):
        return "mmwr"
    if re.search(r"(?<![a-z])iso(?![a-z])|iso(week|year|wk|woche)|(week|year)iso", heading):
        return "iso"
    return None


def _likely_system(weeks: Collection[Week]) -> str:
    """The two calendars have a week 53 in different years, which may tell them apart."""
    fits_iso = all(first_day(week, "iso") for week in weeks)
    fits_mmwr = all(first_day(week, "mmwr") for week in weeks)
    if fits_iso and fits_mmwr:
        warn(
            "The weeks are read as ISO weeks, Monday to Sunday. If they are the CDC's, Sunday to "
            'Saturday, set weeks = "mmwr"; weeks = "iso" ends this warning.'
        )
    if fits_mmwr and not fits_iso:
        return "mmwr"
    return "iso"


def _is_own_week_53(week: Week, weeks: Sequence[Week]) -> bool:
    """Whether it follows its year's week 52, and is not last year's week 53 in January."""
    if week.number != 53 or Week(week.year, 52) not in weeks:
        return False
    return bool(first_day(Week(week.year, 52), "iso")) and _back_to_week_1(weeks) != week


def _in_a_row(weeks: Sequence[Week], extra: Week, fail: FailAtWeek) -> dict[Week, int]:
    """An agency's own weeks, laid end to end as near to ISO's as they can be."""
    present = set(weeks)
    years = range(min(weeks).year, max(weeks).year + 1)

    # How many weeks later than ISO's each year starts, if the first starts with ISO's.
    lags = {years[0]: 0}
    for year in years[:-1]:
        iso_has_53 = first_day(Week(year, 53), "iso") is not None
        file_has_53 = Week(year, 53) in present
        lag = lags[year]
        if file_has_53 and not iso_has_53:
            lag += 1
        elif iso_has_53 and not file_has_53:
            lag -= 1
        lags[year + 1] = lag

    usual_lag = statistics.median_low(lags[week.year] for week in weeks)
    if any(abs(lag - usual_lag) > 1 for lag in lags.values()):
        raise fail(
            extra,
            "too many years have a week 53 for all the weeks to be 7 days long. Add columns "
            'with each week\'s first and last day, and name them in "time" and "time_end".',
        )

    starts = {}
    for week in weeks:
        iso_week_1 = dt.date.fromisocalendar(week.year, 1, 1).toordinal()
        starts[week] = iso_week_1 + 7 * (week.number - 1 + lags[week.year] - usual_lag)
    problem = (
        f"neither ISO's calendar nor the CDC's has all these weeks, such as {extra}. They are read "
        f"as weeks in a row from {dt.date.fromordinal(min(starts.values()))}, so a date may be a "
        'week out. For exact dates, name columns of first and last days in "time" and "time_end".'
    )
    warn(str(fail(extra, problem)))
    return starts


def _warn_of_wrong_years(
    starts: dict[Week, int], system: str, keys: Keys, fail: FailAtWeek
) -> None:
    """A week across New Year is often given the year of one of its days, and not its own."""
    if stray := _stray_week(starts, system):
        week, meant = stray
        distance = min(abs(starts[week] - starts[other]) for other in starts if other != week)
        problem = (
            f"{week} lies {distance // 7} weeks from the rest. It may be {meant}, which has days "
            f"in {week.year}. If so, correct its year."
        )
        warn(str(fail(week, problem)))
    elif not keys.count and (turn := _back_to_week_1(list(starts))):
        problem = (
            f"{turn} is followed by week 1 of the same year, so they are read as a year apart. "
            "If one follows the other, correct the years; or if they are seasons, head the column "
            '"season" and set "season_start".'
        )
        warn(str(fail(turn, problem)))


def _stray_week(starts: dict[Week, int], system: str) -> tuple[Week, Week] | None:
    """A first or last week far from the rest, and the week among them that it may stand for."""
    in_order = sorted(starts)
    if len(in_order) < 3:
        return None
    first, last = in_order[0], in_order[-1]
    candidates = []
    if last.number >= 52:
        candidates.append((last, Week(last.year - 1, last.number)))
    if first.number == 1:
        candidates.append((first, Week(first.year + 1, 1)))

    for week, meant in candidates:
        start = first_day(meant, system)
        if start is None:
            continue
        others = [starts[other] for other in in_order if other != week]
        years_of_its_days = {dt.date.fromordinal(day).year for day in (start, start + 6)}
        is_alone = all(abs(starts[week] - other) > _FAR_APART_DAYS for other in others)
        would_fit = any(abs(start - other) == 7 for other in others)
        if week.year in years_of_its_days and is_alone and would_fit:
            return week, meant
    return None


def _back_to_week_1(weeks: Sequence[Week]) -> Week | None:
    """In a file that otherwise runs forwards, a year's last week that comes just before its first."""
    steps = list(itertools.pairwise(weeks))
    backwards = [(week, following) for week, following in steps if following < week]
    turns = [
        week
        for week, following in backwards
        if week.number >= 52 and following == Week(week.year, 1)
    ]
    if turns and len(turns) == len(backwards) < len(steps):
        return turns[0]
    return None
