"""`analyse`: the threshold results of a model, in one object."""

import html
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import warn
from ..model.model import Model
from .dynamics import Dynamics
from .equilibria.equilibrium import (
    SEARCH,
    Equilibrium,
    default_starts,
    endemic_equilibria,
    free_equilibrium,
)
from .equilibria.invasion import invasion_numbers
from .reproduction.by_disease import r0_by_disease
from .reproduction.threshold import assumptions, check_model, self_sustaining, with_elasticities

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Analysis:
    """A number that is not defined is None, and for an invasion number `invasion_notes` says why.

    Where infection sustains itself, as in a reservoir, `r0` is NaN and `r0_note` says why.
    """

    model: Model
    at: float
    r0: float
    r0_elasticities: dict[str, float]
    r0_by_disease: dict[str, float | None]
    invasion: dict[str, float | None]
    invasion_notes: dict[str, str]
    disease_free_state: dict[str, float]
    equilibria: list[Equilibrium]
    search: str  # how the equilibria were sought
    assumptions: list[str]
    r0_note: str = ""

    def to_dict(self) -> dict[str, Any]:
        """What `coinfect analyse --json` prints."""
        listed = [equilibrium.to_dict() for equilibrium in self.equilibria]
        return vars(self) | {"model": self.model.name, "equilibria": listed}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each equilibrium: its kind and stability, then its compartments."""
        import pandas as pd

        rows = [
            [e.kind, ", ".join(e.diseases), e.stable, e.growth, *e.state.values()]
            for e in self.equilibria
        ]
        columns = ["kind", "diseases", "stable", "growth", *self.disease_free_state]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="equilibrium"), columns)

    def _repr_html_(self) -> str:
        headline = html.escape(self.r0_note) or f"R0 = {self.r0:.6g}"
        return f"<p>{headline}</p>{self.to_pandas().to_html(max_cols=24)}"

    def plot(self) -> "Figure":
        """The elasticities of R0 that are not zero."""
        from ..display.threshold_figures import plot_elasticities

        return plot_elasticities(self)

    def __repr__(self) -> str:
        return (
            f"<Analysis of {self.model.name}: R0 {self.r0:.6g}, {len(self.equilibria)} equilibria>"
        )


def analyse(model: Model, *, at: float = 0.0) -> Analysis:
    """R0 and its elasticities, each disease's own numbers, the equilibria, and what all assume."""
    check_model(model, at)
    dynamics = Dynamics(model, at)
    starts = default_starts(dynamics)
    with ThreadPoolExecutor(1) as pool:  # one compiles while the other searches
        search = pool.submit(endemic_equilibria, dynamics, starts)
        result, elasticities = with_elasticities(model, at)
        found = [free_equilibrium(dynamics, result.free.state), *search.result()]
    for number, equilibrium in enumerate(found, 1):
        if abs(equilibrium.growth) <= equilibrium.spectrum.rounding:
            warn(
                f"Equilibrium {number} has an eigenvalue with real part 0, so eigenvalues cannot "
                "settle its stability. It lies at a threshold, or in a continuum of equilibria."
            )
    invasion, notes = invasion_numbers(dynamics, found)
    if (
        len(invasion) > 1
        and all((x or 0) > 1 for x in invasion.values())
        and len(found[-1].diseases) < len(invasion)
    ):
        warn(
            "Each disease can invade the others, so the search has probably missed an equilibrium with all of them."
        )
    return Analysis(
        model,
        at,
        float(result.r0),
        elasticities,
        r0_by_disease(dynamics, found[0].vector),
        invasion,
        notes,
        found[0].state,
        found,
        SEARCH.format(starts=starts),
        assumptions(model, result, at),
        f"R0 is not defined: {account}" if (account := self_sustaining(model, result)) else "",
    )
