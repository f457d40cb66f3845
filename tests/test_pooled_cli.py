"""Pooled models on the command line, checked against the same calls in Python."""

from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.cli.compile import warm_up_job
from bctx_fast.models import registry
from bctx_fast.pooled.fit import PooledFit
from tests import panels

VOLATILITY = bx.Pooled(bx.BCTForest("volatility"))
TREE = bx.Pooled(bx.BCTAR(1, 2))
TREE_FLAGS = "--pooled --order 1 --depth 2 --transform logreturn"
APPEND = "forecast job.bctx --horizon 1 --append new.csv"


@pytest.fixture
def prices(bctx):
    frame = (500 * np.exp(panels.returns(4, 300).cumsum())).round(3).rename_axis("Date")
    frame.to_csv("all.csv")
    frame[:-5].to_csv("old.csv")
    return frame


def as_long(frame):
    return frame.rename_axis(columns="Ticker").stack().dropna().rename("Close").to_frame()


def assert_same_forecasts(found, forecasts):
    assert list(found["series"]) == [str(name) for name in forecasts]
    for name, forecast in forecasts.items():
        assert found["series"][str(name)]["value_at_risk"] == pytest.approx(forecast.value_at_risk(0.01))


def stale_names(found):
    return [name for name, record in found["series"].items() if record["stale"]]


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--transform logreturn", VOLATILITY),
        ("--transform logreturn --no-market --trees 3", bx.Pooled(bx.BCTForest("volatility", trees=3), market=False)),
        ("--transform log", bx.Pooled(bx.BCTForest())),
        ("--transform logreturn --base ar", bx.Pooled(bx.BCTForest())),
        ("--transform logreturn --order 1 --depth 2", TREE),
    ],
)
def test_fit_has_the_model_that_the_flags_and_the_series_call_for(bctx, prices, flags, model):
    found = bctx(f"fit all.csv --pooled {flags} --save job.bctx --output out.csv --json")
    assert bx.load("job.bctx").model == model
    assert found["log_evidence"] == pytest.approx(model.fit(prices, transform=flags.split()[1]).log_evidence)
    assert list(found["series"]) == pd.read_csv("out.csv")["unique_id"].tolist() == list(prices)


def test_fit_prints_a_summary_and_draws(bctx, prices):
    assert "Pooled BCTAR" in bctx(f"fit all.csv {TREE_FLAGS} --plot tree.svg").out
    assert "<svg" in Path("tree.svg").read_text()


def test_symbols_are_pooled(bctx):
    symbols = panels.symbols(3, 200)
    symbols.to_csv("symbols.csv")
    found = bctx("forecast symbols.csv --pooled --model discrete --depth 2 --horizon 2 --paths 50 --json")
    assert found["log_evidence"] == pytest.approx(bx.Pooled(bx.BCT(2)).fit(symbols).log_evidence)


def test_the_default_model_of_a_backtest_depends_on_training_values_alone(bctx):
    returns = panels.returns(3, 300)
    returns.iloc[-50:] += 1
    returns.to_csv("returns.csv")
    assert "--base volatility" in bctx("backtest returns.csv --pooled --test-start -50").err
    assert "--base ar" in bctx("fit returns.csv --pooled").err


def test_forecast_of_wide_and_long_files(bctx, prices):
    forecasts = VOLATILITY.fit(prices, transform="logreturn").forecast(3, paths=200)
    as_long(prices).to_csv("long.csv")
    for source in ("all.csv", "long.csv --id-column Ticker"):
        found = bctx(f"forecast {source} --pooled --transform logreturn --horizon 3 --paths 200 --json")
        assert_same_forecasts(found, forecasts)
        assert found["series"]["s1"]["level_median"] == pytest.approx(forecasts["s1"].levels().median)
    found = bctx(f"forecast long.csv --id-column Ticker --series s0 --series s2 {TREE_FLAGS} --horizon 1 --json")
    assert_same_forecasts(found, TREE.fit(prices[["s0", "s2"]], transform="logreturn").forecast())


def test_context_is_fitted_and_appended(bctx, prices):
    table = as_long(prices)
    table["Volume"] = np.random.default_rng(0).normal(size=len(table)).round(3)
    table[:-8].to_csv("old.csv")
    table[-12:].to_csv("new.csv")
    flags = "--id-column Ticker --column Close --context-column Volume"
    bctx(f"fit old.csv {flags} --pooled --transform logreturn --save job.bctx")
    volume = table["Volume"].unstack()
    context = {name: volume[name].to_frame("Volume") for name in prices}
    fit = VOLATILITY.fit(prices[:-2], context={name: own[:-2] for name, own in context.items()}, transform="logreturn")
    fit.update(prices[-2:], context={name: own[-2:] for name, own in context.items()})
    assert_same_forecasts(bctx(f"{APPEND} --json"), fit.forecast())


