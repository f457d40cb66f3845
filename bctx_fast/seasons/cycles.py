"""Which cycles a series may have, and where each row falls in them."""

import math
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.features.calendar import Calendar
from bctx_fast.features.grids import DAY
from bctx_fast.utils.types import Floats, Ints

_DAY, _YEAR, WEEKS_A_YEAR = 86_400, 365.2425, 52.18
_MOST_SLOTS, _LONGEST_FOUND = 2016, 800


class Cycle(NamedTuple):
    """`length` is in seconds if it follows the clock, and otherwise in rows. `rows` is the period as users count it."""

    rows: float
    length: float
    slots: int
    by_clock: bool = False
    # Whether rows fall between slots.
    fractional: bool = False

    @classmethod
    def of_rows(cls, period: float) -> "Cycle":
        slots = round(period) if period == round(period) and period <= _MOST_SLOTS else min(int(period), 52)
        return cls(period, period, slots, False, slots != period)

    def places(self, first: int, n: int, clock: Ints | None) -> Floats:
        """In slots since some start of the cycle."""
        times = clock if self.by_clock and clock is not None else np.arange(first, first + n)
        places: Any = times * (self.slots / self.length)
        return places if self.fractional else np.floor(places + 1e-6)


def reads_clock(calendar: Calendar) -> bool:
    return calendar.has_clock and calendar.seconds is not None and calendar.seconds <= _DAY


def calendar_period(calendar: Calendar, labels: Any) -> float | None:
    """Steps in a year, for steps of a week or more; None where the labels do not tell."""
    if calendar.grid is None or not calendar.grid.always_open or reads_clock(calendar):
        return None
    step = calendar.grid.cycle
    if calendar.form == "periods" and calendar.unit == "count":
        return {"M": 12, "Q": 4, "W": WEEKS_A_YEAR}.get(labels.freqstr.lstrip("0123456789")[0], 1) / step
    if calendar.unit == "day":
        return round(_YEAR / step, 2)
    return 1.0 if calendar.form == "yyyy" else 12 / step if calendar.unit in ("count", "month") else None


def calendar_cycles(calendar: Calendar, labels: Any) -> list[Cycle] | None:
    """Shortest first."""
    if not reads_clock(calendar):
        period = calendar_period(calendar, labels)
        return None if period is None else [Cycle.of_rows(period)] * (period >= 2)
    assert calendar.seconds and calendar.grid
    step, grid = calendar.seconds, calendar.grid
    per_week = 7 * _DAY / step if grid.always_open else len(grid.slots)
    if step == _DAY:
        return [Cycle(per_week, 7 * _DAY, 7, True), Cycle(round(per_week * _YEAR / 7, 2), _YEAR * _DAY, 52, True, True)]
    days = 7 if grid.always_open else len(np.unique(grid.slots // DAY))
    slots = [min(round(length / step), _MOST_SLOTS) for length in (_DAY, 7 * _DAY)]
    return [Cycle(round(per_week / days), _DAY, slots[0], True), Cycle(per_week, 7 * _DAY, slots[1], True)]


def likely_periods(values: Floats) -> list[float]:
    """A few lags at which the series, or its changes, most resemble themselves."""
    values = values[-20 * _LONGEST_FOUND :]
    longest, found = min(len(values) // 2, _LONGEST_FOUND), set()
    steps = np.arange(len(values)) - (len(values) - 1) / 2
    for series in (np.diff(values), values - steps * (steps @ values) / (steps @ steps)) if longest > 2 else ():
        spectrum = np.fft.rfft(series - series.mean(), 2 * len(values))
        products = np.fft.irfft(spectrum.real**2 + spectrum.imag**2)[: longest + 2]
        peaks = 2 + np.flatnonzero((products[2:-1] > products[1:-2]) & (products[2:-1] >= products[3:]))
        peaks = peaks[products[peaks] > 2 * products[0] / math.sqrt(len(values))]
        found |= set(peaks[np.argsort(-products[peaks])[:3]].tolist())
    usual = (4, 7, 12, 24, 52, 365)
    found |= {period for period in usual if any(lag % period == 0 or abs(lag / period - 1) < 0.05 for lag in found)}
    return sorted(found | {{52: WEEKS_A_YEAR, 365: 365.25}.get(lag, lag) for lag in found})


def surprise(values: Floats, cycle: Cycle, places: Floats) -> float:
    """As a normal score: how much a mean for each slot adds to a trend and a few lags, which mimic many a season."""
    lags = min(4, len(values) // 12)
    table = np.lib.stride_tricks.sliding_window_view(values - values.mean(), lags + 1)
    table = np.column_stack((np.linspace(-1, 1, len(table)) * values.std(), table))
    slots = np.rint(places[lags:]).astype(int) % cycle.slots
    counts = np.bincount(slots)
    means = np.column_stack([np.bincount(slots, column) / counts.clip(1) for column in table.T])
    plain, seasonal = (
        float(np.sum((own[:, -1] - own[:, :-1] @ np.linalg.lstsq(own[:, :-1], own[:, -1])[0]) ** 2))
        for own in (table - table.mean(axis=0), table - means[slots])
    )
    used = np.count_nonzero(counts) - 1
    if used < 1 or (left := len(table) - used - lags - 2) < 3:
        return 0.0
    # Where the lags alone are exact, as for a pure wave, only the slots' own fit can tell.
    if plain < 1e-16 * np.sum(table[:, -1] ** 2):
        return math.inf
    ratio = (max(plain - seasonal, 0.0) / used / max(seasonal / left, 1e-12 * plain)) ** (1 / 3)
    # Paulson's approximation to the F distribution.
    a, b = 2 / (9 * used), 2 / (9 * left)
    return ((1 - b) * ratio - (1 - a)) / math.sqrt(b * ratio**2 + a)
