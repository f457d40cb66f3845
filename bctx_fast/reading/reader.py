"""Reading series from files as providers export them."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bctx_fast.reading import columns
from bctx_fast.reading.cells import Kind, as_strings, cell_text, kind_of
from bctx_fast.reading.clock import find_clock
from bctx_fast.reading.codes import without_codes
from bctx_fast.reading.counted_time import parse_counted_time
from bctx_fast.reading.date_columns import parse_dates
from bctx_fast.reading.extent import Extent, Rows, find_extent
from bctx_fast.reading.numbers import Numbers, marks_that_read, parse_numbers, telling_marks
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.order import oldest_first
from bctx_fast.reading.sources import Source
from bctx_fast.reading.tables import open_table
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.types import Bools, Floats, Ints

# The decimal mark is looked for in this many rows first, and in the rest only if they leave it open.
_TELLING_ROWS = 1000
# Between the keys of a series that several id columns name.
_KEY_JOINT = "/"
_CHARACTERS_SHOWN = 40

# A series, and the columns beside it if any were asked for.
SeriesWithContext = tuple[pd.Series, pd.DataFrame | None]


class NoValuesError(InputError):
    """A series' own column is blank. In a daily file of many series, that means only that it has nothing new."""


class DroppedRows(str):
    """The warning that a column has no value on some dates. Its type lets a command sum up those of many columns."""

    __slots__ = ()


class Records(NamedTuple):
    """A column's values in the file's order, and the row of the table that each is in."""

    rows: Ints
    values: Floats

    def take(self, positions: Ints | slice) -> "Records":
        return Records(self.rows[positions], self.values[positions])


