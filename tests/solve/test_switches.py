"""Rates that switch: at times that can be worked out, and where the state crosses a threshold."""

import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_near_peak, sir

import coinfect_jax as cj

# Each is on for a fifth of a day from `day`, and brings in `size` / 5 in all.
PULSES = [
    "size * if_positive(t - day, 1, 0) * if_positive(day + 0.2 - t, 1, 0)",
    "if_positive(since, if_positive(0.2 - since, size, 0), 0)",
    "if_positive(0.1 - abs(since - 0.1), size, 0)",
    "if_positive(min(t / day - 1, 1 - 5 * since), size, 0)",
    "if_positive(since * (0.2 - since), size, 0)",
    "2 * size * max(0, 1 - 10 * abs(since - 0.1))",
    "if_positive(tent - 0.9, size, 0)",
]


def pulsed(rate, **tables):
    tent = {
        "times": ["day - 0.9", "day + 0.1", "day + 1.1"],
        "values": [0, 1, 0],
        "shape": "linear",
    }
    return cj.build(
        compartments={"X": 0},
        parameters={"size": 50, "day": 400} | ({"tent": tent} if "tent" in rate else {}),
        define={"since": "t - day"},
        flows={"arrival": f"-> X: {rate}", "decay": "X ->: 0.001"},
        **tables,
    )


def after_pulse(day, end=730):
    return 10 * np.exp(-0.001 * (end - np.asarray(day) - 0.1))


@pytest.mark.parametrize("rate", PULSES)
def test_a_short_pulse_in_t_is_not_stepped_over(rate):
    assert cj.simulate(pulsed(rate), [730])["X"] == pytest.approx(after_pulse(400), rel=1e-6)


@settings(max_examples=20)
@given(st.floats(0, 729))
def test_a_pulse_is_found_wherever_it_lies(day):
    run = cj.simulate(pulsed(PULSES[2]).set(day=day), [730])
    assert run["X"] == pytest.approx(after_pulse(day), rel=1e-6)


def test_the_time_of_a_pulse_has_a_derivative():
    model = pulsed(PULSES[1])
    forward = cj.sensitivities(model, [730], parameters=["day"]).item()
    reverse = jax.grad(lambda day: cj.simulate(model.set(day=day), [730], mode="reverse")["X"][0])
    assert [forward, reverse(400.0)] == pytest.approx([0.001 * after_pulse(400)] * 2, rel=1e-5)


def test_each_group_has_its_own_pulse():
    run = cj.simulate(pulsed(PULSES[0], groups={"names": ["a", "b"]}).set(day=[100, 600]), [730])
    assert run["X"][0] == pytest.approx(after_pulse([100, 600]), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "values", "exact"),
    [
        ("day", [10, 555.5], after_pulse([10, 555.5])),
        ("size", [50, 100], after_pulse(400) * np.r_[1, 2]),
    ],
)
def test_a_sweep_sees_the_pulse_of_each_run(name, values, exact):
    runs = cj.sweep(pulsed(PULSES[0]), {name: values}, times=[730])
    assert runs["X"].values.ravel() == pytest.approx(exact, rel=1e-5)


def test_stochastic_runs_see_a_pulse():
    runs = cj.simulate_stochastic(pulsed(PULSES[0]), [730], runs=2000, step=5)
    assert runs["X"].mean() == pytest.approx(after_pulse(400), abs=0.25)


def test_a_short_stretch_that_is_not_linear_in_t_gets_a_warning_whose_advice_works():
    model = pulsed("if_positive(0.01 - (since - 0.1)**2, size, 0)")
    with pytest.warns(cj.CoinfectWarning, match=r"as little as 0.2 days.*to 0.1,"):
        cj.simulate(model, [730])
    run = cj.simulate(model, [730], max_step_size=0.1)
    assert run["X"] == pytest.approx(after_pulse(400), rel=1e-5)


@pytest.mark.parametrize("model", [pulsed(PULSES[0]), pulsed("10 / 730")], ids=["pulse", "none"])
def test_switch_times_serve_as_diffrax_jump_times(model):
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(model.vector_field),
        diffrax.Tsit5(),
        0,
        730,
        None,
        model.initial_state(),
        stepsize_controller=diffrax.ClipStepSizeController(
            controller, jump_ts=model.switch_times()
        ),
    )
    assert solution.ys[0] == pytest.approx(np.array(cj.simulate(model, [730]).states[0]), rel=1e-6)


def triggered(**tables):
    return cj.build(
        compartments={"S": 1000, "I": 0, "V": 0},
        parameters={"k": 0.1, "nu": 0.1, "limit": 300},
        flows={"infection": "S -> I: k", "vaccination": "S -> V: if_positive(I - limit, nu, 0)"},
        **tables,
    )


def vaccinated(k, nu, limit, t=10.0):
    begin = -jax.numpy.log(1 - limit / 1000) / k
    return (1000 - limit) * nu / (k + nu) * (1 - jax.numpy.exp(-(k + nu) * (t - begin)))


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_a_flow_may_switch_on_into_an_empty_compartment(solver):
    run = cj.simulate(triggered(), [3.5666, 10], solver=solver)
    assert run["V"] == pytest.approx([0, float(vaccinated(0.1, 0.1, 300))], rel=1e-6)


def test_derivatives_include_the_movement_of_a_switch_on_the_state():
    values = (0.1, 0.1, 300.0)
    exact = np.array(jax.grad(vaccinated, (0, 1, 2))(*values))
    forward = cj.sensitivities(triggered(), [10], parameters=["k", "nu", "limit"])
    assert forward.sel(compartment="V").values[0] == pytest.approx(exact, rel=1e-5)

    def final(k, nu, limit):
        return cj.simulate(triggered().set(k=k, nu=nu, limit=limit), [10], mode="reverse")["V"][0]

    assert np.array(jax.grad(final, (0, 1, 2))(*values)) == pytest.approx(exact, rel=1e-5)


def test_groups_that_switch_at_one_moment_each_have_their_own_derivative():
    model = triggered(groups={"names": ["a", "b"]}).set(limit=[300, 300])
    found = cj.sensitivities(model, [10], parameters=["limit"]).sel(compartment=["V[a]", "V[b]"])
    slope = float(jax.grad(vaccinated, 2)(0.1, 0.1, 300.0))
    assert found.values[0] == pytest.approx(slope * np.eye(2), rel=1e-5, abs=1e-9)


def test_a_switch_that_chatters_is_named_and_its_remedy_works():
    switch, times = "if_positive(I - 2000, 0.3, 1)", np.arange(0.0, 200, 20)

    def lockdown(factor):
        return sir(flows={"infection": f"S -> I: {factor} * beta * I / N"}).set(population=1e5)

    with pytest.raises(cj.ComputationError, match=r't = 17\.\d+: the switch.*"infection"') as error:
        cj.simulate(lockdown(switch), times)
    assert switch in str(error.value)
    run = cj.simulate(lockdown(str(error.value).splitlines()[-1]), times)
    assert_near_peak(run["I"][1:6], np.full(5, 2000), 0.01)


@pytest.mark.parametrize(
    ("rate", "advice"),
    [
        ("1 - 5% - gamma", '"%" is the remainder.*0.05'),
        ("(t >= 30)", 'no operator ">".*if_positive'),
    ],
)
def test_an_operator_of_another_language_is_named(rate, advice):
    with pytest.raises(cj.InputError, match=advice):
        sir(flows={"recovery": f"I -> R: {rate}"})
