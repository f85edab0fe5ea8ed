import numpy as np
import pytest
from support import assert_near_peak, sir, sir_by_scipy

import coinfect_jax as cj

TIMES = np.linspace(0, 100, 11)


@pytest.mark.parametrize(("solver", "other_rtol"), [("auto", 1e-6), ("taylor", 1e-9)])
def test_every_lane_meets_the_tolerance(solver, other_rtol, compilations):
    random = np.random.default_rng(0)
    values = {"beta": random.uniform(0.1, 2, 700), "I": random.uniform(1, 100, 700)}
    result = cj.sweep(sir(), values, times=TIMES, solver=solver)
    assert result["I"].dims == ("run", "time") and not result["failed"].any()
    for i in (0, 63, 64, 255, 256, 699):
        seed = values["I"][i]
        reference = sir_by_scipy(TIMES, values["beta"][i], start=(10000 - seed, seed, 0))
        assert_near_peak(result.isel(run=i).to_dataarray().T, reference[:, :3], 1e-6)
    compilations.clear()
    cj.sweep(
        sir().set(gamma=0.3),
        {"beta": [1, 2, 3], "I": [1, 2, 3]},
        times=TIMES,
        rtol=other_rtol,
        solver=solver,
    )
    assert not compilations


def test_failed_and_stiff_runs_leave_their_block_right():
    gammas = np.array([0.2, np.nan, 0.3, 1e6, -0.1, 0.4])
    with pytest.warns(cj.CoinfectWarning, match="3 of 6 runs failed"):
        result = cj.sweep(sir(), {"gamma": gammas}, times=TIMES, max_steps=1000, solver="taylor")
    assert result["failed"].values.tolist() == [False, True, False, True, True, False]
    assert np.isnan(result["S"][result["failed"]]).all()
    for i in (0, 2, 5):
        assert_near_peak(result["I"][i], sir_by_scipy(TIMES, gamma=gammas[i])[:, 1], 1e-6)


@pytest.mark.parametrize("name", ["lockdown", "after", "beta"])
def test_schedules_that_differ_between_runs(name):
    schedule = {"times": [0, "lockdown"], "values": [0.5, "after"]}
    model = sir(parameters={"lockdown": 20, "after": 0.1, "beta": schedule})
    values = [10.5, 31.0] if name == "lockdown" else [0.05, 0.3]
    result = cj.sweep(model, {name: values}, times=TIMES, solver="taylor")
    for run, value in enumerate(values):
        p = {"lockdown": 20, "after": 0.1, name: value}
        reference = sir_by_scipy(
            TIMES, p.get("beta") or (lambda t, p=p: 0.5 if t < p["lockdown"] else p["after"])
        )
        assert_near_peak(result["I"][run], reference[:, 1], 1e-6)


@pytest.mark.parametrize(
    "values", [{}, {"bta": [1]}, {"beta": 1}, {"beta": []}, {"beta": [1], "gamma": [1, 2]}]
)
def test_bad_values(values):
    with pytest.raises(cj.InputError):
        cj.sweep(sir(), values, times=TIMES)
