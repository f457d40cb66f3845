"""One tree's posterior, apart from any series: pooling, shards of any additive base, and the fast paths."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import bctx_fast as bx
from bctx_fast.bases.ar.base import ARBase
from bctx_fast.data.series import Observed, as_vector
from bctx_fast.posterior import shards
from bctx_fast.posterior.protocol import Request
from tests import naive


class Counts(bx.BaseModel):
    """Poisson counts with a Gamma(1, 1) prior on the rate. A state is the posterior's shape and rate."""

    family = stats.nbinom

    def statistics(self, y, z):
        return np.column_stack([np.ones(len(y)), y, gammaln(y + 1)])

    def score_statistics(self, total, parent):
        n, events, log_factorials = total
        shape, rate = 1 + events, 1 + n
        return gammaln(shape) - shape * np.log(rate) - log_factorials, (shape, rate)

    def predictive(self, state, z):
        shape, rate = state
        return {"n": shape, "p": rate / (rate + 1)}


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("gap", [slice(0, 0), slice(3, 7), slice(700, 1700)], ids=["none", "first rows", "a shard"])
def test_a_base_that_is_neither_ar_nor_categorical_is_sharded(gap, rng, monkeypatch):
    counts = rng.poisson(2.0, 3001).astype(float)
    counts[gap] = np.nan
    model = bx.BCTX(Counts(), depth=3, thresholds=1.5)
    whole = model.fit(counts)

    merged = []
    merge = shards.merge
    monkeypatch.setattr(shards, "SHARD", 400)
    monkeypatch.setattr(shards, "merge", lambda tree, shard: merged.append(merge(tree, shard)))
    with ThreadPoolExecutor(2) as pool:
        sharded = model.fit(counts, executor=pool)

    assert len(merged) == 8
    assert sharded.nobs == whole.nobs
    assert sharded.log_evidence == pytest.approx(whole.log_evidence, rel=1e-11)
    assert sharded.forecast().mean == pytest.approx(whole.forecast().mean, rel=1e-9)
    assert sharded.update(3.0).log_evidence == pytest.approx(whole.update(3.0).log_evidence, rel=1e-11)


def test_one_posterior_pools_two_series_and_forecasts_each_from_its_cursor():
    order, depth, tau, lam = 1, 2, 2.0, 0.3
    panel = [bx.simulate("sim1", n, seed=n) for n in (40, 55)]

    def pooled_evidence(panel):
        """Every tree is enumerated, over the rows of all the series."""
        targets = np.concatenate([y[depth:] for y in panel])
        z = np.vstack([naive.regressors(y, order, depth)[:-1] for y in panel])
        contexts = [context for y in panel for context in naive.contexts(y, [0.0], depth, depth)[:-1]]
        evidence, _ = naive.enumerate_trees(
            lambda rows: naive.ar_log_pe(targets[rows], z[rows], tau, lam), contexts, 2, depth, None
        )
        return evidence

    series = [Observed(as_vector(y)) for y in panel]
    tree = bx.BCTAR(order, depth, 0.0, prior=bx.NormalInverseGamma(tau, lam))._blank(series[0])
    cursors = []
    for data in series:
        cursor = tree.skip(tree.start(), data.part(0, depth))
        cursors.append(tree.add_rows(cursor, data.part(depth)))
    tree.rescore()

    assert tree.nobs == 95 - 2 * depth
    assert tree.log_evidence == pytest.approx(pooled_evidence(panel))
    for position, cursor in enumerate(cursors):
        longer = list(panel)
        longer[position] = np.append(panel[position], 0.25)
        log_density = tree.next_step(cursor, Request()).log_density(np.array([0.25]))
        assert log_density[0] == pytest.approx(pooled_evidence(longer) - pooled_evidence(panel))


@pytest.mark.parametrize("prior", [None, bx.KnownVariance(0.4)], ids=["conjugate", "known variance"])
@pytest.mark.parametrize("level", [0.0, 1e6], ids=["plain", "whitened"])
def test_the_fused_update_and_forecast_match_the_general_route(y, prior, level, monkeypatch):
    values = level + y

    def follow():
        fit = bx.BCTAR(2, 6, prior=prior).fit(values[:30])
        figures = []
        for value in values[30:120].tolist():
            forecast = fit.update(value).forecast()
            figures.append([fit.log_evidence, forecast.mean[0] - level, forecast.variance[0]])
        return np.array(figures)

    fused = follow()
    monkeypatch.setattr(ARBase, "fuses_with", lambda *_: False)
    assert fused == pytest.approx(follow(), rel=1e-7, abs=1e-7)
