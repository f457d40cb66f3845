"""A new base model needs a base and a model, and no change to anything else."""

import numpy as np
import pytest

import bctx_fast as bx
from bctx_fast.bases.base import AdditiveBase, Estimate
from bctx_fast.distributions.families import StudentT
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised
from bctx_fast.posterior.tree import TreePosterior


class MeanBase(AdditiveBase):
    """A normal mean with unit variance and a unit prior."""

    kind, family, description = "a test's mean", StudentT(), "normal mean"

    def __init__(self, stats=None):
        self.stats = np.zeros((2, 3)) if stats is None else stats

    def to_state(self):
        return {"stats": self.stats}

    def add(self, trie, leaves, rows):
        np.add.at(self.stats, leaves[leaves > 0], rows.y[leaves > 0, None] ** np.arange(3))

    def score_statistics(self, trie, nodes):
        n, total, squares = self.stats[nodes].T
        trie.scores[nodes, 0] = -0.5 * (n * np.log(2 * np.pi) + np.log1p(n) + squares - total**2 / (n + 1))

    def predict(self, paths, rows, plug_in):
        n, total, _ = self.stats[paths.ravel()].T
        return {"loc": total / (n + 1), "scale": np.sqrt(1 + 1 / (n + 1)), "df": np.full(len(n), np.inf)}

    def draw_step(self, visits, rows, drawing, drawn):
        return self.predict(visits.node, rows, drawing.plug_in)

    def count(self, node):
        return int(self.stats[node, 0])

    def estimates(self, node, seen, level):
        return {"mean": Estimate(*[self.stats[node, 1] / (self.count(node) + 1)] * 3)}

    def draw(self, node, seen, rng):
        return {"mean": self.estimates(node, seen, 0.5)["mean"].value}


class MeanModel(bx.Model):
    def _least_hold_back(self, n):
        return 3

    def _train(self, data, hold_back, alphabet):
        return TreePosterior(Pipeline(Lags(0), Quantised((0.0,), "upper", 3)), MeanBase(), None).train(data, hold_back)


def test_a_new_base_fits_updates_forecasts_and_backtests(y):
    same = bx.BCTAR(0, 3, 0.0, prior=bx.KnownVariance(1.0))
    fit = MeanModel().fit(y[:300]).update(y[300:])
    assert fit.log_evidence == pytest.approx(same.fit(y).log_evidence)
    assert fit.forecast(3).mean == pytest.approx(same.fit(y).forecast(3).mean, abs=0.02)
    assert bx.backtest(MeanModel(), y).log_score == pytest.approx(bx.backtest(same, y).log_score)
    assert "normal mean" in fit.summary()
