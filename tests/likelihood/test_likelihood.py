"""Priors, noise models and periods, against SciPy."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import sir, sir_by_scipy

import coinfect_jax as cj
from coinfect_jax.likelihood.noise_families import NOISES
from coinfect_jax.likelihood.priors import read_prior
from coinfect_jax.likelihood.unknowns import read_unknowns
from coinfect_jax.support.document import Location

PRIORS = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "loguniform(0.1, 10)": stats.loguniform(0.1, 10),
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(1 / 2, 0.3)": stats.lognorm(0.3, scale=0.5),
    "beta(2, 8)": stats.beta(2, 8),
    "gamma(3, 4)": stats.gamma(3, scale=0.25),
    "half_normal(2)": stats.halfnorm(scale=2),
    "half_cauchy(2)": stats.halfcauchy(scale=2),
}


@pytest.mark.parametrize("text", PRIORS)
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.2, 0.7), (0.3, np.inf), (-np.inf, 0.6)])
def test_prior_density_and_its_map_to_the_real_line(text, limits):
    (unknown,) = read_unknowns("x", {"prior": text, "range": limits}, 1.0, (), Location("test"))
    whole = PRIORS[text]
    mass = whole.cdf(limits[1]) - whole.cdf(limits[0])
    assert unknown.prior.log_density(0.4) == pytest.approx(np.log(whole.pdf(0.4) / mass))
    assert whole.cdf(unknown.prior.quantile(0.25)) == pytest.approx(whole.cdf(limits[0]) + mass / 4)
    z = unknown.inverse(0.4)
    assert unknown.value(z) == pytest.approx(0.4)
    slope = (unknown.value(z + 1e-6) - unknown.value(z - 1e-6)) / 2e-6
    assert np.exp(unknown.log_slopes(z)[0]) == pytest.approx(float(slope[()]), rel=1e-6)


@pytest.mark.parametrize(
    "text", ["lognormal(0, 1)", "normal(1)", "uniform(2, 1)", "gauss(0, 1)", 0.3]
)
def test_bad_prior(text):
    with pytest.raises(cj.InputError):
        read_prior(text, Location("test"))


def test_walk_has_knots_to_the_first_at_or_past_the_end():
    entry = {"prior": "lognormal(1, 0.5)", "every": 14, "walk": 0.2}
    assert read_unknowns("x", entry, 28, (), Location(""))[0].knots == (0, 14, 28)
    (unknown,) = read_unknowns("x", entry, 29, (), Location(""))
    x = np.array([1.2, 1.0, 0.9, 1.1])
    on_logs = (
        stats.norm.logpdf(np.log(1.2), 0, 0.5) + stats.norm.logpdf(np.diff(np.log(x)), 0, 0.2).sum()
    )
    assert unknown.log_prior(x, for_mode=True) == pytest.approx(on_logs)
    assert unknown.log_prior(x, for_mode=False) == pytest.approx(on_logs - np.log(x).sum())


def test_negative_binomial_becomes_poisson():
    for k in (1e12, 1e18):
        value = NOISES["negative_binomial"](25.0, k).log_density(30.0)
        assert value == pytest.approx(stats.poisson.logpmf(30, 25), abs=1e-8)
    value = NOISES["negative_binomial"](2.9e4, 2e5).log_density(3e4)
    assert value == pytest.approx(stats.nbinom.logpmf(3e4, 2e5, 2e5 / 2.29e5), abs=1e-7)


def test_a_zero_mean_has_a_finite_likelihood():
    for name, noise in NOISES.items():
        parameters = [5.0] * len(noise.parameter_names())
        assert np.isfinite(noise(-1e-9, *parameters).log_density(3.0)), name


def test_every_noise_and_kind_against_scipy():
    dates = pd.date_range("2020-01-07", periods=4, freq="7D")
    table = pd.DataFrame({"date": dates, "n": ["40", "<5", "900", "700"], "tested": 2000})
    table["total"] = [10, 50, None, 400]
    common = {"file": table, "time": "date", "value": "n"}
    stock = common | {"kind": "prevalence"}
    study = cj.build_study(
        model=sir(),
        start=dt.date(2020, 1, 1),
        end=dt.date(2020, 1, 28),
        set={"k": 4, "share": 0.3},
        observe={
            "a": common | {"mean": "share * infection", "noise": "poisson"},
            "b": common | {"mean": "integral(gamma * I)", "noise": "negative_binomial(k)"},
            "c": stock | {"mean": "I", "noise": "normal(100 * k)"},
            "d": stock | {"mean": "I", "noise": "lognormal(2)"},
            "e": stock | {"mean": "I / N", "noise": "binomial", "trials": "tested"},
            "f": common
            | {"value": "total", "kind": "cumulative", "mean": "infection", "noise": "poisson"},
        },
    )
    weeks, stocks = sir_by_scipy([0, 7, 14, 21, 28]), sir_by_scipy([6, 13, 20, 27])[:, 1]

    def counts(noise, below=4):
        density = noise.logpmf if hasattr(noise, "logpmf") else noise.logpdf
        return density([40, 1, 900, 700])[[0, 2, 3]].sum() + noise.logcdf(below)[1]

    recoveries = np.diff(weeks[:, 2])
    total = (
        counts(stats.poisson(0.3 * np.diff(weeks[:, 3])))
        + counts(stats.nbinom(4, 4 / (4 + recoveries)))
        + counts(stats.norm(stocks, 400), 5)
        + counts(stats.lognorm(2, scale=stocks), 5)
        + counts(stats.binom(2000, stocks / 10000))
        + stats.poisson.logpmf([40, 350], np.diff(weeks[[1, 2, 4], 3])).sum()
    )
    fit = cj.fit(study, evaluate=True)
    assert fit.negative_log_likelihood == pytest.approx(-total, rel=1e-6)
    assert fit.rows["a"] == {"used": 4, "suppressed": 1, "left_out": {}, "simulated": False}


def test_dates_reach_a_model_whose_unit_is_the_year():
    model = cj.build(time_unit="year", compartments={"X": 0}, flows={"birth": "-> X: 365.25"})
    table = pd.DataFrame({"month": ["2019-12", "2020-01", "2020-02", "2020-04"], "n": [5, 3, 4, 1]})
    series = {"file": table, "time": "month", "value": "n", "mean": "birth", "noise": "poisson"}
    study = cj.build_study(model=model, start="2020-01-01", end="2020-04-30", observe={"a": series})
    fit = cj.fit(study, evaluate=True)
    np.testing.assert_allclose(fit.fitted.expected, [31, 29, 30])
    assert fit.rows["a"]["left_out"] == {"outside the study's span": 1}
