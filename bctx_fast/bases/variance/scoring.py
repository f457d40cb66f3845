"""Bounded Fisher scoring and the Laplace value of Pe, for a variance v = a'z.

A table has a row for each regressor (the first is 1) and a last row of squared errors, all in units
of the training variance. With t errors the squares come scaled so that square / v is a squared t.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.special import LOG_2PI
from bctx_fast.engine.routing import ROOT
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

FLOOR = 1e-4
MOST_STEPS = 1000
# Below this count a node may have several maxima. It starts from its own data alone, so that its
# value does not depend on the order in which updates arrived.
SMALL = 400
_TOLERANCE = 1e-9
# A climb that ends while a full step promises this much is held by a bound, within this share of that step.
_JAMMED = 1e-4
BLOCK = 256


@jit(reorder=True, inline=True)
def _sum_of_logs(values: Floats, n: int) -> float:
    """One log for each product of 32 values, unless that leaves the range of a double."""
    total = 0.0
    for start in range(0, n, 32):
        part = values[start : min(start + 32, n)]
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
    """The log likelihood less its constant. Writes the information to slopes[:k], the gradient to slopes[k]."""
    k = len(a)
    variance, surprise, spare = work[k], work[k + 1], work[k + 2]
    for j in range(k + 1):
        for m in range(k):
            slopes[j, m] = 0.0
    total = 0.0
    for start in range(first, last, BLOCK):
        n = min(BLOCK, last - start)
        squares, inverse = table[k, start:], work[0]
        for i in range(n):
            variance[i] = a[0]
        for j in range(1, k):
            weight, regressor = a[j], table[j, start:]
            for i in range(n):
                variance[i] += weight * regressor[i]
        total -= 0.5 * _sum_of_logs(variance, n)
        for i in range(n):
            inverse[i] = 1.0 / variance[i]
        if df == math.inf:
            total -= 0.5 * _dot(squares, inverse, n)
            for i in range(n):
                surprise[i] = squares[i] * inverse[i] - 1.0
        else:
            for i in range(n):
                ratio = squares[i] * inverse[i] * (1.0 / df)
                spare[i] = 1.0 + ratio
                surprise[i] = (df + 1.0) * ratio / (1.0 + ratio) - 1.0
            total -= 0.5 * (df + 1.0) * _sum_of_logs(spare, n)
        for j in range(k):
            share, regressor = work[j], table[j, start:]
            if j:
                for i in range(n):
                    share[i] = regressor[i] * inverse[i]
            slopes[k, j] += 0.5 * _dot(share, surprise, n)
            for m in range(j + 1):
                slopes[j, m] += 0.5 / (1.0 + 3.0 / df) * _dot(share, work[m], n)
    return total


@jit()
def cholesky_solve(matrix: Floats, vector: Floats) -> float:
    """Solve in place from the lower triangle, which becomes its Cholesky factor. Returns log det."""
    k, log_det = len(vector), 0.0
    for j in range(k):
        for m in range(j + 1):
            rest = matrix[j, m]
            for c in range(m):
                rest -= matrix[j, c] * matrix[m, c]
            matrix[j, m] = rest / matrix[m, m] if m < j else math.sqrt(max(rest, 1e-14 * matrix[j, j]))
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
    return min(max(value, 0.0), 1.0) if j else max(value, FLOOR)


@jit(inline=True)
def _is_blocked(j: int, value: float, push: float) -> bool:
    return (push <= 0 and value <= (0.0 if j else FLOOR)) or (push >= 0 and j > 0 and value >= 1.0)


@jit()
def direction(a: Floats, slopes: Floats, matrix: Floats, unit: Floats, step: Floats) -> None:
    """The scoring step over the free coefficients, solved with their information on a unit diagonal."""
    k = len(a)
    for j in range(k):
        free = slopes[j, j] > 1e-200 and not _is_blocked(j, a[j], slopes[k, j])
        unit[j] = 1.0 / math.sqrt(slopes[j, j]) if free else 0.0
    settled = False
    while not settled:
        for j in range(k):
            for m in range(j):
                matrix[j, m] = slopes[j, m] * unit[j] * unit[m]
            matrix[j, j], step[j] = 1.0 + 1e-10, slopes[k, j] * unit[j]
        cholesky_solve(matrix, step)
        settled = True
        for j in range(k):
            step[j] *= unit[j]
            if step[j] != 0 and _is_blocked(j, a[j], step[j]):
                unit[j], settled = 0.0, False


@jit()
def _snap_to_bounds(a: Floats, step: Floats) -> bool:
    """Halved steps creep up to a bound without reaching it, which stalls all the other coefficients too."""
    snapped = False
    for j in range(len(a)):
        nudged = a[j] + _JAMMED * step[j]
        if bounded(j, nudged) != nudged and bounded(j, nudged) != a[j]:
            a[j], snapped = bounded(j, nudged), True
    return snapped


@jit(heap=True)
def maximise(
    table: Floats, first: int, last: int, a: Floats, df: float, most_steps: int, slopes: Floats
) -> tuple[float, bool]:
    """Climb from `a`, in place. Returns the log likelihood less its constant, and whether it converged."""
    k = len(a)
    work, trial_slopes, matrix = np.empty((k + 3, BLOCK)), np.empty((k + 1, k)), np.empty((k, k))
    trial, step, unit = np.empty(k), np.empty(k), np.empty(k)
    best = evaluate(table, first, last, a, df, work, slopes)
    length = 1.0
    for _ in range(most_steps):
        direction(a, slopes, matrix, unit, step)
        tolerance = max(_TOLERANCE, 1e-15 * abs(best))
        gain = promised = full = 0.0
        for j in range(k):
            full += slopes[k, j] * step[j]
        if not full > tolerance:
            return best, True
        clipped = False
        for _ in range(80):
            promised, clipped = 0.0, False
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
        if not gain > 0 or (gain < tolerance and not clipped):
            if full < _JAMMED or not _snap_to_bounds(a, step):
                return best, True
            best, length = evaluate(table, first, last, a, df, work, slopes), 1.0
            continue
        # Scoring overshoots under heavy tails. The parabola through this step sizes the next.
        length = min(max(length * promised / (2 * (promised - gain)), 0.2), 1.5) if promised > gain else 1.0
    return best, False


@jit()
def cold_start(a: Floats, mean_square: float) -> None:
    a[0] = max(0.5 * mean_square, FLOOR)
    for j in range(1, len(a)):
        a[j] = 0.5 / (len(a) - 1)


@jit(heap=True)
def in_order(table: Floats, order: Ints) -> Floats:
    out = np.empty((len(table), len(order)))
    for j in range(len(table)):
        for i in range(len(order)):
            out[j, i] = table[j, np.uint64(order[i])]
    return out


class Climb(NamedTuple):
    df: float
    # The constant of the log likelihood.
    per_value: float
    most_steps: int
    # Whether to carry on from the estimates as they are.
    resumed: bool


class Estimates(NamedTuple):
    """By node."""

    coefficients: Floats
    precisions: Floats
    stalled: Bools
    # The information, and below it the gradient.
    slopes: Floats
    # The log likelihood less its constant, the count when the rows were last read, and log Pe.
    marks: Floats


@jit()
def laplace(a: Floats, slopes: Floats, precision: Floats, spare: Floats) -> float:
    """What log Pe adds to the log likelihood. Writes the Cholesky factor of S I S + 2 pi Id."""
    k = len(a)
    for j in range(k):
        spare[j] = 0.0
        for m in range(j + 1):
            precision[j, m] = slopes[j, m] * (1.0 if j else a[0]) * (1.0 if m else a[0])
        precision[j, j] += 2 * math.pi
    return (0.5 * k - 1.5) * LOG_2PI - 0.5 * cholesky_solve(precision, spare)


@jit(heap=True)
def score(table: Floats, starts: Ints, counts: Ints, parent: Ints, nodes: Ints, climb: Climb, out: Estimates) -> None:
    """Estimate each node."""
    k, df = out.coefficients.shape[1], climb.df
    spare = np.zeros(k)
    for node in nodes:
        slopes = out.slopes[node]
        a, first, last = out.coefficients[node], starts[node], starts[node] + counts[node]
        if counts[node] < SMALL and not climb.resumed:
            cold_start(a, table[k, first:last].sum() / counts[node] * (1 - 2 / df))
        elif a[0] == 0 and node == ROOT:
            cold_start(a, 1.0)
        elif a[0] == 0:
            for j in range(k):
                a[j] = out.coefficients[parent[node], j]
        likelihood, converged = maximise(table, first, last, a, df, climb.most_steps, slopes)
        out.stalled[node] = not converged
        out.marks[node, 0], out.marks[node, 1] = likelihood, counts[node]
        out.marks[node, 2] = (
            likelihood + counts[node] * climb.per_value + laplace(a, slopes, out.precisions[node], spare)
        )
