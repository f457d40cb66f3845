"""Rolling origins, and their scores."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bctx_fast as bx

MODEL = bx.BCTAR(2, 3)


@pytest.mark.parametrize("model", [MODEL, bx.BCTVolatility(2), bx.AutoBCTAR(), bx.BCTForest(trees=2)], ids=repr)
@pytest.mark.parametrize("options", [{}, {"retrain_every": 14}, {"window": 320}, {"calibrate": True}], ids=str)
def test_each_forecast_is_what_the_fit_would_have_given(model, options, dated):
    run = bx.backtest(model, dated, 360, horizon=3, every=7, paths=20_000, **options)
    assert list(run.step(3).index) == list(dated.index[362::7]) and run.step(1) is run
    assert_array_equal(run.step(2).actual, dated.iloc[361:399:7])
    assert_allclose(run.cumulative().actual, dated.rolling(3).sum().iloc[362::7])
    for number in (0, 3):
        origin = 360 + 7 * number
        trained = origin if "window" in options else origin - 7 * (number % 2) if "retrain_every" in options else 360
        fit = model.fit(dated[trained - options.get("window", trained) : trained]).update(dated[trained:origin])
        ahead = fit.forecast(3, paths=40_000, calibrate="calibrate" in options)
        assert (run.mean[number], run.quantile(0.05)[number]) == pytest.approx(
            (ahead.mean[0], ahead.quantile(0.05)[0]), rel=1e-4
        )
        assert run.expected_shortfall(0.05)[number] == pytest.approx(ahead.expected_shortfall(0.05)[0], rel=1e-4)
        for later, own in ((run.step(3), ahead), (run.cumulative(), ahead.cumulative())):
            found = [later.mean, later.volatility, later.quantile(0.07), later.expected_shortfall(0.06)]
            expected = [own.mean, own.volatility, own.quantile(0.07), own.expected_shortfall(0.06)]
            assert np.array(found)[:, number] == pytest.approx(np.array(expected)[:, 2], abs=0.06 * own.volatility[2])
            assert later.log_density[number] == pytest.approx(own.log_density(later.actual[number])[2], abs=0.15)


ENTRANTS = [
    MODEL,
    bx.baselines.GARCH(o=1),
    bx.baselines.EWMA(),
    bx.baselines.HAR(),
    bx.baselines.HistoricalSimulation(50),
    lambda h, n: h[-n:],
]


@settings(max_examples=20)
@given(st.sampled_from(ENTRANTS), st.integers(372, 395), st.sampled_from([{}, {"window": 200, "retrain_every": 9}]))
def test_no_forecast_sees_a_later_value(model, at, options):
    y = bx.simulate("arch_b", 400, seed=0)
    before, after = (
        bx.backtest(model, y + bump * (np.arange(400) >= at), 370, horizon=3, paths=200, **options) for bump in (0, 3)
    )

    def moments(run, h):
        return run.step(h).to_frame().filter(["mean", "variance"]).to_numpy()

    for h in (1, 3):
        assert_allclose(moments(before, h)[: at - 369], moments(after, h)[: at - 369], atol=1e-12)
    assert not np.array_equal(moments(before, 3), moments(after, 3))


def test_results_do_not_depend_on_the_threads_and_keep_no_paths():
    y = bx.simulate("sim1", 900, seed=0)
    one, two = (bx.backtest(MODEL, y, 300, horizon=2, paths=4000, n_jobs=n) for n in (1, 2))
    assert one.scores().equals(two.scores()) and len(pickle.dumps(one)) < 599 * 4000


@pytest.mark.filterwarnings("ignore:.*missing")
def test_gaps_symbols_and_many_series(y):
    months = pd.Series(y, pd.date_range("1980-01-01", periods=400, freq="MS"))
    run = bx.backtest(MODEL, months.drop(months.index[390]), -20, horizon=2, paths=200)
    assert len(run.actual) == 19 and list(run.step(2).index[np.isnan(run.step(2).actual)]) == [months.index[390]]
    assert np.isfinite(run.scores().to_numpy()).all()
    assert bx.backtest(bx.BCT(2), "abc" * 50, horizon=3, paths=200).step(3).log_score > -6
    many = bx.backtest(MODEL, {"a": y, "b": -y}, -60, horizon=5, paths=200)
    assert many.scores().shape == (10, 7) and many.var_test(0.1, cumulative=True)["n"].tolist() == [12, 12]


def test_sizes_that_do_not_fit_are_refused_with_the_sizes(y):
    for cause, options in {
        "horizon is 300, but only 200 of the 400": {"horizon": 300},
        "window is 250, but only 200 of the 400": {"window": 250},
        "every must be at least 1": {"every": 0},
        "look ahead": {"horizon": 2, "context": y},
    }.items():
        with pytest.raises(bx.InputError, match=cause):
            bx.backtest(MODEL, y, **options)


def test_scores_have_their_closed_forms(y):
    walk = pd.Series(y.cumsum(), pd.period_range("1990Q1", periods=400, freq="Q"))
    run = bx.backtest(bx.baselines.Naive(), walk, 300, horizon=4, paths=8000)
    unit = np.sqrt(np.mean(y[1:300] ** 2))
    for each, deviation, tolerance in (
        (run, unit, 1e-6),
        (run.step(4), 2 * unit, 0.01),
        (run.cumulative(), 30**0.5 * unit, 0.01),
    ):
        miss = each.actual - each.mean
        z = miss / deviation
        crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        gap = miss - deviation * stats.norm.ppf(0.1)
        assert each.losses("crps") == pytest.approx(crps, rel=tolerance)
        assert each.losses("pinball", q=0.1) == pytest.approx(
            np.maximum(0.1 * gap, -0.9 * gap), abs=3 * tolerance * deviation
        )
        assert each.losses("qlike").mean() == pytest.approx(np.mean(np.log(deviation**2) + z**2), abs=tolerance)
        # A simulated density needs paths near the value.
        errors = (each.losses("log") + stats.norm.logpdf(miss, 0, deviation))[np.abs(z) < 2]
        assert len(errors) > 50 and np.abs(errors).mean() < 10 * tolerance
    first, miss = run.scores().loc[1], y[300:397]
    expected = [
        np.mean(miss**2),
        np.abs(miss).mean(),
        np.abs(miss).mean() / walk[:300].diff(4).abs().mean(),
        np.mean(np.abs(miss) < 1.6449 * unit),
    ]
    assert first[["mse", "mae", "mase", "coverage_90"]].tolist() == pytest.approx(expected)
    realised = pd.Series(np.arange(400.0), walk.index)
    assert run.losses("qlike", realised=realised) == pytest.approx(np.log(unit**2) + np.arange(300, 397) / unit**2)


def test_the_crps_of_a_mixture_is_its_integral(y):
    ahead, run = bx.BCTVolatility().fit(y[:-1]).forecast(), bx.backtest(bx.BCTVolatility(), y, -1)
    sides = ((-np.inf, y[-1], 0), (y[-1], np.inf, 1))
    area = sum(integrate.quad(lambda x, step=step: (ahead._cdf(x)[0] - step) ** 2, a, b)[0] for a, b, step in sides)
    assert run.losses("crps")[0] == pytest.approx(area, rel=1e-4)


def test_calibration_of_later_steps_does_not_see_the_first_of_them(y):
    changed = np.append(y[:380], y[380:] - 9)
    before, after = (bx.backtest(MODEL, each, 370, horizon=3, calibrate=True) for each in (y, changed))
    assert_array_equal(before.step(3).quantile(0.01)[:11], after.step(3).quantile(0.01)[:11])
    assert before.step(3).quantile(0.01)[11] != after.step(3).quantile(0.01)[11]
