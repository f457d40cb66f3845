"""A forecaster for sktime. It needs the [sktime] extra."""

from itertools import takewhile
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bctx_fast.data.series import Observed, check_sizes
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.types import Floats, Ints

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ImportError as error:
    raise ImportError("BCTForecaster needs sktime. Install this package with its [sktime] extra.") from error

from bctx_fast.models.ar import BCTAR
from bctx_fast.models.auto import AutoBCTAR
from bctx_fast.models.base import Model, checked_model
from bctx_fast.results.forecast import Forecast

if TYPE_CHECKING:
    from bctx_fast.skpro_distribution import ForecastDistribution

__all__ = ["BCTForecaster"]


class BCTForecaster(BaseForecaster):
    """Any bctx-fast model of real values, as an sktime forecaster.

    `update` takes in each new value in constant time. It fits again only if values that it has learnt are revised.

    Parameters
    ----------
    model : bctx-fast model, optional
        The default is ``AutoBCTAR()``.
    method : {"average", "map"}, default "average"
        Whether forecasts average over all trees, or use the MAP tree alone.
    paths : int, default 10000
        The number of simulated paths, for steps past the first.
    seed : int, default 0
        The seed of those paths.

    Attributes
    ----------
    fit_ : Fit
        The bctx-fast fit, with its trees and parameters.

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
        self.model = model
        self.method = method
        self.paths = paths
        self.seed = seed
        super().__init__()
        if not getattr(model, "_takes_exog", True):
            self.set_tags(**{"capability:exogenous": False})

    def _fit(self, y: pd.Series, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._series_name = y.name
        self._columns = None if X is None else list(X.columns)
        self._learn_all(self._table(y, X))
        return self

    def _table(self, y: pd.Series, X: pd.DataFrame | None) -> pd.DataFrame:
        """A row for each time: y, then X."""
        columns = [y]
        if self._columns is not None:
            if X is None:
                raise InputError("This forecaster was fitted with X, so update needs X too.")
            columns.append(self._in_fitted_order(X).reindex(y.index))
        return pd.DataFrame(np.column_stack(columns).astype(float), y.index)

    def _in_fitted_order(self, X: pd.DataFrame) -> pd.DataFrame:
        if set(X.columns) != set(self._columns or ()):
            raise InputError(
                f"X has the columns {list(X.columns)}, but was fitted with {self._columns}. Give the same."
            )
        return X[self._columns]

    def _learn_all(self, rows: pd.DataFrame) -> None:
        model = AutoBCTAR() if self.model is None else checked_model(self.model)
        self.fit_ = model.fit(*_y_and_exog(rows))
        # The rows that the fit has learnt, in the pieces in which they came.
        self._learned = [rows]
        # Later rows, given with update_params=False. Forecasts start after them, but the fit has not learnt them.
        self._waiting = rows.iloc[:0]

    def _update(self, y: pd.Series, X: pd.DataFrame | None = None, update_params: bool = True) -> Self:
        """New values cost O(depth) each. Only revised ones make it fit again."""
        given = self._table(y, X)
        last_learned = self._learned[-1].index[-1]
        try:
            old = given.loc[:last_learned]
            waiting = given[given.index > last_learned]
            if len(self._waiting):
                waiting = waiting.combine_first(self._waiting)
            check_sizes(Observed(given.to_numpy()[:, 0]))
            if len(old) and self._is_revised_by(old):
                revised = old.combine_first(pd.concat(self._learned))
                self._learn_all(pd.concat([revised, waiting]))
            elif update_params and len(waiting):
                self.fit_.update(*_y_and_exog(waiting))
                self._learned.append(waiting)
                self._waiting = waiting.iloc[:0]
            else:
                self._waiting = waiting
        finally:
            # sktime has moved the cutoff to the end of y, which may be before rows that are held.
            latest = self._waiting if len(self._waiting) else self._learned[-1]
            if latest.index[-1] != y.index[-1]:
                self._set_cutoff(latest.index[-1:])
        return self

    def _is_revised_by(self, old: pd.DataFrame) -> bool:
        """Whether these rows differ from those learnt at the same times. A missing value revises nothing."""
        first = old.index[0]
        last = old.index[-1]
        newest_first = list(takewhile(lambda piece: piece.index[-1] >= first, reversed(self._learned)))
        learned = pd.concat([piece.loc[first:last] for piece in reversed(newest_first)]).reindex(old.index)
        unchanged = (learned == old) | old.isna()
        return not unchanged.to_numpy().all()

    def _forecast(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> tuple[Forecast, Ints, pd.Index]:
        """The forecast, the positions in it that `fh` asks for, and their index."""
        steps = np.asarray(fh.to_relative(self.cutoff).to_numpy(), int)
        horizon = int(steps.max())
        fit = self.fit_
        if len(self._waiting):
            fit = fit._moved_past(*_y_and_exog(self._waiting))
        forecast = fit.forecast(horizon, self.method, self.paths, self.seed, exog=self._future_exog(X, horizon))
        return forecast, steps - 1, fh.to_absolute_index(self.cutoff)

    def _future_exog(self, X: pd.DataFrame | None, horizon: int) -> Floats | None:
        """The rows of X for each step up to the horizon."""
        if self._columns is None or X is None:
            return None
        times = ForecastingHorizon(np.arange(1, horizon + 1), freq=self.cutoff).to_absolute_index(self.cutoff)
        known = times.isin(X.index)
        if not known.all():
            raise InputError(f"X has no row for {times[known.argmin()]}. Give one for every step up to the last.")
        return self._in_fitted_order(X).loc[times].to_numpy(float)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> "ForecastDistribution":
        from bctx_fast.skpro_distribution import ForecastDistribution

        forecast, steps, index = self._forecast(fh, X)
        return ForecastDistribution(forecast, steps, index, pd.Index(self._get_varnames()))

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.Series:
        forecast, steps, index = self._forecast(fh, X)
        return pd.Series(forecast.mean[steps], index, name=self._series_name)

    def _predict_quantiles(self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        forecast, steps, index = self._forecast(fh, X)
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(forecast.quantile(alpha)[:, steps].T, index, columns)

    def _predict_var(self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False) -> pd.DataFrame:
        forecast, steps, index = self._forecast(fh, X)
        if cov:
            covariance = np.cov(forecast.samples[:, steps].T)
            return pd.DataFrame(np.atleast_2d(covariance), index, index)
        return pd.DataFrame(forecast.variance[steps], index, self._get_varnames())

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Small settings, for sktime's checks on short series.

        Parameters
        ----------
        parameter_set : str, default "default"
            Has no effect: every set is the same.

        Returns
        -------
        list of dict
            The arguments of each instance to check.
        """
        return [
            {"model": BCTAR(1, 2), "paths": 200},
            {"model": BCTAR(1, 1, intercept=False), "method": "map", "paths": 100},
        ]


def _y_and_exog(rows: pd.DataFrame) -> tuple[pd.Series | Floats, Floats | None]:
    """Split a table of y and X. Dates stay with y, for the calendar to see; sktime's integers are only positions."""
    values = rows.to_numpy()
    y = pd.Series(values[:, 0], rows.index) if is_dated(rows.index) else values[:, 0]
    exog = values[:, 1:] if values.shape[1] > 1 else None
    return y, exog
