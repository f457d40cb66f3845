"""Kernels of the threshold sweep: moving rows between leaves, and scoring all orders from one factor."""

import math

import numpy as np

from bctx_fast.bases.ar.kernels import (
    INTERCEPT,
    REMEMBERED_COUNTS,
    add_row,
    design,
    factorise,
    log_pe,
    remembered_count_term,
)
from bctx_fast.engine.routing import ROOT, UNSEEN, Links, descend
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints, Symbols

# A leaf is summed afresh once a sum of squares falls to this share of its peak: 4 of 16 digits lost.
_WORN = 1e-4
# The most consecutive rows whose columns are made in one call.
_RUN = 64
# How many values ahead `relabel` asks for its scattered reads.
_PREFETCH = 8
# The columns of a default search: a constant, five lags and y. A constant size lets the compiler unroll the loops.
_USUAL_COLUMNS = 7


@jit()
def relabel(
    positions: Ints, bins: Ints, symbol_of_bin: Symbols, symbols: Symbols, depth: int, skipped: Bools, rows: Ints
) -> int:
    """Give the values at `positions` their new symbols. Lists in `rows` those whose context changed; returns how many.

    A row is marked in `skipped` while it is listed, so that it is listed once. Rows that are not scored stay marked.
    """
    count = 0
    for i, position in enumerate(positions):
        later = positions[min(i + _PREFETCH, len(positions) - 1)]
        simd.prefetch(bins, later)
        simd.prefetch(symbols, later)
        simd.prefetch(skipped, later)
        symbols[position] = symbol_of_bin[bins[position]]
        for row in range(max(position - depth + 1, 0), min(position + 1, len(skipped))):
            if not skipped[row]:
                skipped[row] = True
                rows[count] = row
                count += 1
    for row in rows[:count]:
        skipped[row] = False
    return count


@jit()
def reroute(
    links: Links,
    size: int,
    symbols: Symbols,
    depth: int,
    shortcuts: Ints,
    reach: int,
    rows: Ints,
    leaves: Ints,
) -> int:
    """The new leaf of each of `rows`, with `shortcuts` as for `route`. Returns the trie's new size."""
    m = links.children.shape[1]
    # The row's latest `reach` symbols, as digits in base m. It can be rolled on from the row before.
    code = 0
    for i, row in enumerate(rows):
        end = row + depth
        follows_last = i > 0 and row == rows[i - 1] + 1
        if follows_last and reach > 0:
            code = code * m + int(symbols[end - 1]) - int(symbols[end - 1 - reach]) * len(shortcuts)
        else:
            code = 0
            for position in range(end - reach, end):
                code = code * m + int(symbols[position])
        if shortcuts[code] == UNSEEN:
            shortcuts[code], size = descend(links, size, symbols, end, np.int64(ROOT), reach)
        leaves[i], size = descend(links, size, symbols, end, np.int64(shortcuts[code]), depth)
    return size


@jit(inline=True)
def _move_run(stats: Floats, rows: Ints, targets: Ints, leaves: Ints, columns: Floats, k: int) -> None:
    for i in range(len(rows)):
        add_row(stats, leaves[rows[i]], columns, i, -1.0, k)
        add_row(stats, targets[i], columns, i, 1.0, k)
        leaves[rows[i]] = targets[i]


@jit(heap=True)
def move(window: Floats, exog: Floats, basis: Floats, rows: Ints, targets: Ints, leaves: Ints, stats: Floats) -> None:
    """Take each of `rows` from its leaf to its target: stats[leaf] -= z z', and stats[target] += z z'."""
    k = basis.shape[1]
    columns = np.empty((k + 1, _RUN))
    first = 0
    while first < len(rows):
        last = first + 1
        while last < min(len(rows), first + _RUN) and rows[last] == rows[last - 1] + 1:
            last += 1
        design(window, exog, basis, np.int64(rows[first]), last - first, columns)
        if k == _USUAL_COLUMNS:
            _move_run(stats, rows[first:last], targets[first:last], leaves, columns, _USUAL_COLUMNS)
        else:
            _move_run(stats, rows[first:last], targets[first:last], leaves, columns, k)
        first = last


@jit(inline=True)
def _diagonal(a: int) -> int:
    """Where entry (a, a) is in a packed lower triangle."""
    return a * (a + 3) // 2


