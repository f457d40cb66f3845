"""Simulated paths of the seasonal family. Each path keeps one member, and one draw of its drift."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.scores import error_at, error_table
from bctx_fast.engine.draws import normal, scramble, uniform
from bctx_fast.features.cursor import Cursor
from bctx_fast.posterior.simulation import copy_into, rewind, step
from bctx_fast.seasons.amplitude import variance_of_forecast
from bctx_fast.seasons.bank import DRIFT, LAG_1, LAG_2, LEVEL, Bank, Season, advance, fill_regressors, season_at, solve
from bctx_fast.seasons.gaps import is_uncertain
from bctx_fast.seasons.memory import AMPLITUDE, EXTRA_VARIANCE
from bctx_fast.seasons.tuning import SCREENING, TUNING
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

_NOT_DRAWN = -1
# Tables of errors are kept for few degrees of freedom: whole ones up to the second of these, and then half octaves.
_MIN_DF, _WHOLE_DF = 5, 16


class Members(NamedTuple):
    """The members' estimates at the forecast's origin. Each has a row for each member."""

    rates: Floats
    coefficients: Floats
    # The probability that a path takes this member or an earlier one.
    cumulative_weights: Floats
    # Standard deviations: of the noise, and of the drift about its estimate.
    deviations: Floats
    drift_deviations: Floats
    # (members, 3, 3): a square root of the covariance of the level and the lags, which is 0 but after missing values.
    state_roots: Floats


class Path(NamedTuple):
    """The path in progress. A kernel cannot assign to a field, so `member` and `drift` are arrays of one entry."""

    member: Ints
    drift: Floats
    state: Floats
    regressors: Floats


class SeasonalStepper(NamedTuple):
    """What `simulation.run` steps."""

    members: Members
    season: Season
    # The series' state (members, k), and its floor.
    start: Floats
    floor: float
    # (horizon, columns): future exog; and (horizon,): its effect by the slopes that all members share.
    exog: Floats
    exog_effects: Floats
    bend: float
    damping: float
    # The share by which errors widen at each step, and in all.
    widening: float
    max_widening: float
    # The watch's memory, and the factor by which its extra variance falls at each step.
    memory: Floats
    decay: float
    # The errors' degrees of freedom, and their table.
    df: float
    errors: Floats
    path: Path


def _members(bank: Bank, covariances: Floats, use_map: bool) -> tuple[Members, float]:
    """The estimates, and their degrees of freedom, which all members share.

    With `use_map`, every path takes the most probable member, and the posterior mean of its drift.
    """
    count, k = bank.precisions.shape
    coefficients = np.empty((count, k))
    deviations = np.empty(count)
    drift_deviations = np.zeros(count)
    factor = np.zeros((k, k))
    for member in range(count):
        variance, df = solve(bank, member, factor, coefficients[member])
        deviations[member] = math.sqrt(variance)
        if not use_map:
            drift_deviations[member] = deviations[member] / factor[DRIFT, DRIFT]
    weights = np.eye(count)[bank.log_weights.argmax()] if use_map else np.exp(bank.log_weights)
    return Members(bank.rates, coefficients, weights.cumsum(), deviations, drift_deviations, _roots(covariances)), df


def _roots(covariances: Floats) -> Floats:
    """For each covariance P, a matrix R with R R' = P. P may be singular."""
    if not covariances.any():
        return np.zeros(covariances.shape)
    variances, directions = np.linalg.eigh(covariances)
    # The symmetric root does not depend on the signs of the eigenvectors.
    return directions * np.sqrt(variances.clip(0))[:, None, :] @ directions.transpose(0, 2, 1)


def _tabulated(df: float) -> float:
    """The nearest degrees of freedom that have a table of errors."""
    if df < _WHOLE_DF:
        return float(max(_MIN_DF, round(df)))
    return 2 ** (round(2 * math.log2(df)) / 2)


