"""Bounded Fisher scoring, and the Laplace approximation of a node's marginal likelihood Pe, for a variance v = a'z.

A table has a row for each of the k regressors z (the first is 1) and a last row of squared errors s, all in units of
the training variance. With t errors the squares come scaled so that s / v is a squared t. Less its constant, and with
nu degrees of freedom:

    log likelihood   l = -1/2 sum [log v + (nu + 1) log(1 + s / (nu v))]
    gradient         g = 1/2 sum [(nu + 1) s / (nu v + s) - 1] z / v
    information      I = 1/2 nu / (nu + 3) sum z z' / v^2

Normal errors are the limit of infinite nu. Fisher scoring steps from a to a + I^-1 g, within the bounds a_0 >= FLOOR
and 0 <= a_j <= 1.

An array called `slopes` has shape (k + 1, k): the lower triangle of I, and then a row for g.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.special import LOG_2PI
from bctx_fast.engine.routing import ROOT
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

# The least constant a_0, which keeps the variance positive.
FLOOR = 1e-4
MOST_STEPS = 1000
# Below this count a node may have several maxima. It starts from its own data alone, so that its
# value does not depend on the order in which updates arrived.
SMALL = 400
# Rows are evaluated this many at a time, in work arrays that stay in the cache.
BLOCK = 256
# The columns of `Estimates.marks`: the log likelihood less its constant, the count when the rows were last read,
# and log Pe.
LOG_LIKELIHOOD, COUNT_WHEN_READ, LOG_PE = range(3)

# Scoring has converged once a step gains less than this many nats, or than the rounding of the log likelihood.
_TOLERANCE = 1e-9
_RELATIVE_TOLERANCE = 1e-15
# Scoring that ends while a full step promises this much is held by a bound, within this share of that step.
_JAMMED = 1e-4
_MOST_HALVINGS = 80
# The range of a step's first trial, as a multiple of the full scoring step.
_SHORTEST_STEP, _LONGEST_STEP = 0.2, 1.5
# A coefficient with less information has a regressor of zeros, and stays where it is.
_LEAST_INFORMATION = 1e-200
# These keep collinear regressors solvable: a ridge on a unit diagonal, and the least pivot over its diagonal entry.
_RIDGE = 1e-10
_LEAST_PIVOT = 1e-14
_VALUES_PER_LOG = 32


class Settings(NamedTuple):
    """What scoring needs beside the rows."""

    df: float
    # The constant of the log likelihood.
    per_value: float
    most_steps: int
    # Whether to carry on from the estimates as they are.
    resumed: bool


class Estimates(NamedTuple):
    """Arrays with an entry for each node."""

    coefficients: Floats
    # The Cholesky factor that `laplace` writes.
    precisions: Floats
    stalled: Bools
    slopes: Floats
    marks: Floats


@jit(reorder=True, inline=True)
def _sum_of_logs(values: Floats, n: int) -> float:
    """Takes one log for each product of several values, unless that leaves the range of a double."""
    total = 0.0
    for start in range(0, n, _VALUES_PER_LOG):
        part = values[start : min(start + _VALUES_PER_LOG, n)]
        product = 1.0
        for i in range(len(part)):
            product *= part[i]
        if 1e-280 < product < 1e280:
            total += math.log(product)
        else:
            for i in range(len(part)):
                total += math.log(part[i])
    return total


@jit(reorder=True, inline=True)
def _dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@jit(reorder=True)
def evaluate(table: Floats, first: int, last: int, a: Floats, df: float, work: Floats, slopes: Floats) -> float:
    """The log likelihood l of the table's columns from `first` to `last`. Writes I and g to `slopes`.

    `work` has shape (k + 3, BLOCK). Its first k rows take z / v.
    """
    k = len(a)
    # As z_0 is 1, this is also the first row of z / v.
    inverse = work[0]
    variance = work[k]
    # The bracket in g.
    residual = work[k + 1]
    t_kernel = work[k + 2]
    for j in range(k + 1):
        for m in range(k):
            slopes[j, m] = 0.0
    total = 0.0
    for start in range(first, last, BLOCK):
        n = min(BLOCK, last - start)
        squares = table[k, start:]
        for i in range(n):
            variance[i] = a[0]
        for j in range(1, k):
            weight = a[j]
            regressor = table[j, start:]
            for i in range(n):
                variance[i] += weight * regressor[i]
        total -= 0.5 * _sum_of_logs(variance, n)
        for i in range(n):
            inverse[i] = 1.0 / variance[i]

        if df == math.inf:
            total -= 0.5 * _dot(squares, inverse, n)
            for i in range(n):
                residual[i] = squares[i] * inverse[i] - 1.0
        else:
            for i in range(n):
                ratio = squares[i] * inverse[i] * (1.0 / df)
                t_kernel[i] = 1.0 + ratio
                residual[i] = (df + 1.0) * ratio / (1.0 + ratio) - 1.0
            total -= 0.5 * (df + 1.0) * _sum_of_logs(t_kernel, n)

        for j in range(k):
            relative = work[j]
            regressor = table[j, start:]
            if j > 0:
                for i in range(n):
                    relative[i] = regressor[i] * inverse[i]
            slopes[k, j] += 0.5 * _dot(relative, residual, n)
            for m in range(j + 1):
                slopes[j, m] += 0.5 / (1.0 + 3.0 / df) * _dot(relative, work[m], n)
    return total


@jit()
def cholesky_solve(matrix: Floats, vector: Floats) -> float:
    """Overwrite `vector` with matrix^-1 vector, and return the log determinant.

    Only the lower triangle is read, and it is overwritten with its Cholesky factor.
    """
    k = len(vector)
    log_det = 0.0
    for j in range(k):
        for m in range(j + 1):
            rest = matrix[j, m]
            for c in range(m):
                rest -= matrix[j, c] * matrix[m, c]
            if m < j:
                matrix[j, m] = rest / matrix[m, m]
            else:
                matrix[j, j] = math.sqrt(max(rest, _LEAST_PIVOT * matrix[j, j]))
        log_det += 2 * math.log(matrix[j, j])
        for m in range(j):
            vector[j] -= matrix[j, m] * vector[m]
        vector[j] /= matrix[j, j]
    for j in range(k - 1, -1, -1):
        for m in range(j + 1, k):
            vector[j] -= matrix[m, j] * vector[m]
        vector[j] /= matrix[j, j]
    return log_det


@jit(inline=True)
def bounded(j: int, value: float) -> float:
    """The nearest value that coefficient j may have."""
    return max(value, FLOOR) if j == 0 else min(max(value, 0.0), 1.0)


@jit(inline=True)
def _is_blocked(j: int, value: float, push: float) -> bool:
    """Whether coefficient j is at a bound, and is pushed beyond it."""
    at_lower = value <= (FLOOR if j == 0 else 0.0)
    at_upper = j > 0 and value >= 1.0
    return (at_lower and push <= 0) or (at_upper and push >= 0)


@jit()
def direction(a: Floats, slopes: Floats, matrix: Floats, unit: Floats, step: Floats) -> None:
    """Write the scoring step I^-1 g over the free coefficients to `step`. `matrix` and `unit` are work arrays.

    The information is scaled to a unit diagonal. A coefficient that the step would push past its bound is fixed, by a
    scale of 0, and the step is solved again.
    """
    k = len(a)
    for j in range(k):
        free = slopes[j, j] > _LEAST_INFORMATION and not _is_blocked(j, a[j], slopes[k, j])
        unit[j] = 1.0 / math.sqrt(slopes[j, j]) if free else 0.0
    settled = False
    while not settled:
        for j in range(k):
            for m in range(j):
                matrix[j, m] = slopes[j, m] * unit[j] * unit[m]
            matrix[j, j] = 1.0 + _RIDGE
            step[j] = slopes[k, j] * unit[j]
        cholesky_solve(matrix, step)
        settled = True
        for j in range(k):
            step[j] *= unit[j]
            if step[j] != 0 and _is_blocked(j, a[j], step[j]):
                unit[j] = 0.0
                settled = False


@jit()
def _snap_to_bounds(a: Floats, step: Floats) -> bool:
    """Put each coefficient that has almost reached a bound on it, and return whether there was one.

    Halved steps creep up to a bound without reaching it, which stalls all the other coefficients too.
    """
    snapped = False
    for j in range(len(a)):
        nudged = a[j] + _JAMMED * step[j]
        allowed = bounded(j, nudged)
        if allowed != nudged and allowed != a[j]:
            a[j] = allowed
            snapped = True
    return snapped


@jit(inline=True)
def _next_length(length: float, promised: float, gain: float) -> float:
    """The length of the next step's first trial: where the parabola through this step has its maximum.

    Plain scoring overshoots under heavy tails. `promised` is the gain that the gradient alone predicted.
    """
    if promised > gain:
        return min(max(length * promised / (2 * (promised - gain)), _SHORTEST_STEP), _LONGEST_STEP)
    return 1.0


@jit(heap=True)
def maximise(
    table: Floats, first: int, last: int, a: Floats, df: float, most_steps: int, slopes: Floats
) -> tuple[float, bool]:
    """Fisher scoring from `a`, in place, with each step halved until it gains. Leaves `slopes` at the result.

    Returns the log likelihood less its constant, and whether it converged.
    """
    k = len(a)
    work = np.empty((k + 3, BLOCK))
    matrix = np.empty((k, k))
    unit = np.empty(k)
    step = np.empty(k)
    trial = np.empty(k)
    trial_slopes = np.empty((k + 1, k))
    best = evaluate(table, first, last, a, df, work, slopes)
    length = 1.0
    for _ in range(most_steps):
        direction(a, slopes, matrix, unit, step)
        tolerance = max(_TOLERANCE, _RELATIVE_TOLERANCE * abs(best))
        full_promise = 0.0
        for j in range(k):
            full_promise += slopes[k, j] * step[j]
        # Here and below, `not x > y` also holds for NaN.
        if not full_promise > tolerance:
            return best, True

        gain = promised = 0.0
        clipped = False
        for _ in range(_MOST_HALVINGS):
            promised = 0.0
            clipped = False
            for j in range(k):
                wanted = a[j] + length * step[j]
                trial[j] = bounded(j, wanted)
                clipped |= trial[j] != wanted
                promised += slopes[k, j] * (trial[j] - a[j])
            gain = evaluate(table, first, last, trial, df, work, trial_slopes) - best
            if gain > 0:
                break
            length *= 0.5
        if gain > 0:
            best += gain
            for j in range(k):
                a[j] = trial[j]
                for m in range(k + 1):
                    slopes[m, j] = trial_slopes[m, j]

        has_stopped = not gain > 0 or (gain < tolerance and not clipped)
        if not has_stopped:
            length = _next_length(length, promised, gain)
        elif full_promise >= _JAMMED and _snap_to_bounds(a, step):
            best = evaluate(table, first, last, a, df, work, slopes)
            length = 1.0
        else:
            return best, True
    return best, False


@jit()
def cold_start(a: Floats, mean_square: float) -> None:
    """Write a start for scoring: half the variance in the constant, and half spread evenly over the regressors."""
    a[0] = max(0.5 * mean_square, FLOOR)
    for j in range(1, len(a)):
        a[j] = 0.5 / (len(a) - 1)


@jit(heap=True)
def in_order(table: Floats, order: Ints) -> Floats:
    """table[:, order], with each row contiguous."""
    out = np.empty((len(table), len(order)))
    for j in range(len(table)):
        for i in range(len(order)):
            out[j, i] = table[j, np.uint64(order[i])]
    return out


@jit()
def laplace(a: Floats, slopes: Floats, precision: Floats, spare: Floats) -> float:
    """What the Laplace approximation of log Pe adds to the maximum of the log likelihood:

        (k - 3) / 2 log(2 pi) - 1/2 log det(S I S + 2 pi Id).

    S = diag(a_0, 1, ..., 1) turns I into the information of (log a_0, a_1, ...), in which the prior is flat. The term
    2 pi Id keeps a direction with no information at the prior's width of 1. Writes the matrix's Cholesky factor to
    `precision`.
    """
    k = len(a)
    for j in range(k):
        spare[j] = 0.0
        row_scale = a[0] if j == 0 else 1.0
        for m in range(j + 1):
            column_scale = a[0] if m == 0 else 1.0
            precision[j, m] = slopes[j, m] * row_scale * column_scale
        precision[j, j] += 2 * math.pi
    return (0.5 * k - 1.5) * LOG_2PI - 0.5 * cholesky_solve(precision, spare)


@jit(heap=True)
def score(
    table: Floats, starts: Ints, counts: Ints, parent: Ints, nodes: Ints, settings: Settings, out: Estimates
) -> None:
    """Estimate each of `nodes`, whose rows are counts[node] columns of the table from starts[node].

    A large node starts from its own last estimate, or else from its parent's.
    """
    k = out.coefficients.shape[1]
    df = settings.df
    spare = np.zeros(k)
    for node in nodes:
        a = out.coefficients[node]
        slopes = out.slopes[node]
        count = counts[node]
        first = starts[node]
        last = first + count
        is_new = a[0] == 0
        if count < SMALL and not settings.resumed:
            cold_start(a, table[k, first:last].sum() / count * (1 - 2 / df))
        elif is_new and node == ROOT:
            cold_start(a, 1.0)
        elif is_new:
            for j in range(k):
                a[j] = out.coefficients[parent[node], j]
        likelihood, converged = maximise(table, first, last, a, df, settings.most_steps, slopes)
        correction = laplace(a, slopes, out.precisions[node], spare)
        out.stalled[node] = not converged
        out.marks[node, LOG_LIKELIHOOD] = likelihood
        out.marks[node, COUNT_WHEN_READ] = count
        out.marks[node, LOG_PE] = likelihood + count * settings.per_value + correction
