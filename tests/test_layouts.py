"""Providers' layouts, with made-up values."""

import bz2
import io
import json
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bctx_fast as bx
from bctx_fast.cli import run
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


def test_a_change_across_an_absent_month_is_missing():
    months = pd.Series(np.arange(12.0) ** 2, pd.date_range("2020-01-01", periods=12, freq="MS")).drop("2020-06-01")
    changes = read(months.to_csv(), transform="diff")
    assert changes.tolist() == [1, 3, 5, 7, 13, 15, 17, 19, 21]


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
