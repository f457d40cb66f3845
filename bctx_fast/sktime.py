"""A forecaster for sktime. It needs the [sktime] extra."""

import copy
from typing import Any, ClassVar

import numpy as np
import pandas as pd

try:
    from sktime.forecasting.base import BaseForecaster
except ImportError as error:
    raise ImportError("BCTForecaster needs sktime. Install this package with its [sktime] extra.") from error

from bctx_fast._data.series import observe
from bctx_fast.forecast import Forecast
from bctx_fast.models.ar import BCTAR
from bctx_fast.models.auto import AutoBCTAR
from bctx_fast.models.base import Model, checked_model

__all__ = ["BCTForecaster"]


class BCTForecaster(BaseForecaster):
    """Any bctx-fast model of real values, as an sktime forecaster.

    Parameters
    ----------
    model : a bctx-fast model, default None
        None is ``AutoBCTAR()``.
    method : "average" or "map"
    paths : int
        Simulated paths, for steps past the first.
    seed : int

    Attributes
    ----------
    fit_ : the bctx-fast fit, with its trees and parameters.

    Examples
    --------
    >>> import pandas as pd
    >>> import bctx_fast as bx
    >>> from bctx_fast.sktime import BCTForecaster
    >>> y = pd.Series(bx.simulate("sim1", 300, seed=0))
    >>> BCTForecaster(bx.BCTAR()).fit(y).predict_interval([1, 2, 3]).shape
    (3, 2)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "bctx-fast",
        "maintainers": "bctx-fast",
        "y_inner_mtype": "pd.Series",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:non_contiguous_X": False,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
    }

    def __init__(self, model: Model | None = None, method: str = "average", paths: int = 10_000, seed: int = 0) -> None:
        self.model, self.method, self.paths, self.seed = model, method, paths, seed
        super().__init__()
        if not getattr(model, "_takes_exog", True):
            self.set_tags(**{"capability:exogenous": False})

    def _fit(self, y: Any, X: Any, fh: Any) -> "BCTForecaster":
        # A row for each time: y, then X.
        self._rows, self._series_name = _table(y, X), y.name
        self._learn_all()
        return self

    def _learn_all(self) -> None:
        model = AutoBCTAR() if self.model is None else checked_model(self.model)
        self.fit_ = model.fit(*_split(self._rows))
        self._learned = len(self._rows)

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> "BCTForecaster":
        """New values cost O(depth) each. Only revised ones make it fit again."""
        new, learned = _table(y, X), self._rows.iloc[: self._learned]
        rows = new.combine_first(self._rows).loc[: new.index[-1]]
        observe(*_split(rows.iloc[-len(new) :]))
        self._rows = rows
        if not np.array_equal(rows.iloc[: self._learned], learned, equal_nan=True):
            self._learn_all()
        elif update_params and len(rows) > self._learned:
            self.fit_.update(*_split(rows.iloc[self._learned :]))
            self._learned = len(rows)
        return self

    def _forecast(self, fh: Any, X: Any) -> tuple[Forecast, Any, Any]:
        """The forecast, the positions in it that `fh` asks for, and their index."""
        steps, fit = np.asarray(fh.to_relative(self.cutoff).to_numpy(), int), self.fit_
        if len(self._rows) > self._learned:
            # After update_params=False the lags and the context move on, and the nodes stay.
            fit = copy.copy(fit)
            fit._core = fit._core.scout()
            fit._core.look_ahead(observe(*_split(self._rows.iloc[self._learned :])), False)
        exog = None
        if self._rows.shape[1] > 1 and X is not None:
            exog = X[X.index > self._rows.index[-1]].iloc[: steps.max()].to_numpy(float)
        forecast = fit.forecast(int(steps.max()), self.method, self.paths, self.seed, exog=exog)
        return forecast, steps - 1, fh.to_absolute_index(self.cutoff)

    def _predict(self, fh: Any, X: Any) -> Any:
        forecast, steps, index = self._forecast(fh, X)
        return pd.Series(forecast.mean[steps], index, name=self._series_name)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: list[float]) -> Any:
        forecast, steps, index = self._forecast(fh, X)
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(forecast.quantile(alpha)[:, steps].T, index, columns)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> Any:
        forecast, steps, index = self._forecast(fh, X)
        if cov:
            return pd.DataFrame(np.atleast_2d(np.cov(forecast.samples[:, steps].T)), index, index)
        return pd.DataFrame(forecast.variance[steps], index, self._get_varnames())

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Small settings, for sktime's checks on short series."""
        return [
            {"model": BCTAR(1, 2), "paths": 200},
            {"model": BCTAR(1, 1, intercept=False), "method": "map", "paths": 100},
        ]


def _table(y: Any, X: Any) -> Any:
    return pd.DataFrame(np.column_stack([y] if X is None else [y, X.reindex(y.index)]).astype(float), y.index)


def _split(rows: Any) -> tuple[Any, Any]:
    values = rows.to_numpy()
    return values[:, 0], values[:, 1:] if values.shape[1] > 1 else None
