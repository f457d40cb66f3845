"""The AR base against its definition."""

import copy
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bctx_fast as bx
from tests import naive

PRIOR = bx.NormalInverseGamma(2.0, 0.3)


@given(st.integers(0, 999), st.integers(0, 7), st.booleans(), st.integers(0, 2), st.booleans(), st.booleans())
def test_log_pe_for_any_prior_and_exog(seed, order, intercept, n_exog, known, full):
    rng = np.random.default_rng(seed)
    y, exog = rng.normal(size=30), rng.normal(size=(30, n_exog))
    z = np.hstack([naive.regressors(y, order, order, intercept)[:-1], exog[order:]])
    k = z.shape[1]
    root = rng.normal(size=(k, k))
    mean, cov = rng.normal(size=k), root @ root.T + np.eye(k) if full and k else rng.uniform(0.5, 2, k)
    prior = bx.KnownVariance(0.7, mean, cov) if known else bx.NormalInverseGamma(0.6, 1.3, mean, cov)
    fit = bx.BCTAR(order, 0, intercept=intercept, prior=prior).fit(y, exog if n_exog else None)
    oracle = naive.known_variance_log_pe if known else naive.ar_log_pe
    assert fit.log_evidence == pytest.approx(oracle(y[order:], z, *((0.7,) if known else (0.6, 1.3)), mean, cov))
    precision = np.linalg.inv(cov if cov.ndim == 2 else np.diag(cov)) * (0.7 if known else 1)
    center = np.linalg.solve(z.T @ z + precision, z.T @ y[order:] + precision @ mean)
    assert fit.params().iloc[0, 1:-3:3].to_numpy() == pytest.approx(center)


def walk_near(level, rng):
    return level + rng.normal(size=300).cumsum()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("make", "lam", "cov", "rel"),
    [
        (lambda rng: walk_near(1e9, rng), 1.0, 1.0, 1e-9),
        (lambda rng: 1e9 + rng.normal(size=300), 1.0, 1e6, 1e-9),
        (lambda rng: np.sin(0.3 * np.arange(300)) + 1e-8 * rng.normal(size=300), 1e-18, 1e16, 1e-8),
    ],
)
def test_evidence_stays_accurate_where_sums_cancel(make, lam, cov, rel, intercept, rng):
    y = make(rng)
    threshold = float(np.median(y))
    z, contexts = naive.regressors(y, 2, 2, intercept), naive.contexts(y, [threshold], 2, 2)[:-1]
    evidence, _ = naive.enumerate_trees(
        lambda rows: naive.exact_ar_log_pe(y[2:][rows], z[rows], 1.0, lam, cov), contexts, 2, 2, None
    )
    model = bx.BCTAR(2, 2, threshold, intercept, bx.NormalInverseGamma(1.0, lam, cov=cov))
    assert model.fit(y).log_evidence == pytest.approx(evidence, rel=rel)
    first = model.fit(y[:200])
    assert first.log_evidence + bx.backtest(model, y, 200).log_score == pytest.approx(evidence, rel=rel)
    assert first.update(y[200:]).log_evidence == pytest.approx(evidence, rel=rel)


@pytest.mark.parametrize(("a", "b"), [(1e-12, 0), (1e12, 0), (1, 1e9), (1e-50, 0), (3, -7)])
@pytest.mark.parametrize("thresholds", [None, 0.0])
def test_the_default_prior_is_free_of_units(y, a, b, thresholds):
    y = (y * 2**20).round() / 2**20  # So that adding 1e9 rounds nothing.
    base = bx.BCTAR(thresholds=thresholds).fit(y)
    moved = bx.BCTAR(thresholds=None if thresholds is None else b).fit(a * y + b)
    assert moved.map_tree().states == base.map_tree().states
    assert moved.log_evidence + base.nobs * math.log(a) == pytest.approx(base.log_evidence, abs=1e-5)
    assert (moved.forecast().mean - b) / a == pytest.approx(base.forecast().mean, abs=1e-6)


def test_exog_and_models_without_intercept_are_free_of_units(y, rng):
    exog = rng.normal(size=(len(y), 2))
    for intercept in (True, False):
        model = bx.BCTAR(intercept=intercept)
        moved = model.fit(1e6 * y, exog * [1e-9, 1e9] + [0, 1e9 * intercept])
        assert moved.log_evidence + moved.nobs * math.log(1e6) == pytest.approx(model.fit(y, exog).log_evidence)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_default_scale_is_the_residual_deviation_of_an_ar1(y, intercept):
    y = y + 2
    z = naive.regressors(y, 1, 1, intercept)[:-1]
    prior = bx.BCTAR(intercept=intercept).fit(y).prior
    assert prior.scale == pytest.approx(math.sqrt(np.linalg.lstsq(z, y[1:])[1][0] / len(z)))
    assert prior.center == pytest.approx(y.mean() * intercept)


@given(
    st.lists(st.integers(1, 60), min_size=1, max_size=6),
    st.sampled_from([0, 3, 12]),
    st.sampled_from([None, 0.2]),
)
def test_updates_equal_a_fresh_fit(sizes, depth, beta):
    y = bx.simulate("sim1", 50 + sum(sizes), seed=len(sizes))
    exog, context = np.cos(np.arange(len(y))), np.sin(y * 5)
    fit, done = bx.BCTAR(2, depth, beta=beta).fit(y[:50], exog[:50], context[:50]), 50
    for size in sizes:
        rows = slice(done, done := done + size)
        fit.update(y[rows], exog[rows], context[rows])
    fresh = bx.BCTAR(2, depth, fit.thresholds, prior=fit.prior, beta=beta).fit(y, exog, context)
    assert fit.log_evidence == pytest.approx(fresh.log_evidence, rel=1e-12)
    assert fit.map_tree().states == fresh.map_tree().states
    assert fit.forecast(exog=0.5).mean == pytest.approx(fresh.forecast(exog=0.5).mean)
    assert list(fit.state_sequence()) == list(fresh.state_sequence())


