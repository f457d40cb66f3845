"""The scale of a Student t that has the variance of the errors, whatever their shape."""

import math
from typing import Self

import numpy as np

from bctx_fast.distributions.special import t_mean_abs
from bctx_fast.features.wild import winsorised
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.likelihoods.scale import LEAST_DF, LogScale
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# A squared error counts as at most this many variances, so that no single one takes over a node.
_MOST_SQUARE = 60.0
# The kurtosis is at least a normal's.
_LEAST_KURTOSIS = 3.0
_DF_GRID = np.geomspace(LEAST_DF, 60.0, 16).tolist()
# The nuisance parameters are fitted before the first scoring step, and again before this one.
_REFIT_STEP = 4


def _deviation(df: float) -> float:
    """That of the standard t."""
    return math.sqrt(df / (df - 2))


def _mean_absolute_share(df: float) -> float:
    """A t's mean absolute value over its standard deviation."""
    return t_mean_abs(df) / _deviation(df)


class MatchedScale(LogScale):
    """exp(f) is the scale of the t whose variance is E[y^2]. It is learnt by the normal quasi-likelihood.

    The t's own likelihood takes the rare moves of a tied series for outliers, and shrinks its scale onto the ties.
    """

    kind = "matched log scale"
    scoring_steps = 10
    responses_are_ratios = True

    def __init__(self, df: float = LEAST_DF, kurtosis: float = _LEAST_KURTOSIS) -> None:
        Likelihood.__init__(self, df, kurtosis)

    @property
    def _df(self) -> float:
        return self.nuisance.item(0)

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """With s = y^2 / variance, which is clipped, the working response is (s - 1) / 2.

        The information is the inverse of its variance, 4 / (kurtosis - 1).
        """
        df = nuisance[0]
        kurtosis = nuisance[1]
        square = min((target * math.exp(-forecast)) ** 2 * (df - 2) / df, _MOST_SQUARE)
        return (square - 1) / 2, 4 / (kurtosis - 1), abs(target)

    def intercept(self, targets: Floats, offsets: Floats) -> float:
        mean_square = np.nanmean(winsorised(targets * np.exp(-offsets)) ** 2)
        return 0.5 * math.log(mean_square) - math.log(_deviation(self._df))

    def refit(self, step: int, targets: Floats, forecasts: Floats, precisions: Floats) -> tuple[Self, float]:
        """The df matches the mean absolute error. The features read that, so simulated paths keep their spread."""
        if step not in (0, _REFIT_STEP):
            return self, 0.0
        sizes = np.abs(winsorised(targets * np.exp(-forecasts)))
        sizes /= math.sqrt(np.nanmean(sizes**2))
        share = np.nanmean(sizes)
        kurtosis = max(float(np.nanmean(sizes**4)), _LEAST_KURTOSIS)
        df = min(_DF_GRID, key=lambda df: abs(_mean_absolute_share(df) - share))
        return type(self)(df, kurtosis), math.log(_deviation(self._df) / _deviation(df))

    def settings(self) -> dict[str, float]:
        return {"df": self._df}
