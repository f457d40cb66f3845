"""A booster along simulated paths. Its features step along each path, and its root and nodes stand still.

Paths are stepped in blocks of LANES, with a path in each lane of the SIMD vectors.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.features.program import COLUMNS, Program, Running, take_value, write_row
from bctx_fast.features.program_paths import LANES, start_paths, take_values, write_rows
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.indirect import address_for, calls_by_address
from bctx_fast.forest.kernels import (
    CENTER,
    DEPTH,
    FIRST_NODE,
    OFFSET,
    REGRESSORS,
    UNIT,
    WEIGHTS,
    Frozen,
    frozen_forecasts,
)
from bctx_fast.forest.nodes import INPUT_CENTERS, LIMITS
from bctx_fast.posterior.protocol import Request
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints

# A path's regressors stay within this many training deviations of the furthest that they are known to go.
_REACH = 6.0
# The mean of a series that keeps to one range may leave it by this share of it.
_RANGE_MARGIN = 0.25


class Stepped(NamedTuple):
    """A frozen booster with its program, and room for one block of paths."""

    booster: Frozen
    program: Running
    # The program's memory at the end of the series, and that of each path, shape (registers, LANES).
    start: Floats
    memories: Floats
    # Forecasts stay between these, so that no path explodes or dies.
    lowest: float
    highest: float
    # For each path: the flags of what its row lacks, and its forecast.
    unknown: Ints
    forecasts: Floats
    # In the tree in hand: where each path's leaf starts among the nodes, and that leaf's coefficients.
    leaves: Floats
    coefficients: Floats
    # That tree's inputs less their centres, with a row for each.
    inputs: Floats
    # The addresses of the compiled `_forecast_step` and `_take_step`.
    forecast_address: int = 0
    take_address: int = 0


def stepped(booster: Booster, program: Program, memory: Floats, request: Request) -> Stepped:
    """Freeze a booster, and bound its regressors and forecasts by their training ranges and where they start."""
    frozen = booster.frozen(request.use_map)
    running = program.compiled(request.future)
    # Only exog needs the later rows.
    idle_rows = np.empty((len(running.companions.exog) if program.code.exog_width else 1, program.width))
    _write_idle_rows(running, memory.copy(), idle_rows)
    first = np.empty(1)
    frozen_forecasts(frozen, idle_rows[:1], first)
    first_forecast = first.item()

    reach = _reach(booster, program, idle_rows)
    limits = np.minimum(booster.limits, np.append(1.0, reach))

    below, above = booster.likelihood.path_margins
    lowest, highest = booster.span
    if booster.bounds is not None:
        lowest, highest = booster.bounds.tolist()
        below = above = _RANGE_MARGIN * (highest - lowest)
    part = Stepped(
        booster=frozen._replace(limits=limits),
        program=running,
        start=memory,
        memories=simd.aligned_empty(len(memory), LANES),
        lowest=min(lowest, first_forecast) - below,
        highest=max(highest, first_forecast) + above,
        unknown=np.zeros(LANES, np.int64),
        forecasts=np.zeros(LANES),
        leaves=np.zeros(LANES),
        coefficients=simd.aligned_empty(WIDTH, LANES),
        inputs=simd.aligned_empty(WIDTH, LANES),
    )
    return part._replace(
        forecast_address=address_for(_forecast_step, part, 0),
        take_address=address_for(_take_step, part, 0, part.forecasts),
    )


def _reach(booster: Booster, program: Program, idle_rows: Floats) -> Floats:
    """How far each standardised regressor may go. Those that do not read the series cannot feed back, and are free."""
    size = len(booster.limits)
    regressors = slice(REGRESSORS, REGRESSORS + size - 1)
    at_start = np.abs(booster.standardised(idle_rows[0]))
    if booster.extents is None:
        # A fit of format 2 gives the forecasts that it gave.
        is_exog = program.code.outputs[regressors] < COLUMNS + program.code.exog_width
        return np.where(is_exog, np.inf, np.maximum(at_start, _REACH))

    feeds_back = program.reads_series()[regressors]
    reach = np.maximum(at_start, booster.extents) + _REACH
    if program.code.exog_width:
        # The series' own regressors must have room for all that the given exog does to it.
        effects = booster.standardised(idle_rows)[:, ~feeds_back] @ booster.root[WEIGHTS, 1:size][~feeds_back]
        reach += np.abs(effects).sum() * booster.root[UNIT, 1:size]
    return np.where(feeds_back, reach, np.inf)


@jit()
def _write_idle_rows(program: Running, memory: Floats, table: Floats) -> None:
    """The future rows if the series' values are all missing. Columns that do not read the series are exact."""
    for t in range(len(table)):
        write_row(program, memory, t, table[t])
        take_value(program, memory, t, 0.0, True)


@jit(inline=True)
def _start_of(part: Stepped, column: int) -> int:
    """Where the paths' entries in one column of the table start, in `part.memories`."""
    return part.program.code.outputs[np.uint32(column)] * LANES


@jit(inline=True)
def _add_to_forecasts(part: Stepped, lane: int, amount: Vector) -> None:
    simd.store(part.forecasts, lane, simd.load(part.forecasts, lane) + amount)


