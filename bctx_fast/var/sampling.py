"""Joint paths of a tree of vector autoregressions. Each path keeps one tree, and one draw of each state's parameters.

The first step is drawn exactly. After it, a thin state borrows the parameters of its nearest well-filled ancestor. A
state may be explosive within the range of the data, as in a threshold model, so a path that is far outside that range
follows the root. `kernels` describes the factor L of a node.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.sampling import VALUES_PER_COEFFICIENT
from bctx_fast.bases.base import well_filled
from bctx_fast.distributions.paths import CEILING
from bctx_fast.engine.draws import draw_state, gamma, normal, scramble, symbol_of
from bctx_fast.engine.passes import TreeArrays
from bctx_fast.engine.routing import ROOT
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Symbols
from bctx_fast.var.kernels import COUNT, anchor, factorise, fill_regressors, solve_forward
from bctx_fast.var.system import System

# A path is far outside the data once a series is this many standard deviations from its mean. Honest tails stay inside.
_FAR = 10.0
# A path's key is salted with symbols to draw its tree, so its other draws take salts from here on.
_LAG_SALT = 256
_NODE_SALT = 257


class Start(NamedTuple):
    """Where paths start, and how their values become symbols."""

    # The last `order` rows, and the variance of each imputed entry. Shape (order, k).
    lags: Floats
    variances: Floats
    # The last `depth` symbols, oldest first.
    symbols: Symbols
    # The series that are quantised, their numbers of symbols, and their cuts padded with infinity, a row for each.
    on: Ints
    widths: Ints
    cuts: Floats


class Nodes(NamedTuple):
    """What was learnt."""

    tree: TreeArrays
    parent: Ints
    stats: Floats
    system: System


class Drawn(NamedTuple):
    """Values, and the mean and deviation of the normal that each was drawn from. Shape (horizon, k, paths)."""

    values: Floats
    loc: Floats
    scale: Floats


@jit(scalar=True)
def _draw_noise_root(factor: Floats, df: float, key: np.uint64, bartlett: Floats, root: Floats) -> None:
    """Write R, such that R R' is a draw of S ~ InvWishart(df, Ly Ly').

    R = Ly A'^-1, where A is Bartlett's lower triangle: A[j, j]^2 ~ chi-squared(df - j), and normals below.
    """
    k = len(root)
    d = len(factor) - k
    for i in range(k):
        for j in range(i):
            bartlett[i, j] = normal(scramble(key, i * k + j))
        bartlett[i, i] = math.sqrt(2 * gamma(scramble(key, i * k + i), 0.5 * (df - i)))
    for i in range(k):
        for j in range(k):
            total = factor[d + i, d + j] if j <= i else 0.0
            for c in range(j):
                total -= root[i, c] * bartlett[j, c]
            root[i, j] = total / bartlett[j, j]


@jit(scalar=True)
def _modal_noise_root(factor: Floats, df: float, root: Floats) -> None:
    """Write R, such that R R' is the mode of InvWishart(df, Ly Ly')."""
    k = len(root)
    d = len(factor) - k
    for i in range(k):
        for j in range(k):
            root[i, j] = factor[d + i, d + j] / math.sqrt(df + k + 1) if j <= i else 0.0


@jit(scalar=True)
def _fill_slopes(factor: Floats, root: Floats, key: np.uint64, is_random: bool, slopes: Floats) -> None:
    """Write the (k, d) matrix that turns u = Lz^-1 z into the mean: C, plus R times standard normals for a draw."""
    k, d = slopes.shape
    for i in range(k):
        for a in range(d):
            slopes[i, a] = factor[d + i, a]
    if not is_random:
        return
    for a in range(d):
        for j in range(k):
            score = normal(scramble(key, k * k + a * k + j))
            for i in range(k):
                slopes[i, a] += root[i, j] * score


@jit(scalar=True)
def _is_far(row: Floats, packed: Floats, k: int) -> bool:
    """Whether a first lag among these regressors is far from those in the root's statistics."""
    n = packed[COUNT]
    for a in range(1, k + 1):
        start = a * (a + 1) // 2
        mean = packed[start] / n
        variance = packed[start + a] / n - mean * mean
        if (row[a] - mean) ** 2 > _FAR**2 * variance:
            return True
    return False


