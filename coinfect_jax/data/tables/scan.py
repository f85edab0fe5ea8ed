"""A few columns of a large text table, parsed by pandas, so that only wanted rows are read whole."""

import csv
import io
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .grid import Grid, Row

if TYPE_CHECKING:
    import pandas as pd

SMALLEST_BYTES = 10_000_000  # below this, importing pandas takes longer than it saves


@dataclass(frozen=True)
class Scan:
    """`columns` are labelled by position. Their row i lies between `edges` i and i + 1 of `content`."""

    columns: "pd.DataFrame"
    first_line: int
    content: bytes
    edges: np.ndarray
    separator: str

    def rows(self, kept: np.ndarray) -> Iterator[Row]:
        """The whole rows at these positions."""
        spans = zip(self.edges[kept].tolist(), self.edges[kept + 1].tolist(), strict=True)
        lines = (self.content[start:stop].decode() for start, stop in spans)
        cells = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        return zip((kept + self.first_line).tolist(), cells, strict=True)


def scan(grid: Grid, header_line: int, columns: Collection[int]) -> Scan | None:
    """The rows below the header. None unless the grid is a large text with a row to each line."""
    content, separator = grid.content, grid.separator
    first_line = next((line for line, _ in grid.head if line > header_line), None)
    if len(content) < SMALLEST_BYTES or separator is None or separator == " " or not first_line:
        return None
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        return None
    import pandas as pd

    breaks = np.flatnonzero(np.frombuffer(content, np.uint8)[:-1] == ord("\n")) + 1
    edges = np.concatenate([[0], breaks, [len(content)]])[first_line - 1 :]
    if np.diff(edges).max() > csv.field_size_limit():
        return None
    file = io.BytesIO(content)
    file.seek(edges[0])
    try:
        found = pd.read_csv(
            file,
            sep=separator,
            header=None,
            usecols=list(columns),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except ValueError:  # reading row by row says what is wrong, if anything
        return None
    is_aligned = len(found) == len(edges) - 1
    return Scan(found, first_line, content, edges, separator) if is_aligned else None
