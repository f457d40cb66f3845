"""The flags for origins by the clock, levels, losses, arrays by step and searches."""

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx

START = "2023-01-22T11:00"
FLAGS = "volume.csv --transform log --levels --horizon 3 --every 1D --paths 200"
OPTIONS = {"transform": "log", "horizon": 3, "every": "1D", "paths": 200}


@pytest.fixture
def volume(tmp_path):
    index = pd.date_range("2023-01-01", periods=24 * 40, freq="h", name="time")
    noise = 0.2 * np.random.default_rng(0).standard_normal(len(index))
    series = pd.Series(np.exp(5 + np.cos(index.hour / 4) + noise), index, name="volume").round(2)
    series.to_csv(tmp_path / "volume.csv")
    (tmp_path / "desk.py").write_text(
        "def miss(run):\n    return run.cumulative().losses('absolute')\n\ndef broken(run):\n    return run.nothing\n"
    )
    return series


def test_a_backtest_shows_and_writes_its_loss(bctx, volume):
    found = bctx(f"backtest {FLAGS} --loss qlike_mean --output out.csv --json --test-start {START}")
    sums = bx.backtest(bx.BCTAR(), volume, START, **OPTIONS).levels().cumulative()
    assert found["mean_loss"]["sums"] == pytest.approx(sums.losses("qlike_mean").mean())
    written = pd.read_csv("out.csv").query("step == 'sum'")
    np.testing.assert_allclose(written["loss"], sums.losses("qlike_mean"))
    assert "Mean miss loss" in bctx(f"backtest {FLAGS} --loss desk.py:miss --report page.html").out


def test_a_search_is_backtested_and_written_by_step(bctx, volume):
    bctx(f"backtest {FLAGS} --select --orders 1-2 --by-step quantile:0.9 --output out.csv --test-start {START}")
    found = bx.select(bx.BCTAR(), volume, orders=[1, 2], transform="log")
    expected = bx.backtest(found, volume, START, **OPTIONS).levels().by_step("quantile", 0.9)
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0), expected)


def test_a_race_is_decided_by_the_sums_or_by_a_function(bctx, volume):
    line = f"race {FLAGS} --models select:ar,time-of-day:10,naive --json"
    by_name = bctx(f"{line} --loss absolute --step sum --report page.html --test-start {START}")
    by_function = bctx(f"{line} --loss desk.py:miss --test-start {START}")
    assert by_name["tests"] == by_function["tests"]
    assert by_name["tests"][0]["model"] == "time-of-day:10"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("backtest --every often", "every must be"),
        ("backtest --loss mape", "FILE.py:FUNCTION"),
        ("backtest --loss absent.py:miss", "cannot load"),
        ("backtest --loss desk.py:other", "no such function"),
        ("backtest --loss desk.py:broken", "AttributeError"),
        ("backtest --by-step mean", "--output"),
        ("backtest --by-step quantile --output out.csv", "need a level"),
        ("backtest --select --model forest", "BCTForest"),
        ("race --step 2", "--step must be"),
    ],
)
def test_bad_flags_are_refused(bctx, volume, line, message):
    assert message in " ".join(bctx(f"{line} volume.csv", status=2).err.split())
