"""Random draws keyed by (path, context).

A simulated path must keep one tree and one set of parameters, yet it meets only a few states. Hashing
the path's key with a context gives the same draw at every visit, with nothing to store.
"""

import math

import numpy as np

from bctx_fast.engine.passes import PE, PW, STOP, TIE, TreeArrays, stop_margin
from bctx_fast.engine.routing import ROOT
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Symbols

# A gamma draw may become a divisor, so it must not underflow to 0.
_SMALLEST_GAMMA = 1e-100


@jit(inline=True)
def scramble(key: np.uint64, salt: int) -> np.uint64:
    """A new key for each `salt`, by the SplitMix64 mixing function."""
    z = np.uint64(key) + np.uint64(salt + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit(inline=True)
def uniform(key: np.uint64) -> float:
    """A uniform draw strictly between 0 and 1, from the top 52 bits of the key."""
    return (np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52


@jit()
def normal(key: np.uint64) -> float:
    """A standard normal draw, by Marsaglia's polar method."""
    while True:
        u = 2 * uniform(scramble(key, 0)) - 1
        v = 2 * uniform(scramble(key, 1)) - 1
        squared_radius = u * u + v * v
        if squared_radius < 1.0:
            return u * math.sqrt(-2.0 * math.log(squared_radius) / squared_radius)
        key = scramble(key, 2)


@jit()
def gamma(key: np.uint64, shape: float) -> float:
    """A gamma draw of unit scale, by Marsaglia and Tsang's rejection method.

    The method needs a shape of at least 1. Below that, Gamma(a) = Gamma(a + 1) * U^(1 / a).
    """
    boost = 1.0
    if shape < 1.0:
        boost = uniform(scramble(key, 3)) ** (1.0 / shape)
        shape += 1.0
    d = shape - 1.0 / 3.0
    while True:
        x = normal(scramble(key, 0))
        v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
        u = uniform(scramble(key, 1))
        # The squeeze accepts most draws without the logarithms of the exact test.
        in_squeeze = u < 1 - 0.0331 * x**4
        if v > 0 and (in_squeeze or math.log(u) < 0.5 * x * x + d * (1 - v + math.log(v))):
            return max(boost * d * v, _SMALLEST_GAMMA)
        key = scramble(key, 2)


@jit(inline=True)
def draw_state(
    tree: TreeArrays, symbols: Symbols, end: int, key: np.uint64, use_map: bool
) -> tuple[int, int, np.uint64]:
    """The state of the context before `end` in the tree that `key` draws, or in the MAP tree.

    A draw from the posterior stops at each node s with probability beta * Pe(s) / Pw(s).
    Returns the state's node, the deepest seen node on the way there, and a key for its parameters.
    """
    children, scores, rules = tree
    node = np.int64(ROOT)
    seen = node
    for level in range(len(rules) - 1):
        if use_map:
            if stop_margin(children, scores, rules, node, level) >= -TIE:
                break
        elif uniform(key) < math.exp(rules[level, STOP] + scores[node, PE] - scores[node, PW]):
            break
        symbol = np.int64(symbols[end - level - 1])
        node = np.int64(children[node, symbol])
        seen = max(seen, node)
        key = scramble(key, symbol)
    return node, seen, scramble(key, children.shape[1])  # type: ignore[return-value]


@jit(inline=True)
def symbol_of(cuts: Floats, value: float) -> int:
    """The number of cuts that `value` is at or above."""
    symbol = 0
    for position in range(len(cuts)):
        symbol += value >= cuts[position]
    return symbol
