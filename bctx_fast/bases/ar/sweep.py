"""AR statistics that follow a set of thresholds as it moves over a grid.

A leaf's statistics are a sum over its rows, S = sum of z z' with z = (1, exog, lags, y). When a threshold passes a
value, that value changes symbol, and only the `depth` rows that have it in their context change leaf. Their z z' is
subtracted from the old leaf and added to the new. A pass over the whole grid so moves each row about `depth` times,
however fine the grid is.

The statistics are those of the largest order. A lower order's are a block of them, so one factorisation scores all.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar import dense, kernels, sweep_kernels
from bctx_fast.bases.ar.batched import score_orders_many
from bctx_fast.bases.ar.kernels import LAM, MIXING, VARIANCE, System
from bctx_fast.bases.ar.priors import Prior
from bctx_fast.bases.ar.system import NO_EXOG, prior_arrays, rebased
from bctx_fast.data.series import Observed
from bctx_fast.engine import passes
from bctx_fast.engine.census import most_nodes
from bctx_fast.engine.routing import ROOT, UNSEEN, sum_children
from bctx_fast.engine.trie import Contexts, Trie, grown
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Bools, Floats, Ints, Symbols

# A depth and a beta.
TreePrior = tuple[int, float | None]

# Moving a row costs about as much as adding this many afresh.
_MOVE_COST = 4
# Rows are routed and summed this many at a time, so that a long series can be interrupted.
_CHUNK = 1 << 20
# From this many tree priors on, it pays to prune the trie before the passes.
_MANY_TREE_PRIORS = 4
_NO_ENDS = np.zeros(0, bool)
# Rows after the last node's, into which a SIMD vector may reach.
_SPARE = 3


class Scorer(NamedTuple):
    """One prior, and the orders to score with it."""

    system: System
    # For each order: its number of regressors; and what the prior means of the lags that it lacks add to the misfit.
    sizes: Ints
    excess: Floats

    @classmethod
    def of(cls, shared: System, prior: Prior, orders: Sequence[int], n_exog: int, intercept: bool) -> "Scorer":
        """`prior` is for the largest order that `shared` holds, and its cov is diagonal."""
        # The other columns are the constant, the exog and y.
        max_order = shared.basis.shape[1] - n_exog - 2
        sizes = np.array(orders) + n_exog + 1
        means = prior_arrays(prior, max_order, n_exog, intercept)[0][-1]
        excess = np.array([means[size:] @ means[size:] for size in sizes])
        return cls(rebased(shared, prior, max_order, n_exog, intercept), sizes, excess)


class SortedSeries(NamedTuple):
    """What every sweep of one series shares."""

    # The rows' values, after the `order` that precede them.
    window: Floats
    exog: Floats
    depth: int
    # For each value that serves as context: how many grid points it is at or above.
    bins: Ints
    # Those values' positions, sorted by bin, and where each bin starts.
    by_bin: Ints
    bin_starts: Ints
    scored: Bools | None

    @classmethod
    def of(cls, data: Observed, cuts: Floats, order: int, depth: int, hold_back: int) -> "SortedSeries":
        """For the rows from `hold_back` on, and a grid of increasing `cuts`."""
        exog = NO_EXOG if data.exog is None else data.exog
        bins = np.searchsorted(cuts, data.signal[hold_back - depth :], "right")
        # NumPy sorts 16-bit keys by radix.
        keys = bins.astype(np.min_scalar_type(len(cuts)))
        return cls(
            window=np.array(data.values[hold_back - order :]),
            exog=exog[hold_back:],
            depth=depth,
            bins=keys.astype(np.int32),
            by_bin=np.argsort(keys, kind="stable"),
            bin_starts=np.append(0, np.bincount(bins, minlength=len(cuts) + 1).cumsum()),
            scored=data.part(hold_back).scored,
        )

    def symbol_of_bin(self, points: Sequence[int]) -> Symbols:
        """Each bin's symbol, under the thresholds at these positions of the grid."""
        return np.searchsorted(points, np.arange(len(self.bin_starts) - 1)).astype(np.uint8)


