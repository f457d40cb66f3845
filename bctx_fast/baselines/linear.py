"""Baselines whose forecasts are linear in the past, with normal errors."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, quietly, standardised, student_steps, typical_change
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints

# Takes a history and a number of steps, and returns the forecast mean of each step.
Extrapolation = Callable[[Floats, int], Floats]

# Errors under this share of the typical change mean that the method fits its training values exactly.
_EXACT_FIT = 1e-4
# The averages of a series with no noise are collinear, but for the rounding of the standardised values.
_COLLINEAR = 1e-7
# Values that are needed beyond a model's lags, or beyond a seasonal period.
SPARE_VALUES = 10
# Past this many steps, errors pass through the impulse responses by FFT, as a matrix would be too large.
_MOST_STEPS_BY_MATRIX = 1000


class Estimates(NamedTuple):
    """A fitted method, in the units of the standardised series."""

    extrapolate: Extrapolation
    # The standard deviation of the one-step error.
    deviation: float
    # The regression on exog at every row, if there is one. `extrapolate` is then for the series less this.
    regression: Floats | None = None


class _Moments(NamedTuple):
    """The forecast means, shape (origins, horizon), the impulse responses, and the errors' standard deviation."""

    means: Floats
    responses: Floats
    deviation: float


class _Linear(Baseline):
    """A method of the form y[t + h] = mean[h] + sum_j psi[j] e[t + h - j], with independent normal errors e.

    The error of a missing value is unknown, so an origin after g missing values is g steps further from its data.
    """

    @abstractmethod
    def _moments(self, span: Span) -> _Moments:
        """With enough impulse responses for the horizon and the longest run of missing values."""

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        """Normal one-step distributions, and paths that add simulated errors through the impulse responses."""
        gaps = _missing_before(span)
        with quietly():
            means, responses, deviation = self._moments(span)
        if not np.isfinite(means).all() or not math.isfinite(deviation):
            raise InputError(f"{self!r} explodes on this series. Choose other orders.")
        change = typical_change(span.training)
        if deviation < _EXACT_FIT * change:
            # No error in n values does not rule one out. This is the estimate had there been one of typical size.
            deviation = change / math.sqrt(span.trained)

        def paths(origin: int, gap: int, mean: Floats) -> Ahead:
            ranked = span.ranked(origin)
            steps = gap + span.horizon
            scores, _ = Noise(span.paths, steps, span.rng, ranked).take(span.paths)
            samples = mean[:, None] + deviation * _filtered(responses[:steps], scores)[gap:]
            parameters = {
                "loc": samples - deviation * scores[gap:],
                "scale": np.full((1, 1), deviation),
                "df": np.full((1, 1), np.inf),
            }
            return Ahead(samples, mean if ranked is None else None, StudentT(), parameters)

        widening = np.sqrt(np.cumsum(responses[: gaps.max() + 1] ** 2))
        first = student_steps(means[:, 0].copy(), deviation * widening[gaps])
        return first, map(paths, span.origins.tolist(), gaps.tolist(), means)


def _missing_before(span: Span) -> Ints:
    """For each origin, the length of the run of missing values that ends just before it."""
    rows = np.arange(len(span.y))
    last_known = np.maximum.accumulate(np.where(span.missing, 0, rows))
    return (rows - last_known)[span.origins - 1]


def _filtered(responses: Floats, errors: Floats) -> Floats:
    """sum_j responses[j] * errors[h - j] at each step h, for errors of shape (steps, paths)."""
    from scipy import linalg

    if len(responses) <= _MOST_STEPS_BY_MATRIX:
        return np.tril(linalg.toeplitz(responses)) @ errors
    from scipy import signal

    return signal.fftconvolve(responses[:, None], errors, axes=0)[: len(errors)]


class Estimated(_Linear):
    """A linear method that a library estimates.

    The library sees the series less its training mean and over its typical change, as its starting values and
    tolerances are absolute. The impulse responses are found numerically, so a subclass need only extrapolate.
    """

    @abstractmethod
    def _estimate(self, y: Floats, span: Span) -> Estimates:
        """Fit the method to y, the span's standardised training values."""

    def _moments(self, span: Span) -> _Moments:
        centre = float(span.training.mean())
        unit = typical_change(span.training)
        training = standardised(span.training, centre, unit)
        estimates = self._estimate(training, span) if training.any() else Estimates(_last_value, 0.0)
        extrapolate, deviation, regression = estimates
        if regression is None:
            regression = np.zeros(len(span.y) + span.horizon)
        y = (span.y - centre) / unit - regression[: len(span.y)]

        # The forecasts start from the last training value that was observed.
        start = int(np.flatnonzero(~span.missing[: span.trained]).max(initial=0)) + 1
        start = max(start, min(self._fewest, span.trained))
        steps = len(y) + span.horizon
        responses = _impulse_responses(extrapolate, y[:start], steps - start + self._fewest)
        means = _corrected_forecasts(extrapolate(y[:start], steps - start), responses, y, start, span)
        means += regression[span.origins[:, None] + np.arange(span.horizon)]
        return _Moments(centre + unit * means, responses, unit * deviation)


