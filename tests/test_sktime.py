"""The sktime forecaster, against sktime's checks and our own fits."""

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx

pytest.importorskip("sktime")
from sktime.utils.estimator_checks import check_estimator

from bctx_fast.sktime import BCTForecaster


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    results = check_estimator(BCTForecaster, verbose=False)
    assert results and {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_forecasts_intervals_and_updates_are_the_librarys(y):
    series = pd.Series(y, pd.period_range("1990-01", periods=400, freq="M"))
    model = bx.BCTAR()
    forecaster = BCTForecaster(model).fit(series[:300]).update(series[290:350], update_params=False)
    stale = bx.backtest(model, y, 300, refit_every=100)
    assert forecaster.predict([1]).iloc[0] == pytest.approx(stale.mean[50])
    expected = model.fit(y[:300]).update(y[300:]).forecast(3)
    assert forecaster.update(series[350:]).predict([1, 3]).to_numpy() == pytest.approx(expected.mean[[0, 2]])
    assert forecaster.predict_interval([1, 2, 3], coverage=0.8).to_numpy() == pytest.approx(
        np.transpose(expected.interval(0.8))
    )
    assert BCTForecaster().fit(series).predict([1]).iloc[0] == pytest.approx(
        bx.AutoBCTAR().fit(series).forecast().mean[0]
    )


def test_predict_proba_is_our_own_distribution():
    y = pd.Series(np.random.default_rng(0).standard_t(3, 600))
    ours = bx.BCTVolatility().fit(y).forecast(2)
    theirs = BCTForecaster(bx.BCTVolatility()).fit(y).predict_proba([1, 2])
    assert theirs.quantile([0.001]).to_numpy().ravel() == pytest.approx(ours.quantile(0.001))
    assert theirs.log_pdf(np.full((2, 1), 9.0)).to_numpy().ravel() == pytest.approx(ours.log_density(9.0))


def test_old_rows_keep_the_later_ones_and_x_goes_by_date_and_name(y):
    index = pd.period_range("1990-01", periods=400, freq="M")
    series = pd.Series(y, index)
    x = pd.DataFrame({"a": np.cos(np.arange(400)), "b": y[::-1]}, index)
    forecaster = BCTForecaster(bx.BCTAR()).fit(series[:390], x[:390])
    fit = forecaster.fit_
    expected = forecaster.predict([1, 2], x[390:392])
    found = forecaster.update(series[100:200], x[100:200]).predict([1, 2], x[["b", "a"]][380:])
    assert forecaster.fit_ is fit and found.equals(expected)
