"""pandas indexes: checking their order, and continuing them. Imported only when a series has one."""

from typing import Any

import numpy as np
import pandas as pd


def is_dated(index: Any) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def checked_index(index: Any) -> Any:
    """The index, as dates if it holds them in another form. Dates must be in order."""
    if not is_dated(index) and len(index) and index.dtype.kind not in "iuf":
        index = _as_dates(index)
    if not is_dated(index):
        return index
    if index.hasnans:
        raise ValueError(f"The date at position {index.isna().argmax()} is missing. Drop that row or date it.")
    if not index.is_monotonic_increasing:
        at = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(
            f"Dates are out of order at position {at}: {show(index[at])} follows {show(index[at - 1])}. "
            "Sort the series with y.sort_index()."
        )
    if not index.is_unique and not is_intraday(index):
        at = int(index.duplicated().argmax())
        raise ValueError(
            f"The day {show(index[at])} is repeated at position {at}. "
            "Keep one value for each, with y[~y.index.duplicated(keep='last')]."
        )
    return index


def _as_dates(index: Any) -> Any:
    kind = index.inferred_type
    if kind in ("date", "datetime", "datetime64") or (kind == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()):
        for utc in (False, True):
            try:
                return pd.DatetimeIndex(pd.to_datetime(index, utc=utc, format="ISO8601"), name=index.name)
            except ValueError:  # Mixed offsets need UTC; anything else stays as labels.
                continue
    return index


def is_intraday(index: Any) -> bool:
    """Whether these are times within days. Daily data has one time of day, midnight or not."""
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


def continued(recent: Any, n: int, guess: bool) -> Any:
    """The n labels after `recent`, or None. With `guess`, trading days continue as weekdays."""
    if isinstance(recent, pd.PeriodIndex):
        return pd.period_range(recent[-1] + 1, periods=n, name=recent.name)
    if recent.dtype.kind in "iu":
        steps = np.unique(np.diff(recent.to_numpy().astype(np.int64)))
        step = int(steps[0]) if len(steps) == 1 and steps[0] > 0 else 1
        return pd.RangeIndex(int(recent[-1]) + step, int(recent[-1]) + step * (n + 1), step, name=recent.name)
    if not isinstance(recent, pd.DatetimeIndex):
        return None
    freq = recent.freq or (
        pd.DatetimeIndex(recent, freq="infer").freq if len(recent) > 5 and recent.is_unique else None
    )
    if freq is None and guess and len(recent) > 1 and not is_intraday(recent):
        days = recent.tz_localize(None).normalize()
        if (days[1:] - days[:-1]).min() == pd.Timedelta(days=1):
            freq = "B" if (recent.day_of_week < 5).all() else "D"
    if freq is None:
        return None
    return pd.date_range(recent[-1], periods=n + 1, freq=freq, name=recent.name, unit=recent.unit)[1:]


def comparable(label: Any, index: Any) -> Any:
    """A date given by the user, in the terms of `index`."""
    try:
        if isinstance(index, pd.PeriodIndex):
            return pd.Period(label, index.freq)
        stamp = pd.Timestamp(label)
    except (ValueError, TypeError):
        raise ValueError(f"{label!r} is not a date. Write it as YYYY-MM-DD.") from None
    return stamp.tz_localize(index.tz) if stamp.tz is None or index.tz is None else stamp
