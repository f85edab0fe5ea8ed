import numpy as np
import pandas as pd
import pytest
from support import assert_near_peak, by_scipy, indonesia_by_age, sir, write

import coinfect_jax as cj

TIMES = np.linspace(0, 80, 9)
CONTACTS = np.array([[12.0, 3.0], [6.0, 4.0]])


def two_groups(contacts=CONTACTS, **groups):
    return sir(
        groups={"names": ["young", "old"], "contacts": contacts, **groups},
        compartments={"I": [10, 0]},
        parameters={"population": [2000, 1000], "beta": 0.03},
        flows={"infection": "S -> I: beta * mix(I / N)"},
    )


def test_identical_groups_equal_the_model_without_groups():
    grouped = two_groups([[0.5, 0.5], [0.5, 0.5]]).set(population=10000, beta=0.5, I=10)
    states = cj.simulate(grouped, TIMES).states
    for group in range(2):
        assert_near_peak(states[..., group], cj.simulate(sir(), TIMES).states, 1e-7)


def test_r0_is_beta_over_gamma_times_the_spectral_radius():
    radius = np.linalg.eigvals(CONTACTS).max()
    assert float(cj.r0(two_groups())) == pytest.approx(0.03 / 0.2 * radius, rel=1e-10)


def test_unequal_groups_with_ageing_match_scipy():
    def field(t, y):
        s, i, r = y = y.reshape(3, 2)
        infections, recoveries = 0.03 * s * (CONTACTS @ (i / (s + i + r))), [0.2, 0.1] * i
        ageing = 0.002 * np.outer(y[:, 0], [-1, 1])
        return (np.array([-infections, infections - recoveries, recoveries]) + ageing).ravel()

    table = cj.simulate(two_groups(ageing=[0.002]).set(gamma=[0.2, 0.1]), TIMES).to_pandas()
    assert list(table)[2:4] == ["I[young]", "I[old]"]
    assert_near_peak(table, by_scipy(field, [1990, 1000, 10, 0, 0, 0], TIMES), 1e-6)


def test_sweeps_and_sensitivities_agree_by_group():
    model = two_groups().set(gamma=[0.2, 0.1])
    runs = cj.sweep(model, {"gamma": [[0.2, 0.1 - 1e-6], [0.2, 0.1 + 1e-6]]}, times=TIMES)
    slope = runs["I"].diff("run").sel(group="young")[0] / 2e-6
    exact = cj.sensitivities(model, TIMES).sel(compartment="I[young]", parameter="gamma[old]")
    assert_near_peak(exact, slope, 1e-5)


def test_a_fit_observes_one_group_and_all():
    infected = np.asarray(cj.simulate(two_groups().set(gamma=[0.25, 0.1]), TIMES)["I"])
    table = pd.DataFrame({"t": TIMES, "old": infected[:, 1], "all": infected.sum(axis=1)})
    keys = dict(file=table, time="t", kind="prevalence", mean="I", noise="normal(1)")
    study = cj.build_study(
        model=two_groups(),
        until=80,
        estimate={"gamma": {"prior": "uniform(0.01, 1)", "by_group": True}},
        observe={"old": keys | dict(value="old", group="old"), "all": keys | dict(value="all")},
    )
    np.testing.assert_allclose(cj.fit(study, starts=2).estimates["gamma"], [0.25, 0.1], rtol=1e-4)


def test_a_transposed_matrix_gets_a_warning():
    with pytest.warns(cj.CoinfectWarning, match="nearer when transposed"):
        two_groups(CONTACTS.T)


@pytest.mark.parametrize("matrix", [[[1, 2, 3], [4, 5, 6]], [[1]], [[1, 2], [3]]])
def test_a_matrix_of_the_wrong_shape_is_refused(matrix):
    with pytest.raises(cj.InputError, match="2 x 2 matrix"):
        two_groups(matrix)


@pytest.mark.parametrize(
    "text",
    [
        "12,3\n6,4\n",
        "\ufeff12,0;3,0\r\n6,0;4,0\r\n",
        "Contacts a day\n\n,old,young\nold,4,6\nyoung,3,12\n\nSource: a survey\n",
        "12\t3\n6\t4\n".encode("utf-16"),
    ],
)
def test_a_matrix_is_read_from_a_file_as_saved(text, tmp_path):
    model = two_groups(write(tmp_path / "contacts.csv", text))
    assert model.to_toml() == two_groups().to_toml()


def test_tb_covid_runs_on_sixteen_indonesian_age_groups(shared):
    model = indonesia_by_age(shared)
    run = cj.simulate(model, [0, 365])
    assert run["A"].shape == (2, 16)
    assert float(run["N"][0].sum()) == pytest.approx(282_353_643)
    deaths = sum(run.flows[flow][1].sum() for flow in ("death", "tb_death", "covid_death"))
    change = run.flows["birth"][1].sum() - deaths
    assert float(run["N"][1].sum() - run["N"][0].sum()) == pytest.approx(float(change), rel=1e-6)
