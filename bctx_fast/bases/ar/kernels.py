"""Statistics, log Pe, and predictives for the AR base.

In each state, y = z' phi + noise, with noise ~ N(0, s2), phi ~ N(mu0, s2 Sigma0) and s2 ~ InvGamma(tau, lam).
A row is (1, exog, lags, y) = (z, y), k numbers in all. A node's statistics are the packed lower triangle of the sum
of its n rows' outer products: entry (a, b) is at a (a + 1) / 2 + b, and entry 0 is n. Adding the prior's gives

    | A   b |       A = sum z z' + inv(Sigma0)
    | b'  c |       b = sum z y  + inv(Sigma0) mu0
                    c = sum y y  + mu0' inv(Sigma0) mu0

One LDL' factorisation of this matrix gives everything. The first k - 1 pivots multiply to det A, and the last is
the penalised sum of squared residuals D = c - b' inv(A) b. Then

    log Pe = -n/2 log(2 pi) - 1/2 log det(Sigma0 A)
             + log Gamma(tau + n/2) - log Gamma(tau) + tau log(lam) - (tau + n/2) log(lam + D/2)

and the predictive at z is a Student t with

    df = 2 tau + n,    loc = z' inv(A) b,    scale^2 = (2 lam + D) / df * (1 + z' inv(A) z).

With a known variance v, Sigma0 is the prior's covariance over v, the predictive is normal with variance
v (1 + z' inv(A) z), and log Pe = -n/2 log(2 pi v) - 1/2 log det(Sigma0 A) - D / (2 v).

All of this is in the prior's units, (y - center) / scale, so each value's log density also has -log(scale).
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
# Rows that are laid out as columns at once.
BLOCK = 256
# A larger table of statistics does not stay in the cache.
_CACHED = 1 << 18
# `count_term` is memoised for counts below this.
REMEMBERED_COUNTS = 32
# About the relative rounding error of a float64.
ROUNDING = 1e-16
# A running product of pivots is turned into a log once it passes this, long before it could overflow.
LARGE_PRODUCT = 1e40
# Rows of what `walk` writes.
_LOC, _SPREAD, _DF, _GAIN = range(4)


class System(NamedTuple):
    """A fit's constants, as arrays. `system.build_system` makes them."""

    # Shape (3, k), or (3 + k, k) if rows are whitened.
    basis: Floats
    # The factor of an empty node, as `factorise` lays it out, and then the prior's packed statistics.
    prior: Floats
    noise: Floats


class Window(NamedTuple):
    """Some values after the `order` that precede them, their exog, and which are scored (empty if all are)."""

    values: Floats
    exog: Floats
    scored: Bools


class _Pass(NamedTuple):
    """What one pass over some steps does, and where it writes."""

    # Whether to write predictives.
    report: bool
    # Whether to write gains in log Pe, and add the rows.
    learn: bool
    plug_in: bool
    scored: Bools
    out: Floats


@jit()
def design(window: Floats, exog: Floats, basis: Floats, start: int, n: int, columns: Floats) -> None:
    """Write rows start..start+n, in the basis, to columns[:k, :n].

    columns[k] gets the value of y that would make its entry 0, so a fitted entry f means y = columns[k] + scale * f.
    """
    k = basis.shape[1]
    n_exog = exog.shape[1]
    order = k - n_exog - 2
    for i in range(n):
        columns[0, i] = 1.0
        columns[k, i] = 0.0
    for j in range(1, k):
        anchor = basis[ANCHOR, j]
        unit = basis[UNIT, j]
        column = columns[j]
        if j <= n_exog:
            for i in range(n):
                column[i] = (exog[start + i, j - 1] - anchor) * unit
        else:
            lag = 0 if j == k - 1 else j - n_exog
            values = window[start + order - lag :]
            for i in range(n):
                column[i] = (values[i] - anchor) * unit
    if len(basis) > MIXING:
        # Last column first, so that each reads the earlier ones unmixed. What y gains is gathered in columns[k].
        for j in range(k - 1, 0, -1):
            column = columns[k if j == k - 1 else j]
            for earlier in range(j):
                weight = basis[MIXING + j, earlier] if earlier else basis[OFFSET, j]
                other = columns[earlier]
                for i in range(n):
                    column[i] += weight * other[i]
    anchor = basis[ANCHOR, k - 1]
    unit = basis[UNIT, k - 1]
    target = columns[k - 1]
    mixed_in = columns[k]
    for i in range(n):
        target[i] += mixed_in[i]
        mixed_in[i] = anchor - mixed_in[i] / unit


