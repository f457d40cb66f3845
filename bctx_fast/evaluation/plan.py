"""Where a backtest forecasts from, and what each of its fits may see."""

import math
import numbers
from bisect import bisect_left
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.evaluation.clock import Clock
from bctx_fast.evaluation.samples import WIDTH
from bctx_fast.evaluation.start import start_row
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.transform import checked_transform
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, Ints

# Past one step, each origin and step keeps WIDTH floats: 2.4 GB for this many, and twice that while they are joined.
MOST_FORECASTS = 4_000_000


class Plan(NamedTuple):
    """Checked settings. `start`, `every`, `retrain_every` and `window` count the rows that the user gave."""

    start: int
    use_map: bool = False
    refit_every: int = 1
    hold_back: int | None = None
    transform: str | None = None
    horizon: int = 1
    every: int = 1
    retrain_every: int | None = None
    window: int | None = None
    calibrate: bool = False
    paths: int = 2000
    seed: int = 0
    # The position in the user's series at which the test ends, if that is before the series does.
    stop: int | None = None
    # Whether forecasts are scored in the series' own units, before the transform.
    levels: bool = False
    # A schedule that stands in for `every`, and once the plan is placed, the rows that it picks.
    clock: Clock | None = None
    clock_rows: Ints | None = None

    def spaced(self, every: Any, test_start: Any) -> "Plan":
        """This plan, with origins a number of rows apart, or a time apart from `test_start` on."""
        if isinstance(every, numbers.Real) and not isinstance(every, np.timedelta64):
            return self._replace(every=checks.whole("every", every, 1))
        return self._replace(clock=Clock.of(every, test_start))

    def on_given_rows(self) -> "Plan":
        """This plan, with no absent bar among its origins. A pooled model has no forecast for one."""
        return self if self.clock is None else self._replace(clock=self.clock._replace(keeps_absent_bars=False))

    @property
    def undoes_transform(self) -> bool:
        return self.levels and self.transform is not None

    @property
    def scored_transform(self) -> str | None:
        """The transform of the values that are scored."""
        return None if self.levels else self.transform

    def checked(self) -> "Plan":
        for name in ("refit_every", "horizon", "every", "paths"):
            checks.whole(name, getattr(self, name), 1)
        for name in ("retrain_every", "window"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name), 1)
        checks.whole("seed", self.seed, 0)
        checks.flag("calibrate", self.calibrate)
        checks.flag("levels", self.levels)
        checks.simulation_size(self.paths, self.horizon)
        checked_transform(self.transform)
        return self

    def placed(self, test_start: Any, data: Observed) -> "Plan":
        """This plan, with `start` at the row of `test_start`, if the series has room for it."""
        start = start_row(test_start, data)
        n = len(data.values)
        if self.horizon > n - start:
            raise InputError(
                f"horizon is {self.horizon:,}, but only {n - start:,} of the {n:,} values come after test_start. "
                "Use a shorter horizon or an earlier start."
            )
        if (self.window or 0) > start:
            raise InputError(
                f"window is {self.window:,}, but only {start:,} of the {n:,} values come before test_start. "
                "Use a shorter window or a later start."
            )
        placed = self._replace(start=start)
        if self.clock is not None:
            clock = self.clock.set_on(data.labels, start)
            placed = placed._replace(clock=clock).with_clock_rows(data.labels)
            if note := clock.note(data.labels):
                warn(note)
        check_size(placed.origin_count(n), self)
        return placed

    def with_clock_rows(self, labels: Any) -> "Plan":
        """This plan, with the rows that its clock picks among these labels, if it has a clock."""
        if self.clock is None:
            return self
        rows = self.clock.origins(labels, self.start)
        rows = rows[rows + self.horizon <= len(labels)]
        if not len(rows):
            raise InputError(
                f"With every={self.clock.text!r}, no origin after test_start has room for a horizon of "
                f"{self.horizon:,}. Use an earlier start, another time of day, or a shorter horizon."
            )
        return self._replace(clock_rows=rows)

    def origin_rows(self, n: int) -> range | Ints:
        """The origins in a series of n rows."""
        return range(self.start, n - self.horizon + 1, self.every) if self.clock_rows is None else self.clock_rows

    def origin_count(self, n: int) -> int:
        """The number of origins in a series of n rows."""
        return len(self.origin_rows(n))

    def segments(self, n: int) -> list["Segment"]:
        """The trainings for a series of n rows. A window with no `retrain_every` rolls on at every origin."""
        origins = self.origin_rows(n)
        origins_end = n - self.horizon + 1
        if self.window and not self.retrain_every:
            bounds = pairwise([*map(int, origins), origins_end])
            return [Segment(begin - self.window, begin, end, range(begin, begin + 1)) for begin, end in bounds]
        length = self.retrain_every or n
        segments = []
        for begin in range(self.start, origins_end, length):
            end = min(begin + length, origins_end)
            own = origins[bisect_left(origins, begin) : bisect_left(origins, end)]
            first_training_row = begin - self.window if self.window else 0
            if len(own):
                segments.append(Segment(first_training_row, begin, end, own))
        return segments


