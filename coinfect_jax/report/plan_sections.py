"""The report's section on optimal control."""

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from ..display.labels import symbol
from ..display.plotting import plot_series
from .page import Page, show

if TYPE_CHECKING:
    from ..optimal_control.plan import Plan


def add_plan(page: Page, plan: "Plan") -> None:
    from ..optimal_control.economics import effect_warnings

    section, study = page.section("Control"), plan.study
    kind = (
        "The optimal plan"
        if plan.converged
        else f"The plan is {plan.status}. Where the search stopped, it"
    )
    page.findings.append(
        f"{kind} costs {show(plan.objective)}, against {show(plan.objective_without)} without control."
    )
    averaged = f", averaged over {plan.draws} draws from {plan.source}" if plan.draws else ""
    section.text(
        f"The cost is the integral of {study.known_control.cost}{averaged}. Status: {plan.status}."
    )
    section.figure("controls", plan.plot(), plan.controls, "The controls over time.")
    if plan.limits:
        section.table(
            pd.DataFrame([{"quantity": name, **row} for name, row in plan.limits.items()])
        )
    section.figure(
        "controlled",
        plan.plot_epidemic(),
        plan.trajectories,
        "The epidemic with the plan, and without control.",
    )
    if plan.converged:
        section.heading("Why it is optimal")
        section.text(
            "By Pontryagin's condition, dH/du is zero wherever a control is off its bounds, and pushes it against a "
            f"bound elsewhere. The residual is {plan.pontryagin_residual:.2g} of the controls' range. That shows a "
            "local optimum; it is the best that three starts reached."
        )
        captions = {
            "optimality": "The slope of the Hamiltonian by each control, and the residual.",
            "costates": "The co-states: what one more person in a compartment would add to the cost.",
        }
        for name, table in (("optimality", plan.optimality), ("costates", plan.costates)):
            series: dict[str, ArrayLike] = {symbol(key): table[key] for key in table.columns[1:25]}
            figure = plot_series(study.calendar.axis(table["time"]), series, study.model.time_unit)
            section.figure(name, figure, table, captions[name])
    if plan.strategies:
        section.heading("Strategies")
        section.text(
            f"Each is optimised on its own, and averts the total of {plan.effect}. "
            "The ICER is the extra cost for each unit averted, "
            "over the efficient strategy before it, and the ACER is the whole cost for each unit. "
            "The IAR is the number of infections averted for each recovery.",
            *effect_warnings(study.known_control, plan.strategies),
        )
        section.table(
            plan.comparison().rename(columns={"icer": "ICER", "acer": "ACER", "iar": "IAR"})
        )
        section.figure(
            "frontier", plan.plot_frontier(), plan.comparison(), "The efficient frontier."
        )
