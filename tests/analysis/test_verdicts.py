"""Thresholds of the models that the textbook case does not cover: strains, reservoirs, closed towns."""

import json

import jax
import numpy as np
import pytest
from support import by_scipy, sir, write

import coinfect_jax as cj


def test_a_strain_keeps_its_exit_to_another():
    model = cj.build(
        compartments={"S": 980, "Is": 10, "Ir": 10},
        diseases={"sensitive": ["Is"], "resistant": ["Ir"]},
        parameters=dict(mu=0.01, bs=0.13, br=0.05, g=0.09, a=0.05),
        flows={
            "birth": "-> S: 10",
            "death": "* ->: mu",
            "catch_s": "S -> Is: bs * Is / N",
            "catch_r": "S -> Ir: br * Ir / N",
            "cure": "Is, Ir -> S: g",
            "acquire": "Is -> Ir: a",
        },
    )
    own = {"sensitive": 0.13 / 0.15, "resistant": 0.5}
    assert cj.analyse(model).r0_by_disease == pytest.approx(own)
    assert cj.r0(cj.submodel(model, "sensitive")) == pytest.approx(own["sensitive"])
    assert cj.check_r0(model, "bs / (g + a + mu)").matches[-1] == "sensitive"


def carriage(carriers):
    return cj.build(
        name="strep",
        compartments={"U": 10000 - carriers, "C": carriers},
        diseases={"strep": ["C"]},
        flows={"colonisation": "U -> C: 0.025 * C / N", "clearance": "C -> U: 0.02"},
    )


@pytest.mark.parametrize(("immune", "carriers"), [(0, 2000), (0, 0), (3990, 50)])
def test_a_disease_is_endemic_in_a_closed_town_that_another_only_visits(immune, carriers):
    flu = sir(compartments={"S": "population - I - R"}).set(R=immune)
    analysis = cj.analyse(cj.combine(flu, carriage(carriers)))
    susceptible = (9990 - immune) / 9990
    _, endemic = analysis.equilibria
    assert endemic.diseases == ("strep",) and "continuum" in endemic.continuum
    shares = np.outer([susceptible, 0, 1 - susceptible], [8000, 2000]).ravel()
    assert list(endemic.state.values()) == pytest.approx(shares)
    assert analysis.invasion["flu"] == pytest.approx(2.5 * susceptible)


def test_of_a_continuum_with_no_conserved_total_the_one_that_is_reached_is_given():
    # Newcomers are either vaccinated for good or join those among whom the disease circulates.
    model = cj.build(
        compartments={"A": 990, "V": 0, "S": 0, "I": 10},
        diseases={"flu": ["I"]},
        flows={
            "vaccination": "A -> V: 0.01",
            "first": "A -> I: 0.5 * I / N",
            "again": "S -> I: 0.5 * I / N",
            "cure": "I -> S: 0.1",
        },
    )

    def field(t, y):
        force = 0.5 * y[3] / 1000
        cure = 0.1 * y[3] - force * y[2]
        return [-(0.01 + force) * y[0], 0.01 * y[0], cure, force * y[0] - cure]

    endemic = cj.equilibria(model)[-1]
    reached = by_scipy(field, [990, 0, 0, 10], [5000.0])[-1]
    assert list(endemic.state.values()) == pytest.approx(reached, rel=1e-6, abs=1e-9)
    assert "where the initial state leads" in endemic.continuum


WATER = """\
[compartments]
S = 9990
I = 10
B = 100
[diseases]
cholera = ["I", "B"]
[flows]
birth = "-> S: 1"
death = "S, I ->: 1e-4"
infection = "S -> I: 0.01 * B / (1e6 + B)"
recovery = "I -> S: 0.2"
shedding = "-> B: 10 * I"
growth = "-> B: 0.4 * B * (1 - B / 1e5)"
decay = "B ->: 0.33"
"""


def test_a_reservoir_that_sustains_itself_has_equilibria_but_no_r0(coinfect, tmp_path):
    path = write(tmp_path / "water.toml", WATER)
    result = json.loads(coinfect("analyse", path, "--json").out)
    assert result["r0"] is None and '"B" sustains itself through "growth"' in result["r0_note"]
    free, endemic = result["equilibria"]
    assert free["growth"] > 0.07 and endemic["stable"]
    assert endemic["state"] == pytest.approx({"S": 9990.82, "I": 9.17752, "B": 18725.3}, rel=1e-5)
    with pytest.raises(cj.NotApplicableError, match="sustains itself"):
        cj.r0(cj.load(path))
    advice = result["r0_note"].split("add ")[-1].rstrip(".")
    matrix = np.array([[0, 1e-4], [0, 0.4]]) @ np.linalg.inv([[0.2001, 0], [-10, 0.33]])
    assert cj.r0(cj.load(write(path, f"{advice}\n{WATER}"))) == pytest.approx(matrix.trace())


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("(beta + eps) / gamma", 'new_infections = ["infection", "vertical"]'),
        ("1 + 3 * (beta + eps - gamma)", "see the model's new_infections"),
        ("(beta + 1.01 * eps) / gamma", None),
    ],
)
def test_a_formula_may_differ_from_r0_yet_share_its_threshold(formula, words):
    check = cj.check_r0(sir(parameters={"eps": 0.03}, flows={"vertical": "-> I: eps * I"}), formula)
    assert not check.matches and check.same_threshold == (["R0"] if words else [])
    assert (words or "is not R0") in repr(check)
    assert ("same threshold" in repr(check)) == bool(words)


def test_r0_of_a_large_model_works_under_vmap():
    sizes = np.linspace(1000, 5000, 40)
    model = sir(
        groups={
            "names": [f"g{i}" for i in range(40)],
            "contacts": np.tile(sizes / sizes.sum(), (40, 1)),
        },
        flows={"infection": "S -> I: beta * mix(I / N)"},
    ).set(population=sizes)
    betas = np.linspace(0.1, 1, 64)
    numbers = jax.jit(jax.vmap(lambda beta: cj.r0(model.set(beta=beta))))(betas)
    assert numbers == pytest.approx(betas / 0.2)


@pytest.mark.parametrize("vaccinated", [0, 10000])
def test_import_is_no_relapse_beside_a_protected_class_that_no_one_enters(vaccinated):
    model = sir(
        compartments={"V": vaccinated},
        define={"force": "beta * I / N + 1e-4"},
        flows={
            "infection": "S -> I: force",
            "escape": "V -> I: 0.2 * force",
            "loss": "R -> S: 0.1",
        },
    )
    assert cj.r0(model) == pytest.approx(2.5 * (9990 + 0.2 * vaccinated) / (9990 + vaccinated))


def test_rt_has_the_switch_that_is_in_force():
    model = sir(flows={"infection": "S -> I: beta * if_positive(I - 100, 0.8, 1) * I / N"})
    run = cj.simulate(model, np.arange(0.0, 60, 5))
    expected = 2.5 * np.where(run["I"] > 100, 0.8, 1) * run["S / N"]
    assert (run["I"] > 100).any()
    np.testing.assert_allclose(cj.rt(run)["flu"], expected)


def test_an_equilibrium_is_followed_far_and_its_loss_is_warned_of():
    model = sir(flows={"recovery": "I -> S: gamma"}).set(beta=0.25)
    endemic = cj.equilibria(model)[-1]
    for beta in (0.201, 0.4, 5):
        assert endemic.follow(model.set(beta=beta))["I"] == pytest.approx(1e4 * (1 - 0.2 / beta))
    with pytest.warns(cj.CoinfectWarning, match="lost"):
        assert np.isnan(endemic.follow(model.set(beta=0.1))["I"])