@pytest.mark.parametrize("choice", ["--pooled", "", "--series s1"])
def test_exog_is_fitted_appended_and_forecast(bctx, prices, choice):
    rng = np.random.default_rng(0)
    values = panels.levels(4, 300).round(3).rename_axis("Date")
    news = pd.DataFrame(rng.normal(size=values.shape).round(3), values.index, values.columns)
    table = as_long(values + news).assign(News=as_long(news)["Close"])
    table[:-16].to_csv("old.csv")
    table[-20:-8].to_csv("new.csv")
    table[-8:].drop(columns="Close").to_csv("next.csv")
    bctx(f"fit old.csv --id-column Ticker --exog-column News --order 1 --depth 2 {choice} --save job.bctx")
    assert "--future" in bctx(APPEND, status=2).err
    found = bctx("forecast job.bctx --append new.csv --future next.csv --horizon 2 --paths 50 --json")

    def exog(rows):
        return {name: news[name][rows].to_frame("News") for name in news}

    y = values + news
    fit = (
        TREE.fit(y[:-4], exog(slice(-4)))
        if "pooled" in choice
        else bx.fit_many(TREE.model, y[:-4], exog=exog(slice(-4)))
    )
    expected = fit.update(y[-4:-2], exog(slice(-4, -2))).forecast(2, paths=50, exog=exog(slice(-2, None)))
    assert found.get("series", {"s1": found})["s1"]["mean"][0] == pytest.approx(expected["s1"].mean[0])


def test_a_wide_file_has_one_exog_for_all_series(bctx, prices):
    news = pd.DataFrame({"News": np.random.default_rng(0).normal(size=len(prices)).round(3)}, prices.index)
    prices.join(news)[:-1].to_csv("old.csv")
    news[-1:].to_csv("next.csv")
    found = bctx(f"forecast old.csv {TREE_FLAGS} --exog-column News --future next.csv --horizon 1 --json")
    assert_same_forecasts(found, TREE.fit(prices[:-1], news[:-1], transform="logreturn").forecast(exog=news[-1:]))
    found = bctx(f"backtest old.csv {TREE_FLAGS} --exog-column News --json")
    runs = bx.backtest(TREE, prices[:-1], exog=news[:-1], transform="logreturn")
    assert found["series"]["s0"]["mse"] == pytest.approx(runs["s0"].mse)
    for command in (f"select old.csv {TREE_FLAGS} --grid 3", "race old.csv --models ar --pooled --test-start -20"):
        assert bctx(f"{command} --exog-column News --json")["errors"] == {}


def test_a_bad_series_is_named_and_the_others_go_on(bctx, prices):
    prices.iloc[100, 1] = -1
    prices.to_csv("all.csv")
    for command in ("fit", "forecast --horizon 1", "backtest", "select --grid 3"):
        assert list(bctx(f"{command} all.csv {TREE_FLAGS} --json", status=1)["errors"]) == ["s1"]


def test_backtest(bctx, prices):
    found = bctx("backtest all.csv --pooled --transform logreturn --test-start -30 --output out.csv --json")
    runs = bx.backtest(VOLATILITY, prices, -30, transform="logreturn")
    assert [own["log_score"] for own in found["series"].values()] == pytest.approx([runs[n].log_score for n in prices])
    assert len(pd.read_csv("out.csv")) == 4 * 30


def test_select_saves_a_fit_for_the_daily_job(bctx, prices):
    flags = "--pooled --transform logreturn --depth 2 --orders 1-2 --grid 3"
    found = bctx(f"select old.csv {flags} --save job.bctx --plot evidence.svg --json")
    selection = bx.select(bx.Pooled(bx.BCTAR(depth=2)), prices[:-5], orders=[1, 2], grid=3, transform="logreturn")
    assert found["best"]["log_evidence"] == pytest.approx(selection.table["log_evidence"].iloc[0])
    prices[-5:].to_csv("new.csv")
    assert_same_forecasts(bctx(f"{APPEND} --json"), selection.fit.update(prices[-5:]).forecast())


