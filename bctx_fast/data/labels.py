"""pandas indexes: which of them are times, and whether those are in order."""

from __future__ import annotations

from typing import Any

import numpy as np

from bctx_fast.reading.date_spellings import ORDERS, is_date, names_part_of_time
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_dated, is_intraday, show
from bctx_fast.utils.types import Ints

_YEARS = range(1600, 2201)
# Dates written as whole numbers, and the divisor that leaves the year.
_DIGIT_FORMS = {"yyyy": 1, "yyyymm": 100, "yyyymmdd": 10_000}
_PANEL_LEVELS = ["unique_id", "ds"]
# Whole numbers from here up are no row numbers. As Unix seconds, this is in 1973.
_LEAST_UNIX_COUNT = 10**8
# Steps count as regular if they differ by no more than this, which allows for months and long weekends.
_REGULAR_SPREAD = np.timedelta64(4, "D")


def time_form(index: pd.Index | None) -> str | None:
    """How these labels tell the time: "stamps", "periods", "yyyy", "yyyymm" or "yyyymmdd". Row numbers do not."""
    if index is None or not len(index):
        return None
    if index.dtype.kind in "iu":
        return _digit_form(index)
    if not is_dated(index):
        return None
    return "stamps" if index.dtype.kind == "M" else "periods"


def _digit_form(index: pd.Index) -> str | None:
    if index.hasnans:
        return None
    first = int(index[0])
    for form, divisor in _DIGIT_FORMS.items():
        if first // divisor in _YEARS and _are_dates(index.to_numpy(np.int64), form):
            return form
    return None


def _are_dates(numbers: Ints, form: str) -> bool:
    divisor = _DIGIT_FORMS[form]
    if int(numbers.min()) // divisor not in _YEARS or int(numbers.max()) // divisor not in _YEARS:
        return False
    if form == "yyyymmdd":
        return not pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce").hasnans
    if form == "yyyymm":
        months = numbers % 100
        return bool(((months >= 1) & (months <= 12)).all())
    return True


def counts_time(index: pd.Index) -> bool:
    """Whether these numbers seem to tell the time, though they give no calendar: Unix counts or decimal years."""
    if not len(index) or index.dtype.kind not in "iuf" or index.hasnans:
        return False
    lower, upper = sorted((index[0], index[-1]))
    if index.dtype.kind == "f" and _YEARS.start <= lower and upper < _YEARS.stop:
        return True
    return bool(lower >= _LEAST_UNIX_COUNT)


def is_panel(index: pd.Index) -> bool:
    """Whether this is an index of (series, time)."""
    if index.nlevels != 2:
        return False
    return list(index.names) == _PANEL_LEVELS or time_form(_as_dates(index.levels[1], quiet=True)) is not None


def series_first(data: Any) -> Any:
    """A stacked pandas Series or frame, indexed by (series, time). Anything else is returned as it is.

    The time may be at any level. Where several levels name a series, its name is their tuple.
    """
    index = getattr(data, "index", None)
    if getattr(index, "nlevels", 1) == 1 or is_panel(index):
        return data
    time_level = _time_level(index)
    if time_level is None or _refining_levels(index, time_level):
        return data
    names = index.droplevel(time_level).to_flat_index()  # type: ignore[union-attr]
    times = index.get_level_values(time_level)  # type: ignore[union-attr]
    return data.set_axis(pd.MultiIndex.from_arrays([names, times], names=_PANEL_LEVELS))


def _time_level(index: pd.MultiIndex) -> int | None:
    """The level that holds dates, else years, else row numbers that repeat under several names."""
    if is_panel(index):
        return 1
    levels = [_as_dates(level, quiet=True) for level in index.levels]
    for holds_times in (is_dated, time_form):
        found = [number for number, level in enumerate(levels) if holds_times(level)]
        if found:
            return found[0]
    numeric = [number for number, level in enumerate(levels) if level.dtype.kind in "iuf"]
    if len(numeric) == 1 and not index.get_level_values(numeric[0]).is_unique:
        return numeric[0]
    return None


def _refining_levels(index: pd.MultiIndex, time_level: int) -> list[int]:
    """The levels that go on to tell the time, as months do after years and hours after days."""
    if is_panel(index):
        return []
    after_years = time_form(index.levels[time_level]) == "yyyy"

    def refines(level: pd.Index) -> bool:
        if names_part_of_time(str(level.name)) or level.inferred_type in ("time", "timedelta64"):
            return True
        return after_years and all(is_date(f"2000 {label}") for label in level)

    return [number for number, level in enumerate(index.levels) if number != time_level and refines(level)]


def _times_of_one_series(index: pd.MultiIndex) -> pd.Index:
    """The level of times, if it tells the time alone, and otherwise the whole index. Refuses several series."""
    time_level = _time_level(index)
    if time_level is None:
        _refuse_stacked_frame(index)
        return index
    refining = _refining_levels(index, time_level)
    naming = [number for number in range(index.nlevels) if number != time_level and number not in refining]
    count = len(index.droplevel([time_level, *refining]).unique()) if naming else 1
    if count > 1:
        choice = "y.loc[name]" if naming == [0] else f"y.xs(name, level={naming[0]})"
        raise InputError(f"The index holds {count:,} series. Use fit_many, or choose one with {choice}.")
    return index if refining else index.get_level_values(time_level)


