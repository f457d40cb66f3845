"""Fitting a booster's linear root to a table."""

from typing import NamedTuple

import numpy as np

from bctx_fast.forest import kernels
from bctx_fast.forest.design_matrix import DesignMatrix
from bctx_fast.forest.kernels import CENTER, COVARIANCE, DRIFT, OFFSET, PRECISION, REGRESSORS, UNIT, WEIGHTS
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.nodes import RESPONSE, SEEN, WEIGHT
from bctx_fast.utils import simd
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats

# The ridge penalties that are tried, as shares of the rows' total information.
_RIDGES = 2.0 ** np.arange(-6, 24) / 1e4
# The constant's penalty, likewise. It only keeps the matrix invertible.
_CONSTANT_RIDGE = 1e-9
# That penalty moves the constant by at most this many deviations, or it would bias a series far above its noise.
_MOST_CONSTANT_BIAS = 0.002
# While responses are clipped, scoring takes up to this many more steps,
_MOST_EXTRA_STEPS = 8
# until no forecast moves by this many deviations.
_LEAST_CHANGE = 0.5
# A step overshoots a row if it moves its log this much further than the row's own ratio asks.
_OVERSHOOT = 1.0
# In this unit, any move of a regressor is nothing.
_FROZEN_UNIT = 1e-150


class Root(NamedTuple):
    """A fitted root. Its likelihood has the fitted nuisance parameters."""

    likelihood: Likelihood
    # The rows CENTER to COVARIANCE, with a column for the constant and for each regressor, and padding.
    state: Floats
    # Where each standardised regressor is clipped.
    limits: Floats
    # For each training row, with its offset.
    forecasts: Floats
    # The largest absolute value of each standardised regressor.
    extents: Floats

    def freeze(self, regressor: int) -> None:
        """If this regressor was constant in training, keep it from ever counting. Only a unit of 0 can be woken."""
        if self.state[UNIT, 1 + regressor] == 0:
            self.state[UNIT, 1 + regressor] = _FROZEN_UNIT

    def line(self) -> tuple[float, Floats]:
        """The intercept, and the slopes on the raw regressors."""
        regressors = slice(1, len(self.limits))
        slopes = self.state[WEIGHTS, regressors] * self.state[UNIT, regressors]
        return self.state[WEIGHTS, 0] - slopes @ self.state[CENTER, regressors], slopes


def _ridge(information: Floats, score: Floats, weights: Floats, least: float) -> Floats:
    """The penalty of each weight that has the greatest evidence, for a quadratic likelihood about `weights`.

    The constant is free, and is profiled out. With the eigenvalues d of the information that remains, and the
    projections b of X'Wz on its eigenvectors, twice the log evidence of a penalty k is

        sum(b^2 / (d + k) - log(1 + d / k))
    """
    total = information[0, 0]
    means = information[0, 1:] / total
    eigenvalues, eigenvectors = np.linalg.eigh(information[1:, 1:] - np.outer(means, information[0, 1:]))
    eigenvalues = np.maximum(eigenvalues, 0.0)
    moments = score + information @ weights
    projections = eigenvectors.T @ (moments[1:] - means * moments[0])
    ridges = np.maximum(_RIDGES, least)[:, None] * total
    evidence = (projections**2 / (eigenvalues + ridges) - np.log1p(eigenvalues / ridges)).sum(axis=1)
    penalties = np.full(len(weights), ridges[evidence.argmax(), 0])
    penalties[0] = _CONSTANT_RIDGE * total
    return penalties


def _without_overshoot(move: Floats, slope: Floats, curvature: Floats, design: DesignMatrix, working: Floats) -> Floats:
    """The scoring step `move`, which is curvature^-1 slope, taken again if it overshoots some rows.

    A row that decides a weight alone, as one of a rare event does, moves its log by its response r, where log(1 + r)
    would fit it. Later steps come back by only about 1 each. Such a row gets r / log(1 + r) times its information,
    which shortens the step and leaves the optimum where it is.
    """
    changes = design.times(move)
    rows = np.flatnonzero(np.abs(changes) > _OVERSHOOT)
    responses = working[RESPONSE, rows]
    is_overshot = changes[rows] * np.sign(responses) > np.log1p(np.abs(responses)) + _OVERSHOOT
    if not is_overshot.any():
        return move
    rows = rows[is_overshot]
    sizes = np.abs(responses[is_overshot])
    extra = working[WEIGHT, rows] * (sizes / np.log1p(sizes) - 1)
    return np.linalg.solve(curvature + design.gram_of(rows, extra), slope)  # type: ignore[return-value]


