import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_near_peak, by_scipy, sir, sir_by_scipy

import coinfect_jax as cj
from coinfect_jax.support.runtime import with_loop_flag

TIMES = np.linspace(0, 100, 11)


@settings(max_examples=15)
@given(st.floats(0.01, 3), st.floats(0.05, 1), st.floats(1, 500))
def test_sir_matches_scipy(beta, gamma, seed):
    run = cj.simulate(sir().set(beta=beta, gamma=gamma, I=seed), TIMES)
    reference = sir_by_scipy(TIMES, beta, gamma, (10000 - seed, seed, 0))
    assert_near_peak(run.states, reference[:, :3], 1e-6)
    assert_near_peak(run.flows["infection"], np.diff(reference[:, 3], prepend=0), 1e-6)
    assert run["N"] == pytest.approx(10000, rel=1e-12)


def test_new_values_never_recompile(compilations):
    cj.simulate(sir(), TIMES)
    compilations.clear()
    cj.simulate(sir().set(beta=1, I=3), 2 * TIMES, rtol=1e-6)
    cj.simulate(sir(parameters={"gamma": 0.3}), list(TIMES))
    assert not compilations


def test_run_starts_at_zero_whatever_the_first_saved_time():
    later = np.linspace(20, 40, 11)
    assert_near_peak(cj.simulate(sir(), later).states, sir_by_scipy(later)[:, :3], 1e-6)
    assert cj.simulate(sir(), [0]).states.tolist() == [[9990, 10, 0]]


def test_single_cases_among_a_billion():
    run = cj.simulate(sir().set(population=1e9, I=1, beta=0.2), TIMES)
    assert run.states.dtype == np.float64
    assert run["S"][0] - run["S"][-1] == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize(("population", "seed"), [(1, 1e-9), (1, 1e-14), (1e-6, 1e-9), (1e10, 1)])
def test_tolerance_follows_the_scale(population, seed):
    times = 2 * TIMES
    run = cj.simulate(sir().set(population=population, I=seed), times)
    reference = sir_by_scipy(times, start=(population - seed, seed, 0), atol=1e-40)
    assert_near_peak(run.states, reference[:, :3], 1e-5)


def campaign(**parameters):
    return cj.build(
        compartments={"S": 1000, "V": 0},
        parameters={
            "start": 200,
            "length": 0.01,
            "rate": {"times": [0, "start", "start + length"], "values": [0, 50, 0]},
        }
        | parameters,
        flows={"vaccination": "S -> V: rate", "waning": "V -> S: 0.001"},
    )


def test_a_short_campaign_is_not_stepped_over_and_has_a_gradient():
    def exact(x):
        total = 50.001
        return 1000 * 50 / total * (1 - jnp.exp(-total * x[1])) * jnp.exp(-0.001 * (365 - x.sum()))

    def final(x):
        return cj.simulate(campaign().set(start=x[0], length=x[1]), [0, 365])["V"][-1]

    x = jnp.array([200, 0.01])
    assert final(x) == pytest.approx(float(exact(x)), rel=1e-7)
    for transform in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(transform(final)(x), jax.grad(exact)(x), rtol=1e-6)


def test_switches_that_coincide_each_have_their_own_gradient():
    model = cj.build(
        compartments={"X": 1},
        parameters={
            "a": {"times": [0, 3], "values": [0.1, 0.3]},
            "b": {"times": [0, 3], "values": [0.5, 0.1]},
            "c": {"times": [1, 3], "values": [0.0, 0.2], "shape": "linear"},
        },
        flows={"decay": "X ->: a + b + c"},
    )
    result = cj.sensitivities(model, [0, 5]).sel(time=5, compartment="X")
    final = np.exp(-(0.9 + 1.7 + 0.6))
    slopes = {
        "a.times[1]": 0.2,
        "b.times[1]": -0.4,
        "c.times[0]": 0.1,
        "c.values[1]": -3,
        "X(0)": 1,
    }
    for name, slope in slopes.items():
        assert float(result.sel(parameter=name)) == pytest.approx(slope * final, rel=1e-6)


def test_linear_schedule_holds_its_ends():
    model = sir().set(beta=cj.Schedule([10, 30, 40], [0.5, 0.1, 0.6], "linear"))
    reference = sir_by_scipy(TIMES, lambda t: np.interp(t, [10, 30, 40], [0.5, 0.1, 0.6]))
    run = cj.simulate(model, TIMES)
    assert_near_peak(run.states, reference[:, :3], 1e-6)
    np.testing.assert_allclose(run["beta"][:6], [0.5, 0.5, 0.3, 0.1, 0.6, 0.6])


def test_roots_and_empty_groups_give_finite_gradients():
    model = cj.build(
        compartments={"X": 1, "A": 0, "B": 0},
        parameters={"k": 2.0, "p": 0.5},
        flows={"decay": "X ->: k + 0 * sqrt(X) + A**p + A / (A + B) + A * log(A)"},
    )
    gradient = jax.grad(lambda m: cj.simulate(m, [0, 1, 400], mode="reverse")["X"][1:].sum())(model)
    assert gradient.parameters["k"] == pytest.approx(-np.exp(-2), rel=1e-6)
    assert gradient.parameters["p"] == 0


