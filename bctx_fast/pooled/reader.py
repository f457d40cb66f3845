"""From the modelled values of a panel to the rows that a learner takes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, read_only
from bctx_fast.features.calendar import Calendar
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.modelled import Modelled
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.units import Units, widening_steps
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints

# A block has about this many rows, and at least this many dates, as each series' memory is read once for a block.
_BLOCK_ROWS = 1 << 16
_FEWEST_BLOCK_DATES = 64


class Habits(NamedTuple):
    """What the training panel showed of its series as a whole."""

    # What the market averages: "return", "change" or "deviation".
    kind_of_move: str
    # The median autocorrelation at lag 1, by which a forecast widens after a gap.
    persistence: float

    def widening(self, gaps: Ints | Floats, spacing: Floats) -> Floats:
        """The deviation of an AR(1) over the steps that each gap spans, over its deviation in one step."""
        square = self.persistence**2
        return np.sqrt((1 - square ** widening_steps(gaps, spacing)) / (1 - square))


class RowReader(NamedTuple):
    """Makes the rows of some dates, in standard units."""

    history: PanelHistory
    modelled: Modelled
    units: Units
    # For each series, the first row that may be learnt from.
    starts: Ints
    # Whether the units of a value after a gap are those of a change over all its steps: see `Units.of_rows`.
    scales_spans: bool
    habits: Habits

    @property
    def calendar(self) -> Calendar:
        return self.history.calendar

    @property
    def alphabet(self) -> Alphabet | None:
        return self.history.alphabet

    @property
    def context_names(self) -> tuple[str, ...]:
        return self.history.kept.context_names

    @property
    def n_dates(self) -> int:
        return self.history.n_dates

    @property
    def first_date(self) -> int:
        return self.modelled.start

    @property
    def counts(self) -> Ints:
        """The number of values that each series has to learn from."""
        dates = np.arange(self.modelled.start, self.n_dates)[:, None]
        return np.count_nonzero(~np.isnan(self.modelled.values) & (dates >= self.starts), axis=0)

    def rows(self, series: Ints | None = None) -> PanelRows:
        """The rows of these series or of all, at once."""
        return self.between(self.modelled.start, self.n_dates, series)

    def blocks(self) -> Iterator[tuple[PanelRows, int]]:
        """The rows, some dates at a time, each block with the date at which it stops."""
        for start, stop in self.spans(self.modelled.start, 1):
            yield self.between(start, stop), stop

    def spans(self, first: int, every: int) -> Iterator[tuple[int, int]]:
        """The dates of each block. Those from `first` on are cut only at multiples of `every` dates after it."""
        dates = max(_BLOCK_ROWS // len(self.starts), _FEWEST_BLOCK_DATES)
        whole_groups = every * max(dates // every, 1)
        yield from _cut(self.modelled.start, first, dates)
        yield from _cut(first, self.n_dates, whole_groups)

    def between(self, start: int, stop: int, series: Ints | None = None, with_blanks: bool = False) -> PanelRows:
        """The rows of the series that have started. `with_blanks` adds those whose value is missing, to be forecast."""
        panel = self.history.kept
        # The modelled tables and the kept panel start on different dates.
        in_modelled = slice(start - self.modelled.start, stop - self.modelled.start)
        in_kept = slice(start - self.history.first_row, stop - self.history.first_row)
        is_wanted: Bools = ~np.isnan(self.modelled.values[in_modelled])
        if with_blanks:
            is_wanted |= panel.given[in_kept] & (np.arange(start, stop)[:, None] >= self.starts)
        is_wanted &= ~np.isnan(self.units.scale)
        if series is not None:
            is_wanted &= np.isin(np.arange(len(self.starts)), series)
        offsets, columns = np.nonzero(is_wanted)
        # A strided array would compile the kernels again.
        columns = np.ascontiguousarray(columns)
        cells = (offsets, columns)
        dates = start + offsets

        values = self.modelled.values[in_modelled][cells]
        gaps = self.modelled.gaps[in_modelled][cells]
        moves = ~np.isnan(values) & ~self.modelled.is_halted[in_modelled][cells]
        learns = moves & (dates >= self.starts[columns])
        if self.modelled.is_unsettled is not None:
            learns &= ~self.modelled.is_unsettled[in_modelled][cells]
        centers, units = self.units.of_rows(columns, gaps, self.scales_spans)
        clock = self.history.clock(panel.labels[in_kept])
        data = Observed(
            read_only(np.nan_to_num((values - centers) / units)),
            exog=None if panel.exog is None else panel.exog[in_kept][cells] / self.units.exog[columns],
            context=None if panel.context is None else panel.context[in_kept][cells] / self.units.context[columns],
            exog_names=panel.exog_names,
            context_names=panel.context_names,
            clock=None if clock is None else clock[offsets],
        )
        return PanelRows(
            series=columns,
            dates=dates,
            data=data,
            gaps=gaps.astype(float),
            widenings=self.habits.widening(gaps, self.units.spacing[columns]),
            centers=centers,
            units=units,
            moves=moves,
            learns=learns,
        )


def _cut(first: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    for start in range(first, stop, size):
        checkpoint()
        yield start, min(start + size, stop)
