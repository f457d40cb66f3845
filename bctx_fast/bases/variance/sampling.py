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
from bctx_fast.distributions.special import t_mean_size
from bctx_fast.engine.routing import ROOT
from bctx_fast.features.volatility import TO_DEVIATION
from bctx_fast.utils.types import Floats, Ints

# The variance closes at least this share of its gap at each step, in a series this short. Longer ones are trusted more.
_LEAST_REVERSION, _SHORT = 0.02, 400
# The variance reverts to at most this many times the series' mean square.
_MOST_LONG_RUN = 1.5
_THIN = 100.0
_LEAST_FAMILIAR = 16.0
# In deviations of the series.
_MOST_DRIFT = 0.1


class Reversion(NamedTuple):
    """Later steps multiply the weights by `damping`, add `refill` to the constant, and bound the mean."""

    damping: float = 1.0
    refill: float = 0.0
    deviation: float = math.inf
    # The weights say little of variances past any that the series has shown, so those grow slowly.
    familiar: float = math.inf


class VarianceSampler(NamedTuple):
    coefficients: Floats
    counts: Ints
    parent: Ints
    errors: Floats
    location: Floats
    error_mean: float
    error_variance: float
    unit: float
    reversion: Reversion

    @classmethod
    def of(
        cls,
        coefficients: Floats,
        counts: Ints,
        parent: Ints,
        errors: Errors,
        unit: float,
        level: float | None,
        largest: float,
    ) -> "VarianceSampler":
        """`level` is the mean square to revert to, or None to leave the model as it is; `largest`, the largest."""
        reversion = Reversion()
        if level is not None:
            constant, persistence = coefficients[ROOT, 0], coefficients[ROOT, 1:].sum()
            doubt = min(_SHORT / counts[ROOT], 1.0)
            if errors.location:
                # The long-memory averages follow sizes, which thin tails make larger beside the deviation.
                size = TO_DEVIATION * t_mean_size(errors.df) * (1 + errors.skew**2)
                persistence *= max(size**2 / errors.variance, 1.0) ** doubt
            kept = min(
                persistence, 1 - max(_LEAST_REVERSION * doubt, 0.002), max(1 - constant / (_MOST_LONG_RUN * level), 0.0)
            )
            refill = min((persistence - kept) * level, max((1 - kept) * level - constant, 0.0))
            reversion = Reversion(
                float(kept / persistence) if persistence else 1.0,
                float(refill),
                math.sqrt(level),
                max(largest, _LEAST_FAMILIAR * level),
            )
        shape = error_table(errors.df, errors.skew), np.array(errors.location, np.float64), errors.mean, errors.variance
        return cls(coefficients, counts, parent, *shape, unit, reversion)


@draw_value.register(VarianceSampler)
def _draw_value(sampler: VarianceSampler, visit: Visit, row: Floats, score: float) -> tuple[float, float, float]:
    (damping, refill, deviation, familiar), node, size = (
        sampler.reversion,
        visit.seen,
        sampler.coefficients.shape[1] - 1,
    )
    later = visit.step > 0 and deviation < math.inf
    if later:
        node = well_filled(sampler.parent, sampler.counts, node, _THIN)
    variance = peak = 0.0
    for j in range(size):
        variance += sampler.coefficients[node, j + 1] * row[j]
    for j in range(len(sampler.location)):
        peak += sampler.location[j] * row[size + j]
    if later and variance > familiar:
        variance = familiar * (1 + math.log(variance / familiar))
    variance = sampler.coefficients[node, 0] + (damping * variance + refill if later else variance)
    spread = min(math.sqrt(variance / sampler.error_variance), CEILING / max(sampler.unit, 1.0))
    if later and len(sampler.location):
        # The mean was estimated in ordinary times, so it does not grow with the volatility beyond those.
        mean = (peak + spread * sampler.error_mean) * min(1.0, deviation / row[size]) ** 2
        peak = min(max(mean, -_MOST_DRIFT * deviation), _MOST_DRIFT * deviation) - spread * sampler.error_mean
    loc, scale = sampler.unit * peak, sampler.unit * spread
    return loc + scale * error_at(sampler.errors, score), loc, scale
