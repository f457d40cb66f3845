"""Many factorisations abreast: a table has a row for each packed entry, and a column for each node or step."""

import math

import numpy as np

from bctx_fast.bases.ar.kernels import INTERCEPT, LAM, SCALE, TAU, VARIANCE, System
from bctx_fast.distributions.special import LOG_2PI
from bctx_fast.engine.passes import PE
from bctx_fast.utils import simd
from bctx_fast.utils.jit import jit
from bctx_fast.utils.simd import WIDTH, Vector
from bctx_fast.utils.types import Floats, Ints

COLUMNS = 64


@jit(inline=True)
def entry(a: int, b: int) -> int:
    """Where a table's row for this entry starts."""
    return (a * (a + 1) // 2 + b) * COLUMNS


@jit(inline=True, heap=True)
def scratch(size: int) -> Floats:
    """Zeros that start on a cache line."""
    block = np.zeros(size + WIDTH)
    return block[-np.int64(block.ctypes.data // 8) % WIDTH :]


@jit(inline=True)
def turn_into(rows: Floats, packed: int, table: Floats) -> None:
    """`rows` holds, for each eight entries in turn, a vector for each column."""
    for first in range(0, packed, WIDTH):
        for column in range(0, COLUMNS, WIDTH):
            simd.transpose(rows, first * COLUMNS + column * WIDTH, table, first * COLUMNS + column, COLUMNS)


@jit(inline=True)
def gather_stats(stats: Floats, nodes: Ints, rows: Floats, table: Floats) -> None:
    """Up to COLUMNS nodes' statistics. What lies past them in the table is of no account."""
    packed = stats.shape[1]
    for column in range(len(nodes)):
        for first in range(0, packed, WIDTH):
            at, to = nodes[column] * packed + first, first * COLUMNS + column * WIDTH
            if at + WIDTH <= stats.size:
                simd.store(rows, to, simd.load(stats, at))
            else:
                for j in range(min(WIDTH, packed - first)):
                    rows[to + j] = stats[nodes[column], first + j]
    turn_into(rows, packed, table)


@jit()
def factorise_all(table: Floats, system: System, height: int, work: Floats) -> None:
    """Add the prior, and eliminate the regressors from all `height` rows, as `kernels.factorise` does.

    Entry (a, b) is left as L[a, b] times pivot b. `work` gets the inverse pivots, and then is spare.
    """
    k, prior = system.basis.shape[1], system.prior
    for a in range(k):
        for b in range(a + 1):
            at, own = entry(a, b), prior[k * k + k + a * (a + 1) // 2 + b]
            for j in range(0, COLUMNS, WIDTH):
                simd.store(table, at + j, simd.load(table, at + j) + own)
        for j in range(0, COLUMNS, WIDTH):
            floor = simd.larger(1e-16 * simd.load(table, entry(a, a) + j), prior[a * k + a])
            simd.store(work, a * COLUMNS + j, floor)
    for b in range(k - 1):
        top, pivots, spare = 1.0 if b else system.noise[INTERCEPT], entry(b, b), k * COLUMNS
        for j in range(0, COLUMNS, WIDTH):
            pivot = simd.larger(simd.load(table, pivots + j), simd.load(work, b * COLUMNS + j))
            simd.store(table, pivots + j, pivot)
            simd.store(work, b * COLUMNS + j, top / pivot)
        for a in range(b + 1, height):
            for j in range(0, COLUMNS, WIDTH):
                simd.store(work, spare + j, simd.load(table, entry(a, b) + j) * simd.load(work, b * COLUMNS + j))
            for c in range(b + 1, a + 1):
                at, other = entry(a, c), entry(c, b)
                for j in range(0, COLUMNS, WIDTH):
                    simd.store(
                        table,
                        at + j,
                        simd.load(table, at + j) - simd.load(work, spare + j) * simd.load(table, other + j),
                    )


@jit(inline=True)
def _log_gamma(x: Vector) -> Vector:
    """Stirling's series, eight steps up."""
    steps = x
    for step in range(1, 8):
        steps *= x + step
    y = x + 8.0
    r = 1.0 / y
    s = r * r
    series = r * (
        1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * (691 / 360360 - s / 156)))))
    )
    return (y - 0.5) * simd.log(y) - y + 0.5 * LOG_2PI + series - simd.log(steps)


@jit(inline=True)
def count_terms(n: Vector, noise: Floats, per_value: float, constant: float) -> Vector:
    """`kernels.count_term`, given what `count_constants` returns."""
    return constant - n * per_value + (simd.spread(0.0) if noise[VARIANCE] > 0 else _log_gamma(noise[TAU] + 0.5 * n))


@jit(inline=True)
def count_constants(noise: Floats) -> tuple[float, float]:
    per_value = 0.5 * LOG_2PI + math.log(noise[SCALE])
    if noise[VARIANCE] > 0:
        return per_value + 0.5 * math.log(noise[VARIANCE]), 0.0
    return per_value, noise[TAU] * math.log(noise[LAM]) - math.lgamma(noise[TAU])


