"""The parts of a report, and writing them as one self-contained page."""

import base64
import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import jinja2
import pandas as pd

from ..display.notation import mathml_line
from ..display.printing import FigureFiles, figure_files
from ..support.files import to_csv
from ..support.names import portable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Block(TypedDict, total=False):
    """What the template reads. `kind` says which of the other keys are there."""

    kind: str  # text, heading, formulas, table, figure or source
    text: str
    label: str
    folded: str
    lines: list[str]
    header: list[tuple[str, bool]]  # each cell's text, and whether its column holds numbers
    rows: list[list[tuple[str, bool]]]
    name: str
    caption: str
    files: FigureFiles
    numbers: pd.DataFrame
    stem: str
    data: str  # these two are in base64
    narrow: str


@dataclass
class Section:
    """Users' text may go anywhere in it: the template escapes all text."""

    title: str
    blocks: list[Block] = field(default_factory=list)

    def text(self, *paragraphs: str) -> None:
        self.blocks += [{"kind": "text", "text": text} for text in paragraphs if text]

    def heading(self, text: str) -> None:
        self.blocks.append({"kind": "heading", "text": text})

    def formulas(self, lines: Sequence[tuple[str, Sequence[str]]], folded: str = "") -> None:
        """Left sides and terms in MathML, in which `notation` has escaped all names."""
        self.blocks.append(
            {"kind": "formulas", "lines": [mathml_line(*line) for line in lines], "folded": folded}
        )

    def table(self, table: pd.DataFrame, folded: str = "") -> None:
        """With `folded`, the table is closed behind that label."""
        numeric = [any(isinstance(v, numbers.Real) for v in column) for _, column in table.items()]
        rows = [
            list(zip(map(show, row), numeric, strict=True)) for row in table.itertuples(index=False)
        ]
        header = list(zip(table.columns, numeric, strict=True))
        self.blocks.append({"kind": "table", "header": header, "rows": rows, "folded": folded})

    def figure(
        self, name: str, figure: "Figure", numbers: pd.DataFrame, caption: str, folded: str = ""
    ) -> None:
        """With `folded`, the figure is closed behind that label."""
        block = Block(kind="figure", name=name, numbers=numbers, caption=caption, folded=folded)
        self.blocks.append(block | {"files": figure_files(figure)})


@dataclass
class Page:
    title: str
    subtitle: str
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    def section(self, title: str) -> Section:
        self.sections.append(Section(title))
        return self.sections[-1]

    def write(self, folder: Path) -> None:
        """`report.html`, and in `figures/` each figure as SVG and PDF, with its numbers as CSV."""
        taken: set[str] = set()
        for section in self.sections:
            for block in section.blocks:
                if block["kind"] != "figure":
                    continue
                stem = file_stem(block["name"])
                while stem.casefold() in taken:
                    stem += "_"
                taken.add(stem.casefold())
                _save_figure(block, folder / "figures", stem)
        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
        )
        template = environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8"))
        (folder / "report.html").write_text(template.render(page=self), encoding="utf-8")


def _save_figure(block: Block, folder: Path, stem: str) -> None:
    """Write its files, and put in the block what the page needs to show it and to link to them."""
    files = block["files"]
    folder.mkdir(exist_ok=True)
    (folder / f"{stem}.svg").write_bytes(files.svg)
    (folder / f"{stem}.pdf").write_bytes(files.pdf)
    (folder / f"{stem}.csv").write_text(to_csv(block["numbers"]), encoding="utf-8")
    block["stem"] = stem
    block["data"] = base64.b64encode(files.svg).decode()
    block["narrow"] = base64.b64encode(files.narrow_svg).decode()


def file_stem(name: str) -> str:
    return portable(re.sub(r"[^\w-]+", "_", name))


def rounded(value: float) -> str:
    """To three significant digits."""
    return show(float(f"{value:.3g}"))


def with_interval(value: float, low: float, high: float, has_interval: bool) -> str:
    """The size of a change, whose sign the sentence gives."""
    size = rounded(abs(value))
    if not has_interval:
        return size
    if value > 0:
        return f"{size} (95% interval {rounded(low)} to {rounded(high)})"
    return f"{size} (95% interval {rounded(-high)} to {rounded(-low)})"


def show(value: object) -> str:
    """A cell or a figure in a sentence, to four significant digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or (isinstance(value, numbers.Real) and math.isnan(value)):
        return "–"
    if not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e12 else f"{number + 0:.4g}"
