"""Figures as files. A PDF is laid out again for one column of a journal."""

import base64
import copy
import io
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError
from ..support.files import PathLike, staged
from .labels import Label
from .margins import fix_margins
from .plotting import is_as_drawn, legend_below, missing_glyphs_ignored

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN = 3.5  # inches, or 89 mm


def _column_height(figure: "Figure", axes: list["Axes"], rows: int) -> float:
    """Bars and heat maps need their room for each name. Other panels shrink as they grow in number."""
    if any(ax.containers or ax.yaxis_inverted() for ax in axes):
        before = axes[0].get_gridspec().nrows  # type: ignore[union-attr]
        return 0.8 * figure.get_figheight() * math.ceil(rows / before)
    if rows == 1:
        row_height = 1.9
    elif rows == len(axes):  # one below another
        row_height = 1.6
    else:  # two abreast
        row_height = 1.1
    return 0.7 + rows * row_height  # in inches, with room for the labels


def _thin_ticks(ax: "Axes") -> None:
    """Half a column has room for three labels."""
    ticks = ax.get_xticks()
    if len(ticks) <= 3:
        return
    low, high = ax.get_xlim()
    in_view = ticks[(low <= ticks) & (ticks <= high)]
    stride = max(1, math.ceil(len(in_view) / 3))
    ax.set_xticks(in_view[::stride])


def _regrid(figure: "Figure", axes: list["Axes"], rows: int, columns: int) -> None:
    """A label that all panels share goes along the bottom, or down the left."""
    grid = figure.add_gridspec(rows, columns)
    x_labels = list({ax.get_xlabel() for ax in axes} - {""})
    y_labels = list({ax.get_ylabel() for ax in axes} - {""})
    for i, ax in enumerate(axes):
        ax.set_subplotspec(grid[i])
        if columns > 1:
            _thin_ticks(ax)
        if len(x_labels) == 1:
            is_at_bottom = i >= len(axes) - columns
            ax.xaxis.label.set_text(x_labels[0] if is_at_bottom else "")
        if len(y_labels) == 1:
            is_at_left = i % columns == 0
            ax.yaxis.label.set_text(y_labels[0] if is_at_left else "")


def _in_one_column(figure: "Figure") -> "Figure":
    """A copy whose text keeps its size. Panels go one below another, or two abreast past six."""
    figure = copy.deepcopy(figure)
    axes = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    columns = 1 if len(axes) <= 6 else 2
    rows = math.ceil(len(axes) / columns)
    figure.set_size_inches(COLUMN, _column_height(figure, axes, rows))
    if len(axes) > 1:
        _regrid(figure, axes, rows, columns)
    for legend in list(figure.legends):
        labels = [Label(text.get_text()) for text in legend.get_texts()]
        figure.legends.remove(legend)
        legend_below(figure, dict(zip(labels, filter(None, legend.legend_handles), strict=True)))
        figure.set_figheight(figure.get_figheight() + 0.1 * len(labels))
    return fix_margins(figure)


def _is_diagram(figure: "Figure") -> bool:
    return not any(ax.axison for ax in figure.axes)


def _for_print(figure: "Figure") -> "Figure":
    if is_as_drawn(figure) and not _is_diagram(figure):
        return _in_one_column(figure)
    return figure


def _saved(figure: "Figure", kind: str) -> bytes:
    """The same bytes for the same figure."""
    import matplotlib

    buffer = io.BytesIO()
    undated = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}.get(kind)
    is_cropped = kind == "pdf" and _is_diagram(figure)
    # Journals ask for TrueType fonts, which are type 42.
    with (
        matplotlib.rc_context({"svg.hashsalt": "coinfect", "pdf.fonttype": 42}),
        missing_glyphs_ignored(),
    ):
        figure.savefig(
            buffer,
            format=kind,
            metadata=undated,
            dpi=600 if kind == "pdf" else 150,
            bbox_inches="tight" if is_cropped else None,
        )
    return buffer.getvalue()


def _close(*figures: "Figure") -> None:
    """pyplot keeps each figure alive, if the user has imported it."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        for figure in figures:
            pyplot.close(figure)


def render(figure: "Figure", kind: str = "svg") -> bytes:
    """The figure is then closed."""
    drawn = _for_print(figure) if kind == "pdf" else figure
    data = _saved(drawn, kind)
    _close(figure, drawn)
    return data


class FigureFiles(NamedTuple):
    svg: bytes
    narrow_svg: bytes  # for a phone. It is empty if the figure has only one layout
    pdf: bytes


def figure_files(figure: "Figure") -> FigureFiles:
    """Of a figure that nothing will change again. It is then closed."""
    narrow = _for_print(figure)  # copied before the margins are fixed for the wide layout
    if is_as_drawn(figure):
        fix_margins(figure)
    svg = _saved(figure, "svg")
    narrow_svg = b""
    if narrow is not figure:
        narrow_svg = _saved(narrow, "svg")
    files = FigureFiles(svg, narrow_svg, _saved(narrow, "pdf"))
    _close(figure, narrow)
    return files


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a figure, and close it. A PDF of one of the package's is laid out for a journal's column.

    Args:
        figure: Any Matplotlib figure.
        path: It ends in `.svg`, `.pdf` or `.png`. Its folder is made if need be.

    Raises:
        InputError: If the ending is another, or the file cannot be written.
    """
    target = check_figure_path(path)
    with staged(target.parent) as scratch:
        (scratch / target.name).write_bytes(render(figure, target.suffix[1:].lower()))


def check_figure_path(path: PathLike) -> Path:
    if Path(path).suffix.lower() not in (".svg", ".pdf", ".png"):
        raise InputError(f"{path}: a figure's name ends in .svg, .pdf or .png. Choose one.")
    return Path(path)


def as_image(figure: "Figure") -> str:
    """An HTML tag that holds the figure, for a notebook."""
    return f'<img style="max-width: 100%" src="data:image/svg+xml;base64,{base64.b64encode(render(figure)).decode()}">'
