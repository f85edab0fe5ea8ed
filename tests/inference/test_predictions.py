"""Posteriors, predictions and comparisons, against closed forms and quadrature over SciPy's runs."""

import io
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import biject_to
from numpyro.handlers import seed, trace
from numpyro.infer import MCMC, NUTS, init_to_uniform
from scipy import stats
from support import SIR, sir, sir_by_scipy, write

import coinfect_jax as cj

pytestmark = pytest.mark.filterwarnings("ignore:R-hat is up to")

SHARES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
LEVELS = np.array(list(SHARES.values()))

# Events at a rate with a gamma prior, whose posterior and predictions have closed forms.
COUNTS = np.random.default_rng(0).poisson(3, 24)


def events(estimate, rate=3, **more_series):
    model = cj.build(compartments={"X": 0}, parameters={"rate": 3}, flows={"event": "-> X: rate"})
    rows = pd.DataFrame({"day": np.arange(1, 25), "count": COUNTS})
    series = dict(file=rows, time="day", value="count", mean="event", noise="poisson")
    observe = {"events": series} | {name: series | keys for name, keys in more_series.items()}
    return cj.build_study(
        model=model, until=24, set={"rate": rate}, estimate=estimate, observe=observe
    )


def test_prior_predictions_mix_the_prior_with_each_series_noise():
    study = events({"rate": "gamma(4, 0.1)"}, level={"noise": "normal(30)", "mean": "2 * event"})
    table = cj.prior_predictive(study, draws=4000).set_index("series")
    assert table.loc["events", "observed"].tolist() == COUNTS.tolist()
    counts, levels = (table.loc[name, list(SHARES)].to_numpy() for name in ("events", "level"))
    assert np.abs(stats.nbinom(4, 0.1 / 1.1).cdf(counts) - LEVELS).max() < 0.045
    rates = stats.gamma(4, scale=10).ppf(np.linspace(0.0005, 0.9995, 1000))
    assert np.abs(stats.norm.cdf(levels[..., None], 2 * rates, 30).mean(2) - LEVELS).max() < 0.03


def test_prior_predictions_say_when_no_draw_has_a_possible_noise():
    study = events({"rate": "gamma(4, 0.1)"}, level={"noise": "normal(-rate)"})
    with pytest.raises(cj.ComputationError, match='series "level" is impossible'):
        cj.prior_predictive(study)


def test_compare_ranks_by_the_exact_leave_one_out_score(coinfect, tmp_path):
    """One series does not depend on the rate, so its rows' likelihoods are constant."""
    exact = {}
    for name, (shape, rate) in {"wrong": (60, 10), "vague": (2, 0.5)}.items():
        study = events({"rate": f"gamma({shape}, {rate})"}, fixed={"mean": "integral(3)"})
        posterior = cj.sample(study, draws=1000, out=tmp_path / name)
        others = stats.nbinom(shape + COUNTS.sum() - COUNTS, (rate + 23) / (rate + 24))
        exact[name] = np.r_[others.logpmf(COUNTS), stats.poisson.logpmf(COUNTS, 3)]
    status, out, err = coinfect("compare", tmp_path / "wrong", tmp_path / "vague")
    table, gap = pd.read_csv(io.StringIO(out)), exact["wrong"] - exact["vague"]
    assert (status, err) == (0, "")
    assert table.pop("study").tolist() == [str(tmp_path / "vague"), str(tmp_path / "wrong")]
    assert table.to_dict("list") == {
        "elpd": pytest.approx([exact["vague"].sum(), exact["wrong"].sum()], abs=0.3),
        "standard_error": pytest.approx(
            [48**0.5 * exact[k].std() for k in ("vague", "wrong")], rel=0.03
        ),
        "difference": pytest.approx([0, gap.sum()], abs=0.3),
        "difference_error": pytest.approx([0, 48**0.5 * gap.std()], rel=0.05),
        "doubtful_rows": [0, 0],
    }
    groups = posterior.groups
    for group, message in [("observed_data", "other rows"), ("log_likelihood", "no likelihood")]:
        spoilt = replace(posterior, groups=groups | {group: groups[group] * np.nan})
        with pytest.raises(cj.InputError, match=message):
            cj.compare({"sound": posterior, "spoilt": spoilt})


def test_nuts_with_twelve_unknowns_finds_each_conjugate_posterior():
    names = [f"rate_{i}" for i in range(12)]
    steps = {"times": list(range(0, 24, 2)), "values": names}
    posterior = cj.sample(events(dict.fromkeys(names, "gamma(2, 0.5)"), steps), draws=1000)
    assert posterior.converged and posterior.divergences == 0
    for name, count in zip(names, COUNTS.reshape(12, 2).sum(axis=1), strict=True):
        exact = stats.gamma(2 + count, scale=1 / 2.5)
        assert stats.kstest(posterior[name].ravel(), exact.cdf).statistic < 0.04
        assert posterior[name].std() == pytest.approx(exact.std(), rel=0.07)


