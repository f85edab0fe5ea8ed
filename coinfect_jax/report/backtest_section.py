"""The report's section on a backtest."""

from typing import TYPE_CHECKING

from .page import Page, show

if TYPE_CHECKING:
    from ..inference.backtest_result import Backtest

_HEADINGS = {
    "horizon": "rows ahead",
    "coverage_50": "50% coverage",
    "coverage_90": "90% coverage",
    "wis": "WIS",
    "baseline_wis": "baseline's WIS",
    "relative_wis": "relative WIS",
}


def add_backtest(page: Page, backtest: "Backtest") -> None:
    section = page.section("Backtest")
    section.text(
        f"{backtest.headline}. Each fit saw only the rows up to its origin. A lower weighted "
        "interval score (WIS) is better, and the baseline is a forecast of no change."
    )
    section.figure(
        "backtest",
        backtest.plot(),
        backtest.rows,
        "Each origin's forecast against what was then reported, and the scores by horizon.",
    )
    section.table(backtest.to_pandas().rename(columns=_HEADINGS))
    page.findings += [
        f"In a backtest on {scores['rows']} rows of {name}, 90% intervals held "
        f"{scores['coverage_90']:.0%}, and the interval score is {show(scores['wis'])}, against "
        f"{show(scores['baseline_wis'])} for a forecast of no change; lower is better."
        for name, scores in backtest.series.items()
    ]
