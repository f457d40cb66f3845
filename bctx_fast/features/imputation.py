"""What serves as the lag and the symbol of a missing value.

The rule reads only the values observed just before, so it is the same for every candidate of a search, and however
the series is cut into updates or shards.
"""

import math

import numpy as np

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

WINDOW = 256
_SEASONS = (2, 3, 4, 5, 6, 7, 12, 24, 48, 52)
# A season is used once it cuts the squared error to this share.
_CLEAR_GAIN = 0.6
_DECAY = 0.93


def filled(recent: Floats, values: Floats, discrete: bool) -> tuple[Floats, Floats]:
    """`values` with stand-ins, and the variance of each (0 if it was observed). `recent` came before, with its NaN."""
    series, out, doubt = np.concatenate((recent, values)), values.copy(), np.zeros(len(values))
    _fill(series, discrete, out, doubt)
    out.flags.writeable = False
    return out, doubt


def latest(recent: Floats, values: Floats) -> Floats:
    """The window that ends at the last observed value, and any missing ones since."""
    if not math.isnan(values[-1]):
        return np.concatenate((recent, values[-WINDOW:]))[-WINDOW:]
    series = np.concatenate((recent, values))
    return series[max(0, len(series) - int(np.isnan(series[::-1]).argmin()) - WINDOW) :].copy()


def carried_forward(table: Floats, before: Floats | None) -> Floats:
    """Each NaN takes the last value above it, then that of `before`, and failing those 0."""
    first = np.zeros(table.shape[1:]) if before is None else before
    joined = np.concatenate((np.reshape(first, (1, *table.shape[1:])), table))
    rows = np.arange(len(joined)).reshape(-1, *[1] * (table.ndim - 1))
    return np.take_along_axis(joined, np.maximum.accumulate(np.where(np.isnan(joined), 0, rows)), 0)[1:]


@jit()
def _line(window: Floats) -> tuple[float, float, float, float]:
    """An AR(1): the mean, the slope, the mean squared error, and that error of late."""
    n = total = 0.0
    for value in window:
        if value == value:
            n, total = n + 1, total + (value - window[-1])
    mean = window[-1] + total / n
    cross = squares = pairs = 0.0
    for t in range(1, len(window)):
        product = (window[t] - mean) * (window[t - 1] - mean)
        if product == product:
            cross, squares, pairs = cross + product, squares + (window[t - 1] - mean) ** 2, pairs + 1
    slope = min(max(cross / squares, -1.0), 1.0) * pairs / (pairs + 1) if squares > 0 else 0.0
    # Least squares takes a random walk for a little less than one.
    slope = 1.0 if slope > max(1 - 12 / (pairs + 1), 0.7) else slope
    error = count = late = weight = 0.0
    for t in range(len(window)):
        miss = window[t] - mean - (slope * (window[t - 1] - mean) if t and pairs else 0.0)
        if miss == miss and (t or not pairs):
            error, count = error + miss * miss, count + 1
            late, weight = _DECAY * late + miss * miss, _DECAY * weight + 1
    return mean, slope, error / count, late / weight


@jit()
def _season(window: Floats, error: float) -> tuple[int, float]:
    """The period whose changes are steadiest, and their mean; 0 if none clearly beats `error`."""
    best, drift, error = 0, 0.0, _CLEAR_GAIN * error
    for period in _SEASONS:
        n = total = squares = 0.0
        for t in range(period, len(window)):
            change = window[t] - window[t - period]
            if change == change:
                n, total, squares = n + 1, total + change, squares + change * change
        if n >= max(period, 12) and (squares - total * total / n) / n < error:
            best, drift, error = period, total / n, 0.9 * (squares - total * total / n) / n
    return best, drift


@jit()
def _mode(window: Floats) -> float:
    best, most = window[-1], 0
    for candidate in window[::-1][:16]:
        count = 0
        for value in window:
            count += value == candidate
        if count > most:
            best, most = candidate, count
    return best


@jit()
def _fill(series: Floats, discrete: bool, out: Floats, doubt: Floats) -> None:
    offset, last, ruled = len(series) - len(out), -1, -1
    mean = slope = variance = drift = 0.0
    period = 0
    for t in range(len(series)):
        if series[t] == series[t]:
            last = t
        elif t >= offset and last < 0:
            out[t - offset], doubt[t - offset] = 0.0, 1e-300
        elif t >= offset:
            if ruled != last:
                window, ruled = series[max(0, last + 1 - WINDOW) : last + 1], last
                mean, slope, error, variance = _line(window)
                period, drift = _season(window, error)
                if discrete:
                    mean, slope, period = _mode(window), 0.0, 0
            value = mean + slope ** (t - last) * (series[last] - mean)
            if period:
                for earlier in range(t - period, max(last - WINDOW, -1), -period):
                    if series[earlier] == series[earlier]:
                        value = series[earlier] + drift * ((t - earlier) // period)
                        break
            out[t - offset], doubt[t - offset] = value, max(variance, 1e-300)
