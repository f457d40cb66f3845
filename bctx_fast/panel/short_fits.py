"""The fast path of `fit_many`: short AR fits that share one kernel call and one block of memory."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.batch import Batch, Shared, fit_batch
from bctx_fast.bases.ar.kernels import ANCHOR, SCALE, System
from bctx_fast.bases.ar.priors import DEFAULT_PRIOR, NormalInverseGamma
from bctx_fast.bases.ar.system import noise_array, plain_basis, prior_arrays
from bctx_fast.data.series import Shape, as_vector, gather
from bctx_fast.engine.census import most_nodes
from bctx_fast.engine.passes import tree_rules
from bctx_fast.engine.routing import Links
from bctx_fast.engine.trie import shortcut_reach
from bctx_fast.features.calendar import ROWS, Calendar
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.history import Admitted, Columns, History
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantiles, Quantised, cuts_of, median, resolve_thresholds
from bctx_fast.models.ar import BCTAR
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.results.fit import Fit
from bctx_fast.utils.runtime import collect_warnings
from bctx_fast.utils.types import Floats

_LONGEST = 50_000
_MOST_BYTES = 1 << 28


def fit_short_series(model: Any, items: list[Any], hold_back: int | None, keep_data: bool) -> dict[int, Fit[Any]]:
    """Fits by position in `items`. Any series that is not plain, or not sound, is left for `model.fit`."""
    if type(model) is not BCTAR or isinstance(model.thresholds, Quantiles):
        return {}
    prior, least = model.prior or DEFAULT_PRIOR, model._least_hold_back(0)
    hold_back = least if hold_back is None else hold_back
    if not isinstance(prior, NormalInverseGamma) or type(hold_back) is not int or hold_back < least:
        return {}
    series, calendars = {}, {}
    for position, (y, exog, context) in enumerate(items):
        try:
            if exog is None and context is None and hold_back + 2 < len(y) <= _LONGEST:
                with collect_warnings() as notes:
                    data = gather(y, None, None, Shape())
                calendar = ROWS if data.labels is None else Calendar.of(data.labels)
                gaps = calendar.gaps(data.labels)
                if not notes and gaps.counts is None and not gaps.note:
                    series[position], calendars[position] = data, calendar
        except (ValueError, TypeError):
            continue
    if not series:
        return {}
    # This one copy also serves as each fit's history.
    values = np.concatenate([data.values for data in series.values()])
    ends = [0, *accumulate(len(data.values) for data in series.values())]
    try:
        trees = _trees(model, prior, values, ends, hold_back)
    except ValueError:  # A prior that does not suit the model: each series reports it.
        return {}
    fits = {}
    for (position, data), tree, span in zip(series.items(), trees, pairwise(ends), strict=False):
        if tree is not None and not cast(TreePosterior, tree.posterior).unused_symbols(tree.cursor):
            history = History(Columns(data.name), calendars[position], keep_data)
            history.append(Admitted(data._replace(values=values[slice(*span)])), private=True)
            fits[position] = Fit(model, tree, history)
    return fits


def _trees(
    model: BCTAR, prior: NormalInverseGamma, values: Floats, ends: list[int], hold_back: int
) -> list[Tracker | None]:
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
    reaches, rules = np.array([shortcut_reach(m, depth, n) for n in lengths]), tree_rules((m,) * depth, model.beta)
    batch = Batch(as_vector(values), np.array(ends), cuts, bases, noises, reaches, symbols)
    shared = Shared(hold_back, prior.center is None, prior.scale is None, rules, root, packed)
    taken = fit_batch(batch, shared, Links(children, parent, level), scores, stats).tolist()
    pipeline = Pipeline(Lags(order), Quantised(thresholds[0], model.ties, depth))
    blank = TreePosterior(
        pipeline, ARBase(order, intercept, (), prior, System(bases[0], packed, noises[0])), model.beta
    )

    def wrap(i: int, own: slice) -> Tracker:
        end, scored = ends[i + 1], lengths[i] - hold_back
        resolved = _like(prior, center=float(bases[i, ANCHOR, -1]), scale=float(noises[i, SCALE]))
        base = _like(blank.base, prior=resolved, system=System(bases[i], packed, noises[i]), stats=stats[own])
        links = {"children": children[own], "parent": parent[own], "level": level[own]}
        trie = _like(blank.trie, size=taken[i], scores=scores[own], **links)
        own_pipeline = pipeline
        if model.thresholds is None:
            own_pipeline = _like(pipeline, contexts=_like(pipeline.contexts, thresholds=thresholds[i], cuts=cuts[i]))
        cursor = Cursor(values[end - order : end], symbols[end - depth : end])
        return Tracker(_like(blank, pipeline=own_pipeline, base=base, trie=trie, nobs=scored), cursor, scored)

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
