"""From Python, a prior may be any of NumPyro's distributions of one continuous number."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import coinfect_jax as cj
from coinfect_jax.likelihood.priors import read_prior
from coinfect_jax.support.document import Location

PAIRS = {
    "weibull": (lambda: dist.Weibull(0.3, 0.7), stats.weibull_min(0.7, scale=0.3)),
    "cauchy": (lambda: dist.Cauchy(1e3, 0.5), stats.cauchy(1e3, 0.5)),
    "pareto": (lambda: dist.Pareto(2.0, 1.5), stats.pareto(1.5, scale=2)),
    "truncated": (
        lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0, high=4.0),
        stats.truncnorm(-0.5, 1.5, 1, 2),
    ),
    "lognormal": (lambda: dist.LogNormal(-1.0, 0.4), stats.lognorm(0.4, scale=np.exp(-1))),
    "beta": (lambda: dist.Beta(2, 8), stats.beta(2, 8)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_density_and_quantiles_agree_with_scipy_in_any_range(name):
    make, theirs = PAIRS[name]
    shares = np.array([1e-3, 0.3, 0.5, 0.999])
    for first, last in [(0, 1), (0.2, 0.6), (0.999, 1)]:
        prior = read_prior(make(), Location("test"), tuple(theirs.ppf([first, last])))
        x = prior.quantile(shares)
        np.testing.assert_allclose((theirs.cdf(x) - first) / (last - first), shares, atol=1e-5)
        exact = theirs.logpdf(x) - np.log(last - first)
        np.testing.assert_allclose(prior.log_density(x), exact, atol=5e-5)
    assert pickle.loads(pickle.dumps(prior)).quantile(0.3) == prior.quantile(0.3)


def test_one_that_a_study_can_name_is_that_prior():
    ours = read_prior("gamma(2, 3)", Location("test"))
    assert read_prior(dist.Gamma(2, 3), Location("test")) == ours


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Poisson(3.0), "Poisson is discrete"),
        (lambda: dist.Normal(np.zeros(2)), r"has the shape \(2,\)"),
        (lambda: dist.Dirichlet(np.ones(3)), r"has the shape \(3,\)"),
        (lambda: dist.ImproperUniform(dist.constraints.positive, (), ()), "lacks one"),
        (lambda: dist.Normal(0, -1, validate_args=False), "sd must be above 0"),
        (lambda: dist.Weibull(-1.0, 2.0, validate_args=False), "not to 1"),
        (lambda: stats.norm(), "or from Python a NumPyro distribution"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(make, message):
    with pytest.raises(cj.InputError, match=rf'"r".*{message}'):
        study_with(make())


ROWS = pd.DataFrame({"day": [1, 2, 3], "left": [85.0, 60.0, 58.0]})


def study_with(prior, **tables):
    model = cj.build(compartments={"X": 100}, parameters={"r": 0.1}, flows={"loss": "X ->: r"})
    series = dict(file=ROWS, time="day", value="left", kind="prevalence", mean="X")
    observe = {"left": series | {"noise": "normal(15)"}}
    return cj.build_study(model=model, until=3, estimate={"r": prior}, observe=observe, **tables)


def log_posterior(r):
    means = 100 * np.exp(-np.multiply.outer(r, ROWS.day.to_numpy()))
    likelihood = stats.norm.logpdf(ROWS.left.to_numpy(), means, 15).sum(axis=-1)
    return likelihood + stats.weibull_min.logpdf(r, 3, scale=0.15)


def test_a_fit_finds_the_mode_and_knows_when_the_prior_has_changed(tmp_path):
    fit = cj.fit(study_with(dist.Weibull(0.15, 3.0)), starts=1)
    best = optimize.minimize_scalar(lambda r: -log_posterior(r), bounds=(0.01, 1))
    assert fit.estimates["r"] == pytest.approx(best.x, rel=2e-3)
    fit.save(tmp_path)
    assert cj.load_fit(tmp_path, study_with(dist.Weibull(0.15, 3.0))).estimates == fit.estimates
    with pytest.warns(cj.CoinfectWarning, match="differ in the priors"):
        cj.load_fit(tmp_path, study_with(dist.Weibull(0.15, 2.0)))


def test_a_sweep_draws_from_it(tmp_path):
    study = study_with(
        "uniform(0, 1)",
        sweep={"runs": 200, "vary": {"r": dist.Weibull(0.15, 3.0)}},
        outcomes={"left": "final(X)"},
    )
    drawn = np.sort(cj.sweep_study(study, tmp_path).data["r"].values.ravel())
    strata = np.floor(200 * stats.weibull_min.cdf(drawn, 3, scale=0.15))
    np.testing.assert_array_equal(strata, np.arange(200))


def test_a_walks_step_may_have_one():
    study = study_with({"prior": dist.Gumbel(0.2, 0.1), "every": 1, "walk": dist.Exponential(5.0)})
    walk, step = study.unknowns
    assert walk.prior.support[0] == 0
    assert step.walk == pytest.approx(np.log(2) / 5, rel=1e-5)


@pytest.mark.slow
def test_sampling_gives_the_posterior():
    posterior = cj.sample(study_with(dist.Weibull(0.15, 3.0)), chains=2, draws=1000)
    grid = np.linspace(1e-4, 1, 2000)
    exact = np.average(grid, weights=np.exp(log_posterior(grid)))
    assert posterior.parameters["r"]["mean"] == pytest.approx(exact, rel=0.03)
