"""The weighting and maximising passes, and the weights of the nodes on a path."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

# Columns of a node's scores. GAIN is log Pm less that of an empty subtree at the same level, and BELOW
# is the sum of the children's log Pw, so a row of zeros is a correct empty node.
PE, PW, GAIN, BELOW = range(4)
# Columns of a level's rules: log prior of stopping and of splitting, log Pm of an empty subtree,
# and log Pm of one that is made to split.
STOP, SPLIT, EMPTY, EMPTY_SPLIT = range(4)
# A tie prunes, and rounding must not break one.
TIE = 1e-10


class TreeArrays(NamedTuple):
    """What the passes read."""

    children: Ints
    scores: Floats
    rules: Floats


@lru_cache(maxsize=256)
def tree_rules(widths: tuple[int, ...], beta: float | None) -> Floats:
    """The tree prior, from each level's number of symbols. The default beta can round to 1, so use logs."""
    rules = [(0.0, -math.inf, 0.0, -math.inf)]
    for m in reversed(widths):
        split = (1 - m) * math.log(2) if beta is None else math.log1p(-beta)
        stop = math.log1p(-(2.0 ** (1 - m))) if beta is None else math.log(beta)
        empty_split = split + m * rules[-1][EMPTY]
        rules.append((stop, split, max(stop, empty_split), empty_split))
    return np.array(rules[::-1])


@jit(inline=True)
def log_add(a: float, b: float) -> float:
    gap = -abs(a - b)
    if not gap > -40.0:
        return max(a, b)
    share = math.exp(gap)
    if gap < -7.0:
        return max(a, b) + share * (1 - share * (1 / 2 - share * (1 / 3 - share / 4)))
    # log is twice as fast as log1p, and only the absolute error counts here.
    return max(a, b) + math.log(1.0 + share)


@jit(inline=True)
def refresh_node(children: Ints, scores: Floats, rules: Floats, node: int, level: int) -> None:
    below = gain = 0.0
    for symbol in range(children.shape[1]):
        child = np.uint32(children[node, symbol])
        below += scores[child, PW]
        gain += scores[child, GAIN]
    stop = rules[level, STOP] + scores[node, PE]
    scores[node, BELOW] = below
    scores[node, PW] = log_add(stop, rules[level, SPLIT] + below)
    scores[node, GAIN] = max(stop, rules[level, EMPTY_SPLIT] + gain) - rules[level, EMPTY]


@jit()
def refresh(children: Ints, level: Ints, scores: Floats, rules: Floats, nodes: Ints) -> None:
    """Run both passes over `nodes` (in ascending order), whose log Pe has changed."""
    for position in range(len(nodes) - 1, -1, -1):
        node = np.uint32(nodes[position])
        refresh_node(children, scores, rules, node, np.uint32(level[node]))


@jit(inline=True)
def stop_margin(children: Ints, scores: Floats, rules: Floats, node: int, level: int) -> float:
    """How much better the best tree that stops here is than the best that splits."""
    split = rules[level, EMPTY_SPLIT]
    for symbol in range(children.shape[1]):
        split += scores[children[node, symbol], GAIN]
    return rules[level, STOP] + scores[node, PE] - split


@jit()
def weigh_paths(children: Ints, scores: Floats, rules: Floats, paths: Ints, use_map: bool, log_weights: Floats) -> None:
    """Log posterior that each node of a path is the state; with `use_map`, all on the MAP state."""
    for t in range(len(paths)):
        weigh_path(children, scores, rules, paths, t, use_map, log_weights)


@jit(inline=True)
def weigh_path(
    children: Ints, scores: Floats, rules: Floats, paths: Ints, t: int, use_map: bool, log_weights: Floats
) -> None:
    reached = 0.0
    for level in range(paths.shape[1]):
        node = np.int64(np.uint32(paths[t, level]))
        if not use_map:
            reached -= scores[node, PW]
            log_weights[t, level] = reached + scores[node, PE] + rules[level, STOP]
            reached += scores[node, BELOW] + rules[level, SPLIT]
        elif reached == 0.0 and stop_margin(children, scores, rules, node, level) >= -TIE:
            log_weights[t, level] = 0.0
            reached = -np.inf
        else:
            log_weights[t, level] = -np.inf


@jit()
def walk(
    tree: TreeArrays, paths: Ints, gains: Floats, block: int, use_map: bool, log_weights: Floats, log_evidence: Floats
) -> None:
    """Weigh each step's path, and after every `block` steps add their `gains` to log Pe."""
    children, scores, rules = tree
    for first in range(0, len(paths), block):
        last = min(first + block, len(paths))
        for t in range(first, last):
            weigh_path(children, scores, rules, paths, t, use_map, log_weights)
            log_evidence[t] = scores[paths[t, 0], PW]
        for t in range(first, last):
            for level in range(paths.shape[1] - 1, -1, -1):
                node = np.uint32(paths[t, level])
                if node:
                    scores[node, PE] += gains[t, level]
                    refresh_node(children, scores, rules, node, np.uint32(level))


@jit(heap=True)
def evidences(children: Ints, level: Ints, log_pe: Floats, rules: Floats, ends: Bools) -> Floats:
    """The weighting pass for each column of `log_pe`, down to the depth of `rules` or to any `ends`."""
    log_pw = np.zeros(log_pe.shape)
    for node in range(len(log_pe) - 1, 0, -1):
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
    return log_pw[1].copy()
