"""A forecast's simulated paths, read a block of steps at a time so that memory stays near that of the paths."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.distributions.noise import REPLICATES
from bctx_fast.distributions.paths import CEILING, MEAN_PROBABILITIES, Paths
from bctx_fast.features.transform import Transform
from bctx_fast.results.path_statistics import (
    Moments,
    conditional_moments,
    fenced_moments,
    floored,
    log_mean_density,
    sample_quantiles,
    tail_means,
    trimmed_moments,
)
from bctx_fast.results.smoothing import amount_log_density, smoothed_log_density
from bctx_fast.utils.types import Floats, Parameters

# The number of values in a block of steps, and the most whose sorted copy is kept between calls.
_BLOCK = 1 << 21
_MOST_KEPT_SORTED = 4 * _BLOCK


def root_variance(first: Mixture) -> float:
    """The variance of the next value under the root of the tree, which pools all states."""
    return float(first.family.variance(first.parameters)[0])


class Simulated:
    """The paths, or with a transform their levels. Running sums are the levels of differences from 0.

    `values` has shape (steps, paths), and each figure has shape (steps,). `calibrated` says that the draws were
    corrected by PIT values, and so do not follow their conditional distributions. With `never_negative` the draws
    are floored at 0, but moments and densities stay those of the draws before that, since a floor would bias them.
    """

    def __init__(
        self,
        paths: Paths,
        first: Mixture,
        transform: Transform | None,
        calibrated: bool = False,
        never_negative: bool = False,
    ) -> None:
        self.paths = paths
        self._first = first
        self._family = first.family
        self._transform = transform
        self._calibrated = calibrated
        self.is_linear = transform is None or transform.name == "diff"
        # The number of paths whose conditional distributions were kept.
        self._kept = max((values.shape[1] for values in paths.parameters.values()), default=0)
        self._is_trimmed = not self.is_linear or self._family.has_trimmed_moments
        self._unfloored = self._viewed(paths.samples)
        self.values = self._unfloored
        if never_negative and paths.samples.min() < 0:
            self.values = self._viewed(floored(paths.samples, True))

    def _viewed(self, samples: Floats) -> Floats:
        values = samples if self._transform is None else self._transform.levels(samples)
        if not self.is_linear:
            np.clip(np.nan_to_num(values, copy=False), -CEILING, CEILING, out=values)
        return values

    def replicate(self, number: int) -> Paths:
        """One of the independent sets of paths, whose spread gives a standard error."""
        own = slice(number, None, REPLICATES)
        parameters = {
            name: values if values.size == 1 else values[:, own]
            for name, values in self.paths.parameters.items()
            if name != MEAN_PROBABILITIES
        }
        return Paths(self.paths.samples[:, own], parameters)

    def _blocks(self) -> Iterator[slice]:
        size = max(1, _BLOCK // self.values.shape[1])
        return (slice(start, start + size) for start in range(0, len(self.values), size))

    def _conditionals(self, steps: slice) -> Parameters:
        """Each path's distribution at these steps, given its past, flattened."""
        size = len(self.values[steps]) * self._kept
        return {
            name: np.full(size, values.item()) if values.size == 1 else values[steps].ravel()
            for name, values in self.paths.parameters.items()
        }

    def _previous_levels(self, steps: slice) -> Floats:
        """The level of each path one step before each of these steps.

        For sums of levels after "diff", it is the sum that a change of 0 would give at each of these steps.
        """
        assert self._transform is not None
        if self._transform.summed:
            return self._unfloored[steps, : self._kept] - self.paths.samples[steps, : self._kept]
        stop = min(steps.stop, len(self.values)) - 1
        if steps.start:
            return self._unfloored[steps.start - 1 : stop, : self._kept]
        return np.vstack((np.full(self._kept, self._transform.last), self._unfloored[:stop, : self._kept]))

    @cached_property
    def moments(self) -> Moments:
        """Means and variances, and the paths that they use."""
        of_block = self._trimmed_moments if self._is_trimmed else self._fenced_moments
        blocks = [of_block(steps) for steps in self._blocks()]
        return Moments(*map(np.concatenate, zip(*blocks, strict=True)))

    def _trimmed_moments(self, steps: slice) -> Moments:
        return trimmed_moments(self._unfloored[steps])

    def _fenced_moments(self, steps: slice) -> Moments:
        values = self._unfloored[steps]
        if self._kept == values.shape[1] and not self._calibrated:
            means, variances = conditional_moments(self._family, self._conditionals(steps), values.shape)
            if self._transform is not None:
                means = means + self._previous_levels(steps)
        else:
            means, variances = values, np.zeros(values.shape)
        return fenced_moments(means, variances, lambda: root_variance(self._first))

    @cached_property
    def _all_sorted(self) -> Floats:
        return np.sort(self.values, axis=1)

    def _sorted(self, steps: slice) -> Floats:
        if self.values.size <= _MOST_KEPT_SORTED:
            return self._all_sorted[steps]
        return np.sort(self.values[steps], axis=1)

    def quantile(self, q: float) -> Floats:
        level = np.array([q], float)
        blocks = [sample_quantiles(self._sorted(steps), level, self._family.discrete) for steps in self._blocks()]
        return np.concatenate(blocks)[:, 0]

    def tail_mean(self, q: float) -> Floats:
        """The mean of the lowest share q. Explosive paths are left out, as they are from the moments."""
        level = np.array([q], float)
        blocks = []
        for steps in self._blocks():
            values = self.values[steps]
            ordered = self._sorted(steps)
            included = np.ones(values.shape, bool) if self._is_trimmed else self.moments.included[steps]
            quantiles = sample_quantiles(ordered, level, self._family.discrete)
            blocks.append(tail_means(values, ordered, included, level, quantiles))
        return np.concatenate(blocks)[:, 0]

    def log_density(self, points: Floats) -> Floats:
        """The log of the paths' mean conditional density, at one point for each step."""
        if self._transform is not None and self._transform.summed and not self.is_linear:
            return self._smoothed_log_density(points)
        blocks = []
        for steps in self._blocks():
            x = points[steps, None].repeat(self._kept, axis=1)
            log_jacobian = np.zeros(1)
            if self._transform is not None:
                x, log_jacobian = self._transform.changes(self._previous_levels(steps), x)
            with np.errstate(over="ignore", invalid="ignore"):
                by_path = self._family.log_density(x.ravel(), self._conditionals(steps)).reshape(x.shape)
                blocks.append(log_mean_density(by_path + log_jacobian))
        log_densities = np.concatenate(blocks)
        if self._family.has_smoothed_sums and self._transform is not None and self.is_linear:
            unmoved = self._transform.levels(np.zeros(len(points)))
            for step in range(1, len(points)):
                sums = self.values[step] - unmoved[step]
                log_densities[step] = amount_log_density(sums, points[step] - unmoved[step], log_densities[step])
        return log_densities

    def _smoothed_log_density(self, points: Floats) -> Floats:
        """A kernel estimate for sums of positive levels, at one point for each step."""
        log_densities = np.full(len(points), -np.inf)
        for step in np.flatnonzero(points > 0).tolist():
            log_densities[step] = smoothed_log_density(np.sort(self.values[step]), points[step])
        return log_densities
