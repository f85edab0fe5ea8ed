import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.inference.diagnostics import arviz
from coinfect_jax.inference.predictive import _future_rows, interval_score

pytestmark = pytest.mark.filterwarnings("ignore:R-hat is up to")

# Events at a constant rate with a gamma prior: the posterior is gamma(2 + events, 0.5 + days).
MODEL = """\
[compartments]
X = 0
[parameters]
rate = 3
[flows]
event = "-> X: rate"
"""
STUDY = """\
model = "model.toml"
until = 20
[estimate]
rate = "gamma(2, 0.5)"
[observe.events]
file = "events.csv"
time = "day"
value = "count"
mean = "event"
noise = "poisson"
"""
COUNTS = np.random.default_rng(0).poisson(3, 20)
EXACT = stats.gamma(2 + COUNTS.sum(), scale=1 / 20.5)


def study_in(folder, text=STUDY, model=MODEL):
    write(folder / "model.toml", model)
    pd.DataFrame({"day": np.arange(1, 21), "count": COUNTS}).to_csv(
        folder / "events.csv", index=False
    )
    return write(folder / "study.toml", text)


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    return cj.sample(cj.load_study(study_in(tmp_path_factory.mktemp("study"))), draws=1500)


def test_a_conjugate_posterior(posterior):
    summary = posterior.parameters["rate"]
    assert summary["mean"] == pytest.approx(EXACT.mean(), abs=0.07 * EXACT.std())
    assert summary["sd"] == pytest.approx(EXACT.std(), rel=0.06)
    assert posterior.converged and summary["r_hat"] < 1.01 and summary["contraction"] > 0.9


def test_bands_and_forecasts(posterior):
    band = posterior.bands("X", "event", times=[10, 30], draws=2000).set_index(["quantity", "time"])
    assert band.loc["X", 30][["q05", "q95"]].tolist() == pytest.approx(
        30 * EXACT.ppf([0.05, 0.95]), rel=0.03
    )
    assert band.loc["event", 10]["median"] == pytest.approx(EXACT.median(), rel=0.02)
    ahead = posterior.forecast(3)
    assert ahead["end"].tolist() == [21, 22, 23]
    assert ahead["q95"].tolist() == pytest.approx(
        [stats.nbinom(2 + COUNTS.sum(), 20.5 / 21.5).ppf(0.95)] * 3, abs=1
    )


def test_the_files_open_in_arviz_and_loo_is_exact(posterior, tmp_path):
    posterior.save(tmp_path)
    with arviz() as az:
        opened = az.from_netcdf(tmp_path / "posterior.nc")
    assert (
        opened.log_likelihood["events"].shape
        == opened.posterior_predictive["events"].shape
        == (4, 1500, 20)
    )
    assert opened.observed_data["events"].values.tolist() == COUNTS.tolist()
    assert (cj.load_posterior(tmp_path)["rate"] == posterior["rate"]).all()
    exact = stats.nbinom.logpmf(COUNTS, 2 + COUNTS.sum() - COUNTS, 19.5 / 20.5).sum()
    assert cj.compare([tmp_path, f"{tmp_path}/."])["elpd"][0] == pytest.approx(exact, abs=0.1)


def test_laplace_says_what_it_is_and_few_draws_say_so(posterior):
    with pytest.warns(cj.CoinfectWarning, match="Laplace approximation"):
        quick = cj.sample(posterior.study, method="laplace")
    assert quick.parameters["rate"]["sd"] == pytest.approx(EXACT.std(), rel=0.1)
    with pytest.warns(cj.CoinfectWarning, match="Do not trust"):
        assert not cj.sample(posterior.study, draws=10).converged


def test_the_profile_interval_is_the_likelihood_ratio_interval(posterior):
    interval = cj.profile(cj.fit(posterior.study)).intervals["rate"]
    best = stats.poisson.logpmf(COUNTS, COUNTS.mean()).sum()
    falls = [best - stats.poisson.logpmf(COUNTS, interval[end]).sum() for end in ("low", "high")]
    assert falls == pytest.approx([1.9207] * 2, abs=0.01)


def test_a_product_is_flagged_and_its_profile_is_open(tmp_path):
    text = STUDY.replace(
        'rate = "gamma(2, 0.5)"', 'rate = "lognormal(3, 1)"\nseen = "lognormal(1, 1)"'
    )
    study = cj.load_study(study_in(tmp_path, text.replace('"event"', '"seen * event"')))
    with pytest.warns(cj.CoinfectWarning, match=r"only rate \* seen is identifiable"):
        fit = cj.fit(study)
    with pytest.warns(cj.CoinfectWarning, match="do not bound"):
        assert cj.profile(fit, ["rate"]).intervals["rate"]["high"] is None


def test_a_failed_solve_is_rejected_and_counted(tmp_path):
    limit = EXACT.median()
    model = MODEL + f'leak = "X ->: 1e-9 * sqrt({limit} - rate)"\n'
    study = cj.load_study(study_in(tmp_path, model=model.replace("rate = 3", "rate = 1")))
    with pytest.warns(cj.CoinfectWarning, match="failed in|mode|draws"):
        result = cj.sample(study)
    assert result.failed_solves > 100 and result["rate"].max() < limit


