"""The encodings that a detector may choose from: those in which the table can be read as it was asked for."""

import re
from collections.abc import Sequence

from bctx_fast.reading.cells import Kind, kind_of
from bctx_fast.reading.numbers import PADDING

_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
_USUAL_CODE_PAGES = ["cp1252", "cp932", "gb18030", "cp949"]
# A short header cannot tell these from the usual ones, so they are candidates only where they read more.
_RARER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "big5", "mac-roman", "cp850"]
_HEAD_BYTES = 1 << 16
_CELLS_JUDGED = 50


def candidate_encodings(data: bytes, names: Sequence[str]) -> list[str]:
    """Unicode, and the code pages in which the most of `names` occur, and then the most dates and numbers read."""
    head = data[:_HEAD_BYTES]
    if head.isascii():
        return _UNICODE + _USUAL_CODE_PAGES
    scores = {page: _readable(head.decode(page, "replace"), names) for page in _USUAL_CODE_PAGES + _RARER_CODE_PAGES}
    best = [page for page, score in scores.items() if score == max(scores.values())]
    usual = [page for page in best if page in _USUAL_CODE_PAGES]
    return _UNICODE + (usual or best)


def _readable(text: str, names: Sequence[str]) -> tuple[int, int]:
    """How many of the names occur, and how many of the first cells outside ASCII are dates or numbers."""
    folded = text.casefold()
    names_found = sum(name.casefold() in folded for name in names)
    cells = [cell.strip(PADDING) for cell in re.split('[\t;,|"\r\n]', text) if not cell.isascii()]
    cells_read = sum(kind_of(cell) in (Kind.NUMBER, Kind.DATE) for cell in cells[:_CELLS_JUDGED])
    return names_found, cells_read
