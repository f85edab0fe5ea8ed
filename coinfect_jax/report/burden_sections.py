"""The report's sections on prevalence and incidence, and on what the diseases' interaction does."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..analysis import burden
from ..core.expression import Expr
from ..core.topology import carrying_hosts
from ..display.labels import phrase, symbol, unit_of
from ..display.plotting import plot_series
from ..display.threshold_figures import plot_rt
from ..solve.run import Run
from ..study.study import Study
from ..support.arrays import Array
from ..workflow.interactions import ALL, InteractionEffects
from .page import Page, Section, rounded, with_interval

_MOST_PANELS = 30


def _add_compartments(section: Section, run: Run, when: np.ndarray, folded: bool) -> None:
    model = run.model
    shown, described = model.diagram.shown, dict(model.about.compartment_descriptions)
    titles = {
        name: phrase(
            symbol(name), f": {words}" if 0 < len(words := described.get(name, "")) < 30 else ""
        )
        for name in shown[:_MOST_PANELS]
    }
    series: dict[str, Array] = {label: np.asarray(run[name]) for name, label in titles.items()}
    units: dict[str, str] = {label: unit_of(model, name) for name, label in titles.items()}
    cut = f" The first {_MOST_PANELS} are drawn." if len(shown) > _MOST_PANELS else ""
    section.figure(
        "trajectories",
        plot_series(when, series, model.time_unit, model.groups, ylabel=units),
        run.to_pandas().reset_index(),
        f"The size of each compartment over time.{cut}",
        folded=f"Each of the {len(shown)} compartments" if folded else "",
    )


def add_burden(page: Page, study: Study, run: Run, rt: Mapping[str, Array] | None) -> None:
    model, when = run.model, study.calendar.axis(run.times)
    section = page.section("Prevalence and incidence" if model.diseases else "Trajectories")
    new, trees, units = burden.incidence(model.diagram), dict[str, Expr](), dict[str, str]()
    for disease, tree in burden.prevalence(model.diagram).items():
        people = unit_of(model, carrying_hosts(model.diagram)[disease][0])
        trees[f"{disease}: prevalence"], units[f"{disease}: prevalence"] = tree, people
        if disease in new:
            trees[f"{disease}: incidence"] = new[disease]
            units[f"{disease}: incidence"] = f"infections per {model.time_unit}"
    for pair in burden.pairs(model.diagram):
        label = f"co-infected: {' and '.join(pair.diseases)}"
        trees[label], units[label] = pair.coinfected, units[f"{pair.diseases[0]}: prevalence"]
    series = {label: run.along(tree) + 0 * np.asarray(run.times) for label, tree in trees.items()}
    if series:
        section.figure(
            "prevalence",
            plot_series(when, series, model.time_unit, ylabel=units, columns=2),
            pd.DataFrame({"time": np.asarray(run.times), **series}),
            "The number who carry each disease, latent cases included, and the rate of new infections"
            + (", over all groups." if model.groups else "."),
        )
    if rt:
        section.figure(
            "rt",
            plot_rt(when, rt, model.time_unit),
            pd.DataFrame({"time": np.asarray(run.times), **rt}),
            "Each disease's effective reproduction number.",
        )
    _add_compartments(section, run, when, folded=bool(series))
    for disease in model.diseases:
        carrying = series[f"{disease}: prevalence"]
        peak = int(carrying.argmax())
        first, most, last = map(rounded, carrying[np.array([0, peak, -1])])
        when_most = study.calendar.phrase(float(run.times[peak]))
        course = (
            f"peaks at about {most} {when_most}, and ends at about {last}"
            if 0 < peak < len(carrying) - 1
            else f"goes from about {first} to about {last}"
        )
        page.findings.append(f"The number carrying {disease} {course}.")


def add_interactions(page: Page, found: InteractionEffects) -> None:
    study, section = found.study, page.section("What the interaction does")
    has_bands = found.draws > 1
    section.text(
        f"Medians and 95% intervals over {found.draws:,} sets of values from {found.source}."
        if has_bands
        else "One run at the model's values. For intervals, give the study [estimate] or [sweep]."
    )
    within = " within each group" if study.model.groups else ""
    section.figure(
        "coinfection",
        found.plot(),
        found.coinfection,
        f"The co-infected, against the number if having one disease said nothing about the other{within}.",
    )
    for diseases, rows in found.coinfection.groupby("diseases", sort=False):
        top = rows.iloc[int(np.nan_to_num(rows["coinfected"]).argmax())]
        if top["coinfected"] > 0:
            course = "reaches" if top["time"] == study.until else "peaks at"
            start = rows["ratio"].iloc[0]
            page.findings.append(
                f"The number with both {diseases} {course} about {rounded(top['coinfected'])} "
                f"{study.calendar.phrase(top['time'])}. That is {top['ratio']:.2f} times what "
                "independence would give"
                + (f"; at the start it was {start:.2f}." if abs(start - 1) > 0.005 else ".")
            )
    section.text(
        "A ratio below 1 need not mean protection: it also comes of the initial values, and of the "
        "co-infected dying sooner."
    )
    if found.effects.empty:
        section.text(
            "To count the cases that an interaction causes, combine two models with [interactions]."
        )
        return
    section.text(
        "What an interaction causes is the total over the run, less that with its factors set to 1. "
        "A negative number is prevented. The effects need not add up."
    )
    table = found.effects.assign(share=[f"{100 * x:.3g}%" for x in found.effects["share"]])
    table = table if has_bands else table.drop(columns=["low", "high"])
    matters = (found.effects[["low", "high"]] != 0).any(axis=1)
    is_repeated = (table["interaction"] == ALL) & (table["interaction"][matters].nunique() == 2)
    for label, rows in table[matters & ~is_repeated].groupby("interaction", sort=False):
        section.heading(str(label))
        section.table(rows.drop(columns="interaction").rename(columns={"share": "share of all"}))
    if idle := [
        key
        for key, any_row in matters.groupby(table["interaction"], sort=False)
        if not any_row.any()
    ]:
        section.text(f"No effect that the solver can tell from 0: {'; '.join(idle)}.")
    whole = found.effects[
        matters & table["interaction"].isin([ALL, *table["interaction"].iloc[-1:]])
    ]
    leading = whole.loc[whole["share"].abs().sort_values(ascending=False).index[:2]]
    statements = [
        f"{'causes' if row.caused > 0 else 'prevents'} {with_interval(row.caused, row.low, row.high, has_bands)} "
        f"{row.outcome}, or {100 * abs(row.share):.2g}% of them"
        for row in leading.itertuples()
    ]
    if statements:
        page.findings.append(f"The diseases' interaction {', and '.join(statements)}.")
