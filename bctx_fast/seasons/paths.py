"""Simulated paths of the seasonal family. Each keeps one member and one drift."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.scores import error_at, error_table
from bctx_fast.engine.draws import normal, scramble, uniform
from bctx_fast.posterior.simulation import copy_into, rewind, step
from bctx_fast.seasons.bank import DAMPING, DRIFT, LEVEL, LOWEST, Bank, Season, move, regressors, season_at, solve
from bctx_fast.utils.types import Floats

# Errors widen at each step by this over the count squared: short series change in ways that their past hides.
_WIDENING, _MOST_WIDENING = 115.0, 1.0


class SeasonalStepper(NamedTuple):
    bank: Bank
    season: Season
    exog: Floats
    shifts: Floats
    bend: float
    df: float
    widening: float
    errors: Floats
    # For each member: its weights; and its share with those before it, its deviation, and that of its drift.
    weights: Floats
    spreads: Floats
    # The path's member and drift, its state, and a row.
    chosen: Floats
    state: Floats
    row: Floats


def seasonal_stepper(bank: Bank, season: Season, exog: Floats, slopes: Floats, bend: float) -> SeasonalStepper:
    (size, k), df = bank.precisions.shape, 0.0
    weights, spreads, factor = np.empty((size, k)), np.empty((size, 3)), np.zeros((k, k))
    for member in range(size):
        variance, df = solve(bank, member, factor, weights[member])
        spreads[member, 1:] = math.sqrt(variance), math.sqrt(variance) / factor[DRIFT, DRIFT]
    spreads[:, 0] = np.exp(bank.log_weights).cumsum()
    # Tables are kept for a few degrees of freedom, far enough apart to matter.
    df = float(max(5, round(df) if df < 16 else 2 ** (round(2 * math.log2(df)) / 2)))
    return SeasonalStepper(
        bank,
        season,
        exog,
        exog @ slopes,
        bend,
        df,
        _WIDENING / bank.stats[0, 0, 0] ** 2,
        error_table(df),
        weights,
        spreads,
        np.empty(2),
        np.empty(k),
        np.empty(k),
    )


@rewind.register(SeasonalStepper)
def _rewind(stepper: SeasonalStepper) -> None:
    stepper.chosen[0] = -1.0


@step.register(SeasonalStepper)
def _step(stepper: SeasonalStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    bank, season, member = stepper.bank, stepper.season, int(stepper.chosen[0])
    if member < 0:
        member = 0
        while member < len(bank.rates) - 1 and stepper.spreads[member, 0] < uniform(key):
            member += 1
        drift = stepper.weights[member, DRIFT] + stepper.spreads[member, 2] * normal(scramble(key, 0))
        stepper.chosen[0], stepper.chosen[1] = member, drift
        copy_into(stepper.state, bank.state[member])
    regressors(stepper.state, stepper.exog, t, stepper.row)
    gap, (index, doubt) = stepper.chosen[1], season_at(season, t)
    for a in range(1, len(stepper.row)):
        gap += stepper.weights[member, a] * stepper.row[a]
    # Where noise rivals the level, as in sparse counts, squaring would turn wider errors into a runaway mean.
    most = _MOST_WIDENING / (1 + (stepper.bend * stepper.spreads[member, 1]) ** 2) ** 2
    deviation = stepper.spreads[member, 1] * (1 + min(stepper.widening * t, most))
    loc = max(stepper.state[LEVEL] + gap + index + stepper.shifts[t], bank.settings[LOWEST])
    scale, error = math.sqrt(deviation**2 + doubt), error_at(stepper.errors, score)
    # An error in an index is in the value, and not in the level.
    move(stepper.state, bank.rates[member], gap + deviation * error, stepper.exog, t)
    stepper.chosen[1] *= bank.settings[DAMPING]
    w = loc + scale * error
    return w + stepper.bend * max(w, 0.0) ** 2, loc, scale
