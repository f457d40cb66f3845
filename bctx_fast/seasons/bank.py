"""A bank of short regressions. Each models a value less its own exponentially smoothed level.

The regressors are a drift, a start-up term that fades at the level's rate, the last two such gaps, and each column of
exog less its own smoothed level. The statistics are discounted, and the prior is not.
"""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.bases.variance.scoring import cholesky_solve
from bctx_fast.distributions.special import t_log_density
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# Columns of a member's state. The smoothed exog follows.
LEVEL, FADING, LAST, BEFORE, EXOG = range(5)
DRIFT = 0
# Entries of `settings`.
FORGETTING, PRIOR_DF, PRIOR_SQUARES, MOST_LAG_SUM, LOWEST, HUBER, DAMPING, DOUBT = range(8)


# The statistics take an error at no more than this many times the size that a level does.
_WILD = 1.6


class Bank(NamedTuple):
    """A row for each member, but for `settings`."""

    rates: Floats
    precisions: Floats
    # The sums of products of the regressors and then the gap. The count is the first.
    stats: Floats
    state: Floats
    log_weights: Floats
    settings: Floats


class Season(NamedTuple):
    """The slots of all cycles, end to end; and for each step and cycle, the two slots it lies between and its share."""

    values: Floats
    variances: Floats
    steps: Floats
    below: Ints
    above: Ints
    shares: Floats


@jit(inline=True)
def regressors(state: Floats, exog: Floats, t: int, row: Floats) -> None:
    row[DRIFT], row[FADING], row[LAST], row[BEFORE] = 1.0, state[FADING], state[LAST], state[BEFORE]
    for j in range(exog.shape[1]):
        row[EXOG + j] = exog[t, j] - state[EXOG + j]


@jit(inline=True)
def move(state: Floats, rate: float, gap: float, exog: Floats, t: int) -> None:
    state[LEVEL] += rate * gap
    state[FADING], state[LAST], state[BEFORE] = state[FADING] * (1 - rate), gap, state[LAST]
    for j in range(exog.shape[1]):
        state[EXOG + j] += rate * (exog[t, j] - state[EXOG + j])


@jit(scalar=True)
def solve(bank: Bank, member: int, factor: Floats, weights: Floats) -> tuple[float, float]:
    """The posterior mean and the Cholesky factor of its precision. Returns the noise's variance and its df."""
    stats, k = bank.stats[member], len(weights)
    for a in range(k):
        weights[a] = stats[k, a]
        for b in range(a + 1):
            factor[a, b] = stats[a, b]
        factor[a, a] += bank.precisions[member, a]
    cholesky_solve(factor, weights)
    misfit = stats[k, k]
    for a in range(k):
        misfit -= weights[a] * stats[k, a]
    # Within these three edges, two lags cannot explode.
    most = bank.settings[MOST_LAG_SUM]
    weights[BEFORE] = min(max(weights[BEFORE], -most), most)
    weights[LAST] = min(max(weights[LAST], weights[BEFORE] - most), most - weights[BEFORE])
    df = bank.settings[PRIOR_DF] + stats[0, 0]
    return (bank.settings[PRIOR_SQUARES] + max(misfit, 0.0)) / df * (1 + (bank.settings[DOUBT] / df) ** 2), df


@jit(inline=True)
def season_at(season: Season, t: int) -> tuple[float, float]:
    """The summed index of step t, and its variance."""
    index = variance = 0.0
    for c in range(season.below.shape[1]):
        below, above, share = season.below[t, c], season.above[t, c], season.shares[t, c]
        index += (1 - share) * season.values[below] + share * season.values[above]
        variance += season.variances[below]
    return index, variance


@jit(heap=True, scalar=True)
def walk(bank: Bank, season: Season, values: Floats, exog: Floats, learn: bool, out: Floats) -> None:
    """Write each member's log weight, loc, scale, df, log density and level at each step. NaN is a missing value."""
    size, k = len(bank.rates), bank.precisions.shape[1]
    factor, weights, rows, spare = np.empty((k, k)), np.empty(k), np.empty((size, k + 1)), np.empty(k)
    for t in range(len(values)):
        (index, doubt), known = season_at(season, t), values[t] == values[t]
        miss = noise = total = 0.0
        for member in range(size):
            variance, df = solve(bank, member, factor, weights)
            row, gap, leverage = rows[member], 0.0, 0.0
            regressors(bank.state[member], exog, t, row)
            for a in range(k):
                spare[a] = row[a]
                for b in range(a):
                    spare[a] -= factor[a, b] * spare[b]
                spare[a] /= factor[a, a]
                gap, leverage = gap + weights[a] * row[a], leverage + spare[a] ** 2
            loc = max(bank.state[member, LEVEL] + gap + index, bank.settings[LOWEST])
            scale, share = math.sqrt(variance * (1 + leverage) + doubt), math.exp(bank.log_weights[member])
            out[0, t, member], out[1, t, member], out[2, t, member], out[3, t, member] = (
                bank.log_weights[member],
                loc,
                scale,
                df,
            )
            row[k], out[4, t, member], out[5, t, member] = gap, 0.0, bank.state[member, LEVEL]
            if known:
                row[k] = values[t] - index - bank.state[member, LEVEL]
                out[4, t, member] = t_log_density((values[t] - loc) / scale, df) - math.log(scale)
                miss, noise = miss + share * (values[t] - loc), noise + share * scale * scale
        moved, peak = 0.0, -math.inf
        if values[t] < 0:
            bank.settings[LOWEST] = -math.inf
        for c in range(season.below.shape[1] if learn and known else 0):
            slot = season.below[t, c] if season.shares[t, c] < 0.5 else season.above[t, c]
            gain = season.variances[slot] / (noise + season.variances[slot])
            season.values[slot], moved = season.values[slot] + gain * miss, moved + gain * miss
            season.variances[slot] = season.variances[slot] * (1 - gain) + season.steps[slot]
        for member in range(size):
            row, stats = rows[member], bank.stats[member]
            gap = row[k]
            # A smoothed level does not chase an outlier. If it was a shift, the member that follows every value has it.
            if known:
                error, reach = values[t] - out[1, t, member], bank.settings[HUBER] * out[2, t, member]
                gap -= (error - min(max(error, -reach), reach)) * (bank.rates[member] < 1)
                row[k] -= error - min(max(error, -_WILD * reach), _WILD * reach)
            for a in range(k + 1 if learn and known else 0):
                for b in range(a + 1):
                    stats[a, b] = bank.settings[FORGETTING] * stats[a, b] + row[a] * row[b]
            move(bank.state[member], bank.rates[member], gap - moved, exog, t)
            bank.log_weights[member] += out[4, t, member] * learn
            peak = max(peak, bank.log_weights[member])
        for member in range(size):
            total += math.exp(bank.log_weights[member] - peak)
        for member in range(size):
            bank.log_weights[member] -= peak + math.log(total)
