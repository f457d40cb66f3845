"""Baselines for returns."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.baselines.base import Baseline, Span, quietly, student_steps
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead
from bctx_fast.utils import checks
from bctx_fast.utils.types import Floats, Ints

# Origins that `arch` simulates in one call.
_ORIGINS_PER_CALL = 32
# `arch` starts the variance from the first 75 values, and a forecast must not see past its origin.
_FEWEST_FOR_ARCH = 80
_HIGHEST_ORDER = 50


@dataclass(frozen=True)
class HistoricalSimulation(Baseline):
    """Forecast by the empirical distribution of the latest values. It has no density, and so no log score.

    Parameters
    ----------
    window : int, default 250
        The number of latest values to draw from.
    reestimate_every : int, optional
        Has no effect, as the window moves at every step.
    """

    window: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("window", self.window, 2)

    def _forecasts(self, span: Span) -> tuple[None, Iterator[Ahead]]:
        def paths(origin: int) -> Ahead:
            past = span.y[max(origin - self.window, 0) : origin]
            copies = 1 if span.horizon == 1 else math.ceil(span.paths / len(past))
            # Each step has every past value equally often, in an order of its own.
            table = np.tile(past, (span.horizon, copies))
            return Ahead(span.rng.permuted(table, axis=1))

        return None, map(paths, span.origins.tolist())


class _Estimates(NamedTuple):
    """A model that `arch` has estimated, on the series divided by `unit`."""

    parameters: Floats
    unit: float
    errors: Errors

    def loc_and_scale(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Those of a `StudentT` in the series' units, from a mean and a standard deviation in the units of `arch`."""
        scale = self.unit / math.sqrt(self.errors.variance) * deviation
        return self.unit * mean - self.errors.mean * scale, scale


class _FromArch(Baseline):
    """A conditional variance model that the `arch` package estimates, filters and simulates."""

    @property
    def _fewest(self) -> int:
        return _FEWEST_FOR_ARCH

    @abstractmethod
    def _build(self, x: Floats) -> Any:
        """The model of `arch`, on these values."""

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        estimates = self._estimate(span.y[: span.origins[0]])
        return self._first_steps(span, estimates), self._paths(span, estimates)

    def _estimate(self, y: Floats) -> _Estimates:
        # The optimiser of `arch` works best where the variance is near 1.
        unit = float(y.std()) or 1.0
        with quietly():
            model = self._build(y / unit)
            parameters = model.fit(disp="off", show_warning=False).params.to_numpy()
        # The error distribution's come last: none for the normal, df for the t, and df and skew for the skewed t.
        shape = parameters[len(parameters) - model.distribution.num_params :].tolist()
        df = shape[0] if shape else math.inf
        skew = shape[1] if len(shape) > 1 else 0.0
        return _Estimates(parameters, unit, Errors(df, skew))

    def _first_steps(self, span: Span, estimates: _Estimates) -> Mixture:
        """The exact one-step distribution at each origin."""
        # The value at the last origin is only a placeholder: its mean and variance depend on earlier ones.
        x = np.append(span.y[: span.origins[-1]] / estimates.unit, 0.0)
        with quietly():
            filtered = self._build(x).fix(estimates.parameters)
        means = x - np.asarray(filtered.resid)
        deviations = np.asarray(filtered.conditional_volatility)
        loc, scale = estimates.loc_and_scale(means[span.origins], deviations[span.origins])
        return student_steps(loc, scale, estimates.errors.df, estimates.errors.skew)

    def _paths(self, span: Span, estimates: _Estimates) -> Iterator[Ahead]:
        """Each origin's simulated paths, with the distribution that each value was drawn from."""
        shape = {"df": np.full((1, 1), estimates.errors.df)}
        if estimates.errors.skew:
            shape["skew"] = np.full((1, 1), estimates.errors.skew)
        batch_starts = np.flatnonzero(np.diff(span.origins // _ORIGINS_PER_CALL)) + 1
        for origins in np.split(span.origins, batch_starts):
            drawn = self._simulate(span, estimates, origins)
            for row in origins - origins[0]:
                values = drawn.values[row].T
                means = values - drawn.residuals[row].T
                loc, scale = estimates.loc_and_scale(means, np.sqrt(drawn.residual_variances[row].T))
                yield Ahead(estimates.unit * values, None, StudentT(), {"loc": loc, "scale": scale, **shape})

    def _simulate(self, span: Span, estimates: _Estimates, origins: Ints) -> Any:
        """What `arch` simulates, shape (times, paths, horizon), for each time from the first origin to the last."""
        with quietly():
            fixed = self._build(span.y[: origins[-1]] / estimates.unit).fix(estimates.parameters)
            fixed.model.distribution = type(fixed.model.distribution)(seed=span.rng)
            forecast = fixed.forecast(
                horizon=span.horizon, start=origins[0] - 1, method="simulation", simulations=span.paths, reindex=False
            )
        return forecast.simulations


@dataclass(frozen=True)
class GARCH(_FromArch):
    """GARCH, GJR-GARCH or EGARCH, estimated by `arch`. With residuals e, the variance of the first two is

        s2[t] = omega + sum_i alpha[i] e[t-i]^2 + sum_j gamma[j] e[t-j]^2 1(e[t-j] < 0) + sum_k beta[k] s2[t-k]

    Parameters
    ----------
    p : int, default 1
        The number of alpha terms.
    o : int, default 0
        The number of gamma terms. 1 makes it GJR-GARCH.
    q : int, default 1
        The number of beta terms.
    dist : {"normal", "t", "skewt"}, default "normal"
        The distribution of the errors.
    mean : {"zero", "constant", "ar"}, default "zero"
        "ar" is a constant and one lag.
    vol : {"GARCH", "EGARCH"}, default "GARCH"
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    p: int = 1
    o: int = 0
    q: int = 1
    dist: str = "normal"
    mean: str = "zero"
    vol: str = "GARCH"

    _models_returns = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("p", self.p, 1, _HIGHEST_ORDER)
        checks.whole("o", self.o, 0, _HIGHEST_ORDER)
        checks.whole("q", self.q, 0, _HIGHEST_ORDER)
        checks.one_of("dist", self.dist, ("normal", "t", "skewt"))
        checks.one_of("mean", self.mean, ("zero", "constant", "ar"))
        checks.one_of("vol", self.vol, ("GARCH", "EGARCH"))

    def _build(self, x: Floats) -> Any:
        from arch import arch_model

        lags = 1 if self.mean == "ar" else 0
        return arch_model(
            x, mean=self.mean, lags=lags, vol=self.vol, p=self.p, o=self.o, q=self.q, dist=self.dist, rescale=False
        )


@dataclass(frozen=True)
class EWMA(_FromArch):
    """RiskMetrics, by `arch`: normal errors about 0, with the variance

        s2[t] = decay * s2[t-1] + (1 - decay) * y[t-1]^2

    Parameters
    ----------
    decay : float, default 0.94
        Strictly between 0 and 1.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    decay: float = 0.94

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.probability("decay", self.decay)

    def _build(self, x: Floats) -> Any:
        from arch.univariate import EWMAVariance, ZeroMean

        return ZeroMean(x, volatility=EWMAVariance(self.decay), rescale=False)
