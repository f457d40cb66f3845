"""Finding a column by its name, and the columns that hold values."""

import re
import shlex
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.cells import Kind, as_strings, kind_of, names_time, usual_kind
from bctx_fast.reading.layout import SAMPLE_ROWS, Layout
from bctx_fast.reading.numbers import are_missing, marks_that_read, parse_numbers
from bctx_fast.reading.sources import ENCODING_HINT
from bctx_fast.reading.table import Table
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats

# "1" is the name of a first column that has none.
_COUNTER_NAMES = {"1", "index", "id", "t", "n", "no", "no.", "nr", "#", "row", "obs", "rownames", "unnamed: 0"}
_NAMES_SHOWN = 12
_CELLS_JUDGED = 20


def listing(names: Sequence[str]) -> str:
    """The first few names, quoted for a shell."""
    shown = ", ".join(map(shlex.quote, names[:_NAMES_SHOWN]))
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN} more"


def choose_one(layout: Layout, columns: Sequence[int], flag: str) -> str:
    """The remedy in a message that asks for one of these columns."""
    titles = [layout.titles[j] for j in columns]
    remedy = f"Choose one with {flag}: {listing(titles)}."
    return remedy if all(map(str.isascii, titles)) else f"{remedy} {ENCODING_HINT}"


def loose(name: str) -> str:
    """A name without its case, spaces, underscores and angle brackets."""
    return re.sub(r"[\s_<>]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(layout: Layout, wanted: str | int, flag: str) -> int:
    """By its name exactly, then loosely, then by any of its header rows, and last by its number from 1."""
    name = str(wanted)
    tests = (
        lambda names: names[0] == name,
        lambda names: loose(names[0]) == loose(name),
        lambda names: loose(name) in [*map(loose, names), loose("".join(names))],
    )
    for test in tests:
        found = [j for j, names in enumerate(layout.names) if test(names)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"Several columns are called {name!r}. {choose_one(layout, found, flag)}")
    if name.isdecimal() and 1 <= int(name) <= layout.width:
        return int(name) - 1
    raise InputError(f"There is no column {name!r}. Choose one with {flag}: {listing(layout.titles)}. {ENCODING_HINT}")


def sampled_values(layout: Layout, j: int) -> Floats:
    """The numbers among a column's sampled cells."""
    cells = layout.cells(j)
    judged = cells[:_CELLS_JUDGED]
    marks = {".", ","}.intersection(*map(marks_that_read, judged))
    if len(marks) > 1 and any("." in cell for cell in judged):  # As in 42.978, so the other columns must tell.
        marks = layout.decimal_marks or marks
    values = parse_numbers(pa.array(cells, pa.string()), "." if "." in marks else ",").values
    return values[np.isfinite(values)]


def is_named_time(layout: Layout, j: int) -> bool:
    return any(map(names_time, layout.names[j]))


def is_strictly_monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def starts_with_counter(layout: Layout) -> bool:
    """Whether the first of several columns holds row numbers, or a time that is not a date."""
    if layout.kinds[0] != Kind.NUMBER or layout.width == 1:
        return False
    values = sampled_values(layout, 0)
    counts_by_one = len(values) > 1 and (np.abs(np.diff(values)) == 1).all()
    if counts_by_one and layout.names[0][0].lower() in _COUNTER_NAMES:
        return True
    return is_named_time(layout, 0) and is_strictly_monotonic(values)


def value_columns(table: Table, taken: Collection[int], every: bool) -> list[int]:
    """The columns of numbers that are not `taken` for another use.

    A series may start after the sampled rows. Those are looked for if `every` series is wanted, or there is no other.
    """
    layout = table.layout
    free = [j for j in range(layout.width) if j not in taken]
    found = [j for j in free if layout.kinds[j] == Kind.NUMBER]
    if every or not found:
        found += _late_series(table, [j for j in free if layout.kinds[j] == Kind.EMPTY])
    if not found:
        raise InputError("The file has no column of numbers beside its dates. Check its separator and decimal mark.")
    if len(found) > 1 and 0 in found and starts_with_counter(layout):
        found.remove(0)
    return sorted(found)


def _late_series(table: Table, columns: list[int]) -> list[int]:
    """Those of these columns, all empty in the sample, that hold numbers further down."""
    if not columns:
        return []
    layout = table.layout
    kinds = {}
    for j, cells in table.fetch(columns).items():
        cells = as_strings(cells)
        present = cells.filter(pc.invert(are_missing(cells)))
        kinds[j] = usual_kind(map(kind_of, present[:SAMPLE_ROWS].to_pylist()))
    empty = [layout.titles[j] for j in columns if kinds[j] == Kind.EMPTY and layout.has_name(j)]
    if empty:
        warn(f"Ignored the columns that have no values: {listing(empty)}.")
    return [j for j in columns if kinds[j] == Kind.NUMBER]
