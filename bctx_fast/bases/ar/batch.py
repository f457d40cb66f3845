"""Many short AR fits in one kernel call.

A short fit is a dozen brief kernel calls with Python between them, so threads would spend it waiting for the GIL.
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


class Batch(NamedTuple):
    """What differs by series. There are s series with n values in all, and a row has k = order + 2 columns."""

    # (n,): the series end to end. Series i is values[offsets[i] : offsets[i + 1]].
    values: Floats
    offsets: Ints
    # (s, number of thresholds)
    cuts: Floats
    # (s, 3, k) and (s, 5): each `System.basis` and `System.noise`. The kernel fills in centres and scales.
    bases: Floats
    noises: Floats
    # (s,): how many symbols each table of shortcuts covers.
    reaches: Ints
    # (n,): filled with the quantised values.
    symbols: Symbols


class Shared(NamedTuple):
    """What all the series have in common."""

    hold_back: int
    # Whether the prior's centre and scale come from the data.
    own_center: bool
    own_scale: bool
    # From `tree_rules`.
    rules: Floats
    # From `prior_arrays`: a root of the prior's statistics, and its packed form.
    root: Floats
    prior: Floats


@jit()
def _is_ordinary(y: Floats) -> bool:
    """Whether the series varies, and no value is missing or huge."""
    usable = 0
    different = 0
    for value in y:
        usable += abs(value) <= MAX_MAGNITUDE
        different += abs(value - y[0]) > 1 / MAX_MAGNITUDE
    return usable == len(y) and different > 0


@jit(inline=True)
def _set_units(y: Floats, shared: Shared, basis: Floats, noise: Floats) -> None:
    """Write the series' own centre and scale into `basis` and `noise`, where the prior leaves them to the data."""
    center, scale = center_and_scale(y, noise[INTERCEPT] > 0)
    for column in range(1, basis.shape[1]):
        if shared.own_center:
            basis[ANCHOR, column] = center
        if shared.own_scale:
            basis[UNIT, column] = 1 / scale
    if shared.own_scale:
        noise[SCALE] = scale


@jit(heap=True)
def fit_batch(batch: Batch, shared: Shared, links: Links, scores: Floats, stats: Floats) -> Ints:
    """Fit each series into the next free rows of the node tables, and return how many rows each took.

    A series that needs more care (missing values, nearly collinear lags) takes no rows.
    """
    n_columns = batch.bases.shape[2]
    order = n_columns - 2
    depth = len(shared.rules) - 1
    n_symbols = links.children.shape[1]
    hold_back = shared.hold_back
    no_exog = np.empty((0, 0))
    sizes = np.zeros(len(batch.offsets) - 1, np.int64)
    first_node = 0
    for series in range(len(sizes)):
        start = batch.offsets[series]
        stop = batch.offsets[series + 1]
        y = batch.values[start:stop]
        if not _is_ordinary(y):
            continue
        basis = batch.bases[series]
        noise = batch.noises[series]
        _set_units(y, shared, basis, noise)
        _, is_collinear = pilot(y, no_exog, basis, shared.root, noise[INTERCEPT] > 0)
        if is_collinear:
            continue

        symbols = batch.symbols[start:stop]
        cuts = batch.cuts[series]
        for t in range(len(y)):
            symbols[t] = symbol_of(cuts, y[t])

        # Grow the trie, and add each row to the statistics of its leaf.
        tree = Links(links.children[first_node:], links.parent[first_node:], links.level[first_node:])
        tree_stats = stats[first_node:]
        tree_scores = scores[first_node:]
        reach = batch.reaches[series]
        shortcuts = np.zeros(n_symbols**reach, np.int32)
        leaves = np.empty(len(y) - hold_back, np.int32)
        contexts = symbols[hold_back - depth :]
        size = route(tree, np.int64(ROOT + 1), contexts, shortcuts, reach, leaves, np.int64(0))[0]
        accumulate(y[hold_back - order :], no_exog, basis, leaves, tree_stats)

        # Sum the statistics up the trie, score each node, and run the CTW recursions.
        nodes = np.empty(size - ROOT, np.int32)
        for position in range(len(nodes)):
            nodes[position] = ROOT + position
        sum_children(tree.children, nodes, tree_stats)
        score(tree_stats, nodes, shared.prior, noise, tree_scores, n_columns)
        refresh(tree.children, tree.level, tree_scores, shared.rules, nodes)

        sizes[series] = size
        first_node += size
    return sizes
