"""The factorisation and log Pe of `kernels`, batched with SIMD.

A table is flat. It has a row for each packed entry, and a column for each of COLUMNS nodes or steps.
"""

import math

import numpy as np

from bctx_fast.bases.ar.kernels import INTERCEPT, LAM, LARGE_PRODUCT, ROUNDING, SCALE, TAU, VARIANCE, System
from bctx_fast.distributions.special import LOG_2PI
from bctx_fast.engine.passes import PE
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints

# Nodes or steps in one batch.
COLUMNS = 64


@jit(inline=True)
def entry(a: int, b: int) -> int:
    """Where a table's row for this entry starts."""
    return (a * (a + 1) // 2 + b) * COLUMNS


@jit(inline=True, heap=True)
def scratch(size: int) -> Floats:
    """Zeros that start on a cache line."""
    block = np.zeros(size + WIDTH)
    address = np.int64(block.ctypes.data // 8)
    return block[-address % WIDTH :]


@jit(inline=True)
def turn_into(rows: Floats, packed: int, table: Floats) -> None:
    """Transpose into a table. `rows` holds, for each WIDTH entries in turn, a vector for each column."""
    for first in range(0, packed, WIDTH):
        for column in range(0, COLUMNS, WIDTH):
            simd.transpose(rows, first * COLUMNS + column * WIDTH, table, first * COLUMNS + column, COLUMNS)


@jit(inline=True)
def gather_stats(stats: Floats, nodes: Ints, rows: Floats, table: Floats) -> None:
    """Up to COLUMNS nodes' statistics. What lies past them in the table is of no account."""
    packed = stats.shape[1]
    for column in range(len(nodes)):
        for first in range(0, packed, WIDTH):
            source = nodes[column] * packed + first
            target = first * COLUMNS + column * WIDTH
            if source + WIDTH <= stats.size:
                simd.store(rows, target, simd.load(stats, source))
            else:
                for j in range(min(WIDTH, packed - first)):
                    rows[target + j] = stats[nodes[column], first + j]
    turn_into(rows, packed, table)


@jit()
def factorise_all(table: Floats, system: System, height: int, work: Floats) -> None:
    """Add the prior, and eliminate the regressors from all `height` rows, as `kernels.factorise` does.

    Entry (a, b) is left as L[a, b] times pivot b. `work` gets the inverse pivots, and then is spare.
    """
    k = system.basis.shape[1]
    prior = system.prior
    for a in range(k):
        for b in range(a + 1):
            at = entry(a, b)
            own = prior[k * k + k + a * (a + 1) // 2 + b]
            for j in range(0, COLUMNS, WIDTH):
                simd.store(table, at + j, simd.load(table, at + j) + own)
        for j in range(0, COLUMNS, WIDTH):
            floor = simd.larger(ROUNDING * simd.load(table, entry(a, a) + j), prior[a * k + a])
            simd.store(work, a * COLUMNS + j, floor)
    for b in range(k - 1):
        # Without an intercept, an inverse pivot of 0 leaves the constant out.
        numerator = 1.0 if b else system.noise[INTERCEPT]
        pivots = entry(b, b)
        spare = k * COLUMNS
        for j in range(0, COLUMNS, WIDTH):
            pivot = simd.larger(simd.load(table, pivots + j), simd.load(work, b * COLUMNS + j))
            simd.store(table, pivots + j, pivot)
            simd.store(work, b * COLUMNS + j, numerator / pivot)
        for a in range(b + 1, height):
            for j in range(0, COLUMNS, WIDTH):
                simd.store(work, spare + j, simd.load(table, entry(a, b) + j) * simd.load(work, b * COLUMNS + j))
            for c in range(b + 1, a + 1):
                at = entry(a, c)
                other = entry(c, b)
                for j in range(0, COLUMNS, WIDTH):
                    explained = simd.load(work, spare + j) * simd.load(table, other + j)
                    simd.store(table, at + j, simd.load(table, at + j) - explained)


@jit(inline=True)
def _log_gamma(x: Vector) -> Vector:
    """log Gamma(x) = log Gamma(x + 8) - log(x (x + 1) ... (x + 7)), with Stirling's series for the first term.

    `special.log_gamma` branches for small x, which a vector cannot. Its series starts at 12, and so needs fewer terms.
    """
    steps = x
    for step in range(1, 8):
        steps *= x + step
    y = x + 8.0
    r = 1.0 / y
    s = r * r
    series = r * (
        1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * (691 / 360360 - s / 156)))))
    )
    return (y - 0.5) * simd.log(y) - y + 0.5 * LOG_2PI + series - simd.log(steps)


