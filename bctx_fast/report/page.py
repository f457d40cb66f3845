"""One self-contained HTML page. Every piece of text is escaped, and pictures are embedded."""

import os

from bctx_fast.report.html import render
from bctx_fast.report.records import Page
from bctx_fast.utils.writing import replacing


def write_page(page: Page, path: str | os.PathLike[str]) -> None:
    text = render("page.jinja", page=page)
    with replacing(path) as stream:
        stream.write(text.encode())
