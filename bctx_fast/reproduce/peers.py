"""Other methods, run forward one step at a time with no look-ahead."""

import warnings
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast._utils.types import Floats

GARCH_FAMILY = {"GARCH": ("GARCH", 0), "GJR": ("GARCH", 1), "EGARCH": ("EGARCH", 1)}
_ORDERS = range(1, 6)


class VolatilityRun(NamedTuple):
    log_density: Floats
    # By tail probability.
    value_at_risk: dict[float, Floats]


def garch_run(
    y: Floats, test_start: int, refit_every: int, name: str, dist: str = "normal", mean: str = "Zero"
) -> VolatilityRun:
    """A model from `arch`, estimated again on all earlier values at each refit."""
    from arch import arch_model

    # Its optimiser works best on returns in per cent, whose variance is near 1.
    unit = float(y[:test_start].std())
    volatility, asymmetry = GARCH_FAMILY[name]
    build = partial(
        arch_model, mean=mean, lags=int(mean == "AR"), vol=volatility, o=asymmetry, dist=dist, rescale=False
    )
    densities, quantiles, alphas = [], [], (0.01, 0.05)
    for start in range(test_start, len(y), refit_every):
        x = y[: start + refit_every] / unit
        model = build(x[:start])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitted = model.fit(disp="off", show_warning=False)
            # Filtering with fixed parameters gives the one-step forecasts.
            filtered = build(x).fix(fitted.params)
        center, variance = (x - filtered.resid)[start:], filtered.conditional_volatility[start:] ** 2
        shape = fitted.params.to_numpy()[len(fitted.params) - model.distribution.num_params :]
        densities.append(model.distribution.loglikelihood(shape, x[start:] - center, variance, individual=True))
        quantiles.append(center + np.outer(model.distribution.ppf(alphas, shape), np.sqrt(variance)))
    losses = -unit * np.concatenate(quantiles, axis=1)
    return VolatilityRun(np.concatenate(densities) - np.log(unit), dict(zip(alphas, losses, strict=True)))


def _best_by_aicc(models: list[Any], **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [model.fit(**options) for model in models]
    return min(fits, key=lambda fit: (_has_unit_root(fit), np.nan_to_num(fit.aicc, nan=np.inf)))


def _has_unit_root(fit: Any) -> bool:
    """Such an ARIMA estimate sits on a boundary, and forecasts erratically."""
    return bool((np.abs([*getattr(fit, "arroots", ()), *getattr(fit, "maroots", ())]) < 1.01).any())


def arima_forecasts(y: Floats, test_start: int) -> Floats:
    """Orders by AICc and differencing by the KPSS test, with parameters from the training part."""
    from statsmodels.tsa.arima.model import ARIMA
    from statsmodels.tsa.stattools import kpss

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        d = int(kpss(y[:test_start])[1] < 0.05)
    orders = [(p, d, q) for p, q in product(range(6), range(3)) if p + q <= 5]
    best = _best_by_aicc([ARIMA(y[:test_start], order=order) for order in orders])
    return best.apply(y).fittedvalues[test_start:]


def ets_forecasts(y: Floats, test_start: int) -> Floats:
    """Additive errors, with no trend, a trend or a damped one by AICc on the training part."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    trends: list[dict[str, Any]] = [{}, {"trend": "add"}, {"trend": "add", "damped_trend": True}]
    best = _best_by_aicc([ETSModel(y[:test_start], **trend) for trend in trends], disp=False)
    whole = ETSModel(y, trend=best.model.trend, damped_trend=best.model.damped_trend)
    return np.asarray(whole.smooth(best.params).fittedvalues)[test_start:]


def _lagged(y: Floats, order: int, start: int) -> Floats:
    """A constant and the lags, for each value from `start` on."""
    lags = sliding_window_view(y[:-1], order)[start - order :, ::-1]
    return np.column_stack([np.ones(len(lags)), lags])


def _least_squares(z: Floats, target: Floats) -> tuple[Any, float]:
    """The coefficients, and the AIC of a normal regression."""
    coefficients = np.linalg.lstsq(z, target)[0]
    return coefficients, len(z) * np.log(np.mean((target - z @ coefficients) ** 2)) + 2 * (z.shape[1] + 1)


def ar_forecasts(y: Floats, test_start: int, most_lags: int = 12) -> Floats:
    """A linear AR, its order by AIC on the training part, estimated again at each step."""
    z, target, n = _lagged(y, most_lags, most_lags), y[most_lags:], test_start - most_lags
    order = min(range(most_lags + 1), key=lambda p: _least_squares(z[:n, : p + 1], target[:n])[1])
    z = z[:, : order + 1]
    return np.array([z[t] @ _least_squares(z[:t], target[:t])[0] for t in range(n, len(z))])


def setar_forecasts(y: Floats, test_start: int) -> Floats:
    """Two regimes; order, delay and threshold by AIC on the training part; estimated again at each step."""
    start = max(_ORDERS)
    z, target, n = _lagged(y, start, start), y[start:], test_start - start

    def criterion(candidate: tuple[int, int, float]) -> float:
        order, delay, threshold = candidate
        sides = (z[:n, delay] >= threshold, z[:n, delay] < threshold)
        if min(side.sum() for side in sides) < 3 * (order + 1):
            return np.inf
        return sum(_least_squares(z[:n][side, : order + 1], target[:n][side])[1] for side in sides)

    grid = np.unique(np.quantile(y[:test_start], np.linspace(0.15, 0.85, 29)))
    order, delay, threshold = min(product(_ORDERS, _ORDERS, grid.tolist()), key=criterion)
    upper, z = z[:, delay] >= threshold, z[:, : order + 1]
    forecasts = []
    for t in range(n, len(z)):
        same = upper[:t] == upper[t]
        forecasts.append(z[t] @ _least_squares(z[:t][same], target[:t][same])[0])
    return np.array(forecasts)
