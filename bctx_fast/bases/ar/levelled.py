"""A long walk forward that keeps only each step's mean, variance and log density, with SIMD across steps.

A batch of steps is taken one level at a time, from the leaves up. At each level, every step reads its node's
statistics and adds its own row, in order of time. The steps' forecasts at that level are then independent, and are
computed together. With w the posterior probability of stopping at the node, the forecast over its subtree is

    density  = w p_node + (1 - w) p_below
    mean     = w m_node + (1 - w) m_below
    variance = w v_node + (1 - w) v_below + w (1 - w) (m_node - m_below)^2.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.batched import COLUMNS, entry, factorise_all, scratch, turn_into
from bctx_fast.bases.ar.kernels import LAM, SCALE, TAU, VARIANCE, System, Window, design
from bctx_fast.distributions.special import LOG_2PI, T_SERIES_FROM, t_log_mode_density, t_log_mode_density_series
from bctx_fast.engine.levels import weigh_level
from bctx_fast.engine.passes import BELOW, PE, SPLIT, STOP
from bctx_fast.engine.trie import Trie
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints

# Where each row of the work table starts. First, the forecast over the subtree.
_MEAN = 0 * COLUMNS
_VARIANCE = 1 * COLUMNS
_DENSITY = 2 * COLUMNS
# The node's own forecast, in the same order.
_OWN_MEAN = 3 * COLUMNS
_OWN_VARIANCE = 4 * COLUMNS
_OWN_DENSITY = 5 * COLUMNS
# The node's count, the log density of its t at the mode, and its log odds of stopping.
_COUNT = 6 * COLUMNS
_AT_MODE = 7 * COLUMNS
_ODDS = 8 * COLUMNS
_WORK_SIZE = 9 * COLUMNS
# Columns of a node's tallies: the log odds of stopping, and the gain in log Pe.
_LOG_ODDS, _GAIN = range(2)
# Below this many degrees of freedom, a t's log density at its mode is looked up. From there on it is a series.
_TABLED = int(T_SERIES_FROM)
# Below this, log(1 + x) needs a correction for the rounding of 1 + x.
_SMALL_RATIO = 1e-3


class Local(NamedTuple):
    """The nodes that a walk meets, numbered among themselves, with each one's statistics in whole vectors."""

    parent: Ints
    stats: Floats
    tallies: Floats


