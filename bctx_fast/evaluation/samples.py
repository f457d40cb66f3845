"""What a backtest keeps of simulated forecasts: their scores and a grid of quantiles, and never the paths.

The statistics are those of a `Forecast`, from `results/path_statistics.py`. Two cheaper estimates are used, as a
backtest pays for each at every origin: densities come from a subsample of the paths, and moments come from the draws
where the family's own are costly to evaluate.
"""

import math
from collections.abc import Callable

import numpy as np

from bctx_fast.distributions.families import Family
from bctx_fast.distributions.paths import MEAN_PROBABILITIES, Ahead
from bctx_fast.distributions.ticks import nearest_ticks
from bctx_fast.evaluation.atoms import matched_on_grid
from bctx_fast.evaluation.distributions import Distributions
from bctx_fast.evaluation.records import Forecasts
from bctx_fast.results.path_statistics import (
    Moments,
    conditional_moments,
    fenced_moments,
    floored,
    log_mean_density,
    sample_quantiles,
    tail_means,
    trimmed_moments,
)
from bctx_fast.results.smoothing import amount_log_density
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Parameters

_TAIL = [0.0002, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.0175, 0.025, 0.0375, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4]
LEVELS = np.array([*_TAIL, 0.5, *(1 - level for level in reversed(_TAIL))])
# The columns of a summary: five figures, the quantile at each level, and the mean below each quantile.
MEAN, VARIANCE, LOG_DENSITY, PIT, CRPS, QUANTILES = range(6)
TAIL_MEANS = QUANTILES + len(LEVELS)
WIDTH = TAIL_MEANS + len(LEVELS)

# A density is averaged over at least this many paths. Each stride picks whole replicates, which are fair samples.
_DENSITY_PATHS = 500
_DENSITY_STRIDES = (8, 4, 2)
# The CRPS clips draws at this many half-widths of the central 95%, so that one overflowing path cannot decide it.
_CRPS_CLIP = 12_000.0
# One draw in this many lies in each tail outside the central 95%.
_ONE_IN_TAIL = 40


def summarise_paths(
    ahead: Ahead, actual: Floats, least_variance: Callable[[], float] | None = None, calibrated: bool = False
) -> Floats:
    """Summarise one origin's forecast: a row for each step, and with several steps a last one for their sum.

    Rows have WIDTH columns, and NaN marks what is not known. `least_variance` is as in `fenced_moments`; by default
    it is the first step's largest squared deviation, as that step cannot have exploded. `calibrated` says that the
    draws do not follow their conditional distributions.
    """
    steps = len(actual)
    targets = with_sum(np.where(np.isnan(actual), 0.0, actual))
    summary = np.full((len(targets), WIDTH), np.nan)

    if ahead.parameters and MEAN_PROBABILITIES in ahead.parameters:
        assert ahead.family is not None
        _summarise_symbols(ahead.family, ahead.parameters[MEAN_PROBABILITIES], targets[:steps], summary[:steps])
        return summary
    if ahead.samples is not None:
        _summarise_draws(ahead, targets, least_variance, calibrated, summary)
    if ahead.parameters:
        summary[:, LOG_DENSITY] = _log_densities(ahead, targets)
    if ahead.mean is not None:
        summary[:steps, MEAN] = ahead.mean
        summary[steps:, MEAN] = ahead.mean.sum()
    return summary


def with_sum(values: Floats) -> Floats:
    """The steps, which are along the first axis, and then their sum if there are several."""
    return np.concatenate((values, values.sum(axis=0, keepdims=True))) if len(values) > 1 else values


def _summarise_draws(
    ahead: Ahead, targets: Floats, least_variance: Callable[[], float] | None, calibrated: bool, summary: Floats
) -> None:
    """Fill in all but the log densities. The row of the sum is left as it is unless the draws are joint paths."""
    assert ahead.samples is not None
    values = drawn = with_sum(ahead.samples) if ahead.joint else ahead.samples
    if ahead.never_negative and ahead.samples.min() < 0:
        values = with_sum(floored(ahead.samples, True))
    tick = ahead.family.tick(ahead.parameters) if ahead.family is not None and ahead.parameters else None
    values = matched_on_grid(values, targets[: len(values), None], tick)
    ordered = np.ascontiguousarray(np.sort(values, axis=1))
    if ahead.family is not None and ahead.family.has_trimmed_moments:
        moments = moments_without_tails(drawn)
    else:
        means, variances = _path_moments(ahead, drawn, calibrated)
        moments = fenced_moments(means, variances, least_variance or (lambda: widest_squared_deviation(ordered[0])))
    fill_from_values(values, ordered, moments, ahead.family, targets, summary[: len(values)])
    if tick is not None:
        # A target off the grid has the probability of the nearest tick, and so its PIT value too.
        summary[:, PIT] = np.mean(nearest_ticks(values, tick) <= nearest_ticks(targets, tick)[:, None], axis=1)


