"""Several rows for one period: copies of one row, replicates, or strata that need picking."""

import re

from ...errors import InputError, listing, quote, warn
from ..tables.cells import key, text
from .keys import Keys
from .numbers import holds_value
from .records import Record
from .table import DataTable

Periods = list[list[Record]]  # the records of each period, in time order

_NAMES_REPLICATE = re.compile(
    r"((bio|tech)[a-z]*[ _.]?)?(rep|repl|replicate|replica|repeat|mouse|ferret|animal|well)"
    r"([ _.]?(id|no|number|#))?"
)


def settle_repeats(table: DataTable, keys: Keys, periods: Periods) -> Periods:
    """The periods without copies. Unless they are to be added up, what remain are replicates."""
    if keys.count:
        return periods
    if keys.distinct:
        periods = [_without_copies(period) for period in periods]
    repeated = [period for period in periods if len(period) > 1]
    if not repeated or keys.sum or keys.replicates:
        return periods

    # Two equal counts of events may be two reports. Two equal levels or totals are one fact.
    are_copies = all(len(_without_copies(period)) == 1 for period in repeated)
    if are_copies and keys.kind != "incidence":
        _warn_of_copies(table, keys, repeated)
        return [period[:1] for period in periods]

    strata = _columns_of_strata(table, repeated)
    if keys.kind == "prevalence" and not strata:
        if 2 * len(repeated) < len(periods):
            _warn_of_few_replicates(table, repeated, len(periods))
        return periods
    raise _refusal(table, keys, repeated, strata)


def _without_copies(period: list[Record]) -> list[Record]:
    firsts: dict[tuple[int, tuple[str, ...]], Record] = {}
    for record in period:
        cells = tuple(key(cell) for cell in record.row)
        firsts.setdefault((record.column, cells), record)
    return list(firsts.values())


def _warn_of_copies(table: DataTable, keys: Keys, repeated: Periods) -> None:
    original, copy = repeated[0][:2]
    problem = (
        f"the row is a copy of line {original.line}. Each of {len(repeated):,} repeated rows is "
        "read once; distinct = true ends this warning."
    )
    if keys.kind == "prevalence":
        problem += " If they are separate measurements, set replicates = true."
    warn(str(table.error(copy.line, None, problem)))


def _warn_of_few_replicates(table: DataTable, repeated: Periods, times: int) -> None:
    """An experiment repeats most of its times. A stray repeat is more likely a slip or a revision."""
    first, second = repeated[0][:2]
    problem = (
        f"the row is for the same time as line {first.line}, and both are read, as replicates. But "
        f"only {len(repeated):,} of {times:,} times have several rows. If one is a mistake or was "
        "revised, correct the file; replicates = true ends this warning."
    )
    warn(str(table.error(second.line, None, problem)))


def _differs(period: list[Record], column: int) -> bool:
    return len({key(record.row[column]) for record in period}) > 1


def _columns_of_strata(table: DataTable, repeated: Periods) -> list[int]:
    """The columns that may say of what each row is, such as a region. Those of text come first."""
    most_rows = max(len(period) for period in repeated)
    worded, numbered = [], []
    for column, heading in enumerate(table.header):
        if column in table.seen or _NAMES_REPLICATE.fullmatch(key(heading)):
            continue
        if not any(_differs(period, column) for period in repeated):
            continue
        entries = {key(record.row[column]) for period in repeated for record in period} - {""}
        if not all(holds_value(entry) for entry in entries):
            worded.append(column)
        elif len(entries) <= 2 * most_rows:
            # A code or a dose comes back in each period. Another measurement does not.
            numbered.append(column)
    return worded or numbered


def _refusal(table: DataTable, keys: Keys, repeated: Periods, strata: list[int]) -> InputError:
    period = repeated[0]
    if strata:
        period = next(period for period in repeated if _differs(period, strata[0]))
        headings = listing(text(table.header[column]) for column in strata)
        examples = listing(dict.fromkeys(text(record.row[strata[0]]) for record in period), 8)
        remedies = [
            f'They differ in {headings} (such as {examples}). Pick one with "where", or if they '
            "are counts, add them up with sum = true."
        ]
    elif len(_without_copies(period)) == 1:
        remedies = [
            "They are the same in every column. If they are copies, set distinct = true; if "
            "they are separate reports, add them up with sum = true."
        ]
    else:
        remedies = [
            "No column of names tells them apart. Remove the repeats, or if they are parts of "
            "one count, add them up with sum = true."
        ]
    if keys.kind != "cumulative":
        remedies.append("If each measures the same thing again, set replicates = true.")
    if keys.kind == "incidence":
        remedies.append("If each row is one case, set count = true and name no value.")

    first, second = period[:2]
    when = " ".join(text(first.row[i]) for i in table.time) or text(table.header[first.column])
    problem = f"{len(period)} rows are for the period {quote(when)}."
    return table.error(second.line, None, " ".join([problem, *remedies]))
