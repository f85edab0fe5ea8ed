"""The result of sampling, and its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, quote, warn
from ..model.expression import Expr
from ..solve.settings import read_times
from ..study.options import read_span
from ..study.study import Study
from ..support.document import Location
from ..support.files import PathLike, read_result, staged, to_json
from .bands import band_table, default_quantities, read_quantities
from .diagnostics import as_arviz, leave_one_out
from .predictive import extended, forecast_table, predictive_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_STORED = (
    "method", "converged", "parameters", "divergences", "failed_solves", "unidentified", "hold_out",
    "options", "warnings",
)  # fmt: skip


def stored_name(name: str) -> str:
    """NetCDF allows no slash, and ArviZ keeps two names for its axes."""
    return name.replace("/", "_") + "_" * (name in ("chain", "draw", "", "."))


@dataclass(frozen=True, eq=False)
class Posterior:
    """`posterior["beta"]` has the draws of one unknown, by chain and draw.

    Each of `parameters` has `mean`, `sd`, quantiles, `ess`, `ess_tail` and `r_hat`, and how far it
    moved from its prior: `shift`, in the prior's sds, and `contraction`, the share of variance lost.
    """

    method: str  # nuts, or the approximation laplace
    converged: bool
    parameters: dict[str, dict[str, Any]]
    divergences: int
    failed_solves: int
    unidentified: list[dict[str, Any]]
    hold_out: dict[str, dict[str, Any]]  # by series: rows, coverage_50, coverage_90, wis, baseline
    options: dict[str, Any]
    warnings: list[str]
    groups: dict[str, xr.Dataset]
    study: Study | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        Location("posterior").table({name: None}, self.parameters)
        return self.groups["posterior"][stored_name(name)].values

    @property
    def known_study(self) -> Study:
        if self.study is None:
            raise InputError(
                "This posterior was loaded without its study. Use load_posterior(folder, study)."
            )
        return self.study

    def points(self, count: int | None = None, study: Study | None = None) -> dict[str, np.ndarray]:
        """All draws, or `count` that are evenly spaced; with more than there are, some repeat."""
        flat = {
            u.name: self[u.name].reshape(-1, *u.shape) for u in (study or self.known_study).unknowns
        }
        total = len(next(iter(flat.values())))
        rows = np.arange(total) if count is None else np.arange(count) * total // count
        return {key: values[rows] for key, values in flat.items()}

    def matrix(self, group: str) -> np.ndarray:
        """By chain, draw, and every entry of the group's variables."""
        arrays = [v.values for _, v in sorted(self.groups[group].items())]
        return np.concatenate([a.reshape(*a.shape[:2], -1) for a in arrays], axis=2)

    def to_arviz(self) -> Any:
        """What `arviz.from_netcdf` gives for `posterior.nc`."""
        return as_arviz(self.groups)

    def to_pandas(self) -> pd.DataFrame:
        """A row of summaries for each unknown number. For a walk, `ess` and `r_hat` are its worst."""
        parts = []
        for name, summary in self.parameters.items():
            draws = self.groups["posterior"][stored_name(name)]
            marks = draws[draws.dims[2]].values.tolist() if draws.ndim > 2 else []
            labels = [f"{name}[{m if isinstance(m, str) else f't={m:g}'}]" for m in marks] or [name]
            columns = {k: v["values"] if isinstance(v, dict) else v for k, v in summary.items()}
            parts.append(pd.DataFrame({"parameter": labels, **columns}))
        return pd.concat(parts, ignore_index=True)

    def predictive(self, *, prior: bool = False) -> pd.DataFrame:
        """Quantiles of replicated data at each row, beside what was observed."""
        group = self.groups["prior_predictive" if prior else "posterior_predictive"]
        return predictive_table(
            self.known_study, [group[stored_name(name)].values for name in self.known_study.data]
        )

    def forecast(self, span: Any) -> pd.DataFrame:
        """Quantiles of each series' next rows, for a length of time past the end, or to a date."""
        length = read_span(span, self.known_study.calendar, Location("forecast"), ahead=True)
        return forecast_table(self.known_study, self.points(1000), length, self.options["seed"])

    def bands(self, *quantities: str, times: Any = None, draws: int = 256) -> pd.DataFrame:
        """Quantiles over time of compartments, flows, expressions, a disease's carriers, `r0` or `rt`.

        By default: each disease, the co-infected, R0, Rt and the walks. Past the end, walks keep walking.
        """
        study = self.known_study
        study.need_one_model("Bands")
        times = read_times(np.linspace(0, study.until, 121) if times is None else times)
        wanted = read_quantities(study.model, quantities, Location("bands")) or default_quantities(
            study.model
        )
        wanted |= (
            {}
            if quantities
            else {u.name: Expr("name", (), u.name) for u in study.unknowns if u.knots}
        )
        random = np.random.default_rng([self.options["seed"], 3])
        study, points = extended(
            study, self.points(Location("draws").count(draws)), times[-1], random
        )
        return band_table(study.model, points, wanted, times, study.settings)

    def plot(self) -> "Figure":
        """Each series' data against the posterior's predictions."""
        from ..display.inference_figures import plot_predictive

        return plot_predictive(self.known_study, self.predictive(), cut=self.options["hold_out"])

    def to_dict(self) -> dict[str, Any]:
        """What `posterior.json` holds."""
        return {"format": FORMAT} | {key: getattr(self, key) for key in _STORED}

    def save(self, folder: PathLike) -> None:
        """Write `posterior.nc` and `posterior.json`."""
        with staged(folder) as scratch:
            (scratch / "posterior.json").write_text(to_json(self.to_dict()), encoding="utf-8")
            xr.DataTree.from_dict(dict(self.groups)).to_netcdf(
                scratch / "posterior.nc", engine="h5netcdf"
            )

    def __repr__(self) -> str:
        state = (
            "Laplace approximation"
            if self.method == "laplace"
            else "converged"
            if self.converged
            else "NOT converged"
        )
        return f"<Posterior of {len(self.parameters)} parameters: {state}>"

    def _repr_html_(self) -> str:
        return f"<p>{repr(self)[1:-1]}</p>" + self.to_pandas().to_html(index=False, max_rows=40)


