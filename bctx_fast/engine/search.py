"""Whole trees: the k most probable, draws from the posterior, and the posterior probability of a given one.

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

# `listed` refuses early once it has this many states to judge by, if they project to this many times the limit.
_STATES_TO_PROJECT = 50_000
_PROJECTION_MARGIN = 2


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

    Each tree is the MAP tree with some decisions reversed, and the maximising recursion prices each
    reversal. Reversing only decisions after the last reversed one reaches each tree once (Lawler's
    method), so the cost follows the trees asked for and not the size of the trie.
    """
    # The order of arrival breaks ties.
    arrival = count()
    queue: list[tuple[float, int, tuple[Context, ...]]] = [(0.0, next(arrival), ())]
    while queue:
        cost, _, reversals = heapq.heappop(queue)
        leaves, prices = _best_tree_with(trie, reversals)
        yield leaves
        for context, price in prices:
            heapq.heappush(queue, (cost + price, next(arrival), (*reversals, context)))


def _best_tree_with(trie: Trie, reversals: tuple[Context, ...]) -> tuple[list[Context], list[tuple[Context, float]]]:
    """The MAP tree with the decisions at `reversals` reversed, and the log posterior that each later reversal costs."""
    prices = []

    def stops(context: Context, node: int) -> bool:
        rules = trie.rules[len(context)]
        split = rules[EMPTY_SPLIT] + trie.scores[trie.children[node], GAIN].sum()
        margin = float(rules[STOP] + trie.scores[node, PE] - split)
        if not reversals or context > reversals[-1]:
            prices.append((context, abs(margin)))
        map_tree_stops = margin >= -TIE
        return not map_tree_stops if context in reversals else map_tree_stops

    return _grow(trie, stops), prices


def sample_trees(trie: Trie, n: int, rng: np.random.Generator) -> list[list[Context]]:
    """n independent draws from the posterior, each of which stops at a node s with probability beta Pe(s) / Pw(s)."""

    def stops(context: Context, node: int) -> bool:
        log_stop = trie.rules[len(context), STOP] + trie.scores[node, PE] - trie.scores[node, PW]
        return rng.random() < math.exp(log_stop)

    return listed((_grow(trie, stops) for _ in range(n)), n)


def listed(trees: Iterator[list[Context]], n: int) -> list[list[Context]]:
    """Up to n trees. Stops as soon as their size so far shows that they would pass the limit together."""
    found = []
    states = 0
    for tree in islice(trees, n):
        found.append(tree)
        states += len(tree)
        projected = states * n / len(found)
        will_pass_limit = states > _STATES_TO_PROJECT and projected > _PROJECTION_MARGIN * MAX_LISTED_STATES
        if states > MAX_LISTED_STATES or will_pass_limit:
            raise InputError(
                f"{n:,} trees of about {states // len(found):,} states pass the limit of {MAX_LISTED_STATES:,} "
                "states in all. Ask for fewer, or use a larger beta or a smaller depth."
            )
    return found


def locate(trie: Trie, context: Context) -> tuple[int, int]:
    """The node of a context, and the deepest seen node on the way to it."""
    node = ROOT
    seen = ROOT
    for symbol in context:
        node = int(trie.children[node, symbol])
        if node != UNSEEN:
            seen = node
    return node, seen


def log_posterior(trie: Trie, leaves: list[Context]) -> float:
    """The log of P(tree | data) = prod_leaves beta Pe(s) * prod_inner (1 - beta) / Pw(root)."""
    terms = [-trie.log_evidence]
    for leaf in leaves:
        node, _ = locate(trie, leaf)
        terms.append(trie.rules[len(leaf), STOP] + trie.scores[node, PE])
        # Each inner node is counted once, with the one leaf that is reached from it by zeros alone.
        level_before_zeros = len(bytes(leaf).rstrip(b"\0"))
        terms.append(trie.rules[level_before_zeros : len(leaf), SPLIT].sum())
    return min(0.0, math.fsum(terms))


def context_of(trie: Trie, node: int) -> Context:
    """The symbols that lead from the root to a node."""
    symbols = []
    while node != ROOT:
        parent = int(trie.parent[node])
        symbols.append(trie.children[parent].tolist().index(node))
        node = parent
    return tuple(reversed(symbols))
