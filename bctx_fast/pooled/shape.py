"""The mean, skew and tails of each series' returns, about a scale that the pooled forest gives.

A return is y = mean + scale (e - E[e]), where e is a two-piece Student t: the half below its mode is stretched by
1 - skew, and the half above by 1 + skew. The mean reads the series' own past alone:

    mean = v (drift + momentum * z)

with v the EWMA of its absolute returns, and z its last return over v, clipped. The four parameters (1 / df, skew,
drift, momentum) start at values that are fitted to all series, and then follow each series' own returns by recursive
Fisher scoring: parameter += score / (information * n), where n counts the prior's rows and the series', up to a limit.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import StudentT
from bctx_fast.distributions.special import t_log_mode_density_series
from bctx_fast.features.ewma import decay_of, next_average
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints, Parameters

# A series' state: the four parameters, then v, z, and the number of rows learnt from.
TAIL, SKEW, DRIFT, MOMENTUM, VOLATILITY, LAST, COUNT = range(7)
_PARAMETERS = 4
# The rows of the kernel's table of predictives.
_MODE_ROW, _SCALE_ROW, _DF_ROW, _SKEW_ROW = range(4)
# For each parameter, the weight of the pooled value and the most that n reaches, in rows. They were chosen on the
# dates before those that docs/pooled.md scores.
_PRIOR_ROWS = (500.0, 1000.0, 1000.0, 500.0)
_MEMORY_ROWS = (800.0, 1500.0, 3000.0, 1200.0)
# The rate of v, its floor as a divisor, and the bound on z.
_VOLATILITY_RATE = 1 - decay_of(16)
_LEAST_VOLATILITY = 0.02
_MOST_LAST = 2.0
# Below 3 degrees of freedom, a variance would hang on the far tail.
_MOST_TAIL = 1 / 3
_LEAST_TAIL = 1 / 100
_MOST_SKEW = 0.5
# The log scale falls by this times the rise in 1 / df, which makes their scores nearly uncorrelated.
_SCALE_PER_TAIL = 0.9
# In the scores, one wild return counts as an error of at most this many scales,
_MOST_ERROR = 20.0
# and in v as at most this many times v.
_MOST_VOLATILITIES = 20.0
_SCORING_STEPS = 3
# With few rows, the pooled values are shrunk toward symmetric errors about 0, by a prior of this many rows.
_POOLED_PRIOR_ROWS = 200.0


class ReturnShape(NamedTuple):
    """What all series share."""

    # The 1 / df for which the forest's scale is right.
    tail: float
    # The pooled parameters, and the inverse of the information that a row has about each.
    start: Floats
    gains: Floats

    def blank_states(self, count: int) -> Floats:
        states = np.zeros((count, COUNT + 1))
        states[:, :_PARAMETERS] = self.start
        states[:, VOLATILITY] = 1.0
        return states

    def walk(self, states: Floats, rows: PanelRows, log_scales: Floats) -> tuple[Parameters, Floats]:
        """Each row's skewed t, and its scores of shape (rows, 4). The states move on in place."""
        out = np.empty((4, len(log_scales)))
        scores = np.zeros((len(log_scales), _PARAMETERS))
        _walk(self, states, rows.series, rows.data.values, rows.moves, rows.learns, log_scales, out, scores)
        return {"loc": out[_MODE_ROW], "scale": out[_SCALE_ROW], "df": out[_DF_ROW], "skew": out[_SKEW_ROW]}, scores


def rescaled(parameters: Parameters, log_factors: Floats) -> Parameters:
    """Skewed t's with the same means, and scales that are exp(log_factors) times as large."""
    mean = StudentT().mean(parameters)
    factors = np.exp(log_factors)
    return parameters | {"loc": mean + factors * (parameters["loc"] - mean), "scale": factors * parameters["scale"]}


def fit_shape(df: float, rows: PanelRows, log_scales: Floats) -> ReturnShape:
    """The pooled parameters, by scoring steps with the outer product of the scores as the information (BHHH)."""
    centre = np.array([1 / df, 0.0, 0.0, 0.0])
    shape = ReturnShape(1 / df, centre, np.zeros(_PARAMETERS))
    is_known = ~np.isnan(log_scales)
    rows = rows._replace(learns=rows.learns & is_known)
    # With gains of 0 the series keep the pooled parameters, so that the scores are all taken there.
    for _ in range(_SCORING_STEPS):
        _, scores = shape.walk(shape.blank_states(rows.series.max() + 1), rows, np.nan_to_num(log_scales))
        information = scores.T @ scores + _POOLED_PRIOR_ROWS * np.eye(_PARAMETERS)
        gradient = scores.sum(axis=0) - _POOLED_PRIOR_ROWS * (shape.start - centre)
        start = shape.start + np.linalg.solve(information, gradient)
        _keep_in_bounds(start)
        shape = shape._replace(start=start)
    count = np.count_nonzero(rows.learns) + _POOLED_PRIOR_ROWS
    return shape._replace(gains=count / np.diag(information))


