"""One tree of a forest. Its nodes lie as a heap: the root is 1, and the children of i are 2i and 2i + 1.

A node is a Bayesian linear model of a working response on eight regressors, with a standard normal prior and a
known precision for each row. It holds the posterior itself, so a step needs no solve.
"""

import math
from typing import NamedTuple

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
RESPONSE, WEIGHT, SEEN, FORECAST, BELOW, OWN, SPARE, LEVELS = range(8)
# From LEVELS on, each level has two more: its node's forecast and leverage.
_NODE_FORECAST, _LEVERAGE, _ROWS_PER_LEVEL = range(3)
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
    return simd.clipped(z, simd.load(mixing, at + LIMITS * WIDTH))


class Room(NamedTuple):
    """The arrays in which a block of rows goes through a tree."""

    work: Floats
    # Each row's regressors, and the heap index of its leaf.
    z: Floats
    leaves: Ints
    # A vector for each level, in the precision of z.
    directions: Floats


@jit(heap=True)
def _blank_work(depth: int, rows: int) -> Floats:
    # One vector more than is needed, since rows a power of two apart would compete for the same lines of the cache.
    columns = (rows + 2 * WIDTH - 1) // WIDTH * WIDTH
    return np.zeros((LEVELS + _ROWS_PER_LEVEL * (depth + 1), columns))


@jit(heap=True)
def make_room(depth: int, rows: int) -> Room:
    """For blocks of at most this many rows, in trees of at most this depth."""
    z = np.empty((rows, WIDTH))
    return Room(_blank_work(depth, rows), z, np.empty(rows, np.int64), np.empty((depth + 1, WIDTH)))


@jit(inline=True)
def _level_row(level: int, row: int) -> np.uint64:
    return np.uint64(LEVELS + _ROWS_PER_LEVEL * level + row)


@jit(inline=True)
def _direction(nodes: Floats, at: int, z: Floats, t: int) -> Vector:
    """Pz, for a node's covariance P and row t of z."""
    # Two sums, so that each addition need not wait for the last.
    even = z[t, 0] * simd.load(nodes, at)
    odd = z[t, 1] * simd.load(nodes, at + WIDTH)
    for j in range(2, WIDTH, 2):
        even += z[t, j] * simd.load(nodes, at + j * WIDTH)
        odd += z[t, j + 1] * simd.load(nodes, at + (j + 1) * WIDTH)
    return even + odd


@jit(inline=True)
def _learn(nodes: Floats, depth: int, room: Room, t: int) -> None:
    """A Kalman step on the mean m and the covariance P of each node above row t's leaf.

    Notes the forecast m'z and the leverage h = z'Pz. With the gain g = Pz w / (1 + w h):

        m += g (r - m'z),    P -= g (Pz)'

    All nodes are read before any is changed. In one loop the processor would run out of registers, and would wait for
    each division.
    """
    work, z, leaves, directions = room
    leaf = leaves[t]
    row = simd.load(z, np.int64(t) * WIDTH)
    response = work[RESPONSE, t]
    weight = work[WEIGHT, t]
    for level in range(depth + 1):
        at = (leaf >> (depth - level)) * NODE
        direction = _direction(nodes, at, z, t)
        simd.store(directions, level * WIDTH, direction)
        work[_level_row(level, _NODE_FORECAST), t] = simd.total(simd.load(nodes, at + MEAN) * row)
        work[_level_row(level, _LEVERAGE), t] = simd.total(direction * row)
    for level in range(depth + 1):
        at = (leaf >> (depth - level)) * NODE
        residual = response - work[_level_row(level, _NODE_FORECAST), t]
        widening = 1.0 + weight * work[_level_row(level, _LEVERAGE), t]
        gain = simd.load(directions, level * WIDTH) * (weight / widening)
        simd.store(nodes, at + MEAN, simd.load(nodes, at + MEAN) + gain * residual)
        for j in range(WIDTH):
            covariances = simd.load(nodes, at + j * WIDTH)
            simd.store(nodes, at + j * WIDTH, covariances - directions[np.uint64(level), j] * gain)


@jit(inline=True)
def _only_forecast(nodes: Floats, depth: int, room: Room, t: int) -> None:
    row = simd.load(room.z, np.int64(t) * WIDTH)
    for level in range(depth + 1):
        at = (room.leaves[t] >> (depth - level)) * NODE
        room.work[_level_row(level, _NODE_FORECAST), t] = simd.total(simd.load(nodes, at + MEAN) * row)
        room.work[_level_row(level, _LEVERAGE), t] = 0.0


@jit()
def _filter_rows(nodes: Floats, depth: int, room: Room, n: int) -> None:
    """Each node on a row's path forecasts it, and learns from it. Only the nodes' covariances and means are used."""
    for t in range(np.uint64(n)):
        if room.work[WEIGHT, t] > 0:
            _learn(nodes, depth, room, t)
        else:
            _only_forecast(nodes, depth, room, t)


