"""One value into an AR tree, or its next forecast, in one kernel call: Python's share would be most of the time."""

import math
from typing import Any

import numpy as np

from bctx_fast.bases.ar.kernels import (
    ANCHOR,
    INTERCEPT,
    LAM,
    MIXING,
    OFFSET,
    SCALE,
    TAU,
    UNIT,
    VARIANCE,
    add_row,
    count_term,
    factorise,
    log_pe,
)
from bctx_fast.engine.draws import symbol_of
from bctx_fast.engine.passes import PE, refresh_node, weigh_path
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats


@jit(inline=True)
def _row(memory: Floats, value: float, basis: Floats, row: Floats) -> None:
    """`kernels.design`, for one value with no exog."""
    k = basis.shape[1]
    row[0, 0], row[k, 0] = 1.0, 0.0
    for j in range(1, k):
        row[j, 0] = ((memory[k - 2 - j] if j < k - 1 else value) - basis[ANCHOR, j]) * basis[UNIT, j]
    for j in range(k - 1 if len(basis) > MIXING else 0, 0, -1):
        for earlier in range(j):
            row[k if j == k - 1 else j, 0] += (basis[MIXING + j, earlier] if earlier else basis[OFFSET, j]) * row[
                earlier, 0
            ]
    row[k - 1, 0] += row[k, 0]


@jit(heap=True, scalar=True)
def step(trie: Any, stats: Floats, system: Any, cursor: Any, size: int, value: float, out: Floats) -> int:
    """With a value of NaN, write to `out` the next forecast's log weights, loc, scale and df.

    Otherwise take the value in, having copied the old rows of its path to `out`; move the cursor, and return the
    trie's new size. The arguments are plain tuples, which Numba tells apart three times as fast as named ones.
    """
    (children, parent, levels, scores, rules), (basis, prior, noise), (memory, symbols, cuts) = trie, system, cursor
    k, depth, packed, learn, node = basis.shape[1], len(symbols), stats.shape[1], value == value, ROOT
    row, factor, path = np.empty((k + 1, 1)), np.empty(k * k + 2 * k), np.empty((1, depth + 1), np.int32)
    _row(memory, value if learn else 0.0, basis, row)
    for level in range(depth + 1):
        if level:
            above, symbol = node, symbols[depth - level]
            node = children[above, symbol]
            if learn and node == UNSEEN:
                node, size = size, size + 1
                children[above, symbol], parent[node], levels[node] = node, above, level
        path[0, level] = node
        if learn:
            out[level, 0] = node
            for j in range(4 + packed):
                out[level, 1 + j] = scores[node, j] if j < 4 else stats[node, j - 4]
            add_row(stats, node, row, 0, 1.0, k)
        factorise(stats, node, prior, noise[INTERCEPT], factor, k)
        n, misfit, log_det, leverage, fitted, solved = stats[node, 0], factor[k * k - 1], 0.0, 0.0, 0.0, k * k + k
        for a in range(k - 1):
            if learn and (a or noise[INTERCEPT]):
                log_det += math.log(factor[a * k + a] * prior[k * k + a])
            rest = row[a, 0]
            for b in range(a):
                rest -= factor[a * k + b] * factor[solved + b]
            factor[solved + a] = rest
            leverage += rest * rest * factor[k * k + a]
            fitted += factor[(k - 1) * k + a] * rest
        if learn:
            scores[node, PE] = log_pe(n, log_det, misfit, noise, count_term(n, noise))
        else:
            df = math.inf if noise[VARIANCE] > 0 else 2 * noise[TAU] + n
            variance = noise[VARIANCE] if noise[VARIANCE] > 0 else (2 * noise[LAM] + misfit) / df
            out[1, level] = basis[ANCHOR, k - 1] - row[k, 0] / basis[UNIT, k - 1] + noise[SCALE] * fitted
            out[2, level], out[3, level] = noise[SCALE] * math.sqrt(variance * (1 + leverage)), df
    for level in range(depth if learn else -1, -1, -1):
        refresh_node(children, scores, rules, np.uint32(path[0, level]), np.uint32(level))
    if not learn:
        weigh_path(children, scores, rules, path, 0, False, out)
        return size
    for j in range(k - 2):
        memory[j] = memory[j + 1] if j < k - 3 else value
    for j in range(depth):
        symbols[j] = symbols[j + 1] if j < depth - 1 else symbol_of(cuts, value)
    return size


def undo(old: Floats, scores: Floats, stats: Floats) -> None:
    """Rows that were never written are those of the unseen node, which are zero."""
    nodes = old[:, 0].astype(int)
    scores[nodes], stats[nodes] = old[:, 1:5], old[:, 5:]
