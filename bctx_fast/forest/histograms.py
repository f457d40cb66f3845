"""Binned signals, and the gains of a booster's questions from histograms over the bins, with no solve.

Whitened regressors make a node's precision about 1 + its sum of weights times that of one row, in every direction.
With that sum W, and the sums s of its k regressors times the weighted responses, a node's evidence is then

    log Pe = (s's / (1 + W) - k log(1 + W)) / 2

One SIMD vector holds s in its first k = WIDTH - 1 entries, and W in the last.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.forest.nodes import RESPONSE, WEIGHT
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints, Symbols
from bctx_fast.utils.workers import run_tasks

MOST_CUTS = 31
# Signals share each pass over the rows, whose reading is most of the cost.
SIGNALS_PER_PASS = 4
_MOST_BINS = MOST_CUTS + 1
# The cuts of a signal with many values: twelfths, and one in each tail. The minute of the day gets all it can.
_QUANTILES = np.array([0.02, *np.arange(1, 12) / 12, 0.98])
_MINUTE_QUANTILES = np.linspace(0, 0.999, MOST_CUTS)
# Cuts come from a sample of this many rows. It steps by the golden ratio, which cannot lock on to a season.
_SAMPLE = 4096
_GOLDEN_RATIO = 0.6180339887498949
# Rows are binned in blocks that stay in the cache while each signal is read.
_BINNED_TOGETHER = 64
# Rows of the work table, which has a column for the left side of each cut, and then for the right.
_SQUARES, _WEIGHTS = range(2)
# With fewer rows than this, a pass over them takes less time than handing it to a thread.
_FEWEST_TO_SPREAD = 100_000


class Binned(NamedTuple):
    """The signals of a table. Every field has a row for each signal."""

    # Its column in the table.
    columns: Ints
    # Its cuts, increasing and padded with infinity, and their number.
    cuts: Floats
    counts: Ints
    # For each row of the table, the number of cuts below its value.
    bins: Symbols

    @classmethod
    def of(cls, table: Floats, columns: Sequence[int], forms: Sequence[str]) -> "Binned":
        """Bin these columns. `forms` has an entry for every column of the table."""
        sample = table
        if len(table) > _SAMPLE:
            places = np.arange(_SAMPLE) * _GOLDEN_RATIO % 1
            sample = table[(places * len(table)).astype(int)]
        cuts = np.full((len(columns), _MOST_BINS), np.inf)
        counts = np.zeros(len(columns), np.int64)
        for j, ranked in enumerate(np.sort(sample[:, columns].T, axis=1)):
            own = _cuts_of(ranked, _MINUTE_QUANTILES if forms[columns[j]] == "minute" else _QUANTILES)
            cuts[j, : len(own)] = own
            counts[j] = len(own)
        binned = cls(np.array(columns, np.int64), cuts, counts, np.empty((len(columns), len(table)), np.uint8))
        _fill_bins(binned, table)
        return binned


def _cuts_of(ranked: Floats, quantiles: Floats) -> Floats:
    """Each distinct value but the greatest, or if those are too many, these quantiles."""
    distinct = ranked[:-1][np.diff(ranked) > 0]
    if len(distinct) <= MOST_CUTS:
        return distinct
    return np.unique(ranked[(quantiles * len(ranked)).astype(int)].clip(max=distinct[-1]))


class HistogramScorer:
    """The gains of questions for one tree of a booster.

    `z` has each row's regressors, of variance 1, and `working` its response and weight.
    Long tables are read on `threads` threads.
    """

    def __init__(self, binned: Binned, z: Floats, working: Floats, threads: int) -> None:
        self._binned = binned
        self._threads = threads
        self._scores = simd.aligned_empty(*z.shape, dtype=z.dtype)
        _fill_scores(z, working, self._scores)

    def gains(self, signals: Ints, leaves: Ints, level: int) -> Floats:
        def of_some(_: None, some: Ints) -> Floats:
            return question_gains(self._binned, some, leaves, 1 << level, self._scores)

        if self._threads == 1 or len(leaves) < _FEWEST_TO_SPREAD:
            return of_some(None, signals)
        passes = [signals[first : first + SIGNALS_PER_PASS] for first in range(0, len(signals), SIGNALS_PER_PASS)]
        return np.vstack(run_tasks(of_some, None, passes, "Histograms", self._threads, None))


@jit()
def _fill_bins(binned: Binned, table: Floats) -> None:
    for first in range(0, len(table), _BINNED_TOGETHER):
        for j in range(len(binned.columns)):
            for t in range(first, min(first + _BINNED_TOGETHER, len(table))):
                value = table[t, binned.columns[j]]
                below = simd.spread(0.0)
                for at in range(0, binned.counts[j], WIDTH):
                    below += simd.if_below(simd.load(binned.cuts, j * _MOST_BINS + at), value, 1.0, 0.0)
                binned.bins[j, t] = simd.total(below)


@jit()
def _fill_scores(z: Floats, working: Floats, scores: Floats) -> None:
    """Each row's share of s and W. The last regressor gives way to the weight."""
    for t in range(len(z)):
        simd.store(scores, t * WIDTH, simd.load(z, t * WIDTH) * (working[RESPONSE, t] * working[WEIGHT, t]))
        scores[t, WIDTH - 1] = working[WEIGHT, t]


