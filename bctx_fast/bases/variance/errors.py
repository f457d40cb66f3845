"""The error distribution that all states share, and its estimation from the training values.

Errors have the two-piece skewed t distribution. With mode m, scale s and skew g, and t_nu the density of Student's t,

    p(x) = t_nu(z) / s,    z = (x - m) / (s (1 + g sign(x - m))).

At unit scale its mean is m + 2 g E|T|, and its second moment about m is (1 + 3 g^2) nu / (nu - 2).
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.variance.scoring import MOST_STEPS, cholesky_solve, cold_start, maximise
from bctx_fast.distributions.special import t_log_mode_density, t_mean_abs
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats

# The range of an estimate of df. The variance is infinite at 2.
LEAST_DF, MOST_DF = 2.5, 200.0
MOST_SKEW = 0.8

# The places in theta of the log of a factor on the scale, 1 / df, the skew, and the first weight of the mode.
_LOG_FACTOR, _TAIL, _SKEW, _LOCATION = range(4)
# Weak normal priors, which keep short series sensible. All but that of 1 / df are centred on 0.
_TAIL_PRIOR_MEAN = 1 / 7
_TAIL_PRIOR_DEVIATION = 0.15
_SKEW_PRIOR_DEVIATION = 0.1
_LOCATION_PRIOR_DEVIATION = 0.1
# A million degrees of freedom serve for the normal.
_LEAST_TAIL = 1e-6

# Alternations between the variance and the errors.
_ROUNDS = 3
_MOST_BHHH_STEPS = 50
_MOST_HALVINGS = 12
# In nats.
_TOLERANCE = 1e-3
# Keeps the information invertible.
_RIDGE = 1e-9


class Errors(NamedTuple):
    """Student t, with the half below its mode stretched by 1 - skew and the half above by 1 + skew."""

    df: float = math.inf
    skew: float = 0.0
    # The mode is this weighted sum of the locators: recent volatility and the last return.
    location: tuple[float, ...] = ()

    @property
    def variance(self) -> float:
        """At unit scale."""
        return (1 + 3 * self.skew**2) / (1 - 2 / self.df) - self.mean**2

    @property
    def mean(self) -> float:
        """At unit scale, from the mode."""
        return 2 * self.skew * t_mean_abs(self.df) if self.skew else 0.0

    def modes(self, locators: Floats) -> Floats:
        """The mode of each value, from locators of shape (weights, values)."""
        modes = np.zeros(locators.shape[1])
        # No matrix product, so that a value's result does not depend on what it is batched with.
        for weight, row in zip(self.location, locators, strict=True):
            modes += weight * row
        return modes

    def squares(self, x: Floats, modes: Floats) -> Floats:
        """The last row of a scoring table: each of these over its value's variance is z^2."""
        residual = x - modes
        return self.variance * (residual / (1 + self.skew * np.sign(residual))) ** 2


class Free(NamedTuple):
    """Which of the errors' parameters are to be estimated."""

    df: bool = False
    skew: bool = False
    location: bool = False


def estimate_errors(table: Floats, x: Floats, locators: Floats, start: Errors, free: Free) -> Errors:
    """The posterior mode of the errors, by alternating between them and the variance of a model with no states.

    `table` is the scoring table of the returns x, and its last row is overwritten.
    """
    k = len(table) - 1
    a = np.empty(k)
    slopes = np.empty((k + 1, k))
    cold_start(a, 1.0)
    is_free = np.full(_LOCATION + len(locators), free.location)
    is_free[:_LOCATION] = True, free.df, free.skew
    errors = start
    for _ in range(_ROUNDS):
        checkpoint()
        table[k] = errors.squares(x, errors.modes(locators))
        maximise(table, 0, len(x), a, errors.df, MOST_STEPS, slopes)
        scale = np.sqrt(np.einsum("j,jn->n", a, table[:k]) / errors.variance)
        theta = np.array([0.0, 1 / errors.df, errors.skew, *errors.location])
        _maximise_posterior(x, scale, locators, theta, is_free)
        df = float(1 / theta[_TAIL]) if free.df else start.df
        errors = Errors(df, float(theta[_SKEW]), tuple(theta[_LOCATION:].tolist()))
    return errors


@jit(inline=True)
def _prior(j: int) -> tuple[float, float]:
    """The prior mean and deviation of theta[j]."""
    if j == _TAIL:
        return _TAIL_PRIOR_MEAN, _TAIL_PRIOR_DEVIATION
    return 0.0, _SKEW_PRIOR_DEVIATION if j == _SKEW else _LOCATION_PRIOR_DEVIATION


