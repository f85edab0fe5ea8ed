"""The same series in each kind of file, and the cells and columns that agencies write."""

import bz2
import datetime as dt
import decimal
import gzip
import io
import json
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coinfect_jax as cj
from coinfect_jax.data.surveillance.keys import Keys
from coinfect_jax.data.surveillance.table import read_table
from coinfect_jax.data.tables import scan
from coinfect_jax.errors import CoinfectWarning, InputError
from coinfect_jax.support import limits

DAYS, CASES = ["2024-01-01", "2024-01-02", "2024-01-03"], [4, 9, 6]
TABLE = pd.DataFrame({"day": DAYS, "cases": CASES})
DATED = TABLE.assign(day=pd.to_datetime(DAYS))
RECORDS, ROWS = TABLE.to_dict("records"), TABLE.to_numpy().tolist()
CSV = TABLE.to_csv(index=False).encode()


def saved(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def series(content, **keys):
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
        (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
        return cj.read_series(tmp_path / "a", **{"time": "day", "value": "cases"} | keys)

    return series


FILES = {
    "records": RECORDS,
    "gho": {"@odata.context": "x", "value": RECORDS},
    "dhis2": {
        "headers": [{"name": "pe", "column": "Day"}, {"name": "value", "column": "Cases"}],
        "metaData": {"items": {"a": {"name": "b"}}},
        "rows": [[day.replace("-", ""), f"{n}.0"] for day, n in ROWS],
    },
    "world bank": [{"page": 1}, [r | {"country": {"id": "X"}, "tags": [1]} for r in RECORDS]],
    "arcgis": {"fields": [{"name": "day"}], "features": [{"attributes": r} for r in RECORDS]},
    "lists": [["day", "cases"], *ROWS],
    "columns": TABLE.to_dict("list"),
    **{o: TABLE.to_json(orient=o) for o in ("split", "index", "columns", "table")},
    "milliseconds": [
        {"day": 1704067200000 + 86400000 * i, "cases": n} for i, n in enumerate(CASES)
    ],
    "iso": DATED.to_json(orient="records", date_format="iso", indent=2).encode("utf-16"),
    "lines": "\ufeff" + "\r\n\r\n".join(map(json.dumps, RECORDS)),
    "commented": "// Saved today\n" + json.dumps(RECORDS),
    "bracketed title": b"[Table 1]\n" + CSV,
    "parquet": saved(TABLE.to_parquet),
    "parquet index": saved(DATED.set_index("day").tz_localize("Asia/Jakarta").to_parquet),
    "parquet types": saved(
        TABLE.assign(
            day=DATED.day.dt.date,
            cases=[decimal.Decimal(f"{n}.000") for n in CASES],
            x=[[1, 2]] * 3,
        ).to_parquet
    ),
    **{
        f"stata {v}": saved(DATED.to_stata, version=v, convert_dates={"day": "td"})
        for v in (114, 118)
    },
    **{module.__name__: module.compress(CSV) for module in (gzip, bz2, lzma)},
    "json.gz": gzip.compress(json.dumps(RECORDS).encode()),
    "zip": zipped({"d/": "", "d/a.csv": CSV, "__MACOSX/d/._a.csv": b"\0\5", "README.txt": "Hi"}),
    "zip with metadata": zipped({"about.csv": "code,name\n1,x", "a.csv": CSV}),
    "zipped workbook": zipped({"a.xlsx": saved(TABLE.to_excel)}),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_series(read, name):
    series = read(FILES[name])
    assert (series.end.astype(str).tolist(), series.values.tolist()) == (DAYS, CASES)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.none() | st.integers(0, 10**9), min_size=3, max_size=3).filter(any))
def test_where_picks_the_same_rows_in_every_format(tmp_path_factory, cases):
    table = pd.concat([TABLE.assign(age=None), TABLE.assign(cases=pd.array(cases, "Int64"), age=5)])
    path = tmp_path_factory.mktemp("formats") / "a"
    for content in (saved(table.to_parquet), saved(table.to_json, orient="records", lines=True)):
        path.write_bytes(content)
        series = cj.read_series(path, time="day", value="cases", where={"age": "5"})
        assert [None if n != n else n for n in series.values] == cases


@pytest.mark.parametrize(
    ("unit", "days", "ends"),
    [
        ("tm", ["2020-01-01", "2020-02-01"], ["2020-01-31", "2020-02-29"]),
        ("tw", ["2020-12-16", "2020-12-23"], ["2020-12-22", "2020-12-31"]),
        ("th", ["2020-01-01", "2020-07-01"], ["2020-06-30", "2020-12-31"]),
    ],
)
def test_stata_periods_keep_their_length(read, unit, days, ends):
    table = pd.DataFrame({"day": pd.to_datetime(days), "cases": [2, 1]})
    series = read(saved(table.to_stata, convert_dates={"day": unit}))
    assert (series.start.astype(str).tolist(), series.end.astype(str).tolist()) == (days, ends)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7", "a PDF file"),
        (b"$FL2@(#) SPSS", "an SPSS file"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        (saved(TABLE.to_feather), "Feather"),
        (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive"),
        (FILES["gzip"][:-9], "gzip file cannot be read"),
        (FILES["zip"][:-30], "zip archive cannot be read"),
        (FILES["parquet"][:-9], "Parquet file cannot be read"),
        (FILES["stata 118"][:400], "Stata file cannot be read"),
        ('{"day": 1}\n{"day": ', "line 2: this is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ({"value": []}, "holds no rows"),
        ({"a": RECORDS, "b": RECORDS}, 'tables "a" and "b" all have'),
        (zipped({"a.csv": CSV, "b.csv": CSV}), 'files "a.csv" and "b.csv" all have'),
        (
            "day,cases\nMonday,few\nTuesday,\n",
            '"day" holds "Monday" and "Tuesday"; "cases" holds "few"',
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                ["a", " a", '"a"', '"a" ', "", "1", 'x"y', '"1,2"', '"p\nq"', '"', "NA", "é"]
            ),
            max_size=5,
        ),
        max_size=6,
    ),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_the_quick_scan_of_a_large_text_equals_reading_each_row(tmp_path_factory, rows, newline):
    path = tmp_path_factory.mktemp("scan") / "a.csv"
    path.write_bytes(newline.join(["Title", "t,g,n", "1,a,2", *map(",".join, rows)]).encode())
    keys = Keys(("t",), ("n",), {"g": ("a", "")}, (), None, None, False, None)

    def outcome(smallest):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(scan, "SMALLEST_BYTES", smallest)
            try:
                table = read_table(path, keys)
            except InputError as error:
                return str(error)
        return table.rows, table.seen

    assert outcome(0) == outcome(10**9)


def test_sheet_picks_among_files_and_tables(read):
    assert len(read(zipped({"a.csv": CSV, "b.csv": CSV[:-13]}), sheet="b.csv")) == 2
    assert len(read({"a": RECORDS, "b": {"data": RECORDS[:2]}}, sheet="b.data")) == 2


def test_a_missing_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"Parquet file needs pyarrow.*\[parquet\]"):
        read(FILES["parquet"])


def test_the_limit_is_on_the_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 10_000)
    long = saved(TABLE.iloc[[0] * 10_000].to_parquet, index=False)
    for content in (gzip.compress(CSV * 999), zipped({"a.csv": CSV * 999}), long):
        with pytest.raises(InputError, match="unpacked, it is past the limit"):
            read(content)


