"""Which dates make a panel's axis. All series share it, so no single one may spoil it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.times import is_dated, show

# A step is a leap if it is this many times the longest of the panel's recent steps. Working days have steps of up to
# four days, so a wrong month or year makes a leap and a week's holiday does not.
_LEAP_STEPS = 5
# Those recent steps lie between this many dates. With fewer than the least, no step is judged.
_RECENT_DATES = 256
_LEAST_DATES = 12
# More dates than this after a leap are taken to be data, and not slips.
_MOST_STRAY_DATES = 5


def local_days(labels: Any) -> Any:
    """The date of each timestamp in its own zone, with no zone or time of day."""
    return labels.tz_localize(None).normalize()


def are_plain_days(labels: Any) -> bool:
    """Whether these are timestamps at midnight, with no zone."""
    return isinstance(labels, pd.DatetimeIndex) and labels.tz is None and labels.is_normalized


def as_days(labels: Any) -> Any:
    """Timestamps as their local dates. Other labels stay as they are."""
    if not isinstance(labels, pd.DatetimeIndex) or are_plain_days(labels):
        return labels
    days = local_days(labels)
    if not days.is_unique:
        raise InputError(
            f"There are several rows on {show(days[days.duplicated()][0])}, and the panel has one for each day. "
            "Resample them to days."
        )
    return days


def is_daily(labels: Any) -> bool:
    """Whether these are timestamps, at most one on each day."""
    return isinstance(labels, pd.DatetimeIndex) and local_days(labels).is_unique


def need_aligning_by_day(indexes: Sequence[Any]) -> bool:
    """Whether most of these series are daily, and their timestamps would not put one day's values in one row.

    That is so if they have different zones or closing hours, or if a few of them have several rows on a day.
    """
    stamped = [labels for labels in indexes if isinstance(labels, pd.DatetimeIndex) and len(labels)]
    if all(map(are_plain_days, stamped)):
        return False
    is_mostly_daily = 2 * sum(map(is_daily, stamped)) > len(stamped)
    if not is_mostly_daily:
        return False
    if len({str(labels.tz) for labels in stamped}) > 1:
        return True
    return not is_daily(stamped[0].append(stamped[1:]).unique())


def first_leap(labels: Any, first: int) -> int | None:
    """The first of the last few dates that lies far beyond those before it, from row `first` on. None if none does."""
    if not is_dated(labels):
        return None
    times = labels.asi8
    for row in range(max(first, len(labels) - _MOST_STRAY_DATES, _LEAST_DATES), len(labels)):
        longest_step = np.diff(times[max(row - _RECENT_DATES, 0) : row]).max()
        if (times[row] - times[row - 1]) / longest_step > _LEAP_STEPS:
            return row
    return None
