"""The base "ar" on spiky series, and on ticks, counts and intermittent ones."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal, stats

import bctx_fast as bx
from bctx_fast.data.series import Observed
from bctx_fast.distributions.asinh_t import Asinh, AsinhT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.forest.likelihoods.deviation import MatchedScale
from bctx_fast.forest.spikes import asinh_scale
from bctx_fast.forest.ties import ties_of

N = 3000


def autoregression(errors, weight=0.8):
    return signal.lfilter([1], [1, -weight], errors)


def spiky_prices(rng):
    return 40 + 10 * np.sinh(0.7 * autoregression(rng.normal(size=N)))


def ticks(rng):
    """Moves are rare, and come in bursts."""
    chance = 1 / (1 + np.exp(2.5 - 0.2 * autoregression(rng.normal(size=N), 0.98)))
    return 0.01 * rng.choice([-2, -1, -1, 1, 1, 2], N) * (rng.random(N) < chance)


@pytest.mark.parametrize(("loc", "scale", "df"), [(45.0, 3.0, 4.0), (70.0, 6.0, 5.0), (20.0, 2.0, 60.0)])
def test_the_asinh_t_follows_its_definition(loc, scale, df):
    def quantile(level):
        a = (stats.t.ppf(level, df, loc, scale) - 40) / 10
        inside = np.clip(a, -np.arcsinh(50), np.arcsinh(50))
        return 40 + 10 * (np.sinh(inside) + (a - inside) * np.cosh(inside))

    def integral(function, low, high):
        return integrate.quad(function, low, high, limit=200)[0]

    parameters = {"loc": np.array([loc]), "scale": np.array([scale]), "df": np.array([df])}
    mixture = Mixture.of(AsinhT(Asinh(40.0, 10.0, 50.0)), np.zeros((1, 1)), parameters)
    for level in (1e-6, 0.3, 1 - 1e-6):
        x = mixture.quantile(level)
        step = 1e-3 * min(level, 1 - level)
        assert_allclose([x[0], mixture.cdf(x)[0]], [quantile(level), level])
        density = 2 * step / (quantile(level + step) - quantile(level - step))
        assert_allclose(np.exp(mixture.log_density(x)), density, rtol=1e-4)
    mean = integral(quantile, 0.001, 0.999) / 0.998
    variance = integral(lambda u: (quantile(u) - mean) ** 2, 0.001, 0.999) / 0.998
    assert_allclose(np.ravel(mixture.moments()), [mean, variance], rtol=1e-3)
    assert_allclose(mixture.tail_mean(0.05), integral(quantile, 0, 0.05) / 0.05, rtol=1e-3)
    x = quantile(0.7)
    crps = integral(lambda u: u * (x - quantile(u)), 0, 0.7) + integral(lambda u: (1 - u) * (quantile(u) - x), 0.7, 1)
    assert_allclose(mixture.crps(np.array([x])), 2 * crps, rtol=1e-3)


def test_only_spiky_series_get_the_scale(rng):
    noise = rng.normal(size=N)
    events = (rng.random((N, 1)) < 0.01).astype(float)
    coded = autoregression(noise)
    coded[100::400] = 9999
    ordinary = {
        "normal": Observed(autoregression(noise)),
        "returns": Observed(rng.standard_t(3, N)),
        "random walk": Observed(rng.standard_t(3, N).cumsum()),
        "growth": Observed(np.exp(np.cumsum(0.002 + 0.01 * noise))),
        "codes": Observed(coded),
        "known events": Observed(autoregression(noise) + 40 * events[:, 0], events),
        "short": Observed(spiky_prices(rng)[:200]),
    }
    assert [name for name, data in ordinary.items() if asinh_scale(data) is not None] == []
    y = spiky_prices(rng)
    for unit in (1e-9, 1.0, -1e9):
        assert asinh_scale(Observed(unit * y)).centre == pytest.approx(unit * np.median(y))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_spiky_series_is_forecast_in_its_own_units(rng, tmp_path):
    y = spiky_prices(rng)
    fit = bx.BCTForest().fit(y[:2000])
    assert "asinh" in fit.summary()
    run = bx.backtest(bx.BCTForest(), y, 2000)
    assert np.mean(np.abs(run.pit - 0.5) < 0.45) == pytest.approx(0.9, abs=0.03)
    true_w = np.arcsinh((y - 40) / 10)
    true_log_density = stats.norm.logpdf(true_w[2000:], 0.8 * true_w[1999:-1], 0.7) - np.log(
        np.hypot(10, y[2000:] - 40)
    )
    assert np.mean(run.log_density - true_log_density) > -0.06

    evidence = fit.log_evidence
    fit.update(y[2000:2500]).save(tmp_path / "spiky.bctx")
    assert fit.log_evidence - evidence == pytest.approx(run.log_density[:500].sum())
    forecast = bx.load(tmp_path / "spiky.bctx").forecast(3, paths=20_000)
    assert_array_equal(forecast.samples, fit.forecast(3, paths=20_000).samples)
    assert_allclose([forecast.mean[0], forecast.variance[0]], [run.mean[500], run.variance[500]])
    assert_allclose(forecast.mean, stats.trim_mean(forecast.samples, 0.001), rtol=0.002)
    assert_allclose(forecast.explosive, 0.002, atol=1e-4)

    later = bx.backtest(bx.BCTForest(), y[:2503], 2000, horizon=3, every=500, paths=20_000)
    for ours, theirs in ((later.step(3), forecast), (later.cumulative(), forecast.cumulative())):
        assert_allclose([ours.mean[1], ours.volatility[1]], [theirs.mean[2], theirs.volatility[2]], rtol=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_threshold_of_a_spiky_series_is_one_of_its_values(rng):
    w = np.zeros(N)
    for t in range(1, N):
        w[t] = (0.8 * w[t - 1] if w[t - 1] < 1.8 else 0.0) + 0.8 * rng.normal()
    y = 40 + 10 * np.sinh(w)
    fit = bx.BCTForest(signals=[bx.Lag(1)], regressors=[bx.Lag(1)], depth=1).fit(y)
    assert "asinh" in fit.summary()
    threshold = float(fit.questions()["question"][0].split()[-1])
    # Thresholds are tried at every 32nd of the rows.
    assert np.mean(y > threshold) == pytest.approx(np.mean(w > 1.8), abs=1 / 64)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_record_spike_of_two_rows_is_no_level_shift(rng):
    y = 40 + 10 * np.sinh(0.12 * autoregression(rng.standard_t(4, N), 0.95))
    fit = bx.BCTForest().fit(y)
    assert "asinh" in fit.summary()
    fit.update([900.0, 300.0, 60.0, 42.0, 40.0, 40.0])
    assert_allclose(fit.forecast(24, paths=400).median, 40, atol=12)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (ticks, 'BCTForest("ticks")'),
        (lambda rng: 50 + ticks(rng).cumsum(), 'BCTForest("ticks") with transform="diff"'),
        (lambda rng: rng.poisson(2, N), 'BCTForest("counts")'),
        (lambda rng: rng.poisson(4, N) * (rng.random(N) < 0.15), 'BCTForest("counts")'),
        (lambda rng: rng.gamma(2, 20, N) * (rng.random(N) < 0.15), 'BCTForest("positive")'),
    ],
    ids=["changes", "prices", "counts", "demand", "amounts"],
)
def test_tied_values_keep_their_spread_and_get_one_warning(make, remedy, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = bx.backtest(bx.BCTForest(), make(rng), N // 2, retrain_every=N // 4)
    assert [remedy in str(each.message) for each in caught] == [True]
    assert np.mean((run.actual - run.mean) ** 2 / run.variance) == pytest.approx(1, abs=0.3)
    assert np.mean(np.abs(run.pit - 0.5) < 0.495) > 0.96


def test_ordinary_series_have_no_ties(rng):
    prices = (50 + 0.1 * rng.normal(size=N).cumsum()).round(2)
    ordinary = {
        "cents": prices,
        "whole cents": (100 * prices).round(),
        "changes in cents": np.diff(prices),
        "carried over weekends": prices[np.cumsum(np.arange(N) % 7 < 5)],
        "large counts": rng.poisson(200, N).astype(float),
        "an outage": np.where(np.arange(N) < 1200, 0, prices),
    }
    assert [name for name, y in ordinary.items() if ties_of(y) is not None] == []


def test_the_matched_scale_scores_by_the_variance():
    nuisance = MatchedScale(4.0, 9.0).nuisance
    variance = stats.t.var(4, scale=np.exp(0.3))
    assert MatchedScale.kernel(nuisance, -3.0, 0.3, 0.0, 1.0) == pytest.approx(((9 / variance - 1) / 2, 0.5, 3.0))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_tied_forest_is_saved_and_its_paths_keep_their_spread(rng, tmp_path):
    y = rng.poisson(4, N) * (rng.random(N) < 0.15)
    fit = bx.BCTForest().fit(y)
    fit.save(tmp_path / "tied.bctx")
    forecast = bx.load(tmp_path / "tied.bctx").update([0, 3]).forecast(50, paths=1000)
    assert_array_equal(forecast.samples, fit.update([0, 3]).forecast(50, paths=1000).samples)
    assert_allclose(forecast.volatility, y.std(), rtol=0.3)
    assert_allclose(forecast.mean, y.mean(), atol=0.2)