@jit()
def _start_with_root(part: Stepped) -> None:
    """`kernels.root_forecast`, for every path."""
    root, limits = part.booster.root, part.booster.limits
    for lane in range(0, LANES, WIDTH):
        forecast = simd.load(part.memories, _start_of(part, OFFSET) + lane) + root[WEIGHTS, 0]
        for j in range(1, len(limits)):
            regressor = simd.load(part.memories, _start_of(part, REGRESSORS + j - 1) + lane)
            standardised = (regressor - root[CENTER, j]) * root[UNIT, j]
            forecast += simd.clipped(standardised, limits[j]) * root[WEIGHTS, j]
        simd.store(part.forecasts, lane, forecast)


@jit()
def _find_coefficients(part: Stepped, tree: int) -> None:
    """Write the coefficients of each path's leaf to `part.coefficients`, with a row for each regressor."""
    trees = part.booster.trees
    depth = trees.shapes[tree, DEPTH]
    # A path starts at the first leaf, and each answer of yes moves it past all the leaves below a no.
    passed = WIDTH << depth
    for lane in range(0, LANES, WIDTH):
        simd.store(part.leaves, lane, passed)
    for level in range(depth):
        passed //= 2
        signals = _start_of(part, trees.columns[tree, level])
        cut = trees.cuts[tree, level]
        for lane in range(0, LANES, WIDTH):
            moves = simd.if_below(cut, simd.load(part.memories, signals + lane), passed, 0.0)
            simd.store(part.leaves, lane, simd.load(part.leaves, lane) + moves)
    nodes = trees.nodes[trees.shapes[tree, FIRST_NODE] :]
    for lane in range(0, LANES, WIDTH):
        simd.gather_rows(nodes, simd.load(part.leaves, lane), part.coefficients, lane, LANES)


@jit(inline=True)
def _add_regressor(part: Stepped, mixing: Floats, k: int, rate: float) -> None:
    """Add regressor k times its coefficient to each path's forecast. It is whitened from the first k inputs alone."""
    limit = mixing[LIMITS, k]
    for lane in range(0, LANES, WIDTH):
        z = mixing[1, k] * simd.load(part.inputs, LANES + lane)
        for j in range(2, k + 1):
            z += mixing[j, k] * simd.load(part.inputs, j * LANES + lane)
        term = simd.clipped(z, limit) * simd.load(part.coefficients, k * LANES + lane)
        _add_to_forecasts(part, lane, rate * term)


@jit()
def _add_tree(part: Stepped, tree: int) -> None:
    """Add one tree's share to each path's forecast."""
    trees = part.booster.trees
    mixing = trees.mixing[tree]
    rate = trees.rates[tree]
    for j in range(1, WIDTH):
        start = _start_of(part, trees.inputs[tree, j - 1])
        center = mixing[INPUT_CENTERS, j]
        for lane in range(0, LANES, WIDTH):
            simd.store(part.inputs, j * LANES + lane, simd.load(part.memories, start + lane) - center)
    constant = rate * mixing[0, 0]
    for lane in range(0, LANES, WIDTH):
        _add_to_forecasts(part, lane, constant * simd.load(part.coefficients, lane))
    for k in range(1, WIDTH):
        _add_regressor(part, mixing, k, rate)


@jit()
def rewind_paths(part: Stepped) -> None:
    """Start a block of paths at the end of the series."""
    start_paths(part.start, part.memories)


@jit()
def _forecast_step(part: Stepped, t: int) -> None:
    """Its plain twin is `program.write_row` with `kernels.frozen_forecast`."""
    write_rows(part.program, part.memories, t, part.unknown)
    _start_with_root(part)
    for tree in range(len(part.booster.trees.shapes)):
        _find_coefficients(part, tree)
        _add_tree(part, tree)
    for lane in range(LANES):
        part.forecasts[lane] = min(max(part.forecasts[lane], part.lowest), part.highest)


@jit()
def _take_step(part: Stepped, t: int, values: Floats) -> None:
    take_values(part.program, part.memories, t, values, part.unknown)


_call_forecast_step = calls_by_address(_forecast_step)
_call_take_step = calls_by_address(_take_step)


@jit(inline=True)
def forecast_step(part: Stepped, t: int) -> None:
    """Write the booster's forecast of step t of each path to `part.forecasts`."""
    _call_forecast_step(part.forecast_address, (part, t))


@jit(inline=True)
def take_step(part: Stepped, t: int, values: Floats) -> None:
    """Move each path past step t, at which it had this value."""
    _call_take_step(part.take_address, (part, t, values))


class PathBatch:
    """One booster on many paths at once, for a base that draws in NumPy."""

    def __init__(self, part: Stepped, paths: int) -> None:
        self._paths = paths
        self._blocks = [
            part._replace(memories=simd.aligned_empty(*part.memories.shape)) for _ in range(0, paths, LANES)
        ]
        for block in self._blocks:
            rewind_paths(block)

    def forecast(self, t: int) -> Floats:
        forecasts = np.empty((len(self._blocks), LANES))
        for number, block in enumerate(self._blocks):
            _forecast_step(block, t)
            forecasts[number] = block.forecasts
        return forecasts.ravel()[: self._paths]

    def take(self, t: int, values: Floats) -> None:
        padded = np.resize(values, (len(self._blocks), LANES))
        for block, own in zip(self._blocks, padded, strict=True):
            _take_step(block, t, own)
