"""From files to series and to fits."""

import os
from typing import IO, Any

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
) -> "pd.Series":
    """One column of a text, Parquet, .xlsx or .npy file as a pandas Series, oldest first.

    path: a path, an open file, or "-" for standard input.
    column: a name, or a number from 1; needed only if there are several.
    transform: "diff", "log", "logreturn" or "return".

    The other arguments settle what a file leaves ambiguous; an error says when one is needed, under
    the name of its command-line flag. Rows that are dropped or ignored are counted in a warning.
    """
    from bctx_fast.reading.reader import Reader

    options = ReadOptions(date_column, date_order, decimal, separator, encoding, sheet)
    reader = Reader(path, options, None if column is None else [column])
    return transformed(reader.series(reader.chosen[0]), transform)


def load(path: str | os.PathLike[str], base: BaseModel | None = None) -> Fit[Model] | ManyFits:
    """The fit, or the many fits, that `save` wrote. No code in a file is ever run.

    base: for a fit with a base model of your own, the one that it was made with.
    """

    def build(record: State) -> Any:
        if "fit" in record:
            return Fit(**restore(record["fit"], base))
        many = ManyFits({name: Outcome(Fit(**restore(fit, base)), None, []) for name, fit in record["fits"]})
        many.errors, many.warnings = dict(record["errors"]), dict(record["warnings"])
        return many

    return read_archive(path, build)
