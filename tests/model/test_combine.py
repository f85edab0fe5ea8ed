import tomllib

import numpy as np
import pytest
from support import assert_near_peak, by_scipy, write

import coinfect_jax as cj

TIMES = np.linspace(0, 300, 7)
VITAL = {"birth": "-> S: mu * N", "death": "* ->: mu"}


def sis(name, beta, gamma, seed, **more):
    tables = dict(
        name=name,
        compartments={"S": f"1000 - {seed}", "I": seed},
        diseases={name: ["I"]},
        parameters={"beta": beta, "gamma": gamma, "mu": 0.001},
        flows={"infection": "S -> I: beta * I / N", "recovery": "I -> S: gamma", **VITAL},
    )
    return cj.build(tables | more)


FIRST, SECOND = sis("a", 0.3, 0.1, 10), sis("b", 0.2, 0.15, 50)


def test_without_interactions_each_disease_runs_as_it_does_alone():
    both = cj.combine(FIRST, SECOND)
    assert both.compartments == ("S_S", "S_I", "I_S", "I_I")
    run = cj.simulate(both, TIMES)
    for part in (FIRST, SECOND):
        assert_near_peak(run[f"{part.name}.I"], cj.simulate(part, TIMES)["I"], 1e-6)


def test_interactions_and_infectiousness_match_equations_written_by_hand():
    both = cj.combine(
        FIRST,
        SECOND,
        interactions={"a.infection": {"b.I": 2}, "b.recovery": {"a.I": 0.5}},
        infectiousness={"b": {"a.I": 3}},
    )

    def field(t, y):
        ss, si, is_, ii = y
        a, b = 0.3 * (is_ + ii) / 1000, 0.2 * (si + 3 * ii) / 1000
        return [
            1 - (a + b + 0.001) * ss + 0.15 * si + 0.1 * is_,
            b * ss - (2 * a + 0.151) * si + 0.1 * ii,
            a * ss - (b + 0.101) * is_ + 0.075 * ii,
            2 * a * si + b * is_ - 0.176 * ii,
        ]

    start = np.outer([990, 10], [0.95, 0.05]).ravel()
    assert_near_peak(cj.simulate(both, TIMES).states, by_scipy(field, start, TIMES), 1e-6)


def test_the_built_ins_combine_into_the_reference_model(shared):
    reference = cj.load(shared / "cases/indonesia/model.toml")
    covid = tomllib.loads(cj.load("covid").to_toml())
    covid["compartments"] = {"S": "population", "E": 0, "I": 0, "R": 0}
    covid["diseases"] = {"covid": ["E", "I"]}
    for flow in ("covid_fatal", "covid_decline"):
        del covid["flows"][flow]
    covid["flows"]["covid_death"] = "I ->: fatality * gamma"
    covid["flows"]["covid_recovery"] = "I -> R: gamma"
    both = cj.combine("tb", cj.build(covid), interactions={"covid_death": {"A": 2}})
    both = both.set({k: v for k, v in reference.parameters.items() if k in both.parameters})
    both = both.set(active_share=1.3e6 / 272e6)
    assert both.compartments == reference.compartments
    times = np.linspace(0, 1000, 21)
    assert_near_peak(cj.simulate(both, times).states, cj.simulate(reference, times).states, 1e-6)


@pytest.mark.parametrize("name", cj.builtin_names())
def test_a_model_written_out_loads_as_itself(name, tmp_path):
    model = cj.load(name)
    again = cj.load(write(tmp_path / "plain.toml", model.to_toml()))
    state = np.asarray(model.initial_state())
    np.testing.assert_allclose(again.initial_state(), state, rtol=1e-14)
    assert again.diseases == model.diseases and again.ranges == model.ranges
    assert [(a.flow, a.source, a.target, str(a.rate)) for a in again.diagram.arrows] == [
        (a.flow, a.source, a.target, str(a.rate)) for a in model.diagram.arrows
    ]


def test_three_diseases_have_the_largest_of_their_reproduction_numbers():
    three = cj.combine(FIRST, SECOND, sis("c", 0.9, 0.2, 1))
    assert len(three.compartments) == 8
    assert float(cj.r0(three)) == pytest.approx(0.9 / 0.201, rel=1e-9)


def test_a_name_in_two_files_stays_two_things():
    both = cj.combine(FIRST, SECOND)
    assert set(both.parameters) == {"a.beta", "a.gamma", "b.beta", "b.gamma", "mu"}
    with pytest.raises(cj.InputError, match=r'ambiguous.*"a.beta" or "b.beta"'):
        both.set(beta=1)


def test_births_that_one_file_has_are_spread_over_the_other():
    closed = sis("b", 0, 0, 250, flows={"infection": "S -> I: beta * I / N"})
    growing = sis("a", 0, 0, 0, flows={"birth": "-> S: 4"})
    final = cj.simulate(cj.combine(growing, closed), [100.0]).states[0]
    np.testing.assert_allclose(final, [1050, 350, 0, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("second", "more", "message"),
    [
        (dict(time_unit="year"), {}, "same time_unit"),
        (dict(parameters={"beta": 1, "gamma": 1, "mu": 0.002}), {}, 'disagree on "mu"'),
        (dict(flows=VITAL | {"death": "* ->: 2 * mu"}), {}, "different rates"),
        (dict(compartments={"S": 5, "I": 1}), {}, "same total"),
        ({}, dict(interactions={"a.infektion": {"b.I": 2}}), 'Did you mean "a.infection"'),
        ({}, dict(interactions={"a.infection": {"Q": 2}}), 'unknown compartment "Q"'),
        ({}, dict(interactions={"a.infection": {"a.I": 2}}), "same model"),
        ({}, dict(interactions={"a.infection": {"b.I": "ratio"}}), 'unknown name "ratio"'),
    ],
)
def test_files_that_do_not_go_together_are_refused(second, more, message):
    with pytest.raises(cj.InputError, match=message):
        cj.combine(FIRST, sis("b", 0.2, 0.15, 50, **second), **more)


def test_a_file_that_combines_itself_is_refused(tmp_path, coinfect):
    write(tmp_path / "a.toml", 'combine = ["tb", "b.toml"]')
    write(tmp_path / "b.toml", 'combine = ["hiv", "a.toml"]')
    status, _, err = coinfect("simulate", tmp_path / "a.toml", "--until", 1)
    assert status == 2 and "combines itself" in err
