"""A learner that follows a panel. It never changes: taking in rows makes a new one, so a failure loses nothing."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.distributions.mixture import Mixture
from bctx_fast.features.automatic import is_persistent
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.learner import Learner, Pooling, Walk
from bctx_fast.pooled.modelled import Marks, Modelled, read_on, spans_gaps
from bctx_fast.pooled.reader import Habits, RowReader
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.units import Units, as_single_steps, column_sizes, typical_step, values_to_start
from bctx_fast.pooled.unrest import with_unrest
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress, checkpoint
from bctx_fast.utils.types import Bools, Floats, Ints, State

# The start of a series that has not started.
_NEVER = np.iinfo(np.int64).max
# Whether the panel is persistent is judged on this many series.
_SERIES_JUDGED = 101
# An autocorrelation stays below this, so that the sum of its powers is finite.
_MOST_PERSISTENCE = 0.9999


class Forecasts(NamedTuple):
    """One-step forecasts of some rows, in their series' own units. The values are NaN where they are missing."""

    series: Ints
    dates: Ints
    values: Floats
    mixture: Mixture


class PanelTracker(NamedTuple):
    """All the state of a pooled fit: what was learnt, the rows that are kept, and how far each series has been read."""

    pooling: Pooling
    learner: Learner
    history: PanelHistory
    habits: Habits
    # How many of a training series' first values only warm up its cursor.
    hold_back: int
    marks: Marks
    units: Units
    # For each series, the first row that may be learnt from.
    starts: Ints

    def to_state(self) -> State:
        """All but the pooling, which the model makes."""
        records = {name: getattr(self, name)._asdict() for name in ("habits", "marks", "units")}
        own = {"learner": self.learner, "hold_back": self.hold_back, "starts": self.starts}
        return own | records | {"history": self.history.to_state()}

    @classmethod
    def from_state(cls, pooling: Pooling, state: State) -> Self:
        history = PanelHistory.from_state(state["history"])
        # Older files do not say whether a series has been negative, and so get no floor.
        unfloored = {"never_negative": np.zeros(len(history.kept.names), bool)}
        marks = Marks(**unfloored | state["marks"])
        units = Units(**state["units"])
        if {len(column) for column in (*marks, *units, state["starts"])} != {len(history.kept.names)}:
            raise TypeError("its series are inconsistent")
        habits = Habits(**state["habits"])
        return cls(pooling, state["learner"], history, habits, state["hold_back"], marks, units, state["starts"])

    @property
    def has_started(self) -> Bools:
        """For each series, whether it has had enough values to be forecast."""
        return self.starts != _NEVER

    @property
    def is_floored(self) -> Bools:
        """For each series, whether its forecasts are floored at 0."""
        return self.marks.never_negative & (self.pooling.floors_at_zero and self.history.alphabet is None)

    @property
    def scales_spans(self) -> bool:
        """Whether a value after a gap is a change over several steps, and its units are set to suit."""
        return self.pooling.standardises and not self.pooling.has_unit and spans_gaps(self.history.transform)

    @property
    def watches_unrest(self) -> bool:
        """A forest of returns, ticks or amounts need not: all that it learns is relative to a series' present scale."""
        return self.pooling.standardises and not (self.pooling.models_returns or self.pooling.has_unit)

    def advance(self, history: PanelHistory, walk: Walk, with_blanks: bool = False) -> tuple[Self, list[Forecasts]]:
        """Take in what `history` adds to its own, and forecast each new date's rows before any is learnt from.

        A value on a date that had already passed moves its series' cursor, and is not learnt from. `with_blanks`
        also forecasts the missing values. Returns the new tracker, and the forecasts of each block of dates.
        """
        first_new = self.history.n_dates
        reader, marks = _read(self, history, first_new, is_training=False)
        learner = self.learner.widened(len(history.kept.names))
        tracker = self._replace(
            learner=learner, history=history.trimmed(), marks=marks, units=reader.units, starts=reader.starts
        )
        forecasts = []
        with Progress("Updating", history.n_dates - reader.modelled.start) as progress:
            for start, stop in reader.spans(first_new, walk.every):
                is_new = start >= first_new
                rows = reader.between(start, stop, with_blanks=with_blanks and is_new)
                if not is_new:
                    rows = rows._replace(learns=np.zeros(len(rows.series), bool))
                mixture = learner.walk(rows, stop, reader.units, walk)
                if mixture is not None and is_new:
                    forecasts.append(tracker.forecasts_of(mixture, rows, reader))
                progress.advance(stop - start)
        return tracker, forecasts

    def forecasts_of(self, mixture: Mixture, rows: PanelRows, reader: RowReader) -> Forecasts:
        """The learner's predictive of these rows, without those that only warm up their series."""
        values = reader.modelled.values[rows.dates - reader.modelled.start, rows.series]
        is_shown = rows.dates >= reader.starts[rows.series]
        mixture = self.in_own_units(mixture, rows).only(is_shown)
        return Forecasts(rows.series[is_shown], rows.dates[is_shown], values[is_shown], mixture)

    def in_own_units(self, mixture: Mixture, rows: PanelRows) -> Mixture:
        """A predictive of these rows, from standard units to each series' own, and widened after a gap."""
        if self.pooling.has_unit:
            scale = rows.units[mixture.steps] * mixture.parameters["scale"]
            return mixture._replace(parameters=mixture.parameters | {"scale": scale})
        if not self.pooling.has_location_and_scale:
            return mixture
        units = rows.units[mixture.steps]
        loc = rows.centers[mixture.steps] + units * mixture.parameters["loc"]
        scale = units * rows.widenings[mixture.steps] * mixture.parameters["scale"]
        return mixture._replace(parameters=mixture.parameters | {"loc": loc, "scale": scale})


