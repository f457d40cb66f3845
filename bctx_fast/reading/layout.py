"""Finding the table among titles and headers, from the first rows of a file."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from bctx_fast.reading.cells import FAILED_FORMULA, Kind, Row, is_comment, kind_of, usual_kind
from bctx_fast.reading.footnotes import without_footnotes
from bctx_fast.reading.headers import column_names
from bctx_fast.reading.numbers import marks_that_read
from bctx_fast.utils.errors import InputError

SAMPLE_ROWS = 300
# This many records in a row are surely the table, and not numbers in its preamble.
_SURE_RUN = 3
# A column with at most this many empty cells in the sample counts as full.
_FEW_EMPTY = 2
# Above the other values, these are a bad one and not a name.
_SPOILT_NUMBER = r"(?i)[-+]?\d\S*|[-+]?inf(inity)?|#[A-Z/0]+[!?]|#+|\S{1,8} ?[-+]?\d+[.,]\d+"
_TENOR = r"(?i)\d{1,3} ?(?:[DWMY]|mo|yr)"
_RATE = r"[-+]?\d{0,3}(?:[.,]\d*)? ?%?"
_ROWS_BELOW_TENORS = 8


@dataclass(frozen=True)
class Layout:
    """A table's columns, as its first rows show them."""

    # The number of rows above the first record.
    first_record: int
    # For each column: its name, then what the other header rows say of it.
    names: list[list[str]]
    kinds: list[Kind]
    # The sampled records, each with a cell for every column.
    records: list[Row]

    @property
    def width(self) -> int:
        return len(self.names)

    @cached_property
    def titles(self) -> list[str]:
        """A unique title for each column: its name, else with the other header rows, else its number from 1."""
        short_counts = Counter(names[0] for names in self.names)
        full_counts = Counter(map(tuple, self.names))
        titles = []
        for j, names in enumerate(self.names):
            if short_counts[names[0]] == 1:
                titles.append(names[0])
            elif full_counts[tuple(names)] == 1:
                titles.append(" ".join(names))
            else:
                titles.append(str(j + 1))
        return titles

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that some sampled number, in any column, can only be read with."""
        numeric = [j for j, kind in enumerate(self.kinds) if kind == Kind.NUMBER]
        by_cell = (marks_that_read(cell) for j in numeric for cell in self.cells(j))
        return {mark for marks in by_cell if len(marks) == 1 for mark in marks}

    def has_name(self, j: int) -> bool:
        return self.names[j] != [str(j + 1)]

    def cells(self, j: int) -> list[str]:
        """The sampled cells of a column, without the empty ones."""
        return [row[j] for row in self.records if row[j]]


class _Sample:
    """The first rows of a file, and what a usual record among them looks like."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        # The rows that may be records, by number, with the kinds of their cells.
        self.kinds = {i: [kind_of(cell) for cell in rows[i]] for i in _candidate_rows(rows)}
        with_data = [i for i, kinds in self.kinds.items() if Kind.NUMBER in kinds or Kind.DATE in kinds]
        if not with_data:
            raise InputError("The file holds no numbers. Check that it is the table itself, and not a message.")
        [(self.width, _)] = Counter(len(rows[i]) for i in with_data).most_common(1)
        self.usual_rows = [i for i in with_data if len(rows[i]) == self.width]
        self.usual_kinds = [usual_kind(self.kinds[i][j] for i in self.usual_rows) for j in range(self.width)]
        # The column that tells a record from other rows: the dates, or else the first of numbers.
        key_kind = Kind.DATE if Kind.DATE in self.usual_kinds else Kind.NUMBER
        self.key = self.usual_kinds.index(key_kind) if key_kind in self.usual_kinds else 0
        self.key_is_full = sum(self.kinds[i][self.key] == Kind.EMPTY for i in self.usual_rows) <= _FEW_EMPTY

    def is_record(self, i: int) -> bool:
        """Whether row i is a record. One with a misspelt date or number is, so that it is reported later."""
        if len(self.rows[i]) <= self.key:
            return False
        if self.usual_kinds[self.key] == Kind.DATE:
            return self._is_dated_record(self.rows[i], self.kinds[i])
        return self._is_undated_record(self.rows[i], self.kinds[i])

    def _is_dated_record(self, row: Row, kinds: list[Kind]) -> bool:
        cell = row[self.key]
        is_spoilt_date = cell[:1].isdigit() or re.fullmatch(FAILED_FORMULA, cell) is not None
        return kinds[self.key] == Kind.DATE or (is_spoilt_date and Kind.NUMBER in kinds[self.key + 1 :])

    def _is_undated_record(self, row: Row, kinds: list[Kind]) -> bool:
        data_kinds = [kind for kind, usual in zip(kinds, self.usual_kinds, strict=False) if usual != Kind.TEXT]
        if kinds[self.key] != Kind.TEXT:
            # pandas leaves the cell above its row numbers empty, and may number the columns.
            is_empty_corner = kinds[self.key] == Kind.EMPTY and self.key == 0 and self.key_is_full and self.width > 1
            return Kind.NUMBER in data_kinds and not is_empty_corner
        if re.fullmatch(_SPOILT_NUMBER, row[self.key]) and (len(data_kinds) == 1 or Kind.NUMBER in data_kinds):
            return True
        # A header may number its columns, but hardly with fractions.
        numbers = [cell for cell, kind in zip(row, kinds, strict=True) if kind == Kind.NUMBER]
        return len(row) == self.width and any(re.search(r"[.,]\d", cell) for cell in numbers)

    def looks_like_header(self, i: int) -> bool:
        row = self.rows[i]
        is_half_full = 2 * sum(map(bool, row)) >= self.width
        return self.width > 1 and len(row) > 1 and is_half_full and Kind.TEXT in self.kinds[i]

    def first_record(self, is_record: dict[int, bool]) -> int:
        """From the first sure run of records, look upwards for more as far as a header."""
        numbers = list(is_record)
        flags = list(is_record.values())
        run = next((n for n in range(len(flags)) if all(flags[n : n + _SURE_RUN])), flags.index(True))
        first = numbers[run]
        for i in reversed(numbers[:run]):
            if is_record[i]:
                first = i
            elif self.looks_like_header(i):
                break
        # A row just like the others is data even above a header: two downloads were joined.
        data_columns = [j for j, kind in enumerate(self.usual_kinds) if kind in (Kind.NUMBER, Kind.DATE)]
        if len(data_columns) > 1:
            for i in self.usual_rows:
                if all(self.kinds[i][j] == self.usual_kinds[j] for j in data_columns):
                    return min(first, i)
        return first


