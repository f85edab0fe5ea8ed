"""Figures of a sweep's sensitivity indices."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, NotApplicableError, unknown
from ..sweeps.result import Sweep
from .labels import phrase, symbol
from .plotting import plot_bars, plot_heat_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_indices(sweep: Sweep, outcome: str | None = None, index: str = "prcc") -> "Figure":
    outcome = sweep.outcome_name(outcome)
    if index == "prcc" and sweep.prcc:
        return plot_bars(
            sweep.prcc[outcome],
            phrase("PRCC with ", symbol(outcome)),
            sweep.prcc_intervals[outcome],
        )
    if index not in ("first", "total") or not sweep.sobol:
        raise NotApplicableError(
            f'This sweep has no {index} indices. Sobol\'s need design = "sobol".'
        )
    found = sweep.sobol[outcome]
    label = phrase(f"Sobol's {index} index of ", symbol(outcome))
    if index == "first":
        return plot_bars(found["first"], label, found["first_intervals"])
    return plot_bars(found["total"], label, found["total_intervals"])


def plot_prcc_over_time(sweep: Sweep, kept: str) -> "Figure":
    if kept not in sweep.prcc_over_time:
        raise InputError(unknown("kept trajectory", kept, sweep.prcc_over_time))
    found = sweep.prcc_over_time[kept]
    times, values = np.array(found["times"]), found["prcc"]
    return plot_heat_map(
        list(values.values()),
        list(values),
        times,
        phrase("PRCC with ", symbol(kept)),
        sweep.data.attrs["time_unit"],
    )
