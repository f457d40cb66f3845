"""The regular grid that some times lie on, if there is one. Times here are whole numbers of a unit."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.utils.types import Ints

DAY = 86_400 * 10**6
# Day 0, 1 January 1970, was a Thursday.
_WEEKEND = (2, 3)
# The share of steps that must go from one slot to the next.
_REGULAR = 0.55


class Grid(NamedTuple):
    """Slots at these offsets into each cycle. A time within `slack` of a slot fills it."""

    cycle: int
    slots: Ints
    slack: int = 0

    @property
    def always_open(self) -> bool:
        return len(self.slots) == 1

    def after(self, times: Any) -> Any:
        """The number of the first slot after each time."""
        return self.at_or_after(times + self.slack + 1)

    def at_or_after(self, times: Any) -> Any:
        cycles, offsets = np.divmod(times, self.cycle)
        return cycles * len(self.slots) + np.searchsorted(self.slots, offsets)

    def times(self, numbers: Ints) -> Ints:
        cycles, places = np.divmod(numbers, len(self.slots))
        return cycles * self.cycle + self.slots[places]

    def skipped(self, earlier: Ints, later: Ints) -> Ints:
        """How many slots lie empty between each pair."""
        return np.maximum(self.at_or_after(later - self.slack) - self.after(earlier), 0)


def _commonest(values: Ints) -> tuple[int, float]:
    if values[0] == values[-1] and (values == values[0]).all():
        return int(values[0]), 1.0
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), counts.max() / len(values)


def even_grid(times: Ints, slack: int = 0) -> Grid | None:
    """One step throughout, with some slots empty."""
    steps = np.diff(times)
    step, share = _commonest(steps)
    if step <= 0 or share < _REGULAR:
        return None
    phase, aligned = _commonest(times % step)
    return Grid(step, np.array([phase]), slack) if aligned >= (0.7 if slack else 0.98) else None


def daily_grid(days: Ints) -> Grid | None:
    """Every day, every few days, weekly with shifts for holidays, or any working week."""
    step = _commonest(np.diff(days))[0]
    if step > 1 and (grid := even_grid(days, 0 if step % 7 else 3)):
        return grid
    counts = np.bincount(days % 7, minlength=7)
    open_days = counts >= 0.5 * counts.max()
    for unseen in range(days[-1] + 1, days[0] + 7):
        open_days[unseen % 7] = unseen % 7 not in _WEEKEND or counts[list(_WEEKEND)].any()
    grid = Grid(1, np.zeros(1, int)) if open_days.all() else Grid(7, np.flatnonzero(open_days))
    return grid if np.mean(grid.skipped(days[:-1], days[1:]) == 0) >= _REGULAR else None


def session_grid(times: Ints) -> Grid | None:
    """Bars within trading hours, by the local clock. None if they run round the clock, or are no bars."""
    step, share = _commonest(np.diff(times))
    days, hours = np.divmod(times, DAY)
    dates, slots, seen = np.unique(days), *np.unique(hours, return_counts=True)
    if step < 10**6 or len(dates) < 2:
        return None
    # The first and the last day may be partial.
    chances = len(dates) - (slots < hours[0]) - (slots > hours[-1])
    slots = slots[seen >= 0.5 * np.maximum(chances, 1)]
    weekdays = daily_grid(dates)
    if len(slots) < 2 or (share < _REGULAR and len(slots) > 8):
        return None
    week = []
    for weekday in range(7) if weekdays is None or weekdays.cycle != 7 else weekdays.slots.tolist():
        own, count = hours[days % 7 == weekday], np.sum(dates % 7 == weekday)
        # A market may open late or close early on one day of each week.
        own_slots = slots if count < 3 else slots[(slots >= own.min()) & (slots <= own.max())]
        if count >= 3:
            met = np.searchsorted(np.sort(own), own_slots, "right") - np.searchsorted(np.sort(own), own_slots)
            usual = np.flatnonzero(met >= 0.25 * count)
            own_slots = own_slots[usual[0] : usual[-1] + 1] if len(usual) else own_slots[:0]
        week.append(weekday * DAY + own_slots)
    grid = Grid(7 * DAY, np.concatenate(week))
    if len(grid.slots) < 2 or len(grid.slots) * step >= 7 * DAY:
        return None
    return grid if np.mean(grid.skipped(times[:-1], times[1:]) == 0) >= _REGULAR else None
