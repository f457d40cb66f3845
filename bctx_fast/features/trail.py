"""The rows since a series' lags were last all observed, which a forecast after missing values reads again."""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.cursor import Cursor
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats

# Columns of `Cursor.trail`. Its first `order` rows are only the lags of the others.
_VALUE, _MISSING, _EXOG = range(3)
# Where gaps come so often that the lags are never all observed, a forecast goes back this many observed values for
# each lag. That bounds its cost, and earlier errors hardly matter by then.
_OBSERVED_PER_LAG = 8


class Trail(NamedTuple):
    """The cursor's trail, and then some new rows."""

    # The modelled values, after the `order` that come before them.
    window: Floats
    missing: Bools
    # Shape (rows, columns).
    exog: Floats
    # The position of the first new row.
    first: int
    # How many past values a row depends on: the order, and one more for differences.
    lags: int

    @classmethod
    def of(cls, cursor: Cursor, data: Observed, differenced: bool) -> "Trail":
        """For a cursor whose memory is the series' lags."""
        n = len(data.values)
        order = len(cursor.memory)
        values = np.diff(data.values, prepend=cursor.previous) if differenced else data.values
        missing = np.zeros(n, bool) if data.imputed_variance is None else data.imputed_variance > 0
        exog = np.zeros((n, 0)) if data.exog is None else data.exog
        past = cursor.trail
        if past is None:
            past = np.zeros((order, _EXOG + exog.shape[1]))
            past[:, _VALUE] = cursor.memory
        return cls(
            window=np.concatenate((past[:, _VALUE], values)),
            missing=np.concatenate((past[order:, _MISSING] > 0, missing)),
            exog=np.ascontiguousarray(np.concatenate((past[order:, _EXOG:], exog))),
            first=len(past) - order,
            lags=order + differenced,
        )

    def kept(self) -> Floats | None:
        """The trail of the cursor after these rows. None if the next row's lags are all observed."""
        n = len(self.missing)
        order = len(self.window) - n
        start = filter_start(self.missing, n, self.lags)
        if not self.missing[start:].any():
            return None
        table = np.zeros((order + n - start, _EXOG + self.exog.shape[1]))
        table[:, _VALUE] = self.window[start:]
        table[order:, _MISSING] = self.missing[start:]
        table[order:, _EXOG:] = self.exog[start:]
        return table


def is_valid_trail(cursor: Cursor) -> bool:
    """Whether a loaded cursor's trail is a table with a row after its lags, if it has one."""
    trail = cursor.trail
    return trail is None or (trail.ndim == 2 and len(trail) > len(cursor.memory) and trail.shape[1] >= _EXOG)


@jit(scalar=True)
def filter_start(missing: Bools, row: int, lags: int) -> int:
    """The latest row up to this one whose lags were all observed, unless that is too far back."""
    observed = 0
    observed_run = 0
    for t in range(row - 1, -1, -1):
        observed += not missing[t]
        observed_run = 0 if missing[t] else observed_run + 1
        if observed_run == lags:
            return t + lags
        if observed == _OBSERVED_PER_LAG * lags:
            return t
    return 0
