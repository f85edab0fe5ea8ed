"""A backtest's forecasts, their scores, and the files that hold them."""

import datetime as dt
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..errors import listing
from ..likelihood.observation import Observation
from ..study.made_from import made_from
from ..study.options import BacktestOptions
from ..study.study import Study
from ..support.backends import display
from ..support.files import PathLike, to_csv, to_json
from ..support.results import publishing
from .periods import periods_before
from .predictive import LEVELS, Scores, score_of_quantiles
from .scores import QUANTILES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
Status = Literal["converged", "not converged", "failed"]


class Forecast(NamedTuple):
    """Of one series from one origin. The quantiles are at `LEVELS`, along the first axis."""

    observation: Observation
    rows: np.ndarray  # their positions in the series
    horizons: np.ndarray  # 1 for the first period that ends after the origin
    quantiles: np.ndarray
    baseline: np.ndarray


class Origin(NamedTuple):
    """One refit."""

    time: float
    status: Status
    reason: str  # why it failed
    failed_draws: int
    estimates: dict[str, float]  # of the unknowns that are single numbers
    forecasts: list[Forecast]


class Skill(Scores):
    """The scores of some rows, with the baseline's mean score and the ratio of the two."""

    rows: int
    baseline_wis: float
    relative_wis: float


class _Horizon(TypedDict):
    horizon: int


class HorizonSkill(_Horizon, Skill):
    """The scores of the rows that lie this many periods ahead."""


class SeriesSkill(Skill):
    """The scores of a whole series."""

    by_horizon: list[HorizonSkill]


def _skill(rows: pd.DataFrame) -> Skill:
    wis, baseline = float(rows["wis"].mean()), float(rows["baseline_wis"].mean())
    return {
        "rows": len(rows),
        "coverage_50": float(rows["observed"].between(rows["q25"], rows["q75"]).mean()),
        "coverage_90": float(rows["observed"].between(rows["q05"], rows["q95"]).mean()),
        "wis": wis,
        "baseline_wis": baseline,
        "relative_wis": wis / baseline if baseline else math.nan,
    }


