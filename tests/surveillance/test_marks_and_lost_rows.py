"""Raised digits, times that are plain numbers, and rows with no time: none is misread silently."""

import pandas as pd
import pytest
from support import sir, write

import coinfect_jax as cj
from coinfect_jax.data.tables.matrix import read_matrix


def read(times, values, heading="t", **keys):
    frame = pd.DataFrame({heading: times, "n": values})
    return cj.read_series(frame, time=heading, value="n", kind="prevalence", **keys)


def value_of(cell):
    return read([1, 2], [cell, "0"]).values[0]


def warns(pattern):
    return pytest.warns(cj.CoinfectWarning, match=pattern)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("10³", 1000),
        ("10\u207b²", 0.01),
        ("10^5", 1e5),
        ("2.5\u00d710⁴", 25000),
        ("1,1 x 10²", 110),
        ("10³ [a]", 1000),
        ("1e3", 1000),
        ("9 [a]", 9),
        ("9 [note 2]", 9),
        ("9ᵃ", 9),
        ("9⁽¹⁾", 9),
        ("9‡", 9),
        ("52 [40-66] [a]", 52),
        ("\uff11\uff12", 12),
    ],
)
def test_powers_of_ten_and_footnotes(cell, value):
    assert value_of(cell) == value


@pytest.mark.parametrize(("cell", "value"), [("12¹", 12), ("110³", 110), ("0.5²,³", 0.5)])
def test_other_raised_digits_are_footnotes(cell, value):
    with warns("with a footnote"):
        assert value_of(cell) == value


@pytest.mark.parametrize(
    "cell", ["1½", "½", "12₁", "12①", "²", "1²3", "2\u207b¹", "10¹²³", "9 (k)"]
)
def test_other_numerals_are_never_digits(cell):
    with pytest.raises(cj.InputError, match="is not a number"):
        value_of(cell)


def test_a_limit_may_be_a_power_or_have_a_footnote():
    assert read([1, 2], ["<10²", "<5 [a]"]).readings[:, 3].tolist() == [100, 5]


def test_plain_digits_still_find_a_heading_and_a_label():
    frame = pd.DataFrame({"t": [1, 1], "gas": ["CO₂", "O₃"], "per m³": [4, 5]})
    assert cj.read_series(frame, time="t", value="per m3", where={"gas": "CO2"}).values == [4]


def test_raised_digits_in_a_contact_matrix(tmp_path):
    path = write(tmp_path / "c.csv", "10²,2x10\u207b¹\n3,4\n".encode())
    assert read_matrix(path, ["a", "b"]) == [[100, 0.2], [3, 4]]
    with pytest.raises(cj.InputError, match=r"line 1.*12¹"):
        read_matrix(write(path, "12¹,2\n3,4\n".encode()), ["a", "b"])


def observed(heading):
    frame = pd.DataFrame({heading: [1, 2, 3], "n": [4, 9, 2]})
    series = dict(file=frame, time=heading, value="n", kind="prevalence", mean="I", noise="poisson")
    return cj.build_study(model=sir(), until=30, observe={"n": series}).data["n"]


@pytest.mark.parametrize("heading", ["week", "Woche", "epi_week", "Month", "año"])
def test_numbers_under_another_unit_stay_as_they_are_with_a_warning(heading):
    with warns("time_unit, as days. Multiply them by"):
        assert observed(heading).end.tolist() == [1, 2, 3]


@pytest.mark.parametrize("heading", ["day", "t", "times", "days_since_week_1"])
def test_the_models_own_unit_raises_no_doubt(heading):
    assert len(observed(heading)) == 3


def test_a_schedule_under_another_unit():
    frame = pd.DataFrame({"week": [0, 1], "b": ["10\u207b¹", "0.3"]})
    with warns("Multiply them by 7 "):
        sir().set(beta={"file": frame, "time": "week", "value": "b"})


@pytest.mark.parametrize(
    ("heading", "times"),
    [("week", [51, 52, 1, 2]), ("KW", [2, 1, 53, 52]), ("month", [11, 12, 1, 2])],
)
def test_numbers_that_start_again_at_new_year(heading, times):
    with warns("in a new year"):
        assert read(times, [8, 2, 9, 3], heading).end.tolist() == sorted(times)


@pytest.mark.parametrize("times", [[52, 51, 2, 1], [1, 52, 1, 52], [30, 20, 52, 1]])
def test_other_orders_are_no_new_year(times):
    assert len(read(times, [8, 2, 9, 3], "week", replicates=True)) == 4


@pytest.mark.parametrize("times", [["2023.09", "2023.10"], [2023.09, 2023.1]])
def test_a_year_and_its_week_as_a_decimal(times):
    with warns("2023-W01"):
        read(times, [4, 3], "week")


@pytest.mark.parametrize("time", ["", "unknown"])
def test_a_last_value_with_no_time(time):
    with warns('"2.0" is left out'):
        assert len(read(["4", "8", time], ["0.8", "2.3", "2.0"])) == 2


@pytest.mark.parametrize(("time", "value"), [("", "3.1"), ("Total", "7"), ("Mean", "1.55")])
def test_a_plain_total_is_no_loss(time, value):
    assert read(["4", "8", time], ["0.8", "2.3", value]).left_out == {"totals or notes": 1}


def test_a_word_that_every_row_has_makes_no_total():
    frame = pd.DataFrame({"t": ["1", "2x", "3"], "age": "All", "n": [4, 5, 0]})
    with warns('"2x" is not a time'):
        cj.read_series(frame, time="t", value="n", kind="prevalence")


@pytest.mark.parametrize(
    ("times", "values"), [(["1", "2x", "3"], [4, "", 1]), (["1", "2", "3x"], [4, 1, ""])]
)
def test_a_blank_zero_beside_a_mistyped_time(times, values):
    with warns("may stand for 0 is left out"):
        read(times, values, zero="")
