"""Following new rows in amortised constant time: a Fisher scoring step from each node's stored g and I.

A node reads its rows again once they have grown by a fixed share, or when a step would promise much. The symbols are
those of `scoring`.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.variance.scoring import (
    BLOCK,
    COUNT_WHEN_READ,
    LOG_LIKELIHOOD,
    LOG_PE,
    SMALL,
    Estimates,
    Settings,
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
# A node's rows are read again when they have grown by this factor. Geometric growth keeps the cost per row constant.
_GROWTH = 1.04
# The quadratic approximation of the log likelihood is trusted for a step that gains less than this many nats.
_MOST_GAIN = 0.05
# A bound on the levels of a tree, which sizes the stack of a depth-first search.
_MOST_LEVELS = 257


class Held(NamedTuple):
    """The rows, and a chain through those of each leaf. A link is a row's number plus 1, and 0 ends a chain."""

    table: Floats
    # By node.
    counts: Ints
    newest: Ints
    # By row.
    previous: Ints


class Arrivals(NamedTuple):
    """Some steps to follow."""

    # Shape (steps, levels).
    paths: Ints
    # Their scoring table.
    table: Floats
    # Their places among the held rows: -1 for one that is not scored.
    rows: Ints
    # This many are forecast before any of them is learnt from.
    block: int


@jit(inline=True)
def _link(newest: Ints, previous: Ints, leaf: int, row: int) -> None:
    previous[row] = newest[leaf]
    newest[leaf] = row + 1


@jit()
def link_rows(leaves: Ints, newest: Ints, previous: Ints) -> None:
    """Write the chains of `Held`, given each row's leaf."""
    for row in range(len(leaves)):
        _link(newest, previous, leaves[row], row)


@jit(heap=True)
def _rows_of(children: Ints, held: Held, top: int) -> Floats:
    """The scoring table of the node `top`, gathered from the chains of the leaves below it."""
    rows = np.empty((len(held.table), held.counts[top]))
    gathered = 0
    stack = np.empty(_MOST_LEVELS * children.shape[1], np.int64)
    stack[0] = top
    height = 1
    while height:
        height -= 1
        node = stack[height]
        link = held.newest[node]
        while link:
            for j in range(len(rows)):
                rows[j, gathered] = held.table[j, link - 1]
            gathered += 1
            link = held.previous[link - 1]
        for child in children[node]:
            if child != UNSEEN:
                stack[height] = child
                height += 1
    return rows


@jit(heap=True)
def _take(children: Ints, held: Held, out: Estimates, settings: Settings, node: int, row: int, work: Floats) -> float:
    """Take a held row into one node's estimate, and return the node's new log Pe.

    The row's l, g and I are added to the node's. The bounded scoring step d then gains g'd - d'I d / 2, and leaves the
    gradient g - I d. If that gain is large, or the node is due, it is estimated from all its rows instead.
    """
    a = out.coefficients[node]
    slopes = out.slopes[node]
    count = held.counts[node]
    k = len(a)
    row_slopes = np.empty((k + 1, k))
    matrix = np.empty((k, k))
    spare = np.empty(k)
    step = np.empty(k)

    gain = math.inf
    may_step = count <= _GROWTH * out.marks[node, COUNT_WHEN_READ] and held.counts[ROOT] > ALWAYS_EXACT
    if may_step:
        out.marks[node, LOG_LIKELIHOOD] += evaluate(held.table, row, row + 1, a, settings.df, work, row_slopes)
        for j in range(k + 1):
            for m in range(k):
                slopes[j, m] += row_slopes[j, m]
        direction(a, slopes, matrix, spare, step)
        for j in range(k):
            step[j] = bounded(j, a[j] + step[j]) - a[j]
        gain = 0.0
        for j in range(k):
            gradient_drop = 0.0
            for m in range(k):
                gradient_drop += slopes[max(j, m), min(j, m)] * step[m]
            gain += step[j] * (slopes[k, j] - 0.5 * gradient_drop)
            spare[j] = gradient_drop

    if 0 < gain < _MOST_GAIN:
        for j in range(k):
            a[j] += step[j]
            slopes[k, j] -= spare[j]
        out.marks[node, LOG_LIKELIHOOD] += gain
    elif not gain <= 0:
        rows = _rows_of(children, held, node)
        if count < SMALL:
            cold_start(a, rows[k].sum() / count * (1 - 2 / settings.df))
        likelihood, converged = maximise(rows, 0, count, a, settings.df, settings.most_steps, slopes)
        out.marks[node, LOG_LIKELIHOOD] = likelihood
        out.marks[node, COUNT_WHEN_READ] = count
        out.stalled[node] = not converged
    correction = laplace(a, slopes, out.precisions[node], spare)
    return out.marks[node, LOG_LIKELIHOOD] + count * settings.per_value + correction


@jit(heap=True)
def follow(
    children: Ints, held: Held, out: Estimates, settings: Settings, steps: Arrivals, variances: Floats, gains: Floats
) -> None:
    """Write each step's variance at each node of its path, and what it adds to their log Pe.

    `variances` and `gains` come as zeros of shape (steps, levels). A node with no rows yet has the variance of its
    nearest ancestor that has some.
    """
    paths, table, rows, block = steps
    k = out.coefficients.shape[1]
    work = np.empty((k + 3, BLOCK))
    for first in range(0, len(paths), block):
        last = min(first + block, len(paths))
        for t in range(first, last):
            seen = ROOT
            for level in range(paths.shape[1]):
                if held.counts[paths[t, level]]:
                    seen = paths[t, level]
                for j in range(k):
                    variances[t, level] += out.coefficients[seen, j] * table[j, t]
        for t in range(first, last):
            if rows[t] < 0:
                continue
            _link(held.newest, held.previous, paths[t, -1], rows[t])
            for level in range(paths.shape[1]):
                node = paths[t, level]
                held.counts[node] += 1
                log_pe = _take(children, held, out, settings, node, rows[t], work)
                gains[t, level] = log_pe - out.marks[node, LOG_PE]
                out.marks[node, LOG_PE] = log_pe
