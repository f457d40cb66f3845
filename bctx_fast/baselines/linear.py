"""Baselines whose forecasts are linear in the past, with normal errors."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, quietly, student_steps
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats

# Takes a history and a number of steps, and returns the forecast mean of each step.
Extrapolation = Callable[[Floats, int], Floats]

# Floors on the error's standard deviation, which is a divisor, and is 0 for a constant series.
_LEAST_RELATIVE_DEVIATION = 1e-12
_LEAST_DEVIATION = 1e-100
# An AR or MA root of smaller modulus counts as a unit root.
_UNIT_ROOT = 1.01
# ARIMA's search: the bounds on p + q and on q, and the level of the KPSS test.
_MOST_TERMS = 5
_MOST_MA_TERMS = 2
_KPSS_LEVEL = 0.05
_HIGHEST_ORDER = 50
# Values that are needed beyond a model's lags, or beyond two seasonal periods.
_SPARE_VALUES = 10


class _Linear(Baseline):
    """A method of the form y[t + h] = mean[h] + sum_j psi[j] e[t + h - j], with independent normal errors e.

    The impulse responses psi are found numerically, so a subclass need only extrapolate.
    """

    @abstractmethod
    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        """The fitted method, and the standard deviation of its one-step error."""

    def _means(self, span: Span, extrapolate: Extrapolation, responses: Floats) -> Floats:
        """The forecast means, shape (origins, horizon).

        Each one-step error moves all later forecasts by its impulse response, so the library is asked only once.
        """
        first = span.origins[0]
        origins = set(span.origins.tolist())
        forecasts = extrapolate(span.y[:first], len(responses)).copy()
        means = []
        for t in range(first, span.origins[-1] + 1):
            ahead = forecasts[t - first :]
            if t in origins:
                means.append(ahead[: span.horizon].copy())
            if t < len(span.y):
                error = span.y[t] - ahead[0]
                ahead += error * responses[: len(ahead)]
        return np.array(means)

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        """Normal one-step distributions, and paths that add simulated errors through the impulse responses."""
        from scipy.linalg import toeplitz

        training = span.y[: span.origins[0]]
        steps = int(np.ptp(span.origins)) + span.horizon
        with quietly():
            extrapolate, deviation = self._estimate(training)
            deviation = max(deviation, _LEAST_RELATIVE_DEVIATION * float(np.abs(training).max()), _LEAST_DEVIATION)
            responses = _impulse_responses(extrapolate, training, deviation, steps)
            means = self._means(span, extrapolate, responses)
        if not np.isfinite(means).all():
            raise InputError(f"{self!r} explodes on this series. Choose other orders.")
        # The Cholesky factor of the covariance of a path's errors.
        cholesky = deviation * np.tril(toeplitz(responses[: span.horizon]))

        def paths(mean: Floats) -> Ahead:
            scores, _ = Noise(span.paths, span.horizon, span.rng).take(span.paths)
            samples = mean[:, None] + cholesky @ scores
            parameters = {
                "loc": samples - deviation * scores,
                "scale": np.full((1, 1), deviation),
                "df": np.full((1, 1), np.inf),
            }
            return Ahead(samples, mean, StudentT(), parameters)

        return student_steps(means[:, 0].copy(), deviation), map(paths, means)


def _impulse_responses(extrapolate: Extrapolation, history: Floats, shock: float, steps: int) -> Floats:
    """psi[0], ..., psi[steps]: how far the last value and each forecast move, for each unit added to the last value."""
    shocked = np.append(history[:-1], history[-1] + shock)
    change = extrapolate(shocked, steps) - extrapolate(history, steps)
    return np.append(1.0, change / shock)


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

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        def repeat_last_period(history: Floats, steps: int) -> Floats:
            return np.resize(history[-self.period :], steps)

        errors = y[self.period :] - y[: -self.period]
        return repeat_last_period, math.sqrt(np.mean(errors**2))

    def _means(self, span: Span, extrapolate: Extrapolation, responses: Floats) -> Floats:
        period_starts = span.origins[:, None] - self.period
        return span.y[period_starts + np.arange(span.horizon) % self.period]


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
class HAR(_Linear):
    """Corsi's heterogeneous autoregression, for realised variances. It is estimated by `arch`.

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
        return self.lags[-1] + _SPARE_VALUES

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        """The regression is an AR of order max(lags) with tied weights, so a linear filter extrapolates it."""
        from arch.univariate import HARX
        from scipy import signal

        const, *slopes, variance = HARX(y, lags=list(self.lags), rescale=False).fit(disp="off").params
        order = self.lags[-1]
        weights = np.zeros(order)
        for slope, lag in zip(slopes, self.lags, strict=True):
            weights[:lag] += slope / lag
        polynomial = np.append(1.0, -weights)

        def extrapolate(history: Floats, steps: int) -> Floats:
            newest_first = history[-order:][::-1]
            state = signal.lfiltic([1.0], polynomial, newest_first)
            forecasts, _ = signal.lfilter([1.0], polynomial, np.full(steps, const), zi=state)
            return forecasts

        return extrapolate, math.sqrt(variance)


