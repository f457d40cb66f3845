"""The file of --output, in the format that its name says."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from bctx_fast.report.text import cells_of, json_ready
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# pandas' name for each kind of compression.
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip"}
# Names that promise a format which is not written. Any other unknown name gets CSV.
_OTHER_FORMATS = {
    *(".ods", ".xls", ".xlsb", ".xlsm", ".doc", ".docx", ".htm", ".html", ".md"),
    *(".arrow", ".avro", ".feather", ".h5", ".hdf5", ".ipc", ".nc", ".orc", ".db", ".sqlite"),
    *(".bctx", ".dta", ".mat", ".npy", ".npz", ".pickle", ".pkl", ".rds", ".sav"),
    *(".jsonl", ".ndjson", ".xml", ".yaml", ".yml", ".jpg", ".pdf", ".png", ".svg"),
    *(".7z", ".lz4", ".rar", ".tar", ".tgz", ".zst"),
}
_SHEET_ROWS = 1_048_576


def table_format(path: str) -> tuple[str, str | None]:
    """The suffix of the format that a file's name asks for, and its compression. Others are refused."""
    name = Path(path.lower())
    compression = _COMPRESSIONS.get(name.suffix)
    suffix = name.with_suffix("").suffix if compression else name.suffix
    if suffix in _OTHER_FORMATS or (compression and suffix in _BINARY_WRITERS):
        raise InputError(
            f"Cannot write {path!r} in the format that its name says. Use .csv, .tsv, .json or .tex, which may add "
            ".gz, .bz2, .xz or .zip, or else .xlsx or .parquet."
        )
    return suffix, compression


def write_table(frame: "pd.DataFrame", path: str, index: bool = True) -> None:
    """Write a table, with its index as the first column if `index` is set."""
    from pandas.io.common import get_handle

    from bctx_fast.report.tables import latex
    from bctx_fast.utils.writing import replacing, without_formulas

    suffix, compression = table_format(path)
    table = frame.reset_index(allow_duplicates=True) if index else frame
    with replacing(path) as stream:
        if suffix in _BINARY_WRITERS:
            _BINARY_WRITERS[suffix](table, stream)
            return
        packing = {"method": "zip", "archive_name": Path(path).stem} if compression == "zip" else compression
        with get_handle(stream, "w", encoding="utf-8", compression=packing) as opened:
            if suffix == ".json":
                json.dump(json_ready(table.to_dict("records")), opened.handle, allow_nan=False)
            elif suffix == ".tex":
                opened.handle.write(latex(cells_of(table, index=False)))
            else:
                separator = "\t" if suffix in (".tsv", ".tab") else ","
                without_formulas(table).to_csv(opened.handle, sep=separator, index=False)


def _with_simple_columns(table: "pd.DataFrame", is_simple: Callable[[Any], bool]) -> "pd.DataFrame":
    """The table, with each column whose dtype is not simple turned into text."""
    table = table.infer_objects().rename(columns=str)
    for position, dtype in enumerate(table.dtypes):
        if not is_simple(dtype):
            table.isetitem(position, table.iloc[:, position].astype(object).map(str, na_action="ignore"))
    return table


def _write_parquet(table: "pd.DataFrame", stream: BinaryIO) -> None:
    _with_simple_columns(table, lambda dtype: dtype.kind in "biufM").to_parquet(stream, index=False)


def _write_workbook(table: "pd.DataFrame", stream: BinaryIO) -> None:
    """One sheet. Times with a zone are written as text, because a workbook has no zones."""
    import pandas as pd
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(table) >= _SHEET_ROWS:
        raise InputError(f"A sheet cannot hold these {len(table):,} rows. Write .csv or .parquet.")
    table = _with_simple_columns(table, lambda dtype: dtype.kind in "biufM" and not hasattr(dtype, "tz"))
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        try:
            table.to_excel(writer, index=False)
        except IllegalCharacterError:
            raise InputError("A name has a control character, which a sheet cannot hold. Write .csv.") from None
        for row in writer.book.active.iter_rows():
            for cell in row:
                # openpyxl takes text such as =A1 for a formula, and #N/A for an error.
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
                    cell.quotePrefix = True


_BINARY_WRITERS = {".xlsx": _write_workbook, ".parquet": _write_parquet, ".pq": _write_parquet}
