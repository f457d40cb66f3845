"""Statistics of long series, with each row in one SIMD vector. A fit sums them into a table of every context."""

from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.kernels import ANCHOR, MIXING, OFFSET, UNIT
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints, Symbols

# Fewer values than this are not worth compiling these kernels for.
LONG = 50_000
# The table has a row for every possible context, whether it occurs or not.
_MOST_CONTEXTS = 1 << 14
# Each value is compared with every cut.
_MOST_CUTS = 7
# Rows in one kernel call, so that Ctrl-C is heard.
_CHUNK = 1 << 23
# How many rows ahead scattered reads are prefetched.
_PREFETCH = 48


def fits(order: int, n_cuts: int, depth: int) -> bool:
    """Whether `dense_sums` serves this model: a row fits in one vector, and the table of contexts is small."""
    return order + 2 <= WIDTH and n_cuts <= _MOST_CUTS and (n_cuts + 1) ** depth <= _MOST_CONTEXTS


def lane_plan(basis: Floats) -> Floats:
    """The basis, reordered for a vector that holds the lags from the oldest, then y, then the constant.

    That is the order in which they lie in the series, so one load fetches a row.
    """
    k = basis.shape[1]
    columns = [*range(k - 2, 0, -1), k - 1]
    plan = np.zeros((MIXING + WIDTH, WIDTH))
    plan[:MIXING, : k - 1] = basis[:MIXING, columns]
    plan[OFFSET, k - 1] = 1.0
    if len(basis) > MIXING:
        plan[MIXING : MIXING + k - 1, : k - 1] = basis[MIXING:][np.ix_(columns, columns)].T
    return plan


@jit(inline=True)
def row_at(y: Floats, oldest: int, plan: Floats, mixed: bool, order: int) -> Vector:
    """mixing @ ((v - anchor) * unit) + offset, for the values v that start at y[oldest]."""
    apart = (simd.load(y, oldest) - simd.load(plan, ANCHOR * WIDTH)) * simd.load(plan, UNIT * WIDTH)
    row = simd.load(plan, OFFSET * WIDTH)
    if not mixed:
        return row + apart
    for j in range(order + 1):
        row += simd.lane(apart, j) * simd.load(plan, (MIXING + j) * WIDTH)
    return row


class Vectored(NamedTuple):
    """A series for these kernels. Its window, and the statistics, must each be followed by room for one vector."""

    window: Floats
    plan: Floats
    # Whether the rows are whitened.
    mixed: bool
    # Any k numbers: a tuple's length is a constant to the compiler.
    size: tuple[int, ...]


@jit()
def add_each(series: Vectored, leaves: Ints, stats: Floats) -> None:
    """Add the outer product of row t to the statistics of leaves[t], for every t."""
    window, plan, mixed, size = series
    for t in range(len(leaves)):
        row = row_at(window, t, plan, mixed, len(size) - 2)
        simd.add_products(stats, leaves[t] * stats.shape[1], row, size, 1.0)


@jit()
def move_each(series: Vectored, rows: Ints, targets: Ints, leaves: Ints, stats: Floats) -> None:
    """Move each of `rows` from its leaf to its target, in both `stats` and `leaves`."""
    window, plan, mixed, size = series
    for i in range(len(rows)):
        coming = rows[min(i + _PREFETCH, len(rows) - 1)]
        simd.prefetch(window, coming)
        simd.prefetch(leaves, coming)
        row = row_at(window, rows[i], plan, mixed, len(size) - 2)
        simd.add_products(stats, leaves[rows[i]] * stats.shape[1], row, size, -1.0)
        simd.add_products(stats, targets[i] * stats.shape[1], row, size, 1.0)
        leaves[rows[i]] = targets[i]


def dense_sums(y: Floats, first: int, stop: int, basis: Floats, cuts: Floats, depth: int) -> tuple[Symbols, Floats]:
    """The contexts that y[first:stop] meet, and their statistics. One vector's worth of values must follow.

    The contexts have shape (found, depth), with the deepest symbol first.
    """
    k = basis.shape[1]
    m = len(cuts) + 1
    plan = lane_plan(basis)
    mixed = len(basis) > MIXING
    packed = k * (k + 1) // 2
    table = simd.aligned_zeros(m**depth, simd.padded(packed))
    for start in range(first, stop, _CHUNK):
        checkpoint()
        end = min(start + _CHUNK, stop)
        _sum_rows(y, start, end, plan, mixed, tuple(cuts.tolist()), depth, (0,) * k, table)
    codes = np.flatnonzero(table[:, 0])
    place_values = m ** np.arange(depth)[::-1]
    contexts = codes[:, None] // place_values % m
    return contexts.astype(np.uint8), table[codes, :packed]


@jit(inline=True)
def _symbol(cuts: tuple[float, ...], value: float) -> int:
    symbol = 0
    for cut in cuts:
        symbol += value >= cut
    return symbol


@jit()
def _sum_rows(
    y: Floats,
    first: int,
    stop: int,
    plan: Floats,
    mixed: bool,
    cuts: tuple[float, ...],
    depth: int,
    size: tuple[int, ...],
    table: Floats,
) -> None:
    """Add each row's outer product to its context's row of `table`. A context's code is its symbols, in base m.

    `cuts` and `size` are tuples, so that m and k are constants to the compiler.
    """
    m = len(cuts) + 1
    order = len(size) - 2
    n_contexts = len(table)
    packed = len(size) * (len(size) + 1) // 2
    stride = -(-packed // WIDTH) * WIDTH
    is_power_of_two = m & (m - 1) == 0
    code = 0
    for t in range(first - depth, first):
        code = code * m + _symbol(cuts, y[t])
    for t in range(first, stop):
        simd.add_products(table, code * stride, row_at(y, t - order, plan, mixed, order), size, 1.0)
        # Shift the newest symbol in, and drop the oldest.
        code = code * m + _symbol(cuts, y[np.uint64(t)])
        if is_power_of_two:
            code &= n_contexts - 1
        else:
            code -= n_contexts * _symbol(cuts, y[np.uint64(t - depth)])
