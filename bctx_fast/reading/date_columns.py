"""A column of dates: settling day against month, and reading every cell the same way."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.cells import as_strings
from bctx_fast.reading.date_spellings import BARE_TIME, INTERVAL_END, ORDERS, TIME, readings, time_of_day
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Bools, Floats, Ints

_MICROSECONDS_A_DAY = 86_400 * 10**6
_NANOSECONDS_A_MINUTE = 60 * 10**9
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CELLS_JUDGED = 8
# A usual step of more days than this is a step of years.
_NEARLY_A_YEAR = 300
# Put between a day and its time, as no cell holds it.
_SPLIT_MARK = "\x1f"


class Dates(NamedTuple):
    # NaT where a cell is no date.
    stamps: pd.DatetimeIndex
    # The order of day, month and year, if the cells could have had another.
    order: str | None = None


def parse_dates(cells: pa.Array, order: str | None, usual_order: str | None) -> Dates:
    """Read every cell in one order. `order` is the user's word, and `usual_order` settles only what is left open."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return Dates(pd.DatetimeIndex(cells.to_pandas(date_as_object=False)))
    cells = as_strings(cells)
    if any(re.search(INTERVAL_END, cell) for cell in cells[:_CELLS_JUDGED].to_pylist()):
        cells = pc.replace_substring_regex(cells, INTERVAL_END, "")
    is_empty = pc.equal(cells, "")
    stamps = _cast_if_iso(pc.if_else(is_empty, None, cells))
    if stamps is not None:
        return Dates(stamps)

    day_cells, time_cells = _days_and_times(cells)
    codes, texts = _distinct(day_cells)
    # Shape (distinct texts, orders), in days since 1970.
    table = np.array([readings(text) for text in texts], float)
    if texts == [""]:  # Times of day alone.
        table[:] = 0
    order = order or _settle_order(table, texts, usual_order)
    days = table[codes, ORDERS.index(order)]
    days[is_empty.to_numpy(zero_copy_only=False)] = np.nan
    by_order = dict(zip(ORDERS, table.T, strict=True))
    order_matters = not np.array_equal(by_order["dmy"], by_order["mdy"], equal_nan=True)
    return Dates(_stamps(days, time_cells), order if order_matters else None)


def _cast_if_iso(cells: pa.Array) -> pd.DatetimeIndex | None:
    for unit in ("us", "ns"):
        try:
            return pd.DatetimeIndex(pc.cast(cells, pa.timestamp(unit)).to_pandas())
        except pa.ArrowInvalid:
            continue
    return None


def _days_and_times(cells: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """The day of each cell, and its time if any cell has one."""
    bare_time = f"[T ]{BARE_TIME}$"
    if re.search(bare_time, cells[0].as_py()):
        # The fraction (group 4) may be empty, so a 0 follows it.
        cells = pc.replace_substring_regex(cells, bare_time, r" \1:\2:\3.\40")
    if not pc.any(pc.match_substring(cells, ":")).as_py():
        return cells, None
    marked = pc.replace_substring_regex(cells, f"(?:^|[T ,_]+)({TIME})$", rf"{_SPLIT_MARK}\1", max_replacements=1)
    # A second mark at the end gives a cell with no time an empty one.
    halves = pc.split_pattern(pc.binary_join_element_wise(marked, "", _SPLIT_MARK), _SPLIT_MARK)
    return pc.list_element(halves, 0), pc.list_element(halves, 1)


def _distinct(cells: pa.Array) -> tuple[Ints, list[str]]:
    """Each cell's place among the distinct texts, and those texts, so that each is parsed once."""
    encoded = pc.dictionary_encode(cells)
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _settle_order(table: Floats, texts: list[str], usual_order: str | None) -> str:
    """Of the orders that read the most cells, the one that puts them in sequence. A tie is refused."""
    counts = np.isfinite(table).sum(axis=0)
    days_by_order = {order: table[:, j] for j, order in enumerate(ORDERS) if counts[j] == counts.max()}
    if usual_order is not None and usual_order in days_by_order:
        return usual_order
    differing = np.flatnonzero(np.ptp(np.nan_to_num(list(days_by_order.values())), axis=0))
    if not len(differing):
        return next(iter(days_by_order))
    example = texts[differing[0]]

    steps = {order: np.diff(days[np.isfinite(days)]) for order, days in days_by_order.items()}
    in_sequence = [order for order, step in steps.items() if (step >= 0).all() or (step <= 0).all()]
    orders = in_sequence or list(days_by_order)
    # Nobody puts the month first with dots.
    if "." in example and "dmy" in orders and "ymd" not in orders:
        return "dmy"
    # Read year first, a month of days would be a run of years.
    if len(orders) > 1 and "ymd" in orders and len(steps["ymd"]) and np.median(np.abs(steps["ymd"])) > _NEARLY_A_YEAR:
        orders.remove("ymd")
    if len(orders) > 1:
        meanings = " or ".join(_ORDER_NAMES[order] for order in orders)
        flags = " or ".join(f"--date-order {order}" for order in orders)
        raise InputError(f"Dates such as {example!r} may be {meanings}. Say which with {flags}.")
    warn(
        f"Read dates such as {example!r} as {_ORDER_NAMES[orders[0]]}, which puts them in order; --date-order "
        "overrides that."
    )
    return orders[0]


def _stamps(days: Floats, time_cells: pa.Array | None) -> pd.DatetimeIndex:
    """Days since 1970 (NaN if unread) and times of day as stamps: in microseconds, or nanoseconds if they need them."""
    unread = np.isnan(days)
    ticks = np.where(unread, 0, days).astype(np.int64) * _MICROSECONDS_A_DAY
    unit = "us"
    zone = None
    if time_cells is not None:
        nanoseconds, unread, zone = _times_of_day(time_cells, unread)
        if (nanoseconds % 1000).any():
            ticks = 1000 * ticks + nanoseconds
            unit = "ns"
        else:
            ticks = ticks + nanoseconds // 1000
    return pd.DatetimeIndex(np.where(unread, np.datetime64("NaT", "us"), ticks.view(f"M8[{unit}]")), tz=zone)


def _times_of_day(cells: pa.Array, unread: Bools) -> tuple[Ints, Bools, str | None]:
    """Nanoseconds since midnight, `unread` with the cells that are no time, and "UTC" if offsets were applied."""
    codes, texts = _distinct(cells)
    times = [time_of_day(text) for text in texts]
    unread = unread | np.array([time is None for time in times])[codes]
    nanoseconds = np.array([time.nanoseconds if time else 0 for time in times])[codes]
    offsets = np.array([time.offset if time else None for time in times], float)[codes]
    # Daily data keeps its local date, which moving midnight to UTC would change.
    is_intraday = not unread.all() and np.ptp(nanoseconds[~unread]) > 0
    if not is_intraday or np.isnan(offsets).all():
        return nanoseconds, unread, None
    in_utc = nanoseconds - _NANOSECONDS_A_MINUTE * np.nan_to_num(offsets).astype(np.int64)
    return in_utc, unread | np.isnan(offsets), "UTC"