@pytest.mark.parametrize("top", ["", "Report\n", "Cases by day;;\n;;n\n", "a;b;c\n\n"])
def test_columns_by_position_lose_no_row(read, top):
    rows = "".join(f"{day};{place};{n},0\n" for day, n in ROWS for place in "XY")
    assert read(top + rows, time="#1", value="#3", where={"#2": "X"}).values.tolist() == CASES


def test_positions_mix_with_headings_and_are_checked(read):
    assert read(RECORDS, time="#1").values.tolist() == CASES
    assert read("day,9,2\n2024-01-01,5,7", value="#2").values.tolist() == [5]
    with pytest.raises(InputError, match=r'no column "#4"\. The last is "#2"'):
        read(CSV, time="#1", value="#4")
    with pytest.raises(InputError, match="2024-01-O1"):
        read("2024-01-O1,4\n2024-01-02,9", time="#1", value="#2")


@pytest.mark.parametrize(
    "cell", ["1 200 [900–1 600]", "1200 (95% CI 900 to 1600)", "1200 [<1000 - 1600]", "1.200E+03"]
)
def test_estimates_are_read_without_their_bounds(read, cell):
    series = read(f"day,cases\n2020,{cell}\n2021,<500 [<200-<1000]")
    assert series.values[0] == 1200 and series.suppressed.tolist() == [False, True]


def test_a_dash_is_missing_with_a_warning_unless_it_is_declared(read):
    table = "day,cases\n2017,2\n2018,–\n2019,1"
    with pytest.warns(CoinfectWarning, match='line 3.*zero = "-"'):
        assert pd.isna(read(table).values[1])
    assert pd.isna(read(table, missing="-").values[1])
    assert read(table, zero="-").values.tolist() == [2, 0, 1]
    assert read("place,2017,2018\nX,-,-", time=None, value="*", zero="-").values.tolist() == [0, 0]


def test_numbered_days_follow_the_workbooks_own_calendar(read):
    book = openpyxl.Workbook()
    book.epoch = dt.datetime(1904, 1, 1)
    for row in (["date", "cases"], [42373, 2], [42374, 1]):
        book.active.append(row)
    assert str(read(saved(book.save), time="date").end[0]) == "2020-01-05"


def test_the_figure_marks_gaps_and_merged_periods(read):
    def marks(series):
        return {label.get_text() for label in series.plot().legends[0].get_texts()}

    series = read("day,cases\n2020-01,4\n2020-02,\n2020-03,<5\n2020-05,2")
    assert marks(series) == {"value", "gap: no row", "gap: no value", "suppressed: below this"}
    with pytest.warns(CoinfectWarning):
        series = read("day,cases\n1,1\n2,5\n3,90\n4,12\n5,20", kind="cumulative")
    assert "merged periods" in marks(series)