def _shrinkage(penalties: Floats, weights: Floats, total_information: float, rows: int) -> Floats:
    """Kw, which draws the weights towards 0, with the constant's entry capped."""
    deviation = np.sqrt(rows / total_information)
    cap = _MOST_CONSTANT_BIAS * deviation * total_information
    shrinkage = penalties * weights
    shrinkage[0] = np.clip(shrinkage[0], -cap, cap)
    return shrinkage


def fit_root(
    likelihood: Likelihood, table: Floats, size: int, targets: Floats, memory: float, least_ridge: float = 0.0
) -> Root:
    """A ridge regression on the table's first `size` regressors, by Fisher scoring. A target of NaN is left out.

    With the information W of the rows, their working responses r, and the penalties K, each step is

        w += (X'WX + K)^-1 (X'Wr - Kw)

    In X'WX a row whose response was clipped has a lower weight, as in iteratively reweighted least squares. Otherwise
    the large effect of a rare event would be approached by only one clipped response a step.

    The weights are given a drift, so that later rows halve the weight of these after about `memory` rows.
    The penalty is at least `least_ridge` times the rows' total information.
    """
    design = DesignMatrix(table, size, likelihood.regressor_limit)
    # The columns that a likelihood reads, packed so that a pass over them is short.
    row_starts = table[:, :REGRESSORS].copy()
    offsets = row_starts[:, OFFSET].copy()
    weights = np.zeros(size + 1)
    weights[0] = likelihood.intercept(targets, offsets)
    forecasts = offsets + weights[0]
    working = np.empty((SEEN + 1, len(table)))
    for step in range(likelihood.scoring_steps + _MOST_EXTRA_STEPS):
        checkpoint()
        likelihood, shift = likelihood.refit(step, targets, forecasts, row_starts[:, PRECISION])
        forecasts += shift
        weights[0] += shift
        kernels.responses(likelihood.address, likelihood.nuisance, targets, forecasts, row_starts, working)
        if step == 0 or likelihood.information_varies:
            whole = design.gram(working[WEIGHT])
        whole *= working[WEIGHT].sum() / whole[0, 0]
        information = whole
        kept = likelihood.step_weights(targets, forecasts, working[RESPONSE])
        if kept is not None:
            clipped = np.flatnonzero(kept < 1)
            information = whole - design.gram_of(clipped, working[WEIGHT, clipped] * (1 - kept[clipped]))
        score = design.moments(working[RESPONSE] * working[WEIGHT])
        penalties = _ridge(information, score, weights, least_ridge)
        covariance = np.linalg.inv(information + np.diag(penalties))
        slope = score - _shrinkage(penalties, weights, information[0, 0], len(table))
        move = covariance @ slope
        if likelihood.responses_are_ratios:
            move = _without_overshoot(move, slope, information + np.diag(penalties), design, working)
        weights += move
        change = offsets + design.times(weights) - forecasts
        forecasts += change
        has_converged = np.max(change**2 * working[WEIGHT]) < _LEAST_CHANGE**2
        if step + 1 >= likelihood.scoring_steps and (kept is None or has_converged):
            break

    state = np.zeros((COVARIANCE + size + 1, simd.padded(size + 1)))
    used = state[:, : size + 1]
    used[CENTER, 1:] = design.centers
    used[UNIT, 1:] = design.units
    used[WEIGHTS] = weights
    used[DRIFT] = np.append(1.0, design.units > 0) * len(table) / information[0, 0] / memory**2
    used[COVARIANCE:] = (covariance + covariance.T) / 2
    return Root(likelihood, state, np.full(size + 1, likelihood.regressor_limit), forecasts, design.extents)
