"""The result of a study's sweep, and its files."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, NotApplicableError, unknown
from ..support.backends import display
from ..support.files import PathLike, read_result
from ..support.results import MadeFrom
from .store import FORMAT, open_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(TypedDict):
    """An outcome in a scenario, and the baseline less it. Each has a mean, low, median and high."""

    value: dict[str, float]
    averted: dict[str, float]


class PrccOverTime(TypedDict):
    times: list[float]
    prcc: dict[str, list[float]]  # by parameter


class SobolIndices(TypedDict):
    """Of one outcome, by parameter."""

    first: dict[str, float]
    total: dict[str, float]
    first_intervals: dict[str, list[float]]
    total_intervals: dict[str, list[float]]


def baseline(data: xr.Dataset, name: str) -> xr.DataArray:
    return data[name].isel(scenario=0, missing_dims="ignore")


@dataclass(frozen=True, eq=False)
class Sweep:
    """The result of `sweep_study`. Indices are by outcome, then parameter, and intervals hold 95%.

    Attributes:
        design: How the runs were chosen, such as `"lhs"` for a Latin hypercube.
        source: In words, where the draws, or the values that are not varied, come from.
        seed: The design's seed.
        varied: The name in `data` of each varied parameter.
        runs: How many runs each scenario has.
        failed: In how many of them a solve failed.
        outcomes: Each outcome's `mean`, `low`, `median` and `high` in the baseline.
        scenarios: By scenario and outcome, those four for its `value` and for what is `averted`.
        prcc: The partial rank correlation coefficients.
        prcc_intervals: Their intervals.
        prcc_p_values: Their two-sided p-values.
        prcc_over_time: For each kept trajectory, the `times`, and each parameter's `prcc` at them.
        sobol: For a Sobol design, the indices `first` and `total`, with `first_intervals` and
            `total_intervals`.
        warnings: What needs a second look.
        data: Every run's parameters, outcomes and kept trajectories, read as they are used.
        undefined: For each outcome, how many runs have no value, with no failed solve to blame.
        avertable: The outcomes that count infections or deaths.
        made_from: Digests of the model, the priors and the data, by which a changed study is noticed.
    """

    design: str
    source: str
    seed: int
    varied: dict[str, str]
    runs: int
    failed: int
    outcomes: dict[str, dict[str, float]]
    scenarios: dict[str, dict[str, Comparison]]
    prcc: dict[str, dict[str, float]]
    prcc_intervals: dict[str, dict[str, list[float]]]
    prcc_p_values: dict[str, dict[str, float]]
    prcc_over_time: dict[str, PrccOverTime]
    sobol: dict[str, SobolIndices]
    warnings: list[str]
    data: xr.Dataset
    undefined: dict[str, int] = field(default_factory=dict)
    avertable: list[str] = field(default_factory=list)
    made_from: MadeFrom | None = None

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
                if self.sobol:
                    sobol = self.sobol[outcome]
                    row["first"] = sobol["first"][name]
                    row["first_low"], row["first_high"] = sobol["first_intervals"][name]
                    row["total"] = sobol["total"][name]
                    row["total_low"], row["total_high"] = sobol["total_intervals"][name]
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
        """`name` if it is an outcome, or for None the first. Otherwise raises `InputError`."""
        if name is not None and name not in self.outcomes:
            raise InputError(unknown("outcome", name, self.outcomes))
        return name or next(iter(self.outcomes))

    def grid(self, outcome: str | None = None) -> xr.DataArray:
        """For a grid design, an outcome with an axis for each parameter, as `plot_contours` takes it.

        Args:
            outcome: By default, the first.

        Raises:
            NotApplicableError: If the design is not a grid.
            InputError: If there is no such outcome.
        """
        if self.design != "grid":
            raise NotApplicableError(f'This sweep\'s design is {self.design}. Use design = "grid".')
        outcome = self.outcome_name(outcome)
        axes = {name: np.unique(self.data[column]) for name, column in self.varied.items()}
        values = baseline(self.data, outcome).values.reshape([len(axis) for axis in axes.values()])
        return xr.DataArray(values, axes, list(axes), name=outcome)

    def plot(self, outcome: str | None = None, index: str = "prcc") -> "Figure":
        """Bars of each parameter's sensitivity index, with their intervals.

        Args:
            outcome: By default, the first.
            index: `"prcc"`, or Sobol's `"first"` or `"total"`.

        Raises:
            NotApplicableError: If the sweep does not have that index.
            InputError: If there is no such outcome.
        """
        return display.plot_indices(self, outcome, index)

    def plot_over_time(self, kept: str) -> "Figure":
        """A heat map of a kept trajectory's PRCC, by parameter and time.

        Args:
            kept: An entry of `keep` in `[sweep]`.

        Raises:
            InputError: If that trajectory was not kept.
        """
        return display.plot_prcc_over_time(self, kept)

    def __repr__(self) -> str:
        return f"<Sweep: {self.runs:,} runs of design {self.design}, {self.failed:,} failed>"

    def _repr_html_(self) -> str:
        tables = self.comparisons() if self.scenarios else [self.to_pandas()]
        return f"<p>{self.runs:,} runs, {self.failed:,} failed</p>" + "".join(
            table.to_html(index=False, max_rows=40) for table in tables if len(table)
        )


_STORED = [entry.name for entry in fields(Sweep) if entry.name != "data"]
_OPTIONAL = {"undefined", "avertable", "made_from"}  # older files of format 1 lack these


def load_sweep(folder: PathLike) -> Sweep:
    """Read what `sweep_study` or `coinfect sweep` wrote.

    Args:
        folder: The one that holds `sweep.json` and `sweep.zarr`.

    Returns:
        The sweep. Its runs stay on disk until they are used.

    Raises:
        InputError: If a file is missing, damaged, or of a later format.
    """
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
