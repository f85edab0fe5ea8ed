"""Events against SciPy, which is stopped and started again at each, by its own event location."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import SIR, assert_near_peak, sir, write

import coinfect_jax as cj

TIMES = np.arange(0.0, 121, 10)
VALUES = {"cover": 0.2, "day": 12.5, "high": 400.0, "span": 9.0, "beta": 0.5}
EVENTS = {
    "campaign": {"at": 0, "every": 30, "move": "S -> R: cover / 4"},
    "arrival": {"at": "day", "move": "-> I: 10"},
    "lockdown": {"when": "I > high", "until": "I < 150", "scale": {"beta": 0.3}},
    "holiday": {"at": 70, "lasts": "span", "set": {"gamma": 0.1}},
}
MODEL = sir(parameters=VALUES, events=EVENTS)


def by_scipy(cover, day, high, span, beta):
    """S, I, R, the number vaccinated, and whether there is a lockdown."""
    y, t, rows = np.array([9990.0, 10, 0, 0, 0]), 0.0, []
    for stop in sorted({*TIMES, day, 70 + span}):
        while t < stop:
            rate, gamma = beta * (0.3 if y[4] else 1), 0.1 if 70 <= t < 70 + span else 0.2

            def field(_, y, rate=rate, gamma=gamma):
                new = rate * y[0] * y[1] / y[:3].sum()
                return [-new, new - gamma * y[1], gamma * y[1], 0, 0]

            def switch(_, y):
                return 150 - y[1] if y[4] else y[1] - high

            switch.terminal, switch.direction = True, 1
            part = solve_ivp(field, (t, stop), y, "DOP853", events=switch, rtol=1e-12, atol=1e-12)
            t, y = part.t[-1], part.y[:, -1]
            y[4] = 1 - y[4] if part.status else y[4]
        y = y + (t % 30 == 0) * cover / 4 * y[0] * np.array([-1, 0, 1, 1, 0])
        y[1] += 10 * (t == day)
        rows += [y.copy()] * (t in TIMES)
    return np.array(rows)


def slope_by_scipy(name):
    up, down = (by_scipy(**VALUES | {name: VALUES[name] * (1 + h)}) for h in (1e-5, -1e-5))
    return (up - down) / (2e-5 * VALUES[name])


def test_a_run_has_scipys_states_and_counts_each_event():
    run, expected = cj.simulate(MODEL, TIMES), by_scipy(**VALUES)
    assert np.abs(np.diff(expected[:, 4])).sum() >= 3
    assert_near_peak(run.states, expected[:, :3], 1e-6)
    assert_allclose(run.cumulative["campaign"], expected[:, 3], rtol=1e-6)
    assert run.flows["arrival"].tolist() == pytest.approx([0, 0, 10] + [0] * 10)
    assert_allclose(run["lockdown"], expected[:, 4], atol=1e-9)
    rate = 0.5 * np.where(expected[:, 4], 0.3, 1)
    assert_allclose(run["beta"], rate)
    gamma = np.where(TIMES == 70, 0.1, 0.2)
    assert_allclose(cj.rt(run)["flu"], rate / gamma * run["S / N"], rtol=1e-9)


def test_derivatives_reach_shares_times_and_thresholds():
    found = cj.sensitivities(MODEL, TIMES, parameters=list(VALUES))
    for name in VALUES:
        assert_near_peak(found.sel(parameter=name), slope_by_scipy(name)[:, :3], 2e-4)


def test_the_reverse_gradient_is_the_same():
    def last(values):
        return cj.simulate(MODEL.set(values), TIMES, mode="reverse")["R"][-1]

    expected = {name: slope_by_scipy(name)[-1, 2] for name in VALUES}
    assert jax.grad(last)(VALUES) == pytest.approx(expected, rel=2e-4)


def test_each_run_of_a_sweep_has_its_own_triggers():
    found = cj.sweep(MODEL, {"high": [300, 400, 900]}, times=TIMES)
    for row, high in zip(found["I"].values, [300, 400, 900], strict=True):
        assert_near_peak(row, by_scipy(**VALUES | {"high": high})[:, 1], 1e-5)


def test_runs_on_lanes_share_timed_events_that_a_scenario_adds():
    study = cj.build_study(
        model=cj.build(
            compartments={"S": 1000, "V": 0}, parameters={"k": 0.1}, flows={"out": "S ->: k"}
        ),
        start="2021-01-01",
        until=20,
        set={"cover": 0.5},
        events={"first": {"at": "2021-01-06", "move": "S -> V: cover"}},
        scenarios={"again": {"events": {"more": {"at": 10, "move": "S -> V: count(50)"}}}},
        outcomes={"given": "total(first)", "kept": "final(V)"},
        sweep={"design": "grid", "points": 3, "vary": {"k": [0.0, 0.1], "cover": [0.2, 0.6]}},
    )
    data = cj.sweep_study(study).data
    expected = 1000 * np.exp(-5 * data["k"].values) * data["cover"].values
    assert_allclose(data["given"], [expected, expected], rtol=1e-6)
    assert_allclose(data["kept"], [expected, expected + 50], rtol=1e-6)


@pytest.mark.parametrize("window", [{"from": 30}, {"to": 5}])
def test_a_scenario_says_that_its_window_does_not_limit_its_events(window):
    late = {"events": {"more": {"at": 10, "move": "S -> R: 0.5"}}, **window}
    with pytest.raises(cj.InputError, match="do not limit events"):
        cj.build_study(model=sir(), until=60, scenarios={"late": late})
    with pytest.warns(cj.CoinfectWarning, match="do not limit events"):
        cj.build_study(model=sir(), until=60, scenarios={"late": late | {"scale": {"beta": 0.5}}})


@pytest.mark.parametrize("until", ["I < 400", "I < 2000"])
def test_a_trigger_that_fires_without_end_is_named(until):
    model = sir(events={"lockdown": {"when": "I > 400", "until": until, "scale": {"beta": 0.1}}})
    with pytest.raises(cj.ComputationError, match=r't = 1[23]\.\d+: the event "lockdown" fires'):
        cj.simulate(model, TIMES)


@pytest.mark.parametrize("export", [cj.Model.to_toml, cj.to_sbml])
def test_events_survive_a_round_trip(export, tmp_path):
    path = write(tmp_path / f"model.{export.__name__[3:]}", export(MODEL))
    assert_near_peak(
        cj.simulate(cj.load(path), TIMES).states[:, :3], by_scipy(**VALUES)[:, :3], 1e-6
    )


def test_another_simulator_reads_the_exported_events():
    roadrunner = pytest.importorskip("roadrunner").RoadRunner(cj.to_sbml(MODEL))
    roadrunner.integrator.relative_tolerance = 1e-10
    found = roadrunner.simulate(times=[0, 50, 110], selections=["S", "I", "R"])
    assert_near_peak(np.array(found)[1:], by_scipy(**VALUES)[[5, 11], :3], 1e-4)


def test_a_combination_keeps_its_parts_events_and_takes_their_names():
    other = cj.build(
        name="cold",
        compartments={"U": 7500, "C": 2500},
        diseases={"cold": ["C"]},
        flows={"cure": "C -> U: 0"},
    )
    events = {"seed": {"at": 0, "move": "-> I: 100"}, "clear": {"at": 0, "move": "C -> U: 0.2"}}
    first = sir(events={"campaign": {"at": 0, "move": "S -> R: 0.5"}})
    run = cj.simulate(cj.combine(first, other, events=events), [0.0])
    assert [run[x][0] for x in ("R_C", "I_C", "I_U")] == pytest.approx([999, 22, 88])


def test_a_stochastic_run_takes_timed_moves_and_refuses_triggers():
    model = sir(
        parameters=VALUES | {"beta": 0}, events={k: EVENTS[k] for k in ("campaign", "arrival")}
    )
    runs = cj.simulate_stochastic(model, [0, 29, 30], runs=400, step=1)
    assert runs.flows["campaign"].mean(axis=0) == pytest.approx([499.5, 0, 474.5], abs=4)
    assert (runs.flows["arrival"] == [0, 10, 0]).all()
    with pytest.raises(cj.NotApplicableError, match='event "lockdown"'):
        cj.simulate_stochastic(MODEL, TIMES)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ('at = 3, move = "S -> R: 80"', "a share is at most 1"),
        ('at = 3, move = "S -> V: 0.1"', 'unknown compartment "V"'),
        ('at = "I", move = "S -> R: 0.1"', "must be constant"),
        ('at = 3, every = 0, move = "S -> R: 0.1"', "a span is above 0"),
        ('at = 2021-01-01, move = "S -> R: 0.1"', "needs a calendar"),
        ('when = "I", scale = { beta = 0.5 }', "expected a comparison"),
        ('when = "I > 5", scale = { bta = 0.5 }', 'Did you mean "beta"'),
        ('when = "(I > 5 and t < 9) or (S + 1) < 2", scale = { beta = -1 }', "negative"),
        ('when = "I > 5", set = { S = 0 }', "initial value"),
        ("at = 3", "does nothing"),
        ('at = 3, move = "S -> R: 0.1", persistent = true', "goes with `when`"),
        ('at = 3, move = "S -> R: 0.1", values_from_trigger = true', "models from SBML"),
    ],
)
def test_a_mistake_in_an_event_is_named(entry, words, tmp_path):
    path = write(tmp_path / "model.toml", f"{SIR}[events]\nact = {{ {entry} }}\n")
    with pytest.raises(cj.InputError, match=words) as error:
        cj.load(path)
    assert "model.toml" in str(error.value) and '"act"' in str(error.value)
