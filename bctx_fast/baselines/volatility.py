"""Baselines for returns."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.baselines.base import (
    Baseline,
    Span,
    corrected_draws,
    quietly,
    standardised,
    student_steps,
    typical_change,
)
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.distributions.calibration import corrected_levels
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.paths import Ahead, Paths
from bctx_fast.distributions.scores import error_table
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# Origins that `arch` simulates in one call.
_ORIGINS_PER_CALL = 32
# `arch` starts the variance from the first 75 values, and a forecast must not see past its origin.
_FEWEST_FOR_ARCH = 80
_HIGHEST_ORDER = 50
# A forecast's standard deviation is at least this share of the training values', as a flat stretch takes it to 0.
_LEAST_DEVIATION = 0.01
# With calibration, errors are drawn by interpolating their quantiles between these normal scores.
_SCORE_GRID = np.linspace(-5, 5, 201)
# The normal scores of an `error_table` run this far from 0.
_TABLE_REACH = 7.0


@dataclass(frozen=True)
class HistoricalSimulation(Baseline):
    """Forecast by the empirical distribution of the latest values. It has no density, and so no log score.

    Missing values are left out, and a window whose values are all equal is doubled until they are not.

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
        observed = span.y[~span.missing]
        observed_before = np.append(0, np.cumsum(~span.missing))

        def paths(origin: int) -> Ahead:
            past = self._latest(observed[: observed_before[origin]])
            ranked = span.ranked(origin)
            if ranked is not None:
                past = corrected_draws(ranked, past)
            copies = 1 if span.horizon == 1 else math.ceil(span.paths / len(past))
            # Each step has every past value equally often, in an order of its own.
            table = np.tile(past, (span.horizon, copies))
            return Ahead(span.rng.permuted(table, axis=1))

        return None, map(paths, span.origins.tolist())

    def _latest(self, past: Floats) -> Floats:
        length = self.window
        while length < len(past) and not np.ptp(past[-length:]):
            length *= 2
        return past[-length:]


