"""A revised fit equals a fresh fit of the corrected series."""

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.features.doubts import Doubt
from bctx_fast.utils.runtime import collect_warnings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = bx.BCTAR(1, 2)
TRANSFORMS = [None, "diff", "log", "logreturn", "return"]


@pytest.fixture
def prices(rng):
    values = np.round(400 * np.exp(np.cumsum(rng.standard_normal(400)) / 100), 1)
    return pd.Series(values, pd.bdate_range("2020-01-01", periods=400), name="Close")


def assert_same(fit, fresh, **future):
    assert fit.nobs == fresh.nobs
    assert fit.log_evidence == pytest.approx(fresh.log_evidence, rel=1e-12)
    tables = [each.forecast(2, **future).to_frame() for each in (fit, fresh)]
    pd.testing.assert_frame_equal(*tables, check_freq=False)


def without_raw_values(fit):
    """As a fit is when it comes from a file of format 2."""
    fit._history.raw = None
    return fit


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("row", [0, 1, 200, 389])
def test_a_wrong_value_is_corrected_as_new_ones_come(row, transform, prices, tmp_path):
    prices.iloc[[50, 51, *range(100, 120)]] = np.nan
    wrong = prices[:390].copy()
    wrong.iloc[row] /= 100
    MODEL.fit(wrong[:300], transform=transform).update(wrong[300:]).save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx").update(prices.iloc[[row, *range(390, 400)]], revise=True)
    assert_same(fit, MODEL.fit(prices, transform=transform))


@pytest.mark.parametrize("model", [bx.BCTVolatility(), bx.AutoBCTAR(), bx.BCTForest()], ids=repr)
def test_back_adjusted_closes_replace_the_old_ones(model, prices):
    unadjusted = prices[:390] * np.where(np.arange(390) < 380, 2, 1)
    fit = model.fit(unadjusted, transform="logreturn")
    with pytest.raises(bx.InputError, match="revise=True"):
        fit.update(prices)
    assert_same(fit.update(prices, revise=True), model.fit(prices, transform="logreturn"))


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("freq", ["B", "D", "h"])
def test_old_gaps_are_filled_and_values_are_blanked(freq, transform, prices):
    prices.index = pd.date_range("2020-01-01", periods=400, freq=freq)
    held = prices.drop(prices.index[30])
    held.iloc[59] = np.nan
    prices.iloc[90] = np.nan
    fit = MODEL.fit(held, transform=transform).update(prices.iloc[[30, 60, 90]], revise=True)
    assert_same(fit, MODEL.fit(prices, transform=transform))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_undated_values_go_by_row_number_or_are_the_whole_series(transform, prices):
    right = prices.to_numpy()
    fresh = MODEL.fit(right, transform=transform)

    def wrong():
        return MODEL.fit(right[:-1], transform=transform).update(4.0)

    assert_same(wrong().update(right, revise=True), fresh)
    assert_same(wrong().update(pd.Series(right[-1:], [399]), revise=True), fresh)
    with pytest.raises(bx.InputError, match="whole series"):
        wrong().update(right[-1], revise=True)


def test_a_value_that_came_without_its_date_is_corrected(prices):
    prices = prices.drop(prices.index[-10])
    fit = MODEL.fit(prices[:-1], transform="logreturn").update(4.0)
    assert_same(fit.update(prices[-1:], revise=True), MODEL.fit(prices, transform="logreturn"))


def test_exog_and_the_hold_back_carry_over(prices, rng):
    exog = pd.DataFrame({"rate": rng.standard_normal(400)}, prices.index)
    wrong = exog.copy()
    wrong.iloc[7] = 50
    fit = MODEL.fit(prices, exog=wrong, hold_back=20).update(prices[5:9], exog=exog, revise=True)
    assert_same(fit, MODEL.fit(prices, exog=exog, hold_back=20), exog=np.ones(2))


def test_symbols_are_revised(rng):
    symbols = rng.choice(list("abc"), 200)
    fit = bx.BCT(depth=2).fit(np.append(symbols[:-1], "a")).update(symbols, revise=True)
    assert fit.log_evidence == bx.BCT(depth=2).fit(symbols).log_evidence


def test_a_fit_that_takes_returns_is_revised_by_returns(prices):
    wrong = prices.copy()
    wrong.iloc[-1] /= 100
    fit = MODEL.fit(wrong, transform="logreturn")
    fit._history.takes_raw = False
    fit.update(np.log(prices).diff()[-1:], revise=True)
    fresh = MODEL.fit(prices, transform="logreturn")
    assert fit.forecast().levels().median == pytest.approx(fresh.forecast().levels().median)


@pytest.mark.parametrize("transform", ["diff", "log", "logreturn", "return"])
def test_raw_values_that_were_not_kept_are_worked_back(transform, prices):
    model = bx.BCTAR(1, 2, thresholds=0.001234 if transform != "log" else 6.0)
    fit = without_raw_values(model.fit(prices[:390], transform=transform)).update(prices[390:399]).update(4.0)
    fit.update(prices[-1:], revise=True)
    assert fit.log_evidence == pytest.approx(model.fit(prices, transform=transform).log_evidence)


def test_raw_values_that_are_lost_must_be_given(prices):
    prices.iloc[100] = np.nan
    fit = without_raw_values(MODEL.fit(prices, transform="logreturn"))
    with pytest.raises(bx.InputError, match="whole series"):
        fit.update(prices[-5:], revise=True)
    assert_same(fit.update(prices, revise=True), MODEL.fit(prices, transform="logreturn"))


def test_a_refusal_leaves_the_fit_as_it_was(prices):
    with pytest.raises(bx.InputError, match="keep_data=True"):
        MODEL.fit(prices, keep_data=False).update(prices, revise=True)
    fit = MODEL.fit(prices, transform="log")
    with pytest.raises(bx.InputError, match="above 0"):
        fit.update(-prices[5:6], revise=True)
    assert_same(fit, MODEL.fit(prices, transform="log"))


def test_only_changed_values_are_doubted_again(prices):
    prices.iloc[100] *= 100
    fit = MODEL.fit(prices)
    with collect_warnings() as notes:
        fit.update(prices[-3:] + 1, revise=True)
        assert not notes
        fit.update(prices[200:201] * 100, revise=True)
    (doubt,) = notes
    assert isinstance(doubt, Doubt) and list(doubt.labels) == [prices.index[200]]
