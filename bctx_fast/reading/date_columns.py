"""A column of dates: settling day against month, and reading every cell the same way."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.date_spellings import BARE_TIME, INTERVAL_END, ORDERS, TIME, readings, time_of_day
from bctx_fast.reading.numbers import parse_numbers
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_DAY = 86_400 * 10**6
_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Counts of time from 1970, by the range that their present-day values fall in.
# They are seconds, then thousandths of the unit before.
_LEAST_COUNTS = np.array([1e8, 1e11, 1e14, 1e17])
_SPREADSHEET_DAYS = (10_000, 80_000)


class Dates(NamedTuple):
    # NaT where a cell is no date.
    stamps: Any
    # The order of day, month and year, if the cells could have had another.
    order: str | None = None


def parse_dates(cells: Any, order: str | None, usual_order: str | None) -> Dates:
    """`order` is the user's word, and `usual_order` settles only what the cells leave open."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return Dates(pd.DatetimeIndex(cells.to_pandas(date_as_object=False)))
    cells = pc.fill_null(pc.cast(cells, pa.string()), "")
    if any(re.search(INTERVAL_END, cell) for cell in cells[:8].to_pylist()):
        cells = pc.replace_substring_regex(cells, INTERVAL_END, "")
    for unit in ("us", "ns"):
        try:
            return Dates(
                pd.DatetimeIndex(pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.timestamp(unit)).to_pandas())
            )
        except pa.ArrowInvalid:
            continue
    days, times = _split(cells)
    day_codes, day_texts = _distinct(days)
    table = np.array([readings(text) for text in day_texts], float)
    if not np.isfinite(table).any() and set(day_texts) == {""}:
        table[:] = 0  # Times of day alone.
    chosen = order or _settle(table, day_texts, usual_order)
    stamps = _combine(table[day_codes, ORDERS.index(chosen)], times, pc.equal(cells, ""))
    return Dates(stamps, None if np.array_equal(table[:, 0], table[:, 1], equal_nan=True) else chosen)


def _split(cells: Any) -> tuple[Any, Any]:
    """The day and the time of each cell."""
    if re.search(f"[T ]{BARE_TIME}$", cells[0].as_py()):
        cells = pc.replace_substring_regex(cells, f"[T ]{BARE_TIME}$", r" \1:\2:\3.\40")
    if not pc.any(pc.match_substring(cells, ":")).as_py():
        return cells, None
    marked = pc.replace_substring_regex(cells, f"(?:^|[T ,_]+)({TIME})$", "\x1f\\1", max_replacements=1)
    halves = pc.split_pattern(pc.binary_join_element_wise(marked, "", "\x1f"), "\x1f")
    return pc.list_element(halves, 0), pc.list_element(halves, 1)


def _distinct(cells: Any) -> tuple[Any, list[str]]:
    encoded = pc.dictionary_encode(cells)
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _settle(table: Any, texts: list[str], usual: str | None) -> str:
    counts = np.isfinite(table).sum(axis=0)
    columns = {order: table[:, j] for j, order in enumerate(ORDERS) if counts[j] == counts.max()}
    if usual in columns:
        return str(usual)
    first = next(iter(columns.values()))
    differing = np.flatnonzero(
        np.any([np.nan_to_num(days) != np.nan_to_num(first) for days in columns.values()], axis=0)
    )
    if not len(differing):
        return next(iter(columns))
    example = texts[differing[0]]
    steps = {order: np.diff(days[np.isfinite(days)]) for order, days in columns.items()}
    ordered = [order for order, step in steps.items() if (step >= 0).all() or (step <= 0).all()] or list(columns)
    # Nobody puts the month first with dots.
    if "." in example and "dmy" in ordered and "ymd" not in ordered:
        return "dmy"
    # Read year first, a month of days would be a run of years.
    if len(ordered) > 1 and "ymd" in ordered and len(steps["ymd"]) and np.median(np.abs(steps["ymd"])) > 300:
        ordered.remove("ymd")
    if len(ordered) > 1:
        raise InputError(
            f"Dates such as {example!r} may be {' or '.join(_NAMES[order] for order in ordered)}. "
            f"Say which with {' or '.join(f'--date-order {order}' for order in ordered)}."
        )
    warn(
        f"Read dates such as {example!r} as {_NAMES[ordered[0]]}, which puts them in order; --date-order "
        "overrides that."
    )
    return ordered[0]


