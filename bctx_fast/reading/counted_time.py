"""Times written as numbers: counts since 1970, a spreadsheet's days, the digits of a stamp, and decimal years."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.date_spellings import PLAUSIBLE_YEARS
from bctx_fast.reading.numbers import parse_numbers
from bctx_fast.utils.types import Floats, Ints

SPREADSHEET_DAYS = "spreadsheet days"
UNIX_TIME = "Unix time"
DECIMAL_YEARS = "decimal years"
# The other units are these formats, by their number of digits.
_STAMP_FORMATS = {12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

# From 1927 to 2119.
_SPREADSHEET_RANGE = (10_000, 80_000)
# The year 1973 in Unix seconds, milliseconds, microseconds and nanoseconds. A count may be 50 times that: 2128.
_LEAST_COUNTS = np.array([1e8, 1e11, 1e14, 1e17])
_COUNT_SPAN = 50
_NANOSECONDS = 3
_MINUTES_A_DAY = 24 * 60
# A decimal year is rounded, so it may fall short of its month or day by this share of one.
_ROUNDING = 0.25


def unit_of(values: Floats) -> str | None:
    """The unit in which these finite numbers could count time, judged by their size."""
    low = values.min()
    high = values.max()
    if PLAUSIBLE_YEARS.start <= low and high < PLAUSIBLE_YEARS.stop:
        return DECIMAL_YEARS if _are_decimal_years(values) else None
    if _SPREADSHEET_RANGE[0] < low and high < _SPREADSHEET_RANGE[1]:
        return SPREADSHEET_DAYS
    for digits, stamp_format in _STAMP_FORMATS.items():
        one_year = 10 ** (digits - 4)
        if 1900 * one_year < low and high < 2100 * one_year:
            return stamp_format
    return UNIX_TIME if (_unix_units(values) >= 0).all() else None


def _are_decimal_years(values: Floats) -> bool:
    """Whether they mostly move one way, and are not year.month (1871.01 to .12) or year.quarter (1871.1 to .4)."""
    steps = np.diff(values)
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    # In a long file the years start again with each series.
    if max(rises, falls) <= 2 * min(rises, falls):
        return False
    hundredths = np.round(100 * (values % 1), 6)
    return not (np.isin(hundredths, range(1, 13)).all() or np.isin(hundredths, (10, 20, 30, 40)).all())


def are_times_of_day(days: Floats) -> bool:
    """Whether these fractions of days are whole minutes, in more digits than a count of seconds would have."""
    seconds_off_minute = 60 * np.abs(days * _MINUTES_A_DAY - np.round(days * _MINUTES_A_DAY))
    return bool((seconds_off_minute < 1).all() and (days != days.round(3)).any())


def _unix_units(values: Floats) -> Ints:
    """Each value's place in _LEAST_COUNTS, as a provider may change its unit within a file; -1 where there is none."""
    units = np.searchsorted(_LEAST_COUNTS, values) - 1
    return np.where(values < _COUNT_SPAN * _LEAST_COUNTS[units], units, -1)


def parse_counted_time(cells: pa.Array, unit: str, mark: str, day_zero: str) -> pd.DatetimeIndex:
    """The times that the cells count in `unit`, with NaT for a cell that is none."""
    values = parse_numbers(cells, mark).values
    if unit == UNIX_TIME:
        return _from_unix_time(values, cells)
    if unit == DECIMAL_YEARS:
        return _from_decimal_years(values)
    if unit == SPREADSHEET_DAYS:
        stamps = pd.to_datetime(pd.Series(values), unit="D", origin=day_zero, errors="coerce")
        return pd.DatetimeIndex(stamps).round("ms")
    digits = pd.Series(values).astype("Int64").astype(str)
    return pd.DatetimeIndex(pd.to_datetime(digits, format=unit, errors="coerce"))


def _from_unix_time(values: Floats, cells: pa.Array) -> pd.DatetimeIndex:
    units = _unix_units(values)
    unread = units < 0
    microseconds = np.where(unread, 0, values) * 1000.0 ** (2 - units)
    nanoseconds = 1000 * np.round(microseconds).astype(np.int64)
    if (units == _NANOSECONDS).any():  # A float has too few digits for these.
        text = pc.cast(cells, pa.string())
        is_whole = pc.fill_null(pc.match_substring_regex(text, "^[0-9]{18,19}$"), False)
        is_exact = pc.and_(is_whole, pa.array(units == _NANOSECONDS))
        exact = pc.cast(pc.if_else(is_exact, text, "0"), pa.int64())
        nanoseconds = np.where(is_exact, exact, nanoseconds)
    stamps = pd.DatetimeIndex(np.where(unread, np.datetime64("NaT", "ns"), nanoseconds.view("M8[ns]")))
    return stamps if (nanoseconds % 1000).any() else stamps.as_unit("us")


def _from_decimal_years(values: Floats) -> pd.DatetimeIndex:
    """Each value's month if the usual step is whole months, its day if that is a day or more, and else its minute."""
    is_year = (values >= PLAUSIBLE_YEARS.start) & (values < PLAUSIBLE_YEARS.stop)
    since_1970 = values[is_year] - 1970
    steps = np.diff(np.unique(since_1970))
    step = np.median(steps) if len(steps) else 1.0
    months = np.floor(12 * since_1970 + _ROUNDING).astype(np.int64)

    years = np.floor(since_1970).astype(np.int64).astype("M8[Y]")
    new_years_days = years.astype("M8[D]")
    year_lengths = ((years + 1).astype("M8[D]") - new_years_days).astype(np.int64)
    days = since_1970 % 1 * year_lengths

    stamps = np.full(len(values), np.datetime64("NaT", "us"))
    # Steps of four weeks come near a month, but put two values in some months.
    if 12 * step > 1 - _ROUNDING and len(np.unique(months)) == len(steps) + 1:
        stamps[is_year] = months.astype("M8[M]")
    elif 365 * step > 1 - _ROUNDING:
        stamps[is_year] = new_years_days + np.floor(days + _ROUNDING).astype("m8[D]")
    else:
        stamps[is_year] = new_years_days + np.round(days * _MINUTES_A_DAY).astype("m8[m]")
    return pd.DatetimeIndex(stamps)
