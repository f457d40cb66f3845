"""One series' own state, which is kept apart from what a posterior has learnt."""

import math
from typing import NamedTuple

import numpy as np

from bctx_fast.utils.types import Floats, State, Symbols


class Cursor(NamedTuple):
    """Everything that moves with a series. It is replaced and never changed, so to hold one is to hold a snapshot.

    Every family of models uses this one record, and leaves the fields that it does not need at their defaults.
    """

    # Last values, EWMAs and smoothed levels.
    memory: Floats = np.zeros(0)
    # The latest quantised values, oldest first.
    symbols: Symbols = np.zeros(0, np.uint8)
    # The last value before differencing.
    previous: float = 0.0
    # The number of rows passed, which places the next one in a cycle.
    position: int = 0
    # The lowest level that a forecast may have: 0 for a series that has never been negative.
    floor: float = -math.inf
    # A cursor for each member of an average, or each booster of a forest.
    parts: tuple["Cursor", ...] = ()
    # How many of the oldest `symbols` are from the last missing value or before it.
    unknown: int = 0
    # While a lag is imputed, the rows since they were last all observed. `Trail` reads and writes it.
    trail: Floats | None = None
    # For returns: the length of the present run of exact zeros, and an EWMA of the run before each earlier move.
    zeros: tuple[float, float] = (0.0, 0.0)

    def to_state(self) -> State:
        return self._asdict() | {"parts": [part.to_state() for part in self.parts]}

    @classmethod
    def from_state(cls, state: State) -> "Cursor":
        parts = tuple(cls.from_state(part) for part in state.get("parts", ()))
        cursor = cls(**state)
        run, usual_run = cursor.zeros
        return cursor._replace(parts=parts, zeros=(float(run), float(usual_run)))

    def has_shape_of(self, other: "Cursor") -> bool:
        """Whether both have arrays of the same sizes, and so can serve the same posterior."""
        if self.memory.shape != other.memory.shape or self.symbols.shape != other.symbols.shape:
            return False
        return len(self.parts) == len(other.parts) and all(map(Cursor.has_shape_of, self.parts, other.parts))
