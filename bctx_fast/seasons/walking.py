"""The seasonal family's filter: forecast each value, judge it, and move every member past it."""

import math

import numpy as np

from bctx_fast.distributions.special import t_log_density
from bctx_fast.seasons import amplitude, gaps
from bctx_fast.seasons.bank import (
    DRIFT,
    LAG_1,
    LAG_2,
    LEVEL,
    Bank,
    Season,
    Trace,
    advance,
    clip,
    fill_regressors,
    season_at,
    solve,
)
from bctx_fast.seasons.memory import AMPLITUDE, EXTRA_VARIANCE, LAST_INDEX, ROWS_SINCE, ROWS_UNSEEN, USUAL_VARIANCE
from bctx_fast.seasons.surprises import HELD, ORDINARY, Watch, judge
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# What is kept of each member's forecast until the value is judged. The variances are those of the noise that a
# missing value adds to the state, of the forecast if the state were known, and of the forecast.
_GAP, _B1, _B2, _NOISE, _KNOWN_VARIANCE, _VARIANCE = range(6)
_FORECAST_SIZE = 6


@jit(inline=True)
def _leverage(factor: Floats, row: Floats, work: Floats) -> float:
    """x' (L L')^-1 x for the Cholesky factor L, by forward substitution."""
    total = 0.0
    for a in range(len(work)):
        work[a] = row[a]
        for b in range(a):
            work[a] -= factor[a, b] * work[b]
        work[a] /= factor[a, a]
        total += work[a] ** 2
    return total


@jit(inline=True)
def _update_indices(season: Season, t: int, trace: Trace, value: float, factor: float) -> float:
    """A Kalman step for the nearest slot of each cycle. Returns the summed change of the season.

    With e the residual and R the squared scale, each averaged over the members, and V the index's variance:

        gain = V / (V + R),   index += gain * e / factor,   V = V (1 - gain) + step variance
    """
    residual = noise = 0.0
    for member in range(trace.loc.shape[1]):
        weight = math.exp(trace.log_weight[t, member])
        residual += weight * (value - trace.loc[t, member])
        noise += weight * trace.scale[t, member] ** 2
    change = 0.0
    for cycle in range(season.below.shape[1]):
        slot = season.below[t, cycle] if season.shares[t, cycle] < 0.5 else season.above[t, cycle]
        gain = season.variances[slot] / (noise + season.variances[slot])
        season.indices[slot] += gain * residual / factor
        season.variances[slot] = season.variances[slot] * (1 - gain) + season.step_variances[slot]
        change += gain * residual
    return change


@jit(inline=True)
def _excess(residual: float, limit: float) -> float:
    """What Huber clipping takes off a residual."""
    return residual - clip(residual, -limit, limit)


@jit(inline=True)
def _add_discounted(stats: Floats, row: Floats, forgetting: float) -> None:
    """S = forgetting * S + row row', in the lower triangle."""
    for a in range(len(row)):
        for b in range(a + 1):
            stats[a, b] = forgetting * stats[a, b] + row[a] * row[b]


@jit(inline=True)
def _normalise(log_weights: Floats) -> None:
    largest = -math.inf
    for member in range(len(log_weights)):
        largest = max(largest, log_weights[member])
    total = 0.0
    for member in range(len(log_weights)):
        total += math.exp(log_weights[member] - largest)
    for member in range(len(log_weights)):
        log_weights[member] -= largest + math.log(total)


@jit(scalar=True)
def _skip(state: Floats, covariance: Floats, rate: float, forecast: Floats, exog: Floats, t: int) -> None:
    """Move one member past a value that it does not see, by the expected gap."""
    gaps.propagate(covariance, rate, 0.0, forecast[_B1], forecast[_B2], forecast[_NOISE])
    advance(state, rate, forecast[_GAP], exog, t)


@jit(scalar=True)
def _correct(state: Floats, covariance: Floats, rate: float, forecast: Floats, residual: float, cross: Floats) -> float:
    """The Kalman update of an uncertain state: s += P z residual / variance. Returns the change of the level."""
    gaps.forecast_variance(covariance, forecast[_B1], forecast[_B2], cross)
    step = residual / forecast[_VARIANCE]
    state[LEVEL] += cross[0] * step
    state[LAG_1] += cross[1] * step
    state[LAG_2] += cross[2] * step
    gaps.observe(covariance, cross, rate, forecast[_VARIANCE])
    return cross[0] * step


