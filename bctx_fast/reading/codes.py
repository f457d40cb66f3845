"""Numbers and letters that stand for no value, and CRSP's signed prices."""

import re

import numpy as np
import pyarrow as pa

from bctx_fast.reading.numbers import Numbers, matches
from bctx_fast.reading.table import Table
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Bools, Floats

_NO_VALUE = r"(?:missing|no[ _]?data|no value|not available|unavailable|fill[ _]?value|fehlwerte?|n/a)"
# A negative run of one digit, or at least three nines.
_CODE = r"(?<![\w.-])(?:-(?:11+|22+|33+|44+|55+|66+|77+|88+|99+)|999+)(?:\.\d+)?(?![\w%-]|\.\d)"
_CODES = rf"{_CODE}(?:[ ,/]*(?:or |and )?{_CODE})*"
_LINKS = "values?|data|observations?|codes?|flag|is|are|coded|marked|indicated|denoted|shown|set|to|as|by|with"
# As in "Missing data are indicated by -99.99 or -999" and "-999 = missing".
_DECLARATIONS = (
    re.compile(rf"(?i)(?<!no ){_NO_VALUE}(?:[ _]*(?:{_LINKS}))*[ :=\"'(]*(?P<codes>{_CODES})"),
    re.compile(rf"(?i)(?P<codes>{_CODES})[ \"']*(?:=|means|marks|denotes|indicates|is|for)[ a]*{_NO_VALUE}"),
)
_CLAUSE_END = r"[;\n]|\. "
_RANGE = r"-?[\d.]+ ?(?:to|\.\.) ?[-+]?\d[\d.]*"
_USUAL_CODES = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)

_CRSP_IDENTIFIERS = ("PERMNO", "PERMCO", "CUSIP", "SHROUT")
_CRSP_PRICES = ("PRC", "ALTPRC")
_CRSP_RETURNS = ("RET", "RETX", "DLRET", "DLRETX")
_CRSP_RETURN_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
_CRSP_RETURN_LETTERS = "^[.]?[A-EPST]$"
# A price seldom moves by more than this in logs from one row to the next. A series that crosses zero does.
_USUAL_PRICE_MOVE = 0.25


def without_codes(numbers: Numbers, cells: pa.Array, name: str, table: Table, keep_signs: bool) -> Numbers:
    """The column `name`, with NaN where it holds a code for no value."""
    values = numbers.values
    coded = _declared_missing(values, table.preamble)
    is_crsp = any(names[0].upper() in _CRSP_IDENTIFIERS for names in table.layout.names)
    if name.upper() in _CRSP_RETURNS and pa.types.is_string(cells.type):
        coded |= matches(cells, _CRSP_RETURN_LETTERS)
        if is_crsp:
            coded |= np.isin(values, _CRSP_RETURN_CODES)
    has_signed_prices = name.upper() in _CRSP_PRICES and (values < 0).any()
    if has_signed_prices and not keep_signs and (is_crsp or _sign_is_a_flag(values)):
        warn(
            f"Column {name!r} has negative prices, which is CRSP's mark of a bid/ask midpoint. "
            "Read their absolute values; --keep-signs reads them as written."
        )
        coded |= values == 0
        values = np.abs(values)
    if coded.any():
        values = np.where(coded, np.nan, values)
    _warn_of_usual_codes(values, name)
    return Numbers(values, numbers.missing | coded, numbers.percent)


def _declared_missing(values: Floats, preamble: str) -> Bools:
    """Which values are codes that the text above the table declares.

    A plain declaration is believed. A number that is only in the same clause as a word for no value may be a count or
    a bound, so it is a code only if it lies far outside the other values.
    """
    declared: list[float] = []
    mentioned: list[float] = []
    for clause in re.split(_CLAUSE_END, re.sub(_RANGE, "", preamble)):
        if not re.search(_NO_VALUE, clause, re.IGNORECASE):
            continue
        mentioned += map(float, re.findall(_CODE, clause))
        for pattern in _DECLARATIONS:
            for declaration in pattern.finditer(clause):
                declared += map(float, re.findall(_CODE, declaration["codes"]))
    if mentioned:
        others = values[np.isfinite(values) & ~np.isin(values, mentioned)]
        declared += [code for code in mentioned if _is_far_outside(code, others)]
    return np.isin(values, declared)


def _is_far_outside(code: float, others: Floats) -> bool:
    """Whether it is further from the other values than they are from zero or from each other."""
    if not len(others):
        return False
    reach = max(np.ptp(others), np.abs(others).max())
    return bool(code < others.min() - reach or code > others.max() + reach)


def _sign_is_a_flag(values: Floats) -> bool:
    """Whether the absolute values carry on like prices where the sign changes."""
    nonzero = values[np.abs(values) > 0]
    moves = np.abs(np.diff(np.log(np.abs(nonzero))))
    sign_changes = np.diff(np.sign(nonzero)) != 0
    return bool(sign_changes.any() and np.median(moves[sign_changes]) < _USUAL_PRICE_MOVE)


def _warn_of_usual_codes(values: Floats, name: str) -> None:
    suspect = np.isin(values, _USUAL_CODES)
    if not suspect.any():
        return
    others_come_near = (values[~suspect] < values[suspect].max() / 2).any()
    if not others_come_near:
        warn(
            f"Column {name!r} holds {values[suspect][0]:g}, far below the rest, which often stands for no value. "
            "It is read as a number; if it is none, leave those cells empty."
        )
