"""The kernels of long series, against the plain ones that the oracles check."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bctx_fast as bx
from bctx_fast.bases.ar import base, dense
from bctx_fast.posterior import adding, shards
from tests.conftest import ROOT

PRIORS = [None, bx.NormalInverseGamma(0.7, 0.3, 0.1), bx.KnownVariance(0.4)]


@pytest.fixture
def as_if_long(monkeypatch):
    def switch():
        monkeypatch.setattr(dense, "LONG", 40)
        monkeypatch.setattr(base, "_MANY_NODES", 1)
        monkeypatch.setattr(adding, "_LARGE_TABLE", 1)
        monkeypatch.setattr("bctx_fast.bases.ar.units._LONG", 600)
        monkeypatch.setattr("bctx_fast.evaluation.walks._KEPT_CHUNKS", 0)

    return switch


def figures(model, y, exog=None):
    fit, run = model.fit(y, exog), bx.backtest(model, y, 100, exog=exog)
    return np.concatenate(
        [
            [fit.log_evidence, fit.forecast(exog=None if exog is None else 0.0).mean[0]],
            run.mean,
            run.variance,
            run.log_density,
        ]
    )


@pytest.mark.parametrize("order", range(13))
def test_fits_and_walks_at_every_order_with_ragged_ends(order, as_if_long):
    y = bx.simulate("sim1", 701 + 5 * order, seed=order)
    model = bx.BCTAR(order, 3 + order % 4, (-0.1, 0.2) if order == 1 else 0.0, order % 5 != 3, PRIORS[order % 3])
    prices = 1e4 + y.cumsum()
    cases = [
        (model, y),
        (model, y, np.roll(y, 7)),
        (bx.BCTAR(order, 3), prices),
        (bx.BCTAR(order, 7, (-0.1, 0.2) if order == 1 else 0.0), y),
    ]
    plain = [figures(*case) for case in cases]
    as_if_long()
    for case, expected in zip(cases, plain, strict=True):
        assert_allclose(figures(*case), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_an_average_and_gaps_walk_the_same(y, as_if_long):
    cases = [(bx.AutoBCTAR(), y.cumsum()), (bx.BCTAR(), np.where(np.arange(400) == 250, np.nan, y))]
    plain = [figures(*case) for case in cases]
    as_if_long()
    for case, expected in zip(cases, plain, strict=True):
        assert_allclose(figures(*case), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("top", [2, 5, 9])
def test_searches(top, as_if_long):
    y = bx.simulate("sim1", 900, seed=top)

    def evidences():
        found = [
            bx.select(bx.BCTAR(depth=4), series, range(top + 1), 120, priors=PRIORS) for series in (y, 1e4 + y.cumsum())
        ]
        return np.concatenate([each._log_evidence for each in found])

    plain = evidences()
    as_if_long()
    assert_allclose(evidences(), plain, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("case", ["plain", "exog and gaps", "deep", "symbols"])
def test_shards_merge_to_the_same_fit_on_any_workers(case, monkeypatch):
    y, options = bx.simulate("sim1", 3001, seed=0), {}
    model = {"deep": bx.BCTAR(1, 25), "symbols": bx.BCT(6)}.get(case, bx.BCTAR())
    if case == "exog and gaps":
        y, options = np.where(np.arange(3001) % 375 == 0, np.nan, y), {"exog": np.roll(y, 5), "context": np.roll(y, 9)}
    y = np.digitize(y, [-0.2, 0.2]) if case == "symbols" else y
    whole = model.fit(y, **options)
    monkeypatch.setattr(shards, "SHARD", 400)
    with ThreadPoolExecutor(3) as pool:
        fits = [model.fit(y, **options, **workers) for workers in ({"n_jobs": 1}, {"n_jobs": 2}, {"executor": pool})]
    assert len({fit.log_evidence for fit in fits}) == 1 and fits[0].nobs == whole.nobs
    assert fits[0].log_evidence == pytest.approx(whole.log_evidence, rel=1e-11)
    assert fits[0].residuals() == pytest.approx(whole.residuals(), nan_ok=True)


def test_a_processor_with_no_wide_vectors_agrees(tmp_path):
    code = (
        "import bctx_fast as bx; y = bx.simulate('sim1', 60_001, 0); m = bx.BCTAR(3, 6, 0.0);"
        "print(m.fit(y).log_evidence, bx.backtest(m, y, 100).log_score)"
    )
    found = [
        list(map(float, subprocess.check_output([sys.executable, "-c", code], env=os.environ | own, cwd=ROOT).split()))
        for own in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)})
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-11)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_following_returns_stays_near_reading_them_all_again(tmp_path):
    y = np.where(np.arange(4000) == 3500, np.nan, bx.simulate("arch_b", 4000, seed=3))
    quick, exact = (bx.backtest(bx.BCTVolatility(3, exact=exact), y, 3000) for exact in (False, True))
    assert 1e-6 < abs(quick.log_score - exact.log_score) < 0.2
    fit = bx.BCTVolatility(3).fit(y[:3000]).update(y[3000:3400])
    fit.save(tmp_path / "fit.bctx")
    fit = bx.load(tmp_path / "fit.bctx").update(y[3400:3998]).update(y[3998])
    assert fit.forecast().variance[0] == pytest.approx(quick.variance[-1], rel=1e-6)
    assert fit.log_evidence == pytest.approx(bx.BCTVolatility(3, **fit.settings).fit(y[:-1]).log_evidence, abs=0.1)
