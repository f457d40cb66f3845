"""One tree of a forest. Its nodes lie as a heap: the root is 1, and the children of i are 2i and 2i + 1.

A node is a Bayesian linear model of a working response on eight regressors, with a standard normal prior and a
known precision for each row. It holds the posterior itself, so a step needs no solve.
"""

import math

import numpy as np

from bctx_fast.engine.levels import weigh_level
from bctx_fast.engine.passes import TIE
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints

# A node's row: the covariance, the mean, then these. ODDS is the log odds of stopping, and OUTCOME a sum for readers.
MEAN = WIDTH * WIDTH
ODDS, LOG_PE, COUNT, OUTCOME = range(MEAN + WIDTH, MEAN + WIDTH + 4)
NODE = MEAN + 2 * WIDTH
BLOCK = 256
# Rows of a block's work table. Each level then has two: its means and its leverages.
RESPONSE, WEIGHT, SEEN, FORECAST, BELOW, OWN, SPARE, LEVELS = range(8)
# Whitened regressors stop here, so that one wild row cannot be extrapolated.
REACH = 5.0
# A tree's mixing table has a row for the constant and for each input, and then these.
INPUT_CENTERS = WIDTH
LIMITS = WIDTH + 1
MIXING_ROWS = WIDTH + 2
# The prior probability that a node is a leaf. At 1/2, blank nodes have the log odds 0.
BETA = 0.5


def blank_nodes(count: int) -> Floats:
    nodes = simd.aligned_zeros(count, NODE)
    nodes[:, : MEAN : WIDTH + 1] = 1.0
    return nodes


@jit(inline=True)
def regressors_of(row: Floats, inputs: Ints, mixing: Floats, tree: int) -> Vector:
    """`mixing` has for each tree a row of offsets, one for each input, the inputs' centres, and the limits."""
    at = tree * (WIDTH + 2) * WIDTH
    z, limit = simd.load(mixing, at), simd.load(mixing, at + (WIDTH + 1) * WIDTH)
    for j in range(1, WIDTH):
        z += (row[np.uint32(inputs[tree, j - 1])] - mixing[tree, WIDTH, j]) * simd.load(mixing, at + j * WIDTH)
    return simd.larger(simd.smaller(z, limit), 0.0 - limit)


@jit(inline=True)
def _learn(nodes: Floats, at: int, z: Vector, response: float, weight: float) -> tuple[float, float]:
    """A Kalman step. Returns the mean and the leverage from before it."""
    mean = simd.load(nodes, at + MEAN)
    even = odd = simd.spread(0.0)
    for j in range(0, WIDTH, 2):
        even += simd.lane(z, j) * simd.load(nodes, at + j * WIDTH)
        odd += simd.lane(z, j + 1) * simd.load(nodes, at + (j + 1) * WIDTH)
    spread = even + odd
    forecast, leverage = simd.total(mean * z), simd.total(spread * z)
    gain = spread * (weight / (1.0 + weight * leverage))
    simd.store(nodes, at + MEAN, mean + gain * (response - forecast))
    for j in range(WIDTH):
        simd.store(nodes, at + j * WIDTH, simd.load(nodes, at + j * WIDTH) - simd.lane(spread, j) * gain)
    return forecast, leverage


@jit()
def walk_tree(nodes: Floats, depth: int, leaves: Ints, z: Floats, work: Floats) -> None:
    """Forecast the response of each row over all subtrees, then take it in unless its weight is 0.

    Writes work[FORECAST], and to work[BELOW] each row's log density over that of a forecast of 0 leverage and no error.
    """
    n, size = len(leaves), work.shape[1]
    for t in range(n):
        row, response, weight = simd.load(z, t * WIDTH), work[RESPONSE, t], work[WEIGHT, t]
        for level in range(depth + 1):
            at = (leaves[t] >> (depth - level)) * NODE
            if weight > 0:
                forecast, leverage = _learn(nodes, at, row, response, weight)
            else:
                forecast, leverage = simd.total(simd.load(nodes, at + MEAN) * row), 0.0
            work[LEVELS + 2 * level, t], work[LEVELS + 2 * level + 1, t] = forecast, leverage
    for level in range(depth, -1, -1):
        means = (LEVELS + 2 * level) * size
        for t in range(0, n, WIDTH):
            weights = simd.load(work, WEIGHT * size + t)
            miss = simd.load(work, RESPONSE * size + t) - simd.load(work, means + t)
            widening = 1.0 + weights * simd.load(work, means + size + t)
            own = -0.5 * (simd.log(widening) + weights * miss * miss / widening)
            simd.store(work, OWN * size + t, own)
            if level == depth:
                simd.store(work, BELOW * size + t, own)
                simd.store(work, FORECAST * size + t, simd.load(work, means + t))
        for t in range(np.uint64(n)):
            node = np.uint64(leaves[t] >> (depth - level))
            work[SPARE, t] = nodes[node, ODDS]
            if work[WEIGHT, t] > 0:
                nodes[node, ODDS] += work[OWN, t] - work[BELOW, t]
                nodes[node, LOG_PE] += work[OWN, t]
                nodes[node, COUNT] += 1.0
                nodes[node, OUTCOME] += work[SEEN, t]
        for t in range(0, n if level < depth else 0, WIDTH):
            own, below = simd.load(work, OWN * size + t), simd.load(work, BELOW * size + t)
            stop, onward, mixed = weigh_level(simd.load(work, SPARE * size + t), own, below)
            simd.store(work, BELOW * size + t, mixed)
            deeper = simd.load(work, FORECAST * size + t)
            simd.store(work, FORECAST * size + t, stop * simd.load(work, means + t) + onward * deeper)


@jit(heap=True)
def collapse(nodes: Floats, depth: int, use_map: bool, out: Floats) -> None:
    """For nodes that stand still: at each leaf, the coefficients averaged over its path, or those of its MAP state."""
    size = 2 << depth
    stops, best, reached = np.ones(size), np.zeros(size), np.ones(size)
    for node in range(size - 1, 0, -1):
        best[node] = nodes[node, LOG_PE]
        if 2 * node < size:
            split = best[2 * node] + best[2 * node + 1]
            stops[node] = best[node] >= split - TIE if use_map else 1 / (1 + math.exp(min(-nodes[node, ODDS], 700.0)))
            best[node] = max(best[node], split) - math.log(2)
    for node in range(1, size):
        if node > 1:
            reached[node] = reached[node // 2] * (1 - stops[node // 2])
        own = reached[node] * stops[node] * simd.load(nodes, node * NODE + MEAN)
        simd.store(out, node * WIDTH, own + simd.load(out, node // 2 * WIDTH))
