"""Delimited text as a table. Its first rows give the layout, and Arrow splits the rest."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bctx_fast.reading.cells import Kind, Row, kind_of
from bctx_fast.reading.layout import SAMPLE_ROWS, find_layout
from bctx_fast.reading.numbers import PADDING
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.separators import (
    ONE_COLUMN,
    SPACES,
    find_separator,
    likely_separators,
    numbered_rows,
    split_rows,
)
from bctx_fast.reading.table import Grid, Table, as_preamble
from bctx_fast.reading.turned import header_across, turned_table
from bctx_fast.utils.errors import InputError

_SAMPLE_BYTES = 1 << 20
_ARROW_BLOCK_BYTES = 1 << 24
# A row of several lines and more characters than this comes from a quote that is never closed.
_LONGEST_QUOTED_ROW = 2000
_JSON_OR_MARKUP = re.compile(rb'(?i)\s*(\{\s*"|\[\s*[-\d{\["]|<(!doctype|html|\?xml))')
# Excel takes a first line such as "sep=;" for the separator.
_SEPARATOR_LINE = re.compile(rb'"?sep=(.)"?[,;]*\n')


def text_table(data: bytes, options: ReadOptions, wanted: str | None) -> Table:
    """The table in `data`, which is UTF-8 with plain newlines."""
    if _JSON_OR_MARKUP.match(data):
        raise InputError("The file is JSON, XML or a web page, not a table. Export the series as CSV.")
    separator = options.separator
    lines_skipped = 0
    stated = _SEPARATOR_LINE.match(data)
    if stated:
        separator = separator or stated[1].decode()
        data = data[stated.end() :]
        lines_skipped = 1

    lines = _first_lines(data)
    head = "\n".join(lines)
    separator = separator or find_separator(head, options.decimal)
    numbered = numbered_rows(head, separator)
    sample = [row for _, row in numbered]
    header = header_across(sample, options, wanted)
    if header is not None:
        return turned_table(split_rows(data.decode(), separator), header, separator)

    layout = find_layout(sample)
    lines_above, _ = numbered[layout.first_record]
    bytes_above = sum(len(line.encode()) + 1 for line in lines[:lines_above])
    body = _Body(data[bytes_above:], separator, layout.width)
    first_line = lines_skipped + lines_above + 1
    return Table(layout, body.fetch, first_line, separator, body.overlong, as_preamble(sample[: layout.first_record]))


def text_grids(data: bytes) -> list[Grid]:
    """The text of a small file, split at each separator that it may have. The likeliest comes first."""
    if _JSON_OR_MARKUP.match(data):
        raise InputError("The file is JSON, XML or a web page, not a table. Export it as CSV.")
    stated = _SEPARATOR_LINE.match(data)
    # A blank line stands for the stated separator's, so that the others keep their numbers.
    text = "\n" + data[stated.end() :].decode() if stated else data.decode()
    grids = []
    for separator in [stated[1].decode()] if stated else likely_separators(text):
        numbered = numbered_rows(text, separator)
        later_lines = [line for _, row in numbered for cell in row for line in cell.split("\n")[1:]]
        if separator != SPACES and any(Kind.NUMBER in map(kind_of, line.split(separator)[1:]) for line in later_lines):
            raise InputError("A quote takes in the rows after it. Close or remove it.")
        grids.append(Grid([row for _, row in numbered], [before + 1 for before, _ in numbered], separator))
    return grids


def _first_lines(data: bytes) -> list[str]:
    lines = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")
    if len(data) > _SAMPLE_BYTES:
        lines.pop()  # It may be cut short.
    return lines[:SAMPLE_ROWS]


class _Body:
    """The text from the first record on."""

    def __init__(self, text: bytes, separator: str, width: int) -> None:
        if separator == SPACES:
            text = re.sub(rb"[ \t]{2,}|\t", b" ", text)
            text = re.sub(rb"(?m)^ | $", b"", text)
        self.text = text if text.endswith(b"\n") else text + b"\n"
        self.separator = separator
        self.width = width
        self.overlong: list[int] = []

    def fetch(self, columns: list[int]) -> dict[int, pa.Array]:
        """Arrow splits the regular rows, and the few others are put back in their places."""
        regular, ragged = self._split(columns)
        count = len(regular) + len(ragged)
        if b'"' in self.text:
            self._check_quotes(count)
        cells = {j: pc.utf8_trim(regular[str(j)].combine_chunks(), PADDING) for j in columns}
        if not ragged:
            return cells
        self.overlong[:] = [number for number, row in ragged.items() if any(row[self.width :])]
        regular_numbers = np.delete(np.arange(count), list(ragged))
        file_order = np.argsort(np.append(regular_numbers, list(ragged)))
        for j in columns:
            extra = pa.array([row[j] if j < len(row) else "" for row in ragged.values()], pa.string())
            cells[j] = pa.concat_arrays([cells[j], extra]).take(file_order)
        return cells

    def _split(self, columns: list[int]) -> tuple[pa.Table, dict[int, Row]]:
        """These columns of the rows that have `width` cells, and all other rows by their number from 0."""
        ragged: dict[int, Row] = {}

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            if "\n" in row.text and len(row.text) > _LONGEST_QUOTED_ROW:
                return "error"
            rows = split_rows(row.text, self.separator)
            ragged[row.number - 1] = rows[0] if rows else [row.text]
            return "skip"

        all_names = [str(j) for j in range(self.width)]
        names = [str(j) for j in columns]
        try:
            regular = arrow_csv.read_csv(
                pa.BufferReader(self.text),
                # With threads, Arrow does not number the rows that it sets aside.
                arrow_csv.ReadOptions(use_threads=False, column_names=all_names, block_size=_ARROW_BLOCK_BYTES),
                arrow_csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=b'"' in self.text,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), include_columns=names),
            )
        except pa.ArrowInvalid as error:
            raise InputError(
                f"The rows cannot be split ({str(error)[:80]!r}). Look for a quote that is never closed."
            ) from None
        return regular, ragged

    def _check_quotes(self, row_count: int) -> None:
        """A quote left open swallows the rows after it, which shows as records inside a cell."""
        each_row_is_one_line = self.text.rstrip(b"\n").count(b"\n") < row_count
        if each_row_is_one_line:
            return
        for lines_before, row in numbered_rows(self.text.decode(), self.separator):
            later_lines = [line for cell in row for line in cell.split("\n")[1:]]
            if any(map(self._looks_like_record, later_lines)):
                raise InputError(
                    f"A quote opens in record {lines_before + 1} and takes in the rows after it. Close or remove it."
                )

    def _looks_like_record(self, line: str) -> bool:
        kinds = [kind_of(cell.strip(PADDING)) for cell in line.split(self.separator)]
        is_wide_enough = len(kinds) > 1 or self.separator == ONE_COLUMN
        return is_wide_enough and Kind.NUMBER in kinds and kinds[0] in (Kind.NUMBER, Kind.DATE)
