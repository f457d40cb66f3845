"""Telling a crash, which the whole market shares, from a wrong value in one series."""

import warnings

import numpy as np

from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.utils.types import Floats

# A series' typical move is its mean absolute move on this many earlier dates. The size of a move is in those units.
_EARLIER_DATES = 250
# The market's size is the median of the series'. A crash has at least the first of these. Past the second, it is more
# likely that the whole file has changed its unit: the S&P 500's fall on 19 October 1987 had a size of about 30.
_LEAST_CRASH = 3.0
_MOST_CRASH = 70.0
# A series shares a crash if its own size is at most this many times the market's.
_MOST_RELATIVE_SIZE = 4.0


class Crashes:
    """Judges single moves of a panel. A date is examined only when one of its moves is asked about."""

    def __init__(self, history: PanelHistory) -> None:
        self._history = history
        self._sizes: dict[int, Floats] = {}

    def explains(self, row: int, series: int) -> bool:
        """Whether this series' move, on this one of the kept rows, is part of a move of the whole market."""
        if row not in self._sizes:
            self._sizes[row] = self._sizes_on(row)
        sizes = self._sizes[row]
        known = sizes[np.isfinite(sizes)]
        if len(known) < 2:
            return False
        market = np.quantile(known, 0.5, method="lower")
        return bool(_LEAST_CRASH <= market <= _MOST_CRASH and sizes[series] <= _MOST_RELATIVE_SIZE * market)

    def _sizes_on(self, row: int) -> Floats:
        """The size of each series' move, or NaN. A move is the distance of the modelled value from its earlier mean."""
        history = self._history
        start = history.first_row + max(row - _EARLIER_DATES, 0)
        unread = Marks.unread(len(history.kept.names))
        values = read_on(history.until(history.first_row + row + 1), unread, start, finds_halts=False).values
        # Series with no earlier values have empty means, and constant ones no typical move.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            moves = np.abs(values - np.nanmean(values[:-1], axis=0))
            return moves[-1] / np.nanmean(moves[:-1], axis=0)
