"""Telling a crash, which the whole market shares, from a wrong value in one series."""

import math
import warnings

import numpy as np

from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.modelled import Marks, read_on
from bctx_fast.utils.types import Bools, Floats

# A series' typical move is its mean absolute move on this many earlier dates. The size of a move is in those units.
_EARLIER_DATES = 250
# The market's move is the median of the series'. A crash has at least this size.
_LEAST_CRASH = 3.0
# If prices change by more than this factor, or other values by more than this size, it is more likely that the whole
# file has changed its unit.
_MOST_PRICE_FACTOR = 3.0
_MOST_CRASH = 70.0
# A series shares a crash if its size is at most this many times the market's, or its log return this many times.
_MOST_RELATIVE_SIZE = 4.0
_MOST_RELATIVE_RETURN = 2.0


class Crashes:
    """Judges single moves of a panel. A date is examined only when one of its moves is asked about."""

    def __init__(self, history: PanelHistory) -> None:
        self._has_prices = history.transform in ("logreturn", "return")
        self._history = history._replace(transform="logreturn") if self._has_prices else history
        self._sharing: dict[int, Bools] = {}

    def explains(self, row: int, series: int) -> bool:
        """Whether this series' move, on this one of the kept rows, is part of a move of the whole market."""
        if row not in self._sharing:
            self._sharing[row] = self._sharing_on(row)
        return bool(self._sharing[row][series])

    def _sharing_on(self, row: int) -> Bools:
        """For each series, whether it shares a crash on this row."""
        moves, sizes = self._moves_on(row)
        is_known = np.isfinite(sizes)
        if np.count_nonzero(is_known) < 2:
            return np.zeros(len(sizes), bool)
        # Of two series, both must have moved.
        market_move, market_size = np.quantile([moves[is_known], sizes[is_known]], 0.5, axis=1, method="lower")
        shares = sizes <= _MOST_RELATIVE_SIZE * market_size
        if self._has_prices:
            shares |= moves <= _MOST_RELATIVE_RETURN * market_move
            is_credible = market_move <= math.log(_MOST_PRICE_FACTOR)
        else:
            is_credible = market_size <= _MOST_CRASH
        return shares & is_credible & (market_size >= _LEAST_CRASH)

    def _moves_on(self, row: int) -> tuple[Floats, Floats]:
        """Each series' move and its size, or NaN. A move is the modelled value's distance from its earlier mean."""
        history = self._history
        start = history.first_row + max(row - _EARLIER_DATES, 0)
        unread = Marks.unread(len(history.kept.names))
        values = read_on(history.until(history.first_row + row + 1), unread, start, finds_halts=False).values
        # Series with no earlier values have empty means, and constant ones no typical move.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            moves = np.abs(values - np.nanmean(values[:-1], axis=0))
            return moves[-1], moves[-1] / np.nanmean(moves[:-1], axis=0)
