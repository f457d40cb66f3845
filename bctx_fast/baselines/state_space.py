"""ARIMA and exponential smoothing, estimated by statsmodels."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bctx_fast.baselines.base import Span, quietly, standardised
from bctx_fast.baselines.linear import SPARE_VALUES, Estimated, Estimates
from bctx_fast.models.auto import AutoBCTAR
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import checkpoint, collect_warnings
from bctx_fast.utils.types import Floats

# An AR or MA root of smaller modulus counts as a unit root.
_UNIT_ROOT = 1.01
# ARIMA's search: the bounds on p + q, on q and on d, and the level of the KPSS test.
_MOST_TERMS = 5
_MOST_MA_TERMS = 2
_MOST_DIFFERENCES = 2
_KPSS_LEVEL = 0.05
_HIGHEST_ORDER = 50
# A spread under this, in a standardised series, is what rounding left.
_ROUNDING_ERROR = 1e-6
# The first states of a longer season come from a decomposition, as each would be one more parameter to optimise.
_LONGEST_OPTIMISED_SEASON = 24


def _rank(fit: Any) -> tuple[bool, float]:
    """By AICc. An ARIMA estimate with a unit root sits on a boundary and forecasts erratically, so it ranks last."""
    roots = np.abs([*getattr(fit, "arroots", ()), *getattr(fit, "maroots", ())])
    has_unit_root = bool((roots < _UNIT_ROOT).any())
    return has_unit_root, np.nan_to_num(fit.aicc, nan=np.inf)


def _fits(models: list[Any], **options: Any) -> list[Any]:
    """The fits of those of these models that statsmodels can estimate."""
    fits = []
    for model in models:
        checkpoint()
        # The first import of statsmodels turns its warnings on, even within a caller's `quietly`.
        with quietly(), suppress(np.linalg.LinAlgError):
            fits.append(model.fit(**options))
    return fits


def _best(fits: list[Any]) -> Any:
    if not fits:
        raise InputError("statsmodels could not estimate this baseline on this series. Choose other settings.")
    return min(fits, key=_rank)


@dataclass(frozen=True)
class ARIMA(Estimated):
    """ARIMA(p, d, q) with normal errors, estimated by statsmodels. With exog, it is a regression with ARIMA errors.

    Parameters
    ----------
    order : tuple of three int, optional
        (p, d, q). By default the series is differenced, at most twice, while the KPSS test rejects stationarity at
        5%. AICc then chooses p and q, with q at most 2 and p + q at most 5, and with d = 1 whether there is a drift.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    order: tuple[int, int, int] | None = None

    _takes_exog = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            if np.shape(self.order) != (3,):
                raise InputError(f"order must be three whole numbers (p, d, q), not {self.order!r}.")
            order = tuple(checks.whole("An order", part, 0, _HIGHEST_ORDER) for part in self.order)
            object.__setattr__(self, "order", order)

    def _chosen_fit(self, y: Floats, exog: Floats | None) -> Any:
        from statsmodels.tsa.arima import model

        if self.order is not None:
            return _best(_fits([model.ARIMA(y, exog, self.order)]))
        d = _differences(y if exog is None else y - exog @ np.linalg.lstsq(exog, y)[0])
        pairs = product(range(_MOST_TERMS + 1), range(_MOST_MA_TERMS + 1))
        orders = [(p, d, q) for p, q in pairs if p + q <= _MOST_TERMS]
        trends = (None, "t") if d == 1 else (None,)
        return _best(_fits([model.ARIMA(y, exog, order, trend=trend) for trend in trends for order in orders]))

    def _estimate(self, y: Floats, span: Span) -> Estimates:
        """Choose and fit the model, and split it into the regression on exog and the ARIMA of its errors."""
        from statsmodels.tsa.arima import model

        exog = _standardised_exog(span)
        best = self._chosen_fit(y, None if exog is None else exog[: len(y)])
        parameters = best.params
        regression = None
        if exog is not None:
            # The slopes come after the constant or the drift.
            slopes = best.model.k_trend + np.arange(exog.shape[1])
            regression = exog @ parameters[slopes]
            parameters = np.delete(parameters, slopes)

        def extrapolate(history: Floats, steps: int) -> Floats:
            errors = model.ARIMA(history, order=best.model.order, trend=best.model.trend)
            return errors.filter(parameters, cov_type="none").forecast(steps)

        variance = parameters[-1]
        return Estimates(extrapolate, math.sqrt(variance), regression)


