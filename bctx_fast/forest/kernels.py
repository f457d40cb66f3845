"""A booster's steps: its linear root, then each stage of trees on what the earlier ones leave.

A table's first column is the offset and its second the row's precision. The root's regressors follow.
A likelihood comes as the address of its kernel and its nuisance parameters.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.forest.indirect import fisher_terms
from bctx_fast.forest.nodes import BLOCK, FORECAST, LEVELS, RESPONSE, SEEN, WEIGHT, regressors_of, walk_tree
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

OFFSET, PRECISION, REGRESSORS = range(3)
# Columns of a tree's shape: its first node, its depth, and whether a stage starts with it.
FIRST_NODE, DEPTH, NEW_STAGE = range(3)
# Rows of a root: each regressor's centre and unit, the weights, how fast they drift, then their covariance.
CENTER, UNIT, WEIGHTS, DRIFT, COVARIANCE = range(5)


class Trees(NamedTuple):
    """Every field but `nodes` has a row for each tree."""

    shapes: Ints
    # Level k asks whether the table's column columns[tree, k] is above cuts[tree, k].
    columns: Ints
    cuts: Floats
    # The columns that the nodes regress on, and their whitening: see `regressors_of`.
    inputs: Ints
    mixing: Floats
    # The share of each tree's forecast that is kept.
    rates: Floats
    nodes: Floats


@jit()
def responses(address: int, nuisance: Floats, targets: Floats, forecasts: Floats, table: Floats, out: Floats) -> None:
    """Write each row's working response, information and outcome to the rows RESPONSE, WEIGHT and SEEN of `out`."""
    for t in range(len(targets)):
        terms = fisher_terms(address, nuisance, targets[t], forecasts[t], table[t, OFFSET], table[t, PRECISION])
        out[RESPONSE, t], out[WEIGHT, t], out[SEEN, t] = terms


@jit(inline=True)
def root_forecast(root: Floats, row: Floats, x: Floats, limits: Floats) -> float:
    """The offset plus w'x. Writes the standardised regressors to x, whose first entry is the constant."""
    x[0] = 1.0
    forecast = row[OFFSET] + root[WEIGHTS, 0]
    for j in range(1, len(limits)):
        standardised = (row[REGRESSORS + j - 1] - root[CENTER, j]) * root[UNIT, j]
        x[j] = min(max(standardised, -limits[j]), limits[j])
        forecast += x[j] * root[WEIGHTS, j]
    return forecast


@jit(heap=True)
def walk_root(
    address: int, nuisance: Floats, root: Floats, limits: Floats, table: Floats, targets: Floats, out: Floats
) -> None:
    """Forecast each row into `out`, then learn from it: an extended Kalman filter on the weights w.

    With the working response r, the information I, the covariance P and the leverage h = x'Px:

        g = I / (1 + I h) / max(1, I h),    w += g r Px,    P += diag(drift) - g (Px)(Px)'
    """
    size = root.shape[1]
    x = np.zeros(size)
    direction = np.zeros(size)  # Px
    for t in range(len(table)):
        out[t] = root_forecast(root, table[t], x, limits)
        response, weight, _ = fisher_terms(address, nuisance, targets[t], out[t], table[t, OFFSET], table[t, PRECISION])
        if weight == 0:
            continue
        leverage = 0.0
        for at in range(0, size, WIDTH):
            part = simd.spread(0.0)
            for j in range(len(limits)):
                part += x[j] * simd.load(root, (COVARIANCE + j) * size + at)
            simd.store(direction, at, part)
            leverage += simd.total(part * simd.load(x, at))
        # Without the last factor, a row far from all others would set the weights by itself.
        gain = weight / (1 + weight * leverage) / max(1.0, weight * leverage)
        for j in range(len(limits)):
            root[WEIGHTS, j] += gain * direction[j] * response
            for at in range(0, size, WIDTH):
                place = (COVARIANCE + j) * size + at
                simd.store(root, place, simd.load(root, place) - gain * (direction[j] * simd.load(direction, at)))
            root[COVARIANCE + j, j] += root[DRIFT, j]


@jit(inline=True)
def leaf_of(trees: Trees, tree: int, row: Floats) -> int:
    """The heap index of the leaf that this row's answers lead to."""
    leaf = 1
    for level in range(trees.shapes[tree, DEPTH]):
        leaf = 2 * leaf + (row[np.uint32(trees.columns[tree, level])] > trees.cuts[tree, level])
    return leaf


@jit(heap=True)
def nodes_met(trees: Trees, table: Floats) -> Ints:
    """The nodes that learning from these rows would change, with repeats."""
    longest_path = trees.cuts.shape[1] + 1
    met = np.empty(len(table) * len(trees.shapes) * longest_path, np.int64)
    count = 0
    for t in range(len(table)):
        for tree in range(len(trees.shapes)):
            node = leaf_of(trees, tree, table[t])
            while node:
                met[count] = trees.shapes[tree, FIRST_NODE] + node
                count += 1
                node //= 2
    return met[:count]


@jit(heap=True)
def walk_trees(address: int, nuisance: Floats, trees: Trees, table: Floats, targets: Floats, forecasts: Floats) -> None:
    """Add each tree's share to the root's `forecasts`, and learn from each row after it is forecast.

    The rows go in blocks, and a block goes through one tree at a time. Each stage learns the working response at the
    forecast of all that comes before it.
    """
    size = min(BLOCK, -(-len(table) // WIDTH) * WIDTH)
    longest_path = trees.cuts.shape[1] + 1
    work = np.zeros((LEVELS + 2 * longest_path, size))
    z = np.empty((size, WIDTH))
    leaves = np.empty(size, np.int64)
    for start in range(0, len(table), BLOCK):
        rows = table[start : start + BLOCK]
        out = forecasts[start : start + BLOCK]
        for tree in range(len(trees.shapes)):
            if trees.shapes[tree, NEW_STAGE]:
                responses(address, nuisance, targets[start : start + BLOCK], out, rows, work)
            for t in range(len(rows)):
                leaves[t] = leaf_of(trees, tree, rows[t])
                simd.store(z, t * WIDTH, regressors_of(rows[t], trees.inputs, trees.mixing, tree))
            nodes = trees.nodes[trees.shapes[tree, FIRST_NODE] :]
            walk_tree(nodes, trees.shapes[tree, DEPTH], leaves[: len(rows)], z, work)
            for t in range(len(rows)):
                out[t] += trees.rates[tree] * work[FORECAST, t]


class Frozen(NamedTuple):
    """A booster that no longer learns. The nodes of its trees are collapsed to one row of coefficients each."""

    root: Floats
    limits: Floats
    trees: Trees
    # Room for the standardised regressors.
    spare: Floats


@jit()
def frozen_forecast(booster: Frozen, row: Floats) -> float:
    trees = booster.trees
    sums = simd.spread(0.0)
    for tree in range(len(trees.shapes)):
        leaf = trees.shapes[tree, FIRST_NODE] + leaf_of(trees, tree, row)
        coefficients = simd.load(trees.nodes, leaf * WIDTH)
        sums += trees.rates[tree] * coefficients * regressors_of(row, trees.inputs, trees.mixing, tree)
    return root_forecast(booster.root, row, booster.spare, booster.limits) + simd.total(sums)


@jit()
def frozen_forecasts(booster: Frozen, table: Floats, out: Floats) -> None:
    for t in range(len(table)):
        out[t] = frozen_forecast(booster, table[t])
