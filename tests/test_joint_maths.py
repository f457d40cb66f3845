"""The parts of joint forecasts, against plain formulas and SciPy."""

import numpy as np
import pytest
from scipy import integrate, stats

from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.joint.blend import Blend, MarketState, Weights
from bctx_fast.joint.blend_training import trained_blend
from bctx_fast.joint.books import Book
from bctx_fast.joint.copula import CopulaStep
from bctx_fast.joint.correlation import Correlation
from bctx_fast.joint.dcc import DynamicCorrelation, trained_dcc
from bctx_fast.joint.likelihood import log_likelihood
from bctx_fast.joint.mixtures import steps_of
from bctx_fast.joint.moments import RATES, FactorMoments, PairMoments
from bctx_fast.joint.scenarios import Sampling
from bctx_fast.joint.student import StudentStep
from bctx_fast.joint.tabulated import quantile_table, tabulated

R = np.array([[1.0, 0.6, -0.2], [0.6, 1.0, 0.1], [-0.2, 0.1, 1.0]])
LOC = np.array([0.1, 0.0, -0.2])
SCALE = np.array([1.0, 2.0, 0.5])
ALL = np.arange(3)


def copula_step(copula_df, margin_df):
    parameters = {"loc": LOC, "scale": SCALE, "df": np.full(3, margin_df)}
    margins = Mixture.of(StudentT(), np.zeros((3, 1)), parameters)
    return CopulaStep(ALL, margins, DynamicCorrelation(copula_df, 0.0, 0.9, R, R).prospect(ALL), copula_df)


def factor_scores(dates, loadings, seed=0):
    rng = np.random.default_rng(seed)
    unique = 1 - np.sum(loadings**2, axis=1)
    common = rng.normal(size=(dates, loadings.shape[1])) @ loadings.T
    return common + np.sqrt(unique) * rng.normal(size=(dates, len(loadings)))


def test_a_t_copula_on_its_own_margins_is_the_multivariate_t():
    scale = R * np.outer(SCALE, SCALE)
    x = np.array([1.5, -4.0, 0.3])
    with_gap = np.array([1.5, np.nan, 0.3])
    two = np.ix_([0, 2], [0, 2])
    for step in (copula_step(6.0, 6.0), StudentStep(np.zeros(1), LOC[None], scale[None], np.array([6.0]))):
        assert step.log_density(x) == pytest.approx(stats.multivariate_t(LOC, scale, 6).logpdf(x))
        assert step.log_density(with_gap) == pytest.approx(stats.multivariate_t(LOC[::2], scale[two], 6).logpdf(x[::2]))
        np.testing.assert_allclose(step.covariance(), scale * 6 / 4)


def test_the_normal_copula_on_normal_margins_is_the_multivariate_normal():
    x = np.array([1.5, -4.0, 0.3])
    expected = stats.multivariate_normal(LOC, R * np.outer(SCALE, SCALE)).logpdf(x)
    assert copula_step(np.inf, np.inf).log_density(x) == pytest.approx(expected)


def test_the_likelihood_of_many_dates_leaves_out_missing_scores():
    scores = np.array([[0.3, -1.0, 2.0], [1.0, np.nan, -0.5]])
    first = stats.multivariate_t(shape=R, df=5).logpdf(scores[0])
    second = stats.multivariate_t(shape=R[::2, ::2], df=5).logpdf(scores[1, ::2])
    expected = first + second - np.nansum(stats.t.logpdf(scores, 5))
    assert log_likelihood(np.array([R, R]), scores, 5.0) == pytest.approx(expected)


def test_factors_give_the_distance_and_determinant_of_their_matrix():
    loadings = np.random.default_rng(0).uniform(-0.6, 0.6, (7, 2))
    correlation = Correlation(loadings, 1 - np.sum(loadings**2, axis=1))
    scores = np.arange(7.0)
    matrix = correlation.matrix()
    expected = scores @ np.linalg.solve(matrix, scores), np.linalg.slogdet(matrix)[1]
    assert correlation.distance_and_log_determinant(scores) == pytest.approx(expected)


