"""The training series without its outliers and level shifts, which is what both families learn from.

An outlier becomes a missing value. The rows before a shift are moved to the level after it. A break in the last few
rows cannot be judged yet, so training stops before it, and the remaining rows are taken in as an update.
"""

import math
from collections.abc import Sequence

import numpy as np

from bctx_fast.data.series import Observed, as_vector
from bctx_fast.features.imputation import LEAST_VARIANCE
from bctx_fast.seasons.breaks import ROUNDING, Break, find_breaks
from bctx_fast.seasons.tuning import SCREENING
from bctx_fast.utils.types import Bools, Floats, Ints

# The numbers of rows on either side of a shift whose means may measure it: 1 suits a random walk, and 24 white noise.
_WINDOWS = (1, 3, 12, 24)
# With fewer changes than this on either side of a shift, their sizes are not compared.
_FEWEST_COMPARED = 5
# Where nothing but the breaks varies, the noise's deviation is taken to be this share of the smallest.
_NOISE_OF_A_CONSTANT = 1e-3
# More breaks than this in an otherwise constant series are the series itself, as in sparse counts.
_MOST_IN_A_CONSTANT = 2


class Cleaning:
    """A training series, from which `clean` removes breaks. It is never cut to fewer than `fewest_rows`."""

    def __init__(self, original: Observed, fewest_rows: int) -> None:
        self.original = original
        self.data = original
        self._fewest_rows = fewest_rows
        # Whether breaks were removed with a pattern that they may have distorted.
        self._is_rough = False
        self._shifts: list[Break] = []
        # The first value, or what stands for it, at the level that the series then had.
        self.first_value = float(original.values[0])
        # Above 0 only if the cleaned series is constant.
        self.least_noise = 0.0

    @property
    def rest(self) -> Observed | None:
        """The last rows, if training stops before them."""
        trained = len(self.data.values)
        return self.original.part(trained) if trained < len(self.original.values) else None

    @property
    def outliers(self) -> Bools:
        """Which of the training rows were observed, and have been made missing."""
        was_observed = ~np.isnan(self.original.unfilled()[: len(self.data.values)])
        return was_observed & np.isnan(self.data.unfilled())

    @property
    def was_negative(self) -> bool:
        """Whether any training value but an outlier is below 0, at its own level or at the present one."""
        as_given = self.original.values[: len(self.data.values)]
        return bool(self.data.present(np.minimum(as_given, self.data.values)).min() < 0)

    @property
    def last_shift(self) -> float:
        """The size of the latest shift, or 0."""
        return max(self._shifts).size if self._shifts else 0.0

    def clean(self, pattern: Floats, periods: Sequence[float], largest_only: bool = False) -> bool:
        """Remove the breaks of the values less `pattern`, their season and exog. Returns whether there were any.

        A break leaves smaller echoes in a season that was estimated with it. `largest_only` passes over those.
        """
        data = self.data
        rows = data.present(np.arange(len(data.values)))
        least_size = SCREENING.pattern_error * float(np.ptp(pattern))
        breaks = find_breaks(data.present(data.values - pattern), rows, periods, least_size)
        if breaks and largest_only:
            needed = SCREENING.similar_size * max(abs(each.size) for each in breaks)
            breaks = [each for each in breaks if abs(each.size) > needed]
        if len(self._shifts) + sum(each.is_shift for each in breaks) > SCREENING.most_shifts:
            breaks = [each for each in breaks if not each.is_shift]
        return bool(breaks) and self._remove(breaks, pattern)

    def refine(self, pattern: Floats) -> bool:
        """Impute the outliers and measure the shifts again, with a better pattern. Returns whether that was needed."""
        return self._is_rough and self._remove([], pattern)

    def _remove(self, breaks: list[Break], pattern: Floats) -> bool:
        """Returns False, and changes nothing, where the breaks turn out to be all that the series has."""
        first_late_row = max(len(self.original.values) - SCREENING.late_rows, self._fewest_rows)
        stop = min((each.start for each in breaks if each.start >= first_late_row), default=len(pattern))
        data = self.data.part(0, stop)
        pattern = pattern[:stop]
        settled = [each for each in breaks if each.start < stop]
        shifts = sorted(self._shifts + [each for each in settled if each.is_shift])

        observed = ~np.isnan(data.unfilled())
        for each in settled:
            observed[each.start : each.stop] = False
        rows = np.flatnonzero(observed)
        edges = np.searchsorted(rows, [each.start for each in shifts])
        kept = _levelled(data.values[rows], pattern[rows], edges[(edges > 0) & (edges < len(rows))])
        if self.original.values[rows].min() >= 0:
            kept = kept.clip(0)

        if breaks and np.ptp(kept) <= ROUNDING * np.abs(data.values[rows]).max():
            if len(breaks) > _MOST_IN_A_CONSTANT:
                return False
            self.least_noise = (_NOISE_OF_A_CONSTANT * min(abs(each.size) for each in breaks)) ** 2

        # What levelling has taken from the first rows, in earlier rounds and in this one.
        first_shift = self.first_value - self.data.values[0] + data.values[rows[0]] - kept[0]
        self.data = _filled(data, pattern, rows, kept)
        self.first_value = float(self.data.values[0] + first_shift)
        self._shifts = shifts
        self._is_rough = bool(settled)
        return True

    def make_missing(self, wrong: Ints) -> None:
        """Replace the values of these rows by imputed ones, before any other cleaning."""
        data = self.data
        rows = np.setdiff1d(data.present(np.arange(len(data.values))), wrong)
        self.data = _filled(data, np.zeros(len(data.values)), rows, data.values[rows])
        self.first_value = float(self.data.values[0])