@jit(inline=True)
def _tally(nodes: Floats, height: int, leaves: Ints, work: Floats) -> None:
    """Add each row to the sums of the node `height` levels above its leaf, and note that node's odds before it."""
    for t in range(np.uint64(len(leaves))):
        # Everything is read before anything is written, so that the four sums can be stored as one.
        node = nodes[np.uint64(leaves[t] >> height)]
        odds = node[ODDS]
        if work[WEIGHT, t] > 0:
            new_odds = odds + (work[OWN, t] - work[BELOW, t])
            log_pe = node[LOG_PE] + work[OWN, t]
            count = node[COUNT] + 1.0
            outcome = node[OUTCOME] + work[SEEN, t]
            node[ODDS] = new_odds
            node[LOG_PE] = log_pe
            node[COUNT] = count
            node[OUTCOME] = outcome
        work[SPARE, t] = odds


@jit()
def _weigh_levels(nodes: Floats, depth: int, leaves: Ints, work: Floats) -> None:
    """Average the nodes' forecasts of each row over all subtrees, and add its log densities to the nodes' evidence.

    Under one node, with the weight w, the leverage h and the residual e, a row's log density over that of a forecast
    of 0 leverage and no error is

        -(log(1 + w h) + w e^2 / (1 + w h)) / 2
    """
    n = len(leaves)
    size = work.shape[1]
    # From the leaves up, each level's node is weighed against the average of all that lies below it.
    for level in range(depth, -1, -1):
        forecasts = np.int64(_level_row(level, _NODE_FORECAST)) * size
        leverages = np.int64(_level_row(level, _LEVERAGE)) * size
        for t in range(0, n, WIDTH):
            weights = simd.load(work, WEIGHT * size + t)
            residual = simd.load(work, RESPONSE * size + t) - simd.load(work, forecasts + t)
            widening = 1.0 + weights * simd.load(work, leverages + t)
            own = -0.5 * (simd.log(widening) + weights * residual * residual / widening)
            simd.store(work, OWN * size + t, own)
            if level == depth:
                simd.store(work, BELOW * size + t, own)
                simd.store(work, FORECAST * size + t, simd.load(work, forecasts + t))
        _tally(nodes, depth - level, leaves, work)
        if level < depth:
            for t in range(0, n, WIDTH):
                own = simd.load(work, OWN * size + t)
                below = simd.load(work, BELOW * size + t)
                stop, onward, mixed = weigh_level(simd.load(work, SPARE * size + t), own, below)
                simd.store(work, BELOW * size + t, mixed)
                deeper = simd.load(work, FORECAST * size + t)
                simd.store(work, FORECAST * size + t, stop * simd.load(work, forecasts + t) + onward * deeper)


@jit(inline=True)
def walk_tree(nodes: Floats, depth: int, room: Room, n: int) -> None:
    """Forecast the response of each of the room's first n rows, then take it in unless its weight is 0.

    Writes the forecasts to work[FORECAST], and the log densities to work[BELOW].
    """
    _filter_rows(nodes, depth, room, n)
    _weigh_levels(nodes, depth, room.leaves[:n], room.work)


def train_tree(depth: int, leaves: Ints, z: Floats, working: Floats) -> tuple[Floats, Floats]:
    """The nodes of a tree that has walked all these rows, and its forecasts. `working` has the rows RESPONSE to SEEN.

    The Kalman steps are taken in the precision of z.
    """
    nodes = blank_nodes(2 << depth)
    moments = simd.aligned(nodes, z.dtype)
    forecasts = np.empty(len(leaves))
    _train_tree(nodes, moments, depth, leaves, z, working, forecasts)
    nodes[:, :ODDS] = moments[:, :ODDS]
    return nodes, forecasts


@jit(heap=True)
def _train_tree(
    nodes: Floats, moments: Floats, depth: int, leaves: Ints, z: Floats, working: Floats, forecasts: Floats
) -> None:
    """The covariances and means are those in `moments`, and the evidence is that in `nodes`."""
    work = _blank_work(depth, BLOCK)
    directions = np.empty((depth + 1, WIDTH), z.dtype)
    for start in range(0, len(leaves), BLOCK):
        block = leaves[start : start + BLOCK]
        for row in range(SEEN + 1):
            given = working[row, start:]
            for t in range(len(block)):
                work[row, t] = given[t]
        _filter_rows(moments, depth, Room(work, z[start:], block, directions), len(block))
        _weigh_levels(nodes, depth, block, work)
        out = forecasts[start:]
        for t in range(len(block)):
            out[t] = work[FORECAST, t]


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
