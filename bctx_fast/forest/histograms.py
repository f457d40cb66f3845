"""Choosing a tree's questions from histograms, with no solve.

Whitened regressors make a node's precision about 1 + its sum of weights times that of one row, in every direction.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.forest.nodes import regressors_of
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints, Symbols

MOST_CUTS = 31
# Signals share each pass over the rows, whose reading is most of the cost.
SIGNALS_PER_PASS = 4
_QUANTILES = np.array([0.02, *np.arange(1, 12) / 12, 0.98])
_SAMPLE = 4096


class Binned(NamedTuple):
    """For each signal: its column in the table, its cuts and their number, and each row's count of cuts below it."""

    columns: Ints
    cuts: Floats
    counts: Ints
    bins: Symbols

    @classmethod
    def of(cls, table: Floats, columns: Sequence[int], forms: Sequence[str]) -> "Binned":
        # Golden-ratio steps cannot lock on to a season.
        rows = (
            np.arange(len(table))
            if len(table) <= _SAMPLE
            else (np.arange(_SAMPLE) * 0.6180339887498949 % 1 * len(table)).astype(int)
        )
        cuts, counts = np.full((len(columns), MOST_CUTS + 1), np.inf), np.zeros(len(columns), np.int64)
        for j, ranked in enumerate(np.sort(table[rows][:, columns].T, axis=1)):
            own = ranked[np.append(np.diff(ranked) > 0, False)]
            if len(own) > MOST_CUTS:
                levels = np.linspace(0, 0.999, MOST_CUTS) if forms[columns[j]] == "minute" else _QUANTILES
                own = np.unique(ranked[(levels * len(ranked)).astype(int)].clip(max=own[-1]))
            cuts[j, : len(own)], counts[j] = own, len(own)
        binned = cls(np.array(columns, np.int64), cuts, counts, np.empty((len(columns), len(table)), np.uint8))
        _fill_bins(binned, table)
        return binned


class HistogramScorer:
    """The gains of questions for the nodes of a booster."""

    def __init__(self, binned: Binned) -> None:
        self._binned = binned
        self._scores = simd.aligned_zeros(binned.bins.shape[1], WIDTH)

    def start_tree(self, table: Floats, inputs: Ints, mixing: Floats, working: Floats) -> None:
        """Score a tree with these regressors, on these working responses and weights."""
        fill_scores(table, inputs, mixing, working, self._scores)

    def gains(self, signals: Ints, leaves: Ints, level: int) -> Floats:
        return question_gains(self._binned, signals, leaves, 1 << level, self._scores)


@jit()
def _fill_bins(binned: Binned, table: Floats) -> None:
    for first in range(0, len(table), 64):
        for j in range(len(binned.columns)):
            for t in range(first, min(first + 64, len(table))):
                value, below = table[t, binned.columns[j]], simd.spread(0.0)
                for at in range(0, binned.counts[j], WIDTH):
                    below += simd.if_below(simd.load(binned.cuts, j * (MOST_CUTS + 1) + at), value, 1.0, 0.0)
                binned.bins[j, t] = simd.total(below)


@jit()
def fill_scores(table: Floats, inputs: Ints, mixing: Floats, working: Floats, scores: Floats) -> None:
    """Each row's regressors times its weighted response. The last lane gives way to the weight itself."""
    for t in range(len(table)):
        z = regressors_of(table[t], inputs, mixing, 0)
        simd.store(scores, t * WIDTH, z * (working[0, t] * working[1, t]))
        scores[t, WIDTH - 1] = working[1, t] * mixing[0, 0, 0] ** 2


@jit(inline=True)
def _add_node(sums: Vector, at: int, work: Floats) -> None:
    weight = simd.lane(sums, WIDTH - 1)
    work[0, at], work[1, at] = simd.total(sums * sums) - weight * weight, max(weight, 0.0)


@jit(inline=True)
def _log_pe(work: Floats, at: int) -> Vector:
    precision = 1.0 + simd.load(work, work.shape[1] + at)
    return 0.5 * (simd.load(work, at) / precision - (WIDTH - 1) * simd.log(precision))


@jit(inline=True)
def _add_gains(sums: Floats, first: int, count: int, work: Floats, gains: Floats) -> None:
    """From one leaf's histogram of `count` bins."""
    side, whole, left = MOST_CUTS + 1, simd.spread(0.0), simd.spread(0.0)
    for cut in range(count):
        whole += simd.load(sums, first + cut * WIDTH)
    weight = simd.lane(whole, WIDTH - 1)
    if weight == 0:
        return
    for cut in range(count - 1):
        left += simd.load(sums, first + cut * WIDTH)
        _add_node(left, cut, work)
        _add_node(whole - left, side + cut, work)
    own = 0.5 * ((simd.total(whole * whole) - weight**2) / (1 + weight) - (WIDTH - 1) * math.log(1 + weight))
    for at in range(0, count - 1, WIDTH):
        gain = _log_pe(work, at) + _log_pe(work, side + at) - own
        either = simd.larger(gain, 0.0) + simd.log(0.5 + 0.5 * simd.exp(simd.smaller(gain, 0.0 - gain)))
        simd.store(gains, at, simd.load(gains, at) + either)


@jit(inline=True)
def _add_to(sums: Floats, at: int, score: Vector) -> None:
    simd.store(sums, at, simd.load(sums, at) + score)


@jit(heap=True)
def question_gains(binned: Binned, signals: Ints, leaves: Ints, width: int, scores: Floats) -> Floats:
    """For each of these signals and each cut: the gain in log evidence when every leaf may split there."""
    side, last = MOST_CUTS + 1, len(signals) - 1
    gains, work = np.zeros((len(signals), side)), np.zeros((2, 2 * side))
    sums = np.empty((4 * width * side + 1) * WIDTH)
    start = -int(sums.ctypes.data // 8) % WIDTH
    # Four signals share each pass over the rows, whose reading is most of the cost.
    for first in range(0, len(signals), 4):
        a, b, c, d = (
            signals[first],
            signals[min(first + 1, last)],
            signals[min(first + 2, last)],
            signals[min(first + 3, last)],
        )
        after_a = (binned.counts[a] + 1) * WIDTH
        after_b = after_a + (binned.counts[b] + 1) * WIDTH
        after_c = after_b + (binned.counts[c] + 1) * WIDTH
        stride = after_c + (binned.counts[d] + 1) * WIDTH
        for at in range(start, start + width * stride, WIDTH):
            simd.store(sums, at, 0.0)
        bins_a, bins_b, bins_c, bins_d = binned.bins[a], binned.bins[b], binned.bins[c], binned.bins[d]
        for t in range(np.uint64(len(leaves))):
            at, score = start + leaves[t] * stride, simd.load(scores, np.int64(t) * WIDTH)
            _add_to(sums, at + bins_a[t] * WIDTH, score)
            _add_to(sums, at + after_a + bins_b[t] * WIDTH, score)
            _add_to(sums, at + after_b + bins_c[t] * WIDTH, score)
            _add_to(sums, at + after_c + bins_d[t] * WIDTH, score)
        at = start
        for number in range(first, min(first + 4, len(signals))):
            count = binned.counts[signals[number]] + 1
            for leaf in range(width):
                _add_gains(sums, at + leaf * stride, count, work, gains[number])
            for cut in range(count - 1, side):
                gains[number, cut] = -np.inf
            at += count * WIDTH
    return gains
