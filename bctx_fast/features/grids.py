"""The regular grid that some times lie on, if there is one. Times here are whole numbers of a unit."""

from typing import Any, NamedTuple

import numpy as np

from bctx_fast.utils.types import Ints

# In microseconds.
SECOND = 10**6
DAY = 86_400 * SECOND
# A weekday here is a day's number modulo 7. Day 0, 1 January 1970, was a Thursday.
WORKING_DAYS = (0, 1, 4, 5, 6)
_WEEKEND = (2, 3)

# The share of steps that must go from one slot to the next.
_REGULAR = 0.55
# The share of times that must lie exactly on an even grid: without slack, and with it.
_ALIGNED = 0.98
_ALIGNED_WITH_SLACK = 0.7
# A holiday may move a weekly value by up to this many days.
_WEEKLY_SLACK = 3
# A weekday or a time of day is open if it has a row on this share of its chances.
_OPEN = 0.5
# A day with up to this many bars may have them unevenly spaced.
_MOST_UNEVEN_BARS = 8
# A weekday that is seen this often gets its own hours: from the first to the last bar that this share of its days have.
_LEAST_DAYS_FOR_OWN_HOURS = 3
_OPEN_ON_A_WEEKDAY = 0.25
# The steps at which machines are set to record: seconds, minutes and hours that divide the next unit.
_PARTS_OF_60 = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)
_ROUND_STEPS = SECOND * np.array(
    [*_PARTS_OF_60, *(60 * part for part in _PARTS_OF_60), *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24))]
)
# A stamp may be off its slot by this share of a step.
JITTER = 1 / 3
# A schedule is judged from at least and at most this many stamps.
_LEAST_JITTERED, _SCHEDULE_SAMPLE = 8, 1000
# Stamps keep a schedule if the first share of them lie within the second share of a step of their mean.
_ON_SCHEDULE = 0.95
_MOST_SPREAD = 0.2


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
        """The number of the first slot at or after each time."""
        cycles, offsets = np.divmod(times, self.cycle)
        return cycles * len(self.slots) + np.searchsorted(self.slots, offsets)

    def times(self, numbers: Ints) -> Ints:
        """The time of each numbered slot."""
        cycles, places = np.divmod(numbers, len(self.slots))
        return cycles * self.cycle + self.slots[places]

    @property
    def step(self) -> int:
        """The least time between two slots."""
        return self.cycle if self.always_open else int(np.diff(self.slots).min())

    def snapped(self, times: Ints) -> Ints:
        """The times, each moved to the slot that it is a little early or late for, if there is one."""
        tolerance = int(JITTER * self.step)
        slots = self.times(self.at_or_after(times - tolerance))
        return np.where(slots - times <= tolerance, slots, times)

    def skipped(self, earlier: Ints, later: Ints) -> Ints:
        """How many slots lie empty between each pair."""
        return np.maximum(self.at_or_after(later - self.slack) - self.after(earlier), 0)


def _mode(values: Ints) -> tuple[int, float]:
    """The commonest value, and its share."""
    if values[0] == values[-1] and (values == values[0]).all():
        return int(values[0]), 1.0
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), counts.max() / len(values)


def _mostly_fills(times: Ints, grid: Grid) -> bool:
    return bool(np.mean(grid.skipped(times[:-1], times[1:]) == 0) >= _REGULAR)


def schedule_of(times: Ints) -> Grid | None:
    """The round step and time that these stamps, in microseconds, are a little early or late for.

    It is None if they are all on time, or keep no schedule. A step of a day stands for any longer one too.
    """
    if len(times) < _LEAST_JITTERED:
        return None
    usual_step = max(np.median(np.diff(times[-_SCHEDULE_SAMPLE:])), 1)
    step = int(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / usual_step)).argmin()])
    stride = 1 + len(times) // _SCHEDULE_SAMPLE
    offsets = times[::stride] % step
    if (offsets == offsets[0]).all():
        return None
    # The mean on a circle, since a stamp just before the hour is near one just after.
    centre = np.angle(np.exp(2j * np.pi * offsets / step).sum()) / (2 * np.pi) * step
    distances = np.abs((offsets - centre + step / 2) % step - step / 2)
    spread = np.quantile(distances, _ON_SCHEDULE)
    if spread > _MOST_SPREAD * step:
        return None
    # The intended time is the roundest one near the stamps.
    reach = min(max(2 * spread, SECOND), JITTER * step - spread)
    units = _ROUND_STEPS[step % _ROUND_STEPS == 0]
    candidates = np.append(centre, np.round(centre / units) * units)
    intended = candidates[np.abs(candidates - centre) <= reach][-1]
    return Grid(step, np.array([int(intended) % step]))


