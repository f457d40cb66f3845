"""The centre and scale that free the default prior of units."""

import math
from dataclasses import replace

import numpy as np

from bctx_fast.bases.ar.priors import DEFAULT_PRIOR, KnownVariance, Prior
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import by_blocks

# A longer series is read once, on several threads, and not twice.
_LONG = 100_000
# Its sums are taken about the mean of roughly this many evenly spaced values.
_SAMPLE = 509
# An exact AR(1), such as a straight line, leaves no residual. Its variance is this share of its mean squared move.
_LEAST_VARIANCE_SHARE = 1e-12


def resolve_prior(prior: Prior | None, y: Floats, exog: Floats | None, intercept: bool) -> Prior:
    """The prior with every figure that it takes from the training data filled in."""
    prior = prior or DEFAULT_PRIOR
    if isinstance(prior, KnownVariance) or (prior.center is not None and prior.scale is not None):
        return prior
    center, scale = center_and_scale(y, intercept) if len(y) <= _LONG else _of_long_series(y, intercept)
    if prior.scale is None and exog is not None:
        exog_center, exog_scale = _of_exog(exog, intercept)
        prior = replace(prior, exog_center=prior.exog_center or exog_center, exog_scale=prior.exog_scale or exog_scale)
    if prior.center is not None:
        center = prior.center
    return replace(prior, center=center, scale=prior.scale or scale)


def _of_exog(exog: Floats, intercept: bool) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each column's mean (0 without an intercept), and its root mean square about that."""
    centers = exog.mean(axis=0) if intercept else np.zeros(exog.shape[1])
    spreads = np.sqrt(np.mean((exog - centers) ** 2, axis=0))
    # A constant column has no spread but the rounding of its mean.
    is_constant = exog.min(axis=0) == exog.max(axis=0)
    spreads = np.where(is_constant, np.abs(exog[0]), spreads)
    return tuple(centers), tuple(np.where(spreads > 0, spreads, 1.0))


def _of_long_series(y: Floats, intercept: bool) -> tuple[float, float]:
    """`center_and_scale` in one pass, about the mean of a sample, which is near enough to lose no digits."""
    pairs = len(y) - 1
    sample_mean = 0.0
    drift = 0.0
    if intercept:
        sample_mean = float(y[:: pairs // _SAMPLE].mean())
        drift = (y[-1] - y[0]) / pairs
    blocks = by_blocks(lambda rows: _sums(y[rows.start : rows.stop + 1], sample_mean, drift), pairs)
    total, levels, cross, moves = np.sum(blocks, axis=0).tolist()
    center = sample_mean + (total + (y[-1] - sample_mean)) / len(y) if intercept else 0.0
    return float(center), _deviation(total, levels, cross, moves, drift, pairs, intercept)


@jit(reorder=True)
def _sums(y: Floats, center: float, drift: float) -> tuple[float, float, float, float]:
    """The sums of x, x^2, x d and d^2, for levels x = y[t] - center and moves d = y[t + 1] - y[t] - drift."""
    total = levels = cross = moves = 0.0
    later = y[1:]
    for t in range(len(later)):
        level = _apart(y[t], center)
        move = _apart(_apart(later[t], y[t]), drift)
        total += level
        levels += level * level
        cross += level * move
        moves += move * move
    return total, levels, cross, moves


@jit(inline=True)
def _apart(a: float, b: float) -> float:
    """A subtraction that the compiler may not reorder, as it would cancel on prices near 1e9."""
    return a - b


@jit()
def center_and_scale(y: Floats, intercept: bool) -> tuple[float, float]:
    """The mean (0 without an intercept), and the residual deviation of a least-squares AR(1).

    Regressing the moves on the level gives the same residuals, without cancellation near a unit root.
    """
    pairs = len(y) - 1
    center = drift = 0.0
    if intercept:
        drift = (y[-1] - y[0]) / pairs
        above_first, _, _, _ = _sums(y, y[0], 0.0)
        center = y[0] + (above_first + (y[-1] - y[0])) / len(y)
    total, levels, cross, moves = _sums(y, center, drift)
    return center, _deviation(total, levels, cross, moves, drift, pairs, intercept)


@jit(inline=True)
def _deviation(
    total: float, levels: float, cross: float, moves: float, drift: float, pairs: int, intercept: bool
) -> float:
    """The residual deviation of moves regressed on levels, from `_sums`. It is 1 for a constant series."""
    if intercept:
        levels -= total * total / pairs
    squared_residuals = moves - cross * cross / levels if levels > 0 else moves
    floor = _LEAST_VARIANCE_SHARE * (moves + pairs * drift * drift)
    return math.sqrt(max(squared_residuals, floor) / pairs) or 1.0
