"""From the records of each period to its one value."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError, listing, warn
from ..tables.cells import text
from .keys import Keys
from .numbers import column_reader
from .rates import warn_of_added_rates
from .records import Record
from .regroup import add_readings
from .table import DataTable


def refuse_overlaps(
    table: DataTable, periods: list[list[Record]], from_one_start: bool = False
) -> None:
    """Running totals may all start on one day, but must stop in order."""
    for (first, *_), (second, *_) in itertools.pairwise(periods):
        if (first.stop or 0) > ((second.stop or 0) - 1e-9 if from_one_start else second.time):
            unread = [i for i in range(len(table.header)) if i not in table.seen]
            names = [text(table.header[i]) for i in unread if first.row[i] != second.row[i]]
            differ = f"They differ in {listing(names)}. " if names else ""
            raise table.error(
                second.line,
                None,
                f"its period overlaps that of line {first.line}, so cases would count twice. "
                f'{differ}Pick rows with "where", "from" or "to". A period includes its last day.',
            )


def read_values(
    table: DataTable, keys: Keys, periods: list[list[Record]], column: Callable[[Record], int]
) -> np.ndarray:
    """One `Reading` for each period: the sum of its records, or missing if any of them is."""
    records = [record for period in periods for record in period]
    cells = [record.row[column(record)] for record in records]

    def fail(cell: object, message: str) -> InputError:
        record = next((r for r in records if r.row[column(r)] == cell), records[0])
        return table.error(record.line, column(record), message)

    everywhere = set().union(*(table.seen[i] for i in set(map(column, records))))
    if keys.count:  # "missing" is then about dates
        keys = replace(keys, missing=(), zero=())
    read = column_reader(cells, everywhere, keys, fail, table.grid.separator)
    readings = np.array([read(cell) for cell in cells])
    if len(records) == len(periods):
        return readings
    sizes = np.array([len(period) for period in periods])
    firsts = np.cumsum(sizes) - sizes
    totals = add_readings(readings, firsts)
    if not keys.count:
        _warn_of_odd_sums(table, keys, sizes, totals, readings[:, 0], firsts)
        if column(records[0]) != table.trials:
            warn_of_added_rates(table, readings[:, 0])
    return totals


def _warn_of_odd_sums(
    table: DataTable,
    keys: Keys,
    sizes: np.ndarray,
    totals: np.ndarray,
    values: np.ndarray,
    firsts: np.ndarray,
) -> None:
    source, positive = table.grid.source, totals[:, 0] > 0
    doubled = np.isclose(totals[:, 0], 2 * np.maximum.reduceat(values, firsts))
    if positive.any() and doubled[positive].mean() > 0.9:
        warn(
            f"{source}: in each period one row equals all the others together, so sum = true seems "
            'to count everything twice. Pick the total, or its parts, with "where".'
        )
    if sizes.min() != sizes.max() and not keys.absent_is_zero:
        warn(
            f"{source}: the sums are of {sizes.min()} to {sizes.max()} rows. Check that none is missing."
        )
    partial = np.isnan(totals).all(axis=1) & np.logical_or.reduceat(np.isfinite(values), firsts)
    if partial.any():
        warn(
            f"{source}: in {partial.sum()} periods some rows have no value, so the sum is missing. "
            'If a blank stands for 0, set zero = "".'
        )
