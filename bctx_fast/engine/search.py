"""Whole trees: the best, random draws, and the posterior of a given one.

A tree here is the list of its leaves, each a tuple of symbols, in sorted order.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np

from bctx_fast.engine.passes import EMPTY_SPLIT, GAIN, PE, PW, SPLIT, STOP, TIE
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.engine.trie import Trie
from bctx_fast.utils.checks import MAX_LISTED_STATES, MAX_STATES
from bctx_fast.utils.errors import InputError

Context = tuple[int, ...]


def _grow(trie: Trie, stops: Callable[[Context, int], bool]) -> list[Context]:
    """The tree made by asking `stops` at each node above the deepest level, in preorder."""
    leaves: list[Context] = []
    waiting: list[tuple[Context, int]] = [((), ROOT)]
    while waiting:
        context, node = waiting.pop()
        if len(context) == trie.depth or stops(context, node):
            leaves.append(context)
            continue
        children = trie.children[node, : trie.widths[len(context)]].tolist()
        waiting += [((*context, symbol), children[symbol]) for symbol in reversed(range(len(children)))]
        if len(leaves) + len(waiting) > MAX_STATES:
            raise InputError(
                f"This tree passes the limit of {MAX_STATES:,} states. Use a larger beta or a smaller depth."
            )
    return leaves


def best_trees(trie: Trie) -> Iterator[list[Context]]:
    """Every tree, best first.

    Each tree is the MAP tree with some decisions reversed, and the maximising pass prices each
    reversal. Reversing only decisions after the last reversed one reaches each tree once (Lawler's
    method), so the cost follows the trees asked for and not the size of the trie.
    """
    arrival = count()
    queue: list[tuple[float, int, tuple[Context, ...]]] = [(0.0, next(arrival), ())]
    while queue:
        cost, _, reversals = heapq.heappop(queue)
        leaves, prices = _best_tree_with(trie, reversals)
        yield leaves
        for context, price in prices:
            heapq.heappush(queue, (cost + price, next(arrival), (*reversals, context)))


def _best_tree_with(trie: Trie, reversals: tuple[Context, ...]) -> tuple[list[Context], list[tuple[Context, float]]]:
    prices = []

    def stops(context: Context, node: int) -> bool:
        rules = trie.rules[len(context)]
        split = rules[EMPTY_SPLIT] + trie.scores[trie.children[node], GAIN].sum()
        margin = float(rules[STOP] + trie.scores[node, PE] - split)
        if not reversals or context > reversals[-1]:
            prices.append((context, abs(margin)))
        return (margin >= -TIE) != (context in reversals)

    return _grow(trie, stops), prices


def sample_trees(trie: Trie, n: int, rng: np.random.Generator) -> list[list[Context]]:
    def stops(context: Context, node: int) -> bool:
        log_stop = trie.rules[len(context), STOP] + trie.scores[node, PE] - trie.scores[node, PW]
        return rng.random() < math.exp(log_stop)

    return listed((_grow(trie, stops) for _ in range(n)), n)


def listed(trees: Iterator[list[Context]], n: int) -> list[list[Context]]:
    """Up to n trees. Stops as soon as their size so far shows that they would pass the limit together."""
    found, states = [], 0
    for tree in islice(trees, n):
        found.append(tree)
        states += len(tree)
        if states > MAX_LISTED_STATES or (states > 50_000 and states * n > 2 * MAX_LISTED_STATES * len(found)):
            raise InputError(
                f"{n:,} trees of about {states // len(found):,} states pass the limit of {MAX_LISTED_STATES:,} "
                "states in all. Ask for fewer, or use a larger beta or a smaller depth."
            )
    return found


def locate(trie: Trie, context: Context) -> tuple[int, int]:
    """The node of a context, and the deepest seen node on the way to it."""
    node = seen = ROOT
    for symbol in context:
        node = int(trie.children[node, symbol])
        seen = seen if node == UNSEEN else node
    return node, seen


def log_posterior(trie: Trie, leaves: list[Context]) -> float:
    terms = [trie.rules[len(leaf), STOP] + trie.scores[locate(trie, leaf)[0], PE] for leaf in leaves]
    # An inner node has one leaf that is reached from it by zeros alone.
    prior = sum(trie.rules[len(bytes(leaf).rstrip(b"\0")) : len(leaf), SPLIT].sum() for leaf in leaves)
    return min(0.0, math.fsum([*terms, prior, -trie.log_evidence]))


def context_of(trie: Trie, node: int) -> Context:
    symbols = []
    while node != ROOT:
        parent = int(trie.parent[node])
        symbols.append(trie.children[parent].tolist().index(node))
        node = parent
    return tuple(reversed(symbols))
