"""Results on thresholds as text for a terminal."""

import math
from typing import TYPE_CHECKING

from ..analysis.equilibria.labels import without
from .text import Block, blocks, bullets, columns

if TYPE_CHECKING:
    from ..analysis.equilibria.branches import Bifurcation, Branch
    from ..analysis.equilibria.equilibrium import Equilibrium
    from ..analysis.equilibria.global_behaviour import GlobalBehaviour
    from ..analysis.reproduction.formula_check import FormulaCheck
    from ..analysis.summary import Analysis

_MOST_EIGENVALUES = 20


def _eigenvalues(found: "Equilibrium") -> str:
    """A complex pair is written once."""
    roots = []
    for z in found.eigenvalues:
        if z.imag > 0:
            roots.append(f"{z.real:.4g} ± {z.imag:.4g}i")
        elif z.imag == 0:
            roots.append(f"{z.real:.4g}")
    if len(roots) > _MOST_EIGENVALUES:
        roots = [*roots[:_MOST_EIGENVALUES], "..."]
    return ", ".join(roots)


def _notes_on(found: "Equilibrium") -> list[str]:
    notes = []
    if found.continuum:
        notes.append(found.continuum)
    if found.lacks:
        notes.append(f"Absent, and cannot arise unless introduced: {', '.join(found.lacks)}.")
    notes.append(f"Eigenvalues: {_eigenvalues(found)}.")
    if found.routh_hurwitz:
        coefficients = ", ".join(f"{c:.4g}" for c in found.characteristic_polynomial)
        notes.append(f"Characteristic polynomial, highest power first: {coefficients}.")
        failed = [str(minor["order"]) for minor in found.routh_hurwitz if not minor["positive"]]
        verdict = "all positive"
        if failed:
            verdict = f"not positive at order {', '.join(failed)}"
        notes.append(f"Routh-Hurwitz: the minors are {verdict}.")
    return notes


def _equilibrium(number: int, found: "Equilibrium", held: str) -> Block:
    kind: str = found.kind
    if found.diseases:
        kind += f" ({', '.join(found.diseases)})"
    if found.stable:
        stability = "stable"
    elif found.growth > 0:
        stability = "unstable"
    else:
        stability = "neutral"
    heading = f"Equilibrium {number}: {kind}, {stability}, growth rate {found.growth:.6g}"
    if held:
        heading += f", with the rates held{held}"
    occupied = [(name, size) for name, size in found.state.items() if size]
    return heading, columns(occupied) + bullets(_notes_on(found))


def _signed(elasticity: float | None) -> str | None:
    if elasticity is None:
        return None
    if math.isnan(elasticity):
        return "undefined"
    return f"{elasticity:+z.6f}"  # z: what rounds to zero has no minus sign


def _elasticities(whole: dict[str, float], by_disease: dict[str, dict[str, float]]) -> list[str]:
    """With several diseases, a column for each. Parameters that move nothing come last."""
    tables = {"all": whole}
    if len(by_disease) > 1:
        tables |= by_disease

    def largest_first(name: str) -> list[float]:
        return [-round(abs(table.get(name, 0.0)), 6) for table in tables.values()]

    rows: list[list[str | None]] = []
    for name in sorted(whole, key=largest_first):
        cells = [_signed(table.get(name)) for table in tables.values()]
        rows.append([name, *cells])
    if rows and len(tables) > 1:
        rows.insert(0, ["", *tables])
    return columns(rows)


def _over_the_period(analysis: "Analysis") -> list[Block]:
    number, alone = analysis.r0_periodic or 0.0, analysis.r0_periodic_by_disease or {}
    verdict = "can invade" if number > 1 else "dies out from a few cases"
    span = f"{analysis.period:.6g} {analysis.model.time_unit}s"
    slopes = analysis.r0_periodic_elasticities or {}
    return [
        (analysis.model.name, [f"  Periodic R0 = {number:.7g}, over {span}: infection {verdict}."]),
        ("Periodic R0 of each disease alone", columns(alone.items()) if len(alone) > 1 else []),
        (
            "Elasticities of the periodic R0",
            _elasticities(slopes, analysis.r0_periodic_elasticities_by_disease or {}),
        ),
    ]


def _invasion_numbers(analysis: "Analysis") -> list[str]:
    lines = []
    for disease, number in analysis.invasion.items():
        note = analysis.invasion_notes[disease]
        if number is None:
            lines.append(f"{disease}: {note}")
        else:
            lines.append(f"{disease}: {number:.7g}. {note}")
    return bullets(lines)


