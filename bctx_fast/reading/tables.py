"""Opening any supported file as a table."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bctx_fast.reading.layout import (
    DATE,
    NUMBER,
    ONE_COLUMN,
    SAMPLE_ROWS,
    SPACES,
    Layout,
    find_layout,
    find_separator,
    kind_of,
    split_rows,
)
from bctx_fast.reading.numbers import PADDING
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.sources import as_utf8, read_bytes
from bctx_fast.reading.table import Table, as_text, text_above
from bctx_fast.reading.turned import header_across, tsf_table, turned_table
from bctx_fast.reading.workbooks import read_sheets, sheet_table
from bctx_fast.utils.errors import InputError

_HEAD_BYTES = 1 << 20


def open_table(source: Any, options: ReadOptions, wanted: str | None) -> Table:
    data = read_bytes(source)
    if not data[:_HEAD_BYTES].strip():
        raise InputError("The file is empty. Give one with a series in it.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    readers: dict[bytes, Any] = {b"PK\x03\x04": read_sheets, b"PAR1": _parquet, b"\x93NUMPY": _npy}
    reader = next((reader for magic, reader in readers.items() if data.startswith(magic)), None)
    if reader is None:
        return _text(as_utf8(data, options.encoding, wanted), options, wanted)
    try:
        frames = reader(io.BytesIO(data))
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise InputError(f"The file cannot be read ({error}). Download or save it again.") from None
    return sheet_table(frames, options, wanted) if reader is read_sheets else _typed(frames)


def _text(data: bytes, options: ReadOptions, wanted: str | None) -> Table:
    if re.search(rb"(?mi)^@attribute .*\n(?:.*\n)*?@data\s*$", data[:8192]):
        return tsf_table(data.decode())
    separator, skipped = options.separator, 0
    if re.match(rb'(?i)\s*(\{\s*"|\[\s*[-\d{\["]|<(!doctype|html|\?xml))', data):
        raise InputError("The file is JSON, XML or a web page, not a table. Export the series as CSV.")
    if hint := re.match(rb'"?sep=(.)"?[,;]*\n', data):
        separator, data, skipped = separator or hint[1].decode(), data[hint.end() :], 1
    lines = data[:_HEAD_BYTES].decode(errors="ignore").split("\n")
    head = "\n".join(lines[:SAMPLE_ROWS] if len(data) <= _HEAD_BYTES else lines[:-1][:SAMPLE_ROWS])
    separator = separator or find_separator(head, options.decimal)
    rows = split_rows(head, separator)
    sample = [cells for _, cells in rows]
    if (header := header_across(sample, options, wanted)) is not None:
        return turned_table([cells for _, cells in split_rows(data.decode(), separator)], *header, separator)
    layout = find_layout(sample)
    before = rows[layout.first_record][0]
    body = data[sum(len(line.encode()) + 1 for line in lines[:before]) :]
    if separator == SPACES:
        body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]{2,}|\t", b" ", body))
    overlong: list[int] = []

    def fetch(columns: list[int]) -> dict[int, Any]:
        return _cells(body, separator, layout.width, columns, overlong)

    return Table(layout, fetch, skipped + before + 1, separator, overlong, text_above(sample, layout))


def _cells(body: bytes, separator: str, width: int, columns: list[int], overlong: list[int]) -> dict[int, Any]:
    """Arrow splits the regular rows, and the few others are put back in their places."""
    ragged: dict[int, list[str]] = {}

    def keep(row: Any) -> str:
        ragged[row.number - 1] = next((cells for _, cells in split_rows(row.text, separator)), [row.text])
        if "\n" in row.text and len(row.text) > 2000:
            return "error"
        return "skip"

    names = [str(j) for j in columns]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body if body.endswith(b"\n") else body + b"\n"),
            arrow_csv.ReadOptions(use_threads=False, column_names=list(map(str, range(width))), block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=b'"' in body,
                ignore_empty_lines=False,
                invalid_row_handler=keep,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), include_columns=names),
        )
    except pa.ArrowInvalid as error:
        raise InputError(
            f"The rows cannot be split ({str(error)[:80]!r}). Look for a quote that is never closed."
        ) from None
    if b'"' in body:
        _check_quotes(body, len(table) + len(ragged), separator)
    cells = {j: pc.utf8_trim(table[str(j)].combine_chunks(), PADDING) for j in columns}
    if ragged:
        overlong[:] = [number for number, row in ragged.items() if any(row[width:])]
        order = np.argsort(np.append(np.delete(np.arange(len(table) + len(ragged)), list(ragged)), list(ragged)))
        for j in columns:
            extra = pa.array([row[j] if j < len(row) else "" for row in ragged.values()], pa.string())
            cells[j] = pa.concat_arrays([cells[j], extra]).take(order)
    return cells


def _check_quotes(body: bytes, rows: int, separator: str) -> None:
    """A quote left open swallows the rows after it, which shows as records inside a cell."""
    if body.rstrip(b"\n").count(b"\n") < rows:
        return
    for line, cells in split_rows(body.decode(), separator):
        for hidden in (part for cell in cells for part in cell.split("\n")[1:]):
            kinds = [kind_of(piece.strip(PADDING)) for piece in hidden.split(separator)]
            if NUMBER in kinds and (len(kinds) > 1 or separator == ONE_COLUMN) and kinds[0] in (NUMBER, DATE):
                raise InputError(
                    f"A quote opens in record {line + 1} and takes in the rows after it. Close or remove it."
                )


def _parquet(stream: Any) -> Any:
    frame = pd.read_parquet(stream)
    if isinstance(frame.columns, pd.MultiIndex):
        frame.columns = [" ".join(map(str, parts)).strip() for parts in frame.columns]
    if isinstance(frame.index, pd.PeriodIndex):
        frame.index = frame.index.to_timestamp()
    if set(frame.index.names) <= set(frame.columns):
        return frame
    return frame if frame.index.dtype.kind == "i" and frame.index.name is None else frame.reset_index()


def _npy(stream: Any) -> Any:
    array = np.load(stream, allow_pickle=False)
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return frame if array.dtype.names else frame.rename(columns=lambda j: j + 1)


def _typed(frame: Any) -> Table:
    if frame.empty:
        raise InputError("The file has no rows. Give one with a series in it.")
    records = [[as_text(cell) for cell in row] for row in frame.head(SAMPLE_ROWS).astype(object).to_numpy().tolist()]
    kinds = [
        NUMBER if dtype.kind in "iuf" else max(map(kind_of, column), key=lambda kind: (kind > 0, -kind))
        for dtype, column in zip(frame.dtypes, zip(*records, strict=True), strict=True)
    ]

    def column(j: int) -> Any:
        values = frame.iloc[:, j]
        if values.dtype.kind in "iufM":
            array = pa.array(values, from_pandas=True)
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        return pa.array([as_text(cell) for cell in values], pa.string())

    layout = Layout(0, len(kinds), [[str(name)] for name in frame.columns], kinds, records)
    return Table(layout, lambda columns: {j: column(j) for j in columns}, 1)
