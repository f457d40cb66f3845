"""Providers' layouts, with made-up values."""

import bz2
import io
import json
import lzma
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.reader import Reader
from tests.conftest import ROOT

LAYOUTS = ROOT / "tests" / "fixtures" / "layouts"
CASES = json.loads((LAYOUTS / "cases.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(text, *arguments, **options):
    return bx.read_series(io.BytesIO(text.encode() if isinstance(text, str) else text), *arguments, **options)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_layout_gives_its_values(case):
    if case["file"] == "bloomberg_name.csv":
        with pytest.raises(bx.InputError, match=r"'#NAME\?' in line 7 is not a date"):
            bx.read_series(LAYOUTS / case["file"], case["column"])
        return
    series = bx.read_series(LAYOUTS / case["file"], case["column"])
    assert (len(series), series.sum()) == pytest.approx((case["count"], case["sum"]))
    for (stamp, value), at in ((case["first"], 0), (case["last"], -1)):
        assert series.iloc[at] == pytest.approx(value)
        assert stamp is None or series.index[at] == pd.Timestamp(stamp)


@pytest.mark.parametrize(
    ("file", "name"),
    [("worldbank_wide.csv", "Calmark"), ("m4_rows.csv", "Q3"), ("monash.tsf", "T5"), ("eurostat.tsv", "DK")],
)
def test_all_columns_gives_each_row(file, name, capsys):
    run(["fit", str(LAYOUTS / file), "--all-columns", "--depth", "1", "--order", "1", "--json"])
    fits = json.loads(capsys.readouterr().out)["series"]
    assert fits[name]["nobs"] == len(bx.read_series(LAYOUTS / file, name)) - 1 and len(fits) > 3


def test_rows_of_a_workbook_are_series_too(tmp_path):
    pd.DataFrame([[1.5, 2, 3, 4], [5, 6, 7, 8.5]], ["a", "b"], range(2001, 2005)).to_excel(tmp_path / "wide.xlsx")
    series = bx.read_series(tmp_path / "wide.xlsx", "b")
    assert series.tolist() == [5, 6, 7, 8.5] and series.index[0] == pd.Timestamp("2001")


def test_an_undated_gap_keeps_its_place():
    assert_array_equal(read("x\n1.5\nNaN\n2.5\n3\n"), [1.5, np.nan, 2.5, 3])
    assert_array_equal(read("Missing: -999\nx\n1.5\n-999\n2.5\n3\n"), [1.5, np.nan, 2.5, 3])


def test_a_change_across_an_absent_month_is_taken_whole():
    months = pd.Series(np.arange(12.0) ** 2, pd.date_range("2020-01-01", periods=12, freq="MS")).drop("2020-06-01")
    changes = read(months.to_csv(), transform="diff")
    assert changes.tolist() == [1, 3, 5, 7, 20, 13, 15, 17, 19, 21]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("x\n1.5\n-999\n2.5\n3\n", "often stands for no value"),
        ("date,x\n" + "".join(f"{2021000 + day},1.5\n" for day in range(1, 9)), "looks like dates"),
    ],
)
def test_doubtful_cells_are_named(text, warning):
    with pytest.warns(UserWarning, match=warning):
        read(text, "x")


def test_quarter_hours_survive_the_night_when_clocks_go_back():
    times = pd.date_range("2025-10-25", periods=200, freq="15min", tz="Europe/Berlin").tz_localize(None)
    series = read(pd.Series(np.arange(200) + 0.5, times).to_csv())
    assert_array_equal(series, np.arange(200) + 0.5)
    assert bx.BCTAR(1, 1).fit(series).forecast().index[0] == times[-1] + pd.Timedelta("15min")


@pytest.mark.parametrize("library", [lzma, bz2])
def test_packed_files_open_and_cut_ones_are_refused(library):
    packed = library.compress(b"x\n1.5\n2.5\n3\n")
    assert read(packed).tolist() == [1.5, 2.5, 3]
    with pytest.raises(bx.InputError, match="cut short"):
        read(packed[:-9])


SHORT = [119.9, 119.6, 119.8, 120.5]
SHORT_TABLES = {
    "dated": "Month,Kites\n" + "".join(f"2021-0{n},{value}\n" for n, value in enumerate(SHORT, 1)),
    "years": "Year,Kites\n" + "".join(f"202{n},{value}\n" for n, value in enumerate(SHORT)),
    "labelled": "Shop,Kites\n" + "".join(f"{shop},{value}\n" for shop, value in zip("abcd", SHORT, strict=True)),
    "undated": "Kites,Lamps\n" + "".join(f"{value},2.5\n" for value in SHORT),
    "semicolons": "Month;Kites;Lamps\n" + "".join(f"2021-0{n};{value};2.5\n" for n, value in enumerate(SHORT, 1)),
}


