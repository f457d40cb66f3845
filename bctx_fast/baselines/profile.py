"""The time-of-day profile, by which desks forecast volume and volatility within the day."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, student_steps, typical_change
from bctx_fast.distributions.calibration import corrected_scores
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.cycles import DAY_SECONDS
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_intraday
from bctx_fast.utils.types import Floats, Ints

# The errors' variance and correlation are estimated on at most this many of the last training values.
_MOST_ERRORS = 20_000
# With a correlation of 1, a step would have no density given the part that its path shares.
_MOST_CORRELATION = 0.99


class _Windows(NamedTuple):
    """For each target, the earlier values at its time of day: their number, mean and sum of squared deviations."""

    counts: Ints
    means: Floats
    squares: Floats

    def deviations(self, usual_variance: float) -> Floats:
        """The standard deviation of a new value about each mean. `usual_variance` counts as one more squared error."""
        counts = np.maximum(self.counts, 1)
        return np.sqrt(((1 + 1 / counts) * self.squares + usual_variance) / counts)


class _Profile:
    """A span's observed values, sorted by their time of day and then by row."""

    def __init__(self, span: Span, days: int) -> None:
        seconds = Calendar.of(span.labels).clock(span.all_labels) % DAY_SECONDS
        # A row's key is its time of day times this, plus its number.
        self._keys_at_row_0 = seconds * len(seconds)
        observed = np.flatnonzero(~span.missing)
        keys = self._keys_at_row_0[observed] + observed
        order = np.argsort(keys)
        self._keys = keys[order]
        self._values = span.y[observed[order]]
        self._days = min(days, int(np.bincount(seconds[observed]).max()))
        self._overall_mean = float(span.training[~span.missing[: span.trained]].mean())

    def windows(self, targets: Ints, origins: Ints | int) -> _Windows:
        """From the values before each origin. A time of day that has none gets the mean of the training values."""
        firsts = np.searchsorted(self._keys, self._keys_at_row_0[targets])
        stops = np.searchsorted(self._keys, self._keys_at_row_0[targets] + origins)
        counts = np.minimum(stops - firsts, self._days)
        days_back = np.arange(self._days)
        is_inside = days_back < counts[:, None]
        values = self._values[np.maximum(stops[:, None] - 1 - days_back, 0)]
        means = np.where(counts > 0, values.sum(axis=1, where=is_inside) / np.maximum(counts, 1), self._overall_mean)
        return _Windows(counts, means, np.sum((values - means[:, None]) ** 2, axis=1, where=is_inside))


@dataclass(frozen=True)
class TimeOfDay(Baseline):
    """Forecast the mean of the latest values at the same local time of day, with normal errors.

    It goes by the labels, so absent bars, half days and daylight saving do not shift it. It takes no notice of the
    day so far. The errors from one origin share a correlation, which gives their sum its spread in training.

    Parameters
    ----------
    days : int, default 20
        The number of earlier values at each time of day to average.
    reestimate_every : int, optional
        The number of values between estimations of the errors' correlation and usual variance. The default is 250, or
        a tenth of the series so far if that is more. The profile itself moves at every step.
    """

    days: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("days", self.days, 1)

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        """y[t] = mean[t] + deviation[t] (sqrt(r) z + sqrt(1 - r) e[t]), for standard normals e[t] and one z a path."""
        if not is_intraday(span.labels):
            raise InputError("TimeOfDay needs labels with times of day. For other seasons, use SeasonalNaive.")
        profile = _Profile(span, self.days)
        usual_variance, correlation = _error_moments(profile, span)
        own_share = math.sqrt(1 - correlation)

        def paths(origin: int) -> Ahead:
            windows = profile.windows(origin + np.arange(span.horizon), origin)
            deviations = windows.deviations(usual_variance)[:, None]
            shared = math.sqrt(correlation) * span.rng.standard_normal(span.paths)
            scores = shared + own_share * span.rng.standard_normal((span.horizon, span.paths))
            ranked = span.ranked(origin)
            if ranked is not None:
                scores = corrected_scores(ranked, scores)
            parameters = {
                "loc": windows.means[:, None] + deviations * shared,
                "scale": np.tile(own_share * deviations, span.paths),
                "df": np.full((1, 1), np.inf),
            }
            samples = windows.means[:, None] + deviations * scores
            return Ahead(samples, windows.means if ranked is None else None, StudentT(), parameters)

        first = profile.windows(span.origins, span.origins)
        return student_steps(first.means, first.deviations(usual_variance)), map(paths, span.origins.tolist())


def _error_moments(profile: _Profile, span: Span) -> tuple[float, float]:
    """The mean squared error of the profile in training, and the correlation r of its standardised errors.

    r is such that a sum of h errors has the variance h (1 + (h - 1) r), as the sums over the horizon had.
    """
    observed = np.flatnonzero(~span.missing[: span.trained])[-_MOST_ERRORS:]
    windows = profile.windows(observed, observed)
    has_forecast = windows.counts > 0
    if 2 * has_forecast.sum() < len(observed):
        raise InputError(
            "TimeOfDay needs bars that come at the same times on each day, and two days of them to train on. "
            "Start the test later, or resample trades to bars."
        )
    errors = (span.y[observed] - windows.means)[has_forecast]
    # No error in n values does not rule one out. This is the estimate had there been one of typical size.
    variance = float(np.mean(errors**2)) or typical_change(span.training) ** 2 / len(errors)
    steps = min(span.horizon, len(errors) // 2)
    if steps < 2 or not errors.any():
        return variance, 0.0
    scores = errors / windows.deviations(variance)[has_forecast]
    sums = np.convolve(scores, np.ones(steps), "valid")
    correlation = (np.mean(sums**2) / (steps * np.mean(scores**2)) - 1) / (steps - 1)
    return variance, float(np.clip(correlation, 0.0, _MOST_CORRELATION))
