"""A mixture distribution for each of many steps."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.distributions.families import Categorical, Family
from bctx_fast.utils.types import Bools, Floats, Ints, Parameters

# A weight below exp(-37) cannot change a probability held in a double.
_NEGLIGIBLE = -37.0


def join_parameters(parts: Sequence[Parameters]) -> Parameters:
    """A family that extends another has further parameters, which are 0 for the other's members."""
    names = max(parts, key=len)
    return {
        name: np.concatenate([part[name] if name in part else np.zeros(len(part["loc"])) for part in parts])
        for name in names
    }


def blended_moments(log_weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and variance at each step, from tables with a row for each component."""
    n = means.shape[1]
    steps = np.tile(np.arange(n, dtype=np.int32), len(means))
    return _moments(steps, log_weights.ravel(), means.ravel(), variances.ravel(), n)


class Mixture(NamedTuple):
    """Component i belongs to step `steps[i]`, of n. Each step's weights sum to 1, up to rounding."""

    family: Family
    n: int
    steps: Ints
    log_weights: Floats
    parameters: Parameters

    @classmethod
    def of(cls, family: Family, log_weights: Floats, parameters: Parameters) -> "Mixture":
        """From a table of weights with a row for each step."""
        n, width = log_weights.shape
        steps = np.zeros(width, np.int32) if n == 1 else np.arange(n, dtype=np.int32).repeat(width)
        return cls(family, n, steps, log_weights.ravel(), parameters)

    @classmethod
    def chain(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """The steps of each part in turn."""
        starts = np.cumsum([0, *(part.n for part in parts)]).tolist()
        shifted = [part._replace(steps=part.steps + start) for part, start in zip(parts, starts, strict=False)]
        return cls._pool(shifted)._replace(n=starts[-1])

    @classmethod
    def blend(cls, parts: Sequence["Mixture"], log_weights: Floats) -> "Mixture":
        """A mixture of mixtures over the same steps; `log_weights` has a row for each part."""
        weighted = zip(parts, log_weights, strict=True)
        return cls._pool([part._replace(log_weights=part.log_weights + w[part.steps]) for part, w in weighted])

    @classmethod
    def _pool(cls, parts: Sequence["Mixture"]) -> "Mixture":
        widest = max(parts, key=lambda part: len(part.parameters))
        return widest._replace(
            steps=np.concatenate([part.steps for part in parts]),
            log_weights=np.concatenate([part.log_weights for part in parts]),
            parameters=join_parameters([part.parameters for part in parts]),
        )

    def above(self, log_weight: float) -> "Mixture":
        kept = np.flatnonzero(self.log_weights > log_weight)
        parameters = {name: values[kept] for name, values in self.parameters.items()}
        return self._replace(steps=self.steps[kept], log_weights=self.log_weights[kept], parameters=parameters)

    def compact(self) -> "Mixture":
        """The same probabilities from fewer components. Far-tail densities and variances may differ."""
        if not isinstance(self.family, Categorical):
            return self.above(_NEGLIGIBLE)
        columns = [self._average(np.ascontiguousarray(column)) for column in self.parameters["p"].T]
        return Mixture.of(self.family, np.zeros((self.n, 1)), {"p": np.column_stack(columns)})

    def mean(self) -> Floats:
        means = self.family.mean(self.parameters)
        if self.n > 1:
            return self._average(means)
        weights = np.exp(self.log_weights)
        return np.array([weights.dot(means) / math.fsum(weights.tolist())])

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        family, parameters = self.family, self.parameters
        return _moments(self.steps, self.log_weights, family.mean(parameters), family.variance(parameters), self.n)

    def log_density(self, x: Floats) -> Floats:
        return self.mix_log_densities(self.family.log_density(x[self.steps], self.parameters))

    def mix_log_densities(self, log_densities: Floats) -> Floats:
        return _log_average(self.steps, self.log_weights, log_densities, self.n)

    def cdf(self, x: Floats) -> Floats:
        return self._average(self.family.cdf(x[self.steps], self.parameters))

    def quantile(self, q: Any) -> Floats:
        """At one level, or one for each step. Newton's method, or bisection between the components' own quantiles."""
        lean = self.compact()
        own = lean.family.quantile(q[lean.steps] if np.ndim(q) else q, lean.parameters)
        if len(own) == self.n and (lean.steps[1:] > lean.steps[:-1]).all():
            return own
        low, high = np.full(self.n, np.inf), np.full(self.n, -np.inf)
        np.minimum.at(low, lean.steps, own)
        np.maximum.at(high, lean.steps, own)
        if lean.family.discrete:
            return lean._whole_quantile(q, low, high)
        x = lean._at_heaviest(own)
        for _ in range(400):
            excess = lean.cdf(x) - q
            low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
            with np.errstate(all="ignore"):
                newton = x - excess * np.exp(-lean.log_density(x))
            settled = (np.abs(excess) <= 1e-13 * q) | (newton == x) | (np.nextafter(low, np.inf) >= high)
            if settled.all():
                break
            x = np.where(settled, x, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
        return x

    def tail_mean(self, q: float) -> Floats:
        """The mean of the lowest share q of each distribution."""
        x, lean = self.quantile(q), self.compact()
        lower = lean._average(lean.family.lower_mean(x[lean.steps], lean.parameters))
        return (lower + x * (q - lean.cdf(x))) / q

    def crps(self, x: Floats) -> Floats:
        """E|X - x|, in closed form, less the integral of F (1 - F)."""
        lean = self.compact()
        lower = lean._average(lean.family.lower_mean(x[lean.steps], lean.parameters))
        distance = x * (2 * lean.cdf(x) - 1) + lean.mean() - 2 * lower
        if isinstance(lean.family, Categorical):
            support = lean.family.support
            points = [(np.full(self.n, a), b - a) for a, b in pairwise(support)]
        elif lean.family.discrete:
            low, high = lean.quantile(1e-7), lean.quantile(1 - 1e-7)
            stride = np.ceil((high - low + 1) / 400)
            points = [(low + stride * j + stride // 2, stride) for j in range(int(((high - low) / stride).max()) + 1)]
        else:
            # Trapezoids converge fast on this scale, which reaches 500 quartile ranges out.
            low, high = lean.quantile(0.25), lean.quantile(0.75)
            middle, width = (low + high) / 2, (high - low) / 2
            points = [(middle + width * math.sinh(u), 0.3 * width * math.cosh(u)) for u in np.arange(-25, 26) * 0.3]
        for point, weight in points:
            below = lean.cdf(point)
            distance = distance - weight * below * (1 - below)
        return distance

    def only(self, kept: Bools) -> "Mixture":
        """Some of the steps."""
        own = kept[self.steps]
        steps = (np.cumsum(kept, dtype=np.int32) - 1)[self.steps[own]]
        parameters = {name: values[own] for name, values in self.parameters.items()}
        return Mixture(self.family, int(kept.sum()), steps, self.log_weights[own], parameters)

    def sample_first(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws from a mixture of one step."""
        weights = np.exp(self.log_weights)
        chosen = rng.choice(len(weights), size, p=weights / weights.sum())
        parameters = {name: values[chosen] for name, values in self.parameters.items()}
        return self.family.quantile(rng.uniform(1e-300, 1, size), parameters)

    def _average(self, values: Floats) -> Floats:
        return _average(self.steps, self.log_weights, values, self.n)

    def _at_heaviest(self, values: Floats) -> Floats:
        heaviest = np.full(self.n, -np.inf)
        np.maximum.at(heaviest, self.steps, self.log_weights)
        chosen = self.log_weights == heaviest[self.steps]
        out = np.empty(self.n)
        out[self.steps[chosen]] = values[chosen]
        return out

    def _whole_quantile(self, q: float, low: Floats, high: Floats) -> Floats:
        while (low < high).any():
            middle = np.floor((low + high) / 2)
            reached = self.cdf(middle) >= q
            low, high = np.where(reached, low, np.minimum(middle + 1, high)), np.where(reached, middle, high)
        return high


def _weights(steps: Ints, log_weights: Floats, n: int) -> Floats:
    """Weights that sum to 1 at each step: ones off by 1e-10 would move a price near 1e9 by 0.1."""
    weights = np.exp(log_weights)
    return weights / np.bincount(steps, weights, n)[steps]


def _sums(steps: Ints, log_weights: Floats, weights: Floats, values: Floats, n: int) -> Any:
    """An infinite value counts however small its weight, unless that is exactly 0."""
    infinite = np.isinf(values)
    if not infinite.any():
        return np.bincount(steps, weights * values, n)
    return np.bincount(steps, np.where(infinite, 1.0, weights) * np.where(log_weights > -np.inf, values, 0.0), n)


def _average(steps: Ints, log_weights: Floats, values: Floats, n: int) -> Floats:
    return _sums(steps, log_weights, _weights(steps, log_weights, n), values, n)


def _moments(steps: Ints, log_weights: Floats, means: Floats, variances: Floats, n: int) -> tuple[Floats, Floats]:
    weights = _weights(steps, log_weights, n)
    mean: Any = np.bincount(steps, weights * means, n)
    return mean, _sums(steps, log_weights, weights, variances + (means - mean[steps]) ** 2, n)


def _log_average(steps: Ints, log_weights: Floats, log_values: Floats, n: int) -> Floats:
    terms, peaks = log_weights + log_values, np.full(n, -1e300)
    np.maximum.at(peaks, steps, terms)
    with np.errstate(divide="ignore"):
        return peaks + np.log(np.bincount(steps, np.exp(terms - peaks[steps]), n))
