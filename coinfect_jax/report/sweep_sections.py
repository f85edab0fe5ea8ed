"""The report's sections on scenarios and on global sensitivity."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..display.burden_figures import plot_course
from ..display.plotting import BLUE, plot_bars, plot_contours, plot_heat_map
from ..study.courses import Course, times_of
from ..study.outcomes import R0_NAME
from ..study.study import Study
from .page import Page, Section, show, with_interval

if TYPE_CHECKING:
    from ..sweeps.result import Sweep


def _finding(outcome: str, change: float, low: float, high: float, runs: int) -> str:
    if np.isnan(change):
        return f"a change in {outcome} that is not defined"
    return f"a {'rise' if change > 0 else 'fall'} in {outcome} of {with_interval(change, low, high, runs > 1)}"


def _add_course(
    section: Section, study: Study, outcome: str, course: Course, is_averted: bool
) -> None:
    columns = {"time": times_of(study)}
    compared = " averted" if is_averted else " less the baseline"
    if course.is_total:
        compared += " so far"
    for kind, bands in (("", course.levels), (compared, course.compared(is_averted))):
        for label, band in bands.items():
            columns |= {f"{label}{kind}, {end}": x for end, x in band._asdict().items()}
    section.figure(
        f"scenarios_{outcome}",
        plot_course(study, outcome, course, is_averted),
        pd.DataFrame(columns),
        f"Each scenario beside the baseline, for {study.words_for(outcome)}. Lines are medians, and "
        "any bands hold 95% of the runs.",
    )


def add_scenarios(
    page: Page, study: Study, sweep: "Sweep", courses: dict[str, Course] | None = None
) -> None:
    section = page.section("Scenarios")
    averted, changes = sweep.comparisons()
    has_design = sweep.design not in ("posterior", "single")
    varied = "the sweep's design, and the rest from " if has_design else ""
    section.text(
        f"Each scenario has the baseline's values: {sweep.runs:,} "
        f"{'sets' if sweep.runs > 1 else 'set'}, from {varied}{sweep.source}. "
        "Each difference is taken run by run: a median, and a 95% interval from low to high.",
        *(
            f"{name}: {scenario.in_words(study.calendar)}. {scenario.description}"
            for name, scenario in study.scenarios.items()
        ),
    )
    for table, meaning in (
        (averted, "Averted is the baseline less the scenario."),
        (changes, "The change is the scenario less the baseline."),
    ):
        if len(table):
            section.text(meaning)
            last = ["baseline", "value"]  # so that a narrow screen shows the answer
            table = table[[*table.columns.drop(last), *last]]
            section.table(table.assign(outcome=table["outcome"].map(study.words_for)))
    if courses and (left := [study.words_for(key) for key in sweep.outcomes if key not in courses]):
        section.text(
            f"Not drawn over time, since each is no single total, peak or final value: {'; '.join(left)}."
        )
    for outcome, course in (courses or {}).items():
        _add_course(section, study, outcome, course, outcome in sweep.avertable)
    for name, rows in sweep.changes().groupby("scenario", sort=False):
        findings = [
            _finding(study.words_for(row.outcome), row.change, row.low, row.high, sweep.runs)
            for row in rows.head(3).itertuples()
        ]
        story = study.scenarios[str(name)].description.strip()
        opening = f"{story.rstrip('.')}. That brings" if story else f"The scenario {name} brings"
        page.findings.append(f"{opening} {'; '.join(findings)}.")
    if len(study.scenarios) > 1:
        _add_bars(section, study, sweep, averted, changes)


def _add_bars(
    section: Section, study: Study, sweep: "Sweep", averted: pd.DataFrame, changes: pd.DataFrame
) -> None:
    """For each outcome, the scenarios side by side."""
    for outcome in sweep.outcomes:
        words = study.words_for(outcome)
        if outcome in sweep.avertable:
            table, column, label = averted, "averted", f"{words}: averted"
            caption = f"How much of {words} each scenario averts."
        else:
            table, column, label = changes, "change", f"change in {words}"
            caption = f"How each scenario changes {words}."
        rows = table[table["outcome"] == outcome]
        by_name = rows.set_index("scenario")
        figure = plot_bars(
            by_name[column].to_dict(), label, by_name[["low", "high"]].T.to_dict("list")
        )
        for bar in figure.axes[0].patches:  # a colour for the sign would seem to judge it
            bar.set_color(BLUE)
        section.figure(f"{column}_{outcome}", figure, rows, caption)


def add_sweep(page: Page, study: Study, sweep: "Sweep") -> None:
    section = page.section("Global sensitivity" if sweep.prcc else "Outcomes")
    section.text(
        f"Runs: {sweep.runs:,}, of which {sweep.failed:,} failed. Design: {sweep.design}, with "
        f"values from {sweep.source}.",
        *(
            f"{name} is not defined in {runs:,} of them, which its own figures leave out."
            for name, runs in sweep.undefined.items()
            if runs
        ),
    )
    spreads = [(name, *spread.values()) for name, spread in sweep.outcomes.items()]
    section.table(pd.DataFrame(spreads, columns=["outcome", "mean", "2.5%", "median", "97.5%"]))
    if sweep.runs == 1:
        statements = [
            f"{study.words_for(name)} is {'not defined' if np.isnan(spread['mean']) else show(spread['mean'])}"
            for name, spread in sweep.outcomes.items()
        ]
        page.findings.append("; ".join(statements) + ".")
    if sweep.prcc:
        _add_indices(page, section, study, sweep)


def _add_indices(page: Page, section: Section, study: Study, sweep: "Sweep") -> None:
    table = sweep.to_pandas()
    for outcome, rows in table.dropna(subset="prcc").groupby("outcome", sort=False):
        if sweep.sobol and rows["total"].notna().any():
            leader = rows.loc[rows["total"].abs().idxmax()]
            measure = f"total Sobol index {leader['total']:.2f}"
            drawn = {"first": "Sobol's first indices", "total": "Sobol's total indices"}
        else:
            leader = rows.loc[rows["prcc"].abs().idxmax()]
            measure = f"PRCC {leader['prcc']:+.2f}"
            drawn = {"prcc": "Partial rank correlations"}
        page.findings.append(
            f"Over the sweep, {study.words_for(outcome)} depends most on "
            f"{study.model.words_for(leader['parameter'])}: {measure}."
        )
        section.heading(study.words_for(outcome))
        if sweep.design == "grid" and len(sweep.varied) == 2:
            grid = sweep.grid(outcome)
            level = 1.0 if str(study.outcomes.get(outcome)) == R0_NAME else None
            numbers = grid.rename(f"{outcome} value").to_dataframe().reset_index()
            section.figure(
                f"contours_{outcome}",
                plot_contours(grid, level=level),
                numbers,
                f"{outcome} over the grid.",
            )
        for index, name in drawn.items():
            section.figure(
                f"{index}_{outcome}",
                sweep.plot(outcome, index),
                rows,
                f"{name}, with 95% intervals.",
            )
    if len(sweep.prcc) > 1:
        matrix = np.array([list(row.values()) for row in sweep.prcc.values()]).T
        section.figure(
            "prcc",
            plot_heat_map(matrix, list(sweep.varied), np.array(list(sweep.prcc)), "PRCC"),
            table,
            "Every outcome's PRCC.",
        )
    for name, found in sweep.prcc_over_time.items():
        when, values = study.calendar.axis(found["times"]), found["prcc"]
        figure = plot_heat_map(
            list(values.values()), list(values), when, f"PRCC with {name}", study.model.time_unit
        )
        section.figure(
            f"prcc_over_time_{name}",
            figure,
            pd.DataFrame({"time": found["times"], **values}),
            f"The PRCC of {name} over time.",
        )
