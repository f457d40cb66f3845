"""Statistics, log Pe, and predictives for the AR base.

A row is (1, exog, lags, y), k numbers in all. A node's statistics are the packed lower triangle of the
sum of its rows' outer products, which holds the count, S3, s2 and s1. With the prior's added, one
LDL' factorisation gives everything: the first k - 1 pivots multiply to det A, and the last is D_s.

Kernels that run once a node or a row branch on k, so that common sizes get unrolled loops.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.special import LOG_2PI, log_gamma, t_log_density
from bctx_fast.engine.passes import PE
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

# Entries of `noise`. VARIANCE is 0 unless it is known, and INTERCEPT is 1 or 0.
TAU, LAM, VARIANCE, INTERCEPT, SCALE = range(5)
# Rows of `basis`: a row v becomes mixing @ ((v - anchor) * unit) + offset, and the mixing matrix follows.
ANCHOR, UNIT, OFFSET, MIXING = range(4)
BLOCK = 256
# A larger table of statistics does not stay in the cache.
_CACHED = 1 << 18
REMEMBERED_COUNTS = 32


class System(NamedTuple):
    basis: Floats
    prior: Floats
    noise: Floats


class Window(NamedTuple):
    """Some values after the `order` that precede them, their exog, and which are scored (if not all)."""

    values: Floats
    exog: Floats
    scored: Bools


class Sweeping(NamedTuple):
    """What one pass over some steps does, and where it writes."""

    report: bool
    learn: bool
    plug_in: bool
    scored: Bools
    out: Floats


@jit()
def design(window: Floats, exog: Floats, basis: Floats, start: int, n: int, columns: Floats) -> None:
    """Rows start..start+n, as columns[:k, :n]; columns[k] is the value of y that would make its entry 0."""
    k = basis.shape[1]
    n_exog = exog.shape[1]
    order = k - n_exog - 2
    for i in range(n):
        columns[0, i] = 1.0
        columns[k, i] = 0.0
    for j in range(1, k):
        anchor, unit, column = basis[ANCHOR, j], basis[UNIT, j], columns[j]
        if j <= n_exog:
            for i in range(n):
                column[i] = (exog[start + i, j - 1] - anchor) * unit
        else:
            values = window[start + order - (0 if j == k - 1 else j - n_exog) :]
            for i in range(n):
                column[i] = (values[i] - anchor) * unit
    if len(basis) > MIXING:
        for j in range(k - 1, 0, -1):
            column = columns[k if j == k - 1 else j]
            for earlier in range(j):
                weight = basis[MIXING + j, earlier] if earlier else basis[OFFSET, j]
                other = columns[earlier]
                for i in range(n):
                    column[i] += weight * other[i]
    anchor, unit = basis[ANCHOR, k - 1], basis[UNIT, k - 1]
    target, rest = columns[k - 1], columns[k]
    for i in range(n):
        target[i] += rest[i]
        rest[i] = anchor - rest[i] / unit


@jit(inline=True)
def add_row(stats: Floats, node: int, columns: Floats, i: int, sign: float, k: int) -> None:
    node, i = np.uint32(node), np.uint32(i)  # type: ignore[assignment]
    for a in range(k):
        value = sign * columns[a, i]
        for b in range(a + 1):
            stats[node, a * (a + 1) // 2 + b] += value * columns[b, i]


@jit(inline=True)
def _add_block(stats: Floats, leaves: Ints, columns: Floats, k: int) -> None:
    for i in range(len(leaves)):
        add_row(stats, np.int64(leaves[i]), columns, i, 1.0, k)


@jit(heap=True)
def accumulate(window: Floats, exog: Floats, basis: Floats, leaves: Ints, stats: Floats) -> None:
    k = basis.shape[1]
    columns = np.empty((k + 1, min(len(leaves), BLOCK + 8)))
    for start in range(0, len(leaves), BLOCK):
        block = leaves[start : start + BLOCK]
        design(window, exog, basis, start, len(block), columns)
        for leaf in leaves[start + BLOCK : start + 2 * BLOCK * (stats.size > _CACHED)]:
            simd.prefetch(stats, leaf * stats.shape[1])
            simd.prefetch(stats, (leaf + 1) * stats.shape[1] - 1)
        if k == 3:
            _add_block(stats, block, columns, 3)
        elif k == 4:
            _add_block(stats, block, columns, 4)
        elif k == 5:
            _add_block(stats, block, columns, 5)
        elif k == 7:
            _add_block(stats, block, columns, 7)
        else:
            _add_block(stats, block, columns, k)


@jit(inline=True)
def factorise(stats: Floats, node: int, prior: Floats, intercept: float, factor: Floats, k: int) -> None:
    """Fill `factor`: a k x k table with L below its diagonal and the pivots on it, then k inverse pivots.

    `prior` is the factor of an empty node, then the prior's packed statistics.
    Without an intercept the constant column only counts rows, and an inverse pivot of 0 leaves it out.
    """
    if stats[node, 0] == 0:
        for a in range(k * k + k):
            factor[a] = prior[a]
        return
    for a in range(k):
        for b in range(a + 1):
            packed = a * (a + 1) // 2 + b
            entry = rest = stats[node, packed] + prior[k * k + k + packed]
            for c in range(b):
                rest -= factor[c * k + a] * factor[b * k + c]
            if b < a:
                factor[b * k + a] = rest
                factor[a * k + b] = rest * factor[k * k + b]
            elif a == k - 1:
                factor[a * k + a] = max(rest, 0.0)
            else:
                # Data only raises a pivot; the floors stop rounding from making one negative.
                pivot = max(rest, prior[a * k + a], 1e-16 * entry)
                factor[a * k + a] = pivot
                factor[k * k + a] = (1.0 if a else intercept) / pivot


@jit(inline=True)
def log_pe(n: float, log_det_ratio: float, misfit: float, noise: Floats, by_count: float) -> float:
    """`by_count` is `count_term(n, noise)`, and `log_det_ratio` is log det(I + Sigma0 S3)."""
    if noise[VARIANCE] > 0:
        return by_count - 0.5 * (log_det_ratio + misfit / noise[VARIANCE])
    return by_count - 0.5 * log_det_ratio - (noise[TAU] + 0.5 * n) * math.log(noise[LAM] + 0.5 * misfit)


@jit()
def count_term(n: float, noise: Floats) -> float:
    """The part of log Pe that depends on the count alone."""
    per_value = 0.5 * LOG_2PI + math.log(noise[SCALE])
    if noise[VARIANCE] > 0:
        return -n * (per_value + 0.5 * math.log(noise[VARIANCE]))
    tau = noise[TAU]
    return log_gamma(tau + 0.5 * n) - log_gamma(tau) + tau * math.log(noise[LAM]) - n * per_value


@jit(inline=True)
def remembered_count_term(n: float, noise: Floats, memo: Floats) -> float:
    """Most nodes are small, and share a few counts. `memo` starts as zeros."""
    if n >= len(memo):
        return count_term(n, noise)
    if memo[int(n)] == 0:
        memo[int(n)] = count_term(n, noise)
    return memo[int(n)]


@jit(inline=True, heap=True)
def _score(stats: Floats, nodes: Ints, prior: Floats, noise: Floats, scores: Floats, k: int) -> None:
    factor, memo = np.empty(k * k + k), np.empty(REMEMBERED_COUNTS)
    for count in range(REMEMBERED_COUNTS):
        memo[count] = 0.0
    for position in range(len(nodes)):
        node = np.int64(np.uint32(nodes[position]))
        factorise(stats, node, prior, noise[INTERCEPT], factor, k)
        log_det, ratio = 0.0, 1.0
        for a in range(0 if noise[INTERCEPT] else 1, k - 1):
            ratio *= factor[a * k + a] * prior[k * k + a]
            if ratio > 1e40:
                log_det, ratio = log_det + math.log(ratio), 1.0
        n = stats[node, 0]
        by_count = remembered_count_term(n, noise, memo)
        scores[node, PE] = log_pe(n, log_det + math.log(ratio), factor[k * k - 1], noise, by_count)


@jit(heap=True)
def score(stats: Floats, nodes: Ints, prior: Floats, noise: Floats, scores: Floats, k: int) -> None:
    if k == 3:
        _score(stats, nodes, prior, noise, scores, 3)
    elif k == 4:
        _score(stats, nodes, prior, noise, scores, 4)
    else:
        _score(stats, nodes, prior, noise, scores, k)


@jit(inline=True)
def _visit(
    stats: Floats,
    paths: Ints,
    columns: Floats,
    steps: tuple[int, int],
    system: System,
    job: Sweeping,
    factor: Floats,
    k: int,
) -> None:
    """`report` writes their predictives, and `learn` their gains and statistics."""
    (first, last), (_, prior, noise), (report, learn, plug_in, scored, out) = steps, system, job
    width, solved = paths.shape[1], k * k + k
    tau, lam, variance, intercept, unit = noise[TAU], noise[LAM], noise[VARIANCE], noise[INTERCEPT], noise[SCALE]
    # Unsigned indices spare Numba's check for negative ones.
    for t in range(np.uint64(first), np.uint64(last)):
        for level in range(width):
            node, slot = np.uint32(paths[t, level]), np.uint64(np.int64(t) * width + level)
            factorise(stats, node, prior, intercept, factor, k)
            leverage = fitted = 0.0
            for a in range(k - 1):
                rest = columns[a, t]
                for b in range(a):
                    rest -= factor[a * k + b] * factor[solved + b]
                factor[solved + a] = rest
                leverage += rest * rest * factor[k * k + a]
                fitted += factor[(k - 1) * k + a] * rest
            df = math.inf if variance > 0 else 2 * tau + stats[node, 0]
            squares = 2 * lam + factor[k * k - 1]
            scale = math.sqrt((variance if variance > 0 else squares / df) * (1 + leverage))
            if report:
                out[0, slot] = columns[k, t] + unit * fitted
                if plug_in:
                    out[1, slot] = unit * math.sqrt(variance if variance > 0 else squares / (df + 2))
                    out[2, slot] = math.inf
                else:
                    out[1, slot], out[2, slot] = unit * scale, df
            if learn and len(scored) and not scored[t]:
                out[3, slot] = 0.0
            elif learn:
                out[3, slot] = t_log_density((columns[k - 1, t] - fitted) / scale, df) - math.log(unit * scale)
                add_row(stats, node, columns, t, 1.0, k)


@jit(heap=True)
def walk(window: Window, system: System, stats: Floats, paths: Ints, block: int, plug_in: bool, out: Floats) -> None:
    """Write loc, scale, df and the gain in log Pe to the rows of `out`. A block of 0 takes nothing in."""
    n, k = len(paths), system.basis.shape[1]
    columns, factor = np.empty((k + 1, n)), np.empty(k * k + 2 * k)
    design(window.values, window.exog, system.basis, np.int64(0), n, columns)
    # With a block of 1 the predictive is the gain, so one sweep does both jobs.
    sweeps, stride = (2, block) if block > 1 else (1, n)
    for first in range(0, n, stride):
        for sweep in range(sweeps):
            job = Sweeping(sweep == 0, block == 1 or sweep == 1, plug_in, window.scored, out)
            _visit(stats, paths, columns, (first, min(first + stride, n)), system, job, factor, k)


@jit(scalar=True)
def factor_of(stats: Floats, node: int, system: System, factor: Floats) -> None:
    factorise(stats, node, system.prior, system.noise[INTERCEPT], factor, system.basis.shape[1])


@jit()
def worst_rounding(stats: Floats, nodes: Ints, system: System, factor: Floats) -> float:
    """The most nats that cancellation may have moved any of these nodes' log Pe."""
    k, worst = system.basis.shape[1], 0.0
    for node in nodes:
        factor_of(stats, np.int64(node), system, factor)
        for a in range(1, k):
            floor = 2 * system.noise[LAM] + system.noise[VARIANCE] if a == k - 1 else 0.0
            share = 1e-16 * stats[node, a * (a + 3) // 2] / (factor[a * k + a] + floor)
            worst = max(worst, share * (stats[node, 0] if a == k - 1 else 1.0))
    return worst
