"""One value into an AR tree, or its next forecast, in one kernel call: Python's share would be most of the time.

The kernel does the work of the pipeline, the trie and the base, for a model with quantised contexts and no exog.
"""

import math
from functools import lru_cache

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
    System,
    add_row,
    count_term,
    factorise,
    fit_and_leverage,
    log_pe,
)
from bctx_fast.engine.draws import symbol_of
from bctx_fast.engine.passes import PE, refresh_node, weigh_path
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.utils.jit import jit
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints, Symbols

# Rows of a forecast, which has a column for each level: the log weight, and the Student t's loc, scale and df.
LOG_WEIGHT, LOC, SPREAD, DF = range(4)
# Columns of a backup, which has a row for each level: the node, then its four scores, then its statistics.
_NODE = 0
_SCORES = 1
_STATS = 5

# The kernel takes plain tuples, whose types Numba tells apart three times as fast as those of named ones.
# A trie's children, parents, levels, scores and rules.
TrieArrays = tuple[Ints, Ints, Ints, Floats, Floats]
# A series' last values and last symbols, both oldest first, and the cuts that make symbols.
Past = tuple[Floats, Symbols, Floats | None]


def forecast(trie: Trie, stats: Floats, system: System, past: Past) -> Floats:
    """The components of the next value's predictive, in shape (4, depth + 1)."""
    out = np.empty((4, trie.depth + 1))
    arrays = (trie.children, trie.parent, trie.level, trie.scores, trie.rules)
    _step(arrays, stats, system[:], past, trie.size, math.nan, out)
    return out


@lru_cache(maxsize=16)
def one_step(depth: int) -> Ints:
    """The step of each component, in a mixture for one step. Shared, so it must not be changed."""
    return np.zeros(depth + 1, np.int32)


def absorb(trie: Trie, stats: Floats, system: System, past: Past, value: float, journal: Journal) -> None:
    """Take one value in, and move `past` on in place. The trie and `stats` must have room for a new path."""
    backup = np.zeros((trie.depth + 1, _STATS + stats.shape[1]))
    journal.on_failure(_undo, trie, stats, backup, trie.size)
    arrays = (trie.children, trie.parent, trie.level, trie.scores, trie.rules)
    trie.size = _step(arrays, stats, system[:], past, trie.size, value, backup)


def _undo(trie: Trie, stats: Floats, backup: Floats, size: int) -> None:
    """Put a path back. If the kernel never ran, the backup is zeros, which is what the unseen node holds."""
    nodes = backup[:, _NODE].astype(int)
    trie.scores[nodes] = backup[:, _SCORES:_STATS]
    stats[nodes] = backup[:, _STATS:]
    trie.forget(size)


@jit(inline=True)
def _design_row(memory: Floats, value: float, basis: Floats, row: Floats) -> None:
    """`kernels.design` for one value with no exog, into `row` of shape (k + 1, 1).

    row[k] is left as the part of y's entry that the mixing adds.
    """
    k = basis.shape[1]
    row[0, 0] = 1.0
    row[k, 0] = 0.0
    for j in range(1, k):
        raw = memory[k - 2 - j] if j < k - 1 else value
        row[j, 0] = (raw - basis[ANCHOR, j]) * basis[UNIT, j]
    if len(basis) > MIXING:
        for j in range(k - 1, 0, -1):
            target = k if j == k - 1 else j
            for earlier in range(j):
                weight = basis[MIXING + j, earlier] if earlier else basis[OFFSET, j]
                row[target, 0] += weight * row[earlier, 0]
    row[k - 1, 0] += row[k, 0]


@jit(inline=True)
def _back_up(scores: Floats, stats: Floats, node: int, backup: Floats, level: int) -> None:
    backup[level, _NODE] = node
    for j in range(_STATS - _SCORES):
        backup[level, _SCORES + j] = scores[node, j]
    for j in range(stats.shape[1]):
        backup[level, _STATS + j] = stats[node, j]


@jit(heap=True, scalar=True)
def _step(
    trie: TrieArrays,
    stats: Floats,
    system: tuple[Floats, Floats, Floats],
    past: tuple[Floats, Symbols, Floats],
    size: int,
    value: float,
    out: Floats,
) -> int:
    """Follow the next value's path from the root, and return the trie's new size. One kernel does two jobs.

    With a value of NaN, write the forecast to `out`. Otherwise back the path up in `out`, add the value to each of
    its nodes, rescore them, and move `past` on.
    """
    children, parent, levels, scores, rules = trie
    basis, prior, noise = system
    memory, symbols, cuts = past
    k = basis.shape[1]
    depth = len(symbols)
    learns = not math.isnan(value)
    row = np.empty((k + 1, 1))
    factor = np.empty(k * k + 2 * k)
    path = np.empty((1, depth + 1), np.int32)
    _design_row(memory, value if learns else 0.0, basis, row)

    node = ROOT
    for level in range(depth + 1):
        if level:
            above = node
            symbol = symbols[depth - level]
            node = children[above, symbol]
            if learns and node == UNSEEN:
                node = size
                size += 1
                children[above, symbol] = node
                parent[node] = above
                levels[node] = level
        path[0, level] = node
        if learns:
            _back_up(scores, stats, node, out, level)
            add_row(stats, node, row, 0, 1.0, k)
        factorise(stats, node, prior, noise[INTERCEPT], factor, k)
        n = stats[node, 0]
        squared_residuals = factor[k * k - 1]
        if learns:
            log_det_ratio = 0.0
            for a in range(k - 1):
                if a or noise[INTERCEPT]:
                    log_det_ratio += math.log(factor[a * k + a] * prior[k * k + a])
            scores[node, PE] = log_pe(n, log_det_ratio, squared_residuals, noise, count_term(n, noise))
        else:
            fitted, leverage = fit_and_leverage(factor, row, 0, k)
            if noise[VARIANCE] > 0:
                df = math.inf
                variance = noise[VARIANCE]
            else:
                df = 2 * noise[TAU] + n
                variance = (2 * noise[LAM] + squared_residuals) / df
            out[LOC, level] = basis[ANCHOR, k - 1] - row[k, 0] / basis[UNIT, k - 1] + noise[SCALE] * fitted
            out[SPREAD, level] = noise[SCALE] * math.sqrt(variance * (1 + leverage))
            out[DF, level] = df

    if not learns:
        weigh_path(children, scores, rules, path, 0, False, out)  # Fills row 0, which is LOG_WEIGHT.
        return size
    for level in range(depth, -1, -1):
        refresh_node(children, scores, rules, np.uint32(path[0, level]), np.uint32(level))
    order = k - 2
    for j in range(order):
        memory[j] = memory[j + 1] if j < order - 1 else value
    for j in range(depth):
        symbols[j] = symbols[j + 1] if j < depth - 1 else symbol_of(cuts, value)
    return size
