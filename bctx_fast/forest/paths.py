"""A booster along simulated paths. Its features step along each path, and its root and nodes stand still."""

from typing import NamedTuple

import numpy as np

from bctx_fast.features.program import COLUMNS, Program, Running, take_value, write_row
from bctx_fast.forest.booster import Booster
from bctx_fast.forest.kernels import REGRESSORS, UNIT, WEIGHTS, Frozen, frozen_forecast
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import copy_into
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# A path's regressors stay within this many training deviations of the furthest that they are known to go.
_REACH = 6.0
# The mean of a series that keeps to one range may leave it by this share of it.
_RANGE_MARGIN = 0.25


class Stepped(NamedTuple):
    """A frozen booster with its program, for compiled steppers."""

    booster: Frozen
    program: Running
    # The program's memory at the end of the series, and on the path that is being drawn.
    start: Floats
    memory: Floats
    row: Floats
    # Forecasts stay between these, so that no path explodes or dies.
    lowest: float = -np.inf
    highest: float = np.inf


def stepped(booster: Booster, program: Program, memory: Floats, request: Request) -> Stepped:
    """Freeze a booster, and bound its regressors and forecasts by their training ranges and where they start."""
    frozen = booster.frozen(request.use_map)
    part = Stepped(frozen, program.compiled(request.future), memory, memory.copy(), np.empty(program.width))
    first_forecast = forecast_step(part, 0)

    reach = _reach(booster, program, part)
    limits = np.minimum(booster.limits, np.append(1.0, reach))

    below, above = booster.likelihood.path_margins
    lowest, highest = booster.span
    if booster.bounds is not None:
        lowest, highest = booster.bounds.tolist()
        below = above = _RANGE_MARGIN * (highest - lowest)
    lowest = min(lowest, first_forecast) - below
    highest = max(highest, first_forecast) + above
    return part._replace(booster=frozen._replace(limits=limits), lowest=lowest, highest=highest)


def _reach(booster: Booster, program: Program, part: Stepped) -> Floats:
    """How far each standardised regressor may go. Those that do not read the series cannot feed back, and are free."""
    size = len(booster.limits)
    regressors = slice(REGRESSORS, REGRESSORS + size - 1)
    at_start = np.abs(booster.standardised(part.row))
    if booster.extents is None:
        # A fit of format 2 gives the forecasts that it gave.
        is_exog = program.code.outputs[regressors] < COLUMNS + program.code.exog_width
        return np.where(is_exog, np.inf, np.maximum(at_start, _REACH))

    feeds_back = program.reads_series()[regressors]
    reach = np.maximum(at_start, booster.extents) + _REACH
    if program.code.exog_width:
        # The series' own regressors must have room for all that the given exog does to it.
        table = np.empty((len(part.program.companions.exog), program.width))
        _write_idle_rows(part.program, part.start.copy(), table)
        effects = booster.standardised(table)[:, ~feeds_back] @ booster.root[WEIGHTS, 1:size][~feeds_back]
        reach += np.abs(effects).sum() * booster.root[UNIT, 1:size]
    return np.where(feeds_back, reach, np.inf)


@jit()
def _write_idle_rows(program: Running, memory: Floats, table: Floats) -> None:
    """The future rows if the series' values are all missing. Columns that do not read the series are exact."""
    for t in range(len(table)):
        write_row(program, memory, t, table[t])
        take_value(program, memory, t, 0.0, True)


@jit(inline=True)
def rewind_path(part: Stepped) -> None:
    """Go back to the end of the series."""
    copy_into(part.memory, part.start)


@jit(inline=True)
def forecast_step(part: Stepped, t: int) -> float:
    """The booster's forecast of step t of the path."""
    write_row(part.program, part.memory, t, part.row)
    return min(max(frozen_forecast(part.booster, part.row), part.lowest), part.highest)


@jit(inline=True)
def take_step(part: Stepped, t: int, value: float) -> None:
    """Move the path past step t."""
    take_value(part.program, part.memory, t, value, False)


class PathBatch:
    """One booster on many paths at once, for a base that draws in NumPy."""

    def __init__(self, part: Stepped, paths: int) -> None:
        self._part = part
        self._memories = np.tile(part.start, (paths, 1))

    def forecast(self, t: int) -> Floats:
        forecasts = np.empty(len(self._memories))
        _forecast_paths(self._part, self._memories, t, forecasts)
        return forecasts.clip(self._part.lowest, self._part.highest)

    def take(self, t: int, values: Floats) -> None:
        _take_values(self._part.program, self._memories, t, values)


@jit()
def _forecast_paths(part: Stepped, memories: Floats, t: int, out: Floats) -> None:
    for path in range(len(out)):
        write_row(part.program, memories[path], t, part.row)
        out[path] = frozen_forecast(part.booster, part.row)


@jit()
def _take_values(program: Running, memories: Floats, t: int, values: Floats) -> None:
    for path in range(len(values)):
        take_value(program, memories[path], t, values[path], False)
