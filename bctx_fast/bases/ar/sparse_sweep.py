"""The evidence of an autoregression at one set of thresholds, where most contexts have only a few rows.

A moving threshold then touches most of the trie, so `Sweep` gains nothing by keeping it. Here no trie is kept. The rows
are sorted by context, which puts those of each node together, and one pass makes the nodes of the path-compressed
trie: a leaf for each distinct context, and a fork wherever two part.

A compressed node stands for a chain of nodes that all hold the same rows, and so have the same Pe. With s the prior
probability that a tree which enters the chain splits at each of its nodes, the top of the chain has

    Pw = (1 - s) Pe + s prod_j Pw(child j)
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar import dense
from bctx_fast.bases.ar.batched import score_listed_orders
from bctx_fast.bases.ar.sweep import Scorer, Sweep, SweepJob, TreePrior
from bctx_fast.engine import passes
from bctx_fast.engine.census import most_nodes
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints, Symbols

# Sorting pays once the trie may have a node for every this many rows.
_ROWS_PER_NODE = 16
# A key holds a row's context above its number, in a signed 64-bit integer.
_KEY_BITS = 63
# How many rows ahead scattered reads are prefetched.
_PREFETCH = 16


class Chains(NamedTuple):
    """The nodes of a path-compressed trie. Each comes after all that lie below it, so the root is the last."""

    stats: Floats
    # The first and the last level of its chain. A leaf's last is the trie's depth.
    tops: Ints
    bottoms: Ints
    # The row of a node that has only one, or else -1.
    only_rows: Ints


def _suits(sweep: Sweep, symbols: int) -> bool:
    """Whether `_SparseSweep` can score this many symbols, and is quicker than `sweep`."""
    depth = sweep.series.depth
    n = len(sweep.series.bins) - depth
    fits_in_key = depth * (symbols - 1).bit_length() + n.bit_length() <= _KEY_BITS
    is_sparse = most_nodes(symbols, depth, n) * _ROWS_PER_NODE >= n
    return sweep.vectored is not None and fits_in_key and is_sparse


class _SparseSweep:
    """Scores any thresholds of a sweep's grid, with the sweep's rows and priors."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        n = len(sweep.series.bins) - sweep.series.depth
        k = sweep.basis.shape[1]
        self._row_bits = n.bit_length()
        self._keys = np.empty(n, np.int64)
        # There are fewer forks than leaves. Pages that are never written take no memory.
        stats = simd.aligned_empty(2 * n, simd.padded(k * (k + 1) // 2))
        self._chains = Chains(stats, *np.empty((3, 2 * n), np.int32))
        width = simd.padded(max(len(scorer.sizes) for scorer in sweep.scorers))
        self._log_pe = simd.aligned_zeros(2 * n, width)
        # A node of one row has the same Pe under any thresholds.
        self._log_pe_of_rows = [simd.aligned_zeros(n, width) for _ in sweep.scorers]
        each_row = np.arange(n, dtype=np.int32)
        stats[:n] = 0.0
        dense.add_each(sweep.vectored, each_row, stats)
        for scorer, log_pe in zip(sweep.scorers, self._log_pe_of_rows, strict=True):
            self._score(scorer, each_row, log_pe)

    def _score(self, scorer: Scorer, nodes: Ints, log_pe: Floats) -> None:
        system, sizes, excess = scorer
        score_listed_orders(self._chains.stats, nodes, system, self._sweep.unmixing, sizes, excess, log_pe)

    def evidences(self, points: Sequence[int], tree_priors: Sequence[TreePrior]) -> Floats:
        """`Sweep.evidences` at these positions of the grid."""
        checkpoint()
        sweep = self._sweep
        series = sweep.series
        symbol_bits = len(points).bit_length()
        _write_keys(series.bins, series.symbol_of_bin(points), series.depth, symbol_bits, self._row_bits, self._keys)
        keys = self._keys if series.scored is None else self._keys[series.scored]
        keys.sort()
        size = _compress(sweep.vectored, keys, series.depth, symbol_bits, self._row_bits, self._chains)
        _, tops, bottoms, only_rows = (table[:size] for table in self._chains)
        with_many_rows = np.flatnonzero(only_rows < 0).astype(np.int32)

        widths = (len(points) + 1,) * series.depth
        splits = [_log_splits(widths, depth, beta) for depth, beta in tree_priors]
        found = []
        for scorer, log_pe_of_rows in zip(sweep.scorers, self._log_pe_of_rows, strict=True):
            self._score(scorer, with_many_rows, self._log_pe)
            _look_up(only_rows, log_pe_of_rows, self._log_pe)
            found.append([_weigh(tops, bottoms, self._log_pe, *each)[: len(scorer.sizes)] for each in splits])
        return np.hstack(found)


@lru_cache(maxsize=256)
def _log_splits(widths: tuple[int, ...], depth: int, beta: float | None) -> tuple[Floats, Floats]:
    """log s and log(1 - s) for a chain, by its first and its last level, in trees of at most this depth."""
    by_level = np.full(len(widths) + 1, -math.inf)
    by_level[: depth + 1] = passes.tree_rules(widths[:depth], beta)[:, passes.SPLIT]
    log_splits = np.full((len(by_level), len(by_level)), -math.inf)
    for top in range(len(by_level)):
        log_splits[top, top:] = by_level[top:].cumsum()
    return log_splits, np.log(-np.expm1(log_splits))


@jit()
def _write_keys(bins: Ints, symbol_of_bin: Symbols, depth: int, symbol_bits: int, row_bits: int, keys: Ints) -> None:
    """Each row's key: the symbols of its context, the latest in the highest bits, and then its number."""
    latest_place = symbol_bits * (depth - 1)
    context = 0
    for position in range(len(keys) + depth - 1):
        symbol = symbol_of_bin[np.uint32(bins[position])]
        context = (context >> symbol_bits) | (symbol << latest_place)
        row = position + 1 - depth
        if row >= 0:
            keys[row] = (context << row_bits) | row


@jit(inline=True)
def _shared_symbols(context: int, other: int, depth: int, symbol_bits: int) -> int:
    """How many of their latest symbols two different contexts share."""
    shared = 0
    for oldest in range(1, depth):
        shared += (context ^ other) >> (symbol_bits * oldest) == 0
    return shared


@jit(inline=True)
def _pour(source: Floats, source_row: int, target: Floats, target_row: int, width: int, adds: bool) -> None:
    """Copy a row of a table, or with `adds` add it."""
    for at in range(0, width, WIDTH):
        value = simd.load(source, source_row * width + at)
        if adds:
            value += simd.load(target, target_row * width + at)
        simd.store(target, target_row * width + at, value)


@jit(heap=True)
def _compress(series: dense.Vectored, keys: Ints, depth: int, symbol_bits: int, row_bits: int, chains: Chains) -> int:
    """Fill `chains` from the sorted keys, and return their number.

    A stack holds the forks above the current leaf that have more children to come, with the sums of those so far.
    """
    window, plan, mixed, size = series
    stats, tops, bottoms, only_rows = chains
    packed = len(size) * (len(size) + 1) // 2
    width = -(-packed // WIDTH) * WIDTH
    row_mask = (1 << row_bits) - 1
    # Entry 0 stands for the parent of the root.
    fork_levels = np.full(depth + 1, -1)
    fork_sums = np.empty((depth + 1, width))
    fork = 0
    node = 0
    position = 0
    while position < len(keys):
        context = keys[position] >> row_bits
        for at in range(0, width, WIDTH):
            simd.store(stats, node * width + at, 0.0)
        first = position
        while position < len(keys) and keys[position] >> row_bits == context:
            simd.prefetch(window, keys[min(position + _PREFETCH, len(keys) - 1)] & row_mask)
            row = dense.row_at(window, keys[position] & row_mask, plan, mixed, len(size) - 2)
            simd.add_products(stats, node * width, row, size, 1.0)
            position += 1
        bottoms[node] = depth
        only_rows[node] = keys[first] & row_mask if position == first + 1 else -1

        # The level at which the next leaf parts from this one. Each open fork below it is now complete.
        parting = -1
        if position < len(keys):
            parting = _shared_symbols(context, keys[position] >> row_bits, depth, symbol_bits)
        while fork_levels[fork] > parting:
            tops[node] = fork_levels[fork] + 1
            _pour(stats, node, fork_sums, fork, width, True)
            node += 1
            _pour(fork_sums, fork, stats, node, width, False)
            bottoms[node] = fork_levels[fork]
            only_rows[node] = -1
            fork -= 1
        is_open = fork_levels[fork] == parting
        fork += not is_open
        fork_levels[fork] = parting
        tops[node] = parting + 1
        _pour(stats, node, fork_sums, fork, width, is_open)
        node += 1
    return node


@jit()
def _look_up(only_rows: Ints, log_pe_of_rows: Floats, log_pe: Floats) -> None:
    """Give each node of one row the log Pe of that row."""
    for node in range(len(only_rows)):
        if only_rows[node] >= 0:
            _pour(log_pe_of_rows, only_rows[node], log_pe, node, log_pe.shape[1], False)


@jit(heap=True)
def _weigh(tops: Ints, bottoms: Ints, log_pe: Floats, log_splits: Floats, log_stops: Floats) -> Floats:
    """log Pw of the root for each column of `log_pe`, whose rows are whole vectors."""
    depth = len(log_splits) - 1
    width = log_pe.shape[1]
    # Row d is the sum of log Pw over the chains so far that start at level d under the current fork.
    below = np.zeros((depth + 1, width))
    for node in range(len(tops)):
        top = tops[node]
        bottom = bottoms[node]
        for at in range(0, width, WIDTH):
            log_pw = simd.load(log_pe, node * width + at)
            if bottom < depth:
                stop = log_pw + log_stops[top, bottom]
                split = simd.load(below, (bottom + 1) * width + at) + log_splits[top, bottom]
                simd.store(below, (bottom + 1) * width + at, 0.0)
                larger = simd.larger(stop, split)
                log_pw = larger + simd.log(1.0 + simd.exp(simd.smaller(stop, split) - larger))
            simd.store(below, top * width + at, simd.load(below, top * width + at) + log_pw)
    return below[0].copy()


def sweep_evidences(job: SweepJob, choices: Sequence[Sequence[int]]) -> Floats:
    """`Sweep.evidences` at each choice of grid positions, by the quicker route: (choices, tree priors, columns)."""
    sweep = Sweep(job.series, job.scorers)
    sparse = None
    found = []
    for points in choices:
        if _suits(sweep, len(points) + 1):
            sparse = sparse or _SparseSweep(sweep)
            found.append(sparse.evidences(points, job.tree_priors))
        else:
            sweep.move_to(points)
            found.append(sweep.evidences(job.tree_priors))
    return np.array(found)
