"""Estimates from a normal posterior at each node, for models that are no `Base`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bctx_fast.bases.base import Estimate
from bctx_fast.utils.types import Floats


class NormalEstimates(ABC):
    """An `Estimator`, but for `count`. `names` are those of the coefficients."""

    prior = None
    description = "linear"

    def __init__(self, names: list[str]) -> None:
        self.names = names

    @abstractmethod
    def posterior(self, node: int) -> tuple[Floats, Floats]:
        """The mean and the covariance."""

    def estimates(self, node: int, seen: int, level: float) -> dict[str, Estimate]:
        from scipy.special import ndtri

        mean, covariance = self.posterior(node)
        margin = ndtri((1 + level) / 2) * np.sqrt(np.diag(covariance).clip(0))
        estimates = map(Estimate, mean, mean - margin, mean + margin)
        return dict(zip(self.names, estimates, strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        mean, covariance = self.posterior(node)
        # Rounding can leave a covariance slightly indefinite.
        coefficients = rng.multivariate_normal(mean, covariance, check_valid="ignore")
        return dict(zip(self.names, coefficients, strict=True))

    def settings(self) -> dict[str, Any]:
        return {}

    def unconverged(self) -> list[int]:
        return []