@jit(inline=True)
def add_row(stats: Floats, node: int, columns: Floats, i: int, sign: float, k: int) -> None:
    """stats[node] += sign * v v', packed, for the row v = columns[:k, i]."""
    # Unsigned indices spare Numba's check for negative ones.
    place = np.uint32(node)
    row = np.uint32(i)
    for a in range(k):
        value = sign * columns[a, row]
        for b in range(a + 1):
            stats[place, a * (a + 1) // 2 + b] += value * columns[b, row]


@jit(inline=True)
def _add_block(stats: Floats, leaves: Ints, columns: Floats, k: int) -> None:
    for i in range(len(leaves)):
        add_row(stats, np.int64(leaves[i]), columns, i, 1.0, k)


@jit(heap=True)
def accumulate(window: Floats, exog: Floats, basis: Floats, leaves: Ints, stats: Floats) -> None:
    """Add the outer product of row t to the statistics of leaves[t], for every t."""
    k = basis.shape[1]
    columns = np.empty((k + 1, min(len(leaves), BLOCK + 8)))
    for start in range(0, len(leaves), BLOCK):
        block = leaves[start : start + BLOCK]
        design(window, exog, basis, start, len(block), columns)
        if stats.size > _CACHED:
            for leaf in leaves[start + BLOCK : start + 2 * BLOCK]:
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
    """The LDL' factorisation of a node's statistics plus the prior's.

    `factor` gets a k x k table, then k inverse pivots. The table has L below its diagonal, the pivots on it, and
    (L D)' above it. So factor[k * k - 1] is the sum of squared residuals.
    Without an intercept the constant column only counts rows, and an inverse pivot of 0 leaves it out.
    """
    if stats[node, 0] == 0:
        for a in range(k * k + k):
            factor[a] = prior[a]
        return
    for a in range(k):
        for b in range(a + 1):
            packed = a * (a + 1) // 2 + b
            entry = stats[node, packed] + prior[k * k + k + packed]
            rest = entry
            for c in range(b):
                rest -= factor[c * k + a] * factor[b * k + c]
            if b < a:
                factor[b * k + a] = rest
                factor[a * k + b] = rest * factor[k * k + b]
            elif a == k - 1:
                factor[a * k + a] = max(rest, 0.0)
            else:
                # Data only raises a pivot; the floors stop rounding from making one negative.
                pivot = max(rest, prior[a * k + a], ROUNDING * entry)
                factor[a * k + a] = pivot
                factor[k * k + a] = (1.0 if a else intercept) / pivot


@jit(inline=True)
def fit_and_leverage(factor: Floats, columns: Floats, t: int, k: int) -> tuple[float, float]:
    """z' inv(A) b and z' inv(A) z, for the regressors z = columns[:k - 1, t].

    Solves L u = z, in k spare entries at the end of `factor`. The fit is u times L's last row, and the leverage is
    the sum of u^2 over the pivots.
    """
    solved = k * k + k
    fitted = 0.0
    leverage = 0.0
    for a in range(k - 1):
        rest = columns[a, t]
        for b in range(a):
            rest -= factor[a * k + b] * factor[solved + b]
        factor[solved + a] = rest
        leverage += rest * rest * factor[k * k + a]
        fitted += factor[(k - 1) * k + a] * rest
    return fitted, leverage


@jit(inline=True)
def log_pe(n: float, log_det_ratio: float, squared_residuals: float, noise: Floats, by_count: float) -> float:
    """The module's formula, from log det(Sigma0 A), D and `by_count = count_term(n, noise)`."""
    if noise[VARIANCE] > 0:
        return by_count - 0.5 * (log_det_ratio + squared_residuals / noise[VARIANCE])
    return by_count - 0.5 * log_det_ratio - (noise[TAU] + 0.5 * n) * math.log(noise[LAM] + 0.5 * squared_residuals)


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
    """`score` for one k. det(Sigma0 A) is the product of each pivot over the prior's, which takes one log."""
    factor = np.empty(k * k + k)
    memo = np.empty(REMEMBERED_COUNTS)
    for count in range(REMEMBERED_COUNTS):
        memo[count] = 0.0
    for position in range(len(nodes)):
        node = np.int64(np.uint32(nodes[position]))
        factorise(stats, node, prior, noise[INTERCEPT], factor, k)
        log_det = 0.0
        ratio = 1.0
        first = 0 if noise[INTERCEPT] else 1
        for a in range(first, k - 1):
            ratio *= factor[a * k + a] * prior[k * k + a]
            if ratio > LARGE_PRODUCT:
                log_det += math.log(ratio)
                ratio = 1.0
        n = stats[node, 0]
        by_count = remembered_count_term(n, noise, memo)
        scores[node, PE] = log_pe(n, log_det + math.log(ratio), factor[k * k - 1], noise, by_count)


@jit(heap=True)
def score(stats: Floats, nodes: Ints, prior: Floats, noise: Floats, scores: Floats, k: int) -> None:
    """Write log Pe to scores[node, PE] for each of these nodes."""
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
    job: _Pass,
    factor: Floats,
    k: int,
) -> None:
    """Visit every node on the paths of steps[0]..steps[1], to forecast the step's value there, learn it, or both.

    A plug-in forecast is normal, with the posterior mode of the variance, (2 lam + D) / (df + 2).
    """
    first, last = steps
    _, prior, noise = system
    report, learn, plug_in, scored, out = job
    width = paths.shape[1]
    tau = noise[TAU]
    lam = noise[LAM]
    known_variance = noise[VARIANCE]
    intercept = noise[INTERCEPT]
    unit = noise[SCALE]
    # Unsigned indices spare Numba's check for negative ones.
    for t in range(np.uint64(first), np.uint64(last)):
        for level in range(width):
            node = np.uint32(paths[t, level])
            slot = np.uint64(np.int64(t) * width + level)
            factorise(stats, node, prior, intercept, factor, k)
            fitted, leverage = fit_and_leverage(factor, columns, t, k)
            squares = 2 * lam + factor[k * k - 1]
            if known_variance > 0:
                df = math.inf
                variance = known_variance
            else:
                df = 2 * tau + stats[node, 0]
                variance = squares / df
            scale = math.sqrt(variance * (1 + leverage))
            if report:
                out[_LOC, slot] = columns[k, t] + unit * fitted
                if plug_in:
                    mode = known_variance if known_variance > 0 else squares / (df + 2)
                    out[_SPREAD, slot] = unit * math.sqrt(mode)
                    out[_DF, slot] = math.inf
                else:
                    out[_SPREAD, slot] = unit * scale
                    out[_DF, slot] = df
            if not learn:
                continue
            if len(scored) and not scored[t]:
                out[_GAIN, slot] = 0.0
            else:
                residual = columns[k - 1, t] - fitted
                out[_GAIN, slot] = t_log_density(residual / scale, df) - math.log(unit * scale)
                add_row(stats, node, columns, t, 1.0, k)


