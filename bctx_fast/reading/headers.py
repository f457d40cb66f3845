"""Naming a table's columns from the rows above its first record."""

import re

from bctx_fast.reading.cells import Kind, Row, is_comment, names_time
from bctx_fast.utils.errors import InputError

_MOST_HEADER_ROWS = 12
# Above one column any line of prose could be a header, so fewer are taken.
_MOST_HEADER_ROWS_OF_ONE_COLUMN = 2


def column_names(above: list[Row], kinds: list[Kind], key: int, widest: int) -> list[list[str]]:
    """For each column: its name, then what the other header rows say of it. With neither, its number from 1.

    `kinds` are those of a usual record's cells, `key` is the column of dates (or else the first of numbers), and
    `widest` counts the cells of the longest record. The header row that tells the most columns apart gives the names.
    """
    width = len(kinds)
    headers = _header_rows(above, kinds)
    if not headers:
        return [[str(j + 1)] for j in range(width)]
    date_column = key if kinds[key] == Kind.DATE else None

    def distinct_names(row: Row) -> int:
        return len({cell for j, cell in enumerate(row[:widest]) if cell and j != date_column})

    def names_the_dates(row: Row) -> bool:
        return date_column is not None and len(row) > date_column and names_time(row[date_column])

    def says_more(row: Row) -> bool:
        return width == 1 or distinct_names(row) > 0 or any(map(names_time, row))

    main = max(headers, key=lambda row: (distinct_names(row), names_the_dates(row)))
    named = max(j + 1 for j, cell in enumerate(main) if cell)
    if named > 1 and len(main) < width and Kind.NUMBER in kinds[named:]:
        raise InputError(
            f"The header names {named} columns, but rows have {width}. If numbers hold the separator, "
            "as in 1,234.5, save the file with quotes or with another separator."
        )
    others = [row for row in reversed(headers) if row is not main and says_more(row)]
    names = []
    for j in range(max(width, min(widest, named))):
        own = [row[j] for row in (main, *others) if j < len(row) and row[j]]
        names.append(own or [str(j + 1)])
    return names


def _header_rows(above: list[Row], kinds: list[Kind]) -> list[Row]:
    """The rows that may name columns, from the table upwards to a blank row, each lined up with the records."""
    width = len(kinds)
    while above and not any(above[-1]):
        above = above[:-1]
    headers: list[Row] = []
    for row in reversed(above[-_MOST_HEADER_ROWS:]):
        if row and is_comment(row[0]):
            row = [row[0].lstrip("# "), *row[1:]]
        # Split at spaces, the # of a commented header is a cell of its own.
        if len(row) == width + 1 and not row[0] and above[-1][0] == "#":
            row = row[1:]
        if not any(row) or (width == 1 and len(headers) == _MOST_HEADER_ROWS_OF_ONE_COLUMN):
            break
        # R writes no name over its row labels.
        is_one_short = len(row) == width - 1 and kinds[-1] != Kind.EMPTY and not names_time(row[0])
        may_be_a_title = width <= 2 and len(above) > 1
        if is_one_short and not may_be_a_title:
            row = ["", *row]
        is_ruled_line = all(re.fullmatch("[-=_: ]*", cell) for cell in row)
        if len(row) >= min(width, 2) and not is_ruled_line:
            headers.append(row)
    return headers
