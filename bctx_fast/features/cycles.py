"""A seasonal cycle, and where each row falls in it."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.utils.types import Floats, Ints

# In seconds.
HOUR_SECONDS = 3600
DAY_SECONDS = 24 * HOUR_SECONDS
WEEK_SECONDS = 7 * DAY_SECONDS
YEAR_SECONDS = 365.2425 * DAY_SECONDS
_CLOCK_LENGTHS = {"hour": HOUR_SECONDS, "day": DAY_SECONDS, "week": WEEK_SECONDS, "year": YEAR_SECONDS}

# The five-minute bars of a week.
MOST_SLOTS = 2016
# A period that is longer than that, or no whole number, gets at most the weeks of a year.
_MOST_COARSE_SLOTS = 52
# Keeps a time at the very start of a slot from being rounded into the slot before.
_ROUNDING_MARGIN = 1e-6


class Cycle(NamedTuple):
    """A period that is cut into equal slots. It is saved as a tuple of its fields, in this order."""

    # The period in rows, as users count it.
    rows: float
    # The period in seconds if the cycle follows the clock, and otherwise in rows.
    length: float
    slots: int
    by_clock: bool = False
    # Whether rows fall between slots.
    fractional: bool = False

    @classmethod
    def of_rows(cls, period: float) -> "Cycle":
        """A cycle of `period` rows, with a slot for each row if the period is whole and not too long."""
        slot_for_each_row = period == round(period) and period <= MOST_SLOTS
        slots = round(period) if slot_for_each_row else min(int(period), _MOST_COARSE_SLOTS)
        return cls(period, period, slots, by_clock=False, fractional=slots != period)

    @property
    def name(self) -> str:
        """For a cycle that follows the clock: "hour", "day", "week" or "year", whichever is nearest in length."""
        return min(_CLOCK_LENGTHS, key=lambda name: abs(math.log(self.length / _CLOCK_LENGTHS[name])))

    def places(self, first: int, n: int, clock: Ints | None) -> Floats:
        """Where the n rows from row `first` fall, in slots since some start of the cycle."""
        times = clock if self.by_clock and clock is not None else np.arange(first, first + n)
        places: Floats = np.multiply(times, self.slots / self.length)
        return places if self.fractional else np.floor(places + _ROUNDING_MARGIN)
