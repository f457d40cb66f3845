"""AR statistics that follow a set of thresholds as it moves over a grid."""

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

# Moving a row costs about as much as adding this many afresh.
_MOVE_COST = 4
_NO_ENDS = np.zeros(0, bool)
_CHUNK = 1 << 20
_MANY_SHAPES = 4
# Rows after the last node's, into which a vector may reach.
_SPARE = 3


class Scorer(NamedTuple):
    """One prior, and the orders to score with it."""

    system: System
    sizes: Ints
    excess: Floats

    @classmethod
    def of(cls, shared: System, prior: Prior, orders: Sequence[int], n_exog: int, intercept: bool) -> "Scorer":
        """`prior` is for the largest order that `shared` holds, and its cov is diagonal."""
        top = shared.basis.shape[1] - n_exog - 2
        sizes = np.array(orders) + n_exog + 1
        means = prior_arrays(prior, top, n_exog, intercept)[0][-1]
        excess = np.array([means[size:] @ means[size:] for size in sizes])
        return cls(rebased(shared, prior, top, n_exog, intercept), sizes, excess)


class SortedSeries(NamedTuple):
    """What every sweep of one series shares."""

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
        y, signal, exog = data.values, data.signal, NO_EXOG if data.exog is None else data.exog
        # NumPy sorts 16-bit keys by radix.
        bins = np.searchsorted(cuts, signal[hold_back - depth :], "right").astype(np.min_scalar_type(len(cuts)))
        starts = np.append(0, np.bincount(bins, minlength=len(cuts) + 1).cumsum())
        window, by_bin = np.array(y[hold_back - order :]), np.argsort(bins, kind="stable")
        return cls(window, exog[hold_back:], depth, bins.astype(np.int32), by_bin, starts, data.part(hold_back).scored)


