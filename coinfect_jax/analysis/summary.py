"""`analyse`: the threshold results of a model, in one object."""

import html
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ..core import features
from ..core.forcing import forcing
from ..core.model import Model
from ..errors import NotApplicableError, warn
from ..support.backends import display
from ..support.progress import Progress
from .dynamics import Dynamics
from .equilibria.equilibrium import (
    SEARCH,
    Equilibrium,
    check_searchable,
    default_starts,
    every_equilibrium,
    free_equilibrium,
)
from .equilibria.faces import CUT_SHORT, faces_of
from .equilibria.invasion import invasion_numbers
from .reproduction.by_disease import elasticities_by_disease, r0_by_disease
from .reproduction.periodic import periodic
from .reproduction.remarks import conditions_left_out, far_from_the_start
from .reproduction.threshold import (
    assumptions,
    check_model,
    elasticities_at,
    held_at,
    self_sustaining,
    threshold_or_growth,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Analysis:
    """The threshold results of a model. A number that is not defined is None.

    Attributes:
        model: What was analysed.
        at: The time at which schedules and `t` were held.
        r0: The basic reproduction number. NaN where infection sustains itself, as in a reservoir.
        r0_elasticities: p/R0 times dR0/dp, by parameter.
        r0_by_disease: The R0 of each disease's sub-model.
        invasion: Each disease's invasion number.
        invasion_notes: Where each was taken, or why there is none.
        disease_free_state: The disease-free equilibrium, by compartment.
        equilibria: That one, then those with one disease, then those with several.
        search: How they were sought.
        assumptions: What was taken for granted, in sentences.
        r0_note: Why `r0` is NaN, if it is.
        r0_elasticities_by_disease: Those of each sub-model's R0.
        period: Of all that depends on time, if it has one. The next four are None without it.
        r0_periodic: The R0 over that period, which decides whether infection can invade.
        r0_periodic_by_disease: That of each sub-model.
        r0_periodic_elasticities: By parameter.
        r0_periodic_elasticities_by_disease: By disease and parameter.
        start_note: If the run starts so far from the disease-free state that R0 does not describe
            its first outbreak, a remark on that. It is among the `assumptions` too.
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
    search: str
    assumptions: list[str]
    r0_note: str = ""
    r0_elasticities_by_disease: dict[str, dict[str, float]] = field(default_factory=dict)
    period: float | None = None
    r0_periodic: float | None = None
    r0_periodic_by_disease: dict[str, float | None] | None = None
    r0_periodic_elasticities: dict[str, float] | None = None
    r0_periodic_elasticities_by_disease: dict[str, dict[str, float]] | None = None
    start_note: str = ""

    @property
    def held(self) -> str:
        """Words such as " at t = 0" for a model that depends on time, and otherwise none."""
        return held_at(self.model, self.at)

    def to_dict(self) -> dict[str, object]:
        """What `coinfect analyse --json` prints."""
        listed = [equilibrium.to_dict() for equilibrium in self.equilibria]
        given = {k: v for k, v in vars(self).items() if self.period or "period" not in k}
        return given | {"model": self.model.name, "equilibria": listed}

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
        headline = html.escape(self.r0_note) or f"R0{self.held} = {self.r0:.6g}"
        if self.period:
            headline = f"Periodic R0 = {self.r0_periodic:.6g}. {headline}"
        return f"<p>{headline}</p>{self.to_pandas().to_html(max_cols=24)}"

    def plot(self) -> "Figure":
        """The elasticities of R0 that are not zero."""
        return display.plot_elasticities(self)

    def __repr__(self) -> str:
        number = (
            f"periodic R0 {self.r0_periodic:.6g}" if self.period else f"R0 {self.r0:.6g}{self.held}"
        )
        return f"<Analysis of {self.model.name}: {number}, {len(self.equilibria)} equilibria>"


def _doubt_the_search(found: list[Equilibrium], invasion: dict[str, float | None]) -> None:
    for number, equilibrium in enumerate(found, 1):
        if abs(equilibrium.growth) <= equilibrium.spectrum.rounding:
            warn(
                f"Equilibrium {number} has an eigenvalue with real part 0, so eigenvalues cannot "
                "settle its stability. It lies at a threshold, or in a continuum of equilibria."
            )
    can_all_invade = len(invasion) > 1 and all((x or 0) > 1 for x in invasion.values())
    if can_all_invade and len(found[-1].diseases) < len(invasion):
        warn(
            "Each disease can invade the others, so the search has probably missed an equilibrium with all of them."
        )


def analyse(model: Model, *, at: float = 0.0, progress: bool = False) -> Analysis:
    """R0 and its elasticities, each disease's own numbers, the equilibria, and what all assume.

    Args:
        model: It must list its `diseases`.
        at: The time at which schedules and `t` are held.
        progress: Whether to show progress on standard error, once two seconds have passed.

    Raises:
        NotApplicableError: If the model has no disease-free equilibrium, or is past the limit of size.

    Examples:
        >>> analysis = cj.analyse(cj.load("tb_covid"))
        >>> list(analysis.r0_by_disease), analysis.equilibria[0].kind
        (['tb', 'covid'], 'disease-free')
    """
    features.check(model, features.ANALYSIS_OF_R0)
    check_model(model, at)
    with Progress("Analysing", 2, progress, delay=2) as bar:
        if not (period := forcing(model).period):
            return _with_rates_held(model, at, bar)
        try:
            held = _with_rates_held(model, at, bar)
        except NotApplicableError as error:  # as when no mosquitoes hatch at that time of year
            note = f"With the rates held at t = {at:g}: {error}"
            held = Analysis(model, at, np.nan, {}, {}, {}, {}, {}, [], "", [], note)
        bar.note("over the period")
        cycle = periodic(model, period)
    return replace(
        held,
        period=period,
        r0_periodic=cycle.r0,
        r0_periodic_by_disease=cycle.by_disease,
        r0_periodic_elasticities=cycle.elasticities,
        r0_periodic_elasticities_by_disease=cycle.elasticities_by_disease,
    )


def _with_rates_held(model: Model, at: float, bar: Progress) -> Analysis:
    dynamics = Dynamics(model, at)
    starts = default_starts(dynamics)
    search, is_searched = SEARCH.format(starts=starts), True
    try:
        check_searchable(model)
    except NotApplicableError as limit:
        search, is_searched = str(limit), False
        warn(search)
    result = threshold_or_growth(model, at)
    account = self_sustaining(model, result)
    elasticities = {} if account else elasticities_at(model, at, result)
    bar.advance()
    if is_searched:
        faces = faces_of(dynamics)
        if not faces.is_complete:
            warn(CUT_SHORT)
            search += f" {CUT_SHORT}"
        found = every_equilibrium(dynamics, result.free.state[0], faces, starts, bar)
        invasion, notes = invasion_numbers(dynamics, found)
    else:
        found = [free_equilibrium(dynamics, result.free.state[0], [])]
        invasion = dict.fromkeys(model.diseases)
        notes = dict.fromkeys(model.diseases, "Not found: no endemic equilibrium was sought.")
    alone = r0_by_disease(dynamics.system(), found[0].vector[None])
    bar.advance()
    _doubt_the_search(found, invasion)

    remarks = conditions_left_out(model.diagram, np.asarray(result.imported[0]))
    for remark in remarks:
        warn(remark)
    if start_note := far_from_the_start(dynamics.system(), float(result.r0[0])):
        remarks.append(start_note)
    return Analysis(
        model,
        at,
        float(result.r0[0]),
        elasticities,
        {disease: None if np.isnan(x[0]) else float(x[0]) for disease, x in alone.items()},
        invasion,
        notes,
        found[0].state,
        found,
        search,
        assumptions(model, result, at) + remarks,
        f"R0 is not defined: {account}" if account else "",
        elasticities_by_disease(dynamics.system(), result.free),
        start_note=start_note,
    )
