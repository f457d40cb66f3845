"""The regressors of the variance, from the past: lagged squares for ARCH, or long-memory averages.

`memory` is all that a filter keeps. Values are in units of the training deviation.
"""

import math

import numpy as np

from bctx_fast._engine.draws import draw_state, symbol_of
from bctx_fast._jit import jit
from bctx_fast._types import Floats, Ints, Symbols

# What an exponentially weighted average follows. All but SQUARE are squared after averaging, which
# keeps one wild return from dominating.
SIZE, FALL, RALLY, SQUARE = range(4)
# The first also serves as "recent volatility", for contexts and for the mean.
KINDS = (SIZE, SIZE, SIZE, FALL, FALL, RALLY, SQUARE)
DECAYS = (0.93, 0.98, 0.995, 0.8, 0.98, 0.97, 0.5)
AVERAGES = len(KINDS)
AVERAGE_NAMES = [f"{('size', 'fall', 'rally', 'square')[k]}_{d}" for k, d in zip(KINDS, DECAYS, strict=True)]
# The averages, then the last return, clipped.
START = np.array([0.0 if kind == RALLY else 1.0 for kind in KINDS] + [0.0])
LOCATORS = 2
# Deviation over mean absolute value, for a typical return; it puts each regressor near the variance.
_TO_DEVIATION = 1.35
_LEAST_VOLATILITY = 0.01
_CLIP = 2.0


@jit(inline=True)
def _volatility(memory: Floats) -> float:
    return max(memory[0], _LEAST_VOLATILITY)


@jit(inline=True)
def _regressor(memory: Floats, j: int, long_memory: bool) -> float:
    if not long_memory or KINDS[j] == SQUARE:
        return memory[j]
    # The share of a single value's variance that is left in the average.
    noise = (1 - DECAYS[j]) / (1 + DECAYS[j])
    if KINDS[j] == RALLY:
        return max(memory[j], 0.0) ** 2 * (2 / noise)
    return memory[j] ** 2 * (1 / (1 + 2.6 * noise) if KINDS[j] == FALL else 1.0)


@jit(inline=True)
def _remember(memory: Floats, x: float, long_memory: bool) -> None:
    if not long_memory:
        for j in range(len(memory) - 1, -1, -1):
            memory[j] = memory[j - 1] if j else x * x
        return
    limit = _CLIP * _volatility(memory)
    memory[AVERAGES] = min(max(x, -limit), limit)
    followed = (_TO_DEVIATION * abs(x), 2 * _TO_DEVIATION * max(-x, 0.0), x, x * x)
    for j in range(AVERAGES):
        memory[j] += (1 - DECAYS[j]) * (followed[KINDS[j]] - memory[j])


@jit()
def run_filter(x: Floats, memory: Floats, long_memory: bool, table: Floats, locators: Floats) -> None:
    """Fill the regressors of each value from the ones before it, and move `memory` past them all."""
    for t in range(len(x)):
        table[0, t] = 1.0
        for j in range(len(table) - 2):
            table[j + 1, t] = _regressor(memory, j, long_memory)
        if long_memory:
            locators[0, t], locators[1, t] = _volatility(memory), memory[AVERAGES]
        _remember(memory, x[t], long_memory)


@jit()
def simulate(
    children: Ints,
    scores: Floats,
    rules: Floats,
    estimates: Floats,
    start: Floats,
    long_memory: bool,
    location: Floats,
    error_variance: float,
    unit: float,
    cuts: Floats,
    symbols: Symbols,
    given_context: bool,
    keys: Ints,
    use_map: bool,
    ceiling: float,
    samples: Floats,
    loc: Floats,
    scale: Floats,
) -> None:
    """Turn the errors in `samples` into paths. Each path keeps one tree, with its nodes' estimates."""
    depth, memory = len(rules) - 1, np.empty(len(start))
    for path in range(len(samples)):
        for j in range(len(start)):
            memory[j] = start[j]
        for t in range(samples.shape[1]):
            node = draw_state(children, scores, rules, symbols, depth + t, keys[path], use_map)[1]
            variance, peak = estimates[node, 0], 0.0
            for j in range(estimates.shape[1] - 1):
                variance += estimates[node, j + 1] * _regressor(memory, j, long_memory)
            if long_memory:
                peak = location[0] * _volatility(memory) + location[1] * memory[AVERAGES]
            spread = min(math.sqrt(variance / error_variance), ceiling / max(unit, 1.0))
            x = peak + spread * samples[path, t]
            samples[path, t], loc[path, t], scale[path, t] = unit * x, unit * peak, unit * spread
            if not given_context:
                symbols[depth + t] = symbol_of(cuts, x / _volatility(memory) if long_memory else unit * x)
            _remember(memory, x, long_memory)