def train(
    pooling: Pooling, history: PanelHistory, hold_back: int, in_sample: list[Forecasts] | None = None
) -> PanelTracker:
    """Fix every setting from this panel, and learn from it. Its rows' forecasts join `in_sample`, if that is given."""
    tracker, reader = untrained(pooling, history, hold_back)
    learner = pooling.blank_learner(reader).widened(len(history.kept.names))
    with Progress("Fitting", len(history.kept.labels)) as progress:
        done = history.first_row
        for rows, stop in reader.blocks():
            mixture = learner.walk(rows, stop, reader.units, None if in_sample is None else learner.training_walk)
            if in_sample is not None and mixture is not None:
                in_sample.append(tracker.forecasts_of(mixture, rows, reader))
            progress.advance(stop - done)
            done = stop
    return tracker._replace(learner=learner, history=history.trimmed())


def untrained(pooling: Pooling, history: PanelHistory, hold_back: int) -> tuple[PanelTracker, RowReader]:
    """A tracker with its units and habits and no learner yet, and the reader of its training rows."""
    panel = history.kept
    no_learner: Any = None
    empty = PanelTracker(
        pooling=pooling,
        learner=no_learner,
        history=history,
        habits=_habits_of(pooling, history),
        hold_back=hold_back,
        marks=Marks.unread(0),
        units=Units.unknown(0, len(panel.exog_names), len(panel.context_names)),
        starts=np.zeros(0, int),
    )
    reader, marks = _read(empty, history, history.n_dates, is_training=True)
    if not reader.counts.any():
        raise InputError(
            f"No series has enough values that vary: the first {hold_back} of each are context only. "
            "Give longer series, or lower the depth and order."
        )
    return empty._replace(marks=marks, units=reader.units, starts=reader.starts), reader


def _habits_of(pooling: Pooling, history: PanelHistory) -> Habits:
    """Judged by the majority of the first series that vary, so that no single one decides."""
    if pooling.models_returns:
        return Habits("return", 0.0)
    votes = []
    correlations = []
    for values in islice(_varying_series(history), _SERIES_JUDGED):
        votes.append(is_persistent(values))
        # The autocorrelation at lag 1, since var(diff) = 2 (1 - rho) var.
        correlations.append(1 - np.diff(values).var() / (2 * values.var()))
    widens = pooling.has_location_and_scale and not spans_gaps(history.transform)
    persistence = float(np.median(correlations)) if widens and votes else 0.0
    kind_of_move = "change" if 2 * sum(votes) > len(votes) else "deviation"
    return Habits(kind_of_move, min(max(persistence, 0.0), _MOST_PERSISTENCE))


def _varying_series(history: PanelHistory) -> Iterator[Floats]:
    """The modelled values, without the missing ones, of each series that has enough to start."""
    count = len(history.kept.names)
    for first in range(0, count, _SERIES_JUDGED):
        columns = range(first, min(first + _SERIES_JUDGED, count))
        some = history._replace(kept=history.kept.series(columns))
        modelled = read_on(some, Marks.unread(len(columns)), history.first_row, finds_halts=False)
        for column in modelled.values.T:
            values = column[~np.isnan(column)]
            if values_to_start(values, 0, Pooling.fewest_moves) is not None:
                yield values