@jit(inline=True)
def count_terms(n: Vector, noise: Floats, per_value: float, constant: float) -> Vector:
    """`kernels.count_term`, given what `count_constants` returns."""
    linear = constant - n * per_value
    if noise[VARIANCE] > 0:
        return linear
    return linear + _log_gamma(noise[TAU] + 0.5 * n)


@jit(inline=True)
def count_constants(noise: Floats) -> tuple[float, float]:
    """The parts of `kernels.count_term` that do not need the count: its slope, negated, and its constant."""
    per_value = 0.5 * LOG_2PI + math.log(noise[SCALE])
    if noise[VARIANCE] > 0:
        return per_value + 0.5 * math.log(noise[VARIANCE]), 0.0
    return per_value, noise[TAU] * math.log(noise[LAM]) - math.lgamma(noise[TAU])


@jit(inline=True)
def log_pes(n: Vector, log_det_ratio: Vector, residual_ss: Vector, noise: Floats, by_count: Vector) -> Vector:
    """`kernels.log_pe`, for a vector of nodes."""
    residual_ss = simd.larger(residual_ss, 0.0)
    if noise[VARIANCE] > 0:
        return by_count - 0.5 * (log_det_ratio + residual_ss / noise[VARIANCE])
    return by_count - 0.5 * log_det_ratio - (noise[TAU] + 0.5 * n) * simd.log(noise[LAM] + 0.5 * residual_ss)


@jit(inline=True)
def log_pivots(table: Floats, system: System, column: int, first: int, stop: int) -> Vector:
    """The summed logs of some pivots, each over the prior's."""
    k = system.basis.shape[1]
    found = simd.spread(0.0)
    ratio = simd.spread(1.0)
    first_regressor = 0 if system.noise[INTERCEPT] else 1
    for a in range(max(first, first_regressor), stop):
        ratio *= simd.load(table, entry(a, a) + column) * system.prior[k * k + a]
        if a == stop - 1 or simd.total(ratio) > LARGE_PRODUCT:
            found = found + simd.log(ratio)
            ratio = simd.spread(1.0)
    return found


@jit(heap=True)
def score_many(stats: Floats, nodes: Ints, system: System, scores: Floats) -> None:
    """`kernels.score`, batched."""
    k = system.basis.shape[1]
    per_value, constant = count_constants(system.noise)
    table_size = (stats.shape[1] + WIDTH) * COLUMNS
    rows = scratch(table_size)
    table = scratch(table_size)
    work = scratch((k + 1) * COLUMNS)
    # Each node's count, and then its log Pe.
    out = scratch(COLUMNS)
    for start in range(0, len(nodes), COLUMNS):
        batch = nodes[start : start + COLUMNS]
        gather_stats(stats, batch, rows, table)
        for j in range(0, COLUMNS, WIDTH):
            simd.store(out, j, simd.load(table, j))
        factorise_all(table, system, k, work)
        for j in range(0, COLUMNS, WIDTH):
            n = simd.load(out, j)
            residual_ss = simd.load(table, entry(k - 1, k - 1) + j)
            by_count = count_terms(n, system.noise, per_value, constant)
            log_det_ratio = log_pivots(table, system, j, 0, k - 1)
            simd.store(out, j, log_pes(n, log_det_ratio, residual_ss, system.noise, by_count))
        for j in range(len(batch)):
            scores[np.uint32(batch[j]), PE] = out[j]


@jit()
def _distinct_nodes(stats: Floats, children: Ints, heirs: Ints, nodes: Ints) -> int:
    """List in `nodes` those that need scoring, and return their number.

    A node whose values all go to one child has that child's log Pe. heirs[node] is set to that child, or to the node
    itself if it is listed. It stays 0 for an empty node.
    """
    total = 0
    for node in range(1, len(heirs)):
        for child in children[node]:
            heirs[node] = child if stats[child, 0] == stats[node, 0] else heirs[node]
        if stats[node, 0] and not heirs[node]:
            nodes[total] = node
            heirs[node] = node
            total += 1
    return total


def score_orders_many(
    stats: Floats, children: Ints, system: System, unmixing: Floats, sizes: Ints, excess: Floats, out: Floats
) -> None:
    """`sweep_kernels.score_orders`, batched."""
    heirs = np.zeros(len(out), np.int32)
    nodes = np.empty(len(out), np.int32)
    total = _distinct_nodes(stats, children, heirs, nodes)
    score_listed_orders(stats, nodes[:total], system, unmixing, sizes, excess, out)
    _inherit(heirs, out)


