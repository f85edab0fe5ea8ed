import json

import numpy as np
import pytest
from support import compiles, sir

import coinfect_jax as cj

pytestmark = pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")

VITAL = {"birth": "-> S: 100", "death": "* ->: mu"}
MOSQUITOES = {
    "compartments": {"S_v": 20000, "I_v": 0},
    "populations": {"mosquitoes": ["S_v", "I_v"]},
    "diseases": {"flu": ["I", "I_v"]},
    "flows": {
        "infection": "S -> I: beta * I_v / N",
        "biting": "S_v -> I_v: beta * I / N",
        "emergence": "-> S_v: 2000",
        "mosquito_death": "S_v, I_v ->: 0.1",
    },
}


def town(beta=0.1, flows=None, parameters=None, **tables):
    """SIR with births and deaths. Its R0 is beta / 0.21, and its size tends to 10,000."""
    values = {"beta": beta, "mu": 0.01} | (parameters or {})
    return sir(parameters=values, flows=VITAL | (flows or {}), **tables)


def verdicts(model):
    return [claim.verdict[0] for _, claim in cj.prove(model).claims()]


def test_sir_with_births_has_the_textbook_theorems():
    below, above = cj.prove(town(0.2099)), cj.prove(town(0.42))
    assert below.bounded.bounds == {"N": 10000}
    assert below.disease_free.verdict == "proved" and below.endemic is None
    assert list(map(str, below.disease_free.conditions)) == ["R0 < 1"]
    assert above.disease_free.verdict == "refuted" and above.endemic.verdict == "proved"
    assert above.disease_free.state["S"] == pytest.approx(5000)
    assert cj.prove(town(0.21)).disease_free.verdict == "undecided"


def test_a_proof_states_what_it_needs_of_the_parameters():
    leaky = town(
        compartments={"V": 0},
        parameters={"leak": 0.3},
        flows={"vaccination": "S -> V: 0.02", "breakthrough": "V -> I: leak * beta * I / N"},
    )
    assert list(map(str, cj.prove(leaky).disease_free.conditions)) == ["R0 < 1", "1 >= leak"]


def test_deaths_under_standard_incidence_leave_a_gap_with_its_state():
    """With vaccination, S / N can pass its disease-free value once deaths have shrunk N."""
    flows = {"vaccination": "S -> R: 0.01", "dying": "I ->: 0.2"}
    assert cj.prove(town(0.4, flows)).disease_free.verdict == "proved"
    model = town(0.8, flows)
    claim = cj.prove(model).disease_free
    assert cj.r0(model) < 1 and claim.verdict == "undecided"
    size = sum(claim.state.values())
    assert claim.state["S"] / size > 0.5 and claim.state["S"] <= 5000 and size <= 10000


def test_a_backward_bifurcation_is_refuted_by_its_other_equilibrium():
    model = town(0.18, {"reinfection": "R -> I: 4 * beta * I / N"})
    claim = cj.prove(model).disease_free
    assert cj.r0(model) < 1 and claim.verdict == "refuted" and claim.state["I"] > 1
    change = model.vector_field(0, np.array(list(claim.state.values())))
    np.testing.assert_allclose(change, 0, atol=1e-6)


def test_a_closed_population_keeps_its_total_and_may_have_a_continuum():
    waning = sir(parameters={"beta": 0.1}, flows={"waning": "R -> S: 0.01"})
    assert verdicts(waning) == ["p", "p", "p"]
    claim = cj.prove(sir(parameters={"beta": 0.1})).disease_free
    assert claim.verdict == "refuted" and "dies out" in claim.argument[-1]
    assert claim.state == pytest.approx({"S": 5000, "I": 0, "R": 5000})


def test_a_constant_drain_refutes_positivity():
    equations = {"S": "10 - 0.001 * S * I - 20 * I", "I": "0.001 * S * I - I"}
    claim = cj.prove(cj.build(compartments={"S": 100, "I": 1}, equations=equations)).positive
    assert claim.verdict == "refuted" and claim.state["S"] == 0 and claim.state["I"] > 0.5


@pytest.mark.parametrize(
    ("flows", "verdict"),
    [
        ({"birth": "-> S: 0.02 * N"}, "refuted"),
        ({"death": "I ->: mu"}, "refuted"),
        ({"birth": "-> S: 0.02 * N / (1 + N / 5000)"}, "proved"),
        ({"birth": "-> S: 0.02 * S", "crowding": "S ->: 1e-6 * S"}, "proved"),
        ({"birth": "-> S: 0.01 * N"}, "proved"),
    ],
)
def test_growth_is_bounded_only_where_something_limits_it(flows, verdict):
    model = town(flows=flows)
    claim = cj.prove(model).bounded
    assert claim.verdict == verdict
    final = cj.simulate(model, [0, 1500]).states[-1].sum()
    assert final <= 1.0001 * claim.bounds["N"] if claim.bounds else final > 1e5


