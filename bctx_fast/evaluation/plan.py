"""Where a backtest forecasts from, and what each of its fits may see."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.evaluation.samples import WIDTH
from bctx_fast.evaluation.start import start_row
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.transform import checked_transform
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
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

    def checked(self) -> "Plan":
        for name in ("refit_every", "horizon", "every", "paths"):
            checks.whole(name, getattr(self, name), 1)
        for name in ("retrain_every", "window"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name), 1)
        checks.whole("seed", self.seed, 0)
        checks.flag("calibrate", self.calibrate)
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
        check_size(placed.origin_count(n), self)
        return placed

    def origin_count(self, n: int) -> int:
        """The number of origins in a series of n rows."""
        return len(range(self.start, n - self.horizon + 1, self.every))

    def segments(self, n: int) -> list["Segment"]:
        """The trainings for a series of n rows. A window with no `retrain_every` rolls on at every origin."""
        if self.retrain_every:
            length = self.retrain_every
        elif self.window:
            length = self.every
        else:
            length = n
        origins_end = n - self.horizon + 1
        segments = []
        for begin in range(self.start, origins_end, length):
            end = min(begin + length, origins_end)
            first_origin = begin + (self.start - begin) % self.every
            first_training_row = begin - self.window if self.window else 0
            if first_origin < end:
                segments.append(Segment(first_training_row, begin, end, range(first_origin, end, self.every)))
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
        remedy = f"Use every={every} or more, a later test_start, or a shorter horizon."
    raise InputError(
        f"{origins:,} origins of {plan.horizon:,} steps would keep {gigabytes:,.1f} GB of forecasts, and the limit "
        f"is {MOST_FORECASTS:,} forecasts. {remedy}"
    )


class Segment(NamedTuple):
    """One training, on rows [first, begin), and the origins in [begin, end) that it serves."""

    first: int
    begin: int
    end: int
    origins: range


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
    begin: Callable[[Observed], tuple[History, Admitted]], data: Observed, segment: Segment, horizon: int
) -> Prepared:
    """Start a history on the segment's training rows, and pass its test rows through that history."""
    history, training = begin(data.part(segment.first, segment.begin))
    history.append(training)
    test, _, notes = history.prepare(data.part(segment.begin, segment.end + horizon - 1))
    origins = np.arange(segment.origins.start, segment.origins.stop, segment.origins.step) - segment.begin
    own_rows = segment.end - segment.begin
    if test.absent is not None:
        # Rows were inserted for dates that the series skips, and they are not origins.
        given = np.flatnonzero(~test.absent)
        origins = given[origins]
        own_rows = int(given[own_rows - 1]) + 1
    return Prepared(history, training, test, origins, own_rows, training.notes + notes)


def naive_error(prepared: Prepared) -> float:
    data = prepared.training.data
    return seasonal_naive_error(data.unfilled(), prepared.history.calendar, data.labels)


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
