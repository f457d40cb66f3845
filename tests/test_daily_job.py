"""The daily job's guards, and what the commands write."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.cli.locking import locked

FIT = "--transform logreturn --order 1 --depth 2"
APPEND = "forecast job.bctx --horizon 1 --append new.csv"


@pytest.fixture
def pence(bctx):
    steps = np.random.default_rng(0).normal(0, 0.01, (400, 2))
    days = pd.bdate_range("2020-01-01", periods=400, name="Date")
    frame = pd.DataFrame(500 * np.exp(steps.cumsum(axis=0)), days, ["AZN", "=BP"]).round(2)
    frame.to_csv("all.csv")
    frame[:-1].to_csv("old.csv")
    return frame


@pytest.mark.parametrize("columns", ["--column AZN", "--all-columns"])
def test_a_price_in_pounds_is_refused_or_saved_and_corrected(bctx, pence, columns):
    bctx(f"fit old.csv {columns} {FIT} --save job.bctx")
    before = Path("job.bctx").read_bytes()
    (pence[-1:] / [100, 1]).to_csv("new.csv")
    assert "AZN" in bctx(f"{APPEND} --strict --output out.csv", status=2).err
    assert Path("job.bctx").read_bytes() == before
    assert not Path("out.csv").exists()
    assert "'AZN', 1 value is doubtful" in bctx(APPEND).err

    pence[-1:].to_csv("new.csv")
    assert "--revise" in bctx(APPEND, status=1 if "all" in columns else 2).err
    assert "Corrected 1 value." in bctx(f"{APPEND} --revise --strict").err
    found = bctx("forecast job.bctx --horizon 1 --json")
    expected = bx.BCTAR(1, 2).fit(pence["AZN"], transform="logreturn").forecast().value_at_risk()
    assert found.get("series", {"AZN": found})["AZN"]["value_at_risk"] == pytest.approx(expected)


def test_back_adjusted_closes_are_taken_with_revise(bctx, pence):
    bctx(f"fit old.csv --column AZN {FIT} --save job.bctx")
    adjusted = pence["AZN"] * np.where(np.arange(400) < 399, 0.97, 1)
    adjusted.to_csv("new.csv")
    bctx(APPEND, status=2)
    bctx(f"{APPEND} --revise")
    expected = bx.BCTAR(1, 2).fit(adjusted, transform="logreturn")
    assert bx.load("job.bctx").log_evidence == pytest.approx(expected.log_evidence)


def test_many_fits_warn_of_a_doubt_and_take_its_correction(pence):
    wrong = pence.copy()
    wrong.iloc[-1, 0] /= 100
    with pytest.warns(UserWarning, match="1 of 2 series have doubtful values.*AZN"):
        many = bx.fit_many(bx.BCTAR(1, 2), wrong)
    many.save("job.bctx")
    many = bx.load("job.bctx").update(pence[-1:], revise=True)
    assert many["AZN"].log_evidence == pytest.approx(bx.BCTAR(1, 2).fit(pence["AZN"]).log_evidence)


def test_a_series_with_no_new_value_is_stale(bctx, pence):
    bctx(f"fit old.csv --all-columns {FIT} --save job.bctx")
    pence[["AZN"]][-1:].to_csv("new.csv")
    found = bctx(f"{APPEND} --json --output out.csv")
    assert {name: record["stale"] for name, record in found["series"].items()} == {"AZN": False, "=BP": True}
    assert pd.read_csv("out.csv")["stale"].tolist() == [False, True]
    assert "stale, for AZN, =BP" in bctx(APPEND).err
    bctx(f"fit all.csv --column AZN {FIT} --save job.bctx")
    assert "stale" in bctx(APPEND).out


def test_a_lock_file_that_cannot_be_written_is_still_taken(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("filelock.FileLock", refuse)
    (tmp_path / "job.bctx").touch()
    (tmp_path / ".job.bctx.lock").touch()
    with (
        locked(str(tmp_path / "job.bctx")),
        (tmp_path / ".job.bctx.lock").open() as other,
        pytest.raises(BlockingIOError),
    ):
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


READERS = {
    "t.xlsx": pd.read_excel,
    "t.parquet": pd.read_parquet,
    "t.json": pd.read_json,
    "t.json.xz": pd.read_json,
    "t.TSV.gz": pd.read_table,
    "t.csv.zip": pd.read_csv,
    "t.csv.bz2": pd.read_csv,
}


@pytest.mark.parametrize("name", READERS)
def test_output_is_what_its_name_says(bctx, pence, name):
    for command in ("fit", "backtest --horizon 2 --paths 50 --test-start -5", "forecast --horizon 2"):
        bctx(f"{command} all.csv --all-columns {FIT} --output plain.csv")
        bctx(f"{command} all.csv --all-columns {FIT} --output {name}")
        found = READERS[name](name)
        expected = pd.read_csv("plain.csv").select_dtypes(float)
        assert found[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)
        assert found["unique_id"].iloc[-1] == ("'=BP" if "sv" in name.lower() else "=BP")


def test_a_format_that_is_not_written_is_refused(bctx, pence):
    assert ".xlsx" in bctx("forecast all.csv --column AZN --output t.xls", status=2).err


@pytest.mark.parametrize(("form", "first"), [("%d/%m/%Y", "2020-06-01"), ("%m/%d/%Y", "2020-01-06")])
def test_a_typed_date_follows_the_file(bctx, pence, form, first):
    pence["2020-01-01":].asfreq("D").interpolate().to_csv("y.csv", date_format=form)
    bctx("backtest y.csv --column AZN --order 1 --depth 0 --test-start 01/06/2020 --output out.csv")
    assert pd.read_csv("out.csv").iloc[0, 0] == first


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_compare_counts_origins(bctx, pence, suffix):
    for order in (1, 2):
        bctx(
            f"backtest all.csv --column AZN --order {order} --depth 0 --horizon 3 --paths 50 --output {order}.{suffix}"
        )
    for step in ("", "--step 2"):
        assert bctx(f"compare 1.{suffix} 2.{suffix} --loss squared --json {step}")["n"] == 198


def test_a_recent_listing_is_a_series_and_series_picks_from_a_long_file(bctx, pence):
    pence.iloc[:340, 1] = np.nan
    pence.to_csv("wide.csv")
    assert list(bctx("fit wide.csv --all-columns --json")["series"]) == ["AZN", "=BP"]
    pence.rename_axis(columns="Ticker").stack().dropna().rename("Close").to_csv("long.csv")
    assert bctx("fit long.csv --id-column Ticker --series =BP --order 1 --depth 2 --json")["nobs"] == 58


def test_keep_signs_keeps_them(bctx, pence):
    signed = pence["AZN"].rename("PRC") * np.where(np.arange(400) % 7 == 0, -1, 1)
    signed.to_csv("crsp.csv")
    for flag, values in (("", signed.abs()), ("--keep-signs", signed)):
        expected = bx.BCTAR().fit(values).log_evidence
        assert bctx(f"fit crsp.csv --json {flag}")["log_evidence"] == pytest.approx(expected)