class Estimates(NamedTuple):
    """A model that `arch` has estimated, on the series less `centre` and over `unit`."""

    parameters: Floats
    centre: float
    unit: float
    errors: Errors

    def to_state(self) -> State:
        return self._asdict() | {"errors": [self.errors.df, self.errors.skew]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["parameters"], state["centre"], state["unit"], Errors(*state["errors"]))

    @property
    def shape(self) -> Parameters:
        """The df and any skew, as the parameters of paths."""
        shape = {"df": np.full((1, 1), self.errors.df)}
        if self.errors.skew:
            shape["skew"] = np.full((1, 1), self.errors.skew)
        return shape

    def paths(self, drawn: Any, row: int) -> Paths:
        """One origin's row of what `arch` has simulated, with the distribution that each value was drawn from."""
        values = drawn.values[row].T
        means = values - drawn.residuals[row].T
        loc, scale = self.loc_and_scale(means, np.sqrt(drawn.residual_variances[row].T))
        return Paths(self.centre + self.unit * values, {"loc": loc, "scale": scale, **self.shape})

    def scaled(self, y: Floats) -> Floats:
        """The series in the units of `arch`."""
        return (y - self.centre) / self.unit

    def loc_and_scale(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Those of a `StudentT` in the series' units, from a mean and a standard deviation in the units of `arch`."""
        scale = self.unit / math.sqrt(self.errors.variance) * np.maximum(deviation, _LEAST_DEVIATION)
        return self.centre + self.unit * mean - self.errors.mean * scale, scale


class VarianceBaseline(Baseline):
    """A conditional variance model that the `arch` package estimates, filters and simulates."""

    @property
    def _fewest(self) -> int:
        return _FEWEST_FOR_ARCH

    @abstractmethod
    def _build(self, x: Floats) -> Any:
        """The model of `arch`, on these values."""

    def _centre_and_unit(self, y: Floats) -> tuple[float, float]:
        """What brings the residuals' variance near 1, where the optimiser of `arch` works best. Here the mean is 0."""
        return 0.0, math.sqrt(np.mean(y**2)) or 1.0

    def _forecasts(self, span: Span) -> tuple[Mixture, Iterator[Ahead]]:
        span = _without_missing(span)
        estimates = self._estimate(span.training)
        return self._steps(span.y, estimates, span.origins), self._paths(span, estimates)

    def _estimate(self, y: Floats) -> Estimates:
        centre, unit = self._centre_and_unit(y)
        with quietly():
            fit = self._converged_fit(standardised(y, centre, unit))
        parameters = fit.params.to_numpy()
        # The error distribution's come last: none for the normal, df for the t, and df and skew for the skewed t.
        shape = parameters[len(parameters) - fit.model.distribution.num_params :].tolist()
        df = shape[0] if shape else math.inf
        skew = shape[1] if len(shape) > 1 else 0.0
        return Estimates(parameters, centre, unit, Errors(df, skew))

    def _converged_fit(self, x: Floats) -> Any:
        """Start from the values that `arch` suggests and, if that diverges, from the estimates on each half of x."""
        options = {"disp": "off", "show_warning": False}
        for half in (None, *np.array_split(x, 2)):
            start = None if half is None else self._build(half).fit(**options).params.to_numpy()
            fit = self._build(x).fit(starting_values=start, **options)
            # The log likelihood of normal residuals with a constant variance of 1, which any sound estimate reaches.
            constant_variance = -fit.nobs * math.log(2 * math.pi * math.e) / 2
            if not fit.convergence_flag or fit.loglikelihood >= constant_variance:
                return fit
        raise InputError(f"The estimation of {self!r} did not converge. Choose other settings, or more values.")

    def _steps(self, y: Floats, estimates: Estimates, origins: Ints) -> Mixture:
        """The exact one-step distribution at each origin, from the values of y before it."""
        # The value at the last origin is only a placeholder: its mean and variance depend on earlier ones.
        x = np.append(estimates.scaled(y), 0.0)
        with quietly():
            filtered = self._build(x).fix(estimates.parameters)
        means = x - np.asarray(filtered.resid)
        deviations = np.asarray(filtered.conditional_volatility)
        loc, scale = estimates.loc_and_scale(means[origins], deviations[origins])
        return student_steps(loc, scale, estimates.errors.df, estimates.errors.skew)

    def _paths(self, span: Span, estimates: Estimates) -> Iterator[Ahead]:
        """Each origin's simulated paths, with the distribution that each value was drawn from."""
        # With calibration, each origin has errors of its own.
        per_call = _ORIGINS_PER_CALL if span.sorted_pits_at is None else 1
        batch_starts = np.flatnonzero(np.diff(span.origins // per_call)) + 1
        for origins in np.split(span.origins, batch_starts):
            drawn = self._simulate(span, estimates, origins)
            for row in origins - origins[0]:
                samples, parameters = estimates.paths(drawn, row)
                yield Ahead(samples, None, StudentT(), parameters)

    def _paths_of_scores(self, y: Floats, estimates: Estimates, scores: Floats) -> Paths:
        """The paths from the end of y whose errors have these normal scores, shape (horizon, paths)."""
        errors = estimates.errors
        table = error_table(errors.df, errors.skew)
        draws = np.interp(scores.T, np.linspace(-_TABLE_REACH, _TABLE_REACH, len(table)), table)
        standard = (draws - errors.mean) / math.sqrt(errors.variance)
        horizon, paths = scores.shape
        with quietly():
            fixed = self._build(estimates.scaled(y)).fix(estimates.parameters)
            forecast = fixed.forecast(
                horizon=horizon, method="simulation", simulations=paths, rng=lambda _: standard, reindex=False
            )
        return estimates.paths(forecast.simulations, 0)

    def _simulate(self, span: Span, estimates: Estimates, origins: Ints) -> Any:
        """What `arch` simulates, shape (times, paths, horizon), for each time from the first origin to the last."""
        with quietly():
            fixed = self._build(estimates.scaled(span.y[: origins[-1]])).fix(estimates.parameters)
            fixed.model.distribution = type(fixed.model.distribution)(seed=span.rng)
            ranked = span.ranked(int(origins[0]))
            forecast = fixed.forecast(
                horizon=span.horizon,
                start=origins[0] - 1,
                method="simulation",
                simulations=span.paths,
                rng=None if ranked is None else _calibrated_errors(fixed, ranked, span.rng),
                reindex=False,
            )
        return forecast.simulations


def _without_missing(span: Span) -> Span:
    """The span of the observed values, since `arch` would take an imputed return for a day without risk.

    If too few training values were observed for `arch` to start from, the first rows all stay.
    """
    if not span.missing.any():
        return span
    is_kept = ~span.missing
    if np.count_nonzero(is_kept[: span.trained]) < _FEWEST_FOR_ARCH:
        is_kept[:_FEWEST_FOR_ARCH] = True
    kept_before = np.append(0, np.cumsum(is_kept))
    origins = kept_before[span.origins]
    shorter = span._replace(
        y=span.y[is_kept],
        trained=int(kept_before[span.trained]),
        origins=origins,
        missing=span.missing[is_kept],
        labels=None,
    )
    sorted_pits_at = span.sorted_pits_at
    if sorted_pits_at is None:
        return shorter
    # Origins that only missing rows part have the same PIT values.
    original = dict(zip(origins.tolist(), span.origins.tolist(), strict=True))
    return shorter._replace(sorted_pits_at=lambda origin: sorted_pits_at(original[origin]))


def _calibrated_errors(fixed: Any, ranked: Floats, rng: np.random.Generator) -> Callable[[Any], Floats]:
    """A function that draws standardised errors of a given shape, at levels that the PIT values have corrected."""
    from scipy.special import ndtr

    distribution = fixed.model.distribution
    shape = fixed.params.to_numpy()[len(fixed.params) - distribution.num_params :]
    quantiles = distribution.ppf(corrected_levels(ranked, ndtr(_SCORE_GRID)), shape)
    return lambda size: np.interp(rng.standard_normal(size), _SCORE_GRID, quantiles)


@dataclass(frozen=True)
class GARCH(VarianceBaseline):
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

    def _centre_and_unit(self, y: Floats) -> tuple[float, float]:
        if self.mean == "zero":
            return super()._centre_and_unit(y)
        centre = float(y.mean())
        residuals = y - centre
        if self.mean == "ar":
            lag = residuals[:-1, None]
            residuals = residuals[1:] - lag @ np.linalg.lstsq(lag, residuals[1:])[0]
        return centre, float(residuals.std()) or typical_change(y)

    def _build(self, x: Floats) -> Any:
        from arch import arch_model

        lags = 1 if self.mean == "ar" else 0
        return arch_model(
            x, mean=self.mean, lags=lags, vol=self.vol, p=self.p, o=self.o, q=self.q, dist=self.dist, rescale=False
        )


@dataclass(frozen=True)
class EWMA(VarianceBaseline):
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
