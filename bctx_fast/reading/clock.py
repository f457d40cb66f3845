"""Which columns tell the time, and how their cells join into one date."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.cells import Kind, as_strings
from bctx_fast.reading.columns import find_column, is_named_time, is_strictly_monotonic, loose, sampled_values
from bctx_fast.reading.counted_time import DECIMAL_YEARS, SPREADSHEET_DAYS, are_times_of_day, unit_of
from bctx_fast.reading.date_spellings import BARE_TIME, is_date, part_named
from bctx_fast.reading.layout import Layout
from bctx_fast.reading.sources import ENCODING_HINT
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_CELLS_JUDGED = 24
# What goes between a year and the number of its month, quarter or week.
_JOINTS = {"month": "-", "quarter": "Q", "week": "W"}
_LARGEST_PARTS = {"day": 31, "hour": 24, "minute": 59, "second": 60}
# Seconds since midnight are of the size of a spreadsheet's days, so the name "time" alone does not tell them apart.
_DAY_NAME = "dat|fecha|day|week|month|quarter|period"
# Prices are of the size of years, so decimal years need a name that means time and nothing else, unlike "Year High".
_YEAR_NAME = r"(?:dec|decimal|frac|fraction|fractional|years?|yr|time|date|period|zeit|datum|\W)+"
# Sorted numbers above these sizes may be dates in an unknown form: under a name for time, and under any other.
_LEAST_NAMED_STAMP = 1e4
_LEAST_STAMP = 1e8
_LEAST_SORTED_RUN = 4


class Clock(NamedTuple):
    """The columns that tell the time. A file with no dates has none."""

    # One column of dates, or the year and the parts that follow it.
    day: tuple[int, ...] = ()
    # What joins those parts.
    joint: str = "-"
    # One column of times of day, or the hour and the parts that follow it.
    time: tuple[int, ...] = ()
    # If the one column of dates counts time instead, its unit (see counted_time.py).
    unit: str | None = None

    @property
    def columns(self) -> tuple[int, ...]:
        return self.day + self.time

    def joined(self, cells: dict[int, pa.Array]) -> pa.Array:
        """One cell for each row, with its whole date and time."""
        if len(self.columns) == 1:
            return cells[self.columns[0]]
        days = _joined_days([as_strings(cells[j]) for j in self.day], self.joint)
        if not self.time:
            return days
        times = _joined_times([as_strings(cells[j]) for j in self.time])
        return pc.utf8_trim(pc.binary_join_element_wise(days, times, " "), " ")


def _joined_days(parts: list[pa.Array], joint: str) -> pa.Array:
    """A year or a month may be written only where it changes, so it is carried down to rows that have the last part."""
    *coarse, finest = parts
    has_finest = pc.not_equal(finest, "")
    filled = []
    for part in coarse:
        carried = pc.fill_null_forward(pc.if_else(pc.equal(part, ""), None, part))
        filled.append(pc.if_else(has_finest, pc.fill_null(carried, ""), part))
    joined = pc.binary_join_element_wise(*filled, finest, joint)
    return pc.utf8_trim(joined, joint + " ")


def _joined_times(parts: list[pa.Array]) -> pa.Array:
    """Hours, minutes and seconds as H:MM:SS. Whole times pass through."""
    hours, *finer = parts
    if not finer:
        return pc.replace_substring_regex(hours, "^([0-9]{1,2})$", r"\1:00")
    two_digits = [pc.replace_substring_regex(part, "^([0-9](?:[.,].*)?)$", r"0\1") for part in finer]
    return pc.utf8_trim(pc.binary_join_element_wise(hours, *two_digits, ":"), ":")


def find_clock(layout: Layout, wanted: str | None, taken: Collection[int]) -> Clock:
    """The clock of the column `wanted`, or else of the columns that are not `taken` for another use."""
    if wanted is not None and wanted.lower() == "none":
        return Clock()
    others = [j for j in range(layout.width) if j not in taken]
    free = others if wanted is None else [find_column(layout, wanted, "--date-column")]
    time_columns = [j for j in range(layout.width) if layout.kinds[j] == Kind.TIME]
    bare_time_columns = [j for j in range(layout.width) if _is_bare_time(layout, j)]

    clock = _clock_in_parts(layout, free) or _clock_in_one_column(layout, free, told=wanted is not None)
    if clock is None:
        _refuse_unknown_dates(layout, free, told=wanted is not None)
        _warn_of_unknown_stamps(layout, [j for j in free if j not in bare_time_columns])
        return Clock(time=tuple(time_columns[:1]))
    if clock.unit or any(":" in cell for cell in layout.cells(clock.day[0])):
        return clock
    whole_times = [j for j in time_columns + bare_time_columns if j not in clock.day]
    return clock._replace(time=tuple(whole_times[:1]) or _time_in_parts(layout, clock.day, others))


def _is_bare_time(layout: Layout, j: int) -> bool:
    """A column of times of day written as 093000."""
    cells = layout.cells(j)
    return loose(layout.names[j][0]) == "time" and bool(cells) and all(re.fullmatch(BARE_TIME, cell) for cell in cells)


def _named_parts(layout: Layout, free: list[int]) -> dict[str, int]:
    """The columns that are named for a part of a date or time and can hold it, by that part."""
    parts: dict[str, int] = {}
    for j in free:
        part = part_named(layout.names[j][0])
        if part is None or layout.kinds[j] == Kind.DATE:
            continue
        if part in _LARGEST_PARTS:
            values = sampled_values(layout, j)
            if not len(values) or values.min() < 0 or values.max() > _LARGEST_PARTS[part]:
                continue
        parts.setdefault(part, j)
    return parts


def _clock_in_parts(layout: Layout, free: list[int]) -> Clock | None:
    """A year beside a month (and a day), a quarter or a week, in a file with no whole dates."""
    if Kind.DATE in layout.kinds:
        return None
    parts = _named_parts(layout, free)
    period = next((period for period in _JOINTS if period in parts), None)
    if "year" not in parts or period is None:
        return _year_beside_spelt_period(layout, free)
    columns = [parts["year"], parts[period]]
    if period == "month" and "day" in parts:
        columns.append(parts["day"])
    is_spelt = layout.kinds[parts[period]] == Kind.TEXT  # As "Q1" or "March", which need no letter before them.
    return Clock(tuple(columns), "-" if is_spelt else _JOINTS[period])


def _year_beside_spelt_period(layout: Layout, free: list[int]) -> Clock | None:
    """Under any names: a column of years next to one of months or quarters, such as "March" or "Q1"."""

    def holds_years(j: int) -> bool:
        return _mostly([len(cell) == 4 and is_date(cell) for cell in layout.cells(j)[:_CELLS_JUDGED]])

    def holds_periods(j: int) -> bool:
        cells = layout.cells(j)[:_CELLS_JUDGED]
        return layout.kinds[j] == Kind.TEXT and _mostly([is_date(f"2020-{cell}") for cell in cells])

    for period in filter(holds_periods, free):
        for year in (period - 1, period + 1):
            if year in free and holds_years(year):
                return Clock((year, period))
    return None


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _time_in_parts(layout: Layout, day: tuple[int, ...], free: list[int]) -> tuple[int, ...]:
    """The columns of the hour, minute and second, if some day has several rows."""
    parts = _named_parts(layout, free)
    days = {tuple(row[j] for j in day) for row in layout.records}
    if "hour" not in parts or len(days) == len(layout.records):
        return ()
    # "min" is a minimum, except right after the hour.
    after_hour = parts["hour"] + 1
    if after_hour in free and layout.names[after_hour][0].lower() in ("min", "mn", "mm"):
        parts.setdefault("minute", after_hour)
    columns = []
    for part in ("hour", "minute", "second"):
        if part not in parts:
            break
        columns.append(parts[part])
    return tuple(columns)


def _clock_in_one_column(layout: Layout, free: list[int], told: bool) -> Clock | None:
    """A column of dates, or else of numbers that are dates. Of several, the first that is named for time."""
    dates = [j for j in free if layout.kinds[j] == Kind.DATE]
    # A stamp that every row shares, such as the day of the download, dates nothing.
    varying = [j for j in dates if len(set(layout.cells(j))) > 1]
    clocks = [Clock((j,)) for j in varying or dates]
    if not clocks and layout.width > 1:
        numeric = (_numeric_clock(layout, j, told) for j in free if layout.kinds[j] == Kind.NUMBER)
        clocks = [clock for clock in numeric if clock is not None]
    named = [clock for clock in clocks if is_named_time(layout, clock.day[0])]
    return next(iter(named or clocks), None)


def _numeric_clock(layout: Layout, j: int, told: bool) -> Clock | None:
    """Numbers are dates only where the user, their name, or their place and their order say so."""
    values = sampled_values(layout, j)
    if not len(values):
        return None
    cells = layout.cells(j)[:_CELLS_JUDGED]
    first_values = values[:_CELLS_JUDGED]
    is_named = told or is_named_time(layout, j)
    leads_in_order = j == 0 and len(values) > 1 and is_strictly_monotonic(first_values)
    unit = unit_of(values)

    has_fractions = bool((values % 1).any())
    if _mostly([cell.isdigit() and is_date(cell) for cell in cells]) and not (unit == DECIMAL_YEARS and has_fractions):
        # Four digits may well be prices, unless they count by one.
        is_unlike_prices = len(cells[0]) > 4 or (np.abs(np.diff(first_values)) == 1).all()
        return Clock((j,)) if is_named or (leads_in_order and is_unlike_prices) else None
    if unit is None:
        return None
    if unit == SPREADSHEET_DAYS:
        is_named_day = re.search(_DAY_NAME, " ".join(layout.names[j]).lower()) is not None
        is_clock = told or (is_named and (is_named_day or are_times_of_day(values)))
    elif unit == DECIMAL_YEARS:
        name = loose(layout.names[j][0])
        is_clock = told or part_named(name) == "year" or re.fullmatch(_YEAR_NAME, name) is not None
    else:
        is_clock = is_named or (leads_in_order and not layout.has_name(j))
    return Clock((j,), unit=unit) if is_clock else None


def _refuse_unknown_dates(layout: Layout, free: list[int], told: bool) -> None:
    """Text that the user named as the dates, or that looks like them, is never ignored."""
    for j in free:
        example = next(iter(layout.cells(j)), "")
        pattern = r"\d" if is_named_time(layout, j) else r"\d\D+\d"
        looks_dated = layout.kinds[j] == Kind.TEXT and re.search(pattern, example) is not None
        if told or looks_dated:
            message = (
                f"Column {layout.titles[j]!r} holds dates in a form that is not known, such as {example!r}. "
                "Write them as YYYY-MM-DD, or take the rows as they stand with --date-column none."
            )
            raise InputError(message if example.isascii() else f"{message} {ENCODING_HINT}")


def _warn_of_unknown_stamps(layout: Layout, free: list[int]) -> None:
    """Large sorted numbers, in the first column or under a name for time, may be dates."""
    if layout.width == 1:
        return
    for j in free:
        is_named = is_named_time(layout, j)
        if layout.kinds[j] != Kind.NUMBER or not (j == 0 or is_named):
            continue
        values = sampled_values(layout, j)
        steps = np.diff(values)
        is_sorted = len(values) >= _LEAST_SORTED_RUN and ((steps >= 0).all() or (steps <= 0).all())
        least = _LEAST_NAMED_STAMP if is_named else _LEAST_STAMP
        if is_sorted and values.min() > least:
            warn(
                f"Column {layout.titles[j]!r} looks like dates, but {layout.cells(j)[0]!r} is in no known form, "
                "so the rows are taken as they stand. Write them as YYYY-MM-DD, or use --date-column none."
            )
