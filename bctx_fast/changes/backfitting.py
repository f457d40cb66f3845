"""Fitting seasons in turn, so that gaps, jumps and a rough period leave no trace that could pass for a change."""

from collections.abc import Sequence

import numpy as np

from bctx_fast.changes.season import Season, find_period, season_of, trend_of
from bctx_fast.features.wild import wild_bound, winsorised
from bctx_fast.utils.types import Floats, Ints

# Such as a day and a week.
_MOST_SEASONS = 2
# Passes end once none moves a row by this share of the mean step that the seasons leave, or after this many.
_SETTLED = 0.1
_MOST_PASSES = 8
# A period is corrected by the drift of at most this many harmonics.
_HARMONICS = 4
# An estimated period gives way to a whole or a known one that is within this many standard errors.
_NEAR = 3.0
# A whole period is usually the true one. It is corrected only if that explains this share of what it leaves.
_DRIFT_SHARE = 0.5


def fit_seasons(rows: Ints, values: Floats, period: float | None, from_calendar: Sequence[float]) -> list[Season]:
    """The seasons of a series of range 1, observed at `rows`, which start at 0. A `period` of None is looked for."""
    rest = _rest(rows, values, [])
    if period is not None:
        return _backfitted(rows, values, [season_of(rest, period, rows)], [period])
    seasons: list[Season] = []
    for _ in range(_MOST_SEASONS):
        found = find_period(rest, from_calendar)
        if found is None:
            break
        seasons = _backfitted(rows, values, [*seasons, season_of(rest, found, rows)], from_calendar)
        rest = _rest(rows, values, seasons)
    return seasons


def _rest(rows: Ints, values: Floats, seasons: list[Season]) -> Floats:
    """What the seasons leave at every row, with a line across each gap."""
    effect = sum(season.effect[rows] for season in seasons)
    return np.interp(np.arange(rows[-1] + 1), rows, values - effect)


def _backfitted(rows: Ints, values: Floats, seasons: list[Season], known: Sequence[float]) -> list[Season]:
    """Each season fitted again to what the others leave, until they settle.

    A period that is not `known` is an estimate, and is corrected.
    """
    seasons = list(seasons)
    every_row = np.arange(rows[-1] + 1)
    for _ in range(_MOST_PASSES):
        rest = _rest(rows, values, seasons)
        steps = np.diff(rest[rows])
        is_jump = np.abs(steps) > wild_bound(steps)
        jumps = np.interp(every_row, rows, np.append(0.0, np.cumsum(steps * is_jump)))

        moved = 0.0
        for number, season in enumerate(seasons):
            own = rest + season.effect
            period = season.period
            if period not in known:
                detrended = own - trend_of(own, period, jumps)
                period = _corrected(rows, detrended[rows], period, known)
            seasons[number] = season_of(own, period, rows, jumps)
            rest = own - seasons[number].effect
            moved = max(moved, np.abs(seasons[number].effect - season.effect).max())
        if moved <= _SETTLED * np.abs(winsorised(steps)).mean():
            break
    return seasons


def _corrected(rows: Ints, detrended: Floats, period: float, known: Sequence[float]) -> float:
    """The period after a Gauss-Newton step on the frequency of a regression on its first harmonics."""
    # Harmonics near two rows a cycle cannot be told from their aliases.
    orders = np.arange(1, min(_HARMONICS, int((period - 1) / 2)) + 1)
    if not len(orders):
        return period
    angles = 2 * np.pi / period * np.outer(rows - rows.mean(), orders)
    cosines = np.cos(angles)
    sines = np.sin(angles)
    waves = np.hstack((cosines, sines))
    coefficients = np.linalg.lstsq(waves, detrended)[0]
    residuals = winsorised(detrended - waves @ coefficients)

    # The derivative of the fitted curve by the log of the frequency, less what the harmonics can mimic.
    drift = np.hstack((-angles * sines, angles * cosines)) @ coefficients
    drift -= waves @ np.linalg.lstsq(waves, drift)[0]
    information = float(drift @ drift)
    if not information:
        return period
    score = float(drift @ residuals)
    if period == round(period) and score**2 / information <= _DRIFT_SHARE * (residuals @ residuals):
        return period
    # The step is valid only while the phase moves by a small part of a cycle over the series.
    longest_step = period / rows[-1] / 4
    step = np.clip(score / information, -longest_step, longest_step)
    corrected = float(period / (1 + step))
    error = period * residuals.std() / np.sqrt(information)
    nearest = min((*known, round(corrected)), key=lambda candidate: abs(candidate - corrected))
    return nearest if abs(nearest - corrected) <= _NEAR * error else corrected
