import contextlib
import datetime as dt
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import write

import coinfect_jax as cj

DAYS = [dt.date(2020, 1, 5) + dt.timedelta(7 * i) for i in range(5)]
VALUES = [1200.5, 3, 45000, 7.25, 0]


@pytest.fixture
def read(tmp_path):
    def table(content, **keys):
        keys = {"time": "date", "value": "cases"} | keys
        return cj.read_series(write(tmp_path / "table.csv", content), **keys)

    return table


def periods(series):
    return [f"{start} {end}" for start, end in zip(series.start, series.end, strict=True)]


@settings(max_examples=150)
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(5)),
    st.booleans(),
)
def test_ordinary_files_give_the_clean_result(
    tmp_path_factory, encoding, separator, style, marks, newline, order, dressed
):
    def number(value):
        return f"{value:,.2f}".translate(str.maketrans(",.", marks))

    rows = [[" Date", "país ", "CASES"]]
    rows += [[DAYS[i].strftime(style), " na", number(VALUES[i])] for i in order]
    if dressed:
        rows = [["Weekly report"], [], *rows, [], ["Total", "NA", "46210"], ["* provisional"]]
    text = newline.join(separator.join(f'"{cell}"' for cell in row) for row in rows)
    path = write(tmp_path_factory.getbasetemp() / "ordinary.csv", text.encode(encoding))
    series = cj.read_series(path, time="date", value="cases", where={"País": "NA"})
    assert series.values.tolist() == VALUES and series.end.tolist() == DAYS


CELLS = st.sampled_from(
    [
        *("", "1", "-2", "1.010", "1,5", "<5", "<0", "1e999", "NA", '"', "Total", "date", "cases"),
        *("2020", "53", "2020-01-05", "01/02/2020", "13/13/13", "2020-W53", "2020Q5", "Jan 20"),
        *("0001-01-01", "9999-12-31", "20201301", "202013", "44000", "1e90", "٣", "²"),
    ]
) | st.text(max_size=6)


@settings(max_examples=600)
@given(
    st.lists(st.lists(CELLS, max_size=4), max_size=6),
    st.sampled_from(["date", ["date", "week"], []]),
    st.sampled_from(["incidence", "cumulative", "prevalence"]),
    st.booleans(),
    st.binary(max_size=4),
)
def test_any_table_gives_a_result_or_our_error(tmp_path_factory, rows, time, kind, add, junk):
    text = "\n".join(map(",".join, [["date", "cases", "week", "2020", "2021"], *rows]))
    path = write(tmp_path_factory.getbasetemp() / "any.csv", text.encode() + junk)
    with contextlib.suppress(cj.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.CoinfectWarning)
        series = cj.read_series(path, time=time, value="cases" if time else "*", kind=kind, sum=add)
        assert len(series.to_pandas()) > 0 and (series.start <= series.end).all()


@pytest.mark.parametrize(
    ("labels", "keys", "first"),
    [
        ("2020-W53 2021-W01", {}, "2020-12-28 2021-01-03"),
        ("202053 202101", dict(weeks="mmwr"), "2020-12-27 2021-01-02"),
        ("2020-02 2020-03", {}, "2020-02-01 2020-02-29"),
        ("2020-02-01 2020-03-01", {}, "2020-02-01 2020-02-29"),
        ("2020-03-31 2020-06-30", {}, "2020-01-01 2020-03-31"),
        ("2020Q2 2020Q3", {}, "2020-04-01 2020-06-30"),
        ("2019 2020", {}, "2019-01-01 2019-12-31"),
        ("2020-01-12 2020-01-19", {}, "2020-01-06 2020-01-12"),
        ("2020-01-12 2020-01-19", dict(label="start"), "2020-01-12 2020-01-18"),
        ("03/02/2020 10/02/2020", dict(date_order="dmy", label="end"), "2020-01-28 2020-02-03"),
        ("7 14", {}, "0.0 7.0"),
    ],
)
def test_periods(read, labels, keys, first):
    rows = "".join(f"{label},1\n" for label in labels.split())
    assert periods(read("date,cases\n" + rows, **keys))[0] == first


def test_a_missing_row_is_a_gap_but_a_cumulative_difference_spans_it(read):
    text = "date,cases\n1,5\n2,9\n3,8\n6,20\n"
    assert periods(read(text))[-1] == "5.0 6.0"
    with pytest.warns(cj.CoinfectWarning, match="1 falls"):
        series = read(text, kind="cumulative")
    assert periods(series) == ["1.0 3.0", "3.0 6.0"] and series.values.tolist() == [3, 12]
    assert series.merged.tolist() == [True, False]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/02/2020;1\n02/03/2020;2", "line 2.*date_order"),
        ("2020-01-01;1.010\n2020-01-02;980", "line 2.*decimal"),
        ("2020-01-01;990\n2020-01-02;1.01\n2020-01-03;1.025", "jump about"),
        ("2020-01-30;1\n2020-01-31;1\n2020-01-02;1\n2020-02-02;1\n2020-03-02;1", "swapped"),
        ("2020-01-01;1;north\n2020-01-01;2;south", 'differ in "area".*sum = true'),
        ("2020-01-01;many", 'line 2, column "cases".*missing'),
        ("2020-01-01;1\nsoon;2\n2020-01-03;1", "line 3"),
    ],
)
def test_nothing_is_misread_silently(read, rows, message):
    with pytest.raises(cj.InputError, match=message):
        read("date;cases;area\n" + rows)


def test_incidence_that_never_falls_gets_a_warning(read):
    with pytest.warns(cj.CoinfectWarning, match="never fall"):
        read("date,cases\n" + "".join(f"{i},{i * i}\n" for i in range(9)))


def test_suppressed_and_missing_values_are_shown_as_they_are(tmp_path, coinfect):
    path = write(tmp_path / "a.csv", "t,n\n1,<5\n2,\n3,-4\n")
    status, out, err = coinfect("data", path, "--time", "t", "--value", "n")
    assert (status, out) == (0, "start,end,value\n0,1,<5\n1,2,\n2,3,-4\n") and "negative" in err


def test_a_workbook_and_a_data_frame_read_as_a_file_does(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Report"], ["date", "cases"], *zip(DAYS, VALUES, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    frame = pd.DataFrame({"cases": VALUES}, index=pd.DatetimeIndex(DAYS, name="date"))
    for source in (tmp_path / "a.xlsx", frame):
        series = cj.read_series(source, time="date", value="cases")
        np.testing.assert_array_equal(series.values, VALUES)
        assert series.end.tolist() == DAYS
