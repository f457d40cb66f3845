"""A series in a mapped file or a Dask array, whose shards the workers read for themselves."""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data import streams
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, as_vector, is_usable
from bctx_fast.features.imputation import WINDOW
from bctx_fast.posterior import shards
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers


class _FileRange(NamedTuple):
    path: str
    dtype: str
    offset: int
    length: int

    def __array__(self, *_: Any, **__: Any) -> Any:
        try:
            return np.memmap(self.path, self.dtype, "r", self.offset, (self.length,))
        except (OSError, ValueError) as error:
            raise InputError(
                f"A worker cannot read {self.path!r} ({error}). Put it where all workers see it."
            ) from None


def _is_dask(y: Any) -> bool:
    return hasattr(y, "__dask_graph__") and hasattr(y, "to_delayed") and hasattr(y, "chunks")


def is_stored(y: Any, executor: Any) -> bool:
    readable = isinstance(y, np.memmap) or (_is_dask(y) and hasattr(executor, "compute"))
    return readable and y.ndim == 1 and len(y) > streams.PREFIX + shards.SHARD


def _piece(y: Any, start: int, stop: int, remote: bool) -> Any:
    """What another process can open for itself; otherwise the values."""
    whole = y
    while isinstance(whole.base, np.memmap):
        whole = whole.base
    if (
        not remote
        or y.filename is None
        or y.mode == "c"
        or not y.flags.c_contiguous
        or not isinstance(whole.base, mmap.mmap)
    ):
        return y[start:stop]
    offset = whole.offset + y.ctypes.data - whole.ctypes.data + start * y.itemsize
    return _FileRange(os.fspath(y.filename), y.dtype.str, offset, stop - start)


def _sum_piece(alphabet: Alphabet | None, blank: Any, piece: Any) -> tuple[Ints, Floats] | None:
    try:
        values = as_vector(piece.__array__(), encode=alphabet)
    except InputError:
        if isinstance(piece, _FileRange):
            piece.__array__()
        return None
    return shards.sum_shard(blank, Observed(values)) if is_usable(values) else None


def add_stored(tracker: Tracker, y: Any, first: int, alphabet: Alphabet | None) -> Observed | None:
    """Take in y[first:], and return its last values. None means that some are missing or bad, and spoils the tree."""
    tree: Any = tracker.posterior
    lead, executor, summer = shards.lead_of(tree), current_workers()[1], partial(_sum_piece, alphabet)
    edges = shards.shard_edges(first, len(y))
    if _is_dask(y):
        from dask import delayed

        blank = delayed(shards.blank_of(tree), traverse=False)
        found = (
            each.result() for each in executor.compute([delayed(summer)(blank, y[a - lead : b]) for a, b in edges])
        )
    else:
        remote = executor is not None and not isinstance(executor, ThreadPoolExecutor)
        found = shards.in_waves(tree, summer, [_piece(y, a - lead, b, remote) for a, b in edges])  # type: ignore[assignment]
    for sums in found:
        if sums is None:
            return None
        shards.merge(tree, *sums)
    tail = Observed(as_vector(np.array(y[-max(lead, WINDOW) :]), encode=alphabet))
    tracker.cursor = tree.skip(tracker.cursor, tail)
    tree.rescore(tree.trie.all_nodes())
    tree.nobs += len(y) - first
    tracker.rows += len(y) - first
    return tail
