import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import coinfect_jax as cj
from coinfect_jax.analysis.settling import Settling
from coinfect_jax.errors import ComputationError, NotApplicableError


def settled(model, *diseases):
    return np.asarray(cj.build_study(model=model, until=1, settle=diseases).model_at({}).start())


def after_a_long_run(model, until):
    shape = model.start().shape

    def field(t, y):
        return np.asarray(model.vector_field(t, y.reshape(shape))).ravel()

    run = solve_ivp(field, (0, until), model.start().ravel(), "LSODA", rtol=1e-9, atol=1e-6)
    return run.y[:, -1].reshape(shape)


def seir(births="mu * 1e6", deaths=0, **values):
    return cj.build(
        compartments={"S": 1e6, "E": 0, "I": 0, "R": 0},
        diseases={"measles": ["E", "I"]},
        parameters={"beta": 3, "mu": 4e-5, "gamma": 0.2} | values,
        flows={
            "birth": f"-> S: {births}",
            "death": "* ->: mu",
            "infection": "S -> E: beta * I / N",
            "onset": "E -> I: 0.125",
            "recovery": "I -> R: gamma",
            "fatal": f"I ->: {deaths}",
        },
    )


def test_other_diseases_and_their_imports_are_left_out():
    model = cj.load("tb_covid")
    state = settled(model.set(covid_share=0.01), "tb")
    assert state == pytest.approx(after_a_long_run(model.set(imports=0), 2e6), rel=1e-6, abs=1e-4)
    assert np.count_nonzero(state) == 3


def test_imports_of_a_named_disease_stay_on():
    model = cj.load("covid").set(beta_covid=0.1)
    assert settled(model, "covid") == pytest.approx(after_a_long_run(model, 1e6), rel=1e-6)


def test_groups_that_age():
    model = cj.build(
        compartments={"S": [500, 490], "I": [0, 10]},
        diseases={"flu": ["I"]},
        groups={"names": ["young", "old"], "contacts": [[3, 1], [1, 2]], "ageing": [0.01]},
        parameters={"beta": 0.1, "births": [5, 0], "mu": [0.001, 0.02]},
        flows={
            "birth": "-> S: births",
            "death": "* ->: mu",
            "infection": "S -> I: beta * mix(I / N)",
            "recovery": "I -> S: 0.2",
        },
    )
    assert settled(model, "flu") == pytest.approx(after_a_long_run(model, 1e4), rel=1e-6)


@settings(max_examples=2)
@given(st.integers(0, 2**31), st.sampled_from(["mu * 1e6", "mu * N"]))
def test_an_unseeded_disease_settles_just_where_r0_is_above_one(seed, births):
    beta, mu, gamma = 10 ** np.random.default_rng(seed).uniform([-1, -6, -2], [1, -2, 0], (30, 3)).T
    values, found = Settling(("measles",)).starts(
        seir(births), {"beta": beta, "mu": mu, "gamma": gamma}
    )
    r0 = beta * 0.125 / (0.125 + mu) / (gamma + mu)
    assert found.tolist() == (r0 > 1).tolist()
    assert values["S"][found] == pytest.approx(1e6 / r0[found], rel=1e-10)


def test_an_endemic_state_below_r0_of_one_is_found():
    model = cj.build(
        compartments={"S": 1, "I": 0},
        diseases={"flu": ["I"]},
        flows={"infection": "S -> I: 0.8 * I * (1 + 5 * I)", "recovery": "I -> S: 1"},
    )
    assert settled(model, "flu")[1] == pytest.approx(max(np.roots([-4, 3.2, -0.2])))


def strains(mutation):
    return cj.build(
        compartments={"S": 990, "I": 10, "J": 0},
        diseases={"usual": ["I"], "resistant": ["J"]},
        flows={
            "infection": ["S -> I: 3 * I / N", "S -> J: 2 * J / N"],
            "recovery": ["I -> S: 1", "J -> S: 1"],
            "mutation": f"I -> J: {mutation}",
        },
    )


def cycling():
    """SIRS with incidence in I squared, past its Hopf bifurcation."""
    return cj.build(
        compartments={"S": 0.5, "I": 0.05, "R": 0.45},
        diseases={"flu": ["I"]},
        flows={
            "infection": "S -> I: 200 * I * I + 0.002",
            "recovery": "I -> R: 1",
            "waning": "R -> S: 0.02",
        },
    )


@pytest.mark.parametrize(
    ("model", "diseases", "reason"),
    [
        (lambda: seir(beta=0.16), ["measles"], "its R0 is 0.8"),
        (lambda: seir(mu=0), ["measles"], "runs out of people"),
        (lambda: seir("mu * N", 0.01), ["measles"], "a population dies out"),
        (lambda: strains(0.01), ["usual"], '"resistant" arises without contact'),
        (lambda: strains(0), ["usual", "resistant"], "other diseases keep it out"),
        (cycling, ["flu"], "cycle"),
    ],
)
def test_with_no_equilibrium_it_says_why(model, diseases, reason):
    with pytest.raises(ComputationError, match=reason):
        settled(model(), *diseases)


@pytest.mark.parametrize(
    "analysis", [cj.r0, cj.analyse, settled], ids=["r0", "analyse", "settle without it"]
)
@pytest.mark.parametrize("dead", ["", "D"], ids=["alone", "beside a counter"])
def test_a_model_with_no_one_uninfected_is_refused(analysis, dead):
    virus = cj.build(
        compartments=dict.fromkeys(["V", *dead], 1),
        diseases={"virus": ["V"]},
        flows={"growth": "-> V: 0.1 * V", "clearance": f"V -> {dead}: 0.2"},
        new_infections=["growth"],
    )
    with pytest.raises(NotApplicableError, match=r"every compartment .*carries a disease"):
        analysis(virus)


def test_water_that_starts_clean_settles_in_its_own_units():
    """A billion people, and bacteria of which 3 units matter."""
    model = cj.build(
        compartments={"S": 1e9, "I": 3e7, "B": 0},
        diseases={"cholera": ["I", "B"]},
        flows={
            "infection": "S -> I: 2 * B / (3 + B)",
            "recovery": "I -> S: 1",
            "shedding": "-> B: 1e-8 * I",
            "decay": "B ->: 2",
        },
    )
    study = cj.build_study(model=model, until=1, settle=["cholera"])
    infected = (2 * 1.03e9 - 3 / 5e-9) / 3
    assert study.model_at({}).start() == pytest.approx(
        [1.03e9 - infected, infected, 5e-9 * infected]
    )
