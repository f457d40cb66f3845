"""One self-contained HTML page. Every piece of text is escaped, and pictures are embedded."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from bctx_fast.report.charts import NARROW_INCHES, WIDE_INCHES, svg
from bctx_fast.report.html import render
from bctx_fast.report.records import Chart, Page
from bctx_fast.report.tables import as_table, facts_cells, shown_cells
from bctx_fast.report.text import Cells, printable
from bctx_fast.utils.writing import replacing

# The characters that fit across a printed page, a tablet and a phone. Where a table is wider, its rows are cards.
_CARDS_BEYOND = {"cards": 108, "cards-on-tablet": 80, "cards-on-phone": 44}
_PADDING_CHARACTERS = 2
# Text wraps. Its column needs room for this many characters, or else for all of it in so many lines, up to a limit.
_WRAPPED_CHARACTERS = 12
_WRAPPED_LINES = 2
_MOST_TEXT_CHARACTERS = 20


class _ShownTable(NamedTuple):
    cells: Cells
    # "plain", or a key of `_CARDS_BEYOND`.
    layout: str = "plain"
    name: str = ""
    caption: str = ""
    note: str = ""
    tones: Sequence[str] = ()


def write_page(page: Page, path: str | os.PathLike[str]) -> None:
    # A row that is named after a section links to it.
    anchors = {printable(section.title): f"section-{number}" for number, section in enumerate(page.sections, start=1)}
    text = render("page.jinja", page=page, anchors=anchors, shown_table=_shown_table, drawings=_drawings)
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def _shown_table(given: Any) -> _ShownTable:
    if isinstance(given, dict):
        return _ShownTable(facts_cells(given))
    table = as_table(given)
    cells, note = shown_cells(table)
    return _ShownTable(cells, _layout(cells), table.name, table.caption, note, table.tones)


def _layout(cells: Cells) -> str:
    """Cards show every value under its column's name, where a table would hide some beyond the screen's edge."""
    width = 0
    for (title, *values), is_numeric in zip(zip(cells.header, *cells.rows, strict=True), cells.numeric, strict=True):
        longest_value = max(map(len, values), default=0)
        if not is_numeric and longest_value > _WRAPPED_CHARACTERS:
            longest_value = min(max(longest_value // _WRAPPED_LINES, _WRAPPED_CHARACTERS), _MOST_TEXT_CHARACTERS)
        longest_title_word = max(map(len, title.replace("-", "- ").split()), default=0)
        width += max(longest_value, longest_title_word) + _PADDING_CHARACTERS
    return next((layout for layout, most in _CARDS_BEYOND.items() if width > most), "plain")


def _drawings(chart: Chart) -> dict[str, bytes]:
    return {"wide": svg(chart, WIDE_INCHES), "narrow": svg(chart, NARROW_INCHES)}
