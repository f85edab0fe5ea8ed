"""The keys of `[observe]` that say how events become reports: `delay` and `weekday`."""

from collections.abc import Mapping

import numpy as np

from ..core.model import Model
from ..core.totals import over_groups
from ..errors import quote
from ..language.checks import read_expression
from ..likelihood.delay import Delay, is_possible
from ..likelihood.observation import Observation, Weekly
from ..support.document import Location
from .calendar import Calendar


def read_delay(entry: object, model: Model, kind: str, group: str | None, place: Location) -> Delay:
    if kind == "prevalence":
        raise place.error("a delay shifts events, but prevalence is a stock. Remove it.")
    if not isinstance(entry, Mapping) or "sd" not in entry:
        raise place.error(
            'expected its mean and sd, as in delay = { mean = "lag", sd = 4 }. '
            "For a fixed delay, write sd = 0."
        )
    table = place.table(entry, Delay._fields, Delay._fields)
    moving = {"t", *model.compartments, *model.flows, *model.scheduled, *model.diagram.indicators}
    moving |= {key for event in model.diagram.lasting for key in event.changes}
    trees = []
    for key in Delay._fields:
        tree = read_expression(model, table[key], place.key(key))
        if changing := sorted(model.diagram.reads([tree]) & moving):
            raise place.key(key).error(
                f"{quote(changing[0])} changes during a run, but a delay is constant. "
                "Use constant parameters, or one series for each stretch of time."
            )
        trees.append(over_groups(model, tree, group, place.key(key), adds_up=False))
    scope = model.scope_at_start()
    mean, sd = (scope.evaluate(tree) for tree in trees)
    if not is_possible(mean, sd):
        raise place.error(
            f"its mean is {float(mean):g} and its sd {float(sd):g}, but the mean must be above 0, "
            "and the sd at least 0. Correct them, or their starting values."
        )
    return Delay(*trees)


def read_weekday(name: str, rows: Observation, calendar: Calendar, place: Location) -> Weekly:
    """A longer row among daily ones, such as a merged correction, takes its days' mean factor."""
    if calendar.start is None:
        raise place.error("weekdays need the study's calendar. Give start and end as dates.")
    lengths = rows.series.stop_times - rows.series.start_times
    days = float(np.median(lengths))
    if rows.series.unit == "number":  # its times are the model's, and not dates
        days /= calendar.day
    is_daily = abs(days - 1) <= 1e-6
    if days > 0 and not is_daily:  # a row of prevalence has no length
        raise place.error(
            f"it is for daily rows, but those of {rows.series.source} last {days:.3g} days. Remove it."
        )
    return Weekly(f"{name}.weekday", -calendar.start.weekday() * calendar.day)
