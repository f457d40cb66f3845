"""Backtests and races of values that have a probability of their own."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import bctx_fast as bx
from tests.test_likelihoods import BASES, sample, trade_prices


@pytest.mark.parametrize("base", BASES)
def test_pits_are_uniform_and_the_same_each_time(base, rng):
    y = sample(base, rng, 2000)
    run = bx.backtest(bx.BCTForest(base), y, 1400, horizon=2, paths=256)
    for step in (run, run.step(2)):
        assert stats.kstest(step.pit, "uniform").statistic < 0.07
    assert_array_equal(bx.backtest(bx.BCTForest(base), y[:1700], 1400).pit, run.pit[:300])


def test_a_change_at_the_end_of_its_interval_is_inside_it_whatever_its_rounding(rng):
    prices = trade_prices(rng, 1500)
    rough = bx.backtest(bx.BCTForest("ticks"), prices, -200, transform="diff", horizon=3, paths=128)
    exact = bx.backtest(bx.BCTForest("ticks"), np.round(100 * prices), -200, transform="diff", horizon=3, paths=128)
    assert (rough.actual != rough.actual.round(2)).any()
    assert_array_equal(rough.scores()["coverage_90"], exact.scores()["coverage_90"])
    assert rough.levels().pit == pytest.approx(exact.pit)
    assert_array_equal(rough.levels().scores()["coverage_90"], exact.levels().scores()["coverage_90"])
    assert rough.cumulative().pit == pytest.approx(exact.cumulative().pit)


@pytest.mark.parametrize("base", BASES)
def test_a_race_ranks_no_probability_against_a_density(base, rng):
    models = {"forest": bx.BCTForest(base), "root": bx.BCTForest(base, depth=0), "t": bx.BCTAR()}
    with pytest.warns(UserWarning, match="log score of 't' is left out"):
        table = bx.race(models, sample(base, rng, 800), 600)
    assert table.scores["log_score"].isna().tolist() == [False, False, True]
    assert table.scores["crps"].notna().all()
    with pytest.warns(UserWarning, match="took no part"):
        assert set(table.diebold_mariano("log").index) == {"forest", "root"}
    forest = table.runs["forest"]
    student = table.runs["t"]
    for pair in ((forest, student), (forest.to_frame(), student.to_frame())):
        with pytest.raises(bx.InputError, match="against a density"):
            bx.diebold_mariano(*pair)
    assert np.isfinite(bx.diebold_mariano(forest, student, "crps").statistic)


def test_amounts_with_no_zero_have_densities_like_any_other_model(rng):
    table = bx.race({"forest": bx.BCTForest("positive"), "t": bx.BCTAR()}, rng.gamma(2, 1, 800), 600)
    assert table.scores["log_score"]["forest"] > table.scores["log_score"]["t"]


def test_calibration_leaves_a_sound_forecast_of_zeros_nearly_as_it_was(rng):
    y = sample("positive", rng)
    plain = bx.backtest(bx.BCTForest("positive"), y, 1200)
    calibrated = bx.backtest(bx.BCTForest("positive"), y, 1200, calibrate=True)
    assert np.mean(calibrated.quantile(0.05) == 0) > 0.95
    assert calibrated.median.mean() == pytest.approx(plain.median.mean(), rel=0.1)
    assert stats.kstest(calibrated.pit, "uniform").statistic < 0.1


def test_a_change_off_the_grid_has_the_pit_of_the_nearest_tick(rng):
    on_grid = rng.choice([-1.0, 0.0, 1.0], 700, p=[0.1, 0.8, 0.1])
    off_grid = on_grid.copy()
    off_grid[600::3] -= 0.3
    model = bx.BCTForest("ticks", depth=0)
    found = bx.backtest(model, off_grid, 600, horizon=2, paths=128)
    expected = bx.backtest(model, on_grid, 600, horizon=2, paths=128)
    assert_array_equal(found.by_step("pit"), expected.by_step("pit"))


def test_levels_of_amounts_have_atoms_where_they_stand_still(rng):
    meter = 100 + np.cumsum((rng.random(800) < 0.5) * rng.gamma(4, 1, 800))
    run = bx.backtest(bx.BCTForest("positive", depth=0), meter, 700, transform="diff", horizon=2, paths=128)
    assert run.levels().pit == pytest.approx(run.pit)
    assert run.levels().step(2).to_frame().attrs["atoms"] == np.sum(run.cumulative().actual == 0) > 0


def test_a_sum_of_amounts_has_its_density_when_its_last_step_is_0(rng):
    """Two gammas of shape 4 and two zeros add up to a gamma of shape 8."""
    y = rng.gamma(4, 1, 1200) * (np.arange(1200) % 4 < 2)
    sums = bx.backtest(bx.BCTForest("positive"), y, 1000, horizon=4, every=4, paths=400).cumulative()
    assert sums.log_density.mean() == pytest.approx(stats.gamma(8).logpdf(sums.actual).mean(), abs=0.15)
    ahead = bx.BCTForest("positive").fit(y).forecast(4).cumulative()
    assert ahead.log_density(8.0)[1:] == pytest.approx(stats.gamma(8).logpdf(8.0), abs=0.2)
    meter = bx.backtest(bx.BCTForest("positive"), y.cumsum(), 1000, transform="diff", horizon=4, every=4, levels=True)
    assert meter.step(4).log_density.mean() == pytest.approx(sums.log_density.mean(), abs=0.1)
