"""Turning standard normal scores into Student's t errors of the same rank, by interpolating in a table."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.distributions.families import StudentT
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# The table covers scores from -7 to 7, in steps of 0.01. A normal falls outside that with probability 3e-12.
_REACH = 7.0
_INTERVALS = 1400
# The largest score is kept just inside the table, so that an entry follows it.
_HIGHEST = _REACH - 1e-9


@lru_cache(maxsize=32)
def error_table(df: float, skew: float = 0.0) -> Floats:
    """Quantiles of the skewed t at evenly spaced normal scores."""
    from scipy.special import ndtr

    scores = np.linspace(-_REACH, _REACH, _INTERVALS + 1)
    if math.isinf(df) and not skew:
        return scores
    parameters: Any = {"loc": 0.0, "scale": 1.0, "df": df, "skew": skew}
    return StudentT().quantile(ndtr(scores), parameters)


@jit(inline=True)
def error_at(table: Floats, score: float) -> float:
    """The error of this normal score, by linear interpolation in an `error_table`."""
    clipped = min(max(score, -_REACH), _HIGHEST)
    place = (clipped + _REACH) * (_INTERVALS / (2 * _REACH))
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])
