"""Incremental cost-effectiveness ratios, and the efficient frontier."""

from ..core.expression import number
from ..errors import listing
from ..study.control_section import ControlSection
from .plan import Strategy

_TIE = 1e-4  # objectives within this share of each other are equal, as far as the search can tell


def with_icers(rows: list[Strategy]) -> list[Strategy]:
    """Rows with `cost` and `averted`, in order of cost, each with its `status` and `icer`.

    A strategy is dominated if another averts as much for no more, and extendedly dominated if a
    mixture of two others does. Each ICER is against the efficient strategy before it.
    """
    ordered = sorted(rows, key=lambda row: (row["cost"], -row["averted"]))
    results: list[Strategy] = [
        {**row, "status": row.get("status", "efficient"), "icer": None} for row in ordered
    ]
    frontier: list[Strategy] = []

    def ratio(before: Strategy, row: Strategy) -> float:
        return (row["cost"] - before["cost"]) / (row["averted"] - before["averted"])

    for row in (row for row in results if row["status"] == "efficient"):
        if frontier and row["averted"] <= frontier[-1]["averted"]:
            row["status"] = "dominated"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], row):
            frontier.pop().update({"status": "extendedly dominated", "icer": None})
        row["icer"] = ratio(frontier[-1], row) if frontier else None
        frontier.append(row)
    return results


def _beats_its_rivals(row: Strategy, rows: list[Strategy]) -> bool:
    """Whether a dominated strategy has a lower objective than all those that displace it."""
    if row["status"] == "dominated":
        rivals = [r for r in rows if r["cost"] <= row["cost"] and r["averted"] >= row["averted"]]
    else:
        rivals = [r for r in rows if r["status"] == "efficient"]
    return all(
        row["objective"] < rival["objective"] - _TIE * abs(rival["objective"])
        for rival in rivals
        if rival is not row
    )


def effect_warnings(section: ControlSection, rows: list[Strategy]) -> list[str]:
    """A warning if the default `effect` calls a strategy dominated which the study's cost prefers."""
    if not section.effect_is_default or section.effect == section.burden:
        return []
    misjudged = [
        row["strategy"]
        for row in rows
        if row["status"] in ("dominated", "extendedly dominated") and _beats_its_rivals(row, rows)
    ]
    if not misjudged:
        return []
    example = "" if section.burden == number(0) else f', such as effect = "{section.burden}"'
    return [
        f"The default `effect` labels {listing(misjudged)} as dominated, despite a lower objective. "
        "It counts every new infection, reinfections included, so a plan that cures people, or that "
        "lessens another harm, can seem to do no good. Set `effect` in [control] to what the plan "
        f"should avert{example}."
    ]
