"""The standardised regressors of a root's training rows, and their products."""

import numpy as np

from bctx_fast.forest.kernels import REGRESSORS
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints

# A centre need not be exact, so it is the mean of at most this many rows.
_CENTER_ROWS = 20_000
# A regressor whose deviation is below this share of its mean varies only by rounding.
_ROUNDING = 1e-13
# X'WX is summed over pieces of this many rows, whose weighted copy stays in the cache.
_CACHED_ROWS = 1024


class DesignMatrix:
    """X: a column of ones, then the table's first `size` regressors, standardised and clipped at `limit`.

    `centers`, `units` and `extents` have an entry for each regressor. A constant regressor has the unit 0. An extent is
    the largest absolute standardised value, before clipping.
    """

    def __init__(self, table: Floats, size: int, limit: float) -> None:
        n = len(table)
        stride = 1 + n // _CENTER_ROWS
        self.centers = table[::stride, REGRESSORS : REGRESSORS + size].mean(axis=0)
        squares, farthest = _spreads(table, self.centers)
        deviations = np.sqrt(squares / n)
        varies = deviations > _ROUNDING * np.abs(self.centers)
        self.units = varies / np.maximum(deviations, 1e-150)
        self.extents = farthest * self.units
        self._x = np.empty((n, 1 + size))
        _standardise(table, self.centers, self.units, limit, self._x)

    def gram(self, weights: Floats) -> Floats:
        """X'WX, for a weight for each row."""
        return _gram(self._x, weights)

    def gram_of(self, rows: Ints, weights: Floats) -> Floats:
        """X'WX over these rows alone."""
        return _gram(self._x[rows], weights)

    def moments(self, values: Floats) -> Floats:
        """X'v."""
        return values @ self._x

    def times(self, coefficients: Floats) -> Floats:
        """Xw."""
        return self._x @ coefficients


def _gram(x: Floats, weights: Floats) -> Floats:
    total = np.zeros((x.shape[1], x.shape[1]))
    roots = np.sqrt(weights)[:, None]
    for start in range(0, len(x), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        weighted = x[rows] * roots[rows]
        total += weighted.T @ weighted
    return total


@jit(heap=True)
def _spreads(table: Floats, centers: Floats) -> Floats:
    """Two rows: the sum of each regressor's squared deviations from its centre, and the largest absolute one."""
    out = np.zeros((2, len(centers)))
    for t in range(len(table)):
        regressors = table[t, REGRESSORS:]
        for j in range(len(centers)):
            deviation = regressors[j] - centers[j]
            out[0, j] += deviation * deviation
            out[1, j] = max(out[1, j], abs(deviation))
    return out


@jit()
def _standardise(table: Floats, centers: Floats, units: Floats, limit: float, x: Floats) -> None:
    for t in range(len(table)):
        regressors = table[t, REGRESSORS:]
        x[t, 0] = 1.0
        out = x[t, 1:]
        for j in range(len(centers)):
            out[j] = min(max((regressors[j] - centers[j]) * units[j], -limit), limit)