@jit(inline=True)
def _note_side(sums: Vector, at: int, work: Floats) -> None:
    weight = simd.lane(sums, WIDTH - 1)
    work[_SQUARES, at] = simd.total(sums * sums) - weight * weight
    work[_WEIGHTS, at] = max(weight, 0.0)


@jit(inline=True)
def _log_pe(work: Floats, at: int) -> Vector:
    """For WIDTH sides at once."""
    precision = 1.0 + simd.load(work, _WEIGHTS * work.shape[1] + at)
    return 0.5 * (simd.load(work, at) / precision - (WIDTH - 1) * simd.log(precision))


@jit(inline=True)
def _add_gains(sums: Floats, first: int, count: int, work: Floats, gains: Floats) -> None:
    """For each cut of one leaf's histogram of `count` bins, add log(1/2 + 1/2 Pe(left) Pe(right) / Pe(leaf))."""
    whole = simd.spread(0.0)
    for cut in range(count):
        whole += simd.load(sums, first + cut * WIDTH)
    weight = simd.lane(whole, WIDTH - 1)
    if weight == 0:
        return
    left = simd.spread(0.0)
    for cut in range(count - 1):
        left += simd.load(sums, first + cut * WIDTH)
        _note_side(left, cut, work)
        _note_side(whole - left, _MOST_BINS + cut, work)
    own = 0.5 * ((simd.total(whole * whole) - weight**2) / (1 + weight) - (WIDTH - 1) * math.log(1 + weight))
    for at in range(0, count - 1, WIDTH):
        gain = _log_pe(work, at) + _log_pe(work, _MOST_BINS + at) - own
        either = simd.larger(gain, 0.0) + simd.log(0.5 + 0.5 * simd.exp(simd.smaller(gain, 0.0 - gain)))
        simd.store(gains, at, simd.load(gains, at) + either)


@jit(inline=True)
def _add_to(sums: Floats, at: int, score: Vector) -> None:
    simd.store(sums, at, simd.load(sums, at) + score)


@jit(heap=True)
def question_gains(binned: Binned, signals: Ints, leaves: Ints, width: int, scores: Floats) -> Floats:
    """For each of these signals and each cut: the gain in log evidence when each of `width` leaves may split there.

    A pass over the rows fills the histograms of four signals a, b, c and d, which lie side by side for each leaf.
    The last pass repeats a signal if it has fewer.
    """
    last = len(signals) - 1
    gains = np.zeros((len(signals), _MOST_BINS))
    work = np.zeros((2, 2 * _MOST_BINS))
    sums = np.empty((SIGNALS_PER_PASS * width * _MOST_BINS + 1) * WIDTH, scores.dtype)
    # The first entry that is aligned for SIMD.
    start = -int(sums.ctypes.data // sums.itemsize) % WIDTH
    for first in range(0, len(signals), SIGNALS_PER_PASS):
        a = signals[first]
        b = signals[min(first + 1, last)]
        c = signals[min(first + 2, last)]
        d = signals[min(first + 3, last)]
        after_a = (binned.counts[a] + 1) * WIDTH
        after_b = after_a + (binned.counts[b] + 1) * WIDTH
        after_c = after_b + (binned.counts[c] + 1) * WIDTH
        stride = after_c + (binned.counts[d] + 1) * WIDTH
        for at in range(start, start + width * stride, WIDTH):
            simd.store(sums, at, 0.0)
        bins_a = binned.bins[a]
        bins_b = binned.bins[b]
        bins_c = binned.bins[c]
        bins_d = binned.bins[d]
        for t in range(np.uint64(len(leaves))):
            at = start + leaves[t] * stride
            score = simd.load(scores, np.int64(t) * WIDTH)
            _add_to(sums, at + bins_a[t] * WIDTH, score)
            _add_to(sums, at + after_a + bins_b[t] * WIDTH, score)
            _add_to(sums, at + after_b + bins_c[t] * WIDTH, score)
            _add_to(sums, at + after_c + bins_d[t] * WIDTH, score)
        at = start
        for number in range(first, min(first + SIGNALS_PER_PASS, len(signals))):
            count = binned.counts[signals[number]] + 1
            for leaf in range(width):
                _add_gains(sums, at + leaf * stride, count, work, gains[number])
            for cut in range(count - 1, _MOST_BINS):
                gains[number, cut] = -np.inf
            at += count * WIDTH
    return gains