def _combine(days: Any, times: Any, empty: Any) -> Any:
    unread = np.isnan(days) | empty.to_numpy(zero_copy_only=False)
    stamps, unit, zone = np.where(unread, 0, days).astype(np.int64) * _DAY, "us", None
    if times is not None:
        codes, texts = _distinct(times)
        clocks = [time_of_day(text) for text in texts]
        unread |= np.array([found is None for found in clocks])[codes]
        nanoseconds = np.array([found[0] if found else 0 for found in clocks])
        offsets = np.array([found[1] if found else None for found in clocks], float)
        # Daily data keeps its local date, which moving midnight to UTC would change.
        if len(set(nanoseconds[codes[~unread]].tolist())) > 1 and np.isfinite(offsets).any():
            unread |= np.isnan(offsets)[codes]
            nanoseconds, zone = nanoseconds - 60 * 10**9 * np.nan_to_num(offsets).astype(np.int64), "UTC"
        if (nanoseconds % 1000).any():
            stamps, unit = 1000 * stamps + nanoseconds[codes], "ns"
        else:
            stamps = stamps + nanoseconds[codes] // 1000
    return pd.DatetimeIndex(np.where(unread, np.datetime64("NaT", "us"), stamps.view(f"M8[{unit}]")), tz=zone)


def counted_time(values: Any) -> str | None:
    """The unit of numbers that count time: from 1970, days as spreadsheets do, or digits of a stamp."""
    low, high = np.nanmin(values), np.nanmax(values)
    if _SPREADSHEET_DAYS[0] < low and high < _SPREADSHEET_DAYS[1]:
        return "D"
    for digits, unit in ((12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if 1.9 * 10 ** (digits - 1) < low and high < 2.1 * 10 ** (digits - 1):
            return unit
    return "epoch" if (_count_units(values) >= 0).all() else None


def _count_units(values: Any) -> Any:
    """For each value, as a provider may change its unit within a file; -1 where there is none."""
    units = np.searchsorted(_LEAST_COUNTS, values) - 1
    return np.where(values < 50 * _LEAST_COUNTS[units], units, -1)


def parse_counted_time(cells: Any, unit: str, mark: str, day_zero: str) -> Any:
    values = pd.Series(parse_numbers(cells, mark).values)
    if unit.startswith("%"):
        return pd.DatetimeIndex(pd.to_datetime(values.astype("Int64").astype(str), format=unit, errors="coerce"))
    if unit == "D":
        return pd.DatetimeIndex(pd.to_datetime(values, unit="D", origin=day_zero, errors="coerce")).round("ms")
    units = _count_units(values.to_numpy())
    nanoseconds = 1000 * np.round(np.where(units < 0, 0, values) * 1000.0 ** (2 - units)).astype(np.int64)
    if (units == 3).any():  # A float has too few digits for these.
        text = pc.cast(cells, pa.string())
        whole = pc.fill_null(pc.and_(pc.match_substring_regex(text, "^[0-9]{18,19}$"), pa.array(units == 3)), False)
        nanoseconds = np.where(whole, pc.cast(pc.if_else(whole, text, "0"), pa.int64()), nanoseconds)
    stamps = pd.DatetimeIndex(np.where(units < 0, np.datetime64("NaT", "ns"), nanoseconds.view("M8[ns]")))
    return stamps if (nanoseconds % 1000).any() else stamps.as_unit("us")
