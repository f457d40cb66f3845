"""Base models without sufficient statistics, whose nodes re-read their own rows."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from bctx_fast._engine.routing import ROOT, group_rows
from bctx_fast._engine.trie import Trie
from bctx_fast._types import Floats, Ints
from bctx_fast.bases.nodes import Nodes


class Rows(NamedTuple):
    # A column for each value: its regressors, then its target.
    table: Floats
    signal: Floats


class RowNodes(Nodes):
    """Keeps each row once. Sorted by context, the rows of any node are one slice."""

    def __init__(self) -> None:
        self.tables: list[Floats] = []
        self.leaves = np.zeros(0, np.int32)
        self.counts = np.zeros(ROOT + 1, np.int64)

    def signal(self, y: Floats, rows: Any) -> Floats:
        return rows.signal

    def add(self, trie: Trie, leaves: Ints, rows: Any) -> None:
        self.tables.append(rows.table)
        self.leaves = np.concatenate((self.leaves, leaves))

    def score(self, trie: Trie, nodes: Ints) -> None:
        if len(self.tables) > 1:
            self.tables = [np.concatenate(self.tables, axis=1)]
        order, starts, self.counts = group_rows(trie.parent, trie.size, self.leaves)
        self.score_slices(trie, nodes, order, starts)

    @abstractmethod
    def score_slices(self, trie: Trie, nodes: Ints, order: Ints, starts: Ints) -> None:
        """A node's rows are the columns order[start : start + count] of the table."""

    def count(self, node: int) -> int:
        return int(self.counts[node])


def nearest_seen(paths: Ints) -> Ints:
    """Paths with each unseen node replaced by its nearest ancestor with data."""
    return np.maximum.accumulate(paths, axis=1)
