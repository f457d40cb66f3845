"""The thresholds that a search chooses from."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data.series import as_floats
from bctx_fast.features.quantizers import Quantiles
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, Ints

# Thresholds to choose from, their quantiles, or a number of percentiles.
Grid = int | ArrayLike | Quantiles | None

# Every fifth percentile from 10 to 90.
_DEFAULT_POINTS = 17
# Changes of a price by one tick differ through rounding. Values are the same if they are closer than this share of the
# spread of the distinct ones.
_ROUNDING = 1e-7


def grid_levels(grid: Grid) -> Floats | None:
    """The quantile of each point of a grid, or None if it gives the thresholds themselves."""
    if isinstance(grid, Quantiles):
        return np.array(grid.levels)
    return _percentiles(grid) if _is_count(grid) else None


def grid_levels_in(grid: Grid, signal: Floats) -> Floats | None:
    """As `grid_levels`, but on ticks they are the quantiles of the midpoints that `grid_values` gives."""
    splits = _splits_of_ticks(np.sort(signal), grid) if _is_count(grid) else None
    return grid_levels(grid) if splits is None else (splits - 0.5) / (len(signal) - 1)


def grid_values(grid: Grid, signal: Floats) -> Floats:
    """The distinct thresholds to choose from, in increasing order."""
    if not _is_count(grid) and not isinstance(grid, Quantiles):
        values = np.atleast_1d(as_floats(grid, "grid"))
        if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
            raise InputError("grid must be finite thresholds, a number of points, or Quantiles.")
        return np.unique(values)

    # One sort is quicker than a partition at each of many levels.
    ordered = np.sort(signal)
    if isinstance(grid, Quantiles):
        return np.unique(np.quantile(ordered, np.array(grid.levels)))
    levels = _percentiles(grid)
    splits = _splits_of_ticks(ordered, grid)
    if splits is not None:
        warn(
            f"Most of the {len(levels):,} percentiles coincide, as on ticks, so the search tries "
            f"{_thresholds(len(splits))} midway between distinct values."
        )
        return (ordered[splits - 1] + ordered[splits]) / 2
    values = np.unique(np.quantile(ordered, levels))
    if grid is not None and len(values) < len(levels):
        warn(f"Some of the {len(levels):,} percentiles coincide, so the search tries {_thresholds(len(values))}.")
    return values


def _thresholds(count: int) -> str:
    return "1 threshold" if count == 1 else f"{count:,} thresholds"


def _is_count(grid: Grid) -> bool:
    return grid is None or isinstance(grid, numbers.Integral)


def _percentiles(grid: Grid) -> Floats:
    points = _DEFAULT_POINTS if grid is None else grid
    count = checks.whole("grid, as a number of points,", points, 1, checks.MAX_CANDIDATES)
    return np.linspace(10, 90, count) / 100 if count > 1 else np.array([0.5])


def _splits_of_ticks(ordered: Floats, grid: Grid) -> Ints | None:
    """Where to split sorted values if most of their percentiles coincide, as the number of values below each split.

    There is a split between each pair of distinct neighbours, but no more splits than points. None if the percentiles
    serve, or if all the values are equal. Those of the default grid serve unless they all coincide.
    """
    levels = _percentiles(grid)
    steps = np.diff(ordered)
    distinct = ordered[np.append(True, steps > 0)]
    # Wild values must not set the scale, and nor must the rounded copies of the commonest value.
    outermost = len(distinct) // 10
    tolerance = _ROUNDING * (distinct[-1 - outermost] - distinct[outermost])
    distinct_percentiles = 1 + np.count_nonzero(np.diff(np.quantile(ordered, levels)) > tolerance)
    splits = 1 + np.flatnonzero(steps > tolerance)
    too_few = 1 if grid is None else len(levels) // 2
    if distinct_percentiles > too_few or not len(splits):
        return None
    if len(splits) <= len(levels):
        return splits
    counts = np.diff(splits, prepend=0, append=len(ordered))
    return splits[_spread_by_weight(counts[:-1] + counts[1:], len(levels))]


def _spread_by_weight(weights: Ints, count: int) -> Ints:
    """`count` places among more than that, in increasing order.

    Each weight that is due a whole place gets one, so the splits beside the commonest values are all chosen. The other
    places are evenly spaced in the running sum of the other weights.
    """
    heaviest_first = np.argsort(-weights, kind="stable")
    ordered = weights[heaviest_first]
    # Entry k is the spacing if the k heaviest are set aside, and the others share the remaining places.
    spacings = ordered[::-1].cumsum()[::-1][:count] / np.arange(count, 0, -1)
    heavy = int(np.argmax(ordered[:count] < spacings))
    light = np.sort(heaviest_first[heavy:])
    spaced = np.searchsorted(weights[light].cumsum(), (np.arange(count - heavy) + 0.5) * spacings[heavy])
    return np.union1d(heaviest_first[:heavy], light[spaced])
