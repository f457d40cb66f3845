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
    series, model = pd.Series(y, pd.period_range("1990-01", periods=400, freq="M")), bx.BCTAR()
    forecaster = BCTForecaster(model).fit(series[:300]).update(series[290:350], update_params=False)
    stale = bx.backtest(model, y, 300, refit_every=100)
    assert forecaster.predict([1]).iloc[0] == pytest.approx(stale.mean[50])
    expected = model.fit(y[:300]).update(y[300:]).forecast(3)
    assert forecaster.update(series[350:]).predict([1, 3]).to_numpy() == pytest.approx(expected.mean[[0, 2]])
    assert forecaster.predict_interval([1, 2, 3], coverage=0.8).to_numpy() == pytest.approx(
        np.transpose(expected.interval(0.8))
    )
    assert BCTForecaster().fit(series).predict([1]).iloc[0] == pytest.approx(bx.AutoBCTAR().fit(y).forecast().mean[0])
