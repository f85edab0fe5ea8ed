"""The `[groups]` table: names, contacts and ageing."""

import re
from pathlib import Path

import numpy as np

from ..core.diagram import Diagram
from ..core.model import Model
from ..core.movements import Movement
from ..core.parsing import arithmetic
from ..core.schedule import is_list
from ..core.scope import CONTACTS, Values, add, contact_matrix
from ..core.topology import hosts
from ..data.tables.matrix import read_matrix
from ..errors import InputError, quote, warn
from ..support.arrays import Array, as_array
from ..support.document import Location
from .catalogue import relative_path

AGEING = "#ageing"  # among a model's values: the rate from each group to the next

_FAR = 0.1  # the share of contacts that the other side does not report


def read_groups(given: object, file: Location, folder: Path) -> tuple[tuple[str, ...], Values]:
    """The names, and the arrays that go among the model's values."""
    if given is None:
        return (), {}
    place = file.at("[groups]", "groups")
    table = place.table(given, ("names", "contacts", "ageing"), ("names",))
    names = tuple(name.strip() for name in place.key("names").strings(table["names"]))
    if (
        not names
        or len(set(names)) < len(names)
        or not all(re.fullmatch(r"[^\[\]]+", n) for n in names)
    ):
        raise place.key("names").error(
            "give each group a name of its own, with no square brackets."
        )
    values: Values = {}
    if "contacts" in table:
        values[CONTACTS] = as_array(
            _contacts(table["contacts"], names, place.key("contacts"), folder)
        )
    if "ageing" in table:
        values[AGEING] = as_array(
            _ageing_rates(table["ageing"], len(names) - 1, place.key("ageing"))
        )
    return names, values


def _ageing_rates(entry: object, count: int, place: Location) -> list[float]:
    if is_list(entry):
        rates = [arithmetic(rate, place) for rate in entry]
    else:  # one rate for all
        rates = [arithmetic(entry, place) for _ in range(count)]
    if len(rates) != count or min(rates, default=0) < 0:
        raise place.error(
            f"expected {count} rates that are not negative, one from each group to the "
            f"next, got {quote(rates)}."
        )
    return rates


def ageing(frame: Diagram, groups: tuple[str, ...], values: Values) -> tuple[Movement, ...]:
    """The movements by which people age. Vectors and water do not, and the oldest stay where they are."""
    if AGEING not in values:
        return ()
    younger = range(len(groups) - 1)
    return tuple(
        Movement("ageing", row, row, origins=younger, shift=1, factors=AGEING)
        for row in frame.people
    )


def _contacts(entry: object, names: tuple[str, ...], place: Location, folder: Path) -> np.ndarray:
    if isinstance(entry, str | Path):
        try:
            rows = read_matrix(relative_path(entry, folder), names)
        except InputError as error:
            raise place.error(str(error)) from None
    else:
        if hasattr(entry, "to_numpy"):  # a data frame
            entry = entry.to_numpy()
        if not is_list(entry) or not all(map(is_list, entry)):
            raise place.error(
                "expected a list of rows, such as [[12, 3], [6, 4]], or a CSV file's path."
            )
        rows = [[arithmetic(cell, place) for cell in row] for row in entry]
    widths = sorted({len(row) for row in rows})
    if len(rows) != len(names) or widths != [len(names)]:
        raise place.error(
            f"{len(names)} groups need a {len(names)} x {len(names)} matrix, but this has "
            f"{len(rows)} rows of {' or '.join(map(str, widths)) or 0} numbers."
        )
    matrix = np.array(rows)
    if matrix.min() < 0:
        row, column = np.unravel_index(matrix.argmin(), matrix.shape)
        raise place.error(
            f"the entry in row {row + 1}, column {column + 1} is negative. Correct it."
        )
    return matrix


def _unreported_share(contacts: Array, sizes: Array) -> float:
    """Among contacts between different groups, the share that the two sides disagree on."""
    totals = sizes[:, None] * contacts * (1 - np.eye(len(sizes)))
    return float(np.abs(totals - totals.T).sum() / max((totals + totals.T).sum(), 1e-300))


def check_reciprocity(model: Model) -> None:
    """Group i's contacts with j are j's with i, so a matrix that is transposed shows."""
    if contact_matrix(model.values) is None:
        return
    scope = model.scope_at_start()
    contacts, sizes = scope[CONTACTS], add([scope[c] for c in hosts(model.diagram)])
    given, transposed = _unreported_share(contacts, sizes), _unreported_share(contacts.T, sizes)
    if given > _FAR and transposed < 0.9 * given:
        warn(
            f"{model.about.place}: the contact matrix is far from reciprocal for this population "
            f"(off by {given:.0%}), and nearer when transposed ({transposed:.0%}). Row i, column j "
            "must be the contacts that one person in group i has with people in group j."
        )