@jit(inline=True)
def log_pes(n: Vector, log_det_ratio: Vector, misfit: Vector, noise: Floats, by_count: Vector) -> Vector:
    misfit = simd.larger(misfit, 0.0)
    if noise[VARIANCE] > 0:
        return by_count - 0.5 * (log_det_ratio + misfit / noise[VARIANCE])
    return by_count - 0.5 * log_det_ratio - (noise[TAU] + 0.5 * n) * simd.log(noise[LAM] + 0.5 * misfit)


@jit(inline=True)
def log_pivots(table: Floats, system: System, column: int, first: int, stop: int) -> Vector:
    """The summed logs of some pivots, each over the prior's."""
    k, found, ratio = system.basis.shape[1], simd.spread(0.0), simd.spread(1.0)
    for a in range(max(first, 0 if system.noise[INTERCEPT] else 1), stop):
        ratio *= simd.load(table, entry(a, a) + column) * system.prior[k * k + a]
        if a == stop - 1 or simd.total(ratio) > 1e40:
            found, ratio = found + simd.log(ratio), simd.spread(1.0)
    return found


@jit(heap=True)
def score_many(stats: Floats, nodes: Ints, system: System, scores: Floats) -> None:
    k, size, (per_value, constant) = (
        system.basis.shape[1],
        (stats.shape[1] + WIDTH) * COLUMNS,
        count_constants(system.noise),
    )
    rows, table, work, out = scratch(size), scratch(size), scratch((k + 1) * COLUMNS), scratch(COLUMNS)
    for start in range(0, len(nodes), COLUMNS):
        own = nodes[start : start + COLUMNS]
        gather_stats(stats, own, rows, table)
        for j in range(0, COLUMNS, WIDTH):
            simd.store(out, j, simd.load(table, j))
        factorise_all(table, system, k, work)
        for j in range(0, COLUMNS, WIDTH):
            n, misfit = simd.load(out, j), simd.load(table, entry(k - 1, k - 1) + j)
            by_count = count_terms(n, system.noise, per_value, constant)
            simd.store(out, j, log_pes(n, log_pivots(table, system, j, 0, k - 1), misfit, system.noise, by_count))
        for j in range(len(own)):
            scores[np.uint32(own[j]), PE] = out[j]


@jit(heap=True)
def score_orders_many(
    stats: Floats, children: Ints, system: System, unmixing: Floats, sizes: Ints, excess: Floats, out: Floats
) -> None:
    """`sweep_kernels.score_orders`, batched."""
    k, size, (per_value, constant) = len(unmixing), (stats.shape[1] + WIDTH) * COLUMNS, count_constants(system.noise)
    rows, table, work, counts = scratch(size), scratch(size), scratch((k + 1) * COLUMNS), scratch(COLUMNS)
    misfits, found = scratch(k * WIDTH), scratch(len(sizes) * COLUMNS)
    heirs, nodes, total = np.zeros(len(out), np.int32), np.empty(len(out), np.int32), 0
    for node in range(1, len(out)):
        for child in children[node]:
            heirs[node] = child if stats[child, 0] == stats[node, 0] else heirs[node]
        if stats[node, 0] and not heirs[node]:
            nodes[total], heirs[node], total = node, node, total + 1
    for start in range(0, total, COLUMNS):
        own = nodes[start : min(start + COLUMNS, total)]
        gather_stats(stats, own, rows, table)
        for j in range(0, COLUMNS, WIDTH):
            simd.store(counts, j, simd.load(table, j))
        factorise_all(table, system, k, work)
        for j in range(0, COLUMNS, WIDTH):
            n, misfit = simd.load(counts, j), simd.larger(simd.load(table, entry(k - 1, k - 1) + j), 0.0)
            simd.store(misfits, (k - 1) * WIDTH, misfit)
            for a in range(k - 2, sizes[0] - 1, -1):
                slope = simd.load(table, entry(k - 1, a) + j) + unmixing[a] * simd.load(table, entry(a, a) + j)
                for b in range(a + 1, k - 1):
                    slope += unmixing[b] * simd.load(table, entry(b, a) + j)
                misfit += slope * slope * simd.load(work, a * COLUMNS + j)
                simd.store(misfits, a * WIDTH, misfit)
            by_count, log_det, done = count_terms(n, system.noise, per_value, constant), simd.spread(0.0), 0
            for column in range(len(sizes)):
                log_det, done = log_det + log_pivots(table, system, j, done, sizes[column]), sizes[column]
                misfit = simd.load(misfits, done * WIDTH) - excess[column]
                simd.store(found, column * COLUMNS + j, log_pes(n, log_det, misfit, system.noise, by_count))
        for j in range(len(own)):
            for column in range(len(sizes)):
                out[own[j], column] = found[column * COLUMNS + j]
    for node in range(len(out) - 1, 0, -1):
        for column in range(len(sizes) * (heirs[node] != node)):
            out[node, column] = out[heirs[node], column]
