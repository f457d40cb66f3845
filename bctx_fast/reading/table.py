"""A file as named columns of cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pyarrow as pa

from bctx_fast.reading.cells import Row
from bctx_fast.reading.layout import Layout


class Table(NamedTuple):
    layout: Layout
    # From column numbers to their cells, from the first record to the end of the file: Arrow strings, or typed arrays.
    fetch: Callable[[list[int]], dict[int, pa.Array]]
    # The line (or row) of the first record, counted from 1.
    first_line: int
    # None unless the file is text.
    separator: str | None = None
    # Rows with more cells than the table has columns; known once cells have been fetched.
    overlong: Sequence[int] = ()
    # The text above the table, which may declare codes for no value.
    preamble: str = ""
    # Whether the file had a series in each row, so that empty cells at either end are padding.
    turned: bool = False
    # Day 0 of a spreadsheet's serial numbers.
    day_zero: str = "1899-12-30"

    def place(self, row: int) -> str:
        """Where a row of the table is in the file, for messages: "line 12"."""
        if self.turned:
            return f"column {self.first_line + row}"
        noun = "line" if self.separator else "row"
        return f"{noun} {self.first_line + row}"


class Grid(NamedTuple):
    """All the rows of a small file as text, before any layout is looked for."""

    rows: list[Row]
    # The line of each row, counted from 1, if the file is text.
    lines: Sequence[int] = ()
    separator: str | None = None
    sheet: str | None = None
    # Whether its rows are the file's columns.
    turned: bool = False

    def place(self, row: int) -> str:
        """Where a row is in the file, for messages: "line 12"."""
        if self.turned:
            return f"column {row + 1}"
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"


def as_preamble(rows: list[Row]) -> str:
    return "\n".join(" ".join(row) for row in rows)
