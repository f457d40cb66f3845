"""The density of a sum of positive levels or of amounts, from its draws alone."""

import math

import numpy as np

from bctx_fast.results.path_statistics import log_mean_density
from bctx_fast.utils.types import Floats

# The density of a sum of exponentials is smoothed by a t kernel, whose tails keep it above 0 far from the paths.
_KERNEL_DF = 4
# Silverman's bandwidth is this times the interquartile range, over the fifth root of the number of draws.
_BANDWIDTH_PER_RANGE = 0.9 / 1.349
# Fewer draws than this have no interquartile range to speak of.
_FEWEST_DRAWS = 8


def smoothed_log_density(ordered: Floats, actual: float) -> float:
    """A kernel estimate of the log density of sorted positive draws, made on their logs.

    The conditional density of a sum is no use for positive levels: it is 0 on each path whose earlier levels have
    passed the target, and that may be all of them.
    """
    tiny = np.finfo(float).tiny
    logs = np.log(np.maximum(ordered, tiny))
    log_actual = math.log(max(actual, tiny))
    n = len(logs)
    bandwidth = max(_BANDWIDTH_PER_RANGE * (logs[3 * n // 4] - logs[n // 4]) / n**0.2, np.finfo(float).eps)
    df = _KERNEL_DF
    log_constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    log_kernels = log_constant - (df + 1) / 2 * np.log1p(((logs - log_actual) / bandwidth) ** 2 / df)
    return log_mean_density(log_kernels[None]).item() - math.log(bandwidth) - log_actual


def amount_log_density(sums: Floats, point: float, conditional: float) -> float:
    """The log density at a point, from draws of a sum of amounts, some of which may be 0.

    `conditional` is the estimate from the last step's distributions. It stands at 0 and below, where it is right, and
    where too few sums are above 0 to smooth. Elsewhere it would miss the paths whose last step is 0.
    """
    above_zero = np.sort(sums[sums > 0])
    if point <= 0 or len(above_zero) < _FEWEST_DRAWS:
        return conditional
    return math.log(len(above_zero) / len(sums)) + smoothed_log_density(above_zero, point)
