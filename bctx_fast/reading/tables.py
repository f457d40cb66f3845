"""Opening any supported file as a table. Its first bytes tell its format."""

import io
from collections.abc import Callable, Sequence
from typing import TypeVar

from bctx_fast.reading.cells import as_text
from bctx_fast.reading.delimited import text_grids, text_table
from bctx_fast.reading.frames import frame_table, read_npy, read_parquet
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.sources import ZIP_SIGNATURE, Source, decode, plain_utf8, read_bytes
from bctx_fast.reading.table import Grid, Table
from bctx_fast.reading.tsf import is_tsf, tsf_table
from bctx_fast.reading.workbooks import read_workbook, sheet_table
from bctx_fast.utils.errors import InputError

_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PARQUET_SIGNATURE = b"PAR1"
_NPY_SIGNATURE = b"\x93NUMPY"

Content = TypeVar("Content")


def open_table(source: Source, options: ReadOptions, wanted: str | None, names: Sequence[str]) -> Table:
    """The table that holds the column `wanted`. `names` are all the columns that were asked for, in any role."""
    data = _readable_bytes(source, "a series")
    if data.startswith(ZIP_SIGNATURE):
        return sheet_table(_parsed(read_workbook, data), options, wanted)
    if data.startswith(_PARQUET_SIGNATURE):
        return frame_table(_parsed(read_parquet, data))
    if data.startswith(_NPY_SIGNATURE):
        return frame_table(_parsed(read_npy, data))
    data = plain_utf8(decode(data, options.encoding, names))
    return tsf_table(data.decode()) if is_tsf(data) else text_table(data, options, wanted)


def open_grids(source: Source, options: ReadOptions, names: Sequence[str]) -> list[Grid]:
    """Each way to take a small file as rows: its sheets, or its text split at each separator that it may have.

    `names` are words that the file may hold, which help to tell its encoding.
    """
    data = _readable_bytes(source, "rows")
    if data.startswith(ZIP_SIGNATURE):
        sheets = _parsed(read_workbook, data).sheets
        if options.sheet is not None and options.sheet not in sheets:
            raise InputError(f"There is no sheet {options.sheet!r}. Choose one of {list(sheets)}.")
        return [Grid(rows, sheet=name) for name, rows in sheets.items() if options.sheet in (None, name)]
    if data.startswith(_PARQUET_SIGNATURE):
        frame = _parsed(read_parquet, data)
        rows = [frame.columns.tolist(), *frame.astype(object).to_numpy().tolist()]
        return [Grid([[as_text(cell) for cell in row] for row in rows])]
    return text_grids(plain_utf8(decode(data, options.encoding, names)))


def _readable_bytes(source: Source, content: str) -> bytes:
    """`content` is what the file should hold, for the message if it is empty."""
    data = read_bytes(source)
    if not data or data.isspace():
        raise InputError(f"The file is empty. Give one with {content} in it.")
    if data.startswith(_OLD_OFFICE_SIGNATURE):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    return data


def _parsed(read: Callable[[io.BytesIO], Content], data: bytes) -> Content:
    try:
        return read(io.BytesIO(data))
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(f"The file cannot be read ({error}). Download or save it again.") from None
