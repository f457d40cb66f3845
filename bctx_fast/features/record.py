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
# The labels that a frontier keeps, for its calendar to carry on from.
RECENT_LABELS = 64
# Links are joined into one when this many have gathered, which bounds the cost of keeping values one by one.
_MOST_LOOSE_LINKS = 256
# Fewer values than this are copied at once, with no threads.
_FEW_VALUES = 1024


class Frontier(NamedTuple):
    """The last labels seen, and how many unlabelled values have come since."""

    calendar: Calendar = ROWS
    labels: Any = None
    unlabelled: int = 0

    def future(self, n: int) -> Any:
        """The labels of the next n rows, or None if they cannot be told."""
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
    # The link before, as a Record, or None.
    earlier: Any = None
    # The number of links up to this one that have not been joined.
    loose: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, tuple(self.joined())

    def appended(self, block: Floats, labels: tuple[Any, ...], keep: bool) -> "Record":
        """The record with one more block. Without `keep` it has only the last few rows."""
        link = Record(block, labels, self, self.loose + 1)
        if not keep:
            return link.joined().trimmed()
        return link if link.loose < _MOST_LOOSE_LINKS else link.joined(link.loose)

    def joined(self, links: int = -1) -> "Record":
        """With this many of the newest links in one; by default all."""
        if self.earlier is None and len(self.labels) < 2:
            return self
        parts: list[Record] = []
        link = self
        while link is not None and len(parts) != links:
            parts.append(link)
            link = link.earlier
        labels = [piece for part in reversed(parts) for piece in part.labels]
        block = np.concatenate([part.block for part in reversed(parts)], axis=1)
        return Record(block, (labels[0].append(labels[1:]),) if labels else (), link)

    def trimmed(self) -> "Record":
        """A copy of the last few rows of a joined record."""
        labels = tuple(piece[-_REMEMBERED:].copy(deep=True) for piece in self.labels)
        return Record(self.block[:, -_REMEMBERED:].copy(), labels)


def block_of(data: Observed, keep: bool = True, private: bool = False) -> Floats:
    """The rows as a block of a `Record`, of shape (1 + exog + context, rows). Without `keep`, only the last few.

    `private` says that nobody else can change `data`, so that it needs no copy.
    """
    if not keep and len(data.values) > _REMEMBERED:
        data = data.part(len(data.values) - _REMEMBERED)
    values = data.values if data.imputed_variance is None else data.unfilled()
    if data.absent is not None:
        values = np.where(data.absent, np.inf, values)
    if data.has_covariates:
        return np.vstack([part.T for part in (values, data.exog, data.context) if part is not None])
    if private:
        return values[None]
    if len(values) < _FEW_VALUES:
        return values[None].copy()
    block = np.empty((1, len(values)))
    by_blocks(lambda rows: np.copyto(block[0, rows], values[rows]), len(values))
    return block


def moved_on(frontier: Frontier, labels: Any, n: int) -> tuple[Frontier, tuple[Any, ...]]:
    """The frontier after n rows with these labels or none, and the labels to record."""
    if labels is None:
        return Frontier(frontier.calendar, frontier.labels, frontier.unlabelled + n), ()
    recent = labels[-RECENT_LABELS:]
    recorded: tuple[Any, ...] = (labels,)
    if frontier.labels is not None:
        filler = frontier.filler()
        if len(filler):
            recorded = (filler, labels)
        recent = frontier.labels.append([filler.dropna(), recent])[-RECENT_LABELS:]
    return Frontier(frontier.calendar, recent.copy(deep=True)), recorded
