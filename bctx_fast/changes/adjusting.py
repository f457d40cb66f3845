"""Preparing a series for the default regressions: without its seasons and wild values, and standardised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bctx_fast.changes.backfitting import fit_seasons
from bctx_fast.changes.regressions import Points, Prior, RegressionEvidence, past_ewmas
from bctx_fast.changes.season import Season
from bctx_fast.changes.wild import rounding_unit, tamed
from bctx_fast.features.wild import wild_bound
from bctx_fast.utils.types import Floats, Ints

# The prior expects noise of this many mean steps. Independent normal values have a deviation of 0.89 of one.
_NOISE_IN_STEPS = 0.7
# It expects at least this share of the series' standard deviation, so fine detail in a smooth curve counts for little.
_NOISE_SHARE = 0.1
# That floor is at most what the steps over this many rows suggest, so that huge shifts do not hide smaller ones.
_LONG_STEP = 4
# Below this, sums of squares of the standardised series would have too few digits.
_LEAST_NOISE = 1e-5
# A gap is long if it is more than this many times the usual distance between values.
_LONG_GAP = 3


class Adjusted(NamedTuple):
    """The observed values of a series, less its seasons and with its wild values tamed."""

    # Where each is in the series.
    rows: Ints
    values: Floats
    # The same values with their heavy tails left in.
    unclipped: Floats
    periods: tuple[float, ...]
    wild_rows: Ints
    # The unit that the series was counted or rounded in.
    unit: float


def adjust(series: Floats, period: float | None, from_calendar: Sequence[float]) -> Adjusted:
    """Adjust a series that has NaN for its missing values. A `period` of None is looked for, and 1 is no season."""
    rows = np.flatnonzero(~np.isnan(series))
    values = series[rows]
    # A season's own peaks look wild to the filter, so it is found with only the grossest values replaced.
    calm = tamed(values)
    is_gross = np.abs(values - calm.values) > wild_bound(np.diff(values))
    unclipped = np.where(is_gross, calm.values, values)
    seasons = [] if period == 1 else _seasons(rows, unclipped, period, from_calendar)
    if seasons:
        effect = np.sum([season.effect for season in seasons], axis=0)[rows - rows[0]]
        unclipped -= effect
        calm = tamed(values - effect)
    periods = tuple(season.period for season in seasons)
    return Adjusted(rows, calm.values, unclipped, periods, rows[calm.is_wild], rounding_unit(values))


def _seasons(rows: Ints, values: Floats, period: float | None, from_calendar: Sequence[float]) -> list[Season]:
    """The seasons from the first of these rows to the last."""
    scale = np.ptp(values) or 1.0
    seasons = fit_seasons(rows - rows[0], (values - values.mean()) / scale, period, from_calendar)
    return [Season(season.period, scale * season.effect) for season in seasons]


def regression_evidence(adjusted: Adjusted) -> tuple[RegressionEvidence, Ints]:
    """The evidence of the series' segments, and for each of its rows the adjusted value at which a change is placed.

    A value's lag is the last observed one. After a long gap that says little, so the value there serves only as a lag.
    """
    rows = adjusted.rows
    span = np.ptp(adjusted.values) or 1.0
    # In two steps, so that the squares of huge or tiny values stay in range.
    values = (adjusted.values - adjusted.values.mean()) / span
    deviation = values.std() or 1.0
    values /= deviation

    floor = min(_NOISE_SHARE, _noise_of_steps(values, min(_LONG_STEP, len(values) - 1)))
    noise = max(_noise_of_steps(values, 1), floor, _LEAST_NOISE)
    unit = min(adjusted.unit / span / deviation, np.ptp(values))
    prior = Prior(lam=float(noise**2), rounding=float(unit**2 / 12))

    distances = np.diff(rows)
    scored = np.flatnonzero(np.append(True, distances <= _LONG_GAP * np.median(distances)))
    ewmas = np.empty(len(values))
    past_ewmas(values, ewmas)
    points = Points(rows[scored].astype(float), values[scored], values[np.maximum(scored - 1, 0)], ewmas[scored])
    after_last_scored = np.append(0, scored[:-1] + 1)
    return RegressionEvidence(points, prior), after_last_scored


def _noise_of_steps(values: Floats, rows: int) -> float:
    """The noise that the mean absolute change over this many rows suggests. Wild changes are clipped."""
    steps = np.abs(values[rows:] - values[:-rows])
    return _NOISE_IN_STEPS * float(np.minimum(steps, wild_bound(steps)).mean())
