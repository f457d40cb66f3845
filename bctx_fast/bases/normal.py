"""Estimates from a normal posterior at each node, for models that are no `Base`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bctx_fast.bases.base import Estimate
from bctx_fast.utils.types import Floats


class NormalEstimates(ABC):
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
        return dict(zip(self.names, map(Estimate, mean, mean - margin, mean + margin), strict=True))

    def draw(self, node: int, seen: int, rng: np.random.Generator) -> dict[str, float]:
        return dict(zip(self.names, rng.multivariate_normal(*self.posterior(node), check_valid="ignore"), strict=True))

    def settings(self) -> dict[str, Any]:
        return {}

    def unconverged(self) -> list[int]:
        return []
