"""The table keys: what a study or the `data` command says about a file."""

from dataclasses import dataclass

from ..support.document import Location, Table
from ..tables.cells import Cell, as_cell

KINDS = ("incidence", "cumulative", "prevalence")
KEYS = (
    "sheet", "where", "time", "value", "trials", "kind", "sum", "weeks", "date_order", "decimal",
    "missing", "label", "from", "to", "encoding", "zero",
)  # fmt: skip
_CHOICES = {
    "kind": KINDS,
    "weeks": ("iso", "mmwr"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "label": ("end", "start"),
}


@dataclass(frozen=True)
class Keys:
    time: tuple[str, ...]
    value: tuple[str, ...]
    where: dict[str, tuple[Cell, ...]]
    missing: tuple[Cell, ...]
    first: Cell | None
    last: Cell | None
    sum: bool
    sheet: str | int | None
    trials: str | None = None
    encoding: str | None = None
    kind: str = "incidence"
    weeks: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    label: str = "end"
    zero: tuple[Cell, ...] = ()


def _cells(value: object) -> tuple[Cell, ...]:
    return tuple(map(as_cell, value if isinstance(value, list | tuple) else [value]))


def read_keys(table: Table, place: Location) -> Keys:
    given = {k: v for k, v in place.table(table, KEYS, ("value",)).items() if v is not None}
    words = {
        k: place.key(k).choice(given[k], choices) for k, choices in _CHOICES.items() if k in given
    }
    words |= {k: place.key(k).string(given[k]) for k in ("trials", "encoding") if k in given}
    where = place.key("where").table(given.get("where", {}))
    keys = Keys(
        time=place.key("time").strings(given.get("time", ())),
        value=place.key("value").strings(given.get("value", ())),
        where={column: _cells(values) for column, values in where.items()},
        missing=_cells(given.get("missing", ())),
        zero=_cells(given.get("zero", ())),
        first=as_cell(given["from"]) if "from" in given else None,
        last=as_cell(given["to"]) if "to" in given else None,
        sum=place.key("sum").flag(given.get("sum", False)),
        sheet=given.get("sheet"),
        **words,
    )
    if len(keys.time) > 3:
        raise place.key("time").error("name one column, or two: a year, and a week or month.")
    if not keys.time and keys.value != ("*",):
        raise place.error(
            'the key "time" is missing. Name the column of dates; or if each column is headed '
            'by a date, write value = "*".'
        )
    if len(keys.value) not in (1, 4, 12):
        raise place.key("value").error("name one column, or 12 months, or 4 quarters.")
    return keys