def test_a_series_of_many_chunks_equals_its_updates():
    y = bx.simulate("sim1", 100_000, seed=0)
    model = bx.BCTAR(2, 22, 0.0, prior=PRIOR)
    assert model.fit(y[:999]).update(y[999:]).log_evidence == pytest.approx(model.fit(y).log_evidence, rel=1e-12)


@pytest.mark.parametrize("prior", [None, PRIOR, bx.KnownVariance(0.1)])
@pytest.mark.parametrize("x", [-0.3, 0.8, 40.0])
def test_the_averaged_density_is_a_ratio_of_evidences(y, prior, x):
    fit = bx.BCTAR(prior=prior).fit(y)
    ratio = copy.deepcopy(fit).update(x).log_evidence - fit.log_evidence
    assert fit.forecast().log_density(x)[0] == pytest.approx(ratio, rel=1e-9)


def test_credible_intervals_and_draws_follow_the_posterior(y):
    y = y + 3
    fit = bx.BCTAR(1, 0, prior=PRIOR).fit(y[:40])
    z, target = naive.regressors(y[:40], 1, 1)[:-1], y[1:40]
    inverse = np.linalg.inv(z.T @ z + np.eye(2))
    center = inverse @ z.T @ target
    df, squares = 4 + 39, 0.6 + target @ target - target @ z @ center
    marginals = {
        "const": stats.t(df, center[0], math.sqrt(squares / df * inverse[0, 0])),
        "lag1": stats.t(df, center[1], math.sqrt(squares / df * inverse[1, 1])),
        "variance": stats.invgamma(df / 2, scale=squares / 2),
    }
    row, draws = fit.params(level=0.9).loc[""], fit.sample_params(600, seed=0)
    assert row["variance"] == pytest.approx(squares / (df + 2))
    for name, marginal in marginals.items():
        assert (row[f"{name}_lower"], row[f"{name}_upper"]) == pytest.approx(marginal.interval(0.9))
        assert stats.kstest([draw.params.loc["", name] for draw in draws], marginal.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("shift", "cov"), [(0, 1.0), (500, 1e4)])
def test_step_two_matches_quadrature(y, shift, cov):
    fit = bx.BCTAR(2, 3, shift, prior=bx.NormalInverseGamma(3, 0.3, cov=cov)).fit(y[:150] + shift)
    first, both = fit.forecast(), fit.forecast(2, paths=200_000)
    # The next state changes at the threshold, so integrate each side on its own.
    nodes, weights = np.polynomial.legendre.leggauss(60)
    points, weights = shift + np.r_[nodes - 1, nodes + 1] * 1.5, np.tile(weights, 2) * 1.5
    weights *= np.exp(first.log_density(points))
    later = [copy.deepcopy(fit).update(x).forecast() for x in points]
    mean = weights @ [f.mean[0] - shift for f in later]
    variance = weights @ [f.variance[0] + (f.mean[0] - shift - mean) ** 2 for f in later]
    density = weights @ [np.exp(f.log_density(shift + 0.2)[0]) for f in later]
    assert both.mean[1] - shift == pytest.approx(mean, abs=0.003)
    assert both.variance[1] == pytest.approx(variance, rel=0.02)
    assert np.exp(both.log_density(shift + 0.2)[1]) == pytest.approx(density, rel=0.01)


def test_one_step_summaries_match_integrating_the_density(y):
    forecast = bx.BCTAR().fit(y[:60]).forecast()

    def integral(f, upper=np.inf):
        return integrate.quad(lambda x: f(x) * math.exp(forecast.log_density(x)[0]), -np.inf, upper)[0]

    assert forecast.mean[0] == pytest.approx(integral(lambda x: x))
    assert forecast.variance[0] == pytest.approx(integral(lambda x: (x - forecast.mean[0]) ** 2), rel=1e-5)
    for q in (0.001, 0.05, 0.7):
        edge = forecast.quantile(q)[0]
        assert integral(lambda x: 1, edge) == pytest.approx(q)
        assert forecast.value_at_risk(q)[0] == -edge
        assert forecast.expected_shortfall(q)[0] == pytest.approx(-integral(lambda x: x, edge) / q)


@pytest.mark.parametrize("y", [np.arange(50.0), 0.5 ** np.arange(50.0), np.arange(50.0) % 2, np.r_[np.zeros(49), 1e15]])
@pytest.mark.filterwarnings("ignore:The thresholds")
def test_degenerate_series_give_finite_results(y):
    fit = bx.BCTAR().fit(y)
    assert np.isfinite([fit.log_evidence, *fit.forecast(3).mean, *fit.update(1e40).forecast(3).variance]).all()


@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_near_perfect_fit_to_exog_keeps_its_noise(order):
    noise, exog = np.random.default_rng(0).normal(size=(2, 1500))
    vague = bx.NormalInverseGamma(1, 1e-3, 0, 1e22, center=0.0, scale=1.0)
    fit = bx.BCTAR(order, 0, prior=vague).fit(1e8 * exog + noise, exog)
    assert fit.forecast(exog=[0.0]).variance == pytest.approx(noise.var(), rel=0.02)
