"""A fit in words and figures."""

from typing import TYPE_CHECKING, Any

from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.text import facts_text, table_text

if TYPE_CHECKING:
    import pandas as pd

# Frames by title, each with whether to show its index.
Tables = dict[str, tuple["pd.DataFrame", bool]]


class Summary(str):
    """Text that a notebook shows as HTML tables."""

    _facts: dict[str, Any]
    _tables: Tables
    _texts: dict[str, str]

    @property
    def html(self) -> str:
        """The same facts and tables, as HTML."""
        tables = [table_html(frame, index, title) for title, (frame, index) in self._tables.items()]
        return facts_html(self._facts) + "".join(tables)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarise(facts: dict[str, Any], tables: Tables, texts: dict[str, str] | None = None) -> Summary:
    """The facts, then each table that has any columns. `texts` has those, by title, that are laid out already."""
    texts = texts or {}
    shown = {title: (frame, index) for title, (frame, index) in tables.items() if len(frame.columns)}
    paragraphs = [f"{title}\n{texts.get(title) or table_text(frame, index)}" for title, (frame, index) in shown.items()]
    summary = Summary("\n\n".join([facts_text(facts), *paragraphs]))
    summary._facts = facts
    summary._tables = shown
    summary._texts = texts
    return summary
