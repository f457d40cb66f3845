"""Simulated paths, and a store that fills with them batch by batch."""

from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import Family
from bctx_fast.utils.types import Floats, Parameters

# A simulated value stops here, so that an explosive path stays finite and so does its square.
CEILING = 1e100
# No family has a parameter of this name.
CHANCES = "mean chances"
# Conditional distributions are kept for this many values. With more, the draws themselves are precise enough.
_MOST_CONDITIONALS = 1 << 23


class Paths(NamedTuple):
    """Values by step and path, and the distribution that each was drawn from. A constant parameter has one entry.

    Probabilities of symbols come under the name CHANCES, averaged over the paths.
    """

    samples: Floats
    parameters: Parameters


class PathStore:
    def __init__(self, horizon: int, paths: int) -> None:
        self._shape, self._filled, self._kept = (horizon, paths), 0, min(paths, max(_MOST_CONDITIONALS // horizon, 16))
        self.paths = Paths(np.zeros((horizon, 0)), {})

    def add(self, batch: Paths) -> None:
        (horizon, total), first, n = self._shape, self._filled, batch.samples.shape[1]
        self._filled += n
        if n == total:
            self.paths = batch
            return
        if not first:
            self.paths = Paths(np.empty(self._shape), {})
        self.paths.samples[:, first : first + n] = batch.samples
        held = self.paths.parameters
        # As in a mixture, a parameter that some paths lack is 0 for them.
        held |= {name: np.zeros((1, 1)) for name in batch.parameters if first and name not in held}
        for name, values in ({name: np.zeros((1, 1)) for name in held} | batch.parameters).items():
            if name == CHANCES:
                held[name] = held.get(name, 0.0) + values * (n / total)
            elif values.size == 1 and (not first or (name in held and held[name].size == 1 and held[name] == values)):
                held[name] = values
            elif first < self._kept:
                if name not in held or held[name].size == 1:
                    held[name] = np.full((horizon, self._kept), held.get(name, 0.0))
                held[name][:, first : first + n] = values[:, : self._kept - first]


class Ahead(NamedTuple):
    """One origin's forecast: values by step and path, or only their means."""

    samples: Floats | None = None
    mean: Floats | None = None
    # The distribution that each value was drawn from, where that is known.
    family: Family | None = None
    parameters: Parameters | None = None
    # Whether each column is one path, so that it can be summed.
    joint: bool = True
