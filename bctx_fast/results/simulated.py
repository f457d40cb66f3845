"""Figures from simulated paths, a block of steps at a time so that memory stays near that of the paths."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import REPLICATES
from bctx_fast.distributions.paths import CEILING, CHANCES, Paths
from bctx_fast.features.transform import Transform
from bctx_fast.utils.types import Bools, Floats, Parameters

# A path counts as explosive once it reaches this many times as far as 95% of the paths do.
_FENCE = 6.0
# The share of each tail that the moments of exponentiated values leave out.
TRIMMED = 0.001
_BLOCK = 1 << 21


class Simulated:
    """The paths, or with a transform their levels. Running sums are the levels of differences from 0."""

    def __init__(self, paths: Paths, first: Mixture, transform: Transform | None, corrected: bool = False) -> None:
        # Corrected draws do not follow their conditional distributions.
        self._corrected = corrected
        self.paths, self._first, self._transform, self._family = paths, first, transform, first.family
        self.values = paths.samples if transform is None else transform.levels(paths.samples)
        self.is_linear = transform is None or transform.name == "diff"
        self._kept = max(values.shape[1] for values in paths.parameters.values()) if paths.parameters else 0
        if not self.is_linear:
            np.clip(np.nan_to_num(self.values, copy=False), -CEILING, CEILING, out=self.values)

    def replicate(self, number: int) -> Paths:
        samples, parameters = self.paths
        own = slice(number, None, REPLICATES)
        return Paths(
            samples[:, own],
            {name: v if v.size == 1 else v[:, own] for name, v in parameters.items() if name != CHANCES},
        )

    def _blocks(self) -> Iterator[slice]:
        size = max(1, _BLOCK // self.values.shape[1])
        return (slice(start, start + size) for start in range(0, len(self.values), size))

    def _conditionals(self, steps: slice) -> Parameters:
        """Each path's distribution at these steps, given its past, flattened."""
        size = len(self.values[steps]) * self._kept
        return {
            name: np.full(size, v.item()) if v.size == 1 else v[steps].ravel()
            for name, v in self.paths.parameters.items()
        }

    def _before(self, steps: slice) -> Floats:
        """The level of each path before these steps."""
        assert self._transform is not None
        block = self.values[max(steps.start - 1, 0) : min(steps.stop, len(self.values)) - 1, : self._kept]
        return block if steps.start else np.vstack((np.full(self._kept, self._transform.last), block))

    @cached_property
    def moments(self) -> tuple[Floats, Floats, Bools]:
        """Means and variances, and the paths that they use."""
        means, variances, tame = zip(*map(self._moments, self._blocks()), strict=True)
        return np.concatenate(means), np.concatenate(variances), np.concatenate(tame)

    def _moments(self, steps: slice) -> tuple[Floats, Floats, Bools]:
        means: Floats = self.values[steps]
        variances: Any = np.zeros((1, 1))
        if not self.is_linear:
            low, high = np.quantile(means, [TRIMMED, 1 - TRIMMED], axis=1, keepdims=True, method="nearest")
            inside = (low <= means) & (means <= high)
            return np.mean(means, axis=1, where=inside), np.var(means, axis=1, where=inside), inside
        if self._kept == means.shape[1] and not self._corrected:
            # Averaging each path's conditional moments takes the last draw's noise out of them.
            parameters, shape = self._conditionals(steps), means.shape
            means, variances = (
                self._family.mean(parameters).reshape(shape),
                self._family.variance(parameters).reshape(shape),
            )
            means = means if self._transform is None else means + self._before(steps)
        middle, edge = means.shape[1] // 2, int(0.95 * means.shape[1])
        center = np.partition(means, middle)[:, middle, None]
        apart = means - center
        reach = apart * apart + variances
        # The root's spread keeps a rare but real wide state inside the fence.
        root = self._family.variance(self._first.parameters)[0]
        tame = reach <= _FENCE**2 * np.maximum(
            np.partition(reach, edge)[:, edge, None], root if np.isfinite(root) else 0.0
        )
        drift = np.mean(apart, axis=1, where=tame)
        return center[:, 0] + drift, np.mean(reach, axis=1, where=tame) - drift**2, tame

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.values, axis=1)

    def quantile(self, q: float) -> Floats:
        blocks = (
            [self._sorted]
            if self.values.size <= 4 * _BLOCK
            else (np.sort(self.values[s], axis=1) for s in self._blocks())
        )
        return np.concatenate([sample_quantile(block, q, self._family.discrete) for block in blocks])

    def tail_mean(self, q: float) -> Floats:
        edge, tame = self.quantile(q), self.moments[2] if self.is_linear else np.ones((len(self.values), 1), bool)
        beyond = (
            np.mean(np.minimum(self.values[s] - edge[s, None], 0.0), axis=1, where=tame[s]) for s in self._blocks()
        )
        return edge + np.concatenate(list(beyond)) / q

    def log_density(self, points: Floats) -> Floats:
        found = []
        for steps in self._blocks():
            x, log_slope = points[steps, None].repeat(self._kept, axis=1), np.zeros(1)
            if self._transform is not None:
                x, log_slope = self._transform.changes(self._before(steps), x)
            with np.errstate(over="ignore", invalid="ignore"):
                each = self._family.log_density(x.ravel(), self._conditionals(steps)).reshape(x.shape) + log_slope
            each = np.where(np.isnan(each), -np.inf, each)
            peak = np.maximum(each.max(axis=1), -1e300)
            with np.errstate(divide="ignore"):
                found.append(peak + np.log(np.exp(each - peak[:, None]).mean(axis=1)))
        return np.concatenate(found)


def sample_quantile(ranked: Floats, q: float, discrete: bool) -> Floats:
    """Of each sorted row. A weighted mean of the ranks about q is steadier than any one of them."""
    n = ranked.shape[1]
    if discrete:
        return ranked[:, max(math.ceil(q * n - 1e-9) - 1, 0)]
    place, beyond = q * (n - 1), min(q, 1 - q) * n
    reach = max(min(2.5 * math.sqrt(beyond), 0.25 * beyond), 1.0)
    first, stop = max(math.ceil(place - reach), 0), min(math.floor(place + reach) + 1, n)
    weights = np.maximum(reach - np.abs(np.arange(first, stop) - place), 0.0)
    middle = ranked[:, round(place)]
    return middle + (ranked[:, first:stop] - middle[:, None]) @ (weights / weights.sum())
