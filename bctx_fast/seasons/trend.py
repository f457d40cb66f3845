"""The trend that the components show, from a member's smoothed levels."""

import numpy as np

from bctx_fast.utils.types import Floats


def centred_level(levels: Floats, rate: float, growth: float) -> Floats:
    """Exponentially smoothed levels, each moved back to the mean of the times that it averages.

    The level after row t trails by (1 - rate) / rate * (1 - (1 - rate)^t) rows. Past the last of those mean times, the
    trend goes on by `growth` a row.
    """
    rows = np.arange(len(levels))
    times = rows - (1 - rate) / rate * (1 - (1 - rate) ** rows)
    return np.interp(rows, times, levels) + growth * (rows - times[-1]).clip(0)
