"""One self-contained HTML page. Every piece of text is escaped, and pictures are embedded."""

import base64
import os

import jinja2
from markupsafe import Markup

from bctx_fast.report.html import facts_html, table_html
from bctx_fast.report.records import Page
from bctx_fast.report.text import printable
from bctx_fast.utils.writing import replacing


def write_page(page: Page, path: str | os.PathLike[str]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bctx_fast.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "table": lambda frame: Markup(facts_html(frame) if isinstance(frame, dict) else table_html(frame)),
        "base64": lambda picture: base64.b64encode(picture).decode(),
        "printable": printable,
    }
    text = environment.get_template("page.jinja").render(page=page)
    with replacing(path) as stream:
        stream.write(text.encode())