def even_grid(times: Ints, slack: int = 0) -> Grid | None:
    """One step throughout, with some slots empty."""
    step, share = _mode(np.diff(times))
    if step <= 0 or share < _REGULAR:
        return None
    phase, aligned = _mode(times % step)
    least_aligned = _ALIGNED_WITH_SLACK if slack else _ALIGNED
    return Grid(step, np.array([phase]), slack) if aligned >= least_aligned else None


def daily_grid(days: Ints) -> Grid | None:
    """Every day, every few days, weekly with shifts for holidays, or any working week."""
    step, _ = _mode(np.diff(days))
    if step > 1:
        grid = even_grid(days, _WEEKLY_SLACK if step % 7 == 0 else 0)
        if grid is not None:
            return grid
    counts = np.bincount(days % 7, minlength=7)
    open_days = counts >= _OPEN * counts.max()
    # A series of less than a week has not reached every weekday.
    has_weekends = counts[list(_WEEKEND)].any()
    for unseen in range(days[-1] + 1, days[0] + 7):
        open_days[unseen % 7] = has_weekends or unseen % 7 not in _WEEKEND
    grid = Grid(1, np.zeros(1, int)) if open_days.all() else Grid(7, np.flatnonzero(open_days))
    return grid if _mostly_fills(days, grid) else None


def _usual_bars(times_of_day: Ints, days: int) -> Ints:
    """The times of day that most of the days have. The first and the last day may be partial."""
    bars, seen = np.unique(times_of_day, return_counts=True)
    chances = days - (bars < times_of_day[0]) - (bars > times_of_day[-1])
    return bars[seen >= _OPEN * np.maximum(chances, 1)]


def _bars_of_weekday(bars: Ints, times_of_day: Ints, days: int) -> Ints:
    """The usual bars within one weekday's own hours. A market may open late or close early on one day of each week."""
    if days < _LEAST_DAYS_FOR_OWN_HOURS:
        return bars
    ordered = np.sort(times_of_day)
    seen = np.searchsorted(ordered, bars, "right") - np.searchsorted(ordered, bars, "left")
    usual = np.flatnonzero(seen >= _OPEN_ON_A_WEEKDAY * days)
    return bars[usual[0] : usual[-1] + 1] if len(usual) else bars[:0]


def session_grid(times: Ints) -> Grid | None:
    """Bars within trading hours, by the local clock. None if they run round the clock, or are no bars."""
    step, share = _mode(np.diff(times))
    days, times_of_day = np.divmod(times, DAY)
    dates = np.unique(days)
    if step < SECOND or len(dates) < 2:
        return None
    bars = _usual_bars(times_of_day, len(dates))
    if len(bars) < 2 or (share < _REGULAR and len(bars) > _MOST_UNEVEN_BARS):
        return None

    by_days = daily_grid(dates)
    weekdays = by_days.slots.tolist() if by_days is not None and by_days.cycle == 7 else range(7)
    week = []
    for weekday in weekdays:
        own_times = times_of_day[days % 7 == weekday]
        own_days = int(np.sum(dates % 7 == weekday))
        week.append(weekday * DAY + _bars_of_weekday(bars, own_times, own_days))
    grid = Grid(7 * DAY, np.concatenate(week))
    round_the_clock = len(grid.slots) * step >= 7 * DAY
    if len(grid.slots) < 2 or round_the_clock:
        return None
    return grid if _mostly_fills(times, grid) else None
