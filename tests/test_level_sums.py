"""Forecasts of the running sums of levels, such as the rest of a day's volume."""

import numpy as np
import pytest

import bctx_fast as bx

pytestmark = pytest.mark.filterwarnings("ignore:.*missing")


def prices(n=304):
    return 50 * np.exp(0.02 * np.random.default_rng(0).standard_normal(n).cumsum())


@pytest.mark.parametrize("gap", [0, 5])
@pytest.mark.parametrize("transform", ["diff", "log", "logreturn", "return"])
def test_sums_of_levels_are_those_of_the_paths_and_of_the_backtest(transform, gap):
    y = prices()
    y[300 - gap : 300] = np.nan
    fit = bx.BCTAR().fit(y[:290], transform=transform)
    fit.update(y[290:300])
    levels = fit.forecast(4, paths=20_000).levels()
    sums = levels.cumulative()
    draws = levels.samples.cumsum(axis=1)
    tolerance = 0.05 * draws.std(axis=0)

    np.testing.assert_allclose(sums.samples, draws)
    assert (np.abs(sums.mean - draws.mean(axis=0)) < tolerance).all()
    assert (np.abs(sums.quantile(0.9) - np.quantile(draws, 0.9, axis=0)) < tolerance).all()
    np.testing.assert_allclose(sums.variance, draws.var(axis=0), rtol=0.03)
    assert sums.quantile(0.1)[0] == levels.quantile(0.1)[0]
    assert (sums.standard_error("median")[1:] > 0).all()

    run = bx.backtest(bx.BCTAR(), y, 300, horizon=4, transform=transform, paths=20_000, levels=True).cumulative()
    assert sums.log_density(y[300:].cumsum())[-1] == pytest.approx(run.log_density[0], abs=0.1)


def test_the_floor_of_sums_of_negative_levels_falls_with_them():
    rising = np.random.default_rng(0).exponential(size=400).cumsum() - 1000
    levels = bx.BCTForest().fit(rising, transform="diff").forecast(3).levels()
    np.testing.assert_allclose(levels.cumulative().mean, levels.mean.cumsum(), atol=0.1)


def test_a_last_level_of_0_is_not_taken_for_sums():
    y = prices() - prices()[-1]
    levels = bx.BCTAR().fit(y, transform="diff").forecast(3).levels()
    assert "median" in levels.to_frame()
    np.testing.assert_allclose(levels.cumulative().samples, levels.samples.cumsum(axis=1))


def test_sums_are_not_summed_again_and_sums_of_logs_have_no_levels():
    ahead = bx.BCTAR().fit(prices(), transform="log").forecast(3)
    sums = ahead.levels().cumulative()
    np.testing.assert_array_equal(sums.levels().mean, sums.mean)
    assert np.isneginf(sums.log_density(-1.0)).all()
    with pytest.raises(bx.InputError, match="already of running sums"):
        sums.cumulative()
    with pytest.raises(bx.InputError, match=r"use levels\(\).cumulative\(\)"):
        ahead.cumulative().levels()
