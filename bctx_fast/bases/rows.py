"""Base models without sufficient statistics, whose nodes re-read their own rows."""

from typing import Self

import numpy as np

from bctx_fast.bases.base import Base
from bctx_fast.engine.routing import ROOT, UNSEEN, group_rows
from bctx_fast.engine.trie import Trie, grown
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.types import Floats, Ints


class RowBase(Base):
    """Keeps each scored row once. Sorted by context, the rows of any node are one slice.

    The first `held` columns of `table` are rows: the regressors, then the target. Later ones are spare room.

    A subclass lists in `tables` each of its arrays that has a row for each node, `counts` among them. Its `add` calls
    `hold`, and its `score` calls `grouped`.
    """

    def __init__(self, table: Floats, leaves: Ints, counts: Ints) -> None:
        self.table = table
        # The deepest node of each row, and the number of rows at each node.
        self.leaves = leaves
        self.counts = counts
        self.held = len(leaves)

    def keep(self, journal: Journal, nodes: Ints | None) -> None:
        journal.keep(self)
        super().keep(journal, nodes)

    def trimmed(self, size: int, own: bool = False) -> Self:
        twin = super().trimmed(size, own)
        twin.table = self.table[:, : self.held].copy()
        twin.leaves = self.leaves[: self.held].copy()
        return twin

    def attach(self, trie: Trie) -> None:
        super().attach(trie)
        if self.table.shape[1] != self.held or self.leaves.min() < ROOT or self.leaves.max() >= trie.size:
            raise TypeError("its rows are inconsistent")

    def hold(self, leaves: Ints, table: Floats) -> None:
        """Append the scored columns of `table`."""
        if not leaves.all():
            scored = leaves != UNSEEN
            leaves = leaves[scored]
            table = table[:, scored]
        first = self.held
        stop = first + len(leaves)
        if stop > len(self.leaves):
            room = max(stop, first + first // 2)
            larger = np.empty((len(table), room))
            if first > 0:
                larger[:, :first] = self.table[:, :first]
            self.table = larger
            self.leaves = grown(self.leaves, room)
        self.table[:, first:stop] = table
        self.leaves[first:stop] = leaves
        self.held = stop

    def grouped(self, trie: Trie) -> tuple[Ints, Ints]:
        """Count the rows afresh. A node's are the columns order[starts[node] :][: counts[node]]."""
        order, starts, self.counts[: trie.size] = group_rows(trie.parent, trie.size, self.leaves[: self.held])
        return order, starts

    def count(self, node: int) -> int:
        return int(self.counts[node])


def nearest_seen(paths: Ints) -> Ints:
    """Paths with each unseen node replaced by its nearest ancestor with data, which has the greatest number."""
    return np.maximum.accumulate(paths, axis=1)
