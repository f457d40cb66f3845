"""Shortcuts for the commonest tree: an AR on its own lags, with contexts of its own values and no exog."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.bases.ar import dense, single
from bctx_fast.bases.ar.base import ARBase
from bctx_fast.data.series import Observed
from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.mixture import Mixture
from bctx_fast.engine.trie import Contexts
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.quantizers import Quantised
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.simd import WIDTH
from bctx_fast.utils.types import Floats, Ints, Symbols

_STUDENT_T = StudentT()


def is_plain_ar(tree: Any) -> bool:
    pipeline = tree.pipeline
    return type(tree.base) is ARBase and type(pipeline.contexts) is Quantised and not tree.base.exog_names


def _step(tree: Any, cursor: tuple[Floats, Symbols], value: float, out: Floats) -> int:
    trie, base = tree.trie, tree.base
    arrays = trie.children, trie.parent, trie.level, trie.scores, trie.rules
    return single.step(
        arrays, base.stats, base.system[:], (*cursor, tree.pipeline.contexts.cuts), trie.size, value, out
    )


def next_step(tree: Any, cursor: Cursor) -> Mixture:
    width = tree.trie.depth + 1
    _step(tree, (cursor.memory, cursor.symbols), math.nan, out := np.empty((4, width)))
    loc = out[1] + cursor.previous if tree.pipeline.differenced else out[1]
    return Mixture(_STUDENT_T, 1, _one_step(width), out[0], {"loc": loc, "scale": out[2], "df": out[3]})


@lru_cache(maxsize=16)
def _one_step(width: int) -> Ints:
    return np.zeros(width, np.int32)


def take_one(tree: Any, cursor: Cursor, data: Observed, journal: Journal) -> Cursor | None:
    """Returns None if it could not."""
    trie, base, raw = tree.trie, tree.base, data.values.item()
    if not base.is_near(value := raw - cursor.previous):
        return None
    if trie.size + trie.depth > min(len(trie.parent), len(base.stats)):
        tree.check_room(cursor, data)
        trie.reserve(max(trie.capacity, (2 * trie.size + trie.depth) * (trie.size + trie.depth > trie.capacity)))
        base.make_room(trie, trie.depth)
    old, moved = np.zeros((trie.depth + 1, 5 + base.stats.shape[1])), (cursor.memory.copy(), cursor.symbols.copy())
    journal.on_failure(_undo, tree, old, trie.size, tree.nobs)
    trie.size = _step(tree, moved, value, old)
    tree.nobs += 1
    return Cursor(*moved, raw if tree.pipeline.differenced else 0.0)


def _undo(tree: Any, old: Floats, size: int, nobs: int) -> None:
    single.undo(old, tree.trie.scores, tree.base.stats)
    tree.trie.forget(size)
    tree.nobs = nobs


def suits_dense(tree: Any, data: Observed) -> bool:
    if (
        len(data.values) < dense.LONG
        or data.imputed_variance is not None
        or data.context is not None
        or not is_plain_ar(tree)
    ):
        return False
    trie, cuts = tree.trie, tree.pipeline.contexts.cuts
    small = len(cuts) <= dense.MOST_CUTS and (len(cuts) + 1) ** trie.depth <= dense.MOST_CONTEXTS
    return small and tree.base.order + 2 <= WIDTH and not tree.pipeline.differenced


def add_dense(tree: Any, cursor: Cursor, data: Observed) -> Cursor:
    """The kernel reads each row's past from the series itself, so the rows at both ends go the usual way."""
    trie, base, lead, stop = tree.trie, tree.base, max(tree.trie.depth, tree.base.order, 1), len(data.values) - WIDTH
    cursor = tree.add_rows(cursor, data.part(0, lead))[1]
    contexts, sums = dense.dense_sums(
        data.values, lead, stop, base.system.basis, tree.pipeline.contexts.cuts, trie.depth
    )
    leaves = trie.route(Contexts(contexts.ravel(), trie.depth, len(sums)), None)
    base.make_room(trie)
    base.stats[leaves] += sums
    cursor = tree.skip(cursor, data.part(stop - lead, stop))
    return tree.add_rows(cursor, data.part(stop))[1]