@jit(scalar=True)
def _start_window(start: Start, key: np.uint64, window: Floats) -> None:
    """Write a path's first lags, with its own draw of each one that was imputed."""
    order, k = start.lags.shape
    for lag in range(order):
        for j in range(k):
            window[lag, j] = start.lags[lag, j]
            if start.variances[lag, j] > 0:
                window[lag, j] += math.sqrt(start.variances[lag, j]) * normal(scramble(key, lag * k + j))


@jit(scalar=True)
def _crossed_symbol(start: Start, values: Floats) -> int:
    symbol = 0
    for position in range(len(start.on)):
        symbol = symbol * start.widths[position] + symbol_of(start.cuts[position], values[start.on[position]])
    return symbol


@jit(heap=True, scalar=True)
def draw_paths(nodes: Nodes, start: Start, keys: Ints, plug_in: bool, tame: bool, out: Drawn) -> None:
    """Turn the standard normal scores e in `out.values` into paths, by y = B'z + R e at each step.

    With `plug_in`, all paths use the MAP tree and its estimates. Without `tame`, every step keeps its own state.
    """
    tree, parent, stats, system = nodes
    horizon, k, _ = out.values.shape
    order = system.order
    depth = len(start.symbols)
    w = len(system.pivots)
    d = w - k
    counts = stats[:, COUNT]
    least = VALUES_PER_COEFFICIENT * d

    # A node is factorised when a path first meets it. The pages of the others are never touched.
    factors = np.empty((len(stats), w, w))
    is_factorised = np.zeros(len(stats), np.bool_)
    window = np.empty((order + horizon, k))
    symbols = np.empty(depth + horizon, np.uint8)
    for level in range(depth):
        symbols[level] = start.symbols[level]
    row = np.empty(w)
    bartlett = np.empty((k, k))
    root = np.empty((k, k))
    slopes = np.empty((k, d))

    for path, key in enumerate(keys):
        _start_window(start, scramble(key, _LAG_SALT), window)
        drawn_node = -1
        for t in range(horizon):
            fill_regressors(window, t, system, row)
            node, seen, _ = draw_state(tree, symbols, depth + t, key, plug_in)
            is_tamed = tame and t > 0
            if is_tamed and order > 0 and _is_far(row, stats[ROOT], k):
                node = ROOT
            elif is_tamed:
                node = well_filled(parent, counts, seen, least)
            factor = factors[node]
            if not is_factorised[node]:
                factorise(stats[node], system, factor)
                is_factorised[node] = True

            # Only a thin root can be thin here. Its draws are often explosive, so it keeps to its mean.
            is_too_thin = is_tamed and counts[node] < least
            if node != drawn_node or is_too_thin:
                drawn_node = node
                node_key = scramble(key, _NODE_SALT + node)
                if plug_in:
                    _modal_noise_root(factor, system.df + counts[node], root)
                else:
                    _draw_noise_root(factor, system.df + counts[node], node_key, bartlett, root)
                _fill_slopes(factor, root, node_key, not (plug_in or is_too_thin), slopes)

            solve_forward(factor, row, d)
            _step(window, t, system, row, slopes, root, out, path)
            symbols[depth + t] = _crossed_symbol(start, window[order + t])


@jit(scalar=True)
def _step(
    window: Floats, t: int, system: System, solved: Floats, slopes: Floats, root: Floats, out: Drawn, path: int
) -> None:
    """Turn one path's scores at step t into its values, in `out` and in the window. `solved` starts with Lz^-1 z."""
    k, d = slopes.shape
    for i in range(k):
        mean = noise = variance = 0.0
        for a in range(d):
            mean += slopes[i, a] * solved[a]
        for j in range(k):
            noise += root[i, j] * out.values[t, j, path]
            variance += root[i, j] ** 2
        loc = anchor(window, t, system, i) + system.scale[i] * mean
        out.loc[t, i, path] = min(max(loc, -CEILING), CEILING)
        out.scale[t, i, path] = system.scale[i] * math.sqrt(variance)
        window[system.order + t, i] = min(max(loc + system.scale[i] * noise, -CEILING), CEILING)
    for i in range(k):
        out.values[t, i, path] = window[system.order + t, i]