class Sweep:
    """The trie and the statistics of one series, at the thresholds of the last `move_to`.

    The scorers share one basis, and so one set of statistics.
    """

    def __init__(self, series: SortedSeries, scorers: Sequence[Scorer]) -> None:
        self.series = series
        self.scorers = scorers
        self.basis = scorers[0].system.basis
        k = self.basis.shape[1]
        n = len(series.bins) - series.depth
        is_whitened = len(self.basis) > MIXING
        self.unmixing = _last_row_of_inverse(self.basis[MIXING:]) if is_whitened else np.zeros(k)
        self._floors = np.min([_floors(scorer.system, k) for scorer in scorers], axis=0)
        # Work space for `relabel`: the rows that it must not list, and those that it has listed.
        self._skipped = np.zeros(n, bool) if series.scored is None else ~series.scored
        self._rows = np.empty(n, np.int64)
        # The SIMD kernels take long to compile, so only a long series uses them.
        self._is_long = n >= dense.LONG
        self.vectored = None
        if self._is_long and k <= WIDTH and not series.exog.size:
            padded = np.append(series.window, np.zeros(WIDTH))
            self.vectored = dense.Vectored(padded, dense.lane_plan(self.basis), is_whitened, (0,) * k)
        self._points: Sequence[int] = ()
        self._log_pe: Floats | None = None

    def move_to(self, points: Sequence[int]) -> None:
        """Make `trie`, `stats` and `symbols` those of the thresholds at these positions of the grid."""
        checkpoint()
        if points == self._points:
            return
        series = self.series
        starts = series.bin_starts
        symbol_of_bin = series.symbol_of_bin(points)
        # The values that each threshold passes, as a span of `by_bin`.
        spans = [(starts[min(pair) + 1], starts[max(pair) + 1]) for pair in zip(points, self._points, strict=False)]
        moved_rows = series.depth * sum(stop - start for start, stop in spans)
        is_new_alphabet = len(points) != len(self._points)
        is_far = _MOVE_COST * moved_rows > len(self._rows)
        if is_new_alphabet or is_far or self.trie.size > self._max_nodes:
            self._rebuild(symbol_of_bin[series.bins], len(points) + 1)
        elif moved_rows:
            passed = np.concatenate([series.by_bin[start:stop] for start, stop in spans])
            self._move(passed, symbol_of_bin)
        self._points = points
        self._log_pe = None
        sum_children(self.trie.children, self.trie.all_nodes(), self.stats)

    def _rebuild(self, symbols: Symbols, m: int) -> None:
        """Route and sum every row afresh, in a new trie of `m` symbols."""
        series = self.series
        k = self.basis.shape[1]
        n = len(self._rows)
        packed = k * (k + 1) // 2

        def chunks() -> Iterator[Contexts]:
            for start in range(0, n, _CHUNK):
                yield Contexts(symbols[start : start + _CHUNK + series.depth], 1, min(_CHUNK, n - start))

        self.symbols = symbols
        self.trie = Trie((m,) * series.depth, None)
        # A node has its statistics and k peaks, of 8 bytes each.
        self.trie.check_room(n, 0, 8 * (packed + k), chunks)
        self._shortcuts = self.trie.prepare(n)
        self._leaves = np.concatenate([self.trie.route(chunk, None, self._shortcuts) for chunk in chunks()])
        if series.scored is not None:
            self._leaves[~series.scored] = UNSEEN

        self.stats = np.zeros((self.trie.size + _SPARE, packed))
        self._peaks = np.zeros((0, k))
        if self.vectored is not None:
            dense.add_each(self.vectored, self._leaves, self.stats)
        else:
            for start in range(0, n, _CHUNK):
                checkpoint()
                leaves = self._leaves[start : start + _CHUNK]
                kernels.accumulate(series.window[start:], series.exog[start:], self.basis, leaves, self.stats)
        self.stats[UNSEEN] = 0.0
        # Nodes that empty stay in the trie; past this size it pays to start again.
        self._max_nodes = 3 * self.trie.size // 2 + 256

    def _move(self, passed: Ints, symbol_of_bin: Symbols) -> None:
        """Give the values at these positions their new symbols, and move the rows that read them."""
        series, trie = self.series, self.trie
        window, exog, depth = series.window, series.exog, series.depth
        count = sweep_kernels.relabel(
            passed, series.bins, symbol_of_bin, self.symbols, depth, self._skipped, self._rows
        )
        rows = self._rows[:count]

        trie.reserve(trie.size + most_nodes(trie.m, depth, count))
        targets = np.empty(count, np.int32)
        trie.size = sweep_kernels.reroute(trie.links, trie.size, self.symbols, depth, *self._shortcuts, rows, targets)
        if len(self._peaks) < trie.size + _SPARE:
            room = max(trie.size, self._max_nodes) + _SPARE
            self.stats = grown(self.stats, room)
            self._peaks = grown(self._peaks, room)

        sweep_kernels.note_peaks(self.stats, trie.size, self._peaks)
        if self.vectored is None:
            sweep_kernels.move(window, exog, self.basis, rows, targets, self._leaves, self.stats)
        else:
            dense.move_each(self.vectored, rows, targets, self._leaves, self.stats)
        sweep_kernels.mend(window, exog, self.basis, self._floors, trie.size, self._leaves, self.stats, self._peaks)

    def log_pe(self) -> Floats:
        """Each node's log marginal likelihood, with a column for each order of each scorer."""
        if self._log_pe is None:
            tables = [self._score(scorer) for scorer in self.scorers]
            self._log_pe = tables[0] if len(tables) == 1 else np.hstack(tables)
        return self._log_pe

    def _score(self, scorer: Scorer) -> Floats:
        system, sizes, excess = scorer
        children = self.trie.children
        out = np.zeros((self.trie.size, len(sizes)))
        if self._is_long:
            score_orders_many(self.stats, children, system, self.unmixing, sizes, excess, out)
        else:
            prior, noise = system.prior, system.noise
            sweep_kernels.score_orders(self.stats, children, prior, noise, self.unmixing, sizes, excess, out)
        return out

    def evidences(self, tree_priors: Sequence[TreePrior]) -> Floats:
        """The log evidence over all trees, with a row for each tree prior and the columns of `log_pe`."""
        trie = self.trie
        rules = [passes.tree_rules(trie.widths[:depth], beta) for depth, beta in tree_priors]
        if len(rules) < _MANY_TREE_PRIORS:
            log_pe = self.log_pe()
            return np.array([passes.evidences(trie.children, trie.level, log_pe, each, _NO_ENDS) for each in rules])
        children, levels, log_pe, ends = self._pruned()
        return np.array([passes.evidences(children, levels, log_pe, each, ends) for each in rules])

    def _pruned(self) -> tuple[Ints, Ints, Floats, Bools]:
        """The children, levels and log Pe of the trie without what lies below a node of one row; and those nodes.

        Below such a node every log Pe is the same, so the passes can stop there.
        """
        trie = self.trie
        has_many_rows = self.stats[: trie.size, 0] > 1
        has_no_parent = np.arange(trie.size) <= ROOT
        kept = np.flatnonzero(has_many_rows[trie.parent[: trie.size]] | has_no_parent)
        renumbered = np.zeros(trie.size, np.int32)
        renumbered[kept] = np.arange(len(kept))
        return renumbered[trie.children[kept]], trie.level[kept], self.log_pe()[kept], ~has_many_rows[kept]

    def scored_trie(self, column: int, beta: float | None) -> Trie:
        """The trie of one candidate. It shares this sweep's links, and is good until the next move."""
        trie = copy.copy(self.trie)
        trie.beta = beta
        trie.rules = passes.tree_rules(trie.widths, beta)
        trie.scores = np.zeros((trie.size, self.trie.scores.shape[1]))
        trie.scores[:, passes.PE] = self.log_pe()[:, column]
        trie.refresh(trie.all_nodes())
        return trie

    def statistics_of_order(self, order: int) -> Floats:
        """A lower order's statistics are among the largest's, unless the rows were whitened."""
        k = self.basis.shape[1]
        regressors = 1 + self.series.exog.shape[1] + order
        kept = [*range(regressors), k - 1]
        if len(kept) == k:
            return self.stats
        packed = [a * (a + 1) // 2 + b for a in kept for b in kept if b <= a]
        return self.stats[: self.trie.size].take(packed, axis=1)


class SweepJob(NamedTuple):
    """What the tasks of one search share."""

    series: SortedSeries
    scorers: Sequence[Scorer]
    tree_priors: Sequence[TreePrior]


def _last_row_of_inverse(mixing: Floats) -> Floats:
    """Of a unit lower triangle, by substitution: a general solver would pivot on entries near 1e9."""
    row = np.eye(len(mixing))[-1]
    for j in range(len(mixing) - 2, -1, -1):
        row[j] = -row[j + 1 :] @ mixing[j + 1 :, j]
    return row


def _floors(system: System, k: int) -> Floats:
    """What the prior adds to each column's sum of squares. Rounding far below that does no harm."""
    floors = system.prior[: k * k].reshape(k, k).diagonal().copy()
    # The first is the count. With no floor, a leaf that empties is always cleared.
    floors[0] = 0.0
    # The last is the target's, to which the prior on the noise adds.
    floors[-1] = system.noise[VARIANCE] or 2 * system.noise[LAM]
    return floors