def _filled(data: Observed, pattern: Floats, rows: Ints, values: Floats) -> Observed:
    """The series that has `values` at `rows`. Every other row is missing, and is imputed by interpolation."""
    adjusted = values - pattern[rows]
    filled = np.interp(np.arange(len(pattern)), rows, adjusted) + pattern
    filled[rows] = values
    if len(rows) == len(filled):
        return data._replace(values=as_vector(filled))
    variances = np.full(len(filled), max(np.diff(adjusted).var(), LEAST_VARIANCE))
    variances[rows] = 0.0
    return data._replace(values=as_vector(filled), imputed_variance=variances)


def _levelled(values: Floats, pattern: Floats, edges: Ints) -> Floats:
    """The values, with those before each of `edges` moved to the level, and the spread, of those after it."""
    values = values.copy()
    bounds = [0, *np.unique(edges).tolist(), len(values)]
    for previous, edge, following in zip(bounds, bounds[1:], bounds[2:], strict=False):
        reach = min(edge - previous, following - edge, _WINDOWS[-1])
        before = values[edge - reach : edge]
        after = values[edge : edge + reach]
        step = (values[edge] - pattern[edge]) - (values[edge - 1] - pattern[edge - 1])
        values[:edge] *= _stretch(before, after, step)
        adjusted = values - pattern
        values[:edge] += _shift_size(adjusted[previous:following], edge - previous)
    return values


def _stretch(before: Floats, after: Floats, step: float) -> float:
    """The factor by which a shift scaled the changes: 1, the ratio of the levels, or its root, whichever is nearest."""
    level_before = before.mean()
    level_after = level_before + step
    if len(before) <= _FEWEST_COMPARED or min(before.min(), after.min(), level_after) <= 0:
        return 1.0
    spread_before = np.diff(before).std()
    spread_after = np.diff(after).std()
    if not spread_before or not spread_after:
        return 1.0
    log_factors = math.log(level_after / level_before) * np.array([0.0, 0.5, 1.0])
    nearest = np.abs(log_factors - math.log(spread_after / spread_before)).argmin()
    return math.exp(log_factors[nearest])


def _shift_size(values: Floats, edge: int) -> float:
    """The mean of a window from `edge` on, less that of the window before, and less what is usual for that contrast.

    The window is the one whose contrast varies least along the series.
    """
    step = values[edge] - values[edge - 1]
    joined = values - values[edge] + step * (np.arange(len(values)) < edge)
    sums = np.append(0.0, joined.cumsum())
    size = step
    least_variance = math.inf
    for window in _WINDOWS:
        fits = window <= min(edge, len(values) - edge) and 4 * window <= len(values)
        if not fits:
            break
        contrasts = (sums[2 * window :] - 2 * sums[window:-window] + sums[: -2 * window]) / window
        if contrasts.var() < least_variance:
            least_variance = contrasts.var()
            size = step + contrasts[edge - window] - np.median(contrasts)
    return float(size)
