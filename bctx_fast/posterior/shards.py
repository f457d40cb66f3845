"""One long series, cut into shards whose statistics add. The cuts depend on its length alone, never on the workers.

Each shard comes with the few values before it, from which a worker rebuilds the cursor. The worker sums the shard's
rows into a private trie, and the tries are merged in order.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeVar, cast

import numpy as np

from bctx_fast.bases.base import AdditiveBase, Base
from bctx_fast.data.series import Observed, read_only
from bctx_fast.engine.census import most_nodes
from bctx_fast.engine.routing import ROOT, UNSEEN, Links
from bctx_fast.engine.trie import Contexts, Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.posterior.adding import TreeParts, add_by_rows, add_quickly, skip
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers, run_tasks

# The most values in a shard.
SHARD = 1 << 21
# The shards of one wave are summed at once, and their tries may together take this much memory.
_WAVE_BYTES = 1 << 30
_SMALLEST_WAVE = 2
_LARGEST_WAVE = 1024
_BYTES_PER_LINK = 4

Piece = TypeVar("Piece")
Result = TypeVar("Result")


@dataclass
class BlankTree:
    """The settings of a tree, with no rows. It is what workers are sent."""

    pipeline: Pipeline
    trie: Trie
    base: Base

    @classmethod
    def like(cls, tree: TreeParts) -> "BlankTree":
        return cls(tree.pipeline, Trie(tree.trie.widths, tree.trie.beta), _additive(tree).blank())


class ShardSums(NamedTuple):
    """The trie of one shard: children of shape (nodes, symbols), and the statistics of each node."""

    children: Ints
    stats: Floats


def _additive(tree: TreeParts) -> AdditiveBase:
    """The base of a tree whose `can_shard` is true."""
    return cast(AdditiveBase, tree.base)


def overlap(tree: TreeParts) -> int:
    """How many values before a shard fix its cursor. Differences need one more than their lags."""
    return max(tree.trie.depth, tree.pipeline.regressors.lookback or 0) + 1


def spans(tree: TreeParts, first: int, stop: int) -> list[slice]:
    """The shards of rows first..stop, each with its overlap. Their number is even, so two workers end together."""
    n = stop - first
    count = 2 * -(-n // (2 * SHARD))
    edges = [first + n * shard // count for shard in range(count + 1)]
    return [slice(start - overlap(tree), end) for start, end in pairwise(edges)]


def sum_shard(blank: BlankTree, data: Observed) -> ShardSums:
    """A worker's task. The first `overlap` rows of `data` are only the past of the others."""
    tree = BlankTree.like(blank)
    first = overlap(tree)
    cursor = skip(tree.pipeline, tree.pipeline.start(), data.part(0, first))
    # Values that came from another process are writable, and kernels are compiled for read-only ones.
    rows = data.part(first)._replace(values=read_only(data.values[first:]))
    add_quickly(tree, cursor, rows)
    size = tree.trie.size
    return ShardSums(tree.trie.children[:size], _additive(tree).stats[:size])


def merge(tree: TreeParts, shard: ShardSums) -> None:
    """Add a shard's nodes and statistics to the tree."""
    trie = tree.trie
    most = trie.size + len(shard.children)
    if most > trie.capacity:
        trie.reserve(max(most, 2 * trie.size))
    places = np.zeros(len(shard.children), np.int32)
    trie.size = _graft(trie.links, trie.size, shard.children, places)
    no_more_rows = [Contexts(np.zeros(0, np.uint8), 1, 0)]
    trie.check_room(0, trie.size, tree.base.bytes_per_node, lambda: no_more_rows)
    tree.base.make_room(trie)
    _additive(tree).merge(places[ROOT:], shard.stats[ROOT:])


@jit()
def _graft(links: Links, size: int, children: Ints, places: Ints) -> int:
    """Write to `places` where each node of another trie lies in `links`, making any that are new.

    Returns the new size. Parents come before their children in both tries.
    """
    places[ROOT] = ROOT
    for node in range(ROOT, len(children)):
        place = places[node]
        for symbol in range(children.shape[1]):
            child = children[node, symbol]
            if child == UNSEEN:
                continue
            if links.children[place, symbol] == UNSEEN:
                links.children[place, symbol] = size
                links.parent[size] = place
                links.level[size] = links.level[place] + 1
                size += 1
            places[child] = links.children[place, symbol]
    return size


def in_waves(tree: TreeParts, task: Callable[[BlankTree, Piece], Result], pieces: Sequence[Piece]) -> Iterator[Result]:
    """`task(blank, piece)` for each piece in order, on the current workers, as many at once as fit in memory."""
    n_jobs, executor = current_workers()
    blank = BlankTree.like(tree)
    node_bytes = tree.base.bytes_per_node + _BYTES_PER_LINK * tree.trie.m
    shard_bytes = most_nodes(tree.trie.m, tree.trie.depth, SHARD) * node_bytes
    wave = max(_SMALLEST_WAVE, min(_LARGEST_WAVE, _WAVE_BYTES // shard_bytes))
    with Progress("Fitting", len(pieces)) as progress:
        for first in range(0, len(pieces), wave):
            results = run_tasks(task, blank, pieces[first : first + wave], "Fitting", n_jobs, executor)
            yield from progress.track(results)


def add_in_memory(tree: TreeParts, cursor: Cursor, data: Observed) -> Cursor:
    """Add the rows of a series that this process holds, and return the cursor after them."""
    data = data._replace(labels=None, absent=None)
    n = len(data.values)
    first = overlap(tree)
    cursor = add_by_rows(tree, cursor, data.part(0, first))
    pieces = [data.part(span.start, span.stop) for span in spans(tree, first, n)]
    for shard in in_waves(tree, sum_shard, pieces):
        merge(tree, shard)
    return skip(tree.pipeline, cursor, data.part(n - first))
