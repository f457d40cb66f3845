"""bctx risk, checked against the same calls in Python."""

from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from tests import panels
from tests.pages import Page

BOOK = {"s0": 2e6, "s2": -1e6, "s3": 5e5}
FIRST = "risk old.csv --positions book.csv --paths 400 --horizon 5"
DAILY = "risk job.bctx --append new.csv"


@pytest.fixture
def prices(bctx):
    frame = (500 * np.exp(panels.returns(5, 320).cumsum())).round(3).rename_axis("Date")
    frame[:-2].to_csv("old.csv")
    frame[-4:].to_csv("new.csv")
    pd.Series(BOOK).to_csv("book.csv")
    return frame


@pytest.fixture
def saved(bctx, prices):
    bctx(f"{FIRST} --save job.bctx")
    return Path("job.bctx").read_bytes()


def fitted(prices):
    return bx.Joint().fit(prices[:-2], transform="logreturn")


def test_the_figures_are_those_of_python(bctx, prices):
    found = bctx(f"{FIRST} --output out.csv --plot out.png --json")
    ahead = fitted(prices).forecast(5, paths=400)
    book = ahead.portfolio(BOOK)
    assert found["value_at_risk"] == pytest.approx(book.value_at_risk(0.01)[0])
    assert found["expected_shortfall"] == pytest.approx(book.expected_shortfall(0.025)[0])
    assert found["cumulative_value_at_risk"] == pytest.approx(book.cumulative().value_at_risk(0.01)[-1])
    rows = pd.read_csv("out.csv", index_col="name")
    assert rows["amount"].to_dict() == BOOK
    assert rows["contribution"].sum() == pytest.approx(found["expected_shortfall"])
    assert rows["cumulative_contribution"].sum() == pytest.approx(found["cumulative_expected_shortfall"])
    assert rows.loc["s2", "value_at_risk"] == pytest.approx(ahead.portfolio({"s2": -1e6}).value_at_risk(0.01)[0])


def test_the_page_has_the_terminal_s_figures_and_three_backtests(bctx, prices):
    found = bctx(f"{FIRST} --report page.html --tables tables --json")
    page = Page("page.html")
    assert page.headline == found["headline"]["text"] == bctx(FIRST).out.splitlines()[0]
    assert set(page.table("positions").index) == set(BOOK)
    breaches = page.table("risk_1_step")["breaches"]
    assert list(breaches.index) == ["this model", "DCC", "historical simulation"]
    run = bx.backtest(bx.Joint(), prices[:-2], -159, transform="logreturn").portfolio(BOOK)
    assert int(breaches["this model"]) == run.var_test(0.01).breaches
    matrix = pd.read_csv("tables/correlations.csv", index_col=0)
    assert matrix.loc["s0", "s3"] == pytest.approx(fitted(prices).forecast().correlation[0, 0, 3])


def test_the_backtest_says_what_it_leaves_out(bctx, prices, monkeypatch):
    """The position s2 has five prices before the first test date, which are too few to start it."""
    monkeypatch.setattr("bctx_fast.evaluation.book.backtest._MOST_DCC_POSITIONS", 2)
    prices.loc[: prices.index[153], "s2"] = np.nan
    prices[:-2].to_csv("old.csv")
    found = bctx(f"{FIRST} --report page.html --json")
    verdicts = " ".join(verdict["text"] for verdict in Page("page.html").verdicts)
    assert list(found["backtest"]) == ["this model", "historical simulation"]
    assert "up to 2 positions" in verdicts
    assert "lacks s2" in verdicts


def test_one_series_with_too_few_dates_for_a_backtest(bctx, prices):
    prices[["s0"]][:150].to_csv("old.csv")
    Path("book.csv").write_text("s0,1\n")
    found = bctx("risk old.csv --positions book.csv --horizon 1 --report page.html --json")
    assert found["positions"][0]["contribution"] == pytest.approx(found["expected_shortfall"])
    assert "no backtest" in Page("page.html").verdicts[-1]["text"]


def test_a_long_file_and_numbers_of_shares(bctx, prices):
    prices[:-2].rename_axis(columns="Ticker").stack().rename("Close").to_csv("long.csv")
    (pd.Series(BOOK) / prices.iloc[-3]).dropna().to_csv("shares.csv")
    found = bctx("risk long.csv --id-column Ticker --positions shares.csv --shares --paths 400 --json")
    assert found["value_at_risk"] == pytest.approx(bctx(f"{FIRST} --json")["value_at_risk"])


def test_the_daily_job_keeps_the_book_and_is_safe_to_repeat(bctx, prices, saved):
    found = bctx(f"{DAILY} --json")
    book = fitted(prices).update(prices[-2:]).forecast(5, paths=400).portfolio(BOOK)
    assert found["cumulative_value_at_risk"] == pytest.approx(book.cumulative().value_at_risk(0.01)[-1])
    after = Path("job.bctx").read_bytes()
    again = bctx(f"{DAILY} --json")
    assert (found["stale"], again["stale"]) == (False, True)
    assert again["positions"] == found["positions"]
    assert Path("job.bctx").read_bytes() == after != saved


