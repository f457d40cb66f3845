"""Forecasts and backtests summarise simulated paths in one way."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bctx_fast as bx
from bctx_fast.distributions.noise import Noise
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.path_statistics import fenced_moments, sample_quantiles, tail_means

HORIZON, PATHS = 4, 400


def naive_moments(means, variances, least_variance):
    distances = (means - np.sort(means)[len(means) // 2]) ** 2 + variances
    included = distances <= 36 * max(np.sort(distances)[int(0.95 * len(means))], least_variance)
    return means[included].mean(), means[included].var() + variances[included].mean(), included


def naive_quantile(draws, q):
    beyond = min(q, 1 - q) * len(draws)
    half_width = max(min(2.5 * beyond**0.5, beyond / 4), 1)
    weights = np.maximum(half_width - np.abs(np.arange(len(draws)) - q * (len(draws) - 1)), 0)
    return np.average(np.sort(draws), weights=weights)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    paths=st.sampled_from([1, 2, 37, 500]),
    df=st.sampled_from([1, 3, 50]),
    variance=st.sampled_from([0.0, 1.0]),
    least_variance=st.sampled_from([0.0, 30.0]),
)
def test_the_statistics_follow_their_definitions(seed, paths, df, variance, least_variance):
    rng = np.random.default_rng(seed)
    draws = 100 + rng.standard_t(df, (3, paths))
    variances = variance * rng.standard_t(df, draws.shape) ** 2
    levels = np.array([0.001, 0.05, 0.5, 0.9])
    ordered = np.sort(draws, axis=1)
    moments = fenced_moments(draws, variances, lambda: least_variance)
    quantiles = sample_quantiles(ordered, levels, False)
    tails = tail_means(draws, ordered, moments.included, levels, quantiles)
    for step, row in enumerate(draws):
        mean, spread, included = naive_moments(row, variances[step], least_variance)
        assert_array_equal(moments.included[step], included)
        assert (moments.mean[step], moments.variance[step]) == pytest.approx((mean, spread), rel=1e-9, abs=1e-12)
        assert_allclose(quantiles[step], [naive_quantile(row, q) for q in levels], 1e-12)
        shortfalls = np.minimum(row[included, None] - quantiles[step], 0).mean(axis=0)
        assert_allclose(tails[step], quantiles[step] + shortfalls / levels, 1e-9)


def test_a_function_is_scored_on_all_its_draws():
    """Most draws are 0, as for intermittent demand. The rest are outcomes, and not explosions."""
    draws = np.append(np.zeros(195), [-40.0, 3, 5, 8, 60])
    run = bx.backtest(lambda history, horizon: np.tile(draws[:, None], horizon), np.arange(12.0), -2, horizon=2)
    for step in (run, run.step(2)):
        assert (step.mean[0], step.variance[0]) == pytest.approx((draws.mean(), draws.var()))
        crps = np.abs(draws - step.actual[0]).mean() - np.abs(draws[:, None] - draws).mean() / 2
        assert step.losses("crps")[0] == pytest.approx(crps)


@pytest.fixture
def same_paths(monkeypatch):
    """Every origin of a backtest draws the random numbers of `forecast(seed=0)`."""

    def noise_at(shared, origin, turn, reused):
        return Noise(PATHS, HORIZON, 0, shared.sorted_pits_at(origin))

    monkeypatch.setattr("bctx_fast.evaluation.walks._noise_at", noise_at)


def assert_same_figures(run, number, forecast, step, moments=True):
    def figures(predictions):
        found = [*predictions.quantile([0.01, 0.25, 0.5, 0.95]), predictions.expected_shortfall(0.025)]
        return np.array([*found, predictions.mean, predictions.variance] if moments else found)

    assert_allclose(figures(run)[:, number], figures(forecast)[:, step - 1], 1e-7, 1e-9)


@pytest.mark.parametrize(
    ("model", "calibrate"),
    [(bx.BCTAR(2, 3), False), (bx.BCTAR(2, 3), True), (bx.BCTVolatility(2), False), (bx.BCTForest(trees=2), False)],
    ids=repr,
)
def test_a_step_of_a_backtest_is_the_forecast_from_its_origin(model, calibrate, y, same_paths):
    run = bx.backtest(model, y, 380, horizon=HORIZON, every=9, paths=PATHS, calibrate=calibrate)
    for number, origin in enumerate((380, 389)):
        fit = model.fit(y[:380])
        if origin > 380:
            fit.update(y[380:origin])
        forecast = fit.forecast(HORIZON, paths=PATHS, calibrate=calibrate)
        log_densities = forecast.log_density(y[origin : origin + HORIZON])
        for step in range(2, HORIZON + 1):
            assert_same_figures(run.step(step), number, forecast, step)
            assert run.step(step).log_density[number] == pytest.approx(log_densities[step - 1])
        assert_same_figures(run.cumulative(), number, forecast.cumulative(), HORIZON)


def test_both_leave_out_the_same_explosive_paths(y, same_paths, monkeypatch):
    simulate = Tracker.simulate

    def with_explosions(tracker, request, noise, store):
        simulate(tracker, request, noise, store)
        for values in (store.paths.samples, store.paths.parameters["loc"]):
            values[-1, :3] = [-1e100, -1e4, 1e9]

    monkeypatch.setattr(Tracker, "simulate", with_explosions)
    model = bx.BCTAR(2, 3)
    forecast = model.fit(y[:390]).forecast(HORIZON, paths=PATHS)
    assert forecast.explosive[-1] == pytest.approx(3 / PATHS)
    run = bx.backtest(model, y, 390, horizon=HORIZON, paths=PATHS)
    assert_same_figures(run.step(HORIZON), 0, forecast, HORIZON)
    assert_same_figures(run.cumulative(), 0, forecast.cumulative(), HORIZON)


def test_a_step_of_symbols_is_the_forecast_from_its_origin(y, same_paths):
    symbols = np.array([0, 1, 5])[np.digitize(y, np.quantile(y, [0.02, 0.6]))]
    run = bx.backtest(bx.BCT(2), symbols, 390, horizon=HORIZON, paths=PATHS).step(3)
    forecast = bx.BCT(2).fit(symbols[:390]).forecast(HORIZON, paths=PATHS)
    assert_same_figures(run, 0, forecast, 3)
    support, p = np.array([0, 1, 5]), forecast.probabilities[2]
    crps = p @ np.abs(support - symbols[392]) - p @ np.abs(support[:, None] - support) @ p / 2
    assert (run.losses("crps")[0], run.pit[0]) == pytest.approx((crps, p[support <= symbols[392]].sum()))


@pytest.fixture
def dying_demand():
    """Sales that fall to nothing, where the simulated medians lie on either side of 0."""
    sales = np.random.default_rng(0).poisson(np.maximum(np.linspace(30, -12, 120), 0.02))
    return pd.Series(sales.astype(float), pd.date_range("2010-01-01", periods=120, freq="MS"))


def test_the_floor_holds_at_every_step_of_a_backtest(dying_demand, same_paths):
    run = bx.backtest(bx.AutoBCTAR(), dying_demand, 90, horizon=HORIZON, paths=PATHS)
    steps = [run.step(step) for step in range(1, HORIZON + 1)]
    for step in steps:
        assert step.quantile(0.01).min() == 0 <= step.median.min()
    forecast = bx.AutoBCTAR().fit(dying_demand[:90]).update(dying_demand[90:105]).forecast(HORIZON, paths=PATHS)
    for step in range(1, HORIZON + 1):
        assert_same_figures(run.step(step), 15, forecast, step, moments=False)


def test_the_floor_ends_with_the_first_negative_value(dying_demand):
    dying_demand.iloc[100:] = -5.0
    run = bx.backtest(bx.AutoBCTAR(), dying_demand, 90, horizon=2, paths=PATHS)
    for step in (run, run.step(2)):
        assert step.median[:11].min() >= 0 > step.median[-1]
