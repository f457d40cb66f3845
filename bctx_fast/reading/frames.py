"""Parquet and .npy files, whose columns have types, as tables."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa

from bctx_fast.reading.cells import Kind, as_text, kind_of
from bctx_fast.reading.layout import SAMPLE_ROWS, Layout
from bctx_fast.reading.table import Table
from bctx_fast.utils.errors import InputError


def read_parquet(stream: io.BytesIO) -> pd.DataFrame:
    """The file's frame, with its index among the columns unless that only numbers the rows or repeats a column."""
    frame = pd.read_parquet(stream)
    if isinstance(frame.columns, pd.MultiIndex):
        frame.columns = [" ".join(map(str, parts)).strip() for parts in frame.columns]
    if isinstance(frame.index, pd.PeriodIndex):
        frame.index = frame.index.to_timestamp()
    repeats_columns = set(frame.index.names) <= set(frame.columns)
    numbers_rows = frame.index.dtype.kind == "i" and frame.index.name is None
    return frame if repeats_columns or numbers_rows else frame.reset_index()


def read_npy(stream: io.BytesIO) -> pd.DataFrame:
    """The array as a frame, whose columns are its fields or are numbered from 1."""
    array = np.load(stream, allow_pickle=False)
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    return frame if array.dtype.names else frame.rename(columns=lambda j: j + 1)


def frame_table(frame: pd.DataFrame) -> Table:
    """Numbers and times keep their types. Other columns are read as text, as from a CSV."""
    if frame.empty:
        raise InputError("The file has no rows. Give one with a series in it.")
    sample = frame.head(SAMPLE_ROWS).astype(object).to_numpy().tolist()
    records = [[as_text(cell) for cell in row] for row in sample]
    kinds = [_column_kind(dtype, [row[j] for row in records]) for j, dtype in enumerate(frame.dtypes)]
    layout = Layout(0, [[str(name)] for name in frame.columns], kinds, records)

    def fetch(columns: list[int]) -> dict[int, pa.Array]:
        return {j: _as_arrow(frame.iloc[:, j]) for j in columns}

    return Table(layout, fetch, first_line=1)


def _column_kind(dtype: np.dtype, cells: list[str]) -> Kind:
    if dtype.kind in "iuf":
        return Kind.NUMBER
    return min({kind_of(cell) for cell in cells} - {Kind.EMPTY}, default=Kind.EMPTY)


def _as_arrow(column: pd.Series) -> pa.Array:
    if column.dtype.kind not in "iufM":
        return pa.array([as_text(cell) for cell in column], pa.string())
    array = pa.array(column, from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
