"""Equilibria, invasion numbers and Rt, against the references and against textbook formulas."""

import json

import jax
import numpy as np
import pytest
from support import PAPERS, SIR, sir, write

import coinfect_jax as cj
from coinfect_jax.analysis.equilibria.stability import routh_hurwitz


def sirs(**parameters):
    return sir(parameters={"waning": 0.01, **parameters}, flows={"loss": "R -> S: waning"})


# Two papers have endemic equilibria at their own values. The others are left to the slow checks.
@pytest.mark.parametrize(
    "paper",
    [
        pytest.param(p, marks=[] if p in ("akanni2024", "kaushik2025") else pytest.mark.slow)
        for p in PAPERS
    ],
)
def test_every_equilibrium_of_the_papers(paper, expected, coinfect):
    result = json.loads(coinfect("analyse", paper, "--json").out)
    wanted = expected[paper]["equilibria"]
    assert len(result["equilibria"]) == len(wanted)
    for ours, theirs in zip(result["equilibria"], wanted, strict=True):
        assert ours["state"] == pytest.approx(theirs["state"], rel=1e-6)
        assert ours["growth"] == pytest.approx(theirs["growth"], rel=1e-6)
        assert (
            ours["stable"]
            == (theirs["growth"] < 0)
            == all(c["positive"] for c in ours["routh_hurwitz"])
        )
    none = dict.fromkeys(result["r0_by_disease"])
    assert result["invasion"] == (
        pytest.approx(expected[paper]["invasion"]) if "invasion" in expected[paper] else none
    )


def test_submodels_and_why_invasion_is_undefined():
    model = cj.load("akanni2024")
    analysis = cj.analyse(model.set(a=0))
    assert analysis.r0_by_disease["covid"] == pytest.approx(1.887659, rel=1e-6)
    assert "active_coinfection" in analysis.invasion_notes["tb"]
    alone = cj.submodel(model.set(b=0), "tb")
    assert alone.compartments == ("S", "L_T", "I_T", "T", "V", "R")
    assert cj.r0(alone) == pytest.approx(0.1584717, rel=1e-6)
    assert alone.initial_state().sum() == pytest.approx(model.initial_state().sum())


def test_a_closed_population_keeps_its_size_and_has_no_zero_eigenvalue():
    free, endemic = cj.equilibria(sirs())
    assert free.eigenvalues == pytest.approx([0.3, -0.01])
    assert endemic.state == pytest.approx({"S": 4000, "I": 6000 / 21, "R": 6000 * 20 / 21})
    assert endemic.stable and len(endemic.eigenvalues) == 2
    force = 0.5 * endemic.state["I"] / 1e4
    assert endemic.characteristic_polynomial == pytest.approx([1, force + 0.01, force * 0.21])
    (only,) = cj.equilibria(sir().set(beta=0.1))
    assert only.stable and only.growth == pytest.approx(-0.1)


def test_equilibria_are_differentiable():
    model = sirs()
    endemic = cj.equilibria(model)[1]

    def infected(beta, population):
        return endemic.follow(model.set(beta=beta, population=population))["I"]

    slopes = jax.grad(infected, (0, 1))(0.5, 1e4)
    assert slopes == pytest.approx((1e4 * 0.2 / 0.25 / 21, 0.6 / 21))
    with pytest.warns(cj.CoinfectWarning, match="no longer exists"):
        assert np.isnan(infected(0.1, 1e4))


def test_ross_macdonald():
    model = cj.build(
        compartments={"S": 999, "I": 1, "U": 2e9, "V": 0},
        diseases={"malaria": ["I", "V"]},
        parameters={"a": 1e-3, "c": 0.3, "r": 0.01, "g": 0.1},
        flows={
            "bite": "S -> I: a * 1e-6 * V",
            "cure": "I -> S: r",
            "feed": "U -> V: c * I / (S + I)",
            "death": "V -> U: g",
        },
    )
    analysis = cj.analyse(model)
    square = 2 * 0.3 / (0.01 * 0.1)
    assert analysis.r0 == pytest.approx(np.sqrt(square))
    assert analysis.equilibria[1].state["I"] == pytest.approx(1000 * (square - 1) / (square + 3))
    assert [e.stable for e in analysis.equilibria] == [False, True]


def test_two_equilibria_of_one_kind():
    model = cj.load("ludji2019").set(b1=0.7, b2=0.8, b3=1)
    assert [(e.kind, e.stable) for e in cj.equilibria(model)] == [
        ("disease-free", True), ("endemic", False), ("endemic", True),
    ]  # fmt: skip
    behaviour = cj.global_behaviour(model)
    assert set(behaviour.reached) == {0, 2}
    assert behaviour.counterexample["value"] < 0
    assert "no proof" in behaviour.findings[-1]


