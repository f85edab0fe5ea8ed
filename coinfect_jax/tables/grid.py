"""The rows of a CSV file, a workbook or a DataFrame, before anything is made of them."""

import contextlib
import csv
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, unknown
from ..support import limits
from ..support.files import PathLike, decode, read_bytes
from .cells import Cell, as_cell, key

if TYPE_CHECKING:
    import pandas as pd

Row = tuple[int, Sequence[Cell]]  # with its line number

_HEAD_ROWS = 200
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Grid:
    """One way to read a file: with one separator, or one of its sheets."""

    source: str
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    sheet: str | None = None

    @functools.cached_property
    def head(self) -> list[Row]:
        """The first rows, among which the header is sought."""
        found: list[Row] = []
        # This may be the wrong separator; if not, reading all rows raises the error again.
        with contextlib.suppress(InputError):
            found.extend(itertools.islice(self.rows(), _HEAD_ROWS))
        return found


def open_grids(
    source: "PathLike | pd.DataFrame", sheet: str | int | None = None, encoding: str | None = None
) -> list[Grid]:
    if hasattr(source, "itertuples"):
        return [Grid("DataFrame", lambda: _frame_rows(source))]
    path = Path(source)
    content = read_bytes(path, limits.TABLE_BYTES)
    if content.startswith(_WORKBOOK_MARKS):
        return _sheets(content, path, sheet)
    text = decode(content, path, encoding)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Download or save it again.")
    if looks_like_page(text[:200]):
        raise InputError(f"{path}: this is a web page, not a table. Download the data itself.")
    content = text.encode("utf-8", "replace")
    return [
        Grid(str(path), functools.partial(_text_rows, content, separator, path), separator)
        for separator in ",;\t| "
    ]


def looks_like_page(start: str) -> bool:
    return bool(re.match(r"\s*<(!doctype|html|\?xml|table)", start, re.IGNORECASE))


def _text_rows(content: bytes, separator: str, path: Path) -> Iterator[Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, separator):
                raise csv.Error
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {line}: a cell opens with " and runs on over later rows, or is '
            "far too long. Close or remove that quote."
        ) from None


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a quoted cell holds a whole line that starts or ends with a number, as data rows do."""
    mark = re.escape(separator)
    data = re.compile(rf"[\r\n](?:[\d./-]+{mark}[^\r\n]*|[^\r\n]*{mark}[\d.]+{mark}*)(?:[\r\n]|$)")
    return any(data.search(cell) for cell in row)


def _frame_rows(frame: "pd.DataFrame") -> Iterator[Row]:
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    rows = itertools.chain([frame.columns], frame.itertuples(index=False, name=None))
    return ((i, [as_cell(value) for value in row]) for i, row in enumerate(rows))


def _sheets(content: bytes, path: Path, sheet: str | int | None) -> list[Grid]:
    from python_calamine import CalamineWorkbook

    damaged = InputError(
        f"{path}: this is not a workbook that can be read. It may be damaged, locked with a "
        "password or a zip archive. Unpack it, or save it again as .xlsx or CSV."
    )
    try:
        if content.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            if sum(member.file_size for member in members) > limits.TABLE_BYTES:
                raise InputError(
                    f"{path}: unpacked, it is past the limit of {limits.TABLE_BYTES // 10**6:,} MB."
                )
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except InputError:
        raise
    except Exception:
        raise damaged from None
    names = book.sheet_names
    if sheet is not None:
        chosen = [name for name in names if key(name) == key(str(sheet))]
        chosen = chosen or [name for i, name in enumerate(names, 1) if str(i) == str(sheet)]
        if not chosen:
            raise InputError(f"{path}: {unknown('sheet', sheet, names)}")
        names = chosen[:1]

    @functools.cache
    def cells(name: str) -> list[Row]:
        try:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        except Exception:
            raise damaged from None
        return [(i, [as_cell(value) for value in row]) for i, row in enumerate(rows, 1)]

    def rows(name: str) -> Iterator[Row]:
        return iter(cells(name))

    return [Grid(f'{path}, sheet "{n}"', functools.partial(rows, n), sheet=n) for n in names]
