"""The cycles that a series' calendar suggests."""

from typing import Any

import numpy as np

from bctx_fast.features.calendar import Calendar
from bctx_fast.features.cycles import DAY_SECONDS, MOST_SLOTS, WEEK_SECONDS, YEAR_SECONDS, Cycle
from bctx_fast.features.grids import DAY
from bctx_fast.utils.types import Ints

WEEKS_A_YEAR = 52.18
_DAYS_A_YEAR = YEAR_SECONDS / DAY_SECONDS
# By the first letter of a pandas frequency.
_PERIODS_A_YEAR = {"M": 12, "Q": 4, "W": WEEKS_A_YEAR}


def reads_clock(calendar: Calendar) -> bool:
    """Whether rows are a day apart or less, and so are placed in their cycles by their times."""
    return calendar.has_clock and calendar.seconds is not None and calendar.seconds <= DAY_SECONDS


def calendar_cycles(calendar: Calendar, labels: Any) -> list[Cycle] | None:
    """The cycles to consider, shortest first; None where the labels do not tell."""
    if reads_clock(calendar):
        assert calendar.seconds and calendar.grid
        return _clock_cycles(calendar.seconds, None if calendar.grid.always_open else calendar.grid.slots)
    period = _rows_a_year(calendar, labels)
    if period is None:
        return None
    return [Cycle.of_rows(period)] if period >= 2 else []


def _rows_a_year(calendar: Calendar, labels: Any) -> float | None:
    """For rows more than a day apart; None where the labels do not tell."""
    if calendar.grid is None or not calendar.grid.always_open:
        return None
    step = calendar.grid.cycle
    if calendar.form == "periods" and calendar.unit == "count":
        letter = labels.freqstr.lstrip("0123456789")[0]
        return _PERIODS_A_YEAR.get(letter, 1) / step
    if calendar.unit == "day":
        return round(_DAYS_A_YEAR / step, 2)
    if calendar.form == "yyyy":
        # Whole numbers that look like years may as well be row numbers.
        return None
    if calendar.unit in ("count", "month"):
        return 12 / step
    return None


def _clock_cycles(step: float, open_times: Ints | None) -> list[Cycle]:
    """A week and a year for daily rows, and a day and a week for rows that are fewer seconds (`step`) apart.

    `open_times` are the times of the week that have rows, or None if all do.
    """
    rows_a_week = WEEK_SECONDS / step if open_times is None else len(open_times)
    if step == DAY_SECONDS:
        rows_a_year = round(rows_a_week * _DAYS_A_YEAR / 7, 2)
        week = Cycle(rows_a_week, WEEK_SECONDS, slots=7, by_clock=True)
        year = Cycle(rows_a_year, YEAR_SECONDS, slots=52, by_clock=True, fractional=True)
        return [week, year]
    open_days = 7 if open_times is None else len(np.unique(open_times // DAY))
    day_slots = min(round(DAY_SECONDS / step), MOST_SLOTS)
    week_slots = min(round(WEEK_SECONDS / step), MOST_SLOTS)
    day = Cycle(round(rows_a_week / open_days), DAY_SECONDS, day_slots, by_clock=True)
    week = Cycle(rows_a_week, WEEK_SECONDS, week_slots, by_clock=True)
    return [day, week]