def test_a_linear_book_of_a_multivariate_t_has_the_exact_tail_and_contributions():
    amounts = np.array([2.0, -1.0, 3.0])
    scale = R * np.outer(SCALE, SCALE)
    deviation = np.sqrt(amounts @ scale @ amounts)
    exact = stats.t(6, amounts @ LOC, deviation)
    book = Book(ALL, amounts, None)
    step = copula_step(6.0, 6.0)
    first = book.first_step(step, Sampling(4096))
    for q in (0.001, 0.01, 0.5, 0.99):
        assert first.quantile(q)[0] == pytest.approx(exact.ppf(q), rel=0.006)
    tail = exact.expect(ub=exact.ppf(0.025), conditional=True)
    assert first.tail_mean(0.025)[0] == pytest.approx(tail, rel=0.006)
    expected = -amounts * (LOC + scale @ amounts / deviation**2 * (tail - amounts @ LOC))
    np.testing.assert_allclose(book.first_tail_losses(step, Sampling(16_384), 0.025), expected, atol=0.02 * -tail)


def test_a_book_with_other_margins_agrees_with_plain_simulation():
    amounts = np.array([1.0, -0.5, 1.0])
    scores = stats.multivariate_t(shape=R, df=15, seed=0).rvs(300_000)
    profits = (LOC + SCALE * stats.t.ppf(stats.t.cdf(scores, 15), 4)) @ amounts
    first = Book(ALL, amounts, None).first_step(copula_step(15.0, 4.0), Sampling(16_384))
    for q in (0.01, 0.1):
        assert first.quantile(q)[0] == pytest.approx(np.quantile(profits, q), rel=0.02)


def test_a_tabulated_distribution_agrees_with_its_own_density():
    mixture = tabulated(quantile_table(np.random.default_rng(0).gamma(4, size=5000))[None])
    x = np.linspace(-10, 40, 50_001)
    density = np.exp(steps_of(mixture, np.zeros(len(x), int)).log_density(x))
    mean = integrate.trapezoid(x * density, x)
    assert integrate.trapezoid(density, x) == pytest.approx(1, abs=1e-3)
    assert np.ravel(mixture.moments()) == pytest.approx([mean, integrate.trapezoid((x - mean) ** 2 * density, x)], 1e-3)
    quantile = mixture.quantile(0.1)
    assert mixture.cdf(quantile)[0] == pytest.approx(0.1)
    assert mixture.tail_mean(0.1)[0] == pytest.approx(integrate.trapezoid(x * density * (x < quantile), x) / 0.1, 5e-3)
    assert quantile[0] == pytest.approx(stats.gamma.ppf(0.1, 4), rel=0.03)


def test_pair_moments_are_weighted_correlations_over_the_common_dates():
    scores = factor_scores(300, np.full((3, 1), 0.7))
    scores[:100, 1] = np.nan
    scores[::7, 0] = np.nan
    estimates = PairMoments.empty().after(scores[:50, :2]).after(scores[50:]).estimates()
    both = ~np.isnan(scores[:, 0] + scores[:, 1])
    x, y = scores[both, :2].T
    for rate, estimate in zip(RATES, estimates, strict=True):
        weights = ((1 - rate) ** np.arange(299, -1, -1))[both]
        assert estimate[0, 1] == pytest.approx(weights @ (x * y) / np.sqrt(weights @ x**2 * (weights @ y**2)))


@pytest.mark.parametrize("count", [12, 150])
def test_the_blend_finds_two_factors_through_gaps_and_late_starts(count):
    loadings = np.column_stack((np.full(count, 0.6), np.resize([0.4, -0.4], count)))
    loadings[3, 0] = -0.6
    scores = factor_scores(1500, loadings)
    scores[np.random.default_rng(1).random(scores.shape) < 0.1] = np.nan
    scores[:1100, :2] = np.nan
    blend = trained_blend(scores, None)
    correlation = blend.prospect(np.arange(count)).correlation()
    errors = correlation.matrix() - Correlation(loadings, np.zeros(count)).matrix()
    assert np.abs(errors).mean() < 0.05
    assert np.abs(errors[:2]).mean() < 0.07
    assert blend.df >= 28
    assert correlation.loadings.shape[1] == 12