def test_vectors_get_their_own_bound_and_volterras_proof():
    assert cj.prove(town(0.05, **MOSQUITOES)).bounded.bounds == {"N": 1e4, "mosquitoes": 2e4}
    assert verdicts(town(0.05, **MOSQUITOES)) == ["p", "p", "p"]
    assert verdicts(town(0.5, **MOSQUITOES)) == ["p", "p", "r", "p"]


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"flows": {"infection": "S -> I: 0.1 * (1 + 0.5 * cos(t)) * I / N"}}, "proved"),
        ({"flows": {"infection": "S -> I: 0.2 * (1 + 0.5 * cos(t)) * I / N"}}, "undecided"),
        ({"flows": {"infection": "S -> I: 0.3 * (1 - 0.5 * cos(t)) * I / N"}}, "refuted"),
        ({"flows": {"infection": "S -> I: beta * exp(-I / 50) * I / N"}}, "proved"),
        ({"flows": {"infection": "S -> I: beta * I / N + 1e-6"}}, "refuted"),
        ({"beta": {"times": [0, 30], "values": [0.1, 0.5]}}, "undecided"),
        ({"beta": {"times": [0, 30], "values": [0.5, 0.1]}}, "undecided"),
        ({"events": {"rise": {"at": 5, "scale": {"beta": 2}}}}, "proved"),
        ({"events": {"rise": {"at": 5, "scale": {"beta": 3}}}}, "undecided"),
        ({"events": {"visit": {"at": 5, "move": "-> I: 10"}}}, "proved"),
        ({"events": {"visits": {"at": 5, "every": 30, "move": "-> I: 10"}}}, "undecided"),
        ({"groups": {"names": ["young", "old"], "ageing": [0.01]}}, "proved"),
        ({"flows": {"infection": ("S -> I", lambda v: 0.1 * v.I / v.N)}}, "undecided"),
    ],
)
def test_time_events_and_groups_are_never_held_or_ignored(changes, verdict):
    assert cj.prove(town(**changes)).disease_free.verdict == verdict


def test_the_theorems_of_akanni(coinfect, tmp_path):
    found = json.loads(coinfect("prove", "akanni2024", "--json").out)
    alone = {disease: c["verdict"] for disease, c in found["disease_free_by_disease"].items()}
    assert alone == {"covid": "refuted", "tb": "proved"}
    assert found["positive"]["conditions"] == ["1 >= a + b"]
    assert found["bounded"]["bounds"]["N"] == pytest.approx(20 / 4.23e-5)
    no_deaths = cj.prove(cj.load("akanni2024").set(delta_C=0, delta_T=0, beta1=0.3))
    assert {claim.verdict for claim in no_deaths.endemic_by_disease.values()} == {"proved"}
    assert "delta_C = 0" in str(no_deaths)
    assert compiles(no_deaths.to_latex(), tmp_path)


def test_rounding_at_the_threshold_is_no_witness():
    flows = {"infection": "S -> I: 0.0001 * I", "recovery": "I -> S: 0.1"}
    model = cj.build(compartments={"S": 990, "I": 10}, diseases={"flu": ["I"]}, flows=flows)
    assert cj.prove(model).disease_free.verdict == "undecided"


def test_r0_is_no_witness_where_it_does_not_describe_the_model():
    falling = town({"times": [0, 400], "values": [0.5, 0.05]}, period=365)
    jumping = town(0.5, {"treatment": "I -> R: if_positive(I, 2, 0)"})
    unlisted = town(
        compartments={"E": 0}, flows={"infection": "S -> E: beta * I / N", "onset": "E -> I: 0.3"}
    )
    for model in (falling, jumping, unlisted):
        assert cj.prove(model).disease_free.verdict == "undecided"


def test_the_condition_is_r0_only_if_every_bound_is_the_linearisation():
    flows = {"second": "S -> J: 0.05 * J / N", "treatment": "J -> R: 0.1 + 1 / (1 + J)"}
    model = town(0.2, flows, compartments={"J": 1}, diseases={"other": ["J"]})
    assert str(cj.prove(model).disease_free.conditions[0]) == "R_bound < 1"


def test_claims_name_what_they_leave_out_and_functions_take_free_names():
    flows = {"recovery": "I -> Q: gamma", "release": "Q -> R: 0.1", "dying": "Q -> D: 0"}
    flows |= {"death": "S, I, Q, R ->: mu"}
    tables = {"compartments": {"Q": 0, "D": 0}, "define": {"N": "S + I + Q + R"}}
    model = town(0.5, flows, diseases={"flu": ["I", "Q"]}, **tables)
    claim = cj.prove(model).endemic
    assert "with someone in I." in claim.statement and "leaves out D" in claim.statement
    assert claim.verdict == "proved" and "D" not in claim.state
    assert "dW/dt" in str(cj.prove(model.set(beta=0.1)))


def test_the_printed_derivative_of_volterras_function_is_its_derivative():
    text = str(cj.prove(town(0.42)))
    s, i, s_star, i_star = 3000.0, 900.0, 5000.0, 50 / 0.21
    slope = (1 - s_star / s) * (100 - 0.01 * s - 0.42e-4 * s * i)
    slope += (1 - i_star / i) * (0.42e-4 * s * i - 0.21 * i)
    assert "dL/dt = 100 * (1 - S* / S) + 100 * (1 - S / S*)" in text
    assert slope == pytest.approx(100 * (1 - s_star / s) + 100 * (1 - s / s_star))
