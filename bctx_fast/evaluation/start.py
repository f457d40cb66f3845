"""The row at which a test starts, from a position or a date as the user wrote it."""

import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.labels import time_form
from bctx_fast.data.series import Observed
from bctx_fast.reading.date_spellings import ORDERS, TIME, readings
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import show

# How a date is written to compare it with labels that are whole numbers.
_DIGIT_FORMATS = {"yyyy": "%Y", "yyyymm": "%Y%m", "yyyymmdd": "%Y%m%d"}
# A date that ends in the name of a zone, as "2021-06-01 11:00 America/New_York" does.
_WITH_ZONE = r"(.*\S)\s+([A-Za-z]+/[A-Za-z][\w/+-]*)"


class Position(NamedTuple):
    """A position in the user's series, which is never taken for a date."""

    row: int


class RowNumber(NamedTuple):
    """A label of an index that has no dates. Series that start apart have it at different positions."""

    label: Any


def start_row(test_start: Any, data: Observed) -> int:
    """The row of `data` at which the test starts: from a position in the user's series, a date, or None."""
    n = len(data.values)
    if test_start is None:
        start = n // 2
    elif isinstance(test_start, Position):
        start = test_start.row - data.skipped
    elif isinstance(test_start, RowNumber):
        start = _row_of_label(test_start.label, data)
    elif isinstance(test_start, numbers.Real):
        start = _row_of_number(checks.whole("test_start", test_start, -n), data)
    elif time_form(data.labels):
        start = _row_of_date(test_start, data.labels)
    else:
        raise InputError(f"test_start is {test_start!r}, but the series has no dates. Give a position.")
    if not 0 < start < n:
        raise InputError(
            f"test_start={test_start!r} leaves no {'training' if start <= 0 else 'test'} values among these {n:,}. "
            "Choose a point inside the series."
        )
    return start


def _row_of_label(label: Any, data: Observed) -> int:
    """The first row whose label is at least this one. A series with no labels has its positions for them."""
    labels = data.skipped + np.arange(len(data.values)) if data.labels is None else data.labels
    try:
        return int(np.count_nonzero(labels < label))
    except TypeError:
        raise InputError(f"Its labels cannot be compared with {label}. Give all series one kind of index.") from None


def _row_of_number(number: int, data: Observed) -> int:
    """A number is a position. One that is past the series' end may be a date, as 2000, 200006 or 20000615."""
    n = len(data.values)
    if number < 0:
        return n + number
    as_position = number - data.skipped
    if not _spellings(str(number)) or not time_form(data.labels):
        return as_position
    as_date = _row_of_date(str(number), data.labels)
    if as_position >= n:
        return as_date
    if 0 < as_date < n and as_date != as_position:
        warn(
            f"test_start={number} is taken as a position, which is {show(data.labels[as_position])}. "
            f"For the date, write {_spellings(str(number))[0]!r}."
        )
    return as_position


def written_time(test_start: Any, labels: "pd.Index") -> "pd.Timestamp | None":
    """The time that `test_start` names, which need not be a label. None if it is a position."""
    is_position = test_start is None or isinstance(test_start, Position | RowNumber)
    if isinstance(test_start, numbers.Integral):
        is_position = test_start < len(labels) or not _spellings(str(test_start))
        test_start = str(test_start)
    return None if is_position else _stamp(_reading_of(test_start, labels))


def as_stamps(labels: "pd.Index") -> "pd.DatetimeIndex":
    """The instant at which each label begins, for labels that tell the time in any form."""
    form = time_form(labels)
    if form in _DIGIT_FORMATS:
        return pd.to_datetime(labels.astype(str), format=_DIGIT_FORMATS[form])
    return labels.start_time if form == "periods" else labels


def _row_of_date(date: Any, labels: "pd.Index") -> int:
    return _first_row_from(_stamp(_reading_of(date, labels)), labels)


def _reading_of(date: Any, labels: "pd.Index") -> Any:
    """Text that can be read in several ways must fall inside the series in just one of them."""
    candidates = _spellings(date) if isinstance(date, str) else []
    rows = {candidate: _first_row_from(_stamp(candidate), labels) for candidate in candidates or [date]}
    inside = {candidate: row for candidate, row in rows.items() if 0 < row < len(labels)}
    if len(set(inside.values())) > 1:
        raise InputError(f"test_start={date!r} is ambiguous: {' or '.join(inside)}. Write it as YYYY-MM-DD.")
    return next(iter(inside or rows))


def _spellings(text: str, orders: tuple[str, ...] = ORDERS) -> list[str]:
    """The distinct ISO dates that the text is under these orders, each with the text's time of day and zone."""
    text, zone = _split_zone(text.strip())
    day_text = re.sub(f"[T ,_]+{TIME}$", "", text)
    time_text = text.removeprefix(day_text).lstrip("T ,_")
    by_order = dict(zip(ORDERS, readings(day_text), strict=True))
    days = [day for order, day in by_order.items() if order in orders and day is not None]
    return [" ".join(filter(None, (str(np.datetime64(day, "D")), time_text, zone))) for day in dict.fromkeys(days)]


def _split_zone(text: str) -> tuple[str, str]:
    """The text without the name of a zone at its end, and that name or nothing."""
    named = re.fullmatch(_WITH_ZONE, text)
    return (named[1], named[2]) if named else (text, "")


def in_order(text: str, order: str | None) -> str:
    """The text as an ISO date, if a file's order of day, month and year reads it. Otherwise it is left as it is."""
    if order is None or text.isdecimal():
        return text
    return next(iter(_spellings(text, (order,))), text)


def _stamp(date: Any) -> "pd.Timestamp":
    """The instant at which a date or a period begins."""
    text, zone = _split_zone(date) if isinstance(date, str) else ("", "")
    if zone:
        return _in_zone(_stamp(text), zone)
    try:
        stamp = date.start_time if isinstance(date, pd.Period) else pd.Timestamp(date)
    except (ValueError, TypeError):
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise InputError(f"test_start={date!r} is not a date. Write it as YYYY-MM-DD.")
    return stamp


def _in_zone(stamp: "pd.Timestamp", zone: str) -> "pd.Timestamp":
    """A local time in the named zone. One that a change of the clocks repeats is the earlier of the two."""
    try:
        return stamp.tz_localize(None).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    except (KeyError, ValueError, OSError):
        raise InputError(f"test_start has the unknown time zone {zone!r}. Name one as in America/New_York.") from None


def _first_row_from(stamp: "pd.Timestamp", labels: "pd.Index") -> int:
    """The first row at or after this time. Of periods, such as years, it is the one that holds the time."""
    form = time_form(labels)
    local_time = stamp.tz_localize(None)
    if form in _DIGIT_FORMATS:
        reached = labels >= int(stamp.strftime(_DIGIT_FORMATS[form]))
    elif form == "periods":
        reached = (labels + 1).start_time > local_time
    elif stamp.tz is not None and labels.tz is not None:
        reached = labels >= stamp
    else:
        # Local times are compared, as a clock change may skip this one or repeat it.
        reached = labels.tz_localize(None) >= local_time
    return int(reached.argmax()) if reached.any() else len(labels)
