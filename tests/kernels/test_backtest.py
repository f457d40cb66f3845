import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bctx_fast as bx
from bctx_fast.evaluation.coverage import var_test

METHODS = st.sampled_from(["average", "map"])
pytestmark = pytest.mark.filterwarnings("ignore:The thresholds")


@pytest.mark.parametrize("method", ["average", "map"])
@pytest.mark.parametrize("model", [bx.BCTAR(beta=0.3), bx.BCTAR(3, 2, [-0.2, 0.2]), bx.BCTARCH(1, 2), bx.BCT(4)])
def test_a_backtest_is_forecast_then_update(model, method, y):
    y = (y > 0).astype(int) if isinstance(model, bx.BCT) else y
    run, fit = bx.backtest(model, y[:140], 100, method), model.fit(y[:100])
    quantiles, shortfalls = run.quantile(0.1), run.expected_shortfall(0.05)
    for t, value in enumerate(y[100:140]):
        f = fit.forecast(method=method)
        expected = np.r_[f.mean, f.variance, f.log_density(value), f.quantile(0.1), f.expected_shortfall(0.05)]
        assert (
            run.mean[t],
            run.variance[t],
            run.log_density[t],
            quantiles[t],
            shortfalls[t],
        ) == pytest.approx(expected)
        fit.update(value)


@pytest.mark.parametrize("every", [2, 7, 10_000])
@pytest.mark.parametrize("model", [bx.BCTAR(depth=4), bx.BCT(4)])
def test_nodes_take_values_in_only_at_refits(model, every, y):
    y = (y > 0).astype(int) if isinstance(model, bx.BCT) else y
    run = bx.backtest(model, y[:130], 100, refit_every=every)
    for t in range(100, 130):
        # Nodes as of the last refit, with the lags and the context of now.
        last_refit = t - (t - 100) % every
        stale = model.fit(y[:100]).update(y[100:last_refit])
        now = model.fit(y[:100]).update(y[100:t])
        stale._tracker.cursor = now._tracker.cursor
        assert run.log_density[t - 100] == pytest.approx(stale.forecast().log_density(y[t])[0])


MODELS = [
    bx.BCTAR(),
    bx.BCTAR(1, 3, bx.Quantiles([0.3, 0.6])),
    bx.BCTARCH(2, 2, dist="t"),
    bx.BCTVolatility(),
]


@given(
    st.sampled_from([*MODELS, bx.AutoBCTAR()]),
    st.integers(120, 149),
    st.sampled_from([1, 3, 50]),
    METHODS,
    st.floats(-1e4, 1e4),
)
def test_changing_the_future_never_changes_an_earlier_forecast(model, cut, every, method, factor):
    y = bx.simulate("sim1", 150, seed=cut)
    changed = np.r_[y[:cut], factor * y[cut:] + 1]
    one, other = (bx.backtest(model, series, 120, method, every) for series in (y, changed))
    known = cut - 120
    # AutoBCTAR blends a batch that holds a surprise by another formula, which rounds differently.
    rounding = 1e-12 if isinstance(model, bx.AutoBCTAR) else 0.0
    for figure, stop in (("mean", known + 1), ("variance", known + 1), ("log_density", known)):
        np.testing.assert_allclose(getattr(one, figure)[:stop], getattr(other, figure)[:stop], rounding, rounding)


def test_a_long_run_of_the_true_model_is_calibrated():
    y = bx.simulate("sim1", 20_000, seed=0)
    model = bx.BCTAR(thresholds=0)
    run, fit = bx.backtest(model, y, 1000), model.fit(y[:1000])
    assert stats.kstest(run.pit, "uniform").pvalue > 0.01
    assert np.array_equal(run.pit < 0.05, run.actual < run.quantile(0.05))
    assert fit.log_evidence + run.log_score == pytest.approx(fit.update(y[1000:]).log_evidence, rel=1e-10)


def test_test_start_is_a_position_in_the_series_as_given_or_a_date(dated):
    moves = dated.diff().tz_localize("Asia/Tokyo")
    for start in (300, -100, str(dated.index[300].date()), moves.index[300]):
        assert bx.backtest(bx.BCTAR(), moves, start).to_frame().index.equals(moves.index[300:])


@pytest.mark.parametrize("start", [0, 400, 3, 0.5, "2031-01-01", "soon"])
def test_a_bad_test_start_is_refused(dated, start):
    with pytest.raises(ValueError, match=r"test_start|Too few|not a date"):
        bx.backtest(bx.BCTAR(), dated, start)


def test_coverage_tests_are_likelihood_ratios():
    breached = np.zeros(200, bool)
    breached[[10, 11, 12, 80, 150, 151]] = True
    result = var_test(breached, 0.01)
    assert result.kupiec_statistic == pytest.approx(stats.power_divergence([6, 194], [2, 198], lambda_=0).statistic)
    runs = stats.chi2_contingency([[190, 3], [3, 3]], correction=False, lambda_=0)
    assert (result.independence_statistic, result.independence_p_value) == pytest.approx(runs[:2])
    assert result.christoffersen_p_value == pytest.approx(stats.chi2.sf(result.kupiec_statistic + runs[0], 2))
    assert var_test(np.zeros(100), 0.01).kupiec_statistic == pytest.approx(-200 * np.log(0.99))
