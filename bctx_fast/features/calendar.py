"""One calendar, inferred from the index: it labels forecasts, and finds the gaps."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import time_form
from bctx_fast.features.grids import DAY, Grid, daily_grid, even_grid, session_grid
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import Part
from bctx_fast.utils.times import frequency_from, frequency_record, is_intraday, show
from bctx_fast.utils.types import Ints, State

_SAMPLE = 30_000
_MONTH_END, _FIRST_WEEKDAY, _LAST_WEEKDAY = 31, 0, 32
# A hole of more steps than this is cut to it. By then no model remembers what came before.
_LONGEST_FILLED = 10_080
_LONG_HOLE = 24
# Working days that may pass for holidays: inside a series, and before an update.
_HOLIDAYS, _HOLIDAYS_AT_UPDATE = 7, 4
_NIGHT_GAP = 6 * 3600 * 10**6


class Gaps(NamedTuple):
    """How many absent rows come before each given one, their labels, and a note on any long hole."""

    counts: Ints | None = None
    labels: Any = None
    note: str = ""


def _microseconds(labels: Any, utc: bool = False) -> Ints:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif labels.dtype.kind in "iu":
        labels = pd.to_datetime(labels.astype(str), format="%Y%m%d")
    if labels.tz is not None:
        labels = labels.tz_convert(None) if utc else labels.tz_localize(None)
    return labels.to_numpy().astype("M8[us]", copy=False).view(np.int64)


def _months(days: Ints) -> Ints:
    return days.astype("M8[D]").astype("M8[M]").view(np.int64)


def _days_in(months: Ints, day: int) -> Ints:
    first, after = (each.astype("M8[M]").astype("M8[D]") for each in (months, months + 1))
    if day == _FIRST_WEEKDAY:
        return np.busday_offset(first, 0, "forward").view(np.int64)
    if day == _LAST_WEEKDAY:
        return np.busday_offset(after - 1, 0, "backward").view(np.int64)
    return np.minimum(first + (day - 1), after - 1).view(np.int64)


class Calendar(Part):
    """`form` is that of `time_form`. The grid counts in `unit`; without one, the times are irregular.

    Units: "count" (years, months as yyyymm, or periods), "month", "day", and microseconds "utc" or "local".
    `day` is the day of the month. `offset` is the index's own pandas frequency, which may know holidays.
    """

    kind = "calendar"

    def __init__(
        self, form: str | None, unit: str = "count", grid: Grid | None = None, day: int = 1, offset: Any = None
    ) -> None:
        self.form, self.unit, self.grid, self.day, self.offset = form, unit, grid and Grid(*grid), day, offset

    def to_state(self) -> State:
        grid = self.grid and tuple(self.grid)
        return {"form": self.form, "unit": self.unit, "grid": grid, "day": self.day, "offset": self.offset}

    @classmethod
    def of(cls, labels: Any) -> "Calendar":
        if (form := time_form(labels)) is None:
            return ROWS
        labels = labels[-_SAMPLE:].dropna()
        offset = frequency_record(labels.freq) if form == "stamps" else None
        if form in ("yyyy", "yyyymm") or (form == "periods" and labels.freqstr.lstrip("0123456789")[0] in "YAQMW"):
            counts = cls(form)._times(labels)
            step = labels.freq.n if form == "periods" else 1
            grid = even_grid(counts) if len(counts) > 2 else None
            if grid is None and (len(counts) < 3 or np.diff(counts).min() == step):
                grid = Grid(step, counts[-1:] % step)
            return cls(form, "count", grid)
        times = _microseconds(labels)
        if len(times) < 3:
            return cls(form, "local", offset=offset)
        found = cls._within_days(labels, times) if is_intraday(labels) else cls._by_days(times // DAY)
        if found[1] is None and offset is None and form == "stamps" and len(labels) > 5 and labels.is_unique:
            offset = frequency_record(pd.DatetimeIndex(labels[-64:], freq="infer").freq)
        return cls(form, *found, offset=offset)

    @staticmethod
    def _within_days(labels: Any, times: Ints) -> tuple[str, Grid | None, int]:
        instants = _microseconds(labels, utc=True)
        # A clock that goes back repeats an hour; ticks repeat many times.
        if np.sum(np.diff(instants) == 0) > max(1 + len(times) // 4000, min(12, len(times) // 20)):
            return "local", None, 1
        if grid := session_grid(times):
            return "local", grid, 1
        if grid := even_grid(instants):
            return "utc", grid, 1
        return "local", even_grid(times), 1

    @staticmethod
    def _by_days(days: Ints) -> tuple[str, Grid | None, int]:
        steps, months = np.diff(days), _months(days)
        in_weeks = (steps == steps[0]).all() and steps[0] % 7 == 0
        if steps.min() >= 20 and not in_weeks and np.diff(months).min() > 0 and (grid := even_grid(months)):
            usual = int(np.bincount(days - _days_in(months, 1) + 1).argmax())
            rules = (_MONTH_END, usual, _LAST_WEEKDAY, _FIRST_WEEKDAY)
            return "month", grid, max(rules, key=lambda day: np.sum(_days_in(months, day) == days))
        grid = daily_grid(days)
        if grid is None and steps.min() == 1:
            # Sparse trading: the next weekday is the best guess, and no day counts as a gap.
            weekdays = np.union1d([0, 1, 4, 5, 6], days % 7)
            grid = Grid(7, weekdays)
        return "day", grid, 1

    def _times(self, labels: Any) -> Ints:
        if self.unit == "count":
            numbers = labels.asi8 if self.form == "periods" else labels.to_numpy(np.int64)
            return numbers // 100 * 12 + numbers % 100 - 1 if self.form == "yyyymm" else numbers
        times = _microseconds(labels, self.unit == "utc")
        return times if self.unit in ("utc", "local") else times // DAY if self.unit == "day" else _months(times // DAY)

    def _labels(self, times: Ints, like: Any) -> Any:
        """In the form, zone and time of day of `like`."""
        if self.unit == "count" and self.form == "periods":
            return pd.PeriodIndex.from_ordinals(times, freq=like.freq, name=like.name)
        if self.unit == "count":
            return pd.Index(times // 12 * 100 + times % 12 + 1 if self.form == "yyyymm" else times, name=like.name)
        if self.unit in ("day", "month"):
            days = times if self.unit == "day" else _days_in(times, self.day)
            times = days * DAY + np.sort(hours := _microseconds(like[-5:]) % DAY)[len(hours) // 2]
        stamps = pd.DatetimeIndex(times.view("M8[us]"), name=like.name)
        if self.form != "stamps":
            return stamps.to_period(like.freq) if self.form == "periods" else stamps.strftime("%Y%m%d").astype(int)
        if like.tz is not None and self.unit == "utc":
            stamps = stamps.tz_localize("UTC").tz_convert(like.tz)
        elif like.tz is not None:
            stamps = stamps.tz_localize(like.tz, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")
        return stamps.as_unit(like.unit)

    def following(self, recent: Any, n: int, skip: int = 0) -> Any:
        """n labels after `recent` and `skip` more, or None if they cannot be told."""
        if self.form is None and recent.dtype.kind in "iu":
            steps = np.unique(np.diff(recent.to_numpy().astype(np.int64)))
            step = int(steps[0]) if len(steps) == 1 and steps[0] > 0 else 1
            first = int(recent[-1]) + step * (skip + 1)
            return pd.RangeIndex(first, first + step * n, step, name=recent.name)
        if self.offset is not None and (self.grid is None or not self.grid.always_open or self.unit == "month"):
            with suppress(Exception):  # A local time that does not exist; each zone library has its own error.
                freq, options = frequency_from(self.offset), {"name": recent.name, "unit": recent.unit}
                return pd.date_range(recent[-1] + freq, periods=skip + n, freq=freq, **options)[skip:]
        if self.grid is not None:
            first = self.grid.after(self._times(recent[-1:])[0]) + skip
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
        return max(1, int(86_400 // (self.seconds or 86_400)))

    def is_sure_after(self, recent: Any) -> bool:
        """Whether the next labels are more than a guess that holidays could spoil."""
        if self.grid is None or self.grid.always_open or self.offset is not None:
            return True
        times = self._times(recent)
        return not self.grid.skipped(times[:-1], times[1:]).any()

    def gaps(self, labels: Any, before: Any = None) -> Gaps:
        """The rows absent among `labels`, and between them and the last of `before`."""
        grid = self.grid
        if grid is None or not len(labels) or (before is None and self.offset is not None and labels.freq is not None):
            return Gaps()
        times = self._times(labels)
        earlier = np.concatenate((times[:1] if before is None else self._times(before[-1:]), times[:-1]))
        counts = grid.skipped(earlier, times)
        if not counts.any():
            return Gaps()
        if grid.always_open:
            lengths, long = counts, counts > _LONG_HOLE
            long[0] |= counts[0] > 1
        else:
            unit = 1 if self.unit == "day" else DAY
            open_days = Grid(7, np.unique(grid.slots // unit))
            lengths = open_days.skipped(earlier // unit, times // unit)
            long = lengths > _HOLIDAYS
            long[0] |= lengths[0] > _HOLIDAYS_AT_UPDATE
            counts = counts * self._inside_a_session(earlier, times, counts)
            long |= counts > _LONG_HOLE
            lengths = np.maximum(lengths, counts)
        note = ""
        if long.any():
            at = int(np.argmax(lengths * long))
            start = show(labels[at - 1] if at else before[-1])
            note = (
                f"{'The series has a long hole' if at else 'The update skips a stretch'} from {start} to "
                f"{show(labels[at])}."
            )
        counts = np.minimum(counts, _LONGEST_FILLED)
        if not counts.any() or counts.sum() > 10 * len(labels) + _LONGEST_FILLED:
            return Gaps(note=note)
        ends = np.repeat(grid.at_or_after(times - grid.slack) - counts.cumsum(), counts)
        return Gaps(counts, self._labels(grid.times(ends + np.arange(len(ends))), labels), note)

    def _inside_a_session(self, earlier: Ints, later: Ints, counts: Ints) -> Any:
        """Absent days are holidays, and bars absent from either end of a day are closed hours."""
        if self.unit == "day" or self.grid is None:
            return False
        step = np.diff(self.grid.slots).min()
        return (earlier // DAY == later // DAY) | (later - earlier <= np.minimum((counts + 1) * step, _NIGHT_GAP))

    @property
    def has_clock(self) -> bool:
        return self.form in ("stamps", "periods", "yyyymmdd")

    def clock(self, labels: Any) -> Ints:
        """Local time, in seconds."""
        return _microseconds(labels) // 10**6

    @property
    def seconds(self) -> float | None:
        """The length of a step, where that is in days or less."""
        if self.grid is None or self.unit in ("count", "month"):
            return None
        step = self.grid.cycle if self.grid.always_open else np.diff(self.grid.slots).min()
        return float(step) * (86_400 if self.unit == "day" else 1e-6)


ROWS = Calendar(None)
