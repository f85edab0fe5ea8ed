"""A study's `[fit]`, `[sample]` and `[backtest]`."""

from typing import Any, NamedTuple, TypeVar

from ..core.parsing import arithmetic
from ..support.document import Location
from .calendar import Calendar, as_date


class FitOptions(NamedTuple):
    starts: int = 8
    seed: int = 0
    max_iterations: int = 3000
    random_starts: bool = False  # whether every start is drawn from the priors
    profile: bool = False  # whether `run` takes profiles even without [sample]
    method: str = ""  # "mode" or "marginal". By default the first, unless a walk has a prior


class SampleOptions(NamedTuple):
    chains: int = 4
    draws: int = 0  # 0: as many as are needed
    warmup: int = 200
    seed: int = 0
    target_accept: float = 0.0  # 0: by the number of unknowns
    max_depth: int = 10
    method: str = "nuts"
    hold_out: float = 0.0  # the length of time at the end whose data are kept back
    forecast: float = 0.0  # the length of time past the end
    bands: tuple[str, ...] = ()


class BacktestOptions(NamedTuple):
    origins: int = 12
    horizon: float = 0.0  # a length of time. 0: it has not been given
    draws: int = 2000
    seed: int = 0


_Options = TypeVar("_Options", FitOptions, SampleOptions, BacktestOptions)
_METHODS = {FitOptions: ("mode", "marginal"), SampleOptions: ("nuts", "laplace", "marginal")}
_COUNTS = {  # the least and the most of each
    "seed": (0, 2**31 - 1),
    "draws": (4, 10**6),
    "warmup": (0, 10**6),
    "origins": (1, 1000),
    "chains": (1, 256),
    "max_depth": (1, 15),
}


def read_span(value: object, calendar: Calendar, place: Location, *, ahead: bool) -> float:
    """A length of time; or a date, which is the last day of a forecast or the first that is held out."""
    span = calendar.time(value, place)
    is_date = as_date(value) is not None
    if ahead:
        if is_date:
            span = span + calendar.day - calendar.until
        is_sound, where = span >= 0, "after the study's end"
    else:
        if is_date:
            span = calendar.until - span
        is_sound, where = 0 <= span < calendar.until, "within the study"
    if not is_sound:
        raise place.error(f"expected a length of time, or a date, that lies {where}.")
    return span


def read_options(
    usual: _Options, table: object, calendar: Calendar, section: Location | None = None
) -> _Options:
    """`usual`, with the entries of a file's `section`, or with none, of a call's arguments."""
    options: dict[str, Any] = {}
    for key, value in (section or Location("options")).table(table, usual._fields).items():
        if value is None:
            continue
        place = Location(key)
        if section:
            place = section.key(key)
        if key in ("hold_out", "forecast"):
            options[key] = read_span(value, calendar, place, ahead=key == "forecast")
        elif key == "horizon":
            options[key] = place.positive(arithmetic(value, place))
        elif key == "target_accept":
            options[key] = place.real(value)
            if not 0 < options[key] < 1:
                raise place.error("expected a number between 0 and 1, such as 0.95.")
        elif key == "method":
            options[key] = place.choice(value, _METHODS[type(usual)])
        elif key == "bands":
            options[key] = place.strings(value)
        elif key in ("profile", "random_starts"):
            options[key] = place.flag(value)
        else:
            options[key] = place.count(value, *_COUNTS.get(key, ()))
    return usual._replace(**options)


def origin_times(options: BacktestOptions, calendar: Calendar, place: Location) -> list[float]:
    """A horizon apart, the last a horizon before the end."""
    if not options.horizon:
        raise place.error(
            f"a backtest needs a horizon: how many {calendar.unit}s ahead to forecast. "
            "Give --horizon, or horizon in [backtest]."
        )
    if options.origins * options.horizon >= calendar.until:
        raise place.error(
            f"{options.origins} origins, {options.horizon:g} {calendar.unit}s apart, do not fit in "
            f"the study's {calendar.until:g}. Use fewer origins, or a shorter horizon."
        )
    return [calendar.until - options.horizon * k for k in range(options.origins, 0, -1)]
