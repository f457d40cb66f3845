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
from bctx_fast.utils.types import Floats, Ints, Symbols

# A leaf is summed afresh once a sum of squares falls to this share of its peak: 4 of 16 digits lost.
_WORN = 1e-4
_RUN = 64


@jit()
def relabel(
    values: Ints, bins: Ints, symbol_of_bin: Symbols, symbols: Symbols, depth: int, stale: Ints, rows: Ints
) -> int:
    """Give these values their new symbols. Lists the rows whose context changed, and returns their number.

    Rows that are not scored stay marked in `stale`, and so are never listed.
    """
    count = 0
    for i, position in enumerate(values):
        later = values[min(i + 8, len(values) - 1)]
        simd.prefetch(bins, later)
        simd.prefetch(symbols, later)
        simd.prefetch(stale, later)
        symbols[position] = symbol_of_bin[bins[position]]
        for row in range(max(position - depth + 1, 0), min(position + 1, len(stale))):
            if not stale[row]:
                stale[row], rows[count] = True, row
                count += 1
    for row in rows[:count]:
        stale[row] = False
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
    m, code = links.children.shape[1], 0
    for i, row in enumerate(rows):
        end = row + depth
        if i > 0 and row == rows[i - 1] + 1 and reach > 0:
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
    """Take each of `rows` from its leaf to its target."""
    k = basis.shape[1]
    columns, first = np.empty((k + 1, _RUN)), 0
    while first < len(rows):
        last = first + 1
        while last < min(len(rows), first + _RUN) and rows[last] == rows[last - 1] + 1:
            last += 1
        design(window, exog, basis, np.int64(rows[first]), last - first, columns)
        if k == 7:
            _move_run(stats, rows[first:last], targets[first:last], leaves, columns, 7)
        else:
            _move_run(stats, rows[first:last], targets[first:last], leaves, columns, k)
        first = last


@jit()
def note_peaks(stats: Floats, size: int, peaks: Floats) -> None:
    """Keep each node's largest sums of squares."""
    for node in range(size):
        for a in range(peaks.shape[1]):
            peaks[node, a] = max(peaks[node, a], stats[node, a * (a + 3) // 2])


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
    worn, any_rows = np.zeros(size, np.bool_), False
    for node in range(size):
        for a in range(k):
            worn[node] |= stats[node, a * (a + 3) // 2] + floors[a] < _WORN * peaks[node, a]
        if worn[node]:
            any_rows |= stats[node, 0] > 0
            stats[node], peaks[node] = 0.0, 0.0
    columns = np.empty((k + 1, 1))
    for row in range(len(leaves) if any_rows else 0):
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
    factor, memo, log_dets, misfits = np.empty(k * k + k), np.zeros(REMEMBERED_COUNTS), np.zeros(k), np.empty(k)
    for node in range(len(out) - 1, 0, -1):
        n, heir = stats[node, 0], UNSEEN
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
        log_det, ratio = 0.0, 1.0
        for a in range(sizes[-1]):
            ratio *= factor[a * k + a] * prior[k * k + a] if a or noise[INTERCEPT] else 1.0
            if a + 1 >= sizes[0] or ratio > 1e40:
                log_det, ratio = log_det + math.log(ratio), 1.0
            log_dets[a + 1] = log_det
        by_count = remembered_count_term(n, noise, memo)
        for column, size in enumerate(sizes):
            out[node, column] = log_pe(n, log_dets[size], max(misfits[size] - excess[column], 0.0), noise, by_count)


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

    `excess` is what the prior means of the other columns add to the misfit.
    """
    if len(unmixing) == 7:
        _score_orders(stats, children, prior, noise, unmixing, sizes, excess, out, 7)
    else:
        _score_orders(stats, children, prior, noise, unmixing, sizes, excess, out, len(unmixing))
