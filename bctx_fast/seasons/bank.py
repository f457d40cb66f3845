"""A bank of short regressions. Each member models the gap between a value and its own smoothed level.

For a member with smoothing rate a, at row t:

    gap         g[t] = y[t] - index[t] - level[t]
    regressors  x[t] = (1, (1 - a)^(t + 1), g[t-1], g[t-2], exog[t] - smoothed exog[t])
    model       g[t] = x[t]' b + noise
    smoothing   level[t+1] = level[t] + a g[t], and likewise each column of exog

The regressors are a drift, a start-up term that absorbs the error of the first level, two lags, and the exog.

`Bank` and `Season` hold what was learnt. The series' own `state` has a row for each member, and is a separate argument.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.variance.scoring import cholesky_solve
from bctx_fast.seasons.tuning import TUNING
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# Columns of a member's state. The smoothed exog fills the columns from EXOG on.
LEVEL, START_UP, LAG_1, LAG_2, EXOG = range(5)
# The regressors have the same columns, with the drift in place of the level.
DRIFT = 0
# The saved settings have an unused entry here, where format 2 kept the cursor's floor.
_UNUSED_SETTING = 4


class Settings(NamedTuple):
    """What all members share. `Tuning` explains each, but for `prior_squares`: the prior's sum of squared noise."""

    forgetting: float
    prior_df: float
    prior_squares: float
    max_lag_sum: float
    huber: float
    damping: float
    doubling_df: float
    # This one is not saved.
    statistics_clip: float = TUNING.statistics_clip

    def to_saved(self) -> Floats:
        return np.insert(self[:-1], _UNUSED_SETTING, -math.inf)

    @classmethod
    def from_saved(cls, saved: Floats) -> "Settings":
        return cls(*np.delete(saved, _UNUSED_SETTING).tolist())


class Bank(NamedTuple):
    """What the members have learnt, with k regressors each."""

    # (members,): the smoothing rates.
    rates: Floats
    # (members, k): the diagonal of the prior precision, in units of the noise.
    precisions: Floats
    # (members, k + 1, k + 1): discounted sums of products of (x, g), in the lower triangle. [0, 0] is the count.
    stats: Floats
    # (members,): log posterior probabilities.
    log_weights: Floats
    settings: Settings

    def copy(self) -> "Bank":
        """A bank that can learn without changing this one."""
        return Bank(
            self.rates.copy(), self.precisions.copy(), self.stats.copy(), self.log_weights.copy(), self.settings
        )

    def first_state(self, level: float, exog: Floats) -> Floats:
        """The state (members, k) of a series whose first row has this level and exog."""
        state = np.zeros(self.precisions.shape)
        state[:, LEVEL] = level
        state[:, START_UP] = 1 - self.rates
        state[:, EXOG:] = exog
        return state


class Season(NamedTuple):
    """The seasonal indices of all cycles, end to end, and where some rows fall among them."""

    # (slots,): each index, its variance, and the variance of its step from one cycle to the next.
    indices: Floats
    variances: Floats
    step_variances: Floats
    # (rows, cycles): the two slots that a row lies between, and the share of the way from the first to the second.
    below: Ints
    above: Ints
    shares: Floats

    @classmethod
    def none(cls, rows: int) -> "Season":
        empty = np.zeros(0)
        slots = np.zeros((rows, 0), np.int64)
        return cls(empty, empty, empty, slots, slots, np.zeros((rows, 0)))

    @classmethod
    def unplaced(cls, table: Floats, rows: int, cycles: int) -> "Season":
        """Views of a table (3, slots), with room for the rows' places, which `place` fills."""
        shape = (rows, cycles)
        return cls(table[0], table[1], table[2], np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape))


class Trace(NamedTuple):
    """What `walk` writes. Each is (rows, members), and all but `log_density` are known before the row's value."""

    log_weight: Floats
    # The predictive Student's t.
    loc: Floats
    scale: Floats
    df: Floats
    # 0 for a missing value.
    log_density: Floats
    level: Floats

    @classmethod
    def empty(cls, rows: int, members: int) -> "Trace":
        return cls(*np.empty((len(cls._fields), rows, members)))


@jit(inline=True)
def fill_regressors(state: Floats, exog: Floats, t: int, row: Floats) -> None:
    """Write x[t] into `row`, from one member's state."""
    row[DRIFT] = 1.0
    row[START_UP] = state[START_UP]
    row[LAG_1] = state[LAG_1]
    row[LAG_2] = state[LAG_2]
    for j in range(exog.shape[1]):
        row[EXOG + j] = exog[t, j] - state[EXOG + j]


@jit(inline=True)
def advance(state: Floats, rate: float, gap: float, exog: Floats, t: int) -> None:
    """Move one member's state past row t, by exponential smoothing: level += rate * gap."""
    state[LEVEL] += rate * gap
    state[START_UP] *= 1 - rate
    state[LAG_2] = state[LAG_1]
    state[LAG_1] = gap
    for j in range(exog.shape[1]):
        state[EXOG + j] += rate * (exog[t, j] - state[EXOG + j])


@jit(inline=True)
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@jit(scalar=True)
def solve(bank: Bank, member: int, factor: Floats, coefficients: Floats) -> tuple[float, float]:
    """One member's conjugate posterior. Returns the noise variance and its degrees of freedom.

    With discounted sums Sxx, Sxg, Sgg and count n, and a prior precision P that is not discounted:

        b        = (Sxx + P)^-1 Sxg
        df       = prior_df + n
        variance = (prior_squares + Sgg - b' Sxg) / df * (1 + (doubling_df / df)^2)

    `factor` (k, k) gets the lower Cholesky factor of Sxx + P. `coefficients` (k,) gets b, with stationary lags.
    """
    settings = bank.settings
    stats = bank.stats[member]
    k = len(coefficients)
    for a in range(k):
        coefficients[a] = stats[k, a]
        for b in range(a + 1):
            factor[a, b] = stats[a, b]
        factor[a, a] += bank.precisions[member, a]
    cholesky_solve(factor, coefficients)

    residual_squares = stats[k, k]
    for a in range(k):
        residual_squares -= coefficients[a] * stats[k, a]

    # An AR(2) is stationary inside the triangle |b2| < 1, |b1| < 1 - b2.
    limit = settings.max_lag_sum
    coefficients[LAG_2] = clip(coefficients[LAG_2], -limit, limit)
    room = limit - coefficients[LAG_2]
    coefficients[LAG_1] = clip(coefficients[LAG_1], -room, room)

    df = settings.prior_df + stats[0, 0]
    variance = (settings.prior_squares + max(residual_squares, 0.0)) / df
    return variance * (1 + (settings.doubling_df / df) ** 2), df


@jit(scalar=True)
def place(places: Floats, first_slot: int, slots: int, column: int, below: Ints, above: Ints, shares: Floats) -> None:
    """Fill one cycle's column of a `Season`'s places, from where each row falls in that cycle, in slots."""
    for t in range(len(places)):
        whole = math.floor(places[t])
        below[t, column] = first_slot + whole % slots
        above[t, column] = first_slot + (whole + 1) % slots
        shares[t, column] = places[t] - whole


@jit(inline=True)
def season_at(season: Season, t: int) -> tuple[float, float]:
    """The summed index of row t, and its variance."""
    index = variance = 0.0
    for cycle in range(season.below.shape[1]):
        below = season.below[t, cycle]
        above = season.above[t, cycle]
        share = season.shares[t, cycle]
        index += (1 - share) * season.indices[below] + share * season.indices[above]
        variance += season.variances[below]
    return index, variance