@pytest.mark.slow
def test_walks_keep_walking_and_held_out_rows_are_scored(tmp_path):
    text = STUDY.replace('"gamma(2, 0.5)"', '{ prior = "gamma(2, 0.5)", every = 5, walk = 0.3 }')
    result = cj.sample(cj.load_study(study_in(tmp_path, text)), hold_out=5, target_accept=0.9)
    scores = result.hold_out["events"]
    assert scores["rows"] == 5 and scores["coverage_90"] >= 0.6 and scores["baseline"]["wis"] > 0
    assert result.to_arviz().log_likelihood["events"].shape[-1] == 15
    band = result.bands("rate", times=[20, 100], draws=2000)
    spread = np.log(band["q95"] / band["q05"]) / 3.29
    assert np.diff(spread**2)[0] == pytest.approx(16 * 0.3**2, rel=0.2)


def test_the_interval_score_is_near_the_ranked_probability_score():
    draws = stats.norm.ppf(np.linspace(0, 1, 20001)[1:-1])[:, None]
    exact = sum(
        integrate.quad(lambda x: (stats.norm.cdf(x) - (x > 1)) ** 2, *ends)[0]
        for ends in ((-9, 1), (1, 9))
    )
    assert interval_score(draws, np.array([1.0]))[0] == pytest.approx(exact, rel=0.12)


def test_a_killed_run_resumes_with_the_same_draws(tmp_path, coinfect):
    study, out = study_in(tmp_path), tmp_path / "out"
    options = ["sample", str(study), "--draws", "30000", "--chains", "2", "--out"]
    process = subprocess.Popen(
        [sys.executable, "-m", "coinfect_jax", *options, out], stderr=subprocess.DEVNULL
    )
    while not (out / "unfinished-sample" / "chain-1.npz").exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    changed = coinfect(*options, out, "--seed", 5)
    assert changed.status == 2 and "--restart" in changed.err
    assert "Resuming" in coinfect(*options, out).err
    coinfect(*options, tmp_path / "whole")
    assert (cj.load_posterior(out)["rate"] == cj.load_posterior(tmp_path / "whole")["rate"]).all()
    assert not (out / "unfinished-sample").exists()


REFERENCES = {
    "school": {"beta": (1.732, 0.049), "gamma": (0.5375, 0.042), "k": (10.6, 5.6)},
    "cholera": {
        "beta": (1.012, 0.0429),
        "gamma": (0.19979, 0.00864),
        "xi": (10.546, 0.717),
        "delta": (0.35613, 0.0253),
    },
}


@pytest.mark.parametrize("case", ["school", pytest.param("cholera", marks=pytest.mark.slow)])
def test_stans_posteriors(case, shared, coinfect, tmp_path):
    assert coinfect("sample", shared / "cases" / case / "study.toml", "--out", tmp_path).status == 0
    found = json.loads((tmp_path / "posterior.json").read_text())["parameters"]
    for name, (mean, sd) in REFERENCES[case].items():
        assert found[name]["mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert found[name]["sd"] == pytest.approx(sd, rel=0.15)
        assert found[name]["r_hat"] < 1.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning")
def test_intervals_cover_the_truth_nine_times_in_ten():
    random, days, covered = np.random.default_rng(0), np.arange(0, 61, 4), []
    medians = {"beta": 0.5, "gamma": 0.2, "reported": 0.3}
    for seed in range(60):
        truth = {
            name: median * np.exp(0.2 * random.standard_normal())
            for name, median in medians.items()
        }
        means = truth["reported"] * np.diff(sir_by_scipy(days, truth["beta"], truth["gamma"])[:, 3])
        table = pd.DataFrame(
            {"day": days[1:], "cases": random.negative_binomial(20, 20 / (20 + means))}
        )
        series = {"file": table, "time": "day", "value": "cases", "mean": "reported * infection"}
        study = cj.build_study(
            model=sir(),
            until=60,
            estimate={name: f"lognormal({median}, 0.2)" for name, median in medians.items()},
            observe={"cases": series | {"noise": "negative_binomial(20)"}},
        )
        found = cj.sample(study, draws=250, seed=seed).parameters
        covered.append(
            [found[name]["q05"] < value < found[name]["q95"] for name, value in truth.items()]
        )
    print("covered, of 60:", np.sum(covered, axis=0))
    assert all(
        stats.binomtest(int(hits), 60, 0.9).pvalue > 0.01 for hits in np.sum(covered, axis=0)
    )


@pytest.mark.parametrize("labels", ["MS", "ME"])
def test_a_forecast_of_months_keeps_to_the_calendar(labels):
    table = pd.DataFrame(
        {"month": pd.date_range("2023-10-01", periods=4, freq=labels), "count": [3, 2, 5, 1]}
    )
    series = {
        "file": table,
        "time": "month",
        "value": "count",
        "mean": "infection",
        "noise": "poisson",
    }
    study = cj.build_study(
        model=sir(), start="2023-10-01", end="2024-04-30", observe={"cases": series}
    )
    ahead = _future_rows(study.observations[0], study).series
    assert ahead.end.astype(str).tolist() == ["2024-02-29", "2024-03-31", "2024-04-30"]
