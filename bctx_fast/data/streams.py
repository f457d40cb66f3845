"""Series too long for memory: a memory-mapped array, or an iterator of chunks."""

import copy
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import checked_index
from bctx_fast.data.series import Encoder, Observed, Shape, complete_span, gather
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

# Default thresholds, the default prior and the alphabet of a stream come from this many values.
PREFIX = 1_000_000
# Where two chunks meet, this many labels on each side are checked as one index.
_JOINT_LABELS = 64


class RawChunk(NamedTuple):
    """Some rows, as the user gave them."""

    y: Any
    exog: Any = None
    context: Any = None


def is_stream(y: Any) -> bool:
    is_long_file = isinstance(y, np.memmap) and y.ndim == 1 and len(y) > PREFIX
    return is_long_file or isinstance(y, Iterator)


def raw_chunks(y: Any, exog: Any, context: Any) -> Iterator[RawChunk]:
    """The chunks of a mapped array, or of an iterator of arrays or dicts."""
    if isinstance(y, np.memmap):
        yield from _mapped_chunks(y, exog, context)
        return
    if exog is not None or context is not None:
        raise InputError("With an iterator, yield each chunk as a dict with the keys y, exog and context.")
    for chunk in y:
        if isinstance(chunk, dict):
            yield RawChunk(chunk["y"], chunk.get("exog"), chunk.get("context"))
        else:
            yield RawChunk(chunk)


def _mapped_chunks(y: np.memmap, exog: Any, context: Any) -> Iterator[RawChunk]:
    for name, column in (("exog", exog), ("context", context)):
        if column is not None and len(column) != len(y):
            raise InputError(f"{name} has {len(column):,} rows for {len(y):,} values. Give one for each.")
    for start in range(0, len(y), PREFIX):
        rows = slice(start, start + PREFIX)
        own_exog = None if exog is None else exog[rows]
        own_context = None if context is None else context[rows]
        yield RawChunk(y[rows], own_exog, own_context)


def checked_chunks(chunks: Iterator[RawChunk], encode: Encoder | None) -> Iterator[Observed]:
    """Each chunk as checked arrays, without the NaN at the two ends of the whole stream."""
    position = 0
    previous: Observed | None = None
    # Trailing NaN, which are gaps if a value follows, and otherwise the end of the stream.
    waiting: list[Observed] = []
    for chunk in chunks:
        exog_names = previous.exog_names if previous is not None else ()
        data = gather(chunk.y, chunk.exog, chunk.context, Shape(encode, exog_names or None))
        data = data._replace(skipped=position)
        position += len(data.values)
        start, stop = complete_span(data)
        if stop > start:
            first = start if previous is None else 0
            for ready in (*waiting, data.part(first, stop)):
                if previous is not None:
                    _check_follows(previous, ready)
                previous = ready
                yield ready
            waiting = []
        if previous is not None and stop < len(data.values):
            waiting.append(join([data.part(stop)]))


def _columns_given(data: Observed) -> tuple[bool, bool, bool]:
    return data.exog is not None, data.context is not None, data.labels is not None


def _check_follows(previous: Observed, data: Observed) -> None:
    if _columns_given(data) != _columns_given(previous):
        raise InputError(f"The chunk at position {data.skipped} differs from the last in its exog, context or index.")
    if data.labels is not None:
        try:
            checked_index(previous.labels[-_JOINT_LABELS:].append(data.labels[:_JOINT_LABELS]))
        except ValueError as error:
            raise InputError(f"Where the chunk at position {data.skipped} joins the last: {error}") from None


def peek(chunks: Iterator[RawChunk], n: int) -> tuple[list[Any], Iterator[RawChunk]]:
    """The first n values of y, unchecked and in parts, and the stream from its start."""
    read = []
    parts = []
    room = n
    for chunk in chunks:
        # A reader may fill one buffer again and again.
        kept = copy.deepcopy(chunk)
        read.append(kept)
        values = kept.y if hasattr(kept.y, "__len__") else np.atleast_1d(kept.y)
        parts.append(values[:room])
        room -= len(parts[-1])
        if room == 0:
            break
    return parts, chain(read, chunks)


def split_prefix(chunks: Iterator[Observed]) -> tuple[Observed, Iterator[Observed] | None]:
    """The first PREFIX values, however they were chunked, and the rest if there is any."""
    parts: list[Observed] = []
    room = PREFIX
    for chunk in chunks:
        if len(chunk.values) > room:
            prefix = join([*parts, chunk.part(0, room)])
            return prefix, chain([chunk.part(room)], chunks)
        # A reader may fill one buffer again and again.
        parts.append(join([chunk]))
        room -= len(chunk.values)
    prefix = join(parts) if parts else Observed(np.zeros(0))
    return prefix, None


def join(parts: list[Observed]) -> Observed:
    """A private copy of these rows, in one piece."""
    first = parts[0]
    values = np.concatenate([part.values for part in parts])
    values.flags.writeable = False
    exog = _joined([part.exog for part in parts])
    context = _joined([part.context for part in parts])
    labels = first.labels
    if labels is not None and len(parts) > 1:
        labels = labels.append([part.labels for part in parts[1:]])
    return first._replace(values=values, exog=exog, context=context, labels=labels)


def _joined(columns: list[Any]) -> Floats | None:
    return None if columns[0] is None else np.concatenate(columns)
