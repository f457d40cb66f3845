"""The pooled volatility forest as one series sees it: the forest's scale, with that series' mean, skew and tails."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.distributions.scores import error_at, error_table
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program_paths import LANES
from bctx_fast.forest.likelihoods.scale import VolatilityForest
from bctx_fast.forest.paths import Stepped, forecast_step, rewind_paths, take_step
from bctx_fast.forest.stepping import Draws, rewind_block, run_blocks, step_block
from bctx_fast.pooled.shape import SKEW, TAIL, mode_and_scale, take_return
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import batches, copy_into
from bctx_fast.utils.types import Floats

# Paths draw from a table of quantiles, which takes milliseconds to make. So 1 / df and the skew are rounded to this,
# which moves a 1% quantile by less than half a per cent.
_TABLE_STEP = 0.005
# A panel needs many more tables than the cache of `error_table` holds.
_tabulated = lru_cache(maxsize=1024)(error_table.__wrapped__)


class SkewedVolatilityForest(VolatilityForest):
    """Its cursor's own memory is the series' row of states in `shape.py`."""

    kind = "skewed volatility forest"

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        """Draw paths on which the mean and the scale follow the returns, and the df and the skew stand still."""
        (log_scale,) = self.stepped(cursor, request)
        state = cursor.memory.copy()
        state[[TAIL, SKEW]] = np.round(state[[TAIL, SKEW]] / _TABLE_STEP) * _TABLE_STEP
        df = float(1 / state[TAIL])
        skew = float(state[SKEW])
        pooled_tail = 1 / self.boosters[0].likelihood.settings()["df"]
        stepper = SkewedStepper(log_scale, pooled_tail, state, np.empty((LANES, len(state))), _tabulated(df, skew))
        constants = {"df": np.full((1, 1), df), "skew": np.full((1, 1), skew)}
        for values, _ in batches(request, noise):
            loc, scale = run_blocks(stepper, values)
            store.add(Paths(values, {"loc": loc, "scale": scale} | constants))


class SkewedStepper(NamedTuple):
    """All that `step_block` needs to draw one series' returns."""

    log_scale: Stepped
    pooled_tail: float
    # The series' state at its end, and on each path of a block.
    start: Floats
    states: Floats
    # The skewed t's quantiles, by normal score.
    errors: Floats


@rewind_block.register(SkewedStepper)
def _rewind(stepper: SkewedStepper) -> None:
    rewind_paths(stepper.log_scale)
    for lane in range(LANES):
        copy_into(stepper.states[lane], stepper.start)


@step_block.register(SkewedStepper)
def _step(stepper: SkewedStepper, t: int, draws: Draws) -> None:
    forecast_step(stepper.log_scale, t)
    for lane in range(LANES):
        state = stepper.states[lane]
        mode, scale = mode_and_scale(stepper.pooled_tail, state, stepper.log_scale.forecasts[lane])
        draws.values[lane] = mode + scale * error_at(stepper.errors, draws.values[lane])
        draws.loc[lane] = mode
        draws.scale[lane] = scale
        take_return(state, draws.values[lane])
    take_step(stepper.log_scale, t, draws.values)
