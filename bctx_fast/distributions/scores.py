"""Turning standard normal scores into Student errors, by a table."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from bctx_fast.distributions.families import StudentT
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

_REACH, _POINTS = 7.0, 1400


@lru_cache(maxsize=32)
def error_table(df: float, skew: float = 0.0) -> Floats:
    """Quantiles of the skewed t at evenly spaced normal scores."""
    from scipy.special import ndtr

    scores = np.linspace(-_REACH, _REACH, _POINTS + 1)
    if math.isinf(df) and not skew:
        return scores
    parameters: Any = {"loc": 0.0, "scale": 1.0, "df": df, "skew": skew}
    return StudentT().quantile(ndtr(scores), parameters)


@jit(inline=True)
def error_at(table: Floats, score: float) -> float:
    place = (min(max(score, -_REACH), _REACH - 1e-9) + _REACH) * (_POINTS / (2 * _REACH))
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])
