"""What forecasts and backtests have in common."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.utils import checks
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats


class Predictions(ABC):
    """Several predictive distributions: one for each of a forecast's n steps, or of a backtest's n origins."""

    @property
    @abstractmethod
    def variance(self) -> Floats: ...

    @abstractmethod
    def _quantile(self, q: float) -> Floats: ...

    @abstractmethod
    def _tail_mean(self, q: float) -> Floats: ...

    @property
    def volatility(self) -> Floats:
        """The standard deviation of each distribution, shape (n,)."""
        return np.sqrt(self.variance)

    @property
    def median(self) -> Floats:
        """The median of each distribution, shape (n,). See `quantile` for its floor at 0."""
        return self._quantile(0.5)

    def quantile(self, q: float | ArrayLike) -> Floats:
        """The quantiles of each distribution: the least x with P(Y <= x) >= q.

        While `AutoBCTAR` or a forest has seen no negative value, every quantile is at least 0.

        Parameters
        ----------
        q : float or array-like of shape (k,)
            Levels between 0 and 1.

        Returns
        -------
        ndarray of shape (n,), or (k, n) for several levels
        """
        if np.ndim(q):
            return np.array([self.quantile(level) for level in np.asarray(q).tolist()])
        return self._quantile(checks.probability("q", q))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The central interval of each distribution.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        lower, upper : ndarray of shape (n,)
            The quantiles at (1 - level) / 2 and (1 + level) / 2.
        """
        tail = (1 - checks.probability("level", level)) / 2
        return self._quantile(tail), self._quantile(1 - tail)

    def value_at_risk(self, alpha: float = 0.01) -> Floats:
        """The loss that is exceeded with probability alpha: VaR = -quantile(alpha).

        Parameters
        ----------
        alpha : float
            The probability of the lower tail: 0.01 for 99% confidence.

        Returns
        -------
        ndarray of shape (n,)
            Positive for a loss.
        """
        return -self._quantile(checked_alpha(alpha))

    def expected_shortfall(self, alpha: float = 0.01) -> Floats:
        """The mean loss in the worst share alpha of outcomes: ES = -(integral of quantile(u) on [0, alpha]) / alpha.

        Parameters
        ----------
        alpha : float
            The probability of the lower tail: 0.01 for 99% confidence.

        Returns
        -------
        ndarray of shape (n,)
            Positive for a loss.
        """
        return -self._tail_mean(checked_alpha(alpha))


def checked_alpha(alpha: float) -> float:
    if checks.probability("alpha", alpha) > 0.5:
        warn(
            f"alpha is the probability of the tail, so {alpha:g} looks at gains. For {alpha:.1%} confidence "
            f"give {1 - alpha:.4g}."
        )
    return float(alpha)
