"""A series' own last values, as regressors."""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.parts import Future, Regressors, fill_row, push
from bctx_fast.utils.types import Floats, State


class LagArrays(NamedTuple):
    order: int


class Lags(Regressors):
    """A block's regressors are one window: its values, after the `order` that come before them."""

    kind = "lags"

    def __init__(self, order: int) -> None:
        self.order = order

    def to_state(self) -> State:
        return {"order": self.order}

    @property
    def width(self) -> int:
        return self.order

    @property
    def lookback(self) -> int:
        return self.order

    def start(self) -> Floats:
        return np.zeros(self.order)

    def advance(self, memory: Floats, data: Observed) -> tuple[Floats, Floats, Floats]:
        window = np.concatenate((memory, data.values))
        return window, data.values, window[len(data.values) :].copy()

    def compiled(self, future: Future) -> LagArrays:
        return LagArrays(self.order)


@fill_row.register(LagArrays)
def _fill_row(part: LagArrays, memory: Floats, t: int, row: Floats) -> None:
    for lag in range(part.order):
        row[lag] = memory[part.order - 1 - lag]


@push.register(LagArrays)
def _push(part: LagArrays, memory: Floats, t: int, value: float) -> float:
    for j in range(part.order):
        memory[j] = memory[j + 1] if j + 1 < part.order else value
    return value
