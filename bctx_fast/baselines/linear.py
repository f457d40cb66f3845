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

# From a history and a number of steps to their means.
Extrapolation = Callable[[Floats, int], Floats]


class _Linear(Baseline):
    @abstractmethod
    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        """Also the deviation of a one-step error."""

    def _means(self, span: Span, extrapolate: Extrapolation, responses: Floats) -> Floats:
        """Each surprise moves all later forecasts by its response, so the library is asked only once."""
        first, wanted, found = span.origins[0], set(span.origins.tolist()), []
        ahead = extrapolate(span.y[:first], len(responses)).copy()
        for done, t in enumerate(range(first, span.origins[-1] + 1)):
            if t in wanted:
                found.append(ahead[done : done + span.horizon].copy())
            if t < len(span.y):
                ahead[done:] += (span.y[t] - ahead[done]) * responses[: len(ahead) - done]
        return np.array(found)

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        from scipy.linalg import toeplitz

        training, steps = span.y[: span.origins[0]], int(np.ptp(span.origins)) + span.horizon
        with quietly():
            extrapolate, deviation = self._estimate(training)
            deviation = max(deviation, 1e-12 * float(np.abs(training).max()), 1e-100)
            nudged = np.append(training[:-1], training[-1] + deviation)
            responses = np.append(1.0, (extrapolate(nudged, steps) - extrapolate(training, steps)) / deviation)
            means = self._means(span, extrapolate, responses)
        if not np.isfinite(means).all():
            raise InputError(f"{self!r} explodes on this series. Choose other orders.")
        spread = deviation * np.tril(toeplitz(responses[: span.horizon]))

        def paths(mean: Floats) -> Ahead:
            scores = Noise(span.paths, span.horizon, span.rng).take(span.paths)[0]
            samples = mean[:, None] + spread @ scores
            parameters = {
                "loc": samples - deviation * scores,
                "scale": np.full((1, 1), deviation),
                "df": np.full((1, 1), np.inf),
            }
            return Ahead(samples, mean, StudentT(), parameters)

        return student_steps(means[:, 0].copy(), deviation), map(paths, means)


@dataclass(frozen=True)
class SeasonalNaive(_Linear):
    """The value one `period` ago."""

    period: int

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("period", self.period, 1)

    @property
    def _fewest(self) -> int:
        return self.period + 1

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        changes = y[self.period :] - y[: -self.period]
        return lambda history, steps: np.resize(history[-self.period :], steps), math.sqrt(np.mean(changes**2))

    def _means(self, span: Span, extrapolate: Extrapolation, responses: Floats) -> Floats:
        return span.y[span.origins[:, None] - self.period + np.arange(span.horizon) % self.period]


@dataclass(frozen=True)
class Naive(SeasonalNaive):
    """The last value."""

    period: int = field(default=1, init=False, repr=False)


@dataclass(frozen=True)
class HAR(_Linear):
    """Corsi's regression on the means of the last 1, 5 and 22 values, by `arch`. For realised variances."""

    lags: Sequence[int] = (1, 5, 22)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "lags", tuple(sorted({checks.whole("A lag", lag, 1) for lag in self.lags})) or (1,))

    @property
    def _fewest(self) -> int:
        return self.lags[-1] + 10

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        from arch.univariate import HARX
        from scipy import signal

        const, *slopes, variance = HARX(y, lags=list(self.lags), rescale=False).fit(disp="off").params
        weights = sum(
            slope / lag * (np.arange(self.lags[-1]) < lag) for slope, lag in zip(slopes, self.lags, strict=True)
        )
        polynomial = np.append(1.0, -weights)

        def extrapolate(history: Floats, steps: int) -> Floats:
            state = signal.lfiltic([1.0], polynomial, history[: -self.lags[-1] - 1 : -1])
            return signal.lfilter([1.0], polynomial, np.full(steps, const), zi=state)[0]

        return extrapolate, math.sqrt(variance)


def _best_by_aicc(models: list[Any], **options: Any) -> Any:
    def flaws(fit: Any) -> tuple[bool, float]:
        """An ARIMA estimate with a unit root sits on a boundary, and forecasts erratically."""
        roots = np.abs([*getattr(fit, "arroots", ()), *getattr(fit, "maroots", ())])
        return bool((roots < 1.01).any()), np.nan_to_num(fit.aicc, nan=np.inf)

    fits = []
    for model in models:
        checkpoint()
        with suppress(np.linalg.LinAlgError):
            fits.append(model.fit(**options))
    if not fits:
        raise InputError("statsmodels could not estimate this baseline on this series. Choose other settings.")
    return min(fits, key=flaws)


@dataclass(frozen=True)
class ARIMA(_Linear):
    """By statsmodels. With no `order` (p, d, q), the KPSS test sets d, and AICc chooses among p + q of at most 5."""

    order: tuple[int, int, int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            if np.shape(self.order) != (3,):
                raise InputError(f"order must be three whole numbers (p, d, q), not {self.order!r}.")
            object.__setattr__(self, "order", tuple(checks.whole("An order", part, 0, 50) for part in self.order))

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        from statsmodels.tsa.arima import model
        from statsmodels.tsa.stattools import kpss

        d = int(self.order is None and kpss(y)[1] < 0.05)
        orders = [self.order] if self.order else [(p, d, q) for p, q in product(range(6), range(3)) if p + q <= 5]
        best = _best_by_aicc([model.ARIMA(y, order=order) for order in orders])
        return lambda history, steps: best.apply(history).forecast(steps), math.sqrt(best.params[-1])


@dataclass(frozen=True)
class ETS(_Linear):
    """By statsmodels, with additive errors. AICc chooses the trend, and whether there is a season of `period`."""

    period: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("period", self.period, 1)

    def _estimate(self, y: Floats) -> tuple[Extrapolation, float]:
        from statsmodels.tsa.exponential_smoothing.ets import ETSModel

        def build(values: Floats, trend: str | None, damped: bool, seasonal: str | None) -> Any:
            return ETSModel(pd.Series(values), "add", trend, damped, seasonal, self.period if seasonal else None)

        seasons = (None, "add") if self.period > 1 and len(y) >= 2 * self.period + 10 else (None,)
        trends = ((None, False), ("add", False), ("add", True))
        best = _best_by_aicc(
            [build(y, trend, damped, season) for trend, damped in trends for season in seasons], disp=False
        )
        form = best.model.trend, best.model.damped_trend, best.model.seasonal
        return lambda history, steps: build(history, *form).smooth(best.params).forecast(steps).to_numpy(), math.sqrt(
            best.mse
        )
