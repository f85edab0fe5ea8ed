"""Figures of a sweep's sensitivity indices."""

from typing import TYPE_CHECKING

from ..errors import InputError, NotApplicableError, unknown
from ..sweeps.result import Sweep
from .plotting import plot_bars, plot_heat_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_indices(sweep: Sweep, outcome: str | None = None, index: str = "prcc") -> "Figure":
    outcome = sweep.outcome_name(outcome)
    if index == "prcc" and sweep.prcc:
        return plot_bars(sweep.prcc[outcome], f"PRCC with {outcome}", sweep.prcc_intervals[outcome])
    if index not in ("first", "total") or not sweep.sobol:
        raise NotApplicableError(
            f'This sweep has no {index} indices. Sobol\'s need design = "sobol".'
        )
    found = sweep.sobol[outcome]
    return plot_bars(
        found[index], f"Sobol's {index} index of {outcome}", found[f"{index}_intervals"]
    )


if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_prcc_over_time(sweep: Sweep, kept: str) -> "Figure":
    if kept not in sweep.prcc_over_time:
        raise InputError(unknown("kept trajectory", kept, sweep.prcc_over_time))
    times, values = sweep.prcc_over_time[kept].values()
    return plot_heat_map(
        list(values.values()),
        list(values),
        times,
        f"PRCC with {kept}",
        sweep.data.attrs["time_unit"],
    )
