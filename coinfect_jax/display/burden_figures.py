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
    heading = study.words_for(outcome)
    if course.is_total:
        left_unit, right_unit = f"per {study.model.time_unit}", "total so far"
    else:
        left_unit = right_unit = unit_of(study.model, str(course.quantity))
        # Words such as "peak cases" would misname the whole curve, so a short formula is better.
        if len(str(course.quantity)) <= 30:
            heading = symbol(course.quantity)
    _finish(left, study, heading, left_unit)
    _finish(right, study, "averted" if is_averted else "change from the baseline", right_unit)
    legend_below(figure, keys)
    return figure


def _band_of(rows: "pd.DataFrame", column: str) -> Band:
    low, high = rows[f"{column}_low"], rows[f"{column}_high"]
    return Band(low.to_numpy(), rows[column].to_numpy(), high.to_numpy())


def plot_coinfection(study: Study, table: "pd.DataFrame") -> "Figure":
    """For each pair of diseases, the co-infected, and beside them their ratio to independence."""
    model = study.model
    figure, axes = panels(2 * table["diseases"].nunique(), columns=2, height=2.6)
    when = study.calendar.axis(times_of(study))
    coinfected = next(c for c in model.compartments if len(model.diagram.carried(c)) > 1)
    keys = {}
    by_pair = table.groupby("diseases", sort=False)
    for left, right, (diseases, rows) in zip(axes[::2], axes[1::2], by_pair, strict=True):
        independent = _band_of(rows, "independent")
        keys["if the diseases were independent"] = _draw(left, when, independent, 0)
        keys["the model"] = _draw(left, when, _band_of(rows, "coinfected"), 1)
        _finish(left, study, f"infected with {diseases}", unit_of(model, coinfected))
        _draw(right, when, _band_of(rows, "ratio"), 1)
        right.axhline(1, color=GREY, lw=1.5)
        _finish(right, study, "the model over independence", "ratio")
    legend_below(figure, keys)
    return figure