def find_layout(rows: list[Row]) -> Layout:
    """Where the records start among these first rows of a file, and the names and kinds of their columns."""
    sample = _Sample(without_footnotes(rows))
    is_record = {i: sample.is_record(i) for i in sample.kinds}
    if not any(is_record.values()):
        raise InputError("The file holds no rows of data. Check its separator, or name it with --separator.")
    first = sample.first_record(is_record)
    records = [rows[i] for i, flag in is_record.items() if flag and i >= first]
    widest = max(sample.width, *map(len, records))
    names = column_names(sample.rows[:first], sample.usual_kinds, sample.key, widest)
    width = len(names)
    kinds = sample.usual_kinds + [Kind.EMPTY] * (width - sample.width)
    return Layout(first, names, kinds, [padded(row, width) for row in records])


def padded(row: Row, width: int) -> Row:
    """The row, cut or filled with empty cells to this width."""
    return row[:width] + [""] * (width - len(row))


def _candidate_rows(rows: list[Row]) -> list[int]:
    """The numbers of the rows that are not blank, a comment or a header of tenors."""
    filled = [i for i, row in enumerate(rows) if any(row) and not is_comment(row[0])]
    candidates = []
    for n, i in enumerate(filled):
        below = [rows[k] for k in filled[n + 1 : n + 1 + _ROWS_BELOW_TENORS]]
        if not _names_tenors(rows[i], below):
            candidates.append(i)
    return candidates


def _names_tenors(row: Row, below: list[Row]) -> bool:
    """Above small numbers, 3M is three months and not three million."""
    tenors = [j for j, cell in enumerate(row) if re.fullmatch(_TENOR, cell)]
    if not tenors or any(kind_of(cell) in (Kind.NUMBER, Kind.DATE) for j, cell in enumerate(row) if j not in tenors):
        return False
    cells = [other[j] for other in below for j in tenors if j < len(other) and kind_of(other[j]) != Kind.EMPTY]
    return bool(cells) and all(re.fullmatch(_RATE, cell) for cell in cells)
