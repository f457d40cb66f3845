"""Users' frames, arrays and rows, as checked series on one axis of time."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import checked_index
from bctx_fast.data.series import Observed, Shape, as_floats, as_vector, is_pandas
from bctx_fast.panel.frames import is_long
from bctx_fast.panel.items import TIME
from bctx_fast.pooled.panel import read_panel
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Bools, Floats

Names = tuple[Hashable, ...]


class Frame(NamedTuple):
    """Series that have the same rows and labels. NaN is a missing value."""

    names: Names
    series: list[Observed]

    @classmethod
    def of(cls, names: Names, columns: list[Floats], labels: Any) -> "Frame":
        series = [
            Observed(as_vector(column), labels=labels, name=name) for name, column in zip(names, columns, strict=True)
        ]
        return cls(names, series)

    @property
    def n_rows(self) -> int:
        return len(self.series[0].values)

    def part(self, start: int, stop: int | None = None) -> "Frame":
        return Frame(self.names, [series.part(start, stop) for series in self.series])

    def is_missing(self) -> Bools:
        """Shape (series, rows)."""
        return np.array([np.isnan(series.values) for series in self.series])

    def from_complete_rows(self, count: int) -> "Frame":
        """From the first run of this many rows that have every series."""
        if self.n_rows < count:
            raise InputError(f"Too few rows: {self.n_rows} given. Give a longer frame.")
        if not self.part(0, count).is_missing().any():
            return self
        is_missing = self.is_missing()
        for name, own in zip(self.names, is_missing, strict=True):
            if own.all():
                raise InputError(f"The column {name!r} has no values to train on. Drop it, or give some.")
        complete_rows = np.convolve(~is_missing.any(axis=0), np.ones(count, int), "valid")
        starts = np.flatnonzero(complete_rows == count)
        if not len(starts):
            raise InputError(
                "Too few rows have a value in every column. Put the series on the same dates, or drop the sparsest."
            )
        start = int(starts[0])
        if not is_missing[:, :start].all():
            latest = self.names[int(is_missing[:, : start + count].sum(axis=1).argmax())]
            rows = "first row is" if start == 1 else f"first {start:,} rows are"
            warn(f"The {rows} left out, as {latest!r} starts late. To start earlier, drop that column.")
        return self.part(start)

    def until_last_value(self) -> "Frame":
        """Without the last rows in which no series has a value."""
        if not self.part(self.n_rows - 1).is_missing().all():
            return self
        rows_with_values = np.flatnonzero(~self.is_missing().all(axis=0))
        return self.part(0, int(rows_with_values[-1]) + 1)


@contextmanager
def naming(name: Hashable) -> Iterator[None]:
    """Say in which column an `InputError` arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the column {name!r}: {error}") from None


def read_frame(data: Any) -> Frame:
    """A wide or long frame, a dict of series, one series, or an array with a column for each."""
    if is_pandas(data, "Series") and not is_long(data):
        data = data.to_frame()
    if is_pandas(data, "DataFrame") and _has_only_series(data):
        return _from_wide_frame(data)
    if isinstance(data, Mapping) or hasattr(data, "columns") or is_long(data):
        return _from_panel(data)
    table = as_floats(data, "The data")
    if table.ndim not in (1, 2) or table.shape[1:] == (0,):
        raise InputError(
            f"The data has the shape {table.shape}. Give a row for each time and a column for each series."
        )
    columns = [table] if table.ndim == 1 else list(table.T)
    return Frame.of(tuple(range(len(columns))), columns, None)


def read_new_rows(data: Any, names: Names) -> Frame:
    """The rows of an update, with a fit's columns in its order. One row may be a vector, a dict or a Series."""
    if _is_named_row(data, names):
        row = dict(data.items())
        label = getattr(data, "name", None)
        frame = Frame.of(tuple(row), [as_floats([value], "The row") for value in row.values()], _labels_of(label))
    elif is_pandas(data, "Series") and len(names) == 1 and not is_long(data):
        frame = read_frame(data.to_frame().set_axis([0], axis=1))._replace(names=names)
    elif is_pandas(data, "Series") or isinstance(data, Mapping) or hasattr(data, "columns"):
        frame = read_frame(data)
    else:
        frame = _from_bare_rows(data, names)

    by_name = dict(zip(frame.names, frame.series, strict=True))
    if unknown := [name for name in by_name if name not in names]:
        raise InputError(f"The fit has no column {unknown[0]!r}. Give only its own: {list(names)!r:.200}.")
    if absent := [name for name in names if name not in by_name]:
        raise InputError(f"The new rows lack the column {absent[0]!r}. Give it, with NaN where it is missing.")
    return Frame(names, [by_name[name]._replace(name=name) for name in names])


def _has_only_series(frame: Any) -> bool:
    """Whether a pandas frame's times, if it has any, are in its index."""
    has_times = TIME in frame.columns or any(dtype.kind == "M" for dtype in frame.dtypes)
    return not has_times and not is_long(frame)


def _from_wide_frame(frame: Any) -> Frame:
    names = tuple(frame.columns.tolist())
    if not names:
        raise InputError("The frame has no columns. Give one for each series.")
    if frame.columns.has_duplicates:
        raise InputError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one.")
    columns = [as_floats(column, f"The column {name!r}") for name, column in frame.items()]
    return Frame.of(names, columns, checked_index(frame.index))


def _from_panel(data: Any) -> Frame:
    panel, errors, warnings = read_panel(data, None, None, Shape())
    for name, reason in errors.items():
        raise InputError(f"In the column {name!r}: {reason}")
    for notes in warnings.values():
        for note in notes:
            warn(note)
    return Frame.of(panel.names, list(panel.values.T), panel.labels if panel.has_labels else None)


def _is_named_row(data: Any, names: Names) -> bool:
    if isinstance(data, Mapping):
        return bool(data) and all(np.ndim(value) == 0 for value in data.values())
    if not is_pandas(data, "Series") or not data.index.is_unique:
        return False
    return set(data.index) == set(names) or (len(names) > 1 and len(data) > 0 and not is_long(data))


def _labels_of(label: Any) -> Any:
    return None if label is None else checked_index(pd.Index([label]))


def _from_bare_rows(data: Any, names: Names) -> Frame:
    table = as_floats(data, "The new rows")
    if table.ndim < 2:
        is_one_row = table.size == len(names)
        table = table.reshape(1, -1) if is_one_row else table.reshape(-1, 1)
    if table.size == 0:
        table = np.zeros((0, len(names)))
    if table.shape[1:] != (len(names),):
        raise InputError(
            f"The new rows have the shape {np.shape(data)}, and the fit has {len(names)} series. "
            "Give a value for each, in one row or in a table."
        )
    return Frame.of(names, list(table.T), None)
