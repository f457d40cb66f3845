"""Finding the names and the amounts in a file of positions.

A name may look like a number (7203) or like a missing value (NA), so the names of the prices show where the table is.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bctx_fast.reading.cells import Kind, Row, kind_of, usual_kind
from bctx_fast.reading.columns import choose_one, find_column, loose, starts_with_counter
from bctx_fast.reading.layout import Layout, padded
from bctx_fast.reading.table import Grid
from bctx_fast.utils.errors import InputError

# Titles are matched in the form that `loose` gives them.
_NAME_TITLE = r"(name|ticker|symbol|asset|security|instrument|stock|series|code|ric|isin|id|uniqueid)s?"
_UNIT = r"(\(.*\)|\[.*\]|%|usd|eur|gbp|jpy|chf)?"
# Among several columns of numbers, the first of these patterns that a title matches marks the amounts.
_AMOUNT_TITLES = (
    rf"(net)?(amount|marketvalue|mktval(ue)?|mv|value|exposure|notional|betrag|(markt)?wert|montant|importe){_UNIT}",
    rf"(weight|allocation|gewicht|poids)s?{_UNIT}",
    rf"(position|holding)s?{_UNIT}",
)
QUANTITY_TITLE = r"(no\.?of|numberof)?(quantity|qty|shares|units|stück(zahl)?|anzahl)(held)?"
# pandas writes this title over a Series that has no name.
_PANDAS_TITLE = "0"


class KnownNames:
    """The names of the series, which a file may write in another case or with other spaces."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names)
        counts = Counter(map(self._key, self.names))
        self._by_key = {self._key(name): name for name in self.names if counts[self._key(name)] == 1}

    @staticmethod
    def _key(name: str) -> str:
        """A spreadsheet turns the code 0005 into 5, and pandas may write that as 5.0."""
        code = re.fullmatch(r"0*(\d+)(\.0)?", name)
        return code[1] if code else loose(name)

    def find(self, cell: str) -> str | None:
        """The only name that this cell can stand for."""
        return cell if cell in self.names else self._by_key.get(self._key(cell))

    def count(self, cells: Iterable[str]) -> int:
        return sum(self.find(cell) is not None for cell in cells)


class PositionLayout(NamedTuple):
    """Where a grid has its positions."""

    grid: Grid
    # Its records are the rows whose names are known, or all the rows with a number if none is.
    layout: Layout
    # Empty if the file has none.
    header: Row
    name_column: int

    def amount_column(self, wanted: str | None, counts_shares: bool) -> int:
        """The column that is `wanted`, or the only one of numbers, or the one whose title marks it."""
        layout = self.layout
        if wanted is not None:
            return find_column(layout, wanted, "--amount-column")
        found = [j for j, kind in enumerate(layout.kinds) if kind == Kind.NUMBER and j != self.name_column]
        if len(found) > 1 and found[0] == 0 and (starts_with_counter(layout) or self.header[:1] == [""]):
            found.remove(0)
        if not found:
            raise InputError("No column of amounts was found. Give a name and a number in each row.")
        if len(found) == 1:
            return found[0]
        for pattern in (QUANTITY_TITLE,) if counts_shares else _AMOUNT_TITLES:
            titled = [j for j in found if re.fullmatch(pattern, loose(layout.names[j][0]))]
            if len(titled) == 1:
                return titled[0]
            if titled:
                break
        remedy = choose_one(layout, found, "--amount-column")
        if not self.header and self.grid.separator == ",":
            remedy += " If the commas are inside numbers, as in 1,500, put quotes around those."
        raise InputError(f"Several columns hold numbers. {remedy}")


