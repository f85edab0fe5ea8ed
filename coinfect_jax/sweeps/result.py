"""The result of a study's sweep, and its files."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, NotApplicableError, unknown
from ..support.files import PathLike, read_result
from .store import FORMAT, open_store
from .summary import baseline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Sweep:
    """`data` has every run. Indices are by outcome, then parameter, and intervals hold 95%."""

    design: str
    source: str  # of the values that are not varied, or of the draws
    seed: int
    varied: dict[str, str]  # each parameter's variable in `data`
    runs: int
    failed: int  # runs whose solve failed
    outcomes: dict[str, dict[str, float]]  # mean, low, median, high
    scenarios: dict[str, dict[str, Any]]  # by outcome: `value`, and the baseline less it: `averted`
    prcc: dict[str, dict[str, float]]
    prcc_intervals: dict[str, dict[str, list[float]]]
    prcc_p_values: dict[str, dict[str, float]]
    prcc_over_time: dict[str, dict[str, Any]]  # for each kept trajectory: times, prcc
    sobol: dict[str, dict[str, dict[str, Any]]]  # first, total, first_intervals, total_intervals
    warnings: list[str]
    data: xr.Dataset
    undefined: dict[str, int] = field(default_factory=dict)  # by outcome, the runs with no value
    avertable: list[str] = field(default_factory=list)  # outcomes that count infections or deaths

    def to_dict(self) -> dict[str, Any]:
        """What `sweep.json` holds."""
        return {"format": FORMAT} | {key: getattr(self, key) for key in _STORED}

    def to_pandas(self) -> pd.DataFrame:
        """The indices: a row for each outcome and parameter."""
        rows = []
        for outcome, values in self.prcc.items():
            for name, value in values.items():
                low, high = self.prcc_intervals[outcome][name]
                row = {
                    "prcc": value,
                    "low": low,
                    "high": high,
                    "p_value": self.prcc_p_values[outcome][name],
                }
                for kind in ("first", "total") if self.sobol else ():
                    low, high = self.sobol[outcome][f"{kind}_intervals"][name]
                    row |= {
                        kind: self.sobol[outcome][kind][name],
                        f"{kind}_low": low,
                        f"{kind}_high": high,
                    }
                rows.append({"outcome": outcome, "parameter": name, **row})
        return pd.DataFrame(rows)

    def averted(self) -> pd.DataFrame:
        """The baseline less each scenario, run by run: a row for each scenario and outcome.

        For an outcome that is not `avertable`, such as a time, `changes` reads better.
        """
        return pd.DataFrame(
            {
                "scenario": name,
                "outcome": outcome,
                "baseline": self.outcomes[outcome]["median"],
                "value": row["value"]["median"],
                "averted": row["averted"]["median"],
                "low": row["averted"]["low"],
                "high": row["averted"]["high"],
            }
            for name, outcomes in self.scenarios.items()
            for outcome, row in outcomes.items()
        )

    def changes(self) -> pd.DataFrame:
        """Each scenario less the baseline, run by run: a row for each scenario and outcome."""
        table = self.averted().rename(columns={"averted": "change"})
        if table.empty:
            return table
        return table.assign(
            change=0 - table["change"], low=0 - table["high"], high=0 - table["low"]
        )

    def comparisons(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows of `averted` for the `avertable` outcomes, and those of `changes` for the rest."""
        averted, changes = self.averted(), self.changes()
        if averted.empty:
            return averted, changes
        counted = averted["outcome"].isin(self.avertable)
        return averted[counted], changes[~counted]

    def outcome_name(self, name: str | None) -> str:
        if name is not None and name not in self.outcomes:
            raise InputError(unknown("outcome", name, self.outcomes))
        return name or next(iter(self.outcomes))

    def grid(self, outcome: str | None = None) -> xr.DataArray:
        """For a grid design, an outcome with an axis for each parameter, as `plot_contours` takes it."""
        if self.design != "grid":
            raise NotApplicableError(f'This sweep\'s design is {self.design}. Use design = "grid".')
        outcome, axes = (
            self.outcome_name(outcome),
            {k: np.unique(self.data[v]) for k, v in self.varied.items()},
        )
        values = baseline(self.data, outcome).values.reshape([len(axis) for axis in axes.values()])
        return xr.DataArray(values, axes, list(axes), name=outcome)

    def plot(self, outcome: str | None = None, index: str = "prcc") -> "Figure":
        """Bars of `prcc`, or of Sobol's `first` or `total` index, with their intervals."""
        from ..display.sweep_figures import plot_indices

        return plot_indices(self, outcome, index)

    def plot_over_time(self, kept: str) -> "Figure":
        """A heat map of a kept trajectory's PRCC, by parameter and time."""
        from ..display.sweep_figures import plot_prcc_over_time

        return plot_prcc_over_time(self, kept)

    def __repr__(self) -> str:
        return f"<Sweep: {self.runs:,} runs of design {self.design}, {self.failed:,} failed>"

    def _repr_html_(self) -> str:
        tables = self.comparisons() if self.scenarios else [self.to_pandas()]
        return f"<p>{self.runs:,} runs, {self.failed:,} failed</p>" + "".join(
            table.to_html(index=False, max_rows=40) for table in tables if len(table)
        )


_STORED = [entry.name for entry in fields(Sweep) if entry.name != "data"]
_OPTIONAL = {"undefined", "avertable"}  # older files of format 1 lack these


def load_sweep(folder: PathLike) -> Sweep:
    """Read what `sweep_study` or `coinfect sweep` wrote."""
    stored = read_result(folder, "sweep.json", FORMAT, set(_STORED) - _OPTIONAL)[0]
    path = Path(folder) / "sweep.zarr"
    try:
        return Sweep(
            **{key: stored[key] for key in _STORED if key in stored}, data=open_store(path)
        )
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path}: this result is missing or damaged. Run the command again."
        ) from None
