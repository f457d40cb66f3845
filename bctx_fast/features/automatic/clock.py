"""The cycles that a training series shows, profiles over them, and signals of the clock."""

import math

import numpy as np

from bctx_fast.features import forms
from bctx_fast.features.builder import Column, Number, Term, TermBuilder
from bctx_fast.features.cycles import DAY_SECONDS, HOUR_SECONDS, WEEK_SECONDS, YEAR_SECONDS, Cycle
from bctx_fast.features.signals import HALF_HOUR_SECONDS, clock_column, slot_seconds
from bctx_fast.features.terms import Terms
from bctx_fast.utils.types import Ints

# A profile needs this many of its cycles in the training data,
_LEAST_CYCLES = 5
# and more than this many rows in a cycle, on average.
_LEAST_ROWS = 1.5
# A profile over the hour needs at least four bars in it.
_LONGEST_BAR_FOR_HOURS = HOUR_SECONDS / 4
_JULIAN_YEAR_SECONDS = 365.25 * DAY_SECONDS
# In a shorter series, a month is only a stretch of time that will not come again soon.
_LEAST_SPAN_FOR_MONTHS = 3 * 365 * DAY_SECONDS


def _periods_seen(clock: Ints, seconds: int) -> int:
    """The number of days, say, that have a row."""
    return 1 + int(np.count_nonzero(np.diff(clock // seconds)))


def _clock_cycle(rows: float, step: float, slots: int) -> Cycle:
    return Cycle(rows, step * slots, slots, by_clock=True)


def seen_cycles(terms: Terms) -> list[Cycle]:
    """The cycles that the training data shows often enough, in the order day, week, year, hour.

    The first is the main cycle, which gets the most features.
    """
    clock = terms.data.clock
    if clock is None:
        return []
    n = len(clock)
    step = slot_seconds(terms.calendar)
    days = _periods_seen(clock, DAY_SECONDS)
    weeks = _periods_seen(clock, WEEK_SECONDS)
    years = float(clock[-1] - clock[0]) / _JULIAN_YEAR_SECONDS
    is_intraday = n >= _LEAST_ROWS * days
    shows_days = is_intraday and days >= _LEAST_CYCLES

    cycles = []
    if shows_days:
        cycles.append(_clock_cycle(n / days, step, round(DAY_SECONDS / step)))
    if weeks >= _LEAST_CYCLES:
        coarse_step = max(step, HALF_HOUR_SECONDS)
        cycles.append(_clock_cycle(n / weeks, coarse_step, math.ceil(WEEK_SECONDS / coarse_step)))
    if not is_intraday and years >= _LEAST_CYCLES:
        cycles.append(Cycle(n / years, YEAR_SECONDS, 12, by_clock=True))
    if shows_days and step <= _LONGEST_BAR_FOR_HOURS and terms.calendar.is_regular:
        cycles.append(_clock_cycle(HOUR_SECONDS / step, step, round(HOUR_SECONDS / step)))
    return [cycle for cycle in cycles if cycle.rows > _LEAST_ROWS]


def rows_per_slot(terms: TermBuilder, cycle: Cycle) -> float:
    """The mean number of rows that a slot gets in one cycle, and at least 1."""
    return max(cycle.rows / terms.slots_of(cycle).size, 1.0)


def profile_over(
    terms: TermBuilder, term: Term, cycle: Cycle, halflife: float, start: Number = 0.0, weight: float = 1.0
) -> Term:
    """The profile of a term, with a half-life in cycles, as if `weight` rows at `start` came first in each slot."""
    return terms.profile(term, terms.slots_of(cycle), halflife * rows_per_slot(terms, cycle), start, weight)


def clock_signals(terms: Terms) -> list[Column]:
    """The readings of the clock that vary in the training data."""
    clock = terms.data.clock
    if clock is None:
        return []
    on_the_hour = not (clock % HOUR_SECONDS).any()
    columns = [clock_column(terms, "hour" if on_the_hour else "minute"), clock_column(terms, "weekday")]
    if not on_the_hour:
        columns.append(Column(terms.slots(60, 30).term, "minute of the half hour", forms.NUMBER))
        columns.append(Column(terms.slots(60, 60).term, "minute of the hour", forms.NUMBER))
    if clock[-1] - clock[0] > _LEAST_SPAN_FOR_MONTHS:
        columns.append(clock_column(terms, "month"))
    return columns
