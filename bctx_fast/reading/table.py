"""A file as named columns of cells."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bctx_fast.reading.layout import Layout
from bctx_fast.reading.numbers import PADDING


class Table(NamedTuple):
    layout: Layout
    # From column numbers to their cells: Arrow strings, or typed arrays.
    fetch: Callable[[list[int]], dict[int, Any]]
    # The line (or row) of the first record, counted from 1.
    first_line: int
    separator: str | None = None
    # Rows with more cells than the table has columns; known once cells have been fetched.
    overlong: list[int] | None = None
    # The text above the table, which may declare codes for no value.
    preamble: str = ""
    # Whether the file had a series in each row, so that empty cells at either end are padding.
    turned: bool = False
    # Day 0 of a spreadsheet's serial numbers.
    day_zero: str = "1899-12-30"


def text_above(rows: list[list[str]], layout: Layout) -> str:
    return "\n".join(" ".join(row) for row in rows[: layout.first_record])


def as_text(cell: Any) -> str:
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | Decimal) and np.isfinite(float(cell)):
        # Digits and an exponent read the same under either decimal mark.
        sign, digits, exponent = Decimal(str(cell)).as_tuple()
        return (
            str(int(cell))
            if cell == int(cell) and abs(float(cell)) < 1e15
            else f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        )
    return cell.isoformat() if isinstance(cell, dt.date | dt.time) else str(cell).strip(PADDING)
