"""Tests on an index of dates, and the saved form of its frequency."""

import datetime
from typing import Any

from bctx_fast.utils.lazy import pd

# Daily data may have two times of day, as when a market's close moves with daylight saving.
_MOST_DAILY_TIMES = 2


def is_dated(index: Any) -> bool:
    return index is not None and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_intraday(index: Any) -> bool:
    """Whether these are times within days. Daily data has one time of day, midnight or not."""
    if not is_dated(index):
        return False
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    local = index.tz_localize(None)
    days = local.normalize()
    times = local - days
    if days[0] == days[-1]:
        return bool(times[-1] > pd.Timedelta(0))
    later_on_same_day = (days[1:] == days[:-1]) & (times[1:] != times[:-1])
    return bool(later_on_same_day.any() or times.nunique() > _MOST_DAILY_TIMES)


def show(label: Any) -> str:
    """A row's label for a message: a time at midnight is shown as its date."""
    midnight = isinstance(label, pd.Timestamp) and label.time() == datetime.time()
    return str(label.date() if midnight else label)


def frequency_record(freq: Any) -> Any:
    """A pandas frequency as plain values, or None if it cannot be saved.

    Most are saved by name. A name leaves out holidays, opening hours and a DateOffset's fields, so those get a dict.
    """
    if freq is None:
        return None
    if type(freq) is pd.DateOffset:
        is_plain = all(isinstance(value, int) for value in freq.kwds.values())
        return {"offset": {"n": freq.n, **freq.kwds}} if is_plain else None
    fields: dict[str, Any] = {}
    if type(freq).__name__.startswith("Custom"):
        fields["weekmask"] = freq.weekmask
        fields["holidays"] = [str(day) for day in freq.holidays]
    if isinstance(freq, pd.offsets.BusinessHour):
        fields["start"] = [time.strftime("%H:%M") for time in freq.start]
        fields["end"] = [time.strftime("%H:%M") for time in freq.end]
    if not fields:
        return freq.freqstr
    return {"business": type(freq).__name__, "fields": {"n": freq.n, **fields}}


def frequency_from(record: Any) -> Any:
    """The inverse of `frequency_record`."""
    if not isinstance(record, dict):
        return pd.tseries.frequencies.to_offset(record)
    if "offset" in record:
        return pd.DateOffset(**record["offset"])
    if "Business" not in record["business"]:
        raise TypeError("its calendar is unknown")
    return getattr(pd.offsets, record["business"])(**record["fields"])
