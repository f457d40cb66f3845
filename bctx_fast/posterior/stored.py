"""A series in a mapped file or a Dask array, whose shards the workers read for themselves."""

import mmap
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from bctx_fast.data import streams
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, as_vector, is_usable
from bctx_fast.features.imputation import WINDOW
from bctx_fast.posterior import shards
from bctx_fast.posterior.shards import BlankTree, ShardSums
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.workers import current_workers


class _FileRange(NamedTuple):
    """Part of a file, for another process to map. The offset is in bytes, and the length in values."""

    path: str
    dtype: str
    offset: int
    length: int

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        try:
            return np.memmap(self.path, self.dtype, "r", self.offset, (self.length,))
        except (OSError, ValueError) as error:
            raise InputError(
                f"A worker cannot read {self.path!r} ({error}). Put it where all workers see it."
            ) from None


def _is_dask(y: Any) -> bool:
    return hasattr(y, "__dask_graph__") and hasattr(y, "to_delayed") and hasattr(y, "chunks")


def is_stored(y: Any, executor: Any) -> bool:
    """Whether `y` is long enough to shard, and these workers can read it for themselves."""
    is_readable = isinstance(y, np.memmap) or (_is_dask(y) and hasattr(executor, "compute"))
    return is_readable and y.ndim == 1 and len(y) > streams.PREFIX + shards.SHARD


def add_stored(tracker: Tracker, y: Any, first: int, alphabet: Alphabet | None) -> Observed | None:
    """Take in y[first:], and return its last values.

    Returns None if the model cannot be sharded, or some values are missing or bad. The tracker is then of no more use.
    """
    if not tracker.posterior.can_shard:
        return None
    tree = cast(TreePosterior, tracker.posterior)
    for shard in _summed_shards(tree, y, first, alphabet):
        if shard is None:
            return None
        shards.merge(tree, shard)
    added = len(y) - first
    tree.nobs += added
    tree.rescore()

    last_values = np.array(y[-max(shards.overlap(tree), WINDOW) :])
    tail = Observed(as_vector(last_values, encode=alphabet))
    tracker.cursor = tree.skip(tracker.cursor, tail)
    tracker.rows += added
    return tail


def _summed_shards(tree: TreePosterior, y: Any, first: int, alphabet: Alphabet | None) -> Iterator[ShardSums | None]:
    """The sums of each shard of y[first:], in order."""
    _, executor = current_workers()
    spans = shards.spans(tree, first, len(y))
    task = partial(_sum_piece, alphabet)
    if _is_dask(y):
        from dask import delayed

        blank = delayed(BlankTree.like(tree), traverse=False)
        futures = executor.compute([delayed(task)(blank, y[span]) for span in spans])
        return (future.result() for future in futures)

    shares_memory = executor is None or isinstance(executor, ThreadPoolExecutor)
    pieces = [y[span] if shares_memory else _portable(y, span) for span in spans]
    return shards.in_waves(tree, task, pieces)


def _portable(y: np.memmap, span: slice) -> _FileRange | np.ndarray:
    """y[span] as a range that another process can map, if the file holds exactly these values; else the values."""
    whole = y
    while isinstance(whole.base, np.memmap):
        whole = whole.base
    # Mode "c" keeps changes in this process's memory.
    mirrors_file = isinstance(whole.base, mmap.mmap) and y.mode != "c" and y.flags.c_contiguous
    if y.filename is None or not mirrors_file:
        return y[span]
    view_offset = whole.offset + y.ctypes.data - whole.ctypes.data
    offset = view_offset + span.start * y.itemsize
    return _FileRange(os.fspath(y.filename), y.dtype.str, offset, span.stop - span.start)


def _sum_piece(alphabet: Alphabet | None, blank: BlankTree, piece: _FileRange | np.ndarray) -> ShardSums | None:
    """A worker's task. None if a value is missing or bad, which the streaming fit then fills or reports."""
    raw = piece.__array__()
    try:
        values = as_vector(raw, encode=alphabet)
    except InputError:
        return None
    return shards.sum_shard(blank, Observed(values)) if is_usable(values) else None
