"""The centre and scale that free the default prior of units."""

import math
from dataclasses import replace

import numpy as np

from bctx_fast.bases.ar.priors import DEFAULT_PRIOR, KnownVariance, Prior
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import by_blocks

_LONG = 100_000


def resolve_prior(prior: Prior | None, y: Floats, exog: Floats | None, intercept: bool) -> Prior:
    """The prior with every figure that it takes from the training data filled in."""
    prior = prior or DEFAULT_PRIOR
    if isinstance(prior, KnownVariance) or (prior.center is not None and prior.scale is not None):
        return prior
    center, scale = center_and_scale(y, intercept) if len(y) <= _LONG else _of_long_series(y, intercept)
    if prior.scale is None and exog is not None:
        centers = exog.mean(axis=0) if intercept else np.zeros(exog.shape[1])
        # A constant column has no spread but the rounding of its mean.
        constant = exog.min(axis=0) == exog.max(axis=0)
        spreads = np.where(constant, np.abs(exog[0]), np.sqrt(np.mean((exog - centers) ** 2, axis=0)))
        prior = replace(
            prior,
            exog_center=prior.exog_center or tuple(centers),
            exog_scale=prior.exog_scale or tuple(np.where(spreads > 0, spreads, 1.0)),
        )
    return replace(prior, center=center if prior.center is None else prior.center, scale=prior.scale or scale)


def _of_long_series(y: Floats, intercept: bool) -> tuple[float, float]:
    """`center_and_scale` in one pass, about the mean of a sample, which is near enough to lose no digits."""
    pairs = len(y) - 1
    near, drift = (float(y[:: pairs // 509].mean()), (y[-1] - y[0]) / pairs) if intercept else (0.0, 0.0)
    sums = np.sum(by_blocks(lambda rows: _sums(y[rows.start : rows.stop + 1], near, drift), pairs), axis=0)
    center = near + (sums[0] + (y[-1] - near)) / len(y) if intercept else 0.0
    return float(center), _deviation(*sums.tolist(), drift, pairs, intercept)


@jit(reorder=True)
def _sums(y: Floats, center: float, drift: float) -> tuple[float, float, float, float]:
    total = levels = cross = moves = 0.0
    later = y[1:]
    for t in range(len(later)):
        level, move = _apart(y[t], center), _apart(_apart(later[t], y[t]), drift)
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
        center = y[0] + (_sums(y, y[0], 0.0)[0] + (y[-1] - y[0])) / len(y)
    total, levels, cross, moves = _sums(y, center, drift)
    return center, _deviation(total, levels, cross, moves, drift, pairs, intercept)


@jit(inline=True)
def _deviation(
    total: float, levels: float, cross: float, moves: float, drift: float, pairs: int, intercept: bool
) -> float:
    if intercept:
        levels -= total * total / pairs
    misfit = moves - cross * cross / levels if levels > 0 else moves
    # An exact AR(1), such as a straight line, leaves no residual: stay a millionth of a move above 0.
    return math.sqrt(max(misfit, 1e-12 * (moves + pairs * drift * drift)) / pairs) or 1.0
