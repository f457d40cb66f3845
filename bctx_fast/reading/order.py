"""Dates that go backwards for a good reason."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bctx_fast.utils.runtime import warn


def finest_stretch(index: Any) -> slice | None:
    """Where years, quarters and months follow one another in one column: the rows with the shortest step."""
    steps = np.diff(index.to_numpy("M8[D]").astype(np.int64)) if index.tz is None else np.zeros(0)
    edges = [0, *(np.flatnonzero(steps < 0) + 1).tolist(), len(index)]
    if not 2 < len(edges) <= 5 or min(np.diff(edges)) < 2:
        return None
    usual = np.array([np.median(steps[start : stop - 1]) for start, stop in pairwise(edges)])
    ranked, best = np.sort(usual), int(usual.argmin())
    return slice(*edges[best : best + 2]) if ranked[0] > 0 and (ranked[1:] > 2.5 * ranked[:-1]).all() else None


def through_clock_changes(index: Any) -> Any:
    """Local times repeat an hour in the night when clocks go back. Those rows keep their order."""
    back = np.flatnonzero(index[1:] < index[:-1])
    before, after = index[back], index[back + 1]
    nightly = (before - after < pd.Timedelta(hours=1)) & (after.hour < 4) & after.month.isin([3, 4, 10, 11])
    if index.tz is not None or not (nightly & (after.day_of_week == 6)).all() or not after.normalize().is_unique:
        return index
    warn(f"Clocks go back at {before[0]}. The rows of a repeated hour keep their order, and take its last time.")
    return pd.DatetimeIndex(np.maximum.accumulate(index.to_numpy()), name=index.name)
