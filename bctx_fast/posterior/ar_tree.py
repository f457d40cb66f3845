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
from bctx_fast.features.pipeline import Cursor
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


def next_step(tree: Any) -> Mixture:
    width = tree.trie.depth + 1
    _step(tree, tree.cursor[:2], math.nan, out := np.empty((4, width)))
    loc = out[1] + tree.cursor.previous if tree.pipeline.differenced else out[1]
    return Mixture(_STUDENT_T, 1, _one_step(width), out[0], {"loc": loc, "scale": out[2], "df": out[3]})


@lru_cache(maxsize=16)
def _one_step(width: int) -> Ints:
    return np.zeros(width, np.int32)


def take_one(tree: Any, data: Observed, journal: Journal) -> bool:
    """Returns whether it could."""
    trie, base, (memory, symbols, previous), raw = tree.trie, tree.base, tree.cursor, data.values.item()
    if not base.is_near(value := raw - previous):
        return False
    if trie.size + trie.depth > min(len(trie.parent), len(base.stats)):
        tree.check_room(data)
        trie.reserve(max(trie.capacity, (2 * trie.size + trie.depth) * (trie.size + trie.depth > trie.capacity)))
        base.make_room(trie, trie.depth)
    old, cursor = np.zeros((trie.depth + 1, 5 + base.stats.shape[1])), (memory.copy(), symbols.copy())
    journal.on_failure(_undo, tree, old, trie.size, tree.cursor, tree.nobs, tree.rows)
    trie.size = _step(tree, cursor, value, old)
    tree.cursor, tree.nobs, tree.rows = (
        Cursor(*cursor, raw if tree.pipeline.differenced else 0.0),
        tree.nobs + 1,
        tree.rows + 1,
    )
    return True


def _undo(tree: Any, old: Floats, size: int, *before: Any) -> None:
    single.undo(old, tree.trie.scores, tree.base.stats)
    tree.trie.forget(size)
    tree.cursor, tree.nobs, tree.rows = before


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


def add_dense(tree: Any, data: Observed) -> None:
    """The kernel reads each row's past from the series itself, so the rows at both ends go the usual way."""
    trie, base, lead, stop = tree.trie, tree.base, max(tree.trie.depth, tree.base.order, 1), len(data.values) - WIDTH
    tree.add_rows(data.part(0, lead))
    contexts, sums = dense.dense_sums(
        data.values, lead, stop, base.system.basis, tree.pipeline.contexts.cuts, trie.depth
    )
    leaves = trie.route(Contexts(contexts.ravel(), trie.depth, len(sums)), None)
    base.make_room(trie)
    base.stats[leaves] += sums
    tree.advance(data.part(stop - lead, stop))
    tree.add_rows(data.part(stop))
