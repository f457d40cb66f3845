"""Scoring questions by a base model's own evidence, for forests of ordinary trees.

A leaf that may split gains log(1/2 + 1/2 Pe(left) Pe(right) / Pe(leaf)), and a question gains the sum over leaves.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bctx_fast.bases.base import AdditiveBase
from bctx_fast.bases.user import BaseModel
from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.forest.histograms import Binned
from bctx_fast.forest.nodes import BETA
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints, Symbols

# A base with no additive form reads a leaf's rows again for each cut, so it tries at most this many for a signal.
_MOST_REREAD_CUTS = 7


class EvidenceScorer(ABC):
    """A `Scorer` for `QuestionSearch`. Leaves without rows are left out."""

    def __init__(self, binned: Binned) -> None:
        self._binned = binned

    def gains(self, signals: Ints, leaves: Ints, level: int) -> Floats:
        """Each question's gain in log evidence, in shape (signals, cuts). `Scorer.gains` describes the arguments.

        A leaf stops or splits with equal prior probability, so a question gains

            sum over leaves of log(1/2 + 1/2 Pe(left) Pe(right) / Pe(leaf)).

        A leaf whose rows all fall on one side gains nothing.
        """
        occupied, positions = np.unique(leaves, return_inverse=True)
        log_pe = self._enter(positions, occupied + (1 << level))
        gains = np.full((len(signals), self._binned.cuts.shape[1]), -np.inf)
        for number, signal in enumerate(signals.tolist()):
            checkpoint()
            bins = self._binned.bins[signal]
            width = int(self._binned.counts[signal]) + 1
            cuts = self._cuts_to_try(width - 1)
            counts = np.bincount(positions * width + bins, minlength=len(occupied) * width).reshape(-1, width)
            on_left = counts.cumsum(axis=1)[:, cuts]
            has_both_sides = (on_left > 0) & (on_left < counts.sum(axis=1, keepdims=True))
            leaf, place = np.nonzero(has_both_sides)
            log_ratios = self._children_log_pe(bins, width, leaf, cuts[place]) - log_pe[leaf]
            either = np.logaddexp(log_ratios, 0.0) - math.log(2)
            gains[number, cuts] = np.bincount(place, either, minlength=len(cuts))
        return gains

    def _cuts_to_try(self, count: int) -> Ints:
        return np.arange(count)

    @abstractmethod
    def _enter(self, positions: Ints, nodes: Ints) -> Floats:
        """Start a level, and return its leaves' log Pe. Row t is in the leaf nodes[positions[t]], a heap index."""

    @abstractmethod
    def _children_log_pe(self, bins: Symbols, width: int, leaves: Ints, cuts: Ints) -> Floats:
        """For each pair of a leaf's position and a cut, the summed log Pe of both sides. Bins are below `width`."""


class SummingScorer(EvidenceScorer):
    """For an additive base. It scores sums of the rows' statistics, as the nodes of a scratch trie.

    The first nodes of that trie are the tree so far, as a heap, since a base may read the state of a node's parent.
    """

    def __init__(self, binned: Binned, base: AdditiveBase, rows: Rows) -> None:
        """`rows` may have missing values, which `binned` leaves out."""
        super().__init__(binned)
        self._trie = Trie((2,), BETA)
        self._base = base.blank()
        # Each row goes to a node of its own, which then holds that row's statistics.
        nodes = np.arange(ROOT, ROOT + len(rows.y), dtype=np.int32)
        if rows.scored is not None:
            nodes[~rows.scored] = UNSEEN
        self._resize(ROOT + len(nodes))
        self._base.add(self._trie, nodes, rows)
        self._statistics = np.ascontiguousarray(self._base.stats[nodes[nodes != UNSEEN]].T)

    def _resize(self, size: int) -> None:
        self._trie.reserve(size)
        self._trie.size = size
        self._base.make_room(self._trie)

    def _sums(self, groups: Ints, count: int) -> Floats:
        """The statistics of each group of rows, in shape (count, statistics)."""
        return np.column_stack([np.bincount(groups, column, minlength=count) for column in self._statistics])

    def _log_pe(self, nodes: Ints, parents: Ints, sums: Floats) -> Floats:
        self._resize(int(nodes.max(initial=ROOT)) + 1)
        self._trie.parent[nodes] = parents
        self._base.stats[nodes] = sums
        self._base.score_statistics(self._trie, nodes.astype(np.int32))
        return self._trie.scores[nodes, PE]

    def _enter(self, positions: Ints, nodes: Ints) -> Floats:
        self._positions = positions
        self._nodes = nodes
        return self._log_pe(nodes, nodes // 2, self._sums(positions, len(nodes)))

    def _children_log_pe(self, bins: Symbols, width: int, leaves: Ints, cuts: Ints) -> Floats:
        count = len(self._nodes)
        histograms = self._sums(self._positions * width + bins, count * width).reshape(count, width, -1)
        up_to = histograms.cumsum(axis=1)
        # Summed from the other end, as a difference would lose the digits of a small side.
        onward = histograms[:, ::-1].cumsum(axis=1)[:, ::-1]
        spare = self._nodes[-1] + 1 + np.arange(len(leaves))
        parents = self._nodes[leaves]
        left = self._log_pe(spare, parents, up_to[leaves, cuts])
        right = self._log_pe(spare, parents, onward[leaves, cuts + 1])
        return left + right


class RereadingScorer(EvidenceScorer):
    """For a `BaseModel` that scores a node from its values y and their regressors z."""

    def __init__(self, binned: Binned, base: BaseModel, y: Floats, z: Floats) -> None:
        super().__init__(binned)
        self._base = base
        self._y = y
        self._z = z
        # By heap index. The root's parent has none.
        self._states: dict[int, Any] = {UNSEEN: None}

    def _cuts_to_try(self, count: int) -> Ints:
        if count <= _MOST_REREAD_CUTS:
            return np.arange(count)
        return np.linspace(0, count - 1, _MOST_REREAD_CUTS + 2)[1:-1].round().astype(np.int64)

    def _score(self, rows: Ints, parent: int) -> tuple[float, Any]:
        return self._base.score(self._y[rows], self._z[rows], self._states[parent])

    def _enter(self, positions: Ints, nodes: Ints) -> Floats:
        self._nodes = nodes.tolist()
        self._rows = [np.flatnonzero(positions == position) for position in range(len(nodes))]
        log_pe = np.empty(len(nodes))
        for position, node in enumerate(self._nodes):
            log_pe[position], self._states[node] = self._score(self._rows[position], node // 2)
        return log_pe

    def _children_log_pe(self, bins: Symbols, width: int, leaves: Ints, cuts: Ints) -> Floats:
        log_pe = np.empty(len(leaves))
        for pair, (leaf, cut) in enumerate(zip(leaves.tolist(), cuts.tolist(), strict=True)):
            rows = self._rows[leaf]
            is_above = bins[rows] > cut
            left, _ = self._score(rows[~is_above], self._nodes[leaf])
            right, _ = self._score(rows[is_above], self._nodes[leaf])
            log_pe[pair] = left + right
        # A question that the base cannot score is never chosen.
        return np.where(np.isfinite(log_pe), log_pe, -np.inf)
