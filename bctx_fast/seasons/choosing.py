"""Choosing which cycles a series has. A cycle is judged with indices that have not seen their own row."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.features.cycles import Cycle
from bctx_fast.seasons.indices import Indices, estimate
from bctx_fast.seasons.periods import likely_periods, seasonality_score
from bctx_fast.seasons.training import TrainingSeries
from bctx_fast.seasons.tuning import TUNING
from bctx_fast.utils.types import Floats

# The rows of a day, in hourly, half-hourly and quarter-hourly data.
_DAILY_PERIODS = (24, 48, 96)
# A clock's cycle with rows in more than this share of its slots has no long closed stretch to blur across.
_FILLED = 0.9


class Trial(NamedTuple):
    """A cycle, its indices, and the nats that they gain."""

    cycle: Cycle
    indices: Indices
    gain: float


def choose_cycles(series: TrainingSeries, cycles: list[Cycle] | None, given: bool) -> list[Trial]:
    """Those of `cycles` that are worth keeping, each estimated on what the earlier ones leave.

    With None, the period is looked for in the values. `given` means that the user stated it.
    """
    rest = series.without_exog(series.values)
    if cycles is None:
        best = _search(series, rest)
        if best is None:
            return []
        cycles = _day_and_week(best.cycle.rows)
        if not cycles:
            return [best]

    kept = []
    for cycle in cycles:
        vouched = given or (cycle.slots <= TUNING.few_slots and not cycle.by_clock)
        min_cycles = TUNING.min_vouched_cycles if vouched else TUNING.min_cycles
        if cycle.rows < 2 or len(rest) < min_cycles * cycle.rows:
            continue
        if vouched or _score(series, rest, cycle) > TUNING.min_score / 2:
            trial = _try(series, rest, cycle, vouched)
            if vouched or trial.gain > TUNING.min_gain:
                kept.append(trial)
                rest = rest - trial.indices.smoothed
    return kept


def _search(series: TrainingSeries, values: Floats) -> Trial | None:
    """The best period in the values, if it gains more than a search could by luck."""
    cycles = [Cycle.of_rows(period) for period in likely_periods(values) if 2 * period <= len(values)]
    promising = [cycle for cycle in cycles if _score(series, values, cycle) > TUNING.min_score]
    trials = [_try(series, values, cycle, vouched=False) for cycle in promising]
    if not trials:
        return None
    best = max(trials, key=lambda trial: trial.gain - math.log(trial.cycle.rows))
    if best.gain < TUNING.min_gain + math.log(len(values)):
        return None
    # A multiple of the true period fits as well, so prefer the shortest divisor that leaves it nothing to explain.
    for trial in trials:
        is_divisor = best.cycle.rows % trial.cycle.rows == 0
        if is_divisor and _score(series, values - trial.indices.smoothed, best.cycle) < TUNING.min_score:
            return trial
    return best


def _day_and_week(period: float) -> list[Cycle]:
    """Both cycles, if this period looks like the day or the week of intraday data."""
    for day in _DAILY_PERIODS:
        if period in (day, 7 * day):
            return [Cycle.of_rows(day), Cycle.of_rows(7 * day)]
    return []


def _score(series: TrainingSeries, values: Floats, cycle: Cycle) -> float:
    return seasonality_score(values, cycle.slots, cycle.places(0, len(values), series.clock))


def _try(series: TrainingSeries, values: Floats, cycle: Cycle, vouched: bool) -> Trial:
    """The cycle's indices at their best blur. A vouched cycle with no blur to choose is not scored."""
    is_continuous = cycle.fractional or not cycle.by_clock or cycle.rows > _FILLED * cycle.slots
    blurs = TUNING.blurs if cycle.slots > TUNING.few_slots and is_continuous else (0.0,)
    options = estimate(values, series.scored, cycle, cycle.places(0, len(values), series.clock), blurs)
    if vouched and len(options) == 1:
        return Trial(cycle, options[0], math.inf)
    evidences = [_evidence(series, values - indices.left_out, cycle) for indices in options]
    best = int(np.argmax(evidences))
    return Trial(cycle, options[best], evidences[best] - _evidence(series, values, cycle))


def _evidence(series: TrainingSeries, adjusted: Floats, cycle: Cycle) -> float:
    """The best member's log likelihood of the latest rows."""
    rows = max(TUNING.judged_rows, round(TUNING.judged_cycles * cycle.rows))
    trained = series.train(adjusted, has_season=True, first=max(len(adjusted) - rows, 0))
    return float(trained.log_densities.sum(axis=0).max())
