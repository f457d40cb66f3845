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
# Rows go through a tree in blocks of this many.
BLOCK = 256
# A block's work table has a column for each row of data, and these rows:
#   RESPONSE, WEIGHT, SEEN: the working response, its information, and the outcome that readers are shown
#   FORECAST, BELOW: the forecast and the log density, averaged over the subtrees of the level reached so far
#   OWN, SPARE: the log density under that level's node alone, and the node's ODDS before the row
# From LEVELS on, each level has two more: its node's forecast and leverage.
RESPONSE, WEIGHT, SEEN, FORECAST, BELOW, OWN, SPARE, LEVELS = range(8)
# Whitened regressors stop here, so that one wild row cannot be extrapolated.
REACH = 5.0
# A tree's mixing table has a row for the constant and for each input, and then these.
INPUT_CENTERS = WIDTH
LIMITS = WIDTH + 1
MIXING_ROWS = WIDTH + 2
# The prior probability that a node is a leaf. At 1/2, blank nodes have the log odds 0.
BETA = 0.5
# exp overflows a little past this.
_MOST_EXPONENT = 700.0


def blank_nodes(count: int) -> Floats:
    """Nodes at their prior, whose covariance is the identity."""
    nodes = simd.aligned_zeros(count, NODE)
    nodes[:, : MEAN : WIDTH + 1] = 1.0
    return nodes


@jit(inline=True)
def regressors_of(row: Floats, inputs: Ints, mixing: Floats, tree: int) -> Vector:
    """A tree's regressors z = M[0] + sum_j (x_j - centre_j) M[j], clipped at M[LIMITS], where M is its mixing table."""
    at = tree * MIXING_ROWS * WIDTH
    z = simd.load(mixing, at)
    for j in range(1, WIDTH):
        centred = row[np.uint32(inputs[tree, j - 1])] - mixing[tree, INPUT_CENTERS, j]
        z += centred * simd.load(mixing, at + j * WIDTH)
    limit = simd.load(mixing, at + LIMITS * WIDTH)
    return simd.larger(simd.smaller(z, limit), 0.0 - limit)


@jit(inline=True)
def _learn(nodes: Floats, at: int, z: Vector, response: float, weight: float) -> tuple[float, float]:
    """A Kalman step on the mean m and the covariance P. Returns the forecast m'z and the leverage h = z'Pz before it.

    With the gain g = Pz w / (1 + w h):  m += g (r - m'z),  P -= g (Pz)'.
    """
    mean = simd.load(nodes, at + MEAN)
    # Two sums, so that each addition need not wait for the last.
    even = odd = simd.spread(0.0)
    for j in range(0, WIDTH, 2):
        even += simd.lane(z, j) * simd.load(nodes, at + j * WIDTH)
        odd += simd.lane(z, j + 1) * simd.load(nodes, at + (j + 1) * WIDTH)
    direction = even + odd
    forecast = simd.total(mean * z)
    leverage = simd.total(direction * z)
    gain = direction * (weight / (1.0 + weight * leverage))
    simd.store(nodes, at + MEAN, mean + gain * (response - forecast))
    for j in range(WIDTH):
        simd.store(nodes, at + j * WIDTH, simd.load(nodes, at + j * WIDTH) - simd.lane(direction, j) * gain)
    return forecast, leverage


@jit()
def walk_tree(nodes: Floats, depth: int, leaves: Ints, z: Floats, work: Floats) -> None:
    """Forecast the response of each row over all subtrees, then take it in unless its weight is 0.

    Writes work[FORECAST], and to work[BELOW] each row's log density over that of a forecast of 0 leverage and no error.
    Under one node, with the weight w, the leverage h and the residual e, that is

        -(log(1 + w h) + w e^2 / (1 + w h)) / 2
    """
    n = len(leaves)
    size = work.shape[1]
    # Each node on a row's path forecasts it, and learns from it.
    for t in range(n):
        row = simd.load(z, t * WIDTH)
        response = work[RESPONSE, t]
        weight = work[WEIGHT, t]
        for level in range(depth + 1):
            at = (leaves[t] >> (depth - level)) * NODE
            if weight > 0:
                forecast, leverage = _learn(nodes, at, row, response, weight)
            else:
                forecast = simd.total(simd.load(nodes, at + MEAN) * row)
                leverage = 0.0
            work[LEVELS + 2 * level, t] = forecast
            work[LEVELS + 2 * level + 1, t] = leverage
    # From the leaves up, each level's node is weighed against the average of all that lies below it.
    for level in range(depth, -1, -1):
        forecasts = (LEVELS + 2 * level) * size
        leverages = forecasts + size
        for t in range(0, n, WIDTH):
            weights = simd.load(work, WEIGHT * size + t)
            residual = simd.load(work, RESPONSE * size + t) - simd.load(work, forecasts + t)
            widening = 1.0 + weights * simd.load(work, leverages + t)
            own = -0.5 * (simd.log(widening) + weights * residual * residual / widening)
            simd.store(work, OWN * size + t, own)
            if level == depth:
                simd.store(work, BELOW * size + t, own)
                simd.store(work, FORECAST * size + t, simd.load(work, forecasts + t))
        for t in range(np.uint64(n)):
            node = np.uint64(leaves[t] >> (depth - level))
            work[SPARE, t] = nodes[node, ODDS]
            if work[WEIGHT, t] > 0:
                nodes[node, ODDS] += work[OWN, t] - work[BELOW, t]
                nodes[node, LOG_PE] += work[OWN, t]
                nodes[node, COUNT] += 1.0
                nodes[node, OUTCOME] += work[SEEN, t]
        if level < depth:
            for t in range(0, n, WIDTH):
                own = simd.load(work, OWN * size + t)
                below = simd.load(work, BELOW * size + t)
                stop, onward, mixed = weigh_level(simd.load(work, SPARE * size + t), own, below)
                simd.store(work, BELOW * size + t, mixed)
                deeper = simd.load(work, FORECAST * size + t)
                simd.store(work, FORECAST * size + t, stop * simd.load(work, forecasts + t) + onward * deeper)


@jit(heap=True)
def collapse(nodes: Floats, depth: int, use_map: bool, out: Floats) -> None:
    """For nodes that stand still: at each leaf, the coefficients averaged over its path, or those of its MAP state.

    `out` starts as zeros, with a row for each node.
    """
    size = 2 << depth
    # The probability of stopping at each node once it is reached, and the log joint of its best subtree.
    stops = np.ones(size)
    best = np.zeros(size)
    for node in range(size - 1, 0, -1):
        best[node] = nodes[node, LOG_PE]
        if 2 * node < size:
            split = best[2 * node] + best[2 * node + 1]
            if use_map:
                stops[node] = best[node] >= split - TIE
            else:
                stops[node] = 1 / (1 + math.exp(min(-nodes[node, ODDS], _MOST_EXPONENT)))
            best[node] = max(best[node], split) + math.log(BETA)
    reached = np.ones(size)
    for node in range(1, size):
        parent = node // 2
        if node > 1:
            reached[node] = reached[parent] * (1 - stops[parent])
        own = reached[node] * stops[node] * simd.load(nodes, node * NODE + MEAN)
        simd.store(out, node * WIDTH, own + simd.load(out, parent * WIDTH))
