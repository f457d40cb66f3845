"""Fitting the seasonal family: cleaning, its scale, then its cycles, then the bank."""

import math

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.sqrt_t import from_sqrt_scale, log_slope, to_sqrt_scale
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.cycles import Cycle
from bctx_fast.features.doubts import doubtful_rows
from bctx_fast.features.screening import CODES
from bctx_fast.posterior.average import normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.seasons.choosing import Trial, choose_cycles
from bctx_fast.seasons.cleaning import Cleaning
from bctx_fast.seasons.memory import LAST_OFFSET, LAST_SHIFT
from bctx_fast.seasons.periods import likely_periods, rough_season
from bctx_fast.seasons.posterior import Seasonal
from bctx_fast.seasons.training import TrainingSeries
from bctx_fast.seasons.tuning import SCREENING, TUNING
from bctx_fast.utils.types import Floats


def cleaned(data: Observed, fewest_rows: int, cycles: list[Cycle] | None = None) -> Cleaning:
    """The series without the breaks that show before any season is known."""
    cleaning = Cleaning(data, fewest_rows)
    _remove_frequent_codes(cleaning)
    periods = [cycle.rows for cycle in cycles or ()]
    for _ in range(SCREENING.rounds):
        if not cleaning.clean(_exog_effects(cleaning.data), periods):
            break
    return cleaning


def _remove_frequent_codes(cleaning: Cleaning) -> None:
    """Make codes such as 9999 missing, if there are more than one pass of the cleaning is sure to find."""
    data = cleaning.data
    # An outlier makes two suspect changes.
    most_found = SCREENING.few_changes // 2
    is_code = np.isin(np.abs(data.values), CODES)
    if np.count_nonzero(is_code) <= most_found:
        return
    doubtful = doubtful_rows(data.unfilled(), data.exog)
    codes = doubtful[is_code[doubtful]]
    if len(codes) <= most_found:
        return
    cleaning.make_missing(codes)


def _clean_under_rough_season(cleaning: Cleaning, cycles: list[Cycle] | None) -> None:
    """Remove breaks that a strong season hides, as they could otherwise decide which period is chosen."""
    values = cleaning.data.values
    effects = _exog_effects(cleaning.data)
    periods = likely_periods(values - effects) if cycles is None else [cycle.rows for cycle in cycles]
    found = rough_season(values - effects, periods)
    if found is not None:
        period, season = found
        cleaning.clean(season + effects, [period])


def _exog_effects(data: Observed) -> Floats:
    if data.exog is None:
        return np.zeros(len(data.values))
    return data.exog @ TrainingSeries(data, 0.0).slopes(data.values)


def _scale_and_cycles(
    cleaning: Cleaning, cycles: list[Cycle] | None, given: bool
) -> tuple[TrainingSeries, list[Trial]]:
    """Choose the scale and the cycles. A season can hide a break, so clean what it leaves, and then choose again."""
    if cleaning.least_noise:
        return TrainingSeries(cleaning.data, 0.0, cleaning.least_noise), []
    _clean_under_rough_season(cleaning, cycles)
    for rounds_left in range(SCREENING.rounds, -1, -1):
        series = TrainingSeries(cleaning.data, _bend(cleaning), cleaning.least_noise)
        kept = choose_cycles(series, cycles, given)
        if not kept or not rounds_left:
            break
        adjusted = series.without_exog(series.values - sum(trial.indices.left_out for trial in kept))
        pattern = cleaning.data.values - from_sqrt_scale(adjusted, series.bend)
        periods = [trial.cycle.rows for trial in kept]
        if not cleaning.clean(pattern, periods, largest_only=True) and not cleaning.refine(pattern):
            break
    return series, kept


def fit_seasonal(cleaning: Cleaning, hold_back: int, cycles: list[Cycle] | None, given: bool) -> Tracker:
    """Fit to all of `cleaning.data`, which may be cleaned further, with the evidence of the rows from `hold_back` on.

    `cycles` are those to consider, and None looks for a period in the values. `given` means that the user stated them.
    """
    series, kept = _scale_and_cycles(cleaning, cycles, given)
    bend = series.bend

    deseasoned = series.values - sum(trial.indices.smoothed for trial in kept)
    slopes = series.slopes(deseasoned)
    adjusted = deseasoned - series.exog @ slopes
    trained = series.train(adjusted, has_season=bool(kept))
    log_weights = normalised(TUNING.member_temper * trained.log_densities.sum(axis=0))
    first_level = adjusted[0] + float(to_sqrt_scale(np.array(cleaning.first_value), bend)) - series.values[0]

    family = Seasonal(
        bank=trained.bank._replace(log_weights=log_weights),
        bend=bend,
        slopes=slopes,
        cycles=[trial.cycle for trial in kept],
        chances=[1.0 if given else trial.indices.chance for trial in kept],
        season=_season_table(kept),
        first_row=np.append(first_level, series.exog[0]),
        nobs=int(np.count_nonzero((series.scored | cleaning.outliers)[hold_back:])),
        log_evidence=_log_evidence(series, bend, kept, hold_back),
        first_offset=cleaning.first_value - float(cleaning.data.values[0]),
        screens=True,
    )
    level = from_sqrt_scale(adjusted[-1:], bend)
    trained.watch[LAST_SHIFT] = (adjusted[-1] - to_sqrt_scale(level - cleaning.last_shift, bend))[0]
    trained.watch[LAST_OFFSET] = cleaning.last_shift
    parts = (Cursor(trained.watch), Cursor(trained.covariances))
    cursor = family.start()._replace(memory=trained.state, position=len(adjusted), parts=parts)
    return Tracker(family, cursor, len(adjusted) - hold_back)


def _bend(cleaning: Cleaning) -> float:
    """The square-root scale for a series with no negative value and no exog, and otherwise 0.

    Solving y = w + bend w^2 makes w linear in sqrt(y + shift), where shift = 1 / (4 bend).
    """
    data = cleaning.data
    values = data.present(data.values)
    if data.exog is not None or cleaning.was_negative or not values.any():
        return 0.0
    return 1 / (4 * TUNING.root_shift * float(values.mean()))


def _season_table(kept: list[Trial]) -> Floats:
    """(3, slots of all cycles): each slot's index, its variance, and the variance of its steps."""
    tables = [np.zeros((3, 0))]
    for trial in kept:
        step_variances = np.full(trial.cycle.slots, trial.indices.step_variance)
        tables.append(np.array([trial.indices.values, trial.indices.variances, step_variances]))
    return np.hstack(tables)


def _log_evidence(series: TrainingSeries, bend: float, kept: list[Trial], hold_back: int) -> float:
    """The members' mean likelihood in the series' units, with indices that have not seen their own row."""
    deseasoned = series.values - sum(trial.indices.left_out for trial in kept)
    trained = series.train(series.without_exog(deseasoned), has_season=bool(kept))
    # The densities start at the second row.
    log_likelihoods = trained.log_densities[hold_back - 1 :].sum(axis=0)
    log_jacobian = log_slope(series.values, bend)[hold_back:] @ series.scored[hold_back:]
    return float(np.logaddexp.reduce(log_likelihoods) - math.log(len(log_likelihoods)) - log_jacobian)
