"""Which columns hold the dates, and which the values."""

import re
import shlex
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bctx_fast.reading.date_columns import counted_time
from bctx_fast.reading.date_spellings import BARE_TIME, is_date
from bctx_fast.reading.layout import DATE, EMPTY, NUMBER, TEXT, TIME, Layout, names_time
from bctx_fast.reading.numbers import marks_that_read, parse_numbers
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_COUNTER_NAMES = {
    "1",
    "index",
    "id",
    "t",
    "n",
    "no",
    "no.",
    "nr",
    "#",
    "row",
    "obs",
    "rownames",
    "unnamed: 0",
}
_SHOWN = 12


class Clock(NamedTuple):
    """The columns whose cells, joined by `joint`, make a date; and the unit if they count time instead."""

    columns: tuple[int, ...] = ()
    joint: str = " "
    unit: str | None = None


def listing(layout: Layout, columns: list[int]) -> str:
    names = [shlex.quote(layout.titles[j]) for j in columns[:_SHOWN]]
    return ", ".join(names) + (f" and {len(columns) - _SHOWN} more" if len(columns) > _SHOWN else "")


def _loose(name: str) -> str:
    return re.sub(r"[\s_<>]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(layout: Layout, wanted: Any, flag: str) -> int:
    """By name, exactly and then loosely, or by its number from 1."""
    wanted, everything = str(wanted), list(range(layout.width))
    tests = (
        lambda names: names[0] == wanted,
        lambda names: _loose(names[0]) == _loose(wanted),
        lambda names: _loose(wanted) in [*map(_loose, names), _loose("".join(names))],
    )
    for test in tests:
        found = [j for j in everything if test(layout.names[j])]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"Several columns are called {wanted!r}. Choose one with {flag}: {listing(layout, found)}."
            )
    if wanted.isdecimal() and 1 <= int(wanted) <= layout.width:
        return int(wanted) - 1
    raise InputError(f"There is no column {wanted!r}. Choose one with {flag}: {listing(layout, everything)}.")


def _cells(layout: Layout, j: int) -> list[str]:
    return [row[j] for row in layout.records if row[j]]


def _values(layout: Layout, j: int) -> Any:
    cells = _cells(layout, j)
    values = parse_numbers(
        pa.array(cells, pa.string()), "." if all("." in marks_that_read(c) for c in cells[:20]) else ","
    ).values
    return values[np.isfinite(values)]


def _is_named_time(layout: Layout, j: int) -> bool:
    return any(map(names_time, layout.names[j]))


def _is_bare_time(layout: Layout, j: int) -> bool:
    """A column of times of day written as 093000."""
    cells = _cells(layout, j)
    return _loose(layout.names[j][0]) == "time" and bool(cells) and all(re.fullmatch(BARE_TIME, cell) for cell in cells)


def _numeric_clock(layout: Layout, j: int, told: bool) -> Clock | None:
    """Numbers are dates only where their name, or their place and their order, say so."""
    cells, values = _cells(layout, j)[:24], _values(layout, j)
    if not len(values):
        return None
    steps = np.diff(values[:24])
    named = told or _is_named_time(layout, j)
    leads = j == 0 and len(values) > 1 and ((steps > 0).all() or (steps < 0).all())
    if 2 * sum(cell.isdigit() and is_date(cell) for cell in cells) > len(cells):
        return Clock((j,)) if named or (leads and (len(cells[0]) > 4 or (np.abs(steps) == 1).all())) else None
    unit = counted_time(values)
    if (
        unit == "D"
        and not told
        and not re.search("dat|fecha|day|week|month|quarter|period", " ".join(layout.names[j]).lower())
    ):
        return None
    return Clock((j,), unit=unit) if unit and (named or (leads and unit != "D" and layout.names[j] == ["1"])) else None


