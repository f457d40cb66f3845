"""Series too long for memory: a memory-mapped array, or an iterator of chunks."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from bctx_fast.data.labels import checked_index
from bctx_fast.data.series import Encoder, Observed, Shape, complete_span, gather
from bctx_fast.utils.errors import InputError

# Default thresholds, the default prior and the alphabet of a stream come from this many values.
PREFIX = 1_000_000


def is_stream(y: Any) -> bool:
    return isinstance(y, Iterator) or (isinstance(y, np.memmap) and y.ndim == 1 and len(y) > PREFIX)


def raw_chunks(y: Any, exog: Any, context: Any) -> Iterator[tuple[Any, Any, Any]]:
    if isinstance(y, np.memmap):
        for what, other in (("exog", exog), ("context", context)):
            if other is not None and len(other) != len(y):
                raise InputError(f"{what} has {len(other):,} rows for {len(y):,} values. Give one for each.")
        for start in range(0, len(y), PREFIX):
            rows = slice(start, start + PREFIX)
            yield y[rows], None if exog is None else exog[rows], None if context is None else context[rows]
    elif exog is not None or context is not None:
        raise InputError("With an iterator, yield each chunk as a dict with the keys y, exog and context.")
    else:
        for chunk in y:
            yield (
                (chunk["y"], chunk.get("exog"), chunk.get("context"))
                if isinstance(chunk, dict)
                else (chunk, None, None)
            )


def checked_chunks(chunks: Iterator[tuple[Any, Any, Any]], encode: Encoder | None) -> Iterator[Observed]:
    """Trims NaN at the two ends of the whole stream."""
    position, waiting = 0, list[Observed]()
    previous: Observed | None = None
    for chunk in chunks:
        shape = Shape(encode, previous.exog_names or None if previous else None)
        data = gather(*chunk, shape)._replace(skipped=position)
        position += len(data.values)
        start, stop = complete_span(data)
        if stop > start:
            for kept in (*waiting, data.part(0 if previous else start, stop)):
                if previous is not None:
                    _check_follows(previous, kept)
                yield (previous := kept)
            waiting = []
        if previous is not None and stop < len(data.values):
            waiting.append(join([data.part(stop)]))


def _check_follows(previous: Observed, data: Observed) -> None:
    if any((a is None) != (b is None) for a, b in zip(previous[1:4], data[1:4], strict=True)):
        raise InputError(f"The chunk at position {data.skipped} differs from the last in its exog, context or index.")
    if data.labels is not None:
        try:
            checked_index(previous.labels[-64:].append(data.labels[:64]))
        except ValueError as error:
            raise InputError(f"Where the chunk at position {data.skipped} joins the last: {error}") from None


def split_prefix(chunks: Iterator[Observed]) -> tuple[Observed, Iterator[Observed] | None]:
    """The first PREFIX values, however they were chunked, and the rest if there is any."""
    parts: list[Observed] = []
    room = PREFIX
    for chunk in chunks:
        if len(chunk.values) > room:
            return join([*parts, chunk.part(0, room)]), chain([chunk.part(room)], chunks)
        # A reader may fill one buffer again and again.
        parts.append(join([chunk]))
        room -= len(chunk.values)
    return join(parts) if parts else Observed(np.zeros(0)), None


def join(parts: list[Observed]) -> Observed:
    """A private copy of these rows, in one piece."""
    first = parts[0]
    values, exog, context = (
        None if first[field] is None else np.concatenate([part[field] for part in parts]) for field in range(3)
    )
    assert values is not None
    values.flags.writeable = False
    labels = first.labels
    if labels is not None and len(parts) > 1:
        labels = labels.append([part.labels for part in parts[1:]])
    return first._replace(values=values, exog=exog, context=context, labels=labels)
