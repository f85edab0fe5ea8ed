"""The look that all figures share. Matplotlib is imported only when one is drawn."""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .labels import phrase, plain, symbol, visible_length

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType


# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))  # which tell lines apart in grey
BLUE, RED = COLOURS[:2]
GREY = "#555555"
SMALL, TITLE = 8.5, 10  # font sizes: of ticks and legends, and of a panel's title


def _column_count(count: int, most: int) -> int:
    if count == 4 and most == 3:
        return 2  # a square, rather than three and one
    return max(1, min(most, count))


def panels(
    count: int = 1, *, columns: int = 3, height: float = 2.3, width: float = 8.0
) -> tuple["Figure", list["Axes"]]:
    """A figure with a grid of axes. It belongs to pyplot if the user has imported that."""
    from .notebook import ShownFigure

    columns = _column_count(count, columns)
    rows = math.ceil(count / columns)
    make = getattr(sys.modules.get("matplotlib.pyplot"), "figure", ShownFigure)
    figure = make(figsize=(width, height * rows + 0.4), layout="constrained")
    figure.set_label(_size_of(figure))
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[i]) for i in range(count)]
    for ax in axes:
        ax.set_prop_cycle(color=list(COLOURS))
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=SMALL, gridOn=True, grid_color="#e6e6e6", grid_linewidth=0.6)
    return figure, axes


def _size_of(figure: "Figure") -> str:
    return f"coinfect {figure.get_size_inches()}"


def is_as_drawn(figure: "Figure") -> bool:
    """Whether it is from `panels`, and the user has not given it another size."""
    return figure.get_label() == _size_of(figure)


def short_number(value: float, _: float | None = None) -> str:
    """1.2M for 1,200,000."""
    for size, mark in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:.6g}{mark}"
    return f"{value:.6g}"


def label_time(ax: "Axes", times: np.ndarray, unit: str) -> None:
    """Calendar dates if `times` holds them, otherwise the model's unit."""
    if np.asarray(times).dtype.kind != "M":
        ax.set_xlabel(f"time ({unit}s)", fontsize=9)
        return
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=len(times) > 0))


def title(ax: "Axes", text: str) -> None:
    ax.set_title(plain(text), fontsize=TITLE, loc="left", y=1)


