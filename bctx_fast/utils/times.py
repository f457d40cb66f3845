"""What reading and checking both ask of dates."""

from typing import Any

from bctx_fast.utils.lazy import pd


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
    return bool(((days[1:] == days[:-1]) & (times[1:] != times[:-1])).any() or times.nunique() > 2)


def show(label: Any) -> str:
    midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if midnight else label)


def frequency_record(freq: Any) -> Any:
    """A pandas frequency as plain values. Holidays, opening hours and a DateOffset's fields are not in their names."""
    if freq is None:
        return None
    if type(freq) is pd.DateOffset:
        return {"offset": {"n": freq.n, **freq.kwds}} if all(isinstance(v, int) for v in freq.kwds.values()) else None
    fields: dict[str, Any] = {"n": freq.n}
    if type(freq).__name__.startswith("Custom"):
        fields |= {"weekmask": freq.weekmask, "holidays": list(map(str, freq.holidays))}
    if isinstance(freq, pd.offsets.BusinessHour):
        fields |= {end: [time.strftime("%H:%M") for time in getattr(freq, end)] for end in ("start", "end")}
    return {"business": type(freq).__name__, "fields": fields} if len(fields) > 1 else freq.freqstr


def frequency_from(record: Any) -> Any:
    if not isinstance(record, dict):
        return pd.tseries.frequencies.to_offset(record)
    if "offset" in record:
        return pd.DateOffset(**record["offset"])
    if "Business" not in record["business"]:
        raise TypeError("its calendar is unknown")
    return getattr(pd.offsets, record["business"])(**record["fields"])
