"""Reading series from files as providers export them."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading import columns
from bctx_fast.reading.codes import without_codes
from bctx_fast.reading.date_columns import parse_counted_time, parse_dates
from bctx_fast.reading.extent import Cells, Extent, cell_text, find_extent
from bctx_fast.reading.layout import EMPTY, NUMBER, kind_of
from bctx_fast.reading.numbers import marks_that_read, parse_numbers, telling_marks
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.order import finest_stretch, through_clock_changes
from bctx_fast.reading.tables import open_table
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.times import is_intraday, show

_TELLING_ROWS = 1000


class Reader:
    """The chosen columns of one file. With `wanted` None there must be only one, unless `every` is set."""

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        wanted: list[Any] | None,
        every: bool = False,
        id_column: Any = None,
        beside: Sequence[str] = (),
        series: Sequence[str] = (),
    ) -> None:
        if not isinstance(id_column, str):
            id_column = id_column[0] if id_column else None
        self.options = options
        self.table = open_table(source, options, str(wanted[0]) if wanted else None)
        layout = self.table.layout
        self.chosen = [columns.find_column(layout, name, "--column") for name in wanted or ()]
        if id_column is None and every and ["unique_id"] in layout.names:
            id_column = "unique_id"
        self.ids = None if id_column is None else columns.find_column(layout, id_column, "--id-column")
        taken = [] if self.ids is None else [self.ids]
        self.beside = [columns.find_column(layout, name, "--context-column") for name in dict.fromkeys(beside)]
        taken += self.beside
        self.clock = columns.find_clock(layout, options.date_column, self.chosen + taken)
        if not self.chosen:
            self.chosen = columns.value_columns(layout, (*self.clock.columns, *taken))
            if len(self.chosen) > 1 and (not every or self.ids is not None):
                raise InputError(
                    f"Several columns hold numbers. Choose one with --column: {columns.listing(layout, self.chosen)}."
                )
        self.cells = self.table.fetch(sorted({0, *self.chosen, *self.clock.columns, *taken}))
        self.date_order = self.decimal = self.stamps = None
        if self.clock.columns:
            self.date_cells, *others = (self.cells[j] for j in self.clock.columns)
            if others:
                parts = [pc.fill_null(pc.cast(cells, pa.string()), "") for cells in (self.date_cells, *others)]
                if self.clock.joint != " ":
                    # A year may be written only where it changes.
                    years = pc.fill_null_forward(pc.if_else(pc.equal(parts[0], ""), None, parts[0]))
                    parts[0] = pc.if_else(pc.equal(parts[1], ""), parts[0], pc.fill_null(years, ""))
                self.date_cells = pc.utf8_trim(pc.binary_join_element_wise(*parts, self.clock.joint), "-Q ")
            if self.clock.unit:
                mark = self._mark(self.clock.columns[0])
                self.stamps = parse_counted_time(self.date_cells, self.clock.unit, mark, self.table.day_zero)
            else:
                self.stamps, self.date_order = parse_dates(
                    self.date_cells, options.date_order, options.usual_date_order
                )

    def name(self, j: int) -> str:
        return self.table.layout.titles[j]

    def series(self, j: int) -> Any:
        return self._ordered(j, *self._records(j), self.name(j))[0]

    def _with_others(self, j: int, records: tuple[Any, Any] | None, name: str) -> tuple[Any, Any]:
        series, rows = self._ordered(j, *(records or self._records(j)), name)
        others = {label: values[rows] for label, values in self._others.items()}
        return series, pd.DataFrame(others, series.index) if others else None

    @cached_property
    def _others(self) -> dict[str, Any]:
        """The columns `beside`, with a value or NaN for every row."""
        others = {}
        for j in self.beside:
            with collect_warnings():
                rows, values = self._records(j)
            others[self.name(j)] = np.full(len(self.cells[j]), np.nan)
            others[self.name(j)][rows] = values
        return others

    def makers(self) -> dict[str, Callable[[], Any]]:
        """A function that gives each series and the columns beside it, by name, so that a bad one fails alone."""
        if self.ids is None:
            return {self.name(j): partial(self._with_others, j, None, self.name(j)) for j in self.chosen}
        rows, values = self._records(j := self.chosen[0])
        ids = pd.Series(pc.cast(self.cells[self.ids], pa.string()).to_numpy(zero_copy_only=False)[rows])
        groups = ids.groupby(ids, sort=False).indices
        return {name: partial(self._with_others, j, (rows[own], values[own]), name) for name, own in groups.items()}

    def frame(self) -> Any:
        """The chosen columns side by side, in the file's order. Each must have a value in every row."""
        found = {j: self._records(j) for j in self.chosen}
        found = {j: (rows[~np.isnan(values)], values) for j, (rows, values) in found.items()}
        every_row = np.unique(np.concatenate([rows for rows, _ in found.values()]))
        for j, (rows, _) in found.items():
            if len(rows) < len(every_row):
                raise self._not_a_number(j, int(np.setdiff1d(every_row, rows)[0]))
        return pd.DataFrame({self.name(j): values for j, (_, values) in found.items()})

    def _mark(self, j: int) -> str:
        """The decimal mark: from the column, then the other columns, then the file's conventions."""
        cells, layout = self.cells[j], self.table.layout
        if self.options.decimal or not pa.types.is_string(cells.type):
            return self.options.decimal or "."
        # A copy, as a slice would bring the whole column's bytes with it.
        marks, example = telling_marks(pa.concat_arrays([cells[:_TELLING_ROWS]]))
        if len(marks) > 1 and len(cells) > _TELLING_ROWS:
            marks, example = telling_marks(cells)
        if len(marks) > 1 and example is not None:
            numeric = [k for k in range(layout.width) if layout.kinds[k] == NUMBER]
            others = [marks_that_read(row[k]) for row in layout.records for k in numeric]
            marks = {mark for found in others if len(found) == 1 for mark in found} or marks
        if len(marks) == 1:
            self.decimal = marks.pop()  # type: ignore[assignment]
            return str(self.decimal)
        dotted_dates = any("." in layout.records[0][k][:6] for k in self.clock.columns)
        if example is None or self.options.usual_decimal:
            return self.options.usual_decimal or "."
        if "," not in example and self.table.separator != ";" and (self.table.separator == "," or not dotted_dates):
            return "."
        raise InputError(
            f"In numbers such as {example!r}, the mark may be a decimal or may group thousands. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )

    def _line(self, row: int) -> str:
        noun = "column" if self.table.turned else "line" if self.table.separator else "row"
        return f"{noun} {self.table.first_line + row}"

    def _records(self, j: int) -> tuple[Any, Any]:
        """The rows of the table that have a value, and those values. Without dates a stated gap stays, as NaN."""
        numbers = parse_numbers(self.cells[j], self._mark(j))
        values, missing, percent = without_codes(numbers, self.cells[j], self.name(j), self.table)
        is_record = (
            ~np.isnan(numbers.values) | (missing & ~numbers.missing)
            if self.stamps is None
            else np.asarray(self.stamps.notna())
        )
        extent = self._extent(j, is_record)
        is_record[extent.stop :] = False
        for row in self.table.overlong or ():
            if is_record[row]:
                raise InputError(
                    f"There are more cells in {self._line(row)} than the table has columns. "
                    "Put quotes around any that hold the separator."
                )
        if (unread := is_record & np.isnan(values) & ~missing).any():
            raise self._not_a_number(j, int(unread.argmax()))
        rows = np.flatnonzero(is_record & ~missing)
        if not len(rows):
            raise InputError(f"Column {self.name(j)!r} has no values. Choose another with --column.")
        if self.stamps is None:
            rows = np.union1d(np.flatnonzero(is_record), extent.gaps).astype(int) if missing.any() else rows
        elif dropped := int((is_record[rows[0] : rows[-1] + 1] if self.table.turned else is_record).sum()) - len(rows):
            warn(f"Dropped {dropped:,} row{'s' * (dropped > 1)} with no value in {self.name(j)!r}.")
        if percent[rows].any():
            if (plain := ~percent[rows] & (np.abs(values[rows]) > 0)).any():
                raise InputError(
                    f"Column {self.name(j)!r} is in per cent, but not in {self._line(rows[plain.argmax()])}. "
                    "Write all alike."
                )
            warn(f"Column {self.name(j)!r} is in per cent, and is read as written: 1.5% is 1.5.")
        return rows, values[rows]

    def _not_a_number(self, j: int, row: int) -> InputError:
        cell = cell_text(self.cells[j], row)
        if kind_of(cell) == EMPTY:
            return InputError(
                f"Column {self.name(j)!r} has no value (NaN) in {self._line(row)}. Fill or delete that row."
            )
        remedy = (
            "Its decimal mark differs from the others'; correct it, or use --decimal."
            if marks_that_read(cell)
            else "Correct it, or leave it empty."
        )
        return InputError(
            f"{cell[:40]!r} in {self._line(row)} of column {self.name(j)!r} is not a finite number. {remedy}"
        )

    def _extent(self, j: int, is_record: Any) -> Extent:
        keys = self.cells[j] if self.stamps is None else self.date_cells
        extent = find_extent(
            Cells(self.cells[0], keys, self.cells[j], self.table.layout.names[j], self.stamps), is_record
        )
        if extent.faulty and self.stamps is None:
            raise self._not_a_number(j, extent.stop)
        if extent.faulty:
            raise InputError(
                f"{cell_text(keys, extent.stop)[:40]!r} in {self._line(extent.stop)} is not a date like the others. "
                "Correct it, or check --date-order."
            )
        if extent.blanks:
            warn(f"Dropped {extent.blanks:,} blank row{'s' * (extent.blanks > 1)} between the values.")
        if extent.notice:
            warn(f"{extent.notice}, from {self._line(extent.stop)} on.")
        return extent

    def _ordered(self, j: int, rows: Any, values: Any, name: str) -> tuple[Any, Any]:
        """The series, oldest first, and its rows of the table."""
        label = _label(name, j)
        if self.stamps is None:
            if columns.is_counter(self.table.layout, 0) and j != 0:
                counts = parse_numbers(self.cells[0], ".").values[rows]
                rows, values = (rows[::-1], values[::-1]) if counts[0] > counts[-1] else (rows, values)
            return pd.Series(values, name=label), rows
        index = self.stamps[rows].rename(_label(self.name(self.clock.columns[0]), self.clock.columns[0]))
        if not index.is_monotonic_increasing and (finest := finest_stretch(index)) is not None:
            warn(f"The file stacks several frequencies. Read the finest, from {self._line(rows[finest.start])} on.")
            rows, values, index = rows[finest], values[finest], index[finest]
        if index[0] > index[-1]:
            rows, values, index = rows[::-1], values[::-1], index[::-1]
        index = index if index.is_monotonic_increasing else through_clock_changes(index)
        if not index.is_monotonic_increasing:
            at = int(np.argmax(index[1:] < index[:-1])) + 1
            raise InputError(
                f"Dates are out of order at {self._line(rows[at])}: {show(index[at])} is next to "
                f"{show(index[at - 1])}. "
                "Sort the file by date, or check --date-order; for several series in one column, use --id-column."
            )
        if (repeats := index[1:] == index[:-1]).any() and not is_intraday(index):
            at = int(repeats.argmax()) + 1
            raise InputError(
                f"The day {show(index[at])} is repeated in {self._line(rows[at])}. Keep one row for each day; "
                "for several series in one column, use --id-column."
            )
        return pd.Series(np.ascontiguousarray(values), index, name=label), rows


def _label(name: str, j: int) -> str | None:
    """A column with no header goes by its number, which is no name for a result."""
    return None if name == str(j + 1) else name
