"""Many short AR fits in one kernel call.

A short fit is a dozen brief calls, and threads that hand the GIL back and forth at each gain nothing.
This runs the same kernels in the same order, so its results are those of separate fits.
"""

import numpy as np

from bctx_fast._checks import MAX_MAGNITUDE
from bctx_fast._engine.draws import symbol_of
from bctx_fast._engine.passes import refresh
from bctx_fast._engine.routing import ROOT, route, sum_children
from bctx_fast._jit import jit
from bctx_fast._types import Floats, Ints, Symbols
from bctx_fast.bases.ar.kernels import ANCHOR, INTERCEPT, SCALE, UNIT, accumulate, score
from bctx_fast.bases.ar.system import pilot
from bctx_fast.bases.ar.units import center_and_scale


@jit()
def _is_ordinary(y: Floats) -> bool:
    usable = varies = 0
    for value in y:
        usable += abs(value) <= MAX_MAGNITUDE
        varies += abs(value - y[0]) > 1 / MAX_MAGNITUDE
    return usable == len(y) and varies > 0


@jit()
def fit_batch(
    values: Floats,
    ends: Ints,
    hold_back: int,
    own_units: Ints,
    cuts: Floats,
    rules: Floats,
    root: Floats,
    prior: Floats,
    bases: Floats,
    noises: Floats,
    reaches: Ints,
    children: Ints,
    parent: Ints,
    level: Ints,
    scores: Floats,
    stats: Floats,
    symbols: Symbols,
) -> Ints:
    """Fit each series of `values` into the next rows of the five node tables, and return the rows it took.

    `own_units` says whether the centre and the scale come from the data. A series that needs a closer
    look (missing values, rows to whiten) takes no rows.
    """
    k, depth, m = bases.shape[2], len(rules) - 1, children.shape[1]
    sizes, no_exog, used = np.zeros(len(ends) - 1, np.int64), np.empty((0, 0)), 0
    for i in range(len(sizes)):
        y, basis, noise = values[ends[i] : ends[i + 1]], bases[i], noises[i]
        if not _is_ordinary(y):
            continue
        center, scale = center_and_scale(y, noise[INTERCEPT] > 0)
        for j in range(1, k):
            if own_units[0]:
                basis[ANCHOR, j] = center
            if own_units[1]:
                basis[UNIT, j], noise[SCALE] = 1 / scale, scale
        if pilot(y, no_exog, basis, root, noise[INTERCEPT] > 0)[1]:
            continue
        own_symbols, own_cuts = symbols[ends[i] : ends[i + 1]], cuts[i]
        for t in range(len(y)):
            own_symbols[t] = symbol_of(own_cuts, y[t])
        leaves, shortcuts = np.empty(len(y) - hold_back, np.int32), np.zeros(m ** reaches[i], np.int32)
        links, own_stats, own_scores = children[used:], stats[used:], scores[used:]
        sizes[i] = route(
            links,
            parent[used:],
            level[used:],
            ROOT + 1,
            own_symbols[hold_back - depth :],
            shortcuts,
            reaches[i],
            leaves,
            0,
        )[0]
        accumulate(y[hold_back - (k - 2) :], no_exog, basis, leaves, own_stats)
        nodes = np.empty(sizes[i] - ROOT, np.int32)
        for position in range(len(nodes)):
            nodes[position] = ROOT + position
        sum_children(links, nodes, own_stats)
        score(own_stats, nodes, prior, noise, own_scores, k)
        refresh(links, level[used:], own_scores, rules, nodes)
        used += sizes[i]
    return sizes
