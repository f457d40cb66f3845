"""The rows that a fit keeps, with their labels."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.calendar import ROWS, Calendar
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import by_blocks

# Without keep_data, this many dated rows are kept to recognise repeats and revisions.
_REMEMBERED = 256
_RECENT_LABELS = 64
_LOOSE_PIECES = 1024


class Frontier(NamedTuple):
    """The last labels seen, and how many unlabelled values have come since."""

    calendar: Calendar = ROWS
    labels: Any = None
    unlabelled: int = 0

    def future(self, n: int) -> Any:
        return None if self.labels is None else self.calendar.following(self.labels, n, self.unlabelled)

    def filler(self) -> Any:
        """Labels for the values that came without: the next ones if those are sure, and otherwise missing."""
        calendar, labels, n = self
        if n == 0:
            return labels[:0]
        sure = calendar.following(labels, n) if calendar.is_sure_after(labels) else None
        return sure if sure is not None else pd.Index([None] * n, dtype=labels.dtype, name=labels.name)


class Record(NamedTuple):
    """A chain of blocks, newest first. Appending makes a new link and copies nothing, so it can be undone for free.

    A block has a row for y, then for each column of exog and of the context. In y, NaN marks a missing value and
    infinity a row that the user did not give.
    """

    block: Floats
    labels: tuple[Any, ...] = ()
    earlier: Any = None
    loose: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, tuple(self.joined())

    def appended(self, block: Floats, labels: tuple[Any, ...], keep: bool) -> "Record":
        link = Record(block, labels, self, self.loose + 1)
        if not keep:
            return link.joined().trimmed()
        return link if link.loose < _LOOSE_PIECES // 4 else link.joined(link.loose)

    def joined(self, links: int = -1) -> "Record":
        """With this many of the newest links in one; by default all."""
        if self.earlier is None and len(self.labels) < 2:
            return self
        parts, link = list[Record](), self
        while link is not None and len(parts) != links:
            parts.append(link)
            link = link.earlier
        labels = [piece for part in reversed(parts) for piece in part.labels]
        block = np.concatenate([part.block for part in reversed(parts)], axis=1)
        return Record(block, (labels[0].append(labels[1:]),) if labels else (), link)

    def trimmed(self) -> "Record":
        labels = tuple(piece[-_REMEMBERED:].copy(deep=True) for piece in self.labels)
        return Record(self.block[:, -_REMEMBERED:].copy(), labels)


def block_of(data: Observed, keep: bool = True, private: bool = False) -> Floats:
    """`private` says that nobody else can change `data`, so that it needs no copy."""
    if not keep and len(data.values) > _REMEMBERED:
        data = data.part(len(data.values) - _REMEMBERED)
    values = data.values if data.imputed_variance is None else data.unfilled()
    if data.absent is not None:
        values = np.where(data.absent, np.inf, values)
    if data.exog is None and data.context is None:
        if private or len(values) < _LOOSE_PIECES:
            return values[None] if private else values[None].copy()
        block = np.empty((1, len(values)))
        by_blocks(lambda rows: np.copyto(block[0, rows], values[rows]), len(values))
        return block
    return np.vstack([part.T for part in (values, data.exog, data.context) if part is not None])


def moved_on(frontier: Frontier, labels: Any, n: int) -> tuple[Frontier, tuple[Any, ...]]:
    """The frontier after n rows with these labels or none, and the labels to record."""
    if labels is None:
        return Frontier(frontier.calendar, frontier.labels, frontier.unlabelled + n), ()
    recent, recorded = labels[-_RECENT_LABELS:], (labels,)
    if frontier.labels is not None:
        filler = frontier.filler()
        recorded = (filler, labels) if len(filler) else recorded  # type: ignore[assignment]
        recent = frontier.labels.append([filler.dropna(), recent])[-_RECENT_LABELS:]
    return Frontier(frontier.calendar, recent.copy(deep=True)), recorded
