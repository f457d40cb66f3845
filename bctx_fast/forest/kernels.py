"""A booster's steps: its linear root, then each stage of trees on what the earlier ones leave.

A table's first column is the offset and its second the row's precision. The root's regressors follow.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.forest.nodes import BLOCK, FORECAST, LEVELS, RESPONSE, SEEN, WEIGHT, regressors_of, walk_tree
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

OFFSET, PRECISION, REGRESSORS = range(3)
# What is forecast: a mean, the log scale of a Student t, or the log odds of one symbol.
MEAN_LINK, SCALE_LINK, CHANCE_LINK = range(3)
# Columns of a tree's shape: its first node, its depth, and whether a stage starts with it.
FIRST_NODE, DEPTH, NEW_STAGE = range(3)
# Rows of a root: each regressor's centre and unit, the weights, how fast they drift, then their covariance.
CENTER, UNIT, WEIGHTS, DRIFT, COVARIANCE = range(5)
# A mean's errors count as at most this many deviations, so that no single one takes over a node.
_HUBER = 6.0


class Link(NamedTuple):
    kind: int
    df: float = 0.0
    # A row's precision is `factor` times its column.
    factor: float = 1.0


class Trees(NamedTuple):
    """A row for each tree, but for `nodes`."""

    shapes: Ints
    columns: Ints
    cuts: Floats
    inputs: Ints
    mixing: Floats
    rates: Floats
    nodes: Floats


@jit(inline=True)
def working(link: Link, target: float, forecast: float, precision: float) -> tuple[float, float]:
    """The score over the information, and the information. A target of NaN has none."""
    if target != target:
        return 0.0, 0.0
    if link.kind == MEAN_LINK:
        weight, miss = link.factor * precision, target - forecast
        reach = _HUBER / math.sqrt(weight)
        return min(max(miss, -reach), reach), weight
    if link.kind == SCALE_LINK:
        square, information = min((target * math.exp(-forecast)) ** 2, 1e100), 2 * link.df / (link.df + 3)
        return ((link.df + 1) * square / (link.df + square) - 1) / information, information
    chance = 1 / (1 + math.exp(-min(max(forecast, -30.0), 30.0)))
    information = max(chance * (1 - chance), 0.01)
    return (target - chance) / information, information


@jit()
def responses(link: Link, targets: Floats, forecasts: Floats, table: Floats, out: Floats) -> None:
    for t in range(len(targets)):
        out[RESPONSE, t], out[WEIGHT, t] = working(link, targets[t], forecasts[t], table[t, PRECISION])


@jit(inline=True)
def root_forecast(root: Floats, row: Floats, x: Floats, limits: Floats) -> float:
    """Writes the standardised regressors to x, whose first entry is the constant."""
    x[0], forecast = 1.0, row[OFFSET] + root[WEIGHTS, 0]
    for j in range(1, len(limits)):
        x[j] = min(max((row[REGRESSORS + j - 1] - root[CENTER, j]) * root[UNIT, j], -limits[j]), limits[j])
        forecast += x[j] * root[WEIGHTS, j]
    return forecast


@jit(heap=True)
def walk_root(link: Link, root: Floats, limits: Floats, table: Floats, targets: Floats, out: Floats) -> None:
    """An extended Kalman filter on the weights."""
    size = root.shape[1]
    x, spread = np.zeros(size), np.zeros(size)
    for t in range(len(table)):
        out[t] = root_forecast(root, table[t], x, limits)
        response, weight = working(link, targets[t], out[t], table[t, PRECISION])
        if weight == 0:
            continue
        leverage = 0.0
        for at in range(0, size, WIDTH):
            part = simd.spread(0.0)
            for j in range(len(limits)):
                part += x[j] * simd.load(root, (COVARIANCE + j) * size + at)
            simd.store(spread, at, part)
            leverage += simd.total(part * simd.load(x, at))
        # A row far from all others would set the weights by itself.
        gain = weight / (1 + weight * leverage) / max(1.0, weight * leverage)
        for j in range(len(limits)):
            root[WEIGHTS, j] += gain * spread[j] * response
            for at in range(0, size, WIDTH):
                place = (COVARIANCE + j) * size + at
                simd.store(root, place, simd.load(root, place) - gain * (spread[j] * simd.load(spread, at)))
            root[COVARIANCE + j, j] += root[DRIFT, j]


@jit(inline=True)
def leaf_of(trees: Trees, tree: int, row: Floats) -> int:
    leaf = 1
    for level in range(trees.shapes[tree, DEPTH]):
        leaf = 2 * leaf + (row[np.uint32(trees.columns[tree, level])] > trees.cuts[tree, level])
    return leaf


@jit(heap=True)
def nodes_met(trees: Trees, table: Floats) -> Ints:
    met, count = np.empty(len(table) * len(trees.shapes) * (trees.cuts.shape[1] + 1), np.int64), 0
    for t in range(len(table)):
        for tree in range(len(trees.shapes)):
            node = leaf_of(trees, tree, table[t])
            while node:
                met[count], count, node = trees.shapes[tree, FIRST_NODE] + node, count + 1, node // 2
    return met[:count]


@jit(heap=True)
def walk_trees(link: Link, trees: Trees, table: Floats, targets: Floats, forecasts: Floats) -> None:
    """Add each tree's share to the root's forecasts."""
    size = min(BLOCK, -(-len(table) // WIDTH) * WIDTH)
    work = np.zeros((LEVELS + 2 * (trees.cuts.shape[1] + 1), size))
    z, leaves = np.empty((size, WIDTH)), np.empty(size, np.int64)
    for start in range(0, len(table), BLOCK):
        rows, own, out = table[start : start + BLOCK], targets[start : start + BLOCK], forecasts[start : start + BLOCK]
        for t in range(len(rows)):
            work[SEEN, t] = abs(own[t]) if link.kind == SCALE_LINK else own[t] - rows[t, OFFSET]
        for tree in range(len(trees.shapes)):
            if trees.shapes[tree, NEW_STAGE]:
                responses(link, own, out, rows, work)
            for t in range(len(rows)):
                leaves[t] = leaf_of(trees, tree, rows[t])
                simd.store(z, t * WIDTH, regressors_of(rows[t], trees.inputs, trees.mixing, tree))
            nodes = trees.nodes[trees.shapes[tree, FIRST_NODE] :]
            walk_tree(nodes, trees.shapes[tree, DEPTH], leaves[: len(rows)], z, work)
            for t in range(len(rows)):
                out[t] += trees.rates[tree] * work[FORECAST, t]


class Frozen(NamedTuple):
    """A booster that no longer learns. The nodes of its trees are collapsed."""

    root: Floats
    limits: Floats
    trees: Trees
    spare: Floats


@jit()
def frozen_forecast(booster: Frozen, row: Floats) -> float:
    trees, sums = booster.trees, simd.spread(0.0)
    for tree in range(len(trees.shapes)):
        weights = simd.load(trees.nodes, (trees.shapes[tree, FIRST_NODE] + leaf_of(trees, tree, row)) * WIDTH)
        sums += trees.rates[tree] * weights * regressors_of(row, trees.inputs, trees.mixing, tree)
    return root_forecast(booster.root, row, booster.spare, booster.limits) + simd.total(sums)


@jit()
def frozen_forecasts(booster: Frozen, table: Floats, out: Floats) -> None:
    for t in range(len(table)):
        out[t] = frozen_forecast(booster, table[t])
