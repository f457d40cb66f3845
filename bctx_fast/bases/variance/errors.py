"""The error distribution that all states share, and its estimation from the training values."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.variance.scoring import MOST_STEPS, cholesky_solve, cold_start, maximise
from bctx_fast.distributions.special import t_log_peak, t_mean_size
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints

LEAST_DF, MOST_DF = 2.5, 200.0
MOST_SKEW = 0.8
_ROUNDS = 3
# Weak normal priors, which keep short series sensible: on 1 / df, the skew and each location weight.
_USUAL_TAIL, _TAIL_SPREAD, _SKEW_SPREAD, _LOCATION_SPREAD = 1 / 7, 0.15, 0.1, 0.1


class Errors(NamedTuple):
    """Student t, with the half below its peak stretched by 1 - skew and the half above by 1 + skew."""

    df: float = math.inf
    skew: float = 0.0
    # The peak is at this weighted sum of the location regressors.
    location: tuple[float, ...] = ()

    @property
    def variance(self) -> float:
        """At unit scale."""
        return (1 + 3 * self.skew**2) / (1 - 2 / self.df) - self.mean**2

    @property
    def mean(self) -> float:
        """At unit scale, from the peak."""
        return 2 * self.skew * t_mean_size(self.df) if self.skew else 0.0

    def peak(self, locators: Floats) -> Floats:
        # Row by row, so that a value's result does not depend on what it is batched with.
        return sum(
            (weight * row for weight, row in zip(self.location, locators, strict=True)),
            np.zeros(locators.shape[1]),
        )

    def squares(self, x: Floats, peak: Floats) -> Floats:
        """The last row of a scoring table."""
        error = x - peak
        return self.variance * (error / (1 + self.skew * np.sign(error))) ** 2


def estimate_errors(table: Floats, x: Floats, locators: Floats, start: Errors, free: tuple[bool, bool, bool]) -> Errors:
    """Alternate between the variance of a model with no states and its errors.

    `free` says which of df, skew and location to estimate. The last row of `table` is overwritten.
    """
    k = len(table) - 1
    a, slopes, errors = np.empty(k), np.empty((k + 1, k)), start
    cold_start(a, 1.0)
    mask = np.array([True, *free[:2], *[free[2]] * len(locators)])
    for _ in range(_ROUNDS):
        checkpoint()
        table[k] = errors.squares(x, errors.peak(locators))
        maximise(table, 0, len(x), a, errors.df, MOST_STEPS, slopes)
        scale = np.sqrt(np.einsum("j,jn->n", a, table[:k]) / errors.variance)
        theta = np.array([0.0, 1 / errors.df, errors.skew, *errors.location])
        _climb(x, scale, locators, theta, mask)
        errors = Errors(float(1 / theta[1]) if free[0] else start.df, float(theta[2]), tuple(theta[3:].tolist()))
    return errors


@jit(heap=True)
def _evaluate(x: Floats, scale: Floats, locators: Floats, theta: Floats, slopes: Floats) -> float:
    """The log posterior of (log of a factor on the scale, 1 / df, skew, location weights).

    Writes the outer product of the scores to slopes[:k], and the gradient to slopes[k].
    """
    # A million degrees of freedom stand in for the normal.
    k, tail, skew = len(theta), max(theta[1], 1e-6), theta[2]
    df = 1 / tail
    peak_slope = (t_log_peak(df / 1.0001) - t_log_peak(df / 0.9999)) / (2e-4 * tail)
    factor, scores = math.exp(theta[0]), np.empty(k)
    total = len(x) * (t_log_peak(df) - theta[0])
    for j in range(k + 1):
        for m in range(k):
            slopes[j, m] = 0.0
    for t in range(len(x)):
        error = x[t]
        for j in range(3, k):
            error -= theta[j] * locators[j - 3, t]
        side = math.copysign(1.0, error)
        stretch = 1 / (1 + side * skew)
        unit = stretch / (factor * scale[t])
        z = error * unit
        log_term, weight = math.log(1 + z * z * tail), (df + 1) / (df + z * z)
        total -= 0.5 * (df + 1) * log_term
        scores[0] = weight * z * z - 1
        scores[1] = peak_slope + 0.5 * df * (df * log_term - weight * z * z)
        scores[2] = weight * z * z * side * stretch
        for j in range(3, k):
            scores[j] = weight * z * unit * locators[j - 3, t]
        for j in range(k):
            slopes[k, j] += scores[j]
            for m in range(j + 1):
                slopes[j, m] += scores[j] * scores[m]
    for j in range(1, k):
        spread = _TAIL_SPREAD if j == 1 else _SKEW_SPREAD if j == 2 else _LOCATION_SPREAD
        apart = theta[j] - (_USUAL_TAIL if j == 1 else 0.0)
        total -= 0.5 * (apart / spread) ** 2
        slopes[k, j] -= apart / spread**2
        slopes[j, j] += 1 / spread**2
    return total


@jit(heap=True)
def _climb(x: Floats, scale: Floats, locators: Floats, theta: Floats, free: Ints) -> None:
    k = len(theta)
    slopes, trial, step = np.empty((k + 1, k)), np.empty(k), np.empty(k)
    best = _evaluate(x, scale, locators, theta, slopes)
    for _ in range(50):
        for j in range(k):
            pinned = j == 1 and (theta[1] >= 1 / LEAST_DF if slopes[k, 1] > 0 else theta[1] <= 1 / MOST_DF)
            step[j] = slopes[k, j] if free[j] and not pinned else 0.0
            for m in range(j):
                slopes[j, m] *= step[j] != 0 and step[m] != 0
            slopes[j, j] += 1e-9
        cholesky_solve(slopes, step)
        gain = 0.0
        for halving in range(12):
            for j in range(k):
                trial[j] = theta[j] + step[j] * 0.5**halving
            if free[1]:
                trial[1] = min(max(trial[1], 1 / MOST_DF), 1 / LEAST_DF)
            trial[2] = min(max(trial[2], -MOST_SKEW), MOST_SKEW)
            gain = _evaluate(x, scale, locators, trial, slopes) - best
            if gain > 0:
                best += gain
                for j in range(k):
                    theta[j] = trial[j]
                break
        if not gain > 1e-3:
            return
