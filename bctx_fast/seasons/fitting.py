"""Fitting the seasonal family: its scale, then its cycles, then the bank."""

import math

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.distributions.sqrt_t import log_slope
from bctx_fast.features.cycles import Cycle
from bctx_fast.posterior.average import normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.seasons.choosing import Trial, choose_cycles
from bctx_fast.seasons.posterior import Seasonal
from bctx_fast.seasons.training import TrainingSeries
from bctx_fast.seasons.tuning import TUNING
from bctx_fast.utils.types import Floats


def fit_seasonal(data: Observed, hold_back: int, cycles: list[Cycle] | None, given: bool) -> Tracker:
    """Fit to all of `data`, with the evidence of the rows from `hold_back` on.

    `cycles` are those to consider, and None looks for a period in the values. `given` means that the user stated them.
    """
    bend = _bend(data)
    series = TrainingSeries(data, bend)
    kept = choose_cycles(series, cycles, given)

    deseasoned = series.values - sum(trial.indices.smoothed for trial in kept)
    slopes = series.slopes(deseasoned)
    adjusted = deseasoned - series.exog @ slopes
    trained = series.train(adjusted, has_season=bool(kept))
    log_weights = normalised(TUNING.member_temper * trained.log_densities.sum(axis=0))

    family = Seasonal(
        bank=trained.bank._replace(log_weights=log_weights),
        bend=bend,
        slopes=slopes,
        cycles=[trial.cycle for trial in kept],
        chances=[1.0 if given else trial.indices.chance for trial in kept],
        season=_season_table(kept),
        first_row=np.append(adjusted[0], series.exog[0]),
        nobs=int(series.scored[hold_back:].sum()),
        log_evidence=_log_evidence(series, bend, kept, hold_back),
    )
    cursor = family.start()._replace(memory=trained.state, position=len(adjusted))
    return Tracker(family, cursor, len(adjusted) - hold_back)


def _bend(data: Observed) -> float:
    """The square-root scale for a series with no negative value and no exog, and otherwise 0.

    Solving y = w + bend w^2 makes w linear in sqrt(y + shift), where shift = 1 / (4 bend).
    """
    values = data.present(data.values)
    if data.exog is not None or values.min() < 0:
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
