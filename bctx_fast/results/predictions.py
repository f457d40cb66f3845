"""What forecasts and backtests have in common."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.utils import checks
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats


class Predictions(ABC):
    """A distribution for each of several steps."""

    @property
    @abstractmethod
    def variance(self) -> Floats: ...

    @abstractmethod
    def _quantile(self, q: float) -> Floats: ...

    @abstractmethod
    def _tail_mean(self, q: float) -> Floats: ...

    @property
    def volatility(self) -> Floats:
        """The standard deviation at each step."""
        return np.sqrt(self.variance)

    @property
    def median(self) -> Floats:
        """The median at each step."""
        return self._quantile(0.5)

    def quantile(self, q: float | ArrayLike) -> Floats:
        """The q quantile at each step; for a sequence of levels, a row for each."""
        if np.ndim(q):
            return np.array([self.quantile(level) for level in np.asarray(q).tolist()])
        return self._quantile(checks.probability("q", q))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends of the central interval with this probability."""
        tail = (1 - checks.probability("level", level)) / 2
        return self._quantile(tail), self._quantile(1 - tail)

    def value_at_risk(self, alpha: float = 0.01) -> Floats:
        """The loss that is exceeded with probability alpha. Positive for a loss."""
        return -self._quantile(checked_alpha(alpha))

    def expected_shortfall(self, alpha: float = 0.01) -> Floats:
        """The mean loss in the worst share alpha of outcomes. Positive for a loss."""
        return -self._tail_mean(checked_alpha(alpha))


def checked_alpha(alpha: float) -> float:
    if checks.probability("alpha", alpha) > 0.5:
        warn(
            f"alpha is the probability of the tail, so {alpha:g} looks at gains. For {alpha:.1%} confidence "
            f"give {1 - alpha:.4g}."
        )
    return float(alpha)
