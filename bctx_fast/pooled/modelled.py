"""From raw values to those that are modelled. Each series steps over the dates on which it has no value."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from bctx_fast.features.transform import Transform
from bctx_fast.pooled.history import PanelHistory, latest_rows
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

# After this many returns of exactly 0 in a row, more of them mean that trading is halted, and not that risk has gone.
_ZEROS_BEFORE_HALT = 2
# Work arrays have about this many cells.
_CELLS = 1 << 20


class Marks(NamedTuple):
    """How far each series has been read. Every field has an entry for each series."""

    # The last row that had a value, or -1, and that raw value.
    last_row: Ints
    last_raw: Floats
    # The number of modelled values of exactly 0 that end there.
    zeros: Ints
    # The last modelled value, the EWMA of relative steps, and whether that is high. Only `with_unrest` moves them.
    last_value: Floats
    unrest: Floats
    is_unsettled: Bools
    # Whether no modelled value so far was below 0.
    never_negative: Bools

    @classmethod
    def unread(cls, count: int) -> Self:
        return cls(
            last_row=np.full(count, -1),
            last_raw=np.full(count, np.nan),
            zeros=np.zeros(count, np.int64),
            last_value=np.full(count, np.nan),
            unrest=np.ones(count),
            is_unsettled=np.zeros(count, bool),
            never_negative=np.ones(count, bool),
        )

    def copy(self) -> "Marks":
        return Marks._make(field.copy() for field in self)

    def with_unread(self, count: int) -> "Marks":
        """A copy with this many more series, of which nothing has been read."""
        return Marks(*(np.concatenate(pair) for pair in zip(self, Marks.unread(count), strict=True)))

    def moved_to(self, later: "Marks", moves: Bools) -> "Marks":
        """The later marks of the series that `moves` picks, and these marks of the others."""
        return Marks(*(np.where(moves, new, old) for old, new in zip(self, later, strict=True)))


class PanelState(Protocol):
    """Whatever follows a panel."""

    @property
    def history(self) -> PanelHistory: ...

    @property
    def marks(self) -> Marks: ...

    @property
    def has_started(self) -> Bools: ...


class Modelled(NamedTuple):
    """The last rows of a history, as a model takes them. Tables are by date and series."""

    # The number of the first row.
    start: int
    # After the transform. NaN where there is no value, or where it has been read before.
    values: Floats
    # The number of dates in a row just before this one on which the series had no value.
    gaps: Ints
    is_halted: Bools
    # The marks after the last row.
    marks: Marks
    # Where a series' steps are far larger than its units allow for. None if that was not looked for.
    is_unsettled: Bools | None = None


def spans_gaps(transform: str | None) -> bool:
    """Whether the value after a gap is the change over the whole gap."""
    return transform not in (None, "log")


def read_on(history: PanelHistory, marks: Marks, start: int, finds_halts: bool) -> Modelled:
    """The values that come after each series' mark, from row `start` on.

    With `finds_halts` they are returns, and a run of zeros is marked as a halt.
    """
    raw = history.kept.values[start - history.first_row :]
    values = np.empty(raw.shape)
    gaps = np.empty(raw.shape, np.int32)
    is_halted = np.zeros(raw.shape, bool)
    after = marks.copy()
    width = max(1, _CELLS // max(len(raw), 1))
    for first in range(0, raw.shape[1], width):
        checkpoint()
        own = slice(first, first + width)
        part = _read_columns(raw[:, own], start, Marks._make(field[own] for field in marks), history.transform)
        values[:, own] = part.values
        gaps[:, own] = part.gaps
        is_halted[:, own] = part.is_halted & finds_halts
        for field, moved in zip(after, part.marks, strict=True):
            field[own] = moved
    return Modelled(start, values, gaps, is_halted, after)


def _read_columns(raw: Floats, start: int, marks: Marks, transform: str | None) -> Modelled:
    """The marks go in as a row of their own before the others, so that each cell has one to look back to."""
    rows = start + np.arange(len(raw))[:, None]
    is_new = ~np.isnan(raw) & (rows > marks.last_row)
    joined = np.vstack((marks.last_raw, raw))
    # For each cell of `joined`, the row there of its series' latest value. Row 0 is the mark.
    source = latest_rows(np.vstack((np.ones(raw.shape[1], bool), is_new)))
    last_raw = np.take_along_axis(joined, source, axis=0)
    last_row = np.where(source > 0, start + source - 1, marks.last_row)
    gaps = np.where(last_row[:-1] < 0, 0, rows - last_row[:-1] - 1).clip(0)

    values = np.where(is_new, raw, np.nan)
    if transform is not None:
        values, _ = Transform(transform).changes(last_raw[:-1], values)

    # A run of zeros is the count of all zeros so far, less that count at the last other value.
    is_zero = values == 0
    count = is_zero.cumsum(axis=0, dtype=np.int32)
    zeros = count - np.maximum.accumulate(np.where(np.abs(values) > 0, count, -marks.zeros), axis=0)
    is_halted = is_zero & (zeros > _ZEROS_BEFORE_HALT)
    last_zeros = zeros[-1] if len(raw) else marks.zeros
    never_negative = marks.never_negative & ~(values < 0).any(axis=0)
    after = marks._replace(
        last_row=last_row[-1], last_raw=last_raw[-1], zeros=last_zeros, never_negative=never_negative
    )
    return Modelled(start, values, gaps, is_halted, after)
