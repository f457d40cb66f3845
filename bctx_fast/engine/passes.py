"""The two recursions of context tree weighting (CTW), and the posterior weights of the nodes on a path.

Pe(s) is the marginal likelihood of the values whose context starts with s, and beta is the prior probability that a
tree stops at a node. From the deepest level up, with sj the children of s:

    weighting     Pw(s) = beta Pe(s) + (1 - beta) prod_j Pw(sj)
    maximising    Pm(s) = max(beta Pe(s), (1 - beta) prod_j Pm(sj))

At the deepest level both are Pe(s). Pw(root) is the evidence, the marginal likelihood over all trees. Pm(root) is the
joint probability of the data and the MAP tree, which stops wherever the first term is the larger. All are held as logs.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

# Columns of a node's scores. They are defined so that a row of zeros is correct for a node with no data.
PE = 0  # log Pe
PW = 1  # log Pw
GAIN = 2  # log Pm, less the EMPTY of its level
BELOW = 3  # the sum of the children's log Pw

# Columns of a level's rules, which hold the tree prior.
STOP = 0  # log beta
SPLIT = 1  # log (1 - beta)
EMPTY = 2  # log Pm of a node with no data
EMPTY_SPLIT = 3  # the same, if that node is made to split

# The MAP tree stops where stopping and splitting tie. Log probabilities this close tie, so that rounding cannot decide.
TIE = 1e-10

# In `log_add`: exp(-40) is lost beside 1 in a double, and below exp(-7) four terms of log(1 + x) are exact to 1e-15.
_NEGLIGIBLE_GAP = -40.0
_SERIES_GAP = -7.0


class TreeArrays(NamedTuple):
    """What the recursions read: children (nodes, m), scores (nodes, 4) and rules (depth + 1, 4)."""

    children: Ints
    scores: Floats
    rules: Floats


@lru_cache(maxsize=256)
def tree_rules(widths: tuple[int, ...], beta: float | None) -> Floats:
    """The rules of each level, shape (depth + 1, 4), from each level's number of symbols m.

    The default beta is 1 - 2^(1 - m). That can round to 1, so its logs are computed directly.
    """
    # The deepest level always stops.
    rules = [(0.0, -math.inf, 0.0, -math.inf)]
    for m in reversed(widths):
        if beta is None:
            stop = math.log1p(-(2.0 ** (1 - m)))
            split = (1 - m) * math.log(2)
        else:
            stop = math.log(beta)
            split = math.log1p(-beta)
        empty_split = split + m * rules[-1][EMPTY]
        rules.append((stop, split, max(stop, empty_split), empty_split))
    return np.array(rules[::-1])


@jit(inline=True)
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b))."""
    gap = -abs(a - b)
    if not gap > _NEGLIGIBLE_GAP:  # Also where both are -inf, and the gap is NaN.
        return max(a, b)
    share = math.exp(gap)
    if gap < _SERIES_GAP:
        return max(a, b) + share * (1 - share * (1 / 2 - share * (1 / 3 - share / 4)))
    # log is twice as fast as log1p, and only the absolute error counts here.
    return max(a, b) + math.log(1.0 + share)


@jit(inline=True)
def refresh_node(children: Ints, scores: Floats, rules: Floats, node: int, level: int) -> None:
    """One step of both recursions: a node's scores, from its log Pe and its children's scores."""
    below = 0.0
    gain = 0.0
    for symbol in range(children.shape[1]):
        child = np.uint32(children[node, symbol])  # An unsigned index needs no check for a negative value.
        below += scores[child, PW]
        gain += scores[child, GAIN]
    stop = rules[level, STOP] + scores[node, PE]
    scores[node, BELOW] = below
    scores[node, PW] = log_add(stop, rules[level, SPLIT] + below)
    scores[node, GAIN] = max(stop, rules[level, EMPTY_SPLIT] + gain) - rules[level, EMPTY]


@jit()
def refresh(children: Ints, level: Ints, scores: Floats, rules: Floats, nodes: Ints) -> None:
    """Run both recursions over `nodes` (in ascending order), whose log Pe has changed."""
    for position in range(len(nodes) - 1, -1, -1):
        node = np.uint32(nodes[position])
        refresh_node(children, scores, rules, node, np.uint32(level[node]))


