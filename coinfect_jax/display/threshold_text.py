"""Results on thresholds as text for a terminal."""

from typing import TYPE_CHECKING

from ..analysis.equilibria.labels import without
from .text import blocks, bullets, columns

if TYPE_CHECKING:
    from ..analysis.equilibria.branches import Bifurcation, Branch
    from ..analysis.equilibria.global_behaviour import GlobalBehaviour
    from ..analysis.reproduction.formula_check import FormulaCheck
    from ..analysis.summary import Analysis


def _equilibria(analysis: "Analysis") -> list[tuple[str, list[str]]]:
    parts = []
    for number, found in enumerate(analysis.equilibria, 1):
        present = f" ({', '.join(found.diseases)})" if found.diseases else ""
        roots = [
            f"{z.real:.4g}" + (f" ± {z.imag:.4g}i" if z.imag else "")
            for z in found.eigenvalues
            if z.imag >= 0
        ]
        notes = [found.continuum] if found.continuum else []
        if found.lacks:
            notes.append(f"Absent, and cannot arise unless introduced: {', '.join(found.lacks)}.")
        notes += [f"Eigenvalues: {', '.join(roots[:20])}{', ...' if len(roots) > 20 else ''}."]
        if found.routh_hurwitz:
            failed = [str(c["order"]) for c in found.routh_hurwitz if not c["positive"]]
            verdict = f"not positive at order {', '.join(failed)}" if failed else "all positive"
            notes += [
                f"Characteristic polynomial, highest power first: "
                f"{', '.join(f'{c:.4g}' for c in found.characteristic_polynomial)}.",
                f"Routh-Hurwitz: the minors are {verdict}.",
            ]
        otherwise = "unstable" if found.growth > 0 else "neutral"
        state = "stable" if found.stable else otherwise
        heading = (
            f"Equilibrium {number}: {found.kind}{present}, {state}, growth rate {found.growth:.6g}"
        )
        heading += f", with the rates held{analysis.held}" if analysis.held else ""
        parts.append(
            (heading, columns(item for item in found.state.items() if item[1]) + bullets(notes))
        )
    return parts


def _elasticities(whole: dict[str, float], by_disease: dict[str, dict[str, float]]) -> list[str]:
    """With several diseases, a column for each. Parameters that move nothing come last."""
    tables = {"all": whole, **by_disease} if len(by_disease) > 1 else {"": whole}
    names = sorted(whole, key=lambda p: [-round(abs(t.get(p, 0.0)), 6) for t in tables.values()])
    rows = [
        (name, *(f"{round(t[name], 6) + 0:+.6f}" if name in t else None for t in tables.values()))
        for name in names
    ]
    return columns([("", *tables), *rows] if len(tables) > 1 and rows else rows)


def _over_the_period(analysis: "Analysis") -> list[tuple[str, list[str]]]:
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


def describe_analysis(analysis: "Analysis") -> str:
    several, held = len(analysis.r0_by_disease) > 1, analysis.held
    invasion = [
        f"{disease}: {'' if number is None else f'{number:.7g}. '}{analysis.invasion_notes[disease]}"
        for disease, number in analysis.invasion.items()
    ]
    r0 = bullets([analysis.r0_note]) if analysis.r0_note else [f"  R0 = {analysis.r0:.10g}{held}"]
    if analysis.start_note:
        r0 += bullets([analysis.start_note])
    assumed = [note for note in analysis.assumptions if note != analysis.start_note]
    heading = f"If the rates stayed as they are{held}, which they do not"
    slopes = _elasticities(analysis.r0_elasticities, analysis.r0_elasticities_by_disease)
    return blocks(
        *(_over_the_period(analysis) if analysis.period else []),
        (heading if analysis.period else analysis.model.name, r0),
        (
            f"R0 of each disease alone{held}",
            columns(analysis.r0_by_disease.items()) if several else [],
        ),
        (f"Invasion numbers{held}", bullets(invasion) if several else []),
        (f"Elasticities of R0{held}", slopes),
        *_equilibria(analysis),
        ("Assumptions", bullets(filter(None, [*assumed, analysis.search]))),
    )


def describe_check(check: "FormulaCheck") -> str:
    rows = [(name, *pair.values()) for name, pair in check.elasticities.items()]
    worst = (
        [] if check.matches or check.same_threshold else columns(check.worst["parameters"].items())
    )
    return blocks(
        ("Check of the formula", bullets(check.findings)),
        ("Elasticities that differ", columns([("", "formula", "R0"), *rows]) if rows else []),
        ("The values at which it differs most", worst),
    )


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


def describe_bifurcation(result: "Bifurcation") -> str:
    name = result.parameter
    thresholds = [
        f"{name} = {t['value']:.8g}: "
        + (
            f"{t['direction']}, a = {t['a']:.6g}, b = {t['b']:.6g}"
            if t["direction"]
            else "no endemic equilibrium branches off"
        )
        for t in result.thresholds
    ]
    branches = [
        (
            number,
            branch_label(b),
            f"{min(b['values']):.6g} to {max(b['values']):.6g}",
            _stability(b["stable"]),
        )
        for number, b in enumerate(result.branches, 1)
    ]
    invasions = [
        f"{name} = {i['value']:.8g}: {' and '.join(i['invaders'])} among "
        f"{' and '.join(i['residents']) or 'the uninfected'}{without(i['lacks'])}"
        + (f" ({i['direction']}, a = {i['a']:.6g}, b = {i['b']:.6g})" if i.get("direction") else "")
        for i in result.invasions
    ]

    def points(kind: str) -> list[str]:
        return bullets(
            f"{name} = {p['value']:.8g}, on branch {p['branch']} "
            f"({branch_label(result.branches[p['branch'] - 1])})"
            for p in result.points
            if p["kind"] == kind
        )

    return blocks(
        (f"Where R0 is 1{result.held}", bullets(thresholds or ["nowhere in this range"])),
        ("Folds", points("fold")),
        ("Hopf points", points("Hopf point")),
        ("Invasion thresholds", bullets(invasions)),
        ("Branches", columns(branches)),
        ("Assumptions", bullets(result.assumptions)),
    )
