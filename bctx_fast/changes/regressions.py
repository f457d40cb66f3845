"""The evidence of a segment when no model is given: the mean over six conjugate regressions.

The series is standardised. A segment is a level or a line, alone or with one regressor x from the past:

    y(t) = a + b u(t) + c x(t) + e(t),    e(t) ~ N(0, s^2),    s^2 ~ InvGamma(TAU, lam)

u is time, with mean 0 and variance 1 over the segment. x is the last value, or an EWMA of the last values, which suits
a persistent series that is observed with noise. Given s, the coefficients are independent N(0, s^2 / lam).

The past of a segment's first value belongs to another segment. So in a regression on x that value has a standard
Cauchy density, and a jump in a persistent series is one change, not an odd value between two.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.changes.search import Effort, Scorer
from bctx_fast.distributions.special import log_gamma
from bctx_fast.engine.passes import log_add
from bctx_fast.features.ewma import next_average
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# The prior of the noise variance is worth two values.
TAU = 1.0
# The EWMA gives this weight to the last value. That is about the best for a random walk whose steps have half the
# deviation of the noise.
EWMA_RATE = 0.35
_REGRESSIONS = 6
# A line needs two values after the first.
LEAST_LENGTH = 3
# A hint compares the means of this many rows. It is this many times their median difference: 2.7 standard errors.
_HINT_ROWS = 16
_HINT_SIZE = 4.0

# The columns of the running sums: of time t and the value y, and of their products.
T, Y, TT, TY, YY = range(5)
# Each regressor x has four more, which start at these columns.
LAG = 5
EWMA = 9
X, TX, XX, XY = range(4)
_SUMS = 13


class Points(NamedTuple):
    """The rows that are scored, each of shape (rows,)."""

    times: Floats
    values: Floats
    lags: Floats
    ewmas: Floats


class Prior(NamedTuple):
    """In the units of the standardised series."""

    # The scale of the noise variance's prior, and the precision of each coefficient.
    lam: float
    # The variance of the rounding of each value, which is added to its squared residual.
    rounding: float


class RegressionEvidence:
    """An `Evidence` whose segments take a constant time to score."""

    effort = Effort(exact_rows=1000, cell_width=1 / 12, beam=12, cheap_segments=40_000, batch=16, resolution=0.01)

    def __init__(self, points: Points, prior: Prior) -> None:
        self.rows = len(points.values)
        self._points = points
        self._prior = prior

    def hints(self) -> Ints:
        """The rows at which the mean of the next few values stands far from that of the last few.

        A cell that straddles a sharp shift fits neither side, and frequent shifts would then pass for persistence.
        """
        sums = np.append(0.0, self._points.values.cumsum())
        shifts = np.abs(sums[2 * _HINT_ROWS :] - 2 * sums[_HINT_ROWS:-_HINT_ROWS] + sums[: -2 * _HINT_ROWS])
        runs = shifts[: len(shifts) // _HINT_ROWS * _HINT_ROWS].reshape(-1, _HINT_ROWS)
        peaks = runs.argmax(axis=1) + _HINT_ROWS * np.arange(len(runs))
        is_large = shifts[peaks] > _HINT_SIZE * np.median(runs[:, 0])
        return _HINT_ROWS + peaks[is_large]

    def scorer(self, boundaries: Ints, min_length: int) -> Scorer:
        sums = np.zeros((len(boundaries), 2, _SUMS))
        _running_sums(self._points, boundaries, np.zeros((3, _SUMS)), sums)

        def score(starts: Ints, stops: Ints) -> Floats:
            out = np.full((len(starts), len(stops)), -np.inf)
            _score(self._points, self._prior, boundaries, sums, starts, stops, min_length, np.empty((2, _SUMS)), out)
            return out

        return score


@jit(scalar=True)
def past_ewmas(values: Floats, out: Floats) -> None:
    """out[t] is the EWMA of the values before t. It starts at the first value."""
    out[0] = values[0]
    for t in range(1, len(values)):
        out[t] = next_average(out[t - 1], values[t - 1], EWMA_RATE)


@jit(inline=True)
def _write_terms(points: Points, row: int, terms: Floats) -> None:
    t = points.times[row]
    y = points.values[row]
    terms[T] = t
    terms[Y] = y
    terms[TT] = t * t
    terms[TY] = t * y
    terms[YY] = y * y
    for at, x in ((LAG, points.lags[row]), (EWMA, points.ewmas[row])):
        terms[at + X] = x
        terms[at + TX] = t * x
        terms[at + XX] = x * x
        terms[at + XY] = x * y


@jit(scalar=True)
def _running_sums(points: Points, boundaries: Ints, work: Floats, sums: Floats) -> None:
    """sums[j, 0] + sums[j, 1] is the sum of the terms of the rows before boundary j.

    The second part is the rounding error of the first (Knuth's two-sum). Without it, a short segment late in a long
    series would lose its digits. `work` is zeros of shape (3, sums).
    """
    total = work[0]
    error = work[1]
    terms = work[2]
    for j in range(1, len(boundaries)):
        for row in range(boundaries[j - 1], boundaries[j]):
            _write_terms(points, row, terms)
            for k in range(_SUMS):
                added = total[k] + terms[k]
                taken = added - total[k]
                error[k] += (total[k] - (added - taken)) + (terms[k] - taken)
                total[k] = added
        for k in range(_SUMS):
            sums[j, 0, k] = total[k]
            sums[j, 1, k] = error[k]


@jit(scalar=True)
def _score(
    points: Points,
    prior: Prior,
    boundaries: Ints,
    sums: Floats,
    starts: Ints,
    stops: Ints,
    min_length: int,
    work: Floats,
    out: Floats,
) -> None:
    """Write the log evidence of each segment that is long enough to `out`, of shape (starts, stops)."""
    first = work[0]
    own = work[1]
    for row in range(len(starts)):
        i = starts[row]
        if i == len(boundaries) - 1:
            continue
        _write_terms(points, boundaries[i], first)
        log_cauchy = -math.log(math.pi * (1 + first[YY]))
        for column in range(len(stops)):
            j = stops[column]
            n = boundaries[j] - boundaries[i]
            if n < min_length:
                continue
            for k in range(_SUMS):
                own[k] = (sums[j, 0, k] - sums[i, 0, k]) + (sums[j, 1, k] - sums[i, 1, k])
            without_past = _without_past(own, n, prior)
            for k in range(_SUMS):
                own[k] -= first[k]
            with_past = log_add(_with_past(own, LAG, n - 1, prior), _with_past(own, EWMA, n - 1, prior))
            with_past += log_cauchy + _log_constant(n - 1, prior)
            out[row, column] = log_add(without_past + _log_constant(n, prior), with_past) - math.log(_REGRESSIONS)


# A regression of n values y on k regressors Z has the evidence
#
#     C(n) (lam^k / |Z'Z + lam I|)^(1/2) / (lam + R/2)^(TAU + n/2),    R = y'y - y'Z (Z'Z + lam I)^-1 Z'y + n * rounding
#
# The regressors are eliminated one at a time, and the determinant is the product of their pivots. The constant and u
# are orthogonal, and each has the pivot n + lam.


@jit(inline=True)
def _log_constant(n: int, prior: Prior) -> float:
    """log C(n), where C(n) = (2 pi)^(-n/2) lam^TAU Gamma(TAU + n/2) / Gamma(TAU)."""
    return log_gamma(TAU + n / 2) - math.lgamma(TAU) + TAU * math.log(prior.lam) - n / 2 * math.log(2 * math.pi)


@jit(inline=True)
def _sum_with_time(sums: Floats, product: int, column: int, n: int) -> float:
    """The sum of u times a column, from that of t times it."""
    spread = sums[TT] - sums[T] * sums[T] / n
    return (sums[product] - sums[T] * sums[column] / n) * math.sqrt(n / spread)


@jit(inline=True)
def _log_misfit(residual_ss: float, n: int, prior: Prior) -> float:
    """-(TAU + n/2) log(lam + R/2)."""
    return -(TAU + n / 2) * math.log(prior.lam + (max(residual_ss, 0.0) + n * prior.rounding) / 2)


@jit(inline=True)
def _without_past(sums: Floats, n: int, prior: Prior) -> float:
    """The log of the summed evidence of a level and of a line, over C(n)."""
    pivot = n + prior.lam
    occam = math.sqrt(prior.lam / pivot)
    uy = _sum_with_time(sums, TY, Y, n)
    yy = sums[YY] - sums[Y] * sums[Y] / pivot
    level = _log_misfit(yy, n, prior)
    line = _log_misfit(yy - uy * uy / pivot, n, prior)
    return line + math.log(occam * (math.exp(level - line) + occam))


@jit(inline=True)
def _with_past(sums: Floats, at: int, n: int, prior: Prior) -> float:
    """As `_without_past`, with the regressor whose sums start at column `at`."""
    lam = prior.lam
    pivot = n + lam
    occam = math.sqrt(lam / pivot)
    xx = max(sums[at + XX] - sums[at + X] * sums[at + X] / pivot, 0.0) + lam
    xy = sums[at + XY] - sums[at + X] * sums[Y] / pivot
    yy = sums[YY] - sums[Y] * sums[Y] / pivot
    level = _log_misfit(yy - xy * xy / xx, n, prior)
    level_occam = occam * math.sqrt(lam / xx)

    ux = _sum_with_time(sums, at + TX, at + X, n)
    uy = _sum_with_time(sums, TY, Y, n)
    xx = max(xx - ux * ux / pivot, lam)
    xy -= ux * uy / pivot
    yy -= uy * uy / pivot
    line = _log_misfit(yy - xy * xy / xx, n, prior)
    line_occam = occam * occam * math.sqrt(lam / xx)
    return line + math.log(level_occam * math.exp(level - line) + line_occam)
