"""Numbers as people write them. Cells are Arrow strings; the patterns suit both `re` and Arrow."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.utils.types import Bools, Floats

_DASHES_AND_DOTS = ("", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", ":", "$-", "$ -")
_NOT_AVAILABLE = ("na", "n/a", "n.a.", "n.a", "nd", "n/d", "k.a.", "missing", "no data")
_PROGRAMS_NULLS = ("nan", "null", "none", "nil", "nat", "<na>", "\\n", "#n/a", "#na", "#n/a n/a", "#nv")
_NO_TRADING = ("holiday", "bank holiday", "closed", "market closed")
# Cells that stand for no value, in lower case.
MISSING = frozenset(_DASHES_AND_DOTS + _NOT_AVAILABLE + _PROGRAMS_NULLS + _NO_TRADING)
# Stripped from both ends of every cell: spaces of all kinds, direction marks and quotes.
PADDING = " \t\u00a0\u202f\u2009\u200b\u200e\u200f\"'"

_SPACE = "[ \u00a0\u202f\u2009]"
_CODES = "USD|EUR|GBP|GBp|GBX|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|BRL|MXN|ZAR"
_SIGNS = "[\u00a2-\u00a5\u20a0-\u20bf\uffe0\uffe1\uffe5\uffe6\u5186\u5143]"
_CURRENCY = f"(?:[A-Z]{{0,2}}[$]|{_SIGNS}|{_CODES}|kr[.]?|z\u0142|K\u010d|Fr[.]|Rs[.]?|Ft)"
_SUFFIX = f"{_SPACE}*[%KkMB]$"
_MULTIPLIERS = {"K": 1e3, "k": 1e3, "M": 1e6, "B": 1e9}


class _Rule(NamedTuple):
    """One step from a number as written to a bare numeral."""

    # Matches a character without which the rule cannot apply.
    needs: str
    pattern: str
    replacement: str


_TRAILING_MINUS = _Rule("-", "^([0-9].*)-$", r"-\1")
_TIDYING = (
    _Rule("=", '^="?', ""),  # A spreadsheet's ="1.5".
    _Rule("[^-+.,0-9eE]", f"{_SPACE}*{_CURRENCY}{_SPACE}*", ""),
    _Rule("[\u2212\u2013]", "[\u2212\u2013]", "-"),  # A typeset minus.
    _Rule("[(]", f"^[(]{_SPACE}*(.*?){_SPACE}*[)](%?)$", r"-\1\2"),  # An accountant's (1.5).
    _TRAILING_MINUS,
    _Rule(_SPACE, f"^([-+]){_SPACE}+", r"\1"),  # A space after the sign.
    _Rule(f"{_SPACE}|['\u2019]", f"(?:{_SPACE}|['\u2019])([0-9]{{3}})", r"\1"),  # 1 000 and 1'000.
)


def _spelling(point: str, group: str) -> str:
    """The pattern of a bare numeral with this decimal mark and this thousands mark."""
    in_threes = f"[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+"
    in_lakhs = f"[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}}"
    whole = f"(?:[0-9]+|{in_threes}|{in_lakhs})"
    return f"^[-+]?(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


# By decimal mark.
_THOUSANDS_MARKS = {".": ",", ",": "."}
_SPELLINGS = {point: _spelling(point, group) for point, group in _THOUSANDS_MARKS.items()}


class Numbers(NamedTuple):
    """A parsed column, with an entry for each cell."""

    # NaN where a cell is missing or unreadable.
    values: Floats
    missing: Bools
    percent: Bools


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def currency_of(cell: str) -> str:
    """The currency's sign or code that a number is written with, or ""."""
    found = re.search(_CURRENCY, cell)
    return found[0] if found else ""


