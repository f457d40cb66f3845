"""Finding a series' seasons and taking them out, in a way that its changes do not disturb."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.features.wild import winsorised
from bctx_fast.seasons.indices import extrapolated, moving_average
from bctx_fast.seasons.periods import likely_periods, seasonality_score
from bctx_fast.utils.types import Floats, Ints

# With fewer cycles than this, a season cannot be told from a few changes.
LEAST_CYCLES = 3
# Periods are looked for in this many of the latest values, and are at most this long unless the calendar gives them.
_SEARCHED_ROWS = 16_000
_LONGEST = 800
# The normal score that a season's F test must pass. Several periods are tried, each chosen for looking seasonal.
_LEAST_SCORE = 4.5
# The local size of the steps is a mean over one in this many of the rows. It is uneven if it varies by this factor.
_SCALE_WINDOWS = 4
_UNEVEN = 1.5
# The periodogram is padded to this many times the length, to place a period that is no whole number.
_PADDING = 16
# A peak of the periodogram is measured against the mean of this many frequencies on each side.
_NEARBY = 10
# A pattern that is flat for this many rows at a time, on average, is a run of level shifts.
_FLAT_ROWS = 15
# Except at these periods: the day of half-hourly and quarter-hourly rows, and the week of those and of hourly ones.
_CLOCK_PERIODS = (48, 96, 168, 336, 672)
# A season is evident if it explains this share of the steps' variance. The F test misses one that lags predict as well.
_EVIDENT_SHARE = 0.9
# Fewer steps than this can reach that share by chance.
_FEWEST_STEPS = 30
# Steps that differ by less than this, in a series of range 1, differ only by floating-point error.
_LEAST_VARIATION = 1e-10
# A pattern is read between its slots from a curve with this many points to a slot.
_CURVE_POINTS = 32


class Season(NamedTuple):
    """A period in rows, and what it adds to each row."""

    period: float
    effect: Floats


def find_period(values: Floats, from_calendar: Sequence[float]) -> float | None:
    """The best period of a series with no gaps, among the calendar's and those that the values suggest, or None."""
    period = _best_period(values[-_SEARCHED_ROWS:], from_calendar)
    if period is None:
        return None
    is_estimate = period != round(period) and period not in from_calendar
    return _sharpened(values, period) if is_estimate and len(values) > _SEARCHED_ROWS else period


def season_of(values: Floats, period: float, observed: Ints, jumps: Floats | float = 0.0) -> Season:
    """Each slot's mean distance from the moving average, times an amplitude that is linear in that average.

    The amplitude lets a season grow with the level, as most do. It is fitted to the `observed` rows, as the others
    were filled in. `jumps` is a part of the level that is known to move abruptly, and is not smoothed.
    """
    trend = trend_of(values, period, jumps)
    detrended = values - trend
    effect = _repeating_part(detrended, period)
    growth = effect * (trend - trend.mean())
    design = np.column_stack((effect, growth))
    target = effect[observed] + winsorised((detrended - effect)[observed])
    coefficients = np.linalg.lstsq(design[observed], target)[0]
    effect = design @ coefficients
    # Where the amplitude varies much, the first pattern is rough.
    return Season(period, effect + _repeating_part(detrended - effect, period))


def trend_of(values: Floats, period: float, jumps: Floats | float = 0.0) -> Floats:
    """The moving average over one period, extended to both ends, with the `jumps` kept sharp."""
    return jumps + extrapolated(moving_average(values - jumps, period), period)


def _repeating_part(detrended: Floats, period: float) -> Floats:
    """The pattern at each row. With a fractional period rows fall between slots, and it is interpolated there."""
    slots = _slots(len(detrended), period)
    if period == round(period):
        return _pattern(detrended, slots)[slots]
    places = _places(len(detrended), period)
    effect = _interpolated(_pattern(detrended, slots), places)
    # A slot's mean flattens the curve within it. A second pass restores most of that.
    return effect + _interpolated(_pattern(detrended - effect, slots), places)


