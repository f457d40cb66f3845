"""Where a backtest forecasts from, and what each of its fits may see."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import comparable
from bctx_fast.data.series import Observed
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.transform import checked_transform
from bctx_fast.seasons.cycles import calendar_cycles
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.types import Ints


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

    def checked(self) -> "Plan":
        for name in ("refit_every", "horizon", "every", "retrain_every", "window", "paths"):
            if (value := getattr(self, name)) is not None or name not in ("retrain_every", "window"):
                checks.whole(name, value, 1)
        checks.whole("seed", self.seed, 0)
        checks.flag("calibrate", self.calibrate)
        checks.simulation_size(self.paths, self.horizon)
        checked_transform(self.transform)
        return self

    def placed(self, test_start: Any, data: Observed) -> "Plan":
        start, n = _position(test_start, data), len(data.values)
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
        return self._replace(start=start)

    def segments(self, n: int) -> list["Segment"]:
        """A window with no `retrain_every` rolls on at every origin."""
        last, length = n - self.horizon, self.retrain_every or (self.every if self.window else n)
        found = []
        for begin in range(self.start, last + 1, length):
            origins = range(begin + (self.start - begin) % self.every, min(begin + length, last + 1), self.every)
            if origins:
                found.append(
                    Segment(begin - self.window if self.window else 0, begin, min(begin + length, last + 1), origins)
                )
        return found


class Segment(NamedTuple):
    """One training, on rows [first, begin), and the origins in [begin, end) that it serves."""

    first: int
    begin: int
    end: int
    origins: range


class Prepared(NamedTuple):
    """A segment's rows, as its model meets them: transformed, and with stand-ins. `origins` count the test rows."""

    history: History
    training: Admitted
    test: Observed
    origins: Ints
    # How many test rows come before the segment's end.
    own: int
    notes: tuple[str, ...]


def prepare(
    begin: Callable[[Observed], tuple[History, Admitted]], data: Observed, segment: Segment, horizon: int
) -> Prepared:
    history, training = begin(data.part(segment.first, segment.begin))
    history.append(training)
    test, _, notes = history.prepare(data.part(segment.begin, segment.end + horizon - 1))
    origins, own = (
        np.arange(segment.origins.start, segment.origins.stop, segment.origins.step) - segment.begin,
        segment.end - segment.begin,
    )
    if test.absent is not None:
        given = np.flatnonzero(~test.absent)
        origins, own = given[origins], int(given[own - 1]) + 1
    return Prepared(history, training, test, origins, own, training.notes + notes)


def naive_error(prepared: Prepared) -> float:
    """The training values' mean absolute change over a season of their calendar, or over one step."""
    data = prepared.training.data
    cycles, values = calendar_cycles(prepared.history.calendar, data.labels), data.unfilled()
    period = round(cycles[0].rows) if cycles and 2 * cycles[0].rows <= len(values) else 1
    changes = np.abs(values[period:] - values[:-period])
    changes = changes if data.imputed_variance is None else changes[~np.isnan(changes)]
    return float(changes.mean() if len(changes) else 0.0) or math.nan


def _position(test_start: Any, data: Observed) -> int:
    n = len(data.values)
    if test_start is None:
        start = n // 2
    elif isinstance(test_start, numbers.Real):
        given = checks.whole("test_start", test_start, -n)
        start = n + given if given < 0 else given - data.skipped
    else:
        if not is_dated(data.labels):
            raise InputError(f"test_start is {test_start!r}, but the series has no dates. Give a position.")
        start = int(data.labels.searchsorted(comparable(test_start, data.labels)))
    if not 0 < start < n:
        raise InputError(
            f"test_start={test_start!r} leaves no {'training' if start <= 0 else 'test'} values among these {n:,}. "
            "Choose a point inside the series."
        )
    return start
