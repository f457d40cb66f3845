"""Putting dated rows oldest first, where dates may go backwards for a good reason."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bctx_fast.reading.table import Table
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_intraday, show
from bctx_fast.utils.types import Ints

_MOST_FREQUENCIES = 4
# Each frequency's step is over this many times the next finer one's, as a quarter is three months.
_LEAST_STEP_RATIO = 2.5
# Clocks go back early on a Sunday, in the autumn of either hemisphere.
_CHANGE_MONTHS = (3, 4, 10, 11)
_CHANGE_BEFORE_HOUR = 4
_SUNDAY = 6


def oldest_first(index: pd.DatetimeIndex, rows: Ints, table: Table) -> tuple[pd.DatetimeIndex, Ints]:
    """The dates in order, and the position in `index` of each. `rows` are their rows of the table, for messages."""
    positions = np.arange(len(index))
    finest = None if index.is_monotonic_increasing else _finest_stretch(index)
    if finest is not None:
        warn(f"The file stacks several frequencies. Read the finest, from {table.place(rows[finest.start])} on.")
        index = index[finest]
        positions = positions[finest]
    if index[0] > index[-1]:
        index = index[::-1]
        positions = positions[::-1]
    if not index.is_monotonic_increasing:
        index = _through_clock_changes(index)

    if not index.is_monotonic_increasing:
        at = int(np.argmax(index[1:] < index[:-1])) + 1
        raise InputError(
            f"Dates are out of order at {table.place(rows[positions[at]])}: "
            f"{show(index[at])} is next to {show(index[at - 1])}. "
            "Sort the file by date, or check --date-order; for several series in one column, use --id-column."
        )
    repeats = index[1:] == index[:-1]
    if repeats.any() and not is_intraday(index):
        at = int(repeats.argmax()) + 1
        raise InputError(
            f"The day {show(index[at])} is repeated in {table.place(rows[positions[at]])}. Keep one row for each day; "
            "for several series in one column, use --id-column."
        )
    return index, positions


def _finest_stretch(index: pd.DatetimeIndex) -> slice | None:
    """Where years, quarters and months follow one another in one column: the rows with the shortest step."""
    if index.tz is not None:
        return None
    steps = np.diff(index.to_numpy("M8[D]").astype(np.int64))
    restarts = np.flatnonzero(steps < 0) + 1
    if not 0 < len(restarts) < _MOST_FREQUENCIES:
        return None
    stretches = list(pairwise([0, *restarts.tolist(), len(index)]))
    if any(stop - start < 2 for start, stop in stretches):
        return None
    usual_steps = np.array([np.median(steps[start : stop - 1]) for start, stop in stretches])
    ranked = np.sort(usual_steps)
    if ranked[0] <= 0 or not (ranked[1:] > _LEAST_STEP_RATIO * ranked[:-1]).all():
        return None
    return slice(*stretches[usual_steps.argmin()])


def _through_clock_changes(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times repeat an hour in the night when clocks go back. Those rows keep their order."""
    back = np.flatnonzero(index[1:] < index[:-1])
    before = index[back]
    after = index[back + 1]
    is_short_step = before - after < pd.Timedelta(hours=1)
    is_change_night = (after.day_of_week == _SUNDAY) & after.month.isin(_CHANGE_MONTHS)
    is_clock_change = is_short_step & is_change_night & (after.hour < _CHANGE_BEFORE_HOUR)
    once_a_night = after.normalize().is_unique
    if index.tz is not None or not is_clock_change.all() or not once_a_night:
        return index
    warn(f"Clocks go back at {before[0]}. The rows of a repeated hour keep their order, and take its last time.")
    return pd.DatetimeIndex(np.maximum.accumulate(index.to_numpy()), name=index.name)
