"""Series with many equal values, which a Student t describes poorly, and the base that suits each kind."""

from typing import NamedTuple

import numpy as np

from bctx_fast.features.tick_size import find_tick
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

# Only the latest values of a long series are read.
_MOST_ROWS = 20_000
# Counts are small if one number has this share of them, as for a Poisson mean up to about 10,
_COMMONEST_COUNT_SHARE = 0.12
# and their median apart from the zeros is at most this. Larger whole numbers are amounts, or prices.
_LARGEST_SMALL_COUNT = 50
# An amount is intermittent if this share of it is 0.
_INTERMITTENT_SHARE = 0.15
# Changes are ticks if this share of them are 0. Prices that are carried over weekends and holidays have 31%.
_UNCHANGED_SHARE = 0.35
# So many of the longest runs of zeros are taken for halts or outages, and no part of the distribution.
_HALTS = 4


class Ties(NamedTuple):
    """What a series' equal values are like, in words, and what to use for it.

    The words hold no figure, so that all the trainings of a backtest give one warning.
    """

    finding: str
    remedy: str

    @property
    def warning(self) -> str:
        return f'{self.finding}, which the Student t of the base "ar" describes poorly. {self.remedy}.'


def ties_of(y: Floats) -> Ties | None:
    """The ties of these values, none of which is missing, or None for an ordinary series."""
    y = y[-_MOST_ROWS:]
    if not y.any():
        return None
    zeros = _share_of_zeros(y)
    if y.min() >= 0:
        if _are_small_counts(y):
            return Ties("The values are small counts", 'Use BCTForest("counts")')
        if zeros >= _INTERMITTENT_SHARE:
            return Ties("The values are never negative and are often 0", 'Use BCTForest("positive")')
    if zeros >= _UNCHANGED_SHARE:
        remedy = 'Use BCTForest("ticks")'
        if not _is_on_grid(y):
            remedy = 'If they are returns between trades, use BCTForest("ticks") on the prices, with transform="diff"'
        return Ties("The values are often 0", remedy)
    changes = np.diff(y)
    unchanged = _share_of_zeros(changes)
    if unchanged >= _UNCHANGED_SHARE and _is_on_grid(changes):
        return Ties("The values move by ticks and often repeat", 'Use BCTForest("ticks") with transform="diff"')
    return None


def _share_of_zeros(values: Floats) -> float:
    """The share of the values that are 0, without the longest runs of them."""
    others = np.flatnonzero(values)
    runs = np.diff(others, prepend=-1, append=len(values)) - 1
    zeros = int(np.sort(runs)[:-_HALTS].sum())
    return zeros / max(zeros + len(others), 1)


def _are_small_counts(y: Floats) -> bool:
    if (y != np.floor(y)).any() or np.median(y[y > 0]) > _LARGEST_SMALL_COUNT:
        return False
    _, repeats = np.unique(y, return_counts=True)
    return bool(repeats.max() >= _COMMONEST_COUNT_SHARE * len(y))


def _is_on_grid(changes: Floats) -> bool:
    try:
        find_tick(changes)
    except InputError:
        return False
    return True
