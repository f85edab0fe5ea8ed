"""Figures as files. A PDF is laid out again for one column of a journal."""

import base64
import copy
import io
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..support.files import PathLike, staged
from .labels import Label
from .margins import fix_margins
from .plotting import is_as_drawn, legend_below, missing_glyphs_ignored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMN = 3.5  # inches, or 89 mm


def _in_one_column(figure: "Figure") -> "Figure":
    """A copy whose text keeps its size. Panels go one below another, or two abreast past four."""
    figure = copy.deepcopy(figure)
    axes = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    columns, height = 1 if len(axes) <= 4 else 2, figure.get_figheight()
    rows = math.ceil(len(axes) / columns)
    is_bars = any(ax.containers or ax.yaxis_inverted() for ax in axes)
    tall = 0.8 * height * math.ceil(rows / axes[0].get_gridspec().nrows) if is_bars else 0  # type: ignore[union-attr]
    figure.set_size_inches(
        COLUMN, tall or 0.7 + rows * (1.9 if rows == 1 else 1.6 if columns == 1 else 1.1)
    )
    if len(axes) > 1:
        grid = figure.add_gridspec(rows, columns)
        xs, ys = (
            {text for ax in axes if (text := get(ax))}
            for get in (type(axes[0]).get_xlabel, type(axes[0]).get_ylabel)
        )
        for i, ax in enumerate(axes):
            ax.set_subplotspec(grid[i])
            if len(xs) == 1:
                ax.xaxis.label.set_text(min(xs) if i >= len(axes) - columns else "")
            if len(ys) == 1:
                ax.yaxis.label.set_text(min(ys) if i % columns == 0 else "")
    for legend in list(figure.legends):
        labels = [Label(text.get_text()) for text in legend.get_texts()]
        figure.legends.remove(legend)
        legend_below(figure, dict(zip(labels, filter(None, legend.legend_handles), strict=True)))
        figure.set_figheight(figure.get_figheight() + 0.1 * len(labels))
    return fix_margins(figure)


def render(figure: "Figure", kind: str = "svg", *, close: bool = True) -> bytes:
    """The same bytes for the same figure."""
    import matplotlib

    buffer, drawn = io.BytesIO(), figure
    is_diagram = not any(ax.axison for ax in figure.axes)
    if kind == "pdf" and is_as_drawn(figure) and not is_diagram:
        drawn = _in_one_column(figure)
    undated = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}.get(kind)
    box = "tight" if kind == "pdf" and is_diagram else None
    # Journals ask for TrueType fonts, which are type 42.
    with (
        matplotlib.rc_context({"svg.hashsalt": "coinfect", "pdf.fonttype": 42}),
        missing_glyphs_ignored(),
    ):
        drawn.savefig(
            buffer,
            format=kind,
            metadata=undated,
            dpi=150 if kind != "pdf" else 600,
            bbox_inches=box,
        )
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        for each in {figure, drawn} - (set() if close else {figure}):
            pyplot.close(each)
    return buffer.getvalue()


def save_figure(figure: "Figure", path: PathLike) -> None:
    """As SVG, PDF or PNG, by the file's ending."""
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
