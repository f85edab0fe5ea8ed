"""The report's sections on R0 and what follows from it."""

import pandas as pd

from ..algebra.symbolic.forms import ClosedForms
from ..analysis.equilibria.equilibrium import Equilibrium
from ..analysis.equilibria.labels import without
from ..analysis.summary import Analysis
from ..display.closed_forms import Formulary
from ..display.notation import MathML
from ..display.threshold_figures import plot_elasticity_bars
from .page import Page, Section, show


def add_r0(page: Page, analysis: Analysis, forms: ClosedForms | None) -> None:
    section = page.section("R0")
    if analysis.period:
        _add_periodic(page, section, analysis)
        _add_with_rates_held(section, analysis, forms)  # one time of a cycle makes no finding
    else:
        page.findings += _add_with_rates_held(section, analysis, forms)


def _add_with_rates_held(
    section: Section, analysis: Analysis, forms: ClosedForms | None
) -> list[str]:
    """R0, each disease's own number, and the elasticities. Returns the findings."""
    if analysis.r0_note:
        section.text(analysis.r0_note, *analysis.assumptions)
        return [analysis.r0_note]
    held = analysis.held
    verdict = "can spread" if analysis.r0 > 1 else "cannot spread from a few cases"
    finding = (
        f"R0{held} is {show(analysis.r0)}, so infection {verdict} in a population that is free of it"
        f"{' while the rates stay as they are then' if held else ''}."
    )
    elasticities = {k: v for k, v in analysis.r0_elasticities.items() if abs(v) > 1e-9}
    if elasticities:
        leader = max(elasticities, key=lambda name: abs(elasticities[name]))
        finding += (
            f" It responds most to {analysis.model.words_for(leader)}, with an elasticity of "
            f"{show(elasticities[leader])}."
        )
    findings = [finding]
    if analysis.start_note:
        findings.append(analysis.start_note)
    section.text(
        f"R0{held} = {analysis.r0:.6g}, the spectral radius of the next-generation matrix at the "
        "disease-free state.",
        *analysis.assumptions,
    )
    if forms and forms.roots:
        _add_closed_form(section, analysis, forms)
    if len(analysis.r0_by_disease) > 1:
        rows = [
            (d, number, analysis.invasion[d], analysis.invasion_notes[d])
            for d, number in analysis.r0_by_disease.items()
        ]
        section.table(
            pd.DataFrame(
                rows, columns=["disease", "R0 alone", "invasion number", "note on invasion"]
            )
        )
        alone = "; ".join(f"{d} has R0 {show(number)}" for d, number, *_ in rows)
        findings.append(f"Alone{held}, {alone}.")
    if elasticities:
        section.figure(
            "r0_elasticities",
            analysis.plot(),
            _elasticity_table(analysis.r0_elasticities, analysis.r0_elasticities_by_disease),
            "The percentage by which R0 changes when a parameter rises by 1%. Those not shown have no effect.",
        )
    return findings


def _elasticity_table(
    whole: dict[str, float], by_disease: dict[str, dict[str, float]]
) -> pd.DataFrame:
    alone = {f"{d} alone": own for d, own in by_disease.items() if len(by_disease) > 1}
    return pd.DataFrame({"elasticity": whole, **alone}).rename_axis("parameter").reset_index()


def _add_periodic(page: Page, section: Section, analysis: Analysis) -> None:
    number, alone = analysis.r0_periodic or 0.0, analysis.r0_periodic_by_disease or {}
    verdict = "can spread" if number > 1 else "cannot spread from a few cases"
    span = f"{analysis.period:.6g} {analysis.model.time_unit}s"
    page.findings.append(f"Over a period of {span}, R0 is {show(number)}, so infection {verdict}.")
    if len(alone) > 1:
        each = "; ".join(f"{d} has a periodic R0 of {show(x)}" for d, x in alone.items())
        page.findings.append(f"Alone, {each}.")
    section.text(f"The periodic R0 is {number:.6g}, along the disease-free cycle of {span}.")
    slopes = analysis.r0_periodic_elasticities or {}
    each_own = analysis.r0_periodic_elasticities_by_disease or {}
    if any(abs(value) > 1e-6 for value in slopes.values()):
        section.figure(
            "periodic_r0_elasticities",
            plot_elasticity_bars(slopes, each_own, "the periodic "),
            _elasticity_table(slopes, each_own),
            "The percentage by which the periodic R0 changes when a parameter rises by 1%.",
        )
    section.heading(f"With the rates held{analysis.held}")


def _add_closed_form(section: Section, analysis: Analysis, forms: ClosedForms) -> None:
    section.text("In closed form:")
    section.formulas(Formulary(analysis.model, forms, MathML).r0())
    starred = {key for root in forms.roots for key in root.names()} & {*analysis.model.compartments}
    section.text(forms.notes[-1] + (" A star marks a disease-free value." if starred else ""))


def _in_words(equilibrium: Equilibrium) -> str:
    if equilibrium.diseases:
        return f"one with {' and '.join(equilibrium.diseases)}{without(equilibrium.lacks)}"
    return f"the disease-free one{without(equilibrium.lacks)}"


def add_equilibria(page: Page, analysis: Analysis) -> None:
    if not analysis.equilibria:
        return
    section, found = page.section("Equilibria"), analysis.equilibria
    stable = [_in_words(equilibrium) for equilibrium in found if equilibrium.stable]
    count = "one equilibrium" if len(found) == 1 else f"{len(found)} equilibria"
    opening = f"With rates held{analysis.held}, the" if analysis.held else "The"
    finding = f"{opening} search found {count}. Stable: {'; '.join(stable) or 'none'}."
    if analysis.period:
        section.text(finding, "The model itself cycles, and rests at none of them.")
    else:
        page.findings.append(finding)
    section.text(analysis.search + " The growth rate is the largest real part of an eigenvalue.")
    for number, equilibrium in enumerate(found, 1):
        if equilibrium.continuum:
            section.text(f"Equilibrium {number}: {equilibrium.continuum}")
    table = analysis.to_pandas()
    section.table(table.iloc[:, :4].reset_index())
    states = (
        table.iloc[:, 4:]
        .T.rename(columns="equilibrium {}".format)
        .rename_axis(index="compartment", columns=None)
    )
    section.table(states.reset_index(), "Their compartments" if len(states) > 12 else "")
