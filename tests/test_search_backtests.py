"""Searches on ticks, and backtests of a search."""

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx

AXES = {"orders": [1, 2], "grid": 5}


@pytest.fixture(scope="module")
def y():
    return bx.simulate("sim1", 400, seed=0)


def tick_changes(n=3000, seed=0):
    """Nine in ten are 0, and the others are whole cents but for rounding."""
    steps = np.random.default_rng(seed).choice([-2, -1, 0, 1, 2], n, p=[0.01, 0.04, 0.9, 0.04, 0.01])
    return np.diff((5000 + steps.cumsum()) / 100)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("grid", [1000, None])
def test_ticks_are_split_between_their_distinct_values(grid, unit):
    with pytest.warns(UserWarning, match="tries 4 thresholds midway"):
        found = bx.select(bx.BCTAR(), unit * tick_changes(), orders=1, grid=grid)
    np.testing.assert_allclose(found.grid, unit * np.array([-0.015, -0.005, 0.005, 0.015]))
    assert len(found.table) == 4


def test_a_small_grid_keeps_the_splits_beside_the_commonest_value():
    rng = np.random.default_rng(0)
    values = np.where(rng.random(3000) < 0.9, 0.0, rng.standard_normal(3000))
    with pytest.warns(UserWarning, match="tries 8 thresholds"):
        grid = bx.select(bx.BCTAR(), values, orders=1, grid=8).grid
    assert {values[values < 0].max() / 2, values[values > 0].min() / 2} < set(grid)


def test_a_pooled_search_of_ticks_fits_the_candidate_that_it_scored():
    changes = tick_changes().round(2)
    with pytest.warns(UserWarning, match="tries 4 thresholds midway"):
        found = bx.select(bx.Pooled(bx.BCTAR()), {"a": changes, "b": 4 * changes}, orders=1, grid=1000)
    assert found.fit.log_evidence == pytest.approx(found.table["log_evidence"].iloc[0])


@pytest.mark.parametrize("method", ["average", "map"])
def test_each_forecast_is_that_of_a_search_of_the_values_before_it(y, method):
    run = bx.backtest(bx.select(bx.BCTAR(), y, **AXES), y, 100, method, every=100, retrain_every=100)
    for origin, mean, density in zip(run.index, run.mean, run.log_density, strict=True):
        forecast = bx.select(bx.BCTAR(), y[:origin], **AXES).forecast(method=method)
        assert mean == pytest.approx(forecast.mean[0])
        assert density == pytest.approx(forecast.log_density(y[origin])[0], abs=1e-5)


def test_later_values_move_the_weights_of_the_candidates(y):
    model = bx.BCTAR(prior=bx.NormalInverseGamma(1.0, 1.0))
    axes = {"orders": [1, 2], "grid": [-0.02, 0.0, 0.02]}
    run = bx.backtest(bx.select(model, y, **axes), y, 60)
    assert run.mean[-1] == pytest.approx(bx.select(model, y[:-1], **axes).forecast().mean[0])


@pytest.mark.parametrize("pooled", [False, True])
def test_what_the_selection_saw_does_not_matter(y, pooled):
    model = bx.Pooled(bx.BCTAR()) if pooled else bx.BCTAR()
    panel = pd.DataFrame({"a": y, "b": bx.simulate("sim1", 400, seed=1)})
    changed = panel.copy()
    changed.iloc[301:] = np.random.default_rng(0).standard_normal((99, 2))
    runs = [bx.backtest(bx.select(model, data, **AXES), data, 300) for data in (panel, changed)]
    np.testing.assert_array_equal(runs[0]["a"].mean[:2], runs[1]["a"].mean[:2])
    if pooled:
        best = bx.select(model, panel[:300], **AXES).best
        np.testing.assert_allclose(runs[0]["a"].mean, bx.backtest(best, panel, 300)["a"].mean)


def test_a_selection_races_and_reports(y, tmp_path):
    prices = np.exp(y.cumsum() / 100)
    found = bx.select(bx.BCTAR(), prices, orders=iter([1, 2]), grid=3, transform="logreturn")
    run = bx.backtest(found, prices, 300, horizon=2, paths=200)
    np.testing.assert_allclose(run.actual, y[300:-1] / 100)
    run.report(tmp_path / "run.html")
    assert "orders=[1, 2]" in (tmp_path / "run.html").read_text()

    models = {"search": found, "naive": bx.baselines.Naive()}
    np.testing.assert_array_equal(
        bx.race(models, prices, 300, transform="logreturn").runs["search"].mean[:-1], run.mean
    )
    with pytest.warns(UserWarning, match="The search had transform='logreturn'"):
        bx.race(models, prices, 300)


def test_a_search_of_symbols_is_backtested(y):
    symbols = np.where(y > 0, "up", "down")
    run = bx.backtest(bx.select(bx.BCT(), symbols, depths=[1, 3]), symbols, 300)
    expected = bx.select(bx.BCT(), symbols[:-1], depths=[1, 3]).forecast().probabilities[0]
    np.testing.assert_allclose(run.probabilities[-1], expected)


def test_a_search_that_cannot_be_repeated_is_refused(y):
    with pytest.raises(bx.InputError, match="had exog"):
        bx.backtest(bx.select(bx.BCTAR(), y, exog=np.cos(np.arange(400)), **AXES), y)
    panel = pd.DataFrame({"a": y, "b": y[::-1]})
    with pytest.raises(bx.InputError, match="cannot repeat the search of a BCTVAR"):
        bx.backtest(bx.select(bx.BCTVAR(), panel, **AXES), panel)
