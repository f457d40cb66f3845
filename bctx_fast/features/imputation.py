"""Imputing a missing value, which then serves as a lag and a symbol but is never scored.

The rule reads only the values observed just before, so it is the same for every candidate of a search, and however
the series is cut into updates or shards.
"""

import math
from typing import Any

import numpy as np

from bctx_fast.data.series import Observed, as_vector
from bctx_fast.features.ewma import next_average, next_weight
from bctx_fast.features.wild import LEAST_STEPS
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

# The number of last values that the rule reads.
WINDOW = 256
_PERIODS = (2, 3, 4, 5, 6, 7, 12, 24, 48, 52)
# A period is used once it cuts the squared error to this share,
_CLEAR_GAIN = 0.6
# and a longer one once it cuts that of a shorter one to this share.
_GAIN_OVER_SHORTER = 0.9
# A period is judged on at least this many seasonal differences, and on at least one cycle of them.
_LEAST_DIFFERENCES = 12
# Least squares takes a random walk's slope for a little less than 1. So from n pairs, a slope above 1 - 12 / (n + 1)
# counts as 1, if it is also above 0.7.
_UNIT_ROOT_MARGIN = 12
_LEAST_UNIT_ROOT = 0.7
# The decay of the EWMA of squared residuals that is an imputed value's variance.
_DECAY = 0.93
# A variance of 0 marks an observed value, so an imputed one has at least this.
LEAST_VARIANCE = 1e-300
# A missing symbol takes the commonest of this many last ones.
_MODE_CANDIDATES = 16
# A step is wild from this many times the mean absolute step, which leaves out those over the second multiple of itself.
_WILD_STEP = 40
_TRIMMED_FROM = 4
# A one-off lasts at most this many values. A window may have one, and one more for each of the second number of rows.
_LONGEST_ONE_OFF = 2
_ROWS_PER_ONE_OFF = 100
# Up to this many missing values running may be a market's holiday, over which a price makes a single move.
_LONGEST_HOLIDAY = 7


def filled(recent: Floats, values: Floats, discrete: bool) -> tuple[Floats, Floats]:
    """`values` with each NaN imputed, and the variance of each value (0 if it was observed).

    `recent` came just before, with its own NaN.
    """
    imputed = values.copy()
    variances = np.zeros(len(values))
    _impute(np.concatenate((recent, values)), discrete, imputed, variances, np.empty(WINDOW))
    imputed.flags.writeable = False
    return imputed, variances


def bridged(recent: Floats, changes: Floats, ends_gap: Bools) -> Floats:
    """The changes, with those that span a gap made comparable with one step's. `recent` came just before.

    A change over a holiday stays whole. Where changes are clearly predictable, as a meter's are, it loses those imputed
    in the gap. Over a longer gap of n steps, its unexpected part is divided by sqrt(n), as a random walk's would be.
    """
    series = np.concatenate((recent, changes))
    _bridge(series, len(recent) + np.flatnonzero(ends_gap), np.empty(WINDOW))
    return series[len(recent) :]


def next_bridge(recent: Floats) -> tuple[float, float]:
    """The inverse of `bridged` for the change after `recent`, which ends in a gap: whole = offset + stretch * bridged.

    Returns the offset and the stretch.
    """
    blanks = int(np.isnan(recent[::-1]).argmin())
    stretch = math.sqrt(blanks + 1) if blanks > _LONGEST_HOLIDAY else 1.0
    bridged_zero = bridged(recent, np.zeros(1), np.ones(1, bool)).item()
    return -stretch * bridged_zero, stretch


def latest(recent: Floats, values: Floats) -> Floats:
    """The window that ends at the last observed value, and any missing ones since."""
    if not math.isnan(values[-1]):
        return np.concatenate((recent, values[-WINDOW:]))[-WINDOW:]
    series = np.concatenate((recent, values))
    missing_since = int(np.isnan(series[::-1]).argmin())
    return series[-(WINDOW + missing_since) :].copy()


def carried_forward(table: Floats, before: Floats | None) -> Floats:
    """Each NaN takes the last value above it, then that of `before`, and failing those 0."""
    first = np.zeros(table.shape[1:]) if before is None else before
    joined = np.concatenate((np.reshape(first, (1, *table.shape[1:])), table))
    rows = np.expand_dims(np.arange(len(joined)), tuple(range(1, joined.ndim)))
    last_known = np.maximum.accumulate(np.where(np.isnan(joined), 0, rows))
    return np.take_along_axis(joined, last_known, 0)[1:]


