"""Figures and tables as text, for a terminal."""

import datetime
import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

from bctx_fast.report.words import state_label

if TYPE_CHECKING:
    import pandas as pd

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# Whole numbers up to this may be years, so they get no thousands separator.
_LARGEST_YEAR = 9999
_STATE_COLUMNS = ("state", "states")


def printable(value: Any) -> str:
    """The value as text, with control characters escaped: they would move the cursor or restyle the terminal."""
    return _CONTROL_CHARACTER.sub(lambda found: found[0].encode("unicode_escape").decode(), str(value))


def figure(value: Any) -> str:
    """A number, a date, a list or any other value, as a cell of a table."""
    if isinstance(value, float):
        return _float_text(value)
    if isinstance(value, tuple | list):
        return ", ".join(map(figure, value))
    is_timestamp = hasattr(value, "normalize") and hasattr(value, "date")
    if is_timestamp and value.time() == datetime.time():
        return str(value.date())
    if type(value) is int and abs(value) > _LARGEST_YEAR:
        return f"{value:,}"
    return printable(value)


def _float_text(value: float) -> str:
    """Five significant digits, or two decimals for large numbers. NaN marks a cell that does not apply."""
    if math.isnan(value):
        return "-"
    return f"{value:,.2f}" if 1000 <= abs(value) < 1e15 else f"{value:.5g}"


def facts_text(facts: dict[str, Any]) -> str:
    """A line for each name and its value."""
    width = max(map(len, facts))
    return "\n".join(f"{name:<{width}}  {figure(value)}" for name, value in facts.items())


class Figures(str):
    """A number that has been written out. Tables align it as a number."""

    __slots__ = ()


class Cells(NamedTuple):
    """A frame as text."""

    header: list[str]
    rows: list[tuple[str, ...]]
    # Whether each column holds numbers.
    numeric: list[bool]


def _with_root_named(cell: Any) -> Any:
    """A state or a list of states, with the empty state spelt out."""
    if isinstance(cell, list):
        return [state_label(state) for state in cell]
    return state_label(cell) if isinstance(cell, str) else cell


def _is_numeric(column: "pd.Series | pd.Index") -> bool:
    return column.dtype.kind in "iuf" or (len(column) > 0 and all(isinstance(cell, Figures) for cell in column))


def cells_of(frame: "pd.DataFrame", index: bool) -> Cells:
    columns = list(frame.items())
    if index:
        columns.insert(0, (frame.index.name or "", frame.index))
    texts = []
    for name, column in columns:
        values = column.tolist()
        if name in _STATE_COLUMNS:
            values = [_with_root_named(value) for value in values]
        texts.append([figure(value) for value in values])
    header = [printable(name) for name, _ in columns]
    numeric = [_is_numeric(column) for _, column in columns]
    return Cells(header, list(zip(*texts, strict=True)), numeric)


def table_text(frame: "pd.DataFrame", index: bool = True) -> str:
    """A frame under a ruled header, with numbers aligned right and text left."""
    return cells_text(cells_of(frame, index))


def cells_text(cells: Cells) -> str:
    header, rows, numeric = cells
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths]
    lines = []
    for row in (header, rule, *rows):
        padded = [
            cell.rjust(width) if is_numeric else cell.ljust(width)
            for cell, width, is_numeric in zip(row, widths, numeric, strict=True)
        ]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def json_ready(value: Any) -> Any:
    """The value in the types that JSON has. Infinity and NaN become null."""
    if isinstance(value, dict):
        return {str(key): json_ready(part) for key, part in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(map(json_ready, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else figure(value)
