"""Schedules that repeat or come from a file, and the periodic R0."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import SIR, assert_near_peak, sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.core.forcing import forcing

TIMES = np.arange(0.0, 101, 5)


def by_scipy(matrix, period):
    """The divisor of new infections at which `matrix(t, divisor)` has a Floquet multiplier of 1."""

    def growth(divisor):
        def field(t, x):
            return (matrix(t, divisor) @ x.reshape(2, 2)).ravel()

        end = solve_ivp(field, (0, period), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-40)
        return np.log(np.abs(np.linalg.eigvals(end.y[:, -1].reshape(2, 2))).max())

    return brentq(growth, 0.7, 5, xtol=1e-10)


@given(st.floats(-500, 500), st.sampled_from(["step", "linear"]))
def test_a_schedule_repeats_before_and_after_its_times(t, shape):
    knots = cj.Schedule([5, 10, 22], [1, 4, 2], shape, period=30).resolve(None, np)
    phase = (t - 5) % 30 + 5
    line = np.interp(phase, [5, 10, 22, 35], [1, 4, 2, 1])
    expected = line if shape == "linear" else [1, 4, 2][np.searchsorted([10, 22], phase, "right")]
    assert min(abs(phase - x) for x in (5, 10, 22, 35)) < 1e-9 or knots.at(t) == pytest.approx(
        expected
    )


def test_the_solver_follows_schedules_that_repeat():
    beta = {"times": [5, 10, 22], "values": [0.2, 0.6, 0.3], "shape": "linear", "period": 30}
    gamma = {"times": [0, 6.9], "values": [0.2, 3], "period": 7}
    run = cj.simulate(sir(parameters={"beta": beta, "gamma": gamma}), TIMES)

    def field(t, y):
        new = np.interp(t, beta["times"], beta["values"], period=30) * y[0] * y[1] / 1e4
        return [-new, new - (3 if t % 7 >= 6.9 else 0.2) * y[1]]

    expected = solve_ivp(
        field, (0, 100), [9990, 10], t_eval=TIMES, rtol=1e-11, atol=1e-9, max_step=0.05
    )
    assert_near_peak(run.states[:, :2], expected.y.T, 1e-6)


def test_a_schedule_is_read_from_a_table_and_its_dates_need_a_study(tmp_path):
    text = SIR.replace(
        "beta = 0.5", 'beta = { file = "b.csv", time = "day", value = "b", shape = "linear" }'
    )
    model = write(tmp_path / "model.toml", text)
    write(tmp_path / "b.csv", "day,b\n0,0.5\n20,0.1\n50,0.4\n")
    expected = sir_by_scipy(TIMES, lambda t: np.interp(t, [0, 20, 50], [0.5, 0.1, 0.4]))
    numbered = cj.load(model)
    assert_near_peak(cj.simulate(numbered, TIMES).states, expected[:, :3], 1e-6)
    write(tmp_path / "b.csv", "day;b\n2021-03-01;0,5\n2021-03-21;0,1\n2021-04-20;0,4\n")
    with pytest.raises(cj.InputError, match="need a study"):
        cj.load(model)
    study = write(tmp_path / "study.toml", 'model = "model.toml"\nstart = 2021-03-01\nuntil = 100')
    assert cj.load_study(study).model.parameters["beta"] == numbered.parameters["beta"]


@pytest.mark.parametrize(
    ("factor", "period"),
    [
        ("1 + 0.1 * cos(2 * 3.14159265 * (t - 9) / 365)", 365),
        ("2 + sin(w * t) * cos(w * t * 2 / 3)", 3 * 2 * np.pi / 0.5),
        ("1 + 0.1 * cos(t) + t / 1000", None),
        ("1 + 0.1 * cos(t * t)", None),
        ("3 + cos(t) + cos(3.14159265 * t)", None),
    ],
)
def test_the_period_is_common_to_all_that_depends_on_time(factor, period):
    model = sir(parameters={"w": 0.5}, flows={"recovery": f"I -> R: gamma * ({factor})"})
    assert forcing(model) == (True, period and pytest.approx(period))
    if period is None:
        with pytest.raises(cj.NotApplicableError, match="no common period"):
            cj.periodic_r0(model)


def test_a_latent_stage_and_seasonal_mosquitoes_have_scipys_floquet_number():
    w = 2 * np.pi / 50
    model = cj.build(
        compartments={"S": 990, "I": 10, "M": 900, "Y": 0},
        diseases={"fever": ["I", "Y"]},
        parameters={"w": w, "a": 0.3, "size": 0.8},
        define={"N": "S + I"},
        flows={
            "bite": "S -> I: a * Y / N",
            "feed": "M -> Y: a * I / N",
            "clear": "I -> S: 0.2",
            "hatch": "-> M: 100 * (1 + size * cos(w * t))",
            "die": "M, Y ->: 0.1",
        },
    )

    def number(size=0.8, w=w):
        def matrix(t, divisor):
            m = 1 + size * 0.1 * (0.1 * np.cos(w * t) + w * np.sin(w * t)) / (0.01 + w**2)
            return np.array([[-0.2, 0.3 / divisor], [0.3 * m / divisor, -0.1]])

        return by_scipy(matrix, 2 * np.pi / w)

    found = cj.analyse(model)
    assert found.r0_periodic == pytest.approx(number(), rel=1e-7) != found.r0
    by_speed = np.log(number(w=w * 1.001) / number(w=w / 1.001)) / (2 * np.log(1.001))
    by_size = np.log(number(0.8 * 1.001) / number(0.8 / 1.001)) / (2 * np.log(1.001))
    expected = {"w": by_speed, "a": 1, "size": by_size}
    assert found.r0_periodic_elasticities == pytest.approx(expected, abs=2e-6)


def test_pulse_vaccination_has_the_closed_form_of_shulgin():
    births = {"birth": "-> S: 0.01 * N", "death": "* ->: 0.01"}
    events = {
        "pulse": {"at": 10, "every": 60, "move": "S -> R: 0.4"},
        "seed": {"at": 3, "move": "-> I: 5"},
    }
    kept = np.exp(-0.6)
    mean_susceptible = 1 - 0.4 * (1 - kept) / (0.6 * (1 - 0.6 * kept))
    number = cj.periodic_r0(sir(flows=births, events=events))
    assert number == pytest.approx(0.5 / 0.21 * mean_susceptible, rel=1e-8)


def test_holidays_that_repeat_count_for_their_share_of_the_year():
    events = {"holiday": {"at": 300, "every": 365, "lasts": 73, "scale": {"beta": 0.5}}}
    assert cj.periodic_r0(sir(events=events)) == pytest.approx(2.5 * 0.9, rel=1e-7)


def test_no_verdict_on_a_forced_model_reads_as_if_it_were_constant(coinfect, tmp_path):
    seasonal = SIR.replace("beta * I", "0.18 * (1 + 0.4 * cos(6.2831853072 * t / 365)) * I")
    path = write(tmp_path / "seasonal.toml", seasonal)
    assert coinfect("analyse", path).out.splitlines()[1].startswith("  Periodic R0 = 0.9, over 365")
    found = json.loads(coinfect("analyse", path, "--json").out)
    assert (found["r0"], found["period"]) == pytest.approx((1.26, 365))
    assert found["r0_periodic_by_disease"] == {"flu": pytest.approx(0.9)}
    path = write(
        tmp_path / "once.toml", SIR.replace("0.5", "{ times = [0, 9], values = [0.5, 0.1] }")
    )
    assert coinfect("analyse", path).out.splitlines()[1] == "  R0 = 2.5 at t = 0"
    assert "period" not in json.loads(coinfect("analyse", path, "--json").out)
