"""One member's regression, as `params()` and `summary()` show it."""

import math

import numpy as np

from bctx_fast.bases.normal import NormalEstimates
from bctx_fast.engine.routing import ROOT
from bctx_fast.seasons.bank import DRIFT, EXOG, LAG_1, LAG_2, Bank, solve
from bctx_fast.utils.types import Floats


class MemberEstimates(NormalEstimates):
    """A member has one state, so every `node` gives the same answer.

    `slopes` are the exog coefficients that all members share. Each member's own are added to them.
    """

    def __init__(self, bank: Bank, member: int, slopes: Floats, nobs: int, has_season: bool) -> None:
        exog_names = [f"exog{j + 1}" for j in range(len(slopes))]
        super().__init__(["drift", "start", "lag1", "lag2", *exog_names])
        k = bank.precisions.shape[1]
        self._nobs = nobs
        self._rate = bank.rates[member]
        self._mean = np.empty(k)
        self._factor = np.zeros((k, k))
        self._variance, _ = solve(bank, member, self._factor, self._mean)
        self._mean[EXOG:] += slopes
        self.description = f"level at rate {self._rate:g}"
        if has_season:
            self.description += ", season"

    def count(self, node: int) -> int:
        return self._nobs

    def posterior(self, node: int) -> tuple[Floats, Floats]:
        return self._mean, self._variance * np.linalg.inv(self._factor @ self._factor.T)

    def growth(self) -> tuple[float, float]:
        """The level's steady change a step, rate * drift / (1 - lag1 - lag2), and its standard error."""
        multiplier = self._rate / (1 - (self._mean[LAG_1] + self._mean[LAG_2]))
        mean, covariance = self.posterior(ROOT)
        return multiplier * mean[DRIFT], multiplier * math.sqrt(covariance[DRIFT, DRIFT])
