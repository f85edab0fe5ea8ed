"""The tables in a JSON document or in JSON Lines, however they are wrapped."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ...errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

_DEPTH = 6  # of the wrappers that are searched
_DAY = 86_400_000  # in milliseconds
_SPACE = re.compile(r"(?:[\s\x1e]+|(?://|#|```)[^\r\n]*)*+")  # with comments between documents


def looks_like_json(text: str) -> bool:
    """A CSV file may start with a bracket too, as in `[Table 1]`."""
    return bool(re.match(_SPACE.pattern + r'(\{\s*["\'}]|\[\s*([\[{\]]|"[^"\n]*"\s*,))', text))


def json_tables(text: str, source: str) -> list[tuple[str, "pd.DataFrame"]]:
    """Each table, with the keys that lead to it. One with two sets of headings comes twice."""
    try:
        document = _parse(text)
        tables = [(".".join(path), _with_dates(table)) for path, table in _tables(document, ())]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}: this is not valid JSON ({error.msg}, at character "
            f"{error.colno}). It may be cut short. Correct it, or download it again."
        ) from None
    except RecursionError:
        raise InputError(f"{source}: the JSON is nested too deeply. Save it as CSV.") from None
    if not tables:
        raise InputError(
            f"{source}: this JSON holds no rows of a table. It needs a list of records, such as "
            '[{"date": "2024-01-01", "cases": 4}].'
        )
    if isinstance(document, dict) and document.get("@odata.nextLink"):
        warn(f'{source}: this is one page of a longer table. "@odata.nextLink" leads to the next.')
    return tables


def _parse(text: str) -> object:
    """One document, or the list of those that follow one another."""
    decoder, documents, end = json.JSONDecoder(parse_int=float, strict=False), [], 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        document, end = decoder.raw_decode(text, space.end())
        documents.append(document)
    if len(documents) > 1:
        return documents
    (only,) = documents
    is_record = isinstance(only, dict) and not any(map(_is_nested, only.values()))
    return [only] if is_record and only else only


def _is_nested(value: object) -> bool:
    return isinstance(value, dict | list)


def _tables(
    node: object, path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], "pd.DataFrame"]]:
    if not node or len(path) > _DEPTH:
        return
    children: Mapping[str, object] = {}
    if isinstance(node, list):
        kinds = set(map(type, node))
        if kinds == {dict}:
            yield path, _from_records(node)
        elif kinds == {list} and not any(map(_is_nested, node[0])):
            yield path, _from_rows(node[0], node[1:])
        if len(node) <= 2:  # the World Bank sends [about, records]
            children = {str(i): child for i, child in enumerate(node, 1)}
    elif isinstance(node, dict):
        own = list(_from_headed_rows(node)) or list(_from_columns(node))
        yield from ((path, table) for table in own)
        children = {} if own else node
    for name, child in children.items():
        yield from _tables(child, (*path, name))


def _from_records(records: Sequence[Mapping[str, object]], depth: int = 0) -> "pd.DataFrame":
    """An object within a record gives columns such as `country.name`."""
    import pandas as pd

    table = pd.DataFrame(records, dtype=object)
    parts = []
    for name, column in table.items():
        cells = column.tolist()
        if depth < _DEPTH and dict in set(map(type, cells)):
            inner = [cell if isinstance(cell, dict) else {} for cell in cells]
            is_wrapper = name in ("attributes", "properties")  # of ArcGIS and GeoJSON
            prefix = "" if is_wrapper else f"{name}."
            parts.append(_from_records(inner, depth + 1).add_prefix(prefix))
        else:
            parts.append(column)
    return pd.concat(parts, axis=1) if parts else table


def _from_rows(names: Sequence[object], rows: Sequence[object]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame(rows, dtype=object)
    width = max(len(names), table.shape[1])
    headings = [*names, *[""] * (width - len(names))]
    return table.reindex(columns=range(width)).set_axis(list(map(str, headings)), axis=1)


def _heading(entry: object, preferred: str) -> str:
    """A column's heading, from text or from an object that describes the column."""
    if not isinstance(entry, dict):
        return str(entry)
    for field in (preferred, "name"):
        if field in entry:
            return str(entry[field])
    return str(entry.get("id"))


def _from_headed_rows(node: Mapping[str, object]) -> Iterator["pd.DataFrame"]:
    """Headings apart from the rows, as DHIS2 writes them, or pandas with `orient="split"`."""
    headings = node.get("headers") or node.get("columns") or node.get("fields")
    rows = node.get("rows", node.get("data", node.get("records")))
    if not (isinstance(headings, list) and isinstance(rows, list)):
        return
    if not all(isinstance(row, list) for row in rows):
        return
    # DHIS2 gives each heading a code, `name`, and a title, `column`. A user may know either.
    by_code = [_heading(entry, "name") for entry in headings]
    by_title = [_heading(entry, "column") for entry in headings]
    spellings = [by_code]
    if by_title != by_code:
        spellings.append(by_title)
    index = node.get("index")
    for names in spellings:
        table = _from_rows(names, rows)
        if isinstance(index, list) and len(index) == len(rows):
            table.insert(table.shape[1], "index", index, allow_duplicates=True)
        yield table


def _from_columns(node: Mapping[str, object]) -> Iterator["pd.DataFrame"]:
    """A list or an object for each column, or an object for each row, as pandas and R write them."""
    import pandas as pd

    lists = [part for part in node.values() if isinstance(part, list)]
    objects = [part for part in node.values() if isinstance(part, dict)]
    if len(lists) == len(node) and len(set(map(len, lists))) == 1 and lists[0]:
        if not any(_is_nested(cell) for part in lists for cell in part):
            yield pd.DataFrame(node, dtype=object)
    elif len(objects) == len(node) and objects[0]:
        if any(_is_nested(cell) for part in objects for cell in part.values()):
            return
        table = pd.DataFrame(node, dtype=object)
        if all(name[:1].isdigit() for name in node):
            table = table.T
        index = [float(i) if re.fullmatch(r"-?[0-9]{11,13}", i) else i for i in table.index]
        table.insert(table.shape[1], "index", index, allow_duplicates=True)
        yield table.reset_index(drop=True)


def _is_midnight(value: object) -> bool:
    return isinstance(value, float) and abs(value) < 1e13 and value % _DAY == 0


def _with_dates(table: "pd.DataFrame") -> "pd.DataFrame":
    """JSON has no dates, so pandas and ArcGIS write the milliseconds since 1970."""
    import pandas as pd

    for i in range(table.shape[1]):
        column = table.iloc[:, i]
        if all(_is_midnight(cell) or cell is None or cell != cell for cell in column):
            numbers = column.astype(float)
            if numbers.abs().max() > 1e11:
                table.isetitem(i, pd.to_datetime(numbers, unit="ms"))
    return table