def moments_without_tails(values: Floats) -> Moments:
    """`trimmed_moments`. All paths still count toward the mean of a tail."""
    return trimmed_moments(values)._replace(included=np.ones(values.shape, bool))


def widest_squared_deviation(draws: Floats) -> float:
    return float(np.max((draws - np.median(draws)) ** 2))


def fill_from_values(
    values: Floats, ordered: Floats, moments: Moments, family: Family | None, targets: Floats, summary: Floats
) -> None:
    """Fill in all but the log densities, from a row of draws for each target. `ordered` has each row sorted."""
    discrete = family is not None and family.discrete
    # Draws from no known family, such as a historical window, are the distribution itself, with no noise to smooth.
    quantiles = sample_quantiles(ordered, LEVELS, discrete, smooth=family is not None)
    summary[:, MEAN] = moments.mean
    summary[:, VARIANCE] = moments.variance
    summary[:, QUANTILES:TAIL_MEANS] = quantiles
    summary[:, TAIL_MEANS:] = tail_means(values, ordered, moments.included, LEVELS, quantiles)
    _score_draws(ordered, targets, discrete, summary)


def _paths_with_conditionals(ahead: Ahead) -> int:
    return max((values.shape[1] for values in (ahead.parameters or {}).values()), default=0)


def _has_conditional_moments(ahead: Ahead) -> bool:
    if ahead.family is None or ahead.samples is None:
        return False
    return ahead.family.has_cheap_moments and _paths_with_conditionals(ahead) == ahead.samples.shape[1]


def _path_moments(ahead: Ahead, values: Floats, calibrated: bool) -> tuple[Floats, Floats]:
    """The mean and the variance of each of `values` given its path's earlier steps, or else the draw itself and 0.

    `values` are the paths, and perhaps their sums. Given its earlier steps, a sum is its last value plus a constant.
    """
    if calibrated or not _has_conditional_moments(ahead):
        return values, np.zeros(values.shape)
    assert ahead.samples is not None and ahead.family is not None and ahead.parameters is not None
    parameters = {name: table.ravel() for name, table in ahead.parameters.items()}
    means, variances = conditional_moments(ahead.family, parameters, ahead.samples.shape)
    if len(values) == len(means):
        return means, variances
    sum_means = means[-1] + ahead.samples[:-1].sum(axis=0)
    return np.vstack((means, sum_means)), np.vstack((variances, variances[-1]))


def running_sum_moments(ahead: Ahead, values: Floats, calibrated: bool) -> tuple[Floats, Floats]:
    """As `_path_moments`, for `values` that add up the paths' steps from some start, and then for the sum of those."""
    assert ahead.samples is not None
    draws = with_sum(ahead.samples)
    means, variances = _path_moments(ahead, draws, calibrated)
    return values + (means - draws), variances


