"""What a single cell holds, judged from its text."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bctx_fast.reading.date_spellings import BARE_TIME, is_date, is_time
from bctx_fast.reading.numbers import PADDING, is_missing, marks_that_read

Row = list[str]

# As in #REF!, or the #### of a column that is too narrow.
FAILED_FORMULA = r"#+|#[A-Z/0]+[!?]"
_TIME_WORDS = "date|datetime|time|timestamp|day|month|year|quarter|week|period|ds|datum|zeit|jahr|fecha|data|unix|epoch"
# The last three are "date" in Japanese, Chinese and Russian.
_TIME_NAME = re.compile(
    rf"(?:^|[^a-z])(?:{_TIME_WORDS})s?(?:$|[^a-z])|date$|\u65e5\u4ed8|\u65e5\u671f|\u0434\u0430\u0442\u0430"
)
# float64 holds every whole number of this size exactly.
_EXACT_INTEGERS = 1e15
# A full-width character's code, less that of its ASCII twin.
_FULL_WIDTH_OFFSET = 0xFEE0


class Kind(IntEnum):
    """In a tie between kinds, the earlier wins."""

    EMPTY = 0
    NUMBER = 1
    DATE = 2
    TIME = 3
    TEXT = 4


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.EMPTY
    if not re.search("[0-9]", cell):
        return Kind.TEXT
    # "20240301 093000" would also read as a number with a space between thousands.
    if re.fullmatch(f"[0-9]{{8}} {BARE_TIME}", cell) and is_date(cell):
        return Kind.DATE
    if marks_that_read(cell):
        return Kind.NUMBER
    if is_time(cell):
        return Kind.TIME
    return Kind.DATE if is_date(cell) else Kind.TEXT


def usual_kind(kinds: Iterable[Kind]) -> Kind:
    """The commonest kind among cells that are not empty."""
    counts = Counter(kind for kind in kinds if kind != Kind.EMPTY)
    return max(counts, key=lambda kind: (counts[kind], -kind), default=Kind.EMPTY)


def is_comment(cell: str) -> bool:
    return cell.startswith(("#", "//")) and not is_missing(cell) and not re.fullmatch(FAILED_FORMULA, cell)


def names_time(name: str) -> bool:
    """Whether a column of this name holds dates or times, as "Date" and "tradeTime" do."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return _TIME_NAME.search(words) is not None


def with_plain_digits(text: str) -> str:
    """East Asian input methods type digits and their punctuation at full width."""
    if text.isascii() or not re.search("[\uff10-\uff19]", text):
        return text
    return re.sub("[\uff0b\uff0d-\uff1a]", lambda wide: chr(ord(wide[0]) - _FULL_WIDTH_OFFSET), text)


def as_text(cell: object) -> str:
    """A typed cell, from a workbook or a frame, as text that reads back as the same value."""
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat()
    if not isinstance(cell, float | Decimal) or not math.isfinite(cell):
        return with_plain_digits(str(cell).strip(PADDING))
    if cell == int(cell) and abs(float(cell)) < _EXACT_INTEGERS:
        return str(int(cell))
    # Digits and an exponent read the same under either decimal mark.
    is_negative, digits, exponent = Decimal(str(cell)).as_tuple()
    sign = "-" if is_negative else ""
    return f"{sign}{''.join(map(str, digits))}e{exponent}"


def as_strings(cells: pa.Array) -> pa.Array:
    """A column of any type as Arrow strings, with "" for null."""
    return pc.fill_null(pc.cast(cells, pa.string()), "")


def cell_text(cells: pa.Array, row: int) -> str:
    cell = cells[row].as_py()
    return "" if cell is None else str(cell)
