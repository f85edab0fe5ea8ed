"""The words and verdicts with which scenarios and strategies are compared."""

import numpy as np
import pytest
from support import SIR, by_scipy, sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.display.text import describe_plan, describe_sweep
from coinfect_jax.optimal_control.economics import effect_warnings, with_icers
from coinfect_jax.report.page import Page
from coinfect_jax.report.plan_sections import add_plan
from coinfect_jax.report.sweep_sections import add_scenarios
from coinfect_jax.study.outcomes import avertable


def written(page, folder):
    page.write(folder)
    return (folder / "report.html").read_text("utf-8")


def test_only_counts_of_infections_and_deaths_can_be_averted():
    counts = ["total(infection)", "0.3 * total(infection + death)", "total(death * gamma)"]
    others = ["peak_time(I)", "r0()", "peak(I)", "peak(infection)", "final(S)", "total(recovery)"]
    others += ["total(death) / total(infection)", "-total(death)", "total(t * infection)", "beta"]
    outcomes = {f"n{i}": text for i, text in enumerate(counts + others)}
    study = cj.build_study(model=sir(flows={"death": "I ->: 0.01"}), until=9, outcomes=outcomes)
    assert [outcomes[key] for key in avertable(study.model, study.outcomes)] == counts


def test_a_later_peak_is_a_change_and_fewer_cases_are_averted(tmp_path):
    write(tmp_path / "sir.toml", SIR)
    text = """\
model = "sir.toml"
until = 100
outcomes = { cases = "total(infection)", when = "peak_time(I)", never = "log(-beta)" }
scenarios = { masks = { set = { beta = 0.4 } }, party = { set = { beta = 0.6 } } }
"""
    study = cj.load_study(write(tmp_path / "study.toml", text))
    with pytest.warns(cj.CoinfectWarning, match='"never" is not defined'):
        cj.sweep_study(study, tmp_path)
    sweep, times = cj.load_sweep(tmp_path), np.linspace(0, 100, 100_001)
    usual, masks = sir_by_scipy(times, 0.5), sir_by_scipy(times, 0.4)
    delay = times[masks[:, 1].argmax()] - times[usual[:, 1].argmax()]
    averted, changes = sweep.comparisons()
    assert averted["averted"].iloc[0] == pytest.approx(usual[-1, 3] - masks[-1, 3], rel=1e-5)
    assert changes["change"].iloc[0] == pytest.approx(delay, abs=2e-3)
    assert sweep.scenarios["masks"]["when"]["averted"]["mean"] == pytest.approx(-delay, abs=2e-3)
    assert len(sweep.averted()) == 6
    *_, first, second = describe_sweep(sweep).split("\n\n")
    assert "averted" in first and "cases" in first and "when" not in first
    assert "averted" not in second and "when" in second
    add_scenarios(page := Page("", ""), study, sweep)
    assert (
        f"a rise in when of {delay:.3g}; a change in never that is not defined" in page.findings[0]
    )
    html = written(page, tmp_path)
    assert "How each scenario changes when" in html and "of when each scenario averts" not in html


def treatment(**control):
    """An endemic SIS model, in which those who are cured are soon infected again."""
    model = cj.build(
        compartments={"S": 200, "I": 800},
        diseases={"flu": ["I"]},
        parameters={"u": 0},
        flows={"infection": "S -> I: 0.5 * I / N", "recovery": "I -> S: 0.1 + u"},
    )
    return cj.build_study(
        model=model,
        until=20,
        outcomes={"cases": "total(infection)", "end": "final(I)"},
        control={"controls": {"u": [0, 0.1]}, "cost": "I + u**2", "every": 20} | control,
    )


def test_an_optimal_plan_that_reinfection_makes_dominated_is_warned_of(tmp_path):
    def by_hand(u):
        def field(t, y):
            new = 0.5 * y[0] * (1 - y[0] / 1000)
            return [new - (0.1 + u) * y[0], new]

        return by_scipy(field, [800, 0], [20])[0]

    with pytest.warns(cj.CoinfectWarning, match='labels "u" as dominated.*effect = "I"'):
        plan = cj.control(treatment())
    end, cases = by_hand(0.1) - by_hand(0)
    row = plan.comparison().set_index("strategy").loc["u"]
    assert plan.converged and row["status"] == "dominated" and "reinfection" in plan.warnings[0]
    assert [row["cases averted"], row["change in end"]] == pytest.approx([-cases, end], rel=1e-5)
    assert plan.to_pandas()["end averted"].tolist() == pytest.approx([0, -end], rel=1e-5)
    add_plan(page := Page("", ""), plan)
    for text in (describe_plan(plan), written(page, tmp_path)):
        assert "change in end" in text and "end averted" not in text


def test_the_advised_effect_makes_that_plan_efficient():
    assert [row["status"] for row in cj.control(treatment(effect="I")).strategies] == [
        "efficient", "efficient",
    ]  # fmt: skip


def test_a_strategy_that_is_worse_by_both_measures_is_dominated_without_a_warning():
    given = {"none": (0, 0, 100), "fair": (4, 20, 84), "poor": (4.5, 10, 94)}
    given |= {"good": (5, 50, 55), "tie": (6, 50, 54.9999)}
    keys = ("cost", "averted", "objective")
    rows = with_icers(
        [{"strategy": k, **dict(zip(keys, v, strict=True))} for k, v in given.items()]
    )
    assert [row["strategy"] for row in rows if row["status"] == "dominated"] == ["poor", "tie"]
    assert effect_warnings(treatment().known_control, rows) == []
