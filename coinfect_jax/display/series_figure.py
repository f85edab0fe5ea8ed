"""A surveillance series as it was read."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..data.surveillance.series import Series
from .plotting import BLUE, COLOURS, RED, label_time, legend_below, panels, short_number, title

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_OUTLINED = 120  # bars, past which white outlines would hide them


def _rectangles(left: np.ndarray, right: np.ndarray, top: np.ndarray) -> list[np.ndarray]:
    """The four corners of each, standing on 0."""
    bottom = np.zeros(len(left))
    corners = np.array([[left, bottom], [left, top], [right, top], [right, bottom]])
    return list(np.moveaxis(corners, -1, 0))


class _Marks:
    """Draws a series' rows on one panel, and keeps a key for each kind of mark that it has drawn."""

    def __init__(self, ax: "Axes", start: np.ndarray, stop: np.ndarray) -> None:
        self.ax, self.start, self.stop = ax, start, stop
        self.keys: dict[str, Artist] = {}

    def points(self, label: str, rows: np.ndarray, y: np.ndarray, style: str, colour: str) -> None:
        if rows.any():
            x = (self.start + self.stop)[rows] / 2
            (self.keys[label],) = self.ax.plot(
                x, y[rows], style, color=colour, ms=3.5, clip_on=False
            )

    def bars(self, label: str, rows: np.ndarray, y: np.ndarray, colour: str) -> None:
        from matplotlib.collections import PolyCollection  # far quicker than a patch for each

        if rows.any():
            edge = "white" if len(rows) <= _MOST_OUTLINED else colour
            shapes = _rectangles(self.start[rows], self.stop[rows], y[rows])
            bars = PolyCollection(shapes, facecolor=colour, edgecolor=edge, linewidth=0.5)
            self.keys[label] = self.ax.add_collection(bars)

    def shade(self, label: str, left: np.ndarray, right: np.ndarray, colour: str) -> None:
        """Bands over the panel's whole height."""
        from matplotlib.collections import PolyCollection

        if len(left):
            shapes = _rectangles(left, right, np.ones(len(left)))
            bands = PolyCollection(shapes, facecolor=colour, edgecolor=colour, linewidth=0.5)
            bands.set(transform=self.ax.get_xaxis_transform(), zorder=0.4)
            self.ax.update_datalim([(left.min(), 0), (right.max(), 0)])
            self.keys[label] = self.ax.add_collection(bands, autolim=False)


def _mark_values(marks: _Marks, series: Series) -> None:
    values = series.values
    known = np.isfinite(values)
    if series.has_replicates:  # bars would hide each other
        marks.points("replicate", known, values, "o", BLUE)
    elif series.kind == "prevalence":
        marks.points("value", known, values, "o", BLUE)
    else:
        merged = np.zeros(len(series), bool)
        if series.merged is not None:
            merged = series.merged
        marks.bars("value", known & ~merged, values, BLUE)
        marks.bars("merged periods", known & merged, values, RED)
        marks.points("zero", values == 0, values, "o", BLUE)  # or it would look like a gap


def _mark_what_is_missing(marks: _Marks, series: Series) -> None:
    start, stop = marks.start, marks.stop
    if (stop > start).all():  # between instants there is no gap
        gaps = (start[1:] > stop[:-1]) & ~np.isclose(start[1:], stop[:-1], rtol=1e-12)
        marks.shade("gap: no row", stop[:-1][gaps], start[1:][gaps], "#d9d9d9")
    missing = ~np.isfinite(series.values) & ~series.suppressed
    marks.shade("gap: no value", start[missing], stop[missing], "#f7e2b2")
    highest = series.readings[:, 3]
    marks.points("suppressed: below this", series.suppressed, highest, "v", COLOURS[2])


def plot_as_read(series: Series) -> "Figure":
    """A bar as wide as each period, or for prevalence a point. What has no value is shaded."""
    figure, (ax,) = panels(height=3.2)
    start, stop = series.start_times, series.stop_times
    if series.unit != "number":
        from matplotlib.dates import date2num

        shift = date2num(series.start[0]) - start[0]  # to Matplotlib's own count of days
        start, stop = start + shift, stop + shift
        ax.xaxis_date()
    marks = _Marks(ax, start, stop)
    _mark_values(marks, series)
    _mark_what_is_missing(marks, series)

    ax.autoscale_view()
    if not (series.values < 0).any():
        ax.set_ylim(bottom=0)
    if series.unit == "number":
        ax.set_xlabel("time", fontsize=9)
    else:
        label_time(ax, series.start, series.unit)
    ax.set_ylabel("prevalence" if series.kind == "prevalence" else "in each period", fontsize=9)
    ax.yaxis.set_major_formatter(short_number)
    heading = Path(series.source).name
    if series.simulated:
        heading += " (simulated)"
    title(ax, heading)
    if marks.keys:
        legend_below(figure, marks.keys)
    return figure
