"""BCTAR with moving-average terms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bctx_fast as bx
from bctx_fast.data.series import Observed
from bctx_fast.features.residuals import LagsAndResiduals

STATED = bx.BCTAR(1, 3, 0.0, prior=bx.NormalInverseGamma(1, 1), ma=2)


def arma(n, seed=0, ar=0.9, ma=-0.6):
    return lfilter([1, ma], [1, -ar], np.random.default_rng(seed).normal(size=n))


def plain_residuals(y, order, ma):
    """The recursion at the top of `features.residuals`, with an intercept."""
    x = np.append(np.zeros(order + ma), 1.0)
    weights = np.zeros(len(x))
    covariance = np.zeros((len(x), len(x)))
    gradients = np.zeros((ma, len(x)))
    mean_square = 0.0
    rows = [np.zeros(ma)]
    for learnt, value in enumerate(y[1:] - y[0], 1):
        rows.append(x[order:-1].copy())
        error = value - weights @ x
        mean_square += (error**2 - mean_square) / min(learnt, 50)
        priors = np.append(np.full(order + ma, 0.25), 100 * mean_square)
        covariance += np.diag(priors * (covariance.diagonal() == 0) * (x != 0))
        psi = x - weights[order:-1] @ gradients
        gradients = np.vstack([psi, gradients[:-1]])
        kept = 1 - 0.05 * 0.99**learnt
        gain = covariance @ psi / (kept * mean_square + psi @ covariance @ psi)
        covariance = (covariance - np.outer(gain, psi @ covariance)) / kept
        for halvings in range(8):
            proposal = weights + gain * error / 2**halvings
            if np.abs(np.roots([1, *proposal[order:-1]])).max(initial=0) < 0.995:
                weights = proposal
                break
        x = np.concatenate([np.append(value, x[:order])[:order], np.append(value - weights @ x, x[order:-2]), [1.0]])
    return np.array(rows)


@given(st.integers(0, 99), st.integers(0, 2), st.integers(1, 3), st.sampled_from([-0.98, 0.3]))
def test_the_residuals_follow_their_recursion(seed, order, ma, weight):
    y = arma(80, seed, 0.5, weight)
    regressors = LagsAndResiduals(order, ma, 0, True)
    table, _, _ = regressors.advance(regressors.start(), Observed(y))
    assert_allclose(table[:, :-1], plain_residuals(y, order, ma), atol=1e-7)


def test_it_forecasts_an_arma_process_nearly_as_well_as_the_truth():
    noise = np.random.default_rng(0).normal(size=2000)
    model = bx.BCTAR(1, ma=1)
    y = arma(2000)
    assert bx.backtest(model, y).mse < 1.01 * np.mean(noise[1000:] ** 2) < bx.backtest(bx.BCTAR(1), y).mse
    fit = model.fit(y)
    assert "ARMA(1, 1)" in fit.summary() and "ma1" in fit.summary()
    # The impulse response is 1, 0.3, 0.27, ...
    assert_allclose(fit.forecast(8).variance, np.cumsum(np.append(1, 0.3 * 0.9 ** np.arange(7)) ** 2), rtol=0.06)
    next_mean = 0.9 * y[-1] - 0.6 * noise[-1]
    assert_allclose(fit.forecast(8).mean, next_mean * 0.9 ** np.arange(8), atol=0.15)


def test_the_evidence_is_the_sum_of_one_step_scores_and_an_update_is_a_fresh_fit(tmp_path):
    y = arma(300)
    exog = np.cos(np.arange(300))
    whole = STATED.fit(y, exog)
    early = STATED.fit(y[:40], exog[:40])
    assert bx.backtest(STATED, y, 40, exog=exog).log_score == pytest.approx(whole.log_evidence - early.log_evidence)
    early.update(y[40], exog[40:41]).save(tmp_path / "fit.bctx")
    updated = bx.load(tmp_path / "fit.bctx").update(y[41:], exog[41:])
    assert updated.model == STATED
    assert updated.log_evidence == pytest.approx(whole.log_evidence, rel=1e-12)
    future = {"horizon": 3, "exog": [1.0, 0.0, -1.0], "paths": 500}
    assert_allclose(updated.forecast(**future).mean, whole.forecast(**future).mean, rtol=1e-8)


def test_paths_follow_future_exog():
    exog = np.random.default_rng(1).normal(size=1500)
    y = arma(1500, ar=0.0, ma=0.8) + 5 * exog
    ahead = bx.BCTAR(0, 2, ma=1).fit(y, exog).forecast(4, exog=[0.0, 1.0, 0.0, -2.0])
    assert_allclose(ahead.mean[1:], [5, 0, -10], atol=0.2)
    assert_allclose(ahead.variance, [1, 1.64, 1.64, 1.64], rtol=0.12)


@pytest.mark.parametrize("first_move", [1e-15, 1e-6, 1e-3, 0.03, 1.0])
def test_an_exog_column_may_start_with_a_tiny_move(first_move):
    noise, exog = np.random.default_rng(0).normal(size=(2, 1500))
    exog[1] = exog[0] + first_move
    y = lfilter([1], [1, -0.9], lfilter([1, -0.6], [1], noise) + 2 * exog)
    assert bx.backtest(bx.BCTAR(1, 2, ma=1), y, -500, exog=exog).mse < 1.02 * np.mean(noise[-500:] ** 2)


@pytest.mark.parametrize(("unit", "level"), [(1e-30, 0.0), (1e30, 0.0), (1.0, 1e9)])
def test_forecasts_do_not_depend_on_units(unit, level):
    y = arma(400)
    model = bx.BCTAR(1, 2, ma=1)
    assert_allclose((bx.backtest(model, level + unit * y).mean - level) / unit, bx.backtest(model, y).mean, atol=1e-4)


def test_a_short_series_of_prices_can_be_fitted():
    assert np.isfinite(bx.BCTAR(5, 0, intercept=False, ma=1).fit(1e6 + arma(8)).log_evidence)


def test_intervals_hold_after_gaps():
    y = arma(12_000, ar=0.95, ma=0.7)
    position = np.arange(len(y)) % 40
    y[(position < 6) & (np.arange(len(y)) > 2000)] = np.nan
    run = bx.backtest(bx.BCTAR(1, 2, ma=1), pd.Series(y), 2000)
    for rows_after_gap in (0, 1, 2):
        own = run.index % 40 == 6 + rows_after_gap
        assert 0.84 < np.mean(np.abs(run.pit[own] - 0.5) < 0.45) < 0.96
    with pytest.warns(UserWarning, match="missing"):
        after_gap = bx.BCTAR(1, 2, ma=1).fit(np.append(y[:2000], [np.nan] * 3 + [y[1999]])).forecast(2)
    assert after_gap.samples[:, 0].var() == pytest.approx(after_gap.variance[0], rel=0.1)
    assert after_gap.variance[0] > 1.2


def test_it_still_learns_when_every_second_value_is_missing():
    y = arma(3000, ar=0.8, ma=0.5)
    y[1::2] = np.nan
    with warnings.catch_warnings(action="ignore"):
        run = bx.backtest(bx.BCTAR(1, 2, ma=1), y)
        assert run.mse < 1.15 * bx.backtest(bx.BCTAR(2, 2), y).mse
    observed = run.pit[~np.isnan(run.pit)]
    assert 0.85 < np.mean(np.abs(observed - 0.5) < 0.45) < 0.95


def test_a_search_and_a_stream_give_the_evidence_of_a_fit():
    y = arma(300)
    found = bx.select(STATED, y, orders=[1], grid=[0.0, 0.5])
    assert found.table.set_index("thresholds")["log_evidence"][(0.0,)] == pytest.approx(STATED.fit(y).log_evidence)
    assert STATED.fit(iter([y[:100], y[100:]])).log_evidence == pytest.approx(STATED.fit(y).log_evidence)
    assert bx.fit_many(STATED, {"a": y}).fits["a"].log_evidence == STATED.fit(y).log_evidence


def test_a_fits_prior_can_be_given_again():
    y = arma(200)
    fit = bx.BCTAR(1, 2, ma=1).fit(y)
    assert bx.BCTAR(1, 2, prior=fit.prior, ma=1).fit(y).log_evidence == fit.log_evidence


def test_what_cannot_take_moving_average_terms_says_so():
    with pytest.raises(bx.InputError, match="ma"):
        bx.BCTAR(ma=-1)
    with pytest.raises(bx.InputError, match="cannot be the base of a forest"):
        bx.BCTForest(STATED).fit(arma(400))
    with pytest.raises(bx.InputError, match="cannot be pooled"):
        bx.Pooled(STATED).fit(pd.DataFrame({"a": arma(200), "b": arma(200, 1)}))


def test_the_command_line_takes_ma(bctx):
    np.savetxt("y.txt", arma(300))
    assert "ARMA(1, 1)" in bctx("fit y.txt --order 1 --ma 1").out