def seasonal_stepper(
    bank: Bank, season: Season, cursor: Cursor, exog: Floats, slopes: Floats, bend: float, use_map: bool
) -> SeasonalStepper:
    """A stepper that starts at `cursor`. `season` and `exog` have a row for each step ahead."""
    watch, covariances = cursor.parts
    members, df = _members(bank, covariances.memory, use_map)
    df = _tabulated(df)
    k = bank.precisions.shape[1]
    discounted_count = bank.stats[0, 0, 0]
    return SeasonalStepper(
        members=members,
        season=season,
        start=cursor.memory.copy(),
        floor=cursor.floor,
        exog=exog,
        exog_effects=exog @ slopes,
        bend=bend,
        damping=bank.settings.damping,
        widening=TUNING.widening / discounted_count**2,
        max_widening=TUNING.max_widening,
        memory=watch.memory.copy(),
        decay=SCREENING.watch.decay,
        df=df,
        errors=error_table(df),
        path=Path(np.empty(1, np.int64), np.empty(1), np.empty(k), np.empty(k)),
    )


@jit(inline=True)
def _add_state_error(state: Floats, root: Floats, key: np.uint64) -> None:
    """Add a draw of the error that missing values have left in the level and the lags."""
    for j in range(len(root)):
        error = normal(scramble(key, 1 + j))
        state[LEVEL] += root[0, j] * error
        state[LAG_1] += root[1, j] * error
        state[LAG_2] += root[2, j] * error


@rewind.register(SeasonalStepper)
def _rewind(stepper: SeasonalStepper) -> None:
    stepper.path.member[0] = _NOT_DRAWN


@step.register(SeasonalStepper)
def _step(stepper: SeasonalStepper, t: int, key: np.uint64, score: float) -> tuple[float, float, float]:
    """Draw step t of a path. With e a Student's t error, and s the member's deviation widened with t:

    w     = max(level + x' b + index + effect of exog, floor) + sqrt(s^2 + variance of the index + extra) e
    value = w + bend max(w, 0)^2
    """
    members = stepper.members
    path = stepper.path
    if path.member[0] == _NOT_DRAWN:
        drawn = 0
        while drawn < len(members.rates) - 1 and members.cumulative_weights[drawn] < uniform(key):
            drawn += 1
        path.member[0] = drawn
        path.drift[0] = members.coefficients[drawn, DRIFT] + members.drift_deviations[drawn] * normal(scramble(key, 0))
        copy_into(path.state, stepper.start[drawn])
        if is_uncertain(members.state_roots[drawn]):
            _add_state_error(path.state, members.state_roots[drawn], key)
    member = path.member[0]

    fill_regressors(path.state, stepper.exog, t, path.regressors)
    gap = path.drift[0]
    for a in range(DRIFT + 1, len(path.regressors)):
        gap += members.coefficients[member, a] * path.regressors[a]
    plain_index, index_variance = season_at(stepper.season, t)
    index = stepper.memory[AMPLITUDE] * plain_index
    loc = max(path.state[LEVEL] + gap + index + stepper.exog_effects[t], stepper.floor)

    # Where noise rivals the level, as in sparse counts, squaring would turn wider errors into a runaway mean.
    max_widening = stepper.max_widening / (1 + (stepper.bend * members.deviations[member]) ** 2) ** 2
    deviation = members.deviations[member] * (1 + min(stepper.widening * t, max_widening))
    variance = deviation**2 + index_variance + variance_of_forecast(stepper.memory, plain_index)
    if stepper.memory[EXTRA_VARIANCE]:
        variance += stepper.memory[EXTRA_VARIANCE] * stepper.decay**t
    scale = math.sqrt(variance)
    error = error_at(stepper.errors, score)

    # An error in an index is in the value, and not in the level.
    advance(path.state, members.rates[member], gap + deviation * error, stepper.exog, t)
    path.drift[0] *= stepper.damping
    w = loc + scale * error
    return w + stepper.bend * max(w, 0.0) ** 2, loc, scale
