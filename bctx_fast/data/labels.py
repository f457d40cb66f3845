"""pandas indexes: which of them are times, and whether those are in order."""

from typing import Any

import numpy as np

from bctx_fast.reading.date_spellings import ORDERS, is_date
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_dated, is_intraday, show

_YEARS = range(1600, 2201)


def time_form(index: Any) -> str | None:
    """How these labels tell the time: "stamps", "periods", "yyyy", "yyyymm" or "yyyymmdd". Row numbers do not."""
    if index is None or not len(index):
        return None
    if index.dtype.kind not in "iu":
        return None if not is_dated(index) else "stamps" if index.dtype.kind == "M" else "periods"
    for form, unit in (("yyyy", 1), ("yyyymm", 100), ("yyyymmdd", 10_000)):
        if not index.hasnans and int(index[0]) // unit in _YEARS:
            numbers = index.to_numpy(np.int64)
            if int(numbers.min()) // unit in _YEARS and int(numbers.max()) // unit in _YEARS and _valid(numbers, unit):
                return form
    return None


def _valid(numbers: Any, unit: int) -> bool:
    if unit == 10_000:
        return not pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce").hasnans
    return unit == 1 or bool(((numbers - 1) % 100 < 12).all())


def is_panel(index: Any) -> bool:
    """Whether this is an index of (series, time)."""
    if index.nlevels != 2:
        return False
    times = index.levels[1]
    if list(index.names) == ["unique_id", "ds"] or time_form(times):
        return True
    return times.dtype.kind not in "iuf" and is_dated(_as_dates(times, quiet=True))


def as_times(index: Any) -> Any:
    """The index, as dates if it holds them in another form."""
    if index.nlevels > 1:
        if not is_panel(index):
            return index
        if (count := len(index.unique(0))) > 1:
            raise InputError(f"The index holds {count:,} series. Use fit_many, or choose one with y.loc[name].")
        index = index.droplevel(0)
    return _as_dates(index) if len(index) and index.dtype.kind not in "iufmM" and not is_dated(index) else index


def checked_index(index: Any) -> Any:
    """`as_times`, with any times checked to be in order."""
    index = as_times(index)
    if not time_form(index):
        return index
    if index.hasnans:
        raise InputError(f"The date at position {index.isna().argmax()} is missing. Drop that row or date it.")
    if not index.is_monotonic_increasing:
        at = int(np.argmax(index[1:] < index[:-1])) + 1
        raise InputError(
            f"Dates are out of order at position {at}: {show(index[at])} follows {show(index[at - 1])}. "
            "Sort the series with y.sort_index()."
        )
    if not index.is_unique and not is_intraday(index):
        at = int(index.duplicated().argmax())
        raise InputError(
            f"The day {show(index[at])} is repeated at position {at}. "
            "Keep one value for each, with y[~y.index.duplicated(keep='last')]."
        )
    return index


def _as_dates(index: Any, quiet: bool = False) -> Any:
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    kind = index.inferred_type
    if kind == "period":
        return pd.PeriodIndex(index)
    if kind in ("date", "datetime", "datetime64") or (kind == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()):
        for utc in (False, True):
            try:
                return pd.DatetimeIndex(pd.to_datetime(index, utc=utc, format="ISO8601"), name=index.name)
            except ValueError:  # Mixed offsets need UTC; anything else stays as labels.
                continue
    if kind == "string" and not index.hasnans and is_date(index[0].strip()) and is_date(index[-1].strip()):
        return _spelt_dates(index, quiet)
    return index


def _spelt_dates(index: Any, quiet: bool) -> Any:
    """Dates as people write them. Where day and month may be swapped, the reading that makes them regular wins."""
    import pyarrow as pa

    from bctx_fast.reading.date_columns import parse_dates

    cells, found = pa.array([text.strip() for text in index], pa.string()), list[Any]()
    for order in ORDERS:
        stamps = parse_dates(cells, order, None).stamps
        if not stamps.hasnans and not any(stamps.equals(other) for other in found):
            found.append(stamps)
    ordered = [each for each in found if each.is_monotonic_increasing or each.is_monotonic_decreasing] or found[:1]
    if len(ordered) > 1:
        ordered = [each for each in ordered if np.ptp(np.diff(each.to_numpy())) <= np.timedelta64(4, "D")] or ordered
    if len(ordered) == 1 or (ordered and ordered[0][0] > ordered[0][-1]):
        return ordered[0].rename(index.name)
    if not quiet:
        warn(
            f"Labels such as {index[0]!r} look like dates, but cannot be read in just one way, so the rows are taken "
            "as they stand. Convert them with pd.to_datetime(y.index, format=...)."
        )
    return index


def comparable(label: Any, index: Any) -> Any:
    """A date given by the user, in the terms of `index`."""
    try:
        if isinstance(index, pd.PeriodIndex):
            return pd.Period(label, index.freq)
        stamp = pd.Timestamp(label)
    except (ValueError, TypeError):
        raise InputError(f"{label!r} is not a date. Write it as YYYY-MM-DD.") from None
    return stamp.tz_localize(index.tz) if stamp.tz is None or index.tz is None else stamp
