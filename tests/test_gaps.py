"""Tree models after missing values, halts, wild returns and flat stretches."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import bctx_fast as bx
from tests.examples import documented_base

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RETURN_MODELS = [bx.BCTVolatility(), bx.BCTARCH(), bx.BCTARCH(dist="t", exact=False)]
FIXED = bx.BCTAR(3, 4, 0.0, prior=bx.NormalInverseGamma(1, 1))


def ar(n, *weights, seed=0):
    return lfilter([1], [1, *-np.array(weights)], np.random.default_rng(seed).standard_normal(n))


def garch(n, seed=0):
    variance = 1.0
    returns = []
    for error in np.random.default_rng(seed).standard_t(6, n) / 1.22:
        returns.append(error * variance**0.5)
        variance = 0.03 + 0.08 * returns[-1] ** 2 + 0.89 * variance
    return np.array(returns)


def scattered(y, share, first=20):
    missing = np.random.default_rng(5).random(len(y)) < share
    missing[:first] = False
    return np.where(missing, np.nan, y)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (bx.BCTAR(), {}),
        (bx.BCTAR(), {"method": "map"}),
        (bx.BCTAR(), {"refit_every": 47}),
        (bx.BCTX(documented_base()(), 1), {"refit_every": 1000}),
    ],
)
@pytest.mark.parametrize("weights", [(1.0,), (0.5,), (1.7, -0.7)])
def test_intervals_cover_after_gaps(model, options, weights):
    y = ar(9000, *weights, seed=2)
    after = np.arange(60, 9000, 30)
    y[(after[:, None] - np.arange(1, 21)).ravel()] = np.nan
    pits = bx.backtest(model, y, 3000, **options).pit[after[after >= 3000] - 3000]
    assert 0.82 < np.mean(np.abs(pits - 0.5) < 0.45) < 0.96


@pytest.mark.parametrize("level", [0.0, 1e9])
@pytest.mark.parametrize("missing", [(2,), (1, 2, 3, 4, 5, 6), (1, 3, 4, 7), (3, 5, 7, 9)])
def test_the_forecast_is_the_conditional_normal_of_the_autoregression(missing, level):
    exog = ar(313, 0.0, seed=1)
    y = level + ar(312, 0.9, -0.5, 0.3) + exog[:-1]
    fit = bx.BCTAR(3, 0).fit(y[:300], exog[:300])
    new = y[300:].copy()
    new[[-back for back in missing]] = np.nan
    # Rows that are learnt from would move the estimates.
    ahead = fit._moved_past(new, exog[300:312]).forecast(method="map", exog=exog[312:])

    estimates = fit.params().iloc[0]
    slopes = estimates[["lag1", "lag2", "lag3"]].to_numpy(float)
    exog_slope = estimates[fit._history.columns.exog[0]]
    means = list(y[:300])
    for row in exog[300:]:
        means.append(estimates["const"] + slopes @ means[:-4:-1] + exog_slope * row)
    means = np.array(means[300:])
    responses = lfilter([1], [1, *-slopes], np.eye(13), axis=0)
    covariance = estimates["variance"] * responses @ responses.T
    seen = np.flatnonzero(~np.isnan(new))
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, -1])
    assert ahead.mean[0] == pytest.approx(means[-1] + weights @ (new[seen] - means[seen]), abs=1e-4)
    deviation = np.sqrt(covariance[-1, -1] - weights @ covariance[seen, -1])
    assert ahead.quantile(stats.norm.cdf(1))[0] - ahead.mean[0] == pytest.approx(deviation, rel=1e-4)


@pytest.mark.parametrize("method", ["average", "map"])
@pytest.mark.parametrize("model", [bx.BCTAR(), bx.AutoBCTAR(), bx.BCTX(documented_base()(), 2)], ids=repr)
@pytest.mark.parametrize("weights", [(1.0,), (0.6,), (1.6, -0.6)])
def test_a_gap_is_like_a_longer_horizon(model, method, weights):
    fit = model.fit(ar(1500, *weights))
    lower, upper = np.array(fit.forecast(24, method, paths=4000).interval(0.9))[:, 20:]
    after = np.array(fit.update(np.full(20, np.nan)).forecast(4, method, paths=4000).interval(0.9))
    assert np.abs(after - [lower, upper]).max() < 0.12 * (upper - lower).max()


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_forecasts_after_gaps_do_not_depend_on_the_batches(share, tmp_path):
    y = scattered(ar(260, 0.9), share)
    y[[199, -1]] = 0.3  # Fits and backtests drop missing values at the end.
    run = bx.backtest(FIXED, y, 200)
    fit = FIXED.fit(y[:200])
    for step, value in enumerate(y[200:]):
        for ahead in (fit.forecast(), FIXED.fit(y[:20]).update(y[20 : 200 + step]).forecast()):
            assert ahead.quantile(0.9)[0] == pytest.approx(run.quantile(0.9)[step])
        fit.update(value)
        if step % 10 == 0:
            fit.save(tmp_path / "fit.bctx")
            fit = bx.load(tmp_path / "fit.bctx")


def test_an_explosive_fit_survives_a_very_long_gap():
    y = 1.03 ** np.arange(200) + ar(200, 0.0)
    ahead = bx.BCTAR().fit(y).update(np.full(50_000, np.nan)).forecast(2, paths=100)
    assert np.isfinite(ahead.interval(0.9)).all()


def test_a_missing_symbol_is_not_taken_for_known():
    symbols = np.random.default_rng(0).binomial(1, 0.03, 4000).cumsum() % 2
    fit = bx.BCT(3).fit(symbols)
    assert np.asarray(fit.forecast().probabilities).max() > 0.9
    ahead = fit.update([None] * 50).forecast(2)
    assert np.asarray(ahead.probabilities)[:, 1] == pytest.approx(symbols.mean(), abs=0.03)


@pytest.mark.parametrize("model", RETURN_MODELS, ids=repr)
@pytest.mark.parametrize("days", [10, 40, 1000])
def test_a_halted_share_keeps_its_risk(model, days):
    y = garch(1300)
    halted = np.append(y, np.zeros(days))
    usual = np.median(bx.backtest(model, y, 800).value_at_risk(0.01))
    fit = model.fit(y)
    for value in halted[1300:]:
        fit.update(value)
    run = bx.backtest(model, np.append(halted, 0.0), 1300)
    assert fit.nobs == len(halted) - 5 and np.isfinite(run.log_density).all()
    assert run.value_at_risk(0.01)[-1] == pytest.approx(fit.forecast().value_at_risk(0.01)[0], rel=1e-3)
    for each in (fit, model.fit(halted)):
        assert 0.7 < each.forecast().value_at_risk(0.01)[0] / usual < 1.5


@pytest.mark.parametrize("model", RETURN_MODELS, ids=repr)
@pytest.mark.parametrize("share", [0.2, 0.6])
def test_a_thinly_traded_share_has_the_right_risk(model, share):
    y = garch(4000) * (np.random.default_rng(1).random(4000) > share)
    run = bx.backtest(model, y, 2000, refit_every=500)
    assert 0.025 < np.mean(run.actual < -run.value_at_risk(0.05)) < 0.075


@pytest.mark.parametrize("model", RETURN_MODELS, ids=repr)
@pytest.mark.parametrize("place", [0, 500, 1010])
@pytest.mark.parametrize("wild", [[9999.0], [-460.0, 460.0], [-1e12, np.nan]])
def test_a_wild_return_is_outlived(model, place, wild):
    y = garch(1500)
    dirty = y.copy()
    dirty[place : place + len(wild)] = wild
    risks = [bx.backtest(model, each, 1000, refit_every=50).value_at_risk(0.01)[150:] for each in (dirty, y)]
    assert np.mean(risks[0] / risks[1]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("model", RETURN_MODELS, ids=repr)
def test_a_larger_crash_raises_the_risk_no_less(model):
    y = garch(1300)
    risks = [model.fit(y).update(-fall).forecast().value_at_risk(0.01)[0] for fall in (0.5, 8.0, 30.0, 100.0)]
    assert 1.5 * risks[0] < risks[1] < risks[2] == pytest.approx(risks[3])


@pytest.mark.parametrize("model", RETURN_MODELS, ids=repr)
def test_a_lasting_rise_in_volatility_is_followed(model):
    y = garch(1500) * np.where(np.arange(1500) < 1000, 1, 100)
    run = bx.backtest(model, y, 1000, refit_every=50)
    assert np.mean((run.actual < -run.value_at_risk(0.05))[100:]) < 0.12


@pytest.mark.parametrize("model", [bx.BCTAR(), bx.BCTAR(5), bx.BCTAR(5, 3, intercept=False)], ids=repr)
@pytest.mark.parametrize(("level", "period", "n"), [(0, 7, 600), (100, 24, 600), (100, 24, 1900)])
def test_paths_of_a_sawtooth_do_not_explode(model, level, period, n):
    y = level + np.arange(n) % period
    ahead = model.fit(y).forecast(100, paths=200)
    assert np.abs(np.array(ahead.interval(0.9)) - y.mean()).max() < 10 * period


def test_growth_that_the_whole_series_shows_is_kept():
    y = 1.03 ** np.arange(300) + 0.01 * ar(300, 0.0)
    assert bx.BCTAR().fit(y).forecast(100, paths=200).median[-1] == pytest.approx(1.03**399, rel=0.05)


def test_too_many_nodes_of_many_symbols_are_refused():
    with pytest.raises(bx.InputError, match="limit of 2,762,036 nodes"):
        bx.BCT(10, 256).fit(np.random.default_rng(0).integers(0, 256, 400_000))
