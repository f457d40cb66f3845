"""HTML for notebooks and reports, from the Jinja templates in this folder. They escape every piece of text."""

import base64
from functools import cache
from typing import TYPE_CHECKING, Any

from bctx_fast.report.text import cells_of, figure, printable

if TYPE_CHECKING:
    import jinja2
    import pandas as pd


@cache
def _environment() -> "jinja2.Environment":
    import jinja2

    loader = jinja2.PackageLoader("bctx_fast.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    environment.filters["base64"] = lambda picture: base64.b64encode(picture).decode()
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


def facts_html(facts: dict[str, Any]) -> str:
    """A table of names and values, with no header."""
    rows = [(printable(name), figure(value)) for name, value in facts.items()]
    return render("table.jinja", rows=rows, sides=["left", "left"])


def table_html(frame: "pd.DataFrame", index: bool = True, title: str = "") -> str:
    """A frame, with its numbers rounded and aligned as in `table_text`."""
    cells = cells_of(frame, index)
    sides = ["right" if is_numeric else "left" for is_numeric in cells.numeric]
    return render("table.jinja", title=title, header=cells.header, rows=cells.rows, sides=sides)
