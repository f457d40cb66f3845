"""The statistics, marginal likelihood and predictive of a conjugate vector autoregression.

A node keeps the sum of its rows' outer products, as a packed lower triangle; `system` describes a row. Adding the
prior's and taking the Cholesky factor gives the whole posterior:

    L = [[Lz, 0], [C, Ly]],    V* = (Lz Lz')^-1,    M* = Lz'^-1 C',    P* = Ly Ly'.

A `window` has shape (order + rows, k): the values of some rows, after the `order` that come before them.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.engine.passes import PE
from bctx_fast.engine.routing import UNSEEN
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints
from bctx_fast.var.system import System

# The first statistic is the sum of the constant's squares.
COUNT = 0
_LOG_PI = math.log(math.pi)
# A pivot under this share of its diagonal entry is mostly rounding error, as it is after a wild value.
_LEAST_PIVOT_SHARE = 1e-14


class Predictives(NamedTuple):
    """Multivariate t distributions, one for each row and each node on its path. An infinite df is the normal."""

    # Shapes (rows, nodes, k), (rows, nodes, k, k) and (rows, nodes).
    loc: Floats
    scale: Floats
    df: Floats


@jit(inline=True)
def fill_regressors(window: Floats, t: int, system: System, row: Floats) -> None:
    """Write the regressors of the window's row t at the start of `row`."""
    order = system.order
    k = len(system.scale)
    row[0] = 1.0
    for lag in range(order):
        at = t + order - 1 - lag
        for j in range(k):
            change = window[at + 1, j] - window[at, j] if lag else window[at, j] - system.center[j]
            row[1 + lag * k + j] = change / system.scale[j]


@jit(inline=True)
def anchor(window: Floats, t: int, system: System, j: int) -> float:
    """What the value of series j in row t is measured from: its last value, or at order 0 its centre."""
    return window[t + system.order - 1, j] if system.order else system.center[j]


@jit(inline=True)
def _fill_row(window: Floats, t: int, system: System, row: Floats) -> None:
    fill_regressors(window, t, system, row)
    k = len(system.scale)
    for j in range(k):
        row[len(row) - k + j] = (window[t + system.order, j] - anchor(window, t, system, j)) / system.scale[j]


@jit(inline=True)
def _add_outer_product(row: Floats, packed: Floats) -> None:
    # Unsigned indices need no check for a negative value.
    start = np.uint64(0)
    for a in range(np.uint64(len(row))):
        entry = row[a]
        for b in range(a + np.uint64(1)):
            packed[start + b] += entry * row[b]
        start += a + np.uint64(1)


@jit(scalar=True)
def add_rows(window: Floats, leaves: Ints, system: System, stats: Floats, row: Floats) -> None:
    """Add each row's outer product to its leaf. `row` is scratch space."""
    for t in range(len(leaves)):
        if leaves[t] != UNSEEN:
            _fill_row(window, t, system, row)
            _add_outer_product(row, stats[leaves[t]])


@jit(scalar=True)
def factorise(packed: Floats, system: System, factor: Floats) -> None:
    """Write L, the Cholesky factor of the prior's and a node's sums of products, into `factor`'s lower triangle."""
    position = 0
    for a in range(len(factor)):
        for b in range(a + 1):
            total = system.gram[a, b] + packed[position]
            position += 1
            remainder = total
            for c in range(b):
                remainder -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = remainder / factor[b, b]
            else:
                factor[a, a] = math.sqrt(max(remainder, system.pivots[a], _LEAST_PIVOT_SHARE * total))


@jit(scalar=True)
def solve_forward(factor: Floats, row: Floats, size: int) -> None:
    """Replace the first `size` entries of `row` by L^-1 times them."""
    for a in range(size):
        for b in range(a):
            row[a] -= factor[a, b] * row[b]
        row[a] /= factor[a, a]


@jit(scalar=True)
def score_nodes(stats: Floats, nodes: Ints, system: System, scores: Floats, factor: Floats) -> None:
    """Write log Pe of these nodes into `scores`. For N rows, the prior (v, P, V), and G the multivariate gamma:

        log Pe = -N k/2 log(pi) + k/2 log(|V*| / |V|) + v/2 log|P| - (v + N)/2 log|P*| + log G((v + N)/2) - log G(v/2)

    in standard units. Each row then loses the log of every series' scale. `factor` is scratch space.
    """
    k = len(system.scale)
    d = len(factor) - k
    for node in nodes:
        n = stats[node, COUNT]
        factorise(stats[node], system, factor)
        total = -0.5 * n * k * _LOG_PI
        for a in range(d):
            total -= 0.5 * k * math.log(factor[a, a] ** 2 / system.pivots[a])
        for j in range(k):
            total += 0.5 * system.df * math.log(system.pivots[d + j]) - (system.df + n) * math.log(factor[d + j, d + j])
            total += math.lgamma(0.5 * (system.df + n - j)) - math.lgamma(0.5 * (system.df - j))
            total -= n * math.log(system.scale[j])
        scores[node, PE] = total if n else 0.0


