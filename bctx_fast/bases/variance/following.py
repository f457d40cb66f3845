"""Following new rows in amortised constant time: a scoring step from each node's stored gradient and information.

A node reads its rows again once they have grown by a fixed share, or when a step would promise much.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.variance.scoring import (
    BLOCK,
    SMALL,
    Climb,
    Estimates,
    bounded,
    cold_start,
    direction,
    evaluate,
    laplace,
    maximise,
)
from bctx_fast.engine.routing import ROOT, UNSEEN
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# While the root has no more rows than this, every update is exact.
ALWAYS_EXACT = 2000
_GROWTH, _MOST_GAIN = 1.04, 0.05


class Held(NamedTuple):
    """The rows, and a chain through those of each leaf. A link is a row's number plus 1, and 0 ends a chain."""

    table: Floats
    counts: Ints
    newest: Ints
    previous: Ints


@jit()
def link_rows(leaves: Ints, newest: Ints, previous: Ints) -> None:
    for row in range(len(leaves)):
        previous[row], newest[leaves[row]] = newest[leaves[row]], row + 1


@jit(heap=True)
def _rows_of(children: Ints, held: Held, top: int) -> Floats:
    rows, waiting, size, done = (
        np.empty((len(held.table), held.counts[top])),
        np.empty(257 * children.shape[1], np.int64),
        1,
        0,
    )
    waiting[0] = top
    while size:
        size -= 1
        node = waiting[size]
        link = held.newest[node]
        while link:
            for j in range(len(rows)):
                rows[j, done] = held.table[j, link - 1]
            link, done = held.previous[link - 1], done + 1
        for child in children[node]:
            if child != UNSEEN:
                waiting[size], size = child, size + 1
    return rows


@jit(heap=True)
def _take(children: Ints, held: Held, out: Estimates, climb: Climb, node: int, row: int, work: Floats) -> float:
    """Returns the node's new log Pe."""
    a, slopes, count = out.coefficients[node], out.slopes[node], held.counts[node]
    k = len(a)
    own, matrix, unit, step = np.empty((k + 1, k)), np.empty((k, k)), np.empty(k), np.empty(k)
    gain = math.inf
    if count <= _GROWTH * out.marks[node, 1] and held.counts[ROOT] > ALWAYS_EXACT:
        out.marks[node, 0] += evaluate(held.table, row, row + 1, a, climb.df, work, own)
        for j in range(k + 1):
            for m in range(k):
                slopes[j, m] += own[j, m]
        direction(a, slopes, matrix, unit, step)
        for j in range(k):
            step[j] = bounded(j, a[j] + step[j]) - a[j]
        gain = 0.0
        for j in range(k):
            pull = 0.0
            for m in range(k):
                pull += slopes[max(j, m), min(j, m)] * step[m]
            gain += step[j] * (slopes[k, j] - 0.5 * pull)
            unit[j] = pull
        for j in range(k if 0 < gain < _MOST_GAIN else 0):
            a[j], slopes[k, j] = a[j] + step[j], slopes[k, j] - unit[j]
    if gain < _MOST_GAIN:
        out.marks[node, 0] += max(gain, 0.0)
    else:
        rows = _rows_of(children, held, node)
        if count < SMALL:
            cold_start(a, rows[k].sum() / count * (1 - 2 / climb.df))
        out.marks[node, 0], converged = maximise(rows, 0, count, a, climb.df, climb.most_steps, slopes)
        out.marks[node, 1], out.stalled[node] = count, not converged
    return out.marks[node, 0] + count * climb.per_value + laplace(a, slopes, out.precisions[node], unit)


class Arrivals(NamedTuple):
    """Some steps' paths, their scoring table, and their places among the held rows: -1 for one that is not scored."""

    paths: Ints
    table: Floats
    rows: Ints
    block: int


@jit(heap=True)
def follow(
    children: Ints, held: Held, out: Estimates, climb: Climb, steps: Arrivals, variances: Floats, gains: Floats
) -> None:
    """Write each step's variance at each node of its path, and what it adds to their log Pe."""
    (paths, table, rows, block), k = steps, out.coefficients.shape[1]
    work = np.empty((k + 3, BLOCK))
    for first in range(0, len(paths), block):
        for t in range(first, min(first + block, len(paths))):
            seen = ROOT
            for level in range(paths.shape[1]):
                seen = paths[t, level] if held.counts[paths[t, level]] else seen
                for j in range(k):
                    variances[t, level] += out.coefficients[seen, j] * table[j, t]
        for t in range(first, min(first + block, len(paths))):
            if rows[t] < 0:
                continue
            held.previous[rows[t]], held.newest[paths[t, -1]] = held.newest[paths[t, -1]], rows[t] + 1
            for level in range(paths.shape[1]):
                node = paths[t, level]
                held.counts[node] += 1
                log_pe = _take(children, held, out, climb, node, rows[t], work)
                gains[t, level], out.marks[node, 2] = log_pe - out.marks[node, 2], log_pe
