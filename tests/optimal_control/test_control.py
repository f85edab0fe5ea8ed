import json

import numpy as np
import pandas as pd
import pytest
from support import SIR, sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.optimal_control.economics import with_icers

PAPER = """\
model = "inayaturohmat2022"
until = 60
[control]
controls = { u = [0, 1], v = [0, 1] }
cost = "I_C + I_T + 20*u**2 + 20*v**2"
"""


def test_the_papers_problem_and_its_plan_as_a_scenario(coinfect, tmp_path):
    assert coinfect("control", write(tmp_path / "study.toml", PAPER), "--out", tmp_path).status == 0
    result, plan = (
        json.loads((tmp_path / "control.json").read_text()),
        pd.read_csv(tmp_path / "controls.csv"),
    )
    assert result["objective"] == pytest.approx(1516.3134, rel=1e-4) and result["converged"]
    assert result["objective_without"] == pytest.approx(312882.0106, rel=1e-5)
    assert plan.iloc[0].tolist() == pytest.approx([0, 1, 1]) and len(result["strategies"]) == 4
    scenario = '[scenarios.plan]\nplan = "controls.csv"\n[outcomes]\ncost = "integral(I_C + I_T + 20*u**2 + 20*v**2)"'
    again = cj.sweep_study(cj.load_study(write(tmp_path / "again.toml", PAPER + scenario)))
    assert again.scenarios["plan"]["cost"]["value"]["mean"] == pytest.approx(
        result["objective"], rel=1e-6
    )


def tank(sections=(), **control):
    """x' = u, from x = 1."""
    model = cj.build(
        compartments={"x": 1}, parameters={"u": 0, "goal": 3}, flows={"fill": "-> x: u"}
    )
    return cj.build_study(
        dict(sections), model=model, until=2, control={"controls": {"u": [0, 5]}, **control}
    )


def test_a_linear_quadratic_problem_and_its_costate():
    plan = cj.control(tank(cost="(x - 3)**2 + u**2"))
    best = 2 * np.sinh(2 - plan.controls["time"]) / np.cosh(2)
    assert plan.objective == pytest.approx(4 * np.tanh(2), rel=1e-6)
    assert plan.controls["u"].to_numpy() == pytest.approx(best, abs=3e-3)
    assert plan.costates["x"].to_numpy() == pytest.approx(-2 * best, abs=3e-3)


def test_a_linear_cost_is_bang_bang():
    """A unit added at t costs 1 and then earns 2 - t, so the tap closes at t = 1."""
    plan = cj.control(tank(cost="u - x"))
    away = plan.controls[np.abs(plan.controls["time"] - 1) > 0.02]
    assert away["u"].to_numpy() == pytest.approx(5.0 * (away["time"] < 1), abs=1e-3)
    assert plan.objective == pytest.approx(-4.5, rel=1e-4)


def test_a_budget_discounting_a_final_cost_and_steps():
    """Each day's u is in inverse proportion to that day's discounted price, and uses up the budget."""
    rate = np.log1p(10) / 365.25
    plan = cj.control(
        tank(cost="u**2", final_cost="-100 * x", budget=8, discount=10, every="daily")
    )
    prices = -np.diff(np.exp(-rate * np.arange(3))) / rate
    assert plan.controls["u"].to_numpy() == pytest.approx(
        np.sqrt(8 / np.sum(1 / prices)) / prices, rel=3e-4
    )
    assert plan.converged and plan.shape == "step"


def test_a_ceiling_holds_and_an_impossible_one_is_infeasible(coinfect, tmp_path):
    write(
        tmp_path / "sir.toml",
        SIR.replace("beta * I", "(1 - u) * beta * I").replace("beta = 0.5", "beta = 0.5\nu = 0"),
    )
    study = 'model = "sir.toml"\nuntil = 100\n[control]\ncost = "u**2"\nceilings = { I = 800 }\n'
    plan = cj.control(
        cj.load_study(write(tmp_path / "a.toml", study + "controls = { u = [0, 0.9] }"))
    )
    times = np.linspace(0, 100, 2001)
    run = sir_by_scipy(
        times, lambda t: 0.5 * (1 - np.interp(t, *plan.controls.values.T)), rtol=1e-9
    )
    assert plan.converged and run[:, 1].max() == pytest.approx(800, rel=3e-4)
    done = coinfect(
        "control",
        write(tmp_path / "b.toml", study + "controls = { u = [0, 0.1] }"),
        "--out",
        tmp_path,
    )
    assert done.status == 1 and "infeasible" in done.err
    assert json.loads((tmp_path / "control.json").read_text())["converged"] is False


def test_one_plan_for_many_draws():
    """The best plan is linear in the goal, so it is that for the mean goal."""
    study = tank({"sweep": {"vary": {"goal": [2, 4]}}}, cost="(x - goal)**2 + u**2", draws=64)
    plan = cj.control(study)
    assert plan.objective == pytest.approx(4 * np.tanh(2) + 2 / 3, rel=2e-3)


def test_icers():
    given = {
        "none": (0, 0),
        "a": (100, 10),
        "b": (150, 8),
        "c": (300, 15),
        "d": (400, 25),
        "e": (700, 30),
    }
    rows = with_icers([{"strategy": k, "cost": c, "averted": e} for k, (c, e) in given.items()])
    assert [(row["status"], row["icer"]) for row in rows] == [
        ("efficient", None), ("efficient", 10), ("dominated", None), ("extendedly dominated", None),
        ("efficient", 20), ("efficient", 60),
    ]  # fmt: skip


def test_an_optimiser_that_stops_early_says_so():
    with pytest.warns(cj.CoinfectWarning, match="did not converge"):
        assert (
            cj.control(tank(cost="(x - 3)**2 + u**2", max_iterations=1)).status == "not converged"
        )


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"bta": [0, 1]}, "Did you mean"),
        ({"I": [0, 1]}, "initial value"),
        ({"beta": [1, 0]}, "must be below"),
        ({"population": [20, 30]}, "does not affect the cost"),
        ({"beta": [-1, 1]}, "negative"),
    ],
)
def test_bad_controls(controls, message):
    with pytest.raises(cj.InputError, match=message):
        cj.build_study(model=sir(), until=9, control={"controls": controls, "cost": "I"})


def test_draws_may_switch_at_their_own_times():
    model = sir(
        parameters={"lock": 10, "u": 0, "beta": {"times": [0, "lock"], "values": [0.6, 0.1]}}
    )
    control = {
        "controls": {"u": [0, 1]},
        "cost": "I + (u - 0.5)**2",
        "draws": 2,
        "strategies": False,
    }
    plan = cj.control(
        cj.build_study(
            model=model, until=40, sweep={"vary": {"lock": [25, 25.0001]}}, control=control
        )
    )
    recovered = sir_by_scipy([40], lambda t: 0.6 if t < 25 else 0.1)[0, 2]
    assert plan.objective == pytest.approx(recovered / 0.2, rel=1e-4)
