"""Bad input names its cause and changes nothing; unusual input just works."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bctx_fast as bx
from bctx_fast.engine.trie import Trie
from tests.conftest import state_of


def with_value(y, position, value):
    y = y.copy()
    y[position] = value
    return y


def on_days(y, days):
    return pd.Series(y, pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))


BAD_SERIES = {
    "infinity at position 17": lambda y: with_value(with_value(y, 0, np.nan), 17, np.inf),
    "infinity at position 399": lambda y: with_value(y, 399, -np.inf),
    "past the limit": lambda y: 1e200 * y,
    "two dimensions": lambda y: y.reshape(-1, 2),
    "text at position 2": lambda y: [1.0, 2.0, "3", *y],
    "is text": lambda y: "prices.csv",
    "complex": lambda y: y + 1j,
    "dates or times": lambda y: np.arange(400).astype("datetime64[D]"),
    "out of order at position 1": lambda y: on_days(y, -np.arange(400)),
    "day 2020-01-09 is repeated": lambda y: on_days(y, with_value(np.arange(400), 9, 8)),
    "is repeated": lambda y: on_days(y, with_value(np.arange(400), 9, 8) + 2 / 3).tz_localize("US/Eastern"),
}


@pytest.mark.parametrize("cause", BAD_SERIES)
def test_bad_data_is_refused_and_leaves_a_fit_as_it_was(cause, y):
    bad, fit = BAD_SERIES[cause](y), bx.BCTAR().fit(y)
    with pytest.raises(bx.InputError, match=cause):
        bx.BCTAR().fit(bad)
    before = state_of(fit)
    with pytest.raises(bx.InputError, match=cause.split(" at ")[0]):
        fit.update(bad)
    assert state_of(fit) == before


@pytest.mark.parametrize(
    ("data", "cause"),
    [([], "Too few"), ([np.nan] * 30, "Too few"), (range(10), "Too few"), ([2] * 50, "constant")],
)
def test_a_series_must_be_long_enough_and_vary(data, cause):
    with pytest.raises(bx.InputError, match=cause):
        bx.BCTAR().fit(data)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"thresholds": [1, 0]}, "unsorted"),
        ({"thresholds": [1, 1]}, "repeated"),
        ({"thresholds": [np.nan]}, "finite"),
        ({"thresholds": range(256)}, "limit"),
        ({"depth": 10**9}, "limit"),
        ({"order": 257}, "limit"),
        ({"order": 1.5}, "whole"),
        ({"depth": -1}, "at least 0"),
        ({"beta": 1}, "between 0 and 1"),
        ({"ties": "up"}, "one of"),
        ({"prior": (1, 1)}, "prior must"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(bx.InputError, match=cause):
        bx.BCTAR(**settings)


def test_bad_priors_and_companions_are_refused(y):
    for cause, call in {
        "positive": lambda: bx.NormalInverseGamma(1, 1, cov=[[1, 2], [2, 1]]),
        "3 coefficients": lambda: bx.BCTAR(prior=bx.KnownVariance(1, [0, 0])).fit(y),
        "rows for": lambda: bx.BCTAR().fit(y, exog=y[1:]),
        "exog has NaN": lambda: bx.BCTAR().fit(y, exog=with_value(y, 9, np.nan)),
        "different index": lambda: bx.BCTAR().fit(pd.Series(y), exog=pd.Series(y)[::-1]),
        "hold_back": lambda: bx.BCTAR().fit(y, hold_back=3),
        "without that exog": lambda: bx.BCTAR().fit(y).update(1.0, exog=1.0),
        "limit": lambda: bx.BCTAR().fit(y).forecast(10**6),
    }.items():
        with pytest.raises(bx.InputError, match=cause):
            call()


def test_too_many_nodes_are_refused_before_they_are_made(rng, monkeypatch):
    y = rng.normal(size=400_000)
    fit = bx.BCTAR(depth=256).fit(y[:300])
    monkeypatch.setattr(Trie, "reserve", lambda *_: pytest.fail("allocated"))
    for call in (fit.model.fit, fit.update):
        with pytest.raises(bx.InputError, match="nodes"):
            call(y)
    assert fit.nobs == 44


def test_an_interrupted_update_leaves_the_fit_as_it_was(y, rng, monkeypatch):
    fit, calls = bx.BCTAR(depth=16).fit(y), iter(range(2, -1, -1))
    before = state_of(fit)

    def interrupt():
        if next(calls) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr("bctx_fast.data.series.checkpoint", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.update(rng.normal(size=200_000))
    assert state_of(fit) == before


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda y: y.astype(np.int16),
        lambda y: y.astype(np.float32),
        lambda y: y.astype(">f8"),
        lambda y: y.repeat(2)[::2],
        lambda y: np.frombuffer(y.tobytes()),
        lambda y: np.r_[np.nan, y, np.nan, np.nan],
        lambda y: pd.Series([None, *y], dtype="Int64"),
        lambda y: pl.Series([None, *y]),
        lambda y: on_days(y, np.arange(400)).tz_localize("Europe/Berlin"),
    ],
)
def test_other_forms_of_the_same_numbers_give_the_same_fit(convert, y):
    y = (100 * y).round()
    assert bx.BCTAR().fit(convert(y)).log_evidence == bx.BCTAR().fit(y).log_evidence


def test_doubtful_thresholds_warn(y):
    with pytest.warns(UserWarning, match="symbol 2 unused"):
        bx.BCTAR(thresholds=[0, 99]).fit(y)
    with pytest.warns(UserWarning, match="merged"):
        assert bx.BCTAR(thresholds=bx.Quantiles([0.45, 0.5])).fit(y.round()).thresholds == (0.0,)


SMALL = bx.BCTAR(order=1, depth=2)
ARROW_TIMES = ["timestamp[us][pyarrow]", "timestamp[ns, tz=UTC][pyarrow]", "date32[pyarrow]", "date64[pyarrow]"]


@pytest.mark.parametrize("dtype", ARROW_TIMES)
def test_arrow_times_are_times(dtype, y):
    series = on_days(y, np.arange(400))
    series.index = series.index.astype("timestamp[us][pyarrow]").astype(dtype)
    fit = SMALL.fit(series[:250]).update(series[150:])
    assert fit.nobs == 398
    assert str(fit.forecast().index[0].date()) == "2021-02-04"
    with pytest.raises(bx.InputError, match="out of order"):
        SMALL.fit(series[::-1])


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame[["y", "ds"]].astype({"ds": str}),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("ds").dt.date()),
    ],
)
def test_a_frame_of_ds_and_y_is_a_series(convert, y):
    frame = convert(on_days(y, np.arange(400)).rename_axis("ds").reset_index(name="y"))
    fit = SMALL.fit(frame)
    assert fit.log_evidence == SMALL.fit(y).log_evidence
    assert fit.forecast().index[0] == pd.Timestamp("2021-02-04")
    assert SMALL.fit(frame[:300]).update(frame[200:]).nobs == 398


def test_a_frame_of_ds_and_y_may_hold_symbols(y):
    frame = pd.DataFrame({"ds": pd.date_range("2020", periods=400), "y": np.where(y > 0, "up", "down")})
    assert bx.BCT(depth=2).fit(frame).log_evidence == bx.BCT(depth=2).fit(frame["y"]).log_evidence


TIMES = {
    "dates": pd.date_range("2020", periods=100),
    "arrow": pd.date_range("2020", periods=100).astype("timestamp[us][pyarrow]"),
    "periods": pd.period_range("2020", periods=100, freq="M"),
    "text": pd.date_range("2020", periods=100).strftime("%Y-%m-%d"),
    "years": range(1900, 2000),
    "rows": range(100),
}


@pytest.mark.parametrize("times", TIMES)
def test_a_stacked_frame_is_not_one_series(times, y):
    two_keys = pd.MultiIndex.from_product([["north", "south"], ["work", "rest"]])
    wide = pd.DataFrame(y.reshape(100, 4), TIMES[times], list("abcd"))
    for stacked in (wide.stack(), wide.unstack(), wide.set_axis(two_keys, axis=1).stack([0, 1])):
        with pytest.raises(bx.InputError, match="holds 4 series"):
            SMALL.fit(stacked)


def test_a_stacked_frame_with_numbers_for_names_is_not_one_series(y):
    with pytest.raises(bx.InputError, match="holds 4 series"):
        SMALL.fit(pd.DataFrame(y.reshape(100, 4), TIMES["dates"]).stack())


def test_a_stacked_frame_of_one_series_keeps_its_dates(y):
    stacked = on_days(y, np.arange(400)).to_frame("a").stack()
    assert SMALL.fit(stacked).forecast().index[0] == pd.Timestamp("2021-02-04")


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([TIMES["years"], [1, 2, 3, 4]]),
        pd.MultiIndex.from_product([TIMES["years"], ["Q1", "Q2", "Q3", "Q4"]]),
        pd.MultiIndex.from_product([TIMES["dates"], [0, 6, 12, 18]], names=["date", "hour"]),
    ],
)
def test_levels_that_tell_the_time_together_are_one_series(index, y):
    assert SMALL.fit(pd.Series(y, index)).log_evidence == SMALL.fit(y).log_evidence
