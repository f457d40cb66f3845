"""Origins by the clock: one in each period of time, whatever rows the series lacks."""

import re
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import time_form
from bctx_fast.evaluation.start import as_stamps, written_time
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import is_intraday, show
from bctx_fast.utils.types import Ints

# Times are counted in microseconds.
_HOUR = 3_600_000_000
_DAY = 24 * _HOUR
# Labels that are at least this far apart are of months or longer.
_SHORTEST_MONTH = 20 * _DAY
# pandas ties these units to Sundays and to month ends. Here they count from the start of the test.
_OWN_UNITS = {"W": ("days", 7), "M": ("months", 1), "Q": ("months", 3), "Y": ("months", 12)}
_OTHER_SPELLINGS = {"d": "D", "w": "W", "H": "h", "T": "min", "S": "s"}
# Sessions follow another zone's daylight saving if two opening times, an hour apart, each have this share of the days.
_SHARE_OF_A_SEASON = 0.15


class Period(NamedTuple):
    """The time between origins. Just one field is set."""

    # A time that is no whole number of days.
    microseconds: int = 0
    days: int = 0
    months: int = 0
    # A pandas offset that names its own days, as "MS" and "W-FRI" do.
    offset: Any = None

    @classmethod
    def of(cls, every: Any) -> "Period":
        """From text such as "1D" or "30min", a time difference, or a pandas offset."""
        if isinstance(every, str) and (parts := re.fullmatch(r"\s*([1-9]\d{0,5})?\s*([A-Za-z]+)\s*", every)):
            count = int(parts[1] or 1)
            unit = _OTHER_SPELLINGS.get(parts[2], parts[2])
            if unit in _OWN_UNITS:
                field, size = _OWN_UNITS[unit]
                return cls(**{field: count * size})
            every = f"{count}{unit}"
        offset = _checked_offset(every)
        if isinstance(offset, pd.offsets.Day):
            return cls(days=offset.n)
        if not isinstance(offset, pd.offsets.Tick):
            return cls(offset=offset)
        microseconds = max(offset.nanos // 1000, 1)
        return cls(microseconds) if microseconds % _DAY else cls(days=microseconds // _DAY)

    def numbers(self, days: Ints, first_day: int) -> Ints:
        """The period that each day lies in, counted from that which starts on `first_day`. Days count from 1970."""
        if self.days:
            return (days - first_day) // self.days
        first = pd.Timestamp(np.datetime64(first_day, "D"))
        last = pd.Timestamp(np.datetime64(int(days.max()), "D"))
        if self.months:
            months = 12 * (last.year - first.year) + last.month - first.month
            starts = [first + pd.DateOffset(months=passed) for passed in range(0, months + 1, self.months)]
        else:
            starts = pd.date_range(first, last, freq=self.offset)
        return np.searchsorted(_local_times(pd.DatetimeIndex(starts)) // _DAY, days, side="right") - 1


def _checked_offset(every: Any) -> Any:
    try:
        offset = pd.tseries.frequencies.to_offset(pd.Timedelta(every) if isinstance(every, np.timedelta64) else every)
    except (ValueError, TypeError, OverflowError):
        offset = None
    if offset is None or offset.n < 1 or isinstance(offset, pd.offsets.BusinessHour):
        raise InputError(
            f"every must be a number of rows, or a time such as '30min', '1h', '1D', '1W' or '1M', not {every!r:.60}."
        )
    return offset


class Clock(NamedTuple):
    """A schedule of origins. `set_on` fixes its first time, which the other methods need."""

    # `every`, as the user wrote it.
    text: str
    period: Period
    test_start: Any
    # Whether a bar that is absent from a session may be an origin.
    keeps_absent_bars: bool = True
    # The first time, as local time in `zone`. With no zone, it is in that of the labels.
    first: int | None = None
    zone: tzinfo | None = None

    @classmethod
    def of(cls, every: Any, test_start: Any) -> "Clock":
        return cls(str(getattr(every, "freqstr", every)), Period.of(every), test_start)

    def set_on(self, labels: Any, start: int) -> "Clock":
        """The schedule that begins at `test_start` as it was written, or for a position at the label of row `start`."""
        if not time_form(labels):
            raise InputError(f"every is {self.text!r}, but the series has no dates. Give a number of rows.")
        stamps = as_stamps(labels)
        first = written_time(self.test_start, labels) or stamps[start]
        zone = None
        if first.tz is not None and stamps.tz is not None:
            # A fixed offset, such as -05:00, names an instant. Only a zone says how the clocks change.
            zone = stamps.tz if _is_fixed(first.tz) else first.tz
            first = first.tz_convert(zone)
        time = int(_local_times(pd.DatetimeIndex([first]))[0])
        if not is_intraday(stamps):
            # Daily stamps may carry an hour of closing, which moves with daylight saving.
            day = min(time, int(_local_times(stamps[start : start + 1])[0])) // _DAY
            is_monthly = self.period.months and np.diff(_local_times(stamps)).min() >= _SHORTEST_MONTH
            if is_monthly:
                # The day of the month moves too, as when each month has its last working day.
                day = int(_local_times(stamps[start : start + 1])[0]) // _DAY - stamps[start].day + 1
            return self._replace(first=day * _DAY)
        return self._replace(first=time, zone=zone)

    def _times(self, labels: Any) -> Ints:
        stamps = as_stamps(labels)
        return _local_times(stamps if self.zone is None or stamps.tz is None else stamps.tz_convert(self.zone))

    def slots(self, labels: Any) -> Ints:
        """For each label, how many times the schedule has come round since its first. They never decrease.

        A schedule in days or more comes round at its time of day on every day, and `origins` picks among those.
        """
        assert self.first is not None
        length = self.period.microseconds or _DAY
        times = self._times(labels)
        stamps = as_stamps(labels)
        if stamps.tz is not None and _HOUR % length == 0:
            # The hour that is repeated when the clocks go back has origins of its own.
            instants = _local_times(stamps.tz_convert("UTC"))
            at_first = int(np.argmax(times >= self.first))
            times = instants + (times - instants)[at_first]
        return np.maximum.accumulate((times - self.first) // length)

    def origins(self, labels: Any, start: int) -> Ints:
        """The rows from `start` on that are the first at or after a time of the schedule."""
        assert self.first is not None
        test_labels = labels[start:]
        if not len(test_labels):
            return np.zeros(0, np.int64)
        slots = self.slots(test_labels)
        rows = _firsts(slots)
        if self.period.microseconds:
            return start + rows

        first_day, time_of_day = divmod(self.first, _DAY)
        days = first_day + slots[rows]
        times = self._times(test_labels[rows])
        is_open = (times // _DAY == days) | (times < days * _DAY + time_of_day + _HOUR)
        # A half day that closes before the time has no origin. A time that is after the close on most days is meant
        # to forecast the next session.
        if 2 * is_open.sum() > len(rows):
            rows = rows[is_open]
            days = days[is_open]
        if len(rows):
            rows = rows[_firsts(self.period.numbers(days, first_day))]
        return start + rows

    def note(self, labels: Any) -> str | None:
        """A warning, if the sessions follow a daylight saving that the schedule's zone does not have."""
        assert self.first is not None
        is_at_midnight = self.first % _DAY == 0
        zone_is_fixed = self.zone is None or _is_fixed(self.zone)
        if self.period.microseconds or is_at_midnight or not zone_is_fixed:
            return None
        times = self._times(labels)
        opening_times = times[_firsts(times // _DAY - times[0] // _DAY)] % _DAY
        distinct, counts = np.unique(opening_times, return_counts=True)
        usual = distinct[counts >= max(_SHARE_OF_A_SEASON * len(opening_times), 2)]
        if not np.isin(usual + _HOUR, usual).any():
            return None
        example = f"{show(pd.Timestamp(self.first, unit='us').normalize())} 11:00 America/New_York"
        return (
            "The sessions move by an hour, as with daylight saving, but the origins keep to a clock that does not. "
            f"Give the labels a time zone, and test_start the market's own, as in {example!r}."
        )


def _is_fixed(zone: tzinfo) -> bool:
    return zone.utcoffset(None) is not None


def _local_times(stamps: "pd.DatetimeIndex") -> Ints:
    """Microseconds since 1970, by the local clock."""
    return stamps.tz_localize(None).to_numpy().astype("M8[us]").view(np.int64)


def _firsts(numbers: Ints) -> Ints:
    """The first place of each number that is 0 or more, among numbers that never decrease."""
    return np.flatnonzero(np.diff(np.maximum(numbers, -1), prepend=-1) > 0)
