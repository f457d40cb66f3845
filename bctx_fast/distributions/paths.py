"""Simulated paths, and a store that fills with them batch by batch."""

from typing import NamedTuple

import numpy as np

from bctx_fast.distributions.families import Family
from bctx_fast.utils.types import Floats, Parameters

# A simulated value stops here, so that an explosive path stays finite and so does its square.
CEILING = 1e100
# The share of each tail that the moments of exponentiated values leave out.
TRIMMED = 0.001
# No family has a parameter of this name.
MEAN_PROBABILITIES = "mean chances"
# Conditional distributions are kept for this many values. With more, the draws themselves are precise enough.
_MOST_CONDITIONALS = 1 << 23
# They are kept for at least this many paths, however long the horizon.
_FEWEST_CONDITIONAL_PATHS = 16


class Paths(NamedTuple):
    """Values of shape (horizon, paths), and the parameters of the conditional distribution that each was drawn from.

    A parameter has a row for each step and a column for each of the first paths, or one entry if it is constant.
    Probabilities of symbols come under the name MEAN_PROBABILITIES, averaged over the paths.
    """

    samples: Floats
    parameters: Parameters


class PathStore:
    """Joins batches of paths into one `Paths`, which is whole once the last batch is added."""

    def __init__(self, horizon: int, paths: int) -> None:
        self._horizon = horizon
        self._total = paths
        self._filled = 0
        affordable = max(_MOST_CONDITIONALS // horizon, _FEWEST_CONDITIONAL_PATHS)
        self._conditional_paths = min(paths, affordable)
        self.paths = Paths(np.zeros((horizon, 0)), {})

    def add(self, batch: Paths) -> None:
        """Append a batch's paths to those held."""
        first = self._filled
        n = batch.samples.shape[1]
        self._filled += n
        if n == self._total:
            self.paths = batch
            return
        if first == 0:
            self.paths = Paths(np.empty((self._horizon, self._total)), {})
        self.paths.samples[:, first : first + n] = batch.samples

        held = self.paths.parameters
        # As in a mixture, a parameter that some paths lack is 0 for them.
        if first > 0:
            for name in batch.parameters:
                held.setdefault(name, np.zeros((1, 1)))
        parameters = {name: np.zeros((1, 1)) for name in held} | batch.parameters
        for name, values in parameters.items():
            if name == MEAN_PROBABILITIES:
                held[name] = held.get(name, 0.0) + values * (n / self._total)
            else:
                self._add_parameter(name, values, first, n)

    def _add_parameter(self, name: str, values: Floats, first: int, n: int) -> None:
        """Store a parameter of the n paths from `first`. It keeps a single entry for as long as it is constant."""
        held = self.paths.parameters
        earlier = held.get(name, np.zeros((1, 1)))
        was_constant = earlier.size == 1
        stays_constant = was_constant and values.size == 1 and (first == 0 or earlier == values)
        if stays_constant:
            held[name] = values
        elif first < self._conditional_paths:
            if was_constant:
                held[name] = np.full((self._horizon, self._conditional_paths), earlier)
            held[name][:, first : first + n] = values[:, : self._conditional_paths - first]


class Ahead(NamedTuple):
    """One origin's forecast: values by step and path, or only their means."""

    samples: Floats | None = None
    mean: Floats | None = None
    # The distribution that each value was drawn from, where that is known.
    family: Family | None = None
    parameters: Parameters | None = None
    # Whether each column is one path, so that it can be summed.
    joint: bool = True
    # Whether quantiles are taken from the values floored at 0.
    never_negative: bool = False
