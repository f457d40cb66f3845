"""The fast path of `fit_many`: short AR fits that share one kernel call and one block of memory."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from bctx_fast._core import Core
from bctx_fast._data.history import History
from bctx_fast._data.series import gather
from bctx_fast._engine.census import most_nodes
from bctx_fast._engine.passes import tree_rules
from bctx_fast._engine.trie import shortcut_reach
from bctx_fast._types import Floats
from bctx_fast.bases.ar.batch import fit_batch
from bctx_fast.bases.ar.kernels import ANCHOR, SCALE
from bctx_fast.bases.ar.nodes import ARNodes
from bctx_fast.bases.ar.system import System, noise_array, plain_basis, prior_arrays
from bctx_fast.fit import Fit
from bctx_fast.models.ar import BCTAR
from bctx_fast.priors import DEFAULT_PRIOR, NormalInverseGamma
from bctx_fast.quantizers import Quantiles, cuts_of, median, resolve_thresholds

_LONGEST = 50_000
_MOST_BYTES = 1 << 28


def fit_short_series(model: Any, items: list[Any], hold_back: int | None, keep_data: bool) -> dict[int, Fit]:
    """Fits by position in `items`. Any series that is not plain, or not sound, is left for `model.fit`."""
    if type(model) is not BCTAR or isinstance(model.thresholds, Quantiles):
        return {}
    prior, least = model.prior or DEFAULT_PRIOR, model._least_hold_back(0)
    hold_back = least if hold_back is None else hold_back
    if not isinstance(prior, NormalInverseGamma) or type(hold_back) is not int or hold_back < least:
        return {}
    series = {}
    for position, (y, exog, context) in enumerate(items):
        try:
            if exog is None and context is None and hold_back + 2 < len(y) <= _LONGEST:
                series[position] = gather(y, None, None)
        except (ValueError, TypeError):
            continue
    if not series:
        return {}
    # This one copy also serves as each fit's history.
    values = np.concatenate([data.values for data in series.values()])
    ends = [0, *accumulate(len(data.values) for data in series.values())]
    try:
        cores = _cores(model, prior, values, ends, hold_back)
    except ValueError:  # A prior that does not suit the model: each series reports it.
        return {}
    fits = {}
    for (position, data), core, span in zip(series.items(), cores, pairwise(ends), strict=False):
        if core is not None and not core.unused_symbols():
            history = History(data._replace(values=values[slice(*span)]), keep_data, private=True)
            fits[position] = Fit(model, core, history, None)
    return fits


def _cores(
    model: BCTAR, prior: NormalInverseGamma, values: Floats, ends: list[int], hold_back: int
) -> list[Core | None]:
    order, depth, intercept, count = model.order, model.depth, model.intercept, len(ends) - 1
    m, k = 2 if model.thresholds is None else len(np.atleast_1d(model.thresholds)) + 1, order + 2  # type: ignore[arg-type]
    lengths = np.diff(ends).tolist()
    rows = sum(most_nodes(m, depth, n) + 1 for n in lengths) + depth
    shapes = [
        ((rows, k * (k + 1) // 2), "f8"),
        ((rows, 4), "f8"),
        ((rows, m), "i4"),
        ((rows,), "i4"),
        ((rows,), "i2"),
    ]
    sizes = [math.prod(shape) * int(kind[1]) for shape, kind in shapes]
    if sum(sizes) > _MOST_BYTES:
        return []
    # One large block gets huge pages, where many small ones would spend their time in page faults.
    blocks = np.split(np.zeros(sum(sizes), np.uint8), list(accumulate(sizes[:-1])))
    stats, scores, children, parent, level = (
        b.view(kind).reshape(shape) for b, (shape, kind) in zip(blocks, shapes, strict=True)
    )
    thresholds = _thresholds(model, values, ends)
    cuts = cuts_of(thresholds, model.ties)
    stand_in = replace(prior, center=prior.center or 0.0, scale=prior.scale or 1.0)
    bases = np.tile(plain_basis(stand_in, order, 0), (count, 1, 1))
    noises, symbols = np.tile(noise_array(stand_in, intercept), (count, 1)), np.empty(len(values), np.uint8)
    root, packed = prior_arrays(prior, order, 0, intercept)
    taken = fit_batch(
        values, np.array(ends), hold_back, np.array([prior.center is None, prior.scale is None]),
        cuts, tree_rules(m, depth, model.beta), root, packed, bases, noises,
        np.array([shortcut_reach(m, depth, n) for n in lengths]), children, parent, level, scores, stats, symbols,
    ).tolist()  # fmt: skip

    blank = Core(
        ARNodes(order, intercept, [], prior, System(bases[0], packed, noises[0])),
        thresholds[0],
        model.ties,
        depth,
        model.beta,
    )

    def wrap(i: int, own: slice) -> Core:
        end = ends[i + 1]
        resolved = _like(prior, center=float(bases[i, ANCHOR, -1]), scale=float(noises[i, SCALE]))
        nodes = _like(
            blank.nodes,
            prior=resolved,
            basis=bases[i],
            noise=noises[i],
            stats=stats[own],
            memory=values[end - order : end].copy(),
        )
        trie = _like(
            blank.trie,
            size=taken[i],
            children=children[own],
            parent=parent[own],
            level=level[own],
            scores=scores[own],
        )
        recent = symbols[end - depth : end].copy()
        return _like(
            blank,
            nodes=nodes,
            trie=trie,
            thresholds=thresholds[i],
            cuts=cuts[i],
            recent_symbols=recent,
            nobs=lengths[i] - hold_back,
        )

    return [wrap(i, slice(end - taken[i], end)) if taken[i] else None for i, end in enumerate(accumulate(taken))]


def _like(template: Any, **changes: Any) -> Any:
    """A shallow copy with changes. Constructors would repeat their checks and allocations under the GIL."""
    twin = object.__new__(type(template))
    vars(twin).update(vars(template), **changes)
    return twin


def _thresholds(model: BCTAR, values: Floats, ends: list[int]) -> list[Any]:
    """Each series' thresholds. Medians of equally long series take one call."""
    count = len(ends) - 1
    if model.thresholds is not None:
        return [model.thresholds] * count
    with np.errstate(invalid="ignore"):
        if ends == list(range(0, len(values) + 1, ends[1])):
            return [(value,) for value in median(values.reshape(count, -1)).tolist()]
        return [resolve_thresholds(None, values[ends[i] : ends[i + 1]]) for i in range(count)]
