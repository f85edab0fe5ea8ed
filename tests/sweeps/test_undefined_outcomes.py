"""An outcome that is undefined in a run costs no other outcome its value."""

import json

import numpy as np
import pytest
from scipy import stats
from support import by_scipy, sir, sir_by_scipy, write

import coinfect_jax as cj

WATER = """\
[compartments]
S = 9990
I = 10
B = 100
[diseases]
cholera = ["I", "B"]
[parameters]
beta = 0.01
g = 0.2
[flows]
birth = "-> S: 1"
death = "S, I ->: 1e-4"
infection = "S -> I: beta * B / (1e6 + B)"
recovery = "I -> S: 0.2"
shedding = "-> B: 10 * I"
growth = "-> B: g * B * (1 - B / 1e5)"
decay = "B ->: 0.33"
"""
WATER_SWEEP = """\
model = "water.toml"
until = 100
[outcomes]
R0 = "r0()"
spreads = "if_positive(r0() - 0.01, 1, 0)"
cases = "total(infection)"
[sweep]
runs = 60
vary = { g = [0.1, 0.5], beta = [0.005, 0.02] }
"""


def cholera_cases(g, beta):
    def field(t, y):
        s, i, b, _ = y
        new = beta * s * b / (1e6 + b)
        water = 10 * i + g * b * (1 - b / 1e5) - 0.33 * b
        return [1 - 1e-4 * s - new + 0.2 * i, new - 0.2001 * i, water, new]

    return by_scipy(field, [9990, 10, 100, 0], [100], rtol=1e-10)[0, 3]


def prcc(x, other, y):
    """The partial rank correlation of x and y, given one other input, where y is a number."""
    x, other, y = (stats.rankdata(values[np.isfinite(y)]) for values in (x, other, y))
    left = [ranks - np.polyval(np.polyfit(other, ranks, 1), other) for ranks in (x, y)]
    return stats.pearsonr(*left).statistic


def sweep(warning, **sections):
    with pytest.warns(cj.CoinfectWarning) as caught:
        result = cj.sweep_study(cj.build_study(**{"model": sir(), "until": 60} | sections))
    assert any(warning in str(entry.message) for entry in caught)
    return result


def test_an_undefined_r0_leaves_the_cases_and_their_prcc_whole(coinfect, tmp_path):
    write(tmp_path / "water.toml", WATER)
    done = coinfect("sweep", write(tmp_path / "study.toml", WATER_SWEEP), "--out", tmp_path)
    result = cj.load_sweep(tmp_path)
    g, beta = result.data["g"].values, result.data["beta"].values
    cases = np.array([cholera_cases(*point) for point in zip(g, beta, strict=True)])
    r0 = np.where(g < 0.33, beta * 1e4 / 1e6 * 10 / (0.2001 * (0.33 - g)), np.nan)
    gaps = int(np.isnan(r0).sum())
    assert done.status == 0 and f'"R0" is not defined in {gaps} of 60 runs' in done.err
    assert "solve failed" not in done.err and '"cases" is not defined' not in done.err
    assert result.failed == 0 and result.undefined == {"R0": gaps, "spreads": gaps, "cases": 0}
    assert result.data["spreads"].values == pytest.approx(np.heaviside(r0 - 0.01, 0), nan_ok=True)
    for name, values in (("cases", cases), ("R0", r0)):
        assert result.data[name].values == pytest.approx(values, rel=1e-5, nan_ok=True)
        assert result.prcc[name]["beta"] == pytest.approx(prcc(beta, g, values))
        assert result.outcomes[name]["median"] == pytest.approx(np.nanmedian(values), rel=1e-5)


def test_an_undefined_integrand_or_peak_is_no_failed_solve():
    outcomes = {
        "days": "integral(sqrt(beta - 0.45) * I)",
        "other_days": "integral(sqrt(0.55 - beta) * I)",
        "when": "peak_time(sqrt(beta - 0.45) * I)",
        "cases": "total(infection)",
    }
    grid = {"design": "grid", "points": 3, "vary": {"beta": [0.4, 0.6]}, "keep": ["R"]}
    result = sweep('"days" is not defined in 1 of 3 runs', outcomes=outcomes, sweep=grid)
    beta = np.array([0.4, 0.5, 0.6])
    _, _, recovered, cases = np.array([sir_by_scipy([60], value)[0] for value in beta]).T
    assert result.failed == 0
    assert result.data["cases"].values == pytest.approx(cases, rel=1e-6)
    assert result.data["R"].values[:, -1] == pytest.approx(recovered, rel=1e-6)
    for name, squares in (("days", [np.nan, 0.05, 0.15]), ("other_days", [0.15, 0.05, np.nan])):
        exact = np.sqrt(squares) * recovered / 0.2
        assert result.data[name].values == pytest.approx(exact, rel=1e-6, nan_ok=True)
    assert np.isnan(result.data["when"].values).tolist() == [True, False, False]