@pytest.mark.parametrize(
    ("flags", "models"),
    [
        ("--models pooled,pooled:ar,ar", {"pooled": VOLATILITY, "pooled:ar": bx.Pooled(bx.BCTAR()), "ar": bx.BCTAR()}),
        ("--models ar --pooled", {"pooled:ar": bx.Pooled(bx.BCTAR()), "ar": bx.BCTAR()}),
        (
            "--models ewma --pooled --no-market",
            {"pooled": bx.Pooled(VOLATILITY.model, market=False), "ewma": bx.baselines.EWMA()},
        ),
        (
            "--models pooled-no-market:forest:volatility,pooled",
            {"pooled-no-market:forest:volatility": bx.Pooled(VOLATILITY.model, market=False), "pooled": VOLATILITY},
        ),
    ],
)
def test_race_names_pooled_models_beside_others(bctx, prices, flags, models):
    scores = bctx(f"race all.csv {flags} --transform logreturn --test-start -30 --json")["scores"]
    expected = bx.race(models, prices, -30, transform="logreturn").scores["log_score"]
    assert {name: own["log_score"] for name, own in scores.items()} == pytest.approx(expected.to_dict())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit all.csv --pooled --column s0", "only 's0'"),
        ("backtest all.csv --pooled --column s0", "only 's0'"),
        ("race all.csv --models pooled,naive --column s0", "only 's0'"),
        ("fit all.csv --pooled --model volatility", "volatility cannot be pooled"),
        ("forecast all.csv --pooled --model auto", "auto cannot be pooled"),
        ("race all.csv --models pooled:gjr", "gjr cannot be pooled"),
        ("select all.csv --pooled --model forest", "BCTForest"),
        ("fit all.csv --column s0 --exog-column s0", "its own --exog-column"),
        ("forecast all.csv --column s0 --future old.csv", "has none"),
        ("fit all.csv --all-columns --no-market", "go with --pooled"),
        ("race all.csv --all-columns --no-market", "go with a pooled model"),
        ("fit all.csv --pooled --plot a.png --plot-kind states", "importance"),
    ],
)
def test_refusals(bctx, prices, line, cause):
    assert cause in bctx(line, status=2).err


def test_the_daily_job_skips_an_overlap(bctx, prices):
    bctx("fit old.csv --pooled --transform logreturn --save job.bctx")
    prices[-9:].to_csv("new.csv")
    expected = VOLATILITY.fit(prices[:-5], transform="logreturn").update(prices[-5:]).forecast()
    assert "Added 20 new values" in bctx(f"{APPEND} --pooled --strict").err
    saved = Path("job.bctx").read_bytes()
    found = bctx(f"{APPEND} --json")
    assert_same_forecasts(found, expected)
    assert stale_names(found) == list(prices)
    assert Path("job.bctx").read_bytes() == saved
    assert "--no-market" in bctx(f"{APPEND} --no-market", status=2).err
    assert "--transform" in bctx(f"{APPEND} --transform diff", status=2).err


def test_a_new_listing_waits_and_then_starts(bctx, prices):
    prices.iloc[:-40, :3].to_csv("old.csv")
    bctx("fit old.csv --pooled --transform logreturn --save job.bctx")
    prices[-40:-39].to_csv("new.csv")
    found = bctx(f"{APPEND} --json")
    assert (found["waiting"], list(found["series"])) == (["s3"], ["s0", "s1", "s2"])
    prices[-39:].to_csv("new.csv")
    found = bctx(f"{APPEND} --json")
    assert (found["waiting"], list(found["series"]), stale_names(found)) == ([], list(prices), [])


def test_a_series_that_stops_before_the_last_date_is_stale(bctx, prices):
    bctx(f"fit old.csv {TREE_FLAGS} --save job.bctx")
    prices.iloc[-2:, 2] = np.nan
    prices[-5:].to_csv("new.csv")
    assert stale_names(bctx(f"{APPEND} --json")) == ["s2"]
    assert "stale, for s2." in bctx("forecast job.bctx --horizon 1").err


@pytest.mark.parametrize("pooled", ["", "--pooled"])
@pytest.mark.parametrize("blank", ["", "NA"])
@pytest.mark.parametrize(
    "choice",
    ["--all-columns", "--column s0 --column s1", "--id-column Ticker", "--id-column Ticker --series s0 --series s1"],
)
def test_a_blank_series_in_a_daily_file_is_stale(bctx, prices, pooled, blank, choice):
    old, new = prices[:-1], prices[-1:].assign(s1=np.nan)
    if "Ticker" in choice:
        old, new = as_long(old), as_long(prices[-1:])
        new.iloc[1] = np.nan
    old.to_csv("old.csv")
    new.to_csv("new.csv", na_rep=blank)
    bctx(f"fit old.csv {choice} {pooled} --order 1 --depth 2 --transform logreturn --save job.bctx")
    assert stale_names(bctx(f"{APPEND} --strict --json")) == ["s1"]
    (new * np.nan).to_csv("new.csv", na_rep=blank)
    bctx(APPEND, status=2)


