"""A forecast as a distribution of skpro, which sktime's `predict_proba` returns."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skpro.distributions.base import BaseDistribution

from bctx_fast.results.forecast import Forecast


class ForecastDistribution(BaseDistribution):
    """The marginal distributions of some steps of a forecast: exact at the first step, and simulated after."""

    _tags: ClassVar[dict[str, Any]] = {
        "capabilities:exact": ["mean", "var", "pdf", "log_pdf", "cdf", "ppf"],
        "distr:measuretype": "continuous",
        "distr:paramtype": "nonparametric",
        "broadcast_init": "off",
    }

    def __init__(self, forecast: Forecast, steps: Any, index: Any = None, columns: Any = None) -> None:
        self.forecast, self.steps = forecast, steps
        super().__init__(index=index, columns=columns)

    def _iloc(self, rowidx: Any = None, colidx: Any = None) -> "ForecastDistribution":
        rows = slice(None) if rowidx is None else np.atleast_1d(rowidx) if np.isscalar(rowidx) else rowidx
        if np.isscalar(rowidx) and np.isscalar(colidx):
            return self._iat(rowidx, colidx)
        return ForecastDistribution(self.forecast, self.steps[rows], self.index[rows], self.columns)

    def _iat(self, rowidx: Any = None, colidx: Any = None) -> "ForecastDistribution":
        return ForecastDistribution(self.forecast, self.steps[[rowidx]])

    def _shaped(self, values: Any) -> Any:
        return np.reshape(values, self.shape)

    def _at_each_step(self, figure: Any, given: Any) -> Any:
        points = np.broadcast_to(np.ravel(given), len(self.steps))
        return self._shaped([figure(float(point))[step] for step, point in zip(self.steps, points, strict=True)])

    def _mean(self) -> Any:
        return self._shaped(self.forecast.mean[self.steps])

    def _var(self) -> Any:
        return self._shaped(self.forecast.variance[self.steps])

    def _log_pdf(self, x: Any) -> Any:
        return self._at_each_step(self.forecast.log_density, x)

    def _pdf(self, x: Any) -> Any:
        return np.exp(self._log_pdf(x))

    def _cdf(self, x: Any) -> Any:
        return self._at_each_step(self.forecast._cdf, x)

    def _ppf(self, p: Any) -> Any:
        return self._at_each_step(self.forecast.quantile, np.clip(p, 1e-12, 1 - 1e-12))

    def _sample(self, n_samples: int | None = None) -> Any:
        paths = self.forecast.samples
        drawn = paths[np.random.default_rng().integers(len(paths), size=n_samples or 1)][:, self.steps]
        if not self.ndim:
            return drawn.item() if n_samples is None else pd.DataFrame(drawn)
        index = self.index if n_samples is None else pd.MultiIndex.from_product([range(n_samples), self.index])
        return pd.DataFrame(drawn.reshape(-1, 1), index, self.columns)