def _last_value(history: Floats, steps: int) -> Floats:
    """The forecast of a series that has been constant, from which nothing can be estimated."""
    return np.full(steps, history[-1])


def _corrected_forecasts(forecasts: Floats, responses: Floats, y: Floats, start: int, span: Span) -> Floats:
    """The means at each origin, shape (origins, horizon), from the forecasts that were made at row `start`.

    Each one-step error moves all later forecasts by its impulse response, so the library is asked only once.
    """
    forecasts = forecasts.copy()
    origins = set(span.origins.tolist())
    means = []
    for t in range(start, len(y) + 1):
        ahead = forecasts[t - start :]
        if t in origins:
            means.append(ahead[: span.horizon].copy())
        if t < len(y) and not span.missing[t]:
            error = y[t] - ahead[0]
            ahead += error * responses[: len(ahead)]
    return np.array(means)


def _impulse_responses(extrapolate: Extrapolation, history: Floats, steps: int) -> Floats:
    """psi[0], ..., psi[steps]: how far the last value and each forecast move, for each unit added to the last value."""
    shocked = np.append(history[:-1], history[-1] + 1)
    change = extrapolate(shocked, steps) - extrapolate(history, steps)
    return np.append(1.0, change)


@dataclass(frozen=True)
class SeasonalNaive(_Linear):
    """Forecast the value one period ago, with normal errors.

    Parameters
    ----------
    period : int
        The length of the season, in values.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    period: int

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("period", self.period, 1)

    @property
    def _fewest(self) -> int:
        return self.period + 1

    def _moments(self, span: Span) -> _Moments:
        """A missing value is replaced by its own forecast."""
        y = span.y.copy()
        for t in self.period + np.flatnonzero(span.missing[self.period :]):
            y[t] = y[t - self.period]
        errors = y[self.period : span.trained] - y[: span.trained - self.period]
        period_starts = span.origins[:, None] - self.period
        means = y[period_starts + np.arange(span.horizon) % self.period]
        responses = np.zeros(int(span.missing.sum()) + span.horizon)
        responses[:: self.period] = 1.0
        return _Moments(means, responses, math.sqrt(np.mean(errors**2)))


@dataclass(frozen=True)
class Naive(SeasonalNaive):
    """Forecast the last value: a random walk with normal errors.

    Parameters
    ----------
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    period: int = field(default=1, init=False, repr=False)


@dataclass(frozen=True)
class HAR(Estimated):
    """Corsi's heterogeneous autoregression, for realised variances. It is estimated by least squares.

        y[t] = c + sum_k b[k] * mean(y[t - lags[k] : t]) + e[t]

    Parameters
    ----------
    lags : sequence of int, default (1, 5, 22)
        The lengths of the moving averages: by default a day, a week and a month of trading.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    lags: Sequence[int] = (1, 5, 22)

    def __post_init__(self) -> None:
        super().__post_init__()
        lags = sorted({checks.whole("A lag", lag, 1) for lag in self.lags})
        object.__setattr__(self, "lags", tuple(lags) or (1,))

    @property
    def _fewest(self) -> int:
        return self.lags[-1] + SPARE_VALUES

    def _estimate(self, y: Floats, span: Span) -> Estimates:
        """The regression is an AR of order max(lags) with tied weights, so a linear filter extrapolates it."""
        from scipy import signal

        order = self.lags[-1]
        windows = np.lib.stride_tricks.sliding_window_view(y[:-1], order)
        averages = [windows[:, -lag:].mean(axis=1) for lag in self.lags]
        design = np.column_stack([np.ones(len(windows)), *averages])
        coefficients, *_ = np.linalg.lstsq(design, y[order:], rcond=_COLLINEAR)
        variance = np.mean((y[order:] - design @ coefficients) ** 2)
        const, *slopes = coefficients
        weights = np.zeros(order)
        for slope, lag in zip(slopes, self.lags, strict=True):
            weights[:lag] += slope / lag
        polynomial = np.append(1.0, -weights)

        def extrapolate(history: Floats, steps: int) -> Floats:
            newest_first = history[-order:][::-1]
            state = signal.lfiltic([1.0], polynomial, newest_first)
            forecasts, _ = signal.lfilter([1.0], polynomial, np.full(steps, const), zi=state)
            return forecasts

        return Estimates(extrapolate, math.sqrt(variance))
