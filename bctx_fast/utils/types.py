"""Array aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Symbols = NDArray[np.uint8]
# Named parameters of a family of distributions, one entry (or row) for each distribution.
Parameters = dict[str, Floats]
Bools = NDArray[np.bool_]
Seed = int | np.random.Generator | None
# What a part saves: text, numbers, arrays, other parts, and lists, tuples and dicts of them.
State = dict[str, Any]
