"""One calendar, inferred from the index: it labels forecasts, and finds the gaps."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import time_form
from bctx_fast.features.cycles import DAY_SECONDS
from bctx_fast.features.grids import (
    DAY,
    JITTER,
    SECOND,
    WORKING_DAYS,
    Grid,
    daily_grid,
    even_grid,
    schedule_of,
    session_grid,
)
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import Part
from bctx_fast.utils.times import frequency_from, frequency_record, is_intraday, show
from bctx_fast.utils.types import Bools, Ints, State

# A calendar is inferred from this many last labels.
_SAMPLE = 30_000
# Fewer labels than this show no grid.
_LEAST_LABELS = 3
# Where there is no grid, pandas infers a frequency from the last labels: at least and at most this many.
_LEAST_TO_INFER, _MOST_TO_INFER = 6, 64
# Rules for the day of the month, beside plain days. A day past the month's end means its last. They are saved in files.
_FIRST_WEEKDAY, _MONTH_END, _LAST_WEEKDAY = 0, 31, 32
# Dates at least this many days apart may be monthly.
_SHORTEST_MONTH = 20
# New days take the median time of day of this many last labels.
_LABELS_FOR_TIME_OF_DAY = 5

# A hole of more steps than this is cut to it. By then no model remembers what came before.
_LONGEST_FILLED = 10_080
# Beyond that allowance, gaps are not filled if they have this many times the given rows.
_MOST_ABSENT_PER_ROW = 10
# A hole of more steps than this gets a note.
_LONG_HOLE = 24
# Working days that may pass for holidays: inside a series, and before an update.
_HOLIDAYS, _HOLIDAYS_AT_UPDATE = 7, 4
# The longest gap over midnight that may lie inside one session.
_NIGHT_GAP = 6 * 3600 * SECOND
# Daily stamps that are meant for midnight may come this much before it.
_EARLY_FOR_MIDNIGHT = int(JITTER * DAY)


class Gaps(NamedTuple):
    """How many absent rows come before each given one, their labels, and a note on any long hole."""

    counts: Ints | None = None
    labels: Any = None
    note: str = ""


def _microseconds(labels: Any, utc: bool = False) -> Ints:
    """Times since 1970, by the local clock or in UTC."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif labels.dtype.kind in "iu":
        labels = pd.to_datetime(labels.astype(str), format="%Y%m%d")
    if labels.tz is not None:
        labels = labels.tz_convert(None) if utc else labels.tz_localize(None)
    return labels.to_numpy().astype("M8[us]", copy=False).view(np.int64)


def _months(days: Ints) -> Ints:
    """The month of each day, both counted from 1970."""
    return days.astype("M8[D]").astype("M8[M]").view(np.int64)


def _days_in(months: Ints, day: int) -> Ints:
    """The day that the rule `day` picks in each month, both counted from 1970."""
    first = months.astype("M8[M]").astype("M8[D]")
    last = (months + 1).astype("M8[M]").astype("M8[D]") - 1
    if day == _FIRST_WEEKDAY:
        return np.busday_offset(first, 0, "forward").view(np.int64)
    if day == _LAST_WEEKDAY:
        return np.busday_offset(last, 0, "backward").view(np.int64)
    return np.minimum(first + (day - 1), last).view(np.int64)


