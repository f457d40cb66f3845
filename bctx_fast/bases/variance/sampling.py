"""One step of a simulated path of returns. Each path keeps one tree, with its nodes' estimates.

The first step is drawn exactly. After it the variance must revert, whatever a short series has made of the weights,
and the mean may not follow a crash.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.base import Visit, draw_value, well_filled
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.distributions.paths import CEILING
from bctx_fast.distributions.scores import error_at, error_table
from bctx_fast.distributions.special import t_mean_abs
from bctx_fast.features.volatility import TO_DEVIATION
from bctx_fast.utils.types import Floats, Ints

# In a series of up to `_SHORT` rows the variance closes at least this share of its gap at each step.
_REVERSION_IF_SHORT = 0.02
_SHORT = 400
# Longer series are trusted more, down to this share.
_LEAST_REVERSION = 0.002
# The variance reverts to at most this many times the series' mean square.
_MOST_LONG_RUN = 1.5
# After the first step, a node with fewer rows than this leaves the draw to an ancestor.
THIN = 100.0
# Variances up to this many times the mean square count as seen, even in a calm series.
_LEAST_FAMILIAR = 16.0
# The bound on the mean of later steps, in deviations of the series.
MOST_DRIFT = 0.1


class Reversion(NamedTuple):
    """Later steps multiply the weights by `damping`, add `refill` to the constant, and bound the mean.

    The defaults leave the model as it was estimated.
    """

    damping: float = 1.0
    refill: float = 0.0
    # The deviation of the series.
    deviation: float = math.inf
    # The weights say little of variances past any that the series has shown, so those grow slowly.
    familiar: float = math.inf

    @classmethod
    def of(cls, root: Floats, rows: int, errors: Errors, mean_square: float, largest_square: float) -> "Reversion":
        """What makes the variance revert, judged by the coefficients of the root and its number of rows.

        With constant c and persistence p, the sum of the weights, the long-run variance is c / (1 - p). The damping
        lowers p until that is near enough to the mean square. The refill gives back what it takes at the mean square,
        but never lifts the long-run variance above that.
        """
        constant = root[0]
        persistence = root[1:].sum()
        shortness = min(_SHORT / rows, 1.0)
        if errors.location:
            # The long-memory EWMAs follow absolute values, which thin tails make larger beside the deviation.
            absolute = TO_DEVIATION * t_mean_abs(errors.df) * (1 + errors.skew**2)
            persistence *= max(absolute**2 / errors.variance, 1.0) ** shortness
        most_for_reversion = 1 - max(_REVERSION_IF_SHORT * shortness, _LEAST_REVERSION)
        most_for_long_run = max(1 - constant / (_MOST_LONG_RUN * mean_square), 0.0)
        kept = min(persistence, most_for_reversion, most_for_long_run)
        taken = (persistence - kept) * mean_square
        room = max((1 - kept) * mean_square - constant, 0.0)
        return cls(
            damping=float(kept / persistence) if persistence else 1.0,
            refill=float(min(taken, room)),
            deviation=math.sqrt(mean_square),
            familiar=max(largest_square, _LEAST_FAMILIAR * mean_square),
        )


class VarianceSampler(NamedTuple):
    """What `draw_value` needs of a `VarianceBase`."""

    # By node.
    coefficients: Floats
    counts: Ints
    parent: Ints
    # The table of `error_at`, from normal scores to errors.
    errors: Floats
    location: Floats
    error_mean: float
    error_variance: float
    unit: float
    reversion: Reversion

    @classmethod
    def of(
        cls, coefficients: Floats, counts: Ints, parent: Ints, errors: Errors, unit: float, reversion: Reversion
    ) -> "VarianceSampler":
        table = error_table(errors.df, errors.skew)
        location = np.array(errors.location, np.float64)
        return cls(coefficients, counts, parent, table, location, errors.mean, errors.variance, unit, reversion)


@draw_value.register(VarianceSampler)
def _draw_value(sampler: VarianceSampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    """The return with this normal score, and the mode and the scale of its distribution.

    `row` has the regressors of the variance and then the locators, the first of which is recent volatility.
    """
    damping, refill, deviation, familiar = sampler.reversion
    size = sampler.coefficients.shape[1] - 1
    reverts = visit.step > 0 and deviation < math.inf
    node = visit.seen
    if reverts:
        node = well_filled(sampler.parent, sampler.counts, node, THIN)

    variance = 0.0
    for j in range(size):
        variance += sampler.coefficients[node, j + 1] * row[j]
    if reverts:
        if variance > familiar:
            variance = familiar * (1 + math.log(variance / familiar))
        variance = damping * variance + refill
    variance += sampler.coefficients[node, 0]
    spread = min(math.sqrt(variance / sampler.error_variance), CEILING / max(sampler.unit, 1.0))

    mode = 0.0
    for j in range(len(sampler.location)):
        mode += sampler.location[j] * row[size + j]
    if reverts and len(sampler.location):
        # The mean was estimated in ordinary times, so it does not grow with the volatility beyond those.
        mode_to_mean = spread * sampler.error_mean
        mean = (mode + mode_to_mean) * min(1.0, deviation / row[size]) ** 2
        bound = MOST_DRIFT * deviation
        mode = min(max(mean, -bound), bound) - mode_to_mean

    loc = sampler.unit * mode
    scale = sampler.unit * spread
    return loc + scale * error_at(sampler.errors, score), loc, scale
