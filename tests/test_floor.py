"""While a series has never been negative, AutoBCTAR and forests floor its quantiles and paths at 0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bctx_fast as bx

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODELS = [bx.AutoBCTAR(), bx.BCTForest(), bx.BCTForest(bx.BCTAR(1))]
each_model = pytest.mark.parametrize("model", MODELS, ids=["auto", "forest", "forest of BCTAR"])


@pytest.fixture
def solar(rng):
    """Hourly output, which is 0 at night. It ends at midnight."""
    hours = np.arange(30 * 24)
    sun = np.sin((hours % 24 - 6) * np.pi / 12).round(9).clip(0)
    return pd.Series(sun * rng.uniform(100, 500, len(hours)), pd.date_range("2024-06-01", periods=len(hours), freq="h"))


@each_model
def test_a_forecast_is_floored_and_keeps_a_density_below(model, solar):
    fit = model.fit(solar)
    forecast = fit.forecast(12, paths=400)
    assert forecast.quantile(0.001)[0] == forecast.samples.min() == 0
    assert forecast.mean.min() >= 0 >= forecast.expected_shortfall(0.05).max()
    assert np.isfinite(forecast.log_density(-1.0)).all()
    assert_allclose(forecast.cumulative().samples, forecast.samples.cumsum(axis=1))
    assert fit.forecast(1).samples.min() == fit.simulate(100, seed=0).min() == 0


@each_model
def test_the_first_negative_value_lifts_the_floor_for_good(model, solar, tmp_path):
    model.fit(solar).update([0.0]).save(tmp_path / "floored.bctx")
    fit = bx.load(tmp_path / "floored.bctx")
    assert fit.forecast().quantile(0.001) == 0
    fit.update(-5000.0).update(np.zeros(2)).save(tmp_path / "lifted.bctx")
    assert bx.load(tmp_path / "lifted.bctx").forecast().quantile(0.001) < 0
    solar.iloc[0] = -1.0
    assert model.fit(solar).forecast().quantile(0.001) < 0


@each_model
@pytest.mark.parametrize("refit_every", [1, 7])
def test_a_backtest_lifts_the_floor_only_after_the_negative_value(model, solar, refit_every):
    start = len(solar) - 48
    solar.iloc[start + 24] = -1.0
    run = bx.backtest(model, solar, start, horizon=2, paths=400, refit_every=refit_every)
    for step in (run, run.step(2), run.cumulative()):
        lowest = step.quantile(0.001)
        assert lowest[:25].min() == 0 > lowest[25]
    assert np.isfinite(run.log_density).all()


def test_each_series_of_a_pooled_forest_has_its_own_floor(solar, rng):
    panel = pd.DataFrame({name: solar * rng.uniform(0.5, 1.5, len(solar)) for name in "abc"})
    panel.iloc[-24, 1] = -1.0
    model = bx.Pooled(bx.BCTForest(depth=0))
    fit = model.fit(panel[:-48])
    assert fit.forecast(3, paths=400)["b"].samples.min() == 0
    fit.update(panel[-48:])
    forecasts = fit.forecast(3, paths=400)
    assert forecasts["a"].samples.min() == 0 > forecasts["b"].samples.min()
    assert list(np.sign(fit.forecast(1).to_frame()["lower"])) == [0, -1, 0]
    runs = bx.backtest(model, panel, -26, horizon=2, paths=400)
    for step in (1, 2):
        lowest = runs["b"].step(step).quantile(0.001)
        assert lowest[:3].min() == runs["a"].step(step).quantile(0.001).min() == 0 > lowest[3]


def test_exog_keeps_the_floor(solar, rng):
    fit = bx.AutoBCTAR().fit(solar, exog=rng.normal(size=len(solar)))
    assert fit.forecast(exog=[0.0]).quantile(0.001) == 0


def test_the_shortfall_and_the_crps_are_those_of_the_floored_quantiles(solar):
    solar.iloc[-1] = -20.0
    run = bx.backtest(bx.BCTForest(depth=0), solar, -24)
    levels = (np.arange(1000) + 0.5) / 1000
    quantiles = run.quantile(levels)
    pinball = (run.actual - quantiles) * (levels[:, None] - (run.actual < quantiles))
    assert_allclose(run.losses("crps"), 2 * pinball.mean(axis=0), rtol=0.01)
    assert_allclose(-run.expected_shortfall(0.4), quantiles[:400].mean(axis=0), atol=0.2)


def test_levels_are_floored_after_differences_and_not_after_logs(solar):
    meter = solar.cumsum()
    readings = bx.BCTForest().fit(meter, transform="diff").forecast(4, paths=400).levels()
    assert readings.quantile(0.001)[0] == readings.samples.min() == meter.iloc[-1]
    run = bx.backtest(bx.BCTForest(), meter, -4, horizon=2, paths=400, transform="diff").levels()
    assert_array_equal(run.step(2).quantile(0.001), meter.iloc[-5:-2])
    assert bx.BCTForest().fit(1 + solar / 500, transform="log").forecast(4, paths=400).levels().samples.min() < 1
