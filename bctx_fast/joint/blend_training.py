"""Estimating the blend's weights and degrees of freedom, by the likelihood of its one-step forecasts."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.joint.blend import SCORE_CLIP, Blend, MarketState, Weights, market_scores, market_states
from bctx_fast.joint.correlation import positive_definite, with_unit_diagonal
from bctx_fast.joint.likelihood import DF_GRID, log_likelihood, sampled_series
from bctx_fast.joint.moments import FactorMoments, PairMoments, blended, principal_components
from bctx_fast.joint.scenarios import t_of_normal
from bctx_fast.utils.runtime import checkpoint
from bctx_fast.utils.types import Floats, Ints

# Up to this many series, every pair has a correlation of its own. More share a few factors.
MOST_PAIRED_SERIES = 100
# The likelihood is that of the last dates, at most this many, and never of the first third.
_SCORED_DATES = 2000
# Those dates are in at most this many blocks, and each block is forecast by the blend at its start.
_BLOCKS = 200
# Of each block, at most this many dates are scored.
_DATES_PER_BLOCK = 4
# With fewer dates or series than this, the defaults stand.
_FEWEST_DATES = 60
_FEWEST_SERIES = 2
_DEFAULT_DF = 20.0
# The standard deviations of the normal priors of the weights, and of the log of the df.
_PRIOR_DEVIATIONS = np.array(Weights(fast=0.15, shrinkage=0.15, clustering=0.2, leverage=0.4))
_LOG_DF_DEVIATION = 1.0
_BOUNDS = ((0.0, 1.0), (0.0, 0.9), (0.0, 0.8), (-1.5, 1.5))
_MOST_ITERATIONS = 6
# A series with no scores has the loading 0, up to this, and is taken to move with the market.
_ROUNDING = 1e-9


def trained_blend(scores: Floats, df: float | None) -> Blend:
    """The blend after these normal scores, by date and series. Its df are estimated unless they are given."""
    clipped = np.clip(scores, -SCORE_CLIP, SCORE_CLIP)
    signs = np.where(principal_components(clipped, 1)[:, 0] < -_ROUNDING, -1.0, 1.0)
    market = market_scores(clipped, signs)
    mean_square = float(np.nanmean(market**2)) if not np.isnan(market).all() else 1.0
    start = MarketState(mean_square, mean_square, 0.0)

    weights = Weights()
    series = sampled_series(scores)
    if len(scores) >= _FEWEST_DATES and len(series) >= _FEWEST_SERIES:
        sample = _sample(scores[:, series], signs[series], market_states(start, market))
        df = df or _best_df(sample)
        weights = _best_weights(sample, df)
    is_large = np.count_nonzero(~np.isnan(scores).all(axis=0)) > MOST_PAIRED_SERIES
    moments = FactorMoments.for_panel(clipped) if is_large else PairMoments.empty()
    return Blend(df or _DEFAULT_DF, weights, signs, moments, start).after(scores)


class _Sample(NamedTuple):
    """Some dates of some series, with what was known before each."""

    # The slow and fast estimates at the start of each block, and their counts: shape (2, blocks, series, series).
    estimates: Floats
    counts: Floats
    signs: Floats
    # For each date: its block, the market's state, and the normal scores.
    blocks: Ints
    market: MarketState
    scores: Floats

    def matrices(self, weights: Weights) -> Floats:
        """The correlation that these weights forecast for each date."""
        blends = positive_definite(blended(self.estimates, self.counts, self.signs, weights.fast, weights.shrinkage))
        with_market = blends @ self.signs
        loadings = with_market / np.sqrt(with_market @ self.signs)[:, None]
        market_parts = loadings[:, :, None] * loadings[:, None, :]
        extra_gains = self.market.gain(weights)[:, None, None] - 1
        return with_unit_diagonal(blends[self.blocks] + extra_gains * market_parts[self.blocks])


def _sample(scores: Floats, signs: Floats, market: list[MarketState]) -> _Sample:
    first = max(len(scores) // 3, len(scores) - _SCORED_DATES)
    length = math.ceil((len(scores) - first) / _BLOCKS)
    starts = range(first, len(scores), length)
    clipped = np.clip(scores, -SCORE_CLIP, SCORE_CLIP)
    moments = [PairMoments.empty().after(clipped[:first])]
    for start in starts[:-1]:
        moments.append(moments[-1].after(clipped[start : start + length]))
    blocks, places = np.divmod(np.arange(len(scores) - first), length)
    is_scored = places < _DATES_PER_BLOCK
    dates = first + np.flatnonzero(is_scored)
    return _Sample(
        estimates=np.stack([each.estimates() for each in moments], axis=1),
        counts=np.stack([each.counts for each in moments], axis=1),
        signs=signs,
        blocks=blocks[is_scored],
        market=MarketState(*np.array(market)[dates].T),
        scores=scores[dates],
    )


def _best_df(sample: _Sample) -> float:
    """The posterior mode on the grid, under the default weights."""
    matrices = sample.matrices(Weights())

    def log_posterior(df: float) -> float:
        log_prior = -((np.log(df / _DEFAULT_DF) / _LOG_DF_DEVIATION) ** 2) / 2
        return log_prior + log_likelihood(matrices, t_of_normal(sample.scores, df), df)

    return max(DF_GRID, key=log_posterior)


def _best_weights(sample: _Sample, df: float) -> Weights:
    """The posterior mode, to two decimals. The search is in units of the prior's deviations."""
    from scipy.optimize import minimize

    scores = t_of_normal(sample.scores, df)
    centre = np.array(Weights())

    def loss(point: Floats) -> float:
        checkpoint()
        weights = Weights(*(centre + _PRIOR_DEVIATIONS * point))
        return (float(point @ point) / 2 - log_likelihood(sample.matrices(weights), scores, df)) / len(sample.signs)

    bounds = (np.array(_BOUNDS) - centre[:, None]) / _PRIOR_DEVIATIONS[:, None]
    options = {"maxiter": _MOST_ITERATIONS, "eps": 1e-4, "ftol": 1e-5}
    best = minimize(loss, np.zeros(len(centre)), method="L-BFGS-B", bounds=bounds, options=options)
    return Weights(*np.round(centre + _PRIOR_DEVIATIONS * best.x, 2).tolist())