def _differences(y: Floats) -> int:
    """How often the series must be differenced before the KPSS test accepts that it is stationary."""
    from statsmodels.tsa.stattools import kpss

    for d in range(_MOST_DIFFERENCES):
        # The test divides by the variance, which is only rounding error in the differences of a straight line.
        if y.std() < _ROUNDING_ERROR:
            return d
        with quietly():
            p_value = kpss(y)[1]
        if p_value >= _KPSS_LEVEL:
            return d
        y = np.diff(y)
    return _MOST_DIFFERENCES


def _standardised_exog(span: Span) -> Floats | None:
    """The columns that vary in the training rows, in units of those rows. None if there is no such column."""
    if span.exog is None:
        return None
    varies = np.ptp(span.exog[: span.trained], axis=0) > 0
    if not varies.any():
        return None
    exog = span.exog[:, varies]
    training = exog[: span.trained]
    return standardised(exog, training.mean(axis=0), training.std(axis=0))


@dataclass(frozen=True)
class ETS(Estimated):
    """Exponential smoothing with additive errors, estimated by statsmodels.

    AICc chooses among no trend, an additive trend and a damped one, each with and without an additive season.

    Parameters
    ----------
    period : int, optional
        The length of the season, or 1 for none. By default, the seasons that `AutoBCTAR` finds in the training
        values are tried. A season needs two periods of values, and at least period + 10.
    reestimate_every : int, optional
        The number of values between estimations. The default is 250, or a tenth of the series so far if that is more.
    """

    period: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is not None:
            checks.whole("period", self.period, 1)

    def _periods(self, span: Span) -> list[int]:
        """The periods to try, of which 1 is no season."""
        periods = _periods_found(span) if self.period is None else {self.period}
        fitting = {period for period in periods if span.trained >= max(2 * period, period + SPARE_VALUES)}
        return sorted({1} | fitting)

    def _estimate(self, y: Floats, span: Span) -> Estimates:
        """Fit each pair of a trend and a period, and keep the one with the least AICc."""
        trends = ((None, False), ("add", False), ("add", True))
        periods = self._periods(span)
        candidates = [
            _ets(y, trend, damped, period, initialization_method=_initialisation(period))
            for trend, damped in trends
            for period in periods
        ]
        best = _best(_fits(candidates, disp=False))
        chosen = best.model

        def extrapolate(history: Floats, steps: int) -> Floats:
            period = chosen.seasonal_periods if chosen.has_seasonal else 1
            model = _ets(history, chosen.trend, chosen.damped_trend, period, **_first_states(chosen))
            return model.smooth(best.params).forecast(steps).to_numpy()

        return Estimates(extrapolate, math.sqrt(best.mse))


def _periods_found(span: Span) -> set[int]:
    """The seasons that `AutoBCTAR` finds in the training values, in whole rows."""
    values = np.where(span.missing[: span.trained], np.nan, span.training)
    with collect_warnings():
        fit = AutoBCTAR().fit(values if span.labels is None else pd.Series(values, span.labels), keep_data=False)
    return {round(period) for period in fit._tracker.posterior.periods}


def _ets(y: Floats, trend: str | None, damped: bool, period: int, **options: Any) -> Any:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    if period > 1:
        options |= {"seasonal": "add", "seasonal_periods": period}
    return ETSModel(pd.Series(y), "add", trend, damped_trend=damped, **options)


def _initialisation(period: int) -> str:
    return "estimated" if period <= _LONGEST_OPTIMISED_SEASON else "heuristic"


def _first_states(model: Any) -> dict[str, Any]:
    """The options that start another series from this model's first states, unless those are among its parameters."""
    if model.initialization_method == "estimated":
        return {}
    return {
        "initialization_method": "known",
        "initial_level": model.initial_level,
        "initial_trend": model.initial_trend,
        "initial_seasonal": model.initial_seasonal,
    }
