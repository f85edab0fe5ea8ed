"""Rates and shares, which cannot be added up as counts can."""

import re

import numpy as np

from ...errors import quote, warn
from ..tables.cells import text
from .table import DataTable

# These add up neither over strata nor over time.
_SHARE = re.compile(
    r"%|percent|prozent|porcent|pourcent|\b(per cent|pct|prct|share|proportion|fraction|ratio"
    r"|positivity|coverage|mean|average|avg|median)\b"
)
# These add up over time, but not over strata, each of which has its own denominator.
_RATE = re.compile(
    r"\b(rates?|taxa|tasa|taux|inzidenz)\b|100 ?k\b|100[ ,.]?000"
    r"|\b(per|por|pro|pour) ?(10|1[ ,.]?000|1 ?[kme]|capita|thousand|million|mil\b)"
)
_COUNT = re.compile(r"\b(n|num|number|counts?|cases|deaths|infections|admissions|doses|people)\b")


def _words(heading: str) -> str:
    """`attackRate` and `attack_rate` as `attack rate`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return spaced.replace("_", " ").casefold()


def warn_of_added_rates(table: DataTable, values: np.ndarray) -> None:
    """For `sum`, which adds the rows of one period. `values` are those that it adds."""
    heading = text(table.header[table.value[0]])
    words = _words(heading)
    known = values[np.isfinite(values)]
    if _SHARE.search(words) or _RATE.search(words):
        evidence = "the heading suggests rates or shares"
    elif (known != np.round(known)).any() and not _COUNT.search(words):
        evidence = "the values are not whole numbers, so they may be rates"
    else:
        return
    warn(
        f"{table.grid.source}, column {quote(heading)}: {evidence}, and they are added up. The sum "
        "of several groups' rates is not the rate of the whole. Add up a column of counts, or pick "
        'one group with "where".'
    )


def warn_of_shares_added_over_time(table: DataTable, period: str) -> None:
    """For `period`, which adds shorter rows up."""
    heading = text(table.header[table.value[0]])
    if _SHARE.search(_words(heading)):
        warn(
            f"{table.grid.source}, column {quote(heading)}: the heading suggests shares or "
            f"averages, and they are added up into {period}s. Name a column of counts, or leave out "
            '"period".'
        )
