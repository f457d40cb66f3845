"""Files with a series in each row, turned so that each is a column."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bctx_fast.reading.date_spellings import is_date
from bctx_fast.reading.layout import DATE, NUMBER, TEXT, Layout, kind_of
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.table import Table
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_LEAST_PERIODS = 4
# Letters after a number or a colon say how it was obtained, as in "1.2 p".
_FLAG = re.compile(r"(?<=[0-9:]) +[a-z@|]{1,4}$|(?<=[0-9])[EFprx]$")
_STEPS = {
    "yearly": {"years": 1},
    "quarterly": {"months": 3},
    "monthly": {"months": 1},
    "weekly": "7D",
    "daily": "D",
    "hourly": "h",
    "half_hourly": "30min",
    "10_minutes": "10min",
    "minutely": "min",
    "4_seconds": "4s",
}


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((j + 1 for j, cell in enumerate(row) if cell), default=0)]


def _period(cell: str) -> str:
    """Without a code in brackets, as in "2019 [YR2019]"."""
    return re.sub(r" *\[.*\]$", "", cell)


def _is_series(row: list[str], first: int) -> bool:
    kinds = [kind_of(_FLAG.sub("", cell)) for cell in row[first : first + 60]]
    named = bool(row) and kind_of(row[0]) != DATE and any(kind_of(cell) == TEXT for cell in row[:first])
    return named and bool(kinds) and 4 * kinds.count(TEXT) <= kinds.count(NUMBER)


def header_across(rows: list[list[str]], options: ReadOptions, wanted: str | None) -> tuple[int, int] | None:
    """The row that counts time along its cells, and its first such cell, if named rows of numbers follow."""
    for number, row in enumerate(map(_trimmed, rows[:40])):
        if len(row) <= _LEAST_PERIODS or wanted in row or options.date_column not in (None, *row[:1]):
            continue
        first = len(row)
        while first > 1 and is_date(_period(row[first - 1])):
            first -= 1
        dated = len(row) - first >= _LEAST_PERIODS and len(set(row[first:])) == len(row) - first
        if dated and all(cell.isdigit() for cell in row[first:]):  # Years, and not prices near 2000.
            dated = np.ptp(np.sign(np.diff(list(map(int, row[first:]))))) == 0 and kind_of(row[0]) != NUMBER
        counts = [re.sub(r"^(?:[VF]|d_)(?=\d+$)", "#", cell) for cell in row]
        if not dated and counts[-1].startswith("#"):
            first = max(1, len(row) - int(counts[-1][1:] if counts[-1][1:].isdigit() else 0))
            if not all(cell.startswith("#") for cell in counts[first:]):
                continue
        elif not dated:
            continue
        below = [other for other in rows[number + 1 : number + 6] if any(other[first:]) and any(other[:first])]
        if below and all(_is_series(other, first) for other in below[:2]):
            return number, first
    return None


def turned_table(rows: list[list[str]], header: int, first: int, separator: str | None) -> Table:
    periods, series = list(map(_period, _trimmed(rows[header])[first:])), list[list[str]]()
    for row in rows[header + 1 :]:
        if series and not any(row):
            break
        if any(row[:first]) and (len(row) > first + 1 and (any(row[first:]) or len(row) >= first + len(periods))):
            series.append(row)
    # Keys may share a cell, as in "M,PC,DK".
    joined = first == 1 and "," in rows[header][0]
    labels = [row[0].split(",") if joined else row[:first] for row in series]
    telling = max(range(min(map(len, labels))), key=lambda j: len({row[j] for row in labels}))
    # A footnote's number is no part of a name.
    names = [[own[telling], *own, re.sub(r"( \d+)+$", "", own[telling]), ",".join(own)] for own in labels]
    dated, length = is_date(periods[0]), max(len(periods), max(len(_trimmed(row)) for row in series) - first)

    def cells(j: int, stop: int) -> list[str]:
        if j == 0:
            return (periods + [""] * length)[:stop] if dated else list(map(str, range(stop)))
        return ([_FLAG.sub("", cell) for cell in series[j - 1][first : first + stop]] + [""] * stop)[:stop]

    def fetch(columns: list[int]) -> dict[int, Any]:
        return {j: pa.array(cells(j, length), pa.string()) for j in columns}

    preamble = "\n".join(" ".join(row) for row in rows[:header])
    layout = _layout(names, dated, [cells(j, min(length, 24)) for j in range(len(series) + 1)])
    return Table(layout, fetch, first + 1, separator, preamble=preamble, turned=True)


def _layout(names: list[list[str]], dated: bool, columns: list[list[str]]) -> Layout:
    names = [["date" if dated else "row"], *([name for name in dict.fromkeys(own) if name] or ["-"] for own in names)]
    kinds = [DATE if dated else NUMBER] + [NUMBER] * (len(names) - 1)
    return Layout(0, len(names), names, kinds, [list(row) for row in zip(*columns, strict=True)])


def tsf_table(text: str) -> Table:
    """The Monash archive's format: each line has a series' attributes, its start among them, and then its values."""
    head, body = re.split(r"(?mi)^@data\s*$", text, maxsplit=1)
    kinds = re.findall(r"(?mi)^@attribute +\S+ +(\S+)", head)
    rows = [line.strip().split(":") for line in body.splitlines() if line.strip() and not line.startswith("#")]
    if not rows or any(len(row) != len(kinds) + 1 for row in rows):
        raise InputError(f"A .tsf line needs {len(kinds)} attributes and then values, split by colons. Check the file.")
    frequency = re.search(r"(?mi)^@frequency +(\S+)", head)
    step = _STEPS.get(frequency[1].lower()) if frequency and "date" in kinds else None
    if "date" in kinds and step is None:
        warn("The .tsf file has no frequency that is known, so its values are read without dates.")

    def series(j: int) -> Any:
        values = rows[j - 1][-1].split(",")
        if step is None:
            return pd.Series(values)
        start = pd.to_datetime(written := rows[j - 1][kinds.index("date")], format="%Y-%m-%d %H-%M-%S", errors="coerce")
        if start is pd.NaT:
            raise InputError(f"{written!r} is no start of a series. Write it as YYYY-MM-DD HH-MM-SS.")
        freq = pd.DateOffset(**step) if isinstance(step, dict) else step
        return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq))

    def fetch(columns: list[int]) -> dict[int, Any]:
        table = pd.concat({j: series(j) for j in columns if j}, axis=1, sort=True).fillna("")
        cells = {0: table.index.astype(str), **dict(table.items())}
        return {j: pa.array(list(own), pa.string()) for j, own in cells.items()}

    names = [[cell for cell, kind in zip(row, kinds, strict=False) if kind != "date"] for row in rows]
    sample = [["1970-01-01" if step else "0"], *(row[-1].split(",", 1)[:1] for row in rows)]
    return Table(_layout(names, step is not None, sample), fetch, 1, ",", turned=True)