def _refuse_stacked_frame(index: pd.MultiIndex) -> None:
    """Refuse an index with no times whose levels all repeat, as those of `frame.stack()` do."""
    names_time = any(names_part_of_time(str(name)) for name in index.names)
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    if not names_time and all(1 < level.nunique() < len(level) for level in levels):
        raise InputError(
            "The index has several levels and no times, so it seems to hold several series. Use fit_many on "
            "y.unstack(), or give y.to_numpy() if the rows are one series in order."
        )


def as_times(index: pd.Index) -> pd.Index:
    """The index, as dates if it holds them in another form."""
    if index.nlevels > 1:
        index = _times_of_one_series(index)
    if index.nlevels > 1:
        return index
    return _as_dates(_as_points(index))


def _as_points(index: pd.Index) -> pd.Index:
    """The labels inside a MultiIndex of one level, or the starts of intervals of time. Others stay as they are."""
    if isinstance(index, pd.MultiIndex):
        index = index.get_level_values(0)
    if isinstance(index, pd.IntervalIndex) and is_dated(index.left):
        return index.left.rename(index.name)
    return index


def _warn_if_backwards(index: pd.Index) -> None:
    """Labels that only seem to be times are not refused, since a time to expiry, say, rightly runs down."""
    has_parts_of_time = index.nlevels > 1 and _time_level(index) is not None
    may_be_times = has_parts_of_time or index.dtype.kind == "m" or counts_time(index)
    if may_be_times and index.is_monotonic_decreasing and not index.is_monotonic_increasing:
        warn(
            "The labels look like times that run newest first, and the rows are taken in that order. "
            "If they are times, sort the series with y.sort_index()."
        )


def checked_index(index: pd.Index) -> pd.Index:
    """`as_times`, with any times checked to be present and in order, and no day repeated in daily data."""
    index = as_times(index)
    if not time_form(index):
        _warn_if_backwards(index)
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


def _as_dates(index: pd.Index, quiet: bool = False) -> pd.Index:
    """Arrow times, Python objects or text as a DatetimeIndex or PeriodIndex. Other labels stay as they are."""
    if not len(index) or index.dtype.kind in "iufm" or is_dated(index):
        return index
    if index.dtype.kind == "M":
        return _from_arrow(index)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    kind = index.inferred_type
    if kind == "period":
        return pd.PeriodIndex(index)
    is_iso_text = kind == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()
    if is_iso_text or kind in ("date", "datetime", "datetime64"):
        for utc in (False, True):
            try:
                return pd.DatetimeIndex(pd.to_datetime(index, utc=utc, format="ISO8601"), name=index.name)
            except ValueError:  # Mixed offsets need UTC; anything else stays as labels.
                continue
    if kind == "string" and not index.hasnans and is_date(index[0].strip()) and is_date(index[-1].strip()):
        return _spelt_dates(index, quiet)
    return index


def _from_arrow(index: pd.Index) -> pd.DatetimeIndex:
    import pyarrow as pa

    return pd.DatetimeIndex(pa.array(index.array).to_pandas(date_as_object=False), name=index.name)


def _spelt_dates(index: pd.Index, quiet: bool) -> pd.Index:
    """Dates as people write them. Where day and month may be swapped, the reading that makes them regular wins."""
    readings = _distinct_readings(index)
    ordered = [dates for dates in readings if dates.is_monotonic_increasing or dates.is_monotonic_decreasing]
    ordered = ordered or readings[:1]
    if len(ordered) > 1:
        regular = [dates for dates in ordered if np.ptp(np.diff(dates.to_numpy())) <= _REGULAR_SPREAD]
        ordered = regular or ordered
    # Newest first is refused later, whichever reading is right.
    newest_first = bool(ordered) and ordered[0][0] > ordered[0][-1]
    if len(ordered) == 1 or newest_first:
        return ordered[0].rename(index.name)
    if not quiet:
        warn(
            f"Labels such as {index[0]!r} look like dates, but cannot be read in just one way, so the rows are taken "
            "as they stand. Convert them with pd.to_datetime(y.index, format=...)."
        )
    return index


def _distinct_readings(index: pd.Index) -> list[pd.DatetimeIndex]:
    """The dates under each order of day, month and year that reads every label."""
    import pyarrow as pa

    from bctx_fast.reading.date_columns import parse_dates

    cells = pa.array([text.strip() for text in index], pa.string())
    readings: list[pd.DatetimeIndex] = []
    for order in ORDERS:
        stamps = parse_dates(cells, order, None).stamps
        if not stamps.hasnans and not any(stamps.equals(other) for other in readings):
            readings.append(stamps)
    return readings
