"""Forecasts from short, sparse and shocked series stay within reason."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import bctx_fast as bx

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def awkward(kind, n, seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(0.6, n).astype(float) if kind == "sparse" else rng.normal(size=n)
    y[0], y[-2] = y[0] + 1, y[-2] - 8 * (kind == "shocked")
    return y


@given(
    st.sampled_from([bx.BCTAR(), bx.BCTAR(5, 4), bx.AutoBCTAR()]),
    st.sampled_from(["plain", "sparse", "shocked"]),
    st.sampled_from([20, 30, 60, 400]),
    st.integers(0, 999),
)
@example(bx.AutoBCTAR(), "sparse", 20, 17)
def test_paths_do_not_explode(model, kind, n, seed):
    y = awkward(kind, n, seed)
    ahead = model.fit(y).forecast(24, paths=1000)
    assert np.abs(ahead.mean - y.mean()).max() < 3 * np.ptp(y)
    assert np.abs(np.array(ahead.interval(0.9)) - y.mean()).max() < 10 * np.ptp(y)


@given(st.sampled_from([bx.BCTVolatility(), bx.BCTARCH()]), st.sampled_from([60, 250, 1000]), st.integers(0, 999))
def test_volatility_reverts_after_a_shock(model, n, seed):
    ahead = model.fit(awkward("shocked", n, seed)).forecast(120, paths=1000)
    assert ahead.volatility[-1] < 4 and np.abs(ahead.mean[1:]).max() < 0.3


def test_a_year_that_ends_in_a_crash():
    from arch.data import sp500

    returns = np.log(sp500.load()["Adj Close"]).diff()[:"2015-08-25"][-250:]
    ahead = bx.BCTVolatility().fit(returns).forecast(60)
    assert ahead.volatility[-1] < 0.03 and ahead.cumulative().value_at_risk(0.01)[9] < 0.35
    assert abs(ahead.cumulative().mean[9]) < 0.015


def test_the_standard_error_is_the_spread_over_seeds():
    fit = bx.BCTVolatility().fit(bx.simulate("arch_b", 1500, seed=0))
    sums = [fit.forecast(5, paths=2000, seed=seed).cumulative() for seed in range(30)]
    errors = np.mean([each.standard_error("value_at_risk", 0.05) for each in sums], axis=0)
    assert errors[0] == 0
    assert errors[1:] == pytest.approx(np.std([each.value_at_risk(0.05) for each in sums], axis=0)[1:], rel=0.5)


@pytest.mark.parametrize("shift", [1e4, 1e6, 1e8])
def test_an_update_after_a_level_shift_is_exact_or_refused(shift, y):
    model, y = bx.BCTAR(2, 2, 0.0, prior=bx.NormalInverseGamma(1, 1)), y + shift * (np.arange(400) >= 200)
    fit = model.fit(y[:200])
    try:
        assert fit.update(y[200:]).log_evidence == pytest.approx(model.fit(y).log_evidence, abs=0.05)
    except bx.InputError:
        assert shift > 1e4 and fit.nobs == 198


def test_a_search_on_a_handful_of_values_warns(y):
    with pytest.warns(UserWarning, match="Only 5 values are scored"):
        bx.select(bx.BCTAR(), y[:15])
