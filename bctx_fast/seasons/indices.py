"""Seasonal indices from the training values: each is a random walk over the cycles, found by a Kalman smoother."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from bctx_fast.seasons.cycles import Cycle
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats

# The variances tried, over that of the noise: of an index at first, and of its step from one cycle to the next.
_FIRSTS = np.array([0.1, 0.4, 1.5, 6.0, 30.0, 300.0, 1e4])
_STEPS = np.array([0.0, 0.01, 0.04, 0.15, 0.5, 1.5])
_GRID = np.array([(0.0, 0.0), *product(_FIRSTS, _STEPS)])
_MOST_CYCLES = 200
# Neighbouring values are not independent, so their evidence is tempered. Near the ends the trend is only carried on.
_TEMPER, _TRUST_AT_ENDS = 0.7, 0.6


class Indices(NamedTuple):
    """By slot, as of the last cycle."""

    values: Floats
    variances: Floats
    step: float
    # The posterior probability that there is a season at all.
    chance: float
    # For each training row: its index, and that as the other cycles alone tell it.
    smoothed: Floats
    left_out: Floats


def moving_average(values: Floats, period: float) -> Floats:
    """Centred, and NaN where it does not reach."""
    sums = np.append(0.0, np.cumsum(values - values[0]))
    middles, edges = np.arange(len(values)) + 0.5, np.arange(len(sums))
    later, earlier = (np.interp(middles + side * period / 2, edges, sums, np.nan, np.nan) for side in (1, -1))
    return values[0] + (later - earlier) / period


def extended(trend: Floats, period: float) -> Floats:
    """Straight on at both ends."""
    known = np.flatnonzero(~np.isnan(trend))
    first, last, whole = known[0], known[-1], trend.copy()
    reach = max(min(round(period), last - first), 1)
    slopes = (
        (trend[min(first + reach, last)] - trend[first]) / reach,
        (trend[last] - trend[max(last - reach, first)]) / reach,
    )
    whole[:first] = trend[first] - slopes[0] * np.arange(first, 0, -1)
    whole[last + 1 :] = trend[last] + slopes[1] * np.arange(1, len(trend) - last)
    return whole


@jit()
def _filter(
    table: Floats, trust: Floats, first: float, step: float, means: Floats, variances: Floats
) -> tuple[float, float]:
    """Each cell's index from the cycles before it. Returns the summed squared errors and log variances."""
    squares, log_spread, product = 0.0, 0.0, 1.0
    for slot in range(table.shape[1]):
        mean, variance = 0.0, first
        for cycle in range(len(table)):
            means[cycle, slot], variances[cycle, slot] = mean, variance
            if trust[cycle, slot]:
                spread, miss = variance + 1 / trust[cycle, slot], table[cycle, slot] - mean
                squares, product = squares + miss * miss / spread, product * spread
                mean, variance = mean + variance / spread * miss, variance * (1 - variance / spread)
                if product > 1e100:
                    log_spread, product = log_spread + math.log(product), 1.0
            variance += step
    return squares, log_spread + math.log(product)


@jit(heap=True, scalar=True)
def _smooth(table: Floats, trust: Floats, grid: Floats, out: Floats) -> tuple[float, float]:
    """Average over the grid, into `out`: the left-out indices, the smoothed ones, and their mean squares.

    Returns the mean variance of a step, and the chance of a season.
    """
    n, work, scores, best, total = 0, np.empty((2, *table.shape)), np.empty((len(grid), 2)), -math.inf, 0.0
    for seen in trust.flat:
        n += int(seen > 0)
    for j in range(len(grid)):
        squares, log_spread = _filter(table, trust, grid[j, 0], grid[j, 1], work[0], work[1])
        scores[j, 1] = max(squares / n, 1e-200)
        scores[j, 0] = -0.5 * _TEMPER * (n * math.log(scores[j, 1]) + log_spread) - (
            math.log(len(grid) - 1) if j else 0.0
        )
        best = max(best, scores[j, 0])
    weights = scores[:, 0]
    for j in range(len(grid)):
        weights[j] = math.exp(weights[j] - best)
        total += weights[j]
    for j in range(len(grid)):
        weights[j] /= total
    step = 0.0
    for j in range(1, len(grid)):
        step += weights[j] * scores[j, 1] * grid[j, 1]
        if weights[j] < 1e-4:
            continue
        _filter(table, trust, grid[j, 0], grid[j, 1], work[0], work[1])
        for slot in range(table.shape[1]):
            # What the later cycles say, as a precision and a mean times that.
            precision = pull = 0.0
            for cycle in range(len(table) - 1, -1, -1):
                own = precision + 1 / work[1, cycle, slot]
                centre = pull + work[0, cycle, slot] / work[1, cycle, slot]
                seen = trust[cycle, slot]
                smoothed = (centre + seen * table[cycle, slot]) / (own + seen)
                out[0, cycle, slot] += weights[j] * centre / own
                out[1, cycle, slot] += weights[j] * smoothed
                out[2, cycle, slot] += weights[j] * (smoothed**2 + scores[j, 1] / (own + seen))
                fade = 1 / (1 + grid[j, 1] * (precision + seen))
                precision, pull = (precision + seen) * fade, (pull + seen * table[cycle, slot]) * fade
    return step, 1 - weights[0]


def at_places(table: Floats, places: Floats) -> Floats:
    """From a table by cycle and slot."""
    return np.interp(places, np.arange(table.size), table.ravel())


def _blurred(table: Floats, width: float) -> Floats:
    """Without the waves round the cycle that are shorter than a few times this many slots."""
    frequencies = np.fft.rfftfreq(table.shape[-1])
    return np.fft.irfft(np.fft.rfft(table) * np.exp(-0.5 * (2 * np.pi * frequencies * width) ** 4 / 4), table.shape[-1])


def estimate(values: Floats, scored: Bools, cycle: Cycle, places: Floats, blurs: Sequence[float]) -> list[Indices]:
    """One for each blur."""
    places = places - cycle.slots * max(places.min() // cycle.slots, places[-1] // cycle.slots - _MOST_CYCLES)
    trend = moving_average(values, cycle.rows)
    rows, size = scored & (places >= 0), (int(places.max() + 1) // cycle.slots + 1) * cycle.slots
    cells, trusted = np.rint(places[rows]).astype(int), np.where(np.isnan(trend), _TRUST_AT_ENDS, 1.0)[rows]
    counts = np.bincount(cells, minlength=size).clip(1).reshape(-1, cycle.slots)
    trust = np.bincount(cells, trusted, size).reshape(counts.shape) / counts
    table = np.bincount(cells, (values - extended(trend, cycle.rows))[rows], size).reshape(counts.shape) / counts
    step, chance = _smooth(table, trust, _GRID, out := np.zeros((3, *table.shape)))
    # Rows too old for the table have the indices of its first cycle.
    places, variances, found = (
        np.where(places < 0, places % cycle.slots, places),
        (out[2, -1] - out[1, -1] ** 2).clip(0),
        [],
    )
    for blur in blurs:
        left_out, smoothed = _blurred(out[:2], blur) if blur else out[:2]
        own = at_places(smoothed, places), at_places(left_out, places)
        found.append(Indices(smoothed[-1], variances / (1 + 2 * blur), step / (1 + 2 * blur), chance, *own))
    return found
