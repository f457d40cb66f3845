"""Numbered notes above or below a table, whose numbers are no series."""

import re
from itertools import pairwise

from bctx_fast.reading.cells import Kind, Row, kind_of

# As in 1, 1., 1), (1) and [1].
_MARKER = re.compile(r"[(\[]?(\d{1,3})[.)\]]?")


def note_number(row: Row) -> int | None:
    """The number of a row that is a marker and then text alone."""
    marker = _MARKER.fullmatch(row[0]) if row else None
    return int(marker[1]) if marker and _is_text_alone(row[1:]) else None


def _is_text_alone(cells: Row) -> bool:
    return {kind_of(cell) for cell in cells} - {Kind.EMPTY} == {Kind.TEXT}


def count_up(numbers: list[int]) -> bool:
    """Whether these go up like the numbers of notes: mostly by one, as a table may not cite every note."""
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    return bool(steps) and 2 * sum(0 < step <= 2 for step in steps) > len(steps)


def numbered_notes(rows: list[Row]) -> set[int]:
    """The rows that have the form of a list of numbered notes."""
    numbers = {i: note_number(row) for i, row in enumerate(rows)}
    notes = {i: number for i, number in numbers.items() if number is not None}
    return set(notes) if count_up(list(notes.values())) else set()


def without_footnotes(rows: list[Row]) -> list[Row]:
    """The rows with a list of numbered notes blanked, so that it cannot outvote a shorter table."""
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
