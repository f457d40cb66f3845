"""Recalibrating a forecast by the PIT values of earlier forecasts.

The PIT value (probability integral transform) of an outcome y is F(y), where F is its forecast's distribution function.
PIT values of calibrated forecasts are uniform. With G the empirical quantile function of n of them, the recalibrated
quantile at level q is the model's own at the level

    (n G(q) + k q) / (n + k)

which is G(q) shrunk toward q by a prior worth k values. Throughout, `ranked` is the PIT values in ascending order.
"""

from typing import Any

import numpy as np

from bctx_fast.utils.types import Floats

# How many of the latest PIT values are used.
WINDOW = 1000
# k above. A few PIT values say less than the model does; this many count as much as it.
_PRIOR_COUNT = 25
# Levels stay this far inside (0, 1), so that quantiles are finite.
_LEVEL_MARGIN = 1e-12
# A tail's mean is a sum over this many slices, whose edges are powers that crowd them toward 0.
_TAIL_SLICES = 12
_TAIL_CROWDING = 1.5
# Quantiles diverge toward level 0, so the first slice's mean lies at this share of its width, and not at its middle.
_FIRST_SLICE_SHARE = 0.3
# Normal scores are corrected on this grid, and interpolated between its points.
_SCORE_GRID = np.linspace(-6, 6, 1201)


def corrected_levels(ranked: Floats, q: float | Floats) -> Any:
    """The model's own level that has had a share q of the outcomes below it. It has the shape of q."""
    n = len(ranked)
    empirical = np.interp(np.multiply(q, n + 1), np.arange(n + 2), _with_ends(ranked))
    return np.clip(_shrunk(empirical, np.asarray(q), n), _LEVEL_MARGIN, 1 - _LEVEL_MARGIN)


def corrected_pit(ranked: Floats, pit: float) -> float:
    """The PIT value under the recalibrated forecast, from that under the model's. It inverts `corrected_levels`."""
    n = len(ranked)
    levels = np.arange(n + 2) / (n + 1)
    return float(np.interp(pit, _shrunk(_with_ends(ranked), levels, n), levels))


def corrected_scores(ranked: Floats, scores: Floats) -> Floats:
    """Recalibrate standard normal scores: z becomes the normal quantile at the corrected level of Phi(z)."""
    from scipy.special import ndtr, ndtri

    corrected_grid = ndtri(corrected_levels(ranked, ndtr(_SCORE_GRID)))
    return np.interp(scores, _SCORE_GRID, corrected_grid)


def tail_levels(q: float) -> tuple[Floats, Floats]:
    """Levels below q and their weights, such that the tail's mean is about sum(weights * quantile(levels))."""
    edges = np.linspace(0, 1, _TAIL_SLICES + 1) ** _TAIL_CROWDING
    levels = (edges[1:] + edges[:-1]) / 2
    levels[0] = _FIRST_SLICE_SHARE * edges[1]
    return q * levels, np.diff(edges)


def _with_ends(ranked: Floats) -> Floats:
    """G at the levels i / (n + 1), for i from 0 to n + 1."""
    return np.concatenate(([0.0], ranked, [1.0]))


def _shrunk(empirical: Floats, nominal: Floats, n: int) -> Floats:
    return (n * empirical + _PRIOR_COUNT * nominal) / (n + _PRIOR_COUNT)