def load_posterior(folder: PathLike, study: Study | None = None) -> Posterior:
    """Read what `Posterior.save` or `coinfect sample` wrote. With its study, it predicts too."""
    stored, path = (
        read_result(folder, "posterior.json", FORMAT, _STORED)[0],
        Path(folder) / "posterior.nc",
    )
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError):
        raise InputError(
            f"{path}: this result is missing or damaged. Run the command again."
        ) from None
    shapes = {name: draws.shape[2:] for name, draws in groups["posterior"].items()}
    if study is not None and shapes != {stored_name(u.name): u.shape for u in study.unknowns}:
        raise InputError(
            f"{folder}: this posterior has other unknowns than {study.place}. Sample it again."
        )
    return Posterior(**{key: stored[key] for key in _STORED}, groups=groups, study=study)


def compare(posteriors: Mapping[str, Posterior] | Sequence[PathLike]) -> pd.DataFrame:
    """Rank studies of the same data by PSIS-LOO, the best first. Takes posteriors by name, or folders.

    `elpd` is the expected log predictive density. A `difference` of less than about twice its
    standard error settles nothing.
    """
    named = (
        posteriors
        if isinstance(posteriors, Mapping)
        else {str(f): load_posterior(f) for f in posteriors}
    )
    if len(named) < 2:
        raise InputError("A comparison needs two or more posteriors.")
    each, doubtful, first = {}, {}, None
    for name, posterior in named.items():
        data = np.concatenate(
            [v.values for _, v in sorted(posterior.groups["observed_data"].items())]
        )
        likelihoods = posterior.matrix("log_likelihood")
        first = first or (data, posterior.options["hold_out"])
        if (
            not np.array_equal(data, first[0], equal_nan=True)
            or posterior.options["hold_out"] != first[1]
        ):
            raise InputError(
                f"{quote(name)} was fitted to other rows than the first, so they cannot be compared."
            )
        if failed := int((~np.isfinite(likelihoods)).any(axis=2).sum()):
            raise InputError(
                f"{quote(name)} has no score, since {failed:,} of its draws have no likelihood. "
                'Sample it with method = "nuts", which rejects such draws.'
            )
        each[name], shapes = leave_one_out(posterior.matrix("posterior"), likelihoods)
        doubtful[name] = int((shapes > 0.7).sum())
        if doubtful[name] or not posterior.converged:
            reason = (
                f"{doubtful[name]} rows have a Pareto k above 0.7"
                if doubtful[name]
                else "it is no converged sample"
            )
            warn(f"The score of {quote(name)} may be too high: {reason}.")
    order = sorted(each, key=lambda name: -each[name].sum())

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(len(values) * values.var()))

    rows = [
        (name, each[name].sum(), error(each[name]), gap.sum(), error(gap), doubtful[name])
        for name in order
        for gap in [each[name] - each[order[0]]]
    ]
    return pd.DataFrame(
        rows,
        columns=[
            "study",
            "elpd",
            "standard_error",
            "difference",
            "difference_error",
            "doubtful_rows",
        ],
    )
