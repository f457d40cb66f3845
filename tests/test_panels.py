"""Long frames and their covariates: order, matching, repeated rows and random numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import bctx_fast as bx

MODEL = bx.BCTAR(order=1, depth=2)
KEYS = ["unique_id", "ds"]
LENGTH = 120
TIMES = {
    "days": pd.date_range("2022-01-03", periods=LENGTH),
    "hours": pd.date_range("2022-01-03", periods=LENGTH, freq="h", tz="Europe/London"),
    "numbers": np.arange(1, LENGTH + 1),
    "years": np.arange(1900, 1900 + LENGTH),
    "text": pd.date_range("2022-01-03", periods=LENGTH).strftime("%Y-%m-%d"),
}


def shops(times="days"):
    """Three shops with y = 100 + 30 promo + noise, in order of name and time."""
    rng = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([list("abc"), TIMES[times]], names=KEYS).to_frame(index=False)
    frame["promo"] = 1.0 * (rng.random(len(frame)) > 0.7)
    frame["y"] = 100 + 30 * frame["promo"] + rng.standard_normal(len(frame))
    return frame


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed)


def between(frame, start, stop):
    position = frame.groupby("unique_id").cumcount()
    return frame[(position >= start) & (position < stop)]


def evidences(many):
    assert many.errors == {}
    return {name: fit.log_evidence for name, fit in many.items()}


def separately(frame, what):
    groups = frame.groupby("unique_id")
    return {name: MODEL.fit(rows["y"].values, **{what: rows["promo"].values}).log_evidence for name, rows in groups}


def by_name(frame, take):
    return {name: take(rows) for name, rows in frame.groupby("unique_id")}


LAYOUTS = {
    "long": lambda frame: shuffled(frame[[*KEYS, "promo"]], 1),
    "long with y": lambda frame: shuffled(frame, 1),
    "polars": lambda frame: pl.from_pandas(shuffled(frame[[*KEYS, "promo"]], 1)),
    "stacked": lambda frame: shuffled(frame, 1).set_index(KEYS)["promo"],
    "a column": lambda frame: frame["promo"],
    "a column in another order": lambda frame: shuffled(frame["promo"], 1),
    "an array": lambda frame: frame["promo"].to_numpy(),
    "dict of rows": lambda frame: by_name(frame, lambda rows: rows["promo"].sort_index()),
    "dict of arrays": lambda frame: by_name(frame, lambda rows: rows["promo"].to_numpy()),
    "dict by time": lambda frame: by_name(frame, lambda rows: shuffled(rows).set_index("ds")["promo"]),
    "dict of frames": lambda frame: by_name(frame, lambda rows: shuffled(rows[["ds", "promo"]])),
}


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_covariates_are_sorted_with_their_series(times, layout):
    frame = shops(times)
    for what in ("exog", "context"):
        expected = separately(frame, what)
        for given in (frame, frame[::-1], shuffled(frame)):
            many = bx.fit_many(MODEL, given[[*KEYS, "y"]], **{what: LAYOUTS[layout](given)})
            assert evidences(many) == pytest.approx(expected)


@pytest.mark.parametrize("times", ["days", "numbers"])
def test_one_long_exog_serves_every_job(times):
    frame = shops(times)
    exog = pl.from_pandas(shuffled(frame.drop(columns="y")))
    values = frame.drop(columns="promo")
    many = bx.fit_many(MODEL, shuffled(between(values, 0, 100)), exog=exog)
    many.update(shuffled(between(values, 100, 113)), exog=exog)
    ahead = many.forecast(5, exog=exog).to_frame().sort_values(KEYS)
    assert ahead["mean"].to_numpy() == pytest.approx(between(frame, 113, 118)["y"].to_numpy(), abs=12)

    wide = values.pivot(index="ds", columns="unique_id", values="y")
    assert evidences(bx.fit_many(MODEL, wide, exog=exog)) == pytest.approx(separately(frame, "exog"))
    own = frame[frame["unique_id"] == "b"]
    alone = bx.backtest(MODEL, own["y"].values, exog=own["promo"].values)
    assert bx.backtest(MODEL, shuffled(values), exog=exog)["b"].mse == pytest.approx(alone.mse)
    assert bx.race({"ours": MODEL}, shuffled(values), exog=exog).runs["ours"]["b"].mse == pytest.approx(alone.mse)
    best = bx.select(MODEL, own["y"].values, exog=own["promo"].values).fit
    assert bx.select(MODEL, shuffled(values), exog=exog)["b"].fit.log_evidence == pytest.approx(best.log_evidence)


def test_covariates_that_cannot_be_matched_fail_their_series_alone():
    frame = shops()
    with pytest.warns(UserWarning, match="1 of 3 series failed"):
        many = bx.fit_many(MODEL, frame, exog=frame.drop(index=130))
    assert "exog has no row for 2022-01-13" in many.errors["b"]
    with pytest.warns(UserWarning, match="not in order of ds"):
        assert not bx.fit_many(MODEL, shuffled(frame), exog=np.arange(LENGTH))


@pytest.mark.parametrize("times", TIMES)
def test_repeated_rows_count_once(times):
    frame = shops(times)
    twice = pd.concat([frame, between(frame, 50, 80)])
    for given in (twice, twice.sort_values(KEYS), shuffled(twice)):
        many = bx.fit_many(MODEL, given, exog=given)
        assert evidences(many) == pytest.approx(separately(frame, "exog"))
        assert "repeats 30 of its rows" in many.warnings["a"][0]


@pytest.mark.parametrize("times", TIMES)
def test_two_values_for_one_time_are_refused(times):
    frame = shops(times)
    with pytest.warns(UserWarning, match="several rows for ds"):
        many = bx.fit_many(MODEL, pd.concat([frame, frame[10:11].assign(y=0.0)]))
    assert list(many) == ["b", "c"]


def test_ticks_that_share_a_time_keep_their_order():
    times = pd.Timestamp("2024-01-02 09:30") + pd.to_timedelta(np.arange(LENGTH) // 3 * 7, "s")
    ticks = shops()[:LENGTH].assign(ds=times)
    expected = MODEL.fit(ticks.set_index("ds")["y"]).log_evidence
    for given in (ticks, ticks[::-1], pd.concat([ticks[60:], ticks[:60]])):
        assert evidences(bx.fit_many(MODEL, given)) == {"a": expected}


def test_a_long_frame_with_no_unique_id_is_not_one_series():
    frame = shops("numbers").rename(columns={"unique_id": "shop"})
    with pytest.raises(bx.InputError, match="no column unique_id"):
        bx.fit_many(MODEL, frame)


def test_random_numbers_depend_on_the_seed_and_the_name_alone():
    y = bx.simulate("sim1", 300, seed=0)
    together = bx.fit_many(MODEL, {"a": y, 7: y, "c": y}).forecast(2)
    apart = bx.fit_many(MODEL, {"7": y, "a": y})
    assert abs(np.corrcoef(together["a"].samples[:, 1], together[7].samples[:, 1])[0, 1]) < 0.05
    assert_array_equal(apart.forecast(2)["a"].samples, together["a"].samples)
    assert_array_equal(apart.forecast(2)["7"].samples, together[7].samples)
    assert not np.array_equal(apart.forecast(2, seed=1)["a"].samples, together["a"].samples)
