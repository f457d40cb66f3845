"""Tables for a terminal."""

import math
import re
from typing import Any


def printable(value: Any) -> str:
    """Control characters in a name would move the cursor or restyle the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(value))


def figure(value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):  # A table has no such figure.
            return "-"
        return f"{value:,.2f}" if 1000 <= abs(value) < 1e15 else f"{value:.5g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(figure, value))
    if hasattr(value, "normalize") and hasattr(value, "date") and value == value.normalize():
        return str(value.date())
    return f"{value:,}" if type(value) is int and abs(value) > 9999 else printable(value)


def facts_text(facts: dict[str, Any]) -> str:
    width = max(map(len, facts))
    return "\n".join(f"{name:<{width}}  {figure(value)}" for name, value in facts.items())


def _with_root_named(states: Any) -> Any:
    return [state or "root" for state in states] if isinstance(states, list) else "root" if states == "" else states


def cells_of(frame: Any, index: bool) -> tuple[list[list[str]], list[bool]]:
    """The header and the rows as text, and which columns are numbers."""
    columns = list(frame.items())
    if index:
        columns.insert(0, (frame.index.name or "", frame.index))
    columns = [
        (name, values.map(_with_root_named) if name in ("state", "states") else values) for name, values in columns
    ]
    texts = [[printable(name), *map(figure, values.tolist())] for name, values in columns]
    return [list(row) for row in zip(*texts, strict=True)], [values.dtype.kind in "iuf" for _, values in columns]


def table_text(frame: Any, index: bool = True) -> str:
    rows, numeric = cells_of(frame, index)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in rows
    )
