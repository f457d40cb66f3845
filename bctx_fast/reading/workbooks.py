"""The sheets of an .xlsx file, and the one that holds the table."""

import io
import warnings
import zipfile
from itertools import pairwise
from typing import Any, NamedTuple

import pyarrow as pa

from bctx_fast.reading.layout import SAMPLE_ROWS, find_layout
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.table import Table, as_text, text_above
from bctx_fast.reading.turned import header_across, turned_table
from bctx_fast.utils.errors import InputError

# Strict workbooks differ from the usual ones in the names of their schemas.
_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/": b"http://schemas.openxmlformats.org/officeDocument/2006/",
}
# A few cells after this many empty rows or columns are strays.
_FAR = 1000


class Workbook(NamedTuple):
    sheets: dict[str, list[list[str]]]
    day_zero: str


def read_sheets(stream: Any) -> Workbook:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which hold no data.
        book = openpyxl.load_workbook(_usual(stream), read_only=True, data_only=True, keep_links=False)
        return Workbook({sheet.title: _rows(sheet) for sheet in book.worksheets}, str(book.epoch.date()))


def _usual(stream: Any) -> Any:
    with zipfile.ZipFile(stream) as strict:
        if b"purl.oclc.org" not in strict.read("_rels/.rels"):
            return stream
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as archive:
            for name in strict.namelist():
                content = strict.read(name)
                for old, new in _STRICT.items():
                    content = content.replace(old, new)
                archive.writestr(name, content)
    return usual


def _rows(sheet: Any) -> list[list[str]]:
    """Memory follows the cells that hold something, and not the extent that the sheet declares."""
    from openpyxl.cell.cell import ERROR_CODES

    sheet.reset_dimensions()
    filled = {}
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        # A failed formula is a missing value, but in the first column it may hide a date.
        if row and (
            cells := {j: as_text(c) for j, c in enumerate(row) if c is not None and not (j and c in ERROR_CODES)}
        ):
            filled[number] = cells
    height, width = _reach(list(filled)), _reach(sorted({j for cells in filled.values() for j in cells}))
    return [[filled.get(number, {}).get(j, "") for j in range(width)] for number in range(height)]


def _reach(places: list[int]) -> int:
    near = next((a for n, (a, b) in enumerate(pairwise(places)) if b - a > _FAR and len(places) - n < 5), None)
    return 1 + (max(places, default=-1) if near is None else near)


def sheet_table(book: Workbook, options: ReadOptions, wanted: str | None) -> Table:
    if options.sheet is not None and options.sheet not in book.sheets:
        raise InputError(f"There is no sheet {options.sheet!r}. Choose one of {list(book.sheets)} with --sheet.")
    found, problem = {}, InputError("The workbook is empty. Give one with a series in it.")
    for name in [options.sheet] if options.sheet else book.sheets:
        try:
            found[name] = _table(book.sheets[name], options, wanted)
        except InputError as error:
            problem = error
    if not found:
        raise problem
    names = [name for name, table in found.items() if any(wanted in column for column in table.layout.names)]
    # A cover sheet may hold a date or a count, but no table.
    names = [name for name in names or found if len(found[name].layout.records) > 3] or names or list(found)
    if len(names) > 1:
        raise InputError(f"Several sheets hold a table: {names}. Choose one with --sheet.")
    return found[names[0]]._replace(day_zero=book.day_zero)


def _table(rows: list[list[str]], options: ReadOptions, wanted: str | None) -> Table:
    if (header := header_across(rows[:SAMPLE_ROWS], options, wanted)) is not None:
        return turned_table(rows, *header, None)
    layout = find_layout(rows[:SAMPLE_ROWS])

    def fetch(columns: list[int]) -> dict[int, Any]:
        return {j: pa.array([row[j] for row in rows[layout.first_record :]], pa.string()) for j in columns}

    return Table(layout, fetch, layout.first_record + 1, preamble=text_above(rows, layout))