@jit(inline=True)
def stop_margin(children: Ints, scores: Floats, rules: Floats, node: int, level: int) -> float:
    """log(beta Pe(s)) - log((1 - beta) prod_j Pm(sj)). The MAP tree stops where this is not negative."""
    split = rules[level, EMPTY_SPLIT]
    for symbol in range(children.shape[1]):
        split += scores[children[node, symbol], GAIN]
    return rules[level, STOP] + scores[node, PE] - split


@jit()
def weigh_paths(children: Ints, scores: Floats, rules: Floats, paths: Ints, use_map: bool, log_weights: Floats) -> None:
    """`weigh_path` for every path."""
    for t in range(len(paths)):
        weigh_path(children, scores, rules, paths, t, use_map, log_weights)


@jit(inline=True)
def weigh_path(
    children: Ints, scores: Floats, rules: Floats, paths: Ints, t: int, use_map: bool, log_weights: Floats
) -> None:
    """Fill log_weights[t] with the log posterior probability that each node of paths[t] is the state.

    Both tables have shape (steps, depth + 1). With r(s) the probability that a tree reaches s, and r(root) = 1:

        weight(s) = r(s) beta Pe(s) / Pw(s)
        r(child)  = r(s) (1 - beta) prod_j Pw(sj) / Pw(s)

    With `use_map`, the MAP tree's state has all the weight.
    """
    log_reach = 0.0
    for level in range(paths.shape[1]):
        node = np.int64(np.uint32(paths[t, level]))
        if not use_map:
            log_reach -= scores[node, PW]
            log_weights[t, level] = log_reach + scores[node, PE] + rules[level, STOP]
            log_reach += scores[node, BELOW] + rules[level, SPLIT]
        elif log_reach == 0.0 and stop_margin(children, scores, rules, node, level) >= -TIE:
            log_weights[t, level] = 0.0
            log_reach = -np.inf
        else:
            log_weights[t, level] = -np.inf


@jit()
def walk(
    tree: TreeArrays, paths: Ints, gains: Floats, block: int, use_map: bool, log_weights: Floats, log_evidence: Floats
) -> None:
    """The sequential update: weigh each step's path, and after every `block` steps add their `gains` to log Pe.

    `paths`, `gains` and `log_weights` have shape (steps, depth + 1). gains[t, level] is the change that step t makes to
    log Pe at that level's node. log_evidence[t] is set to the log Pw(root) with which step t was weighed.
    """
    children, scores, rules = tree
    for first in range(0, len(paths), block):
        last = min(first + block, len(paths))
        for t in range(first, last):
            weigh_path(children, scores, rules, paths, t, use_map, log_weights)
            log_evidence[t] = scores[paths[t, 0], PW]
        for t in range(first, last):
            for level in range(paths.shape[1] - 1, -1, -1):
                node = np.uint32(paths[t, level])
                if node != UNSEEN:
                    scores[node, PE] += gains[t, level]
                    refresh_node(children, scores, rules, node, np.uint32(level))


@jit(heap=True)
def evidences(children: Ints, level: Ints, log_pe: Floats, rules: Floats, ends: Bools) -> Floats:
    """log Pw(root) for each column of `log_pe`, shape (nodes, candidates).

    Nodes deeper than `rules` goes are ignored. `ends` is empty, or marks nodes at which Pw is just Pe.
    """
    log_pw = np.zeros(log_pe.shape)
    for node in range(len(log_pe) - 1, UNSEEN, -1):
        if level[node] >= len(rules):
            continue
        for column in range(log_pe.shape[1]):
            if len(ends) and ends[node]:
                log_pw[node, column] = log_pe[node, column]
                continue
            split = rules[level[node], SPLIT]
            for symbol in range(children.shape[1]):
                split += log_pw[np.uint32(children[node, symbol]), column]
            log_pw[node, column] = log_add(rules[level[node], STOP] + log_pe[node, column], split)
    return log_pw[ROOT].copy()
