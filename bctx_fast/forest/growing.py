"""From a table and its fitted root to a booster: stages of trees, each grown on what the earlier ones leave."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bctx_fast.forest import kernels
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.histograms import Binned, HistogramScorer
from bctx_fast.forest.kernels import DEPTH, FIRST_NODE, NEW_STAGE, REGRESSORS, Trees
from bctx_fast.forest.nodes import INPUT_CENTERS, LIMITS, MIXING_ROWS, REACH, SEEN, WEIGHT, blank_nodes
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.roots import Root
from bctx_fast.forest.search import FIRST_HURDLE, LATER_HURDLE, QuestionSearch
from bctx_fast.utils import simd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

# Whitening need not be exact, so the inputs' covariance comes from a sample of this size.
_WHITENING_ROWS = 8192
# An input is left out if the earlier ones explain all but this share of its variance.
_COLLINEAR = 1e-4
# Growing stops after this many stages in a row without a tree.
_MOST_BARREN_STAGES = 3
# The range of the weight of a later stage's prior, in rows.
_FEWEST_PRIOR_ROWS = 30.0
_MOST_PRIOR_ROWS = 5000.0


class Layout(NamedTuple):
    """What the columns of a table are, and what trees may do with them."""

    names: list[str]
    # How each column's thresholds are put in words: "value", "size", "hour" and so on.
    forms: list[str]
    # The columns that nodes may regress on. The first is in every tree; in a series' forest it is the root's forecast.
    inputs: list[int]
    # The columns that questions may ask about.
    signals: list[int]


def grow_booster(
    root: Root,
    table: Floats,
    targets: Floats,
    layout: Layout,
    recipe: Recipe,
    grower: "Callable[[Booster, Floats, Layout, Recipe], Grower] | None" = None,
) -> tuple[Booster, Floats]:
    """A booster that has learnt from these rows in their order, and its forecast of each from before it did.

    The table starts with the columns that `root` was fitted to. A target of NaN is not learnt from.
    """
    booster = Booster(root.likelihood, root.state, root.limits, layout.names, layout.forms)
    forecasts = root.forecasts.copy()
    if recipe.has_trees:
        (grower or Grower)(booster, table, layout, recipe).grow(targets, forecasts)
    scored = forecasts[~np.isnan(targets)]
    booster.span = (float(scored.min(initial=forecasts[-1])), float(scored.max(initial=forecasts[-1])))
    read_by_root = table[:, : REGRESSORS + len(root.limits) - 1]
    ends = np.array([read_by_root.min(axis=0), read_by_root.max(axis=0)])
    booster.extents = np.abs(booster.standardised(ends)).max(axis=0)
    return booster, forecasts


class _Grown(NamedTuple):
    """One tree with blank nodes, and the gain of each level."""

    tree: Trees
    gains: Floats


class Grower:
    """Grows a booster's stages on one table. A subclass may weigh its rows, in `respond` and `walk`."""

    def __init__(self, booster: Booster, table: Floats, layout: Layout, recipe: Recipe) -> None:
        self._booster = booster
        self.table = table
        self._inputs = np.array(layout.inputs, np.int64)
        self._recipe = recipe
        self._rng = np.random.default_rng(recipe.seed)
        binned = Binned.of(table, layout.signals, layout.forms)
        self._search = QuestionSearch(binned, layout.forms, recipe, self._rng)
        self._scorer = HistogramScorer(binned)
        sample = table[self._rng.permutation(len(table))[:_WHITENING_ROWS]]
        self._centers = sample.mean(axis=0)
        sample -= self._centers
        self._covariance = sample.T @ sample / len(sample)
        self.working = np.empty((SEEN + 1, len(table)))

    def grow(self, targets: Floats, forecasts: Floats) -> None:
        """Give the booster its trees, which have then learnt from these rows. Their shares are added to `forecasts`."""
        if not self._search.has_signals:
            return
        recipe = self._recipe
        self.respond(targets, forecasts)
        information = self.working[WEIGHT][self.working[WEIGHT] > 0]
        prior_rows = recipe.prior_rows
        stages: list[Trees] = []
        gains: list[Floats] = []
        barren = 0
        with Progress("Growing trees", recipe.trees) as progress:
            for first in range(0, recipe.trees, recipe.per_stage):
                size = min(recipe.per_stage, recipe.trees - first)
                prior_scale = 1 / math.sqrt(prior_rows * information.mean())
                attempts = progress.track(self._tree(prior_scale, is_first=not stages) for _ in range(size))
                grown = [attempt for attempt in attempts if attempt is not None]
                if not grown:
                    barren += 1
                    if barren == _MOST_BARREN_STAGES:
                        break
                    continue
                barren = 0
                stages.append(self._learn_stage([each.tree for each in grown], targets, forecasts))
                gains += [each.gains for each in grown]
                # The less there was to find, the smaller the next stage's coefficients will be.
                nats_per_row = sum(each.gains.sum() for each in grown) / (size * len(information))
                prior_rows = math.sqrt(prior_rows * recipe.caution / nats_per_row)
                prior_rows = min(max(prior_rows, _FEWEST_PRIOR_ROWS), _MOST_PRIOR_ROWS)
        if stages:
            self._booster.trees = _joined(stages)
            self._booster.gains = np.array(gains)

    def _learn_stage(self, trees: list[Trees], targets: Floats, forecasts: Floats) -> Trees:
        """Walk these trees over the rows as one stage, and work out the responses that they leave."""
        recipe = self._recipe
        # With few stages, each must keep more, so that together they can make a whole step.
        rate = max(recipe.rate, 1 / math.ceil(recipe.trees / recipe.per_stage))
        stage = _joined(trees)._replace(rates=np.full(len(trees), rate / len(trees)))
        stage.shapes[0, NEW_STAGE] = 1
        self.walk(stage, targets, forecasts)
        self.respond(targets, forecasts)
        return stage

    def respond(self, targets: Floats, forecasts: Floats) -> None:
        """Write the rows' working responses and weights, at these forecasts, to `working`."""
        likelihood = self._booster.likelihood
        kernels.responses(likelihood.address, likelihood.nuisance, targets, forecasts, self.table, self.working)

    def walk(self, stage: Trees, targets: Floats, forecasts: Floats) -> None:
        """Let a stage's trees learn from the rows, and add their shares to `forecasts`."""
        likelihood = self._booster.likelihood
        kernels.walk_trees(likelihood.address, likelihood.nuisance, stage, self.table, targets, forecasts)

    def _tree(self, prior_scale: float, is_first: bool) -> _Grown | None:
        """A tree on random inputs, or None if its gains may be luck. `is_first`: no stage has been kept yet."""
        shuffled = np.append(self._inputs[:1], self._rng.permutation(self._inputs[1:]))
        inputs = np.resize(shuffled, (1, WIDTH - 1))
        mixing = self._mixing(inputs[0], prior_scale)[None]
        self._scorer.start_tree(self.table, inputs, mixing, self.working)
        hurdle = FIRST_HURDLE if is_first else LATER_HURDLE
        splits = self._search.choose(self._scorer, hurdle, exhaustive=is_first)
        if not splits:
            return None
        columns = np.zeros((1, self._recipe.depth), np.int64)
        cuts = np.zeros((1, self._recipe.depth))
        gains = np.zeros(self._recipe.depth)
        for level, split in enumerate(splits):
            columns[0, level] = split.column
            cuts[0, level] = split.cut
            gains[level] = split.gain
        shapes = np.zeros((1, 3), np.int64)
        shapes[0, DEPTH] = len(splits)
        return _Grown(Trees(shapes, columns, cuts, inputs, mixing, np.ones(1), blank_nodes(2 << len(splits))), gains)

    def _mixing(self, inputs: Ints, prior_scale: float) -> Floats:
        """The map from these inputs to a node's regressors, as `regressors_of` reads it.

        The inputs are whitened by Gram-Schmidt, and scaled so that the coefficients have a standard normal prior.
        """
        covariance = self._covariance[np.ix_(inputs, inputs)]
        mixing = np.zeros((MIXING_ROWS, WIDTH))
        whitening = mixing[1:WIDTH, 1:]
        for j, unit_vector in enumerate(np.eye(WIDTH - 1)):
            unexplained = unit_vector - whitening @ (whitening.T @ covariance[j])
            variance = unexplained @ covariance @ unexplained
            if variance > _COLLINEAR * covariance[j, j]:
                whitening[:, j] = unexplained / math.sqrt(variance)
        mixing[0, 0] = 1.0
        mixing[LIMITS] = REACH
        mixing *= prior_scale
        mixing[INPUT_CENTERS, 1:] = self._centers[inputs]
        return mixing


def _joined(parts: list[Trees]) -> Trees:
    """The trees of all parts, in order, with their nodes in one table."""
    whole = Trees(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = 2 << whole.shapes[:, DEPTH]
    whole.shapes[:, FIRST_NODE] = sizes.cumsum() - sizes
    return whole._replace(nodes=simd.aligned(whole.nodes))