def find_positions(grids: Sequence[Grid], known: KnownNames) -> PositionLayout:
    """The layout of the grid that has the most known names beside numbers. In a tie, the earlier grid wins."""
    upright = [_upright(grid, known) for grid in grids]
    counts = [sum(_is_position(row, known) for row in grid.rows) for grid in upright]
    sheets = [grid.sheet for grid, count in zip(upright, counts, strict=True) if count and grid.sheet is not None]
    if len(sheets) > 1:
        raise InputError(f"Several sheets name the series: {sheets}. Choose one with --positions-sheet.")
    grid = upright[counts.index(max(counts))]

    width = max(map(len, grid.rows), default=0)
    rows = [padded(row, width) for row in grid.rows]
    with_numbers = [row for row in rows if Kind.NUMBER in map(kind_of, row)]
    if not with_numbers or width < 2:
        raise InputError("No positions were found. Give a name and an amount in each row.")
    name_column = _name_column(with_numbers, known)
    records = [row for row in rows if _names_a_series(row[name_column], known)] or with_numbers
    kinds = [usual_kind(kind_of(row[j]) for row in records) for j in range(width)]
    number_columns = [j for j, kind in enumerate(kinds) if kind == Kind.NUMBER and j != name_column]

    header_row = _header_row(rows[: rows.index(records[0])], name_column, number_columns)
    header = [] if header_row is None else grid.rows[header_row]
    names = [[title or str(j + 1)] for j, title in enumerate(padded(header, width))]
    first_record = 0 if header_row is None else header_row + 1
    return PositionLayout(grid._replace(rows=rows), Layout(first_record, names, kinds, records), header, name_column)


def _is_position(row: Row, known: KnownNames) -> bool:
    numbers = [j for j, cell in enumerate(row) if kind_of(cell) == Kind.NUMBER]
    return any(known.find(cell) is not None and numbers not in ([], [j]) for j, cell in enumerate(row))


def _names_a_series(cell: str, known: KnownNames) -> bool:
    """A title such as "Name" is not taken for a series called NAME."""
    is_title = cell not in known.names and re.fullmatch(_NAME_TITLE, loose(cell)) is not None
    return known.find(cell) is not None and not is_title


def _upright(grid: Grid, known: KnownNames) -> Grid:
    """The grid, turned if its names run along a row."""
    width = max(map(len, grid.rows), default=0)
    columns = [list(column) for column in zip(*(padded(row, width) for row in grid.rows), strict=True)]
    most_in_a_row = max(map(known.count, grid.rows), default=0)
    most_in_a_column = max(map(known.count, columns), default=0)
    if most_in_a_row > most_in_a_column and sum(map(any, grid.rows)) > 1:
        turned = grid._replace(rows=columns, turned=True)
        if sum(_is_position(row, known) for row in turned.rows) > sum(_is_position(row, known) for row in grid.rows):
            return turned
    return grid


def _name_column(rows: list[Row], known: KnownNames) -> int:
    """The column with the most known names, or else the first of text."""

    def merit(j: int) -> tuple[int, bool]:
        cells = [row[j] for row in rows]
        return known.count(cells), usual_kind(map(kind_of, cells)) == Kind.TEXT

    return max(range(len(rows[0])), key=merit)


def _header_row(above: list[Row], name_column: int, number_columns: list[int]) -> int | None:
    """Among the rows above the first known name: the last with a usual title, or else the first with any title."""

    def has_titles(row: Row) -> bool:
        cells = [row[j] for j in number_columns]
        is_from_pandas = cells == [_PANDAS_TITLE] and row is above[0]
        has_text = any(kind_of(cell) in (Kind.TEXT, Kind.DATE) for cell in cells)
        return is_from_pandas or (has_text and Kind.NUMBER not in map(kind_of, cells))

    def has_usual_titles(row: Row) -> bool:
        amount_title = "|".join((*_AMOUNT_TITLES, QUANTITY_TITLE))
        names_amounts = any(re.fullmatch(amount_title, loose(row[j])) for j in number_columns)
        return names_amounts or re.fullmatch(_NAME_TITLE, loose(row[name_column])) is not None

    usual = [i for i, row in enumerate(above) if has_usual_titles(row) and any(row[j] for j in number_columns)]
    if usual:
        return usual[-1]
    return next((i for i, row in enumerate(above) if has_titles(row)), None)
