"""Figures of runs and of their sensitivities."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core.model import Model
from ..errors import InputError, unknown
from ..solve.ensemble import Ensemble
from ..solve.run import Run
from .labels import phrase, symbol, unit_of
from .plotting import plot_series

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot_runs(runs: Mapping[str, Run], *names: str) -> "Figure":
    """Draw several runs together: a panel for each compartment or expression, and a line for each run.

    Args:
        runs: By name, all saved at the same times. Groups are added up.
        *names: The compartments or expressions to draw. By default, every compartment.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If there is no run, the times differ, or a name is unknown.
    """
    first = next(iter(runs.values()), None)
    if first is None or any(not np.array_equal(run.times, first.times) for run in runs.values()):
        raise InputError("plot_runs: give one or more runs by name, all saved at the same times.")
    series = {
        key: np.stack(
            [np.reshape(run[key], (len(first.times), -1)).sum(axis=1) for run in runs.values()],
            axis=1,
        )
        for key in names or first.model.diagram.shown
    }
    settings = (str(label).partition(" = ") for label in runs)  # as in "beta = 0.3"
    lines = [phrase(symbol(key) if sign else key, sign, value) for key, sign, value in settings]
    return plot_named(first.model, np.asarray(first.times), series, lines)


def plot_sensitivities(
    sensitivity: "xr.DataArray", parameters: Sequence[str] | None = None
) -> "Figure":
    """Draw local sensitivities: a panel for each parameter, with a line for each compartment.

    Args:
        sensitivity: The result of `sensitivities`.
        parameters: Those to draw. By default, all.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If a parameter is not in `sensitivity`.
    """
    known = sensitivity["parameter"].values.tolist()
    for key in parameters or ():
        if key not in known:
            raise InputError(unknown("parameter", key, known))
    series: dict[str, ArrayLike] = {
        symbol(key): sensitivity.sel(parameter=key).values for key in parameters or known
    }
    times, lines = sensitivity["time"].values, list(map(symbol, sensitivity["compartment"].values))
    return plot_series(
        times, series, sensitivity.attrs["time_unit"], lines, ylabel=str(sensitivity.name)
    )


def plot_named(
    model: Model,
    times: np.ndarray,
    series: Mapping[str, ArrayLike],
    lines: Sequence[str] = (),
    bands: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
) -> "Figure":
    """A panel for each compartment or expression, under its symbol and with its unit."""
    return plot_series(
        times,
        {symbol(key): values for key, values in series.items()},
        model.time_unit,
        lines,
        bands={symbol(key): edges for key, edges in (bands or {}).items()},
        ylabel={symbol(key): unit_of(model, key) for key in series},
    )


def plot_run(run: Run, *names: str) -> "Figure":
    series = {key: np.asarray(run[key]) for key in names or run.model.diagram.shown}
    return plot_named(run.model, np.asarray(run.times), series, run.model.groups)


def plot_ensemble(ensemble: Ensemble, *names: str) -> "Figure":
    levels = {
        k: np.quantile(ensemble[k], [0.025, 0.5, 0.975], axis=0)
        for k in names or ensemble.model.diagram.shown
    }
    return plot_named(
        ensemble.model,
        ensemble.times,
        {name: level[1] for name, level in levels.items()},
        ensemble.model.groups,
        {name: (level[0], level[2]) for name, level in levels.items()},
    )