@pytest.mark.parametrize("table", SHORT_TABLES)
@pytest.mark.parametrize(
    "note", ['{0},"Shop {0} was left out."', "({0}),Revised", "{0} Shop {0} was left out for a time"]
)
@pytest.mark.parametrize("form", ["{table}\nFootnotes:\n{notes}", "{table}\n{notes}", "{notes}\n{table}"])
def test_numbered_notes_are_never_the_series(table, note, form):
    notes = "".join(note.format(number) + "\n" for number in range(1, 31))
    assert read(form.format(table=SHORT_TABLES[table], notes=notes), "Kites").tolist() == SHORT


def test_small_values_with_remarks_are_no_footnotes():
    assert read("count,remark\n1,dry day\n2,wet day\n3,dry day\n7.5,wet day\n9.5,dry day\n").sum() == 23
    assert read("count,remark\n1,dry day\n2,wet day\n7,\n9,\n4,\n").sum() == 23


def commented(comment, values):
    series = pd.Series(values, pd.date_range("2020", periods=len(values), name="date"), name="x")
    return read(f"{comment}\n{series.to_csv()}")


@pytest.mark.parametrize(
    ("comment", "value"),
    [
        ("# missing days are left out; range -11 to 40", -11),
        ("# missing days are left out, and the lowest is -22", -22),
        ("# no missing values: -99 to 99", -99),
        ("# 999 rows, none missing", 999),
        ("# Data for May are not available. Peak: 9999", 9999),
    ],
)
def test_a_comment_deletes_no_value(comment, value):
    values = [0.6 * value, value, 3.5, 12.0]
    assert commented(comment, values).tolist() == values


@pytest.mark.parametrize(
    ("comment", "code"),
    [
        ("Missing data are indicated by -99.99 or -999.", -99.99),
        ("Missing data are indicated by -99.99 or -999.", -999),
        ("# missing_value=-99", -99),
        ("# -99 = no data", -99),
        ("# Missing measurements have been replaced with -9999", -9999),
    ],
)
def test_a_declared_code_is_no_value(comment, code):
    assert commented(comment, [-120.5, code, 3.5, 12.0]).tolist() == [-120.5, 3.5, 12.0]


def test_prc_can_keep_its_signs():
    extract = "date,PRC\n2020-01-02,14.25\n2020-01-03,-14.5\n2020-01-06,14.75\n"
    with pytest.warns(UserWarning, match="--keep-signs"):
        assert read(extract).tolist() == [14.25, 14.5, 14.75]
    assert read(extract, keep_signs=True).tolist() == [14.25, -14.5, 14.75]
    assert bx.read_series(LAYOUTS / "crsp_prc.csv", "PRC", keep_signs=True).min() < 0
    assert read("prc\n0.5\n-1.25\n0\n3.5\n-0.25\n").tolist() == [0.5, -1.25, 0, 3.5, -0.25]


