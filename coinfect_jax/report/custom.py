"""A page of your own, in the style of the report."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..support.files import PathLike, staged, to_csv
from .page import Page, file_stem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _as_table(numbers: Any) -> pd.DataFrame:
    if isinstance(numbers, dict) and all(hasattr(value, "to_pandas") for value in numbers.values()):
        return pd.concat(
            {key: value.to_pandas() for key, value in numbers.items()}, names=["run"]
        ).reset_index()
    if hasattr(numbers, "dims"):
        return numbers.reset_coords(drop=True).to_dataframe().reset_index()
    table = numbers.to_pandas() if hasattr(numbers, "to_pandas") else pd.DataFrame(numbers)
    return table.reset_index() if table.index.name else table


class Report:
    """Each part gets a heading. `numbers` is a table, a result, a labelled array, or runs by name."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._page, self._tables = Page(title, subtitle), {}  # type: ignore[var-annotated]

    def table(self, heading: str, numbers: Any, text: str = "") -> None:
        section = self._page.section(heading)
        self._tables[file_stem(heading).lower()] = table = _as_table(numbers)
        section.text(text)
        section.table(table)

    def figure(self, heading: str, figure: "Figure", numbers: Any, text: str = "") -> None:
        self._page.section(heading).figure(heading.lower(), figure, _as_table(numbers), text)

    def save(self, folder: PathLike) -> Path:
        """Write `report.html`, each table as CSV, and `figures/`. Returns the page's path."""
        with staged(folder) as scratch:
            self._page.write(scratch)
            for stem, table in self._tables.items():
                (scratch / f"{stem}.csv").write_text(to_csv(table), encoding="utf-8")
        return Path(folder) / "report.html"
