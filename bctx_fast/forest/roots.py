"""Fitting a booster's linear root to the training rows."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.special import t_log_peak
from bctx_fast.forest import kernels
from bctx_fast.forest.kernels import (
    CENTER,
    COVARIANCE,
    DRIFT,
    MEAN_LINK,
    OFFSET,
    REGRESSORS,
    SCALE_LINK,
    UNIT,
    WEIGHTS,
    Link,
)
from bctx_fast.utils import simd
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats

# Fewer would let a spike of zeros win the log score.
LEAST_DF, MOST_DF = 3.0, 60.0
_RIDGES = 2.0 ** np.arange(-6, 24)
# Standardised regressors stop here, but for those of a mean, which is linear however far they go.
_REACH = 8.0
_DF_SAMPLE = 20_000


class Root(NamedTuple):
    link: Link
    table: Floats
    limits: Floats
    forecasts: Floats


def _ridge(information: Floats, score: Floats, weights: Floats) -> Floats:
    """The penalty with the greatest evidence, for a quadratic likelihood about `weights`. The constant is free."""
    share = information[0, 1:] / information[0, 0]
    values, vectors = np.linalg.eigh(information[1:, 1:] - np.outer(share, information[0, 1:]))
    whole = score + information @ weights
    pulls, values = (vectors.T @ (whole[1:] - share * whole[0])) ** 2, np.maximum(values, 0.0)
    ridges = _RIDGES * information[0, 0] / 1e4
    evidence = (pulls / (values + ridges[:, None]) - np.log1p(values / ridges[:, None])).sum(axis=1)
    return np.append(1e-9 * information[0, 0], np.full(len(values), ridges[evidence.argmax()]))


def fitted_df(errors: Floats, log_scales: Floats) -> tuple[float, float]:
    """The degrees of freedom, and the shift of the log scale that goes with them."""
    known = ~np.isnan(errors)
    squares = (errors[known] * np.exp(-log_scales[known]))[:: 1 + known.sum() // _DF_SAMPLE] ** 2
    best, factor = (-math.inf, 0.0, 0.0), 1.0
    for df in np.geomspace(LEAST_DF, MOST_DF, 16).tolist():
        for _ in range(4):
            factor *= max(float(np.mean((df + 1) * squares / (df * factor + squares))), 0.5) ** 1.5
        score = t_log_peak(df) - 0.5 * math.log(factor) - 0.5 * (df + 1) * np.log1p(squares / (df * factor)).mean()
        best = max(best, (score, df, 0.5 * math.log(factor)))
    return best[1:]


def fit_root(link: Link, table: Floats, size: int, targets: Floats, memory: float) -> Root:
    """Fisher scoring on the first `size` regressors. Later rows halve the weight of these after about `memory` rows."""
    raw, root = table[:, REGRESSORS : REGRESSORS + size], np.zeros((COVARIANCE + size + 1, simd.padded(size + 1)))
    x = np.empty((len(table), size + 1))
    x[:, 0] = 1.0
    center = raw[:: 1 + len(raw) // _DF_SAMPLE].mean(axis=0)
    np.subtract(raw, center, out=x[:, 1:])
    deviations = np.sqrt(np.einsum("ij,ij->j", x, x)[1:] / len(x))
    units = (deviations > 1e-13 * np.abs(center)) / np.maximum(deviations, 1e-150)
    limits = np.full(size + 1, np.inf if link.kind == MEAN_LINK else _REACH)
    x *= np.append(1.0, units)
    if link.kind != MEAN_LINK:
        np.clip(x, -_REACH, _REACH, out=x)
    weights, working, offsets = np.zeros(size + 1), np.empty((2, len(x))), table[:, OFFSET].copy()
    if link.kind == MEAN_LINK:
        weights[0] = np.nanmean(targets - offsets)
    elif link.kind == SCALE_LINK:
        weights[0] = math.log(np.nanmean(np.abs(targets) * np.exp(-offsets)))
    forecasts, information = offsets + weights[0], np.zeros((0, 0))
    for step in range(3 if link.kind == MEAN_LINK else 7):
        checkpoint()
        if link.kind == MEAN_LINK:
            squares = np.nanmean((targets - forecasts) ** 2 * table[:, kernels.PRECISION])
            link = link._replace(factor=1 / max(squares, 1e-12 / link.factor if step else 0.0))
        elif link.kind == SCALE_LINK and step == 4:
            df, shift = fitted_df(targets, forecasts)
            link, forecasts, weights[0] = link._replace(df=df), forecasts + shift, weights[0] + shift
        kernels.responses(link, targets, forecasts, table, working)
        # Only a chance's weights change their proportions from step to step.
        if not step or link.kind == kernels.CHANCE_LINK:
            information = (weighted := x * np.sqrt(working[1])[:, None]).T @ weighted
        information *= working[1].sum() / information[0, 0]
        score = (working[0] * working[1]) @ x
        penalty = _ridge(information, score, weights)
        covariance = np.linalg.inv(information + np.diag(penalty))
        weights += covariance @ (score - penalty * weights)
        forecasts = offsets + x @ weights
    root[CENTER, 1 : size + 1], root[UNIT, 1 : size + 1], root[WEIGHTS, : size + 1] = center, units, weights
    root[DRIFT, : size + 1] = np.append(1.0, units > 0) * len(x) / information[0, 0] / memory**2
    root[COVARIANCE:, : size + 1] = (covariance + covariance.T) / 2
    return Root(link, root, limits, forecasts)