def with_absent_rows(data: Observed, counts: Ints, labels: Any) -> Observed:
    """The rows, with counts[i] rows of NaN put before row i. `labels` are those of the rows put in."""
    places = np.arange(len(counts)) + counts.cumsum()
    absent = np.ones(places[-1] + 1, bool)
    absent[places] = False

    def spread(column: Floats) -> Floats:
        whole = np.full((len(absent), *column.shape[1:]), np.nan)
        whole[places] = column
        return whole

    order = np.argsort(np.concatenate((places, np.flatnonzero(absent))))
    return data._replace(
        values=as_vector(spread(data.values)),
        exog=None if data.exog is None else spread(data.exog),
        context=None if data.context is None else spread(data.context),
        labels=data.labels.append(labels)[order],
        absent=absent,
    )


@jit()
def _fit_ar1(window: Floats) -> tuple[float, float, float, float]:
    """Fit x[t] - mean = slope (x[t-1] - mean) to a window that may have NaN, but not at its end.

    Returns the mean, the slope, the mean squared residual, and the EWMA of the squared residuals.
    """
    # Summing differences from the last value gives a constant series its exact mean.
    n = total = 0.0
    for value in window:
        if not math.isnan(value):
            n += 1
            total += value - window[-1]
    mean = window[-1] + total / n

    cross = squares = pairs = 0.0
    for t in range(1, len(window)):
        product = (window[t] - mean) * (window[t - 1] - mean)
        if not math.isnan(product):
            cross += product
            squares += (window[t - 1] - mean) ** 2
            pairs += 1
    slope = min(max(cross / squares, -1.0), 1.0) * pairs / (pairs + 1) if squares > 0 else 0.0
    if slope > max(1 - _UNIT_ROOT_MARGIN / (pairs + 1), _LEAST_UNIT_ROOT):
        slope = 1.0

    sum_of_squares = count = recent_square = weight = 0.0
    first = 1 if pairs else 0
    for t in range(first, len(window)):
        residual = window[t] - mean
        if pairs:
            residual -= slope * (window[t - 1] - mean)
        if not math.isnan(residual):
            sum_of_squares += residual * residual
            count += 1
            weight = next_weight(weight, _DECAY)
            recent_square = next_average(recent_square, residual * residual, 1 / weight)
    return mean, slope, sum_of_squares / count, recent_square


@jit()
def _best_period(window: Floats, ar1_error: float) -> tuple[int, float]:
    """The period whose seasonal differences vary least, and their mean; 0 if none clearly beats the AR(1)."""
    best = 0
    drift = 0.0
    to_beat = _CLEAR_GAIN * ar1_error
    for period in _PERIODS:
        n = total = squares = 0.0
        for t in range(period, len(window)):
            difference = window[t] - window[t - period]
            if not math.isnan(difference):
                n += 1
                total += difference
                squares += difference * difference
        if n < max(period, _LEAST_DIFFERENCES):
            continue
        variance = (squares - total * total / n) / n
        if variance < to_beat:
            best = period
            drift = total / n
            to_beat = _GAIN_OVER_SHORTER * variance
    return best, drift


@jit()
def _mode(window: Floats) -> float:
    """Of the last few symbols, the one that is commonest in the window. Ties go to the latest."""
    best = window[-1]
    most = 0
    for candidate in window[::-1][:_MODE_CANDIDATES]:
        count = 0
        for value in window:
            count += value == candidate
        if count > most:
            best = candidate
            most = count
    return best


@jit(scalar=True)
def _wild_step(window: Floats) -> float:
    """The size from which a step is wild: a multiple of the trimmed mean of the absolute steps that are not 0."""
    bound = math.inf
    mean = 0.0
    for _ in range(2):
        total = count = largest = 0.0
        for t in range(1, len(window)):
            step = abs(window[t] - window[t - 1])
            if 0 < step <= bound:
                total += step
                count += 1
                largest = max(largest, step)
        if count < LEAST_STEPS:
            return math.inf
        mean = total / count
        bound = _TRIMMED_FROM * mean
        if largest <= bound:
            break
    return _WILD_STEP * mean


