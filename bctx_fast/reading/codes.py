"""Numbers and letters that stand for no value."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.numbers import Numbers
from bctx_fast.reading.table import Table
from bctx_fast.utils.runtime import warn

_DECLARING = re.compile(r"(?i)missing|no[ _]?data|no value|not available|unavailable|fill[ _]?value|fehlwert|n/a")
_CODE = re.compile(r"(?<![\w.-])(?:-(\d)\1+(?:\.\d+)?|9{3,}(?:\.\d+)?)(?![\w%-])")
_USUAL_CODES = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_CRSP_RETURNS, _CRSP_CODES = ("RET", "RETX", "DLRET", "DLRETX"), (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)


def without_codes(numbers: Numbers, cells: Any, name: str, table: Table) -> Numbers:
    values, missing, percent = numbers
    lines = filter(_DECLARING.search, table.preamble.splitlines())
    codes = [float(found[0]) for line in lines for found in _CODE.finditer(line)]
    coded = np.isin(values, codes)
    is_crsp = any(names[0].upper() in ("PERMNO", "PERMCO", "CUSIP", "SHROUT") for names in table.layout.names)
    if name.upper() in _CRSP_RETURNS and pa.types.is_string(cells.type):
        letters = pc.match_substring_regex(cells, "^[.]?[A-EPST]$").to_numpy(zero_copy_only=False)
        coded |= letters | (is_crsp & np.isin(values, _CRSP_CODES))
    if name.upper() in ("PRC", "ALTPRC") and (values < 0).any():
        warn(f"Column {name!r} has negative prices, which is CRSP's mark of a bid/ask midpoint. Read their sizes.")
        values, coded = np.abs(values), coded | (values == 0)
    values = np.where(coded, np.nan, values) if coded.any() else values
    if (suspect := np.isin(values, _USUAL_CODES)).any() and not (values[~suspect] < values[suspect].max() / 2).any():
        warn(
            f"Column {name!r} holds {values[suspect][0]:g}, far below the rest, which often stands for no value. "
            "It is read as a number; if it is none, leave those cells empty."
        )
    return Numbers(values, missing | coded, percent)
