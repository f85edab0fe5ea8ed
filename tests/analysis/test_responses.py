"""Equilibria at which an uninfected class is empty, and all that follows from them."""

import json
from pathlib import Path

import pytest

import coinfect_jax as cj

MODELS = Path(__file__).parent / "models"
TARGET_CELLS = {"x": "10 - 0.01*x - 0.0002*x*v", "v": "50*y - 5*v"}
WITHOUT_A_RESPONSE = {"x": 250, "y": 15, "v": 150}


def load(name):
    return cj.load(MODELS / f"{name}.toml")


def within_host(killer, responses, start=1):
    infected = {"y": f"0.0002*x*v - 0.5*y - 0.1*y*{killer}"}
    return cj.build(
        compartments={"x": 900, "y": 10, "v": 10} | dict.fromkeys(responses, start),
        diseases={"virus": ["y", "v"]},
        equations=TARGET_CELLS | infected | responses,
    )


def filled(equilibrium):
    return {name: size for name, size in equilibrium.state.items() if size}


def test_the_stable_equilibrium_may_have_no_immune_response(coinfect):
    result = coinfect("analyse", MODELS / "ctl.toml", "--json")
    free, endemic = json.loads(result.out)["equilibria"]
    assert not result.err and not free["stable"]
    assert endemic["state"] == pytest.approx(WITHOUT_A_RESPONSE | {"z": 0})
    assert endemic["stable"] and endemic["growth"] == pytest.approx(-0.01875, rel=1e-3)
    assert endemic["lacks"] == ["z"]


@pytest.mark.parametrize("start", [0, 1])
def test_a_response_is_sought_even_if_it_starts_empty(start):
    _, without, with_it = cj.equilibria(load("ctl").set(c=0.01, z=start))
    assert without.growth == pytest.approx(0.01 * 15 - 0.1)
    assert with_it.stable and not with_it.lacks
    assert with_it.state == pytest.approx({"x": 1000 / 3, "y": 10, "v": 100, "z": 1 / 6})


def test_branches_part_where_the_response_can_enter():
    result = cj.bifurcation(load("ctl"), "beta", 1e-5, 1e-3)
    _, endemic = result.branches
    assert endemic["lacks"] == ("z",) and min(endemic["values"]) == pytest.approx(5e-5, rel=1e-4)

    result = cj.bifurcation(load("ctl"), "c", 0, 0.02)
    assert [branch["lacks"] for branch in result.branches] == [("z",), ("z",), ()]
    (entry,) = result.invasions
    assert entry["invaders"] == ["z"] and entry["value"] == pytest.approx(0.1 / 15)


def test_two_viruses_with_an_antibody_each_have_seven_equilibria():
    found = cj.equilibria(load("sars_iav"))
    assert [(each.diseases, each.lacks, each.stable) for each in found] == [
        ((), ("Z", "M"), False),
        (("sars",), ("Z", "M"), False),
        (("sars",), ("M",), False),
        (("iav",), ("Z", "M"), False),
        (("iav",), ("Z",), False),
        (("sars", "iav"), ("Z",), False),
        (("sars", "iav"), (), True),
    ]


def test_invasion_numbers_are_taken_where_weak_antibodies_are_absent():
    model = load("sars_iav").set(sigma_Z=0.002, sigma_M=0.001)
    analysis = cj.analyse(model)
    assert analysis.invasion == pytest.approx({"sars": 1 / 2.2, "iav": 2.2})
    (stable,) = [each for each in analysis.equilibria if each.stable]
    assert filled(stable) == pytest.approx({"X": 10 / 9, "E": 100 / 27, "I": 10 / 9, "P": 40 / 9})
    assert set(cj.global_behaviour(model, starts=8).reached) == {analysis.equilibria.index(stable)}


@pytest.mark.parametrize(
    ("killer", "responses", "lacks"),
    [
        ("z", {"w": "0.003*y*w - 0.001*y*w - 0.1*w", "z": "0.001*y*w - 0.1*z"}, ("w",)),
        ("z", {"z": "0.1*y*z - 2*z"}, ("z",)),  # it gains just what it kills, so the terms pair
        ("z", {"z": "0.001*y*z*z/(1 + z) - 0.1*z"}, ("z",)),
        ("z", {"h": "0.001*y*h*z - 0.1*h", "z": "0.002*y*h*z/(1 + z) - 0.1*z"}, ("h+z",)),
    ],
    ids=["precursors", "paired", "no slope at 0", "each needs the other"],
)
def test_a_response_is_found_however_it_is_written(killer, responses, lacks):
    endemic = cj.equilibria(within_host(killer, responses))[1]
    assert filled(endemic) == pytest.approx(WITHOUT_A_RESPONSE)
    assert endemic.stable and endemic.lacks == lacks