@jit(reorder=True)
def _score_draws(ordered: Floats, actual: Floats, discrete: bool, summary: Floats) -> None:
    """Fill in the PIT value and the CRPS of each row of n sorted draws x, at its actual value y.

    CRPS = E|X - y| - E|X - X'| / 2 = sum_j |x_j - y| / n - sum_j (2 j + 1 - n) (x_j - y) / n^2, with j from 0.
    """
    n = ordered.shape[1]
    for row in range(len(ordered)):
        x = ordered[row]
        median = x[n // 2]
        half_width = max(median - x[n // _ONE_IN_TAIL], x[n - 1 - n // _ONE_IN_TAIL] - median)
        limit = math.inf
        if half_width > 0 and n >= _ONE_IN_TAIL and not discrete:
            limit = _CRPS_CLIP * half_width + abs(median - actual[row])

        distance = 0.0
        spread = 0.0
        below = 0.0
        for j in range(n):
            error = min(max(x[j] - actual[row], -limit), limit)
            distance += abs(error)
            spread += (2 * j + 1 - n) * error
            below += x[j] <= actual[row]
        summary[row, PIT] = below / n
        summary[row, CRPS] = distance / n - spread / n**2


def density_paths(ahead: Ahead, targets: int) -> tuple[Ints, slice, Parameters]:
    """What densities are averaged over: the step of each target, the paths, and their flat parameters there.

    A target past the last step is the sum, which takes the last step's distribution.
    """
    assert ahead.samples is not None and ahead.parameters is not None
    paths = _paths_with_conditionals(ahead)
    stride = next((stride for stride in _DENSITY_STRIDES if paths >= stride * _DENSITY_PATHS), 1)
    rows = np.minimum(np.arange(targets), len(ahead.samples) - 1)
    parameters = {
        name: values.ravel() if values.size == 1 else values[rows, ::stride].ravel()
        for name, values in ahead.parameters.items()
    }
    return rows, slice(0, paths, stride), parameters


def _log_densities(ahead: Ahead, targets: Floats) -> Floats:
    """The log of the paths' mean conditional density at each target. A target past the last step is the sum."""
    assert ahead.samples is not None and ahead.family is not None
    _, paths, parameters = density_paths(ahead, len(targets))
    # The sum's density is the last step's, at the target less each path's earlier steps.
    earlier_steps = ahead.samples[:-1, paths]
    points = targets[:, None].repeat(earlier_steps.shape[1], axis=1)
    points[len(ahead.samples) :] -= earlier_steps.sum(axis=0)
    quick = ahead.family.quick_log_mean_density(points, parameters)
    if quick is not None:
        return quick
    with np.errstate(all="ignore"):
        log_densities = log_mean_density(ahead.family.log_density(points.ravel(), parameters).reshape(points.shape))
    if ahead.family.has_smoothed_sums and len(targets) > len(ahead.samples):
        log_densities[-1] = amount_log_density(ahead.samples.sum(axis=0), targets[-1], log_densities[-1])
    return log_densities


def _summarise_symbols(family: Family, probabilities: Floats, actual: Floats, summary: Floats) -> None:
    """Fill in each step from its probabilities, shape (steps, symbols), as a `SymbolForecast` does."""
    parameters = {"p": probabilities}
    summary[:, MEAN] = family.mean(parameters)
    summary[:, VARIANCE] = family.variance(parameters)
    summary[:, LOG_DENSITY] = family.log_density(actual, parameters)
    summary[:, PIT] = family.cdf(actual, parameters)

    support: Floats = family.support  # type: ignore[attr-defined]
    cdf = probabilities.cumsum(axis=1)[:, :-1]
    summary[:, CRPS] = (cdf - (actual[:, None] <= support[:-1])) ** 2 @ np.diff(support)

    # Column k is E[max(support[k] - X, 0)], the integral of the CDF up to support[k].
    shortfalls = np.zeros(probabilities.shape)
    np.cumsum(cdf * np.diff(support), axis=1, out=shortfalls[:, 1:])
    symbols = np.sum(cdf[:, None, :] < LEVELS[:, None], axis=2)
    summary[:, QUANTILES:TAIL_MEANS] = support[symbols]
    summary[:, TAIL_MEANS:] = support[symbols] - np.take_along_axis(shortfalls, symbols, axis=1) / LEVELS


class Gridded(Distributions):
    """Distributions known by their summaries, shape (forecasts, WIDTH).

    Between the grid's levels, and past them, a quantile is linear in the normal score of its level.
    """

    def __init__(self, summaries: Floats, discrete: bool) -> None:
        self._summaries = summaries
        self.discrete = discrete

    def _interpolated(self, first_column: int, levels: Floats, round_up: bool = False) -> Floats:
        from scipy.special import ndtri

        grid = ndtri(LEVELS)
        scores = ndtri(levels)
        # With the allowance, a level on the grid is the upper end of its interval however it was rounded.
        below = (np.searchsorted(grid, scores - 1e-9) - 1).clip(0, len(grid) - 2)
        forecasts = np.arange(len(self._summaries))
        low = self._summaries[forecasts, first_column + below]
        high = self._summaries[forecasts, first_column + below + 1]
        if round_up:
            return high
        # Measured from the upper end, a level on the grid is exact even if the quantile below it has overflowed.
        return high + (scores - grid[below + 1]) / np.diff(grid)[below] * (high - low)

    def quantiles(self, levels: Floats) -> Floats:
        return self._interpolated(QUANTILES, levels, round_up=self.discrete)

    def tail_mean(self, q: float) -> Floats:
        return self._interpolated(TAIL_MEANS, np.array([[q]]))[0]

    def pit(self, actual: Floats) -> Floats:
        return self._summaries[:, PIT].copy()

    def crps(self, actual: Floats) -> Floats:
        return self._summaries[:, CRPS].copy()


def forecasts_of(summaries: Floats, discrete: bool) -> Forecasts:
    """The forecasts of one step, from its summaries: a row for each origin."""
    mean = summaries[:, MEAN].copy()
    variance = summaries[:, VARIANCE].copy()
    log_density = summaries[:, LOG_DENSITY].copy()
    if np.isnan(variance).any():
        return Forecasts(mean)
    has_density = not np.isnan(log_density).any()
    return Forecasts(mean, variance, log_density if has_density else None, Gridded(summaries, discrete))
