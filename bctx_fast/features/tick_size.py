"""Finding the grid that price changes lie on."""

import math

import numpy as np

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Bools, Floats

# A tick holds this share of the moves. Twice the tick holds about half at most, and a chance number a tenth.
_LEAST_SHARE = 0.8
# A move is on a grid if it is within this share of a tick, which allows for prices in single precision.
_TOLERANCE = 0.05
# A change below this share of a large one is the rounding error of no change.
_ROUNDING = 1e-9
_LARGE = 0.9
# Sizes are told apart by their first digits, in finding the commonest.
_DIGITS = 3
# So many of the commonest sizes are tried as the tick, and so many of the commonest distances between sizes.
_CANDIDATES = 8
# Any numbers lie on a fine enough grid. A power of ten is tried only down to this many below the median move.
_MOST_DECADES = 5
# A candidate is refined on moves of up to so many ticks in turn, as its error grows with their number.
_REACHES = (4, 64, 1024, math.inf)
# The search reads at most this many moves.
_MOST_MOVES = 20_000


def find_tick(changes: Floats) -> float:
    """The largest number of which nearly all these changes are whole multiples. They have no NaN, and are not all 0."""
    sizes = np.abs(changes[changes != 0])
    sizes = sizes[sizes > _ROUNDING * np.quantile(sizes, _LARGE, method="lower")]
    sizes = sizes[:: 1 + len(sizes) // _MOST_MOVES]
    for candidate in _candidates(sizes):
        tick = _refined(candidate, sizes)
        if _is_multiple(sizes, tick).mean() >= _LEAST_SHARE:
            return _shortest(tick, sizes)
    raise InputError(
        "The changes lie on no grid of ticks. Give prices as they were traded, with transform='diff', and not returns "
        "or adjusted prices. For those, use base='ar' or 'volatility'."
    )


def _is_multiple(sizes: Floats, tick: float) -> Bools:
    ticks = sizes / tick
    return np.abs(ticks - np.maximum(np.round(ticks), 1.0)) <= _TOLERANCE


def _commonest(sizes: Floats) -> list[float]:
    """A member of each of the largest groups of nearly equal sizes."""
    groups = np.round(np.log10(sizes), _DIGITS)
    _, firsts, counts = np.unique(groups, return_index=True, return_counts=True)
    return sizes[firsts[np.argsort(-counts, kind="stable")[:_CANDIDATES]]].tolist()


def _candidates(sizes: Floats) -> list[float]:
    """Numbers that may be the tick, largest first. Where moves are of many ticks, few are of a single one."""
    median = float(np.median(sizes))
    distances = np.diff(np.sort(sizes))
    decade = math.floor(math.log10(median))
    powers = [10.0 ** (decade - below) for below in range(_MOST_DECADES + 1)]
    found = _commonest(sizes) + _commonest(distances[distances > powers[-1]]) + powers
    return sorted(found, reverse=True)


def _refined(tick: float, sizes: Floats) -> float:
    """A better estimate of the tick, from the sizes that are near multiples of this one."""
    for reach in _REACHES:
        near = sizes[_is_multiple(sizes, tick) & (sizes < reach * tick)]
        if len(near):
            ticks = np.round(near / tick)
            # Each size gives an estimate. Their median is safe from a wild size that is near a multiple by chance.
            tick = float(np.median(near / ticks))
    return tick


def _shortest(tick: float, sizes: Floats) -> float:
    """The number with the fewest digits that is the tick, to within the rounding errors of the sizes."""
    near = sizes[_is_multiple(sizes, tick)]
    errors = np.abs(near - tick * np.round(near / tick))
    allowed = max(2 * float(np.quantile(errors, _LARGE)), _ROUNDING * tick)
    for digits in range(1, 16):
        short = float(f"{tick:.{digits}g}")
        if abs(short - tick) <= allowed and _is_multiple(near, short).mean() >= _LARGE:
            return short
    return tick
