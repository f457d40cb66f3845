"""Where a table stops: at its notes, or at a second table. Anything else between records is an error."""

import re
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bctx_fast.reading.cells import Kind, cell_text, is_comment, kind_of
from bctx_fast.reading.footnotes import NOTES_HEADING, count_up, note_number
from bctx_fast.utils.types import Bools, Ints

# What follows the table is a second one if this many of its first rows hold numbers.
_LOOK_AHEAD = 20
_LEAST_TABLE_ROWS = 4
# Without dates, only its label tells one of the last few rows from a record.
_MOST_TOTALS = 4
_TOTAL = r"(?i)(grand )?(total|sum|summe|gesamt|mean|average|median)\W*$"
_SPOILT_NUMBER = r"(?i)[-+]?(\d\S*|inf|infinity)|#.*"

_NOTES = "Ignored the notes below the table"
_TOTALS = "Ignored the totals below the table"
_SECOND_TABLE = "Read the first table, and ignored a second one"


class Other(Enum):
    """What a row that is not a record is."""

    BLANK = auto()
    COMMENT = auto()
    HEADER = auto()
    # An undated row that says its value is missing.
    NO_VALUE = auto()
    # A record whose date or value cannot be read.
    MISSPELT = auto()
    PROSE = auto()


@dataclass
class Extent:
    """The rows before `stop` are the table."""

    stop: int
    # What to tell the user of the rows from `stop` on.
    notice: str | None = None
    # Whether row `stop` is a bad record, and not the end of the table.
    faulty: bool = False
    # Blank rows between undated records, which may be values that are missing.
    blanks: int = 0
    # Undated rows that state a missing value, which keeps its place.
    gaps: list[int] = field(default_factory=list)

    def ending_at(self, row: int, notice: str) -> "Extent":
        return Extent(row, notice, blanks=self.blanks, gaps=self.gaps)


class Rows(NamedTuple):
    """What is known of each row from the first record on."""

    # The first column.
    leads: pa.Array
    # The second column, if it holds numbers and the file has no dates.
    seconds: pa.Array | None
    # The dates, or without them the values.
    keys: pa.Array
    values: pa.Array
    # The names of the column of values.
    names: list[str]
    stamps: pd.DatetimeIndex | None

    def classify(self, row: int) -> Other:
        """What a row that is not a record is."""
        lead = cell_text(self.leads, row)
        key = cell_text(self.keys, row)
        value = cell_text(self.values, row)
        if is_comment(lead):
            return Other.COMMENT
        if value in self.names and kind_of(value) == Kind.TEXT:
            return Other.HEADER
        if kind_of(key) == kind_of(value) == Kind.EMPTY:
            is_stated = bool(lead) or self.values[row].as_py() is None
            return Other.NO_VALUE if self.stamps is None and is_stated else Other.BLANK
        if self.stamps is None:
            is_misspelt = re.fullmatch(_SPOILT_NUMBER, value) is not None
        else:
            is_misspelt = key[:1].isdigit() and kind_of(value) == Kind.NUMBER
        return Other.MISSPELT if is_misspelt else Other.PROSE

    def count_values(self, kind: Kind, start: int, stop: int) -> int:
        rows = range(start, min(stop, len(self.values)))
        return sum(kind_of(cell_text(self.values, row)) == kind for row in rows)


def find_extent(rows: Rows, is_record: Bools) -> Extent:
    """Where the table stops. `is_record` marks the rows with a date, or in an undated file with a value."""
    if rows.stamps is None:
        records = np.flatnonzero(is_record)
        for stop, notice in ((_first_footnote(rows, records), _NOTES), (_first_total(rows, records), _TOTALS)):
            if stop is not None:
                above = find_extent(rows, is_record[:stop])
                return above if above.stop < stop else above.ending_at(stop, notice)
    return _walk_other_rows(rows, is_record)


def _first_total(rows: Rows, records: Ints) -> int | None:
    last_records = records[-_MOST_TOTALS:].tolist()
    return next((row for row in last_records if re.match(_TOTAL, cell_text(rows.leads, row))), None)


def _first_footnote(rows: Rows, records: Ints) -> int | None:
    """Numbered notes pass for records of the first column, but have text where the second has numbers."""
    if rows.seconds is None:
        return None
    numbers: list[int] = []
    for row in records[::-1]:
        number = note_number([cell_text(rows.leads, row), cell_text(rows.seconds, row)])
        if number is None:
            break
        numbers.insert(0, number)
    return int(records[-len(numbers)]) if numbers == [1] or count_up(numbers) else None


def _walk_other_rows(rows: Rows, is_record: Bools) -> Extent:
    """Go through the rows that are not records, until one of them ends the table or is a fault."""
    records = np.flatnonzero(is_record)
    undated = rows.stamps is None
    extent = Extent(len(is_record))
    after_blank = False
    for row in np.flatnonzero(~is_record).tolist():
        other = rows.classify(row)
        records_above = int(np.searchsorted(records, row))
        is_below_all = records_above == len(records)
        is_inside = records_above > 0 and not is_below_all
        after_blank = after_blank and not is_record[row - 1]
        starts_block = after_blank and is_inside

        if starts_block and undated and re.match(NOTES_HEADING, cell_text(rows.leads, row)):
            return extent.ending_at(row, _NOTES)
        if other == Other.NO_VALUE and is_inside:
            extent.gaps.append(row)
        elif other in (Other.BLANK, Other.NO_VALUE):
            after_blank = True
            if is_inside and undated:
                extent.blanks += 1
        elif other == Other.HEADER:
            if starts_block and _starts_over(rows, records, records_above):
                return extent.ending_at(row, _SECOND_TABLE)
        elif other == Other.COMMENT:
            continue
        elif is_below_all and (after_blank or other == Other.PROSE):
            is_table = rows.count_values(Kind.NUMBER, row, row + _LOOK_AHEAD) >= _LEAST_TABLE_ROWS
            return extent.ending_at(row, _SECOND_TABLE if is_table else _NOTES)
        elif starts_block and other == Other.PROSE and rows.count_values(Kind.TEXT, row, records[records_above]):
            return extent.ending_at(row, _SECOND_TABLE)
        else:
            return Extent(row, faulty=True)
    return extent


def _starts_over(rows: Rows, records: Ints, records_above: int) -> bool:
    """After a repeated header, joined downloads carry the dates on, and a second table does not."""
    if rows.stamps is None:
        return True
    start = rows.stamps[records[0]]
    before = rows.stamps[records[records_above - 1]]
    after = rows.stamps[records[records_above]]
    return not (start <= before < after or start >= before > after)