@jit(inline=True)
def _keep_in_bounds(state: Floats) -> None:
    state[TAIL] = min(max(state[TAIL], _LEAST_TAIL), _MOST_TAIL)
    state[SKEW] = min(max(state[SKEW], -_MOST_SKEW), _MOST_SKEW)


@jit(inline=True)
def _mean_per_skew(tail: float) -> float:
    """E[e] / skew = 4 f(0) / (1 - 1 / df), with the t's density f(0) from its series in 1 / df."""
    return 4 * math.exp(t_log_mode_density_series(1 / tail)) / (1 - tail)


@jit(inline=True)
def mode_and_scale(pooled_tail: float, state: Floats, log_scale: float) -> tuple[float, float]:
    """The mode and the scale of a series' next return, given the forest's log scale."""
    scale = math.exp(log_scale - _SCALE_PER_TAIL * (state[TAIL] - pooled_tail))
    mean = state[VOLATILITY] * (state[DRIFT] + state[MOMENTUM] * state[LAST])
    return mean - scale * state[SKEW] * _mean_per_skew(state[TAIL]), scale


@jit(inline=True)
def take_return(state: Floats, value: float) -> None:
    """Move v and z past a return. A wild one is clipped, so that it cannot swell the mean."""
    volatility = max(state[VOLATILITY], _LEAST_VOLATILITY)
    state[LAST] = min(max(value / volatility, -_MOST_LAST), _MOST_LAST)
    size = min(abs(value), _MOST_VOLATILITIES * volatility)
    state[VOLATILITY] = next_average(state[VOLATILITY], size, _VOLATILITY_RATE)


@jit()
def _walk(
    shape: ReturnShape,
    states: Floats,
    series: Ints,
    values: Floats,
    moves: Bools,
    learns: Bools,
    log_scales: Floats,
    out: Floats,
    scores: Floats,
) -> None:
    """Write each row's mode, scale, df and skew to the rows of `out`, and its scores, then learn from it.

    With e = (y - mode) / (scale * stretch) and w = (df + 1) / (df + e^2), the scores of the log scale and of the mode
    are w e^2 - 1 and w e / (scale * stretch). Those of the four parameters follow by the chain rule.

    The score of 1 / df holds the mode still. A larger 1 / df raises E[e] and lowers the scale, and their effects on
    the mode nearly cancel.
    """
    for t in range(len(values)):
        state = states[series[t]]
        tail = state[TAIL]
        df = 1 / tail
        mode, scale = mode_and_scale(shape.tail, state, log_scales[t])
        out[_MODE_ROW, t] = mode
        out[_SCALE_ROW, t] = scale
        out[_DF_ROW, t] = df
        out[_SKEW_ROW, t] = state[SKEW]
        if learns[t]:
            side = 1.0 if values[t] > mode else -1.0
            stretch = 1 + side * state[SKEW]
            square = min(((values[t] - mode) / (scale * stretch)) ** 2, _MOST_ERROR**2)
            weight = (df + 1) / (df + square)
            of_mode = weight * side * math.sqrt(square) / (scale * stretch)
            # The derivatives in 1 / df of log f(0), by its series, and of the rest of the log density.
            of_constant = -1 / 4 + tail**2 / 8 - tail**4 / 4
            of_kernel = 0.5 * df * (df * math.log1p(square * tail) - weight * square)
            scores[t, TAIL] = of_constant + of_kernel - _SCALE_PER_TAIL * (weight * square - 1)
            scores[t, SKEW] = weight * square * side / stretch - of_mode * scale * _mean_per_skew(tail)
            scores[t, DRIFT] = of_mode * state[VOLATILITY]
            scores[t, MOMENTUM] = scores[t, DRIFT] * state[LAST]
            state[COUNT] += 1
            for j in range(_PARAMETERS):
                state[j] += shape.gains[j] * scores[t, j] / min(_PRIOR_ROWS[j] + state[COUNT], _MEMORY_ROWS[j])
            _keep_in_bounds(state)
        if moves[t]:
            take_return(state, values[t])
