"""The sheets of an .xlsx file, and the one that holds the table."""

import io
import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from bctx_fast.reading.cells import Row, as_text
from bctx_fast.reading.layout import SAMPLE_ROWS, find_layout
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.table import Table, as_preamble
from bctx_fast.reading.turned import header_across, turned_table
from bctx_fast.utils.errors import InputError

# Up to _MOST_STRAYS filled rows or columns, after more than _FAR empty ones, are strays and no part of the table.
_FAR = 1000
_MOST_STRAYS = 3
# A cover sheet may hold a date or a count, but not this many records.
_LEAST_RECORDS = 4


class Workbook(NamedTuple):
    sheets: dict[str, list[Row]]
    # Day 0 of its serial numbers.
    day_zero: str


def read_workbook(stream: io.BytesIO) -> Workbook:
    """Every sheet's cells as text.

    openpyxl streams the rows, so a stray cell in a far corner costs no memory, as it would in calamine's dense array.
    It finds no sheets in the Strict Open XML format, which calamine reads.
    """
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which hold no data.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The declared extent may be wrong.
            sheets[sheet.title] = _text_rows(sheet.iter_rows(values_only=True))
    return Workbook(sheets or _strict_sheets(stream), str(book.epoch.date()))


def _strict_sheets(stream: io.BytesIO) -> dict[str, list[Row]]:
    from python_calamine import CalamineWorkbook

    stream.seek(0)
    book = CalamineWorkbook.from_filelike(stream)
    sheets = map(book.get_sheet_by_name, book.sheet_names)
    return {sheet.name: _text_rows(sheet.to_python(skip_empty_area=False)) for sheet in sheets}


def _text_rows(rows: Iterable[Sequence[object]]) -> list[Row]:
    """A sheet's rows as text of one width, as far as its cells hold something."""
    from openpyxl.cell.cell import ERROR_CODES

    filled: dict[int, dict[int, str]] = {}
    for number, row in enumerate(rows):
        for j, cell in enumerate(row):
            # A failed formula is a missing value, but in the first column it may hide a date.
            if cell is not None and (j == 0 or cell not in ERROR_CODES):
                filled.setdefault(number, {})[j] = as_text(cell)
    height = _extent(list(filled))
    width = _extent(sorted({j for cells in filled.values() for j in cells}))
    return [[filled.get(number, {}).get(j, "") for j in range(width)] for number in range(height)]


def _extent(filled: list[int]) -> int:
    """The number of rows or columns that hold these increasing positions, without strays."""
    for position, following in pairwise(filled[-_MOST_STRAYS - 1 :]):
        if following - position > _FAR:
            return position + 1
    return max(filled, default=-1) + 1


def sheet_table(book: Workbook, options: ReadOptions, wanted: str | None) -> Table:
    """The table of the sheet that was named, or else of the only one that holds a table with the column `wanted`."""
    if options.sheet is not None and options.sheet not in book.sheets:
        raise InputError(f"There is no sheet {options.sheet!r}. Choose one of {list(book.sheets)} with --sheet.")
    candidates = list(book.sheets) if options.sheet is None else [options.sheet]
    tables = {}
    problem = InputError("The workbook is empty. Give one with a series in it.")
    for name in candidates:
        try:
            tables[name] = _table(book.sheets[name], options, wanted)
        except InputError as error:
            problem = error
    if not tables:
        raise problem

    with_column = [name for name, table in tables.items() if any(wanted in own for own in table.layout.names)]
    names = with_column or list(tables)
    long_enough = [name for name in names if len(tables[name].layout.records) >= _LEAST_RECORDS]
    names = long_enough or names
    if len(names) > 1:
        raise InputError(f"Several sheets hold a table: {names}. Choose one with --sheet.")
    return tables[names[0]]._replace(day_zero=book.day_zero)


def _table(rows: list[Row], options: ReadOptions, wanted: str | None) -> Table:
    header = header_across(rows[:SAMPLE_ROWS], options, wanted)
    if header is not None:
        return turned_table(rows, header, separator=None)
    layout = find_layout(rows[:SAMPLE_ROWS])
    first = layout.first_record

    def fetch(columns: list[int]) -> dict[int, pa.Array]:
        return {j: pa.array([row[j] for row in rows[first:]], pa.string()) for j in columns}

    return Table(layout, fetch, first + 1, preamble=as_preamble(rows[:first]))