@jit(heap=True, scalar=True)
def walk(
    bank: Bank,
    season: Season,
    state: Floats,
    covariances: Floats,
    watch: Watch,
    floor: float,
    values: Floats,
    exog: Floats,
    learn: bool,
    trace: Trace,
) -> float:
    """Forecast each of `values` (rows,) one step ahead into `trace`, and move the series past it. Returns the floor.

    `state` (members, k), its `covariances` (members, 3, 3) and the watch's memory are the series' own, and are changed.
    A member's predictive is Student's t, with b, the variance and df from `solve`, and z' P z from `gaps`:

        loc     = max(level + x' b + index, floor)
        scale^2 = variance * (1 + x' (Sxx + P)^-1 x) + the variance of the index + z' P z + the watch's extra variance

    An ordinary residual y - loc is clipped at `huber` scales before the gap moves the level, and at `statistics_clip`
    times that before it enters the statistics. A missing value (NaN) moves the state by the expected gap, and teaches
    nothing. So does a surprise, but that it counts in the noise at its clipped size, and that a shift moves the level.
    A negative value removes the floor, unless it is held.

    With `learn`, the statistics, the weights (by Bayes' rule) and the season are updated in place.
    """
    settings = bank.settings
    memory = watch.memory
    members, k = bank.precisions.shape
    factor = np.empty((k, k))
    coefficients = np.empty(k)
    work = np.empty(k)
    # For each member: its regressors, and then its gap.
    rows = np.empty((members, k + 1))
    forecasts = np.empty((members, _FORECAST_SIZE))
    has_season = season.below.shape[1] > 0

    for t in range(len(values)):
        value = values[t]
        observed = not math.isnan(value)
        plain_index, index_variance = season_at(season, t)
        index = memory[AMPLITUDE] * plain_index
        amplitude_variance = amplitude.variance_of_forecast(memory, plain_index)
        watch.seasons[t] = index
        watch.extra_variances[t] = memory[EXTRA_VARIANCE]

        for member in range(members):
            noise, df = solve(bank, member, factor, coefficients)
            row = rows[member]
            fill_regressors(state[member], exog, t, row)
            expected_gap = 0.0
            for a in range(k):
                expected_gap += coefficients[a] * row[a]
            level = state[member, LEVEL]
            loc = max(level + expected_gap + index, floor)
            variance = noise * (1 + _leverage(factor, row, work)) + index_variance

            forecast = forecasts[member]
            forecast[_GAP] = expected_gap
            forecast[_B1] = coefficients[LAG_1]
            forecast[_B2] = coefficients[LAG_2]
            # The drift's error is the same at each of m rows, so it adds m^2 times its variance: 1 + 3 + 5 + ...
            forecast[_NOISE] = noise * (1 + (2 * memory[ROWS_UNSEEN] + 1) / factor[DRIFT, DRIFT] ** 2)
            forecast[_KNOWN_VARIANCE] = variance
            variance += amplitude_variance
            if gaps.is_uncertain(covariances[member]):
                variance += gaps.forecast_variance(covariances[member], forecast[_B1], forecast[_B2], work)
            forecast[_VARIANCE] = variance

            scale = math.sqrt(variance + memory[EXTRA_VARIANCE])
            trace.log_weight[t, member] = bank.log_weights[member]
            trace.loc[t, member] = loc
            trace.scale[t, member] = scale
            trace.df[t, member] = df
            trace.log_density[t, member] = 0.0
            if observed:
                trace.log_density[t, member] = t_log_density((value - loc) / scale, df) - math.log(scale)
            trace.level[t, member] = level
            weight = math.exp(bank.log_weights[member])
            watch.locs[t] += weight * loc
            watch.variances[t] += weight * variance

        # Where the noise has just grown, the members' own scales lag behind, and would clip every residual.
        least_scale = math.sqrt(memory[USUAL_VARIANCE]) / settings.huber
        verdict = judge(watch, t, value, plain_index)
        if value < 0 and verdict != HELD:
            floor = -math.inf

        if verdict != ORDINARY or not observed:
            memory[ROWS_UNSEEN] += 1
            memory[ROWS_SINCE] += 1
            # What is left of the residual after a shift, which is 0 but for a reversal.
            remainder = value - watch.locs[t] - watch.shifts[t] - (memory[AMPLITUDE] * plain_index - index)
            if watch.shifts[t]:
                amplitude.follow(memory, value, plain_index)
            for member in range(members):
                variance = forecasts[member, _KNOWN_VARIANCE]
                if observed and learn:
                    bank.stats[member, k, k] += (settings.statistics_clip * settings.huber) ** 2 * variance
                if watch.shifts[t]:
                    state[member, LEVEL] += watch.shifts[t]
                    covariances[member, 0, 0] += variance + remainder**2
                _skip(state[member], covariances[member], bank.rates[member], forecasts[member], exog, t)
            continue

        memory[ROWS_UNSEEN] = 0
        amplitude_change = amplitude.update(memory, value, plain_index, watch.variances[t] - amplitude_variance)
        # The levels had absorbed the factor's error at the last row, and give it back.
        level_change = -amplitude_change * memory[LAST_INDEX]
        explained = amplitude_change * plain_index + level_change
        index = memory[AMPLITUDE] * plain_index
        amplitude.follow(memory, value, plain_index)
        # What the indices take of the residual, the levels must not take again.
        index_change = 0.0
        if learn and has_season:
            index_change = _update_indices(season, t, trace, value - explained, memory[AMPLITUDE])
        for member in range(members):
            rate = bank.rates[member]
            forecast = forecasts[member]
            state[member, LEVEL] += level_change
            residual = value - trace.loc[t, member] - explained
            limit = settings.huber * max(math.sqrt(forecast[_VARIANCE]), least_scale)
            gap = value - index - state[member, LEVEL]
            if learn:
                # After missing values, only part of the residual is this row's noise.
                own_share = math.sqrt(forecast[_KNOWN_VARIANCE] / forecast[_VARIANCE])
                clipped = residual - _excess(residual, settings.statistics_clip * limit)
                rows[member, k] = gap - residual + own_share * clipped
                _add_discounted(bank.stats[member], rows[member], settings.forgetting)
                bank.log_weights[member] += trace.log_density[t, member]
            # The member of rate 1 is not clipped, so that one member follows a shift too small for a surprise.
            excess = _excess(residual, limit) if rate < 1 else 0.0
            if gaps.is_uncertain(covariances[member]):
                gap -= _correct(state[member], covariances[member], rate, forecast, residual - excess, work)
            advance(state[member], rate, gap - excess - index_change, exog, t)
        if learn:
            _normalise(bank.log_weights)
    return floor
