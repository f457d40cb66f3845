"""The methods that the paper compares with. Those that `baselines` lacks are callables that `backtest` takes."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast.baselines import GARCH
from bctx_fast.utils.types import Floats

# SETAR's search: its orders and delays, and the quantiles that are tried as its threshold.
_ORDERS = range(1, 6)
_THRESHOLD_LEVELS = np.linspace(0.15, 0.85, 29)
# Each regime needs this many values for each of its coefficients.
_VALUES_PER_COEFFICIENT = 3


def garch_family(reestimate_every: int, **settings: Any) -> dict[str, GARCH]:
    """GARCH(1, 1), GJR and EGARCH by name, each with these settings."""
    forms: dict[str, Any] = {"GARCH": {}, "GJR": {"o": 1}, "EGARCH": {"o": 1, "vol": "EGARCH"}}
    return {name: GARCH(**form, **settings, reestimate_every=reestimate_every) for name, form in forms.items()}


class _Regression(NamedTuple):
    """An autoregression. Column 0 of the regressors is a constant, and column j is lag j."""

    regressors: Floats
    targets: Floats
    # The regressors of the value to forecast.
    upcoming: Floats


def _autoregression(y: Floats, order: int) -> _Regression:
    lags = sliding_window_view(y, order)[:, ::-1]
    rows = np.column_stack([np.ones(len(lags)), lags])
    return _Regression(regressors=rows[:-1], targets=y[order:], upcoming=rows[-1])


def _least_squares(regressors: Floats, targets: Floats) -> Any:
    coefficients, *_ = np.linalg.lstsq(regressors, targets)
    return coefficients


def _aic(regressors: Floats, targets: Floats) -> float:
    """n log(RSS / n) + 2 (k + 1), for a normal regression with k coefficients."""
    n, k = regressors.shape
    residuals = targets - regressors @ _least_squares(regressors, targets)
    return n * np.log(np.mean(residuals**2)) + 2 * (k + 1)


class LinearAR:
    """One-step forecasts of an AR model. AIC chooses the order at the first call; each call estimates it again."""

    def __init__(self, most_lags: int = 12) -> None:
        self._most_lags = most_lags
        self._order: int | None = None

    def __call__(self, history: Floats, horizon: int) -> list[float]:
        regressors, targets, upcoming = _autoregression(history, self._most_lags)
        if self._order is None:
            aics = {order: _aic(regressors[:, : order + 1], targets) for order in range(self._most_lags + 1)}
            self._order = min(aics, key=aics.__getitem__)
        columns = self._order + 1
        return [upcoming[:columns] @ _least_squares(regressors[:, :columns], targets)]


class SETAR:
    """One-step forecasts of a self-exciting threshold AR model, whose regime is whether y[t - delay] >= threshold.

    AIC chooses the order, the delay and the threshold at the first call. Each call estimates the coefficients again.
    """

    _form: tuple[int, int, float] | None = None

    def __call__(self, history: Floats, horizon: int) -> list[float]:
        regression = _autoregression(history, max(_ORDERS))
        if self._form is None:
            thresholds = np.unique(np.quantile(history, _THRESHOLD_LEVELS)).tolist()
            forms = product(_ORDERS, _ORDERS, thresholds)
            self._form = min(forms, key=lambda form: _setar_aic(regression, *form))
        order, delay, threshold = self._form
        regressors, targets, upcoming = regression
        same_regime = (regressors[:, delay] >= threshold) == (upcoming[delay] >= threshold)
        coefficients = _least_squares(regressors[same_regime, : order + 1], targets[same_regime])
        return [upcoming[: order + 1] @ coefficients]


def _setar_aic(regression: _Regression, order: int, delay: int, threshold: float) -> float:
    """The sum of both regimes' AIC, or infinity if either has too few values."""
    regressors, targets, _ = regression
    upper = regressors[:, delay] >= threshold
    regimes = (upper, ~upper)
    if min(regime.sum() for regime in regimes) < _VALUES_PER_COEFFICIENT * (order + 1):
        return np.inf
    return sum(_aic(regressors[regime, : order + 1], targets[regime]) for regime in regimes)