def _best_by_aicc(models: list[Any], **options: Any) -> Any:
    """Fit these models of statsmodels, and return the fit of least AICc. Those with a unit root rank last."""

    def rank(fit: Any) -> tuple[bool, float]:
        # An ARIMA estimate with a unit root sits on a boundary, and forecasts erratically.
        roots = np.abs([*getattr(fit, "arroots", ()), *getattr(fit, "maroots", ())])
        has_unit_root = bool((roots < _UNIT_ROOT).any())
        return has_unit_root, np.nan_to_num(fit.aicc, nan=np.inf)

    fits = []
    for model in models:
        checkpoint()
        # The first import of statsmodels turns its warnings on, even within a caller's `quietly`.
        with quietly(), suppress(np.linalg.LinAlgError):
            fits.append(model.fit(**options))
    if not fits:
        raise InputError("statsmodels could not estimate this baseline on this series. Choose other settings.")
    return min(fits, key=rank)


@dataclass(frozen=True)
class ARIMA(_Linear):
    """ARIMA(p, d, q) with normal errors, estimated by statsmodels.

    Parameters
    ----------
    order : tuple of three int, optional
        (p, d, q). By default d is 1 if the KPSS test rejects stationarity at 5%, and otherwise 0. AICc then chooses p
        and q, with q at most 2 and p + q at most 5.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    order: tuple[int, int, int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            if np.shape(self.order) != (3,):
                raise InputError(f"order must be three whole numbers (p, d, q), not {self.order!r}.")
            order = tuple(checks.whole("An order", part, 0, _HIGHEST_ORDER) for part in self.order)
            object.__setattr__(self, "order", order)

    def _candidate_orders(self, y: Floats) -> list[tuple[int, int, int]]:
        from statsmodels.tsa.stattools import kpss

        if self.order is not None:
            return [self.order]
        with quietly():
            p_value = kpss(y)[1]
        d = 1 if p_value < _KPSS_LEVEL else 0
        pairs = product(range(_MOST_TERMS + 1), range(_MOST_MA_TERMS + 1))
        return [(p, d, q) for p, q in pairs if p + q <= _MOST_TERMS]

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        from statsmodels.tsa.arima import model

        best = _best_by_aicc([model.ARIMA(y, order=order) for order in self._candidate_orders(y)])

        def extrapolate(history: Floats, steps: int) -> Floats:
            return best.apply(history).forecast(steps)

        variance = best.params[-1]
        return extrapolate, math.sqrt(variance)


@dataclass(frozen=True)
class ETS(_Linear):
    """Exponential smoothing with additive errors, estimated by statsmodels.

    AICc chooses among no trend, an additive trend and a damped one, each with and without an additive season.

    Parameters
    ----------
    period : int, default 1
        The length of the season, or 1 for none. A season is tried only on at least 2 * period + 10 values.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    period: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("period", self.period, 1)

    def _build(self, y: Floats, trend: str | None, damped: bool, seasonal: str | None) -> Any:
        from statsmodels.tsa.exponential_smoothing.ets import ETSModel

        period = self.period if seasonal else None
        return ETSModel(pd.Series(y), "add", trend, damped_trend=damped, seasonal=seasonal, seasonal_periods=period)

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        may_have_season = self.period > 1 and len(y) >= 2 * self.period + _SPARE_VALUES
        seasons = (None, "add") if may_have_season else (None,)
        trends = ((None, False), ("add", False), ("add", True))
        candidates = [self._build(y, trend, damped, season) for trend, damped in trends for season in seasons]
        best = _best_by_aicc(candidates, disp=False)

        def extrapolate(history: Floats, steps: int) -> Floats:
            model = self._build(history, best.model.trend, best.model.damped_trend, best.model.seasonal)
            return model.smooth(best.params).forecast(steps).to_numpy()

        return extrapolate, math.sqrt(best.mse)
