import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import sir

import coinfect_jax as cj

rates = st.floats(-5, 0).map(lambda x: 10**x)


@settings(max_examples=25)
@given(rates, rates, rates, rates, rates)
def test_rates_that_use_derived_quantities(beta, sigma, gamma, mu, nu):
    model = cj.build(
        compartments={"S": 1e6, "V": 0, "E": 0, "I": 5, "R": 0},
        diseases={"flu": ["E", "I"]},
        parameters=dict(beta=beta, sigma=sigma, gamma=gamma, mu=mu, nu=nu),
        define={"force": "beta * share", "share": "I / N"},
        flows={
            "birth": "-> S: mu * N",
            "death": "* ->: mu",
            "vaccination": "S -> V: nu",
            "infection": "S -> E: force",
            "onset": "E -> I: sigma",
            "recovery": "I -> R: gamma",
        },
    )
    exact = beta * sigma / (sigma + mu) / (gamma + mu) * mu / (mu + nu)
    assert cj.r0(model) == pytest.approx(exact, rel=1e-9, abs=0)
    assert sum(cj.disease_free_state(model).values()) == pytest.approx(1e6 + 5, rel=1e-9)


def test_works_under_jax_transformations_to_second_order():
    model = sir(
        flows={"vaccination": "S -> R: nu", "waning": "R -> S: 0.1"}, parameters={"nu": 0.3}
    )

    def r0(nu):
        return cj.r0(model.set(nu=nu))

    np.testing.assert_allclose(jax.jit(jax.vmap(r0))(jnp.array([0.1, 0.4])), [1.25, 0.5])
    assert jax.jacfwd(r0)(0.3) == pytest.approx(-0.25 / 0.4**2)
    assert jax.jacfwd(jax.grad(r0))(0.3) == pytest.approx(0.5 / 0.4**3)


def test_closed_population_shares_out_the_infected():
    model = sir(flows={"infection": "S -> I: beta * I"}).set(S=600, I=200, R=200, beta=1e-3)
    assert cj.r0(model) == pytest.approx(1e-3 * 750 / 0.2, rel=1e-12)


def test_the_state_moves_with_rates_that_split_a_closed_population():
    model = cj.build(
        compartments={"S": 99, "I": 1, "V": 0, "W": 0},
        diseases={"flu": ["I"]},
        parameters={"a": 1.0, "b": 3.0},
        flows={
            "v": "S -> V: a",
            "w": "S -> W: b",
            "infection": "V -> I: I / N",
            "cure": "I -> S: 0.1",
        },
    )
    assert cj.r0_elasticities(model) == pytest.approx({"a": 0.75, "b": -0.75})


def test_schedules_are_held_and_imports_left_out_and_both_are_stated():
    model = sir(
        parameters={"beta": {"times": [0, 30], "values": ["b0", 0.1]}, "b0": 0.5, "imports": 50},
        flows={
            "infection": "S -> I: (beta * I + imports) / (S + I + R)",
            "visitors": "-> I: N / 1e4",
        },
    )
    analysis = cj.analyse(model)
    assert analysis.r0 == pytest.approx(2.5, rel=1e-12)
    slopes = {"population": 0, "beta": 1, "gamma": -1, "b0": 1, "imports": 0}
    assert analysis.r0_elasticities == pytest.approx(slopes, abs=1e-10)
    for phrase in ("closed population", "held at their value at t = 0", "Imported infection"):
        assert phrase in " ".join(analysis.assumptions)
    assert cj.analyse(model, at=30).r0 == pytest.approx(0.5)


def test_vector_borne_with_logistic_growth_from_a_few_mosquitoes():
    model = cj.build(
        compartments={"S": 1e6, "I": 1, "M": 10, "X": 0},
        diseases={"malaria": ["I", "X"]},
        parameters={"K": 4e6, "a": 0.3, "r": 0.5, "mu": 0.1, "gamma": 0.02},
        flows={
            "bite": "S -> I: a * X / (S + I)",
            "cure": "I -> S: gamma",
            "hatch": "-> M: r * (M + X)",
            "death": "M, X ->: mu + r * (M + X) / K",
            "feed": "M -> X: a * I / (S + I)",
        },
    )

    def exact(p):
        return jnp.sqrt(
            p["a"] ** 2 * p["K"] * (1 - p["mu"] / p["r"]) / (1e6 + 1) / p["gamma"] / p["r"]
        )

    values = model.parameters
    elasticities = {
        k: float(g * values[k] / exact(values)) for k, g in jax.grad(exact)(values).items()
    }
    assert cj.r0(model) == pytest.approx(float(exact(values)), rel=1e-10)
    assert cj.r0_elasticities(model) == pytest.approx(elasticities, abs=1e-8)


def test_a_count_of_the_dead_does_not_hide_the_state():
    model = sir(
        compartments={"D": 0},
        define={"N": "S + I + R"},
        flows={"birth": "-> S: 10", "death": "S, I, R -> D: 0.01"},
    )
    assert cj.r0(model) == pytest.approx(0.5 / 0.21)


def test_new_infections_can_be_named():
    tables = dict(
        compartments={"W": 0},
        populations={"water": ["W"]},
        diseases={"flu": ["I", "W"]},
        flows={"infection": "S -> I: beta * W / N", "shedding": "-> W: 8 * I", "decay": "W ->: 2"},
    )
    assert cj.r0(sir(**tables)) == pytest.approx(10)
    assert cj.r0(sir(**tables, new_infections=["infection", "shedding"])) == pytest.approx(10**0.5)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ({"death": "* ->: 0.01"}, "dies out"),
        ({"birth": "-> S: 5"}, "grows for ever"),
        ({"birth": "-> S: 0.02 * N", "death": "* ->: 0.01"}, "grows for ever"),
        ({"recovery": "I -> R: 0"}, "never ends"),
        ({"infection": "S -> I: sqrt(I) / N"}, "no finite slope"),
        ({"relapse": "R -> I: 0.001"}, 'List "R" under that disease'),
        ({"infection": "S -> R: 0.1"}, "no arrow leads"),
    ],
)
def test_r0_that_is_not_defined_is_refused(flows, message):
    with pytest.raises(cj.NotApplicableError, match=message):
        cj.r0(sir(flows=flows))


def test_under_jit_an_undefined_r0_is_nan():
    assert np.isnan(jax.jit(cj.r0)(sir(flows={"death": "* ->: 0.01"})))


def test_needs_diseases():
    with pytest.raises(cj.NotApplicableError, match=r"\[diseases\]"):
        cj.r0(cj.build(compartments={"X": 1}, flows={"decay": "X ->: 1"}))


def test_imports_into_an_sis_model_are_no_relapse_beside_an_immune_class():
    model = cj.build(
        compartments={"S": 80, "V": 20, "I": 0},
        diseases={"flu": ["I"]},
        flows={
            "infection": "S -> I: 2 * I / N + 0.001",
            "recovery": "I -> S: 1",
            "vaccination": "S -> V: 0",
        },
    )
    assert cj.r0(model) == pytest.approx(1.6)
    parted = cj.build(
        compartments={"S": 80, "I": 0, "J": 0, "R": 20},
        diseases={"flu": ["I"], "other": ["J"]},
        flows={
            "infection": ["S -> I: 2 * I / N + 0.001", "S -> J: J / N"],
            "recovery": ["I -> S: 1", "J -> R: 1"],
        },
    )
    assert cj.r0(cj.submodel(parted, "flu")) == pytest.approx(
        cj.analyse(parted).r0_by_disease["flu"]
    )