def marks_that_read(cell: str) -> set[str]:
    """The decimal marks under which this cell is a number."""
    if not any(map(str.isdigit, cell)):
        return set()
    for rule in _TIDYING:
        cell = re.sub(rule.pattern, rule.replacement, cell)
    cell = re.sub(_SUFFIX, "", cell)
    return {mark for mark, spelling in _SPELLINGS.items() if re.match(spelling, cell)}


def matches(cells: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def are_missing(cells: pa.Array) -> pa.Array:
    return pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING)))


def _tidied(cells: pa.Array) -> tuple[pa.Array, np.ndarray | None]:
    """The cells as bare numerals, and the last character of each if any may be a suffix such as % or M."""
    characters = _characters(cells)
    for rule in _TIDYING:
        if not re.search(rule.needs, characters):
            continue
        # Most columns hold a minus sign, so this rule gets a second cheap test.
        if rule is _TRAILING_MINUS and not pc.any(pc.ends_with(cells, "-")).as_py():
            continue
        cells = pc.replace_substring_regex(cells, rule.pattern, rule.replacement)
    if not re.search("[%KkMB]", characters):
        return cells, None
    last = pc.utf8_slice_codeunits(cells, -1).to_numpy(zero_copy_only=False)
    return pc.replace_substring_regex(cells, _SUFFIX, ""), last


def _characters(cells: pa.Array) -> str:
    """Every character that may occur in the cells: far cheaper than trying each rule on each cell."""
    text_buffer = cells.buffers()[2]
    if not text_buffer:
        return ""
    codes = np.flatnonzero(np.bincount(np.frombuffer(text_buffer, np.uint8)))
    # A byte outside ASCII may be part of any character that a rule needs.
    return "".join(chr(code) if code < 128 else "\u2212\u00a0" for code in codes)


def telling_marks(cells: pa.Array) -> tuple[set[str], str | None]:
    """The decimal marks that read the most cells, and a cell that they would read differently."""
    bare, _ = _tidied(cells)
    readable = {mark: matches(bare, spelling) for mark, spelling in _SPELLINGS.items()}
    most = max(rows.sum() for rows in readable.values())
    best_marks = {mark for mark, rows in readable.items() if rows.sum() == most}
    marked = np.flatnonzero((readable["."] | readable[","]) & matches(bare, "[.,]"))
    example = cells[int(marked[0])].as_py() if len(marked) else None
    return best_marks, example


def parse_numbers(cells: pa.Array, mark: str) -> Numbers:
    """Read a column with the decimal mark `mark`. Infinity counts as unreadable."""
    percent = np.zeros(len(cells), bool)
    if not pa.types.is_string(cells.type):
        values = pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return Numbers(values, np.isnan(values), percent)
    missing = are_missing(cells)
    present = pc.if_else(missing, "0", cells)
    # Under a decimal comma a point groups thousands, and a cast would take it for a decimal.
    values = _cast_if_plain(present) if mark == "." else None
    if values is None:
        values, percent = _parse_as_written(present, mark)
    missing = missing.to_numpy(zero_copy_only=False)
    return Numbers(np.where(missing | np.isinf(values), np.nan, values), missing, percent)


def _cast_if_plain(cells: pa.Array) -> Floats | None:
    try:
        return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _parse_as_written(cells: pa.Array, mark: str) -> tuple[Floats, Bools]:
    """The values, with NaN for a cell that is no number, and which cells end in %."""
    bare, last = _tidied(cells)
    bare = pc.if_else(pc.match_substring_regex(bare, _SPELLINGS[mark]), bare, "nan")
    bare = pc.replace_substring(bare, _THOUSANDS_MARKS[mark], "")
    bare = pc.replace_substring(bare, ",", ".")
    values = pc.cast(bare, pa.float64()).to_numpy(zero_copy_only=False)
    if last is None:
        return values, np.zeros(len(values), bool)
    multipliers = np.select([last == suffix for suffix in _MULTIPLIERS], list(_MULTIPLIERS.values()), 1.0)
    return values * multipliers, last == "%"
