"""The report's sections on prevalence and incidence, and on what the diseases' interaction does."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..analysis import burden
from ..core.expression import Expr
from ..core.model import Model
from ..core.topology import carrying_hosts
from ..display.labels import Label, phrase, symbol, unit_of
from ..display.plotting import plot_series
from ..display.threshold_figures import plot_rt
from ..solve.run import Run
from ..study.study import Study
from ..support.arrays import Array
from ..workflow.interactions import ALL, InteractionEffects
from .page import Page, Section, rounded, with_interval

_MOST_PANELS = 30
_LONGEST_DESCRIPTION = 30  # letters, past which it would not fit over a panel


def _panel_title(name: str, description: str) -> Label:
    if 0 < len(description) < _LONGEST_DESCRIPTION:
        return phrase(symbol(name), f": {description}")
    return symbol(name)


def _add_compartments(section: Section, run: Run, when: np.ndarray, folded: bool) -> None:
    model = run.model
    shown = model.diagram.shown
    descriptions = dict(model.about.compartment_descriptions)
    series: dict[str, Array] = {}
    units: dict[str, str] = {}
    for name in shown[:_MOST_PANELS]:
        title = _panel_title(name, descriptions.get(name, ""))
        series[title] = np.asarray(run[name])
        units[title] = unit_of(model, name)
    caption = "The size of each compartment over time."
    if len(shown) > _MOST_PANELS:
        caption += f" The first {_MOST_PANELS} are drawn."
    section.figure(
        "trajectories",
        plot_series(when, series, model.time_unit, model.groups, ylabel=units),
        run.to_pandas().reset_index(),
        caption,
        folded=f"Each of the {len(shown)} compartments" if folded else "",
    )


def _burden_curves(model: Model) -> tuple[dict[str, Expr], dict[str, str]]:
    """By title, the formula and the unit of each prevalence, incidence and co-infection."""
    incidence = burden.incidence(model.diagram)
    trees, units = {}, {}
    for disease, tree in burden.prevalence(model.diagram).items():
        title = f"{disease}: prevalence"
        trees[title] = tree
        units[title] = unit_of(model, carrying_hosts(model.diagram)[disease][0])
        if disease in incidence:
            title = f"{disease}: incidence"
            trees[title] = incidence[disease]
            units[title] = f"infections per {model.time_unit}"
    for pair in burden.pairs(model.diagram):
        title = f"co-infected: {' and '.join(pair.diseases)}"
        trees[title] = pair.coinfected
        units[title] = units[f"{pair.diseases[0]}: prevalence"]
    return trees, units


def _course_in_words(study: Study, times: Array, carrying: Array) -> str:
    peak = int(carrying.argmax())
    first, most, last = map(rounded, carrying[np.array([0, peak, -1])])
    if 0 < peak < len(carrying) - 1:
        when = study.calendar.phrase(float(times[peak]))
        return f"peaks at about {most} {when}, and ends at about {last}"
    return f"goes from about {first} to about {last}"


def add_burden(page: Page, study: Study, run: Run, rt: Mapping[str, Array] | None) -> None:
    model, times = run.model, np.asarray(run.times)
    when = study.calendar.axis(times)
    section = page.section("Prevalence and incidence" if model.diseases else "Trajectories")
    trees, units = _burden_curves(model)
    # The zeros give a formula that is constant a value at each time.
    series = {title: run.along(tree) + np.zeros(len(times)) for title, tree in trees.items()}
    if series:
        caption = "The number who carry each disease, latent cases included, and the rate of new infections"
        if model.groups:
            caption += ", over all groups"
        section.figure(
            "prevalence",
            plot_series(when, series, model.time_unit, ylabel=units, columns=2),
            pd.DataFrame({"time": times, **series}),
            f"{caption}.",
        )
    if rt:
        section.figure(
            "rt",
            plot_rt(when, rt, model.time_unit),
            pd.DataFrame({"time": times, **rt}),
            "Each disease's effective reproduction number.",
        )
    _add_compartments(section, run, when, folded=bool(series))
    for disease in model.diseases:
        course = _course_in_words(study, times, series[f"{disease}: prevalence"])
        page.findings.append(f"The number carrying {disease} {course}.")


def _coinfection_findings(found: InteractionEffects) -> list[str]:
    """For each pair of diseases, how many have both at the most."""
    findings = []
    for diseases, rows in found.coinfection.groupby("diseases", sort=False):
        top = rows.iloc[int(np.nan_to_num(rows["coinfected"]).argmax())]
        if not top["coinfected"] > 0:
            continue
        course = "reaches" if top["time"] == found.study.until else "peaks at"
        finding = (
            f"The number with both {diseases} {course} about {rounded(top['coinfected'])} "
            f"{found.study.calendar.phrase(top['time'])}. That is {top['ratio']:.2f} times what "
            "independence would give"
        )
        first_ratio = rows["ratio"].iloc[0]
        if abs(first_ratio - 1) > 0.005:  # it would not be printed as 1.00
            finding += f"; at the start it was {first_ratio:.2f}"
        findings.append(f"{finding}.")
    return findings


def _not_zero(effects: pd.DataFrame) -> pd.DataFrame:
    return effects[(effects["low"] != 0) | (effects["high"] != 0)]


def _add_effects(section: Section, effects: pd.DataFrame, has_bands: bool) -> None:
    """A table for each interaction that has an effect, and a line for those that have none."""
    felt = _not_zero(effects)
    with_effect = set(felt["interaction"])
    for label, rows in felt.groupby("interaction", sort=False):
        if label == ALL and len(with_effect) == 2:
            continue  # it would repeat the only other table
        table = rows.drop(columns=["interaction", "share"])
        table["share of all"] = [f"{100 * share:.3g}%" for share in rows["share"]]
        if not has_bands:
            table = table.drop(columns=["low", "high"])
        section.heading(str(label))
        section.table(table)
    idle = [label for label in effects["interaction"].unique() if label not in with_effect]
    if idle:
        section.text(f"No effect that the solver can tell from 0: {'; '.join(idle)}.")


def _largest_effects(effects: pd.DataFrame, has_bands: bool) -> list[str]:
    """In words, the two outcomes that all the interactions together change by the largest share."""
    together = effects["interaction"].iloc[-1]  # `ALL`, or else the only one
    whole = _not_zero(effects[effects["interaction"] == together])
    leading = whole["share"].abs().sort_values(ascending=False).index[:2]
    statements = []
    for row in whole.loc[leading].itertuples():
        verb = "causes" if row.caused > 0 else "prevents"
        amount = with_interval(row.caused, row.low, row.high, has_bands)
        statements.append(f"{verb} {amount} {row.outcome}, or {100 * abs(row.share):.2g}% of them")
    return statements


def add_interactions(page: Page, found: InteractionEffects) -> None:
    section = page.section("What the interaction does")
    has_bands = found.draws > 1
    if has_bands:
        section.text(
            f"Medians and 95% intervals over {found.draws:,} sets of values from {found.source}."
        )
    else:
        section.text(
            "One run at the model's values. For intervals, give the study [estimate] or [sweep]."
        )
    within = " within each group" if found.study.model.groups else ""
    section.figure(
        "coinfection",
        found.plot(),
        found.coinfection,
        f"The co-infected, against the number if having one disease said nothing about the other{within}.",
    )
    page.findings += _coinfection_findings(found)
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
    _add_effects(section, found.effects, has_bands)
    if statements := _largest_effects(found.effects, has_bands):
        page.findings.append(f"The diseases' interaction {', and '.join(statements)}.")
