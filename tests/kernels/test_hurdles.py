"""The distributions of ticks, counts and amounts, and their likelihoods, against plain sums and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bctx_fast as bx
from bctx_fast.distributions import negative_binomial
from bctx_fast.distributions.hurdle import Amounts, Counts
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.ticks import Ticks
from bctx_fast.features.tick_size import find_tick
from bctx_fast.forest.likelihoods import counts, positive, ticks

LEVELS = [0.001, 0.1, 0.35, 0.5, 0.9, 0.999]


def one(family, parameters, n=1):
    return Mixture.of(family, np.zeros((n, 1)), {name: np.full(n, value) for name, value in parameters.items()})


def lomax_probabilities(width, tail, most):
    return -np.diff(stats.lomax.sf(np.arange(most + 1), tail, scale=width))


def assert_same_as_table(family, parameters, support, probabilities):
    """Compare every figure with its sum over the support."""
    mixture = one(family, parameters)
    cdf = probabilities.cumsum()
    mean = support @ probabilities
    assert_allclose(mixture.moments(), [[mean], [(support - mean) ** 2 @ probabilities]], rtol=1e-4)
    for level in LEVELS:
        at = np.searchsorted(cdf, level)
        x = support[at : at + 1]
        assert mixture.quantile(level) == pytest.approx(x)
        assert mixture.cdf(x) == pytest.approx(cdf[at])
        assert np.exp(mixture.log_density(x)) == pytest.approx(probabilities[at])
        below = support[:at] @ probabilities[:at] + x * (level - cdf[at] + probabilities[at])
        assert mixture.tail_mean(level) == pytest.approx(below / level, rel=1e-4, abs=1e-9)
        crps = (cdf - (support >= x))[:-1] ** 2 @ np.diff(support)
        assert mixture.crps(x) == pytest.approx(crps, rel=1e-4)


@pytest.mark.parametrize(("width", "tail"), [(0.5, 4.0), (30.0, 30.0), (400.0, 6.0)])
def test_ticks_equal_their_sums(width, tail):
    most = 50_000
    falls = 0.2 * lomax_probabilities(2 * width, 5.0, most)[::-1]
    rises = 0.3 * lomax_probabilities(width, tail, most)
    sides = {"up": 0.3, "up width": width, "up tail": tail, "down": 0.2, "down width": 2 * width, "down tail": 5.0}
    support = np.arange(-most, most + 1) / 100
    assert_same_as_table(Ticks(), {"scale": 0.01} | sides, support, np.concatenate((falls, [0.5], rises)))


@pytest.mark.parametrize(("mean", "shape"), [(0.05, 1.0), (4.0, 0.3), (900.0, 1e6), (2000.0, 3.0)])
def test_counts_equal_their_sums(mean, shape):
    support = np.arange(50_000.0)
    probabilities = np.append(0.3, 0.7 * stats.nbinom.pmf(support[:-1], shape, shape / (shape + mean)))
    assert_same_as_table(Counts(), {"chance": 0.7, "excess": mean, "shape": shape}, support, probabilities)


def test_the_negative_binomials_quantile_is_scipys(rng):
    mean = 10 ** rng.uniform(-3, 6, 3000)
    shape = 10 ** rng.uniform(-1.7, 6, 3000)
    levels = stats.norm.cdf(rng.uniform(-4.5, 4.5, 3000))
    expected = stats.nbinom.ppf(levels, shape, shape / (shape + mean))
    assert_allclose(negative_binomial.quantiles(levels, mean, shape), expected, rtol=1e-5)


def test_amounts_equal_their_integrals():
    mixture = one(Amounts(), {"chance": 0.7, "scale": 5.0, "power": 0.6, "left": 1.5, "right": 3.0})
    odds = stats.betaprime(1.5, 3.0)

    def cdf(x):
        return 0.3 + 0.7 * odds.cdf((x / 5) ** (1 / 0.6))

    mean, square = (0.7 * odds.expect(lambda u, k=k: (5 * u**0.6) ** k) for k in (1, 2))
    assert_allclose(mixture.moments(), [[mean], [square - mean**2]], rtol=1e-6)
    assert mixture.quantile(0.29) == 0
    assert cdf(mixture.quantile(0.9)) == pytest.approx(0.9)
    x = np.array([4.0])
    assert mixture.cdf(x) == pytest.approx(cdf(x))
    assert np.exp(mixture.log_density(x)) == pytest.approx((cdf(x + 1e-5) - cdf(x - 1e-5)) / 2e-5)
    assert np.exp(mixture.log_density(np.zeros(1))) == pytest.approx(0.3)
    crps = integrate.quad(lambda t: cdf(t) ** 2, 0, 4)[0] + integrate.quad(lambda t: (1 - cdf(t)) ** 2, 4, np.inf)[0]
    assert mixture.crps(x) == pytest.approx(crps, rel=1e-5)


def log_size(likelihood, y, forecast):
    return np.log(lomax_probabilities(likelihood.tail * np.exp(forecast), likelihood.tail, int(y))[-1])


def log_count(likelihood, y, forecast):
    mean, shape = counts.mean_and_shape(likelihood.nuisance, forecast)
    return stats.nbinom.logpmf(y - 1, shape, shape / (shape + mean))


def log_error(likelihood, error):
    left, right, center, width = likelihood.nuisance
    logit = center + width * error
    return stats.betaprime.logpdf(np.exp(logit), left, right) + logit


@pytest.mark.parametrize("y", [1.0, 2.0, 7.0])
@pytest.mark.parametrize(
    ("likelihood", "log_likelihood"),
    [
        (ticks.LogSize(1, 4.0), log_size),
        (counts.LogExcess(0.7, 0.0), log_count),
        (positive.LogLevel(0.8), lambda own, y, f: stats.norm.logpdf(np.log(y), f, 0.8)),
        (positive.LogSpread(2.0, 5.0), lambda own, y, f: log_error(own, y * np.exp(-f)) - f),
    ],
)
def test_each_score_is_the_slope_of_its_log_likelihood(likelihood, log_likelihood, y):
    response, information, _ = likelihood.kernel(likelihood.nuisance, y, 0.6, 0.0, 1.0)
    slope = (log_likelihood(likelihood, y, 0.6 + 1e-5) - log_likelihood(likelihood, y, 0.6 - 1e-5)) / 2e-5
    assert response * information == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("tick", [0.01, 0.005, 1 / 32, 5.0, 1e-8])
@pytest.mark.parametrize("usual_move", [0.4, 3, 2000])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_the_tick_is_found_among_stray_and_wild_prices(tick, usual_move, precision, rng):
    prices = tick * (10_000 + np.round(rng.laplace(0, usual_move, 3000)).cumsum() % 30_000)
    prices[rng.choice(3000, 15)] += tick * rng.choice([0.5, 0.1, 0.37], 15)
    prices[77] = 1e9 * tick
    assert_array_equal(find_tick(np.diff(prices.astype(precision)).astype(float)), tick)


def test_returns_have_no_tick(rng):
    with pytest.raises(bx.InputError, match="no grid"):
        find_tick(rng.standard_t(3, 2000))
