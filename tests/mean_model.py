"""A base model and its tree model, written as a contributor would add them."""

from dataclasses import dataclass

import numpy as np

import bctx_fast as bx
from bctx_fast.bases.base import AdditiveBase, Estimate
from bctx_fast.distributions.families import StudentT
from bctx_fast.engine.passes import PE
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Thresholds
from bctx_fast.posterior.tree import TreePosterior


class MeanBase(AdditiveBase):
    """A normal mean with unit variance and a unit prior. The statistics are the sums of 1, y and y^2."""

    kind = "a test's mean"
    family = StudentT()
    description = "normal mean"

    def __init__(self, stats=None):
        self.stats = np.zeros((2, 3)) if stats is None else stats

    def to_state(self):
        return {"stats": self.stats}

    def add(self, trie, leaves, rows):
        scored = leaves > 0
        np.add.at(self.stats, leaves[scored], rows.y[scored, None] ** np.arange(3))

    def score_statistics(self, trie, nodes):
        n, total, squares = self.stats[nodes].T
        trie.scores[nodes, PE] = -0.5 * (n * np.log(2 * np.pi) + np.log1p(n) + squares - total**2 / (n + 1))

    def predict(self, paths, rows, plug_in):
        n, total, _ = self.stats[paths.ravel()].T
        return {"loc": total / (n + 1), "scale": np.sqrt(1 + 1 / (n + 1)), "df": np.full(len(n), np.inf)}

    def draw_step(self, visits, rows, drawing, drawn):
        return self.predict(visits.node, rows, drawing.plug_in)

    def count(self, node):
        return int(self.stats[node, 0])

    def estimates(self, node, seen, level):
        mean = self.stats[node, 1] / (self.count(node) + 1)
        return {"mean": Estimate(mean, mean, mean)}

    def draw(self, node, seen, rng):
        return {"mean": self.estimates(node, seen, 0.5)["mean"].value}


@dataclass(frozen=True)
class MeanModel(bx.Model):
    depth: int = 3
    thresholds: Thresholds = 0.0
    beta: float | None = None
    ties: str = "upper"

    def _least_hold_back(self, n):
        return self.depth

    def _train(self, data, hold_back, alphabet):
        pipeline = Pipeline(Lags(0), self._contexts(data))
        return TreePosterior(pipeline, MeanBase(), self.beta).train(data, hold_back)
