"""`AutoBCTAR` on outliers, level shifts, series with no noise, dormant regressors and gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bctx_fast as bx
from bctx_fast.data.series import Observed
from bctx_fast.seasons.fitting import cleaned

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AUTO = bx.AutoBCTAR()


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def ar(n, weight=0.7, seed=0):
    return lfilter([1], [1, -weight], noise(n, seed))


def wave(n):
    return 100 + 20 * np.sin(np.arange(n) * np.pi / 6)


def months(values):
    return pd.Series(values, pd.period_range("2000-01", periods=len(values), freq="M"))


# Each has noise of deviation 1.
SERIES = {
    "months": months(wave(120) + noise(120)),
    "unlabelled season": pd.Series(wave(120) + noise(120, 1)),
    "autoregression": pd.Series(50 + ar(300)),
    "random walk": pd.Series(noise(120).cumsum()),
}


def fitted(y, updates):
    """A fit whose last values came as an update."""
    fit = AUTO.fit(y.iloc[: len(y) - updates])
    return fit.update(y.iloc[-updates:]) if updates else fit


def width(forecast):
    lower, upper = forecast.interval(0.9)
    return upper - lower


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("size", [9999, -9999, 25])
@pytest.mark.parametrize(
    ("rows", "updates"), [([0], 0), ([0, 1], 0), ([60], 0), ([60, 61], 0), ([-1], 0), ([-20], 30), ([-20, -19], 30)]
)
def test_outliers_leave_the_forecast_as_it_was(name, size, rows, updates):
    y = SERIES[name].copy()
    clean = fitted(y, updates)
    y.iloc[rows] += size
    dirty = fitted(y, updates)
    found, expected = dirty.forecast(12), clean.forecast(12)
    assert dirty.period == clean.period
    assert np.abs(found.median - expected.median).mean() < (1.5 if rows == [-1] else 0.5)
    assert 0.8 < width(found)[-1] / width(expected)[-1] < 1.4


@pytest.mark.parametrize("updates", [0, 30])
def test_an_outlier_may_dwarf_the_precision_of_the_other_values(updates):
    y = SERIES["autoregression"].copy()
    expected = fitted(y, updates).forecast()
    y.iloc[-20] = 1e30
    assert_allclose(fitted(y, updates).forecast().interval(0.9), expected.interval(0.9), atol=0.3)


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("size", [100, -25])
@pytest.mark.parametrize(("ago", "updates"), [(60, 0), (12, 0), (4, 0), (24, 30), (4, 30)])
def test_a_shift_is_followed_at_every_horizon(name, size, ago, updates):
    y = SERIES[name].copy()
    expected = fitted(y, updates).forecast(24).median + size
    y.iloc[-ago:] += size
    # Four values cannot tell well whether the season has grown too.
    assert np.abs(fitted(y, updates).forecast(24).median - expected).mean() < (3.5 if ago == 4 else 2)


@pytest.mark.parametrize("updates", [0, 40])
@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_a_shift_may_scale_the_season(factor, updates):
    scales = np.where(np.arange(132) < 90, 1, factor)
    y = months((wave(132) + noise(132)) * scales)
    assert np.abs(fitted(y[:120], updates).forecast(12).median / factor - wave(132)[120:]).mean() < 1.5


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("updates", [0, 1])
def test_a_spike_widens_the_forecast_for_a_while(name, updates):
    y = SERIES[name].copy()
    usual = width(fitted(y, updates).forecast(20))
    y.iloc[-1] += 40
    ratios = width(fitted(y, updates).forecast(20)) / usual
    assert ratios[0] > 4
    assert ratios[1] > 2
    assert ratios[-1] < 1.4


@pytest.mark.parametrize(("period", "n"), [(12, 36), (100, 600)])
def test_a_spike_that_recurs_is_a_season(period, n):
    truth = 10 + 200.0 * (np.arange(n + period) % period == 5)
    y = truth[:n] + noise(n)
    fit = AUTO.fit(months(y) if period == 12 else y)
    assert np.abs(fit.forecast(period).median - truth[n:]).max() < 10


def test_frequent_spikes_are_not_outliers():
    y = 50.0 * (noise(900, 1) > 1.5) + noise(900)
    assert not cleaned(Observed(y), fewest_rows=0).outliers.any()


def test_an_outlier_does_not_move_the_weights_of_the_families():
    fit = AUTO.fit(ar(80, 0.3))
    before = fit.candidates().groupby(lambda row: "level" in fit.candidates()["base"][row])["posterior"].sum()
    assert before.min() > 0.01
    after = fit.update(9999.0).candidates()
    assert after["posterior"][after["base"].str.contains("level")].sum() == pytest.approx(before[True])


@pytest.fixture(scope="module")
def eventful():
    """Both families have weight. The test rows have outliers, a shift, gaps and a regressor that starts to move."""
    x = 3.0 + (noise(220, 1) > 1) * (np.arange(220) >= 190)
    y = 50 + ar(220) + 15 * x + 30 * (np.arange(220) >= 165)
    y[[40, 130, 145, 146]] += 999
    y[[131, 155, 156]] = np.nan
    return y, x


@pytest.mark.parametrize(("method", "block"), [("average", 1), ("average", 7), ("map", 1)])
def test_updates_equal_a_backtest_through_every_kind_of_event(eventful, method, block, tmp_path):
    y, x = eventful
    options = {"method": method} if method == "map" else {}
    run = bx.backtest(AUTO, y, 120, exog=x, refit_every=block, **options)
    fit = AUTO.fit(y[:120], x[:120])
    assert fit.candidates()["base"].str.contains("AR").any()
    for t in range(120, 220, block):
        ahead = fit.forecast(exog=x[t : t + 1], **options)
        assert (ahead.mean[0], ahead.variance[0]) == pytest.approx((run.mean[t - 120], run.variance[t - 120]))
        fit.update(y[t : t + block], x[t : t + block])
        if t in (130, 146, 166):
            fit.save(tmp_path / "fit.bctx")
            fit = bx.load(tmp_path / "fit.bctx")
    at_once = AUTO.fit(y[:120], x[:120]).update(y[120:], x[120:])
    assert at_once.log_evidence == pytest.approx(fit.log_evidence)
    assert_allclose(at_once.forecast(5, exog=x[:5]).mean, fit.forecast(5, exog=x[:5]).mean)


def test_the_evidence_of_surprises_is_their_log_score():
    y = 50 + ar(200) + 30 * (np.arange(200) >= 165)
    y[[130, 145, 146]] += 999
    fit = AUTO.fit(y[:120])
    before = fit.log_evidence
    assert fit.update(y[120:]).log_evidence - before == pytest.approx(bx.backtest(AUTO, y, 120).log_score)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_cleaning_is_free_of_units(unit):
    y = SERIES["months"] + 60 * (np.arange(120) >= 50) - 40 * (np.arange(120) >= 105)
    y.iloc[[20, 95]] = 9999
    assert_allclose(fitted(y * unit, 30).forecast(12).median / unit, fitted(y, 30).forecast(12).median, rtol=1e-6)


ROWS = np.arange(324)
EXACT = {
    "line": 3.0 * ROWS,
    "falling line": 5.0 - ROWS,
    "season": wave(324),
    "line and season": wave(324) - 300 + ROWS,
    "on and off": ROWS // 10 % 2 * 1.0,
    "step": 100.0 + 100 * (ROWS >= 100),
    "step to zero": 5.0 * (ROWS < 100),
    "one spike": 9999.0 * (ROWS == 100),
    "line with an outlier": ROWS + 9999.0 * (ROWS == 100),
    "noise, then flat": np.where(ROWS < 100, noise(324), 0.0),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_series_with_no_noise_is_continued(name):
    y = EXACT[name]
    ahead = AUTO.fit(y[:300]).forecast(24)
    tolerance = 0.05 * np.ptp(y)
    assert np.abs(ahead.median - y[300:]).max() < tolerance
    assert width(ahead).max() < np.ptp(y)
    run = bx.backtest(AUTO, y, 200)
    assert np.abs(run.actual - run.mean).max() < tolerance
    assert np.abs(run.log_density).max() < 50


@pytest.mark.parametrize("name", EXACT)
def test_select_copes_with_no_noise(name):
    y = EXACT[name][:300]
    fit = bx.select(bx.BCTAR(depth=3), y).fit
    assert np.isfinite(fit.log_evidence)
    assert np.abs(fit.forecast(24).median - y[-1]).max() < 2 * np.ptp(y)


@pytest.mark.parametrize("name", ["line", "season", "on and off", "step"])
def test_noise_that_starts_late_is_soon_allowed_for(name):
    y = EXACT[name] + noise(324) * (ROWS >= 220)
    run = bx.backtest(AUTO, y, 200)
    assert run.log_density[50:].mean() > -4
    assert run.log_density[30:].min() > -100


@pytest.mark.parametrize(("constant", "unit", "effect"), [(0, 1, 20), (5, 1e6, -500), (0, 1e-6, 2)])
def test_a_regressor_that_starts_to_move_is_learnt(constant, unit, effect):
    event = (noise(700, 1) > 0.8) * (np.arange(700) >= 350)
    run = bx.backtest(AUTO, ar(700) + effect * event, 300, exog=unit * (constant + event))
    assert np.abs(run.actual - run.median)[100:].mean() < 1
    assert np.sqrt(run.variance).max() < 30


def test_a_rare_known_event_counts_at_every_step():
    event = 1.0 * (np.arange(900) % 211 == 100)
    fit = AUTO.fit(ar(900) + 50 * event, event)
    with_event, without = (fit.forecast(4, exog=x).mean for x in (np.eye(4)[2], np.zeros(4)))
    assert_allclose((with_event - without)[:3], [0, 0, 50], atol=1)


def test_a_forecast_after_a_gap_is_that_of_as_many_steps_ahead():
    y = months(wave(240) - 200 + noise(240).cumsum() + noise(240, 1))
    fit = AUTO.fit(y)
    expected = fit.forecast(14, paths=20_000)
    fit.update(months(np.full(250, np.nan))[240:])
    found = fit.forecast(4, paths=20_000)
    assert_allclose(found.variance, expected.variance[10:], rtol=0.12)
    assert_allclose(found.mean, expected.mean[10:], atol=0.3)


def test_integer_years_get_a_season_only_if_the_values_show_one():
    years = pd.RangeIndex(1800, 1860)
    assert AUTO.fit(pd.Series(wave(60) + noise(60), years)).period == 12
    for seed in range(8):
        for values in (noise(60, seed), noise(60, seed).cumsum()):
            assert AUTO.fit(pd.Series(values, years)).period == 1


def test_the_trend_keeps_up_with_a_line_and_a_shift():
    truth = 0.5 * np.arange(120) - 20 + 40 * (np.arange(120) >= 70)
    axes = AUTO.fit(truth + noise(120)).plot("components").figure.axes
    errors = np.delete(axes[0].lines[-1].get_ydata() - truth, 70)
    assert abs(errors.mean()) < 0.25
    assert np.abs(errors).max() < 2.5


def test_linear_candidates_list_no_threshold():
    fit = AUTO.fit(ar(300))
    candidates = fit.candidates()
    assert candidates["depth"][0] == 0
    assert fit.thresholds == ()
    assert set(candidates.query("depth == 0")["thresholds"]) == {()}
    assert "threshold" not in fit.summary()