def check_size(origins: int, plan: Plan) -> None:
    """Refuse a backtest whose summaries of simulated forecasts would not fit in memory."""
    forecasts = origins * plan.horizon
    if plan.horizon == 1 or forecasts <= MOST_FORECASTS:
        return
    gigabytes = forecasts * WIDTH * np.dtype(float).itemsize / 1e9
    remedy = "Use a shorter horizon."
    if plan.horizon <= MOST_FORECASTS:
        every = plan.every * math.ceil(origins / (MOST_FORECASTS // plan.horizon))
        wider = f"every={every} or more" if plan.clock is None else "a longer time for every"
        remedy = f"Use {wider}, a later test_start, or a shorter horizon."
    raise InputError(
        f"{origins:,} origins of {plan.horizon:,} steps would keep {gigabytes:,.1f} GB of forecasts, and the limit "
        f"is {MOST_FORECASTS:,} forecasts. {remedy}"
    )


class Segment(NamedTuple):
    """One training, on rows [first, begin), and the origins in [begin, end) that it serves."""

    first: int
    begin: int
    end: int
    origins: range | Ints


class Prepared(NamedTuple):
    """A segment's rows, transformed and with imputed values, as its model meets them. `origins` count test rows."""

    history: History
    training: Admitted
    test: Observed
    origins: Ints
    # How many test rows come before the segment's end.
    own_rows: int
    notes: tuple[str, ...]


def prepare(
    begin: Callable[[Observed], tuple[History, Admitted]], data: Observed, segment: Segment, plan: Plan
) -> Prepared:
    """Start a history on the segment's training rows, and pass its test rows through that history."""
    history, training = begin(data.part(segment.first, segment.begin))
    history.append(training)
    test, _, notes = history.prepare(data.part(segment.begin, segment.end + plan.horizon - 1))
    rows = segment.origins
    origins = (np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows) - segment.begin
    own_rows = segment.end - segment.begin
    if test.absent is not None:
        # Rows were inserted for dates that the series skips, and they are not origins by count.
        given = np.flatnonzero(~test.absent)
        origins = given[origins]
        own_rows = int(given[own_rows - 1]) + 1
        if plan.clock is not None and plan.clock.keeps_absent_bars:
            # The forecast is made on time even if its first bar never comes, so that its steps keep their times.
            slots = plan.clock.slots(test.labels)
            origins = np.searchsorted(slots, slots[origins])
    return Prepared(history, training, test, origins, own_rows, training.notes + notes)


def scored_values(data: Observed, plan: Plan) -> Floats:
    """The values that forecasts are scored against, with NaN for missing ones: the modelled values, or their levels."""
    if not plan.undoes_transform:
        return data.unfilled()
    assert data.raw is not None
    return data.raw


def naive_error(prepared: Prepared, plan: Plan) -> float:
    data = prepared.training.data
    return seasonal_naive_error(scored_values(data, plan), prepared.history.calendar, data.labels)


def seasonal_naive_error(values: Floats, calendar: Calendar, labels: Any) -> float:
    """The values' mean absolute change over a season of their calendar, or over one step. NaN if it is 0."""
    cycles = calendar_cycles(calendar, labels)
    period = 1
    if cycles and len(values) >= 2 * cycles[0].rows:
        period = round(cycles[0].rows)
    changes = np.abs(values[period:] - values[:-period])
    if np.isnan(changes.sum()):
        changes = changes[~np.isnan(changes)]
    if not len(changes):
        return math.nan
    return float(changes.mean()) or math.nan
