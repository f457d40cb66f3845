"""A forecaster for sktime. It needs the [sktime] extra."""

from itertools import takewhile
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bctx_fast.data.series import Observed, check_sizes
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_dated

try:
    from sktime.forecasting.base import BaseForecaster
except ImportError as error:
    raise ImportError("BCTForecaster needs sktime. Install this package with its [sktime] extra.") from error

from bctx_fast.models.ar import BCTAR
from bctx_fast.models.auto import AutoBCTAR
from bctx_fast.models.base import Model, checked_model
from bctx_fast.results.forecast import Forecast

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
        "capability:missing_values": True,
    }

    def __init__(self, model: Model | None = None, method: str = "average", paths: int = 10_000, seed: int = 0) -> None:
        self.model, self.method, self.paths, self.seed = model, method, paths, seed
        super().__init__()
        if not getattr(model, "_takes_exog", True):
            self.set_tags(**{"capability:exogenous": False})

    def _fit(self, y: Any, X: Any, fh: Any) -> "BCTForecaster":
        self._series_name, self._columns = y.name, None if X is None else list(X.columns)
        self._learn_all(self._table(y, X))
        return self

    def _table(self, y: Any, X: Any) -> Any:
        """A row for each time: y, then X."""
        if self._columns is not None and X is None:
            raise InputError("This forecaster was fitted with X, so update needs X too.")
        columns = [y] if self._columns is None else [y, self._by_name(X).reindex(y.index)]
        return pd.DataFrame(np.column_stack(columns).astype(float), y.index)

    def _by_name(self, X: Any) -> Any:
        if set(X.columns) != set(self._columns or ()):
            raise InputError(
                f"X has the columns {list(X.columns)}, but was fitted with {self._columns}. Give the same."
            )
        return X[self._columns]

    def _learn_all(self, rows: Any) -> None:
        model = AutoBCTAR() if self.model is None else checked_model(self.model)
        self.fit_ = model.fit(*_split(rows))
        # Pieces that the nodes have taken in, and later ones that wait after update_params=False.
        self._learned, self._waiting = [rows], rows.iloc[:0]

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> "BCTForecaster":
        """New values cost O(depth) each. Only revised ones make it fit again."""
        given, last = self._table(y, X), self._learned[-1].index[-1]
        try:
            old, new = given.loc[:last], given[given.index > last]
            waiting = new.combine_first(self._waiting) if len(self._waiting) else new
            check_sizes(Observed(given.to_numpy()[:, 0]))
            if len(old) and self._revises(old):
                self._learn_all(pd.concat([old.combine_first(pd.concat(self._learned)), waiting]))
            elif update_params and len(waiting):
                self.fit_.update(*_split(waiting))
                self._learned.append(waiting)
                self._waiting = waiting.iloc[:0]
            else:
                self._waiting = waiting
        finally:
            # sktime has moved the cutoff to the end of y, which may be before rows that are held.
            held = (self._waiting if len(self._waiting) else self._learned[-1]).index[-1:]
            self._set_cutoff(held if held[-1] != y.index[-1] else self.cutoff)
        return self

    def _revises(self, old: Any) -> bool:
        pieces = list(takewhile(lambda piece: piece.index[-1] >= old.index[0], reversed(self._learned)))
        held = pd.concat([piece.loc[old.index[0] : old.index[-1]] for piece in reversed(pieces)]).reindex(old.index)
        return not ((held == old) | old.isna()).to_numpy().all()

    def _forecast(self, fh: Any, X: Any) -> tuple[Forecast, Any, Any]:
        """The forecast, the positions in it that `fh` asks for, and their index."""
        steps, fit = np.asarray(fh.to_relative(self.cutoff).to_numpy(), int), self.fit_
        if len(self._waiting):
            fit = fit._moved_past(*_split(self._waiting))
        exog = None
        if self._columns is not None and X is not None:
            future = type(fh)(np.arange(1, steps.max() + 1), freq=self.cutoff).to_absolute_index(self.cutoff)
            if not (known := future.isin(X.index)).all():
                raise InputError(f"X has no row for {future[known.argmin()]}. Give one for every step up to the last.")
            exog = self._by_name(X).loc[future].to_numpy(float)
        forecast = fit.forecast(int(steps.max()), self.method, self.paths, self.seed, exog=exog)
        return forecast, steps - 1, fh.to_absolute_index(self.cutoff)

    def _predict_proba(self, fh: Any, X: Any, marginal: bool = True) -> Any:
        from bctx_fast.skpro_distribution import ForecastDistribution

        forecast, steps, index = self._forecast(fh, X)
        return ForecastDistribution(forecast, steps, index, pd.Index(self._get_varnames()))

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


def _split(rows: Any) -> tuple[Any, Any]:
    """Times go with the values, for the calendar to see. sktime's integers are positions."""
    values = rows.to_numpy()
    y = pd.Series(values[:, 0], rows.index) if is_dated(rows.index) else values[:, 0]
    return y, values[:, 1:] if values.shape[1] > 1 else None