def test_no_counterexample_where_the_theorem_holds():
    behaviour = cj.global_behaviour(sirs(beta=0.1))
    assert set(behaviour.reached) == {0} and behaviour.counterexample is None


def test_independent_diseases_coexist_and_invade_with_their_own_r0():
    def sis(name, beta):
        return cj.build(
            name=name,
            compartments={"S": 990, "I": 10},
            diseases={name: ["I"]},
            parameters={"beta": beta},
            flows={"infection": "S -> I: beta * I / N", "cure": "I -> S: 0.1"},
        )

    analysis = cj.analyse(cj.combine(sis("a", 0.2), sis("b", 0.4)))
    assert [e.diseases for e in analysis.equilibria] == [(), ("a",), ("b",), ("a", "b")]
    assert analysis.equilibria[3].state["I_I"] == pytest.approx(1000 * 0.5 * 0.75)
    assert analysis.invasion == pytest.approx({"a": 2, "b": 4}) == analysis.r0_by_disease


def test_groups_that_never_meet_have_equilibria_of_their_own():
    model = sir(
        parameters={"waning": 0.01}, flows={"loss": "R -> S: waning"}, groups={"names": ["a", "b"]}
    )
    found = cj.equilibria(model)
    assert sorted((e.state["I[a]"] > 0, e.state["I[b]"] > 0, e.stable) for e in found) == [
        (False, False, False), (False, True, False), (True, False, False), (True, True, True),
    ]  # fmt: skip


def test_rt_follows_susceptibles_and_schedules(coinfect, tmp_path):
    times = np.arange(0.0, 60, 7)
    run = cj.simulate(sir().set(beta=cj.Schedule([0, 20], [0.5, 0.3])), times)
    assert cj.rt(run)["flu"] == pytest.approx(np.where(times < 20, 0.5, 0.3) * run["S"] / 2000)
    result = coinfect(
        "rt", write(tmp_path / "m.toml", SIR), "--until", 2, "--figure", tmp_path / "rt.svg"
    )
    assert result.out.startswith("time,flu\n0,2.4975") and (tmp_path / "rt.svg").exists()


def test_hurwitz_minors_are_the_determinants():
    coefficients, conditions = routh_hurwitz(np.array([-1, -2, 0.1 + 3j, 0.1 - 3j, -5]))
    padded = dict(enumerate(coefficients))
    matrix = np.array([[padded.get(2 * j - i + 1, 0) for j in range(5)] for i in range(5)])
    assert [c["minor"] for c in conditions] == pytest.approx(
        [np.linalg.det(matrix[:k, :k]) for k in range(1, 6)]
    )


def test_critical_values_and_grids(coinfect, tmp_path):
    path = write(tmp_path / "m.toml", SIR)
    assert (
        "beta = 0.2."
        in coinfect("critical", path, "--parameter", "beta", "--from", 0, "--to", 1).out
    )
    assert (
        "no value" in coinfect("critical", path, "--parameter", "beta", "--from", 1, "--to", 2).out
    )
    assert "no range" in coinfect("critical", path, "--parameter", "beta").err
    beta, gamma = np.linspace(0.1, 1, 30), np.linspace(0.1, 0.5, 20)
    grid = cj.r0_grid(sir(), {"beta": beta, "gamma": gamma})
    assert grid.values == pytest.approx(beta[:, None] / gamma)
    assert r"$\mathcal{R}_0$ = 1" in [
        text.get_text() for text in cj.plot_contours(grid).axes[0].texts
    ]


def test_rt_holds_a_population_under_any_name():
    run = cj.simulate(sir(flows={"infection": "S -> I: beta * I / (S + I + R)"}), [25.0])
    assert cj.rt(run)["flu"] == pytest.approx(2.5 * run["S"] / 1e4)


def test_a_vector_that_is_listed_under_no_disease_is_refused():
    flows = {"infection": "S -> I: beta * V / N", "feed": "U -> V: I / N", "death": "V -> U: 0.1"}
    with pytest.raises(cj.NotApplicableError, match='comes from "V"'):
        cj.r0(sir(compartments={"U": 100, "V": 0}, flows=flows))


def test_a_compartment_that_only_feeds_itself_may_stay_empty():
    flows = {
        "recovery": "I -> S: gamma",
        "heirs": "-> R: 0.005 * R",
        "birth": "-> S: 100",
        "death": "* ->: 0.01",
    }
    assert cj.equilibria(sir(flows=flows))[1].state == pytest.approx({"S": 4200, "I": 5800, "R": 0})
