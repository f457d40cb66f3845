"""Files with a series in each row, turned so that each is a column."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bctx_fast.reading.cells import Kind, Row, kind_of
from bctx_fast.reading.date_spellings import is_date
from bctx_fast.reading.layout import Layout, padded
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.table import Table, as_preamble

_LEAST_PERIODS = 4
# How far to look: for the header, below it for series, along a series, and along all of them for the layout.
_ROWS_SEARCHED = 40
_ROWS_BELOW = 5
_CELLS_JUDGED = 60
_SAMPLE_PERIODS = 24
# A series has at least this many numbers for each cell of text.
_NUMBERS_PER_TEXT = 4
# Letters after a number or a colon say how it was obtained, as in "1.2 p".
_FLAG = re.compile(r"(?<=[0-9:]) +[a-z@|]{1,4}$|(?<=[0-9])[EFprx]$")
# The M4 and M5 competitions number their columns as V2, F1 or d_1.
_STEP = re.compile(r"(?:[VF#]|d_)(\d+)")


class Header(NamedTuple):
    """The row that counts time along its cells."""

    row: int
    first_period: int


def header_across(rows: list[Row], options: ReadOptions, wanted: str | None) -> Header | None:
    """The header of dates or steps, if there is one and named rows of numbers follow it."""
    for number, row in enumerate(map(_trimmed, rows[:_ROWS_SEARCHED])):
        asked_for_as_column = wanted in row or options.date_column not in (None, *row[:1])
        if len(row) <= _LEAST_PERIODS or asked_for_as_column:
            continue
        first = _first_date(row) or _first_step(row)
        if first is None:
            continue
        following = rows[number + 1 : number + 1 + _ROWS_BELOW]
        below = [other for other in following if any(other[:first]) and any(other[first:])]
        if below and all(_is_series(other, first) for other in below[:2]):
            return Header(number, first)
    return None


def _first_date(row: Row) -> int | None:
    """Where the run of distinct dates that ends this row starts, after at least one cell of labels."""
    first = len(row)
    while first > 1 and is_date(_period(row[first - 1])):
        first -= 1
    dates = row[first:]
    if len(dates) < _LEAST_PERIODS or len(set(dates)) < len(dates):
        return None
    if all(cell.isdigit() for cell in dates):  # Years, and not prices near 2000.
        steps = np.diff([int(cell) for cell in dates])
        is_monotonic = (steps > 0).all() or (steps < 0).all()
        if not is_monotonic or kind_of(row[0]) == Kind.NUMBER:
            return None
    return first


def _first_step(row: Row) -> int | None:
    """Where the numbered steps that end this row start. The last one's number says how many there are."""
    last = _STEP.fullmatch(row[-1])
    if last is None:
        return None
    first = max(1, len(row) - int(last[1]))
    return first if all(_STEP.fullmatch(cell) for cell in row[first:]) else None


def _trimmed(row: Row) -> Row:
    """Without the empty cells at its end."""
    return row[: max((j + 1 for j, cell in enumerate(row) if cell), default=0)]


def _period(cell: str) -> str:
    """Without a code in brackets, as in "2019 [YR2019]"."""
    return re.sub(r" *\[.*\]$", "", cell)


def _is_series(row: Row, first: int) -> bool:
    """Whether the row has a name before cell `first`, and mostly numbers from there on."""
    is_named = kind_of(row[0]) != Kind.DATE and any(kind_of(cell) == Kind.TEXT for cell in row[:first])
    kinds = [kind_of(_FLAG.sub("", cell)) for cell in row[first : first + _CELLS_JUDGED]]
    return is_named and _NUMBERS_PER_TEXT * kinds.count(Kind.TEXT) <= kinds.count(Kind.NUMBER)


def turned_table(rows: list[Row], header: Header, separator: str | None) -> Table:
    """A table whose column 0 holds the header's dates or steps, and whose column j holds the j-th series."""
    first = header.first_period
    periods = [_period(cell) for cell in _trimmed(rows[header.row])[first:]]
    series = _series_rows(rows[header.row + 1 :], first, len(periods))
    dated = is_date(periods[0])
    length = max(len(periods), *(len(_trimmed(row)) - first for row in series))

    def cells(j: int, count: int) -> list[str]:
        if j > 0:
            return padded([_FLAG.sub("", cell) for cell in series[j - 1][first : first + count]], count)
        return padded(periods, count) if dated else [str(step) for step in range(count)]

    def fetch(columns: list[int]) -> dict[int, pa.Array]:
        return {j: pa.array(cells(j, length), pa.string()) for j in columns}

    keys_share_a_cell = first == 1 and "," in rows[header.row][0]  # As in Eurostat's "M,PC,DK".
    keys = [row[0].split(",") if keys_share_a_cell else row[:first] for row in series]
    sample = [cells(j, min(length, _SAMPLE_PERIODS)) for j in range(len(series) + 1)]
    layout = turned_layout(_series_names(keys), dated, sample)
    return Table(layout, fetch, first + 1, separator, preamble=as_preamble(rows[: header.row]), turned=True)


def _series_rows(rows: list[Row], first: int, period_count: int) -> list[Row]:
    """The named rows that have values or a cell for each period, as far as a blank row."""
    series: list[Row] = []
    for row in rows:
        if series and not any(row):
            break
        has_periods = len(row) > first + 1 and (any(row[first:]) or len(row) >= first + period_count)
        if any(row[:first]) and has_periods:
            series.append(row)
    return series


def _series_names(keys: list[Row]) -> list[list[str]]:
    """For each series: the key that tells the most series apart, then its other names."""
    shared = range(min(map(len, keys)))
    telling = max(shared, key=lambda j: len({own[j] for own in keys}))
    names = []
    for own in keys:
        without_footnote_numbers = re.sub(r"( \d+)+$", "", own[telling])
        names.append([own[telling], *own, without_footnote_numbers, ",".join(own)])
    return names


def turned_layout(series_names: list[list[str]], dated: bool, sample: list[list[str]]) -> Layout:
    """`sample` holds the first cells of the dates or steps, and then of each series."""
    names = [["date" if dated else "row"]]
    for own in series_names:
        distinct = [name for name in dict.fromkeys(own) if name]
        names.append(distinct or ["-"])
    kinds = [Kind.DATE if dated else Kind.NUMBER] + [Kind.NUMBER] * len(series_names)
    return Layout(0, names, kinds, [list(row) for row in zip(*sample, strict=True)])
