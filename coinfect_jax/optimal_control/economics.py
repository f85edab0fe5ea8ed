"""Incremental cost-effectiveness ratios, and the efficient frontier."""

from ..core.expression import number
from ..errors import listing
from ..study.control_section import ControlSection
from .plan import Strategy
from .search import TIE


def _icer(before: Strategy, row: Strategy) -> float:
    """The extra cost of each further unit averted."""
    return (row["cost"] - before["cost"]) / (row["averted"] - before["averted"])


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
    for row in results:
        if row["status"] != "efficient":  # its search failed, so it is not compared
            continue
        if frontier and row["averted"] <= frontier[-1]["averted"]:
            row["status"] = "dominated"
            continue
        # ICERs must rise along the frontier. Where they would fall, a mixture beats the middle one.
        while len(frontier) > 1 and _icer(frontier[-2], frontier[-1]) > _icer(frontier[-1], row):
            beaten = frontier.pop()
            beaten["status"] = "extendedly dominated"
            beaten["icer"] = None
        if frontier:
            row["icer"] = _icer(frontier[-1], row)
        frontier.append(row)
    return results


def _beats_its_rivals(row: Strategy, rows: list[Strategy]) -> bool:
    """Whether a dominated strategy has a lower objective than all those that displace it."""
    if row["status"] == "dominated":
        rivals = [r for r in rows if r["cost"] <= row["cost"] and r["averted"] >= row["averted"]]
    else:
        rivals = [r for r in rows if r["status"] == "efficient"]
    return all(
        row["objective"] < rival["objective"] - TIE * abs(rival["objective"])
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
    example = ""
    if section.burden != number(0):
        example = f', such as effect = "{section.burden}"'
    return [
        f"The default `effect` labels {listing(misjudged)} as dominated, despite a lower objective. "
        "It counts every new infection, reinfections included, so a plan that cures people, or that "
        "lessens another harm, can seem to do no good. Set `effect` in [control] to what the plan "
        f"should avert{example}."
    ]