def test_new_positions_are_kept_only_by_a_run_that_saves(bctx, saved):
    Path("other.csv").write_text("s1,7\n")
    assert bctx("risk job.bctx --positions other.csv --json")["net"] == 7
    assert bctx(f"{DAILY} --json")["net"] == sum(BOOK.values())
    bctx(f"{DAILY} --positions other.csv")
    assert bctx("risk job.bctx --json")["net"] == 7


@pytest.mark.parametrize(
    ("row", "factor", "cause", "lenient_status"),
    [(-1, 100, "doubtful", 0), (-1, 0.01, "doubtful", 0), (-1, 0, "above 0", 1), (0, 1.01, "revised", 1)],
)
def test_a_wrong_price_stops_the_job(bctx, prices, saved, row, factor, cause, lenient_status):
    new = prices[-4:].copy()
    new.iloc[row, 0] *= factor
    new.to_csv("new.csv")
    assert cause in bctx(DAILY, 2).err
    assert Path("job.bctx").read_bytes() == saved
    assert cause in bctx(f"{DAILY} --no-strict", lenient_status).err
    assert Path("job.bctx").read_bytes() != saved


def test_a_crash_of_the_whole_market_is_taken_and_raises_the_risk(bctx, prices, saved):
    before = bctx("risk job.bctx --json")["value_at_risk"]
    (prices[-2:] * [0.75, 0.7, 0.8, 0.72, 0.78]).to_csv("new.csv")
    assert bctx(f"{DAILY} --json")["value_at_risk"] > 1.5 * before


def test_revise_refits(bctx, prices, saved):
    prices.iloc[-4, 0] *= 1.01
    prices[-4:].to_csv("new.csv")
    book = bx.Joint().fit(prices, transform="logreturn").forecast().portfolio(BOOK)
    assert bctx(f"{DAILY} --revise --json")["value_at_risk"] == pytest.approx(book.value_at_risk(0.01)[0])


def test_a_position_with_no_new_price_is_marked(bctx, prices, saved):
    prices[-2:].drop(columns="s2").to_csv("new.csv")
    assert [row["name"] for row in bctx(f"{DAILY} --json")["positions"] if row["stale"]] == ["s2"]


@pytest.mark.parametrize("line", [DAILY, "risk job.bctx --positions book.csv --save ./job.bctx"])
def test_a_late_failure_saves_nothing_and_the_lock_is_held(bctx, saved, monkeypatch, line):
    def refuse(self, path):
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(".job.bctx.lock").acquire(timeout=0)
        raise bx.InputError("The disk is full.")

    monkeypatch.setattr("bctx_fast.report.findings.Report.write_page", refuse)
    assert "disk is full" in bctx(f"{line} --report page.html", 2).err
    assert Path("job.bctx").read_bytes() == saved


def test_a_fit_from_python_with_names_that_are_numbers(bctx, prices):
    numbered = prices.set_axis(range(7201, 7206), axis=1)
    fitted(numbered).save("job.bctx")
    numbered[-2:].to_csv("new.csv")
    Path("book.csv").write_text("7203,100\n")
    assert "no positions" in bctx(DAILY, 2).err
    assert bctx(f"{DAILY} --positions book.csv --json")["positions"][0]["name"] == 7203
    assert bx.load("job.bctx").names == list(numbered)


def test_returns_need_their_flag(bctx, prices):
    prices.pct_change()[1:].to_csv("old.csv")
    assert "--transform none" in bctx(FIRST, 2).err
    book = bx.Joint().fit(prices.pct_change()[1:]).forecast().portfolio(BOOK)
    assert bctx(f"{FIRST} --transform none --json")["value_at_risk"] == pytest.approx(book.value_at_risk(0.01)[0])


def test_a_held_series_that_fails_is_an_error_and_another_is_a_failure(bctx, prices):
    prices.iloc[50, 1] = 0
    prices.to_csv("old.csv")
    assert list(bctx(f"{FIRST} --json", 1)["errors"]) == ["s1"]
    Path("book.csv").write_text("s1,1\n")
    assert "holds 's1', which has no forecast. The value for" in bctx(FIRST, 2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("risk old.csv", "--positions FILE"),
        (f"{FIRST} --append new.csv", "saved book"),
        (f"{FIRST} --revise", "go with --append"),
        (f"{FIRST} --output book.csv", "is an input"),
        (f"{FIRST} --save a --report a", "same file"),
        (f"{FIRST} --alpha 0.99", "tail probability"),
    ],
)
def test_bad_flags(bctx, prices, line, message):
    assert message in bctx(line, 2).err
