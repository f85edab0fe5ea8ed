"""The five built-in papers against reference results, at default settings."""

import runpy

import numpy as np
import pandas as pd
import pytest
from support import PAPERS, ROOT

import coinfect_jax as cj

pytestmark = pytest.mark.parametrize("name", PAPERS)


def test_trajectories(name, expected):
    model, case = cj.load(name), expected[name]
    assert {k: float(v) for k, v in model.parameters.items()} == pytest.approx(case["parameters"])
    assert list(model.compartments) == list(case["states"])
    run = cj.simulate(model, case["times"])
    for compartment, values in case["states"].items():
        assert np.abs(run[compartment] - np.array(values)).max() < 1e-5 * case["peaks"][compartment]


def test_sensitivities(name, expected):
    case = expected[name]
    result = cj.sensitivities(cj.load(name), case["times"]).sel(time=case["sensitivities_at"])
    for compartment, derivatives in case["sensitivities"].items():
        for parameter, value in derivatives.items():
            error = abs(float(result.sel(compartment=compartment, parameter=parameter)) - value)
            assert error * (case["parameters"][parameter] or 1) < 1e-4 * case["peaks"][compartment]


def test_r0_and_elasticities(name, expected):
    analysis = cj.analyse(cj.load(name))
    assert analysis.r0 == pytest.approx(expected[name]["r0"], rel=1e-8, abs=0)
    assert analysis.r0_elasticities == pytest.approx(expected[name]["r0_elasticities"], abs=1e-6)


def test_documented(name):
    model = cj.load(name)
    assert model.description and model.citation
    assert all(info.description for _, info in model.about.parameters)
    assert set(model.parameters) - set(model.ranges) <= {"u", "v"}
    assert all(low <= model.parameters[k] <= high for k, (low, high) in model.ranges.items())


def reference_rows(name, case):
    """What the column `computed` should hold, by row.

    `case` is from SymPy, SciPy and CasADi, on the equations as printed. The numbers written here
    are from the notes beside those results, or from the closed forms that are shown.
    """
    p = case["parameters"]
    rows = {
        f"elasticity of {key}": pytest.approx(value, abs=1e-6)
        for key, value in case["r0_elasticities"].items()
    }
    rows["R0"] = pytest.approx(case["r0"], rel=1e-8, abs=0)
    if name == "nainggolan2024":
        rows["S(0)"] = pytest.approx(case["states"]["S"][0])
        leaders = ["phi", "r1", "beta2", "mu", "psi"]
        groups = cj.load(name).parameter_groups
        rows |= {f"leader of {g}": leader for g, leader in zip(groups, leaders, strict=True)}
    if name == "ludji2019":  # R0 is in proportion to beta / (gamma + mu)
        for beta in (6.55, 8, 10):
            rows[f"R0 at beta = {beta}"] = pytest.approx(case["r0"] * beta / p["beta"])
        for gamma in (0.02, 0.08):
            factor = (p["gamma"] + p["mu"]) / (gamma + p["mu"])
            rows[f"R0 at gamma = {gamma}"] = pytest.approx(case["r0"] * factor)
    if name == "akanni2024":
        for beta, r0 in ((0.19, 0.73195), (0.49, 1.887659), (0.69, 2.658133)):
            rows[f"COVID-19's R0 at beta2 = {beta}"] = pytest.approx(r0, rel=1e-5)
        rows["TB's R0"], rows["the whole model's R0"] = pytest.approx(0.1584717), rows["R0"]
        rows["critical coverage b"] = pytest.approx(1 - (1 - p["b"]) / 1.887659)
        rows |= {f"bifurcation in {b['parameter']}": b["direction"] for b in case["bifurcations"]}
        for key, value in case["r0_prcc"]["prcc"].items():
            rows[f"PRCC of {key}"] = pytest.approx(value, abs=0.03)
    if name == "inayaturohmat2022":
        susceptible, leaving = p["A"] / p["mu"], p["mu"] + p["d_T"]
        covid = p["gamma_C"] / (p["delta"] + p["mu"] + p["alpha_C"] + p["d_C"])
        tb = p["gamma_T"] / (p["epsilon"] + p["alpha_T"] + leaving)
        tb *= 1 + p["epsilon"] / (p["alpha_S"] + leaving)
        rows |= {
            "force of infection": "not divided",
            "R0 of covid": pytest.approx(covid * susceptible),
            "R0 of tb": pytest.approx(tb * susceptible),
            "cost with control": pytest.approx(case["control"]["objective"], rel=1e-4),
            "cost without control": pytest.approx(case["control"]["objective_without"], rel=1e-5),
            "co-state of Q at t = 0, with a reward for R": pytest.approx(
                -recovered_by(60, p), rel=1e-3
            ),
        }
    if name == "kaushik2025":
        free = case["equilibria"][0]["state"]
        rows |= {f"disease-free {key}": pytest.approx(free[key]) for key in "SV"}
        rows |= {f"invasion number of {d}": pytest.approx(v) for d, v in case["invasion"].items()}
    return rows


def recovered_by(time, p):
    """The chance that someone isolated at t = 0 is alive and recovered at `time`."""
    extra = p["alpha_Q"] + p["d_C"]
    return p["alpha_Q"] / extra * -np.expm1(-extra * time) * np.exp(-p["mu"] * time)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")
def test_each_computed_value_of_the_reproduction(name, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "experiments" / name / "reproduce.py"))
    table = pd.read_csv(tmp_path / "results" / name / "printed_and_computed.csv", dtype=str)
    wanted = reference_rows(name, expected[name])
    assert len(table) > 5
    for result, text in zip(table["result"], table["computed"], strict=True):
        assert (text if isinstance(wanted[result], str) else float(text)) == wanted[result], result
