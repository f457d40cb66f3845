"""A mixture distribution for each of many steps."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.distributions.families import LOWEST_LEVEL, Categorical, Family
from bctx_fast.utils.types import Bools, Floats, Ints, Parameters

# A weight below exp(-37) cannot change a probability held in a double.
_NEGLIGIBLE = -37.0
# The search for a quantile stops once its level is within this relative error, or after this many rounds.
_LEVEL_TOLERANCE = 1e-13
_MOST_ROUNDS = 400
# Newton's step squares the error, so from within this one more step is enough, and needs no check.
_LAST_STEP_TOLERANCE = 1e-8
# The CRPS of a discrete family sums over at most this many points, and leaves out this probability at each end.
_CRPS_POINTS = 400
_CRPS_TAIL = 1e-7
# That of a continuous one is by trapezoids in u, where x = middle + width * sinh(u). They converge fast on this scale,
# and these reach about 500 interquartile ranges out.
_SINH_STEP = 0.3
_SINH_POINTS = np.arange(-25, 26) * _SINH_STEP
# The shift in a log-sum-exp is at least this, since -inf less -inf is NaN.
_LOWEST_SHIFT = -1e300


def join_parameters(parts: Sequence[Parameters]) -> Parameters:
    """Concatenate parameters. A family that extends another has further ones, which are 0 for the other's members."""
    joined = {}
    for name in max(parts, key=len):
        pieces = [part[name] if name in part else np.zeros(len(part["loc"])) for part in parts]
        joined[name] = np.concatenate(pieces)
    return joined


