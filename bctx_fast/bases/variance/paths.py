"""Paths of the long-memory model with a path in each SIMD lane. Its plain twin is the simulator that every base has.

One path's steps form a chain of square roots and divisions, each of which waits for the last. Here those of many paths
overlap. The steps are those of `sampling._draw_value` and of the filter in `features.volatility`.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.bases.base import Origin, well_filled
from bctx_fast.bases.variance.sampling import MOST_DRIFT, THIN, VarianceSampler
from bctx_fast.distributions.paths import CEILING
from bctx_fast.distributions.scores import error_at
from bctx_fast.engine.draws import scramble, symbol_of, uniform
from bctx_fast.engine.passes import PE, PW, STOP
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.features.program_paths import LANES
from bctx_fast.features.volatility import AVERAGES, LAST_RETURN, lane_regressor, lane_volatility, take_lanes
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints, Symbols


class _Block(NamedTuple):
    """The state of LANES paths. Tables have a column for each."""

    memories: Floats
    # The last `depth` symbols, and room for the horizon.
    symbols: Symbols
    # For the step in hand: where each path's coefficients start, those coefficients, and its error.
    starts: Floats
    coefficients: Floats
    errors: Floats
    # What the step gives.
    values: Floats
    loc: Floats
    scale: Floats
    signals: Floats


def draw_paths(sampler: VarianceSampler, origin: Origin, scores: Floats, keys: Ints) -> tuple[Floats, Floats]:
    """Turn scores of shape (horizon, paths) into returns, in place. Returns their loc and scale."""
    tree = origin.tree
    # Every level above the deepest has the same prior.
    stops = np.exp(tree.rules[0, STOP] + tree.scores[:, PE] - tree.scores[:, PW])
    starts, errors, values, loc, scale, signals = np.zeros((6, LANES))
    block = _Block(
        memories=np.empty((len(origin.memory), LANES)),
        symbols=np.repeat(origin.symbols[:, None], LANES, axis=1),
        starts=starts,
        coefficients=np.empty((WIDTH, LANES)),
        errors=errors,
        values=values,
        loc=loc,
        scale=scale,
        signals=signals,
    )
    all_loc = np.empty_like(scores)
    all_scale = np.empty_like(scores)
    _draw_paths(sampler, origin, stops, keys, block, scores, all_loc, all_scale)
    return all_loc, all_scale


@jit(inline=True)
def _seen_state(
    children: Ints, stops: Floats, symbols: Symbols, lane: int, end: int, depth: int, key: np.uint64
) -> int:
    """The deepest node with data on the way to a path's state, as `engine.draws.draw_state` finds it."""
    node = np.uint32(ROOT)
    for level in range(depth):
        if uniform(key) < stops[node]:
            break
        symbol = symbols[np.uint32(end - level - 1), lane]
        if children[node, symbol] == UNSEEN:
            break
        node = np.uint32(children[node, symbol])
        key = scramble(key, np.int64(symbol))
    return np.int64(node)  # type: ignore[return-value]


@jit(inline=True)
def _mode_and_spread(sampler: VarianceSampler, block: _Block, lane: int, reverts: bool) -> tuple[Vector, Vector]:
    """In units of the training deviation, for WIDTH paths."""
    damping, refill, deviation, familiar = sampler.reversion
    variance = simd.spread(0.0)
    for j in range(AVERAGES):
        variance += simd.load(block.coefficients, (j + 1) * LANES + lane) * lane_regressor(block.memories, lane, j)
    if reverts:
        if simd.total(variance) > familiar:
            slowed = familiar * (1.0 + simd.log(simd.larger(variance / familiar, 1.0)))
            variance = simd.if_below(familiar, variance, slowed, variance)
        variance = damping * variance + refill
    variance += simd.load(block.coefficients, lane)
    spread = simd.smaller(simd.sqrt(variance * (1 / sampler.error_variance)), CEILING / max(sampler.unit, 1.0))
    if len(sampler.location) == 0:
        return simd.spread(0.0), spread

    volatility = lane_volatility(block.memories, lane)
    last_return = simd.load(block.memories, LAST_RETURN * LANES + lane)
    mode = sampler.location[0] * volatility + sampler.location[1] * last_return
    if reverts:
        mode_to_mean = spread * sampler.error_mean
        calm = simd.smaller(deviation / volatility, 1.0)
        mode = simd.clipped((mode + mode_to_mean) * calm * calm, MOST_DRIFT * deviation) - mode_to_mean
    return mode, spread


@jit()
def _step_block(sampler: VarianceSampler, block: _Block, reverts: bool) -> None:
    """Draw each path's return from its coefficients and its error, and move its filter past that."""
    for lane in range(0, LANES, WIDTH):
        simd.gather_rows(sampler.coefficients, simd.load(block.starts, lane), block.coefficients, lane, LANES)
    for lane in range(0, LANES, WIDTH):
        mode, spread = _mode_and_spread(sampler, block, lane, reverts)
        simd.store(block.loc, lane, sampler.unit * mode)
        simd.store(block.scale, lane, sampler.unit * spread)
        simd.store(block.values, lane, mode + spread * simd.load(block.errors, lane))
    for lane in range(0, LANES, WIDTH):
        x = simd.load(block.values, lane)
        simd.store(block.signals, lane, take_lanes(block.memories, lane, x))
        simd.store(block.values, lane, sampler.unit * x)


@jit()
def _draw_paths(
    sampler: VarianceSampler,
    origin: Origin,
    stops: Floats,
    keys: Ints,
    block: _Block,
    values: Floats,
    loc: Floats,
    scale: Floats,
) -> None:
    depth = len(origin.tree.rules) - 1
    for first in range(0, len(keys), LANES):
        count = np.uint64(min(LANES, len(keys) - first))
        for j in range(len(origin.memory)):
            for lane in range(0, LANES, WIDTH):
                simd.store(block.memories, j * LANES + lane, origin.memory[j])
        own_keys = keys[first:]
        for t in range(len(values)):
            reverts = t > 0 and sampler.reversion.deviation < np.inf
            own_values = values[t, first:]
            for lane in range(count):
                node = _seen_state(origin.tree.children, stops, block.symbols, lane, depth + t, depth, own_keys[lane])
                if reverts:
                    node = well_filled(sampler.parent, sampler.counts, node, THIN)
                block.starts[lane] = node * WIDTH
                block.errors[lane] = error_at(sampler.errors, own_values[lane])
            _step_block(sampler, block, reverts)
            own_loc = loc[t, first:]
            own_scale = scale[t, first:]
            for lane in range(count):
                own_values[lane] = block.values[lane]
                own_loc[lane] = block.loc[lane]
                own_scale[lane] = block.scale[lane]
            if len(origin.cuts):
                symbols = block.symbols[depth + t]
                for lane in range(count):
                    symbols[lane] = symbol_of(origin.cuts, block.signals[lane])
