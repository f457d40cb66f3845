"""Untidy inputs that can give a wrong number without an error: gaps in baselines, wild regressors and odd labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bctx_fast as bx

BASE = bx.baselines
NOISE = np.random.default_rng(0).standard_normal(600)
AR = lfilter([1], [1, -0.7], NOISE)
REGRESSOR = np.random.default_rng(1).standard_normal(600)
MONTHS = pd.date_range("2010-01-01", periods=120, freq="MS")
SMALL = bx.BCTAR(1, 2)


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("model", [BASE.EWMA(), BASE.GARCH()])
def test_a_gap_does_not_lower_a_baseline_volatility(model, calibrate):
    y = NOISE[:400].copy()
    y[100:130] = np.nan
    y[320:380] = np.nan
    run = bx.backtest(model, y, 300, horizon=2, paths=500, calibrate=calibrate)
    without_gaps = bx.backtest(model, y[~np.isnan(y)], 270, horizon=2, paths=500)
    assert_allclose(run.volatility[20:81], without_gaps.volatility[20])
    assert_allclose(run.volatility[80:], without_gaps.volatility[20:])
    assert_allclose(run.step(2).volatility[80], run.volatility[80], rtol=0.25)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_a_baseline_with_few_observed_training_values_does_not_look_ahead():
    y = NOISE[:200].copy()
    y[20:70] = np.nan
    changed = np.append(y[:95], 50 * y[95:])
    run, changed_run = (bx.backtest(BASE.EWMA(), series, 90) for series in (y, changed))
    assert_allclose(changed_run.volatility[:6], run.volatility[:6])


@pytest.mark.parametrize("y", [np.arange(260.0), 0.37 * np.arange(260) ** 2, np.sin(np.arange(260) / 2)])
def test_har_continues_a_series_with_no_noise(y):
    assert_allclose(bx.backtest(BASE.HAR(), y, 200).mean, y[200:], rtol=1e-5, atol=1e-5)


def test_har_has_the_estimates_of_arch():
    from arch.univariate import HARX

    expected = HARX(AR[:300], lags=[1, 5, 22], rescale=False).fit(disp="off").forecast(horizon=1)
    run = bx.backtest(BASE.HAR(), AR[:310], 300)
    assert_allclose(run.mean[0], expected.mean.iloc[-1, 0], rtol=1e-5)
    assert_allclose(run.variance[0], expected.variance.iloc[-1, 0], rtol=1e-5)


def test_the_paths_of_many_series_are_uncorrelated():
    ahead = bx.fit_many(SMALL, dict.fromkeys("abcdef", AR)).forecast(3)
    correlations = np.corrcoef([ahead[name].samples[:, 2] for name in ahead])
    assert np.abs(correlations - np.eye(6)).max() < 0.04


@pytest.mark.parametrize("seed", [3, np.random.default_rng(3), None])
def test_views_of_a_forecast_keep_its_paths_in_one_order(seed):
    ahead = SMALL.fit(AR).forecast(3, paths=200, seed=seed)
    assert_allclose(ahead.cumulative().samples, ahead.samples.cumsum(axis=1))


@pytest.mark.parametrize("row", [0, 200, 399])
def test_a_wrong_entry_in_exog_is_named_and_leaves_the_effect(row):
    exog = pd.DataFrame({"load": REGRESSOR})
    exog.loc[row, "load"] = 9999
    with pytest.warns(UserWarning, match=f"exog 'load' has a doubtful value: 9999 at position {row}"):
        run = bx.backtest(bx.AutoBCTAR(), AR + 3 * REGRESSOR, 400, exog=exog)
    correct = bx.backtest(bx.AutoBCTAR(), AR + 3 * REGRESSOR, 400, exog=REGRESSOR)
    assert run.mse < 1.05 * correct.mse
    with pytest.warns(UserWarning, match="exog 'load' has a doubtful value"):
        SMALL.fit(AR, exog=exog)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_an_extreme_value_of_exog_that_moved_the_series_is_learnt_from():
    exog = 0.01 * REGRESSOR
    exog[200] = 10
    ahead = bx.AutoBCTAR().fit(AR + 3 * exog, exog=exog).forecast(exog=[10.0])
    assert ahead.mean[0] == pytest.approx(30, abs=4)


DATES = [pd.MultiIndex.from_arrays([MONTHS]), pd.interval_range(MONTHS[0], periods=120, freq="MS")]
COUNTS = [
    pd.Index(MONTHS.as_unit("s").asi8),
    pd.Index(MONTHS.as_unit("ms").asi8.astype(float)),
    pd.Index(MONTHS.year + (MONTHS.month - 1) / 12),
    pd.Index(np.arange(1900.0, 2020.0)),
]


@pytest.mark.parametrize("keep_data", [True, False])
@pytest.mark.parametrize("index", DATES + COUNTS)
def test_an_overlap_counts_once_under_any_labels_of_time(index, keep_data, tmp_path):
    y = pd.Series(AR[:120], index)
    SMALL.fit(y.iloc[:100], keep_data=keep_data).save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx").update(y.iloc[95:])
    assert fit.log_evidence == pytest.approx(SMALL.fit(AR[:100]).update(AR[100:120]).log_evidence)


def test_a_trade_may_share_the_unix_time_of_the_last():
    seconds = 1_700_000_000 + 2 * np.arange(100)
    fit = SMALL.fit(pd.Series(AR[:100], seconds))
    before = fit.nobs
    assert fit.update(pd.Series([0.5], seconds[-1:])).nobs == before + 1


@pytest.mark.parametrize("index", DATES)
def test_wrapped_dates_that_run_backwards_are_refused(index):
    with pytest.raises(bx.InputError, match="out of order"):
        SMALL.fit(pd.Series(AR[:120], index[::-1]))


@pytest.mark.parametrize(
    "index", [*COUNTS, pd.to_timedelta(np.arange(120), "h"), pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month])]
)
def test_labels_like_times_that_run_backwards_are_named(index):
    with pytest.warns(UserWarning, match="newest first"):
        SMALL.fit(pd.Series(AR[:120], index[::-1]))


def test_a_revised_price_is_refused_in_the_terms_of_its_transform():
    prices = pd.Series(100 + AR[:120], MONTHS)
    new = prices.iloc[95:].copy()
    new.iloc[0] += 1
    with pytest.raises(bx.InputError, match=r"2018-01-01 was revised \(or the one before it was\): after the diff"):
        SMALL.fit(prices.iloc[:100], transform="diff").update(new)


@pytest.mark.filterwarnings("ignore:.*doubtful")
@pytest.mark.parametrize(("code", "share"), [(9999, 0.025), (9999, 0.1), (-999, 0.05)])
def test_frequent_codes_in_training_are_not_learnt_from(code, share):
    y = 50 + AR
    coded = y.copy()
    coded[:400][np.random.default_rng(2).random(400) < share] = code
    coded[0] = code
    run, correct = (bx.backtest(bx.AutoBCTAR(), series, 410) for series in (coded, y))
    assert run.mse < 1.05 * correct.mse
    assert_allclose(run.volatility.mean(), correct.volatility.mean(), rtol=0.1)
