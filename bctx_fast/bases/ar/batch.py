"""Many short AR fits in one kernel call.

A short fit is a dozen brief calls, and threads that hand the GIL back and forth at each gain nothing.
This runs the same kernels in the same order, so its results are those of separate fits.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.bases.ar.kernels import ANCHOR, INTERCEPT, SCALE, UNIT, accumulate, score
from bctx_fast.bases.ar.system import pilot
from bctx_fast.bases.ar.units import center_and_scale
from bctx_fast.engine.draws import symbol_of
from bctx_fast.engine.passes import refresh
from bctx_fast.engine.routing import ROOT, Links, route, sum_children
from bctx_fast.utils.checks import MAX_MAGNITUDE
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Symbols


@jit()
def _is_ordinary(y: Floats) -> bool:
    usable = varies = 0
    for value in y:
        usable += abs(value) <= MAX_MAGNITUDE
        varies += abs(value - y[0]) > 1 / MAX_MAGNITUDE
    return usable == len(y) and varies > 0


class Batch(NamedTuple):
    """Series laid end to end, and for each its cuts, basis, noise and the reach of its shortcuts."""

    values: Floats
    ends: Ints
    cuts: Floats
    bases: Floats
    noises: Floats
    reaches: Ints
    symbols: Symbols


class Shared(NamedTuple):
    hold_back: int
    # Whether the centre and the scale come from the data.
    own_center: bool
    own_scale: bool
    rules: Floats
    root: Floats
    prior: Floats


@jit(heap=True)
def fit_batch(batch: Batch, shared: Shared, links: Links, scores: Floats, stats: Floats) -> Ints:
    """Fit each series into the next rows of the node tables, and return the rows it took.

    A series that needs a closer look (missing values, rows to whiten) takes no rows.
    """
    values, ends, cuts, bases, noises, reaches, symbols = batch
    k, depth, m, hold_back = bases.shape[2], len(shared.rules) - 1, links.children.shape[1], shared.hold_back
    sizes, no_exog, used = np.zeros(len(ends) - 1, np.int64), np.empty((0, 0)), 0
    for i in range(len(sizes)):
        y, basis, noise = values[ends[i] : ends[i + 1]], bases[i], noises[i]
        if not _is_ordinary(y):
            continue
        center, scale = center_and_scale(y, noise[INTERCEPT] > 0)
        for j in range(1, k):
            if shared.own_center:
                basis[ANCHOR, j] = center
            if shared.own_scale:
                basis[UNIT, j], noise[SCALE] = 1 / scale, scale
        if pilot(y, no_exog, basis, shared.root, noise[INTERCEPT] > 0)[1]:
            continue
        own_symbols, own_cuts = symbols[ends[i] : ends[i + 1]], cuts[i]
        for t in range(len(y)):
            own_symbols[t] = symbol_of(own_cuts, y[t])
        leaves, shortcuts = np.empty(len(y) - hold_back, np.int32), np.zeros(m ** reaches[i], np.int32)
        own = Links(links.children[used:], links.parent[used:], links.level[used:])
        own_stats, own_scores, contexts = stats[used:], scores[used:], own_symbols[hold_back - depth :]
        sizes[i] = route(own, np.int64(ROOT + 1), contexts, shortcuts, reaches[i], leaves, np.int64(0))[0]
        accumulate(y[hold_back - (k - 2) :], no_exog, basis, leaves, own_stats)
        nodes = np.empty(sizes[i] - ROOT, np.int32)
        for position in range(len(nodes)):
            nodes[position] = ROOT + position
        sum_children(own.children, nodes, own_stats)
        score(own_stats, nodes, shared.prior, noise, own_scores, k)
        refresh(own.children, own.level, own_scores, shared.rules, nodes)
        used += sizes[i]
    return sizes
