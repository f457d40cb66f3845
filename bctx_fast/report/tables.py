"""A report's tables as cells of text, for a terminal, a page or LaTeX."""

import re
from typing import Any

from bctx_fast.report.records import Table
from bctx_fast.report.text import Cells, cells_of, cells_text, figure, printable

_LATEX_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\textquotedbl{}",
        "`": r"\textasciigrave{}",
        # At the start of a row, these two would be read as arguments of the line break before them.
        "[": "{[}",
        "*": "{*}",
    }
)
_HYPHEN_BEFORE_HYPHEN = re.compile("-(?=-)")
# In LaTeX, a column with longer text than this is set as a paragraph, so that it wraps.
_LONGEST_UNWRAPPED = 45
_PARAGRAPH_COLUMN = r"p{0.4\linewidth}"


def as_table(given: Any) -> Table:
    """A chapter's table, which may be a bare frame."""
    return given if isinstance(given, Table) else Table("", "", given)


def facts_cells(facts: dict[str, Any]) -> Cells:
    """Names and values, with no header."""
    return Cells([], [(printable(name), figure(value)) for name, value in facts.items()], [False, False])


def all_cells(table: Table) -> Cells:
    cells = cells_of(table.frame, index=True)
    if not table.written or not cells.rows:
        return cells
    columns = list(zip(*cells.rows, strict=True))
    for position, name in enumerate(table.frame.columns, start=1):
        if name in table.written:
            columns[position] = tuple(map(printable, table.written[name]))
    return cells._replace(rows=list(zip(*columns, strict=True)))


def shown_cells(table: Table) -> tuple[Cells, str]:
    """The rows that a reader is shown, and the table's note, which says so if some are left out."""
    cells = all_cells(table)
    shown = cells.rows[: table.most_rows]
    note = table.note
    if len(shown) < len(cells.rows):
        note += f" These are the first {len(shown):,} of {len(cells.rows):,} rows. The exported table has all."
    return cells._replace(rows=shown), note.strip()


def captioned_text(table: Table) -> str:
    """For a terminal: the caption, the table and its note."""
    cells, note = shown_cells(table)
    lines = [printable(table.caption), cells_text(cells), printable(note)]
    return "\n".join(filter(None, lines))


def latex(cells: Cells) -> str:
    """A `tabular` environment, with the rules of the package booktabs. Every cell is escaped."""
    columns = zip(cells.header, *cells.rows, strict=True)
    layout = "".join(map(_latex_column, columns, cells.numeric))
    lines = [
        rf"\begin{{tabular}}{{{layout}}}",
        r"\toprule",
        _latex_row(cells.header),
        r"\midrule",
        *map(_latex_row, cells.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_column(cells: tuple[str, ...], is_numeric: bool) -> str:
    if is_numeric:
        return "r"
    return _PARAGRAPH_COLUMN if max(map(len, cells)) > _LONGEST_UNWRAPPED else "l"


def _latex_row(cells: list[str] | tuple[str, ...]) -> str:
    # Two hyphens would join into a dash.
    escaped = [_HYPHEN_BEFORE_HYPHEN.sub("-{}", cell.translate(_LATEX_ESCAPES)) for cell in cells]
    return " & ".join(escaped) + r" \\"
