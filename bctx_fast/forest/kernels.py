"""A booster's steps: its linear root, then each stage of trees on what the earlier ones leave.

A table's first column is the offset and its second the row's precision. The root's regressors follow.
A likelihood comes as the address of its kernel and its nuisance parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.forest.indirect import fisher_terms
from bctx_fast.forest.nodes import BLOCK, FORECAST, RESPONSE, SEEN, WEIGHT, make_room, regressors_of, walk_tree
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

OFFSET, PRECISION, REGRESSORS = range(3)
# Columns of a tree's shape: its first node, its depth, and whether a stage starts with it.
FIRST_NODE, DEPTH, NEW_STAGE = range(3)
# Rows of a root: each regressor's centre and unit, the weights, how fast they drift, then their covariance.
CENTER, UNIT, WEIGHTS, DRIFT, COVARIANCE = range(5)
# The constant has no centre or unit. Their places hold the EWMA of the standardised responses, and the size of it that
# signals a level shift, or 0 for none.
LEAN, ALARM = (CENTER, 0), (UNIT, 0)
# The responses are clipped at 1, so by chance that EWMA has a deviation of at most 0.15, and of 0.1 if they are normal.
_LEAN_RATE = 1 / 24
SHIFT_ALARM = 0.5
# A regressor that was constant has moved once it differs from its centre by this share of it.
_LEAST_MOVE = 1e-9
# Its weight's prior variance is the squared response less this many variances of noise, and at least this many.
_EXPLAINED_BY_NOISE = 4.0
_LEAST_PRIOR = 0.1
# A step of a log up to this size is nearly that of the ratio, and needs no limit.
_SMALL_STEP = 0.25
# How many rows ahead a pass asks for the scattered entries that it will read.
_PREFETCH = 16
# At this share of a row's precision, no response is clipped.
_NO_PRECISION = 1e-30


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


@jit()
def _wake(root: Floats, row: Floats, x: Floats, count: int, variance: float) -> None:
    """Give each regressor that moves for the first time that move as its unit, and this variance to its weight."""
    for j in range(1, count):
        move = row[REGRESSORS + j - 1] - root[CENTER, j]
        if root[UNIT, j] == 0 and abs(move) > _LEAST_MOVE * abs(root[CENTER, j]):
            root[UNIT, j] = 1 / abs(move)
            root[COVARIANCE + j, j] = variance
            x[j] = math.copysign(1.0, move)


@jit()
def _has_late_regressor(root: Floats, x: Floats, count: int) -> bool:
    """Whether a regressor that was constant in training is off its centre. Only those have no drift."""
    found = False
    for j in range(1, count):
        found |= root[DRIFT, j] == 0 and x[j] != 0
    return found


@jit(inline=True)
def _watch_for_shift(root: Floats, response: float, weight: float) -> None:
    """If the responses have leant one way for too long, make the constant as uncertain as one row is."""
    standardised = min(max(response * math.sqrt(weight), -1.0), 1.0)
    root[LEAN] += _LEAN_RATE * (standardised - root[LEAN])
    if abs(root[LEAN]) > root[ALARM]:
        root[LEAN] = 0.0
        root[COVARIANCE, 0] += 1 / weight


@jit(heap=True)
def walk_root(
    address: int,
    nuisance: Floats,
    root: Floats,
    limits: Floats,
    table: Floats,
    targets: Floats,
    out: Floats,
    responses_are_ratios: bool,
) -> None:
    """Forecast each row into `out`, then learn from it: an extended Kalman filter on the weights w.

    With the working response r, the information I, the covariance P and the leverage h = x'Px:

        g = I / (1 + I h) / max(1, I h),    w += g r Px,    P += diag(drift) - g (Px)(Px)'

    A regressor that was constant in training gets a wide prior when it first moves. Its rows are spared the last
    factor of g, and their responses are clipped by the predictive's deviation and not by that of the noise.
    If `responses_are_ratios`, such a row moves its own forecast by at most log(1 + |r|).
    """
    size = root.shape[1]
    x = np.zeros(size)
    direction = np.zeros(size)  # Px
    has_constants = False
    for j in range(1, len(limits)):
        has_constants |= root[UNIT, j] == 0
    for t in range(len(table)):
        out[t] = root_forecast(root, table[t], x, limits)
        offset = table[t, OFFSET]
        precision = table[t, PRECISION]
        response, weight, _ = fisher_terms(address, nuisance, targets[t], out[t], offset, precision)
        if weight == 0:
            continue
        if has_constants:
            whole, _, _ = fisher_terms(address, nuisance, targets[t], out[t], offset, _NO_PRECISION * precision)
            prior = max(whole**2 - _EXPLAINED_BY_NOISE / weight, _LEAST_PRIOR / weight)
            _wake(root, table[t], x, len(limits), prior)
        leverage = 0.0
        for at in range(0, size, WIDTH):
            part = simd.spread(0.0)
            for j in range(len(limits)):
                part += x[j] * simd.load(root, (COVARIANCE + j) * size + at)
            simd.store(direction, at, part)
            leverage += simd.total(part * simd.load(x, at))
        widening = 1 + weight * leverage
        gain = weight / widening
        if weight * leverage > 1:
            if _has_late_regressor(root, x, len(limits)):
                response, _, _ = fisher_terms(address, nuisance, targets[t], out[t], offset, precision / widening)
            else:
                # A row far from all others would set the weights by itself.
                gain /= weight * leverage
        step = abs(gain * leverage * response)
        if responses_are_ratios and step > _SMALL_STEP and _has_late_regressor(root, x, len(limits)):
            response *= min(math.log1p(abs(response)) / step, 1.0)
        for j in range(len(limits)):
            root[WEIGHTS, j] += gain * direction[j] * response
            for at in range(0, size, WIDTH):
                place = (COVARIANCE + j) * size + at
                simd.store(root, place, simd.load(root, place) - gain * (direction[j] * simd.load(direction, at)))
            root[COVARIANCE + j, j] += root[DRIFT, j]
        if root[ALARM] > 0:
            _watch_for_shift(root, response, weight)


@jit(heap=True)
def stretched(bounds: Floats, targets: Floats) -> Floats:
    """The lowest and the highest of the bounds and the targets that are not NaN."""
    out = bounds.copy()
    for target in targets:
        if target < out[0]:
            out[0] = target
        if target > out[1]:
            out[1] = target
    return out


@jit(inline=True)
def leaf_of(trees: Trees, tree: int, row: Floats) -> int:
    """The heap index of the leaf that this row's answers lead to."""
    leaf = 1
    for level in range(trees.shapes[tree, DEPTH]):
        leaf = 2 * leaf + (row[np.uint32(trees.columns[tree, level])] > trees.cuts[tree, level])
    return leaf


@jit()
def fill_regressors(table: Floats, inputs: Ints, mixing: Floats, z: Floats) -> None:
    """Write each row's regressors for the one tree whose `inputs` and `mixing` these are."""
    for t in range(len(table)):
        coming = min(t + _PREFETCH, len(table) - 1) * table.shape[1]
        for j in range(WIDTH - 1):
            simd.prefetch(table, coming + inputs[0, j])
        simd.store(z, t * WIDTH, regressors_of(table[t], inputs, mixing, 0))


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
    room = make_room(trees.cuts.shape[1], min(BLOCK, len(table)))
    work, z, leaves, _ = room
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
            walk_tree(nodes, trees.shapes[tree, DEPTH], room, len(rows))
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
