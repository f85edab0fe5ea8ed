"""Files as agencies publish them, against figures worked out from them by other means."""

import io

import pandas as pd
import pytest

WHO = "--time Date_reported --value New_cases --where Country=Indonesia"
CASES = [
    ("covid/who_covid_weekly.csv", WHO, 214, 6_828_268),
    ("covid/who_covid_daily_2020.csv", WHO, None, 478_720),
    ("tb/who_tb_provisional.csv", "--time year --value m_* --where country=Indonesia --from 2021 --to 2021", 12, 445_246),
    ("tb/who_tb_annual.csv", "--time year --value c_newinc --where iso3=idn --where year=2021", 1, 432_577),
    ("agency/brazil_tabnet_TB_monthly_2015-2021.csv", "--time Ano~Diagnóstico --value *", 84, 623_995),
    ("agency/cdc_ILINet_national_mmwr.csv", "--time YEAR --time WEEK --value ILITOTAL --weeks mmwr", 1064, 9_024_657),
    ("agency/rki_Nowcasting_Zahlen.csv", "--time Datum --value Schätzer_Neuerkrankungen --decimal ,", 360, 2_411_556),
    ("agency/rki_COVID-19-Todesfaelle_Altersgruppen_isoweek.csv", "--time Datum --value Todesfaelle --where Altersgruppe=00+", 336, 189_710),
    ("benchmarks/influenza_england_1978_school.csv", "--time date --value in_bed --kind prevalence", 14, 1559),
]  # fmt: skip


@pytest.fixture
def data(shared, coinfect):
    def read(name, options):
        words = [word.replace("~", " ") for word in options.split()]
        status, out, err = coinfect("data", shared / "data" / name, *words)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out)), err

    return read


@pytest.mark.parametrize(("name", "options", "rows", "total"), CASES)
def test_a_file_gives_its_known_total(data, name, options, rows, total):
    table, _ = data(name, options)
    assert table["value"].sum() == total
    assert rows in (None, len(table))


def test_a_wide_cumulative_file_shows_its_falls(data):
    options = "--value * --where Country/Region=India --kind cumulative"
    table, err = data("covid/jhu_confirmed.csv", options)
    assert len(table) == 1123 and (table["value"] >= 0).all()
    assert table["value"].sum() == 44686842
    assert "4 falls" in err


def test_a_workbook_with_dates_of_both_kinds(data):
    options = "--time Berichtsdatum --value Anzahl~COVID-19-Fälle --kind prevalence"
    table, _ = data("agency/rki_Fallzahlen_Kum_Tab_2021-03-12.xlsx", options)
    assert len(table) == 382 and table["value"].iloc[-1] == 2_545_781


def test_a_total_among_age_groups_is_not_added_silently(shared, coinfect):
    path = shared / "data/agency/rki_COVID-19-Todesfaelle_Altersgruppen_isoweek.csv"
    command = ["data", path, "--time", "Datum", "--value", "Todesfaelle"]
    status, _, err = coinfect(*command)
    assert status == 2 and "Altersgruppe" in err
    assert "twice" in coinfect(*command, "--sum").err
