"""The loop of a forest's compiled paths. A base's stepper says how one step of a block of paths is drawn."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.features.program_paths import LANES
from bctx_fast.forest.paths import forecast_step, rewind_paths
from bctx_fast.posterior.simulation import copy_into
from bctx_fast.utils.jit import dispatched, jit
from bctx_fast.utils.types import Floats


class Draws(NamedTuple):
    """One step of a block of paths. `values` comes in as standard normal scores."""

    values: Floats
    # What each value was drawn with.
    loc: Floats
    scale: Floats
    # The lanes past this many are padding.
    paths: int


@dispatched
def rewind_block(stepper: Any) -> None:
    """Start a block of paths at the end of the series."""


@dispatched
def step_block(stepper: Any, t: int, draws: Draws) -> None:
    """Draw step t of each path of the block, and move past it."""


def run_blocks(stepper: Any, scores: Floats) -> tuple[Floats, Floats]:
    """Turn scores of shape (horizon, paths) into values, in place. Returns their loc and scale."""
    loc = np.empty_like(scores)
    scale = np.empty_like(scores)
    _run_blocks(stepper, scores, loc, scale, np.zeros((3, LANES)))
    return loc, scale


@jit(scalar=True)
def _run_blocks(stepper: Any, values: Floats, loc: Floats, scale: Floats, room: Floats) -> None:
    for first in range(0, values.shape[1], LANES):
        count = min(LANES, values.shape[1] - first)
        draws = Draws(room[0], room[1], room[2], count)
        rewind_block(stepper)
        for t in range(len(values)):
            for lane in range(LANES):
                draws.values[lane] = values[t, first + min(lane, count - 1)]
            step_block(stepper, t, draws)
            copy_into(values[t, first:], draws.values[:count])
            copy_into(loc[t, first:], draws.loc[:count])
            copy_into(scale[t, first:], draws.scale[:count])


@dispatched
def draw_block(stepper: Any, t: int, values: Floats) -> None:
    """Turn one step's scores into values, in place, and move past them. `stepper.parts` have made their forecasts."""


def run_boosters(stepper: Any, scores: Floats) -> Floats:
    """As `run_blocks`, for a family with any parameters. Returns the forecasts, shape (boosters, horizon, paths)."""
    forecasts = np.empty((len(stepper.parts), *scores.shape))
    _run_boosters(stepper, scores, forecasts, np.zeros(LANES))
    return forecasts


@jit(scalar=True)
def _run_boosters(stepper: Any, values: Floats, forecasts: Floats, block: Floats) -> None:
    for first in range(0, values.shape[1], LANES):
        count = min(LANES, values.shape[1] - first)
        for part in stepper.parts:
            rewind_paths(part)
        for t in range(len(values)):
            for number in range(len(stepper.parts)):
                part = stepper.parts[number]
                forecast_step(part, t)
                copy_into(forecasts[number, t, first:], part.forecasts[:count])
            for lane in range(LANES):
                block[lane] = values[t, first + min(lane, count - 1)]
            draw_block(stepper, t, block)
            copy_into(values[t, first:], block[:count])