@pytest.mark.parametrize("mode", ["reverse", "both"])
def test_a_rejected_step_that_overflows_does_not_spoil_the_gradient(mode):
    # The first step is a thousandth of the run, and overflows. X(t) = 1 / sqrt(1 + 2 k t).
    model = cj.build(compartments={"X": 1}, parameters={"k": 1e3}, flows={"f": "X ->: k * X**2"})
    slope = jax.grad(lambda k: cj.simulate(model.set(k=k), [0, 1e4], mode=mode)["X"][-1])(1e3)
    assert slope == pytest.approx(-1e4 * (1 + 2e7) ** -1.5, rel=1e-5)


@pytest.mark.parametrize("end", [1.0, 1 + 1e-14, 2.0])
def test_a_hopeless_step_ends_the_solve_at_once(end):
    model = cj.build(compartments={"X": 1}, flows={"growth": "-> X: 1 / (1 - t)**2"})
    with pytest.raises(cj.ComputationError, match="shrank to nothing"):
        cj.simulate(model, [0, end], max_steps=4096)


def test_incidence_is_the_flow_not_the_fall_in_s():
    def field(t, y):
        infections = 0.5 * y[0] * y[1] / 10000
        return [-infections - 0.01 * y[0], infections - 0.2 * y[1], infections]

    run = cj.simulate(sir(flows={"vaccination": "S -> R: 0.01"}), TIMES)
    assert_near_peak(run.cumulative["infection"], by_scipy(field, [9990, 10, 0], TIMES)[:, 2], 1e-6)
    assert run.flows["infection"].sum() < 0.8 * (run["S"][0] - run["S"][-1])


def test_stiff_model_says_which_option_to_change_and_that_option_works():
    model = cj.build(
        compartments={"A": 1, "B": 0, "C": 0},
        parameters={"slow": {"times": [0, 50], "values": [0.04, 0.08]}},
        flows={"a": "A -> B: slow", "b": "B -> A: 1e4 * C", "c": "B -> C: 3e7 * B**1"},
    )
    with pytest.raises(cj.ComputationError, match=r"kvaerno5.*max_steps"):
        cj.simulate(model, TIMES, max_steps=2000)

    def robertson(t, y):
        a, b, c = (0.04 if t < 50 else 0.08) * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [b - a, a - b - c, c]

    reference = by_scipy(robertson, [1, 0, 0], TIMES, method="Radau", rtol=1e-10, atol=1e-14)
    run = cj.simulate(model, TIMES, solver="kvaerno5", max_steps=2000)
    assert_near_peak(run.states, reference, 1e-5)


def test_under_jit_and_vmap_a_failure_is_nan_and_leaves_its_neighbours():
    runs = jax.jit(jax.vmap(lambda g: cj.simulate(sir().set(gamma=g), TIMES, max_steps=256)))(
        jnp.array([0.2, 1e5])
    )
    assert runs.ok.tolist() == [True, False]
    assert np.isnan(runs["I"][1]).all()
    assert_near_peak(runs["I"][0], sir_by_scipy(TIMES)[:, 1], 1e-6)


def test_a_rate_that_turns_negative_is_reported():
    with pytest.warns(cj.CoinfectWarning, match='"recovery" runs backwards'):
        cj.simulate(sir(flows={"recovery": "I -> R: gamma * (1 - t / 90)"}), TIMES)
    with pytest.raises(cj.ComputationError, match="below zero"):
        cj.simulate(cj.build(compartments={"X": 1}, flows={"f": "-> X: 1 - t"}), TIMES)


@pytest.mark.parametrize("times", [[], [2, 1], [-1, 1], [0, np.nan], 5, "soon"])
def test_bad_times(times):
    with pytest.raises(cj.InputError, match="times"):
        cj.simulate(sir(), times)


def test_sensitivities_match_finite_differences_of_scipy():
    result = cj.sensitivities(sir(), TIMES)
    shifted = {
        "beta": lambda h: sir_by_scipy(TIMES, beta=0.5 + h),
        "I(0)": lambda h: sir_by_scipy(TIMES, start=(9990 - h, 10 + h, 0)),
        "population": lambda h: sir_by_scipy(TIMES, start=(9990 + h, 10, 0)),
    }
    for (name, solve), h in zip(shifted.items(), (1e-5, 1e-3, 1.0), strict=True):
        assert_near_peak(result.sel(parameter=name), (solve(h) - solve(-h))[:, :3] / (2 * h), 1e-5)
    elasticity = cj.sensitivities(sir(), TIMES, elasticity=True).sel(parameter="beta")
    expected = 0.5 * result.sel(parameter="beta").values[1:] / sir_by_scipy(TIMES)[1:, :3]
    np.testing.assert_allclose(elasticity[1:], expected, rtol=1e-5)
    assert np.isnan(elasticity.sel(time=0, compartment="R"))


def test_sensitivities_are_right_when_the_run_rests_at_an_equilibrium():
    result = cj.sensitivities(sir(compartments={"I": 0}), TIMES)
    np.testing.assert_allclose(
        result.sel(compartment="I", parameter="I(0)"), np.exp(0.3 * TIMES), rtol=1e-5
    )


def test_ranking_within_groups():
    model = cj.load("nainggolan2024")
    ranks = cj.rank_parameters(cj.sensitivities(model, [0, 1000]), model.parameter_groups, at=1000)
    assert list(ranks[ranks["rank"] == 1].parameter) == ["phi", "r1", "beta2", "mu", "psi"]


def test_a_users_own_xla_flags_are_kept():
    assert with_loop_flag("--a=1").startswith("--a=1 --xla_backend_extra_options=xla_cpu_small")
    assert with_loop_flag("--xla_backend_extra_options=b=2").endswith("=100000000,b=2")
    assert with_loop_flag(with_loop_flag("")) == with_loop_flag("")
