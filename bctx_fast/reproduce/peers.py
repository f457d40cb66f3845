"""The paper's peers that are no baselines, as functions for `backtest`. Each fixes its form at its first call."""

from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bctx_fast.baselines import GARCH
from bctx_fast.utils.types import Floats

_ORDERS = range(1, 6)


def garch_family(reestimate_every: int, **settings: Any) -> dict[str, GARCH]:
    forms: dict[str, Any] = {"GARCH": {}, "GJR": {"o": 1}, "EGARCH": {"o": 1, "vol": "EGARCH"}}
    return {name: GARCH(**form, **settings, reestimate_every=reestimate_every) for name, form in forms.items()}


def _lagged(y: Floats, order: int) -> tuple[Floats, Floats]:
    """A constant and the lags for each value that has them, and then for the next; and those values."""
    lags = sliding_window_view(y, order)[:, ::-1]
    return np.column_stack([np.ones(len(lags)), lags]), y[order:]


def _least_squares(z: Floats, target: Floats) -> tuple[Any, float]:
    """The coefficients, and the AIC of a normal regression."""
    coefficients = np.linalg.lstsq(z, target)[0]
    return coefficients, len(z) * np.log(np.mean((target - z @ coefficients) ** 2)) + 2 * (z.shape[1] + 1)


class LinearAR:
    """Its order is by AIC, and it is estimated again at each step."""

    def __init__(self, most_lags: int = 12) -> None:
        self._most_lags, self._size = most_lags, 0

    def __call__(self, history: Floats, horizon: int) -> list[float]:
        z, target = _lagged(history, self._most_lags)
        self._size = self._size or min(
            range(1, self._most_lags + 2), key=lambda k: _least_squares(z[:-1, :k], target)[1]
        )
        return [z[-1, : self._size] @ _least_squares(z[:-1, : self._size], target)[0]]


class SETAR:
    """Two regimes. Order, delay and threshold are by AIC, and it is estimated again at each step."""

    _form: tuple[int, int, float] | None = None

    def __call__(self, history: Floats, horizon: int) -> list[float]:
        z, target = _lagged(history, max(_ORDERS))

        def criterion(candidate: tuple[int, int, float]) -> float:
            order, delay, threshold = candidate
            sides = (z[:-1, delay] >= threshold, z[:-1, delay] < threshold)
            if min(side.sum() for side in sides) < 3 * (order + 1):
                return np.inf
            return sum(_least_squares(z[:-1][side, : order + 1], target[side])[1] for side in sides)

        grid = np.unique(np.quantile(history, np.linspace(0.15, 0.85, 29)))
        order, delay, threshold = self._form = self._form or min(
            product(_ORDERS, _ORDERS, grid.tolist()), key=criterion
        )
        same = (z[:-1, delay] >= threshold) == (z[-1, delay] >= threshold)
        return [z[-1, : order + 1] @ _least_squares(z[:-1][same, : order + 1], target[same])[0]]