class Reader:
    """The chosen columns of one file.

    Parameters
    ----------
    source
        A path, an open file, or "-" for standard input.
    options
        How the file is written, where it leaves that open.
    wanted
        The columns of values, by name or by number from 1. With None there must be only one, unless `every` is set.
    every
        Take each column of numbers, or each series of a long file with the column unique_id.
    id_column
        The column, or columns, whose cells name the series of a long file.
    beside
        Columns to read with each series, as its context.
    exog
        More columns to read with each series, as its regressors.
    series
        The series of a long file to take, by name; by default all.
    allow_absent
        Whether some of those `series`, though not all, may have no values in this file. They are left out.

    Attributes
    ----------
    chosen
        The numbers, from 0, of the columns of values.
    ids
        Those of the id columns; None unless the file is long.
    context, exog
        Those of the columns that are read with each series.
    first_rows
        In a wide file, the row of the table at which each series read so far starts, by name.
    date_order, decimal
        What the cells read so far have settled, for a later file of the same series.
    """

    def __init__(
        self,
        source: Source,
        options: ReadOptions,
        wanted: Sequence[str | int] | None,
        every: bool = False,
        id_column: str | Sequence[str] | None = None,
        beside: Sequence[str] = (),
        series: Sequence[str] = (),
        allow_absent: bool = False,
        exog: Sequence[str] = (),
    ) -> None:
        value_names = [str(name) for name in wanted or ()]
        id_names = [id_column] if isinstance(id_column, str) else list(id_column or ())
        all_names = [*value_names, *id_names, *beside, *exog, str(options.date_column or "")]
        self.options = options
        self.table = open_table(source, options, next(iter(value_names), None), all_names)
        layout = self.table.layout

        if not id_names and (every or series) and ["unique_id"] in layout.names:
            id_names = ["unique_id"]
        if series and not id_names:
            raise InputError("--series picks series from a long file. Name its keys with --id-column, or use --column.")
        self.picked = list(series or ())
        self.allow_absent = allow_absent
        self.chosen = [columns.find_column(layout, name, "--column") for name in value_names]
        ids = [columns.find_column(layout, name, "--id-column") for name in dict.fromkeys(id_names)]
        self.ids = ids or None
        self.context = [columns.find_column(layout, name, "--context-column") for name in dict.fromkeys(beside)]
        self.exog = [columns.find_column(layout, name, "--exog-column") for name in dict.fromkeys(exog)]
        self.beside = list(dict.fromkeys(self.context + self.exog))
        self.clock = find_clock(layout, options.date_column, [*self.chosen, *ids, *self.beside])
        other_columns = [*self.clock.columns, *ids, *self.beside]
        if not self.chosen:
            self.chosen = self._value_columns(other_columns, several=every and not ids)

        # The first column, and in an undated file the second, tell notes from records.
        self._has_second = not self.clock.columns and layout.kinds[1:2] == [Kind.NUMBER]
        telling_columns = [0, 1] if self._has_second else [0]
        self.cells = self.table.fetch(sorted({*telling_columns, *self.chosen, *other_columns}))
        self.first_rows: dict[str, int] = {}
        self.date_order: str | None = None
        self.decimal: str | None = None
        self.date_cells = self.clock.joined(self.cells) if self.clock.columns else None
        self.stamps = self._read_dates() if self.clock.columns else None

    def name(self, j: int) -> str:
        return self.table.layout.titles[j]

    def series(self, j: int) -> pd.Series:
        """Column j, oldest first."""
        series, _ = self._ordered(j, self._records(j), self.name(j))
        return series

    def makers(self) -> dict[str, Callable[[], SeriesWithContext]]:
        """A function that gives each series and the columns beside it, by name, so that a bad one fails alone."""
        if self.ids is None:
            return {self.name(j): partial(self._with_context, j, self.name(j)) for j in self.chosen}
        j = self.chosen[0]
        records = self._records(j)
        groups = self._groups(self.ids, records.rows)
        return {name: partial(self._with_context, j, name, records.take(own)) for name, own in groups.items()}

    def frame(self) -> pd.DataFrame:
        """The chosen columns side by side, in the file's order. Each must have a value in every row."""
        found = {j: self._records(j) for j in self.chosen}
        rows_with_value = {j: rows[~np.isnan(values)] for j, (rows, values) in found.items()}
        every_row = np.unique(np.concatenate(list(rows_with_value.values())))
        for j, rows in rows_with_value.items():
            if len(rows) < len(every_row):
                raise self._not_a_number(j, int(np.setdiff1d(every_row, rows)[0]))
        return pd.DataFrame({self.name(j): records.values for j, records in found.items()})

    def _value_columns(self, taken: list[int], several: bool) -> list[int]:
        found = columns.value_columns(self.table, taken, every=several)
        if len(found) > 1 and not several:
            remedy = columns.choose_one(self.table.layout, found, "--column")
            raise InputError(f"Several columns hold numbers. {remedy}")
        return found

    def _read_dates(self) -> pd.DatetimeIndex:
        if self.clock.unit:
            mark = self._decimal_mark(self.clock.day[0])
            return parse_counted_time(self.date_cells, self.clock.unit, mark, self.table.day_zero)
        dates = parse_dates(self.date_cells, self.options.date_order, self.options.usual_date_order)
        self.date_order = dates.order
        return dates.stamps

    def _groups(self, ids: list[int], rows: Ints) -> dict[str, Ints]:
        """The positions among `rows` of each series of a long file that is wanted, by name."""
        keys = [as_strings(self.cells[j]).take(rows).to_pandas() for j in ids]
        names = keys[0].str.cat(keys[1:], sep=_KEY_JOINT) if len(keys) > 1 else keys[0]
        groups = names.groupby(names, sort=False).indices
        absent = [name for name in self.picked if name not in groups]
        is_allowed = self.allow_absent and len(absent) < len(self.picked)
        if absent and not is_allowed:
            raise InputError(
                f"There is no series {absent[0]!r} with values. Choose with --series: {columns.listing(list(groups))}."
            )
        return {name: groups[name] for name in self.picked or groups if name in groups}

    def _with_context(self, j: int, name: str, records: Records | None = None) -> SeriesWithContext:
        series, rows = self._ordered(j, records or self._records(j), name)
        if self.ids is None:
            self.first_rows[name] = int(rows[0])
        if not self.beside:
            return series, None
        return series, pd.DataFrame({title: values[rows] for title, values in self._context.items()}, series.index)

    @cached_property
    def _context(self) -> dict[str, Floats]:
        """The columns `beside`, with a value or NaN for every row."""
        context = {}
        for j in self.beside:
            try:
                with collect_warnings():  # The series' own column reports on the table.
                    records = self._records(j)
            except NoValuesError:
                raise InputError(f"Column {self.name(j)!r} has no values, and the series need it. Fill it.") from None
            values = np.full(len(self.cells[j]), np.nan)
            values[records.rows] = records.values
            context[self.name(j)] = values
        return context

    def _decimal_mark(self, j: int) -> str:
        """From the user, the column, the other columns, an earlier file, or last the file's conventions."""
        cells = self.cells[j]
        if self.options.decimal or not pa.types.is_string(cells.type):
            return self.options.decimal or "."
        # A copy, as a slice would bring the whole column's bytes with it.
        marks, example = telling_marks(pa.concat_arrays([cells[:_TELLING_ROWS]]))
        if len(marks) > 1 and len(cells) > _TELLING_ROWS:
            marks, example = telling_marks(cells)
        if len(marks) > 1 and example is not None:
            marks = self.table.layout.decimal_marks or marks
        if len(marks) == 1:
            [mark] = marks
            self.decimal = mark
            return mark
        if example is None or self.options.usual_decimal:
            return self.options.usual_decimal or "."
        if "," not in example and not self._suggests_decimal_comma():
            return "."
        raise InputError(
            f"In numbers such as {example!r}, the mark may be a decimal or may group thousands. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )

    def _suggests_decimal_comma(self) -> bool:
        """Semicolons and dates with dots go with a decimal comma."""
        if self.table.separator in (";", ","):
            return self.table.separator == ";"
        first_record = self.table.layout.records[0]
        return any("." in first_record[j][: len("31.12.")] for j in self.clock.columns)

    def _records(self, j: int) -> Records:
        """The rows of the table that have a value, and those values. Without dates a stated gap stays, as NaN."""
        written = parse_numbers(self.cells[j], self._decimal_mark(j))
        numbers = without_codes(written, self.cells[j], self.name(j), self.table, self.options.keep_signs)
        if self.stamps is None:
            is_code = numbers.missing & ~written.missing
            is_record = ~np.isnan(written.values) | is_code
        else:
            is_record = np.array(self.stamps.notna())
        extent = self._extent(j, is_record)
        is_record[extent.stop :] = False
        self._check_records(j, numbers, is_record)

        rows = np.flatnonzero(is_record & ~numbers.missing)
        if not len(rows):
            raise NoValuesError(f"Column {self.name(j)!r} has no values. Choose another with --column.")
        if self.stamps is not None:
            self._warn_of_dropped(j, rows, is_record)
        elif numbers.missing.any():
            rows = np.union1d(np.flatnonzero(is_record), extent.gaps).astype(int)
        self._check_per_cent(j, numbers, rows)
        return Records(rows, numbers.values[rows])

    def _extent(self, j: int, is_record: Bools) -> Extent:
        """Where the table stops, with a warning for what is left out and an error for a bad record."""
        keys = self.cells[j] if self.stamps is None else self.date_cells
        seconds = self.cells[1] if self._has_second else None
        rows = Rows(self.cells[0], seconds, keys, self.cells[j], self.table.layout.names[j], self.stamps)
        extent = find_extent(rows, is_record)
        place = self.table.place(extent.stop)
        if extent.faulty and self.stamps is None:
            raise self._not_a_number(j, extent.stop)
        if extent.faulty:
            cell = cell_text(keys, extent.stop)[:_CHARACTERS_SHOWN]
            raise InputError(f"{cell!r} in {place} is not a date like the others. Correct it, or check --date-order.")
        if extent.blanks:
            warn(f"Dropped {_counted(extent.blanks, 'blank row')} between the values.")
        if extent.notice:
            warn(f"{extent.notice}, from {place} on.")
        return extent

    def _check_records(self, j: int, numbers: Numbers, is_record: Bools) -> None:
        for row in self.table.overlong:
            if is_record[row]:
                raise InputError(
                    f"There are more cells in {self.table.place(row)} than the table has columns. "
                    "Put quotes around any that hold the separator."
                )
        unread = is_record & np.isnan(numbers.values) & ~numbers.missing
        if unread.any():
            raise self._not_a_number(j, int(unread.argmax()))

    def _warn_of_dropped(self, j: int, rows: Ints, is_record: Bools) -> None:
        if self.table.turned:  # Empty cells at either end are padding.
            is_record = is_record[rows[0] : rows[-1] + 1]
        dropped = int(is_record.sum()) - len(rows)
        if dropped:
            warn(DroppedRows(f"Dropped {_counted(dropped, 'row')} with no value in {self.name(j)!r}."))

    def _check_per_cent(self, j: int, numbers: Numbers, rows: Ints) -> None:
        """If any value is in per cent, all but zeros must be."""
        percent = numbers.percent[rows]
        if not percent.any():
            return
        plain = ~percent & (np.abs(numbers.values[rows]) > 0)
        if plain.any():
            place = self.table.place(rows[plain.argmax()])
            raise InputError(f"Column {self.name(j)!r} is in per cent, but not in {place}. Write all alike.")
        warn(f"Column {self.name(j)!r} is in per cent, and is read as written: 1.5% is 1.5.")

    def _not_a_number(self, j: int, row: int) -> InputError:
        cell = cell_text(self.cells[j], row)
        place = self.table.place(row)
        if kind_of(cell) == Kind.EMPTY:
            return InputError(f"Column {self.name(j)!r} has no value (NaN) in {place}. Fill or delete that row.")
        if marks_that_read(cell):
            remedy = "Its decimal mark differs from the others'; correct it, or use --decimal."
        else:
            remedy = "Correct it, or leave it empty."
        shown = cell[:_CHARACTERS_SHOWN]
        return InputError(f"{shown!r} in {place} of column {self.name(j)!r} is not a finite number. {remedy}")

    def _ordered(self, j: int, records: Records, name: str) -> tuple[pd.Series, Ints]:
        """The series, oldest first, and its rows of the table."""
        if self.stamps is None:
            if j != 0 and self._counts_down(records.rows):
                records = records.take(slice(None, None, -1))
            return pd.Series(records.values, name=_label(name, j)), records.rows
        date_column = self.clock.columns[0]
        index = self.stamps[records.rows].rename(_label(self.name(date_column), date_column))
        index, positions = oldest_first(index, records.rows, self.table)
        records = records.take(positions)
        return pd.Series(records.values, index, name=_label(name, j)), records.rows

    def _counts_down(self, rows: Ints) -> bool:
        return self._counter is not None and bool(self._counter[rows[0]] > self._counter[rows[-1]])

    @cached_property
    def _counter(self) -> Floats | None:
        """The first column, if it counts the rows."""
        return parse_numbers(self.cells[0], ".").values if columns.starts_with_counter(self.table.layout) else None


def _label(name: str, j: int) -> str | None:
    """A column with no header goes by its number, which is no name for a result."""
    return None if name == str(j + 1) else name


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
