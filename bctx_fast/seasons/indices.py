"""Seasonal indices from the training values: each is a random walk over the cycles, found by a Kalman smoother.

The detrended values are laid out in a table (cycles, slots). For each slot, in units of the noise variance:

    index[0]     ~ N(0, first variance)
    index[c + 1] = index[c] + N(0, step variance)
    table[c]     = index[c] + N(0, 1 / weight[c])

A cell of weight 0 is empty. The indices are averaged over a grid of the two variances.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from bctx_fast.features.cycles import Cycle
from bctx_fast.seasons.tuning import TUNING
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats

# A row for each (first variance, step variance). The first row means no season.
_GRID = np.array([(0.0, 0.0), *product(TUNING.first_variances, TUNING.step_variances)])
_FIRST, _STEP = range(2)
# The table holds only this many of the latest cycles.
_MAX_CYCLES = 200
# A point of the grid with less posterior probability than this is not smoothed.
_NEGLIGIBLE = 1e-4


class Indices(NamedTuple):
    """The estimates of one cycle."""

    # (slots,): the indices as of the last cycle, and their variances.
    values: Floats
    variances: Floats
    step_variance: float
    # The posterior probability that there is a season at all.
    chance: float
    # For each training row: its index, and that index as estimated from the other cycles alone.
    smoothed: Floats
    left_out: Floats


class Smoothed(NamedTuple):
    """Posterior moments of the indices. Each is (cycles, slots)."""

    # The mean given every cycle but the cell's own.
    left_out: Floats
    mean: Floats
    mean_square: Floats


def moving_average(values: Floats, period: float) -> Floats:
    """The centred mean over one period, which may be fractional. It is NaN where the window does not fit."""
    sums = np.append(0.0, np.cumsum(values - values[0]))
    edges = np.arange(len(sums))
    middles = np.arange(len(values)) + 0.5
    later = np.interp(middles + period / 2, edges, sums, left=np.nan, right=np.nan)
    earlier = np.interp(middles - period / 2, edges, sums, left=np.nan, right=np.nan)
    return values[0] + (later - earlier) / period


def extrapolated(trend: Floats, period: float) -> Floats:
    """The trend, with the NaN at each end replaced by a line that has the slope of the nearest period."""
    known = np.flatnonzero(~np.isnan(trend))
    first, last = known[0], known[-1]
    span = max(min(round(period), last - first), 1)
    first_slope = (trend[min(first + span, last)] - trend[first]) / span
    last_slope = (trend[last] - trend[max(last - span, first)]) / span
    whole = trend.copy()
    whole[:first] = trend[first] - first_slope * np.arange(first, 0, -1)
    whole[last + 1 :] = trend[last] + last_slope * np.arange(1, len(trend) - last)
    return whole


@jit()
def _filter(
    table: Floats, weights: Floats, first: float, step: float, means: Floats, variances: Floats
) -> tuple[float, float]:
    """The Kalman filter. Writes the mean m and variance V of each cell's index, given the cycles before it.

        e = table - m,   F = V + 1 / weight,   gain = V / F,   m += gain * e,   V = V (1 - gain) + step

    Returns the sums of e^2 / F and of log F.
    """
    squares = log_determinant = 0.0
    # A running product saves a logarithm for each cell.
    determinant = 1.0
    for slot in range(table.shape[1]):
        mean, variance = 0.0, first
        for cycle in range(len(table)):
            means[cycle, slot] = mean
            variances[cycle, slot] = variance
            if weights[cycle, slot]:
                residual = table[cycle, slot] - mean
                residual_variance = variance + 1 / weights[cycle, slot]
                gain = variance / residual_variance
                mean += gain * residual
                variance *= 1 - gain
                squares += residual * residual / residual_variance
                determinant *= residual_variance
                if determinant > 1e100:
                    log_determinant += math.log(determinant)
                    determinant = 1.0
            variance += step
    return squares, log_determinant + math.log(determinant)


@jit(inline=True)
def _add_smoothed(
    table: Floats,
    weights: Floats,
    means: Floats,
    variances: Floats,
    step: float,
    noise: float,
    probability: float,
    out: Smoothed,
) -> None:
    """Add `probability` times the smoothed moments to `out`, from the filter's means and variances.

    This is the two-filter smoother. A backward information filter carries what the later cycles say of an index, as a
    precision and an information (the precision times a mean). Those of the past, the future and the cell add up.
    """
    for slot in range(table.shape[1]):
        later_precision = later_information = 0.0
        for cycle in range(len(table) - 1, -1, -1):
            others_precision = later_precision + 1 / variances[cycle, slot]
            others_information = later_information + means[cycle, slot] / variances[cycle, slot]
            own_precision = weights[cycle, slot]
            own_information = own_precision * table[cycle, slot]
            precision = others_precision + own_precision
            mean = (others_information + own_information) / precision
            out.left_out[cycle, slot] += probability * others_information / others_precision
            out.mean[cycle, slot] += probability * mean
            out.mean_square[cycle, slot] += probability * (mean**2 + noise / precision)

            discount = 1 / (1 + step * (later_precision + own_precision))
            later_precision = (later_precision + own_precision) * discount
            later_information = (later_information + own_information) * discount


@jit(heap=True, scalar=True)
def smooth(table: Floats, weights: Floats, grid: Floats, temper: float, out: Smoothed) -> tuple[float, float]:
    """Average the smoother over the grid, into `out`, which starts as zeros.

    With n cells, and the noise variance at its maximum s2 = sum(e^2 / F) / n, a point of the grid has

        log likelihood = -temper / 2 * (n log s2 + sum(log F))

    The first point, no season, has half of the prior. Returns the mean step variance, and the chance of a season.
    """
    cells = 0
    for weight in weights.flat:
        cells += int(weight > 0)
    means = np.empty(table.shape)
    variances = np.empty(table.shape)
    noises = np.empty(len(grid))
    log_joint = np.empty(len(grid))
    best = -math.inf
    for j in range(len(grid)):
        squares, log_determinant = _filter(table, weights, grid[j, _FIRST], grid[j, _STEP], means, variances)
        noises[j] = max(squares / cells, 1e-200)
        log_joint[j] = -0.5 * temper * (cells * math.log(noises[j]) + log_determinant)
        if j > 0:
            log_joint[j] -= math.log(len(grid) - 1)
        best = max(best, log_joint[j])
    total = 0.0
    for j in range(len(grid)):
        total += math.exp(log_joint[j] - best)

    step_variance = 0.0
    for j in range(1, len(grid)):
        probability = math.exp(log_joint[j] - best) / total
        step_variance += probability * noises[j] * grid[j, _STEP]
        if probability >= _NEGLIGIBLE:
            _filter(table, weights, grid[j, _FIRST], grid[j, _STEP], means, variances)
            _add_smoothed(table, weights, means, variances, grid[j, _STEP], noises[j], probability, out)
    return step_variance, 1 - math.exp(log_joint[0] - best) / total


def _at_places(table: Floats, places: Floats) -> Floats:
    """Interpolate a table (cycles, slots) at places that count slots from its start."""
    return np.interp(places, np.arange(table.size), table.ravel())


def _blurred(table: Floats, width: float) -> Floats:
    """Low-pass filter each cycle, with gain exp(-(2 pi f width)^4 / 8) at f waves a slot."""
    if not width:
        return table
    slots = table.shape[1]
    gains = np.exp(-((2 * np.pi * np.fft.rfftfreq(slots) * width) ** 4) / 8)
    return np.fft.irfft(np.fft.rfft(table) * gains, slots)


def _detrended_table(values: Floats, scored: Bools, cycle: Cycle, places: Floats) -> tuple[Floats, Floats]:
    """The mean detrended value and the mean weight of each cell (cycles, slots). Negative places are left out."""
    trend = moving_average(values, cycle.rows)
    detrended = values - extrapolated(trend, cycle.rows)
    row_weights = np.where(np.isnan(trend), TUNING.weight_at_ends, 1.0)
    used = scored & (places >= 0)
    cells = np.rint(places[used]).astype(int)
    size = (int(places.max() + 1) // cycle.slots + 1) * cycle.slots
    counts = np.bincount(cells, minlength=size).clip(1)
    table = np.bincount(cells, detrended[used], size) / counts
    weights = np.bincount(cells, row_weights[used], size) / counts
    return table.reshape(-1, cycle.slots), weights.reshape(-1, cycle.slots)


def estimate(values: Floats, scored: Bools, cycle: Cycle, places: Floats, blurs: Sequence[float]) -> list[Indices]:
    """The indices of one cycle, once for each blur. `places` says where each row falls, in slots."""
    first_cycle = max(places.min() // cycle.slots, places[-1] // cycle.slots - _MAX_CYCLES)
    places = places - cycle.slots * first_cycle
    table, weights = _detrended_table(values, scored, cycle, places)
    moments = Smoothed(*np.zeros((len(Smoothed._fields), *table.shape)))
    step_variance, chance = smooth(table, weights, _GRID, TUNING.index_temper, moments)
    variances = (moments.mean_square[-1] - moments.mean[-1] ** 2).clip(0)
    # Rows too old for the table have the indices of its first cycle.
    places = np.where(places < 0, places % cycle.slots, places)

    found = []
    for blur in blurs:
        mean = _blurred(moments.mean, blur)
        slots_averaged = 1 + 2 * blur
        indices = Indices(
            values=mean[-1],
            variances=variances / slots_averaged,
            step_variance=step_variance / slots_averaged,
            chance=chance,
            smoothed=_at_places(mean, places),
            left_out=_at_places(_blurred(moments.left_out, blur), places),
        )
        found.append(indices)
    return found
