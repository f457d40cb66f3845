"""Finding periods in the values, where no calendar gives them."""

import math

import numpy as np

from bctx_fast.seasons.cycles import WEEKS_A_YEAR
from bctx_fast.utils.types import Floats

_MAX_PERIOD = 800
# Only this many of the latest values are searched.
_SEARCHED_ROWS = 20 * _MAX_PERIOD
_PEAKS_KEPT = 3
# A usual period is tried too if a peak is at a multiple of it, or within this share of it.
_USUAL_PERIODS = (4, 7, 12, 24, 52, 365)
_NEAR = 0.05
# A year is not a whole number of weeks or days.
_EXACT_YEARS = {52: WEEKS_A_YEAR, 365: 365.25}
# The test of a season allows for this many lags, if each has this many values.
_MAX_LAGS, _VALUES_PER_LAG = 4, 12
# A median over fewer cycles than this would follow an outlier. A longer period must be this much steadier to be chosen.
_CYCLES_FOR_A_MEDIAN = 4
_STEADIER = 0.85


def rough_season(values: Floats, periods: list[float]) -> tuple[int, Floats] | None:
    """The whole period over which the changes repeat best, and for each row a season that no single break can move.

    It is the running sum of each slot's median change. None if the changes repeat over no period.
    """
    changes = np.diff(values)
    best = None
    least_error = np.abs(changes - changes.mean()).sum() / len(changes)
    for period in periods:
        lag = int(period)
        if lag == period and lag >= 2 and _CYCLES_FOR_A_MEDIAN * lag <= len(values):
            error = np.abs(changes[lag:] - changes[:-lag]).sum() / (len(changes) - lag)
            if error < least_error:
                best = lag
                least_error = _STEADIER * error
    if best is None:
        return None
    table = np.sort(changes[: len(changes) // best * best].reshape(-1, best), axis=0)
    medians = (table[len(table) // 2] + table[(len(table) - 1) // 2]) / 2
    cycle = np.append(0.0, (medians - medians.mean())[:-1].cumsum())
    return best, np.resize(cycle - cycle.mean(), len(values))


def likely_periods(values: Floats) -> list[float]:
    """A few periods worth testing: peaks in the autocorrelation of the changes, and of the detrended values."""
    values = values[-_SEARCHED_ROWS:]
    n = len(values)
    longest = min(n // 2, _MAX_PERIOD)
    if longest <= 2:
        return []
    times = np.arange(n) - (n - 1) / 2
    detrended = values - times * (times @ values) / (times @ times)
    peaks = {*_peaks(np.diff(values), n, longest), *_peaks(detrended, n, longest)}
    usual = {period for period in _USUAL_PERIODS if any(_suggests(lag, period) for lag in peaks)}
    periods = peaks | usual
    return sorted(periods | {_EXACT_YEARS.get(period, period) for period in periods})


def _suggests(lag: int, period: int) -> bool:
    return lag % period == 0 or abs(lag / period - 1) < _NEAR


def _peaks(series: Floats, n: int, longest: int) -> list[int]:
    """The lags of the highest local maxima of the autocorrelation, among those above 2 / sqrt(n)."""
    spectrum = np.fft.rfft(series - series.mean(), 2 * n)
    covariances = np.fft.irfft(spectrum.real**2 + spectrum.imag**2)
    lags = np.arange(2, longest + 1)
    heights = covariances[lags]
    is_peak = (heights > covariances[lags - 1]) & (heights >= covariances[lags + 1])
    is_significant = heights > 2 * covariances[0] / math.sqrt(n)
    peaks = lags[is_peak & is_significant]
    return peaks[np.argsort(-covariances[peaks])[:_PEAKS_KEPT]].tolist()


def seasonality_score(values: Floats, slots: int, places: Floats) -> float:
    """An F test, as a normal score, of what a mean for each slot adds to a regression on a trend and a few lags.

    The lags are there because an autoregression can mimic a season. `places` says where each row falls, in slots.
    """
    lags = min(_MAX_LAGS, len(values) // _VALUES_PER_LAG)
    windows = np.lib.stride_tricks.sliding_window_view(values - values.mean(), lags + 1)
    trend = np.linspace(-1, 1, len(windows)) * values.std()
    table = np.column_stack((trend, windows))
    slot_of_row = np.rint(places[lags:]).astype(int) % slots
    counts = np.bincount(slot_of_row)
    added_df = int(np.count_nonzero(counts)) - 1
    residual_df = len(table) - added_df - lags - 2
    if added_df < 1 or residual_df < 3:
        return 0.0

    slot_means = np.column_stack([np.bincount(slot_of_row, column) / counts.clip(1) for column in table.T])
    plain = _residual_squares(table - table.mean(axis=0))
    seasonal = _residual_squares(table - slot_means[slot_of_row])
    # Where the lags alone are exact, as for a pure wave, only the slots' own fit can tell.
    if plain < 1e-16 * np.sum(table[:, -1] ** 2):
        return math.inf
    explained = max(plain - seasonal, 0.0) / added_df
    noise = max(seasonal / residual_df, 1e-12 * plain)
    return _normal_score(explained / noise, added_df, residual_df)


def _residual_squares(table: Floats) -> float:
    """Of the least-squares regression of the last column on the others."""
    regressors, target = table[:, :-1], table[:, -1]
    coefficients = np.linalg.lstsq(regressors, target)[0]
    return float(np.sum((target - regressors @ coefficients) ** 2))


def _normal_score(f: float, numerator_df: int, denominator_df: int) -> float:
    """Paulson's approximation to the F distribution."""
    root = f ** (1 / 3)
    a = 2 / (9 * numerator_df)
    b = 2 / (9 * denominator_df)
    return ((1 - b) * root - (1 - a)) / math.sqrt(b * root**2 + a)
