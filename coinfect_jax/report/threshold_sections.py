"""The report's sections on R0 and what follows from it."""

import pandas as pd

from ..analysis.summary import Analysis
from ..analysis.symbolic.closed_form import ClosedForms
from ..display.latex import closed_style, root_numbers
from ..display.notation import MathML
from ..display.plotting import plot_bars
from .page import Page, Section, show


def add_r0(page: Page, analysis: Analysis, forms: ClosedForms | None) -> None:
    section = page.section("R0")
    if analysis.r0_note:
        page.findings.append(analysis.r0_note)
        section.text(analysis.r0_note, *analysis.assumptions)
        return
    verdict = "can spread" if analysis.r0 > 1 else "cannot spread from a few cases"
    finding = (
        f"R0 is {show(analysis.r0)}, so infection {verdict} in a population that is free of it."
    )
    elasticities = {k: v for k, v in analysis.r0_elasticities.items() if abs(v) > 1e-9}
    if elasticities:
        leader = max(elasticities, key=lambda name: abs(elasticities[name]))
        finding += (
            f" It responds most to {leader}, with an elasticity of {show(elasticities[leader])}."
        )
    page.findings.append(finding)
    section.text(
        f"R0 = {analysis.r0:.6g}, the spectral radius of the next-generation matrix at the "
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
        page.findings.append(
            "Alone, " + "; ".join(f"{d} has R0 {show(number)}" for d, number, *_ in rows) + "."
        )
    if elasticities:
        section.figure(
            "r0_elasticities",
            plot_bars(elasticities, "elasticity of R0"),
            pd.DataFrame(analysis.r0_elasticities.items(), columns=["parameter", "elasticity"]),
            "The percentage by which R0 changes when a parameter rises by 1%. Those not shown have no effect.",
        )


def _add_closed_form(section: Section, analysis: Analysis, forms: ClosedForms) -> None:
    style = closed_style(analysis.model, forms, MathML)
    names = [
        style.script(style.word("R"), style.digits(str(i)), above=False)
        for i in root_numbers(forms)
    ]
    used = {key for root in forms.roots for key in root.names()}
    lines = [(name, [style.formula(root)]) for name, root in zip(names, forms.roots, strict=True)]
    section.text(
        "In closed form it is the largest of:" if len(names) > 1 else "In closed form it is:"
    )
    section.formulas(
        lines
        + [
            (style.name(key), style.terms(tree))
            for key, tree in forms.abbreviations.items()
            if key in used
        ]
    )
    starred = used & set(analysis.model.compartments)
    section.text(forms.notes[-1] + (" A star marks a disease-free value." if starred else ""))


def add_equilibria(page: Page, analysis: Analysis) -> None:
    section, found = page.section("Equilibria"), analysis.equilibria
    stable = [
        f"one with {' and '.join(e.diseases)}" if e.diseases else "the disease-free one"
        for e in found
        if e.stable
    ]
    count = "one equilibrium" if len(found) == 1 else f"{len(found)} equilibria"
    held = f" With rates held at t = {analysis.at:g}, the" if analysis.model.scheduled else " The"
    page.findings.append(
        f"{held} search found {count}. Stable: {'; '.join(stable) or 'none'}.".strip()
    )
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