def test_a_failed_solve_leaves_what_needs_no_solve():
    """X' = k X**2 from 1 is infinite at t = 1 / k."""
    model = cj.build(compartments={"X": 1}, parameters={"k": 1}, flows={"up": "-> X: k * X**2"})
    grid = {"design": "grid", "points": 4, "vary": {"k": [0.2, 1.4]}}
    outcomes = {"end": "final(X)", "lifetime": "1 / k"}
    result = sweep("2 of 4 runs failed", model=model, until=1.5, outcomes=outcomes, sweep=grid)
    assert result.data["end"].values == pytest.approx([1 / 0.7, 10, np.nan, np.nan], nan_ok=True)
    assert result.outcomes["lifetime"]["mean"] == pytest.approx(np.mean([5, 1 / 0.6, 1, 1 / 1.4]))
    assert result.undefined == {"end": 0, "lifetime": 0}


def test_sobol_indices_use_each_outcomes_own_runs():
    result = sweep(
        'Sobol indices of "part" leave out',
        model=sir(parameters={"x": 0, "y": 0}),
        outcomes={
            "whole": "x + 2 * y",
            "part": "x + 2 * y + 0 * sqrt(x - 0.5)",
            "never": "log(-x)",
        },
        sweep={"design": "sobol", "runs": 4096, "vary": {"x": [0, 1], "y": [0, 1]}},
    )
    # Each index is a term's share of the variance, and x's range is halved in `part`.
    for kind in ("first", "total"):
        assert result.sobol["whole"][kind] == pytest.approx({"x": 1 / 5, "y": 4 / 5}, abs=0.005)
        assert result.sobol["part"][kind] == pytest.approx({"x": 1 / 17, "y": 16 / 17}, abs=0.01)
    assert result.to_pandas().groupby("outcome")["total"].count().to_dict() == {
        "never": 0, "part": 2, "whole": 2,
    }  # fmt: skip


def test_a_scenario_uses_its_own_runs_and_its_difference_the_pairs():
    result = sweep(
        '"root" is not defined in 2 of 5 runs of "baseline"',
        model=sir(parameters={"x": 1}),
        outcomes={"root": "sqrt(x - 2.5)", "plain": "x"},
        scenarios={"double": {"scale": {"x": 2}}},
        sweep={"design": "grid", "points": 5, "vary": {"x": [1, 5]}},
    )
    found, x = result.scenarios["double"], np.arange(1.0, 6)
    assert found["plain"]["averted"]["mean"] == pytest.approx(-3)
    assert found["root"]["value"]["mean"] == pytest.approx(np.sqrt(2 * x[1:] - 2.5).mean())
    falls = np.sqrt(x[2:] - 2.5) - np.sqrt(2 * x[2:] - 2.5)
    assert found["root"]["averted"]["mean"] == pytest.approx(falls.mean())


def test_a_trajectory_that_starts_undefined_has_a_prcc_afterwards():
    design = {"runs": 40, "vary": {"beta": [0.3, 0.6], "gamma": [0.1, 0.2]}, "every": 5}
    study = cj.build_study(
        model=sir(), until=10, outcomes={"end": "final(R)"}, sweep=design | {"keep": ["I / R"]}
    )
    result = cj.sweep_study(study)
    beta, gamma = result.data["beta"].values, result.data["gamma"].values
    ends = np.array([sir_by_scipy([10], *point)[0] for point in zip(beta, gamma, strict=True)])
    first, _, last = result.prcc_over_time["I / R"]["prcc"]["beta"]
    assert np.isnan(first) and last == pytest.approx(prcc(beta, gamma, ends[:, 1] / ends[:, 2]))


def test_a_sweep_with_no_value_at_all_is_an_error():
    with pytest.raises(cj.ComputationError, match=r'No outcome has a value.*"x" is not defined'):
        cj.sweep_study(cj.build_study(model=sir(), until=1, outcomes={"x": "log(-beta)"}))


def test_a_plan_averages_each_outcome_over_its_own_draws(tmp_path):
    """The best u is 1 throughout, whatever the goal, and so x ends 2 higher."""
    model = cj.build(
        compartments={"x": 1}, parameters={"u": 0, "goal": 3}, flows={"fill": "-> x: u"}
    )
    study = cj.build_study(
        model=model,
        until=2,
        outcomes={"end": "final(x)", "part": "final(x) + 0 * sqrt(goal - 3)"},
        sweep={"vary": {"goal": [2, 4]}},
        control={"controls": {"u": [0, 5]}, "cost": "(u - 1)**2", "draws": 8, "effect": "-u"},
    )
    with pytest.warns(cj.CoinfectWarning, match='"part" is not defined in 4 of 8 draws'):
        cj.control(study, out=tmp_path)
    rows = json.loads((tmp_path / "control.json").read_text())["strategies"]
    (averted,) = (row["outcomes_averted"] for row in rows if row["strategy"] == "u")
    assert averted == pytest.approx({"end": -2, "part": -2}, rel=1e-3)
