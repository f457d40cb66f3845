"""A backtest's one-step distributions, floored at 0 where the series has never been negative."""

import numpy as np

from bctx_fast.distributions.families import LOWEST_LEVEL, tail_rule
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.evaluation.distributions import Mixtures
from bctx_fast.results.path_statistics import floored, floored_tail_mean
from bctx_fast.utils.types import Bools, Floats

# With less probability below 0, the floor changes the CRPS by under a millionth of the forecast's scale.
_NEGLIGIBLE_MASS = 1e-4
_CRPS_POINTS = 16


class Floored(Mixtures):
    """Those of max(Y, 0), at the forecasts that `never_negative` marks. PIT values stay those of Y."""

    def __init__(self, unfloored: Mixtures, never_negative: Bools) -> None:
        super().__init__(unfloored.parts, unfloored.discrete)
        self._never_negative = never_negative

    def quantiles(self, levels: Floats) -> Floats:
        return floored(super().quantiles(levels), self._never_negative)

    def tail_mean(self, q: float) -> Floats:
        def of_mixture(mixture: Mixture, never_negative: Bools) -> Floats:
            return np.where(never_negative, floored_tail_mean(mixture, q), mixture.tail_mean(q))

        return self.evaluate(of_mixture, self._never_negative)

    def crps(self, actual: Floats) -> Floats:
        """For y >= 0, the floor takes away the integral of F^2 below 0. A negative y scores as 0 does, plus -y."""
        at_floor = floored(actual, self._never_negative)
        saved = np.where(self._never_negative, self.evaluate(_squared_cdf_below_zero), 0.0)
        return super().crps(at_floor) + (at_floor - actual) - saved


def _squared_cdf_below_zero(mixture: Mixture, _: float) -> Floats:
    """The integral of F^2 up to 0, which is that of -2 u quantile(u) for u from 0 to F(0)."""
    integrals = np.zeros(mixture.n)
    # An atom at 0 adds nothing.
    masses = mixture.cdf(np.full(mixture.n, -np.finfo(float).tiny))
    matters = masses > _NEGLIGIBLE_MASS
    if not matters.any():
        return integrals
    mixture = mixture.only(matters)
    masses = masses[matters]
    for point, weight in tail_rule(_CRPS_POINTS):
        levels = np.maximum(masses * point, LOWEST_LEVEL)
        integrals[matters] -= 2 * weight * masses * levels * mixture.quantile(levels)
    return integrals
