"""Many series, other executors, streams, and interruption."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bctx_fast as bx
from bctx_fast.data import streams
from bctx_fast.panel.items import Item
from bctx_fast.panel.seeds import series_seed
from bctx_fast.panel.short_fits import fit_short_series

MODEL = bx.BCTAR(depth=4)


@pytest.fixture
def wide():
    return pd.DataFrame(
        {name: bx.simulate("sim1", 200, seed) for seed, name in enumerate("abc")},
        pd.bdate_range("2020-01-01", periods=200),
    )


def long_form(wide):
    return wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def evidences(many):
    return {name: fit.log_evidence for name, fit in many.fits.items()}


def test_every_layout_gives_the_same_fits(wide):
    expected = {name: MODEL.fit(wide[name]).log_evidence for name in wide}
    shuffled = long_form(wide).sample(frac=1, random_state=0)
    for data in (wide, wide.reset_index(), dict(wide.items()), shuffled, pl.from_pandas(shuffled)):
        assert evidences(bx.fit_many(MODEL, data)) == expected


@pytest.mark.parametrize("job", [bx.fit_many, bx.backtest, bx.select])
def test_a_bad_series_is_reported_by_name_and_the_others_finish(wide, job):
    wide["flat"] = 1.0
    wide["words"] = "x"
    wide["huge"] = wide["a"].mask(np.arange(200) == 50, np.inf)
    with pytest.warns(UserWarning, match="3 of 6 series failed"):
        many = job(MODEL, wide)
    assert list(many) == list(many.to_frame()["unique_id"].unique()) == ["a", "b", "c"]
    assert [
        "constant" in many.errors["flat"],
        "text" in many.errors["words"],
        "position 50" in many.errors["huge"],
    ] == [True] * 3


def test_warnings_are_collected_by_name(wide):
    wide["b"] += 10
    assert list(bx.fit_many(bx.BCTAR(thresholds=0), wide).warnings) == ["b"]


def test_fits_update_and_forecast_together(wide):
    many = bx.fit_many(MODEL, wide[:150])
    new = wide[140:].copy()
    new.iloc[0, 1] += 1
    new.iloc[-5:, 2] = np.nan
    with pytest.warns(UserWarning, match="revised"):
        forecasts = many.update(new).forecast(4)
    assert [fit.nobs for fit in many.fits.values()] == [196, 146, 191]
    expected = MODEL.fit(wide["a"][:150]).update(wide["a"][150:]).forecast(4, seed=series_seed(0, "a"))
    frame = forecasts.to_frame().set_index(["unique_id", "ds"])
    assert frame.loc["a"].to_numpy() == pytest.approx(expected.to_frame().to_numpy())
    assert forecasts["a"].quantile(0.2) == pytest.approx(expected.quantile(0.2))
    assert many.update(long_form(wide)).errors == {}


def results_with(**where):
    series = {seed: bx.simulate("sim1", 3000, seed) for seed in range(24)}
    found = bx.select(MODEL, bx.simulate("sim1", 40_000, 0), grid=100, **where)
    scores = [run.log_score for run in bx.backtest(MODEL, series, **where).values()]
    return evidences(bx.fit_many(MODEL, series, **where)), found.table["log_evidence"].tolist(), scores


def test_results_do_not_depend_on_the_workers():
    expected = results_with(n_jobs=1)
    assert results_with(n_jobs=3) == expected
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with pool:
            assert results_with(executor=pool) == expected


class DiesOnce(bx.BaseModel):
    """Kills the first worker that scores it, so that the loss is certain to come mid-run."""

    def __init__(self, marker):
        self.marker = marker

    def score(self, y, z, parent):
        if not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return -float(y @ y), None

    def predictive(self, state, z):
        return {"loc": 0.0}


def test_a_dask_cluster_gives_the_same_results_and_survives_a_killed_worker(wide, tmp_path):
    distributed = pytest.importorskip("distributed")
    from bctx_fast.cli import run

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        assert results_with(executor=client) == results_with(n_jobs=1)
        wide.to_csv(tmp_path / "wide.csv")
        assert (
            run(
                [
                    "select",
                    str(tmp_path / "wide.csv"),
                    "--all-columns",
                    "--scheduler",
                    cluster.scheduler_address,
                ]
            )
            == 0
        )
        model = bx.BCTX(DiesOnce(tmp_path / "died"), depth=2)
        remote = bx.fit_many(model, wide, executor=client)
        assert (tmp_path / "died").exists()
        assert evidences(remote) == evidences(bx.fit_many(model, wide))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_search_that_shows_progress(n_jobs):
    """The search would run for many minutes, and the process cannot end before its threads do."""
    pty = pytest.importorskip("pty")
    leader, follower = pty.openpty()
    code = f"import bctx_fast as bx; bx.select(bx.BCTAR(), bx.simulate('sim1', 30_000), None, 600, 2, {n_jobs})"
    child = subprocess.Popen(
        [sys.executable, "-c", "import signal; signal.signal(2, signal.default_int_handler);" + code],
        stderr=follower,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(follower)
    watchdog = threading.Timer(150, child.kill)
    watchdog.start()
    shown = b""
    try:
        while b"Searching" not in shown:
            shown += os.read(leader, 4096)
        child.send_signal(signal.SIGINT)
        while b"KeyboardInterrupt" not in shown:
            shown += os.read(leader, 4096)
        assert child.wait() == -signal.SIGINT
    finally:
        watchdog.cancel()
        child.kill()
        os.close(leader)


@pytest.fixture
def short_prefix(monkeypatch):
    monkeypatch.setattr(streams, "PREFIX", 100)
    monkeypatch.setattr("bctx_fast.models.discrete.PREFIX", 100)


def test_a_stream_takes_its_defaults_from_the_prefix(y, short_prefix, tmp_path):
    expected = MODEL.fit(y[:100]).update(y[100:]).log_evidence
    np.save(tmp_path / "y.npy", np.r_[np.nan, y, np.nan])

    def refilled():
        buffer = np.empty(8)
        for start in range(0, len(y), 8):
            buffer[:] = y[start : start + 8]
            yield buffer

    for stream in (
        np.load(tmp_path / "y.npy", mmap_mode="r"),
        iter(np.array_split(y, 3)),
        refilled(),
        iter(y),
    ):
        fit = MODEL.fit(stream)
        assert fit.log_evidence == pytest.approx(expected, rel=1e-12)
    with pytest.raises(ValueError, match="long stream"):
        fit.state_sequence()


def test_streams_of_symbols_dates_and_exog(dated, short_prefix):
    text = "".join(np.where(dated > 0, "u", "d"))
    assert bx.BCT(3).fit(text[i : i + 70] for i in range(0, 400, 70)).log_evidence == pytest.approx(
        bx.BCT(3).fit(text).log_evidence
    )
    exog = dated.shift(1).abs().fillna(0)
    fit = MODEL.fit({"y": dated[i : i + 70], "exog": exog[i : i + 70]} for i in range(0, 400, 70))
    assert fit.log_evidence == pytest.approx(MODEL.fit(dated[:100], exog[:100]).update(dated, exog).log_evidence)
    assert fit.forecast(exog=0).index[0] > dated.index[-1]


def test_a_bad_stream_names_the_position(dated, y, short_prefix):
    with pytest.raises(ValueError, match="infinity at position 200"):
        MODEL.fit(iter([y[:200], [np.inf], y[200:]]))
    with pytest.raises(ValueError, match="out of order"):
        MODEL.fit(iter([dated[200:], dated[:200]]))
    with pytest.raises(ValueError, match="whole series"):
        bx.BCTARCH().fit(iter([y]))


def test_workers_read_their_own_shards_of_a_file_or_a_dask_array(tmp_path, monkeypatch):
    distributed, arrays = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    monkeypatch.setattr("bctx_fast.data.streams.PREFIX", 500)
    monkeypatch.setattr("bctx_fast.posterior.shards.SHARD", 700)
    y = bx.simulate("sim1", 4000, seed=0)
    np.save(tmp_path / "y.npy", np.append([9.0] * 3, y))
    mapped, expected = np.load(tmp_path / "y.npy", mmap_mode="r")[3:], bx.BCTAR().fit(iter([y]))
    monkeypatch.setattr(bx.Model, "_fit_stream", None)
    with distributed.Client(n_workers=1, processes=False, dashboard_address=None) as client:
        fits = [
            bx.BCTAR().fit(mapped),
            *(bx.BCTAR().fit(each, executor=client) for each in (mapped, arrays.from_array(y, 900))),
        ]
    assert len({fit.log_evidence for fit in fits}) == 1 and fits[0].nobs == expected.nobs
    assert (fits[0].log_evidence, fits[0].forecast().mean[0]) == pytest.approx(
        (expected.log_evidence, expected.forecast().mean[0])
    )


@pytest.mark.parametrize("model", [MODEL, bx.BCTAR(1, 3, (-0.2, 0.2), intercept=False, ties="lower")])
def test_short_series_trained_together_equal_separate_fits(wide, model):
    series = [wide["a"], wide["b"][:150], wide["c"].mask(np.arange(200) == 50)]
    together = fit_short_series(model, [Item(y) for y in series], None, True)
    assert list(together) == [0, 1]
    for position, fit in together.items():
        alone = model.fit(series[position])
        assert fit.summary() == alone.summary()
        assert fit.update(0.3).log_evidence == alone.update(0.3).log_evidence


def test_a_stacked_series_is_many_and_a_frame_of_ds_and_y_is_one(wide):
    assert evidences(bx.fit_many(MODEL, wide.stack())) == evidences(bx.fit_many(MODEL, wide))
    frame = wide["a"].rename("y").rename_axis("ds").reset_index()
    assert bx.backtest(MODEL, frame).mse == bx.backtest(MODEL, wide["a"]).mse
    assert list(bx.fit_many(MODEL, frame)) == ["y"]