@pytest.mark.parametrize(
    "missing",
    [np.s_[::28, :-1], np.s_[:700, 10:], np.s_[:700, 75:], np.s_[500:, :90]],
    ids=["one series trades on the holidays", "most start late", "half start late", "most are delisted"],
)
def test_dates_that_few_series_have_do_not_distort_the_factors(missing):
    sectors = np.eye(5)[np.arange(150) % 5]
    loadings = 0.5 * np.column_stack((np.ones(150), sectors))
    loadings[-1] = 0.0
    scores = factor_scores(1000, loadings)
    scores[missing] = np.nan
    live = np.flatnonzero(~np.isnan(scores[-1]))
    moments = FactorMoments.for_panel(scores).after(scores)
    matrix = moments.correlation(live, np.ones(len(live)), 0.5, 0.45).matrix()
    truth = Correlation(loadings[live], np.zeros(len(live))).matrix()
    ratio = np.linalg.solve(matrix, truth)
    # The Kullback-Leibler divergence for each series. With no score missing it is about 0.008.
    divergence = (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(live)) / (2 * len(live))
    assert divergence < 0.015


def test_the_blend_finds_heavy_joint_tails():
    scores = stats.norm.ppf(stats.t.cdf(stats.multivariate_t(shape=R, df=4, seed=0).rvs(1500), 4))
    assert trained_blend(scores, None).df in (3.0, 4.0, 6.0)


def test_on_paths_correlations_rise_after_the_market_falls():
    moments = PairMoments.empty().after(factor_scores(1000, np.full((6, 1), 0.6)))
    blend = Blend(np.inf, Weights(leverage=1.0), np.ones(6), moments, MarketState(0.45, 0.45, 0.0))
    prospect = blend.prospect(np.arange(6))
    rng = np.random.default_rng(0)
    draw = prospect.simulate(np.ones((6, 40_000)), rng)
    draws = np.array([draw(place, rng) for place in range(6)])
    np.testing.assert_allclose(np.cov(draws[:, 0]), prospect.correlation().matrix(), atol=0.025)
    np.testing.assert_allclose(draws.std(axis=2), 1, atol=0.02)
    has_fallen = draws[:, :5].sum(axis=(0, 1)) < 0
    assert np.corrcoef(draws[:, 5, has_fallen]).mean() > np.corrcoef(draws[:, 5, ~has_fallen]).mean() + 0.03


def simulated_dcc(news, memory, state, dates, rng):
    """Normal scores from Engle's recursion with the target R, shape (dates, paths, 3), for states by path."""
    scores = []
    for _ in range(dates):
        deviations = np.sqrt(np.einsum("pii->pi", state))
        row = (np.linalg.cholesky(state) @ rng.normal(size=(len(state), 3, 1)))[..., 0] / deviations
        state = (1 - news - memory) * R + news * row[:, :, None] * row[:, None, :] + memory * state
        scores.append(row)
    return np.array(scores), state


def test_dcc_follows_its_recursion_and_recovers_its_parameters():
    scores, state = simulated_dcc(0.05, 0.9, R[None], 2000, np.random.default_rng(0))
    np.testing.assert_allclose(DynamicCorrelation(np.inf, 0.05, 0.9, R, R).after(scores[:, 0]).state, state[0], 1e-6)
    estimated = trained_dcc(scores[:, 0], np.inf)
    assert estimated.news == pytest.approx(0.05, abs=0.015)
    assert estimated.memory == pytest.approx(0.9, abs=0.03)


def test_dcc_paths_agree_with_a_matrix_for_each_path():
    rng = np.random.default_rng(0)
    paths = 40_000
    plain, _ = simulated_dcc(0.3, 0.5, np.tile(np.eye(3), (paths, 1, 1)), 4, rng)
    draw = DynamicCorrelation(np.inf, 0.3, 0.5, R, np.eye(3)).prospect(ALL).simulate(np.ones((4, paths)), rng)
    products = draw(0, rng) * draw(1, rng)
    expected = plain[..., 0] * plain[..., 1]
    np.testing.assert_allclose(products.mean(axis=1), expected.mean(axis=1), atol=0.025)
    assert np.corrcoef(products[2:])[0, 1] == pytest.approx(np.corrcoef(expected[2:])[0, 1], abs=0.025)
