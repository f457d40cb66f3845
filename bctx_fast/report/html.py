"""Tables for notebooks and reports. Every piece of text is escaped."""

from html import escape
from typing import Any

from bctx_fast.report.text import cells_of, figure

# Notebooks would typeset text between dollar signs as mathematics.
_TABLE = '<table class="tex2jax_ignore mathjax_ignore">'


def _row(tag: str, cells: list[str], numeric: list[bool]) -> str:
    sides = ("right" if right else "left" for right in numeric)
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True))
        + "</tr>"
    )


def facts_html(facts: dict[str, Any]) -> str:
    return (
        _TABLE
        + "".join(_row("td", [name, figure(value)], [False, False]) for name, value in facts.items())
        + "</table>"
    )


def table_html(frame: Any, index: bool = True) -> str:
    (header, *rows), numeric = cells_of(frame, index)
    body = "".join(_row("td", row, numeric) for row in rows)
    return f"{_TABLE}<thead>{_row('th', header, numeric)}</thead><tbody>{body}</tbody></table>"
