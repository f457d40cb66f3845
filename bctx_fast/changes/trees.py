"""The evidence of a segment under a context tree model, averaged over all trees.

The statistics of an additive base are sums over rows. So a segment grows by adding rows to the deepest nodes, and
only the nodes above those are scored again, as in an update of a fit.
"""

from typing import NamedTuple, cast

import numpy as np

from bctx_fast.bases.base import AdditiveBase
from bctx_fast.changes.search import Effort, Scorer
from bctx_fast.data.series import Observed
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.features.pipeline import Rows
from bctx_fast.posterior.adding import route
from bctx_fast.posterior.shards import BlankTree
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

# The most memory for the trees of segments that may be extended. Any others are summed again from their start.
_MOST_KEPT_BYTES = 1 << 28


class _Grown(NamedTuple):
    """The tables of a segment's tree, and the row at which the segment stops."""

    stop: int
    base: AdditiveBase
    scores: Floats


class TreeEvidence:
    """An `Evidence` for the observed rows after `hold_back`. A segment's first rows take their past from the last one.

    All segments share one trie, which has every context of the series. A node with no rows has scores of 0.
    """

    effort = Effort(exact_rows=200, cell_width=1.0, beam=8, cheap_segments=0, batch=8, resolution=0.01)

    def __init__(self, posterior: TreePosterior, data: Observed, hold_back: int) -> None:
        """`posterior` gives the contexts and the prior. What it has learnt is not used."""
        cursor = posterior.skip(posterior.start(), data.part(0, hold_back))
        rows, _ = posterior.pipeline.advance(cursor, data.part(hold_back))
        tree = BlankTree.like(posterior)
        leaves = route(tree, rows)
        scored = np.flatnonzero(leaves != UNSEEN)
        self.rows = len(scored)
        self._leaves = leaves[scored]
        self._statistics = _statistics_of(cast(AdditiveBase, tree.base), rows)[scored]
        self._trie = tree.trie.copy()
        self._empty = cast(AdditiveBase, tree.base).trimmed(self._trie.size, own=True)
        self._empty.stats = np.zeros((self._trie.size, self._statistics.shape[1]))
        # The log evidence by start and stop, since each pass of the search repeats many segments of the last.
        self._known: dict[tuple[int, int], float] = {}
        self._grown: dict[int, _Grown] = {}

    def hints(self) -> Ints:
        return np.zeros(0, np.int64)

    def scorer(self, boundaries: Ints, min_length: int) -> Scorer:
        def score(starts: Ints, stops: Ints) -> Floats:
            start_rows = boundaries[starts].tolist()
            self._grown = {start: self._grown[start] for start in start_rows if start in self._grown}
            out = np.full((len(starts), len(stops)), -np.inf)
            for row, start in enumerate(start_rows):
                checkpoint()
                out[row] = self._score_from(start, boundaries[stops].tolist(), min_length)
            return out

        return score

    def _score_from(self, start: int, stops: list[int], min_length: int) -> list[float]:
        """The log evidence of the segments from one row to each of these, which ascend."""
        unknown = [stop for stop in stops if stop - start >= min_length and (start, stop) not in self._known]
        if unknown:
            grown = self._grown.pop(start, None)
            if grown is None or grown.stop > unknown[0]:
                grown = _Grown(start, self._empty.trimmed(self._trie.size, own=True), np.zeros_like(self._trie.scores))
            for stop in unknown:
                grown = self._extended(grown, stop)
                self._known[start, stop] = self._trie.log_evidence
            if len(self._grown) * (grown.base.stats.nbytes + grown.scores.nbytes) < _MOST_KEPT_BYTES:
                self._grown[start] = grown
        return [self._known.get((start, stop), -np.inf) for stop in stops]

    def _extended(self, grown: _Grown, stop: int) -> _Grown:
        """Add the rows up to `stop`, in place. The trie then has the segment's scores."""
        trie = self._trie
        trie.scores = grown.scores
        rows = slice(grown.stop, stop)
        is_reached = np.zeros(trie.size, bool)
        _add_rows(self._leaves[rows], self._statistics[rows], trie.parent, grown.base.stats, is_reached)
        nodes = is_reached.nonzero()[0].astype(np.int32)
        grown.base.score(trie, nodes)
        trie.refresh(nodes)
        return _Grown(stop, grown.base, grown.scores)


def _statistics_of(base: AdditiveBase, rows: Rows) -> Floats:
    """Each row's statistics, shape (rows, statistics). The base adds each to a node of its own."""
    nodes = np.arange(ROOT, ROOT + len(rows.y), dtype=np.int32)
    if rows.scored is not None:
        nodes[~rows.scored] = UNSEEN
    scratch = base.blank()
    scratch.stats = np.zeros((ROOT + len(nodes), scratch.stats.shape[1]))
    scratch.add(Trie((), None), nodes, rows)
    return scratch.stats[ROOT:]


@jit(scalar=True)
def _add_rows(leaves: Ints, statistics: Floats, parent: Ints, stats: Floats, is_reached: Bools) -> None:
    """Add each row's statistics to its leaf, and mark the nodes from there to the root."""
    for t in range(len(leaves)):
        node = leaves[t]
        for column in range(stats.shape[1]):
            stats[node, column] += statistics[t, column]
        while node != UNSEEN and not is_reached[node]:
            is_reached[node] = True
            node = parent[node]