def walk_levels(window: Window, system: System, stats: Floats, trie: Trie, leaves: Ints) -> Floats:
    """Forecast each row and take it in. Returns means, variances and log densities, in shape (3, rows).

    Every row must be scored.
    """
    n = len(leaves)
    nodes = trie.all_nodes() if trie.size < 2 * n else trie.nodes_above(leaves)
    if len(nodes) == trie.size - 1:
        # All nodes but the unseen one, so each number is one less.
        parent = np.maximum(trie.parent[nodes] - 1, 0)
        local_leaves = leaves - 1
    else:
        parent = np.searchsorted(nodes, trie.parent[nodes]).astype(np.int32)
        local_leaves = np.searchsorted(nodes, leaves).astype(np.int32)

    packed = stats.shape[1]
    local_stats = simd.aligned_zeros(len(nodes), simd.padded(packed))
    local_stats[:, :packed] = stats[nodes]
    rules = trie.rules[trie.level[nodes]]
    scores = trie.scores[nodes]
    tallies = np.zeros((len(nodes), 2))
    tallies[:, _LOG_ODDS] = rules[:, STOP] - rules[:, SPLIT] + (scores[:, PE] - scores[:, BELOW])

    batches = -(-n // COLUMNS)
    out = np.empty((3, batches * COLUMNS))
    _walk(window, system, Local(parent, local_stats, tallies), local_leaves, trie.depth, out)

    stats[nodes] = local_stats[:, :packed]
    trie.scores[nodes, PE] += tallies[:, _GAIN]
    trie.refresh(nodes)
    return out[:, :n]


@jit(inline=True)
def _products(columns: Floats, k: int, width: int, square: Floats, out: Floats) -> None:
    """Write each step's packed outer product to `out`, padded with zeros to `width` numbers."""
    for column in range(0, COLUMNS, WIDTH):
        a = b = 0
        for first in range(0, width, WIDTH):
            for j in range(WIDTH):
                product = simd.spread(0.0)
                if a < k:
                    product = simd.load(columns, a * COLUMNS + column) * simd.load(columns, b * COLUMNS + column)
                    if a == b:
                        a += 1
                        b = 0
                    else:
                        b += 1
                simd.store(square, j * WIDTH, product)
            simd.transpose(square, 0, out, column * width + first, width)


@jit()
def _as_prior(system: System, columns: Floats, t: int, table: Floats, solved: Floats) -> None:
    """An empty node's forecast, from the prior's own factor: eliminating its packed form may cancel."""
    k = system.basis.shape[1]
    prior = system.prior
    fitted = leverage = 0.0
    for a in range(k - 1):
        solved[a] = columns[a, t]
        for b in range(a):
            solved[a] -= prior[a * k + b] * solved[b]
        leverage += solved[a] ** 2 * prior[k * k + a]
        fitted += prior[(k - 1) * k + a] * solved[a]
    table[entry(k, k - 1) + t] = -fitted
    table[entry(k, k) + t] = -leverage
    table[entry(k - 1, k - 1) + t] = 0.0


@jit(inline=True)
def _forecast(system: System, columns: Floats, table: Floats, work: Floats) -> None:
    """Write each step's forecast at its node to `work`, in the prior's units. `kernels` gives the formulas.

    The step's regressors were eliminated as an extra row of the table, which leaves minus its fit and its leverage.
    """
    k = system.basis.shape[1]
    noise = system.noise
    for j in range(0, COLUMNS, WIDTH):
        fitted = 0.0 - simd.load(table, entry(k, k - 1) + j)
        widening = 1.0 - simd.load(table, entry(k, k) + j)
        residual = simd.load(columns, (k - 1) * COLUMNS + j) - fitted
        if noise[VARIANCE] > 0:
            variance = noise[VARIANCE] * widening
            density = -0.5 * (LOG_2PI + simd.log(variance) + residual * residual / variance)
        else:
            df = 2 * noise[TAU] + simd.load(work, _COUNT + j)
            residual_ss = simd.larger(simd.load(table, entry(k - 1, k - 1) + j), 0.0)
            # This is df * scale^2.
            squares = (2 * noise[LAM] + residual_ss) * widening
            ratio = residual * residual / squares
            # What rounding took from the sum is given back, as a million degrees of freedom would magnify it.
            one_plus = 1.0 + ratio
            lost = (ratio - (one_plus - 1.0)) * (1.0 - ratio)
            log1p = simd.log(one_plus) + simd.if_below(ratio, _SMALL_RATIO, lost, 0.0)
            at_mode = simd.if_below(df, _TABLED, simd.load(work, _AT_MODE + j), t_log_mode_density_series(df))
            # The series needs 1 / df too, so the two share one division.
            scale_squared = squares * (1.0 / df)
            density = at_mode - 0.5 * (simd.log(scale_squared) + (df + 1.0) * log1p)
            variance = simd.if_below(2.0, df, squares / (df - 2.0), math.inf)
        simd.store(work, _OWN_MEAN + j, fitted)
        simd.store(work, _OWN_VARIANCE + j, variance)
        simd.store(work, _OWN_DENSITY + j, density)


@jit(inline=True)
def _mix(work: Floats) -> None:
    """Fold each node's own forecast into that of the subtree below it."""
    for j in range(0, COLUMNS, WIDTH):
        stop, onward, mixed = weigh_level(
            simd.load(work, _ODDS + j), simd.load(work, _OWN_DENSITY + j), simd.load(work, _DENSITY + j)
        )
        own = simd.load(work, _OWN_MEAN + j)
        below = simd.load(work, _MEAN + j)
        variance = stop * simd.load(work, _OWN_VARIANCE + j) + onward * simd.load(work, _VARIANCE + j)
        simd.store(work, _VARIANCE + j, variance + stop * onward * (own - below) * (own - below))
        simd.store(work, _MEAN + j, stop * own + onward * below)
        simd.store(work, _DENSITY + j, mixed)


@jit(inline=True)
def _read_and_add(stats: Floats, nodes: Ints, n: int, products: Floats, seen: Floats) -> None:
    """For each of n steps in order, copy its node's statistics to `seen`, and then add the step's own to the node."""
    width = stats.shape[1]
    for first in range(0, width, WIDTH):
        for t in range(n):
            held = simd.load(stats, nodes[t] * width + first)
            simd.store(seen, first * COLUMNS + t * WIDTH, held)
            simd.store(stats, nodes[t] * width + first, held + simd.load(products, t * width + first))


@jit(inline=True)
def _append_regressors(columns: Floats, k: int, table: Floats, work: Floats) -> bool:
    """Make each step's regressors row k of the table, and note its node's count. Returns whether any count is small."""
    small = simd.spread(0.0)
    for j in range(0, COLUMNS, WIDTH):
        count = simd.load(table, j)
        simd.store(work, _COUNT + j, count)
        small += simd.if_below(count, _TABLED, 1.0, 0.0)
        for a in range(k + 1):
            value = simd.load(columns, a * COLUMNS + j) if a < k - 1 else simd.spread(0.0)
            simd.store(table, entry(k, a) + j, value)
    return simd.total(small) > 0


@jit(heap=True)
def _walk(window: Window, system: System, local: Local, leaves: Ints, depth: int, out: Floats) -> None:
    """The walk of the module's docstring. `out` has shape (3, rows rounded up to whole batches)."""
    parent, stats, tallies = local
    k = system.basis.shape[1]
    width = stats.shape[1]
    unit = system.noise[SCALE]
    log_unit = math.log(unit)
    columns = np.zeros((k + 1, COLUMNS))
    nodes = np.zeros(COLUMNS, np.uint32)
    products = scratch(width * COLUMNS)
    seen = scratch(width * COLUMNS)
    square = scratch(WIDTH * WIDTH)
    table = scratch((width + k + 1) * COLUMNS)
    inverses = scratch((k + 1) * COLUMNS)
    work = scratch(_WORK_SIZE)
    at_mode = np.empty(_TABLED)
    for count in range(_TABLED):
        at_mode[count] = 0.0 if system.noise[VARIANCE] > 0 else t_log_mode_density(2 * system.noise[TAU] + count)

    for start in range(0, len(leaves), COLUMNS):
        n = min(COLUMNS, len(leaves) - start)
        design(window.values, window.exog, system.basis, start, n, columns)
        _products(columns, k, width, square, products)
        for t in range(n):
            nodes[t] = leaves[start + t]

        for level in range(depth, -1, -1):
            _read_and_add(stats, nodes, n, products, seen)
            turn_into(seen, width, table)
            has_small_counts = _append_regressors(columns, k, table, work)
            factorise_all(table, system, k + 1, inverses)
            if has_small_counts:
                for t in range(n):
                    work[_AT_MODE + t] = at_mode[int(min(work[_COUNT + t], _TABLED - 1.0))]
                    if work[_COUNT + t] == 0:
                        _as_prior(system, columns, t, table, inverses)
            _forecast(system, columns, table, work)

            # Unsigned indices spare Numba's check for negative ones.
            for t in range(np.uint64(n)):
                node = nodes[t]
                own = work[np.uint64(_OWN_DENSITY) + t]
                work[np.uint64(_ODDS) + t] = tallies[node, _LOG_ODDS]
                tallies[node, _LOG_ODDS] += own - work[np.uint64(_DENSITY) + t]
                tallies[node, _GAIN] += own - log_unit
                nodes[t] = parent[node]
            if level < depth:
                _mix(work)
            else:
                # A leaf's subtree is itself.
                for j in range(0, 3 * COLUMNS, WIDTH):
                    simd.store(work, _MEAN + j, simd.load(work, _OWN_MEAN + j))

        for j in range(0, COLUMNS, WIDTH):
            simd.store(out, start + j, simd.load(columns, k * COLUMNS + j) + unit * simd.load(work, _MEAN + j))
            simd.store(out, out.shape[1] + start + j, unit * unit * simd.load(work, _VARIANCE + j))
            simd.store(out, 2 * out.shape[1] + start + j, simd.load(work, _DENSITY + j) - log_unit)
