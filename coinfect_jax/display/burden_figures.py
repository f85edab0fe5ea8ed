"""Figures of prevalence and incidence, of co-infection, and of scenarios over time."""

from typing import TYPE_CHECKING

import numpy as np

from ..study.courses import Band, Course, times_of
from ..study.study import Study
from .labels import plain, symbol, unit_of
from .plotting import COLOURS, DASHES, GREY, label_time, legend_below, panels, short_number, title

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _draw(ax: "Axes", when: np.ndarray, band: Band, number: int) -> "Artist":
    """The first line, which is what the others are set against, is grey."""
    colour = COLOURS[(number - 1) % len(COLOURS)] if number else GREY
    ax.fill_between(when, band.low, band.high, color=colour, alpha=0.2, lw=0)
    return ax.plot(when, band.median, color=colour, ls=DASHES[number % len(DASHES)], lw=1.5)[0]


def _finish(ax: "Axes", study: Study, heading: str, unit: str) -> None:
    title(ax, heading)
    ax.set_ylabel(plain(unit), fontsize=9)
    ax.yaxis.set_major_formatter(short_number)
    label_time(ax, study.calendar.axis(times_of(study)), study.model.time_unit)


def plot_course(study: Study, outcome: str, course: Course, is_averted: bool) -> "Figure":
    figure, (left, right) = panels(2, columns=2, height=2.6)
    when, keys = study.calendar.axis(times_of(study)), {}
    for number, (label, band) in enumerate(course.levels.items()):
        keys[label.replace("_", " ")] = _draw(left, when, band, number)
    for number, band in enumerate(course.compared(is_averted).values(), 1):
        _draw(right, when, band, number)
    right.axhline(0, color=GREY, lw=0.8)
    unit = (
        f"per {study.model.time_unit}"
        if course.is_total
        else unit_of(study.model, str(course.quantity))
    )
    is_named = (
        course.is_total or len(str(course.quantity)) > 30
    )  # a peak's words would not fit its curve
    _finish(left, study, study.words_for(outcome) if is_named else symbol(course.quantity), unit)
    heading = "averted" if is_averted else "change from the baseline"
    _finish(right, study, heading, "total so far" if course.is_total else unit)
    legend_below(figure, keys)
    return figure


def plot_coinfection(study: Study, table: "pd.DataFrame") -> "Figure":
    figure, axes = panels(2 * table["diseases"].nunique(), columns=2, height=2.6)
    when, model, keys = study.calendar.axis(times_of(study)), study.model, {}
    people = unit_of(
        model, next(c for c in model.compartments if len(model.diagram.carried(c)) > 1)
    )
    for k, (diseases, rows) in enumerate(table.groupby("diseases", sort=False)):
        independent, both, ratio = (
            Band(*(rows[key + end].to_numpy() for end in ("_low", "", "_high")))
            for key in ("independent", "coinfected", "ratio")
        )
        keys["if the diseases were independent"] = _draw(axes[2 * k], when, independent, 0)
        keys["the model"] = _draw(axes[2 * k], when, both, 1)
        _finish(axes[2 * k], study, f"infected with {diseases}", people)
        _draw(axes[2 * k + 1], when, ratio, 1)
        axes[2 * k + 1].axhline(1, color=GREY, lw=1.5)
        _finish(axes[2 * k + 1], study, "the model over independence", "ratio")
    legend_below(figure, keys)
    return figure
