"""The statistics of simulated paths. Forecasts and backtests both take theirs from here.

Arrays of values have a row for each step and a column for each path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import Family
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import TRIMMED
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints, Parameters

# A path counts as explosive once it lies _FENCE times as far from the median as the share _BULK of the paths do.
_FENCE = 6.0
_BULK = 0.95
# A quantile averages the ranks within this many standard deviations of its own rank, ...
_WINDOW_DEVIATIONS = 2.5
# ... but spans no more than this share of the draws beyond it, where the quantile function curves sharply.
_WINDOW_TAIL_SHARE = 0.25
# Stands for a log density of minus infinity where one must be subtracted.
_LOWEST_LOG_DENSITY = -1e300


class Moments(NamedTuple):
    """The mean and the variance of each step, and by step and path whether the path counted toward them."""

    mean: Floats
    variance: Floats
    included: Bools


def conditional_moments(family: Family, parameters: Parameters, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Each path's mean and variance at each step, given its own past. `parameters` are flat, in the order of `shape`.

    Averaging these in place of the draws removes the last draw's noise (Rao-Blackwellisation).
    """

    def by_step(values: Floats) -> Floats:
        return np.full(shape, values.item()) if values.size == 1 else values.reshape(shape)

    return by_step(family.mean(parameters)), by_step(family.variance(parameters))


def trimmed_moments(values: Floats) -> Moments:
    """The moments of each step without the share TRIMMED of each tail, for draws whose far tails would decide them."""
    low, high = np.quantile(values, [TRIMMED, 1 - TRIMMED], axis=1, keepdims=True, method="nearest")
    inside = (low <= values) & (values <= high)
    return Moments(np.mean(values, axis=1, where=inside), np.var(values, axis=1, where=inside), inside)


