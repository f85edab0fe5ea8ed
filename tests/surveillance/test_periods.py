"""The period of each row: ranges, seasons, longer periods, line lists and running totals."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIR, write

import coinfect_jax as cj
from coinfect_jax.inference.predictive import _future_rows
from coinfect_jax.language.schedule_files import from_file
from coinfect_jax.support.document import Location


def read(times, values=None, heading="when", **keys):
    """A series of these times, which if they are text are separated by `|`."""
    times = times.split("|") if isinstance(times, str) else times
    values = [i % 2 for i in range(len(times))] if values is None else values
    frame = pd.DataFrame({heading: times, "n": values})
    return cj.read_series(frame, {"time": heading, "value": "n"} | keys)


def periods(series):
    return [f"{start} {end}" for start, end in zip(series.start, series.end, strict=True)]


def days(count, first="2024-01-01"):
    return pd.date_range(first, periods=count)


@pytest.mark.parametrize(
    ("times", "keys", "first"),
    [
        ("2024-01-01/2024-01-07", {}, "2024-01-01 2024-01-07"),
        ("08/01/2024 – 14/01/2024|01/01/2024 – 07/01/2024", {}, "2024-01-01 2024-01-07"),
        ("1 Jan 2024 to 7 Jan 2024", {}, "2024-01-01 2024-01-07"),
        ("Week 5 2023-01-30 - 2023-02-05", {}, "2023-01-30 2023-02-05"),
        ("November - February 2023", {}, "2022-11-01 2023-02-28"),
        ("2000-2004|2005-2009", {}, "2000-01-01 2004-12-31"),
        ("202301|202302", dict(heading="periodid"), "2023-01-01 2023-01-31"),
        ("202301|202302", dict(period="week", weeks="iso"), "2023-01-02 2023-01-08"),
        ("2023W5|2023W10", dict(heading="periodid"), "2023-01-30 2023-02-05"),
        ("2015W01", dict(heading="cdc_week"), "2015-01-04 2015-01-10"),
        ("2015SunW1", {}, "2015-01-04 2015-01-10"),
        ("2015WedW5", {}, "2015-01-28 2015-02-03"),
        ("2015BiW2", {}, "2015-01-12 2015-01-25"),
        ("200402B", {}, "2004-03-01 2004-04-30"),
        ("2004S2", {}, "2004-07-01 2004-12-31"),
        ("2004AprilS2", {}, "2004-10-01 2005-03-31"),
        ("2004April|2005April", {}, "2004-04-01 2005-03-31"),
        ("2004April|2004May", {}, "2004-04-01 2004-04-30"),
        ("2008-09|2009-10", dict(season_start="July"), "2008-07-01 2009-06-30"),
        ("1999/2000", dict(season_start=10), "1999-10-01 2000-09-30"),
        ("2008-09|2008-10", {}, "2008-09-01 2008-09-30"),
        ("2008-09", dict(period="month"), "2008-09-01 2008-09-30"),
        ("2024-01-15|2024-02-15", dict(period="month"), "2024-01-01 2024-01-31"),
        ("2024-01-10|2024-01-24", dict(period="week"), "2024-01-04 2024-01-10"),
        ("21-Jan-04|21-Jan-11", dict(date_order="ymd", label="end"), "2020-12-29 2021-01-04"),
        ("01-Jan-04|01-Jan-05", {}, "2004-01-01 2004-12-31"),
        (pd.period_range("2020-04", periods=2, freq="Q-MAR"), {}, "2020-04-01 2020-06-30"),
        (pd.period_range("2020-08", periods=2, freq="Y-JUN"), {}, "2020-07-01 2021-06-30"),
        (pd.period_range("2020-01-08", periods=3, freq="W-SAT")[::2], {}, "2020-01-05 2020-01-11"),
    ],
)
def test_a_label_gives_its_period(times, keys, first):
    assert periods(read(times, **keys))[0] == first


@pytest.mark.parametrize(
    ("times", "keys", "remedy"),
    [
        ("2016-12-31|2017-12-31|2018-01-31|2018-02-28|2018-03-31", {}, "time_end"),
        ("2015-01-01|2016-01-01|2017-01-01|2017-02-01", {}, "time_end"),
        ("2024-03-01|2024-03-03|2024-03-05|2024-03-10", {}, 'period = "day"'),
        ([*days(9), *days(22, "2024-01-16")[::7]], {}, "time_end"),
        ("2024-01-01|2024-01-08", dict(heading="week_start"), 'label = "start"'),
        ("2021W01", dict(heading="epi_week"), "mmwr"),
        ("2021 week 1", dict(heading="episode"), "mmwr"),
    ],
)
def test_a_guess_names_the_key_that_settles_it(times, keys, remedy):
    with pytest.warns(cj.CoinfectWarning, match=remedy):
        read(times, **keys)


@pytest.mark.parametrize(
    ("times", "keys", "remedy"),
    [
        ("2008-09|2009-10", {}, "season_start"),
        ("2008|2009", dict(period="month"), "cannot be split"),
        ("2020-01|2020-02", dict(season_start=7), "no time is a season"),
        ("21-Jan-04|21-Jan-11", {}, "date_order"),
        ("2024-01-01/2024-12-31|2024-02-01/2024-02-29", {}, "overlaps"),
        ("2024-01-07/2024-01-01", {}, "no period runs"),
        ("1|2", dict(period="week"), "needs dates"),
        ("1|2", dict(absent=1), "only be 0"),
        (days(14), dict(period="week", kind="prevalence"), "cannot be added up"),
    ],
)
def test_what_cannot_be_read_is_refused(times, keys, remedy):
    with pytest.raises(cj.InputError, match=remedy):
        read(times, **keys)


@pytest.mark.parametrize("order", [list, reversed, sorted])
def test_the_year_of_a_season_turns_with_its_weeks(order):
    weeks = list(order([*range(40, 53), *range(1, 21)]))
    frame = pd.DataFrame({"season": "2022-23", "week": weeks, "n": weeks})
    series = cj.read_series(frame, time=["season", "week"], value="n", weeks="mmwr")
    assert (str(series.start[0]), str(series.end[-1])) == ("2022-10-02", "2023-05-20")
    spring = dict(time=["season", "week"], value="n", weeks="mmwr", where={"week": [1, 2]})
    assert str(cj.read_series(frame, spring, season_start=10).start[0]) == "2023-01-01"
    with pytest.raises(cj.InputError, match="season_start"):
        cj.read_series(frame, spring)


def test_columns_are_months_or_quarters_only_if_they_say_so():
    def wide(names, year="2019", **keys):
        frame = pd.DataFrame([[year, 4, 1, 3, 2]], columns=["year", *names])
        return cj.read_series(frame, time="year", value=names, **keys)

    ages = ["0-14", "15-44", "45-64", "65+"]
    assert wide(ages, sum=True).values.tolist() == [10]
    with pytest.raises(cj.InputError, match="sum = true"):
        wide(ages)
    assert wide(["I", "II", "III", "IV"], sum=True).values.tolist() == [4, 1, 3, 2]
    fiscal = wide(["Q1", "Q2", "Q3", "Q4"], "2019-20", season_start=4)
    assert periods(fiscal)[-1] == "2020-01-01 2020-03-31"


@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 200), min_size=1, max_size=30),
    st.sampled_from([("day", None, "D"), ("week", None, "W-SUN"), ("week", "mmwr", "W-SAT"),
                     ("month", None, "M"), ("quarter", None, "Q")]),
)  # fmt: skip
def test_a_line_list_is_counted_as_pandas_counts_it(offsets, case):
    period, weeks, frequency = case
    onsets = days(201, "2023-11-20")[offsets]
    frame = pd.DataFrame({"id": 1, "onset": [*onsets.strftime("%Y-%m-%d %H:%M"), "", "unknown"]})
    with pytest.warns(cj.CoinfectWarning) as caught:
        series = cj.read_series(frame, time="onset", count=True, period=period, weeks=weeks)
    undated, *partial = (str(warning.message) for warning in caught)
    assert f"2 of {len(frame)} rows have no date" in undated
    starts_late = onsets.min() > onsets.min().to_period(frequency).start_time
    stops_early = onsets.max() < onsets.max().to_period(frequency).end_time.normalize()
    assert len(partial) == starts_late + stops_early
    assert all("counted as whole" in message for message in partial)
    counts = onsets.to_period(frequency).value_counts()
    counts = counts.reindex(pd.period_range(counts.index.min(), counts.index.max()), fill_value=0)
    assert series.values.tolist() == counts.tolist()
    assert periods(series) == [f"{p.start_time.date()} {p.end_time.date()}" for p in counts.index]


@pytest.mark.parametrize("smallest", [0, 10**9])
def test_small_and_large_line_lists_pass_over_what_is_no_case(tmp_path, monkeypatch, smallest):
    monkeypatch.setattr("coinfect_jax.data.tables.scan.SMALLEST_BYTES", smallest)
    rows = "1,13/03/2024 10:00,a|2,13/03/2024 11:00,a||3,,a|4,01/01/1900,a|5,14/03/2024,b|"
    rows += "6,15/03/2024,a|,,|Total,,6|Source: a register"
    path = write(tmp_path / "a.csv", "id,onset,area\n" + rows.replace("|", "\n"))
    for where, counts in (({}, [2, 1, 1]), ({"area": "a"}, [2, 0, 1])):
        with pytest.warns(cj.CoinfectWarning, match="2 of . rows have no date"):
            series = cj.read_series(
                path, time="onset", count=True, missing="01/01/1900", where=where
            )
        assert series.values.tolist() == counts


def test_a_line_list_by_year_and_week():
    frame = pd.DataFrame({"year": [2023, 2024, 2023, 2024], "week": [52, 2, 52, None]})
    with pytest.warns(cj.CoinfectWarning, match="1 of 4"):
        series = cj.read_series(frame, time=["year", "week"], count=True, weeks="iso")
    assert series.values.tolist() == [2, 0, 1]
    with pytest.raises(cj.InputError, match="where"):
        cj.read_series(frame, time=["year", "week"], count=True, where={"year": 1999})


def test_a_period_with_a_part_missing_is_missing_unless_absent_is_zero():
    times = days(24).delete(9)
    values = [1] * len(times)
    np.testing.assert_equal(read(times, values, period="week").values, [7, np.nan, 7, np.nan])
    with pytest.warns(cj.CoinfectWarning, match="last week is counted as whole"):
        assert read(times, values, period="week", absent=0).values.tolist() == [7, 6, 7, 3]


def test_weeks_that_are_added_into_months_keep_their_own_days():
    with pytest.warns(cj.CoinfectWarning, match="across two months"):
        series = read(days(63, "2024-01-07")[::7], [1] * 9, period="month")
    assert periods(series) == ["2024-01-01 2024-01-28", "2024-01-29 2024-03-03"]
    assert series.values.tolist() == [4, 5]


@pytest.mark.parametrize(
    ("totals", "rises"),
    [
        ([0, 10, 90, 30, 35], [10, 20, 5]),
        ([0, 10, 20, 30, 18, 40], [10, 8, 22]),
        ([1, 10, 20, 30, 0, 40], [9, 10, 10, 10]),
        ([0, 10, 20, 30, 40, 2, 9], [10, 10, 10, 10, -38, 7]),
    ],
)
def test_a_fall_is_merged_with_what_it_corrects(totals, rises):
    with pytest.warns(cj.CoinfectWarning, match="falls"):
        assert read(days(len(totals)), totals, kind="cumulative").values.tolist() == rises


@settings(max_examples=60)
@given(st.lists(st.integers(0, 30), min_size=2, max_size=15))
def test_merging_keeps_every_case_and_every_day(totals):
    with warnings.catch_warnings(action="ignore", category=cj.CoinfectWarning):
        series = read(days(len(totals)), totals, kind="cumulative")
    reached = (series.stop_times - series.start_times[0]).astype(int)
    assert (totals[0] + series.values.cumsum()).tolist() == [totals[i] for i in reached]
    assert reached[-1] == len(totals) - 1


def test_a_total_that_is_updated_weekly_needs_a_period():
    totals = np.repeat([0, 17, 66, 202, 558], 7)[:29]
    with pytest.warns(cj.CoinfectWarning, match='period = "week"'):
        read(days(29, "2023-12-31"), totals, kind="cumulative")
    weekly = dict(kind="cumulative", period="week")
    assert read(days(29, "2023-12-31"), totals, **weekly).values.tolist() == [17, 49, 136, 356]
    with pytest.warns(cj.CoinfectWarning, match='Saturdays.*"mmwr"'):
        read(days(29, "2023-12-30"), totals, **weekly)


@pytest.mark.filterwarnings("ignore:.*merged with the rise")
@pytest.mark.parametrize(
    ("rows", "keys", "ahead"),
    [
        (
            "2020-01-01,2020-12-31,5|2021-01-01,2021-12-31,4|2022-01-01,2022-01-31,3",
            'time_end = "b"\nvalue = "n"',
            ["2022-02-01 2022-02-28", "2022-03-01 2022-03-31"],
        ),
        (
            "2022-01-02,,0|2022-01-09,,5|2022-01-16,,50|2022-01-23,,9",
            'kind = "cumulative"\nvalue = "n"',
            ["2022-01-24 2022-01-30", "2022-01-31 2022-02-06"],
        ),
        ("2022-01-02,,|2022-01-04,,", "count = true", ["2022-01-05 2022-01-05"]),
    ],
)
def test_a_forecast_goes_on_in_the_latest_ordinary_periods(tmp_path, rows, keys, ahead):
    write(tmp_path / "sir.toml", SIR)
    write(tmp_path / "a.csv", "a,b,n\n" + rows.replace("|", "\n"))
    text = 'model = "sir.toml"\nstart = 2020-01-01\nend = 2022-04-30\n[observe.cases]\nfile = "a.csv"\n'
    text += f'time = "a"\nmean = "infection"\nnoise = "poisson"\n{keys}'
    study = cj.load_study(write(tmp_path / "study.toml", text))
    future = _future_rows(study.observations[0], study).series
    assert periods(future)[: len(ahead)] == ahead and future.merged is None


def test_in_a_schedule_a_word_for_period_is_the_table_key(tmp_path):
    frame = pd.DataFrame({"date": days(14), "doses": [3] * 7 + [1] * 7})
    table = dict(file=frame, time="date", value="doses", kind="incidence")
    context = (tmp_path, dt.date(2024, 1, 1), "day", Location("study"))
    assert from_file(table | {"period": "week"}, *context) == {"times": [0, 7], "values": [3, 1]}
    assert from_file(table | {"period": 14}, *context)["period"] == 14


def test_absent_invents_no_zero_for_the_days_between_months_and_weeks():
    times = "2019-02-01/2019-02-28|2019-03-03/2019-03-09|2019-03-17/2019-03-23"
    assert read(times, [80, 20, 22], absent=0).values.tolist() == [80, 20, 0, 22]


def test_the_global_health_observatorys_no_data_is_missing():
    series = read("2017|2018", ["No data", "3 100 [2 000-4 000]"])
    np.testing.assert_array_equal(series.values, [np.nan, 3100])
