"""A long walk forward, level by level over a few dozen steps, which keeps only each step's moments and density."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.batched import COLUMNS, entry, factorise_all, scratch, turn_into
from bctx_fast.bases.ar.kernels import LAM, SCALE, TAU, VARIANCE, System, Window, design
from bctx_fast.distributions.special import LOG_2PI, t_log_peak
from bctx_fast.engine.levels import weigh_level
from bctx_fast.engine.passes import BELOW, PE, SPLIT, STOP
from bctx_fast.engine.trie import Trie
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

# Rows of the work table: the subtree's mean, variance and log density; then the same of the node, and what they need.
_MEAN, _VARIANCE, _DENSITY, _OWN_MEAN, _OWN_VARIANCE, _OWN, _COUNT, _PEAK, _ODDS, _ROWS = range(
    0, 10 * COLUMNS, COLUMNS
)
# Below this many degrees of freedom, the peak of a t is looked up.
_TABLED = 40


class Local(NamedTuple):
    """The nodes that a walk meets, numbered among themselves, with each one's statistics in whole vectors."""

    parent: Ints
    stats: Floats
    # The log odds of stopping, and the gain in log Pe.
    tallies: Floats


def walk_levels(window: Window, system: System, stats: Floats, trie: Trie, leaves: Ints) -> Floats:
    """Rows of means, variances and log densities. Every row must be scored."""
    nodes = trie.all_nodes() if trie.size < 2 * len(leaves) else trie.nodes_above(leaves)
    rules, scores = trie.rules[trie.level[nodes]], trie.scores[nodes]
    if len(nodes) == trie.size - 1:
        parent, leaves = np.maximum(trie.parent[nodes] - 1, 0), leaves - 1
    else:
        parent, leaves = (np.searchsorted(nodes, each).astype(np.int32) for each in (trie.parent[nodes], leaves))
    local = Local(parent, simd.aligned_zeros(len(nodes), simd.padded(stats.shape[1])), np.zeros((len(nodes), 2)))
    local.stats[:, : stats.shape[1]] = stats[nodes]
    local.tallies[:, 0] = rules[:, STOP] - rules[:, SPLIT] + (scores[:, PE] - scores[:, BELOW])
    out = np.empty((3, -(-len(leaves) // COLUMNS) * COLUMNS))
    _walk(window, system, local, leaves, trie.depth, out)
    stats[nodes] = local.stats[:, : stats.shape[1]]
    trie.scores[nodes, PE] += local.tallies[:, 1]
    trie.refresh(nodes)
    return out[:, : len(leaves)]


@jit(inline=True)
def _products(columns: Floats, k: int, width: int, square: Floats, out: Floats) -> None:
    """Each step's packed triangle, in `width` numbers."""
    for column in range(0, COLUMNS, WIDTH):
        a = b = 0
        for first in range(0, width, WIDTH):
            for j in range(WIDTH):
                product = simd.spread(0.0)
                if a < k:
                    product = simd.load(columns, a * COLUMNS + column) * simd.load(columns, b * COLUMNS + column)
                    a, b = (a + 1, 0) if a == b else (a, b + 1)
                simd.store(square, j * WIDTH, product)
            simd.transpose(square, 0, out, column * width + first, width)


@jit()
def _as_prior(system: System, columns: Floats, t: int, table: Floats, solved: Floats) -> None:
    """An empty node's forecast, from the prior's own factor: eliminating its packed form may cancel."""
    k, prior = system.basis.shape[1], system.prior
    fitted = leverage = 0.0
    for a in range(k - 1):
        solved[a] = columns[a, t]
        for b in range(a):
            solved[a] -= prior[a * k + b] * solved[b]
        leverage += solved[a] ** 2 * prior[k * k + a]
        fitted += prior[(k - 1) * k + a] * solved[a]
    table[entry(k, k - 1) + t], table[entry(k, k) + t], table[entry(k - 1, k - 1) + t] = -fitted, -leverage, 0.0


@jit(inline=True)
def _forecast(system: System, columns: Floats, table: Floats, work: Floats) -> None:
    """In the prior's units. The step's own row was eliminated last, which leaves minus its fit and its leverage."""
    k, noise = system.basis.shape[1], system.noise
    for j in range(0, COLUMNS, WIDTH):
        fitted, widening = 0.0 - simd.load(table, entry(k, k - 1) + j), 1.0 - simd.load(table, entry(k, k) + j)
        miss = simd.load(columns, (k - 1) * COLUMNS + j) - fitted
        if noise[VARIANCE] > 0:
            variance = noise[VARIANCE] * widening
            own = -0.5 * (LOG_2PI + simd.log(variance) + miss * miss / variance)
        else:
            df = 2 * noise[TAU] + simd.load(work, _COUNT + j)
            squares = (2 * noise[LAM] + simd.larger(simd.load(table, entry(k - 1, k - 1) + j), 0.0)) * widening
            r, ratio = 1.0 / df, miss * miss / squares
            s, sum_ = r * r, 1.0 + ratio
            peak = -0.5 * LOG_2PI - r * (1 / 4 - s * (1 / 24 - s * (1 / 20 - s * (17 / 112))))
            # What rounding took from the sum is given back, as a million degrees of freedom would magnify it.
            log_term = simd.log(sum_) + simd.if_below(ratio, 1e-3, (ratio - (sum_ - 1.0)) * (1.0 - ratio), 0.0)
            own = simd.if_below(df, _TABLED, simd.load(work, _PEAK + j), peak)
            own -= 0.5 * (simd.log(squares * r) + (df + 1.0) * log_term)
            variance = simd.if_below(2.0, df, squares / (df - 2.0), math.inf)
        simd.store(work, _OWN_MEAN + j, fitted)
        simd.store(work, _OWN_VARIANCE + j, variance)
        simd.store(work, _OWN + j, own)


@jit(inline=True)
def _mix(work: Floats) -> None:
    for j in range(0, COLUMNS, WIDTH):
        stop, onward, mixed = weigh_level(
            simd.load(work, _ODDS + j), simd.load(work, _OWN + j), simd.load(work, _DENSITY + j)
        )
        own, below = simd.load(work, _OWN_MEAN + j), simd.load(work, _MEAN + j)
        variance = stop * simd.load(work, _OWN_VARIANCE + j) + onward * simd.load(work, _VARIANCE + j)
        simd.store(work, _VARIANCE + j, variance + stop * onward * (own - below) * (own - below))
        simd.store(work, _MEAN + j, stop * own + onward * below)
        simd.store(work, _DENSITY + j, mixed)


@jit(heap=True)
def _walk(window: Window, system: System, local: Local, leaves: Ints, depth: int, out: Floats) -> None:
    (parent, stats, tallies), k, unit = local, system.basis.shape[1], system.noise[SCALE]
    width, columns, nodes, log_unit = (
        stats.shape[1],
        np.zeros((k + 1, COLUMNS)),
        np.zeros(COLUMNS, np.uint32),
        math.log(unit),
    )
    products, seen, square = scratch(width * COLUMNS), scratch(width * COLUMNS), scratch(WIDTH * WIDTH)
    table, inverses, work = scratch((width + k + 1) * COLUMNS), scratch((k + 1) * COLUMNS), scratch(_ROWS)
    peaks = np.empty(_TABLED)
    for count in range(_TABLED):
        peaks[count] = 0.0 if system.noise[VARIANCE] > 0 else t_log_peak(2 * system.noise[TAU] + count)
    for start in range(0, len(leaves), COLUMNS):
        n = min(COLUMNS, len(leaves) - start)
        design(window.values, window.exog, system.basis, start, n, columns)
        _products(columns, k, width, square, products)
        for t in range(n):
            nodes[t] = leaves[start + t]
        for level in range(depth, -1, -1):
            for first in range(0, width, WIDTH):
                for t in range(n):
                    held = simd.load(stats, nodes[t] * width + first)
                    simd.store(seen, first * COLUMNS + t * WIDTH, held)
                    simd.store(stats, nodes[t] * width + first, held + simd.load(products, t * width + first))
            turn_into(seen, width, table)
            fewest = simd.spread(0.0)
            for j in range(0, COLUMNS, WIDTH):
                simd.store(work, _COUNT + j, simd.load(table, j))
                fewest += simd.if_below(simd.load(table, j), _TABLED, 1.0, 0.0)
                for a in range(k + 1):
                    simd.store(
                        table, entry(k, a) + j, simd.load(columns, a * COLUMNS + j) if a < k - 1 else simd.spread(0.0)
                    )
            factorise_all(table, system, k + 1, inverses)
            for t in range(n if simd.total(fewest) else 0):
                work[_PEAK + t] = peaks[int(min(work[_COUNT + t], _TABLED - 1.0))]
                if work[_COUNT + t] == 0:
                    _as_prior(system, columns, t, table, inverses)
            _forecast(system, columns, table, work)
            for t in range(np.uint64(n)):
                node, own = nodes[t], work[np.uint64(_OWN) + t]
                work[np.uint64(_ODDS) + t] = tallies[node, 0]
                tallies[node, 0] += own - work[np.uint64(_DENSITY) + t]
                tallies[node, 1] += own - log_unit
                nodes[t] = parent[node]
            if level < depth:
                _mix(work)
            for j in range(0, 3 * COLUMNS if level == depth else 0, WIDTH):
                simd.store(work, _MEAN + j, simd.load(work, _OWN_MEAN + j))
        for j in range(0, COLUMNS, WIDTH):
            simd.store(out, start + j, simd.load(columns, k * COLUMNS + j) + unit * simd.load(work, _MEAN + j))
            simd.store(out, out.shape[1] + start + j, unit * unit * simd.load(work, _VARIANCE + j))
            simd.store(out, 2 * out.shape[1] + start + j, simd.load(work, _DENSITY + j) - log_unit)
