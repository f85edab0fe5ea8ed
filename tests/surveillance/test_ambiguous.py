"""Tables that can be read two ways: each is read rightly, or names the key that settles it."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIR, write

import coinfect_jax as cj

FILES = Path(__file__).parent / "files"


def read(times, values=None, heading="when", column="n", **keys):
    times = times.split("|") if isinstance(times, str) else times
    values = [i % 2 for i in range(len(times))] if values is None else values
    frame = pd.DataFrame({heading: times, column: values})
    return cj.read_series(frame, {"time": heading, "value": column} | keys)


def read_weeks(rows, **keys):
    frame = pd.DataFrame(rows, columns=["year", "week"]).assign(n=np.arange(len(rows)) % 2)
    return cj.read_series(frame, time=["year", "week"], value="n", **keys)


def warns(pattern):
    return pytest.warns(cj.CoinfectWarning, match=pattern)


def are_weeks_in_a_row(series):
    lengths = series.stop_times - series.start_times
    return (lengths == 7).all() and (np.diff(series.start_times) == 7).all()


def test_epidemiological_weeks_are_not_months():
    with warns("mmwr"):
        series = cj.read_series(FILES / "weeks_as_months.csv", time="SE", value="casos")
    assert len(series) == 10 and are_weeks_in_a_row(series)


def test_six_digits_that_never_pass_12_are_a_question():
    labels = [202400 + i for i in range(1, 13)]
    with warns('could be a week.*weeks = "iso".*period = "month"'):
        assert read(labels).unit == "month"
    assert read(labels, weeks="iso").unit == "week"
    assert read(labels, period="month").unit == "month"
    assert read([*labels, 202501]).unit == "month"
    with pytest.raises(cj.InputError, match="if these are weeks"):
        read([*labels, 202413])


def test_rows_that_are_not_picked_show_that_labels_are_weeks():
    frame = pd.DataFrame({"when": [202401, 202402, 202420, 202421], "area": list("aabb"), "n": 1})
    with warns("ISO weeks"):
        assert cj.read_series(frame, time="when", value="n", where={"area": "a"}).unit == "week"


@pytest.mark.parametrize("style", ["2024{:02}", "2024-{:02}"])
def test_from_and_to_are_weeks_in_a_table_of_weeks(style):
    labels = [style.format(week) for week in range(1, 21)]
    series = read(labels, heading="mmwr_week", to=labels[4], **{"from": labels[2]})
    assert (str(series.start[0]), str(series.end[-1])) == ("2024-01-14", "2024-02-03")


def test_sundays_may_start_their_weeks():
    keys = dict(time="data_iniSE", value="casos")
    with warns('Sundays.*label = "start"'):
        cj.read_series(FILES / "week_start.csv", keys)
    series = cj.read_series(FILES / "week_start.csv", keys, label="start")
    assert str(series.start[0]) == "2023-03-05"


@pytest.mark.parametrize(
    ("first", "heading", "keys", "is_doubtful"),
    [
        ("2023-03-06", "date", {}, True),
        ("2023-03-05", "tydzień", {}, True),
        ("2023-03-05", "date", dict(weeks="mmwr"), True),
        ("2023-03-05", "tydzień", dict(weeks="iso"), False),
        ("2023-03-05", "week_ending", {}, False),
        ("2023-03-06", "date", dict(label="end"), False),
        ("2023-03-06", "date", dict(kind="prevalence"), False),
        ("2023-03-04", "tydzień", {}, False),
    ],
)
def test_the_weekday_says_whether_dates_may_be_first_days(first, heading, keys, is_doubtful):
    dates = pd.date_range(first, periods=4, freq="7D")
    if is_doubtful:
        with warns('label = "start"'):
            read(dates, heading=heading, **keys)
    else:
        assert str(read(dates, heading=heading, **keys).end[0]) == first


def test_blanks_among_small_counts_may_be_zeros():
    path, keys = FILES / "blank_zeros.csv", dict(time="day", value="cases")
    with warns('96 of 120 rows are blank.*zero = ""'):
        cj.read_series(path, keys)
    assert (cj.read_series(path, keys, zero="").values == 0).sum() == 96
    assert np.isnan(cj.read_series(path, keys, missing="").values).sum() == 96


@pytest.mark.parametrize(
    "values",
    [
        [2, "", "", "", 0, 1],
        [2, "NA", "NA", "NA", 3, 1],
        [900, "", "", "", 800, 1],
        [7, *[""] * 12, 8],
        [2.5, "", "", "", 3, 1],
    ],
)
def test_other_missing_values_raise_no_doubt(values):
    assert np.isnan(read(range(len(values)), values).values[1:4]).all()


def test_only_the_blanks_within_a_study_raise_a_doubt(tmp_path):
    write(tmp_path / "sir.toml", SIR)
    write(tmp_path / "a.csv", "day,n\n1,3\n2,5\n3,1\n4,\n5,\n6,\n")
    series = 'file = "a.csv"\ntime = "day"\nvalue = "n"\nmean = "infection"\nnoise = "poisson"'

    def load(until):
        text = f'model = "sir.toml"\nuntil = {until}\n[observe.cases]\n{series}'
        return cj.load_study(write(tmp_path / "study.toml", text))

    assert len(load(3).data["cases"]) == 3
    with warns("3 of 6 rows are blank"):
        load(6)


def test_the_quarters_after_a_years_last_figure_raise_no_doubt():
    rows = [[2021, 2, 1, 3, 1], [2022, "", "", "", ""], [2023, 1, "", "", ""]]
    frame = pd.DataFrame(rows, columns=["year", "Q1", "Q2", "Q3", "Q4"])
    assert np.isnan(cj.read_series(frame, time="year", value="Q*").values).sum() == 7


def test_a_blank_that_is_zero_makes_no_row_of_a_note(tmp_path):
    path = write(tmp_path / "a.csv", "day,n\n1,2\n,\nSecond wave,\n2,\n3,1\nSource: a register,\n")
    series = cj.read_series(path, time="day", value="n", zero="")
    assert series.values.tolist() == [2, 0, 1] and not series.left_out


def test_absent_rows_among_small_counts_may_be_zeros():
    weeks, values = "2024-W01|2024-W02|2024-W04|2024-W06|2024-W08", [1, 2, 1, 3, 1]
    with warns("3 of 8 periods have no row.*absent = 0"):
        read(weeks, values)
    assert read(weeks, values, absent=0).values.tolist() == [1, 2, 0, 1, 0, 3, 0, 1]
    assert read(weeks, values, absent="missing").values.tolist() == values


def test_rates_are_not_added_silently():
    with warns("rates.*added up"):
        cj.read_series(FILES / "rates.csv", time="year", value="rate_per_100000", sum=True)


@pytest.mark.parametrize(
    ("column", "values"),
    [("attackRate", [1, 2]), ("% ill", [1, 2]), ("e_inc_100k", [1, 2]), ("wert", [1.5, 2])],
)
def test_a_heading_or_a_fraction_shows_a_rate(column, values):
    with warns("added up"):
        read("2020|2020", values, column=column, sum=True)


@pytest.mark.parametrize("column", ["estimated_cases", "cases per week", "moderate_cases"])
def test_counts_are_added_without_doubt(column):
    assert read("2020|2020", [1.5, 2], column=column, sum=True).values.tolist() == [3.5]


def test_over_time_rates_add_up_but_shares_do_not():
    days = pd.date_range("2024-01-01", periods=7)
    assert read(days, [1] * 7, column="rate_per_100000", period="week").values.tolist() == [7]
    with warns("shares"):
        read(days, column="percent_positive", period="week")


def test_a_week_with_the_year_of_its_last_days():
    with warns("line 4.*week 52 of 2022 lies 49 weeks from the rest.*week 52 of 2021"):
        cj.read_series(FILES / "week52_year.csv", time=["year", "week"], value="n", weeks="iso")


@pytest.mark.parametrize(
    "weeks",
    [
        [(2019, 1), (2019, 51), (2019, 52), (2020, 2)],
        [(2022, 52), *((2022, week) for week in range(1, 52))],
        [(2022, 51), (2022, 52), (2022, 1), (2022, 2)],
    ],
)
def test_other_wrong_years_at_new_year(weeks):
    with warns("correct (its|the) year"):
        read_weeks(weeks, weeks="iso")


def test_an_agencys_own_week_53():
    path, keys = FILES / "own_week53.csv", dict(time=["year", "week"], value="n")
    with warns("week 53 of 2016.*in a row"):
        series = cj.read_series(path, keys)
    assert series.values.tolist() == [4, 7, 3, 9, 6] and are_weeks_in_a_row(series)
    with pytest.raises(cj.InputError, match='leave "weeks" out'):
        cj.read_series(path, keys, weeks="iso")


def test_own_weeks_stay_within_a_week_of_isos():
    lengths = {2014: 52, 2015: 52, 2016: 53, 2017: 52}
    weeks = [(year, week + 1) for year in lengths for week in range(lengths[year])]
    with warns("in a row"):
        series = read_weeks(weeks)
    assert are_weeks_in_a_row(series)
    assert series.start[0] == dt.date.fromisocalendar(2014, 1, 1)
    assert series.start[-1] == dt.date.fromisocalendar(2017, 52, 1)
    with pytest.raises(cj.InputError, match="too many years"):
        read_weeks([(year, week) for year in range(2010, 2020) for week in (52, 53)])
    with pytest.raises(cj.InputError, match="its year is 2020"):
        read_weeks([(2021, 53), *((2021, week) for week in range(1, 53))])


@settings(max_examples=40)
@given(st.dates(dt.date(1990, 1, 1), dt.date(2040, 1, 1)), st.integers(1, 120), st.booleans())
def test_true_weeks_raise_no_doubt(first, count, backwards):
    days = [first + dt.timedelta(7 * i) for i in range(count)]
    weeks = sorted((day.isocalendar()[:2] for day in days), reverse=backwards)
    frame = pd.DataFrame(weeks, columns=["year", "week"]).assign(n=0)
    series = cj.read_series(frame, time=["year", "week"], value="n", weeks="iso")
    assert are_weeks_in_a_row(series)
    assert series.start[0] == first - dt.timedelta(first.weekday())


def test_a_year_with_a_note():
    series = cj.read_series(FILES / "year_note.csv", time="Year", value="Cases")
    assert (len(series), series.values.sum(), series.unit) == (5, 1856, "year")


@pytest.mark.parametrize("label", ["2020 [a]", "2020¹", "2020†", "2020p", "2020 (COVID-19)"])
def test_a_note_is_passed_over_in_rows_and_in_headings(label):
    years = ["2019", label, "2021"]
    wide = pd.DataFrame([[0, 1, 0]], columns=years)
    for series in (read(years), cj.read_series(wide, value="*")):
        assert list(map(str, series.start)) == ["2019-01-01", "2020-01-01", "2021-01-01"]


def test_a_note_that_limits_its_period_gets_a_warning():
    with warns("whole of .2024"):
        read("2023|2024 (Jan-Jun)")
    assert len(read("2023|2024|2024 (total)")) == 2


def test_a_line_lists_partial_weeks():
    frame = pd.DataFrame({"onset": pd.date_range("2024-01-03", "2024-01-23"), "area": "a"})
    keys = dict(time="onset", count=True, period="week")
    with warns("from = 2024-01-08; from = 2024-01-01"), warns("to = 2024-01-21; to = 2024-01-28"):
        cj.read_series(frame, keys)
    inner = cj.read_series(frame, keys, from_="2024-01-08", to="2024-01-21")
    assert inner.values.tolist() == [7, 7]
    vouched_for = cj.read_series(frame, keys, from_="2024-01-01", to="2024-01-28")
    assert vouched_for.values.tolist() == [5, 7, 7, 2]
    with warns("last week"):
        cj.read_series(frame, keys, from_="2024-01-08", to="2024-01-23")


def test_other_areas_show_that_a_line_list_covers_its_weeks():
    onsets = ["2024-01-01", "2024-01-03", "2024-01-10", "2024-01-14"]
    frame = pd.DataFrame({"onset": onsets, "area": list("baab")})
    series = cj.read_series(frame, time="onset", count=True, period="week", where={"area": "a"})
    assert series.values.tolist() == [1, 1]