@jit(scalar=True)
def _copy_tamed(window: Floats, tamed: Floats) -> None:
    """Copy the window, with the value before each wild one-off in its place.

    A wild level that lasts is a shift, and wild values that recur are the series' habit. Both stay.
    """
    limit = _wild_step(window)
    usual = math.nan
    episodes = start = length = 0
    for t in range(len(window)):
        tamed[t] = window[t]
        if abs(window[t] - usual) > limit and length < _LONGEST_ONE_OFF:
            if length == 0:
                start = t
            length += 1
            tamed[t] = usual
        elif not math.isnan(window[t]):
            is_shift = abs(window[t] - usual) > limit
            if is_shift:
                for row in range(start, t):
                    tamed[row] = window[row]
            elif length:
                episodes += 1
            usual = window[t]
            length = 0
    # Two values running at a new level are more likely a shift than two errors.
    if length > 1:
        for row in range(start, len(window)):
            tamed[row] = window[row]
    if episodes > 1 + len(window) // _ROWS_PER_ONE_OFF:
        for row in range(len(window)):
            tamed[row] = window[row]


@jit(inline=True)
def _forecast(window: Floats, ahead: int, mean: float, slope: float, period: int, drift: float) -> float:
    """The value `ahead` rows after the window: seasonal naive with drift if there is a period, or else the AR(1)'s."""
    if period:
        target = len(window) - 1 + ahead
        least_cycles = (ahead + period - 1) // period
        for earlier in range(target - least_cycles * period, -1, -period):
            if not math.isnan(window[earlier]):
                return window[earlier] + drift * ((target - earlier) // period)
    return mean + slope**ahead * (window[-1] - mean)


@jit()
def _impute(series: Floats, discrete: bool, imputed: Floats, variances: Floats, scratch: Floats) -> None:
    """Write a value and its variance for each NaN among the last len(imputed) values of the series.

    The value is a `_forecast` from the window before its gap, less any wild one-offs. A symbol takes the mode. With
    nothing observed before, the value is 0. `scratch` has room for a window.
    """
    offset = len(series) - len(imputed)
    last_observed = fitted_at = -1
    mean = slope = variance = drift = 0.0
    period = 0
    window = scratch
    for t in range(len(series)):
        if not math.isnan(series[t]):
            last_observed = t
            continue
        if t < offset:
            continue
        if last_observed < 0:
            imputed[t - offset] = 0.0
            variances[t - offset] = LEAST_VARIANCE
            continue
        if fitted_at != last_observed:
            fitted_at = last_observed
            window = series[max(0, last_observed + 1 - WINDOW) : last_observed + 1]
            if not discrete:
                _copy_tamed(window, scratch)
                window = scratch[: len(window)]
            mean, slope, error, variance = _fit_ar1(window)
            if discrete:
                mean = _mode(window)
                slope = 0.0
            else:
                period, drift = _best_period(window, error)
        imputed[t - offset] = _forecast(window, t - last_observed, mean, slope, period, drift)
        variances[t - offset] = max(variance, LEAST_VARIANCE)


@jit()
def _bridge(series: Floats, ends: Ints, scratch: Floats) -> None:
    """Apply the rule of `bridged`, in place, to the changes at these positions. `scratch` has room for a window."""
    for end in ends:
        last_observed = end - 1
        while last_observed >= 0 and math.isnan(series[last_observed]):
            last_observed -= 1
        span = end - last_observed
        given = series[max(0, last_observed + 1 - WINDOW) : last_observed + 1]
        window = scratch[: len(given)]
        _copy_tamed(given, window)
        squares = count = 0.0
        for change in window:
            if not math.isnan(change):
                squares += change * change
                count += 1
        if not count:
            continue

        expected_in_gap = expected_last = 0.0
        if count >= LEAST_STEPS:
            mean, slope, error, _ = _fit_ar1(window)
            period, drift = _best_period(window, error)
            if period or error < _CLEAR_GAIN * squares / count:
                for ahead in range(1, span):
                    expected_in_gap += _forecast(window, ahead, mean, slope, period, drift)
                expected_last = _forecast(window, span, mean, slope, period, drift)
        series[end] -= expected_in_gap
        if span - 1 > _LONGEST_HOLIDAY:
            series[end] = expected_last + (series[end] - expected_last) / math.sqrt(span)