def _are_ticks(instants: Ints) -> bool:
    """Whether times repeat more than a clock that goes back explains: an hour of bars, or one in 4,000 rows."""
    n = len(instants)
    explained = max(1 + n // 4000, min(12, n // 20))
    return bool(np.sum(np.diff(instants) == 0) > explained)


def _intraday_grid(times: Ints, instants: Ints) -> tuple[str, Grid | None]:
    """The unit and the grid of these local and UTC times: sessions, or even steps in UTC or by the local clock."""
    if _are_ticks(instants):
        return "local", None
    if grid := session_grid(times):
        return "local", grid
    if grid := even_grid(instants):
        return "utc", grid
    return "local", even_grid(times)


def _grid_of_dates(days: Ints) -> tuple[str, Grid | None, int]:
    """The unit and the grid of these days, and for months the rule that fits most of their days."""
    steps = np.diff(days)
    months = _months(days)
    in_weeks = (steps == steps[0]).all() and steps[0] % 7 == 0
    in_months = steps.min() >= _SHORTEST_MONTH and not in_weeks and np.diff(months).min() > 0
    grid = even_grid(months) if in_months else None
    if grid is not None:
        usual_day = int(np.bincount(days - _days_in(months, 1) + 1).argmax())
        rules = (_MONTH_END, usual_day, _LAST_WEEKDAY, _FIRST_WEEKDAY)
        return "month", grid, max(rules, key=lambda day: np.sum(_days_in(months, day) == days))
    grid = daily_grid(days)
    if grid is None and steps.min() == 1:
        # Sparse trading: the next weekday is the best guess, and no day counts as a gap.
        grid = Grid(7, np.union1d(WORKING_DAYS, days % 7))
    return "day", grid, 1


def _following_numbers(recent: Any, n: int, skip: int) -> Any:
    """Whole numbers carry on by their step if it is even, and otherwise by 1."""
    steps = np.unique(np.diff(recent.to_numpy().astype(np.int64)))
    step = int(steps[0]) if len(steps) == 1 and steps[0] > 0 else 1
    first = int(recent[-1]) + step * (skip + 1)
    return pd.RangeIndex(first, first + step * n, step, name=recent.name)


def _long_hole_note(labels: Any, before: Any, at: int) -> str:
    """The note on a hole just before labels[at]."""
    if at == 0:
        return f"The update skips a stretch from {show(before[-1])} to {show(labels[0])}."
    return f"The series has a long hole from {show(labels[at - 1])} to {show(labels[at])}."


class Calendar(Part):
    """`form` is that of `time_form`. The grid counts in `unit`; without one, the times are irregular.

    Units: "count" (years, months as yyyymm, or periods), "month", "day", and microseconds "utc" or "local".
    `day` is the day of the month. `offset` is the index's own pandas frequency, which may know holidays.
    A stamp up to `early` microseconds before midnight counts for the next day.
    """

    kind = "calendar"

    def __init__(
        self,
        form: str | None,
        unit: str = "count",
        grid: Grid | None = None,
        day: int = 1,
        offset: Any = None,
        early: int = 0,
    ) -> None:
        self.form = form
        self.unit = unit
        self.grid = grid and Grid(*grid)
        self.day = day
        self.offset = offset
        self.early = early

    def to_state(self) -> State:
        grid = self.grid and tuple(self.grid)
        return {
            "form": self.form,
            "unit": self.unit,
            "grid": grid,
            "day": self.day,
            "offset": self.offset,
            "early": self.early,
        }

    @classmethod
    def of(cls, labels: Any) -> "Calendar":
        """The calendar that these labels follow. It is `ROWS` if they are no times."""
        form = time_form(labels)
        if form is None:
            return ROWS
        labels = labels[-_SAMPLE:].dropna()
        in_long_periods = form == "periods" and labels.freqstr.lstrip("0123456789")[0] in "YAQMW"
        if in_long_periods or form in ("yyyy", "yyyymm"):
            return cls._of_counts(form, labels)
        offset = frequency_record(labels.freq) if form == "stamps" else None
        times = _microseconds(labels)
        if len(times) < _LEAST_LABELS:
            return cls(form, "local", offset=offset)
        day = 1
        if is_intraday(labels):
            instants = _microseconds(labels, utc=True)
            is_exact = offset is not None or np.ptp(np.diff(instants)) == 0
            jittered = None if is_exact else cls._of_jittered(form, times, instants)
            if jittered is not None:
                return jittered
            unit, grid = _intraday_grid(times, instants)
        else:
            unit, grid, day = _grid_of_dates(times // DAY)
        is_irregular = grid is None and offset is None
        if is_irregular and form == "stamps" and len(labels) >= _LEAST_TO_INFER and labels.is_unique:
            offset = frequency_record(pd.DatetimeIndex(labels[-_MOST_TO_INFER:], freq="infer").freq)
        return cls(form, unit, grid, day, offset)

    @classmethod
    def _of_jittered(cls, form: str, times: Ints, instants: Ints) -> "Calendar | None":
        """The calendar of local and UTC times that are a little early or late for a schedule, if they are."""
        schedule = schedule_of(times)
        if schedule is None:
            return None
        intended = schedule.snapped(times)
        if schedule.cycle < DAY:
            # Steps that are even in UTC only seem to miss a local schedule, once the clocks change.
            if even_grid(instants) is not None and not (np.diff(instants) % schedule.cycle).any():
                return None
            unit, grid = _intraday_grid(intended, instants + intended - times)
            return None if grid is None else cls(form, unit, grid)
        early = _EARLY_FOR_MIDNIGHT if schedule.slots[0] == 0 else 0
        days = (times + early) // DAY
        if np.diff(days).min() < 1:
            return None
        unit, grid, day = _grid_of_dates(days)
        return None if grid is None else cls(form, unit, grid, day, early=early)

    @classmethod
    def _of_counts(cls, form: str, labels: Any) -> "Calendar":
        """The calendar of years, of months as yyyymm, or of periods of a week or more."""
        counts = cls(form)._times(labels)
        step = labels.freq.n if form == "periods" else 1
        too_few = len(counts) < _LEAST_LABELS
        grid = None if too_few else even_grid(counts)
        if grid is None and (too_few or np.diff(counts).min() == step):
            grid = Grid(step, counts[-1:] % step)
        return cls(form, "count", grid)

    def _times(self, labels: Any) -> Ints:
        """Labels as whole numbers of the calendar's unit."""
        if self.unit == "count":
            numbers = labels.asi8 if self.form == "periods" else labels.to_numpy(np.int64)
            return numbers // 100 * 12 + numbers % 100 - 1 if self.form == "yyyymm" else numbers
        times = _microseconds(labels, utc=self.unit == "utc")
        if self.unit in ("utc", "local"):
            return times
        days = (times + self.early) // DAY
        return days if self.unit == "day" else _months(days)

    def _intended(self, times: Ints) -> Ints:
        """Times in the calendar's unit, with those that are a little early or late moved to their slots."""
        is_in_microseconds = self.unit in ("utc", "local")
        return self.grid.snapped(times) if self.grid is not None and is_in_microseconds else times

    @property
    def tolerance(self) -> Any:
        """How far a stamp may be from the one expected, as a Timedelta."""
        return pd.Timedelta(seconds=int(JITTER * min(self.seconds or DAY_SECONDS, DAY_SECONDS)))

    def _labels(self, times: Ints, like: Any) -> Any:
        """The inverse of `_times`: labels in the form, zone and time of day of `like`."""
        if self.unit == "count" and self.form == "periods":
            return pd.PeriodIndex.from_ordinals(times, freq=like.freq, name=like.name)
        if self.unit == "count":
            numbers = times // 12 * 100 + times % 12 + 1 if self.form == "yyyymm" else times
            return pd.Index(numbers, name=like.name)
        if self.unit in ("day", "month"):
            days = times if self.unit == "day" else _days_in(times, self.day)
            times_of_day = np.sort((_microseconds(like[-_LABELS_FOR_TIME_OF_DAY:]) + self.early) % DAY) - self.early
            times = days * DAY + times_of_day[len(times_of_day) // 2]
        stamps = pd.DatetimeIndex(times.view("M8[us]"), name=like.name)
        if self.form == "periods":
            return stamps.to_period(like.freq)
        if self.form != "stamps":
            return stamps.strftime("%Y%m%d").astype(int)
        if like.tz is not None and self.unit == "utc":
            stamps = stamps.tz_localize("UTC").tz_convert(like.tz)
        elif like.tz is not None:
            stamps = stamps.tz_localize(like.tz, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")
        return stamps.as_unit(like.unit)

    def following(self, recent: Any, n: int, skip: int = 0) -> Any:
        """n labels after `recent` and `skip` more, or None if they cannot be told."""
        if self.form is None and recent.dtype.kind in "iu":
            return _following_numbers(recent, n, skip)
        # Otherwise pandas' frequency knows more than the grid: holidays, or the rule for the day of the month.
        grid_suffices = self.grid is not None and self.grid.always_open and self.unit != "month"
        if self.offset is not None and not grid_suffices:
            with suppress(Exception):  # A local time that does not exist; each zone library has its own error.
                freq = frequency_from(self.offset)
                dates = pd.date_range(
                    recent[-1] + freq, periods=skip + n, freq=freq, name=recent.name, unit=recent.unit
                )
                return dates[skip:]
        if self.grid is not None:
            first = self.grid.after(self._intended(self._times(recent[-1:]))[0]) + skip
            return self._labels(self.grid.times(first + np.arange(n)), recent)
        if self.form == "periods":
            return pd.period_range(recent[-1] + skip + 1, periods=n, name=recent.name)
        return None

    @property
    def is_certain(self) -> bool:
        """Whether it has no closed times, among which holidays could hide."""
        return self.grid is not None and self.grid.always_open and not self.grid.slack

    @property
    def is_regular(self) -> bool:
        """Whether the next time is known beforehand."""
        return self.grid is not None or self.offset is not None

    @property
    def per_day(self) -> int:
        """The most steps in a day."""
        return max(1, int(DAY_SECONDS // (self.seconds or DAY_SECONDS)))

    def is_sure_after(self, recent: Any) -> bool:
        """Whether the next labels are more than a guess that holidays could spoil."""
        if self.grid is None or self.grid.always_open or self.offset is not None:
            return True
        times = self._intended(self._times(recent))
        return not self.grid.skipped(times[:-1], times[1:]).any()

    def gaps(self, labels: Any, before: Any = None) -> Gaps:
        """The rows absent among `labels`, and between them and the last of `before`."""
        grid = self.grid
        if grid is None or not len(labels):
            return Gaps()
        has_own_frequency = before is None and self.offset is not None and labels.freq is not None
        if has_own_frequency:
            return Gaps()
        times = self._times(labels)
        time_before = times[:1] if before is None else self._times(before[-1:])
        earlier = np.concatenate((time_before, times[:-1]))
        counts = grid.skipped(earlier, times)
        if counts.any() and self.unit in ("utc", "local"):
            # A stamp that is early or late seems to leave its own slot empty.
            rows = np.flatnonzero(counts)
            times = times.copy()
            times[rows] = grid.snapped(times[rows])
            earlier[rows] = grid.snapped(earlier[rows])
            counts[rows] = grid.skipped(earlier[rows], times[rows])
        if not counts.any():
            return Gaps()

        if grid.always_open:
            lengths = counts
            is_long = counts > _LONG_HOLE
            is_long[0] |= counts[0] > 1
        else:
            days = self._open_days_skipped(grid, earlier, times)
            counts = np.where(self._inside_a_session(grid, earlier, times, counts), counts, 0)
            lengths = np.maximum(days, counts)
            is_long = (days > _HOLIDAYS) | (counts > _LONG_HOLE)
            is_long[0] |= days[0] > _HOLIDAYS_AT_UPDATE
        note = ""
        if is_long.any():
            note = _long_hole_note(labels, before, int(np.argmax(np.where(is_long, lengths, 0))))

        counts = np.minimum(counts, _LONGEST_FILLED)
        if not counts.any() or counts.sum() > _MOST_ABSENT_PER_ROW * len(labels) + _LONGEST_FILLED:
            return Gaps(note=note)
        # The absent rows take the slots just before each given one.
        given_slots = grid.at_or_after(times - grid.slack)
        absent_slots = np.repeat(given_slots - counts.cumsum(), counts) + np.arange(counts.sum())
        return Gaps(counts, self._labels(grid.times(absent_slots), labels), note)

    def _open_days_skipped(self, grid: Grid, earlier: Ints, later: Ints) -> Ints:
        """The number of whole working days between each pair of times."""
        day = 1 if self.unit == "day" else DAY
        open_days = Grid(7, np.unique(grid.slots // day))
        return open_days.skipped(earlier // day, later // day)

    def _inside_a_session(self, grid: Grid, earlier: Ints, later: Ints, counts: Ints) -> Bools:
        """Whether the `counts` empty slots between each pair of times are missing bars.

        Absent days are holidays, and bars absent from either end of a day are closed hours.
        """
        if self.unit == "day":
            return np.zeros(len(counts), bool)
        same_day = earlier // DAY == later // DAY
        open_over_midnight = later - earlier <= np.minimum((counts + 1) * grid.step, _NIGHT_GAP)
        return same_day | open_over_midnight

    @property
    def has_clock(self) -> bool:
        return self.form in ("stamps", "periods", "yyyymmdd")

    def clock(self, labels: Any) -> Ints:
        """Local time in seconds, at which each label was meant to be."""
        local = _microseconds(labels)
        if self.early:
            return (local + self.early) // DAY * DAY_SECONDS
        if self.grid is not None and self.unit in ("utc", "local"):
            times = self._times(labels)
            local = local + self.grid.snapped(times) - times
        return local // SECOND

    @property
    def seconds(self) -> float | None:
        """The length of a step, where that is in days or less."""
        if self.grid is None or self.unit in ("count", "month"):
            return None
        return float(self.grid.step) * (DAY_SECONDS if self.unit == "day" else 1e-6)


ROWS = Calendar(None)