# An outbreak with one unknown, whose posterior is known on a grid.
CASES = np.random.default_rng(1).poisson(0.2 * np.diff(sir_by_scipy(np.arange(13))[:, 3]))
STUDY = """\
model = "model.toml"
start = 2024-03-01
end = 2024-03-12
[estimate]
beta = "lognormal(0.5, 0.5)"
[observe.cases]
file = "cases.csv"
time = "date"
value = "cases"
mean = "0.2 * infection"
noise = "poisson"
"""


@pytest.fixture(scope="module")
def grid():
    """Values of beta, their posterior weights, and their runs by day."""
    betas = np.linspace(0.43, 0.57, 141)
    runs = np.array([sir_by_scipy(np.arange(18), beta, rtol=1e-8) for beta in betas])
    likelihood = stats.poisson.pmf(CASES, 0.2 * np.diff(runs[:, :13, 3])).prod(axis=1)
    weights = likelihood * stats.lognorm.pdf(betas, 0.5, scale=0.5)
    return betas, weights / weights.sum(), runs


def test_the_command_writes_the_exact_forecast_and_bands(grid, coinfect, tmp_path):
    betas, weights, runs = grid
    write(tmp_path / "model.toml", SIR)
    rows = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=12), "cases": CASES})
    rows.to_csv(tmp_path / "cases.csv", index=False)
    bands = [
        word for band in ("I / N", "infection", "flu", "r0", "rt") for word in ("--band", band)
    ]
    study, options = write(tmp_path / "study.toml", STUDY), ["--forecast", "2024-03-17", *bands]
    assert coinfect("sample", study, "--out", tmp_path, "--draws", 1000, *options).status == 0

    forecast = pd.read_csv(tmp_path / "forecast.csv")
    assert forecast["end"].tolist() == [f"2024-03-{day}" for day in range(13, 18)]
    means = 0.2 * np.diff(runs[:, 12:, 3]).T
    below = stats.poisson.cdf(forecast[list(SHARES)].to_numpy()[..., None] - 0.5, means[:, None])
    up_to = stats.poisson.cdf(forecast[list(SHARES)].to_numpy()[..., None] + 0.5, means[:, None])
    assert (below @ weights < LEVELS + 0.04).all() and (up_to @ weights > LEVELS - 0.04).all()

    table = pd.read_csv(tmp_path / "bands.csv")
    susceptible, infected = runs[:, 12, :2].T
    exact = {
        "I / N": infected / 10_000,
        "infection": betas * susceptible * infected / 10_000,
        "flu": infected,
        "R0": betas / 0.2,
        "Rt of flu": betas / 0.2 * susceptible / 10_000,
    }
    last = table[table["time"] == 12].set_index("quantity")
    assert last.index.tolist() == list(exact)
    for name, values in exact.items():  # each rises with beta
        shares = np.interp(
            last.loc[name, list(SHARES)].tolist(), values, weights.cumsum() - weights / 2
        )
        assert (np.abs(shares - LEVELS) < 3 * np.sqrt(LEVELS * (1 - LEVELS) / 256)).all(), name


def outbreak(estimate, **start):
    rows = pd.DataFrame({"day": np.arange(1, 13), "cases": CASES})
    series = dict(file=rows, time="day", value="cases", mean="0.2 * infection", noise="poisson")
    return cj.build_study(
        model=sir(), until=12, set=start, estimate=estimate, observe={"cases": series}
    )


@pytest.mark.slow
def test_numpyros_nuts_finds_the_posterior_with_its_defaults(grid):
    """Nearly all of this prior is an instant epidemic."""
    betas, weights, _ = grid
    weights = weights / stats.lognorm.pdf(betas, 0.5, scale=0.5)
    mean = np.average(betas, weights=weights)
    sd = np.sqrt(np.average((betas - mean) ** 2, weights=weights))
    study = outbreak({"beta": "uniform(0, 100)"}, beta=0.8)
    chains = MCMC(NUTS(study.numpyro_model), num_warmup=150, num_samples=600, progress_bar=False)
    chains.run(jax.random.key(0))
    draws = chains.get_samples()
    assert set(draws) == {"beta", "cases_mean"}
    assert draws["beta"].mean() == pytest.approx(mean, abs=0.25 * sd)
    assert draws["beta"].std() == pytest.approx(sd, rel=0.2)


def test_numpyro_starts_within_the_priors_whatever_their_scale():
    priors = {
        "beta": {"prior": "lognormal(0.5, 0.2)", "every": 6, "walk": 0.05},
        "gamma": "gamma(100, 500)",
        "population": "normal(1e6, 1e4)",
    }
    study = outbreak(priors, beta=60)
    jax.eval_shape(lambda: seed(study.numpyro_model, 0)())  # its first use may be under a trace
    sites = trace(seed(study.numpyro_model, 0)).get_trace()
    radius = init_to_uniform().keywords["radius"]
    ranges = {"beta": (0.25, 1), "gamma": (0.14, 0.27), "population": (0.96e6, 1.04e6)}
    for name, (low, high) in ranges.items():
        prior = sites[name]["fn"]
        lowest, highest = (
            biject_to(prior.support)(np.full(prior.shape(), end)) for end in (-radius, radius)
        )
        assert ((low < lowest) & (lowest < highest) & (highest < high)).all(), name