def find_clock(layout: Layout, wanted: str | None, values: list[int]) -> Clock:
    """`values` are columns already chosen as data."""
    if wanted is not None and wanted.lower() == "none":
        return Clock()
    free = (
        [j for j in range(layout.width) if j not in values]
        if wanted is None
        else [find_column(layout, wanted, "--date-column")]
    )
    times = [j for j in range(layout.width) if layout.kinds[j] == TIME]
    times += [j for j in range(layout.width) if _is_bare_time(layout, j)]
    parts = {layout.names[j][0].lower(): j for j in free if layout.kinds[j] != DATE}
    if "year" in parts and "month" in parts and DATE not in layout.kinds:
        return Clock(tuple(parts[name] for name in ("year", "month", "day") if name in parts), "-")
    if "year" in parts and "quarter" in parts and DATE not in layout.kinds:
        return Clock((parts["year"], parts["quarter"]), "" if layout.kinds[parts["quarter"]] == TEXT else "Q")
    # A stamp that every row shares, such as the day of the download, dates nothing.
    dates = [j for j in free if layout.kinds[j] == DATE]
    dates = [j for j in dates if len(set(_cells(layout, j))) > 1] or dates
    found = [Clock((j,)) for j in dates]
    if not found and layout.width > 1:
        found = [
            clock
            for j in free
            if layout.kinds[j] == NUMBER and (clock := _numeric_clock(layout, j, wanted is not None))
        ]
    if found:
        clock = next((c for c in found if _is_named_time(layout, c.columns[0])), found[0])
        has_time = clock.unit or ":" in "".join(_cells(layout, clock.columns[0]))
        return clock if has_time or not times or times[0] in clock.columns else Clock((clock.columns[0], times[0]))
    for j in free:
        cells = _cells(layout, j)
        looks_dated = (
            layout.kinds[j] == TEXT
            and cells
            and re.search(r"\d", cells[0])
            and (_is_named_time(layout, j) or re.search(r"\d\D+\d", cells[0]))
        )
        if wanted is not None or looks_dated:
            raise InputError(
                f"Column {layout.titles[j]!r} holds dates in a form that is not known, such as {''.join(cells[:1])!r}. "
                "Write them as YYYY-MM-DD, or take the rows as they stand with --date-column none."
            )
    for j in free if layout.width > 1 else ():
        if (
            layout.kinds[j] == NUMBER
            and (j == 0 or _is_named_time(layout, j))
            and len(stamps := _values(layout, j)) > 3
        ):
            steps, least = np.diff(stamps), 1e4 if _is_named_time(layout, j) else 1e8
            if stamps.min() > least and ((steps >= 0).all() or (steps <= 0).all()) and j not in times:
                warn(
                    f"Column {layout.titles[j]!r} looks like dates, but {_cells(layout, j)[0]!r} is in no known form, "
                    "so the rows are taken as they stand. Write them as YYYY-MM-DD, or use --date-column none."
                )
    return Clock(tuple(j for j in times if layout.kinds[j] == TIME)[:1])


def is_counter(layout: Layout, j: int) -> bool:
    """Row numbers, or a time that is not a date."""
    if j or layout.kinds[j] != NUMBER or layout.width == 1:
        return False
    steps = np.diff(_values(layout, j))
    if layout.names[j][0].lower() in _COUNTER_NAMES and len(steps) and (np.abs(steps) == 1).all():
        return True
    return _is_named_time(layout, j) and bool((steps > 0).all() or (steps < 0).all())


def value_columns(layout: Layout, taken: tuple[int, ...]) -> list[int]:
    found = [j for j in range(layout.width) if layout.kinds[j] == NUMBER and j not in taken]
    found = [j for j in found if not is_counter(layout, j)] or found
    # A series may start after the rows that were sampled.
    late = [j for j in range(layout.width) if layout.kinds[j] == EMPTY and layout.names[j] != [str(j + 1)]]
    if not found and not late:
        raise InputError("The file has no column of numbers beside its dates. Check its separator and decimal mark.")
    return found or late
