"""select and AutoBCTAR, as users meet them."""

import numpy as np
import pytest

import bctx_fast as bx
from bctx_fast.models.auto_average import thin
from bctx_fast.reproduce.peers import LinearAR


def test_the_search_finds_sim1(paper_series):
    model = bx.BCTAR(intercept=False, prior=bx.NormalInverseGamma(0.1, 0.1))
    found = bx.select(model, paper_series("sim1"), grid=[-0.1, -0.05, 0, 0.05, 0.1])
    assert (found.best.order, found.best.thresholds) == (2, (0.0,))
    assert found.fit.log_evidence == pytest.approx(-211.7375902995182, rel=1e-9)
    assert list(found.table.columns) == ["order", "thresholds", "log_evidence", "posterior"]
    assert found.table["posterior"].sum() == pytest.approx(1)


def test_repeated_grid_values_are_tried_once(y):
    assert len(bx.select(bx.BCTAR(), (2 * y).round(), [1]).table) == 3
    assert len(bx.select(bx.BCTAR(), y, [1, 1], [0.1, 0, 0.1]).table) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid": 1000, "n_thresholds": 3}, "830,835,000 candidates.*coarser grid"),
        ({"grid": [0.0], "n_thresholds": 2}, "1 distinct"),
        ({"grid": [np.nan]}, "finite"),
        ({"orders": []}, "empty"),
        ({"orders": [500]}, "limit"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"executor": "dask"}, "executor must"),
    ],
)
def test_a_bad_search_is_refused(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        bx.select(bx.BCTAR(), y, **options)


def test_auto_beats_a_linear_model_where_there_are_states_and_matches_it_elsewhere():
    for process, most in (("sim1", 0.95), ({"": {"ar": [0.5, -0.3]}}, 1.02)):
        series = [bx.simulate(process, 600, seed) for seed in range(100, 106)]
        linear = np.mean([bx.backtest(LinearAR(), y).mse for y in series])
        assert np.mean([bx.backtest(bx.AutoBCTAR(), y).mse for y in series]) < most * linear


def test_auto_differences_a_trend_and_forecasts_in_the_users_units():
    moves = 0.5 + bx.simulate("sim1", 500, seed=0)
    fit = bx.AutoBCTAR().fit(levels := 1000 + moves.cumsum())
    assert "differences" in fit.candidates()["base"][0]
    assert fit.forecast(20).mean[-1] == pytest.approx(levels[-1] + 20 * moves.mean(), abs=1.5)
    assert fit.residuals().std() == pytest.approx(1, abs=0.1)


def test_auto_finds_a_season(rng):
    y = np.tile(3 * rng.normal(size=12), 21) + 0.2 * rng.normal(size=252)
    assert bx.AutoBCTAR().fit(y[:240]).forecast(12).mean == pytest.approx(y[240:], abs=0.9)


def test_auto_updates_as_it_backtests_and_is_free_of_scale(y):
    fit, run = bx.AutoBCTAR().fit(y[:300]), bx.backtest(bx.AutoBCTAR(), y, 300)
    assert bx.AutoBCTAR().fit(2.0**40 * y[:300]).forecast().mean == pytest.approx(2.0**40 * fit.forecast().mean)
    before = fit.log_evidence
    assert fit.update(y[300:-1]).forecast().mean[0] == pytest.approx(run.mean[-1])
    assert fit.update(y[-1]).log_evidence - before == pytest.approx(run.log_score)


@pytest.mark.parametrize(
    "y",
    [
        np.arange(40.0),
        np.arange(40) % 2,
        [1, 3, 2, 5, 4, 6, 5, 8],
        np.r_[np.zeros(60), 1],
        1e9 + np.arange(99.0) ** 0.5,
    ],
)
def test_auto_survives_awkward_series(y):
    assert np.isfinite(bx.AutoBCTAR().fit(y).forecast(3).interval(0.9)).all()


def test_thinning_keeps_heavy_candidates_and_the_total_weight():
    weights = np.r_[0.5, 0.2, np.full(300, 0.001)]
    kept, log_chances = thin(weights, 12)
    assert len(kept) == 12
    assert weights[kept] / np.exp(log_chances) == pytest.approx([0.5, 0.2] + [0.03] * 10)