def test_an_infection_that_starts_from_a_trace_of_virus_has_its_equilibrium():
    model = cj.build(
        compartments={"x": 4e8, "y": 0, "v": 1e-6},
        diseases={"flu": ["y", "v"]},
        equations={"x": "4e6 - 0.01*x - 1e-10*x*v", "y": "1e-10*x*v - y", "v": "1e4*y - 10*v"},
    )
    assert cj.equilibria(model)[-1].state == pytest.approx({"x": 1e7, "y": 3.9e6, "v": 3.9e9})


def test_cells_with_a_steady_supply_are_no_response():
    found = cj.equilibria(within_host("z", {"z": "0.01 + 0.001*y*z - 0.1*z"}))
    assert [each.lacks for each in found] == [(), ()]


def test_a_habit_that_spreads_in_a_closed_population_may_be_absent():
    model = cj.build(
        compartments={"S": 980, "A": 10, "I": 10},
        diseases={"flu": ["I"]},
        flows={
            "infection": "S -> I: 0.5 * I / N",
            "recovery": "I -> S: 0.2",
            "persuasion": "S -> A: 0.2 * A / N",
            "lapse": "A -> S: 0.1",
        },
    )
    assert [filled(each) for each in cj.equilibria(model)] == [
        pytest.approx({"S": 500, "A": 500}),
        pytest.approx({"S": 1000}),
        pytest.approx({"S": 400, "I": 600}),
    ]


@pytest.mark.parametrize("births", ["0.01 * N", "0.02 * N * (1 - N / 2000)"])
def test_extinction_is_not_listed_where_the_size_is_fixed_or_a_rate_is_undefined(births):
    model = cj.build(
        compartments={"S": 990, "I": 10, "R": 0},
        diseases={"flu": ["I"]},
        flows={
            "birth": f"-> S: {births}",
            "death": "* ->: 0.01",
            "infection": "S -> I: 0.5 * I / N",
            "recovery": "I -> R: 0.19",
        },
    )
    assert [each.state["S"] for each in cj.equilibria(model)] == pytest.approx([1000, 400])


def test_a_search_that_is_cut_short_says_so_and_still_finds_the_stable_equilibrium():
    contacts = [0.0003, 0.00002, 0.0002, 0.0002, 0.00003, 0.0002, 0.0002]
    stimulation = [0.01, 0.01, 0.001, 0.01, 0.001, 0.001, 0.01]
    model = cj.build(
        groups={"names": list("abcdefg")},
        compartments={"x": 900, "y": 10, "z": 1},
        diseases={"virus": ["y"]},
        parameters={"beta": contacts, "c": stimulation},
        equations={
            "x": "10 - 0.01*x - 10*beta*x*y",
            "y": "10*beta*x*y - 0.5*y - y*z",
            "z": "c*y*z - 0.1*z",
        },
    )
    with pytest.warns(cj.CoinfectWarning, match="cut short"):
        analysis = cj.analyse(model)
    (stable,) = [each for each in analysis.equilibria if each.stable]
    infected = [stable.state[f"y[{group}]"] for group in "abcdefg"]
    assert infected == pytest.approx([10, 0, 15, 10, 0, 15, 10])
    assert stable.lacks == ("z[b]", "z[c]", "z[e]", "z[f]") and "cut short" in analysis.search


def test_an_equilibrium_that_positive_starts_leave_refutes_nothing():
    model = load("logistic")
    found = cj.equilibria(model)
    assert filled(found[1]) == {} and found[1].growth == pytest.approx(2)
    assert filled(found[-1]) == pytest.approx({"S": 10 / 3, "I1": 16 / 9, "I12": 20 / 9, "R": 12})
    assert cj.prove(model).endemic.verdict == "undecided"
    assert cj.prove(model.set(K=1)).disease_free.verdict == "undecided"
    assert cj.prove(load("ctl").set(c=0.01)).endemic.verdict == "undecided"


def test_a_second_stable_equilibrium_without_the_response_refutes_global_stability():
    model = within_host("z", {"z": "0.1*y*z*z/(1 + z*z/4) - 0.5*z"})
    assert sum(each.stable for each in cj.equilibria(model)) == 2
    assert cj.prove(model).endemic.verdict == "refuted"


def test_a_misprint_in_the_infection_is_still_warned_of_beside_immune_cells():
    with pytest.warns(cj.CoinfectWarning, match="appear or vanish") as caught:
        cj.build(
            compartments={"x": 900, "y": 10, "z": 1},
            diseases={"virus": ["y"]},
            parameters={"b1": 0.002, "b2": 0.002, "p": 1, "c": 0.01},
            equations={"x": "10 - b1*x*y", "y": "b2*x*y - p*y*z", "z": "c*y*z - 0.1*z"},
        )
    assert len(caught) == 1 and "b2" in str(caught[0].message)
