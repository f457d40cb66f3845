"""The negative binomial with the mean m and the shape r. Its variance is m + m^2 / r.

P(k) = Gamma(k + r) / (Gamma(r) k!) (1 - t)^r t^k,    where t = m / (m + r)
"""

import math

import numpy as np

from bctx_fast.distributions.special import log_gamma
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# A quantile is found by adding up probabilities, once it is expected within this many counts.
_NEAR = 48.0
# Newton's method gives way to bisection where it leaves its bracket, so this many rounds reach any double.
_MOST_ROUNDS = 200
# The continued fraction stops at this relative change, or after this many terms.
_FRACTION_TOLERANCE = 1e-13
_MOST_TERMS = 20_000
# Trapezoids in log u, for the integral in `mean_difference`. The integrand is below 1e-7 of its peak outside them.
_LOG_STEP = 0.4
_LOG_POINTS = np.arange(-42, 43) * _LOG_STEP


def log_probabilities(counts: Floats, mean: Floats, shape: Floats) -> Floats:
    """log P(k), for counts of 0 or more."""
    from scipy.special import betaln

    log_coefficient = -betaln(counts + 1, shape) - np.log(counts + shape)
    return log_coefficient - shape * np.log1p(mean / shape) - counts * np.log1p(shape / mean)


def cdf(counts: Floats, mean: Floats, shape: Floats) -> Floats:
    """P(K <= k) for whole k. It is 0 below 0."""
    from scipy.special import betainc

    below = betainc(shape, np.maximum(counts, 0) + 1, shape / (mean + shape))
    return np.where(counts < 0, 0.0, below)


def partial_mean(counts: Floats, mean: Floats, shape: Floats) -> Floats:
    """E[K; K <= k]. It is m P(K' <= k - 1), where K' has the same t and the shape r + 1."""
    return mean * cdf(counts - 1, mean * (1 + 1 / shape), shape + 1)


def mean_difference(mean: Floats, shape: Floats) -> Floats:
    """E|K - K'| for two independent draws, from the characteristic function phi at 2 arctan(u):

    (1 / pi) * integral over u > 0 of (1 - |phi|^2) / u^2,    where |phi|^2 = (1 + 4 v u^2 / (r (1 + u^2)))^-r

    and v is the variance.
    """
    variance = mean + mean**2 / shape
    middle = 1 / np.sqrt(1 + 4 * variance)
    total = np.zeros(len(mean))
    for log_point in _LOG_POINTS.tolist():
        u = middle * math.exp(log_point)
        log_modulus = -shape * np.log1p(4 * variance * u**2 / (shape * (1 + u**2)))
        total -= np.expm1(log_modulus) / u
    return total * _LOG_STEP / math.pi


@jit(scalar=True)
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function, by Lentz's method. It needs x < (a + 1) / (a + b + 2)."""
    numerators = 1.0
    denominators = 1 / (1 - (a + b) * x / (a + 1))
    fraction = denominators
    for j in range(1, _MOST_TERMS):
        even = j * (b - j) * x / ((a + 2 * j - 1) * (a + 2 * j))
        odd = -(a + j) * (a + b + j) * x / ((a + 2 * j) * (a + 2 * j + 1))
        for term in (even, odd):
            denominators = 1 / (1 + term * denominators)
            numerators = 1 + term / numerators
            fraction *= numerators * denominators
        if abs(numerators * denominators - 1) < _FRACTION_TOLERANCE:
            break
    return fraction


@jit(scalar=True)
def _probability_and_cdf(count: float, mean: float, shape: float) -> tuple[float, float]:
    """P(k), and P(K <= k), which is the regularised incomplete beta function I(1 - t; r, k + 1)."""
    log_probability = -shape * math.log1p(mean / shape)
    if count == 0:
        return math.exp(log_probability), math.exp(log_probability)
    log_coefficient = log_gamma(count + shape) - log_gamma(shape) - log_gamma(count + 1)
    probability = math.exp(log_coefficient + log_probability - count * math.log1p(shape / mean))
    ratio = mean / (mean + shape)
    front = probability * (count + shape) * ratio
    if ratio > (count + 2) / (shape + count + 3):
        return probability, front / shape * _beta_fraction(shape, count + 1, shape / (mean + shape))
    return probability, 1 - front / (count + 1) * _beta_fraction(count + 1, shape, ratio)


@jit(scalar=True)
def quantile(level: float, mean: float, shape: float) -> float:
    """The least count k with P(K <= k) >= level.

    Newton's method comes near it, and the rest is by the recursion P(k + 1) = P(k) t (k + r) / (k + 1).
    """
    count = 0.0 if mean < _NEAR else np.floor(mean)
    # The quantile is above `low`, and at most `high`.
    low = -1.0
    high = math.inf
    ratio = mean / (mean + shape)
    for _ in range(_MOST_ROUNDS):
        probability, below = _probability_and_cdf(count, mean, shape)
        if count == 0 or abs(level - below) < _NEAR * probability:
            for _ in range(int(4 * _NEAR)):
                if below < level:
                    probability *= ratio * (count + shape) / (count + 1)
                    below += probability
                    count += 1
                    if below >= level:
                        return count
                elif count == 0 or below - probability < level:
                    return count
                else:
                    below -= probability
                    count -= 1
                    probability *= (count + 1) / (ratio * (count + shape))
        if below < level:
            low = max(low, count)
        else:
            high = min(high, count)
        if high - low <= 1:
            return high
        count = np.floor(count + (level - below) / probability)
        if not low < count < min(high, 4 * (low + _NEAR)):
            count = np.floor(min((low + high) / 2, 2 * (low + _NEAR)))
    return count


@jit(heap=True)
def quantiles(levels: Floats, mean: Floats, shape: Floats) -> Floats:
    counts = np.empty(len(levels))
    for j in range(len(levels)):
        counts[j] = quantile(levels[j], mean[j], shape[j])
    return counts
