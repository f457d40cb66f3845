"""A booster on the rows of a panel: date by date, with rows that count for less than independent ones would.

The rows of a date share its news. With n of them, and a correlation rho between their scores, their mean has the
variance of n / (1 + (n - 1) rho) independent rows: the design effect. A node's coefficients are partly common to a date
and partly not, so each row gets the weight (1 + (n - 1) rho)^(-1/2), halfway between on a log scale.
"""

import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bctx_fast.forest import kernels
from bctx_fast.forest.booster import NO_TREES, Booster
from bctx_fast.forest.kernels import DEPTH, FIRST_NODE, NEW_STAGE, Trees, leaf_of
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.nodes import BLOCK, FORECAST, RESPONSE, SEEN, WEIGHT, Room, make_room, regressors_of, walk_tree
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers, run_tasks

# With fewer rows than this, a stage's trees are not worth giving to other workers.
_FEWEST_TO_SPREAD = 4096
_NO_EDGES = np.zeros(0, np.int64)


def working_table(likelihood: Likelihood, targets: Floats, forecasts: Floats, table: Floats) -> Floats:
    """Each row's working response, information and outcome, in the rows RESPONSE, WEIGHT and SEEN."""
    working = np.empty((SEEN + 1, len(targets)))
    kernels.responses(likelihood.address, likelihood.nuisance, targets, forecasts, table, working)
    return working


def date_correlation(working: Floats, dates: Ints) -> float:
    """rho: the mean product of two rows' standardised scores on one date, over the mean square. It is at least 0."""
    is_known = working[WEIGHT] > 0
    scores = (working[RESPONSE] * np.sqrt(working[WEIGHT]))[is_known]
    counts = np.bincount(dates[is_known])
    pairs = counts @ (counts - 1)
    squares = scores @ scores
    if not pairs or not squares:
        return 0.0
    products = np.sum(np.bincount(dates[is_known], scores) ** 2) - squares
    return float(np.clip(products / pairs / (squares / len(scores)), 0.0, 1.0))


def row_weights(correlation: float, dates: Ints, targets: Floats) -> Floats:
    """(1 + (n - 1) rho)^(-1/2) for each row, where n counts the rows of its date that have a target."""
    counts = np.bincount(dates, ~np.isnan(targets)).clip(1)
    return (1 + (counts[dates] - 1) * correlation) ** -0.5


def walk_booster(booster: Booster, table: Floats, targets: Floats, weights: Floats, edges: Ints | None) -> Floats:
    """Forecast the rows and learn from them. A target of NaN is not learnt from.

    The rows between two `edges` are all forecast before any is learnt from. Without edges each row is learnt from
    at once. That is quicker, but a forecast has then seen other rows of its own date, so it serves only for training.
    """
    # This copy shares the root's array, so the booster's own root learns. The root takes the rows unweighted.
    root = copy.copy(booster)
    root.trees = NO_TREES
    if edges is None:
        forecasts = root.walk(table, targets)
    else:
        forecasts = np.empty(len(table))
        for start, stop in pairwise(edges.tolist()):
            forecasts[start:stop] = root.foresee(table[start:stop])
            root.walk(table[start:stop], targets[start:stop])

    firsts = np.flatnonzero(booster.trees.shapes[:, NEW_STAGE]).tolist()
    for first, stop in pairwise([*firsts, len(booster.trees.shapes)]):
        checkpoint()
        working = working_table(booster.likelihood, targets, forecasts, table)
        working[WEIGHT] *= weights
        forecasts += _walk_stage(booster.trees, range(first, stop), table, working, edges)
    return forecasts


def walk_by_map(
    booster: Booster, table: Floats, targets: Floats, weights: Floats, edges: Ints
) -> tuple[Floats, Floats]:
    """The forecasts of `walk_booster`, and those of each tree's MAP subtree."""
    forecasts = np.empty(len(table))
    by_map = np.empty(len(table))
    for start, stop in pairwise(edges.tolist()):
        own = slice(start, stop)
        by_map[own] = booster.foresee(table[own], use_map=True)
        forecasts[own] = walk_booster(booster, table[own], targets[own], weights[own], np.array([0, stop - start]))
    return forecasts, by_map


class _Stage(NamedTuple):
    """What the tasks of one stage share."""

    trees: Trees
    table: Floats
    working: Floats
    edges: Ints


def _walk_stage(trees: Trees, numbers: range, table: Floats, working: Floats, edges: Ints | None) -> Floats:
    """What these trees add to the forecasts. They learn the same responses, so each is a task of its own."""
    stage = _Stage(trees, table, working, _NO_EDGES if edges is None else edges)
    workers = current_workers() if len(table) >= _FEWEST_TO_SPREAD else (1, None)
    total = np.zeros(len(table))
    walked = run_tasks(_walk_one, stage, numbers, "Trees", *workers)
    for number, (forecasts, nodes) in zip(numbers, walked, strict=True):
        total += trees.rates[number] * forecasts
        trees.nodes[_nodes_of(trees, number)] = nodes
    return total


def _nodes_of(trees: Trees, number: int) -> slice:
    first = trees.shapes[number, FIRST_NODE]
    return slice(first, first + (2 << trees.shapes[number, DEPTH]))


def _walk_one(stage: _Stage, number: int) -> tuple[Floats, Floats]:
    """One tree's forecasts of the working response, and its nodes after learning it."""
    nodes = simd.aligned(stage.trees.nodes[_nodes_of(stage.trees, number)])
    forecasts = np.empty(len(stage.table))
    _walk_dates(stage.trees, number, nodes, stage.table, stage.working, stage.edges, forecasts)
    return forecasts, nodes


@jit(heap=True)
def _walk_dates(
    trees: Trees, tree: int, nodes: Floats, table: Floats, working: Floats, edges: Ints, out: Floats
) -> None:
    """Write one tree's forecasts of the working response to `out`, and learn it in `nodes`.

    The rows between two edges are all forecast, and then all learnt from. With no edges, each is learnt from at once.
    """
    depth = trees.shapes[tree, DEPTH]
    room = make_room(depth, BLOCK)
    if len(edges) == 0:
        _pass_over(trees, tree, nodes, table, working, np.int64(0), len(table), room, out, np.bool_(True))
        return
    unused = np.empty(len(table))
    for group in range(len(edges) - 1):
        first = edges[group]
        stop = edges[group + 1]
        _pass_over(trees, tree, nodes, table, working, first, stop, room, out, np.bool_(False))
        _pass_over(trees, tree, nodes, table, working, first, stop, room, unused, np.bool_(True))


@jit()
def _pass_over(
    trees: Trees,
    tree: int,
    nodes: Floats,
    table: Floats,
    working: Floats,
    first: int,
    stop: int,
    room: Room,
    out: Floats,
    learns: bool,
) -> None:
    """Forecast the rows from `first` to `stop` into `out`. With `learns`, learn from each after its forecast."""
    work, z, leaves, _ = room
    for start in range(first, stop, BLOCK):
        size = min(BLOCK, stop - start)
        for t in range(size):
            row = table[start + t]
            leaves[t] = leaf_of(trees, tree, row)
            simd.store(z, t * WIDTH, regressors_of(row, trees.inputs, trees.mixing, tree))
            work[RESPONSE, t] = working[RESPONSE, start + t]
            work[WEIGHT, t] = working[WEIGHT, start + t] if learns else 0.0
            work[SEEN, t] = working[SEEN, start + t]
        walk_tree(nodes, trees.shapes[tree, DEPTH], room, size)
        for t in range(size):
            out[start + t] = work[FORECAST, t]