def _read(tracker: PanelTracker, history: PanelHistory, first_new: int, is_training: bool) -> tuple[RowReader, Marks]:
    """The reader of all values after each series' mark, and the marks after those.

    A series that has enough values starts here. One that has not keeps its mark, and is read again next time.
    """
    pooling = tracker.pooling
    panel = history.kept
    new = len(panel.names) - len(tracker.starts)
    marks = tracker.marks.with_unread(new)
    units = tracker.units.with_unknown(new)
    starts = np.append(tracker.starts, np.full(new, _NEVER))

    modelled = read_on(history, marks, _first_unread(history, marks, first_new), pooling.models_returns)
    _check_values(pooling, modelled.values, panel.names)
    for series in np.flatnonzero(starts == _NEVER).tolist():
        checkpoint()
        with _naming(panel.names[series]):
            starts[series] = _start(tracker, history, modelled, series, units, first_new, is_training)
    if tracker.watches_unrest:
        modelled = with_unrest(modelled, units.step)
    marks = marks.moved_to(modelled.marks, starts != _NEVER)
    return RowReader(history, modelled, units, starts, tracker.scales_spans, tracker.habits), marks


@contextmanager
def _naming(name: Any) -> Iterator[None]:
    """Put this series' name before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"The series {name!r} does not suit the model. {error}") from None


def _check_values(pooling: Pooling, table: Floats, names: Sequence[Any]) -> None:
    """Check a table by date and series. All are checked at once, and one by one only to name the series at fault."""
    try:
        pooling.check_values(table[~np.isnan(table)])
    except InputError:
        for name, column in zip(names, table.T, strict=True):
            with _naming(name):
                pooling.check_values(column[~np.isnan(column)])
        raise


def _first_unread(history: PanelHistory, marks: Marks, first_new: int) -> int:
    """The first row that has a value after its series' mark, or else the first new one."""
    low = min(max(int(marks.last_row.min()) + 1, history.first_row), first_new)
    values = history.kept.values[low - history.first_row : first_new - history.first_row]
    is_unread = ~np.isnan(values) & (np.arange(low, first_new)[:, None] > marks.last_row)
    unread_rows = np.flatnonzero(is_unread.any(axis=1))
    return low + int(unread_rows[0]) if len(unread_rows) else first_new


def _start(
    tracker: PanelTracker,
    history: PanelHistory,
    modelled: Modelled,
    series: int,
    units: Units,
    first_new: int,
    is_training: bool,
) -> int:
    """Write one series' units, if it has enough values. Returns the first row that may then be learnt from.

    The units come from all its values before the row `first_new`, and from as few later ones as will do. Those later
    ones are not forecast, as their own units have seen them.
    """
    pooling = tracker.pooling
    rows = np.flatnonzero(~np.isnan(modelled.values[:, series]))
    values = modelled.values[rows, series]
    needed: int | None = max(tracker.hold_back, 1)
    if pooling.standardises:
        needed = values_to_start(values, tracker.hold_back, pooling.fewest_moves)
    if needed is None or needed > len(values):
        return _NEVER
    known = max(needed, int(np.searchsorted(rows, first_new - modelled.start)))
    units.scale[series] = 1.0
    gaps = modelled.gaps[rows[:known], series]
    units.spacing[series] = 1 + np.median(gaps)
    if pooling.standardises:
        values = values[:known]
        if tracker.scales_spans:
            values = as_single_steps(values, gaps, units.spacing[series], has_drift=not pooling.models_returns)
        units.center[series], units.scale[series] = pooling.center_and_scale(values, tracker.habits.kind_of_move)
        if tracker.watches_unrest:
            units.step[series] = typical_step(values)
        kept_rows = modelled.start - history.first_row + rows[:known]
        for sizes, table in ((units.exog, history.kept.exog), (units.context, history.kept.context)):
            if table is not None:
                sizes[series] = column_sizes(table[kept_rows, series])
    warm_up = tracker.hold_back if is_training or not pooling.standardises else known
    if not warm_up:
        return modelled.start
    return modelled.start + int(rows[warm_up - 1]) + 1