def test_a_doubtful_value_is_refused_or_saved_and_corrected(bctx, prices):
    prices[:-1].to_csv("old.csv")
    bctx(f"fit old.csv {TREE_FLAGS} --save job.bctx")
    before = Path("job.bctx").read_bytes()
    (prices[-1:] / [1, 100, 1, 1]).to_csv("new.csv")
    assert "'s1'" in bctx(f"{APPEND} --strict --output out.csv", status=2).err
    assert Path("job.bctx").read_bytes() == before
    assert not Path("out.csv").exists()
    assert "1 value is doubtful" in bctx(APPEND).err

    prices[-1:].to_csv("new.csv")
    assert "--revise" in bctx(f"{APPEND} --json", status=1)["errors"]["s1"]
    assert "Corrected 1 value." in bctx(f"{APPEND} --revise --strict").err
    found = bctx("forecast job.bctx --horizon 1 --json")
    assert_same_forecasts(found, TREE.fit(prices, transform="logreturn").forecast())


def test_undated_files_are_known_by_their_values(bctx, prices):
    prices[:-5].to_csv("old.csv", index=False)
    bctx(f"fit old.csv {TREE_FLAGS} --save job.bctx")
    prices[:-2].to_csv("new.csv", index=False)
    assert "Added 12 new" in bctx(APPEND).err
    prices[-2:].to_csv("new.csv", index=False)
    assert "Added 8 new" in bctx(APPEND).err
    assert "Added 0 new" in bctx(APPEND).err
    assert "whole panel" in bctx(f"{APPEND} --revise", status=2).err
    prices.iloc[50, 0] += 1
    prices.to_csv("new.csv", index=False)
    expected = TREE.fit(prices.reset_index(drop=True), transform="logreturn").forecast()
    assert_same_forecasts(bctx(f"{APPEND} --revise --json"), expected)


def test_undated_series_of_different_spans_are_refused(bctx, prices):
    as_long(prices)[1:].reset_index("Ticker").to_csv("long.csv", index=False)
    assert "cannot align" in bctx("fit long.csv --id-column Ticker --pooled", status=2).err
    prices.iloc[:20, 0] = np.nan
    prices.iloc[-20:, 1:] = np.nan
    prices.to_csv("wide.csv", index=False)
    assert "cannot align" in bctx("fit wide.csv --pooled", status=2).err


def test_a_fit_from_python_takes_a_daily_file(bctx, prices):
    prices.columns = [10001, 10002, 10003, 10004]
    fit = TREE.fit(prices[:-5], transform="logreturn")
    fit.save("job.bctx")
    as_long(prices[-5:]).to_csv("new.csv")
    assert_same_forecasts(bctx(f"{APPEND} --id-column Ticker --json"), fit.update(prices[-5:]).forecast())


def test_the_daily_job_saves_under_the_lock(bctx, prices, monkeypatch):
    def save_if_locked(fit, path):
        with pytest.raises(filelock.Timeout), filelock.FileLock(".job.bctx.lock", timeout=0):
            pass
        save(fit, path)

    bctx(f"fit old.csv {TREE_FLAGS} --save job.bctx")
    prices[-5:].to_csv("new.csv")
    save = PooledFit.save
    monkeypatch.setattr(PooledFit, "save", save_if_locked)
    bctx(APPEND)
    assert bx.load("job.bctx").nobs == TREE.fit(prices, transform="logreturn").nobs


def test_ctrl_c_in_the_daily_job_saves_nothing(bctx, prices, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    bctx(f"fit old.csv {TREE_FLAGS} --save job.bctx")
    before = Path("job.bctx").read_bytes()
    prices[-5:].to_csv("new.csv")
    monkeypatch.setattr(PooledFit, "forecast", interrupt)
    bctx(APPEND, status=130)
    assert Path("job.bctx").read_bytes() == before


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compile_warms_up_each_pooled_family(monkeypatch):
    updated = []
    update = PooledFit.update
    monkeypatch.setattr(PooledFit, "update", lambda fit, rows: updated.append(update(fit, rows).model.model))
    for entry in registry.MODELS.values():
        for warm_up_run in entry.warm_up_runs():
            if warm_up_run.task == "pooled":
                warm_up_job(entry, warm_up_run)()
    for model in (bx.BCTForest("volatility"), bx.BCTForest(), bx.BCTAR(), bx.BCT()):
        assert model in updated
