"""A surveillance series as it was read."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..data.surveillance.series import Series
from .plotting import BLUE, COLOURS, RED, label_time, legend_below, panels, short_number, title

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure


def plot_as_read(series: Series) -> "Figure":
    """A bar as wide as each period, or for prevalence a point. What has no value is shaded."""
    from matplotlib.collections import PolyCollection

    figure, (ax,) = panels(height=3.2)
    keys: dict[str, Artist] = {}
    start, stop, values = series.start_times, series.stop_times, series.values
    if series.unit != "number":
        from matplotlib.dates import date2num

        shift = date2num(series.start[0]) - start[0]
        start, stop = start + shift, stop + shift
        ax.xaxis_date()

    def boxes(
        label: str, left: np.ndarray, right: np.ndarray, top: np.ndarray | None, colour: str
    ) -> None:
        """Bars up to `top`, or with None, bands over the whole height."""
        if not len(left):
            return
        high, low = np.ones(len(left)) if top is None else top, np.zeros(len(left))
        corners = np.transpose([[left, low], [left, high], [right, high], [right, low]], (2, 0, 1))
        edge = "white" if top is not None and len(series) <= 120 else colour
        drawn = PolyCollection(list(corners), facecolor=colour, edgecolor=edge, linewidth=0.5)
        if top is None:
            drawn.set(transform=ax.get_xaxis_transform(), zorder=0.4)
            ax.update_datalim([(left.min(), 0), (right.max(), 0)])
        keys[label] = ax.add_collection(drawn, autolim=top is not None)

    def points(label: str, rows: np.ndarray, y: np.ndarray, style: str, colour: str) -> None:
        if rows.any():
            x = (start + stop)[rows] / 2
            (keys[label],) = ax.plot(x, y[rows], style, color=colour, ms=3.5, clip_on=False)

    known = np.isfinite(values)
    merged = known & (False if series.merged is None else series.merged)
    if series.has_replicates:  # bars would hide each other
        points("replicate", known, values, "o", BLUE)
    elif series.kind == "prevalence":
        points("value", known, values, "o", BLUE)
    else:
        for label, rows, colour in (
            ("value", known & ~merged, BLUE),
            ("merged periods", merged, RED),
        ):
            boxes(label, start[rows], stop[rows], values[rows], colour)
        points("zero", values == 0, values, "o", BLUE)
    if (stop > start).all():  # between instants there is no gap
        gaps = (start[1:] > stop[:-1]) & ~np.isclose(start[1:], stop[:-1], rtol=1e-12)
        boxes("gap: no row", stop[:-1][gaps], start[1:][gaps], None, "#d9d9d9")
    missing = ~known & ~series.suppressed
    boxes("gap: no value", start[missing], stop[missing], None, "#f7e2b2")
    points("suppressed: below this", series.suppressed, series.readings[:, 3], "v", COLOURS[2])

    ax.autoscale_view()
    if not (values < 0).any():
        ax.set_ylim(bottom=0)
    if series.unit == "number":
        ax.set_xlabel("time", fontsize=9)
    else:
        label_time(ax, series.start, series.unit)
    ax.set_ylabel("prevalence" if series.kind == "prevalence" else "in each period", fontsize=9)
    ax.yaxis.set_major_formatter(short_number)
    title(ax, Path(series.source).name + (" (simulated)" if series.simulated else ""))
    if keys:
        legend_below(figure, keys)
    return figure
