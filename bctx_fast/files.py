"""From files to series and to fits."""

import os
from typing import IO, TYPE_CHECKING, Any

from bctx_fast.bases.user import BaseModel
from bctx_fast.features.transform import transformed
from bctx_fast.models.base import Model
from bctx_fast.panel.batch import Outcome
from bctx_fast.panel.many import ManyFits
from bctx_fast.persistence.archive import read_archive
from bctx_fast.reading.options import ReadOptions
from bctx_fast.results.fit import Fit
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.parts import restore
from bctx_fast.utils.types import State

if TYPE_CHECKING:
    from bctx_fast.joint.fit import JointFit
    from bctx_fast.pooled.fit import PooledFit
    from bctx_fast.var.fit import VARFit


def read_series(
    path: str | os.PathLike[str] | IO[Any],
    column: str | int | None = None,
    *,
    transform: str | None = None,
    date_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_signs: bool = False,
) -> "pd.Series":
    """Read one column of a text, Parquet, .xlsx or .npy file as a pandas Series, oldest first.

    The file may be packed with gzip, bzip2, xz or zip. The arguments after `transform` settle what a file
    leaves ambiguous; an error says when one is needed, under the name of its command-line flag.

    Parameters
    ----------
    path : str, path or open file
        "-" is standard input.
    column : str or int, optional
        A name, or a number from 1. Needed only if several columns hold numbers.
    transform : {"diff", "log", "logreturn", "return"}, optional
        Applied to the values that are read.
    date_column : str, optional
        The column of dates, or "none" to take the rows as they stand.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year.
    decimal : {".", ","}, optional
        The decimal mark.
    separator : str, optional
        One character, "tab" or "space".
    encoding : str, optional
        A codec such as "cp1250". By default it is detected, which may garble a name in a legacy code page.
    sheet : str, optional
        The sheet of a workbook.
    keep_signs : bool, default False
        Read a column PRC or ALTPRC as written. CRSP marks a bid/ask midpoint with a minus sign, so by
        default such prices are read as absolute values, with a warning.

    Returns
    -------
    pandas.Series
        The values as float64, indexed by the file's dates, or from 0 if it has none.

    Raises
    ------
    InputError
        If the file is ambiguous or has a cell that cannot be read. The message gives the line and the remedy.

    Warns
    -----
    UserWarning
        Of rows that are dropped or ignored.

    Examples
    --------
    >>> closes = bx.read_series("prices.csv", "Close")  # doctest: +SKIP
    """
    from bctx_fast.reading.reader import Reader

    options = ReadOptions(date_column, date_order, decimal, separator, encoding, sheet, keep_signs)
    wanted = None if column is None else [column]
    reader = Reader(path, options, wanted)
    return transformed(reader.series(reader.chosen[0]), transform)


def load(
    path: str | os.PathLike[str], base: BaseModel | None = None
) -> "Fit[Model] | ManyFits | PooledFit | JointFit | VARFit[Any]":
    """Open the fit, or the many fits, that `save` wrote in this or an earlier release.

    No code in a file is ever run.

    Parameters
    ----------
    path : str or path
        The saved file.
    base : BaseModel, optional
        For a fit with a base model of your own, the one that it was made with.

    Returns
    -------
    Fit or ManyFits
        What was saved. Updating it gives the same results as if it had never been saved.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, comes from a newer release, or needs another `base`.
    """

    def build(record: State) -> "Fit[Model] | ManyFits | PooledFit | JointFit | VARFit[Any]":
        if "joint" in record:
            from bctx_fast.joint.model import JointFit

            return JointFit._from_state(restore(record["joint"], base))
        if "pooled" in record:
            from bctx_fast.pooled.fit import PooledFit

            return PooledFit._from_state(restore(record["pooled"], base))
        if "var" in record:
            from bctx_fast.var.fit import VARFit

            return VARFit._from_state(restore(record["var"], base))
        if "fit" in record:
            return Fit(**restore(record["fit"], base))
        many = ManyFits({name: Outcome(Fit(**restore(fit, base)), None, []) for name, fit in record["fits"]})
        many.errors = dict(record["errors"])
        many.warnings = dict(record["warnings"])
        return many

    return read_archive(path, build)