def describe_analysis(analysis: "Analysis") -> str:
    held = analysis.held
    if analysis.r0_note:
        r0 = bullets([analysis.r0_note])
    else:
        r0 = [f"  R0 = {analysis.r0:.10g}{held}"]
    if analysis.start_note:
        r0 += bullets([analysis.start_note])

    if analysis.period:
        parts = _over_the_period(analysis)
        parts.append((f"If the rates stayed as they are{held}, which they do not", r0))
    else:
        parts = [(analysis.model.name, r0)]
    if len(analysis.r0_by_disease) > 1:
        parts.append((f"R0 of each disease alone{held}", columns(analysis.r0_by_disease.items())))
        parts.append((f"Invasion numbers{held}", _invasion_numbers(analysis)))
    slopes = _elasticities(analysis.r0_elasticities, analysis.r0_elasticities_by_disease)
    parts.append((f"Elasticities of R0{held}", slopes))
    for number, found in enumerate(analysis.equilibria, 1):
        parts.append(_equilibrium(number, found, held))
    assumed = [note for note in analysis.assumptions if note != analysis.start_note]
    parts.append(("Assumptions", bullets(note for note in [*assumed, analysis.search] if note)))
    return blocks(*parts)


def describe_check(check: "FormulaCheck") -> str:
    parts = [("Check of the formula", bullets(check.findings))]
    if check.elasticities:
        rows = [(name, *pair.values()) for name, pair in check.elasticities.items()]
        parts.append(("Elasticities that differ", columns([("", "formula", "R0"), *rows])))
    if not (check.matches or check.same_threshold):
        worst = check.worst["parameters"]
        parts.append(("The values at which it differs most", columns(worst.items())))
    return blocks(*parts)


def describe_behaviour(behaviour: "GlobalBehaviour") -> str:
    state = behaviour.counterexample["state"] if behaviour.counterexample else {}
    return blocks(
        ("Global behaviour", bullets(behaviour.findings)), ("That state", columns(state.items()))
    )


def _stability(stable: list[bool]) -> str:
    if all(stable):
        return "stable"
    return "stable in part" if any(stable) else "unstable"


def branch_label(branch: "Branch") -> str:
    return (" and ".join(branch["diseases"]) or "disease-free") + without(branch["lacks"])


def _thresholds(result: "Bifurcation") -> list[str]:
    lines = []
    for point in result.thresholds:
        verdict = "no endemic equilibrium branches off"
        if point["direction"]:
            verdict = f"{point['direction']}, a = {point['a']:.6g}, b = {point['b']:.6g}"
        lines.append(f"{result.parameter} = {point['value']:.8g}: {verdict}")
    return bullets(lines or ["nowhere in this range"])


def _special_points(result: "Bifurcation", kind: str) -> list[str]:
    lines = []
    for point in result.points:
        if point["kind"] == kind:
            number = point["branch"]
            label = branch_label(result.branches[number - 1])
            lines.append(f"{result.parameter} = {point['value']:.8g}, on branch {number} ({label})")
    return bullets(lines)


def _invasions(result: "Bifurcation") -> list[str]:
    lines = []
    for point in result.invasions:
        invaders = " and ".join(point["invaders"])
        residents = " and ".join(point["residents"]) or "the uninfected"
        line = f"{result.parameter} = {point['value']:.8g}: {invaders} among {residents}"
        line += without(point["lacks"])
        if point.get("direction"):
            line += f" ({point['direction']}, a = {point['a']:.6g}, b = {point['b']:.6g})"
        lines.append(line)
    return bullets(lines)


def describe_bifurcation(result: "Bifurcation") -> str:
    branches = []
    for number, branch in enumerate(result.branches, 1):
        span = f"{min(branch['values']):.6g} to {max(branch['values']):.6g}"
        branches.append((number, branch_label(branch), span, _stability(branch["stable"])))
    return blocks(
        (f"Where R0 is 1{result.held}", _thresholds(result)),
        ("Folds", _special_points(result, "fold")),
        ("Hopf points", _special_points(result, "Hopf point")),
        ("Invasion thresholds", _invasions(result)),
        ("Branches", columns(branches)),
        ("Assumptions", bullets(result.assumptions)),
    )
