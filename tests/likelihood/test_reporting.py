"""Reporting delays, weekdays and series by group, against SciPy and simulated truth."""

import datetime as dt

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import coinfect_jax as cj
from coinfect_jax.inference.scores import score
from coinfect_jax.likelihood.delay import reported
from coinfect_jax.likelihood.weekdays import weekday_shares
from coinfect_jax.report.fit_sections import add_fit
from coinfect_jax.report.page import Page

SIR = {
    "compartments": {"S": "1e6 - 50", "I": 50, "R": 0},
    "parameters": {"beta": 0.4},
    "diseases": {"flu": ["I"]},
    "flows": {"infection": "S -> I: beta * I / N", "recovery": "I -> R: 0.2"},
}
START = dt.date(2021, 3, 3)  # a Wednesday
WEEK = np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.8, 0.5])


def reports(edges, mean, sd, beta=0.4):
    """The infections reported between the edges, by quadrature over their times."""

    def field(_, y):
        return [-beta * y[0] * y[1] / 1e6, beta * y[0] * y[1] / 1e6 - 0.2 * y[1]]

    run = integrate.solve_ivp(
        field, (0, edges[-1]), [1e6 - 50, 50], "DOP853", None, True, rtol=1e-11
    )

    if not sd:
        return -np.diff(run.sol(np.maximum(edges - mean, 0))[0])

    def so_far(share):  # of the time up to each edge
        known = special.gammainc((mean / sd) ** 2, edges * (1 - share) * mean / sd**2)
        return edges * -field(0, run.sol(edges * share))[0] * known

    return np.diff(integrate.quad_vec(so_far, 0, 1, epsrel=1e-11)[0])


def study_of(table, model=SIR, **more):
    observe = {"file": table, "time": "date", "value": "cases", "mean": "0.3 * infection"}
    observe |= {"noise": "poisson", **more.pop("observe")}
    return cj.build_study(
        model=cj.build(model),
        start=START,
        end=START + dt.timedelta(97),
        observe={"cases": observe},
        **more,
    )


def daily(values):
    return pd.DataFrame({"date": pd.date_range(START, periods=len(values)), "cases": values})


@pytest.fixture(scope="module")
def delayed():
    truth = 0.3 * reports(np.arange(99.0), 6.0, 3.0) * WEEK[(np.arange(98) + 2) % 7]
    return study_of(
        daily(np.random.default_rng(1).poisson(truth)),
        observe={"delay": {"mean": "lag", "sd": "spread"}, "weekday": True},
        estimate={
            "beta": "lognormal(0.3, 0.5)",
            "lag": "lognormal(4, 1)",
            "spread": "lognormal(2, 1)",
        },
        fit={"starts": 2},
    )


@pytest.fixture(scope="module")
def fitted(delayed):
    return cj.fit(delayed)


@pytest.mark.parametrize(("mean", "sd"), [(6, 3), (2, 5), (7.3, 0), (4.1, 0.05), (30, 10), (0, 0)])
def test_a_delay_matches_quadrature(delayed, mean, sd):
    point = {"beta": 0.4, "lag": mean, "spread": sd, "cases.weekday": WEEK}
    expected = 0.3 * reports(np.arange(99.0), mean, sd) * WEEK[(np.arange(98) + 2) % 7]
    assert score(delayed.problem, point)[0].means[0] == pytest.approx(expected, rel=2e-5, abs=1e-4)


def test_a_fit_recovers_the_delay_and_the_weekdays(fitted):
    assert fitted.converged
    assert not fitted.unidentified
    for name, truth in {"beta": 0.4, "lag": 6, "spread": 3, "cases.weekday": WEEK}.items():
        estimate, error = np.array(fitted.estimates[name]), np.array(fitted.standard_errors[name])
        assert np.all(np.abs(estimate - truth) < 3.5 * error)
        assert np.all(error < 0.06 * truth)
    assert np.mean(fitted.estimates["cases.weekday"]) == pytest.approx(1, abs=1e-12)
    assert "cases.weekday" not in fitted.model.values


def test_forecasts_keep_the_delay_and_the_weekdays(delayed, fitted):
    with pytest.warns(cj.CoinfectWarning, match="Laplace"):
        posterior = cj.sample(delayed, method="laplace", fit=fitted, chains=1, draws=200)
    truth = 0.3 * reports(np.arange(98.0, 106), 6.0, 3.0) * WEEK[(np.arange(98, 105) + 2) % 7]
    assert posterior.forecast(7)["median"].to_numpy() == pytest.approx(truth, rel=0.05)
    assert np.min(posterior.parameters["cases.weekday"]["contraction"]) > 0.999