class Sweep:
    """When a threshold passes a value, that value changes symbol and only `depth` rows change leaf."""

    def __init__(self, series: SortedSeries, scorers: Sequence[Scorer]) -> None:
        self.series, self.scorers, self.basis = series, scorers, scorers[0].system.basis
        k, n = self.basis.shape[1], len(series.bins) - series.depth
        self._unmixing = np.zeros(k) if len(self.basis) == MIXING else _last_row_of_inverse(self.basis[MIXING:])
        self._floors = np.min([_floors(scorer.system, k) for scorer in scorers], axis=0)
        self._stale = np.zeros(n, bool) if series.scored is None else ~series.scored
        self._rows = np.empty(n, np.int64)
        self._long, self._vectored = n >= dense.LONG, None
        if self._long and k <= WIDTH and not series.exog.size:
            window = np.append(series.window, np.zeros(WIDTH))
            self._vectored = dense.Vectored(window, dense.lane_plan(self.basis), len(self.basis) > MIXING, (0,) * k)
        self._points: Sequence[int] = ()
        self._log_pe: Floats | None = None

    def move_to(self, points: Sequence[int]) -> None:
        """Make `trie`, `stats` and `symbols` those of the thresholds at these positions of the grid."""
        checkpoint()
        if points == self._points:
            return
        series, starts = self.series, self.series.bin_starts
        symbol_of_bin = np.searchsorted(points, np.arange(len(starts) - 1)).astype(np.uint8)
        spans = [(starts[min(pair) + 1], starts[max(pair) + 1]) for pair in zip(points, self._points, strict=False)]
        moved = series.depth * sum(stop - start for start, stop in spans)
        if len(points) != len(self._points) or _MOVE_COST * moved > len(self._rows) or self.trie.size > self._most:
            self._rebuild(symbol_of_bin[series.bins], len(points) + 1)
        elif moved:
            self._move(np.concatenate([series.by_bin[start:stop] for start, stop in spans]), symbol_of_bin)
        self._points, self._log_pe = points, None
        sum_children(self.trie.children, self.trie.all_nodes(), self.stats)

    def _rebuild(self, symbols: Symbols, m: int) -> None:
        window, exog, depth = self.series[:3]
        k, n = self.basis.shape[1], len(self._rows)

        def chunks() -> Iterator[Contexts]:
            return (Contexts(symbols[at : at + _CHUNK + depth], 1, min(_CHUNK, n - at)) for at in range(0, n, _CHUNK))

        self.symbols, self.trie = symbols, Trie((m,) * depth, None)
        self.trie.check_room(n, 0, 4 * k * (k + 3), chunks)
        self._shortcuts = self.trie.prepare(n)
        self._leaves = np.concatenate([self.trie.route(chunk, None, self._shortcuts) for chunk in chunks()])
        if self.series.scored is not None:
            self._leaves *= self.series.scored
        self.stats, self._peaks = np.zeros((self.trie.size + _SPARE, k * (k + 1) // 2)), np.zeros((0, k))
        if self._vectored is not None:
            dense.add_each(self._vectored, self._leaves, self.stats)
        for start in range(0, n if self._vectored is None else 0, _CHUNK):
            checkpoint()
            kernels.accumulate(
                window[start:], exog[start:], self.basis, self._leaves[start : start + _CHUNK], self.stats
            )
        self.stats[UNSEEN] = 0.0
        # Nodes that empty stay in the trie; past this size it pays to start again.
        self._most = 3 * self.trie.size // 2 + 256

    def _move(self, values: Ints, symbol_of_bin: Symbols) -> None:
        (window, exog, depth, bins, *_), trie = self.series, self.trie
        rows = self._rows[
            : sweep_kernels.relabel(values, bins, symbol_of_bin, self.symbols, depth, self._stale, self._rows)
        ]
        trie.reserve(trie.size + most_nodes(trie.m, depth, len(rows)))
        targets = np.empty(len(rows), np.int32)
        trie.size = sweep_kernels.reroute(
            trie.links,
            trie.size,
            self.symbols,
            depth,
            *self._shortcuts,
            rows,
            targets,
        )
        if len(self._peaks) < trie.size + _SPARE:
            self.stats, self._peaks = (
                grown(table, max(trie.size, self._most) + _SPARE) for table in (self.stats, self._peaks)
            )
        sweep_kernels.note_peaks(self.stats, trie.size, self._peaks)
        if self._vectored is None:
            sweep_kernels.move(window, exog, self.basis, rows, targets, self._leaves, self.stats)
        else:
            dense.move_each(self._vectored, rows, targets, self._leaves, self.stats)
        sweep_kernels.mend(window, exog, self.basis, self._floors, trie.size, self._leaves, self.stats, self._peaks)

    def log_pe(self) -> Floats:
        """A row for each node, and a column for each order of each scorer."""
        if self._log_pe is None:
            columns = [np.zeros((self.trie.size, len(scorer.sizes))) for scorer in self.scorers]
            for (system, sizes, excess), out in zip(self.scorers, columns, strict=True):
                if self._long:
                    score_orders_many(self.stats, self.trie.children, system, self._unmixing, sizes, excess, out)
                    continue
                sweep_kernels.score_orders(
                    self.stats,
                    self.trie.children,
                    system.prior,
                    system.noise,
                    self._unmixing,
                    sizes,
                    excess,
                    out,
                )
            self._log_pe = columns[0] if len(columns) == 1 else np.hstack(columns)
        return self._log_pe

    def evidences(self, shapes: Sequence[tuple[int, float | None]]) -> Floats:
        """A row for each (depth, beta), and the columns of `log_pe`."""
        trie = self.trie
        log_pe, rules = self.log_pe(), [passes.tree_rules(trie.widths[:depth], beta) for depth, beta in shapes]
        if len(rules) < _MANY_SHAPES:
            return np.array([passes.evidences(trie.children, trie.level, log_pe, each, _NO_ENDS) for each in rules])
        # Below a node with one value every log Pe is the same, so the passes can stop there.
        crowded = self.stats[: trie.size, 0] > 1
        kept = np.flatnonzero(crowded[trie.parent[: trie.size]] | (np.arange(trie.size) <= ROOT))
        places = np.zeros(trie.size, np.int32)
        places[kept] = np.arange(len(kept))
        children, level, log_pe = places[trie.children[kept]], trie.level[kept], log_pe[kept]
        ends = ~crowded[kept]
        return np.array([passes.evidences(children, level, log_pe, each, ends) for each in rules])

    def scored_trie(self, column: int, beta: float | None) -> Trie:
        """The trie of one candidate. It shares this sweep's links, and is good until the next move."""
        trie = copy.copy(self.trie)
        trie.beta, trie.rules, trie.scores = beta, passes.tree_rules(trie.widths, beta), np.zeros((trie.size, 4))
        trie.scores[:, passes.PE] = self.log_pe()[:, column]
        trie.refresh(trie.all_nodes())
        return trie

    def statistics_of_order(self, order: int) -> Floats:
        """A lower order's statistics are among the largest's, unless the rows were whitened."""
        k = self.basis.shape[1]
        kept = [*range(1 + self.series.exog.shape[1] + order), k - 1]
        packed = [a * (a + 1) // 2 + b for a in kept for b in kept if b <= a]
        return self.stats if len(kept) == k else self.stats[: self.trie.size].take(packed, axis=1)


def sweep_evidences(
    shared: tuple[SortedSeries, Sequence[Scorer], Sequence[tuple[int, float | None]]],
    choices: Sequence[Sequence[int]],
) -> Floats:
    """`Sweep.evidences` at each choice of grid positions in turn."""
    series, scorers, shapes = shared
    sweep, found = Sweep(series, scorers), []
    for points in choices:
        sweep.move_to(points)
        found.append(sweep.evidences(shapes))
    return np.array(found)


def _last_row_of_inverse(mixing: Floats) -> Floats:
    """By substitution: a general solver would pivot on entries near 1e9."""
    row = np.eye(len(mixing))[-1]
    for j in range(len(mixing) - 2, -1, -1):
        row[j] = -row[j + 1 :] @ mixing[j + 1 :, j]
    return row


def _floors(system: System, k: int) -> Floats:
    floors = system.prior[: k * k : k + 1].copy()
    # An emptied leaf is always cleared, and the noise prior stands under the target's squares.
    floors[0], floors[-1] = 0.0, system.noise[VARIANCE] or 2 * system.noise[LAM]
    return floors
