"""Where a table stops: at its notes, or at a second table. Anything else between records is an error."""

import re
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.reading.layout import EMPTY, NUMBER, TEXT, is_comment, kind_of

_BLANK, _COMMENT, _HEADER, _NO_VALUE, _MISSPELT, _PROSE = range(6)
_LOOK_AHEAD = 20
# Without dates, only its label tells one of the last few rows from a record.
_TOTALS, _TOTAL = 4, r"(?i)(grand )?(total|sum|summe|gesamt|mean|average|median)\W*$"
_SECOND_TABLE = "Read the first table, and ignored a second one"


class Extent(NamedTuple):
    stop: int
    # What to tell the user of the rows from `stop` on.
    notice: str | None = None
    # Whether row `stop` is a bad record, and not the end of the table.
    faulty: bool = False
    # Blank rows between undated records, which may be values that are missing.
    blanks: int = 0
    # Undated rows that state a missing value, which keeps its place.
    gaps: tuple[int, ...] = ()


def cell_text(cells: Any, row: int) -> str:
    cell = cells[row].as_py()
    return "" if cell is None else str(cell)


class Cells(NamedTuple):
    """The cells of the first column, of the dates (or else the values), and of the values."""

    leads: Any
    keys: Any
    values: Any
    names: list[str]
    stamps: Any

    def sort_of(self, row: int) -> int:
        """What a row that is not a record is."""
        lead, key, value = (cell_text(cells, row) for cells in self[:3])
        if is_comment(lead):
            return _COMMENT
        if value in self.names and kind_of(value) == TEXT:
            return _HEADER
        if kind_of(key) == kind_of(value) == EMPTY:
            stated = lead or self.values[row].as_py() is None
            return _NO_VALUE if self.stamps is None and stated else _BLANK
        if self.stamps is None:
            return _MISSPELT if re.fullmatch(r"(?i)[-+]?(\d\S*|inf|infinity)|#.*", value) else _PROSE
        return _MISSPELT if key[:1].isdigit() and kind_of(value) == NUMBER else _PROSE

    def cells_of_kind(self, kind: int, start: int, stop: int) -> int:
        return sum(kind_of(cell_text(self.values, row)) == kind for row in range(start, min(stop, len(self.values))))


def find_extent(rows: Cells, is_record: Any) -> Extent:
    records = np.flatnonzero(is_record)
    for row in records[-_TOTALS:].tolist() if rows.stamps is None else ():
        if re.match(_TOTAL, cell_text(rows.leads, row)):
            above = find_extent(rows, is_record[:row])
            return above if above.stop < row else above._replace(notice="Ignored the totals below the table")
    after_gap, blanks, gaps = False, 0, list[int]()
    for row in np.flatnonzero(~is_record).tolist():
        done, sort = int(np.searchsorted(records, row)), rows.sort_of(row)
        inside, after_gap = 0 < done < len(records), after_gap and not is_record[row - 1]
        if after_gap and inside and rows.stamps is None and _is_footnotes(rows, row):
            return Extent(row, "Ignored the notes below the table", False, blanks, tuple(gaps))
        if sort == _BLANK or (sort == _NO_VALUE and not inside):
            after_gap, blanks = True, blanks + (inside and rows.stamps is None)
        elif sort == _NO_VALUE:
            gaps.append(row)
        elif sort == _COMMENT or (sort == _HEADER and not (after_gap and inside and _starts_over(rows, records, done))):
            continue
        elif done == len(records) and (after_gap or sort == _PROSE):
            is_table = rows.cells_of_kind(NUMBER, row, row + _LOOK_AHEAD) > 3
            return Extent(
                row, _SECOND_TABLE if is_table else "Ignored the notes below the table", False, blanks, tuple(gaps)
            )
        elif inside and after_gap and sort in (_HEADER, _PROSE) and rows.cells_of_kind(TEXT, row, records[done]):
            return Extent(row, _SECOND_TABLE, False, blanks, tuple(gaps))
        else:
            return Extent(row, faulty=True)
    return Extent(len(is_record), None, False, blanks, tuple(gaps))


def _is_footnotes(rows: Cells, row: int) -> bool:
    return re.match(r"(?i)(foot)?notes?\b|symbol legend", cell_text(rows.leads, row)) is not None


def _starts_over(rows: Cells, records: Any, done: int) -> bool:
    """After a repeated header, joined downloads carry the dates on, and a second table does not."""
    if rows.stamps is None:
        return True
    start, before, after = (rows.stamps[records[n]] for n in (0, done - 1, done))
    return not (start <= before < after or start >= before > after)
