"""A forecast as a distribution of skpro, which sktime's `predict_proba` returns."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skpro.distributions.base import BaseDistribution

from bctx_fast.results.forecast import Forecast
from bctx_fast.utils.types import Floats, Ints

# skpro may ask for the quantiles at 0 and 1, which a forecast refuses.
_LEVEL_MARGIN = 1e-12


class ForecastDistribution(BaseDistribution):
    """The marginal distributions of some steps of a forecast: exact at the first step, and simulated after.

    Parameters
    ----------
    forecast : Forecast
    steps : numpy.ndarray of int
        Positions in the forecast, from 0, one for each row.
    index, columns : pandas.Index, optional
        The labels of the rows and of the one column. Without them it is a scalar distribution.
    """

    _tags: ClassVar[dict[str, Any]] = {
        "capabilities:exact": ["mean", "var", "pdf", "log_pdf", "cdf", "ppf"],
        "distr:measuretype": "continuous",
        "distr:paramtype": "nonparametric",
        "broadcast_init": "off",
    }

    def __init__(
        self, forecast: Forecast, steps: Ints, index: pd.Index | None = None, columns: pd.Index | None = None
    ) -> None:
        self.forecast = forecast
        self.steps = steps
        super().__init__(index=index, columns=columns)

    def _iloc(self, rowidx: Any = None, colidx: Any = None) -> "ForecastDistribution":
        if np.isscalar(rowidx) and np.isscalar(colidx):
            return self._iat(rowidx, colidx)
        rows: Any = rowidx
        if rowidx is None:
            rows = slice(None)
        elif np.isscalar(rowidx):
            rows = [rowidx]
        return ForecastDistribution(self.forecast, self.steps[rows], self.index[rows], self.columns)

    def _iat(self, rowidx: Any = None, colidx: Any = None) -> "ForecastDistribution":
        return ForecastDistribution(self.forecast, self.steps[[rowidx]])

    def _shaped(self, values: Floats | list[float]) -> Floats:
        return np.reshape(values, self.shape)

    def _at_each_step(self, function: Callable[[float], Floats], given: Floats) -> Floats:
        """Evaluate each row at its own point. `function` takes one point, and gives a value for every step."""
        points = np.broadcast_to(np.ravel(given), len(self.steps))
        return self._shaped([function(float(point))[step] for step, point in zip(self.steps, points, strict=True)])

    def _mean(self) -> Floats:
        return self._shaped(self.forecast.mean[self.steps])

    def _var(self) -> Floats:
        return self._shaped(self.forecast.variance[self.steps])

    def _log_pdf(self, x: Floats) -> Floats:
        return self._at_each_step(self.forecast.log_density, x)

    def _pdf(self, x: Floats) -> Floats:
        return np.exp(self._log_pdf(x))

    def _cdf(self, x: Floats) -> Floats:
        return self._at_each_step(self.forecast._cdf, x)

    def _ppf(self, p: Floats) -> Floats:
        return self._at_each_step(self.forecast.quantile, np.clip(p, _LEVEL_MARGIN, 1 - _LEVEL_MARGIN))

    def _sample(self, n_samples: int | None = None) -> pd.DataFrame | float:
        """Resample whole simulated paths, so that the steps of one draw keep their dependence."""
        paths = self.forecast.samples
        chosen = np.random.default_rng().integers(len(paths), size=n_samples or 1)
        drawn = paths[chosen][:, self.steps]
        is_scalar = self.ndim == 0
        if is_scalar:
            return drawn.item() if n_samples is None else pd.DataFrame(drawn)
        index = self.index if n_samples is None else pd.MultiIndex.from_product([range(n_samples), self.index])
        return pd.DataFrame(drawn.reshape(-1, 1), index, self.columns)
