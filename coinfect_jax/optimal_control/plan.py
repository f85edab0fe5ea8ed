"""The result of optimal control, and its files."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import pandas as pd

from ..core.schedule import Schedule
from ..study.made_from import made_from
from ..study.outcomes import avertable
from ..study.study import Study
from ..support.backends import display
from ..support.files import PathLike, to_csv, to_json
from ..support.results import publishing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1


class Strategy(TypedDict):
    """The best plan with only some of the controls."""

    strategy: str
    controls: list[str]
    objective: float
    cost: float
    averted: float
    outcomes_averted: dict[str, float]
    status: NotRequired[str]  # these are there once the strategies have been compared
    icer: NotRequired[float | None]
    acer: NotRequired[float | None]
    iar: NotRequired[float | None]


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of `control`. With draws, every cost, trajectory and co-state is the mean over them.

    Attributes:
        status: `"optimal"`, `"infeasible"` or `"not converged"`.
        converged: Whether it is optimal.
        objective: The cost that was minimised.
        objective_without: That cost without control.
        spending: The part of it that the budget limits.
        effect: What the strategies avert.
        shape: Of the controls between their times: `"linear"` or `"step"`.
        pontryagin_residual: How far the controls are from Pontryagin's condition, as a share of
            their range: the root mean square over time.
        limits: For the budget and each ceiling, its `limit` and the level `reached`.
        strategies: In order of cost, each with `strategy`, `controls`, `objective`, `cost`, `averted`,
            `outcomes_averted` and `status`; `icer` and `acer`, its incremental and average
            cost-effectiveness ratios; and `iar`, the infections averted for each recovery.
        draws: How many sets of parameter values the costs are averaged over, or 0.
        source: In words, where the values come from.
        warnings: What needs a second look.
        controls: Each control over time.
        costates: What one more person in each compartment adds to the cost, over time.
        optimality: For each control, the Hamiltonian's slope dH/du and the residual.
        trajectories: The compartments by time, and by `plan`: `"with"` or `"without"`.
        study: The study that was planned for.
    """

    status: str
    converged: bool
    objective: float
    objective_without: float
    spending: float
    effect: str
    shape: str
    pontryagin_residual: float
    limits: dict[str, dict[str, float]]
    strategies: list[Strategy]
    draws: int
    source: str
    warnings: list[str]
    controls: pd.DataFrame
    costates: pd.DataFrame
    optimality: pd.DataFrame
    trajectories: pd.DataFrame
    study: Study

    @property
    def schedules(self) -> dict[str, Schedule]:
        """For `model.set`, or a scenario's `set`."""
        return {
            key: Schedule(self.controls["time"], self.controls[key], self.shape)
            for key in self.controls.columns[1:]
        }

    def to_pandas(self) -> pd.DataFrame:
        """The strategies, in order of cost. `NAME averted` is the fall in each outcome."""
        rows = []
        for strategy in self.strategies:
            row = dict(strategy)
            del row["controls"], row["outcomes_averted"]
            for name, value in strategy["outcomes_averted"].items():
                row[f"{name} averted"] = value
            rows.append(row)
        return pd.DataFrame(rows)

    def comparison(self) -> pd.DataFrame:
        """`to_pandas`, with `change in NAME` for each outcome that counts no infections or deaths."""
        table = self.to_pandas()
        if not self.strategies:
            return table
        counted = avertable(self.study.model, self.study.outcomes)
        for name in self.study.outcomes:
            if name not in counted:
                # A bare minus sign would turn 0 into -0.
                table[f"change in {name}"] = 0 - table.pop(f"{name} averted")
        return table

    def plot(self) -> "Figure":
        """The controls over time."""
        return display.plot_controls(self)

    def plot_epidemic(self) -> "Figure":
        """Each compartment, with the plan and without it."""
        return display.plot_epidemic(self)

    def plot_frontier(self) -> "Figure":
        """Each strategy's cost against what it averts. The line joins the efficient ones."""
        return display.plot_frontier(self)

    def to_dict(self) -> dict[str, Any]:
        """What `control.json` holds."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"format": FORMAT, "made_from": made_from(self.study)} | {
            k: v for k, v in values.items() if not isinstance(v, pd.DataFrame | Study)
        }

    def save(self, folder: PathLike) -> None:
        """Write `control.json`, `controls.csv`, `costates.csv` and `optimality.csv`.

        Args:
            folder: Where to write. It is made if need be.

        Raises:
            InputError: If the folder cannot be written.
        """
        with publishing(folder) as scratch:
            (scratch / "control.json").write_text(to_json(self.to_dict()), encoding="utf-8")
            for name in ("controls", "costates", "optimality"):
                (scratch / f"{name}.csv").write_text(to_csv(getattr(self, name)), encoding="utf-8")

    def __repr__(self) -> str:
        return f"<Plan: {self.status}, objective {self.objective:.6g} against {self.objective_without:.6g} without>"

    def _repr_html_(self) -> str:
        return f"<p>{repr(self)[1:-1]}</p>" + self.comparison().to_html(index=False)