@jit()
def note_peaks(stats: Floats, size: int, peaks: Floats) -> None:
    """Keep each node's largest sums of squares."""
    for node in range(size):
        for a in range(peaks.shape[1]):
            peaks[node, a] = max(peaks[node, a], stats[node, _diagonal(a)])


@jit(heap=True)
def mend(
    window: Floats,
    exog: Floats,
    basis: Floats,
    floors: Floats,
    size: int,
    leaves: Ints,
    stats: Floats,
    peaks: Floats,
) -> None:
    """Sum afresh the leaves where subtraction has cancelled. `floors` is what the prior adds to each square."""
    k = basis.shape[1]
    worn = np.zeros(size, np.bool_)
    any_rows = False
    for node in range(size):
        for a in range(k):
            worn[node] |= stats[node, _diagonal(a)] + floors[a] < _WORN * peaks[node, a]
        if worn[node]:
            any_rows |= stats[node, 0] > 0
            stats[node] = 0.0
            peaks[node] = 0.0
    if not any_rows:
        return
    columns = np.empty((k + 1, 1))
    for row in range(len(leaves)):
        if worn[leaves[row]]:
            design(window, exog, basis, row, 1, columns)
            add_row(stats, leaves[row], columns, 0, 1.0, k)


@jit(inline=True, heap=True)
def _score_orders(
    stats: Floats,
    children: Ints,
    prior: Floats,
    noise: Floats,
    unmixing: Floats,
    sizes: Ints,
    excess: Floats,
    out: Floats,
    k: int,
) -> None:
    """`score_orders`, for k columns. Children come after their parents, so they are scored first."""
    factor = np.empty(k * k + k)
    memo = np.zeros(REMEMBERED_COUNTS)
    # Each is indexed by the number of regressors.
    log_dets = np.zeros(k)
    misfits = np.empty(k)
    for node in range(len(out) - 1, 0, -1):
        n = stats[node, 0]
        # A child that has all of the node's rows has its scores too. An empty node gets zeros.
        heir = UNSEEN
        for symbol in range(children.shape[1]):
            if stats[children[node, symbol], 0] == n:
                heir = children[node, symbol]
        if n == 0 or heir != UNSEEN:
            for column in range(len(sizes)):
                out[node, column] = out[heir, column]
            continue

        factorise(stats, node, prior, noise[INTERCEPT], factor, k)
        misfits[k - 1] = factor[k * k - 1]
        for a in range(k - 2, sizes[0] - 1, -1):
            # What regressor a explains of y itself, which whitening may have mixed with later ones.
            slope = factor[(k - 1) * k + a] + unmixing[a]
            for b in range(a + 1, k - 1):
                slope += unmixing[b] * factor[b * k + a]
            misfits[a] = misfits[a + 1] + slope * slope * factor[a * k + a]

        log_det = 0.0
        # A running product saves a logarithm for each size that is not scored.
        ratio = 1.0
        for a in range(sizes[-1]):
            if a > 0 or noise[INTERCEPT]:
                ratio *= factor[a * k + a] * prior[k * k + a]
            if a + 1 >= sizes[0] or ratio > 1e40:
                log_det += math.log(ratio)
                ratio = 1.0
            log_dets[a + 1] = log_det

        by_count = remembered_count_term(n, noise, memo)
        for column, size in enumerate(sizes):
            misfit = max(misfits[size] - excess[column], 0.0)
            out[node, column] = log_pe(n, log_dets[size], misfit, noise, by_count)


@jit(heap=True)
def score_orders(
    stats: Floats,
    children: Ints,
    prior: Floats,
    noise: Floats,
    unmixing: Floats,
    sizes: Ints,
    excess: Floats,
    out: Floats,
) -> None:
    """Log Pe of each node with only the first sizes[j] columns as regressors. `out` starts as zeros.

    Let L D L' be the factor of the prior's statistics plus the node's, with y last. A leading block of it is the factor
    of the first columns alone, so with p regressors:

        log det ratio = sum over a < p of log(D[a] / the prior's D[a])
        misfit        = D[y] + sum over the regressors a >= p of L[y, a]^2 D[a] - excess

    `excess` is what the prior means of the dropped columns add to the misfit. Where the rows were whitened, `unmixing`
    turns the last column back into y, and otherwise it is zeros.
    """
    if len(unmixing) == _USUAL_COLUMNS:
        _score_orders(stats, children, prior, noise, unmixing, sizes, excess, out, _USUAL_COLUMNS)
    else:
        _score_orders(stats, children, prior, noise, unmixing, sizes, excess, out, len(unmixing))
