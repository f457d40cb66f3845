"""From a table and its fitted root to a booster: stages of trees, each grown on what the earlier ones leave."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.forest import kernels
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.histograms import Binned, HistogramScorer
from bctx_fast.forest.kernels import DEPTH, FIRST_NODE, NEW_STAGE, REGRESSORS, Trees
from bctx_fast.forest.nodes import INPUT_CENTERS, LIMITS, MIXING_ROWS, REACH, RESPONSE, SEEN, WEIGHT, train_tree
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.roots import Root
from bctx_fast.forest.search import FIRST_HURDLE, LATER_HURDLE, QuestionSearch
from bctx_fast.utils import simd
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers, run_tasks, worker_count

# Whitening need not be exact, so the inputs' covariance comes from a sample of this size.
_WHITENING_ROWS = 8192
# An input is left out if the earlier ones explain all but this share of its variance.
_COLLINEAR = 1e-4
# Growing stops after this many stages in a row without a tree.
_MOST_BARREN_STAGES = 3
# With fewer rows than this, a tree grows in less time than its thread would wait for Python's lock.
_FEWEST_TO_SPREAD = 4096
# From this many rows on, new trees are searched for and trained in single precision. That moves their forecasts by
# less than 1e-4 of a deviation. Their evidence, and all later learning, are in double precision.
_FEWEST_FOR_SINGLE = 8192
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
    weights: Floats | None = None,
    executor: Any = None,
) -> tuple[Booster, Floats]:
    """A booster that has learnt from these rows in their order, and its forecast of each from before it did.

    The table starts with the columns that `root` was fitted to. A target of NaN is not learnt from. `weights`
    scale what each row counts for in the trees. The trees of a stage grow on `executor`, or else on threads.
    """
    booster = Booster(root.likelihood, root.state, root.limits, layout.names, layout.forms)
    forecasts = root.forecasts.copy()
    if recipe.has_trees:
        _Grower(booster, table, layout, recipe, weights).grow(targets, forecasts, executor)
    scored = forecasts[~np.isnan(targets)]
    booster.span = (float(scored.min(initial=forecasts[-1])), float(scored.max(initial=forecasts[-1])))
    booster.extents = root.extents
    return booster, forecasts


class _Attempt(NamedTuple):
    """The settings of one tree of a stage. Each tree draws its own random numbers, so they can grow in any order."""

    rng: np.random.Generator
    # The prior deviation of a node's coefficients.
    prior_scale: float
    # The working responses and their weights with that as the unit, which keeps them in the range of single precision.
    working: Floats
    # Whether no stage has been kept yet.
    is_first: bool
    threads: int


class _Grown(NamedTuple):
    """One tree that has learnt the working responses, its forecast of each from before it did, and its gains."""

    tree: Trees
    forecasts: Floats
    gains: Floats


class _Grower:
    """Grows a booster's stages on one table."""

    def __init__(self, booster: Booster, table: Floats, layout: Layout, recipe: Recipe, weights: Floats | None) -> None:
        self._booster = booster
        self._table = table
        self._weights = weights
        self._inputs = np.array(layout.inputs, np.int64)
        self._recipe = recipe
        self._rng = np.random.default_rng(recipe.seed)
        self._binned = Binned.of(table, layout.signals, layout.forms)
        self._search = QuestionSearch(self._binned, layout.forms, recipe, self._rng)
        sample = table[self._rng.choice(len(table), min(len(table), _WHITENING_ROWS), replace=False, shuffle=False)]
        self._centers = sample.mean(axis=0)
        sample -= self._centers
        self._covariance = sample.T @ sample / len(sample)
        # The columns that a likelihood reads, packed so that a pass over them is short.
        self._row_starts = table[:, :REGRESSORS].copy()
        self._working = np.empty((SEEN + 1, len(table)))

    def grow(self, targets: Floats, forecasts: Floats, executor: Any) -> None:
        """Give the booster its trees, which have then learnt from these rows. Their shares are added to `forecasts`."""
        if not self._search.has_signals:
            return
        recipe = self._recipe
        self._respond(targets, forecasts)
        information = self._working[WEIGHT][self._working[WEIGHT] > 0]
        prior_rows = recipe.prior_rows
        stages: list[Trees] = []
        gains: list[Floats] = []
        barren = 0
        with Progress("Growing trees", recipe.trees) as progress:
            for first in range(0, recipe.trees, recipe.per_stage):
                size = min(recipe.per_stage, recipe.trees - first)
                prior_scale = 1 / math.sqrt(prior_rows * information.mean())
                grown = self._grow_stage(size, prior_scale, is_first=not stages, executor=executor)
                progress.advance(size)
                if not grown:
                    barren += 1
                    if barren == _MOST_BARREN_STAGES:
                        break
                    continue
                barren = 0
                stages.append(self._keep_stage(grown, forecasts))
                self._respond(targets, forecasts)
                gains += [each.gains for each in grown]
                # The less there was to find, the smaller the next stage's coefficients will be.
                nats_per_row = sum(each.gains.sum() for each in grown) / (size * len(information))
                prior_rows = math.sqrt(prior_rows * recipe.caution / nats_per_row)
                prior_rows = min(max(prior_rows, _FEWEST_PRIOR_ROWS), _MOST_PRIOR_ROWS)
        if stages:
            self._booster.trees = _joined(stages)
            self._booster.gains = np.array(gains)

    def _respond(self, targets: Floats, forecasts: Floats) -> None:
        """Work out the rows' working responses and weights at these forecasts."""
        likelihood = self._booster.likelihood
        kernels.responses(likelihood.address, likelihood.nuisance, targets, forecasts, self._row_starts, self._working)
        if self._weights is not None:
            self._working[WEIGHT] *= self._weights

    def _grow_stage(self, size: int, prior_scale: float, is_first: bool, executor: Any) -> list[_Grown]:
        """Try to grow this many trees on the working responses, side by side. Returns those that paid."""
        n_jobs, _ = current_workers()
        if len(self._table) < _FEWEST_TO_SPREAD:
            n_jobs = 1
            executor = None
        threads_each = max(worker_count(n_jobs) // size, 1)
        working = self._working.copy()
        working[RESPONSE] /= prior_scale
        working[WEIGHT] *= prior_scale**2
        attempts = [_Attempt(rng, prior_scale, working, is_first, threads_each) for rng in self._rng.spawn(size)]
        results = run_tasks(_Grower._grow_tree, self, attempts, "Trees", n_jobs, executor)
        for _, merits in results:
            self._search.learn_from(merits)
        return [grown for grown, _ in results if grown is not None]

    def _keep_stage(self, grown: list[_Grown], forecasts: Floats) -> Trees:
        """Join these trees as one stage, and add their shares to `forecasts`."""
        recipe = self._recipe
        # With few stages, each must keep more, so that together they can make a whole step.
        rate = max(recipe.rate, 1 / math.ceil(recipe.trees / recipe.per_stage))
        share = rate / len(grown)
        for each in grown:
            forecasts += share * each.forecasts
        stage = _joined([each.tree for each in grown])._replace(rates=np.full(len(grown), share))
        stage.shapes[0, NEW_STAGE] = 1
        return stage

    def _grow_tree(self, attempt: _Attempt) -> tuple[_Grown | None, list[tuple[Ints, Floats]]]:
        """A tree on random inputs, or None if its gains may be luck; and the merits of the signals that it tried."""
        shuffled = np.append(self._inputs[:1], attempt.rng.permutation(self._inputs[1:]))
        inputs = np.resize(shuffled, (1, WIDTH - 1))
        mixing = self._mixing(inputs[0])[None]
        dtype = np.float32 if len(self._table) >= _FEWEST_FOR_SINGLE else np.float64
        z = simd.aligned_empty(len(self._table), WIDTH, dtype=dtype)
        kernels.fill_regressors(self._table, inputs, mixing, z)

        search = self._search.fork(attempt.rng)
        scorer = HistogramScorer(self._binned, z, attempt.working, attempt.threads)
        hurdle = FIRST_HURDLE if attempt.is_first else LATER_HURDLE
        found = search.choose(scorer, hurdle, exhaustive=attempt.is_first)
        if found is None:
            return None, search.merits

        depth = len(found.splits)
        nodes, forecasts = train_tree(depth, found.leaves + (1 << depth), z, attempt.working)
        forecasts *= attempt.prior_scale
        mixing[0, :INPUT_CENTERS] *= attempt.prior_scale
        mixing[0, LIMITS] *= attempt.prior_scale
        columns = np.zeros((1, self._recipe.depth), np.int64)
        cuts = np.zeros((1, self._recipe.depth))
        gains = np.zeros(self._recipe.depth)
        for level, split in enumerate(found.splits):
            columns[0, level] = split.column
            cuts[0, level] = split.cut
            gains[level] = split.gain
        shapes = np.zeros((1, 3), np.int64)
        shapes[0, DEPTH] = depth
        tree = Trees(shapes, columns, cuts, inputs, mixing, np.ones(1), nodes)
        return _Grown(tree, forecasts, gains), search.merits

    def _mixing(self, inputs: Ints) -> Floats:
        """The map from these inputs to a node's regressors, as `regressors_of` reads it. It whitens by Gram-Schmidt."""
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
        mixing[INPUT_CENTERS, 1:] = self._centers[inputs]
        return mixing


def _joined(parts: list[Trees]) -> Trees:
    """The trees of all parts, in order, with their nodes in one table."""
    whole = Trees(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = 2 << whole.shapes[:, DEPTH]
    whole.shapes[:, FIRST_NODE] = sizes.cumsum() - sizes
    return whole._replace(nodes=simd.aligned(whole.nodes))
