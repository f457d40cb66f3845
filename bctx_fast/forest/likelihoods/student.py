"""The Student t predictive that the bases "ar" and "volatility" share, and its compiled paths."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import Family, StudentT
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Paths, PathStore
from bctx_fast.distributions.scores import error_at, error_table
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program_paths import LANES
from bctx_fast.forest.paths import Stepped, forecast_step, rewind_paths, take_step
from bctx_fast.forest.posterior import Forest
from bctx_fast.forest.stepping import Draws, rewind_block, run_blocks, step_block
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import batches
from bctx_fast.utils import simd
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Parameters


class StudentForest(Forest):
    """The last booster is the log scale of the errors. One before it is the mean, which is otherwise 0."""

    family: Family = StudentT()

    @property
    def _has_mean(self) -> bool:
        return len(self.boosters) > 1

    @property
    def _df(self) -> Floats:
        """An array of one value."""
        return self.boosters[-1].likelihood.nuisance

    def parameters(self, forecasts: list[Floats]) -> Parameters:
        scale = np.exp(forecasts[-1])
        loc = forecasts[0] if self._has_mean else np.zeros(len(scale))
        return {"loc": loc, "scale": scale, "df": self._df.repeat(len(scale))}

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        parts = self.stepped(cursor, request)
        df = self._df.item()
        excess, theta = (0.0, 0.0) if self.gaps is None else (float(cursor.memory[0]), self.gaps.theta)
        if excess > 0:
            # The first error is wider by this factor, and so are the regressors that it moves.
            parts[0].booster.limits[:] *= math.sqrt(1 + excess)
        stepper = StudentStepper(self._has_mean, parts[0], parts[-1], error_table(df), excess, theta, np.zeros(LANES))
        for values, _ in batches(request, noise):
            loc, scale = run_blocks(stepper, values)
            store.add(Paths(values, {"loc": loc, "scale": scale, "df": np.full((1, 1), df)}))


class StudentStepper(NamedTuple):
    has_mean: bool
    mean: Stepped
    log_scale: Stepped
    # The t's quantiles, by normal score.
    errors: Floats
    # After missing values: the first step's excess variance, and theta, as in `GapModel`.
    excess: float
    theta: float
    # What each path's forecast still lacks of the values that were not seen.
    unseen: Floats


@rewind_block.register(StudentStepper)
def _rewind(stepper: StudentStepper) -> None:
    rewind_paths(stepper.log_scale)
    if stepper.has_mean:
        rewind_paths(stepper.mean)


@step_block.register(StudentStepper)
def _step(stepper: StudentStepper, t: int, draws: Draws) -> None:
    """Each value is mean + exp(log scale) * e, where e is the t quantile that matches its normal score.

    After missing values, the first error is wider by sqrt(1 + excess). The share excess / (1 + excess) of it is put
    down to the values that were not seen, and stays in later means, multiplied by theta at each step.
    """
    values, loc, scale, _ = draws
    forecast_step(stepper.log_scale, t)
    for lane in range(0, LANES, WIDTH):
        simd.store(scale, lane, simd.exp(simd.load(stepper.log_scale.forecasts, lane)))
    for lane in range(LANES):
        values[lane] = scale[lane] * error_at(stepper.errors, values[lane])
    take_step(stepper.log_scale, t, values)
    if not stepper.has_mean:
        return

    forecast_step(stepper.mean, t)
    widening = math.sqrt(1 + stepper.excess)
    for lane in range(LANES):
        loc[lane] = stepper.mean.forecasts[lane]
        if t == 0:
            scale[lane] *= widening
            values[lane] *= widening
            stepper.unseen[lane] = values[lane] * stepper.excess / (1 + stepper.excess)
        else:
            stepper.unseen[lane] *= stepper.theta
            loc[lane] += stepper.unseen[lane]
        values[lane] += loc[lane]
    take_step(stepper.mean, t, values)
