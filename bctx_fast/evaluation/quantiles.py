"""Summaries of forecasts that are known by their quantiles alone, as an sktime forecaster's are."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.calibration import corrected_levels
from bctx_fast.evaluation.samples import CRPS, LEVELS, MEAN, PIT, QUANTILES, TAIL_MEANS, VARIANCE, WIDTH
from bctx_fast.utils.types import Floats

# Quantiles are asked for at these normal scores, and at the levels that a backtest keeps.
_ASKED_SCORES = np.linspace(-5, 5, 101)
# Integrals over the level are sums over the slices between these normal scores.
_SLICE_SCORES = np.linspace(-6, 6, 2401)
# sktime matches levels by value, after turning them into coverages and back.
_LEVEL_DECIMALS = 10


@cache
def asked_levels() -> Floats:
    """The ascending levels at which a forecaster is asked for its quantiles."""
    from scipy.special import ndtr

    return np.unique(np.round(np.append(ndtr(_ASKED_SCORES), LEVELS), _LEVEL_DECIMALS))


class Quantiles(NamedTuple):
    """One origin's means, shape (steps,), and its quantiles at ascending levels, shape (steps, levels).

    Between the levels a quantile is linear in the normal score, and past them it is the outermost one.
    """

    mean: Floats
    levels: Floats
    values: Floats

    def at(self, step: int, levels: Floats) -> Floats:
        from scipy.special import ndtri

        return np.interp(ndtri(levels), ndtri(self.levels), self.values[step])


def summarise_quantiles(forecast: Quantiles, actual: Floats, ranked: Floats | None) -> Floats:
    """As `summarise_paths`. The sum over the steps has only a mean. `ranked` is sorted PIT values to calibrate by."""
    from scipy.special import ndtr

    steps = len(actual)
    summary = np.full((steps + 1 if steps > 1 else 1, WIDTH), np.nan)
    edges = ndtr(_SLICE_SCORES)
    middles = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges)
    for step, target in enumerate(np.nan_to_num(actual)):
        slices = forecast.at(step, _corrected(ranked, middles))
        mean = np.average(slices, weights=widths)
        integrals = np.append(0.0, np.cumsum(widths * (slices - mean)))
        row = summary[step]
        row[MEAN] = forecast.mean[step]
        if ranked is not None:
            row[MEAN] += mean - np.average(forecast.at(step, middles), weights=widths)
        row[VARIANCE] = widths @ (slices - mean) ** 2 if np.ptp(slices) else 0.0
        row[PIT] = np.interp(target, slices, middles, left=0.0, right=1.0)
        # The CRPS is twice the integral of the pinball loss over its level.
        row[CRPS] = 2 * widths @ ((target - slices) * (middles - (target < slices)))
        row[QUANTILES:TAIL_MEANS] = forecast.at(step, _corrected(ranked, LEVELS))
        row[TAIL_MEANS:] = mean + np.interp(LEVELS, edges, integrals) / LEVELS
    summary[steps:, MEAN] = summary[:steps, MEAN].sum()
    return summary


def _corrected(ranked: Floats | None, levels: Floats) -> Floats:
    return levels if ranked is None else corrected_levels(ranked, levels)
