"""Backtests, on a case that is linear and Gaussian in the logs, so that its forecasts are known."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import coinfect_jax as cj
from coinfect_jax.cli.main import execute
from coinfect_jax.inference import backtesting
from coinfect_jax.inference.periods import periods_before
from coinfect_jax.inference.predictive import LEVELS, score_of_quantiles

WEEKS = np.arange(1, 17)
DATES = pd.date_range("2021-01-11", periods=len(WEEKS), freq="7D")
_RANDOM = np.random.default_rng(5)
VALUES = 100 * np.exp(_RANDOM.normal(0, 0.2, 16).cumsum() + _RANDOM.normal(0, 0.1, 16))
MODEL = """
[compartments]
X = 1
[parameters]
level = 100
[flows]
arrival = "-> X: 1"
"""
STUDY = """
model = "model.toml"
start = 2021-01-04
until = 112
[estimate]
level = { prior = "lognormal(100, 1)", every = 7, walk = 0.2 }
sd = "lognormal(0.1, 0.2)"
[observe.seen]
file = "rows.csv"
time = "day"
value = "y"
kind = "prevalence"
mean = "level"
noise = "lognormal(sd)"
[fit]
starts = 2
[backtest]
origins = 3
horizon = 14
"""


def written(folder, values=VALUES, text=STUDY):
    folder.mkdir(exist_ok=True)
    (folder / "model.toml").write_text(MODEL)
    pd.DataFrame({"day": DATES, "y": values}).to_csv(folder / "rows.csv", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return cj.load_study(written(tmp_path_factory.mktemp("backtest")))


@pytest.fixture(scope="module")
def tested(study):
    return cj.backtest(study)


def pinball(quantiles, levels, observed):
    """Twice the mean quantile loss, which is another way to write the weighted interval score."""
    return 2 * np.mean(((observed < quantiles) - levels) * (quantiles - observed))


@pytest.mark.parametrize("method", ["marginal", "mode"])
def test_forecasts_are_the_gaussian_conditionals(tmp_path, method):
    text = STUDY.replace("[fit]", '[fit]\nmethod = "mode"') if method == "mode" else STUDY
    tested = cj.backtest(cj.load_study(written(tmp_path, text=text)))
    assert tested.method == method
    assert [(o.time, o.status) for o in tested.origins] == [(t, "converged") for t in (70, 84, 98)]
    for origin in tested.origins:
        n = round(origin.time / 7)
        joint = 1 + 0.04 * np.minimum.outer(WEEKS, WEEKS) + origin.estimates["sd"] ** 2 * np.eye(16)
        gain = np.linalg.solve(joint[:n, :n], joint[:n, n : n + 2]).T
        mean = gain @ np.log(VALUES[:n] / 100)
        sd = np.sqrt(np.diag(joint[n : n + 2, n : n + 2] - gain @ joint[:n, n : n + 2]))
        found = (np.log(origin.forecasts[0].quantiles / 100) - mean) / sd
        assert np.abs(found - stats.norm.ppf(LEVELS)[:, None])[2:-2].max() < 0.15


def test_later_rows_change_no_earlier_forecast(tested, tmp_path):
    other = cj.backtest(cj.load_study(written(tmp_path, VALUES * np.where(WEEKS > 12, 3, 1))))
    for before, after in zip(tested.origins, other.origins, strict=True):
        for part in ("quantiles", "baseline"):
            same = np.array_equal(*(getattr(o.forecasts[0], part) for o in (before, after)))
            assert same == (before.time <= 84)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-10, 10), st.floats(0, 5))
def test_the_score_is_the_quantile_loss(observed, spread):
    quantiles = spread * stats.norm.ppf(LEVELS)
    found = score_of_quantiles(quantiles[:, None], np.array([observed]))
    assert found == pytest.approx(pinball(quantiles, LEVELS, observed))


def test_the_files_agree_with_each_other_and_skip_a_gap(tmp_path, capsys):
    values = np.where(WEEKS == 13, np.nan, VALUES)
    assert execute(["backtest", str(written(tmp_path, values)), "--out", str(tmp_path)]) == 0
    assert "relative_wis" in capsys.readouterr().out
    stored = json.loads((tmp_path / "backtest.json").read_text())
    table = pd.read_csv(tmp_path / "forecasts.csv", parse_dates=["origin_date", "target_end_date"])
    assert list(table)[-3:] == ["output_type", "output_type_id", "value"]
    assert ((table["target_end_date"] - table["origin_date"]).dt.days == 7 * table["horizon"]).all()
    losses, inside = [], []
    for day, part in table.groupby("target_end_date"):
        observed, quantiles = values[DATES.get_loc(day)], part.set_index("output_type_id")["value"]
        losses.append(pinball(quantiles.to_numpy(), quantiles.index.to_numpy(), observed))
        inside.append(quantiles[0.05] <= observed <= quantiles[0.95])
    scores = stored["series"]["seen"]
    assert (stored["format"], scores["rows"], scores["coverage_90"]) == (1, 5, np.mean(inside))
    assert scores["wis"] == pytest.approx(np.mean(losses))
    assert scores["relative_wis"] == pytest.approx(scores["wis"] / scores["baseline_wis"])
    assert [(h["horizon"], h["rows"]) for h in scores["by_horizon"]] == [(1, 2), (2, 3)]


def test_origins_in_midweek_are_dated_by_the_last_whole_week(tmp_path):
    text = STUDY.replace("until = 112", "until = 114")
    table = cj.backtest(cj.load_study(written(tmp_path, text=text))).forecasts
    assert table["origin_date"].unique().tolist() == DATES[[9, 11, 13]].tolist()
    assert ((table["target_end_date"] - table["origin_date"]).dt.days == 7 * table["horizon"]).all()


@pytest.mark.parametrize(
    ("ends", "count", "expected"),
    [
        (["2024-03-09", "2024-03-23", "2024-03-30"], 1, "2024-03-23"),
        (["2024-02-29", "2024-03-31", "2024-04-30"], 1, "2024-03-31"),
        (["2023-09-30", "2023-12-31", "2024-06-30"], 2, "2023-12-31"),
        (["2022-07-01", "2023-07-01", "2024-07-01"], 1, "2023-07-01"),
        (["2024-03-01", "2024-03-08", "2024-03-19"], 1, None),
    ],
    ids=["weeks", "months", "quarters with a gap", "yearly surveys", "irregular"],
)
def test_periods_are_counted_back_by_the_calendar(ends, count, expected):
    found = periods_before(np.array(ends, "datetime64[D]"), 2, count)
    assert found == (expected and pd.Timestamp(expected))


def test_numeric_periods_are_counted_back():
    assert periods_before(np.array([7.0, 14.0, 28.0]), 2, 2) == 14


def upset(monkeypatch, change):
    """`change` is given each origin's time and fit, and returns the fit."""
    fit_at = backtesting.fit_at
    monkeypatch.setattr(backtesting, "fit_at", lambda s, t, *rest: change(t, fit_at(s, t, *rest)))


