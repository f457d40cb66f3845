"""One long series, cut into shards whose statistics add. The cuts depend on its length alone, never on the workers."""

import copy
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.categorical import CategoricalBase
from bctx_fast.data.series import Observed, as_vector
from bctx_fast.engine.census import most_nodes
from bctx_fast.engine.routing import ROOT, UNSEEN, Links
from bctx_fast.engine.trie import Contexts, Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.lags import Lags
from bctx_fast.features.quantizers import Quantised
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import Progress
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers, run_tasks

SHARD = 1 << 21


def can_shard(tree: Any) -> bool:
    """Whether a few values before a shard are all that its rows need."""
    pipeline = tree.pipeline
    simple = type(pipeline.regressors) is Lags and type(pipeline.contexts) is Quantised
    return simple and type(tree.base) in (ARBase, CategoricalBase)


def lead_of(tree: Any) -> int:
    return max(tree.trie.depth, tree.pipeline.regressors.width) + 1


def shard_edges(first: int, stop: int) -> list[tuple[int, int]]:
    """An even number of them, so that two workers finish together."""
    count = 2 * -(-(stop - first) // (2 * SHARD))
    return list(pairwise(first + (stop - first) * j // count for j in range(count + 1)))


def blank_of(tree: Any) -> Any:
    blank = copy.copy(tree)
    blank.trie, blank.base = Trie(tree.trie.widths, tree.trie.beta), tree.base.trimmed(ROOT + 1, own=True)
    blank.base.stats[:] = 0.0
    return blank


def sum_shard(blank: Any, data: Observed) -> tuple[Ints, Floats]:
    """The links and statistics of a trie of these rows, after the first few, which are only their past."""
    tree, lead = blank.copy(), lead_of(blank)
    cursor = tree.skip(tree.start(), data.part(0, lead))
    tree.add_all(cursor, data.part(lead)._replace(values=as_vector(data.values[lead:])))
    return tree.trie.children[: tree.trie.size], tree.base.stats[: tree.trie.size]


def merge(tree: Any, children: Ints, stats: Floats) -> None:
    trie, places = tree.trie, np.zeros(len(children), np.int32)
    if (most := trie.size + len(children)) > trie.capacity:
        trie.reserve(max(most, 2 * trie.size))
    trie.size = _graft(trie.links, trie.size, children, places)
    trie.check_room(0, trie.size, tree.base.bytes_per_node, lambda: [Contexts(np.zeros(0, np.uint8), 1, 0)])
    tree.base.make_room(trie)
    tree.base.stats[places[ROOT:]] += stats[ROOT:]


@jit()
def _graft(links: Links, size: int, children: Ints, places: Ints) -> int:
    """Find or make the place of each node of another trie. Returns the new size."""
    places[ROOT] = ROOT
    for node in range(ROOT, len(children)):
        own = places[node]
        for symbol in range(children.shape[1]):
            if children[node, symbol] != UNSEEN:
                if links.children[own, symbol] == UNSEEN:
                    links.children[own, symbol], links.parent[size], links.level[size] = size, own, links.level[own] + 1
                    size += 1
                places[children[node, symbol]] = links.children[own, symbol]
    return size


def in_waves(tree: Any, function: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Only so many shards' tries are held at once as fit in memory."""
    (n_jobs, executor), blank = current_workers(), blank_of(tree)
    each = most_nodes(tree.trie.m, tree.trie.depth, SHARD) * (tree.base.bytes_per_node + 4 * tree.trie.m)
    wave = max(2, min(1024, (1 << 30) // each))
    with Progress("Fitting", len(tasks)) as progress:
        for first in range(0, len(tasks), wave):
            yield from progress.track(
                run_tasks(function, blank, tasks[first : first + wave], "Fitting", n_jobs, executor)
            )


def add_sharded(tree: Any, cursor: Cursor, data: Observed) -> Cursor:
    data, lead, n = data._replace(labels=None, absent=None), lead_of(tree), len(data.values)
    cursor = tree.add_rows(cursor, data.part(0, lead))[1]
    for sums in in_waves(tree, sum_shard, [data.part(start - lead, stop) for start, stop in shard_edges(lead, n)]):
        merge(tree, *sums)
    return tree.skip(cursor, data.part(n - lead))