@jit(heap=True)
def _log_posterior(x: Floats, scale: Floats, locators: Floats, theta: Floats, slopes: Floats) -> float:
    """The log posterior of theta, less a constant.

    Writes the outer product of the scores, which estimates the information, to slopes[:k], and the gradient to
    slopes[k]. With w = (nu + 1) / (nu + z^2), one value's scores are

        log factor   w z^2 - 1
        1 / nu       d log t_nu(0) / d(1 / nu) + nu / 2 (nu log(1 + z^2 / nu) - w z^2)
        skew         w z^2 sign(z) / (1 + g sign(z))
        location     w z dz/dx times the locator
    """
    k = len(theta)
    tail = max(theta[_TAIL], _LEAST_TAIL)
    df = 1 / tail
    skew = theta[_SKEW]
    factor = math.exp(theta[_LOG_FACTOR])
    # By a central difference.
    constant_slope = (t_log_mode_density(df / 1.0001) - t_log_mode_density(df / 0.9999)) / (2e-4 * tail)
    scores = np.empty(k)
    total = len(x) * (t_log_mode_density(df) - theta[_LOG_FACTOR])
    for j in range(k + 1):
        for m in range(k):
            slopes[j, m] = 0.0

    for t in range(len(x)):
        residual = x[t]
        for j in range(_LOCATION, k):
            residual -= theta[j] * locators[j - _LOCATION, t]
        side = math.copysign(1.0, residual)
        inverse_stretch = 1 / (1 + side * skew)
        inverse_scale = inverse_stretch / (factor * scale[t])
        z = residual * inverse_scale
        log_term = math.log(1 + z * z * tail)
        weight = (df + 1) / (df + z * z)
        total -= 0.5 * (df + 1) * log_term
        scores[_LOG_FACTOR] = weight * z * z - 1
        scores[_TAIL] = constant_slope + 0.5 * df * (df * log_term - weight * z * z)
        scores[_SKEW] = weight * z * z * side * inverse_stretch
        for j in range(_LOCATION, k):
            scores[j] = weight * z * inverse_scale * locators[j - _LOCATION, t]
        for j in range(k):
            slopes[k, j] += scores[j]
            for m in range(j + 1):
                slopes[j, m] += scores[j] * scores[m]

    for j in range(_TAIL, k):
        mean, deviation = _prior(j)
        distance = theta[j] - mean
        total -= 0.5 * (distance / deviation) ** 2
        slopes[k, j] -= distance / deviation**2
        slopes[j, j] += 1 / deviation**2
    return total


@jit(inline=True)
def _tail_is_blocked(tail: float, gradient: float) -> bool:
    """Whether 1 / df is at a bound, and is pushed beyond it."""
    return tail >= 1 / LEAST_DF if gradient > 0 else tail <= 1 / MOST_DF


@jit(heap=True)
def _maximise_posterior(x: Floats, scale: Floats, locators: Floats, theta: Floats, is_free: Bools) -> None:
    """Move the free entries of theta to the posterior mode, by BHHH steps that are halved until they gain."""
    k = len(theta)
    slopes = np.empty((k + 1, k))
    step = np.empty(k)
    trial = np.empty(k)
    best = _log_posterior(x, scale, locators, theta, slopes)
    for _ in range(_MOST_BHHH_STEPS):
        for j in range(k):
            blocked = j == _TAIL and _tail_is_blocked(theta[j], slopes[k, j])
            step[j] = slopes[k, j] if is_free[j] and not blocked else 0.0
            for m in range(j):
                if step[j] == 0 or step[m] == 0:
                    slopes[j, m] = 0.0
            slopes[j, j] += _RIDGE
        cholesky_solve(slopes, step)

        gain = 0.0
        for halving in range(_MOST_HALVINGS):
            for j in range(k):
                trial[j] = theta[j] + step[j] * 0.5**halving
            if is_free[_TAIL]:
                trial[_TAIL] = min(max(trial[_TAIL], 1 / MOST_DF), 1 / LEAST_DF)
            trial[_SKEW] = min(max(trial[_SKEW], -MOST_SKEW), MOST_SKEW)
            gain = _log_posterior(x, scale, locators, trial, slopes) - best
            if gain > 0:
                best += gain
                for j in range(k):
                    theta[j] = trial[j]
                break
        if not gain > _TOLERANCE:
            return
