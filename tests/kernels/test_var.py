"""BCT-VAR's kernels, against an oracle that enumerates the trees, and against BCTAR."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bctx_fast as bx
from bctx_fast.posterior import shards
from tests.naive_var import Oracle, threshold_var

CASES = {
    "one context": {"order": 1, "depth": 3, "on": [0], "thresholds": [[0.1]]},
    "three symbols": {"order": 3, "depth": 2, "on": [2], "thresholds": [[-0.5, 0.5]], "beta": 0.3},
    "two contexts": {"order": 2, "depth": 2, "on": [2, 0], "thresholds": [[0.0], [0.3]]},
    "no intercept": {"order": 2, "depth": 2, "on": [1], "thresholds": [[0.0]], "intercept": False},
    "no lags": {"order": 0, "depth": 2, "on": [0], "thresholds": [[0.0]]},
}


def _positive_definite(size, rng):
    root = rng.standard_normal((size, size))
    return root @ root.T / max(size, 1) + np.eye(size)


def _case(name):
    """Three series, a prior in which every matrix is full, and the model and oracle that have it."""
    settings = CASES[name]
    rng = np.random.default_rng(1)
    y = np.column_stack((threshold_var(45), rng.standard_normal(45)))
    d = settings.get("intercept", True) + 3 * settings["order"]
    prior = (5.5, _positive_definite(3, rng), 0.2 * rng.standard_normal((d, 3)), _positive_definite(d, rng) / 4)
    return y, bx.BCTVAR(**settings, prior=bx.NormalInverseWishart(*prior)), Oracle(y, **settings, prior=prior)


@pytest.mark.parametrize("name", CASES)
def test_against_every_tree(name):
    y, model, oracle = _case(name)
    fit = model.fit(y)
    assert_allclose(fit.log_evidence, oracle.log_evidence, rtol=1e-10)

    best = sorted(oracle.trees.items(), key=lambda item: -item[1])[:4]
    found = fit.top_trees(4)
    assert found[0].states == sorted(best[0][0])
    assert_allclose([tree.log_posterior for tree in found], [value for _, value in best], atol=1e-8)

    for point in ([0.3, -1.0, 0.5], [4.0, 2.0, -3.0]):
        assert_allclose(fit.forecast().log_density(point), oracle.next_log_density(point), rtol=1e-8)

    for state in ("", "1", "01"):
        df, psi, mean, cov = oracle.posterior_in(state)
        assert_allclose(fit.coefficients(state), mean, atol=1e-10)
        assert_allclose(fit.covariance(state), psi / (df + 4), rtol=1e-9)
    df, psi, mean, cov = oracle.posterior_in("")
    first = fit.coefficients().index[0]
    upper = stats.t.ppf(0.975, df - 2, mean[0, 1], np.sqrt(cov[0, 0] * psi[1, 1] / (df - 2)))
    assert_allclose(fit.params([""])[f"1: {first}_upper"].item(), upper, rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_updates_equal_one_fit(name):
    y, model, oracle = _case(name)
    fit = model.fit(y[:20]).update(y[20:35])
    for row in y[35:]:
        before = fit.log_evidence
        density = fit.forecast().log_density(row)
        assert_allclose(fit.update(row).log_evidence - before, density, rtol=1e-8)
    assert_allclose(fit.log_evidence, oracle.log_evidence, rtol=1e-10)


def test_drawn_trees_and_parameters_follow_the_posterior():
    y, model, oracle = _case("one context")
    fit = model.fit(y)
    best = fit.map_tree()
    share = np.mean([tree.states == best.states for tree in fit.sample_trees(4000, seed=0)])
    assert share == pytest.approx(np.exp(max(oracle.trees.values())), abs=0.025)

    root_only = bx.BCTVAR(depth=0, prior=model.prior).fit(y, hold_back=3)
    draws = pd.concat([draw.params for draw in root_only.sample_params(600, seed=0)])
    df, psi, mean, cov = oracle.posterior_in("")
    assert draws["1: 0 lag1"].mean() == pytest.approx(mean[1, 1], abs=0.02)
    assert draws["1: 0 lag1"].var() == pytest.approx(cov[1, 1] * psi[1, 1] / (df - 4), rel=0.2)
    assert draws["0, 1: covariance"].mean() == pytest.approx(psi[0, 1] / (df - 4), abs=0.03)


@pytest.mark.parametrize("method", ["average", "map"])
@pytest.mark.parametrize("horizon", [1, 2])
def test_first_step_of_paths_has_the_exact_distribution(method, horizon):
    y, model, _ = _case("two contexts")
    ahead = model.fit(y).forecast(horizon, method, paths=40_000)
    first = ahead.samples[:, 0]
    weights = {0: 1.0, 1: -2.0, 2: 0.5}
    book = first @ list(weights.values())
    for level in (0.02, 0.3, 0.9):
        assert np.mean(book <= ahead.portfolio(weights).quantile(level)[0]) == pytest.approx(level, abs=0.008)
        assert np.mean(first[:, 2] <= ahead[2].quantile(level)[0]) == pytest.approx(level, abs=0.008)


def test_second_step_of_paths_is_the_average_of_updated_forecasts():
    y = threshold_var(1500).to_numpy()
    model = bx.BCTVAR(depth=2, thresholds=0.0, prior=bx.NormalInverseWishart(4, 1))
    ahead = model.fit(y).forecast(2, paths=40_000)
    assert_allclose(ahead.samples[:, 0].mean(axis=0), ahead.mean[0], atol=0.02)
    # Each path's second value, through the exact forecast that follows its first, is uniform.
    pits = [model.fit(y).update(path[0]).forecast()[1]._first.cdf(path[1, 1:]).item() for path in ahead.samples[:400]]
    assert stats.kstest(pits, "uniform").pvalue > 0.01


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("is_default", [True, False])
def test_one_column_is_bctar(is_default, intercept):
    y = 50 + 3 * pd.Series(bx.simulate("sim1", 400, seed=0), name="y")
    y[[100, 250, 251]] = np.nan
    ours = None if is_default else bx.NormalInverseWishart(5.0, 1.4, 0.1, 2.0)
    theirs = None if is_default else bx.NormalInverseGamma(2.5, 0.7, 0.1, 2.0)
    with pytest.warns(UserWarning, match="missing"):
        var = bx.BCTVAR(2, 4, intercept=intercept, prior=ours).fit(y.to_frame())
    with pytest.warns(UserWarning, match="missing"):
        ar = bx.BCTAR(2, 4, intercept=intercept, prior=theirs).fit(y)
    assert (var.nobs, var.thresholds, var.map_tree().states) == (ar.nobs, ar.thresholds, ar.map_tree().states)
    assert_allclose(var.log_evidence, ar.log_evidence, rtol=1e-9)
    assert_allclose(var.params(), ar.params(), rtol=1e-6)
    assert_allclose(var.residuals()["y"], ar.residuals(), atol=1e-6)
    for method in ("average", "map"):
        assert_allclose(var.forecast(1, method)["y"].quantile(0.05), ar.forecast(1, method).quantile(0.05), rtol=1e-7)


def test_random_walks_far_from_zero_keep_their_digits():
    steps = np.random.default_rng(0).standard_normal((100_000, 2))
    y = (steps + 50).cumsum(axis=0)
    fit = bx.BCTVAR(order=2, depth=0, prior=bx.NormalInverseWishart(4, 1, cov=1e4)).fit(y)
    assert_allclose(fit.covariance(), np.cov(steps.T), atol=5e-4)


def test_shards_add_up(monkeypatch):
    y = threshold_var(3000)
    whole = bx.BCTVAR(order=2).fit(y)
    monkeypatch.setattr(shards, "SHARD", 500)
    sharded = bx.BCTVAR(order=2).fit(y)
    assert_allclose(sharded.log_evidence, whole.log_evidence, rtol=1e-11)
    assert_allclose(sharded.forecast().mean, whole.forecast().mean, rtol=1e-9)
