"""`by`: one series for each of a model's groups, from a table with a column of age bands or regions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ..errors import quote, unknown
from ..support.document import Location
from ..support.files import PathLike
from ..tables.cells import Cell, as_cell, key, text
from .keys import Keys
from .series import Series, series_from

if TYPE_CHECKING:
    import pandas as pd


class Strata(NamedTuple):
    column: str
    labels: dict[str, tuple[Cell, ...]]  # for each group, the column's entries that make it up


def read_strata(entry: object, groups: Sequence[str], place: Location) -> Strata:
    if not groups:
        raise place.error(
            'it needs a model with [groups]. Add them, or pick rows with "where" or sum = true.'
        )
    given = entry if isinstance(entry, Mapping) else {"column": entry}
    table = place.table(given, ("column", "groups"), ("column",))
    here = place.key("groups")
    labels: dict[str, tuple[Cell, ...]] = {}
    owners: dict[str, str] = {}
    for group, cells in here.table(table.get("groups", {name: name for name in groups})).items():
        if group not in groups:
            raise here.error(unknown("group", group, groups))
        labels[group] = tuple(map(as_cell, cells if isinstance(cells, list | tuple) else [cells]))
        for cell in labels[group]:
            if key(cell) in owners:
                raise here.error(
                    f"{quote(text(cell))} is in {quote(owners[key(cell)])} already, so its rows "
                    "would count twice. Remove one."
                )
            owners[key(cell)] = group
    if not labels or not all(labels.values()):
        raise here.error('give each group its entries, as in young = ["0-14", "15-44"].')
    return Strata(place.key("column").string(table["column"]), labels)


def series_by(
    source: "PathLike | pd.DataFrame", keys: Keys, strata: Strata
) -> Iterator[tuple[str, Series]]:
    for group, cells in strata.labels.items():
        yield (
            group,
            series_from(source, replace(keys, where=keys.where | {strata.column: cells}, sum=True)),
        )
