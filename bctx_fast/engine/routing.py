"""Kernels that route each value to the nodes of its context.

Node 0 stands for every unseen context: its children are itself and its statistics stay zero, so a
lookup needs no branch. The root is node 1, and a child always comes after its parent.
Row t is routed by symbols[t * stride :][:depth], read from the right. Contexts that are a series' own
lags overlap, with a stride of 1; a table with a symbol for each level has a stride of `depth`.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Ints, Symbols

UNSEEN = 0
ROOT = 1


class Links(NamedTuple):
    """The shape of a trie: children (nodes, m), parent (nodes,) and level (nodes,)."""

    children: Ints
    parent: Ints
    level: Ints


@jit(inline=True)
def descend(links: Links, size: int, symbols: Symbols, end: int, node: int, last: int) -> tuple[int, int]:
    """Follow the context before `end` from `node` down to level `last`, making nodes on the way.

    Returns the node that it reached, and the trie's new size.
    """
    children, parent, level = links
    for step in range(level[node] + 1, last + 1):
        symbol = symbols[end - step]
        child = children[node, symbol]
        if child == UNSEEN:
            child = size
            size += 1
            children[node, symbol] = child
            parent[child] = node
            level[child] = step
        node = child
    return node, size


@jit()
def route(
    links: Links, size: int, symbols: Symbols, shortcuts: Ints, reach: int, leaves: Ints, start: int
) -> tuple[int, int]:
    """Fill leaves[start:] with the deepest node of each overlapping context, making any that are new.

    `shortcuts`, of length m^reach, caches the node of each context of `reach` symbols. Its index is the context's code:
    the symbols as digits in base m, oldest first, which can be rolled forward in constant time.

    Returns the trie's new size and the number of rows done, which falls short if the trie runs out of room.
    """
    depth = len(symbols) - len(leaves)
    m = links.children.shape[1]
    span = len(shortcuts)
    # One row makes at most `depth` nodes.
    full = len(links.parent) - depth
    # After row t, oldest[t] leaves the code and newest[t] enters it.
    oldest = symbols[depth - reach :]
    newest = symbols[depth:]
    code = 0
    for t in range(start, start + reach):
        code = code * m + int(oldest[t])
    for t in range(np.uint64(start), np.uint64(len(leaves))):
        node = np.int64(shortcuts[np.uint64(code)])
        if node == UNSEEN or reach < depth:
            if size > full:
                return size, np.int64(t)  # type: ignore[return-value]
            end = np.int64(t) + depth
            if node == UNSEEN:
                node, size = descend(links, size, symbols, end, np.int64(ROOT), reach)
                shortcuts[code] = node
            node, size = descend(links, size, symbols, end, node, depth)
        leaves[t] = node
        code = code * m + (np.int64(newest[t]) - np.int64(oldest[t]) * span)
    return size, len(leaves)


@jit()
def route_each(
    links: Links, size: int, symbols: Symbols, stride: int, depth: int, leaves: Ints, start: int
) -> tuple[int, int]:
    """`route` for any contexts. Rows whose entry in `leaves` is UNSEEN are masked, and stay there."""
    for t in range(start, len(leaves)):
        if size > len(links.parent) - depth:
            return size, t
        if leaves[t] != UNSEEN:
            leaves[t], size = descend(links, size, symbols, t * stride + depth, np.int64(ROOT), depth)
    return size, len(leaves)


@jit()
def find_paths(children: Ints, symbols: Symbols, stride: int, paths: Ints) -> None:
    """The nodes on each value's path, root first, leaving the trie as it is."""
    depth = paths.shape[1] - 1
    for t in range(len(paths)):
        node = ROOT
        paths[t, 0] = node
        for step in range(1, depth + 1):
            node = children[node, symbols[t * stride + depth - step]]
            paths[t, step] = node


@jit()
def climb(parent: Ints, leaves: Ints, paths: Ints) -> None:
    """The nodes on each leaf's path, root first."""
    for t in range(len(leaves)):
        node = leaves[t]
        for step in range(paths.shape[1] - 1, -1, -1):
            paths[t, step] = node
            node = parent[node]


@jit()
def sum_children(children: Ints, nodes: Ints, table: Ints) -> None:
    """Make each inner node's row the sum of its children's. `nodes` is in ascending order; leaves keep their rows."""
    for position in range(len(nodes) - 1, -1, -1):
        node = nodes[position]
        is_first = True
        for symbol in range(children.shape[1]):
            child = children[node, symbol]
            if child == UNSEEN:
                continue
            if is_first:
                for column in range(table.shape[1]):
                    table[node, column] = table[child, column]
            else:
                for column in range(table.shape[1]):
                    table[node, column] += table[child, column]
            is_first = False


@jit(heap=True)
def group_rows(parent: Ints, size: int, leaves: Ints) -> tuple[Ints, Ints, Ints]:
    """A counting sort of the rows by context.

    Returns `order`, with an entry for each row, and `start` and `count`, with one for each node. The rows that pass
    through a node are order[start[node] : start[node] + count[node]].
    """
    count = np.zeros(size, np.int64)
    for leaf in leaves:
        count[leaf] += 1
    for node in range(size - 1, ROOT, -1):
        count[parent[node]] += count[node]
    start = np.zeros(size, np.int64)
    # The first place in each node's range that is not yet given out.
    free = np.zeros(size, np.int64)
    for node in range(ROOT + 1, size):
        start[node] = free[parent[node]]
        free[node] = start[node]
        free[parent[node]] += count[node]
    order = np.empty(len(leaves), np.int64)
    for row, leaf in enumerate(leaves):
        order[free[leaf]] = row
        free[leaf] += 1
    return order, start, count


@jit()
def mark_contexts(symbols: Symbols, m: int, depth: int, shortcuts: Ints) -> None:
    """Put 1 in the shortcut of each overlapping context. The shortcuts must reach the whole depth."""
    code = 0
    for t in range(depth):
        code = code * m + symbols[t]
    for t in range(np.uint64(len(symbols) - depth)):
        shortcuts[np.uint64(code)] = 1
        code = code * m + (int(symbols[t + np.uint64(depth)]) - int(symbols[t]) * len(shortcuts))


@jit(heap=True)
def grow_marked(links: Links, depth: int, shortcuts: Ints) -> int:
    """Make the nodes of the marked contexts in an empty trie, and fill in their shortcuts. Returns its size.

    Nodes are made level by level and in order, so that this and every later pass runs straight through memory.
    """
    m = links.children.shape[1]
    # `inner` is to the shallower levels what `shortcuts` is to the deepest: first a mark for each code, then its node.
    # The level that has n possible contexts is kept at inner[n : 2n].
    inner = np.zeros(2 * len(shortcuts) // m, np.int32)

    # Mark the ancestors. Dropping a context's oldest symbol, the leading digit of its code, gives its parent.
    parent_span = len(shortcuts)
    for level in range(depth, 0, -1):
        entries = shortcuts if level == depth else inner[parent_span:]
        parent_span //= m
        for symbol in range(m):
            for code in range(parent_span):
                inner[parent_span + code] |= entries[symbol * parent_span + code]

    # Replace each mark with a new node.
    inner[1] = ROOT
    size = ROOT + 1
    for level in range(1, depth + 1):
        entries = shortcuts if level == depth else inner[parent_span * m :]
        for code in range(parent_span):
            for symbol in range(m):
                if entries[symbol * parent_span + code]:
                    parent = inner[parent_span + code]
                    entries[symbol * parent_span + code] = size
                    links.children[parent, symbol] = size
                    links.parent[size] = parent
                    links.level[size] = level
                    size += 1
        parent_span *= m
    return size