@dataclass(frozen=True, eq=False)
class Backtest:
    """Forecasts from past origins, scored against what was then reported.

    Attributes:
        study: The study that was refitted.
        options: The number of origins, the horizon, the draws and their seed.
        method: Of the fits: `marginal` or `mode`.
        origins: Each one's `time`, its `estimates`, and its `status`: `converged`, `not converged`,
            or `failed` with a `reason`.
    """

    study: Study
    options: BacktestOptions
    method: str
    origins: list[Origin]

    @property
    def converged(self) -> bool:
        """Whether the fit at every origin did."""
        return all(origin.status == "converged" for origin in self.origins)

    @functools.cached_property
    def rows(self) -> pd.DataFrame:
        """Each row that was forecast, with what was observed, five quantiles, and both scores."""
        parts = []
        for origin in self.origins:
            for o, rows, horizons, quantiles, baseline in origin.forecasts:
                observed = o.series.values[rows]
                columns = {
                    "series": o.name,
                    "origin": origin.time,
                    "horizon": horizons,
                    "end": o.series.end[rows],
                    "time": (o.start + o.stop)[rows] / 2,
                    "observed": observed,
                    **{key: quantiles[abs(LEVELS - q).argmin()] for key, q in QUANTILES.items()},
                    "wis": score_of_quantiles(quantiles, observed),
                    "baseline_wis": score_of_quantiles(baseline, observed),
                }
                parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    @functools.cached_property
    def series(self) -> dict[str, SeriesSkill]:
        """By name: `rows`, `coverage_50`, `coverage_90`, `wis`, `relative_wis`, and those `by_horizon`."""
        found: dict[str, SeriesSkill] = {}
        for name, rows in self.rows.dropna(subset="observed").groupby("series", sort=False):
            by_horizon: list[HorizonSkill] = [
                {"horizon": horizon, **_skill(rows[rows["horizon"] == horizon])}
                for horizon in np.unique(rows["horizon"]).tolist()
            ]
            found[str(name)] = {**_skill(rows), "by_horizon": by_horizon}
        return found

    @property
    def forecasts(self) -> pd.DataFrame:
        """The 23 quantiles of each row, in the hubverse's columns."""
        parts = []
        for origin in self.origins:
            for forecast in origin.forecasts:
                o, rows, horizons, quantiles, _ = forecast
                columns = {
                    "origin_date": self._origin_date(origin, forecast),
                    "target": o.name,
                    "horizon": horizons.repeat(len(LEVELS)),
                    "target_end_date": o.series.end[rows].repeat(len(LEVELS)),
                    "output_type": "quantile",
                    "output_type_id": np.tile(LEVELS.round(3), len(rows)),
                    "value": quantiles.T.ravel(),
                }
                parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def _origin_date(self, origin: Origin, forecast: Forecast) -> pd.Timestamp | float:
        """The hubverse's rule is that a target is the origin plus `horizon` whole periods.

        So an origin in midweek is dated by the last week that had ended, which is all that it saw.
        """
        series = forecast.observation.series
        ends = series.end[: forecast.rows[-1] + 1]
        start = periods_before(ends, forecast.rows[0], int(forecast.horizons[0]))
        if start is not None:
            return start
        if series.unit == "number":
            return origin.time
        # A prevalence is taken as its day begins, so a fit sees that of the next date too.
        seen = origin.time + forecast.observation.is_stock * self.study.calendar.day
        return pd.Timestamp(self._when(seen))

    def _when(self, time: float) -> str:
        """The last day that has ended by then, or without a calendar the time itself."""
        calendar = self.study.calendar
        if calendar.start is None:
            return f"{calendar.unit} {time:g}"
        return str(calendar.start + dt.timedelta(math.floor(time / calendar.day + 1e-6) - 1))

    @property
    def warnings(self) -> list[str]:
        """What went wrong at any origin, and the series that have no score."""
        notes = []
        for origin in self.origins:
            at = f"The backtest's origin at {self._when(origin.time)}"
            if origin.status == "failed":
                notes.append(f"{at} failed, so the scores leave out its rows. {origin.reason}")
            elif origin.status == "not converged":
                notes.append(
                    f"{at} has a fit that did not converge. Its forecast, from where the search "
                    "stopped, is scored with the rest. Try more [fit] starts, or firmer priors."
                )
            if origin.failed_draws:
                notes.append(f"{at} leaves out {origin.failed_draws:,} draws that failed.")
        if unscored := [name for name in self.study.data if name not in self.series]:
            notes.append(
                f"The backtest has no score for {listing(unscored)}. A series needs two rows up to "
                "an origin, and one in the horizon after it."
            )
        return notes

    @property
    def headline(self) -> str:
        """The design, in words."""
        return (
            f"Forecasts {self.options.horizon:g} {self.study.calendar.unit}s ahead, from "
            f"{len(self.origins)} origins"
        )

    def to_pandas(self) -> pd.DataFrame:
        """The scores of each series at each horizon, and then at `all`."""
        table = [
            {"series": name, "horizon": "all", **part}
            for name, whole in self.series.items()
            for part in (*whole["by_horizon"], whole)
        ]
        return pd.DataFrame(table).drop(columns="by_horizon", errors="ignore")

    def plot(self) -> "Figure":
        """For each series, the forecasts over the data, and the scores by horizon."""
        scores = self.to_pandas()
        return display.plot_backtest(self.study, self.rows, scores[scores["horizon"] != "all"])

    def _as_stored(self, origin: Origin) -> dict[str, object]:
        stored: dict[str, object] = {"date": None, **origin._asdict()}
        del stored["forecasts"]  # they have a file of their own
        if self.study.calendar.start:
            stored["date"] = self._when(origin.time)
        return stored

    def save(self, folder: PathLike) -> None:
        """Write `backtest.json` and `forecasts.csv`, both or neither.

        Args:
            folder: Where they go. It is made if need be.

        Raises:
            InputError: The folder cannot be written.
        """
        stored = {
            "format": FORMAT,
            "series": self.series,
            "converged": self.converged,
            "method": self.method,
            "options": self.options._asdict(),
            "origins": [self._as_stored(origin) for origin in self.origins],
            "warnings": self.warnings,
            "made_from": made_from(self.study),
        }
        with publishing(folder) as scratch:
            (scratch / "backtest.json").write_text(to_json(stored), encoding="utf-8")
            (scratch / "forecasts.csv").write_text(to_csv(self.forecasts), encoding="utf-8")

    def __repr__(self) -> str:
        return display.headed_table(self.headline, self.to_pandas())
