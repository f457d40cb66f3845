"""Joint backtests of series that start late, the PIT values behind calibration, and what other users need not load."""

import numpy as np
import pytest

import bctx_fast as bx
from tests.test_joint import POOLED, PRICES
from tests.test_package import python


def test_a_portfolio_warns_of_a_position_that_has_values_and_no_forecast(recwarn):
    prices = PRICES.copy()
    prices.iloc[:-30, 1] = np.nan
    run = bx.backtest(POOLED, prices, -40, transform="logreturn", retrain_every=10)
    first_forecast = run["a"].index[0]
    last_left_out = prices.index[prices.index < first_forecast][-1]
    run.portfolio({"d": 1.0, "a": 0.0})
    assert not [note for note in recwarn if "leave out" in str(note.message)]
    with pytest.warns(UserWarning, match=f"leave out a on dates up to {last_left_out:%Y-%m-%d}"):
        run.portfolio({"d": 1.0, "a": 1.0})
    np.testing.assert_allclose(run["a"].variance, run.covariance[run.index >= first_forecast, 1, 1])


def test_a_forecast_is_calibrated_by_the_pit_values_of_its_own_method():
    model = bx.Joint(bx.BCTAR(depth=2))
    prices = PRICES.iloc[:300, :2]
    fit = model.fit(prices, transform="logreturn")
    for method in ("average", "map"):
        run = bx.backtest(model, prices, -150, method, transform="logreturn")
        ahead = fit.forecast(method=method, paths=16, calibrate=True)
        np.testing.assert_allclose(ahead["a"]._origin.sorted_pits, np.sort(run["a"].pit))


def test_plain_backtests_and_searches_do_not_load_the_joint_models():
    modules = python("import sys, bctx_fast as bx; bx.backtest; bx.select; print(*sys.modules)").split()
    assert {"bctx_fast.evaluation.backtest", "bctx_fast.selection.select"} <= set(modules)
    assert not {"bctx_fast.joint.forecast", "bctx_fast.joint.model", "bctx_fast.var"} & set(modules)


def test_select_refuses_a_copula():
    with pytest.raises(bx.InputError, match="no thresholds or orders"):
        bx.select(bx.Joint(), PRICES)
