"""Parquet and Stata files as DataFrames, and the cells of a DataFrame."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...errors import need_extra
from .cells import Cell, as_cell
from .formats import check_unpacked, damaged

if TYPE_CHECKING:
    import pandas as pd


def with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with its index as a column, unless that only numbers the rows."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        return frame.reset_index(allow_duplicates=True)
    return frame


def distinct_cells(column: "pd.Series") -> tuple[np.ndarray, list[Cell]]:
    """Each row's position among the column's distinct cells, and those cells."""
    try:
        codes, values = column.factorize()
    except (TypeError, NotImplementedError):  # lists, which cannot be hashed
        codes, values = column.map(as_cell).factorize()
    is_numeric = values.dtype.kind in "iuf"
    cells = values.to_numpy(float).tolist() if is_numeric else list(map(as_cell, values))
    return codes, [*cells, ""] if (codes < 0).any() else cells  # a missing value's code is -1


def cell_rows(frame: "pd.DataFrame") -> Iterator[tuple[Cell, ...]]:
    columns = [distinct_cells(column) for _, column in frame.items()]
    return zip(*([cells[code] for code in codes.tolist()] for codes, cells in columns), strict=True)


def read_parquet(content: bytes, source: str) -> "pd.DataFrame":
    import pandas as pd

    parquet = need_extra("pyarrow.parquet", "parquet", f"{source}: reading a Parquet file")
    arrow = need_extra("pyarrow", "parquet", source)
    try:
        about = parquet.read_metadata(arrow.BufferReader(content))
    except Exception:
        raise damaged(source, "Parquet file") from None
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    # Repeated values are stored in next to no space, but take two bytes each even in CSV.
    check_unpacked(max(stored, 2 * about.num_rows * about.num_columns), source)
    columns = (about.schema.column(i) for i in range(about.num_columns))
    texts = [c.path for c in columns if c.logical_type.type == "STRING" and c.path == c.name]
    try:
        return pd.read_parquet(arrow.BufferReader(content), "pyarrow", read_dictionary=texts)
    except Exception:
        raise damaged(source, "Parquet file") from None


def read_stata(content: bytes, source: str) -> "pd.DataFrame":
    """Labelled values become their labels, and Stata's own weeks and half-years ranges of dates."""
    import pandas as pd

    try:
        stored = pd.read_stata(io.BytesIO(content), convert_dates=False, convert_categoricals=False)
        try:
            frame = pd.read_stata(io.BytesIO(content))
        except ValueError:  # two values have one label
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    except Exception:
        raise damaged(source, "Stata file") from None
    for name in frame.select_dtypes("datetime"):
        frame[name] = _stata_periods(frame[name].dropna(), stored[name].dropna())
    return frame


def _stata_periods(first: "pd.Series", number: "pd.Series") -> "pd.Series":
    """Pandas gives a period's first day. Its number, counted from 1960, tells its length."""
    from pandas import offsets

    number = number.loc[first.index]
    if (first.dt.year == 1960 + number // 52).all():  # week 52 runs to the end of the year
        last = (first + offsets.Day(6)).where(number % 52 < 51, first + offsets.YearEnd())
    elif (first.dt.year == 1960 + number // 2).all():
        last = first + offsets.MonthEnd(6)
    else:
        return first
    return first.dt.strftime("%Y-%m-%d") + " to " + last.dt.strftime("%Y-%m-%d")
