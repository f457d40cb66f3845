"""Growing stages of trees on what a root leaves."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.forest import kernels
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.kernels import FIRST_NODE, Trees
from bctx_fast.forest.nodes import REACH, blank_nodes
from bctx_fast.forest.search import Binned, fill_scores, question_gains
from bctx_fast.utils import simd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

_WHITENING_ROWS = 8192
_FIRST_HURDLE = 7.0
# Among questions that gain about as much, a reader is best served by the clock, and least by the linear forecast.
_PLAINNESS = dict.fromkeys(("minute", "hour", "weekday", "month"), 1.05) | {"forecast": 0.8}


class Recipe(NamedTuple):
    trees: int
    depth: int
    per_stage: int = 2
    # The share of each stage's forecast that is kept.
    rate: float = 0.45
    # In the first stage, the prior of a node's coefficients weighs as much as this many rows.
    prior_rows: float = 300.0
    # The share of the signals that a level may ask about.
    share: float = 0.25
    # Later stages take this over the last one's gain in nats a row.
    caution: float = 4.0
    # After about this many rows, the root gives half its weight to later ones.
    root_memory: float = 1e5
    # How far the precision of a mean's rows follows their expected errors: 0 not at all, 1 wholly.
    weighting: float = 0.6
    seed: int = 0


class Grower:
    """`inputs` are the columns that nodes may regress on, and the first of them is in every tree."""

    def __init__(self, booster: Booster, table: Floats, inputs: list[int], signals: list[int], recipe: Recipe) -> None:
        self._booster, self._table, self._inputs, self._recipe = booster, table, np.array(inputs, np.int64), recipe
        self._rng, self._binned = np.random.default_rng(recipe.seed), Binned.of(table, signals, booster.program.forms)
        self._askable = np.flatnonzero(self._binned.counts)
        self._plainness = np.array([_PLAINNESS.get(booster.program.forms[signals[j]], 1.0) for j in self._askable])
        sample = table[self._rng.permutation(len(table))[:_WHITENING_ROWS]]
        self._center, sample = sample.mean(axis=0), sample - sample.mean(axis=0)
        self._covariance = sample.T @ sample / len(sample)
        self._scores, self._working = simd.aligned_zeros(len(table), WIDTH), np.empty((2, len(table)))
        # Signals that have paid are asked about more often.
        self._promise = np.ones(len(self._askable))

    def grow(self, targets: Floats, forecasts: Floats) -> None:
        """Give the booster its trees, which have then taken in these rows. `forecasts` gains their shares."""
        booster, recipe, stages, gains, barren = self._booster, self._recipe, list[Trees](), list[Floats](), 0
        kernels.responses(booster.link, targets, forecasts, self._table, self._working)
        information, prior_rows = self._working[1][self._working[1] > 0], recipe.prior_rows
        with Progress("Growing trees", recipe.trees) as progress:
            for first in range(0, recipe.trees if len(self._askable) else 0, recipe.per_stage):
                kernels.responses(booster.link, targets, forecasts, self._table, self._working)
                self._prior = 1 / math.sqrt(prior_rows * information.mean())
                size = min(recipe.per_stage, recipe.trees - first)
                grown = [tree for tree in progress.track(self._tree(not stages) for _ in range(size)) if tree[1].any()]
                if (barren := 0 if grown else barren + 1) > 2:
                    break
                if grown:
                    rate = max(recipe.rate, 1 / math.ceil(recipe.trees / recipe.per_stage)) / len(grown)
                    stage = _joined([tree for tree, _ in grown])._replace(rates=np.full(len(grown), rate))
                    stage.shapes[0, kernels.NEW_STAGE] = 1
                    kernels.walk_trees(booster.link, stage, self._table, targets, forecasts)
                    stages, gains = [*stages, stage], gains + [own for _, own in grown]
                    # The less there was to find, the smaller the next stage's coefficients will be.
                    found = sum(own.sum() for _, own in grown) / (size * len(information))
                    prior_rows = min(max(math.sqrt(prior_rows * recipe.caution / found), 30.0), 5000.0)
        if stages:
            booster.trees, booster.gains = _joined(stages), np.array(gains)

    def _mixing(self, inputs: Ints) -> Floats:
        """Gram-Schmidt. An input that the earlier ones explain is left out."""
        mixing, covariance = np.zeros((WIDTH + 2, WIDTH)), self._covariance[np.ix_(inputs, inputs)]
        whitening = mixing[1:WIDTH, 1:]
        for j in range(WIDTH - 1):
            column = np.eye(WIDTH - 1)[j] - whitening @ (whitening.T @ covariance[j])
            if (variance := column @ covariance @ column) > 1e-4 * covariance[j, j]:
                whitening[:, j] = column / math.sqrt(variance)
        mixing[0, 0], mixing[WIDTH + 1] = 1.0, REACH
        mixing *= self._prior
        mixing[WIDTH, 1:] = self._center[inputs]
        return mixing[None]

    def _tree(self, thorough: bool) -> tuple[Trees, Floats]:
        """A tree with blank nodes, and the gain of each question: all 0 if they may be luck."""
        recipe, binned, rng = self._recipe, self._binned, self._rng
        inputs = np.resize(np.append(self._inputs[:1], rng.permutation(self._inputs[1:])), (1, WIDTH - 1))
        mixing, leaves, tried = self._mixing(inputs[0]), np.zeros(len(self._table), np.int64), []
        fill_scores(self._table, inputs, mixing, self._working, self._scores)
        columns, cuts, gains = (
            np.zeros((1, recipe.depth), np.int64),
            np.zeros((1, recipe.depth)),
            np.zeros(recipe.depth),
        )
        for level in range(recipe.depth):
            count = 4 * min(max(round(recipe.share * len(self._askable) / 4), 2), 12)
            chosen = np.argsort(rng.exponential(size=len(self._askable)) / self._promise)[
                : None if thorough and not level else count
            ]
            found = question_gains(binned, self._askable[chosen], leaves, 1 << level, self._scores)
            number, cut = divmod(int((found * self._plainness[chosen, None]).argmax()), found.shape[1])
            signal, gain = self._askable[chosen[number]], found[number, cut]
            if gain <= 0:
                break
            self._promise[chosen] = 0.7 * self._promise[chosen] + 0.3 * (
                0.2 + found.max(axis=1).clip(0) / max(gain, 10)
            )
            columns[0, level], cuts[0, level], gains[level] = binned.columns[signal], binned.cuts[signal, cut], gain
            leaves += leaves + (binned.bins[signal] > cut)
            tried.append(math.log(binned.counts[self._askable[chosen]].sum()))
        # The best of many questions gains something by luck alone. The first stage must show that there is more.
        surplus = np.cumsum(gains[: len(tried)] - (1.0 if thorough else 0.3) * np.array(tried))
        depth = len(tried) if surplus.max(initial=0) > (_FIRST_HURDLE if thorough else 2) else 0
        gains[depth:] = 0.0
        return Trees(
            np.array([[0, depth, 0]]), columns, cuts, inputs, mixing, np.ones(1), blank_nodes(2 << depth)
        ), gains


def _joined(parts: list[Trees]) -> Trees:
    whole = Trees(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = 2 << whole.shapes[:, kernels.DEPTH]
    whole.shapes[:, FIRST_NODE] = sizes.cumsum() - sizes
    return whole._replace(nodes=simd.aligned(whole.nodes))
