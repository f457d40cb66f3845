"""A search's evidences and forecasts against separate fits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bctx_fast as bx

pytestmark = pytest.mark.filterwarnings("ignore:The thresholds")


def separate_fits(found, y, rows=None, **companions):
    table = found.table if rows is None else found.table.iloc[rows]
    for row in table.to_dict("records"):
        settings = {name: row[name] for name in row if row[name] != () and hasattr(found.best, name)}
        yield row, replace(found.best, **settings).fit(y, hold_back=found.hold_back, **companions)


def assert_separate_evidences(found, y, **companions):
    rows = np.unique(np.linspace(0, len(found.table) - 1, 40).astype(int))
    for row, fit in separate_fits(found, y, rows, **companions):
        assert row["log_evidence"] == pytest.approx(fit.log_evidence, rel=1e-9)


@given(
    st.integers(0, 99),
    st.sampled_from([0, 1, 4, 14]),
    st.sampled_from([(1, 150), (2, 30), (3, 8), ([1, 2], 12)]),
    st.booleans(),
    st.sampled_from([None, bx.NormalInverseGamma(1, 2, 0.3, 0.5), bx.KnownVariance(0.2, -0.1)]),
    st.sampled_from(["upper", "lower"]),
    st.booleans(),
)
def test_each_evidence_is_that_of_a_separate_fit(seed, depth, search, intercept, prior, ties, companions):
    y = bx.simulate("sim1", 500, seed).round(2)
    extra = {"exog": np.cos(np.arange(500)), "context": np.roll(y, 3)} if companions else {}
    model = bx.BCTAR(depth=depth, intercept=intercept, prior=prior, ties=ties)
    found = bx.select(model, y, [0, 1, 3], search[1], search[0], **extra)
    assert_separate_evidences(found, y, **extra)


def test_depth_beta_and_prior_can_be_searched(y):
    priors = [None, bx.NormalInverseGamma(1, 1), bx.NormalInverseGamma(3, 0.1, cov=4.0)]
    found = bx.select(bx.BCTAR(), y, [1, 2], 5, depths=[0, 2, 6], betas=[None, 0.2], priors=priors)
    assert len(found.table) == 2 * 5 * 3 * 2 * 3
    assert_separate_evidences(found, y)


@pytest.mark.parametrize("cov", [[1, 2, 3, 4], np.eye(4) + 0.3])
def test_a_priors_vectors_lose_the_lags_that_an_order_lacks(y, cov):
    model = bx.BCTAR(3, 3, prior=bx.NormalInverseGamma(1, 1, [0.1, 0.2, 0.3, 0.4], cov))
    row = bx.select(model, y, [1, 3], [0.0]).table.set_index("order").loc[1]
    cut = bx.NormalInverseGamma(1, 1, [0.1, 0.2], cov[:2] if np.ndim(cov) == 1 else cov[:2, :2])
    assert row["log_evidence"] == pytest.approx(bx.BCTAR(1, 3, 0, prior=cut).fit(y).log_evidence)


@pytest.mark.parametrize(
    ("change", "prior"),
    [
        # Ever smaller spikes pass through the leaves, and subtracting them would leave only rounding.
        (
            lambda y: y + np.bincount([300, 900, 1500, 2100], [1e7, 1e5, 1e3, 30], len(y)),
            bx.NormalInverseGamma(1, 0.1),
        ),
        (lambda y: 1e9 + y.cumsum(), bx.NormalInverseGamma(1, 1)),
        (lambda y: 1e9 + y.cumsum(), None),
        (lambda y: np.sin(0.3 * np.arange(len(y))) + 1e-7 * y, bx.NormalInverseGamma(1, 1e-14, cov=1e12)),
    ],
)
def test_a_fine_sweep_does_not_drift(change, prior):
    y = change(bx.simulate("sim1", 3000, seed=0))
    found = bx.select(bx.BCTAR(depth=4, prior=prior), y, [0] if y.max() > 1e6 > y.min() else [2, 3, 5], 250)
    for row, fit in separate_fits(found, y, slice(None, None, 11)):
        assert row["log_evidence"] == pytest.approx(fit.log_evidence, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (bx.BCTAR(depth=3), {"grid": 40, "orders": [1, 2, 3]}),
        (bx.BCTAR(), {"grid": 4, "n_thresholds": [1, 2], "depths": [1, 3], "betas": [0.3, 0.5]}),
        (bx.BCTARCH(depth=2, dist="t"), {"grid": 3, "orders": [1, 2]}),
        (bx.BCTVolatility(2), {"grid": 3}),
        (bx.BCT(), {"depths": [0, 1, 2], "betas": [0.3, 0.5]}),
    ],
)
def test_the_forecast_averages_candidates_by_their_posterior(y, model, options):
    y = (y[:90] > 0).astype(int) if isinstance(model, bx.BCT) else y[:90]
    found = bx.select(model, y, **options)
    mean = density = later = 0
    for row, fit in separate_fits(found, y):
        assert row["log_evidence"] == pytest.approx(fit.log_evidence, rel=1e-8)
        forecast = fit.forecast(2, paths=4000)
        mean += row["posterior"] * forecast.mean[0]
        density += row["posterior"] * np.exp(forecast.log_density(1)[0])
        later += row["posterior"] * forecast.mean[1]
    averaged = found.forecast(2)
    assert (averaged.mean[0], np.exp(averaged.log_density(1)[0])) == pytest.approx((mean, density), abs=2e-6)
    assert averaged.mean[1] == pytest.approx(later, abs=0.015)
    assert found.forecast(method="map").mean == pytest.approx(found.fit.forecast(method="map").mean)


def test_batched_fits_are_exactly_separate_fits(rng, monkeypatch):
    series = {n: bx.simulate("sim1", n, seed=n) for n in range(40, 400, 9)} | {
        "prices": 1e9 + rng.normal(size=90).cumsum()
    }
    train, unbatched = bx.BCTAR._train, []
    for model in (bx.BCTAR(), bx.BCTAR(1, 3, [-0.1, 0.2], False, bx.NormalInverseGamma(1, 1), 0.3, "lower")):
        for n_jobs in (1, 2):
            with monkeypatch.context() as patch:
                patch.setattr(bx.BCTAR, "_train", lambda *given: unbatched.append(given) or train(*given))
                unbatched.clear()
                fits = bx.fit_many(model, series, n_jobs).fits
            assert len(fits) == len(series) and len(unbatched) <= 1
            for name, fit in fits.items():
                alone = model.fit(series[name])
                assert (fit.log_evidence, fit.prior, fit.thresholds) == (
                    alone.log_evidence,
                    alone.prior,
                    alone.thresholds,
                )
                assert np.array_equal(
                    fit.update(series[name][:30]).forecast(2, paths=50).mean,
                    alone.update(series[name][:30]).forecast(2, paths=50).mean,
                )