def blended_moments(log_weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and variance at each step, from tables with a row for each component."""
    n = means.shape[1]
    steps = np.tile(np.arange(n, dtype=np.int32), len(means))
    return _moments(steps, log_weights.ravel(), means.ravel(), variances.ravel(), n)


class Mixture(NamedTuple):
    """n mixtures, one for each step, with all their components in flat arrays.

    Component i is a member of `family`, and belongs to step `steps[i]`. Each step's weights sum to 1, up to rounding.
    Methods take and return arrays with an entry for each step.
    """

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
        shifted = []
        n = 0
        for part in parts:
            shifted.append(part._replace(steps=part.steps + n))
            n += int(part.n)
        return cls._pool(shifted)._replace(n=n)

    @classmethod
    def blend(cls, parts: Sequence["Mixture"], log_weights: Floats) -> "Mixture":
        """A mixture of mixtures over the same steps; `log_weights` has a row for each part."""
        weighted = [
            part._replace(log_weights=part.log_weights + log_weight[part.steps])
            for part, log_weight in zip(parts, log_weights, strict=True)
        ]
        return cls._pool(weighted)

    @classmethod
    def _pool(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """All the components of the parts, in the family that has the most parameters."""
        widest = max(parts, key=lambda part: len(part.parameters))
        return widest._replace(
            steps=np.concatenate([part.steps for part in parts]),
            log_weights=np.concatenate([part.log_weights for part in parts]),
            parameters=join_parameters([part.parameters for part in parts]),
        )

    def above(self, log_weight: float) -> "Mixture":
        """Only the components whose log weight is above this."""
        kept = np.flatnonzero(self.log_weights > log_weight)
        parameters = self._parameters_of(kept)
        return self._replace(steps=self.steps[kept], log_weights=self.log_weights[kept], parameters=parameters)

    def compact(self) -> "Mixture":
        """The same probabilities from fewer components. Far-tail densities and variances may differ."""
        if not isinstance(self.family, Categorical):
            return self.above(_NEGLIGIBLE)
        # A mixture of categorical distributions is itself one.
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
        means = self.family.mean(self.parameters)
        variances = self.family.variance(self.parameters)
        return _moments(self.steps, self.log_weights, means, variances, self.n)

    def log_density(self, x: Floats) -> Floats:
        return self.mix_log_densities(self.family.log_density(x[self.steps], self.parameters))

    def mix_log_densities(self, log_densities: Floats) -> Floats:
        """Each step's log density, from that of each component."""
        return _log_average(self.steps, self.log_weights, log_densities, self.n)

    def pit(self, x: Floats) -> Floats:
        """The CDF at the value that `log_density` scores, so that the two can give a randomised PIT value."""
        return self.cdf(self.family.as_scored(x, self.parameters))

    def cdf(self, x: Floats) -> Floats:
        return self._average(self.family.cdf(x[self.steps], self.parameters))

    def quantile(self, q: float | Floats) -> Floats:
        """At one level, or at a level for each step."""
        compact = self.compact()
        levels = np.asarray(q)[compact.steps] if np.ndim(q) else q
        own = compact.family.quantile(levels, compact.parameters)
        if compact._has_one_component_each():
            return own

        # A mixture's quantile lies between the lowest and the highest of its components' own.
        low = np.full(self.n, np.inf)
        high = np.full(self.n, -np.inf)
        np.minimum.at(low, compact.steps, own)
        np.maximum.at(high, compact.steps, own)
        if compact.family.discrete:
            return compact._discrete_quantile(q, low, high)
        return compact._continuous_quantile(q, low, high, start=compact._at_heaviest(own))

    def tail_mean(self, q: float) -> Floats:
        """The mean of the lowest share q of each distribution.

        With x the quantile at q, it is (E[X; X <= x] + x (q - F(x))) / q. The second term allows for an atom at x.
        """
        x = self.quantile(q)
        compact = self.compact()
        return (compact._partial_mean(x) + x * (q - compact.cdf(x))) / q

    def crps(self, x: Floats) -> Floats:
        """The continuous ranked probability score, E|X - x| less the integral of F (1 - F).

        The first term is x (2 F(x) - 1) + E[X] - 2 E[X; X <= x], and the second is the family's own or by
        quadrature.
        """
        compact = self.compact()
        mean = compact._average(compact.family.untrimmed_mean(compact.parameters))
        score = x * (2 * compact.cdf(x) - 1) + mean - 2 * compact._partial_mean(x)
        if compact._has_one_component_each():
            spread = compact.family.half_mean_difference(compact.parameters)
            if spread is not None:
                return score - spread
        for point, weight in compact._quadrature():
            below = compact.cdf(point)
            score = score - weight * below * (1 - below)
        return score

    def only(self, kept: Bools) -> "Mixture":
        """The steps that `kept` marks, numbered afresh."""
        components = kept[self.steps]
        new_numbers = np.cumsum(kept, dtype=np.int32) - 1
        steps = new_numbers[self.steps[components]]
        parameters = self._parameters_of(components)
        return Mixture(self.family, int(kept.sum()), steps, self.log_weights[components], parameters)

    def sample_first(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws from a mixture of one step."""
        weights = np.exp(self.log_weights)
        components = rng.choice(len(weights), size, p=weights / weights.sum())
        levels = rng.uniform(LOWEST_LEVEL, 1, size)
        return self.family.quantile(levels, self._parameters_of(components))

    def _has_one_component_each(self) -> bool:
        """Whether component i is the whole of step i."""
        return len(self.steps) == self.n and bool((self.steps[1:] > self.steps[:-1]).all())

    def _parameters_of(self, components: Ints | Bools) -> Parameters:
        return {name: values[components] for name, values in self.parameters.items()}

    def _average(self, values: Floats) -> Floats:
        """Each step's weighted mean of a value for each component."""
        weights = _normalised_weights(self.steps, self.log_weights, self.n)
        return _weighted_sums(self.steps, self.log_weights, weights, values, self.n)

    def _partial_mean(self, x: Floats) -> Floats:
        """E[X; X <= x]."""
        return self._average(self.family.partial_mean(x[self.steps], self.parameters))

    def _at_heaviest(self, values: Floats) -> Floats:
        """The value of each step's component of greatest weight."""
        greatest = np.full(self.n, -np.inf)
        np.maximum.at(greatest, self.steps, self.log_weights)
        is_heaviest = self.log_weights == greatest[self.steps]
        chosen = np.empty(self.n)
        chosen[self.steps[is_heaviest]] = values[is_heaviest]
        return chosen

    def _continuous_quantile(self, q: float | Floats, low: Floats, high: Floats, start: Floats) -> Floats:
        """Solve F(x) = q by Newton's method, with bisection wherever its step would leave the bracket (low, high)."""
        x = start
        for _ in range(_MOST_ROUNDS):
            excess = self.cdf(x) - q
            low = np.where(excess < 0, x, low)
            high = np.where(excess < 0, high, x)
            with np.errstate(all="ignore"):
                newton = x - excess * np.exp(-self.log_density(x))
            at_float_precision = (newton == x) | (np.nextafter(low, np.inf) >= high)
            converged = (np.abs(excess) <= _LEVEL_TOLERANCE * q) | at_float_precision
            in_bracket = (low < newton) & (newton < high)
            is_one_step_away = in_bracket & (np.abs(excess) <= _LAST_STEP_TOLERANCE * np.minimum(q, 1 - q))
            proposal = np.where(in_bracket, newton, (low + high) / 2)
            x = np.where(converged, x, proposal)
            if (converged | is_one_step_away).all():
                break
        return x

    def _discrete_quantile(self, q: float | Floats, low: Floats, high: Floats) -> Floats:
        """The least whole number x from low to high with F(x) >= q, by bisection."""
        while (low < high).any():
            middle = np.floor((low + high) / 2)
            reached = self.cdf(middle) >= q
            low = np.where(reached, low, np.minimum(middle + 1, high))
            high = np.where(reached, middle, high)
        return high

    def _quadrature(self) -> list[tuple[Floats, Floats]]:
        """Points and weights for the integral of F (1 - F) over the whole line."""
        if isinstance(self.family, Categorical):
            return [(np.full(self.n, left), right - left) for left, right in pairwise(self.family.support)]
        if self.family.discrete:
            low = self.quantile(_CRPS_TAIL)
            high = self.quantile(1 - _CRPS_TAIL)
            stride = np.ceil((high - low + 1) / _CRPS_POINTS)
            count = int(((high - low) / stride).max()) + 1
            return [(low + stride * j + stride // 2, stride) for j in range(count)]
        lower_quartile = self.quantile(0.25)
        upper_quartile = self.quantile(0.75)
        middle = (lower_quartile + upper_quartile) / 2
        width = (upper_quartile - lower_quartile) / 2
        return [(middle + width * math.sinh(u), _SINH_STEP * width * math.cosh(u)) for u in _SINH_POINTS]


def _normalised_weights(steps: Ints, log_weights: Floats, n: int) -> Floats:
    """Weights that sum to 1 at each step: ones off by 1e-10 would move a price near 1e9 by 0.1."""
    weights = np.exp(log_weights)
    return weights / np.bincount(steps, weights, n)[steps]


def _weighted_sums(steps: Ints, log_weights: Floats, weights: Floats, values: Floats, n: int) -> Any:
    """Each step's sum of weights * values. An infinite value counts however small its weight, unless that is 0."""
    infinite = np.isinf(values)
    if infinite.any():
        # A weight may have underflowed to 0, so only its log tells whether it is exactly 0.
        weights = np.where(infinite, 1.0, weights)
        values = np.where(log_weights > -np.inf, values, 0.0)
    return np.bincount(steps, weights * values, n)


def _moments(steps: Ints, log_weights: Floats, means: Floats, variances: Floats, n: int) -> tuple[Floats, Floats]:
    """Each step's mean, and its variance by the law of total variance."""
    weights = _normalised_weights(steps, log_weights, n)
    mean: Any = np.bincount(steps, weights * means, n)
    about_mean = variances + (means - mean[steps]) ** 2
    return mean, _weighted_sums(steps, log_weights, weights, about_mean, n)


def _log_average(steps: Ints, log_weights: Floats, log_values: Floats, n: int) -> Floats:
    """Each step's log-sum-exp of log_weights + log_values."""
    terms = log_weights + log_values
    shifts = np.full(n, _LOWEST_SHIFT)
    np.maximum.at(shifts, steps, terms)
    with np.errstate(divide="ignore"):
        return shifts + np.log(np.bincount(steps, np.exp(terms - shifts[steps]), n))
