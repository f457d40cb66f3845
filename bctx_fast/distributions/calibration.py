"""Correcting a forecast by the probability transforms of earlier ones."""

from typing import Any

import numpy as np

from bctx_fast.utils.types import Floats

WINDOW = 1000
# So few transforms say less than the model does: the correction counts as much as the model at this many.
_FEW = 25
_TAIL_POINTS = 12


def corrected_levels(ranked: Floats, q: Any) -> Any:
    """The model's own level that has had a share q of the outcomes below it. `ranked` is the sorted transforms."""
    n = len(ranked)
    found = np.interp(np.multiply(q, n + 1), np.arange(n + 2), np.concatenate(([0.0], ranked, [1.0])))
    return np.clip((n * found + _FEW * np.asarray(q)) / (n + _FEW), 1e-12, 1 - 1e-12)


def corrected_transform(ranked: Floats, pit: float) -> float:
    """The inverse of `corrected_levels`."""
    levels = np.arange(len(ranked) + 2) / (len(ranked) + 1)
    return float(
        np.interp(
            pit, (len(ranked) * np.concatenate(([0.0], ranked, [1.0])) + _FEW * levels) / (len(ranked) + _FEW), levels
        )
    )


def tail_levels(q: float) -> tuple[Floats, Floats]:
    """Levels below q, and the weights that make the mean of the tail from their quantiles."""
    edges = np.linspace(0, 1, _TAIL_POINTS + 1) ** 1.5
    levels = (edges[1:] + edges[:-1]) / 2
    # A tail's quantiles run away toward 0, so the first slice's mean lies nearer there than its middle.
    levels[0] = 0.3 * edges[1]
    return q * levels, np.diff(edges)


def corrected_scores(ranked: Floats, scores: Floats) -> Floats:
    """Normal scores whose levels are corrected."""
    from scipy.special import ndtr, ndtri

    grid = np.linspace(-6, 6, 1201)
    return np.interp(scores, grid, ndtri(corrected_levels(ranked, ndtr(grid))))
