"""Several rows for one time: replicates, copies and strata."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import write

import coinfect_jax as cj
from coinfect_jax.data.surveillance.keys import read_keys
from coinfect_jax.data.surveillance.strata import Strata, series_by
from coinfect_jax.inference.predictive import _future_rows, before
from coinfect_jax.language.schedule_files import from_file
from coinfect_jax.support.document import Location

FILES = Path(__file__).parent / "files"
DAYS = np.array([4, 4, 8, 8, 12, 12])
LEVELS = [0.8, 1.1, 2.3, 1.9, 4.0, 5.2]
KEYS = dict(time="day", value="conc", kind="prevalence")

GROWTH = """\
[compartments]
V = 0.5
[diseases]
virus = ["V"]
[parameters]
r = 0.1
[flows]
growth = "-> V: r * V"
"""
STUDY = """\
model = "growth.toml"
until = 20
[estimate]
r = "uniform(0, 1)"
[fit]
starts = 1
[observe.virus]
file = "replicates.csv"
time = "day"
value = "conc"
kind = "prevalence"
mean = "V"
noise = "lognormal(0.2)"
"""


def table(**columns):
    return pd.DataFrame({"day": DAYS, "conc": LEVELS} | columns)


@pytest.fixture
def study(tmp_path):
    write(tmp_path / "growth.toml", GROWTH)
    write(tmp_path / "replicates.csv", (FILES / "replicates.csv").read_text())
    return cj.load_study(write(tmp_path / "study.toml", STUDY))


def test_each_replicate_is_a_row(coinfect):
    options = ["--time", "day", "--value", "conc", "--kind", "prevalence"]
    status, out, err = coinfect("data", FILES / "replicates.csv", *options)
    assert (status, err) == (0, "Read 6 rows, as replicates at 3 times.\n")
    assert out.split()[1:3] == ["4,4,0.8", "4,4,1.1"]


@pytest.mark.parametrize(
    "columns", [{}, {"mouse_id": list("ababab")}, {"cells": [31, 35, 28, 22, 17, 11]}]
)
def test_levels_that_no_stratum_tells_apart_are_replicates(columns):
    series = cj.read_series(table(**columns), KEYS)
    assert series.values.tolist() == LEVELS and series.end.tolist() == DAYS.tolist()


@pytest.mark.parametrize("columns", [{"arm": list("ababab")}, {"dose": [0.1, 0.5] * 3}])
def test_strata_are_replicates_only_if_the_user_says_so(columns):
    with pytest.raises(cj.InputError, match=r'"where".*replicates = true'):
        cj.read_series(table(**columns), KEYS)
    assert cj.read_series(table(**columns), KEYS, replicates=True).values.tolist() == LEVELS


def test_replicates_that_agree_by_chance_are_both_kept():
    assert len(cj.read_series(table(conc=[1, 1, 2, 3, 4, 4]), KEYS)) == 6


def test_a_stray_repeat_may_be_a_mistyped_time():
    slipped = table(day=[1, 2, 3, 3, 5, 6])
    with pytest.warns(cj.CoinfectWarning, match="only 1 of 5 times"):
        assert len(cj.read_series(slipped, KEYS)) == 6
    assert len(cj.read_series(slipped, KEYS, replicates=True)) == 6


def test_replicates_side_by_side():
    wide = pd.DataFrame({"day": DAYS[::2], "rep1": LEVELS[::2], "rep2": LEVELS[1::2]})
    for value in ("rep*", ["rep1", "rep2"]):
        series = cj.read_series(wide, KEYS, value=value, replicates=True)
        assert series.values.tolist() == LEVELS


def test_replicates_of_counts_share_their_period_and_are_never_added():
    series = cj.read_series(table(), KEYS, kind="incidence", replicates=True)
    assert series.start.tolist() == (DAYS - 4).tolist()
    dated = table(day=pd.date_range("2024-01-01", periods=3).repeat(2))
    for keys in ({"period": "week"}, {"sum": True}, {"absent": 0}, {"kind": "cumulative"}):
        with pytest.raises(cj.InputError, match="replicate"):
            cj.read_series(dated, KEYS | {"kind": "incidence"} | keys, replicates=True)


def test_a_group_keeps_its_replicates_unless_it_adds_entries_up():
    rows = pd.concat([table(arm="a"), table(arm="b")])
    keys = read_keys(KEYS, Location("study"))
    apart = series_by(rows, keys, Strata("arm", {"first": ("a",), "second": ("b",)}))
    assert [series.values.tolist() for series in apart.values()] == [LEVELS, LEVELS]
    with pytest.raises(cj.InputError, match="several rows"):
        series_by(rows, keys, Strata("arm", {"both": ("a", "b")}))


def test_exact_copies_are_read_once():
    path = FILES / "exact_repeats.csv"
    keys = dict(time="year", value="coverage", kind="prevalence")
    with pytest.warns(cj.CoinfectWarning, match="line 3.*copy of line 2"):
        series = cj.read_series(path, keys)
    assert series.values.tolist() == [91, 88] and series.left_out == {"copies of other rows": 2}
    assert cj.read_series(path, keys, replicates=True).values.tolist() == [91, 91, 88, 88]
    with pytest.raises(cj.InputError, match="distinct = true"):
        cj.read_series(path, keys, kind="incidence")
    assert cj.read_series(path, keys, kind="incidence", distinct=True).values.tolist() == [91, 88]


def test_each_replicate_is_an_observation_of_a_fit(study):
    # The logs lie about a line through log 0.5, so least squares gives the rate.
    logs = np.log(np.array(LEVELS) / 0.5)
    rate = logs @ DAYS / (DAYS @ DAYS)
    densities = stats.lognorm.logpdf(LEVELS, 0.2, scale=0.5 * np.exp(rate * DAYS))

    fit = cj.fit(study)
    assert fit.estimates["r"] == pytest.approx(rate, rel=1e-4)
    assert fit.standard_errors["r"] == pytest.approx(0.2 / np.sqrt(DAYS @ DAYS), rel=0.01)
    assert fit.negative_log_likelihood == pytest.approx(-densities.sum(), abs=1e-4)
    assert fit.plot().axes[0].lines[0].get_ydata().tolist() == LEVELS


def test_the_figure_of_a_series_shows_every_replicate():
    series = cj.read_series(table(), KEYS, kind="incidence", replicates=True)
    assert series.plot().axes[0].lines[0].get_ydata().tolist() == LEVELS


def test_a_forecast_has_one_row_for_each_time(study):
    assert _future_rows(study.observations[0], study).stop.tolist() == [16, 20]


def test_what_needs_one_value_for_each_time_refuses_replicates(study, tmp_path):
    with pytest.raises(cj.NotApplicableError, match=r'backtest.*"virus" has replicates'):
        cj.backtest(study, horizon=4, origins=2)
    with pytest.raises(cj.NotApplicableError, match=r"hold_out.*replicates"):
        before(study, 10)
    with pytest.raises(cj.InputError, match="replicates, but a schedule"):
        from_file(dict(file=table(), **KEYS), tmp_path, None, "day", Location("model"))