@pytest.mark.parametrize(
    ("freq", "columns"),
    [
        ("h", {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        ("h", {"YEAR": "%Y", "MO": "%m", "DY": "%d", "HR": "%H"}),
        ("h", {"Date": "%Y-%m-%d", "Hour": "%H"}),
        ("5min", {"Jahr": "%Y", "Monat": "%m", "Tag": "%d", "Stunde": "%H", "Minute": "%M"}),
        ("7s", {"Day": "%d", "Month": "%b", "Year": "%Y", "Hour": "%H", "Min": "%M", "Sec": "%S"}),
        ("30min", {"year": "%Y", "month": "%m", "day": "%d", "time": "%H:%M"}),
        ("7D", {"Year": "%G", "Week": "%V"}),
        ("7D", {"Week": "%G W%V"}),
        ("7D", {"Week": "W%V %G"}),
        ("7D", {"Woche": "KW %V/%G"}),
        ("7D", {"Week": "%G week %V"}),
        ("D", {"Day": "%G-W%V-%u"}),
        ("MS", {"Año": "%Y", "Mes": "%m"}),
        ("MS", {"Rok": "%Y", "Okres": "%B"}),
    ],
)
def test_times_in_parts_and_weeks(freq, columns):
    times = pd.date_range("2020-06-01", periods=60, freq=freq)
    frame = pd.DataFrame({name: times.strftime(spelling) for name, spelling in columns.items()})
    text = frame.assign(level=np.arange(60) + 0.5).to_csv(index=False)
    assert list(read(text).index) == list(times)
    assert list(read(re.sub(r"(?m)(?<=,)0(?=\d,)", "", text), "level").index) == list(times)


def test_the_24th_hour_is_the_next_midnight():
    rows = "".join(f"2021-03-0{day},{hour},1.5\n" for day in (1, 2) for hour in range(1, 25))
    assert list(read("Date,Hour,Load\n" + rows).index) == list(pd.date_range("2021-03-01 01:00", periods=48, freq="h"))


@pytest.mark.parametrize(
    ("years", "digits", "freq"),
    [
        (2015 + np.arange(36) / 12, 12, "MS"),
        (2015 + np.arange(36) / 12, 2, "MS"),
        (2015 + (np.arange(36) + 0.5) / 12, 3, "MS"),
        (2015 + np.arange(36) / 4, 2, "QS"),
        (2015 + np.arange(36) / 2, 1, "6MS"),
        (2015 + np.arange(36) / 365, 4, "D"),
        (2015 + np.arange(36) / 8760, 8, "h"),
    ],
)
def test_decimal_years(years, digits, freq):
    rows = "".join(f"{year.round(digits):.16g},1.5\n" for year in years)
    assert list(read("time,value\n" + rows).index) == list(pd.date_range("2015", periods=36, freq=freq))


def test_year_dot_month_is_no_decimal_year():
    rows = "".join(f"{year + month / 100:g},1.5\n" for year in (1871, 1872) for month in range(1, 13))
    assert read("Date,P\n" + rows).index.tolist() == list(range(24))


def read_many(text, **arguments):
    reader = Reader(io.StringIO(text), ReadOptions(), None, **arguments)
    return {name: make()[0] for name, make in reader.makers().items()}


def test_every_series_is_found_however_late_it_starts():
    frame = pd.DataFrame({"old": 1.5, "new": 2.5, "remark": "a", "none": np.nan}, pd.date_range("2020", periods=450))
    frame.iloc[:400, 1:] = np.nan
    with pytest.warns(UserWarning, match="no values: none"):
        found = read_many(frame.to_csv(), every=True)
    assert {name: len(series) for name, series in found.items()} == {"old": 450, "new": 50}


def test_a_long_file_may_have_several_keys_and_be_picked_from():
    keys = [["North", "South"], ["Work", "Rest"], pd.date_range("2018", periods=3, freq="QS")]
    index = pd.MultiIndex.from_product(keys, names=["Region", "Purpose", "date"])
    text = pd.Series(np.arange(12.0), index, name="Trips").to_csv()
    ids = ["Region", "Purpose"]
    assert list(read_many(text, id_column=ids)) == ["North/Work", "North/Rest", "South/Work", "South/Rest"]
    picked = read_many(text, id_column=ids, series=["South/Work"])
    assert {name: series.tolist() for name, series in picked.items()} == {"South/Work": [6, 7, 8]}
    with pytest.raises(bx.InputError, match=r"no series 'East'.*North/Work"):
        read_many(text, id_column=ids, series=["East"])


def test_a_spreadsheets_days_are_told_from_seconds():
    hours = read("time,x\n" + "".join(f"{45364 + hour / 24:.10f},1.5\n" for hour in range(5)))
    assert list(hours.index) == list(pd.date_range("2024-03-13", periods=5, freq="h"))
    assert read("time,x\n34200.5,1.5\n34201.25,2.5\n34203,3.5\n").index.tolist() == [0, 1, 2]
    assert read("Date;x\n45.364;1,5\n45.365;2,5\n").index[0] == pd.Timestamp("2024-03-13")


def test_full_width_digits_in_a_workbook(tmp_path):
    pd.DataFrame({"x": ["\uff11\uff0e\uff15", 2.5, 3]}).to_excel(tmp_path / "wide.xlsx", index=False)
    assert bx.read_series(tmp_path / "wide.xlsx").tolist() == [1.5, 2.5, 3]


def test_prices_of_the_size_of_years_are_no_dates():
    text = "Year High,Close\n1800.25,1.5\n1800.5,2.5\n1803.75,3.5\n"
    assert read(text, "Close").index.tolist() == [0, 1, 2]


@pytest.mark.parametrize("notes", ["\n{skipping}", "\nNotes\n{dated}"])
def test_notes_may_skip_numbers_or_have_dates(notes):
    skipping = "".join(f"{number * number},Revised lately\n" for number in range(1, 9))
    dated = "".join(f"{number},Revised,2022-03-0{number}\n" for number in range(1, 9))
    assert read(SHORT_TABLES["dated"] + notes.format(skipping=skipping, dated=dated)).tolist() == SHORT
