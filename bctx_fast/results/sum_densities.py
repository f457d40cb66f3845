"""The density of a sum of values that are never negative, from its draws.

Other sums average the last step's density over the paths. Here that is 0 on each path whose earlier steps have passed
the point, and it misses the paths whose last step is 0. Either may be all of them.
"""

import math

import numpy as np

from bctx_fast.results.path_statistics import log_mean_density
from bctx_fast.utils.types import Floats

# The kernel is a t, whose tails keep the density above 0 far from the draws.
_KERNEL_DF = 4
# Silverman's bandwidth is this times the interquartile range, over the fifth root of the number of draws.
_BANDWIDTH_PER_RANGE = 0.9 / 1.349
# Fewer draws than this have no interquartile range to speak of.
_FEWEST_DRAWS = 8


def smoothed_log_density(ordered: Floats, point: float) -> float:
    """A kernel estimate of the log density of sorted positive draws, made on their logs."""
    tiny = np.finfo(float).tiny
    logs = np.log(np.maximum(ordered, tiny))
    log_point = math.log(max(point, tiny))
    n = len(logs)
    bandwidth = max(_BANDWIDTH_PER_RANGE * (logs[3 * n // 4] - logs[n // 4]) / n**0.2, np.finfo(float).eps)
    df = _KERNEL_DF
    log_constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    log_kernels = log_constant - (df + 1) / 2 * np.log1p(((logs - log_point) / bandwidth) ** 2 / df)
    return log_mean_density(log_kernels[None]).item() - math.log(bandwidth) - log_point


def amount_log_density(sums: Floats, point: float, conditional: float) -> float:
    """The log density at a point, from draws of a sum of amounts, some of which may be 0.

    `conditional` is the estimate from the last step's distributions. It stands at 0 and below, where it is right, and
    where too few sums are above 0 to smooth.
    """
    above_zero = np.sort(sums[sums > 0])
    if point <= 0 or len(above_zero) < _FEWEST_DRAWS:
        return conditional
    return math.log(len(above_zero) / len(sums)) + smoothed_log_density(above_zero, point)
