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
    return 0.7 + rows * (1.9 if rows == 1 else 1.6 if rows == len(axes) else 1.1)


def _regrid(figure: "Figure", axes: list["Axes"], rows: int, columns: int) -> None:
    """A label that all panels share goes along the bottom, or down the left."""
    grid = figure.add_gridspec(rows, columns)
    xs, ys = {ax.get_xlabel() for ax in axes} - {""}, {ax.get_ylabel() for ax in axes} - {""}
    for i, ax in enumerate(axes):
        ax.set_subplotspec(grid[i])
        if columns > 1 and len(ticks := ax.get_xticks()) > 3:
            low, high = ax.get_xlim()
            ticks = ticks[(low <= ticks) & (ticks <= high)]
            ax.set_xticks(ticks[:: math.ceil(len(ticks) / 3) or 1])
        if len(xs) == 1:
            ax.xaxis.label.set_text(min(xs) if i >= len(axes) - columns else "")
        if len(ys) == 1:
            ax.yaxis.label.set_text(min(ys) if i % columns == 0 else "")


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


def _for_print(figure: "Figure") -> "Figure":
    is_diagram = not any(ax.axison for ax in figure.axes)
    return _in_one_column(figure) if is_as_drawn(figure) and not is_diagram else figure


def _saved(figure: "Figure", kind: str) -> bytes:
    """The same bytes for the same figure."""
    import matplotlib

    buffer = io.BytesIO()
    undated = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}.get(kind)
    is_cropped = kind == "pdf" and not any(ax.axison for ax in figure.axes)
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
    for figure in figures if "matplotlib.pyplot" in sys.modules else ():
        sys.modules["matplotlib.pyplot"].close(figure)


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
    narrow = _for_print(figure)
    wide = _saved(fix_margins(figure) if is_as_drawn(figure) else figure, "svg")
    files = FigureFiles(
        wide, b"" if narrow is figure else _saved(narrow, "svg"), _saved(narrow, "pdf")
    )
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