def fenced_moments(means: Floats, variances: Floats, least_variance: Callable[[], float]) -> Moments:
    """The moments of each step over the paths that are not explosive.

    Path j has the squared distance d_j = (means_j - median(means))^2 + variances_j, and is explosive where

        d_j > _FENCE^2 * max(quantile(d, _BULK), least_variance()).

    `least_variance` keeps a rare but wide state inside the fence. It is called only if some path may be outside.
    For plain draws, give them as `means`, and zeros as `variances`.
    """
    steps, paths = means.shape
    moments = Moments(np.empty(steps), np.empty(steps), np.ones((steps, paths), bool))
    bulk_rank = int(_BULK * paths)
    in_doubt = np.empty(steps, bool)
    means = np.ascontiguousarray(means, float)
    variances = np.ascontiguousarray(variances, float)
    _unfenced_moments(means, variances, bulk_rank, moments.mean, moments.variance, in_doubt)
    if not in_doubt.any():
        return moments

    means = means[in_doubt]
    median = np.partition(means, paths // 2)[:, paths // 2, None]
    deviations = means - median
    distances = deviations * deviations + variances[in_doubt]
    bulk_distance = np.partition(distances, bulk_rank)[:, bulk_rank, None]
    included = distances <= _FENCE**2 * bulk_distance
    if included.all():
        return moments
    if math.isfinite(least := least_variance()):
        included |= distances <= _FENCE**2 * least
    shift = np.mean(deviations, axis=1, where=included)
    moments.mean[in_doubt] = median[:, 0] + shift
    moments.variance[in_doubt] = np.mean(distances, axis=1, where=included) - shift**2
    moments.included[in_doubt] = included
    return moments


@jit(reorder=True)
def _unfenced_moments(
    means: Floats, variances: Floats, bulk_rank: int, mean: Floats, variance: Floats, in_doubt: Bools
) -> None:
    """Fill in each step's moments over all paths, and whether any path may be explosive.

    A median is within one standard deviation s of the mean m, so a path's squared distance lies between
    max(|means_j - m| - s, 0)^2 + variances_j and (|means_j - m| + s)^2 + variances_j. Most steps are cleared by these
    bounds, which saves finding two order statistics.
    """
    paths = means.shape[1]
    for step in range(len(means)):
        total = 0.0
        for j in range(paths):
            total += means[step, j]
        centre = total / paths

        between = 0.0
        within = 0.0
        for j in range(paths):
            between += (means[step, j] - centre) ** 2
            within += variances[step, j]
        mean[step] = centre
        variance[step] = (between + within) / paths

        spread = math.sqrt(between / paths)
        farthest = 0.0
        for j in range(paths):
            farthest = max(farthest, (abs(means[step, j] - centre) + spread) ** 2 + variances[step, j])
        far_enough = 0
        for j in range(paths):
            nearest = max(abs(means[step, j] - centre) - spread, 0.0) ** 2 + variances[step, j]
            far_enough += _FENCE**2 * nearest >= farthest
        in_doubt[step] = far_enough < paths - bulk_rank


def sample_quantiles(ordered: Floats, levels: Floats, discrete: bool, smooth: bool = True) -> Floats:
    """Quantiles of sorted rows, shape (steps, levels).

    For real values, each is a mean of the order statistics about the rank q (n - 1), with triangular weights, which
    varies less than any one of them. For discrete values it is the order statistic of rank ceil(q n).

    Without `smooth`, the weights span only the two nearest ranks, which is the usual linear interpolation.
    """
    if discrete:
        # The allowance stops rounding from lifting a whole q n to the next rank.
        ranks = np.ceil(levels * ordered.shape[1] - 1e-9).astype(int) - 1
        return ordered[:, np.maximum(ranks, 0)]
    quantiles = np.empty((len(ordered), len(levels)))
    _weighted_quantiles(np.ascontiguousarray(ordered, float), levels, smooth, quantiles)
    return quantiles


@jit(scalar=True)
def _weighted_quantiles(ordered: Floats, levels: Floats, smooth: bool, out: Floats) -> None:
    """out[step, k] = sum_j w_j x_j / sum_j w_j, where w_j = max(half_width - |j - levels[k] (n - 1)|, 0)."""
    paths = ordered.shape[1]
    for k in range(len(levels)):
        rank = levels[k] * (paths - 1)
        beyond = min(levels[k], 1 - levels[k]) * paths
        half_width = 1.0
        if smooth:
            half_width = max(min(_WINDOW_DEVIATIONS * math.sqrt(beyond), _WINDOW_TAIL_SHARE * beyond), 1.0)
        first = max(math.ceil(rank - half_width), 0)
        stop = min(math.floor(rank + half_width) + 1, paths)
        for step in range(len(ordered)):
            # Measured from a value in the window, equal values give exactly that value.
            middle = ordered[step, int(rank + 0.5)]
            total = 0.0
            weights = 0.0
            for j in range(first, stop):
                weight = max(half_width - abs(j - rank), 0.0)
                total += weight * (ordered[step, j] - middle)
                weights += weight
            out[step, k] = middle + total / weights


def tail_means(values: Floats, ordered: Floats, included: Bools, levels: Floats, quantiles: Floats) -> Floats:
    """The mean below each quantile, shape (steps, levels): x_q + mean(min(x - x_q, 0)) / q, over the included paths.

    `ordered` is `values` with each row sorted, and `levels` increase.
    """
    counts = np.full(len(values), values.shape[1])
    if not included.all():
        # Paths that are left out go to the end of their row, past its count.
        trimmed = ~included.all(axis=1)
        ordered = ordered.copy()
        ordered[trimmed] = np.sort(np.where(included[trimmed], values[trimmed], np.inf), axis=1)
        counts = included.sum(axis=1)
    means = np.empty(quantiles.shape)
    _tail_means(np.ascontiguousarray(ordered, float), counts, levels, np.ascontiguousarray(quantiles, float), means)
    return means


@jit(scalar=True)
def _tail_means(ordered: Floats, counts: Ints, levels: Floats, quantiles: Floats, out: Floats) -> None:
    """The kernel of `tail_means`: one pass up the first `counts[step]` values of each row serves all levels."""
    for step in range(len(ordered)):
        # Sums are measured from the median, so that a series far from 0 does not cost them digits.
        base = ordered[step, counts[step] // 2]
        below = 0
        total = 0.0
        for k in range(len(levels)):
            quantile = quantiles[step, k]
            while below < counts[step] and ordered[step, below] < quantile:
                total += ordered[step, below] - base
                below += 1
            shortfall = total - below * (quantile - base)
            out[step, k] = quantile + shortfall / (counts[step] * levels[k])


def floored(values: Floats, never_negative: bool | Bools) -> Floats:
    """Quantiles, means or draws, with 0 in place of a negative one where the series has never been negative."""
    if never_negative is False:
        return values
    return np.where(never_negative, np.maximum(values, 0.0), values)


def floored_tail_mean(mixture: Mixture, q: float) -> Floats:
    """The mean of the lowest share q of max(Y, 0): that of Y, less E[Y; Y <= 0] / q. It is 0 where P(Y <= 0) >= q."""
    below_zero = mixture.compact()._partial_mean(np.zeros(mixture.n))
    means = np.maximum(mixture.tail_mean(q) - below_zero / q, 0.0)
    return np.where(mixture.quantile(q) > 0, means, 0.0)


def log_mean_density(log_densities: Floats) -> Floats:
    """The log of each step's mean density over the paths. NaN, from a path that overflowed, counts as no density."""
    if np.isnan(log_densities).any():
        log_densities = np.fmax(log_densities, -np.inf)
    highest = np.maximum(log_densities.max(axis=1), _LOWEST_LOG_DENSITY)
    with np.errstate(divide="ignore"):
        return highest + np.log(np.exp(log_densities - highest[:, None]).mean(axis=1))