@jit()
def _inherit(heirs: Ints, out: Floats) -> None:
    for node in range(len(out) - 1, 0, -1):
        if heirs[node] != node:
            for column in range(out.shape[1]):
                out[node, column] = out[heirs[node], column]


@jit(heap=True)
def score_listed_orders(
    stats: Floats, nodes: Ints, system: System, unmixing: Floats, sizes: Ints, excess: Floats, out: Floats
) -> None:
    """For each of these nodes, out[node, j] is log Pe with the first sizes[j] regressors.

    `stats` has room for a vector after each of their rows. Orders nest, so one factorisation serves all.
    Leaving out regressor a drops its pivot from the determinant, and adds slope^2 / pivot to the residual sum of
    squares.
    """
    k = len(unmixing)
    per_value, constant = count_constants(system.noise)
    table = scratch((stats.shape[1] + WIDTH) * COLUMNS)
    work = scratch((k + 1) * COLUMNS)
    starts = scratch(COLUMNS)
    counts = scratch(COLUMNS)
    by_count = scratch(COLUMNS)
    log_dets = scratch(COLUMNS)
    residual_ss = scratch(k * COLUMNS)
    found = scratch(len(sizes) * COLUMNS)
    # Each step is a short loop over the batch, so that the processor can overlap the steps of several vectors.
    for start in range(0, len(nodes), COLUMNS):
        batch = nodes[start : start + COLUMNS]
        for j in range(len(batch)):
            starts[j] = np.int64(batch[j]) * stats.shape[1]
        for j in range(0, COLUMNS, WIDTH):
            for first in range(0, stats.shape[1], WIDTH):
                simd.gather_rows(stats, simd.load(starts, j) + first, table, first * COLUMNS + j, COLUMNS)
            simd.store(counts, j, simd.load(table, j))
        factorise_all(table, system, k, work)
        _nested_residuals(table, work, unmixing, sizes[0], residual_ss)
        for j in range(0, COLUMNS, WIDTH):
            simd.store(by_count, j, count_terms(simd.load(counts, j), system.noise, per_value, constant))
            simd.store(log_dets, j, log_pivots(table, system, j, 0, sizes[0]))
        for column in range(len(sizes)):
            if column > 0:
                for a in range(sizes[column - 1], sizes[column]):
                    _add_log_pivot(table, a, system.prior[k * k + a], log_dets)
            for j in range(0, COLUMNS, WIDTH):
                misfit = simd.load(residual_ss, sizes[column] * COLUMNS + j) - excess[column]
                n = simd.load(counts, j)
                log_pe = log_pes(n, simd.load(log_dets, j), misfit, system.noise, simd.load(by_count, j))
                simd.store(found, column * COLUMNS + j, log_pe)
        for j in range(np.uint64(len(batch))):
            node = np.uint32(batch[j])
            for column in range(np.uint64(len(sizes))):
                out[node, column] = found[column * np.uint64(COLUMNS) + j]


@jit(inline=True)
def _nested_residuals(table: Floats, inverse_pivots: Floats, unmixing: Floats, fewest: int, out: Floats) -> None:
    """Row p of `out` gets the residual sum of squares with the first p regressors, for p from `fewest` on."""
    k = len(unmixing)
    for j in range(0, COLUMNS, WIDTH):
        simd.store(out, (k - 1) * COLUMNS + j, simd.larger(simd.load(table, entry(k - 1, k - 1) + j), 0.0))
    for a in range(k - 2, fewest - 1, -1):
        slopes = a * COLUMNS
        for j in range(0, COLUMNS, WIDTH):
            simd.store(out, slopes + j, simd.load(table, entry(k - 1, a) + j))
        for b in range(a, k - 1):
            if unmixing[b] != 0:
                for j in range(0, COLUMNS, WIDTH):
                    mixed_in = unmixing[b] * simd.load(table, entry(b, a) + j)
                    simd.store(out, slopes + j, simd.load(out, slopes + j) + mixed_in)
        for j in range(0, COLUMNS, WIDTH):
            slope = simd.load(out, slopes + j)
            unexplained = slope * slope * simd.load(inverse_pivots, slopes + j)
            simd.store(out, slopes + j, simd.load(out, slopes + COLUMNS + j) + unexplained)


@jit(inline=True)
def _add_log_pivot(table: Floats, a: int, prior_inverse: float, log_dets: Floats) -> None:
    for j in range(0, COLUMNS, WIDTH):
        ratio = simd.load(table, entry(a, a) + j) * prior_inverse
        simd.store(log_dets, j, simd.load(log_dets, j) + simd.log(ratio))
