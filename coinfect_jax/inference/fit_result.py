"""The result of a fit, and its files."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..likelihood.problem import Point, Prediction, Problem
from ..model.model import Model
from ..model.schedule import as_array
from ..study.study import Study
from ..support.files import PathLike, read_result, staged, to_csv, to_json
from .optimise import Minimum

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
_STORED = (
    "negative_log_likelihood", "converged", "estimates", "standard_errors", "rows", "starts", "seed",
    "warnings", "unidentified",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimated schedule is `{"times": [...], "values": [...]}`; a missing error is NaN."""

    negative_log_likelihood: float
    converged: bool
    estimates: dict[str, Any]
    standard_errors: dict[str, Any]
    fitted: "pd.DataFrame"  # series, start, end, observed, expected
    rows: dict[str, dict[str, Any]]  # for each series, those used and those left out
    starts: list[dict[str, Any]]  # where each ended, the best first; empty if only evaluated
    seed: int
    warnings: list[str]
    unidentified: list[dict[str, Any]]  # the combinations that the data cannot tell apart
    study: Study | None = None
    minima: list[Minimum] = field(default_factory=list, repr=False)

    @property
    def model(self) -> Model:
        """The study's model at the estimates."""
        return self.known_study.model_at(self.point)

    @property
    def known_study(self) -> Study:
        if self.study is None:
            raise InputError("This fit was loaded without its study. Use load_fit(folder, study).")
        return self.study

    @property
    def point(self) -> Point:
        values = self.estimates
        return {
            u.name: as_array(values[u.name]["values"] if u.knots else values[u.name])
            for u in self.known_study.unknowns
        }

    def plot(self) -> "Figure":
        """Each series' data against the fit."""
        from ..display.inference_figures import plot_fit

        expected = {name: rows["expected"] for name, rows in self.fitted.groupby("series")}
        return plot_fit(
            self.known_study, {name: np.asarray(expected[name]) for name in self.known_study.data}
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each unknown number: parameter, estimate, standard_error."""
        import pandas as pd

        def flat(table: dict[str, Any]) -> list[float]:
            return [
                x
                for v in table.values()
                for x in np.ravel(v["values"] if isinstance(v, dict) else v).tolist()
            ]

        columns = {"estimate": flat(self.estimates), "standard_error": flat(self.standard_errors)}
        return pd.DataFrame({"parameter": self.known_study.problem.labels, **columns})

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(index=False, max_rows=40) if self.study else ""
        return f"<p>{repr(self)[1:-1]}</p>{table}"

    def to_dict(self) -> dict[str, Any]:
        """What `fit.json` holds."""
        return {"format": FORMAT} | {key: getattr(self, key) for key in _STORED}

    def save(self, folder: PathLike) -> None:
        """Write `fit.json` and `fitted.csv`."""
        with staged(folder) as scratch:
            (scratch / "fit.json").write_text(to_json(self.to_dict()), encoding="utf-8")
            (scratch / "fitted.csv").write_text(to_csv(self.fitted), encoding="utf-8")

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged" if self.starts else "evaluated"
        return f"<Fit: {state}, negative log-likelihood {self.negative_log_likelihood:.2f}>"


def load_fit(folder: PathLike, study: Study | None = None) -> Fit:
    """Read what `Fit.save` or `coinfect fit` wrote. With its study, `model` works too."""
    stored, fitted = read_result(folder, "fit.json", FORMAT, _STORED, "fitted.csv")
    if study is not None:
        shapes = {
            k: np.shape(v["values"] if isinstance(v, dict) else v)
            for k, v in stored["estimates"].items()
        }
        if shapes != {u.name: u.shape for u in study.unknowns}:
            raise InputError(
                f"{folder}: this fit has other unknowns than {study.place}. Fit it again."
            )
    return Fit(**{key: stored[key] for key in _STORED}, fitted=fitted, study=study)


def named_values(problem: Problem, point: Point) -> dict[str, Any]:
    values = {u.name: np.asarray(point[u.name]).tolist() for u in problem.unknowns}
    walks = {
        u.name: {"times": list(u.knots), "values": values[u.name]}
        for u in problem.unknowns
        if u.knots
    }
    return values | walks


def expected_values(problem: Problem, prediction: Prediction) -> list[np.ndarray]:
    """In the units of the data: a binomial's share is multiplied by its trials."""
    return [
        np.asarray(mean) * (np.asarray(parameter) if rows.noise == "binomial" else 1.0)
        for rows, mean, parameter in zip(problem.rows, *prediction[:2], strict=True)
    ]


def fitted_table(study: Study, prediction: Prediction) -> "pd.DataFrame":
    import pandas as pd

    parts = [
        series.to_pandas()
        .rename(columns={"value": "observed"})
        .assign(series=name, expected=expected)
        for (name, series), expected in zip(
            study.data.items(), expected_values(study.problem, prediction), strict=True
        )
    ]
    return pd.concat(parts, ignore_index=True)[["series", "start", "end", "observed", "expected"]]


def row_counts(study: Study) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "used": len(series),
            "suppressed": int(series.suppressed.sum()),
            "left_out": series.left_out,
            "simulated": series.simulated,
        }
        for name, series in study.data.items()
    }


def describe_rows(counts: dict[str, Any]) -> str:
    """One series' entry of `Fit.rows`, as a phrase."""
    text = f"{counts['used']:,} {'simulated ' * counts['simulated']}rows used"
    if counts["suppressed"]:
        text += f" ({counts['suppressed']:,} of them suppressed counts, as intervals)"
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in counts["left_out"].items())
    return f"{text}, {sum(counts['left_out'].values()):,} left out" + (
        f" ({reasons})" if reasons else ""
    )