def line_colours(count: int) -> list["ColorType"]:
    """The palette while it lasts; for more lines, an ordered scale."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.92, count)))


def legend_columns(figure: "Figure", labels: Sequence[str]) -> int:
    """As many as fit across the figure, up to eight."""
    letters_across = int(14.5 * figure.get_figwidth())  # so many to the inch, at the size `SMALL`
    letters_in_a_column = 6 + max(map(visible_length, labels))  # its key and gaps take six
    return max(1, min(len(labels), 8, letters_across // letters_in_a_column))


def legend_below(figure: "Figure", keys: Mapping[str, "Artist"]) -> None:
    labels = [plain(label) for label in keys]
    figure.legend(
        list(keys.values()),
        labels,
        loc="outside lower center",
        ncols=legend_columns(figure, labels),
        frameon=False,
        columnspacing=1.2,
        handletextpad=0.5,
        fontsize=SMALL,
    )


def _draw_lines(
    ax: "Axes",
    times: np.ndarray,
    values: ArrayLike,
    band: tuple[ArrayLike, ArrayLike] | None,
    named_lines: int,
) -> list["Line2D"]:
    """A line for each column of `values`, each in its band if there is one."""
    columns = np.asarray(values).reshape(len(times), -1).T
    colours = line_colours(len(columns))
    if len(columns) == 1 and named_lines > 1:
        colours = [GREY]  # it is not split, so it is none of the legend's lines
    drawn = []
    for i, (column, colour) in enumerate(zip(columns, colours, strict=True)):
        drawn += ax.plot(times, column, color=colour, lw=1.5, ls=DASHES[i % len(DASHES)])
    if band is not None:
        low, high = (np.asarray(edge).reshape(len(times), -1) for edge in band)
        for i, colour in enumerate(colours):
            ax.fill_between(times, low[:, i], high[:, i], color=colour, alpha=0.2, lw=0)
    return drawn


def plot_series(
    times: np.ndarray,
    series: Mapping[str, ArrayLike],
    unit: str,
    lines: Sequence[str] = (),
    *,
    bands: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    ylabel: str | Mapping[str, str] = "",
    columns: int = 3,
) -> "Figure":
    """A panel for each series. One with a second axis gets a line for each of `lines`.

    `ylabel` is for all the panels, or by series.
    """
    figure, axes = panels(len(series), columns=columns)
    handles: list[Line2D] = []
    for ax, (name, values) in zip(axes, series.items(), strict=True):
        drawn = _draw_lines(ax, times, values, (bands or {}).get(name), len(lines))
        if len(drawn) == len(lines):
            handles = drawn
        title(ax, name)
        ax.yaxis.set_major_formatter(short_number)
        label_time(ax, times, unit)
    across = _column_count(len(series), columns)
    units = [ylabel if isinstance(ylabel, str) else ylabel[name] for name in series]
    for i, ax in enumerate(axes):
        if i % across == 0 or len(set(units)) > 1:
            ax.set_ylabel(plain(units[i]), fontsize=9)
    for ax in axes[:-across]:  # those with a panel below
        ax.set_xlabel("")
    if handles:
        legend_below(figure, dict(zip(lines, handles, strict=True)))
    return figure


def plot_bars(
    values: Mapping[str, float], label: str, intervals: Mapping[str, Sequence[float]] | None = None
) -> "Figure":
    """Horizontal bars, the largest in size at the top."""
    figure, (ax,) = panels(height=0.5 + 0.24 * len(values))
    draw_bars(ax, values, label, intervals)
    return figure


def draw_bars(
    ax: "Axes",
    values: Mapping[str, float],
    label: str,
    intervals: Mapping[str, Sequence[float]] | None = None,
) -> None:
    names = sorted(values, key=lambda name: abs(np.nan_to_num(values[name])))
    sizes = [values[name] for name in names]
    ax.barh(range(len(names)), sizes, color=[BLUE if size >= 0 else RED for size in sizes])
    if intervals:
        for i, name in enumerate(names):
            ax.plot(intervals[name], [i, i], color="black", lw=1)
    ax.set_yticks(range(len(names)), [symbol(name) for name in names])
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_xlabel(plain(label), fontsize=9)
    ax.grid(axis="y", visible=False)
    ax.xaxis.set_major_formatter(short_number)


def plot_contours(grid: "xr.DataArray", *, level: float | None = None) -> "Figure":
    """Draw a quantity over two parameters as a heat map, with one contour picked out.

    Args:
        grid: A labelled array with two axes, such as `r0_grid` and `Sweep.grid` give.
        level: The contour to draw. For the basic reproduction number, it is 1 by default.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If `grid` does not have two axes, each with several values.
    """
    if getattr(grid, "ndim", 0) != 2 or min(grid.shape) < 2:
        raise InputError(
            "A contour plot needs a grid of two parameters, with several values of each."
        )
    if level is None and grid.name == "R0":
        level = 1.0
    figure, (ax,) = panels(height=4.2, width=6.4)
    x, y = (grid[name].values for name in grid.dims)
    z = np.ma.masked_invalid(grid.values.T)
    filled = ax.contourf(x, y, z, levels=14, cmap="viridis")
    figure.colorbar(filled, ax=ax, label=symbol(grid.name), format=short_number)
    if level is not None and z.count() and z.min() < level < z.max():
        line = ax.contour(x, y, z, levels=[level], colors="white", linewidths=2)
        ax.clabel(line, fmt=lambda _: phrase(symbol(grid.name), f" = {level:g}"), fontsize=9)
    elif level is not None and z.count():
        side = "above" if z.max() > level else "below"
        title(ax, phrase(symbol(grid.name), f" is {side} {level:g} throughout"))
    ax.set_xlabel(symbol(grid.dims[0]), fontsize=9)
    ax.set_ylabel(symbol(grid.dims[1]), fontsize=9)
    ax.grid(visible=False)
    return figure


@contextlib.contextmanager
def missing_glyphs_ignored() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def plot_heat_map(
    values: ArrayLike, rows: Sequence[str], columns: np.ndarray, label: str, unit: str = ""
) -> "Figure":
    """Values from -1 to 1, by row. `columns` are names, or with `unit`, times."""
    figure, (ax,) = panels(height=0.9 + 0.22 * len(rows))
    x = columns if unit else np.arange(len(columns))
    # Each row is drawn as two halves, since Matplotlib gives a lone row no height.
    y, halves = np.arange(2 * len(rows)) / 2 - 0.25, np.repeat(values, 2, axis=0)
    mesh = ax.pcolormesh(x, y, halves, cmap="RdBu", vmin=-1, vmax=1, rasterized=True)
    ax.set_yticks(range(len(rows)), [symbol(row) for row in rows])
    ax.invert_yaxis()
    ax.grid(visible=False)
    if unit:
        label_time(ax, columns, unit)
    else:
        ax.set_xticks(x, [symbol(column) for column in columns])
    figure.colorbar(mesh, ax=ax, label=plain(label))
    return figure
