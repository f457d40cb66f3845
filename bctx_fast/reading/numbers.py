"""Numbers as people write them. Cells are Arrow strings; the patterns suit both `re` and Arrow."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.utils.types import Floats

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "?",
        ":",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "null",
        "none",
    }
    | {
        "nd",
        "n/d",
        "#n/a",
        "#na",
        "#n/a n/a",
        "#nv",
        "<na>",
        "nat",
        "nil",
        "missing",
        "k.a.",
        "\\n",
        "$-",
        "$ -",
    }
    | {"holiday", "bank holiday", "closed", "market closed", "no data"}
)
PADDING = " \t\u00a0\u202f\u2009\u200b\u200e\u200f\"'"
_SPACE = "[ \u00a0\u202f\u2009]"
_CODES = "USD|EUR|GBP|GBp|GBX|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|BRL|MXN|ZAR"
_SIGNS = "[\u00a2-\u00a5\u20a0-\u20bf\uffe0\uffe1\uffe5\uffe6\u5186\u5143]"
_CURRENCY = f"(?:[A-Z]{{0,2}}[$]|{_SIGNS}|{_CODES}|kr[.]?|z\u0142|K\u010d|Fr[.]|Rs[.]?|Ft)"
# (what calls for the rule, pattern, replacement), applied in order.
_TIDYING = (
    ("=", '^="?', ""),
    ("[^-+.,0-9eE]", f"{_SPACE}*{_CURRENCY}{_SPACE}*", ""),
    ("[\u2212\u2013]", "[\u2212\u2013]", "-"),
    ("[(]", f"^[(]{_SPACE}*(.*?){_SPACE}*[)](%?)$", r"-\1\2"),
    ("-$", "^([0-9].*)-$", r"-\1"),
    (_SPACE, f"^([-+]){_SPACE}+", r"\1"),
    (f"{_SPACE}|['\u2019]", f"(?:{_SPACE}|['\u2019])([0-9]{{3}})", r"\1"),
)
_SUFFIX = f"{_SPACE}*[%KkMB]$"
_POWERS = {"K": 1e3, "k": 1e3, "M": 1e6, "B": 1e9}


def _spelling(point: str, group: str) -> str:
    whole = (
        f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}})"
    )
    return f"^[-+]?(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


class Numbers(NamedTuple):
    # NaN where a cell is missing or unreadable.
    values: Floats
    missing: Any
    percent: Any


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def marks_that_read(cell: str) -> set[str]:
    """The decimal marks under which this cell is a number."""
    if not any(map(str.isdigit, cell)):
        return set()
    for _, pattern, replacement in _TIDYING:
        cell = re.sub(pattern, replacement, cell)
    cell = re.sub(_SUFFIX, "", cell)
    return {mark for mark, spelling in SPELLINGS.items() if re.match(spelling, cell)}


def _matches(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _tidied(cells: Any) -> tuple[Any, Any]:
    """The cells as bare numerals, and the last character of each (such as % or M)."""
    alphabet = _characters(cells)
    for trigger, pattern, replacement in _TIDYING:
        if re.search(trigger.rstrip("$"), alphabet) and (trigger != "-$" or pc.any(pc.ends_with(cells, "-")).as_py()):
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    if not set(alphabet) & set("%KkMB"):
        return cells, None
    return pc.replace_substring_regex(cells, _SUFFIX, ""), pc.utf8_slice_codeunits(cells, -1).to_numpy(
        zero_copy_only=False
    )


def _characters(cells: Any) -> str:
    """Every character that may occur in the cells: far cheaper than trying each rule on each cell."""
    data = cells.buffers()[2]
    present = np.flatnonzero(np.bincount(np.frombuffer(data, np.uint8), minlength=1)) if data else np.zeros(0, int)
    return "".join(chr(code) if code < 128 else "\u2212\u00a0" for code in present)


def telling_marks(cells: Any) -> tuple[set[str], str | None]:
    """The marks that read the most cells, and a cell that they would read differently."""
    bare = _tidied(cells)[0]
    readable = {mark: _matches(bare, spelling) for mark, spelling in SPELLINGS.items()}
    best = max(rows.sum() for rows in readable.values())
    marked = np.flatnonzero((readable["."] | readable[","]) & _matches(bare, "[.,]"))
    example = cells[int(marked[0])].as_py() if len(marked) else None
    return {mark for mark, rows in readable.items() if rows.sum() == best}, example


def parse_numbers(cells: Any, mark: str) -> Numbers:
    if not pa.types.is_string(cells.type):
        values = pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return Numbers(values, np.isnan(values), np.zeros(len(values), bool))
    missing = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING)))
    present = pc.if_else(missing, "0", cells)
    missing, percent = missing.to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
    try:
        # Under a decimal comma a point groups thousands, and a cast would take it for a decimal.
        values = pc.cast(present, pa.float64()).to_numpy(zero_copy_only=False) if mark == "." else None
    except pa.ArrowInvalid:
        values = None
    if values is None:
        bare, last = _tidied(present)
        bare = pc.if_else(pc.match_substring_regex(bare, SPELLINGS[mark]), bare, "nan")
        bare = pc.replace_substring(pc.replace_substring(bare, "," if mark == "." else ".", ""), ",", ".")
        values = pc.cast(bare, pa.float64()).to_numpy(zero_copy_only=False)
        if last is not None:
            percent = last == "%"
            values = values * np.select([last == suffix for suffix in _POWERS], list(_POWERS.values()), 1.0)
    return Numbers(np.where(missing | np.isinf(values), np.nan, values), missing, percent)