@jit(scalar=True)
def _gain(factor: Floats, solved: Floats, system: System, n: float) -> float:
    """What a row adds to the log Pe of a node with n rows, which is its log density under the predictive.

    `solved` is L^-1 times the row: u for the regressors, then r. With h = 1 + u'u and a = v + n + 1, the gain is

        log Gamma(a/2) - log Gamma((a - k)/2) - k/2 log(pi h) - 1/2 log|P*| - a/2 log(1 + r'r / h).
    """
    k = len(system.scale)
    d = len(factor) - k
    inflation = 1.0
    for a in range(d):
        inflation += solved[a] ** 2
    shape = system.df + n + 1
    total = math.lgamma(0.5 * shape) - math.lgamma(0.5 * (shape - k)) - 0.5 * k * (_LOG_PI + math.log(inflation))
    squares = 0.0
    for j in range(k):
        squares += solved[d + j] ** 2
        total -= math.log(factor[d + j, d + j] * system.scale[j])
    return total - 0.5 * shape * math.log1p(squares / inflation)


@jit(scalar=True)
def _predict(
    factor: Floats, solved: Floats, system: System, n: float, plug_in: bool, loc: Floats, scale: Floats
) -> float:
    """Write the predictive's location, measured from the `anchor`, and its scale matrix. Returns its df.

    With u = Lz^-1 z at the start of `solved`, the location is C u, df = v + n - k + 1, and the scale is
    P* (1 + u'u) / df. With `plug_in` it is the normal at the mode of S, which is P* / (v + n + k + 1).
    """
    k = len(system.scale)
    d = len(factor) - k
    inflation = 1.0
    for a in range(d):
        inflation += solved[a] ** 2
    df = system.df + n - k + 1
    multiplier = 1 / (system.df + n + k + 1) if plug_in else inflation / df
    for i in range(k):
        total = 0.0
        for a in range(d):
            total += factor[d + i, a] * solved[a]
        loc[i] = total * system.scale[i]
        for j in range(i + 1):
            total = 0.0
            for c in range(j + 1):
                total += factor[d + i, d + c] * factor[d + j, d + c]
            scale[i, j] = total * multiplier * system.scale[i] * system.scale[j]
            scale[j, i] = scale[i, j]
    return math.inf if plug_in else df


@jit(scalar=True)
def _widen(factor: Floats, variances: Floats, system: System, scale: Floats, slopes: Floats) -> None:
    """Add to a scale matrix the variance that imputed lags pass on: the sum over them of variance * g g'.

    g is the derivative of the location by that lag. `variances` has shape (order, k), oldest first, and `slopes` is
    scratch space for a row.
    """
    k = len(system.scale)
    d = len(factor) - k
    for column in range(1, d):
        lag, series = divmod(column - 1, k)
        variance = variances[system.order - 1 - lag, series] / system.scale[series] ** 2
        if variance == 0:
            continue
        for a in range(d):
            slopes[a] = system.basis[a, column]
        solve_forward(factor, slopes, d)
        for i in range(k):
            total = -system.basis[d + i, column]
            for a in range(d):
                total += factor[d + i, a] * slopes[a]
            slopes[d + i] = total * system.scale[i]
        for i in range(k):
            for j in range(k):
                scale[i, j] += variance * (slopes[d + i] * slopes[d + j])


@jit(heap=True, scalar=True)
def forecast_rows(
    window: Floats,
    variances: Floats,
    paths: Ints,
    is_learnt: Bools,
    system: System,
    stats: Floats,
    plug_in: bool,
    out: Predictives,
) -> Floats:
    """Forecast each row at each node of its path into `out`, and then add it to those nodes if it `is_learnt`.

    `variances` is that of each imputed entry of the window, and 0 elsewhere. Returns each row's gain in log Pe at
    each node, in the shape of `paths`.
    """
    w = len(system.pivots)
    row = np.empty(w)
    solved = np.empty(w)
    factor = np.empty((w, w))
    gains = np.zeros(paths.shape)
    for t in range(len(paths)):
        _fill_row(window, t, system, row)
        for level in range(paths.shape[1]):
            packed = stats[paths[t, level]]
            n = packed[COUNT]
            factorise(packed, system, factor)
            for a in range(w):
                solved[a] = row[a]
            solve_forward(factor, solved, w)
            out.df[t, level] = _predict(factor, solved, system, n, plug_in, out.loc[t, level], out.scale[t, level])
            for j in range(len(system.scale)):
                out.loc[t, level, j] += anchor(window, t, system, j)
            if is_learnt[t]:
                gains[t, level] = _gain(factor, solved, system, n)
                _add_outer_product(row, packed)
            _widen(factor, variances[t : t + system.order], system, out.scale[t, level], solved)
    return gains