def test_the_report_states_the_delay(fitted, tmp_path):
    page = Page("delayed", "")
    add_fit(page, fitted)
    page.write(tmp_path)
    assert "mean lag, sd spread" in (tmp_path / "report.html").read_text("utf-8")


_REPORTED = jax.jit(reported)


@settings(max_examples=20)
@given(st.floats(0.1, 20), st.floats(0, 1.2), st.integers(0, 99))
def test_no_event_is_lost_and_the_mean_is_kept(mean, variation, seed):
    events = np.zeros(1000)
    events[3:20] = np.random.default_rng(seed).random(17)
    later = np.diff(_REPORTED(np.r_[0, events.cumsum()], mean, mean * variation))
    assert later.sum() == pytest.approx(events.sum())
    assert np.arange(1000) @ (later - events) / events.sum() == pytest.approx(mean, abs=1e-4)


def test_a_merged_row_shares_its_days():
    shares = weekday_shares(np.array([-1.0, 5.0, 2.5]), np.array([0.0, 8.0, 2.5]))
    assert shares * 3 == pytest.approx(
        np.array([[0] * 6 + [3], [1, 0, 0, 0, 0, 1, 1], 3 * np.eye(7)[2]])
    )


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ({"delay": 5}, "sd = 0"),
        ({"delay": {"mean": -1, "sd": 1}}, "must be above 0"),
        ({"delay": {"mean": "1 + t", "sd": 1}}, "changes during a run"),
        ({"delay": {"mean": 1, "sd": 1}, "kind": "prevalence", "mean": "I"}, "stock"),
        ({"by": "age"}, r"needs a model with \[groups\]"),
    ],
)
def test_what_cannot_be_reported_so_is_refused(observe, message):
    with pytest.raises(cj.InputError, match=message):
        study_of(daily([1, 2, 3]), observe=observe)


def test_weekdays_need_daily_rows():
    with pytest.raises(cj.InputError, match="last 7 days"):
        study_of(daily(np.arange(70) % 5)[6::7], observe={"weekday": True})


AGES = SIR | {"groups": {"names": ["young", "old"]}, "parameters": {"beta": [0.4, 0.3]}}
BANDS = {"column": "age", "groups": {"young": ["0-14", "15-44"], "old": "45+"}}


def by_age():
    young, old = (0.3 * reports(np.arange(99.0), 3.5, 0, beta) for beta in (0.4, 0.3))
    parts = {"0-14": 0.4 * young, "15-44": 0.6 * young, "45+": old}
    return pd.concat(daily(values).assign(age=band) for band, values in parts.items())


def test_each_group_gets_its_rows_and_its_own_mean():
    observe = {"by": BANDS, "delay": {"mean": 3.5, "sd": 0}, "noise": "normal(1)"}
    table = cj.fit(study_of(by_age(), AGES, observe=observe), evaluate=True).fitted
    assert table["series"].unique().tolist() == ["cases[young]", "cases[old]"]
    assert table["expected"].tolist() == pytest.approx(table["observed"], rel=2e-5, abs=1e-6)


def test_by_hides_no_wrong_or_repeated_entry():
    def load(table, groups):
        return study_of(
            table, AGES, observe={"by": BANDS | {"groups": groups}, "noise": "normal(1)"}
        )

    table = by_age()
    with pytest.raises(cj.InputError, match='"15-45"'):
        load(table, {"young": ["0-14", "15-45"], "old": "45+"})
    with pytest.raises(cj.InputError, match="count twice"):
        load(table, {"young": ["0-14", "15-44"], "old": ["15-44", "45+"]})
    with pytest.raises(cj.InputError, match="several rows"):
        load(pd.concat([table, table[:1]]), BANDS["groups"])
    with pytest.warns(cj.CoinfectWarning, match='takes the rows of "15-44"'):
        load(table, {"young": "0-14", "old": "45+"})


def test_a_line_list_by_group_has_zeros_over_the_whole_span():
    days = pd.Timestamp(START) + pd.to_timedelta([0, 0, 1, 2, 3], "D")
    cases = pd.DataFrame({"date": days, "age": ["young", "young", "old", "old", "young"]})
    study = study_of(cases, AGES, observe={"by": "age", "count": True, "value": None})
    assert [s.values.tolist() for s in study.data.values()] == [[2, 0, 0, 1], [0, 1, 1, 0]]
