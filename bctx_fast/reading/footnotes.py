"""Notes above or below a table, whose numbers are no series."""

import re
from itertools import pairwise

from bctx_fast.reading.cells import Kind, Row, kind_of

NOTES_HEADING = r"(?i)(foot)?notes?\b|symbol legend"
# This many dated records above a heading are the table, and not its preamble.
_LEAST_RECORDS = 3
# As in 1, 1., 1), (1) and [1].
_MARKER = re.compile(r"[(\[]?(\d{1,3})[.)\]]?")


def note_number(row: Row) -> int | None:
    """The number of a row that is a marker and then text alone."""
    marker = _MARKER.fullmatch(row[0]) if row else None
    return int(marker[1]) if marker and _is_text_alone(row[1:]) else None


def _is_text_alone(cells: Row) -> bool:
    return {kind_of(cell) for cell in cells} - {Kind.EMPTY} == {Kind.TEXT}


def count_up(numbers: list[int]) -> bool:
    """Whether these go up like the numbers of notes, which may skip some or start again at 1."""
    rises = [later > earlier for earlier, later in pairwise(numbers) if later != 1]
    return bool(rises) and all(rises)


def numbered_notes(rows: list[Row]) -> set[int]:
    """The rows that have the form of a list of numbered notes."""
    numbers = {i: note_number(row) for i, row in enumerate(rows)}
    notes = {i: number for i, number in numbers.items() if number is not None}
    return set(notes) if count_up(list(notes.values())) else set()


def without_footnotes(rows: list[Row]) -> list[Row]:
    """The rows with their notes left out or blanked, so that these cannot outvote a shorter table."""
    return _without_numbered_notes(rows[: _notes_heading(rows)])


def _notes_heading(rows: list[Row]) -> int | None:
    """The row of a heading such as "Footnotes:" that follows dated records."""
    filled = [i for i, row in enumerate(rows) if any(row)]
    for n, i in enumerate(filled):
        if n < _LEAST_RECORDS or not re.match(NOTES_HEADING, rows[i][0]):
            continue
        above = [rows[k] for k in filled[n - _LEAST_RECORDS : n]]
        if all({Kind.DATE, Kind.NUMBER} <= set(map(kind_of, row)) for row in above):
            return i
    return None


def _without_numbered_notes(rows: list[Row]) -> list[Row]:
    """The rows with a block of numbered notes emptied, if that block stands apart from the data."""
    notes = numbered_notes(rows)
    if not notes:
        return rows
    data = [i for i, row in enumerate(rows) if i not in notes and Kind.NUMBER in map(kind_of, row)]
    # Values with a remark beside them look like notes, but then the other records have that shape too.
    other_shape = [i for i in data if not _is_text_alone(rows[i][1:])]
    if len(other_shape) < 2:
        return rows
    first_note = min(notes)
    last_note = max(notes)
    is_one_block = not any(first_note < i < last_note for i in data)
    runs_into_data = last_note + 1 in data
    if not is_one_block or runs_into_data:
        return rows
    return [[] if i in notes else row for i, row in enumerate(rows)]