@jit(heap=True)
def walk(window: Window, system: System, stats: Floats, paths: Ints, block: int, plug_in: bool, out: Floats) -> None:
    """Forecast each row at each node of its path, and take the rows in after every `block`; or never, if that is 0.

    `paths` has shape (n, depth + 1). `out` has shape (4, paths.size), and gets loc, scale, df and the gain in log Pe.
    """
    n = len(paths)
    k = system.basis.shape[1]
    columns = np.empty((k + 1, n))
    factor = np.empty(k * k + 2 * k)
    design(window.values, window.exog, system.basis, np.int64(0), n, columns)
    # With a block of 1 the predictive density is the gain, so one pass does both jobs.
    passes = 2 if block > 1 else 1
    stride = block if block > 1 else n
    for first in range(0, n, stride):
        steps = (first, min(first + stride, n))
        for number in range(passes):
            report = number == 0
            learn = block == 1 or number == 1
            job = _Pass(report, learn, plug_in, window.scored, out)
            _visit(stats, paths, columns, steps, system, job, factor, k)


@jit(scalar=True)
def factor_of(stats: Floats, node: int, system: System, factor: Floats) -> None:
    """`factorise`, as a call of its own."""
    factorise(stats, node, system.prior, system.noise[INTERCEPT], factor, system.basis.shape[1])


@jit()
def worst_rounding(stats: Floats, nodes: Ints, system: System, factor: Floats) -> float:
    """The most nats that cancellation may have moved any of these nodes' log Pe.

    A pivot's error is about ROUNDING times its diagonal entry. Log Pe has the log of each pivot once, and of the
    last about n times.
    """
    k = system.basis.shape[1]
    noise_floor = 2 * system.noise[LAM] + system.noise[VARIANCE]
    worst = 0.0
    for node in nodes:
        factor_of(stats, np.int64(node), system, factor)
        for a in range(1, k):
            error = ROUNDING * stats[node, a * (a + 3) // 2]
            pivot = factor[a * k + a]
            if a == k - 1:
                worst = max(worst, error / (pivot + noise_floor) * stats[node, 0])
            else:
                worst = max(worst, error / pivot)
    return worst
