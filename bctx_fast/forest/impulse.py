"""The impulse response of a mean's root: how one error moves its forecasts of the rows after it."""

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.program import Companions, Program, Running, take_value, write_row
from bctx_fast.forest.kernels import root_forecast
from bctx_fast.forest.roots import Root
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats

# The response is followed for this many rows, or for half of a shorter series.
_MOST_ROWS = 128
# A root is explosive if an error grows by more than this factor, and the errors add up to more than the series' range.
_MOST_GROWTH = 3.0


def impulse_response(root: Root, program: Program, memory: Floats, data: Observed, deviation: float) -> Floats:
    """psi_1, psi_2, ...: the difference between two paths from `memory` with no errors but the first.

    That error is a whole deviation, since a regressor such as the last sign jumps at any smaller one too.
    The paths take their exog, context and times from the last rows of `data`.
    """
    n = len(data.values)
    count = min(_MOST_ROWS, n // 2)
    running = Running(program.code, Companions.of(data.part(n - count)))
    paths = np.empty((2, count))
    for path, error in zip(paths, (0.0, deviation), strict=True):
        row = np.empty(program.width)
        spare = np.empty(len(root.limits))
        _follow_root(running, memory.copy(), root.state, root.limits, error, row, spare, path)
    return (paths[1, 1:] - paths[0, 1:]) / deviation


def is_explosive(psi: Floats, deviation: float, extent: float) -> bool:
    """Whether errors of this deviation would soon take a path beyond a series' range, which is `extent` wide."""
    largest = np.abs(psi).max()
    return not (largest <= _MOST_GROWTH or deviation * np.linalg.norm(psi) <= extent)


@jit()
def _follow_root(
    program: Running, memory: Floats, root: Floats, limits: Floats, error: float, row: Floats, x: Floats, path: Floats
) -> None:
    """Write the path whose first value is its forecast plus `error`, and whose others are their forecasts."""
    for t in range(len(path)):
        write_row(program, memory, t, row)
        path[t] = root_forecast(root, row, x, limits) + (error if t == 0 else 0.0)
        take_value(program, memory, t, path[t], False)
