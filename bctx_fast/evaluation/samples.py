"""What a backtest keeps of simulated forecasts: their scores and a grid of quantiles, and never the paths."""

import math

import numpy as np

from bctx_fast.distributions.paths import CHANCES, Ahead
from bctx_fast.evaluation.distributions import Distributions
from bctx_fast.evaluation.run import Forecasts
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

_TAIL = [0.0002, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.0175, 0.025, 0.0375, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4]
LEVELS = np.array([*_TAIL, 0.5, *(1 - level for level in _TAIL[::-1])])
# Columns of a summary. The quantiles follow, and then the mean below each.
MEAN, VARIANCE, LOG_DENSITY, PIT, CRPS, QUANTILES = range(6)
WIDTH = QUANTILES + 2 * len(LEVELS)
# As in a forecast, a path is left out of the moments once it reaches this many times as far as 95% do.
_FENCE = 12.0
_MOST_DENSITIES = 500


@jit(reorder=True)
def _summarise(ranked: Floats, actual: Floats, discrete: bool, out: Floats) -> None:
    n = ranked.shape[1]
    for i in range(len(ranked)):
        x, middle = ranked[i], ranked[i, n // 2]
        reach = _FENCE * max(middle - x[n // 40], x[n - 1 - n // 40] - middle) if not discrete and n >= 40 else math.inf
        reach = reach or math.inf
        count = total = squares = distance = spread = below = 0.0
        for j in range(n):
            apart = x[j] - middle
            kept = 1.0 if abs(apart) <= reach else 0.0
            count, total, squares = count + kept, total + kept * apart, squares + (kept * apart) ** 2
            # Clipped values add nothing far from the actual one, so the score stands while the sums keep their digits.
            near = min(
                max(x[j] - actual[i], -1e3 * reach - abs(middle - actual[i])), 1e3 * reach + abs(middle - actual[i])
            )
            distance, spread, below = distance + abs(near), spread + (2 * j + 1 - n) * near, below + (x[j] <= actual[i])
        out[i, MEAN], out[i, VARIANCE] = middle + total / count, squares / count - (total / count) ** 2
        out[i, PIT], out[i, CRPS] = below / n, distance / n - spread / n**2
        done, beneath = 0, 0.0
        for number in range(len(LEVELS)):
            level = LEVELS[number]
            place = math.ceil(level * n - 1e-9) - 1.0 if discrete else level * (n - 1)
            edge = x[int(place)] + (place - int(place)) * (x[min(int(place) + 1, n - 1)] - x[int(place)])
            for j in range(done, int(level * n)):
                beneath += max(x[j] - middle, -reach)
            done = int(level * n)
            out[i, QUANTILES + number] = edge
            out[i, QUANTILES + len(LEVELS) + number] = middle + (
                beneath + (level * n - done) * max(x[done] - middle, -reach)
            ) / (level * n)


def _log_densities(ahead: Ahead, actual: Floats, with_sum: bool) -> Floats:
    """Means of the conditional densities. Each replicate of the paths is a fair sample, so some are enough."""
    assert ahead.samples is not None and ahead.family is not None and ahead.parameters is not None
    steps = len(ahead.samples)
    if CHANCES in ahead.parameters:
        own = ahead.family.log_density(actual[:steps], {"p": ahead.parameters[CHANCES]})
        return np.append(own, [np.nan] * with_sum)
    width = max(values.shape[1] for values in ahead.parameters.values())
    stride = next((each for each in (8, 4, 2) if width >= each * _MOST_DENSITIES), 1)
    rows, points = [*range(steps), *[-1] * with_sum], np.empty((len(actual), -(-width // stride)))
    points[:] = actual[:, None]
    points[steps:] -= ahead.samples[:-1, :width:stride].sum(axis=0)
    parameters = {
        name: values.ravel() if values.size == 1 else values[rows, ::stride].ravel()
        for name, values in ahead.parameters.items()
    }
    with np.errstate(all="ignore"):
        each = ahead.family.log_density(points.ravel(), parameters).reshape(points.shape)
        peaks = each.max(axis=1).clip(-1e300)
        return peaks + np.log(np.exp(each - peaks[:, None]).mean(axis=1))


def summarise_paths(ahead: Ahead, actual: Floats) -> Floats:
    """A row for each step, and with several steps one for their sum. NaN marks what is not known."""
    with_sum, known = len(actual) > 1, np.where(np.isnan(actual), 0.0, actual)
    out, known = np.full((len(actual) + with_sum, WIDTH), np.nan), np.append(known, known.sum()) if with_sum else known
    if (samples := ahead.samples) is not None:
        ranked = np.vstack((samples, samples.sum(axis=0))) if with_sum and ahead.joint else samples.copy()
        ranked.sort(axis=1)
        _summarise(ranked, known, ahead.family is not None and ahead.family.discrete, out)
    if ahead.parameters:
        out[:, LOG_DENSITY] = _log_densities(ahead, known, with_sum)
    if ahead.mean is not None:
        out[:, MEAN] = np.append(ahead.mean, ahead.mean.sum())[: len(out)]
    return out


class Gridded(Distributions):
    """Between its levels, and past them, a quantile is linear in the normal score."""

    def __init__(self, summaries: Floats, discrete: bool) -> None:
        self._summaries, self.discrete = summaries, discrete

    def _between(self, first: int, levels: Floats) -> Floats:
        from scipy.special import ndtri

        grid, scores = ndtri(LEVELS), ndtri(levels)
        below = (np.searchsorted(grid, scores - 1e-9) - 1).clip(0, len(grid) - 2)
        low, high = (self._summaries[np.arange(len(self._summaries)), first + below + side] for side in (0, 1))
        return (
            high
            if self.discrete and first == QUANTILES
            else low + (scores - grid[below]) / np.diff(grid)[below] * (high - low)
        )

    def quantiles(self, levels: Floats) -> Floats:
        return self._between(QUANTILES, levels)

    def tail_mean(self, q: float) -> Floats:
        return self._between(QUANTILES + len(LEVELS), np.array([[q]]))[0]

    def pit(self, actual: Floats) -> Floats:
        return self._summaries[:, PIT].copy()

    def crps(self, actual: Floats) -> Floats:
        return self._summaries[:, CRPS].copy()


def forecasts_of(summaries: Floats, discrete: bool) -> Forecasts:
    """From one step's summaries, a row for each origin."""
    mean, variance, log_density = (summaries[:, column].copy() for column in (MEAN, VARIANCE, LOG_DENSITY))
    if np.isnan(variance).any():
        return Forecasts(mean)
    return Forecasts(mean, variance, None if np.isnan(log_density).any() else log_density, Gridded(summaries, discrete))