def test_a_stopped_backtest_resumes_with_the_same_numbers(study, tested, tmp_path, monkeypatch):
    fitted = []

    def stop_once(time, fit):
        fitted.append(time)
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return fit

    upset(monkeypatch, stop_once)
    with pytest.raises(KeyboardInterrupt):
        cj.backtest(study, out=tmp_path)
    with pytest.raises(cj.InputError, match="--restart"):
        cj.backtest(study, out=tmp_path, seed=1)
    assert cj.backtest(study, out=tmp_path).forecasts.equals(tested.forecasts)
    assert fitted == [70, 84, 84, 98]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["backtest.json", "forecasts.csv"]


def test_an_origin_that_fails_or_does_not_converge_says_so(study, monkeypatch):
    def spoil(time, fit):
        if time == 70:
            raise cj.ComputationError("No start has a likelihood.")
        return fit._replace(converged=time == 84)

    upset(monkeypatch, spoil)
    with pytest.warns(cj.CoinfectWarning) as caught:
        result = cj.backtest(study)
    assert [o.status for o in result.origins] == ["failed", "converged", "not converged"]
    assert "No start has" in str(caught[0].message)
    assert "did not converge" in str(caught[1].message)
    assert (result.converged, result.series["seen"]["rows"]) == (False, 4)
    with pytest.raises(cj.ComputationError, match="No origin gave a forecast"):
        cj.backtest(study, origins=1, horizon=42)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 14", "", "needs a horizon"),
        ("horizon = 14", "horizon = -1", "horizon"),
        ("origins = 3", "origins = 8", "do not fit"),
        ("horizon = 14", "horizon = 35", "no series has two rows"),
        ("until = 112", "until = 160", "no row to score"),
    ],
)
def test_origins_that_cannot_work_are_refused(tmp_path, old, new, message):
    with pytest.raises(cj.InputError, match=message):
        cj.backtest(cj.load_study(written(tmp_path, text=STUDY.replace(old, new))))


@pytest.mark.filterwarnings("ignore::coinfect_jax.CoinfectWarning")
def test_the_report_has_the_figure(study, tested, tmp_path):
    results = cj.run(study, tmp_path)
    assert results.backtest.series == tested.series
    assert "In a backtest on 6 rows of seen" in results.report.read_text(encoding="utf-8")
    assert (tmp_path / "figures/backtest.svg").exists()
    assert (tmp_path / "forecasts.csv").exists()
