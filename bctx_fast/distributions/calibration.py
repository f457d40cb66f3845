"""Recalibrating a forecast by the PIT values of earlier forecasts.

The PIT value (probability integral transform) of an outcome y is F(y), where F is its forecast's distribution function.
PIT values of calibrated forecasts are uniform. With G the empirical quantile function of n of them, the recalibrated
quantile at level q is the model's own at the level

    (n G(q) + k q) / (n + k)

which is G(q) shrunk toward q by a prior worth k values. Throughout, `ranked` is the PIT values in ascending order.
"""

from functools import cache
from typing import Any

import numpy as np

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# How many of the latest PIT values are used.
WINDOW = 1000
# k above. A few PIT values say less than the model does; this many count as much as it.
_PRIOR_COUNT = 25
# Levels stay this far inside (0, 1), so that quantiles are finite.
_LEVEL_MARGIN = 1e-12
# A tail's mean is a sum over this many slices, whose edges are powers that crowd them toward 0.
_TAIL_SLICES = 12
_TAIL_CROWDING = 1.5
# Quantiles diverge toward level 0, so the first slice's mean lies at this share of its width, and not at its middle.
_FIRST_SLICE_SHARE = 0.3
# Normal scores are corrected on an even grid from -6 to 6, and interpolated between its points.
_SCORE_REACH = 6.0
_SCORE_INTERVALS = 1200


def corrected_levels(ranked: Floats, q: float | Floats) -> Any:
    """The model's own level that has had a share q of the outcomes below it. It has the shape of q."""
    levels = np.array(q, np.float64, order="C")
    _correct_levels(ranked, levels.reshape(-1))
    return levels[()]


def corrected_pit(ranked: Floats, pit: float) -> float:
    """The PIT value under the recalibrated forecast, from that under the model's. It inverts `corrected_levels`."""
    return _corrected_pit(ranked, float(pit))


def corrected_scores(ranked: Floats, scores: Floats) -> Floats:
    """Recalibrate standard normal scores: z becomes the normal quantile at the corrected level of Phi(z)."""
    from scipy.special import ndtri

    corrected_grid = ndtri(corrected_levels(ranked, _grid_levels()))
    corrected = np.array(scores, np.float64, order="C")
    _interpolate(corrected_grid, corrected.reshape(-1))
    return corrected


@cache
def _grid_levels() -> Floats:
    from scipy.special import ndtr

    return ndtr(np.linspace(-_SCORE_REACH, _SCORE_REACH, _SCORE_INTERVALS + 1))


def rolling_levels(pits: Floats, spans: Ints, q: Floats) -> Floats:
    """`corrected_levels` for many forecasts, shape (forecasts, levels).

    `spans`, shape (forecasts, 2), has the start and the stop in `pits` of those that each knows. It uses the latest.
    """
    levels = np.tile(q, (len(spans), 1))
    _roll(pits, spans, levels, False)
    return levels


def rolling_pits(pits: Floats, spans: Ints, own: Floats) -> Floats:
    """`corrected_pit` of each forecast's `own` PIT value, with `pits` and `spans` as in `rolling_levels`."""
    corrected = own.copy()
    _roll(pits, spans, corrected.reshape(-1, 1), True)
    return corrected


def tail_levels(q: float) -> tuple[Floats, Floats]:
    """Levels below q and their weights, such that the tail's mean is about sum(weights * quantile(levels))."""
    edges = np.linspace(0, 1, _TAIL_SLICES + 1) ** _TAIL_CROWDING
    levels = (edges[1:] + edges[:-1]) / 2
    levels[0] = _FIRST_SLICE_SHARE * edges[1]
    return q * levels, np.diff(edges)


@jit(inline=True)
def _knot(ranked: Floats, i: int) -> float:
    """The corrected level at q = i / (n + 1), for i from 0 to n + 1. Between those it is linear."""
    n = len(ranked)
    if i == 0:
        return 0.0
    empirical = 1.0 if i > n else ranked[i - 1]
    return (n * empirical + _PRIOR_COUNT * i / (n + 1)) / (n + _PRIOR_COUNT)


@jit(scalar=True)
def _correct_levels(ranked: Floats, levels: Floats) -> None:
    n = len(ranked)
    for k in range(len(levels)):
        place = levels[k] * (n + 1)
        below = min(int(place), n)
        low = _knot(ranked, below)
        level = low + (place - below) * (_knot(ranked, below + 1) - low)
        levels[k] = min(max(level, _LEVEL_MARGIN), 1 - _LEVEL_MARGIN)


@jit(scalar=True)
def _corrected_pit(ranked: Floats, pit: float) -> float:
    below = 0
    above = len(ranked) + 1
    while above - below > 1:
        middle = (below + above) // 2
        if _knot(ranked, middle) <= pit:
            below = middle
        else:
            above = middle
    low = _knot(ranked, below)
    return (below + (pit - low) / (_knot(ranked, above) - low)) / (len(ranked) + 1)


@jit()
def _interpolate(grid: Floats, scores: Floats) -> None:
    """Replace each score by the linear interpolation of its neighbours' entries in the grid."""
    for k in range(len(scores)):
        score = min(max(scores[k], -_SCORE_REACH), _SCORE_REACH)
        place = (score + _SCORE_REACH) * (_SCORE_INTERVALS / (2 * _SCORE_REACH))
        below = np.uint32(min(int(place), _SCORE_INTERVALS - 1))
        scores[k] = grid[below] + (place - below) * (grid[below + np.uint32(1)] - grid[below])


@jit(inline=True)
def _insert(window: Floats, size: int, value: float) -> None:
    """Put a value among the first `size` of the window, which are sorted."""
    place = size
    while place > 0 and window[place - 1] > value:
        window[place] = window[place - 1]
        place -= 1
    window[place] = value


@jit(inline=True)
def _remove(window: Floats, size: int, value: float) -> None:
    for place in range(size - 1):
        window[place] = window[place] if window[place] < value else window[place + 1]


@jit(heap=True)
def _roll(pits: Floats, spans: Ints, table: Floats, inverse: bool) -> None:
    """Correct each forecast's row of levels in `table`, or with `inverse` its PIT value.

    The sorted window of pits[first:last] slides from one forecast to the next.
    """
    window = np.empty(WINDOW)
    first = last = 0
    for forecast in range(len(spans)):
        stop = spans[forecast, 1]
        start = max(stop - WINDOW, spans[forecast, 0])
        if not first <= start <= last <= stop:
            first = last = start
        while first < start:
            _remove(window, last - first, pits[first])
            first += 1
        while last < stop:
            _insert(window, last - first, pits[last])
            last += 1
        if inverse:
            table[forecast, 0] = _corrected_pit(window[: last - first], table[forecast, 0])
        else:
            _correct_levels(window[: last - first], table[forecast])
