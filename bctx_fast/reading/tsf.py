"""The Monash archive's .tsf format. Each line has a series' attributes, its start among them, and then its values."""

import re

import pandas as pd
import pyarrow as pa

from bctx_fast.reading.table import Table
from bctx_fast.reading.turned import turned_layout
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_HEAD_BYTES = 8192
_STEPS = {
    "yearly": pd.DateOffset(years=1),
    "quarterly": pd.DateOffset(months=3),
    "monthly": pd.DateOffset(months=1),
    "weekly": "7D",
    "daily": "D",
    "hourly": "h",
    "half_hourly": "30min",
    "10_minutes": "10min",
    "minutely": "min",
    "4_seconds": "4s",
}


def is_tsf(data: bytes) -> bool:
    return re.search(rb"(?mi)^@attribute .*\n(?:.*\n)*?@data\s*$", data[:_HEAD_BYTES]) is not None


def tsf_table(text: str) -> Table:
    """A table whose column 0 holds all the dates of the series that are fetched, and whose column j holds the j-th."""
    head, body = re.split(r"(?mi)^@data\s*$", text, maxsplit=1)
    types = re.findall(r"(?mi)^@attribute +\S+ +(\S+)", head)
    rows = [line.strip().split(":") for line in body.splitlines() if line.strip() and not line.startswith("#")]
    if not rows or any(len(row) != len(types) + 1 for row in rows):
        raise InputError(f"A .tsf line needs {len(types)} attributes and then values, split by colons. Check the file.")
    step = _step(head) if "date" in types else None

    def series(row: list[str]) -> pd.Series:
        values = row[-1].split(",")
        if step is None:
            return pd.Series(values)
        start = _start(row[types.index("date")])
        return pd.Series(values, pd.date_range(start, periods=len(values), freq=step))

    def fetch(columns: list[int]) -> dict[int, pa.Array]:
        chosen = {j: series(rows[j - 1]) for j in columns if j > 0}
        frame = pd.concat(chosen, axis=1, sort=True).fillna("")
        cells = {0: frame.index.astype(str), **dict(frame.items())}
        return {j: pa.array(list(own), pa.string()) for j, own in cells.items()}

    names = [[cell for cell, kind in zip(row, types, strict=False) if kind != "date"] for row in rows]
    dated = step is not None
    sample = [["1970-01-01" if dated else "0"]]
    sample += [[row[-1].partition(",")[0]] for row in rows]
    return Table(turned_layout(names, dated, sample), fetch, first_line=1, separator=",", turned=True)


def _step(head: str) -> pd.DateOffset | str | None:
    frequency = re.search(r"(?mi)^@frequency +(\S+)", head)
    step = _STEPS.get(frequency[1].lower()) if frequency else None
    if step is None:
        warn("The .tsf file has no frequency that is known, so its values are read without dates.")
    return step


def _start(text: str) -> pd.Timestamp:
    start = pd.to_datetime(text, format="%Y-%m-%d %H-%M-%S", errors="coerce")
    if start is pd.NaT:
        raise InputError(f"{text!r} is no start of a series. Write it as YYYY-MM-DD HH-MM-SS.")
    return start
