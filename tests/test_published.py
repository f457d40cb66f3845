"""The reference values on the paper's data."""

from dataclasses import replace

import numpy as np
import pytest

import bctx_fast as bx

# order, thresholds, intercept, tau, lam, log evidence, states, posterior
FITS = {
    "sim1": (2, [0], False, 0.1, 0.1, -211.7375902995182, "00 01 1", 0.994962),
    "sim2": (1, [-0.5, 0.5], True, 1, 1, 160.01734996270352, "00 01 02 1 20 21 22", 0.635706),
    "sim3": (5, [-0.2], True, 1, 1, -296.23533099479346, "0 1", 0.992583),
    "unemp": (2, [0.15], True, 1, 1, -43.511727156083786, "0 1", 0.921465),
    "gnp": (2, [0.2], True, 1, 1, -372.52273903289006, "0 10 110 111", 0.426321),
    "ibm": (1, [-1.5, 1.5], False, 0.1, 50, -1225.8356025881799, "", 0.999793),
}
# test_start, MSE of map, MSE of average, log score of average
SCORES = {
    "sim1": (300, 0.13124311779853565, 0.13125010788993316, -103.04410824821647),
    "sim2": (250, 0.03487105902259117, 0.034494855496107146, 178.10877223980555),
    "sim3": (100, 0.89110920539232, 0.9105683138506838, -138.4799964459792),
    "unemp": (144, 0.03453055410939301, 0.03453214300111854, 18.56885954645928),
    "gnp": (145, 0.32418069689584567, 0.31934745582442736, -152.17931927629667),
    "ibm": (184, 79.21353212290838, 79.23955052167898, -687.8201420311115),
}
ARCH_TREES = {
    "ftse": ("0 10 11", 0.952),
    "cac": ("0 10 110 111", 0.688),
    "dax": ("0 10 110 111", 0.488),
    "snp": ("00 01 10 110 111", 0.877),
}


@pytest.mark.parametrize("name", FITS)
def test_ar_evidence_tree_and_scores(name, paper_series):
    order, thresholds, intercept, tau, lam, evidence, states, posterior = FITS[name]
    y = paper_series(name)
    model = bx.BCTAR(order, 10, thresholds, intercept, bx.NormalInverseGamma(tau, lam))
    fit = model.fit(y)
    assert fit.log_evidence == pytest.approx(evidence, rel=1e-9)
    assert fit.map_tree().states == states.split(" ")
    assert fit.map_tree().posterior == pytest.approx(posterior, abs=1e-6)
    start, *scores = SCORES[name]
    run = bx.backtest(model, y, start)
    assert [bx.backtest(model, y, start, "map").mse, run.mse, run.log_score] == pytest.approx(scores, rel=1e-9)


@pytest.mark.parametrize("name", ARCH_TREES)
@pytest.mark.parametrize("scale", [1, 1e-4, 100])
def test_arch_trees_in_any_units(name, scale, paper_series):
    tree = bx.BCTARCH().fit(scale * paper_series(name)).map_tree()
    assert tree.states == ARCH_TREES[name][0].split()
    assert tree.posterior == pytest.approx(ARCH_TREES[name][1], abs=0.02)


@pytest.mark.parametrize("model", [bx.BCTARCH(), bx.BCTARCH(dist="t"), bx.BCTVolatility(exact=True)])
def test_all_indices_are_finite_and_updates_agree_with_a_fresh_fit(model, shared):
    files = sorted(shared.glob("replication/table3/data/*.txt"))
    assert len(files) == 21
    for y in map(np.loadtxt, files):
        fit = model.fit(y[:-130])
        for value in y[-130:]:
            fit.update(value)
        assert np.isfinite([fit.log_evidence, *fit.forecast(3, paths=200).expected_shortfall(0.05)]).all()
        assert fit.unconverged == []
        same = replace(model, **fit.settings) if getattr(model, "dist", None) != "normal" else model
        # In a halt ARCH's lags take the training deviation, which differs between the two fits.
        has_halt = isinstance(model, bx.BCTARCH) and np.convolve(y == 0, np.ones(10)).max() == 10
        assert fit.log_evidence == pytest.approx(same.fit(y).log_evidence, abs=1.0 if has_halt else 0.01)
