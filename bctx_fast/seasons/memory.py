"""What a series remembers of its surprises, shifts and gaps: the entries of one array, which its cursor holds.

All are on the seasonal family's scale, but for the offsets.
"""

import numpy as np

from bctx_fast.utils.types import Floats

# An EWMA of the squared residuals, each clipped at the gate; and the largest ordinary residual, slowly forgotten.
USUAL_VARIANCE = 0
LARGEST = 1
# What recent surprises add to the next forecast's variance.
EXTRA_VARIANCE = 2
# How many surprises in a row have been held, and the residual of the last.
HELD_COUNT = 3
HELD_RESIDUAL = 4
# The number of rows since a value was last used.
ROWS_UNSEEN = 5
# What the last shift added to the level.
LAST_SHIFT = 6
# In the series' units: the sum of the shifts since training, and the last of them.
OFFSET = 7
LAST_OFFSET = 8
# The factor on the seasonal indices and its variance, and both as they were before the last shift.
AMPLITUDE = 9
AMPLITUDE_VARIANCE = 10
FORMER_AMPLITUDE = 11
FORMER_AMPLITUDE_VARIANCE = 12
# The index and the value of the last row that was followed, and the number of rows since.
LAST_INDEX = 13
LAST_VALUE = 14
ROWS_SINCE = 15
_SIZE = 16


def first_memory() -> Floats:
    """That of a series with no past."""
    memory = np.zeros(_SIZE)
    memory[AMPLITUDE] = memory[FORMER_AMPLITUDE] = 1.0
    return memory
