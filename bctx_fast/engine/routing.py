"""Kernels that take values to their nodes.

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
    children: Ints
    parent: Ints
    level: Ints


@jit(inline=True)
def descend(links: Links, size: int, symbols: Symbols, end: int, node: int, last: int) -> tuple[int, int]:
    """Follow the context before `end` from `node` down to level `last`, making nodes on the way."""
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
    """Fill leaves[start:] from overlapping contexts; returns the new size, and how far it got before room ran out.

    `shortcuts` remembers the node of each context of `reach` symbols, by a rolling code.
    """
    depth = len(symbols) - len(leaves)
    m, span = links.children.shape[1], len(shortcuts)
    full = len(links.parent) - depth
    oldest, newest = symbols[depth - reach :], symbols[depth:]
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
    """Make each inner node's row the sum of its children's. `nodes` is in ascending order."""
    for position in range(len(nodes) - 1, -1, -1):
        node = nodes[position]
        empty = True
        for symbol in range(children.shape[1]):
            child = children[node, symbol]
            if child == UNSEEN:
                continue
            if empty:
                for column in range(table.shape[1]):
                    table[node, column] = table[child, column]
            else:
                for column in range(table.shape[1]):
                    table[node, column] += table[child, column]
            empty = False


@jit(heap=True)
def group_rows(parent: Ints, size: int, leaves: Ints) -> tuple[Ints, Ints, Ints]:
    """Sort rows by context, so that each node's rows are order[start : start + count]."""
    count = np.zeros(size, np.int64)
    for leaf in leaves:
        count[leaf] += 1
    for node in range(size - 1, ROOT, -1):
        count[parent[node]] += count[node]
    start = np.zeros(size, np.int64)
    free = np.zeros(size, np.int64)
    for node in range(ROOT + 1, size):
        start[node] = free[node] = free[parent[node]]
        free[parent[node]] += count[node]
    order = np.empty(len(leaves), np.int64)
    for row, leaf in enumerate(leaves):
        order[free[leaf]] = row
        free[leaf] += 1
    return order, start, count


@jit()
def mark_contexts(symbols: Symbols, m: int, depth: int, shortcuts: Ints) -> None:
    """Put 1 in the shortcut of each overlapping context. They must reach the whole depth."""
    code = 0
    for t in range(depth):
        code = code * m + symbols[t]
    for t in range(np.uint64(len(symbols) - depth)):
        shortcuts[np.uint64(code)] = 1
        code = code * m + (int(symbols[t + np.uint64(depth)]) - int(symbols[t]) * len(shortcuts))


@jit(heap=True)
def grow_marked(links: Links, depth: int, shortcuts: Ints) -> int:
    """Make the nodes of the marked contexts in an empty trie, and fill in their shortcuts. Returns its size.

    Level by level and in order, so that this and every later pass runs straight through memory.
    """
    m, span = links.children.shape[1], len(shortcuts)
    # A level with n contexts is kept at [n, 2n). Dropping a context's oldest symbol gives its parent.
    above = np.zeros(2 * span // m, np.int32)
    for level in range(depth, 0, -1):
        own, span = shortcuts if level == depth else above[span:], span // m
        for symbol in range(m):
            for code in range(span):
                above[span + code] |= own[symbol * span + code]
    above[1], size = ROOT, ROOT + 1
    for level in range(1, depth + 1):
        own = shortcuts if level == depth else above[span * m :]
        for code in range(span):
            for symbol in range(m):
                if own[symbol * span + code]:
                    own[symbol * span + code] = links.children[above[span + code], symbol] = size
                    links.parent[size], links.level[size], size = above[span + code], level, size + 1
        span *= m
    return size
