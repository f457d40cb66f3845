"""Taming the values that stand apart from their neighbours, so that they are not taken for changes."""

from typing import NamedTuple

import numpy as np

from bctx_fast.features.wild import wild_bound
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats

# A running median of five ignores up to two wild values in a row, and keeps a step where it is.
_WINDOW = 5
# The local scale is the mean absolute step over this many rows, before or after a value, whichever is larger.
_SCALE_ROWS = 20
# In local scales from the running median: a value is clipped to the first, and is wild beyond the second. For
# independent normal values a local scale is about 1.25 standard deviations.
_CLIPPED = 2.0
_WILD = 5.0
# In a series shorter than the local scale's rows, a value within this many median steps of the median is not moved.
_FEW_ROWS_BOUND = 2.0
# The kurtosis leaves out this share of the steps, and at least this many.
_SHARE_LEFT_OUT = 0.002
_FEWEST_LEFT_OUT = 2
# A series that moves only in jumps has any kurtosis at all, and its jumps must still be found.
_MOST_WEIGHT = 6.0


class Tamed(NamedTuple):
    """A series with its wild values replaced by the running median, and its heavy tails clipped."""

    values: Floats
    is_wild: Bools


def rounding_unit(values: Floats) -> float:
    """The unit that a series is counted or rounded in, which is its least move.

    It is 0 for a series that never turns straight back, since that has no noise to round.
    """
    steps = np.diff(values)
    signs = np.sign(steps)
    if not (signs[1:] * signs[:-1] < 0).any():
        return 0.0
    return float(np.abs(steps[steps != 0]).min())


def tamed(values: Floats) -> Tamed:
    """A Hampel filter. A value within one rounding unit of the median is not moved, so rare counts stay."""
    if len(values) <= _WINDOW:
        return Tamed(values, np.zeros(len(values), bool))
    steps = np.abs(np.diff(values))
    least = rounding_unit(values)
    if len(values) < _SCALE_ROWS:
        # So few steps lie to either side of a value that its local scale can be near 0 by chance.
        least = max(least, _FEW_ROWS_BOUND * float(np.median(steps)))
    # A wild value must not hide its neighbour by raising the scale.
    steps = np.minimum(steps, wild_bound(steps))
    result = Tamed(np.array(values), np.zeros(len(values), bool))
    _tame(np.array(values), np.append(0.0, steps.cumsum()), least, result)
    return result


@jit(inline=True)
def _median_of_five(values: Floats, first: int) -> float:
    a = values[first]
    b = values[first + 1]
    c = values[first + 2]
    d = values[first + 3]
    # The least and the greatest of four cannot be the median of five.
    low = max(min(a, b), min(c, d))
    high = min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), values[first + 4]))


@jit(inline=True)
def _mean_step(travelled: Floats, first: int, last: int) -> float:
    """Between two rows, of which either may be outside the series. 0 if there is no step."""
    first = max(first, 0)
    last = min(last, len(travelled) - 1)
    return (travelled[last] - travelled[first]) / (last - first) if last > first else 0.0


@jit(scalar=True)
def _tame(values: Floats, travelled: Floats, least: float, out: Tamed) -> None:
    """Change `out`, which starts as the values. travelled[t] is the sum of the absolute steps up to row t."""
    n = len(values)
    for t in range(n):
        first = min(max(t - _WINDOW // 2, 0), n - _WINDOW)
        median = _median_of_five(values, first)
        before = _mean_step(travelled, t - 2 - _SCALE_ROWS, t - 2)
        after = _mean_step(travelled, t + 2, t + 2 + _SCALE_ROWS)
        # Near an end the window is off centre, and a trend moves a value from its median.
        drift = abs(first + _WINDOW // 2 - t) / 2
        bound = max((_CLIPPED + drift) * max(before, after), least)
        deviation = values[t] - median
        if abs(deviation) > bound * _WILD / _CLIPPED:
            out.values[t] = median
            out.is_wild[t] = True
        elif abs(deviation) > bound:
            out.values[t] = median + np.sign(deviation) * bound


def tail_weight(steps: Floats, unit: float) -> float:
    """How many times heavy tails inflate the evidence for a change of variance: 1 for normal steps.

    The variance of a sample variance is proportional to the kurtosis less 1, so this is (kurtosis - 1) / 2. The
    kurtosis is that of the steps over their local scale. The few largest are left out, as one value makes two.
    The variance of rounding to `unit` is added to each square, as in the evidence, so rare counts are no heavy tail.
    """
    if len(steps) < _SCALE_ROWS:
        return 1.0
    sizes = np.abs(steps - steps.mean())
    travelled = np.append(0.0, np.minimum(sizes, wild_bound(sizes)).cumsum())
    rows = np.arange(len(sizes))
    first = np.maximum(rows - _SCALE_ROWS, 0)
    last = np.minimum(rows + _SCALE_ROWS + 1, len(sizes))
    scales = (travelled[last] - travelled[first]) / (last - first)
    # A step has the rounding of two values.
    padded = np.hypot(sizes, unit / np.sqrt(6))
    ratios = np.divide(padded, scales, out=np.zeros(len(sizes)), where=scales > 0)
    kept = len(ratios) - max(_FEWEST_LEFT_OUT, int(_SHARE_LEFT_OUT * len(ratios)))
    squares = np.partition(ratios, kept)[:kept] ** 2
    if not squares.any():
        return 1.0
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
    return float(np.clip((kurtosis - 1) / 2, 1.0, _MOST_WEIGHT))
