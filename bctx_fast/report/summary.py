"""A fit in words and figures."""

from html import escape
from typing import Any

from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import facts_text, table_text


class Summary(str):
    """Text that a notebook shows as HTML."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarise(facts: dict[str, Any], tables: dict[str, tuple[Any, bool]]) -> Summary:
    """Each table comes with whether to show its index."""
    tables = {name: table for name, table in tables.items() if table[0].shape[1]}
    summary = Summary(
        "\n\n".join([facts_text(facts), *(f"{name}\n{table_text(*table)}" for name, table in tables.items())])
    )
    summary.html = facts_html(facts) + "".join(
        f"<h4>{escape(name)}</h4>{table_html(*table)}" for name, table in tables.items()
    )
    return summary