def _interpolated(pattern: Floats, places: Floats) -> Floats:
    """The sum of harmonics that passes through the pattern, at these places."""
    size = len(pattern)
    harmonics = np.fft.rfft(pattern)
    if size % 2 == 0:
        # A longer inverse transform counts the highest harmonic twice.
        harmonics[-1] /= 2
    curve = _CURVE_POINTS * np.fft.irfft(harmonics, _CURVE_POINTS * size)
    return np.interp(places, np.arange(len(curve)) / _CURVE_POINTS, curve, period=size)


def _places(n: int, period: float) -> Floats:
    """Where each row falls in its cycle, in slots."""
    return np.arange(n, dtype=np.float64) * (round(period) / period)


def _slots(n: int, period: float) -> Ints:
    return np.rint(_places(n, period)).astype(np.int64) % round(period)


def _pattern(detrended: Floats, slots: Ints) -> Floats:
    """Each slot's mean, with values clipped at three robust deviations from its median. The pattern has mean 0."""
    counts = np.bincount(slots)
    ordered = detrended[np.lexsort((detrended, slots))]
    firsts = counts.cumsum() - counts
    medians = (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2
    residuals = detrended - medians[slots]
    bound = 3 * np.quantile(np.abs(residuals), 0.68)
    pattern = medians + np.bincount(slots, residuals.clip(-bound, bound)) / counts
    return pattern - pattern.mean()


def _best_period(values: Floats, from_calendar: Sequence[float]) -> float | None:
    """Of the periods that pass an F test, that with the best AIC. None if there is none, or if it is level shifts."""
    n = len(values)
    if n < 2 * LEAST_CYCLES or np.ptp(np.diff(values)) < _LEAST_VARIATION:
        return None
    periods = {*from_calendar, *likely_periods(values), *_spectral_periods(values)}
    possible = sorted(period for period in periods if 2 <= period <= n / LEAST_CYCLES)
    passed = _significant(values, possible) or _significant(_evened_steps(values), possible)
    passed = passed or _evident(values, possible)
    if not passed:
        return None
    best = min(passed, key=lambda period: _criterion(values, period))
    is_vouched = best in from_calendar or best in _CLOCK_PERIODS
    return best if is_vouched or not _is_level_shifts(values, best) else None


def _significant(values: Floats | None, periods: list[float]) -> list[float]:
    if values is None:
        return []
    return [p for p in periods if seasonality_score(values, round(p), _places(len(values), p)) > _LEAST_SCORE]


def _evident(values: Floats, periods: list[float]) -> list[float]:
    """The periods whose slots explain nearly all the variance of the steps, by the adjusted R squared."""
    steps = winsorised(np.diff(values))
    if len(steps) < _FEWEST_STEPS:
        return []
    evident = []
    for period in periods:
        unexplained = np.var(_less_slot_means(steps, _slots(len(steps), period)), ddof=round(period))
        if unexplained < (1 - _EVIDENT_SHARE) * steps.var():
            evident.append(period)
    return evident


def _evened_steps(values: Floats) -> Floats | None:
    """The steps over their local mean size, or None if that hardly varies.

    Lags can mimic a season that grows, which fixed means for its slots cannot follow. These steps' season is steady.
    """
    steps = winsorised(np.diff(values))
    window = len(steps) / _SCALE_WINDOWS
    scales = moving_average(np.abs(steps), window)
    known = np.flatnonzero(~np.isnan(scales))
    scales = np.interp(np.arange(len(steps)), known, scales[known])
    is_uneven = 0 < _UNEVEN * scales.min() < scales.max()
    return steps / scales if is_uneven else None


def _spectral_periods(values: Floats) -> list[float]:
    """The period at which the periodogram of the steps stands highest above its surroundings, exact and rounded."""
    steps = winsorised(np.diff(values))
    size = 1 << (_PADDING * len(steps)).bit_length() - 1
    power = np.abs(np.fft.rfft(steps - steps.mean(), size)) ** 2
    reach = _NEARBY * _PADDING
    sums = np.append(0.0, power.cumsum())
    lowest = math.ceil(size / min(_LONGEST, len(values) / LEAST_CYCLES))
    frequencies = np.arange(lowest, len(power))
    lower = np.maximum(frequencies - reach, 0)
    upper = np.minimum(frequencies + reach, len(power))
    surroundings = (sums[upper] - sums[lower]) / (upper - lower)
    if not len(frequencies) or not surroundings.all():
        return []
    period = size / float(frequencies[np.argmax(power[frequencies] / surroundings)])
    return [period, round(period)]


def _sharpened(values: Floats, period: float) -> float:
    """A period from the latest values, corrected by the drift of its phase over all of them."""
    steps = winsorised(np.diff(values))
    turned = (steps - steps.mean()) * np.exp(-2j * np.pi * np.arange(len(steps)) / period)
    # Sums over half the searched rows can show any error of frequency that the search may leave.
    run = _SEARCHED_ROWS // 2
    sums = np.add.reduceat(turned, np.arange(0, len(turned), run))
    size = _PADDING**2 * len(sums)
    drift = np.fft.fftfreq(size, run)[np.abs(np.fft.fft(sums, size)).argmax()]
    return float(1 / (1 / period + drift))


def _criterion(values: Floats, period: float) -> float:
    """Hannan and Quinn's criterion for an AR(1) about a mean for each slot. It is lower for a better period."""
    n = len(values)
    slots = _slots(n, period)[1:]
    current = _less_slot_means(values[1:], slots)
    lag = _less_slot_means(values[:-1], slots)
    residuals = current - lag * np.linalg.lstsq(lag[:, None], current)[0]
    # An exact season leaves only rounding, which must not choose among its multiples.
    variance = max(residuals.var(), 1e-12 * values.var())
    parameters = round(period) + (period != round(period))
    return n * math.log(variance) + 2 * parameters * math.log(math.log(n))


def _less_slot_means(values: Floats, slots: Ints) -> Floats:
    return values - (np.bincount(slots, values) / np.bincount(slots).clip(1))[slots]


def _is_level_shifts(values: Floats, period: float) -> bool:
    """Whether the pattern is a few long flat pieces: they have a better BIC than any number of harmonics."""
    size = round(period)
    if size < 2 * _FLAT_ROWS:
        return False
    slots = _slots(len(values), period)
    detrended = values - trend_of(values, period)
    pattern = np.bincount(slots, detrended) / np.bincount(slots)
    noise = max(np.var(detrended - pattern[slots]) * size / (len(values) - size), 1e-12 * pattern.var())
    cost = noise * math.log(size)

    # By Parseval's theorem, from the power that each number of harmonics leaves out.
    power = 2 * np.abs(np.fft.rfft(pattern)[1:]) ** 2 / size
    left_out = power.sum() - power.cumsum()
    by_harmonics = np.min(left_out + 2 * cost * np.arange(1, len(power) + 1))

    # Optimal partitioning. A piece has two parameters: its level and its start.
    sums = np.append(0.0, pattern.cumsum())
    best = np.zeros(size + 1)
    pieces = np.zeros(size + 1, np.int64)
    for stop in range(1, size + 1):
        scores = best[:stop] - (sums[stop] - sums[:stop]) ** 2 / np.arange(stop, 0, -1)
        best[stop] = scores.min() + 2 * cost
        pieces[stop] = pieces[scores.argmin()] + 1
    by_pieces = pattern @ pattern + best[-1]
    # The pattern is a circle, so its first and last pieces may be one.
    return bool(by_pieces < by_harmonics and (pieces[-1] - 1) * _FLAT_ROWS <= size)
