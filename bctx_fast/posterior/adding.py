"""Adding rows to the deepest nodes of a tree, a chunk at a time. Nothing here scores a node."""

from collections.abc import Callable, Iterator
from typing import Protocol

from bctx_fast.bases.base import Base
from bctx_fast.data.series import Observed
from bctx_fast.engine.routing import ROOT
from bctx_fast.engine.trie import Trie
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.pipeline import Pipeline, Rows
from bctx_fast.utils.types import Ints

# Values in a chunk: small enough to stay in cache, and large enough to hide Python's share.
CHUNK = 32_768
# A trie with more possible leaves than this does not stay in the cache, so its nodes are made in order.
_LARGE_TABLE = 50_000
# Up to this many rows are routed from the root, with no table of shortcuts.
_FEW_ROWS = 16

# A table from the first few symbols of a context to their node, and how many symbols that is.
Shortcuts = tuple[Ints, int]


class TreeParts(Protocol):
    """What it takes to add rows: a `TreePosterior`, or the private tree of one shard."""

    pipeline: Pipeline
    trie: Trie
    base: Base


def chunks_of_rows(
    pipeline: Pipeline, cursor: Cursor, data: Observed, size: int = CHUNK
) -> Iterator[tuple[Rows, Cursor]]:
    """The rows of `data`, up to `size` at a time, each with the cursor after them."""
    for chunk in data.chunks(size):
        rows, cursor = pipeline.advance(cursor, chunk)
        yield rows, cursor


def skip(pipeline: Pipeline, cursor: Cursor, data: Observed) -> Cursor:
    """The cursor after these values, which serve only as the past of later ones."""
    if len(data.values):
        _, cursor = pipeline.advance(cursor, data)
    return cursor


def route(tree: TreeParts, rows: Rows, shortcuts: Shortcuts | None = None) -> Ints:
    """The deepest node of each row, made if it is new. A row that is not scored gets UNSEEN."""
    if shortcuts is None and len(rows.y) > _FEW_ROWS:
        shortcuts = tree.trie.prepare(len(rows.y))
    leaves = tree.trie.route(rows.contexts, rows.scored, shortcuts)
    tree.base.make_room(tree.trie)
    return leaves


def add_by_rows(
    tree: TreeParts, cursor: Cursor, data: Observed, before_adding: Callable[[Ints], None] | None = None
) -> Cursor:
    """Give each row to its deepest node. `before_adding` is told the leaves of each chunk before they change."""
    shortcuts = _prepare(tree, cursor, data) if len(data.values) > _FEW_ROWS else None
    after = cursor
    for rows, after in chunks_of_rows(tree.pipeline, cursor, data):  # noqa: B007
        leaves = route(tree, rows, shortcuts)
        if before_adding is not None:
            before_adding(leaves)
        tree.base.add(tree.trie, leaves, rows)
    return after


def _prepare(tree: TreeParts, cursor: Cursor, data: Observed) -> Shortcuts:
    """Shortcuts for all chunks of `data` to share. A large trie that is still empty also gets its nodes here."""
    trie = tree.trie
    table, reach = trie.prepare(len(data.values))
    is_large = reach == trie.depth and len(table) > _LARGE_TABLE
    is_empty = trie.size == ROOT + 1
    is_quantised = tree.pipeline.contexts.cuts is not None
    learns_every_row = data.imputed_variance is None and not tree.pipeline.regressors.screens
    if is_large and is_empty and is_quantised and learns_every_row:
        contexts = (rows.contexts for rows, _ in chunks_of_rows(tree.pipeline, cursor, data))
        trie.grow_in_order(contexts, table)
    return table, reach


def add_quickly(tree: TreeParts, cursor: Cursor, data: Observed) -> Cursor:
    """`add_by_rows`, except for any span that the base can read straight from the series."""
    span = tree.base.direct_span(tree.trie, tree.pipeline, data)
    if span is None:
        return add_by_rows(tree, cursor, data)
    cursor = add_by_rows(tree, cursor, data.part(0, span.start))
    tree.base.add_direct(tree.trie, tree.pipeline, data.values, span)
    # The values before the span are as many as a cursor remembers.
    cursor = skip(tree.pipeline, cursor, data.part(span.stop - span.start, span.stop))
    return add_by_rows(tree, cursor, data.part(span.stop))
