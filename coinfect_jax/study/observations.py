"""An `[observe]` table: its data, and what the model says they should be."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from ..errors import InputError, UnknownNameError, listing, quote, unknown, warn
from ..likelihood.noise import NOISES, impossible_argument
from ..likelihood.observation import Observation
from ..model.catalogue import relative_path
from ..model.checks import read_expression
from ..model.expression import FUNCTIONS, Expr, number
from ..model.model import Model
from ..model.schedule import values_at
from ..model.scope import Scope
from ..model.totals import over_groups
from ..support.document import Location, Table
from ..surveillance import keys as table_keys
from ..surveillance.download import download
from ..surveillance.reading import series_from
from ..surveillance.series import Series
from ..surveillance.strata import Strata, read_strata, series_by
from .calendar import Calendar
from .reporting import read_delay, read_weekday

KEYS = (
    "file",
    "url",
    "mean",
    "noise",
    "group",
    "description",
    "delay",
    "weekday",
    "by",
    *table_keys.KEYS,
)
MEAN_FUNCTIONS = {**FUNCTIONS, "integral": 1}
NOISE_FUNCTIONS = {**FUNCTIONS, **{name: 1 if n.argument else 0 for name, n in NOISES.items()}}
WIDEST_INTERVAL = 10_000


def find_file(name: str, folder: Path, data: Path | None) -> Path:
    """With `data`, the file of that name in that folder or below it."""
    if data is None:
        return relative_path(name, folder)
    written = PurePosixPath(name.replace("\\", "/"))
    inside = not written.is_absolute() and ".." not in written.parts
    if inside and os.path.exists(data / written):
        return data / written
    if os.path.exists(data / written.name):
        return data / written.name
    below = sorted(
        Path(root, written.name) for root, _, files in os.walk(data) if written.name in files
    )
    if len(below) > 1:
        raise InputError(
            f"{data} holds several files of that name: {listing(below)}. Pick one folder."
        )
    return below[0] if below else data / written.name


def _read_noise(model: Model, table: Table, place: Location) -> tuple[str, Expr]:
    text = place.string(table["noise"]).strip().removesuffix("()")
    family = text.split("(")[0].strip()
    if family not in NOISES:
        raise place.error(unknown("noise", family, NOISES))
    if (family == "binomial") != ("trials" in table):
        raise place.error('binomial noise and the key "trials", which names a column, go together.')
    if family == text and not NOISES[family].argument:
        return family, number(1)
    tree = read_expression(model, text, place, NOISE_FUNCTIONS) if family != text else None
    if tree is None or tree.op != family or any(n.op in NOISES for n in tree.args[0].walk()):
        raise place.error(f'expected one number or name in brackets, as in "{family}(k)".')
    return family, tree.args[0]


def check_noise(
    observation: Observation, model: Model, estimated: Collection[str], place: Location
) -> None:
    """Refuse a noise whose argument is impossible, if neither the unknowns nor the run can change it."""
    diagram, tree = model.diagram, observation.noise_parameter
    names = diagram.reads([tree])
    for key in names & set(model.scheduled):
        names |= diagram.reads(link.tree for link in model.parameters[key].links)
    if diagram.lasting or names & {*estimated, *model.compartments, *model.flows}:
        return
    values, times = model.resolved_values(), (observation.start + observation.stop) / 2
    changes = bool(names & {"t", *model.scheduled})
    for t in times if changes else times[:1]:
        scope = Scope(diagram, {**values_at(values, t), "t": t})
        with np.errstate(all="ignore"):
            value = float(scope.evaluate(tree))
        if not 0 < value < np.inf:
            when = f" at t = {t:g}" if changes else ""
            raise place.key("noise").error(
                f"{impossible_argument(observation.noise, value)}{when}. Correct it, or estimate it."
            )


def _check_kind(model: Model, mean: Expr, kind: str, place: Location) -> None:
    counted = [node for node in mean.walk() if node.op == "integral" or node.value in model.flows]
    if any(n.op == "integral" for node in counted for arg in node.args for n in arg.walk()):
        raise place.error("an integral cannot hold another. Write one.")
    if kind == "prevalence" and counted:
        raise place.error(
            f"prevalence is a stock, but {quote(counted[0])} counts events over a period. "
            'Use compartments, or set kind = "incidence".'
        )
    if kind != "prevalence" and not counted:
        raise place.error(
            f"{kind} counts events, but {quote(mean)} has no flow in it. Name one of "
            f'{listing(model.flows, last="or")}, use integral(...), or set kind = "prevalence".'
        )


def read_observations(
    name: str,
    entry: object,
    model: Model,
    calendar: Calendar,
    folders: tuple[Path, Path | None],
    place: Location,
) -> list[Observation]:
    """One series; or with `by`, one for each group, named as in `deaths[old]`."""
    table = place.table(entry, KEYS, ("file", "mean", "noise"))
    keys = table_keys.read_keys({k: v for k, v in table.items() if k in table_keys.KEYS}, place)
    keys = replace(keys, study_span=_span_of(calendar))
    mean = read_expression(model, table["mean"], place.key("mean"), MEAN_FUNCTIONS)
    _check_kind(model, mean, keys.kind, place.key("mean"))
    noise, parameter = _read_noise(model, table, place.key("noise"))
    if "group" in table and table["group"] not in model.groups:
        message = unknown("group", table["group"], model.groups)
        raise place.key("group").error(message, UnknownNameError)
    if "by" in table and "group" in table:
        raise place.error("`by` gives a series for each group, and `group` picks one. Remove one.")
    strata = read_strata(table["by"], model.groups, place.key("by")) if "by" in table else None
    path, found = _read_file(table, keys, strata, folders, place)
    description = place.key("description").string(table.get("description", ""))
    observations = []
    for group, series in found.items():
        series = _usable(series, noise, calendar, place)
        start, stop = (np.clip(t, 0, calendar.until) for t in row_times(series, calendar))
        observation = Observation(
            f"{name}[{group}]" if strata else name,
            f"{description}, {group}" if strata and description else description,
            series,
            over_groups(model, mean, group, place.key("mean"), adds_up=noise != "binomial"),
            noise,
            over_groups(model, parameter, group, place.key("noise"), adds_up=False),
            start,
            stop,
            path,
            calendar.day,
        )
        if strata and observation.mean == mean:
            raise place.key("by").error(
                f"{quote(mean)} is one number for all groups, so each would get the same. "
                "Remove sum(...) or [group] from `mean`, or add up the rows with sum = true."
            )
        if "delay" in table:
            delay = read_delay(table["delay"], model, keys.kind, group, place.key("delay"))
            observation = replace(observation, delay=delay)
        if place.key("weekday").flag(table.get("weekday", False)):
            weekday = read_weekday(name, observation, calendar, place.key("weekday"))
            observation = replace(observation, weekday=weekday)
        observations.append(observation)
    return observations


def _span_of(calendar: Calendar) -> table_keys.StudySpan:
    if calendar.start is None:
        return table_keys.StudySpan(calendar.until, None)
    first = calendar.start.toordinal()
    return table_keys.StudySpan(calendar.until, (first, first + calendar.until / calendar.day))


def _read_file(
    table: Table,
    keys: table_keys.Keys,
    strata: Strata | None,
    folders: tuple[Path, Path | None],
    place: Location,
) -> tuple[Path | None, Mapping[str | None, Series]]:
    """The series of each group. Without `by` there is one, under `group` or None."""
    source, path = table["file"], None
    is_file = not hasattr(source, "itertuples")  # and no DataFrame
    if is_file and not isinstance(source, os.PathLike):
        place.key("file").string(source)
    try:
        if is_file:
            source = path = find_file(str(source), *folders)
            if "url" in table and not os.path.exists(path):
                download(place.key("url").string(table["url"]), path)
        if strata:
            return path, dict(series_by(source, keys, strata).items())
        return path, {table.get("group"): series_from(source, keys)}
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def row_times(series: Series, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    start, stop = series.start_times, series.stop_times
    if series.unit != "number":
        start, stop = calendar.from_ordinals(start), calendar.from_ordinals(stop)
    if series.kind == "prevalence":
        start = stop = (start + stop) / 2
    return start, stop


def _usable(series: Series, noise: str, calendar: Calendar, place: Location) -> Series:
    """The rows that enter the likelihood. The series keeps count of the others."""
    if series.unit != "number" and calendar.start is None:
        raise place.error(
            f"{series.source} has calendar dates, so the study needs a calendar. "
            "Give start and end as dates, in place of until."
        )
    covered = f"{series.start[0]} to {series.end[-1]}"
    start, stop = row_times(series, calendar)
    slack = 1e-7 * calendar.until
    series = series.without(
        (start < -slack) | (stop > calendar.until + slack), "outside the study's span"
    )
    series = series.without(np.isnan(series.values) & ~series.suppressed, "no value")
    if noise not in ("normal", "laplace") or series.kind != "prevalence":
        reason = "a fall in the cumulative total" if series.kind == "cumulative" else "negative"
        series = series.without(series.values < 0, reason)
    if series.trials is not None:
        series = series.without(~(series.trials > 0), "no trials")
    if not len(series):
        reasons = "; ".join(f"{count} {reason}" for reason, count in series.left_out.items())
        raise place.error(
            f"no row of {series.source} can be used. It covers {covered}. Left out: {reasons}."
        )
    _check_values(series, noise, place)
    return series


def _check_values(series: Series, noise: str, place: Location) -> None:
    def refuse(rows: np.ndarray, problem: str) -> None:
        if rows.any():
            raise place.error(
                f"{series.source}, the row for {series.end[rows.argmax()]}: {problem}"
            )

    values = series.values
    if noise.startswith("log"):
        refuse(
            values == 0,
            f'{noise} noise cannot give 0. Choose another noise, or add missing = "0".',
        )
    if series.trials is not None:
        refuse(values > series.trials, 'the value exceeds its trials. Check "value" and "trials".')
    if NOISES[noise].log_cdf is None:
        widths = series.readings[:, 2] - series.readings[:, 1]
        refuse(
            widths > WIDEST_INTERVAL,
            f"its interval is past the limit of {WIDEST_INTERVAL:,} counts.",
        )
        if (np.abs(values - np.round(values)) > 1e-6).any():
            warn(
                f"{place}: some values are not whole numbers, but {noise} noise is for counts. "
                "For rates or shares, use normal or lognormal noise."
            )
