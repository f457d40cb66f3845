"""Statistics of long series, with each row in one vector. A fit sums them into a table of every context."""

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
MOST_CONTEXTS, MOST_CUTS = 1 << 14, 7
_CHUNK = 1 << 23


def lane_plan(basis: Floats) -> Floats:
    """The basis, for lanes that hold the lags from the oldest, then y, then the constant."""
    k = basis.shape[1]
    columns, plan = [*range(k - 2, 0, -1), k - 1], np.zeros((MIXING + WIDTH, WIDTH))
    plan[:MIXING, : k - 1], plan[OFFSET, k - 1] = basis[:MIXING, columns], 1.0
    if len(basis) > MIXING:
        plan[MIXING : MIXING + k - 1, : k - 1] = basis[MIXING:][np.ix_(columns, columns)].T
    return plan


@jit(inline=True)
def _row(y: Floats, oldest: int, plan: Floats, mixed: bool, order: int) -> Vector:
    apart = (simd.load(y, oldest) - simd.load(plan, ANCHOR * WIDTH)) * simd.load(plan, UNIT * WIDTH)
    row = simd.load(plan, OFFSET * WIDTH)
    if not mixed:
        return row + apart
    for j in range(order + 1):
        row += simd.lane(apart, j) * simd.load(plan, (MIXING + j) * WIDTH)
    return row


class Vectored(NamedTuple):
    """A window with eight numbers after it, for statistics with room for eight after theirs."""

    window: Floats
    plan: Floats
    mixed: bool
    size: tuple[int, ...]


@jit()
def add_each(series: Vectored, leaves: Ints, stats: Floats) -> None:
    window, plan, mixed, size = series
    for t in range(len(leaves)):
        simd.add_products(stats, leaves[t] * stats.shape[1], _row(window, t, plan, mixed, len(size) - 2), size, 1.0)


@jit()
def move_each(series: Vectored, rows: Ints, targets: Ints, leaves: Ints, stats: Floats) -> None:
    window, plan, mixed, size = series
    for i in range(len(rows)):
        simd.prefetch(window, rows[min(i + 48, len(rows) - 1)])
        simd.prefetch(leaves, rows[min(i + 48, len(rows) - 1)])
        row = _row(window, rows[i], plan, mixed, len(size) - 2)
        simd.add_products(stats, leaves[rows[i]] * stats.shape[1], row, size, -1.0)
        simd.add_products(stats, targets[i] * stats.shape[1], row, size, 1.0)
        leaves[rows[i]] = targets[i]


def dense_sums(y: Floats, first: int, stop: int, basis: Floats, cuts: Floats, depth: int) -> tuple[Symbols, Floats]:
    """The contexts that y[first:stop] meet, deepest symbol first, and their statistics. Eight values must follow."""
    k, m = basis.shape[1], len(cuts) + 1
    plan = lane_plan(basis)
    packed = k * (k + 1) // 2
    table = simd.aligned_zeros(m**depth, simd.padded(packed))
    for start in range(first, stop, _CHUNK):
        checkpoint()
        _sum_rows(
            y, start, min(start + _CHUNK, stop), plan, len(basis) > MIXING, tuple(cuts.tolist()), depth, (0,) * k, table
        )
    codes = np.flatnonzero(table[:, 0])
    return (codes[:, None] // m ** np.arange(depth)[::-1] % m).astype(np.uint8), table[codes, :packed]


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
    """Tuples make the sizes constants. The context is a rolling number, in base m."""
    m, order, span, code = len(cuts) + 1, len(size) - 2, len(table), 0
    stride = -(-len(size) * (len(size) + 1) // 2 // WIDTH) * WIDTH
    for t in range(first - depth, first):
        code = code * m + _symbol(cuts, y[t])
    for t in range(first, stop):
        simd.add_products(table, code * stride, _row(y, t - order, plan, mixed, order), size, 1.0)
        code = code * m + _symbol(cuts, y[np.uint64(t)])
        code = code & (span - 1) if m & (m - 1) == 0 else code - span * _symbol(cuts, y[np.uint64(t - depth)])
