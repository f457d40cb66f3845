"""Keeping a series that has left its units from teaching the others.

After a change of unit, or while it explodes, a series' steps are many times those by which it was standardised, and
least squares would let it set the spread of all series. Its unrest is an EWMA of its absolute steps over its median
one. While that is high, the series is still forecast, and is not learnt from.
"""

import math

import numpy as np

from bctx_fast.features.ewma import decay_of, next_average
from bctx_fast.pooled.modelled import Marks, Modelled
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Bools, Floats, Ints

# With these, the jump that starts a change of unit passes the limit at once, and one wild value costs a few rows.
_RATE = 1 - decay_of(4)
_MOST_STEP = 64.0
_MOST_UNREST = 7.0
# An unsettled series is learnt from again only below this, so that a few small steps by chance let none of it in.
_SETTLED_UNREST = 2.5


def with_unrest(modelled: Modelled, typical_steps: Floats) -> Modelled:
    """Mark the unsettled rows, and move each series' unrest past them. One whose typical step is NaN is left alone."""
    marks = modelled.marks.copy()
    is_unsettled = np.zeros(modelled.values.shape, bool)
    _follow(modelled.values, modelled.gaps, typical_steps, marks, is_unsettled)
    return modelled._replace(is_unsettled=is_unsettled, marks=marks)


@jit()
def _follow(values: Floats, gaps: Ints, typical_steps: Floats, marks: Marks, is_unsettled: Bools) -> None:
    """unrest += rate * (min(|step| / (typical step * sqrt(1 + gap)), most) - unrest). Tables are by date and series."""
    for date in range(values.shape[0]):
        for series in range(values.shape[1]):
            value = values[date, series]
            if math.isnan(value):
                continue
            step = abs(value - marks.last_value[series]) / (typical_steps[series] * math.sqrt(1 + gaps[date, series]))
            if not math.isnan(step):
                marks.unrest[series] = next_average(marks.unrest[series], min(step, _MOST_STEP), _RATE)
            marks.last_value[series] = value
            limit = _SETTLED_UNREST if marks.is_unsettled[series] else _MOST_UNREST
            marks.is_unsettled[series] = marks.unrest[series] > limit
            is_unsettled[date, series] = marks.is_unsettled[series]
